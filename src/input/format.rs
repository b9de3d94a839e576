//! Telling JSON from XML.

use super::{ReadOptions, Reader};
use crate::Limits;
use crate::json::Brackets;
use crate::xml::{Decoder, Fault, SAMPLE, Unheeded, junk_length};
use std::fmt;

/// What documents are written in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// JSON if the first character that is not blank is `{` or `[`, and otherwise XML. Where lenient reading can skip
    /// that text and finds XML after it, the document is that XML.
    #[default]
    Auto,
    /// XML 1.0 or 1.1.
    Xml,
    /// JSON, whose outermost value may also be a string, a number or a literal.
    Json,
}

/// A name that is no [`Format`]'s.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownFormat(String);

impl fmt::Display for UnknownFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the format is auto, xml or json, and not {:?}", self.0)
    }
}

impl std::error::Error for UnknownFormat {}

impl Format {
    fn name(self) -> &'static str {
        match self {
            Format::Auto => "auto",
            Format::Xml => "xml",
            Format::Json => "json",
        }
    }
}

impl std::str::FromStr for Format {
    type Err = UnknownFormat;

    fn from_str(name: &str) -> Result<Format, UnknownFormat> {
        let all = [Format::Auto, Format::Xml, Format::Json];
        all.into_iter().find(|format| format.name() == name).ok_or_else(|| UnknownFormat(name.into()))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

pub(super) fn is_opening_bracket(unit: u8) -> bool {
    matches!(unit, b'{' | b'[')
}

/// Whether it goes on after its first bracket as JSON would, and not as a log's `[10:00:01]` or `{main}` does.
pub(super) fn opens_like_json(text: &[u8]) -> bool {
    let second = text.get(1..).unwrap_or_default().trim_ascii_start().first();
    matches!(
        (text.first(), second),
        (Some(b'{'), Some(b'"' | b'\'' | b'/' | b'}')) | (Some(b'['), Some(b'{' | b'[' | b'"'))
    )
}

pub(super) fn reads_leniently_as(format: Format, document: &[u8], limits: &Limits) -> bool {
    Reader::new(limits).read(document, ReadOptions::new(format, None, true), &mut Unheeded).is_ok()
}

/// Whether lenient reading takes the text that begins with a bracket here for a notice before one XML document.
pub(super) fn is_notice(decoder: &mut Decoder<'_>, limits: &Limits) -> Result<bool, Fault> {
    let bytes = decoder.bytes(SAMPLE)?;
    Ok(junk_length(&bytes[..bytes.len().min(SAMPLE)]) > 0
        && (!opens_like_json(bytes) || bytes.len() < SAMPLE && reads_leniently_as(Format::Xml, bytes, limits)))
}

/// The same at the start of a concatenation, where it would be the text of a log. It reads no further than the first
/// line, or than the end of an object on it.
pub(super) fn is_text_of_log(decoder: &mut Decoder<'_>, limits: &Limits) -> Result<bool, Fault> {
    let (mut open, mut length) = (Brackets::default(), 0);
    loop {
        let bytes = decoder.bytes(length + 1)?;
        let Some(&byte) = bytes.get(length).filter(|&&byte| byte != b'\n' && length < SAMPLE) else { break };
        open.pass(byte);
        length += 1;
        if open.are_closed() && bytes[0] == b'{' {
            break;
        }
    }
    let line = &decoder.buffered()[..length];
    Ok(match memchr::memchr(b'<', line) {
        Some(tag) => !opens_like_json(line) || reads_leniently_as(Format::Xml, &line[tag..], limits),
        None => {
            let is_begun = !open.are_closed() || opens_like_json(line);
            !is_begun && !reads_leniently_as(Format::Json, line, limits)
        }
    })
}
