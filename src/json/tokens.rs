//! Blanks, comments, keys and bare words.

use super::scanner::{Expect, Flow, Halted, Scan};
use super::strings::plain_end;
use crate::xml::{Fault, Handler, is_space};

/// The bytes of a number, a literal, or anything that could be mistaken for one.
static IS_IN_WORD: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = matches!(byte as u8, b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'+' | b'-' | b'.' | b'_' | b'$');
        byte += 1;
    }
    table
};

impl<'a, H: Handler> Scan<'a, H> {
    /// Goes to the next token, and returns its first byte.
    #[inline(always)]
    pub fn peek(&mut self) -> Flow<u8> {
        let bytes = self.text.as_bytes();
        loop {
            match bytes.get(self.at) {
                Some(&byte) if byte > b' ' && byte != b'/' => return Ok(byte),
                Some(&byte) if is_space(byte) => self.at += 1,
                Some(_) if self.pass_non_json()? => {}
                Some(&byte) => return Ok(byte),
                None => return Err(Halted),
            }
        }
    }

    /// Passes a comment or a control character, if lenient reading drops it. Says whether it did.
    #[cold]
    fn pass_non_json(&mut self) -> Flow<bool> {
        let rest = &self.text[self.at..];
        let closing = match rest.as_bytes() {
            [b'/'] if !self.is_last => return Err(Halted),
            [b'/', b'/', ..] => "\n",
            [b'/', b'*', ..] => "*/",
            [..b' ', ..] if self.state.dialect.is_lenient => {
                self.state.repairs.control_characters += 1;
                return self.replace(1, "").map(|()| true);
            }
            _ => return Ok(false),
        };
        self.require_leniency("JSON has no comments", "drops them")?;
        let from = std::mem::take(&mut self.state.searched).saturating_sub(1).max(2);
        let end = memchr::memmem::find(&rest.as_bytes()[from..], closing.as_bytes()).map(|at| from + at);
        self.check_token_size(end.unwrap_or(rest.len() - 1), "the size of this comment")?;
        let length = match (end, closing) {
            (Some(end), "\n") => end,
            (Some(end), _) => end + closing.len(),
            (None, "\n") if self.is_last => rest.len(),
            (None, _) if self.is_last => return Err(self.malformed("this comment is never closed")),
            (None, _) => {
                self.state.searched = rest.len();
                return Err(Halted);
            }
        };
        self.state.repairs.comments += 1;
        self.replace(length, "").map(|()| true)
    }

    #[inline(always)]
    fn check_token_size(&mut self, size: usize, what: &str) -> Flow {
        let limit = self.state.limits.max_token_size;
        if size > limit { Err(self.fail(Fault::limit(self.at, what, limit, "max-token-size"))) } else { Ok(()) }
    }

    /// The word that starts here, which may be empty. Reading stays at its start.
    #[inline(always)]
    pub fn word(&mut self) -> Flow<&'a str> {
        let (text, start) = (self.text, self.at);
        let mut end = start + std::mem::take(&mut self.state.searched);
        while text.as_bytes().get(end).is_some_and(|&byte| IS_IN_WORD[usize::from(byte)]) {
            end += 1;
        }
        self.check_token_size(end - start, "the size of this number")?;
        if end == text.len() && !self.is_last {
            self.state.searched = end - start;
            return Err(Halted);
        }
        Ok(&text[start..end])
    }

    #[inline(always)]
    pub fn begin_key(&mut self) -> Flow {
        let byte = self.peek()?;
        if byte != b'"' {
            return self.other_than_key(byte);
        }
        let (text, start) = (self.text, self.at + 1);
        let end = plain_end(text.as_bytes(), start);
        if text.as_bytes().get(end) == Some(&b'"') && end - start <= self.state.limits.max_token_size {
            (self.key, self.at, self.state.expect) = (Some(&text[start..end]), end + 1, Expect::Colon);
            return Ok(());
        }
        self.open_key(byte)
    }

    #[inline(never)]
    fn open_key(&mut self, quote: u8) -> Flow {
        self.key = None;
        self.state.key.clear();
        self.open_string(quote, Expect::RestOfKey)
    }

    #[inline(never)]
    fn other_than_key(&mut self, byte: u8) -> Flow {
        match byte {
            b'}' => self.close_early(),
            b'\'' => self.open_key(byte),
            b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'$' => {
                self.require_leniency("a key must stand in double quotes", "adds them")?;
                let key = self.word()?;
                self.state.repairs.quotes += 1;
                (self.key, self.state.expect) = (Some(key), Expect::Colon);
                self.replace(key.len(), &format!("\"{key}\""))
            }
            _ => Err(self.unexpected()),
        }
    }
}
