//! The keys of the indexes. They sort as bytes: a kind, then a path's number, then a value.

use super::schema::PathNumber;
use crate::xpath::atomic::{Atomic, AtomicType};
use crate::xpath::{caseless, parse_number};

/// A longer value is no key, and of a longer word only the start is.
pub(super) const LONGEST_VALUE: usize = 64;
pub(super) const LONGEST_WORD: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The subtrees that a listed path roots or has an attribute in. Only these carry their ends.
    Path = b'p' as isize,
    /// Attributes, and elements without child elements, by the [`Shape`] and the text of their short values.
    Value = b'v' as isize,
    /// The same, by any value that is a number.
    Number = b'n' as isize,
    /// The same, by the shape and the rank of a date, with or without a time.
    Moment = b't' as isize,
    /// The same, where the value is long.
    LongValue = b'l' as isize,
    /// Elements with child elements, whose values are not indexed.
    Composite = b'c' as isize,
    /// A word in a subtree's own text or attributes, on any path, as `words()` cuts and folds it.
    Word = b'w' as isize,
    /// A [run](runs) in one case, unless it is there as a `Word`. The two kinds together serve tests for substrings.
    Run = b'r' as isize,
    /// Text that those two do not cover: a long run, or one that runs across markup. It is
    /// kept by the path of the deepest node that holds all of it.
    OtherWord = b'o' as isize,
    /// The documents that are outside the tree of paths.
    Outside = b'x' as isize,
    /// Those of them that have a [trait](super::coarse::Trait) with this key.
    Trait = b'y' as isize,
}

/// What a short value looks like. A range takes the values of its own shape from an ordered index,
/// and has to look at only those of the other shapes, which might raise errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Text,
    /// A number with so few digits that its double orders it exactly.
    Decimal,
    Date,
    DateTime,
}

impl Shape {
    pub const ALL: [Shape; 4] = [Shape::Text, Shape::Decimal, Shape::Date, Shape::DateTime];

    /// The value's shape, and its rank unless it is text.
    pub fn of(value: &str) -> (Shape, f64) {
        let number = parse_number(value);
        if !number.is_nan() {
            let is_short = value.bytes().filter(u8::is_ascii_digit).count() <= f64::DIGITS as usize;
            return (if is_short { Shape::Decimal } else { Shape::Text }, number);
        }
        let (shape, kind) = match value.trim_ascii_start().as_bytes() {
            [_, _, _, _, b'-', _, _, b'-', _, _, b'T', ..] => (Shape::DateTime, AtomicType::DateTime),
            [_, _, _, _, b'-', _, _, b'-', ..] => (Shape::Date, AtomicType::Date),
            _ => return (Shape::Text, number),
        };
        let rank = Atomic::string(value).cast(kind).ok().and_then(|moment| moment.rank_beside(kind));
        rank.map_or((Shape::Text, number), |rank| (shape, rank))
    }
}

pub(super) fn write_term(term: &mut Vec<u8>, kind: Kind, path: PathNumber, parts: &[&[u8]]) {
    term.clear();
    term.push(kind as u8);
    if !matches!(kind, Kind::Word | Kind::Run | Kind::Outside | Kind::Trait) {
        term.extend(path.to_be_bytes());
    }
    parts.iter().for_each(|part| term.extend_from_slice(part));
}

pub(super) fn term(kind: Kind, path: PathNumber, parts: &[&[u8]]) -> Vec<u8> {
    let mut term = Vec::new();
    write_term(&mut term, kind, path, parts);
    term
}

/// The path of a term that has nothing else after its kind.
pub(super) fn path_in(term: &[u8]) -> Option<PathNumber> {
    term.get(1..)?.try_into().ok().map(PathNumber::from_be_bytes)
}

pub(super) fn has_ends(term: &[u8]) -> bool {
    term.first() == Some(&(Kind::Path as u8))
}

/// Bytes that sort as the numbers do. Adding zero makes -0 and 0 one.
pub(super) fn number_key(number: f64) -> [u8; 8] {
    let bits = crate::xpath::number_bits(number);
    (if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes()
}

/// The runs of letters and digits.
pub(super) fn runs(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
}

/// Puts the run, in the one case that the index has, into `folded`. Each character stays one.
pub(super) fn fold(word: &str, folded: &mut String) {
    folded.clear();
    if word.is_ascii() {
        folded.push_str(word);
        return folded.make_ascii_lowercase();
    }
    // A letter such as ß has no capital of its own, and must not become the first of the two that stand for it.
    let one_case = |c: char| {
        let lower = c.to_lowercase().next().unwrap_or(c);
        if lower.to_uppercase().len() == 1 { caseless(c) } else { lower }
    };
    folded.extend(word.chars().map(one_case));
}

/// What stands for a folded word in the index.
pub(super) fn word_key(folded: &str) -> &[u8] {
    &folded.as_bytes()[..folded.floor_char_boundary(LONGEST_WORD)]
}
