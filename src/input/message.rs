//! Bytes in memory, with what is known of them.

use super::format::is_opening_bracket;
use super::{Format, Headers, Input, ReadOptions};
use crate::xml::{Charset, Decoder, charset_named, json_to_utf8, names_utf32, to_utf8};
use bytes::Bytes;
use std::borrow::Cow;

const JSON_TYPE: &str = "application/json";

fn is_json_type(media_type: &str) -> bool {
    let ending = media_type.as_bytes().last_chunk::<5>();
    media_type.eq_ignore_ascii_case(JSON_TYPE) || ending.is_some_and(|ending| ending.eq_ignore_ascii_case(b"+json"))
}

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
    /// JSON if its content type says so and it begins as JSON may. Otherwise XML, whatever it is labelled.
    pub fn format(&self) -> Format {
        let begins_as_json = || {
            let beginning = Decoder::from_bytes(&self.bytes).find_beginning(true).ok().flatten();
            beginning.is_some_and(|it| is_opening_bracket(it.first) || b"\"'/-0123456789tfn".contains(&it.first))
        };
        if self.media_type().is_some_and(is_json_type) && begins_as_json() { Format::Json } else { Format::Xml }
    }

    /// The same bytes, with a content type that has them read in this format. `Auto` looks at the bytes alone.
    pub fn labelled(self, format: Format, is_lenient: bool, limits: &crate::Limits) -> Message {
        let format = match format {
            Format::Auto => Input::format_of(&self.bytes, ReadOptions::new(format, self.charset, is_lenient), limits),
            given => given,
        };
        if format == self.format() {
            return self;
        }
        let content_type = (format == Format::Json).then_some(JSON_TYPE);
        Message { headers: self.headers.with(Headers::CONTENT_TYPE, content_type), ..self }
    }

    /// A document that was accepted in this format and charset.
    pub fn accepted(bytes: Bytes, format: Format, charset: Option<Charset>) -> Message {
        let headers = Headers::default().with(Headers::CONTENT_TYPE, (format == Format::Json).then_some(JSON_TYPE));
        Message { bytes, charset, source: None, headers }
    }

    pub fn options(&self, is_lenient: bool) -> ReadOptions {
        ReadOptions::new(self.format(), self.charset, is_lenient)
    }

    /// Those of a document that has been filtered, to read it again as it was matched.
    pub fn accepted_options(&self) -> ReadOptions {
        ReadOptions::accepted(self.format(), self.charset)
    }

    pub fn text(&self) -> Cow<'_, str> {
        match self.format() {
            Format::Json => json_to_utf8(&self.bytes, self.charset),
            _ => to_utf8(&self.bytes, self.charset),
        }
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
