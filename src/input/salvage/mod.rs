//! Splitting a damaged document in memory, so that a fault costs at most the record that holds it.
//!
//! Sound text is read as [`Input::split`](super::Input::split) reads it. After a fault the parser is
//! wound back to the start of the record. The record's end is found by its tags alone, and it gets
//! a second reading with its HTML habits mended. Damage between records is passed over.

mod mend;

use super::Reader;
use super::split::{SplitPath, Splitter};
use crate::Limits;
use crate::xml::{
    DocumentError, Fault, Handler, LineColumn, NeverClosed, Parser, Phase, RoughTag, Stop, TagKind, Tags, excerpt,
    rough_name, starts_with_doctype,
};
use mend::mended;

/// So many bytes may be read more than once, on top of four times the text. It keeps the work linear.
const REREADING: usize = 32 << 20;

/// Opening an element costs about as much as reading so many bytes, however short its tag is.
const ELEMENT_BYTES: usize = 64;

/// What a [`Salvage`] could not read.
#[derive(Default)]
pub(crate) struct Losses {
    pub skipped: usize,
    /// Why the first record was skipped.
    pub first: Option<DocumentError>,
    /// What ended the reading before the root did.
    pub fault: Option<DocumentError>,
}

/// A token's offset, and how many elements were open before it.
#[derive(Clone, Copy)]
struct Checkpoint {
    at: usize,
    depth: usize,
}

/// Yields the records that can be read.
pub(crate) struct Salvage<'a> {
    text: &'a str,
    at: usize,
    parser: Parser,
    splitter: Splitter,
    has_returns: bool,
    /// The open element or CDATA section in which no record can lie. If it proves unclosed, it hid some.
    aside: Option<Checkpoint>,
    last_record_end: usize,
    /// Where the last `-->` and the last `?>` stand.
    last_closings: [Option<usize>; 2],
    rereading_left: usize,
    is_finished: bool,
    pub losses: Losses,
}

impl<'a> Salvage<'a> {
    /// `text` holds only XML's characters, and the document begins at `start`.
    pub fn new(text: &'a str, start: usize, path: SplitPath, limits: &Limits) -> Salvage<'a> {
        let mut parser = Reader::new(limits).parser;
        parser.resolver.lenient = true;
        let mut splitter = Splitter::new(path);
        splitter.largest_record = parser.limits.max_document_size;
        splitter.begin();
        parser.has_returns = text.contains('\r');
        Salvage {
            text,
            at: start,
            has_returns: parser.has_returns,
            parser,
            splitter,
            aside: None,
            last_record_end: 0,
            last_closings: ["-->", "?>"].map(|closing| memchr::memmem::rfind(text.as_bytes(), closing.as_bytes())),
            rereading_left: REREADING + 4 * text.len(),
            is_finished: false,
            losses: Losses::default(),
        }
    }

    /// Whether any character was written as two references.
    #[cfg(feature = "broker")]
    pub fn joined_surrogates(&self) -> bool {
        self.parser.resolver.repairs.surrogate_pairs > 0
    }

    /// Reads a record, or one token outside the records. An error ends the reading.
    fn step(&mut self) -> Result<(), Fault> {
        if self.parser.phase == Phase::AfterRoot {
            self.count_records_after_root();
            self.is_finished = true;
            return Ok(());
        }
        let before = Checkpoint { at: self.at, depth: self.parser.depth() };
        if self.at == self.text.len() {
            let fault = self.parser.unfinished("input").moved_to(self.at);
            return if self.aside.is_some() { self.pass_damage(before, fault) } else { Err(fault) };
        }
        let [comment, instruction] = self.last_closings.map(|last| last < Some(self.at));
        self.parser.never_closed = NeverClosed { comment, instruction };
        match self.parser.token(self.text, &mut self.at, true, &mut self.splitter) {
            Err(fault) => return self.pass_damage(before, fault),
            Ok(Some(Stop::FalseStart)) => self.parser.phase = Phase::Declared,
            Ok(_) => {}
        }
        if self.splitter.is_in_record() {
            return match self.parser.scan(self.text, &mut self.at, true, &mut self.splitter) {
                Ok(_) if !self.splitter.is_in_record() => match self.section_that_hides_a_record(before.at) {
                    None => Ok(()),
                    Some(at) => {
                        self.splitter.finished.pop_back();
                        self.mend_record(before, Fault::malformed(at, "this CDATA section is not closed"))
                    }
                },
                Ok(_) => self.mend_record(before, self.parser.unfinished("input").moved_to(self.at)),
                Err(fault) => self.mend_record(before, fault),
            };
        }
        let is_aside = self.parser.in_cdata || self.splitter.is_off_path();
        self.aside = self.aside.or(Some(before)).filter(|_| is_aside && before.depth > 0);
        Ok(())
    }

    /// A CDATA section that is not closed ends with the next record's, and the two then read as one sound record.
    /// That shows if the record ends, and another begins, before a further section opens inside the first.
    fn section_that_hides_a_record(&self, start: usize) -> Option<usize> {
        let record = &self.text.as_bytes()[..self.at];
        memchr::memmem::find_iter(&record[start..], b"<![CDATA[").nth(1)?;
        let mut tags = Tags::new(record, start).doubting_sections();
        let (name, mut depth, mut unclosed) = (tags.next()?.name, 1, None);
        while depth > 0 {
            let tag = tags.next()?;
            match tag.kind {
                TagKind::Unclosed if record[tag.start..].starts_with(b"<![") => unclosed = unclosed.or(Some(tag.start)),
                TagKind::Start if tag.name == name => depth += 1,
                TagKind::End if tag.name == name => depth -= 1,
                _ => {}
            }
        }
        unclosed.filter(|_| tags.any(|next| next.kind == TagKind::Start && next.name == name))
    }

    /// Returns to a checkpoint after a fault, and charges what was read since.
    fn wind_back(&mut self, to: Checkpoint, fault: Fault) -> Result<Fault, Fault> {
        let reach = self.at + self.searched_length() + ELEMENT_BYTES * self.parser.depth().saturating_sub(to.depth);
        self.unwind(to.depth);
        self.at = to.at;
        self.charge(reach - to.at + to.depth, fault)
    }

    /// How far the parser looked for the end of the token that failed.
    fn searched_length(&self) -> usize {
        let (rest, never_closed) = (&self.text[self.at..], self.parser.never_closed);
        match rest.as_bytes() {
            [b'<', b'!', b'-', b'-', ..] if !never_closed.comment => rest[4..].find("-->").unwrap_or(rest.len()),
            [b'<', b'?', ..] if !never_closed.instruction => rest[2..].find("?>").unwrap_or(rest.len()),
            bytes if starts_with_doctype(bytes) => rest.len(),
            _ => 0,
        }
    }

    fn unwind(&mut self, depth: usize) {
        self.parser.unwind(depth);
        self.parser.has_returns = self.has_returns;
        self.splitter.unwind(depth);
    }

    fn charge(&mut self, bytes: usize, mut fault: Fault) -> Result<Fault, Fault> {
        let Some(left) = self.rereading_left.checked_sub(bytes) else {
            fault.0.message += "; there is too much damage to read on";
            return Err(fault);
        };
        self.rereading_left = left;
        Ok(fault)
    }

    /// Goes on after a fault outside the records, or in a record's own start tag.
    fn pass_damage(&mut self, token: Checkpoint, fault: Fault) -> Result<(), Fault> {
        if let Some(aside) = self.aside.take() {
            self.wind_back(aside, fault)?;
            self.pass_token();
            return Ok(());
        }
        let fault = self.wind_back(token, fault)?;
        let rest = &self.text.as_bytes()[token.at..];
        let is_tag =
            rest.strip_prefix(b"</").or(rest.strip_prefix(b"<")).is_some_and(|name| !rough_name(name).is_empty());
        match is_tag.then(|| Tags::new(self.text.as_bytes(), token.at).next()).flatten() {
            Some(tag) if tag.opens_element() && self.splitter.would_take(tag.local_name()) => {
                return self.mend_record(token, fault);
            }
            Some(tag) if tag.opens_element() => {
                if !self.read_mended(tag.start..tag.end, "") && token.depth == 0 {
                    return Err(fault);
                }
                self.aside = Some(token).filter(|_| self.splitter.is_off_path() && token.depth > 0);
                self.at = tag.end;
            }
            Some(tag) if tag.kind == TagKind::End => self.close_by_name(&tag, fault),
            // A limit that the prolog passes, or text that is no XML.
            _ if token.depth == 0 && self.parser.phase < Phase::Declared => return Err(fault),
            _ => self.pass_token(),
        }
        Ok(())
    }

    fn pass_token(&mut self) {
        let rest = &self.text.as_bytes()[self.at + 1..];
        self.at += 1 + memchr::memchr(b'<', rest).unwrap_or(rest.len());
    }

    /// An end tag closes the open element of its name, with all inside that. If there is none, it is dropped.
    fn close_by_name(&mut self, tag: &RoughTag<'_>, fault: Fault) {
        let inside = self.parser.open_names().rev().position(|name| name == tag.name);
        if let Some(inside) = inside {
            let depth = self.parser.depth() - inside - 1;
            self.unwind(depth);
            self.parser.phase = if depth == 0 { Phase::AfterRoot } else { Phase::InRoot };
        } else if self.splitter.would_take(tag.local_name()) {
            // It ends a record that lost its start tag, unless it only repeats the last one's end.
            if !self.text[self.last_record_end..tag.start].trim_ascii_start().is_empty() {
                self.skip(fault);
            }
            self.last_record_end = tag.end;
        }
        self.at = tag.end;
    }

    fn mend_record(&mut self, start: Checkpoint, fault: Fault) -> Result<(), Fault> {
        let fault = self.wind_back(start, fault)?;
        let mut tags = Tags::new(self.text.as_bytes(), start.at).doubting_sections();
        let Some(own) = tags.next() else { return Err(fault) };
        let parent = self.parser.open_names().next_back().unwrap_or_default();
        let (mut depth, mut end, mut next) = (usize::from(own.kind == TagKind::Start), own.end, None);
        while depth > 0
            && let Some(tag) = tags.next()
        {
            match tag.kind {
                TagKind::Start if tag.name == own.name => (depth, next) = (depth + 1, next.or(Some(tag.start))),
                TagKind::End if tag.name == own.name => (depth, end) = (depth - 1, tag.end),
                TagKind::End if tag.name == parent => next = next.or(Some(tag.start)),
                _ => {}
            }
        }
        let reach = if depth > 0 { self.text.len() } else { tags.reach() };
        let fault = self.charge(reach - start.at, fault)?;
        let (end, closing) = match (depth, next) {
            (0, _) => (end, String::new()),
            (_, Some(next)) => (next, format!("</{}>", String::from_utf8_lossy(own.name))),
            // The text is cut short.
            (_, None) => return Err(fault),
        };
        if !self.read_mended(start.at..end, &closing) {
            self.skip(fault);
        }
        (self.at, self.last_record_end) = (end, end);
        self.is_finished = start.depth == 0;
        Ok(())
    }

    /// Reads a start tag or a whole record in its mended form. If that fails too, nothing has changed.
    fn read_mended(&mut self, span: std::ops::Range<usize>, closing: &str) -> bool {
        let (depth, records) = (self.parser.depth(), self.splitter.finished.len());
        self.parser.consumed = span.start as u64;
        let (text, mut at) = (mended(&self.text[span]) + closing, 0);
        let is_read = self.parser.scan(&text, &mut at, true, &mut self.splitter).is_ok()
            && at == text.len()
            && !self.splitter.is_in_record();
        self.parser.consumed = 0;
        if !is_read {
            self.unwind(depth);
            self.splitter.finished.truncate(records);
        }
        is_read
    }

    fn count_records_after_root(&mut self) {
        for tag in Tags::new(self.text.as_bytes(), self.at) {
            if tag.kind == TagKind::Start && self.splitter.has_records_named(tag.local_name()) {
                let name = excerpt(&String::from_utf8_lossy(tag.name));
                self.skip(Fault::malformed(tag.start, format!("this <{name}> stands after the root element")));
            }
        }
    }

    fn skip(&mut self, fault: Fault) {
        self.losses.skipped += 1;
        if self.losses.first.is_none() {
            self.losses.first = Some(self.locate(fault));
        }
    }

    fn locate(&self, fault: Fault) -> DocumentError {
        let mut place = LineColumn::START;
        place.advance(&self.text.as_bytes()[..fault.0.at.min(self.text.len())]);
        fault.at_place(place)
    }
}

impl Iterator for Salvage<'_> {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        while self.splitter.finished.is_empty() && !self.is_finished {
            if let Err(fault) = self.step() {
                (self.losses.fault, self.is_finished) = (Some(self.locate(fault)), true);
            }
        }
        self.last_record_end = self.at;
        self.splitter.finished.pop_front().map(|record| self.parser.standing_alone(record))
    }
}
