//! Bytes in memory, with what is known of them.

use super::format::is_opening_bracket;
use super::multipart::{BadMultipart, Part, root_part};
use super::{Document, Format, Headers, Input, ReadOptions};
use crate::xml::{About, Charset, Decoder, charset_named, json_to_utf8, names_utf32, to_utf8};
use bytes::Bytes;
use std::borrow::Cow;

const JSON_TYPE: &str = "application/json";

fn media_type(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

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
    fn part(&self) -> Option<Result<Part, BadMultipart>> {
        root_part(self.headers.get(Headers::CONTENT_TYPE)?, &self.bytes)
    }

    pub fn is_multipart(&self) -> bool {
        self.part().is_some()
    }

    /// Its root part, if it is multipart, and else itself.
    pub fn root(&self) -> Result<Cow<'_, Message>, BadMultipart> {
        let Some(Part { body, content_type }) = self.part().transpose()? else { return Ok(Cow::Borrowed(self)) };
        let headers = self.headers.with(Headers::CONTENT_TYPE, content_type.as_deref());
        Ok(Cow::Owned(Message { bytes: self.bytes.slice(body), headers, ..self.clone() }))
    }

    /// What is read of it, and the format of that: JSON if its content type says so and it begins as JSON may, and
    /// otherwise XML, whatever it is labelled.
    fn content(&self) -> (&[u8], Format) {
        let part = self.part().and_then(Result::ok);
        let (bytes, content_type) = match &part {
            Some(part) => (&self.bytes[part.body.clone()], part.content_type.as_deref()),
            None => (&self.bytes[..], self.headers.get(Headers::CONTENT_TYPE)),
        };
        let begins_as_json = || {
            let beginning = Decoder::from_bytes(bytes).find_beginning(true).ok().flatten();
            beginning.is_some_and(|it| is_opening_bracket(it.first) || b"\"'/-0123456789tfn".contains(&it.first))
        };
        (
            bytes,
            if content_type.map(media_type).is_some_and(is_json_type) && begins_as_json() {
                Format::Json
            } else {
                Format::Xml
            },
        )
    }

    pub fn format(&self) -> Format {
        self.content().1
    }

    /// The same bytes, with a content type that has them read in this format. `Auto` looks at the bytes alone.
    pub fn labelled(self, format: Format, is_lenient: bool, limits: &crate::Limits) -> Message {
        let format = match format {
            Format::Auto => Input::format_of(&self.bytes, ReadOptions::new(format, self.charset, is_lenient), limits),
            given => given,
        };
        if format == self.format() || self.is_multipart() {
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

    fn read_as(&self, options: impl FnOnce(Format) -> ReadOptions) -> Document<'_> {
        let (bytes, format) = self.content();
        let about = About { source: self.source.as_deref(), headers: self.headers.kept() };
        Document { bytes, options: options(format), about }
    }

    pub fn document(&self, is_lenient: bool) -> Document<'_> {
        self.read_as(|format| ReadOptions::new(format, self.charset, is_lenient))
    }

    /// One that has been filtered, to be read again as it was matched.
    pub fn accepted_document(&self) -> Document<'_> {
        self.read_as(|format| ReadOptions::accepted(format, self.charset))
    }

    pub fn text(&self) -> Cow<'_, str> {
        match self.format() {
            _ if self.is_multipart() => String::from_utf8_lossy(&self.bytes),
            Format::Json => json_to_utf8(&self.bytes, self.charset),
            _ => to_utf8(&self.bytes, self.charset),
        }
    }

    /// The content type without its parameters.
    pub fn media_type(&self) -> Option<&str> {
        self.headers.get(Headers::CONTENT_TYPE).map(media_type)
    }

    /// The publisher's own, unless the document was read in another encoding than that names.
    pub fn content_type(&self) -> String {
        const ASSUMED: &str = "application/xml";
        let given = self.headers.get(Headers::CONTENT_TYPE).unwrap_or(ASSUMED);
        match self.charset.filter(|&charset| charset_in(given).ok().flatten() != Some(charset) && !self.is_multipart())
        {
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
