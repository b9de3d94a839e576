//! What the program needs in order to share one input among threads.

use super::lines::Lines;
use super::stream::{Framing, Skipped, State};
use super::{Format, Input, ReadOptions, cuts};
use crate::xml::LineColumn;

/// Cuts one input into parts, and reads each as the whole is read.
#[derive(Clone, Copy)]
pub(crate) struct Cutter {
    lines: Option<Lines>,
    options: ReadOptions,
    first_format: Option<Format>,
    keeps_documents: bool,
}

impl Cutter {
    /// Offsets, about `spacing` apart, at which a document probably ends. `bytes` start between two.
    pub fn cuts(self, bytes: &[u8], spacing: usize) -> Box<dyn Iterator<Item = usize> + Send + '_> {
        match self.lines {
            Some(_) => Box::new(cuts::at_lines(bytes, spacing)),
            None if self.first_format == Some(Format::Json) => Box::new(cuts::likely_json_cuts(bytes, spacing)),
            None => Box::new(cuts::likely_cuts(bytes, spacing)),
        }
    }

    pub fn part(self, bytes: &[u8]) -> Input<'_> {
        let mut part = Input::from_bytes(bytes).with(self.options);
        part.stream.framing = self.lines.map_or(Framing::Concatenated, Framing::Lines);
        part.stream.first_format = self.first_format;
        part.keeps_documents = self.keeps_documents;
        part
    }
}

impl Input<'_> {
    /// Whether whole documents follow each other, in lines or not.
    pub(crate) fn has_many_documents(&self) -> bool {
        !matches!(self.stream.framing, Framing::Whole)
    }

    /// After an error in a concatenation, goes on to the next document, which may mean waiting for it.
    pub(crate) fn skip_broken(&mut self) -> Option<Skipped> {
        let skipped = self.stream.recover()?;
        // The records before the error were answered.
        let skipped = if self.is_split() { Skipped { before_error: 0, ..skipped } } else { skipped };
        (skipped.before_error + skipped.after_error > 0).then_some(skipped)
    }

    pub(crate) fn cutter(&self) -> Cutter {
        let lines = if let Framing::Lines(lines) = self.stream.framing { Some(lines) } else { None };
        let (options, first_format) = (self.stream.options, self.stream.first_format);
        Cutter { lines, options, first_format, keeps_documents: self.keeps_documents }
    }

    /// Whether it is certain, without reading on, that no document follows.
    pub(crate) fn has_ended(&self) -> bool {
        !self.is_split() && matches!(self.stream.state, State::Finished)
    }

    /// The bytes read up to the end of the last document.
    pub(crate) fn offset(&self) -> u64 {
        self.stream.decoder.offset()
    }

    /// Lets reads grow to `size`, so that there is enough in the buffer to share among threads.
    pub(crate) fn read_up_to(&mut self, size: usize) {
        self.stream.decoder.largest_read = size;
    }

    /// Whether the next of many documents, if any, starts at the offset.
    pub(crate) fn is_between_documents(&self) -> bool {
        let can_be_cut = match self.stream.framing {
            Framing::Whole => false,
            Framing::Concatenated => self.stream.first_format.is_some(),
            Framing::Lines(lines) => lines.can_be_cut(),
        };
        matches!(self.stream.state, State::Between) && can_be_cut && !self.is_split()
    }

    /// The bytes that have arrived after the last document, if a new one starts with them.
    pub(crate) fn ahead(&self) -> Option<&[u8]> {
        self.is_between_documents().then(|| self.stream.decoder.buffered())
    }

    /// The line and column at the offset.
    pub(crate) fn place(&self) -> LineColumn {
        self.stream.decoder.place()
    }

    /// Passes over whole documents that were read elsewhere, as [`Decoder::leap`] does.
    pub(crate) fn leap(&mut self, length: u64, extent: LineColumn) {
        self.stream.decoder.stop_keeping();
        self.stream.decoder.leap(length, extent);
    }
}
