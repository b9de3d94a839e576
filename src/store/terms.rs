//! The keys of the indexes. They sort as bytes: a kind, then a path id, then a value.

use super::schema::PathId;

/// Longer values and words are not keys.
pub(super) const LONGEST_VALUE: usize = 64;
pub(super) const LONGEST_WORD: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The subtrees that a listed path roots or has an attribute in. Only these carry their ends.
    Path = b'p' as isize,
    /// Attributes, and elements without child elements, by their short values.
    Value = b'v' as isize,
    /// The same, by any value that is a number.
    Number = b'n' as isize,
    /// The same, where the value is long.
    LongValue = b'l' as isize,
    /// Elements with child elements, whose values are not indexed.
    Composite = b'c' as isize,
    /// A word in a subtree's own text, on any path.
    Word = b'w' as isize,
    /// Text that `Word` does not cover: a long word, or one that runs across a tag.
    OtherWord = b'o' as isize,
}

pub(super) fn write_term(term: &mut Vec<u8>, kind: Kind, path: PathId, value: &[u8]) {
    term.clear();
    term.push(kind as u8);
    if !matches!(kind, Kind::Word | Kind::OtherWord) {
        term.extend(path.to_be_bytes());
    }
    term.extend_from_slice(value);
}

pub(super) fn term(kind: Kind, path: PathId, value: &[u8]) -> Vec<u8> {
    let mut term = Vec::new();
    write_term(&mut term, kind, path, value);
    term
}

pub(super) fn has_ends(term: &[u8]) -> bool {
    term.first() == Some(&(Kind::Path as u8))
}

/// Bytes that sort as the numbers do. Adding zero makes -0 and 0 one.
pub(super) fn number_key(number: f64) -> [u8; 8] {
    let bits = crate::xpath::number_bits(number);
    (if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes()
}

pub(super) fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii()
}

pub(super) fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| !is_word_byte(byte)).filter(|word| !word.is_empty())
}
