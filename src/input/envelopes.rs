//! An input whose documents are envelopes, in whose place stand the documents inside them.

use super::stream::Stream;
use super::{Document, ReadOptions, Reader, SplitPath};
use crate::Limits;
use crate::xml::{DocumentError, DocumentErrorKind, Fault, Unheeded};
use std::collections::VecDeque;

/// A document that was taken out of an envelope.
#[derive(Default)]
pub(crate) struct Enclosed {
    pub bytes: Vec<u8>,
    /// Its format is settled.
    pub options: ReadOptions,
}

/// Finding the documents takes an XPath, which this folder does not know.
pub(crate) trait Opener {
    /// The documents in an envelope, or their records if there is a path.
    fn open(&self, envelope: Document<'_>, split: Option<&SplitPath>, limits: &Limits) -> Opened;
}

pub(crate) type Opened = VecDeque<Result<Enclosed, DocumentError>>;

pub(super) struct Envelopes {
    opener: Box<dyn Opener>,
    /// Frames the envelopes, while the caller's own reads what is inside.
    reader: Option<Reader>,
    waiting: Opened,
    pub current: Enclosed,
}

impl Envelopes {
    pub fn new(opener: Box<dyn Opener>) -> Envelopes {
        Envelopes { opener, reader: None, waiting: Opened::new(), current: Enclosed::default() }
    }

    /// Makes the next enclosed document the current one.
    pub fn advance(
        &mut self,
        stream: &mut Stream<'_>,
        split: Option<&SplitPath>,
        limits: &Limits,
    ) -> Option<Result<(), DocumentError>> {
        let reader = self.reader.get_or_insert_with(|| Reader::new(limits));
        stream.decoder.keep_at_most = limits.max_document_size;
        stream.repairs = Default::default();
        while self.waiting.is_empty() {
            if let Err(error) = stream.advance(reader, &mut Unheeded).transpose()? {
                return Some(Err(error));
            }
            let Some(bytes) = stream.decoder.kept() else {
                return Some(Err(stream.decoder.locate(Fault::new(
                    DocumentErrorKind::Limit,
                    0,
                    reader.too_large_to_keep(),
                ))));
            };
            let options = ReadOptions { format: stream.format, ..stream.options };
            self.waiting = self.opener.open(Document { bytes, options, about: stream.about }, split, limits);
            // A fault inside has its own place in its message, and is reported where its envelope ends.
            let end = stream.decoder.locate(Fault::malformed(0, ""));
            for error in self.waiting.iter_mut().filter_map(|enclosed| enclosed.as_mut().err()) {
                (error.line, error.column) = (end.line, end.column);
            }
        }
        self.waiting.pop_front().map(|enclosed| enclosed.map(|enclosed| self.current = enclosed))
    }
}

impl DocumentError {
    /// The same fault, said of a document that was unwrapped.
    pub(crate) fn in_enclosed(self) -> DocumentError {
        DocumentError { message: format!("in the unwrapped document, at {self}"), ..self }
    }
}
