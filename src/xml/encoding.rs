//! Which encoding a document is in.

use super::chars::{is_space, legal_prefix};
use super::declaration::{self, starts_with_declaration};
use super::error::{DocumentErrorKind, Fault, excerpt};
use super::source::Source;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::borrow::Cow;

pub(crate) type Charset = &'static Encoding;

/// The web's labels, and the names that Windows, Java and Python give the same code pages.
pub(crate) fn charset_named(label: &str) -> Option<Charset> {
    let label = label.trim().to_ascii_lowercase().replace('_', "-");
    let code_page = ["cp-", "cp", "windows-", "win-", "win", "ms"].iter().find_map(|prefix| label.strip_prefix(prefix));
    let standard = match (label.as_str(), code_page) {
        // The web reads "ascii" as windows-1252, which would silently garble UTF-8.
        ("ascii" | "us-ascii" | "utf-8-sig", _) | (_, Some("65001")) => "utf-8",
        ("utf16" | "utf-16-le" | "utf16le", _) | (_, Some("1200")) => "utf-16le",
        ("utf-16-be" | "utf16be", _) | (_, Some("1201")) => "utf-16be",
        ("latin-1", _) => "latin1",
        ("latin-2", _) => "latin2",
        ("latin-9" | "latin9", _) => "iso-8859-15",
        ("mac-roman" | "macroman", _) => "macintosh",
        (_, Some("932")) => "shift_jis",
        (_, Some("936")) => "gbk",
        ("uhc" | "ks-c-5601-1987", _) | (_, Some("949")) => "euc-kr",
        (_, Some("950")) => "big5",
        (_, Some(page)) if page == "874" || page.starts_with("125") => &format!("windows-{page}"),
        (other, _) => other,
    };
    Encoding::for_label_no_replacement(standard.as_bytes())
}

pub(super) fn is_wide(charset: Charset) -> bool {
    charset == UTF_16LE || charset == UTF_16BE
}

/// What the first four bytes at a document's start are.
pub(super) enum Lead {
    ByteOrderMark(Charset, usize),
    /// One blank character, and its width in bytes.
    Blank(u8, usize),
    Wide(Charset),
    Utf32,
    Narrow,
}

pub(super) fn lead(bytes: &[u8]) -> Lead {
    match *bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [b'<', 0, 0, 0, ..] | [0, 0, 0, b'<', ..] => Lead::Utf32,
        [blank, 0, ..] | [0, blank, ..] if is_space(blank) => Lead::Blank(blank, 2),
        [blank, ..] if is_space(blank) => Lead::Blank(blank, 1),
        [b'<', 0, ..] => Lead::Wide(UTF_16LE),
        [0, b'<', ..] => Lead::Wide(UTF_16BE),
        _ => Encoding::for_bom(bytes).map_or(Lead::Narrow, |(charset, length)| Lead::ByteOrderMark(charset, length)),
    }
}

/// The encoding that the declaration at the start of these one-byte characters names.
pub(super) fn declared_charset(bytes: &[u8]) -> Result<Charset, Fault> {
    let end = memchr::memchr(b'>', bytes).map_or(bytes.len(), |at| at + 1);
    let (text, _) = legal_prefix(&bytes[..end]);
    // A broken declaration is the parser's to report.
    let Some(span) = declaration::parse(text).ok().and_then(|declaration| declaration.encoding) else {
        return Ok(UTF_8);
    };
    match charset_named(&text[span.clone()]) {
        // It could be read byte by byte, so it is not UTF-16.
        Some(charset) if is_wide(charset) => Ok(UTF_8),
        Some(charset) => Ok(charset),
        None => {
            let message = format!("the encoding \"{}\" is not known", excerpt(&text[span]));
            Err(Fault::new(DocumentErrorKind::Encoding, 0, message))
        }
    }
}

/// A whole document as text whose declaration, if it names an encoding, names UTF-8.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn to_utf8(document: &[u8], charset: Option<Charset>) -> Cow<'_, str> {
    let mut source = Source::from_bytes(document);
    let charset = source.open_document(charset, false).ok().flatten().unwrap_or(UTF_8);
    let text = match simdutf8::basic::from_utf8(document) {
        Err(_) if charset == UTF_8 => Cow::Owned(with_stray_bytes_read(document)),
        _ => charset.decode(document).0,
    };
    let start = text.len() - text.trim_start_matches([' ', '\t', '\r', '\n']).len();
    let declared = starts_with_declaration(text[start..].as_bytes()).then(|| declaration::parse(&text[start..]).ok());
    match declared.flatten().and_then(|declaration| declaration.encoding) {
        Some(span) if !text[start..][span.clone()].eq_ignore_ascii_case("utf-8") => {
            Cow::Owned([&text[..start + span.start], "UTF-8", &text[start + span.end..]].concat())
        }
        _ => text,
    }
}

fn with_stray_bytes_read(bytes: &[u8]) -> String {
    let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&encoding_rs::WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
    }
    text
}

/// A text file that is not valid in its encoding.
pub(crate) struct Undecodable {
    /// The text before the first bad byte.
    pub before: String,
}

/// Decodes a text file that is UTF-8 or UTF-16.
pub(crate) fn decode_text_file(mut bytes: Vec<u8>) -> Result<String, Undecodable> {
    let (charset, mark) = Encoding::for_bom(&bytes).unwrap_or(match *bytes {
        [1..0x80, 0, ..] => (UTF_16LE, 0),
        [0, 1..0x80, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    bytes.drain(..mark);
    if charset == UTF_8 {
        return String::from_utf8(bytes).map_err(|error| Undecodable {
            before: String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()]).into(),
        });
    }
    match charset.decode_without_bom_handling(&bytes) {
        (text, false) => Ok(text.into_owned()),
        (text, true) => Err(Undecodable { before: text.split('\u{FFFD}').next().unwrap_or_default().to_owned() }),
    }
}
