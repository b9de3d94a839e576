//! From values to elements.

use super::HOLE;
use super::number::{self, Form};
use super::scanner::{Expect, Flow, Frame, Scan};
use super::strings::plain_end;
use crate::xml::{Fault, Handler, Stop};
use std::borrow::Cow;

/// The name of an item of an array that is no member's value.
const ITEM: &str = "_";
/// Each item of an array repeats its key. Beyond this length that counts as growth.
const FREE_KEY_LENGTH: usize = 1024;

/// The name of the element for the value that comes next. It is a macro, so that it borrows only some fields.
macro_rules! name {
    ($scan:ident) => {
        match $scan.state.expect {
            Expect::Member => $scan.key.unwrap_or(&$scan.state.key),
            _ => &$scan.state.item_names[$scan.state.frames.last().map_or(0, |frame| frame.name_start)..],
        }
    };
}

/// A number or a literal.
struct Word<'a> {
    length: usize,
    /// `None` for `null`.
    text: Option<Cow<'a, str>>,
    /// The JSON that lenient reading puts in its place.
    repair: Option<&'static str>,
}

impl<'a, H: Handler> Scan<'a, H> {
    #[inline(always)]
    pub fn is_heard(&self) -> bool {
        self.state.frames.len() <= self.state.deepest_heard
    }

    /// A member's value or an item.
    #[inline(always)]
    pub fn value(&mut self) -> Flow {
        let byte = self.peek()?;
        match byte {
            b'"' => {
                let (text, start) = (self.text, self.at + 1);
                let end = plain_end(text.as_bytes(), start);
                if !H::WANTS_JSON && text.as_bytes().get(end) == Some(&b'"') {
                    self.leaf(&text[start..end])?;
                    self.at = end + 1;
                    return self.end_value(false);
                }
                self.start_element()?;
                self.open_string(byte, Expect::RestOfString)
            }
            b'{' => self.open(b'}', true),
            b'[' => self.open(b']', self.state.expect != Expect::Member),
            b']' if self.state.expect != Expect::Member => self.close_early(),
            b'\'' => self.start_element().and_then(|_| self.open_string(byte, Expect::RestOfString)),
            1 if self.state.dialect.has_holes => self.hole(),
            _ => {
                let word = self.scalar()?;
                if word.text.is_none() && self.state.expect == Expect::Member {
                    self.pass(&word)?;
                    return self.end_value(false);
                }
                if H::WANTS_JSON {
                    let is_element = self.start_element()?;
                    return self.take_word(&word, is_element);
                }
                self.leaf(word.text.as_deref().unwrap_or_default())?;
                self.at += word.length;
                self.end_value(false)
            }
        }
    }

    /// It is the document node, and no element.
    #[inline(never)]
    pub fn outermost_value(&mut self) -> Flow {
        let byte = self.peek()?;
        self.copied = self.at;
        match byte {
            b'{' => self.open(b'}', false),
            b'[' => self.open(b']', false),
            _ if !self.state.dialect.allows_scalar => Err(self.unexpected()),
            b'"' | b'\'' => self.open_string(byte, Expect::RestOfString),
            _ => {
                let word = self.scalar()?;
                self.state.expect = Expect::Item;
                self.take_word(&word, false)
            }
        }
    }

    #[inline(always)]
    fn scalar(&mut self) -> Flow<Word<'a>> {
        let word = self.word()?;
        let text = match number::form(word.as_bytes()) {
            Form::Plain => Some(word.into()),
            Form::Exponent => Some(number::written_out(word).map_err(|why| self.fail(why.moved_to(self.at)))?.into()),
            Form::NoNumber if matches!(word, "true" | "false") => Some(word.into()),
            Form::NoNumber if word == "null" => None,
            Form::NoNumber => return self.foreign_word(word),
        };
        Ok(Word { length: word.len(), text, repair: None })
    }

    /// A literal of JavaScript's or Python's.
    #[cold]
    fn foreign_word(&mut self, word: &str) -> Flow<Word<'a>> {
        let repair = match word {
            "NaN" => "\"NaN\"",
            "Infinity" => "\"Infinity\"",
            "-Infinity" => "\"-Infinity\"",
            "True" => "true",
            "False" => "false",
            "None" | "undefined" => "null",
            _ => return Err(self.no_value(word)),
        };
        self.require_leniency(&format!("{word} is not JSON"), &format!("reads it as {repair}"))?;
        self.state.repairs.literals += 1;
        let text = (repair != "null").then(|| repair.trim_matches('"').into());
        Ok(Word { length: word.len(), text, repair: Some(repair) })
    }

    #[inline(always)]
    fn pass(&mut self, word: &Word<'_>) -> Flow {
        match word.repair {
            Some(repair) => return self.replace(word.length, repair),
            None => self.at += word.length,
        }
        Ok(())
    }

    /// Makes the word the text of the node that has just begun.
    fn take_word(&mut self, word: &Word<'_>, is_element: bool) -> Flow {
        if let Some(text) = word.text.as_deref().filter(|_| self.is_heard() && self.handler.wants_text()) {
            let answer = self.handler.text(text);
            self.heed(answer)?;
        }
        self.pass(word)?;
        self.end_value(is_element)
    }

    #[cold]
    fn hole(&mut self) -> Flow {
        self.at += HOLE.len();
        let answer = if self.is_heard() { self.handler.instruction(HOLE, "") } else { Ok(()) };
        self.heed(answer)?;
        self.end_value(false)
    }

    /// A whole element, for a handler that wants no JSON.
    #[inline(always)]
    fn leaf(&mut self, text: &str) -> Flow {
        self.count_growth()?;
        if !self.is_heard() {
            return Ok(());
        }
        let answer = self.handler.leaf(&self.state.tags.named(name!(self)), text);
        self.heed(answer)
    }

    /// Says whether the handler was told.
    #[inline(always)]
    fn start_element(&mut self) -> Flow<bool> {
        self.count_growth()?;
        if !self.is_heard() {
            return Ok(false);
        }
        self.copy()?;
        let answer = self.handler.start(&self.state.tags.named(name!(self)));
        self.heed(answer).map(|()| true)
    }

    #[inline(always)]
    fn count_growth(&mut self) -> Flow {
        if self.state.item_names.len() > FREE_KEY_LENGTH { self.count_long_key() } else { Ok(()) }
    }

    #[cold]
    fn count_long_key(&mut self) -> Flow {
        let length = name!(self).len();
        let (limit, state) = (self.state.limits.max_entity_growth, &mut *self.state);
        state.growth += length.saturating_sub(FREE_KEY_LENGTH) as u64;
        if state.growth > (limit as u64).saturating_add(10 * (state.consumed + self.at as u64)) {
            let what = "what a long key adds by being repeated for each item of its array";
            return Err(self.fail(Fault::limit(self.at, what, limit, "max-entity-growth")));
        }
        Ok(())
    }

    /// An array that is a member's value is no element. Its items are, and they have the member's name.
    #[inline(always)]
    fn open(&mut self, closing: u8, is_element: bool) -> Flow {
        let (depth, name_start) = (self.state.frames.len(), self.state.item_names.len());
        if depth >= self.state.limits.max_depth {
            let limit = self.state.limits.max_depth;
            return Err(self.fail(Fault::limit(self.at, "the nesting depth", limit, "max-depth")));
        }
        let is_element = is_element && self.start_element()?;
        if is_element && !self.handler.wants_content() {
            self.state.deepest_heard = depth;
        }
        if closing == b']' {
            self.name_the_items()?;
        }
        self.state.frames.push(Frame { closing, is_element, name_start });
        self.state.expect = if closing == b'}' { Expect::FirstKey } else { Expect::FirstItem };
        self.at += 1;
        Ok(())
    }

    fn name_the_items(&mut self) -> Flow {
        let state = &mut *self.state;
        state.item_names.push_str(if state.expect == Expect::Member { self.key.unwrap_or(&state.key) } else { ITEM });
        let limit = state.limits.max_token_size;
        if state.item_names.len() > limit.max(1 << 20) {
            return Err(self.fail(Fault::limit(self.at, "the size of the open arrays' keys", limit, "max-token-size")));
        }
        Ok(())
    }

    /// A closing bracket where a key or an item could have begun.
    #[inline(never)]
    pub fn close_early(&mut self) -> Flow {
        if matches!(self.state.expect, Expect::Key | Expect::Item) {
            self.require_leniency("JSON allows no trailing comma before a closing bracket", "drops it")?;
            self.state.repairs.trailing_commas += 1;
            self.copy()?;
            let drop_comma = |json: &mut String| _ = json.rfind(',').map(|at| json.remove(at));
            let answer = if H::WANTS_JSON { self.handler.json(drop_comma) } else { Ok(()) };
            self.heed(answer)?;
        }
        self.close()
    }

    #[inline(always)]
    pub fn close(&mut self) -> Flow {
        let Some(frame) = self.state.frames.pop() else { return Err(self.unexpected()) };
        self.state.item_names.truncate(frame.name_start);
        if frame.is_element {
            self.state.deepest_heard = usize::MAX;
        }
        self.at += 1;
        self.end_value(frame.is_element)
    }

    /// Reading is just after a value. `is_element` says that the handler has yet to be told of its end.
    #[inline(always)]
    pub fn end_value(&mut self, is_element: bool) -> Flow {
        self.state.expect = Expect::Separator;
        if is_element {
            self.copy()?;
            let answer = self.handler.end();
            self.heed(answer)?;
        }
        if self.state.frames.is_empty() {
            self.copy()?;
            self.state.expect = Expect::Nothing;
            return Err(self.stop(Stop::RootClosed));
        }
        if self.handler.wants_pause() { Err(self.stop(Stop::Paused)) } else { Ok(()) }
    }
}
