//! Rewriting the habits of HTML that have one reading in XML.

use crate::xml::{RoughTag, TagKind, Tags, name_length, space_length};
use hashbrown::HashSet;

/// Elements that have no end tag in HTML, and no other meaning in feeds.
const VOID: [&str; 4] = ["br", "hr", "img", "wbr"];

/// `text` with void elements closed, values in quotes, attributes given only once, and no prefix bound to nothing.
pub(super) fn mended(text: &str) -> String {
    let (mut out, mut copied) = (String::with_capacity(text.len()), 0);
    for tag in Tags::new(text.as_bytes(), 0) {
        let is_void = VOID.iter().any(|name| tag.name.eq_ignore_ascii_case(name.as_bytes()));
        let anew = match tag.kind {
            TagKind::End if is_void => Some(String::new()),
            TagKind::Start | TagKind::Empty => written_anew(text, &tag, is_void || tag.kind == TagKind::Empty),
            _ => None,
        };
        if let Some(anew) = anew {
            out.extend([&text[copied..tag.start], &anew]);
            copied = tag.end;
        }
    }
    out + &text[copied..]
}

/// `None` if the tag has no one reading.
fn written_anew(text: &str, tag: &RoughTag<'_>, is_empty: bool) -> Option<String> {
    let (opening, rest) = text[tag.start..tag.end].split_at(1 + tag.name.len());
    let mut rest = rest.strip_suffix("/>").or_else(|| rest.strip_suffix('>'))?.trim_ascii();
    let (mut out, mut given) = (opening.to_owned(), HashSet::new());
    while !rest.is_empty() {
        let (name, after) = rest.split_at(name_length(rest));
        let after = after[space_length(after)..].strip_prefix('=').filter(|_| !name.is_empty())?.trim_ascii_start();
        let (value, after) = match after.chars().next()? {
            quote @ ('"' | '\'') => after[1..].split_once(quote)?,
            _ => after.split_once(|c: char| c.is_ascii_whitespace()).unwrap_or((after, "")),
        };
        // The same name with another value stays, and is refused.
        if given.insert((name, value)) && !(name.starts_with("xmlns:") && value.is_empty()) {
            out.extend([" ", name, "=\"", &value.replace('"', "&quot;"), "\""]);
        }
        rest = after.trim_ascii_start();
    }
    Some(out + if is_empty { "/>" } else { ">" })
}
