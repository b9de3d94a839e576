//! The regular expressions of `matches`: XPath's flags and class syntax on regex-automata.

use crate::limits::exceeded;
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson;
use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{Hir, HirKind};
use std::sync::{Arc, OnceLock};

const NAME_START: &str = r"_:\p{L}\p{Nl}";
const NAME_REST: &str = r"\-.\p{Nd}\p{M}\x{B7}";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PatternError {
    Flag(char),
    Syntax(String),
    /// Compiled, it would take more than this many bytes.
    TooLarge(usize),
}

impl std::fmt::Display for PatternError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            PatternError::Flag(flag) => write!(f, "{flag} is no flag of matches(); they are s, m, i, x and q"),
            PatternError::Syntax(cause) => write!(f, "bad regular expression: {cause}"),
            PatternError::TooLarge(limit) => {
                f.write_str(&exceeded("this regular expression's size", limit, "max-regex-size"))
            }
        }
    }
}

/// Checked when it is made, and compiled when it is first needed. Cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct Pattern(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    /// In the regex crate's syntax, flags included.
    source: String,
    hir: Hir,
    regex: OnceLock<Regex>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Pattern) -> bool {
        self.source() == other.source()
    }
}

impl Pattern {
    pub fn new(pattern: &str, flags: &str, size_limit: usize) -> Result<Pattern, PatternError> {
        if let Some(flag) = flags.chars().find(|&flag| !"smixq".contains(flag)) {
            return Err(PatternError::Flag(flag));
        }
        let body = if flags.contains('q') { regex_syntax::escape(pattern) } else { translated(pattern, flags)? };
        let modes: String = "smi".chars().filter(|&flag| flags.contains(flag)).collect();
        let source = if modes.is_empty() { body } else { format!("(?{modes}){body}") };
        let hir = regex_syntax::parse(&source).map_err(|error| match error {
            regex_syntax::Error::Parse(error) => PatternError::Syntax(error.kind().to_string()),
            regex_syntax::Error::Translate(error) => PatternError::Syntax(error.kind().to_string()),
            other => PatternError::Syntax(other.to_string()),
        })?;
        let config =
            thompson::Config::new().nfa_size_limit(Some(size_limit)).which_captures(thompson::WhichCaptures::None);
        thompson::Compiler::new()
            .configure(config)
            .build_from_hir(&hir)
            .map_err(|_| PatternError::TooLarge(size_limit))?;
        Ok(Pattern(Arc::new(Inner { source, hir, regex: OnceLock::new() })))
    }

    pub fn source(&self) -> &str {
        &self.0.source
    }

    pub fn is_match(&self, text: &str) -> bool {
        // Every pattern is asked about the empty string, and few need compiling for that.
        self.0.hir.properties().minimum_len().is_none_or(|shortest| shortest <= text.len())
            && self.0.regex.get_or_init(|| Pattern::compile_all(&[self])).is_match(text)
    }

    /// One automaton that can report which of `patterns` match.
    pub fn compile_all(patterns: &[&Pattern]) -> Regex {
        let config = Regex::config()
            .nfa_size_limit(None)
            .match_kind(regex_automata::MatchKind::All)
            .which_captures(thompson::WhichCaptures::Implicit);
        let parsed: Vec<&Hir> = patterns.iter().map(|pattern| &pattern.0.hir).collect();
        Regex::builder().configure(config).build_many_from_hir(&parsed).expect("each pattern was compiled once already")
    }

    /// A few keywords, one of which is in every text that matches. `None` if they would be too short to help.
    pub fn keywords(&self) -> Option<Vec<Vec<u8>>> {
        const SHORTEST: usize = 3;
        const MOST: usize = 32;
        let parts = match self.0.hir.kind() {
            HirKind::Concat(parts) => &parts[..],
            _ => std::slice::from_ref(&self.0.hir),
        };
        let from = |start: usize| {
            let found = Extractor::new().limit_total(MOST).extract(&Hir::concat(parts[start..].to_vec()));
            let shortest = found.min_literal_len().filter(|&length| length >= SHORTEST)?;
            Some((shortest, found.literals()?.iter().map(|literal| literal.as_bytes().to_vec()).collect()))
        };
        (0..parts.len().min(8)).filter_map(from).max_by_key(|found: &(usize, Vec<_>)| found.0).map(|found| found.1)
    }
}

/// Rewrites what XPath spells differently: `\i`, `\c`, `\s`, `.`, class subtraction, and the `x` flag.
fn translated(pattern: &str, flags: &str) -> Result<String, PatternError> {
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
