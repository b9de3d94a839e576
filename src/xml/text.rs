//! Decoding a whole document that is in memory.

use super::chars::{first_forbidden, is_xml_char};
use super::declaration::{self, starts_with_declaration};
use super::decoder::{Decoder, Opening};
use super::encoding::{Charset, Coding, is_wide, label_in_any_declaration};
use super::labels::Labels;
use super::tags::{TagKind, Tags, is_page_element, junk_length};
use encoding_rs::{ISO_2022_JP, UTF_8, WINDOWS_1252};
use std::borrow::Cow;

/// A whole document as text whose declaration, if it names an encoding, names UTF-8.
pub(crate) fn to_utf8(document: &[u8], charset: Option<Charset>) -> Cow<'_, str> {
    let opening =
        Opening { marked: None, charset, is_lenient: true, doubts_labels: false, skips_junk: true, skips_text: false };
    let mut decoder = Decoder::from_bytes(document);
    let coding = decoder.open_document(opening).ok().flatten().unwrap_or(Coding::UTF_8);
    let junk = if decoder.repairs.is_empty() { 0 } else { decoder.offset() as usize };
    let text = decode(&document[junk..], coding, WINDOWS_1252);
    let start = text.len() - text.trim_start_matches([' ', '\t', '\r', '\n']).len();
    let declared = starts_with_declaration(text[start..].as_bytes()).then(|| declaration::parse(&text[start..]).ok());
    match declared.flatten().and_then(|declaration| declaration.encoding) {
        Some(span) if !text[start..][span.clone()].eq_ignore_ascii_case("utf-8") => {
            Cow::Owned([&text[..start + span.start], "UTF-8", &text[start + span.end..]].concat())
        }
        _ => text,
    }
}

/// A whole JSON document as text.
#[cfg(any(feature = "broker", test))]
pub(crate) fn json_to_utf8(document: &[u8], charset: Option<Charset>) -> Cow<'_, str> {
    let mut decoder = Decoder::from_bytes(document);
    let beginning = decoder.find_beginning(true).ok().flatten();
    let coding = beginning.map_or(Coding::UTF_8, |beginning| decoder.open_json(beginning, charset, true));
    decode(document, coding, WINDOWS_1252)
}

/// Without a byte-order mark. In UTF-8, bytes that are not valid are read as `strays`.
fn decode(bytes: &[u8], coding: Coding, strays: Charset) -> Cow<'_, str> {
    match coding {
        Coding::Web(charset) if charset != UTF_8 => charset.decode(bytes).0,
        Coding::Web(_) => {
            let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
            simdutf8::basic::from_utf8(bytes).map_or_else(|_| with_strays_read(bytes, strays).into(), Cow::Borrowed)
        }
        _ => {
            let chars = bytes.chunks(4).map(|unit| coding.utf32_char(unit).unwrap_or(char::REPLACEMENT_CHARACTER));
            chars.skip_while(|&c| c == '\u{FEFF}').collect::<String>().into()
        }
    }
}

fn with_strays_read(bytes: &[u8], strays: Charset) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&strays.decode_without_bom_handling(chunk.invalid()).0);
    }
    text
}

/// A document, and any junk around it, in XML's characters.
pub(crate) struct Decoded<'a> {
    pub text: Cow<'a, str>,
    /// Whether some of it was read in another encoding than its first label gives.
    pub overrules_label: bool,
}

impl Decoded<'_> {
    /// Where the document begins, after any blanks, byte-order marks and junk.
    pub fn start(&self) -> usize {
        let rest = self.text.trim_start_matches([' ', '\t', '\r', '\n', '\u{FEFF}']);
        self.text.len() - rest.len() + junk_length(rest.as_bytes())
    }
}

/// Decodes as lenient reading does, but with all the bytes as evidence.
pub(crate) fn decode_leniently(bytes: &[u8], transport: Option<Charset>) -> Decoded<'_> {
    let opening = Opening {
        marked: None,
        charset: Some(UTF_8),
        is_lenient: true,
        doubts_labels: false,
        skips_junk: false,
        skips_text: false,
    };
    let mut decoder = Decoder::from_bytes(bytes);
    let (mut text, overrules_label) = match decoder.open_document(opening).ok().flatten() {
        Some(wide) if wide.width() > 1 => (decode(&bytes[decoder.offset() as usize..], wide, WINDOWS_1252), false),
        _ => decode_narrow(bytes, transport.filter(|&charset| !is_wide(charset))),
    };
    if first_forbidden(&text).is_some() {
        text.to_mut().retain(is_xml_char);
    }
    Decoded { text, overrules_label }
}

fn decode_narrow(bytes: &[u8], transport: Option<Charset>) -> (Cow<'_, str>, bool) {
    let unmarked = bytes.strip_prefix("\u{FEFF}".as_bytes());
    let bytes = unmarked.unwrap_or(bytes);
    let declaration = Tags::new(bytes, 0).find(|tag| tag.kind == TagKind::Declaration);
    let declared = declaration.and_then(|tag| label_in_any_declaration(&bytes[tag.start..]).ok().flatten());
    let labels = Labels { transport, declared };
    let charset = labels.choose(declaration.map_or(bytes, |tag| through_root(&bytes[tag.start..])));
    let strays = labels.legacy().find(|charset| charset.is_single_byte()).unwrap_or(WINDOWS_1252);
    let text = match charset.is_single_byte() || charset == UTF_8 || charset == ISO_2022_JP {
        true => decode(bytes, Coding::Web(charset), strays),
        false => decode_around_cdata_ends(bytes, charset).into(),
    };
    let by_label = if unmarked.is_some() { UTF_8 } else { labels.first() };
    (text, charset != by_label || charset == UTF_8 && strays != WINDOWS_1252)
}

/// Up to the last end tag of the first element, since junk after it is no evidence of the encoding.
fn through_root(bytes: &[u8]) -> &[u8] {
    let root = Tags::new(bytes, 0).find(|tag| tag.opens_element() && !is_page_element(tag.name));
    &bytes[..root.and_then(|root| memchr::memmem::rfind(bytes, &[b"</", root.name].concat())).unwrap_or(bytes.len())]
}

/// In GBK, Big5 and Shift_JIS, half a character at the end of a CDATA section would swallow the first `]`.
fn decode_around_cdata_ends(bytes: &[u8], charset: Charset) -> String {
    let ends =
        memchr::memmem::find_iter(bytes, b"]]>").filter(|&at| bytes[at + 3..].trim_ascii_start().starts_with(b"</"));
    let mut start = 0;
    let pieces = ends.chain([bytes.len()]).map(|end| &bytes[std::mem::replace(&mut start, end)..end]);
    pieces.map(|piece| charset.decode_without_bom_handling(piece).0).collect()
}
