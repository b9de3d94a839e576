//! Finding the next document in a concatenation after a broken one of JSON.
//!
//! Guessing wrong would pass off an inner value as a document. So the next one begins right after the broken one's
//! brackets have closed, or else at the start of a line where no comma, colon or `[` has called for a value.

use super::format::is_opening_bracket;
use crate::json::{Brackets, Scanner};
use crate::xml::{Coding, Decoder, Fault, is_space};

pub(super) struct JsonRecovery {
    coding: Coding,
    /// Resuming at or before this offset would read the broken document again.
    document_offset: u64,
    open: Brackets,
    /// What the broken document began with. Another bracket at the start of a line belongs to it.
    outermost: Option<u8>,
    failed_at_line_start: bool,
    may_be_xml: bool,
}

impl JsonRecovery {
    /// The decoder's window starts where reading failed.
    pub fn begin(decoder: &mut Decoder<'_>, scanner: &Scanner, document_offset: u64, may_be_xml: bool) -> JsonRecovery {
        JsonRecovery {
            document_offset,
            open: scanner.open_brackets(),
            outermost: scanner.outermost_bracket(),
            failed_at_line_start: decoder.place().starts_line(),
            may_be_xml,
            coding: decoder.close_document(),
        }
    }

    /// Passes over the rest of the broken document.
    pub fn run(mut self, decoder: &mut Decoder<'_>) -> Result<(), Fault> {
        let width = self.coding.width();
        let (mut starts_line, mut last_mark) = (self.failed_at_line_start, 0);
        while let Some(unit) = decoder.bytes(width)?.get(..width).map(|unit| self.coding.unit(unit)) {
            let is_closed = self.open.are_closed();
            let is_free_line =
                starts_line && !b",:[".contains(&last_mark) && self.outermost.is_none_or(|it| it == unit);
            // Without an open bracket of its own, the fault was in something that stood between documents.
            let follows_end = is_closed && (starts_line || b"}]".contains(&last_mark) || self.outermost.is_none());
            let begins_document = match unit {
                b'<' => self.may_be_xml,
                _ => is_opening_bracket(unit) && (is_free_line || follows_end && last_mark != b':'),
            };
            if begins_document && !self.open.is_in_string() && decoder.offset() > self.document_offset {
                return Ok(());
            }
            last_mark = if is_space(unit) {
                last_mark
            } else if self.open.is_in_string() {
                b'"'
            } else {
                unit
            };
            starts_line = unit == b'\n';
            self.open.pass(unit);
            decoder.skip_units(width, self.coding);
        }
        decoder.skip(decoder.buffered().len());
        Ok(())
    }
}
