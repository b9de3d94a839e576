//! What the program needs in order to share one input among threads.

use super::lines::Lines;
use super::stream::{Framing, State};
use super::{Format, Input, ReadOptions, cuts};
use crate::xml::{About, LineColumn};

/// Cuts one input into parts, and reads each as the whole is read.
#[derive(Clone, Copy)]
pub(crate) struct Cutter<'a> {
    about: About<'a>,
    lines: Option<Lines>,
    options: ReadOptions,
    first_format: Option<Format>,
    keeps_documents: bool,
}

impl<'a> Cutter<'a> {
    /// Offsets, about `spacing` apart, at which a document probably ends. `bytes` start between two.
    pub fn cuts(self, bytes: &[u8], spacing: usize) -> Box<dyn Iterator<Item = usize> + Send + '_> {
        match self.lines {
            Some(_) => Box::new(cuts::at_lines(bytes, spacing)),
            None if self.first_format == Some(Format::Json) => Box::new(cuts::likely_json_cuts(bytes, spacing)),
            None => Box::new(cuts::likely_cuts(bytes, spacing)),
        }
    }

    pub fn part<'b>(self, bytes: &'b [u8]) -> Input<'b>
    where
        'a: 'b,
    {
        let mut part = Input::from_bytes(bytes).with(self.options).about(self.about);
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

    pub(crate) fn cutter(&self) -> Cutter<'_> {
        let lines = if let Framing::Lines(lines) = self.stream.framing { Some(lines) } else { None };
        let (options, first_format) = (self.stream.options, self.stream.first_format);
        Cutter { about: self.stream.about, lines, options, first_format, keeps_documents: self.keeps_documents }
    }

    /// Whether it is certain, without reading on, that no document follows.
    pub(crate) fn has_ended(&self) -> bool {
        !self.is_split() && matches!(self.stream.state, State::Finished)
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
