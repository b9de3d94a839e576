//! A stream of bytes, framed into documents.

use super::envelopes::{Envelopes, Opener};
use super::lines::Lines;
use super::passing::BrokenRecord;
use super::split::{SplitPath, Splitter};
use super::stream::{Framing, Skipped, State, Stream};
use super::{Document, Format, ReadOptions, Reader};
use crate::Limits;
use crate::xml::{About, Charset, Decoder, DocumentError, DocumentErrorKind, Handler, Repairs};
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
    envelopes: Option<Box<Envelopes>>,
    pub(super) keeps_documents: bool,
    /// False for an input that a user of the library has made. Its matcher says whether it is read leniently.
    has_options: bool,
    /// It holds whatever its matcher says.
    own_format: Option<Format>,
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
fn read_on(stream: &mut Stream<'_>, reader: &mut Reader, splitter: &mut Splitter, error: &mut DocumentError) {
    if !matches!(stream.framing, Framing::Whole) || stream.decoder.window().is_empty() {
        return;
    }
    let Reader { parser, scanner } = reader;
    let depth = splitter.depth_outside();
    let is_json = stream.format == Format::Json;
    let record = (!is_json).then(|| BrokenRecord::at(stream.decoder.window(), parser, splitter)).flatten();
    let is_in_record = record.is_some() || is_json && splitter.is_in_record() && scanner.is_in_element(depth);
    let advice = match record {
        _ if !is_in_record || error.kind == DocumentErrorKind::Io => "",
        _ if !stream.options.is_lenient() => ", which --lenient would do",
        Some(record) => match record.pass(stream, parser, splitter) {
            Ok(true) => return,
            _ => "",
        },
        None => {
            scanner.abandon_element(depth, stream.decoder.window().bytes().next());
            splitter.unwind(depth);
            stream.state = State::Inside;
            return;
        }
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

    pub(crate) fn of(document: Document<'a>) -> Input<'a> {
        Input::from_bytes(document.bytes).with(document.options).about(document.about)
    }

    fn new(decoder: Decoder<'a>) -> Input<'a> {
        Input {
            stream: Stream::new(decoder),
            split: None,
            envelopes: None,
            keeps_documents: false,
            has_options: false,
            own_format: None,
        }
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

    /// Takes each outermost element on `path` as a document, with its namespaces in scope. In JSON it is that element's value.
    #[must_use]
    pub fn split(mut self, path: SplitPath) -> Self {
        self.split =
            Some(Box::new(Split { splitter: Splitter::new(path), reader: None, record: String::new(), error: None }));
        self
    }

    /// Gives all its documents these [headers](Document::with_headers).
    #[must_use]
    pub fn with_headers(mut self, headers: &'a [(String, String)]) -> Self {
        self.stream.about.headers = headers;
        self
    }

    /// Gives all its documents this source, for `source()`.
    #[must_use]
    pub fn with_source(mut self, source: &'a str) -> Self {
        self.stream.about.source = Some(source);
        self
    }

    #[must_use]
    pub(crate) fn about(mut self, about: About<'a>) -> Self {
        self.stream.about = about;
        self
    }

    #[must_use]
    pub(crate) fn opened_by(mut self, opener: impl Opener + 'static) -> Self {
        self.envelopes = Some(Box::new(Envelopes::new(Box::new(opener))));
        self
    }

    /// Reads the documents in this format, whatever the [matcher's](crate::Matcher::set_format) is.
    #[must_use]
    pub fn format(mut self, format: Format) -> Self {
        self.own_format = Some(format);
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
            self.stream.options = ReadOptions { format: self.own_format.unwrap_or(options.format), ..options };
        }
    }

    /// How to read the bytes of the last document again. A record is in UTF-8, whatever its dump is in.
    pub(crate) fn document_options(&self) -> ReadOptions {
        if let Some(envelopes) = &self.envelopes {
            return envelopes.current.options;
        }
        let charset = self.stream.options.charset.filter(|_| !self.is_split());
        ReadOptions { format: self.stream.format, charset, ..self.stream.options }
    }

    /// The format that one document in memory would be read in.
    pub(crate) fn format_of(document: &[u8], options: ReadOptions, limits: &Limits) -> Format {
        let mut input = Input::from_bytes(document).with(options);
        // A fault is left for the reading that counts.
        let _ = input.stream.open_next(&mut Reader::new(limits), &mut crate::xml::Unheeded);
        input.settled_format()
    }

    /// That of the last document.
    pub(crate) fn settled_format(&self) -> Format {
        self.envelopes.as_ref().map_or(self.stream.format, |envelopes| envelopes.current.options.format)
    }

    /// The charset to keep with the last document: the transport's, unless lenient reading has found another.
    pub(crate) fn settled_charset(&self) -> Option<Charset> {
        match &self.envelopes {
            Some(envelopes) => envelopes.current.options.charset,
            None => self.stream.overruling.or(self.stream.options.charset).filter(|_| !self.is_split()),
        }
    }

    /// Sends the events of the next record, or of the next unwrapped document, to `handler`.
    pub(super) fn read_part<H: Handler>(
        &mut self,
        reader: &mut Reader,
        handler: &mut H,
    ) -> Option<Result<(), DocumentError>> {
        let (limits, about) = (&reader.parser.limits, self.stream.about);
        let Some(envelopes) = &mut self.envelopes else {
            let found = self.next_record(limits)?.map(drop);
            return Some(
                found
                    .and_then(|()| self.kept().map_or(Ok(None), |record| reader.read_document(record, handler)))
                    .map(drop),
            );
        };
        let path = self.split.as_ref().map(|split| split.splitter.path());
        if let Err(error) = envelopes.advance(&mut self.stream, path, limits)? {
            return Some(Err(error));
        }
        let current = &mut envelopes.current;
        let mut inner = Input::of(Document { bytes: &current.bytes, options: current.options, about });
        let read = reader.only(&mut inner, 0, handler).map_err(DocumentError::in_enclosed);
        self.stream.repairs.add(inner.repairs());
        current.options.charset = inner.settled_charset();
        Some(read)
    }

    /// The next record of a split input, without reading it a second time.
    pub(crate) fn next_record(&mut self, limits: &Limits) -> Option<Result<&str, DocumentError>> {
        let split = self.split.as_mut()?;
        let reader = split.reader.get_or_insert_with(|| Reader::new(limits));
        split.splitter.largest_record = limits.max_document_size;
        let mut repairs = Repairs::default();
        while split.splitter.finished.is_empty() && split.error.is_none() {
            match self.stream.advance(reader, &mut split.splitter) {
                Ok(None) => return None,
                Ok(Some(())) => repairs.add(self.stream.repairs),
                Err(error) => split.error = Some(error),
            }
        }
        self.stream.repairs = repairs;
        let Some(record) = split.splitter.finished.pop_front() else {
            let mut error = split.error.take()?;
            read_on(&mut self.stream, reader, &mut split.splitter, &mut error);
            return Some(Err(error));
        };
        split.record = if self.stream.format == Format::Json { record } else { reader.parser.standing_alone(record) };
        Some(Ok(&split.record))
    }

    /// The bytes of the document just read, if they were kept and are within the limit.
    pub(crate) fn document(&self) -> Option<&[u8]> {
        match (&self.envelopes, &self.split) {
            (Some(envelopes), _) => Some(&envelopes.current.bytes),
            (_, Some(split)) => Some(split.record.as_bytes()),
            _ => self.stream.decoder.kept(),
        }
    }

    /// The same, with all that it takes to read them again.
    pub(crate) fn kept(&self) -> Option<Document<'_>> {
        self.document().map(|bytes| Document { bytes, options: self.document_options(), about: self.stream.about })
    }

    /// The same, if the user asked for them.
    pub(crate) fn wanted_document(&self) -> Option<Document<'_>> {
        self.keeps_documents.then(|| self.kept()).flatten()
    }

    /// After an error, whether nothing more can be read.
    #[cfg(feature = "broker")]
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.stream.state, State::Finished)
    }

    /// After an error in a concatenation, goes on to the next document, which may mean waiting for it.
    pub(crate) fn skip_broken(&mut self) -> Option<Skipped> {
        let skipped = self.stream.recover()?;
        // The records before the error were answered.
        let skipped = if self.is_split() { Skipped { before_error: 0, ..skipped } } else { skipped };
        (skipped.before_error + skipped.after_error > 0).then_some(skipped)
    }

    /// The bytes read up to the end of the last document.
    pub(crate) fn offset(&self) -> u64 {
        self.stream.decoder.offset()
    }

    /// What was repaired in the document just read.
    pub(crate) fn repairs(&self) -> Repairs {
        self.stream.repairs
    }

    /// Whether its documents are parts of those that the stream holds.
    pub(super) fn is_split(&self) -> bool {
        self.split.is_some() || self.envelopes.is_some()
    }
}
