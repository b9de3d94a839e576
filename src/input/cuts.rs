//! Guessing where documents end in a concatenation, so that threads can share it.
//!
//! The guess counts angle brackets and is far cheaper than parsing. It may be wrong: whoever uses
//! a cut must see the document before it end exactly there.

use crate::xml::is_space;
use memchr::memmem;

/// How much deeper the nesting is after `bytes`, which hold only tags and text.
fn depth_change(bytes: &[u8]) -> isize {
    const BLOCK: usize = 48;
    let weight = |byte: u8, next: u8| {
        i8::from(byte == b'<')
            - 2 * i8::from((byte == b'<') & (next == b'/'))
            - i8::from((byte == b'/') & (next == b'>'))
    };
    let (blocks, _) = bytes.as_chunks::<BLOCK>();
    let (following, _) = bytes.get(1..).unwrap_or_default().as_chunks::<BLOCK>();
    let mut total = 0;
    for (block, next) in blocks.iter().zip(following) {
        total += isize::from((0..BLOCK).fold(0i8, |sum, at| sum.wrapping_add(weight(block[at], next[at]))));
    }
    let rest = &bytes[following.len() * BLOCK..];
    total
        + (0..rest.len()).map(|at| isize::from(weight(rest[at], rest.get(at + 1).copied().unwrap_or(0)))).sum::<isize>()
}

struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
    depth: isize,
    /// The next `<!` and the next `<?`, or the end.
    special: [usize; 2],
}

impl Scanner<'_> {
    fn find(&self, from: usize, needle: &[u8]) -> Option<usize> {
        memmem::find(self.bytes.get(from..)?, needle).map(|at| from + at)
    }

    /// Moves just past the first `>` from `target` on. True if that closed a tag.
    fn advance(&mut self, target: usize) -> Option<bool> {
        let end = self.find(target, b">")? + 1;
        while self.at < end {
            for (index, opening) in [b"<!", b"<?"].into_iter().enumerate() {
                if self.special[index] <= self.at {
                    self.special[index] = self.find(self.at, opening).unwrap_or(self.bytes.len());
                }
            }
            let special = self.special[0].min(self.special[1]);
            self.depth += depth_change(&self.bytes[self.at..end.min(special)]);
            if special >= end {
                self.at = end;
                return Some(true);
            }
            let closing: &[u8] = match self.bytes[special + 1..] {
                [b'?', ..] => b"?>",
                [_, b'-', ..] => b"-->",
                [_, b'[', ..] => b"]]>",
                _ => b">",
            };
            self.at = self.find(special + 2, closing)? + closing.len();
        }
        Some(false)
    }
}

pub(crate) fn likely_cuts(bytes: &[u8], spacing: usize) -> impl Iterator<Item = usize> {
    let mut scanner = Scanner { bytes, at: 0, depth: 0, special: [0, 0] };
    std::iter::from_fn(move || {
        let mut is_after_tag = scanner.advance(scanner.at + spacing)?;
        while scanner.depth > 0 || !is_after_tag {
            is_after_tag = scanner.advance(scanner.at)?;
        }
        scanner.depth = 0;
        Some(scanner.at)
    })
}

/// Offsets, about `spacing` apart, at which the document of a line ends.
pub(crate) fn at_lines(bytes: &[u8], spacing: usize) -> impl Iterator<Item = usize> {
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let (start, target) = (from, from + spacing + 1);
            from = target + memchr::memchr(b'\n', bytes.get(target..)?)?;
            if let Some(last) = bytes[start..from].iter().rposition(|&byte| !is_space(byte)) {
                return Some(start + last + 1);
            }
        }
    })
}

/// Offsets, about `spacing` apart, at which a closing bracket is followed by an opening one. In JSON that is so only
/// between documents and inside strings.
pub(crate) fn likely_json_cuts(bytes: &[u8], spacing: usize) -> impl Iterator<Item = usize> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let start = from + spacing;
        let mut ends = memchr::memchr2_iter(b'}', b']', bytes.get(start..)?).map(|at| start + at + 1);
        from = ends.find(|&end| matches!(bytes[end..].trim_ascii_start(), [b'{' | b'[', ..]))?;
        Some(from)
    })
}
