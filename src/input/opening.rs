//! Going to the start of a stream's next document, and choosing how it is read.

use super::format::{is_notice, is_opening_bracket, is_text_of_log};
use super::stream::{Framing, Stream};
use super::{Format, Leniency, Reader};
use crate::json::Dialect;
use crate::xml::{Beginning, Coding, Fault, Handler, Opening, Parser};

impl Stream<'_> {
    /// Goes to the start of the next document. False if there is none.
    pub fn open_next<H: Handler>(&mut self, reader: &mut Reader, handler: &mut H) -> Result<bool, Fault> {
        loop {
            self.decoder.stop_keeping();
            let Framing::Lines(lines) = &mut self.framing else {
                return self.open(self.options.format, reader, handler);
            };
            let Some(format) = lines.enter_next(&mut self.decoder, self.options, &reader.parser.limits)? else {
                return Ok(false);
            };
            let lines = *lines;
            if self.open(format, reader, handler)? {
                return Ok(true);
            }
            // The line held only a byte-order mark or padding.
            lines.leave(&mut self.decoder);
            self.decoder.take_repairs(true);
        }
    }

    #[inline(always)]
    fn open<H: Handler>(&mut self, format: Format, reader: &mut Reader, handler: &mut H) -> Result<bool, Fault> {
        if let Framing::Whole = self.framing {
            self.decoder.keep_from_here();
        }
        let is_lenient = self.options.is_lenient();
        let beginning = if format == Format::Xml { None } else { self.decoder.find_beginning(is_lenient)? };
        match beginning {
            Some(beginning) if format == Format::Json || self.is_json(beginning, reader)? => {
                self.decoder.open_json(beginning, self.options.charset, is_lenient);
                let (allows_scalar, has_holes) = (format == Format::Json, self.options.leniency.has_holes());
                reader.scanner.reset(Dialect { is_lenient, allows_scalar, has_holes });
                (self.format, self.start) = (Format::Json, self.decoder.offset());
                handler.begin();
                handler.about(self.about);
                handler.begin_json();
                Ok(true)
            }
            _ => self.open_xml(beginning.and_then(|beginning| beginning.marked), &mut reader.parser, handler),
        }
    }

    /// Whether a document whose format is not given is JSON.
    #[inline(always)]
    fn is_json(&mut self, Beginning { first, coding, .. }: Beginning, reader: &Reader) -> Result<bool, Fault> {
        let may_be_skipped = self.options.is_lenient() && coding.is_none_or(|coding| coding.width() == 1);
        Ok(match (&self.framing, self.first_format) {
            _ if first == b'<' => false,
            (Framing::Concatenated, Some(Format::Json)) => true,
            _ if !is_opening_bracket(first) => false,
            _ if !may_be_skipped => true,
            (Framing::Concatenated, Some(_)) => false,
            (Framing::Concatenated, None) => !is_text_of_log(&mut self.decoder, &reader.parser.limits)?,
            (Framing::Whole, _) => !is_notice(&mut self.decoder, &reader.parser.limits)?,
            (Framing::Lines(_), _) => true,
        })
    }

    #[inline(always)]
    pub fn open_xml<H: Handler>(
        &mut self,
        marked: Option<Coding>,
        parser: &mut Parser,
        handler: &mut H,
    ) -> Result<bool, Fault> {
        let is_whole = matches!(self.framing, Framing::Whole);
        parser.reset(self.is_concatenated());
        parser.never_closed = self.never_closed;
        let opened = self.decoder.open_document(Opening {
            charset: self.options.charset,
            marked,
            is_lenient: parser.resolver.lenient,
            doubts_labels: self.options.leniency == Leniency::Lenient,
            skips_junk: is_whole,
            skips_text: self.is_concatenated(),
        });
        handler.begin();
        handler.about(self.about);
        (self.format, self.start) = (Format::Xml, self.decoder.offset());
        match opened? {
            None if is_whole => Err(Fault::malformed(0, "the document is empty")),
            coding => Ok(coding.is_some()),
        }
    }
}
