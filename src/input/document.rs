//! One document in memory.

use super::ReadOptions;
use crate::xml::About;

/// A document in memory, with the headers and the source that XPaths see through `header()` and `source()`.
///
/// ```
/// use twigcast::{Document, Filter, Subscription};
///
/// let mut builder = Filter::builder();
/// builder.add(Subscription::new("eu", "/order[header('x-region') = 'eu']"))?;
/// let mut matcher = builder.build().matcher();
///
/// let headers = [("X-Region".into(), "eu".into())];
/// assert_eq!(matcher.match_document(Document::from_text("<order/>").with_headers(&headers))?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Document<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) options: ReadOptions,
    pub(crate) about: About<'a>,
}

impl<'a> Document<'a> {
    /// Bytes, in the encoding that they declare or show.
    pub fn from_bytes(bytes: &'a [u8]) -> Document<'a> {
        Document::new(bytes, ReadOptions::default())
    }

    /// Text, whatever encoding it declares.
    pub fn from_text(text: &'a str) -> Document<'a> {
        Document::new(text.as_bytes(), ReadOptions { charset: Some(encoding_rs::UTF_8), ..ReadOptions::default() })
    }

    pub(crate) fn new(bytes: &'a [u8], options: ReadOptions) -> Document<'a> {
        Document { bytes, options, about: About::default() }
    }

    /// Names, in any case, and their values. Credentials, such as `Authorization` and `Cookie`, are never seen.
    #[must_use]
    pub fn with_headers(mut self, headers: &'a [(String, String)]) -> Self {
        self.about.headers = headers;
        self
    }

    /// Where it came from.
    #[must_use]
    pub fn with_source(mut self, source: &'a str) -> Self {
        self.about.source = Some(source);
        self
    }
}

impl std::fmt::Debug for Document<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Document").field("source", &self.about.source).finish_non_exhaustive()
    }
}
