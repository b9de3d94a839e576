//! A rough reading of markup that never fails, for finding one's way in text that may not be XML.
//!
//! It takes linear time on any bytes. Whatever it finds is read again by the parser.

use super::chars::is_space;
use super::declaration::starts_with_declaration;
use memchr::{memchr, memmem};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TagKind {
    Start,
    Empty,
    End,
    Declaration,
    Doctype,
    /// A comment, a CDATA section or a processing instruction.
    Section,
    /// The opening of a section that is not closed.
    Unclosed,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct RoughTag<'a> {
    pub kind: TagKind,
    pub start: usize,
    /// After its `>`, or at the next `<` if it has none.
    pub end: usize,
    pub name: &'a [u8],
}

impl<'a> RoughTag<'a> {
    pub fn opens_element(&self) -> bool {
        matches!(self.kind, TagKind::Start | TagKind::Empty)
    }

    pub fn local_name(&self) -> &'a [u8] {
        self.name.rsplit(|&byte| byte == b':').next().unwrap_or_default()
    }
}

const SECTIONS: [(&[u8], &[u8]); 3] = [(b"<!--", b"-->"), (b"<![CDATA[", b"]]>"), (b"<?", b"?>")];

pub(crate) struct Tags<'a> {
    bytes: &'a [u8],
    at: usize,
    /// For each kind of section, whether it is known that nothing from here on closes one.
    has_no_closing: [bool; 3],
    doubts_sections: bool,
}

impl<'a> Tags<'a> {
    pub fn new(bytes: &'a [u8], from: usize) -> Tags<'a> {
        Tags { bytes, at: from, has_no_closing: [false; 3], doubts_sections: false }
    }

    /// Takes a section for unclosed if another of its kind opens inside it.
    pub(crate) fn doubting_sections(self) -> Tags<'a> {
        Tags { doubts_sections: true, ..self }
    }

    /// How far the bytes have been searched.
    pub(crate) fn reach(&self) -> usize {
        if self.has_no_closing.contains(&true) { self.bytes.len() } else { self.at }
    }

    fn section(&mut self, index: usize, rest: &[u8]) -> (TagKind, usize) {
        let (opening, closing) = SECTIONS[index];
        let body = &rest[opening.len()..];
        let mut searched = 0;
        while !self.has_no_closing[index] {
            let Some(found) = memchr::memchr2(b'<', b'>', &body[searched..]) else {
                self.has_no_closing[index] = true;
                break;
            };
            searched += found + 1;
            if body[..searched].ends_with(closing) {
                return (TagKind::Section, opening.len() + searched);
            }
            if self.doubts_sections && body[searched - 1..].starts_with(opening) {
                break;
            }
        }
        (TagKind::Unclosed, opening.len())
    }
}

impl<'a> Iterator for Tags<'a> {
    type Item = RoughTag<'a>;

    fn next(&mut self) -> Option<RoughTag<'a>> {
        loop {
            let start = self.at + memchr(b'<', &self.bytes[self.at..])?;
            let rest = &self.bytes[start..];
            let is_end = rest.starts_with(b"</");
            let name = rough_name(&rest[1 + usize::from(is_end)..]);
            let (kind, length) = if !name.is_empty() {
                let length = tag_length(rest);
                let opening = if rest[..length].ends_with(b"/>") { TagKind::Empty } else { TagKind::Start };
                (if is_end { TagKind::End } else { opening }, length)
            } else if starts_with_declaration(rest) {
                (TagKind::Declaration, tag_length(rest))
            } else if starts_with_doctype(rest) {
                (TagKind::Doctype, doctype_length(rest).unwrap_or(rest.len()))
            } else if let Some(index) = SECTIONS.iter().position(|section| rest.starts_with(section.0)) {
                self.section(index, rest)
            } else {
                self.at = start + 1;
                continue;
            };
            self.at = start + length;
            return Some(RoughTag { kind, start, end: self.at, name });
        }
    }
}

/// The bytes that stand where a tag has its name. Empty if no name can begin so.
pub(crate) fn rough_name(bytes: &[u8]) -> &[u8] {
    if !bytes.first().is_some_and(|&byte| byte.is_ascii_alphabetic() || matches!(byte, b'_' | b':' | 0x80..)) {
        return &[];
    }
    bytes.split(|&byte| is_space(byte) || matches!(byte, b'<' | b'>' | b'/')).next().unwrap_or_default()
}

fn tag_length(rest: &[u8]) -> usize {
    let tag = &rest[..memchr(b'<', &rest[1..]).map_or(rest.len(), |at| at + 1)];
    let mut quote = None;
    let ends_tag = |&byte: &u8| {
        match quote {
            None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
            Some(open) if open == byte => quote = None,
            _ => {}
        }
        byte == b'>' && quote.is_none()
    };
    tag.iter().position(ends_tag).or_else(|| memchr(b'>', tag)).map_or(tag.len(), |at| at + 1)
}

pub(super) const DOCTYPE: &str = "<!DOCTYPE";

pub(crate) fn starts_with_doctype(bytes: &[u8]) -> bool {
    bytes.get(..DOCTYPE.len()).is_some_and(|start| start.eq_ignore_ascii_case(DOCTYPE.as_bytes()))
}

/// The length of the DOCTYPE that `bytes` start with, whose quotes and brackets may not pair up. An
/// internal subset ends with `]>`, or else before the root that it names or another DOCTYPE. More
/// bytes never change a length that was found.
pub(super) fn doctype_length(bytes: &[u8]) -> Option<usize> {
    let head = DOCTYPE.len() + memchr::memchr3(b'[', b'>', b'<', &bytes[DOCTYPE.len()..])?;
    if bytes[head] != b'[' {
        return Some(head + usize::from(bytes[head] == b'>'));
    }
    let root = rough_name(bytes[DOCTYPE.len()..head].trim_ascii_start());
    let mut at = head;
    loop {
        at += 1 + memchr::memchr2(b'<', b'>', &bytes[at + 1..])?;
        let rest = &bytes[at..];
        if rest.starts_with(b"<!--") {
            at += memmem::find(rest, b"-->")?;
        } else if rest[0] == b'>' {
            // `]]>` ends a conditional section.
            if bytes[..at].trim_ascii_end().ends_with(b"]") && !bytes[..at].ends_with(b"]]") {
                return Some(at + 1);
            }
        } else if starts_with_doctype(rest)
            || !root.is_empty() && rough_name(&rest[1..]) == root && 1 + root.len() < rest.len()
        {
            return Some(at);
        }
    }
}

/// Whether a name is that of an HTML element which servers put around a document, in notices,
/// advertisements and counters.
pub(crate) fn is_page_element(name: &[u8]) -> bool {
    const NAMES: [&str; 23] = [
        "b", "body", "br", "center", "div", "font", "h1", "h2", "h3", "head", "hr", "html", "iframe", "img", "meta",
        "noscript", "p", "pre", "script", "span", "strong", "style", "table",
    ];
    NAMES.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether bytes that start so may be a server's notice and not the document.
pub(super) fn may_start_with_junk(bytes: &[u8]) -> bool {
    bytes.strip_prefix(b"<").is_none_or(|rest| is_page_element(rough_name(rest)))
}

/// How many bytes stand before the document. It begins with its declaration or, after plain text,
/// with the first line that begins with markup.
pub(crate) fn junk_length(bytes: &[u8]) -> usize {
    if !may_start_with_junk(bytes) {
        return 0;
    }
    let mut tags = Tags::new(bytes, 0).take_while(|tag| tag.kind != TagKind::Unclosed);
    let root = match bytes.starts_with(b"<") {
        true => None,
        false => memmem::find_iter(bytes, b"\n<").map(|at| at + 1).find(|&at| !may_start_with_junk(&bytes[at..])),
    };
    let declaration = tags.find(|tag| tag.kind == TagKind::Declaration).map(|tag| tag.start);
    declaration.into_iter().chain(root).min().unwrap_or(0)
}
