//! A text as its reader sees it, when HTML stands in it.

use super::TAG;
use memchr::{memchr, memchr2, memmem};
use std::borrow::Cow;

/// No entity's name is longer.
const LONGEST_ENTITY: usize = 34;

/// The text with each tag replaced by [`TAG`], and each entity by its character.
pub(crate) fn visible(text: &str) -> Cow<'_, str> {
    if memchr2(b'<', b'&', text.as_bytes()).is_none() {
        return Cow::Borrowed(text);
    }
    let mut seen = String::with_capacity(text.len());
    for (at, piece) in text.split(TAG).enumerate() {
        seen.extend((at > 0).then_some(TAG));
        push_visible(piece, &mut seen);
    }
    Cow::Owned(seen)
}

fn push_visible(mut rest: &str, seen: &mut String) {
    while let Some(at) = memchr2(b'<', b'&', rest.as_bytes()) {
        seen.push_str(&rest[..at]);
        rest = &rest[at..];
        let length = if rest.starts_with('&') {
            let length = memchr(b';', &rest.as_bytes()[..rest.len().min(LONGEST_ENTITY)]).map(|end| end + 1);
            let is_name = |&length: &usize| rest[1..length - 1].bytes().all(|c| c.is_ascii_alphanumeric() || c == b'#');
            length.filter(is_name).inspect(|&length| {
                html_escape::decode_html_entities_to_string(&rest[..length], seen);
            })
        } else {
            markup_length(rest.as_bytes()).inspect(|_| seen.push(TAG))
        };
        seen.push_str(if length.is_none() { &rest[..1] } else { "" });
        rest = &rest[length.unwrap_or(1)..];
    }
    seen.push_str(rest);
}

/// The length of the tag, comment or script that `text` starts with, if it does.
fn markup_length(text: &[u8]) -> Option<usize> {
    if text.starts_with(b"<!--") {
        return Some(memmem::find(text, b"-->").map_or(text.len(), |at| at + 3));
    }
    let name_start = 1 + usize::from(matches!(text.get(1)?, b'/' | b'!' | b'?'));
    text.get(name_start)?.is_ascii_alphabetic().then_some(())?;
    let is_name_byte = |c: &&u8| c.is_ascii_alphanumeric() || matches!(c, b'-' | b':');
    let name = &text[name_start..name_start + text[name_start..].iter().take_while(is_name_byte).count()];
    let end = tag_end(text, name_start + name.len())?;
    let is_hidden = name.eq_ignore_ascii_case(b"script") || name.eq_ignore_ascii_case(b"style");
    if !is_hidden || name_start > 1 || text[..end].ends_with(b"/>") {
        return Some(end);
    }
    let closes = |&at: &usize| text[end + at + 2..].get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name));
    Some(memmem::find_iter(&text[end..], b"</").find(closes).map_or(text.len(), |at| end + at))
}

/// Where the tag ends whose name ends at `at`. One that has an attribute may be cut off, as in a shortened summary.
fn tag_end(text: &[u8], mut at: usize) -> Option<usize> {
    text.get(at).filter(|c| c.is_ascii_whitespace() || matches!(c, b'/' | b'>'))?;
    let mut has_attribute = false;
    loop {
        match text[at..] {
            [b'>', ..] => return Some(at + 1),
            [] | [b'<', ..] => return has_attribute.then_some(at),
            [b'=', quote @ (b'"' | b'\''), ref value @ ..] => {
                has_attribute = true;
                at = memchr(quote, value).map_or(text.len(), |length| at + length + 3);
            }
            _ => at += 1,
        }
    }
}
