//! Which encoding a document is in.

use super::attributes::quoted_value;
use super::chars::{is_space, legal_prefix};
use super::declaration;
use super::error::{DocumentErrorKind, Fault, excerpt};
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

/// UTF-32 needs no label, since its bytes tell it.
pub(crate) fn names_utf32(label: &str) -> bool {
    let label = label.trim().to_ascii_lowercase().replace(['-', '_'], "");
    matches!(label.trim_end_matches("le").trim_end_matches("be"), "utf32" | "ucs4" | "iso10646ucs4")
}

/// An encoding that is read: one of the web's, or UTF-32.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coding {
    Web(Charset),
    Utf32Le,
    Utf32Be,
}

impl Coding {
    pub const UTF_8: Coding = Coding::Web(&encoding_rs::UTF_8_INIT);
    pub const UTF_16LE: Coding = Coding::Web(&encoding_rs::UTF_16LE_INIT);
    pub const UTF_16BE: Coding = Coding::Web(&encoding_rs::UTF_16BE_INIT);

    pub fn name(self) -> &'static str {
        if let Coding::Web(charset) = self { charset.name() } else { "UTF-32" }
    }

    /// The bytes in one code unit.
    pub fn width(self) -> usize {
        if let Coding::Web(charset) = self { 1 + usize::from(is_wide(charset)) } else { 4 }
    }

    /// One code unit as a byte. Beyond ASCII, the wide ones are all the same letter.
    #[inline]
    pub fn unit(self, bytes: &[u8]) -> u8 {
        let is_big_endian = || self == Coding::UTF_16BE || self == Coding::Utf32Be;
        match *bytes {
            [byte] => byte,
            [0, byte @ ..0x80] | [0, 0, 0, byte @ ..0x80] if is_big_endian() => byte,
            [byte @ ..0x80, 0] | [byte @ ..0x80, 0, 0, 0] if !is_big_endian() => byte,
            _ => b'z',
        }
    }

    /// A byte for each code unit, so that markup and line ends can be found as in UTF-8.
    pub fn units(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        match self.width() {
            1 => Cow::Borrowed(bytes),
            width => bytes.chunks_exact(width).map(|unit| self.unit(unit)).collect(),
        }
    }

    pub fn utf32_char(self, unit: &[u8]) -> Option<char> {
        let number = if self == Coding::Utf32Le { u32::from_le_bytes } else { u32::from_be_bytes };
        char::from_u32(number(unit.try_into().ok()?))
    }
}

/// What the first bytes at a document's start are.
pub(super) enum Lead {
    ByteOrderMark(Coding, usize),
    /// One blank character, and its width in bytes.
    Blank(u8, usize),
    Wide(Coding),
    /// So many bytes of control characters, such as the NUL that some senders end a document with.
    Padding(usize),
    Narrow,
    /// Only more bytes can tell.
    Unsure,
}

/// There are at least four bytes, unless they are the input's last.
#[inline]
pub(super) fn lead(bytes: &[u8], are_last: bool) -> Lead {
    match *bytes {
        [b'<', 1..=0xFF, ..] => Lead::Narrow,
        [blank, 1..=0xFF, ..] if is_space(blank) => Lead::Blank(blank, 1),
        _ => unusual_lead(bytes, are_last),
    }
}

fn unusual_lead(bytes: &[u8], are_last: bool) -> Lead {
    const LONGEST_NAME: usize = 256;
    // One unit of UTF-32 looks like a byte among NULs, so it takes two to tell.
    let goes_on_in_utf32 = |rest: &[u8]| {
        matches!(
            rest,
            [] | [1..=0xFF, 0, 0, 0, ..] | [0, 0, 0, 1..=0xFF, ..] | [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]
        )
    };
    match *bytes {
        [0xFF, 0xFE, 0, 0, ..] => Lead::ByteOrderMark(Coding::Utf32Le, 4),
        [0, 0, 0xFE, 0xFF, ..] => Lead::ByteOrderMark(Coding::Utf32Be, 4),
        [b'<', 0, 0, 0, ..] => Lead::Wide(Coding::Utf32Le),
        [0, 0, 0, b'<', 0, 0, ..] => Lead::Wide(Coding::Utf32Be),
        [0, 0, 0, b'<'] | [0, 0, 0, b'<', 0] if !are_last => Lead::Unsure,
        [blank, 0, 0, 0, ..] | [0, 0, 0, blank, ..] if is_space(blank) && bytes.len() < 8 && !are_last => Lead::Unsure,
        [blank, 0, 0, 0, ..] | [0, 0, 0, blank, ..] if is_space(blank) && goes_on_in_utf32(&bytes[4..]) => {
            Lead::Blank(blank, 4)
        }
        [blank, 0, ..] | [0, blank, ..] if is_space(blank) => Lead::Blank(blank, 2),
        [blank, ..] if is_space(blank) => Lead::Blank(blank, 1),
        [b'<', 0, ..] => Lead::Wide(Coding::UTF_16LE),
        // In UTF-16, a NUL comes before the tag ends, whatever the script of its name.
        [0, b'<', ref rest @ ..] => match rest.iter().take(LONGEST_NAME).find(|&&byte| matches!(byte, 0 | b'>')) {
            Some(0) => Lead::Wide(Coding::UTF_16BE),
            None if rest.len() < LONGEST_NAME && !are_last => Lead::Unsure,
            _ => Lead::Padding(1),
        },
        // NULs go in pairs, so that UTF-16 after them keeps its alignment.
        [0, 0, ..] => Lead::Padding(2),
        [..b' ', ..] => Lead::Padding(1),
        _ => Encoding::for_bom(bytes)
            .map_or(Lead::Narrow, |(charset, length)| Lead::ByteOrderMark(Coding::Web(charset), length)),
    }
}

fn declaration_text(bytes: &[u8]) -> &str {
    legal_prefix(&bytes[..memchr::memchr(b'>', bytes).map_or(bytes.len(), |at| at + 1)]).0
}

/// The encoding that the declaration at the start of these one-byte characters names.
pub(super) fn declared_charset(bytes: &[u8]) -> Result<Option<Charset>, Fault> {
    let text = declaration_text(bytes);
    // A broken declaration is the parser's to report.
    let span = declaration::parse(text).ok().and_then(|declaration| declaration.encoding);
    span.map(|span| narrow_charset_named(&text[span])).transpose()
}

/// The same, even if the declaration is broken.
pub(super) fn label_in_any_declaration(bytes: &[u8]) -> Result<Option<Charset>, Fault> {
    let text = declaration_text(bytes);
    let span = text.find("encoding").and_then(|at| quoted_value(text, at + "encoding".len()));
    span.map(|(start, end)| narrow_charset_named(&text[start..end])).transpose()
}

/// The label could be read byte by byte, so the text is neither UTF-16 nor UTF-32.
fn narrow_charset_named(label: &str) -> Result<Charset, Fault> {
    match charset_named(label) {
        Some(charset) if is_wide(charset) => Ok(UTF_8),
        Some(charset) => Ok(charset),
        None if names_utf32(label) => Ok(UTF_8),
        None => {
            let message = format!("the encoding \"{}\" is not known", excerpt(label));
            Err(Fault::new(DocumentErrorKind::Encoding, 0, message))
        }
    }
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
