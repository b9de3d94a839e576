//! Bytes in memory, with what is known of them.

use super::{Headers, ReadOptions};
use crate::xml::{Charset, charset_named, names_utf32};
use bytes::Bytes;

/// What a transport brings, and also each document that is made of that.
#[derive(Clone, Default)]
pub(crate) struct Message {
    pub bytes: Bytes,
    /// The encoding that its transport names. Once it has been filtered, the one that this settled on.
    pub charset: Option<Charset>,
    /// Such as a topic, or a feed's URL.
    pub source: Option<String>,
    pub headers: Headers,
}

impl Message {
    pub fn options(&self, is_lenient: bool) -> ReadOptions {
        ReadOptions::new(self.charset, is_lenient)
    }

    /// The content type without its parameters.
    pub fn media_type(&self) -> Option<&str> {
        self.headers.get(Headers::CONTENT_TYPE)?.split(';').next().map(str::trim)
    }

    /// The publisher's own, unless the document was read in another encoding than that names.
    pub fn content_type(&self) -> String {
        const ASSUMED: &str = "application/xml";
        let given = self.headers.get(Headers::CONTENT_TYPE).unwrap_or(ASSUMED);
        match self.charset.filter(|&charset| charset_in(given).ok().flatten() != Some(charset)) {
            Some(charset) => format!("{}; charset={}", self.media_type().unwrap_or(ASSUMED), charset.name()),
            None => given.into(),
        }
    }

    /// As a delivery keeps it: without the content type that is assumed anyway, or the one that curl makes up.
    pub fn for_delivery(self) -> Message {
        let is_telling = |it: &&str| !["application/xml", "application/x-www-form-urlencoded"].contains(it);
        let content_type = self.headers.get(Headers::CONTENT_TYPE).filter(is_telling);
        Message { headers: self.headers.with(Headers::CONTENT_TYPE, content_type), ..self }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the charset {0:?} is not known")]
pub(crate) struct UnknownCharset(String);

/// The encoding that a `Content-Type` names.
pub(crate) fn charset_in(content_type: &str) -> Result<Option<Charset>, UnknownCharset> {
    let parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let mut labels = parameters
        .filter(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
        .map(|(_, label)| label.trim().trim_matches(['"', '\'']));
    labels
        .next()
        .filter(|label| !names_utf32(label))
        .map(|label| charset_named(label).ok_or_else(|| UnknownCharset(label.into())))
        .transpose()
}
