//! The scanner's state, and its main loop.

use super::outline::Brackets;
use crate::Limits;
use crate::xml::{BareTags, DEEPEST, Fault, Handler, Refusal, Repairs, Stop};
use std::convert::Infallible;

/// What may come next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Expect {
    Document,
    FirstKey,
    Key,
    RestOfKey,
    Colon,
    /// The value after a colon.
    Member,
    FirstItem,
    Item,
    RestOfString,
    /// A comma or a closing bracket.
    Separator,
    /// The end of a broken record.
    RestOfRecord,
    Nothing,
}

/// An object or an array that is open.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub closing: u8,
    /// Whether the handler was told of an element that ends with it.
    pub is_element: bool,
    /// Where in [`Scanner::item_names`] the name of an array's items starts.
    pub name_start: usize,
}

/// What is read beside the JSON of RFC 8259, or refused of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Dialect {
    pub is_lenient: bool,
    /// Whether the outermost value may be a string, a number or a literal.
    pub allows_scalar: bool,
    /// Whether a [hole](super::HOLE) may stand for a value. The handler gets an instruction for it.
    pub has_holes: bool,
}

/// Reusable from document to document.
pub(crate) struct Scanner {
    pub(super) limits: Limits,
    pub(super) dialect: Dialect,
    pub(super) expect: Expect,
    pub(super) frames: Vec<Frame>,
    pub(super) item_names: String,
    /// The current key, unless it can be read where it stands in the window.
    pub(super) key: String,
    /// What ends the open string.
    pub(super) quote: u8,
    /// Values inside more frames than this are only checked, since the handler has no use for them.
    pub(super) deepest_heard: usize,
    /// How much of the unfinished token at the window's start has been searched for its end.
    pub(super) searched: usize,
    /// The bytes that repeating long keys has added to the document.
    pub(super) growth: u64,
    pub(super) broken_record: Brackets,
    pub(super) tags: BareTags,
    /// The document's bytes before the current window.
    pub consumed: u64,
    pub repairs: Repairs,
}

/// Says that reading has stopped. Why is in [`Scan::outcome`], so that results stay as small as their values.
pub(super) struct Halted;

pub(super) type Flow<T = ()> = Result<T, Halted>;

/// The scanner at work on one window.
pub(super) struct Scan<'a, H> {
    pub state: &'a mut Scanner,
    pub handler: &'a mut H,
    pub text: &'a str,
    pub is_last: bool,
    /// The first byte that is not yet read. No fault lies before it.
    pub at: usize,
    /// How much of the text has been added to the handler's JSON.
    pub copied: usize,
    /// The current key, if it stands in this window and has no escapes.
    pub key: Option<&'a str>,
    outcome: Result<Stop, Fault>,
}

impl Scanner {
    pub fn new(limits: &Limits) -> Scanner {
        Scanner {
            limits: Limits { max_depth: limits.max_depth.min(DEEPEST), ..limits.clone() },
            dialect: Dialect::default(),
            expect: Expect::Document,
            frames: Vec::new(),
            item_names: String::new(),
            key: String::new(),
            quote: b'"',
            deepest_heard: usize::MAX,
            searched: 0,
            growth: 0,
            broken_record: Brackets::default(),
            tags: BareTags::new(),
            consumed: 0,
            repairs: Repairs::default(),
        }
    }

    pub fn reset(&mut self, dialect: Dialect) {
        (self.dialect, self.expect, self.deepest_heard) = (dialect, Expect::Document, usize::MAX);
        (self.searched, self.growth, self.consumed) = (0, 0, 0);
        self.frames.clear();
        self.item_names.clear();
    }

    pub fn has_begun(&self) -> bool {
        self.expect != Expect::Document
    }

    pub fn has_ended(&self) -> bool {
        self.expect == Expect::Nothing
    }

    /// Reads from `text[*at..]`. On return, and on a fault, `*at` is the first byte that is not yet read.
    pub fn scan<H: Handler>(
        &mut self,
        text: &str,
        at: &mut usize,
        is_last: bool,
        handler: &mut H,
    ) -> Result<Stop, Fault> {
        let outcome = Ok(Stop::Exhausted);
        let mut scan = Scan { state: self, handler, text, is_last, at: *at, copied: *at, key: None, outcome };
        let Err(Halted) = scan.run();
        if let (Some(key), Expect::Colon | Expect::Member) = (scan.key, scan.state.expect) {
            key.clone_into(&mut scan.state.key);
        }
        // A refusal here comes before any fault, and takes its place.
        let _ = scan.copy();
        *at = scan.at;
        scan.outcome
    }

    /// The brackets that are open where reading has stopped.
    pub fn open_brackets(&self) -> Brackets {
        Brackets::inside(self.frames.len(), self.is_in_string())
    }

    /// The bracket that the document began with, if it is open.
    pub fn outermost_bracket(&self) -> Option<u8> {
        self.frames.first().map(|frame| if frame.closing == b'}' { b'{' } else { b'[' })
    }

    fn is_in_string(&self) -> bool {
        matches!(self.expect, Expect::RestOfKey | Expect::RestOfString) && self.quote == b'"'
    }

    /// The frame of the object or array that is an element inside `depth` others.
    fn frame_of_element(&self, depth: usize) -> Option<usize> {
        self.frames.iter().enumerate().filter(|frame| frame.1.is_element).nth(depth).map(|frame| frame.0)
    }

    pub fn is_in_element(&self, depth: usize) -> bool {
        self.frame_of_element(depth).is_some()
    }

    /// After a fault, has reading go on after the element inside `depth` others. Its end is found by brackets alone,
    /// and the handler is not told of it. `next` is the byte at which reading has failed.
    pub fn abandon_element(&mut self, depth: usize, next: Option<u8>) {
        let Some(frame) = self.frame_of_element(depth) else { return };
        let lacks_its_end = self.expect == Expect::Key && next == Some(b'{') && frame + 1 == self.frames.len();
        self.broken_record = Brackets::inside(self.frames.len() - frame, self.is_in_string());
        self.item_names.truncate(self.frames[frame].name_start);
        self.frames.truncate(frame);
        let is_item = self.frames.last().is_some_and(|outer| outer.closing == b']');
        self.expect = if lacks_its_end && is_item { Expect::Item } else { Expect::RestOfRecord };
        (self.deepest_heard, self.searched) = (usize::MAX, 0);
    }
}

impl<H: Handler> Scan<'_, H> {
    /// The steps stand in the order in which they mostly follow each other.
    #[inline(always)]
    fn run(&mut self) -> Flow<Infallible> {
        loop {
            if self.state.expect == Expect::Separator {
                self.separator()?;
            }
            if matches!(self.state.expect, Expect::FirstKey | Expect::Key) {
                self.begin_key()?;
            }
            if self.state.expect == Expect::Colon {
                match self.peek()? {
                    b':' => (self.at, self.state.expect) = (self.at + 1, Expect::Member),
                    _ => return Err(self.unexpected()),
                }
            }
            match self.state.expect {
                Expect::Member | Expect::FirstItem | Expect::Item => self.value()?,
                Expect::Separator | Expect::FirstKey | Expect::Key | Expect::Colon => {}
                Expect::RestOfKey | Expect::RestOfString => self.rest_of_string()?,
                Expect::Document => self.outermost_value()?,
                Expect::RestOfRecord => self.rest_of_record()?,
                Expect::Nothing => return Err(self.peek().map_or_else(|halted| halted, |_| self.unexpected())),
            }
        }
    }

    #[inline(always)]
    fn separator(&mut self) -> Flow {
        let byte = self.peek()?;
        match self.state.frames.last().map(|frame| frame.closing) {
            Some(b'}') if byte == b',' => (self.at, self.state.expect) = (self.at + 1, Expect::Key),
            Some(_) if byte == b',' => (self.at, self.state.expect) = (self.at + 1, Expect::Item),
            Some(closing) if byte == closing => return self.close(),
            _ => return Err(self.unexpected()),
        }
        Ok(())
    }

    #[cold]
    fn rest_of_record(&mut self) -> Flow {
        while let Some(&byte) = self.text.as_bytes().get(self.at) {
            self.at += 1;
            self.copied = self.at;
            self.state.broken_record.pass(byte);
            if self.state.broken_record.are_closed() {
                self.state.expect = Expect::Separator;
                return Ok(());
            }
        }
        Err(Halted)
    }

    #[inline(always)]
    pub fn stop(&mut self, stop: Stop) -> Halted {
        self.outcome = Ok(stop);
        Halted
    }

    #[cold]
    pub fn fail(&mut self, fault: Fault) -> Halted {
        self.outcome = Err(fault);
        Halted
    }

    #[inline(always)]
    pub fn heed(&mut self, answer: Result<(), Refusal>) -> Flow {
        answer.map_err(|refusal| self.fail(refusal.at(self.at)))
    }

    /// Brings the handler's JSON up to where reading is.
    #[inline(always)]
    pub fn copy(&mut self) -> Flow {
        if !H::WANTS_JSON {
            return Ok(());
        }
        let piece = &self.text[std::mem::replace(&mut self.copied, self.at)..self.at];
        if piece.is_empty() || matches!(self.state.expect, Expect::Document | Expect::Nothing) {
            return Ok(());
        }
        let answer = self.handler.json(|json| json.push_str(piece));
        self.heed(answer)
    }

    /// Passes `length` bytes, for which the handler's JSON gets the repair.
    #[cold]
    pub fn replace(&mut self, length: usize, repair: &str) -> Flow {
        self.copy()?;
        self.at += length;
        self.copied = self.at;
        let answer = if H::WANTS_JSON { self.handler.json(|json| json.push_str(repair)) } else { Ok(()) };
        self.heed(answer)
    }
}
