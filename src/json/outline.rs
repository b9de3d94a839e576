//! Following JSON by its quotes and brackets alone, without checking it.

use crate::xml::is_space;

/// What is open at some place in a text.
#[derive(Clone, Copy, Default)]
pub(crate) struct Brackets {
    depth: usize,
    is_in_string: bool,
    is_after_backslash: bool,
}

impl Brackets {
    pub(super) fn inside(depth: usize, is_in_string: bool) -> Brackets {
        Brackets { depth, is_in_string, is_after_backslash: false }
    }

    /// A line's end also ends a string, so that one missing quote does not turn the rest inside out.
    #[inline]
    pub fn pass(&mut self, byte: u8) {
        let is_escaped = std::mem::take(&mut self.is_after_backslash);
        match (self.is_in_string, byte) {
            (_, b'\n') => self.is_in_string = false,
            (true, b'\\') => self.is_after_backslash = !is_escaped,
            (_, b'"') if !is_escaped => self.is_in_string = !self.is_in_string,
            (false, b'{' | b'[') => self.depth += 1,
            (false, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    pub fn is_in_string(self) -> bool {
        self.is_in_string
    }

    pub fn are_closed(self) -> bool {
        self.depth == 0
    }

    /// The length of the object or array that `bytes` start with, if it ends in them.
    pub fn length_of_value(bytes: &[u8]) -> Option<usize> {
        let mut open = Brackets::default();
        let closes = |&byte: &u8| {
            open.pass(byte);
            open.are_closed()
        };
        bytes.iter().position(closes).map(|last| last + 1)
    }
}

/// Sound JSON on one line, without the blanks between its tokens.
pub(crate) fn without_blanks(json: &str) -> String {
    let (mut open, mut kept, mut copied) = (Brackets::default(), String::with_capacity(json.len()), 0);
    for (at, byte) in json.bytes().enumerate() {
        if is_space(byte) && !open.is_in_string {
            kept.push_str(&json[std::mem::replace(&mut copied, at + 1)..at]);
        }
        open.pass(byte);
    }
    kept + &json[copied..]
}
