//! Saying what is wrong with JSON.

use super::scanner::{Expect, Flow, Halted, Scan, Scanner};
use crate::xml::{Fault, Handler, excerpt};

impl Scanner {
    /// The fault when `what` holds the document ends here, before its outermost value does.
    pub fn unfinished(&self, what: &str) -> Fault {
        let open = match (self.expect, self.frames.last()) {
            (Expect::RestOfKey | Expect::RestOfString, _) => "a string",
            (Expect::RestOfRecord, _) => "a broken record",
            (_, Some(frame)) if frame.closing == b'}' => "an object",
            (_, Some(_)) => "an array",
            (_, None) => return Fault::malformed(0, "the document is empty: it has no value"),
        };
        Fault::malformed(0, format!("the {what} ends before {open} is closed"))
    }
}

impl<H: Handler> Scan<'_, H> {
    #[cold]
    pub fn malformed(&mut self, message: impl Into<String>) -> Halted {
        self.fail(Fault::malformed(self.at, message))
    }

    /// Fails here unless reading is lenient. `repair` says what that would do.
    #[cold]
    pub fn require_leniency(&mut self, fault: &str, repair: &str) -> Flow {
        if self.state.dialect.is_lenient { Ok(()) } else { Err(self.malformed(format!("{fault}; --lenient {repair}"))) }
    }

    /// The next character cannot stand here.
    #[cold]
    pub fn unexpected(&mut self) -> Halted {
        let found = self.text[self.at..].chars().next().unwrap_or_default();
        let shown = match found {
            '!'..='~' => format!("`{found}`"),
            '“' | '”' | '„' | '‘' | '’' => format!("the typographic quote {found}"),
            '\u{A0}' => "a no-break space (U+00A0)".into(),
            '\u{FEFF}' => "a byte-order mark".into(),
            _ if found.is_alphanumeric() => format!("`{found}`"),
            _ => format!("the character U+{:04X}", u32::from(found)),
        };
        let wanted = match (self.state.expect, self.state.frames.last()) {
            (Expect::Nothing, _) if matches!(found, '{' | '[') => {
                return self.malformed("a second JSON value follows the first; read several with --lines or --concat");
            }
            (Expect::Nothing, _) => return self.malformed(format!("{shown} stands after the end of the JSON value")),
            (Expect::Document, _) if found == '<' => {
                return self.malformed("expected JSON, and this begins as XML does");
            }
            (Expect::Document, _) if !self.state.dialect.allows_scalar => "the `{` or `[` of the next document".into(),
            (Expect::FirstKey | Expect::Key, _) => "a key in double quotes".into(),
            (Expect::Colon, _) => "`:` after the key".into(),
            (Expect::Separator, Some(frame)) => format!("a comma or `{}`", char::from(frame.closing)),
            _ => "a JSON value".into(),
        };
        self.malformed(format!("expected {wanted}, and found {shown}"))
    }

    /// The word that stands here is no number and no literal.
    #[cold]
    pub fn no_value(&mut self, word: &str) -> Halted {
        let shown = excerpt(word);
        match word.strip_prefix('-').unwrap_or(word).as_bytes() {
            _ if word.is_empty() => self.unexpected(),
            _ if self.is_last && self.at + word.len() == self.text.len() && !self.state.frames.is_empty() => {
                self.malformed(format!("the document ends in the middle of a value, after {shown}"))
            }
            [b'0', b'0'..=b'9', ..] => {
                self.malformed(format!("{shown} is no JSON number, since it has a leading zero"))
            }
            [] | [b'0'..=b'9' | b'.' | b'+' | b'-', ..] => self.malformed(format!("{shown} is no JSON number")),
            _ => self.malformed(format!("{shown} is no JSON value; a string stands in double quotes")),
        }
    }
}
