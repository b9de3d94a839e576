//! The patterns of XPath 1.0: the regex crate's syntax, with what XPath spells differently rewritten.

use super::PatternError;

const NAME_START: &str = r"_:\p{L}\p{Nl}";
const NAME_REST: &str = r"\-.\p{Nd}\p{M}\x{B7}";

/// Rewrites what XPath spells differently: `\i`, `\c`, `\s`, `.`, class subtraction, and the `x` flag.
pub(super) fn translated(pattern: &str, flags: &str) -> Result<String, PatternError> {
    let mut out = String::with_capacity(pattern.len());
    let mut classes = 0usize;
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\\' => match chars.next() {
                Some('i') => out.extend(["[", NAME_START, "]"]),
                Some('I') => out.extend(["[^", NAME_START, "]"]),
                Some('c') => out.extend(["[", NAME_START, NAME_REST, "]"]),
                Some('C') => out.extend(["[^", NAME_START, NAME_REST, "]"]),
                Some('s') => out.push_str(r"[ \t\n\r]"),
                Some('S') => out.push_str(r"[^ \t\n\r]"),
                escaped => out.extend(Some('\\').into_iter().chain(escaped)),
            },
            '-' if classes > 0 && chars.peek() == Some(&'[') => out.push_str("--"),
            '-' if classes > 0 && chars.peek() == Some(&'-') => {
                return Err(PatternError::Syntax(r"-- in a class is ambiguous; write a hyphen as \-".into()));
            }
            '&' | '~' if classes > 0 => out.extend(['\\', c]),
            // Without the s flag, XPath's dot leaves out both kinds of line end.
            '.' if classes == 0 => out.push_str("(?R:.)"),
            ' ' | '\t' | '\n' | '\r' if classes == 0 && flags.contains('x') => {}
            _ => {
                classes = (classes + usize::from(c == '[')).saturating_sub(usize::from(c == ']'));
                out.push(c);
            }
        }
    }
    // `[^a--[b]]` negates last in the regex crate and first in XPath.
    Ok(if out.contains("--[") { with_negation_first(&out) } else { out })
}

fn with_negation_first(pattern: &str) -> String {
    let mut out = String::with_capacity(pattern.len() + 2);
    let mut open = Vec::new();
    let mut chars = pattern.char_indices();
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => {
                out.extend(Some(c).into_iter().chain(chars.next().map(|escaped| escaped.1)));
                continue;
            }
            '[' => open.push(out.len()),
            ']' => drop(open.pop()),
            '-' if pattern[at..].starts_with("--[") => {
                if let Some(&start) = open.last() {
                    out.insert(start, '[');
                    out.push(']');
                }
            }
            _ => {}
        }
        out.push(c);
    }
    out
}
