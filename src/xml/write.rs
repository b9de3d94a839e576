//! Writing text back as XML, so that reading it again gives the same characters.

use super::chars::{is_name_char, is_name_start};

fn push_escaped(out: &mut String, text: &str, escape: impl Fn(u8) -> Option<&'static str>) {
    let mut copied = 0;
    for (at, byte) in text.bytes().enumerate() {
        if let Some(reference) = escape(byte) {
            out.push_str(&text[copied..at]);
            out.push_str(reference);
            copied = at + 1;
        } else if byte < b' ' && !matches!(byte, b'\t' | b'\n') {
            // Only a document of XML 1.1 can hold one.
            out.push_str(&text[copied..at]);
            out.push_str(&format!("&#{byte};"));
            copied = at + 1;
        }
    }
    out.push_str(&text[copied..]);
}

fn escape_in_text(byte: u8) -> Option<&'static str> {
    match byte {
        b'&' => Some("&amp;"),
        b'<' => Some("&lt;"),
        b'>' => Some("&gt;"),
        b'\r' => Some("&#13;"),
        _ => None,
    }
}

pub(crate) fn push_text(out: &mut String, text: &str) {
    push_escaped(out, text, escape_in_text);
}

/// Writes ` name="value"`.
pub(crate) fn push_attribute(out: &mut String, name: &str, value: &str) {
    out.push(' ');
    out.push_str(name);
    out.push_str("=\"");
    push_escaped(out, value, |byte| match byte {
        b'"' => Some("&quot;"),
        b'\t' => Some("&#9;"),
        b'\n' => Some("&#10;"),
        other => escape_in_text(other),
    });
    out.push('"');
}

/// Writes ` xmlns:prefix="uri"`, or ` xmlns="uri"` for the empty prefix.
pub(crate) fn push_declaration(out: &mut String, prefix: &str, uri: &str) {
    match prefix {
        "" => push_attribute(out, "xmlns", uri),
        _ => push_attribute(out, &format!("xmlns:{prefix}"), uri),
    }
}

/// Writes any text as an element's name. What a name cannot hold becomes `_xHHHH_`, as in SQL/XML, and no text `_x_`.
pub(crate) fn push_name(out: &mut String, text: &str) {
    out.push_str(if text.is_empty() { "_x_" } else { "" });
    for (at, c) in text.char_indices() {
        match if at == 0 { is_name_start(c) } else { is_name_char(c) } {
            true => out.push(c),
            false => out.push_str(&format!("_x{:04X}_", u32::from(c))),
        }
    }
}
