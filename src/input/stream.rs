//! Driving the XML parser or the JSON scanner over a decoder, from one document to the next.

use super::json_recovery::JsonRecovery;
use super::lines::Lines;
use super::recovery::Recovery;
use super::{Format, ReadOptions, Reader};
use crate::json::Scanner;
use crate::xml::{
    About, Charset, Decoder, DocumentError, DocumentErrorKind, Fault, Handler, NeverClosed, Parser, Phase, Repairs,
    Stop,
};
use std::fmt;

const JSON_READ_AS_XML: &str = "there is text before the root element; is this XML? To be read as JSON, it needs the format json, or over HTTP and NATS the Content-Type application/json";

/// What ends a document.
pub(super) enum Framing {
    Whole,
    Concatenated,
    Lines(Lines),
}

pub(super) enum State {
    Between,
    /// The handler asked for a pause inside a document.
    Inside,
    Broken(Recovery),
    BrokenJson(JsonRecovery),
    /// The reader failed while a broken document was passed over.
    Unreadable(Fault),
    Finished,
}

/// The bytes of a concatenation that got no answer because of one error.
#[derive(Clone, Copy)]
pub(crate) struct Skipped {
    pub(super) before_error: u64,
    pub(super) after_error: u64,
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = |count| if count == 1 { "1 byte".into() } else { format!("{count} bytes") };
        match (self.before_error, self.after_error) {
            (0, after) => write!(f, "skipped {} after the error", bytes(after)),
            (before, 0) => write!(f, "skipped {}, from the document's start to the error", bytes(before)),
            (before, after) => write!(f, "skipped {} after the error, and {before} before it", bytes(after)),
        }
    }
}

pub(super) struct Stream<'a> {
    pub decoder: Decoder<'a>,
    pub framing: Framing,
    pub state: State,
    /// The offset of the current document's first character.
    pub start: u64,
    pub never_closed: NeverClosed,
    pub repairs: Repairs,
    pub options: ReadOptions,
    pub about: About<'a>,
    /// The encoding that the last document was read in against its labels.
    pub overruling: Option<Charset>,
    /// That of the current document.
    pub format: Format,
    /// That of the first document that was read to its end. It says what text between later ones is taken for.
    pub first_format: Option<Format>,
}

impl<'a> Stream<'a> {
    pub fn new(decoder: Decoder<'a>) -> Stream<'a> {
        Stream {
            decoder,
            framing: Framing::Whole,
            state: State::Between,
            start: 0,
            never_closed: NeverClosed::default(),
            repairs: Repairs::default(),
            options: ReadOptions::default(),
            about: About::default(),
            overruling: None,
            format: Format::Xml,
            first_format: None,
        }
    }

    pub fn is_concatenated(&self) -> bool {
        matches!(self.framing, Framing::Concatenated)
    }

    /// Reads to the end of a document, or to a pause. `None` if there is no other document.
    pub fn advance<H: Handler>(&mut self, reader: &mut Reader, handler: &mut H) -> Result<Option<()>, DocumentError> {
        let parser = &mut reader.parser;
        parser.resolver.lenient = self.options.is_lenient();
        #[cfg(feature = "store")]
        {
            parser.resolver.drops_surrogates = self.options.leniency == super::Leniency::FirstRelease;
        }
        let result = self.read(reader, handler);
        let Reader { parser, scanner } = reader;
        if parser.resolver.lenient {
            self.repairs = std::mem::take(&mut parser.resolver.repairs);
            self.repairs.add(std::mem::take(&mut scanner.repairs));
            self.repairs.add(self.decoder.take_repairs(matches!(self.state, State::Finished)));
        } else {
            self.repairs = Repairs::default();
        }
        self.overruling = self.decoder.overruling.take();
        match result {
            Ok(found) => {
                if !matches!(self.state, State::Inside) {
                    self.decoder.close_document();
                    if found {
                        self.first_format.get_or_insert(self.format);
                        self.leave_line();
                    }
                }
                Ok(found.then_some(()))
            }
            Err(fault) => {
                let mut error = self.decoder.locate(fault);
                let is_forced = self.options.format == Format::Xml && parser.phase == Phase::Start;
                if is_forced
                    && error.kind == DocumentErrorKind::Malformed
                    && self.decoder.window().starts_with(['{', '['])
                {
                    error.message = JSON_READ_AS_XML.into();
                }
                if error.kind == DocumentErrorKind::Malformed && self.format == Format::Xml && self.is_in_html(parser) {
                    error.message += "; this is HTML, which has to be converted to XML first";
                }
                let may_be_either = self.options.format == Format::Auto;
                self.decoder.stop_keeping();
                self.state = State::Finished;
                match self.framing {
                    _ if error.kind == DocumentErrorKind::Io => {}
                    Framing::Whole => {}
                    Framing::Concatenated if self.format == Format::Json => {
                        let recovery = JsonRecovery::begin(&mut self.decoder, scanner, self.start, may_be_either);
                        self.state = State::BrokenJson(recovery);
                    }
                    Framing::Concatenated => {
                        self.never_closed = parser.never_closed;
                        let may_be_json = may_be_either && self.first_format != Some(Format::Xml);
                        self.state = State::Broken(Recovery::begin(&mut self.decoder, parser, self.start, may_be_json));
                    }
                    Framing::Lines(_) => {
                        self.decoder.close_document();
                        self.leave_line();
                    }
                }
                Err(error)
            }
        }
    }

    /// Whether reading has failed in a web page.
    #[cold]
    fn is_in_html(&self, parser: &Parser) -> bool {
        let begins_so =
            |start: &str| self.decoder.window().get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start));
        match parser.open_names().next() {
            Some(root) => root.eq_ignore_ascii_case(b"html"),
            None => ["<!doctype html", "doctype html", "<html"].into_iter().any(begins_so),
        }
    }

    #[inline]
    fn leave_line(&mut self) {
        if let Framing::Lines(lines) = self.framing {
            lines.leave(&mut self.decoder);
            self.state = State::Between;
        }
    }

    /// Passes over the rest of a broken document of a concatenation, if there is one.
    #[cold]
    pub fn recover(&mut self) -> Option<Skipped> {
        let failed_at = self.decoder.offset();
        let recovered = match std::mem::replace(&mut self.state, State::Between) {
            State::Broken(recovery) => recovery.run(&mut self.decoder),
            State::BrokenJson(recovery) => recovery.run(&mut self.decoder),
            other => {
                self.state = other;
                return None;
            }
        };
        if let Err(fault) = recovered {
            self.state = State::Unreadable(fault);
        }
        Some(Skipped {
            before_error: failed_at.saturating_sub(self.start),
            after_error: self.decoder.offset() - failed_at,
        })
    }

    fn read<H: Handler>(&mut self, reader: &mut Reader, handler: &mut H) -> Result<bool, Fault> {
        if let State::Broken(_) | State::BrokenJson(_) = self.state {
            self.recover();
        }
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Finished => return Ok(false),
            State::Unreadable(fault) => return Err(fault),
            State::Inside => {}
            State::Between | State::Broken(_) | State::BrokenJson(_) => {
                if !self.open_next(reader, handler)? {
                    return Ok(false);
                }
            }
        }
        match self.format {
            Format::Json => self.read_json(&mut reader.scanner, handler),
            _ => self.read_xml(&mut reader.parser, handler),
        }
    }

    fn read_json<H: Handler>(&mut self, scanner: &mut Scanner, handler: &mut H) -> Result<bool, Fault> {
        let mut is_last = false;
        loop {
            let mut at = 0;
            let stop = scanner.scan(self.decoder.window(), &mut at, is_last, handler);
            self.decoder.consume(at);
            scanner.consumed += at as u64;
            self.state = match stop.map_err(|fault| fault.unshifted(at))? {
                Stop::RootClosed if self.is_concatenated() => State::Between,
                Stop::Paused => State::Inside,
                Stop::RootClosed | Stop::FalseStart => continue,
                Stop::Exhausted if !is_last => {
                    is_last = !self.decoder.more(&[])?;
                    continue;
                }
                Stop::Exhausted if scanner.has_ended() => State::Finished,
                Stop::Exhausted if !scanner.has_begun() && self.is_concatenated() => return Ok(false),
                Stop::Exhausted => return Err(scanner.unfinished(self.what_ends())),
            };
            return Ok(true);
        }
    }

    fn what_ends(&self) -> &'static str {
        if let Framing::Lines(_) = self.framing { "line" } else { "input" }
    }

    fn read_xml<H: Handler>(&mut self, parser: &mut Parser, handler: &mut H) -> Result<bool, Fault> {
        let mut is_last = false;
        loop {
            let mut at = 0;
            parser.has_returns = self.decoder.has_returns;
            let stop = parser.scan(self.decoder.window(), &mut at, is_last, handler);
            self.decoder.consume(at);
            parser.consumed += at as u64;
            match stop.map_err(|fault| fault.unshifted(at))? {
                Stop::RootClosed if self.is_concatenated() => {
                    self.state = State::Between;
                    return Ok(true);
                }
                Stop::RootClosed => {}
                Stop::Paused => {
                    self.state = State::Inside;
                    return Ok(true);
                }
                Stop::FalseStart => {
                    self.decoder.close_document();
                    self.decoder.stop_keeping();
                    self.decoder.overruling = None;
                    self.decoder.repairs.junk += u64::from(!self.is_concatenated());
                    if let Framing::Whole = self.framing {
                        self.decoder.keep_from_here();
                    }
                    if !self.open_xml(None, parser, handler)? {
                        return if self.is_concatenated() { Ok(false) } else { Err(parser.unfinished("line")) };
                    }
                    is_last = false;
                }
                Stop::Exhausted if is_last => return self.at_end(parser),
                Stop::Exhausted => is_last = !self.more(parser)?,
            }
        }
    }

    /// Only a `>` can finish a tag, so a long one is not read again for every piece of it.
    pub(super) fn more(&mut self, parser: &Parser) -> Result<bool, Fault> {
        const LONG: usize = 4096;
        loop {
            let before = self.decoder.window().len();
            if !self.decoder.more(parser.open_names().next().unwrap_or_default())? {
                return Ok(false);
            }
            let window = self.decoder.window().as_bytes();
            let is_decided =
                window.len() > parser.limits.max_token_size || memchr::memchr2(b'>', b'<', &window[before..]).is_some();
            if before < LONG || is_decided {
                return Ok(true);
            }
        }
    }

    fn at_end(&self, parser: &Parser) -> Result<bool, Fault> {
        match parser.phase {
            Phase::AfterRoot => Ok(true),
            Phase::Start | Phase::Loose if self.is_concatenated() => Ok(false),
            _ => Err(parser.unfinished(self.what_ends())),
        }
    }
}
