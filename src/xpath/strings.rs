//! XPath's string functions.

use super::value::round;
use crate::xml::is_space;

#[inline]
pub(crate) fn trim(text: &str) -> &str {
    let start = text.bytes().take_while(|&byte| is_space(byte)).count();
    let end = text.len() - text[start..].bytes().rev().take_while(|&byte| is_space(byte)).count();
    &text[start..end]
}

pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '\t', '\n', '\r']).filter(|word| !word.is_empty())
}

/// As much of a text as a message shows.
pub(crate) fn shortened(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((at, _)) => format!("{}…", &text[..at]),
        None => text.to_owned(),
    }
}

/// Counts characters from 1, with XPath's rounding and its NaNs and infinities.
pub(crate) fn substring(text: &str, start: f64, length: Option<f64>) -> &str {
    let first = round(start);
    let end = length.map_or(f64::INFINITY, |length| first + round(length));
    if first.is_nan() || end.is_nan() || end <= first.max(1.0) {
        return "";
    }
    let after = |text: &'_ str, count: f64| text.char_indices().nth(count as usize).map_or(text.len(), |(at, _)| at);
    let rest = &text[after(text, first - 1.0)..];
    if end.is_finite() { &rest[..after(rest, end - first.max(1.0))] } else { rest }
}

/// A function from a string to a string that takes nothing else from the document.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Transform {
    NormalizeSpace,
    LowerCase,
    UpperCase,
    /// The form in which the literals that patterns need are looked for.
    Caseless,
    /// Sorted by the character to replace. `None` removes it.
    Translate(Box<[(char, Option<char>)]>),
}

impl Transform {
    pub fn translate(from: &str, to: &str) -> Transform {
        let mut to = to.chars();
        let mut pairs: Vec<_> = from.chars().map(|c| (c, to.next())).collect();
        // The sort is stable, so the first mention of a character is the one that stays.
        pairs.sort_by_key(|pair| pair.0);
        pairs.dedup_by_key(|pair| pair.0);
        Transform::Translate(pairs.into())
    }

    /// Appends the result to `out`.
    pub fn apply(&self, text: &str, out: &mut String) {
        let start = out.len();
        match self {
            Transform::NormalizeSpace => {
                for word in words(text) {
                    if out.len() > start {
                        out.push(' ');
                    }
                    out.push_str(word);
                }
            }
            Transform::LowerCase if text.is_ascii() => {
                out.push_str(text);
                out[start..].make_ascii_lowercase();
            }
            Transform::LowerCase => out.push_str(&text.to_lowercase()),
            Transform::Caseless => super::pattern::push_caseless(text, out),
            Transform::UpperCase => out.push_str(&text.to_uppercase()),
            Transform::Translate(pairs) => out.extend(
                text.chars()
                    .filter_map(|c| pairs.binary_search_by_key(&c, |pair| pair.0).map_or(Some(c), |at| pairs[at].1)),
            ),
        }
    }

    pub fn applied(&self, text: &str) -> String {
        let mut out = String::with_capacity(text.len());
        self.apply(text, &mut out);
        out
    }
}
