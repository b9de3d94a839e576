//! A stream of bytes, framed into documents.

use super::lines::Lines;
use super::passing::BrokenRecord;
use super::split::{SplitPath, Splitter};
use super::stream::{Framing, Stream};
use super::{ReadOptions, Reader};
use crate::Limits;
use crate::xml::{Charset, Decoder, DocumentError, DocumentErrorKind, Parser, Repairs};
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
    pub(super) stream: Stream<'a>,
    split: Option<Box<Split>>,
    pub(super) keeps_documents: bool,
    /// False for an input that a user of the library has made. Its matcher says whether it is read leniently.
    has_options: bool,
}

struct Split {
    splitter: Splitter,
    /// Reads the dump, while the caller's own reads its records.
    reader: Option<Reader>,
    record: String,
    /// Reported once the records before it are out.
    error: Option<DocumentError>,
}

/// Goes on after the record in which `error` stands, if lenient reading can. Otherwise the error says what is unread.
fn read_on(stream: &mut Stream<'_>, parser: &mut Parser, splitter: &mut Splitter, error: &mut DocumentError) {
    if !matches!(stream.framing, Framing::Whole) || stream.decoder.window().is_empty() {
        return;
    }
    let record =
        BrokenRecord::at(stream.decoder.window(), parser, splitter).filter(|_| error.kind != DocumentErrorKind::Io);
    let advice = match record {
        Some(_) if !parser.resolver.lenient => ", which --lenient would do",
        Some(record) => match record.pass(stream, parser, splitter) {
            Ok(true) => return,
            _ => "",
        },
        None => "",
    };
    error.message += &format!("; the rest of the input was not read{advice}");
}

impl<'a> Input<'a> {
    /// Input that is already in memory. It is read in place.
    pub fn from_bytes(bytes: &'a [u8]) -> Input<'a> {
        Input::new(Decoder::from_bytes(bytes))
    }

    /// Input that is read as it is needed. The reader needs no buffer of its own.
    pub fn from_reader(reader: impl Read + 'a) -> Input<'a> {
        Input::new(Decoder::from_reader(Box::new(reader)))
    }

    fn new(decoder: Decoder<'a>) -> Input<'a> {
        Input { stream: Stream::new(decoder), split: None, keeps_documents: false, has_options: false }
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
    pub fn lines(mut self) -> Self {
        self.stream.framing = Framing::Lines(Lines::default());
        self
    }

    /// Takes each outermost element on `path` as a document, with its namespaces in scope.
    #[must_use]
    pub fn split(mut self, path: SplitPath) -> Self {
        self.split =
            Some(Box::new(Split { splitter: Splitter::new(path), reader: None, record: String::new(), error: None }));
        self
    }

    /// Keeps each document's bytes for [`Matches::document`](crate::Matches::document).
    #[must_use]
    pub fn keeping_documents(mut self) -> Self {
        self.keeps_documents = true;
        self
    }

    #[must_use]
    pub(crate) fn with(mut self, options: ReadOptions) -> Self {
        (self.stream.options, self.has_options) = (options, true);
        self
    }

    /// Sets the options of an input that was given none.
    pub(crate) fn fall_back_on(&mut self, options: ReadOptions) {
        if !self.has_options {
            self.stream.options = options;
        }
    }

    /// How to read the bytes of the last document again. A record is in UTF-8, whatever its dump is in.
    pub(crate) fn document_options(&self) -> ReadOptions {
        ReadOptions { charset: self.stream.options.charset.filter(|_| !self.is_split()), ..self.stream.options }
    }

    /// The charset to keep with the last document: the transport's, unless lenient reading has found another.
    pub(crate) fn settled_charset(&self) -> Option<Charset> {
        self.stream.overruling.or(self.stream.options.charset).filter(|_| !self.is_split())
    }

    /// The next record of a split input, without reading it a second time.
    pub(crate) fn next_record(&mut self, limits: &Limits) -> Option<Result<&str, DocumentError>> {
        let split = self.split.as_mut()?;
        let parser = &mut split.reader.get_or_insert_with(|| Reader::new(limits)).parser;
        split.splitter.largest_record = limits.max_document_size;
        let mut repairs = Repairs::default();
        while split.splitter.finished.is_empty() && split.error.is_none() {
            match self.stream.advance(parser, &mut split.splitter) {
                Ok(None) => return None,
                Ok(Some(())) => repairs.add(self.stream.repairs),
                Err(error) => split.error = Some(error),
            }
        }
        self.stream.repairs = repairs;
        let Some(record) = split.splitter.finished.pop_front() else {
            let mut error = split.error.take()?;
            read_on(&mut self.stream, parser, &mut split.splitter, &mut error);
            return Some(Err(error));
        };
        split.record = parser.standing_alone(record);
        Some(Ok(&split.record))
    }

    /// The bytes of the document just read, if they were kept and are within the limit.
    pub(crate) fn document(&self) -> Option<&[u8]> {
        match &self.split {
            Some(split) => Some(split.record.as_bytes()),
            None => self.stream.decoder.kept(),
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

    pub(super) fn is_split(&self) -> bool {
        self.split.is_some()
    }
}
