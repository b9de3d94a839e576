//! Driving the parser over a decoder, from one document to the next.

use super::lines::Lines;
use super::recovery::Recovery;
use super::{Leniency, ReadOptions};
use crate::xml::{
    Charset, Decoder, DocumentError, DocumentErrorKind, Fault, Handler, NeverClosed, Opening, Parser, Phase, Repairs,
    Stop,
};
use std::fmt;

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
    start: u64,
    never_closed: NeverClosed,
    pub repairs: Repairs,
    pub options: ReadOptions,
    /// The encoding that the last document was read in against its labels.
    pub overruling: Option<Charset>,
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
            overruling: None,
        }
    }

    fn is_concatenated(&self) -> bool {
        matches!(self.framing, Framing::Concatenated)
    }

    /// Reads to the end of a document, or to a pause. `None` if there is no other document.
    pub fn advance<H: Handler>(&mut self, parser: &mut Parser, handler: &mut H) -> Result<Option<()>, DocumentError> {
        parser.resolver.lenient = self.options.leniency != Leniency::Strict;
        #[cfg(feature = "store")]
        {
            parser.resolver.drops_surrogates = self.options.leniency == Leniency::FirstRelease;
        }
        let result = self.read(parser, handler);
        if parser.resolver.lenient {
            self.repairs = std::mem::take(&mut parser.resolver.repairs);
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
                        self.leave_line();
                    }
                }
                Ok(found.then_some(()))
            }
            Err(fault) => {
                let error = self.decoder.locate(fault);
                self.decoder.stop_keeping();
                self.state = State::Finished;
                match self.framing {
                    _ if error.kind == DocumentErrorKind::Io => {}
                    Framing::Whole => {}
                    Framing::Concatenated => {
                        self.never_closed = parser.never_closed;
                        self.state = State::Broken(Recovery::begin(&mut self.decoder, parser, self.start));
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
        let recovery = match std::mem::replace(&mut self.state, State::Between) {
            State::Broken(recovery) => recovery,
            other => {
                self.state = other;
                return None;
            }
        };
        let failed_at = self.decoder.offset();
        if let Err(fault) = recovery.run(&mut self.decoder) {
            self.state = State::Unreadable(fault);
        }
        Some(Skipped {
            before_error: failed_at.saturating_sub(self.start),
            after_error: self.decoder.offset() - failed_at,
        })
    }

    /// Goes to the start of the next document. False if there is none.
    fn open_next<H: Handler>(&mut self, parser: &mut Parser, handler: &mut H) -> Result<bool, Fault> {
        loop {
            self.decoder.stop_keeping();
            let Framing::Lines(lines) = &mut self.framing else { return self.open(parser, handler) };
            if !lines.enter_next(&mut self.decoder, parser)? {
                return Ok(false);
            }
            let lines = *lines;
            if self.open(parser, handler)? {
                return Ok(true);
            }
            // The line held only a byte-order mark or padding.
            lines.leave(&mut self.decoder);
            self.decoder.take_repairs(true);
        }
    }

    #[inline(always)]
    fn open<H: Handler>(&mut self, parser: &mut Parser, handler: &mut H) -> Result<bool, Fault> {
        let is_whole = matches!(self.framing, Framing::Whole);
        if is_whole {
            self.decoder.keep_from_here();
        }
        parser.reset(self.is_concatenated());
        parser.never_closed = self.never_closed;
        let opened = self.decoder.open_document(Opening {
            charset: self.options.charset,
            is_lenient: parser.resolver.lenient,
            doubts_labels: self.options.leniency == Leniency::Lenient,
            skips_junk: is_whole,
            skips_text: self.is_concatenated(),
        });
        handler.begin();
        self.start = self.decoder.offset();
        match opened? {
            None if is_whole => Err(Fault::malformed(0, "the document is empty")),
            coding => Ok(coding.is_some()),
        }
    }

    fn read<H: Handler>(&mut self, parser: &mut Parser, handler: &mut H) -> Result<bool, Fault> {
        if let State::Broken(_) = self.state {
            self.recover();
        }
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Finished => return Ok(false),
            State::Unreadable(fault) => return Err(fault),
            State::Inside => {}
            State::Between | State::Broken(_) => {
                if !self.open_next(parser, handler)? {
                    return Ok(false);
                }
            }
        }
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
                    if !self.open(parser, handler)? {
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
            _ => Err(parser.unfinished(if let Framing::Lines(_) = self.framing { "line" } else { "input" })),
        }
    }
}
