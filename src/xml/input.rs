//! A stream of bytes, framed into documents.

use super::cuts::Cutter;
use super::error::{DocumentError, DocumentErrorKind, Fault, Repairs};
use super::event::Handler;
use super::lines::Lines;
use super::parser::Parser;
use super::place::Place;
use super::source::Source;
use super::split::{SplitPath, Splitter};
use super::stream::{Framing, Skipped, State, Stream};
use std::io::Read;

/// Where documents come from: one by default, or many with [`concatenated`](Input::concatenated),
/// [`lines`](Input::lines) or [`split`](Input::split). [`Matcher::match_next`](crate::Matcher::match_next) reads it.
///
/// ```
/// use twigcast::{Filter, Input, Subscription};
///
/// let mut builder = Filter::builder();
/// builder.add(Subscription::new("large", "/order[@total > 100]"))?;
/// let mut matcher = builder.build().matcher();
///
/// let log = r#"<order total="20"/> <order total="250"/>"#;
/// let mut input = Input::from_reader(log.as_bytes()).concatenated();
/// let mut counts = Vec::new();
/// while let Some(matches) = matcher.match_next(&mut input) {
///     counts.push(matches?.len());
/// }
/// assert_eq!(counts, [0, 1]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Input<'a> {
    stream: Stream<'a>,
    split: Option<Box<Split>>,
    keeps_documents: bool,
}

struct Split {
    splitter: Splitter,
    /// Reads the dump, while the caller's parser reads its records.
    parser: Option<Parser>,
    record: String,
    /// Reported once the records before it are out.
    error: Option<DocumentError>,
}

impl<'a> Input<'a> {
    /// Input that is already in memory. It is read in place.
    pub fn from_bytes(bytes: &'a [u8]) -> Input<'a> {
        Input::new(Source::from_bytes(bytes))
    }

    /// Input that is read as it is needed. The reader needs no buffer of its own.
    pub fn from_reader(reader: impl Read + 'a) -> Input<'a> {
        Input::new(Source::from_reader(Box::new(reader)))
    }

    fn new(source: Source<'a>) -> Input<'a> {
        Input { stream: Stream::new(source), split: None, keeps_documents: false }
    }

    /// Reads many documents, one after another. Each is answered as its root closes.
    #[must_use]
    pub fn concatenated(mut self) -> Self {
        self.stream.framing = Framing::Concatenated;
        self
    }

    /// Reads each line that is not blank as one document, so that a fault ends with its line. Lenient
    /// reading skips what stands before the element that ends the line, such as a time stamp.
    ///
    /// Of this and [`concatenated`](Input::concatenated), the later call holds.
    #[must_use]
    pub fn lines(self) -> Self {
        self.in_lines(Lines::default())
    }

    pub(super) fn in_lines(mut self, lines: Lines) -> Self {
        self.stream.framing = Framing::Lines(lines);
        self
    }

    /// Takes each outermost element on `path` as a document, with its namespaces in scope.
    #[must_use]
    pub fn split(mut self, path: SplitPath) -> Self {
        self.split =
            Some(Box::new(Split { splitter: Splitter::new(path), parser: None, record: String::new(), error: None }));
        self
    }

    /// Keeps each document's bytes for [`Matches::document`](crate::Matches::document).
    #[must_use]
    pub fn keeping_documents(mut self) -> Self {
        self.keeps_documents = true;
        self
    }

    /// Sends the next document's events to `handler`. With `keep`, its bytes stay available.
    pub(crate) fn next<H: Handler>(
        &mut self,
        parser: &mut Parser,
        keep: bool,
        handler: &mut H,
    ) -> Option<Result<(), DocumentError>> {
        self.next_keeping(parser, if keep { usize::MAX } else { 0 }, handler)
    }

    /// The same, keeping the document only if it has at most so many bytes.
    pub(crate) fn next_keeping<H: Handler>(
        &mut self,
        parser: &mut Parser,
        at_most: usize,
        handler: &mut H,
    ) -> Option<Result<(), DocumentError>> {
        if self.split.is_some() {
            let record = self.next_record(parser)?;
            return Some(record.and_then(|record| parser.read_utf8(record.as_bytes(), handler)));
        }
        self.stream.source.keep_at_most =
            parser.limits.max_document_size.min(if self.keeps_documents { usize::MAX } else { at_most });
        match self.stream.advance(parser, handler).transpose()? {
            Ok(()) if self.keeps_documents && self.document().is_none() => Some(Err(self
                .stream
                .source
                .locate(Fault::new(DocumentErrorKind::Limit, 0, parser.too_large_to_keep())))),
            result => Some(result),
        }
    }

    /// The same for an input that is one document.
    pub(crate) fn only<H: Handler>(
        &mut self,
        parser: &mut Parser,
        keep: bool,
        handler: &mut H,
    ) -> Result<(), DocumentError> {
        self.next(parser, keep, handler).expect("an input that is one document yields it or an error")
    }

    /// The next record of a split input, without reading it a second time.
    pub(crate) fn next_record(&mut self, like: &Parser) -> Option<Result<&str, DocumentError>> {
        let split = self.split.as_mut()?;
        let parser = split.parser.get_or_insert_with(|| Parser::new(&like.limits, like.resolver.lenient));
        (parser.charset, parser.doubts_labels) = (like.charset, like.doubts_labels);
        parser.resolver.drops_surrogates = like.resolver.drops_surrogates;
        split.splitter.largest_record = like.limits.max_document_size;
        let mut repairs = Repairs::default();
        while split.splitter.finished.is_empty() && split.error.is_none() {
            match self.stream.advance(parser, &mut split.splitter) {
                Ok(None) => return None,
                Ok(Some(())) => repairs.add(self.stream.repairs),
                Err(error) => split.error = Some(error),
            }
        }
        self.stream.repairs = repairs;
        let Some(record) = split.splitter.finished.pop_front() else { return split.error.take().map(Err) };
        split.record = parser.dtd.with_id_declarations(record);
        Some(Ok(&split.record))
    }

    /// The bytes of the document just read, if they were kept and are within the limit.
    pub(crate) fn document(&self) -> Option<&[u8]> {
        match &self.split {
            Some(split) => Some(split.record.as_bytes()),
            None => self.stream.source.kept(),
        }
    }

    /// The same, if the user asked for them.
    pub(crate) fn wanted_document(&self) -> Option<&[u8]> {
        self.document().filter(|_| self.keeps_documents)
    }

    /// What was repaired in the document just read.
    pub(crate) fn repairs(&self) -> Repairs {
        self.stream.repairs
    }

    /// Whether documents are records, which are UTF-8 whatever the input is.
    pub(crate) fn is_split(&self) -> bool {
        self.split.is_some()
    }
}

/// What the program needs in order to share one input among threads.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
impl Input<'_> {
    /// Whether whole documents follow each other, in lines or not.
    pub(crate) fn has_many_documents(&self) -> bool {
        !matches!(self.stream.framing, Framing::Whole)
    }

    pub(crate) fn cutter(&self) -> Cutter {
        Cutter { lines: if let Framing::Lines(lines) = self.stream.framing { Some(lines) } else { None } }
    }

    /// After an error in a concatenation, goes on to the next document, which may mean waiting for it.
    pub(crate) fn skip_broken(&mut self) -> Option<Skipped> {
        let skipped = self.stream.recover()?;
        // The records before the error were answered.
        let skipped = if self.is_split() { Skipped { before_error: 0, ..skipped } } else { skipped };
        (skipped.before_error + skipped.after_error > 0).then_some(skipped)
    }

    pub(crate) fn keeps_documents(&self) -> bool {
        self.keeps_documents
    }

    /// Whether it is certain, without reading on, that no document follows.
    pub(crate) fn has_ended(&self) -> bool {
        self.split.is_none() && matches!(self.stream.state, State::Finished)
    }

    /// The bytes read up to the end of the last document.
    pub(crate) fn offset(&self) -> u64 {
        self.stream.source.offset()
    }

    /// Lets reads grow to `size`, so that there is enough in the buffer to share among threads.
    pub(crate) fn read_up_to(&mut self, size: usize) {
        self.stream.source.largest_read = size;
    }

    /// Whether the next of many documents, if any, starts at the offset.
    pub(crate) fn is_between_documents(&self) -> bool {
        let can_be_cut = match self.stream.framing {
            Framing::Whole => false,
            Framing::Concatenated => true,
            Framing::Lines(lines) => lines.can_be_cut(),
        };
        matches!(self.stream.state, State::Between) && can_be_cut && self.split.is_none()
    }

    /// The bytes that have arrived after the last document, if a new one starts with them.
    pub(crate) fn ahead(&self) -> Option<&[u8]> {
        self.is_between_documents().then(|| self.stream.source.buffered())
    }

    /// The line and column at the offset.
    pub(crate) fn place(&self) -> Place {
        self.stream.source.place()
    }

    /// Passes over whole documents that were read elsewhere, as [`Source::leap`] does.
    pub(crate) fn leap(&mut self, length: u64, extent: Place) {
        self.stream.source.stop_keeping();
        self.stream.source.leap(length, extent);
    }
}

impl Parser {
    pub(crate) fn too_large_to_keep(&self) -> String {
        crate::limits::exceeded(
            "the size of a document that is needed whole",
            self.limits.max_document_size,
            "max-document-size",
        )
    }

    /// Reads one whole document from memory.
    pub(crate) fn read<H: Handler>(&mut self, document: &[u8], handler: &mut H) -> Result<(), DocumentError> {
        Input::from_bytes(document).stream.advance(self, handler).map(drop)
    }

    /// The same for a document that was already decoded, so that the transport's charset is moot.
    pub(crate) fn read_utf8<H: Handler>(&mut self, document: &[u8], handler: &mut H) -> Result<(), DocumentError> {
        let charset = self.charset.take();
        let result = self.read(document, handler);
        self.charset = charset;
        result
    }
}
