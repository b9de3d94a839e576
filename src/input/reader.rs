//! Reading a document into a handler.

use super::{Document, Input, ReadOptions};
use crate::Limits;
use crate::json::Scanner;
use crate::xml::{Charset, DocumentError, DocumentErrorKind, Fault, Handler, Parser};

/// Scratch space that is reused from document to document. How each is read is for its input to say.
pub(crate) struct Reader {
    pub(super) parser: Parser,
    pub(super) scanner: Scanner,
}

impl Reader {
    pub fn new(limits: &Limits) -> Reader {
        Reader { parser: Parser::new(limits), scanner: Scanner::new(limits) }
    }

    /// Sends the next document's events to `handler`. Its bytes stay available if they are at most `keep`.
    pub fn next<H: Handler>(
        &mut self,
        input: &mut Input<'_>,
        keep: usize,
        handler: &mut H,
    ) -> Option<Result<(), DocumentError>> {
        if input.is_split() {
            return input.read_part(self, handler);
        }
        let keep = if input.keeps_documents { usize::MAX } else { keep };
        input.stream.decoder.keep_at_most = keep.min(self.parser.limits.max_document_size);
        match input.stream.advance(self, handler).transpose()? {
            Ok(()) if input.keeps_documents && input.document().is_none() => {
                let fault = Fault::new(DocumentErrorKind::Limit, 0, self.too_large_to_keep());
                Some(Err(input.stream.decoder.locate(fault)))
            }
            result => Some(result),
        }
    }

    /// The same for an input that is one document.
    pub fn only<H: Handler>(
        &mut self,
        input: &mut Input<'_>,
        keep: usize,
        handler: &mut H,
    ) -> Result<(), DocumentError> {
        self.next(input, keep, handler).expect("an input that is one document yields it or an error")
    }

    /// The same for one document in memory. Returns its [settled charset](Input::settled_charset).
    pub fn read<H: Handler>(
        &mut self,
        document: &[u8],
        options: ReadOptions,
        handler: &mut H,
    ) -> Result<Option<Charset>, DocumentError> {
        self.read_document(Document::new(document, options), handler)
    }

    pub fn read_document<H: Handler>(
        &mut self,
        document: Document<'_>,
        handler: &mut H,
    ) -> Result<Option<Charset>, DocumentError> {
        let mut input = Input::of(document);
        self.only(&mut input, 0, handler).map(|()| input.settled_charset())
    }

    /// A JSON document in memory, with the repairs of lenient reading made in its text.
    #[cfg(feature = "broker")]
    pub fn repaired_json(&mut self, document: &[u8], charset: Option<Charset>) -> Result<String, DocumentError> {
        struct Repaired(String);
        impl Handler for Repaired {
            const WANTS_JSON: bool = true;

            fn start(&mut self, _: &crate::xml::StartTag<'_>) -> Result<(), crate::xml::Refusal> {
                Ok(())
            }

            fn json(&mut self, edit: impl FnOnce(&mut String)) -> Result<(), crate::xml::Refusal> {
                edit(&mut self.0);
                Ok(())
            }
        }
        let mut repaired = Repaired(String::new());
        self.read(document, ReadOptions::new(super::Format::Json, charset, true), &mut repaired).map(|_| repaired.0)
    }

    pub fn limits(&self) -> &Limits {
        &self.parser.limits
    }

    pub fn too_large_to_keep(&self) -> String {
        let limit = self.parser.limits.max_document_size;
        crate::limits::exceeded("the size of a document that is needed whole", limit, "max-document-size")
    }

    /// The plain twin of the parser's shortcuts, for tests to hold them against.
    #[cfg(any(test, fuzzing))]
    pub fn without_shortcuts(mut self) -> Reader {
        self.parser.takes_shortcuts = false;
        self
    }
}
