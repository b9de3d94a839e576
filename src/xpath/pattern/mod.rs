//! The regular expressions of `matches`.
//!
//! Most patterns of a large set never meet a text that they could match, so loading one only
//! checks its syntax. The filter indexes the literals that it `needs`, and asks [`Pattern::is_match`]
//! once they are all there. Plain `words` are then searched for directly. Anything else is compiled,
//! into a `cache` that each thread keeps within a budget.

mod cache;
mod lenient;
mod needs;
mod strict;
mod survey;
mod words;

#[cfg(test)]
mod tests;

pub(crate) use cache::PatternSet;
#[cfg(feature = "store")]
pub(crate) use needs::caseless;
pub(crate) use needs::push_caseless;

use crate::limits::{Limits, exceeded};
use regex_automata::nfa::thompson;
use regex_syntax::ast::{self, Ast};
use regex_syntax::hir::translate::Translator;
use std::ops::Range;
use std::sync::Arc;
use survey::Survey;
use words::Words;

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

impl PatternError {
    pub fn code(&self) -> &'static str {
        if matches!(self, PatternError::Flag(_)) { "FORX0001" } else { "FORX0002" }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    /// The regex crate's syntax, with XPath's flags and classes. Patterns of XPath 1.0 have it.
    Lenient,
    /// XPath 3.1's own.
    Strict,
}

/// Checked when it is made, and compiled when it is needed. Cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct Pattern(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    /// In the regex crate's syntax, flags included.
    source: cache::Source,
    /// What it is compiled from for text beyond ASCII, if that differs.
    wide_source: Option<Box<str>>,
    /// Whether a newline at the end of a text begins no further line, as XPath 3.1 has it.
    has_strict_lines: bool,
    /// No text that matches has fewer characters.
    shortest: usize,
    words: Option<Words>,
    cache_size: usize,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Pattern) -> bool {
        self.source() == other.source()
    }
}

fn parse(source: &str) -> Result<Ast, PatternError> {
    ast::parse::Parser::new().parse(source).map_err(|error| PatternError::Syntax(error.kind().to_string()))
}

impl Pattern {
    pub fn new(pattern: &str, flags: &str, dialect: Dialect, limits: &Limits) -> Result<Pattern, PatternError> {
        if let Some(flag) = flags.chars().find(|&flag| !"smixq".contains(flag)) {
            return Err(PatternError::Flag(flag));
        }
        let mut modes: String = "smi".chars().filter(|&flag| flags.contains(flag)).collect();
        // Unicode is on anyway. Naming it tells the dialects apart where their flags differ in meaning.
        modes.extend((dialect == Dialect::Strict && flags.contains(['m', 'i'])).then_some('u'));
        let with_modes = |body: String| if modes.is_empty() { body } else { format!("(?{modes}){body}") };
        let has_dotless = dialect == Dialect::Strict && flags.contains('i');
        let source = with_modes(match dialect {
            Dialect::Lenient if flags.contains('q') => regex_syntax::escape(pattern),
            Dialect::Lenient => lenient::translated(pattern, flags)?,
            Dialect::Strict => strict::translated(pattern, flags, has_dotless && !pattern.is_ascii())?,
        });
        let wide_source = has_dotless.then(|| strict::translated(pattern, flags, true).map(with_modes)).transpose()?;
        let ast = parse(&source)?;
        let survey = Survey::of(&ast);
        let may_be_too_large = survey.most_bytes > limits.max_regex_size;
        // The strict dialect has checked the names of properties itself.
        if may_be_too_large || (!survey.is_ascii && dialect == Dialect::Lenient) {
            let hir = Translator::new().translate(&source, &ast);
            let hir = hir.map_err(|error| PatternError::Syntax(error.kind().to_string()))?;
            let config = thompson::Config::new()
                .nfa_size_limit(Some(limits.max_regex_size))
                .which_captures(thompson::WhichCaptures::None);
            if may_be_too_large && thompson::Compiler::new().configure(config).build_from_hir(&hir).is_err() {
                return Err(PatternError::TooLarge(limits.max_regex_size));
            }
        }
        Ok(Pattern(Arc::new(Inner {
            wide_source: wide_source.filter(|wide| *wide != source).map(Into::into),
            has_strict_lines: dialect == Dialect::Strict && flags.contains('m'),
            source: cache::Source::new(source),
            shortest: survey.shortest,
            words: Words::of(&ast),
            cache_size: limits.pattern_cache_size,
        })))
    }

    pub fn source(&self) -> &str {
        &self.0.source.text
    }

    /// The source, without a copy.
    pub fn shared_source(&self) -> Arc<str> {
        self.0.source.text.clone()
    }

    pub fn is_match(&self, text: &str) -> bool {
        if text.len() < self.0.shortest {
            return false;
        } else if self.ends_in_no_line(text) {
            return self.for_each_match(text, |_| Err(())).is_err();
        }
        let by_words = self.0.words.as_ref().filter(|words| words.are_all).and_then(|it| it.any_start(text, |_| true));
        by_words.unwrap_or_else(|| cache::is_match(self, text))
    }

    /// Calls `found` with the groups of each match, from the left, until it fails. The first is the whole match.
    pub fn for_each_match<E>(
        &self,
        text: &str,
        found: impl FnMut(&[Option<Range<usize>>]) -> Result<(), E>,
    ) -> Result<(), E> {
        cache::for_each_match(self, text, found)
    }

    /// Choices of literals. A text that matches holds one literal of each choice, once it has gone
    /// through [`push_caseless`]. There are none if the pattern has no literal worth looking for.
    pub fn needs(&self) -> Vec<Vec<String>> {
        needs::of(&self.ast())
    }

    fn ends_in_no_line(&self, text: &str) -> bool {
        self.0.has_strict_lines && text.ends_with('\n')
    }

    fn ast(&self) -> Ast {
        parse(self.source()).expect("it was parsed when it was made")
    }
}
