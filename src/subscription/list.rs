//! The list format: a subscription, a declaration or a comment on each line.

use super::file::{Entry, Origin, SourceFile};
use super::{Defaults, is_name_byte};
use crate::xml::{is_name_char, is_name_start};
use crate::xpath::UnknownVersion;

pub(super) fn entries(file: &SourceFile, mut defaults: Defaults) -> impl Iterator<Item = Entry> {
    let stem = file.stem();
    let mut next_line_at = 0;
    file.text.split('\n').zip(1..).filter_map(move |(whole, line)| {
        let text = whole.trim_start_matches([' ', '\t', '\u{FEFF}']);
        let at = next_line_at + whole.len() - text.len();
        next_line_at += whole.len() + 1;
        let text = text.trim_end();
        if text.is_empty() || text.starts_with('#') {
            return None;
        }
        if let Some(rest) = after_word(text, "declare").filter(|rest| !is_operator_next(rest)) {
            if let Some(quoted) = ["xpath", "version"].into_iter().try_fold(rest, after_word) {
                let named = quoted.trim_end_matches(';').trim().trim_matches(['"', '\'']).parse();
                return named
                    .map(|named| defaults.version = named)
                    .err()
                    .map(|why: UnknownVersion| Err(file.error_at(at, why.to_string())));
            }
            return match declaration(rest) {
                Ok((prefix, uri)) => {
                    defaults.namespaces = std::mem::take(&mut defaults.namespaces).with_prefix(prefix, uri);
                    None
                }
                Err(why) => Some(Err(file.error_at(at, why))),
            };
        }
        let (id, xpath) = match split_id(text) {
            Some((id, xpath)) => (id.to_owned(), xpath),
            None => (format!("{stem}-{line}"), text),
        };
        let origin = Origin { line, id_at: at, xpath_at: at + text.len() - xpath.len(), is_verbatim: true };
        Some(Ok((defaults.subscription(id, xpath), origin)))
    })
}

/// No XPath has a colon before a space, or before `/`, outside a string or brackets. So what stands before
/// one is meant as an id, even if it is no legal one.
fn split_id(text: &str) -> Option<(&str, &str)> {
    let end = text.bytes().position(|byte| !is_name_byte(byte) && byte.is_ascii() && !matches!(byte, b'.' | b' '))?;
    let rest = text[end..].strip_prefix(':')?;
    (rest.is_empty() || rest.starts_with(|c: char| c.is_whitespace() || c == '/'))
        .then(|| (text[..end].trim_end(), rest.trim_start_matches([' ', '\t'])))
}

/// `declare` is also a legal element name.
fn is_operator_next(rest: &str) -> bool {
    !rest.starts_with(char::is_alphabetic)
        || ["and", "or", "div", "mod"].iter().any(|word| after_word(rest, word).is_some())
}

fn after_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    text.strip_prefix(word).filter(|rest| rest.starts_with([' ', '\t'])).map(str::trim_start)
}

fn declaration(text: &str) -> Result<(&str, &str), &'static str> {
    const FORMS: &str = r#"expected: declare namespace PREFIX = "URI", or: declare default element namespace "URI", or: declare xpath version "3.1""#;
    let (prefix, quoted) = match after_word(text, "namespace") {
        Some(rest) => {
            let (prefix, quoted) = rest.split_once('=').ok_or(FORMS)?;
            let prefix = prefix.trim_end();
            (
                Some(prefix)
                    .filter(|name| name.starts_with(is_name_start) && name.chars().all(is_name_char))
                    .ok_or(FORMS)?,
                quoted,
            )
        }
        None => ("", ["default", "element", "namespace"].into_iter().try_fold(text, after_word).ok_or(FORMS)?),
    };
    let quoted = quoted.trim_end_matches(';').trim();
    match ['"', '\'']
        .iter()
        .find_map(|&quote| quoted.strip_prefix(quote)?.strip_suffix(quote).filter(|uri| !uri.contains(quote)))
    {
        Some(uri) => Ok((prefix, uri)),
        None if quoted.contains(['“', '”', '‘', '’']) => {
            Err("the URI stands in curly quotes; use a straight ' or \"")
        }
        None => Err(FORMS),
    }
}
