//! Strings, which are read and handed on in pieces.

use super::scanner::{Expect, Flow, Halted, Scan};
use crate::xml::{Fault, Handler, excerpt};

/// The first `"`, `\` or control character from `at` on, or the end.
#[inline(always)]
pub(super) fn plain_end(bytes: &[u8], mut at: usize) -> usize {
    // Most strings are too short to pay for a vector search.
    for _ in 0..2 {
        let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk) else { break };
        if let Some(length) = plain_length(*word) {
            return at + length;
        }
        at += word.len();
    }
    long_plain_end(bytes, at)
}

#[inline(always)]
fn plain_length(word: [u8; 8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    let word = u64::from_le_bytes(word);
    // The lowest set bit of each result is in the first byte that is below the bound.
    let below = |bytes: u64, bound: u64| bytes.wrapping_sub(ONES * bound) & !bytes;
    let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let found = (below(word, 0x20) | equal(b'"') | equal(b'\\')) & (ONES << 7);
    (found != 0).then(|| found.trailing_zeros() as usize / 8)
}

#[inline(never)]
fn long_plain_end(bytes: &[u8], mut at: usize) -> usize {
    // No branch in here, so that a block compiles to vectors.
    let ends = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    while let Some(block) = bytes[at..].first_chunk::<32>()
        && block.iter().fold(0, |any, &byte| any | u8::from(ends(byte))) == 0
    {
        at += block.len();
    }
    while let Some(word) = bytes[at..].first_chunk() {
        match plain_length(*word) {
            Some(length) => return at + length,
            None => at += word.len(),
        }
    }
    at + bytes[at..].iter().take_while(|&&byte| !ends(byte)).count()
}

enum Escape {
    /// A character, and the bytes that spell it.
    Sound(char, usize),
    LoneSurrogate,
    Unknown,
    /// Only more bytes can tell.
    Incomplete,
}

/// The number after the `\u` that `bytes` start with.
fn code_unit(bytes: &[u8]) -> Result<u32, Escape> {
    (2..6).try_fold(0, |unit, at| match bytes.get(at) {
        Some(&digit) => char::from(digit).to_digit(16).map(|digit| 16 * unit + digit).ok_or(Escape::Unknown),
        None => Err(Escape::Incomplete),
    })
}

/// `bytes` start with a backslash.
#[inline]
fn escape(bytes: &[u8]) -> Escape {
    let short = |c| Escape::Sound(c, 2);
    match bytes.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => short(byte.into()),
        Some(b'n') => short('\n'),
        Some(b't') => short('\t'),
        Some(b'r') => short('\r'),
        Some(b'b') => short('\u{8}'),
        Some(b'f') => short('\u{C}'),
        Some(b'u') => match code_unit(bytes) {
            Ok(high @ 0xD800..0xDC00) => pair(high, &bytes[6..]),
            Ok(unit) => char::from_u32(unit).map_or(Escape::LoneSurrogate, |c| Escape::Sound(c, 6)),
            Err(escape) => escape,
        },
        Some(_) => Escape::Unknown,
        None => Escape::Incomplete,
    }
}

fn pair(high: u32, after: &[u8]) -> Escape {
    match code_unit(after) {
        _ if !br"\u".starts_with(&after[..after.len().min(2)]) => Escape::LoneSurrogate,
        Ok(low @ 0xDC00..0xE000) => {
            let joined = char::from_u32(0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00));
            joined.map_or(Escape::LoneSurrogate, |c| Escape::Sound(c, 12))
        }
        Err(Escape::Incomplete) => Escape::Incomplete,
        _ => Escape::LoneSurrogate,
    }
}

impl<H: Handler> Scan<'_, H> {
    /// Passes the opening quote.
    #[inline(always)]
    pub fn open_string(&mut self, quote: u8, then: Expect) -> Flow {
        if quote == b'"' {
            self.copy()?;
            (self.at, self.state.quote, self.state.expect) = (self.at + 1, quote, then);
            return Ok(());
        }
        self.require_leniency("a string must stand in double quotes, and this has single quotes", "changes them")?;
        self.state.repairs.quotes += 1;
        self.replace(1, "\"")?;
        (self.state.quote, self.state.expect) = (quote, then);
        Ok(())
    }

    #[inline(never)]
    pub fn rest_of_string(&mut self) -> Flow {
        let (text, quote) = (self.text, self.state.quote);
        loop {
            let mut end = plain_end(text.as_bytes(), self.at);
            if quote != b'"' {
                end = memchr::memchr(quote, &text.as_bytes()[self.at..end]).map_or(end, |length| self.at + length);
            }
            if end > self.at {
                self.take(&text[self.at..end])?;
                self.at = end;
            }
            match text.as_bytes().get(end) {
                Some(&byte) if byte == quote => return self.close_string(),
                Some(b'\\') => self.take_escape()?,
                Some(&byte) => self.take_unescaped(byte)?,
                None => return Err(Halted),
            }
        }
    }

    #[inline(always)]
    fn take(&mut self, piece: &str) -> Flow {
        if self.state.expect == Expect::RestOfKey {
            let limit = self.state.limits.max_token_size;
            let room = limit - self.state.key.len();
            if piece.len() > room {
                let at = self.at + piece.floor_char_boundary(room);
                return Err(self.fail(Fault::limit(at, "the size of this key", limit, "max-token-size")));
            }
            self.state.key.push_str(piece);
        } else if self.is_heard() && self.handler.wants_text() {
            let answer = self.handler.text(piece);
            self.heed(answer)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn take_escape(&mut self) -> Flow {
        match escape(&self.text.as_bytes()[self.at..]) {
            Escape::Sound(c, length) => self.take(c.encode_utf8(&mut [0; 4])).map(|()| self.at += length),
            Escape::Incomplete => Err(Halted),
            Escape::LoneSurrogate => self.take_lone_surrogate(),
            Escape::Unknown => self.take_unknown_escape(),
        }
    }

    #[cold]
    fn take_lone_surrogate(&mut self) -> Flow {
        let spelled = &self.text[self.at..self.at + 6];
        self.require_leniency(&format!("{spelled} is a lone surrogate, and so no character"), "reads it as U+FFFD")?;
        self.state.repairs.broken_characters += 1;
        self.take("\u{FFFD}")?;
        self.replace(spelled.len(), "\u{FFFD}")
    }

    #[cold]
    fn take_unknown_escape(&mut self) -> Flow {
        let after = self.text[self.at + 1..].chars().next().unwrap_or_default();
        match after {
            '\'' => {
                self.require_leniency(r"\' is no escape in JSON", "reads it as '")?;
                self.state.repairs.quotes += u64::from(self.state.quote == b'"');
                self.take("'")?;
                self.replace(2, "'")
            }
            'u' => Err(self.malformed(r"\u needs four hexadecimal digits; a backslash is written \\")),
            _ => {
                let shown = excerpt(&after.to_string());
                Err(self.malformed(format!(r"\{shown} is no escape in JSON; a backslash is written \\")))
            }
        }
    }

    /// A control character, or a double quote inside single ones.
    #[cold]
    fn take_unescaped(&mut self, byte: u8) -> Flow {
        if byte != b'"' {
            let fault = match byte {
                b'\n' | b'\r' => r"this string is not closed on its line; a line break in it is written \n".into(),
                _ => format!(r"the control character U+{byte:04X} must be written \u{byte:04x} in a string"),
            };
            self.require_leniency(&fault, "keeps it")?;
            self.state.repairs.control_characters += 1;
        }
        self.take(char::from(byte).encode_utf8(&mut [0; 4]))?;
        self.replace(1, &format!(r"\u{byte:04x}"))
    }

    #[inline(always)]
    fn close_string(&mut self) -> Flow {
        match self.state.quote {
            b'"' => self.at += 1,
            _ => self.replace(1, "\"")?,
        }
        if self.state.expect == Expect::RestOfKey {
            self.state.expect = Expect::Colon;
            return Ok(());
        }
        self.end_value(self.is_heard() && !self.state.frames.is_empty())
    }
}
