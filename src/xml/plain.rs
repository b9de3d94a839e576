//! The shortcut for plain start tags: ASCII names, single spaces or line ends between attributes,
//! and values that need no rewriting. One pass checks the characters and finds the attributes.
//!
//! It never reports an error. Whatever it declines goes to `token`, its plain twin.

use super::attributes::Tag;
use super::chars::is_space;
use super::event::{AttributeSpan, NameSpan};

const NAME_START: u8 = 1;
const NAME: u8 = 2;
const VALUE: u8 = 4;

static CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    let mut byte = 0;
    while byte < classes.len() {
        classes[byte] = match byte as u8 {
            b'a'..=b'z' | b'A'..=b'Z' | b'_' => NAME_START | NAME | VALUE,
            b'0'..=b'9' | b'-' | b'.' => NAME | VALUE,
            b'"' | b'\'' | b'<' | b'&' | b'\t' | b'\n' | b'\r' => 0,
            _ => VALUE,
        };
        byte += 1;
    }
    classes
};

#[inline(always)]
fn run_end(bytes: &[u8], mut at: usize, class: u8) -> Option<usize> {
    while CLASSES[usize::from(*bytes.get(at)?)] & class != 0 {
        at += 1;
    }
    Some(at)
}

#[inline(always)]
fn name_part_end(bytes: &[u8], at: usize) -> Option<usize> {
    if CLASSES[usize::from(*bytes.get(at)?)] & NAME_START == 0 { None } else { run_end(bytes, at + 1, NAME) }
}

#[inline(always)]
fn name(bytes: &[u8], start: usize, uses_namespaces: &mut bool) -> Option<NameSpan> {
    let (mut local, mut end) = (start, name_part_end(bytes, start)?);
    if bytes[end] == b':' {
        *uses_namespaces = true;
        local = end + 1;
        end = name_part_end(bytes, local)?;
    }
    Some(NameSpan { start, local, end, ..NameSpan::default() })
}

/// Reads the start tag whose `<` is at `start`. Returns its end, and whether it is `<empty/>`.
#[inline(always)]
pub(super) fn start_tag(bytes: &[u8], start: usize, most_attributes: usize, tag: &mut Tag) -> Option<(usize, bool)> {
    tag.attributes.clear();
    tag.uses_namespaces = false;
    tag.name = name(bytes, start + 1, &mut tag.uses_namespaces)?;
    let mut at = tag.name.end;
    loop {
        let before = at;
        while is_space(*bytes.get(at)?) {
            at += 1;
        }
        match bytes[at] {
            b'>' => return Some((at + 1, false)),
            b'/' => return (*bytes.get(at + 1)? == b'>').then_some((at + 2, true)),
            _ if at == before || tag.attributes.len() == most_attributes => return None,
            _ => {}
        }
        let name = name(bytes, at, &mut tag.uses_namespaces)?;
        tag.uses_namespaces |= &bytes[name.start..name.end] == b"xmlns";
        let &[b'=', quote @ (b'"' | b'\'')] = bytes.get(name.end..name.end + 2)? else { return None };
        let value_start = name.end + 2;
        let mut value_end = run_end(bytes, value_start, VALUE)?;
        while bytes[value_end] != quote {
            if !matches!(bytes[value_end], b'"' | b'\'') {
                return None;
            }
            value_end = run_end(bytes, value_end + 1, VALUE)?;
        }
        tag.attributes.push(AttributeSpan { name, value_start, value_end, is_id: false });
        at = value_end + 1;
    }
}

/// The first `<`, `&` or `]` from `at` on, or the end.
#[inline(always)]
pub(super) fn text_end(bytes: &[u8], mut at: usize) -> usize {
    // Most texts are too short to pay for the call of a vector search.
    for _ in 0..2 {
        let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk).map(|word| u64::from_le_bytes(*word)) else {
            break;
        };
        let ends = first_equal(word, b'<') | first_equal(word, b'&') | first_equal(word, b']');
        if ends != 0 {
            return at + ends.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    memchr::memchr3(b'<', b'&', b']', &bytes[at..]).map_or(bytes.len(), |length| at + length)
}

/// Its lowest set bit is in the first of the word's bytes that equals `byte`.
#[inline(always)]
fn first_equal(word: u64, byte: u8) -> u64 {
    const ONES: u64 = u64::MAX / 0xFF;
    let differences = word ^ (ONES * u64::from(byte));
    differences.wrapping_sub(ONES) & !differences & (ONES << 7)
}
