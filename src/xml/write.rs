//! Writing text back as XML, so that reading it again gives the same characters.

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
