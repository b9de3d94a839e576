//! Patterns that are no more than a few ASCII words, such as `\b(cat|dog)s?\b`. They need no regex.

use super::survey::bounds;
use regex_automata::util::look::LookMatcher;
use regex_syntax::ast::{AssertionKind, Ast, Flag, FlagsItemKind};

const MOST_WORDS: usize = 8;
/// A search compares at most this many bytes for each byte of the text and each word.
const LONGEST_WORD: usize = 64;
/// The only characters beyond ASCII that `(?i)` takes for ASCII letters: the long s and the kelvin sign.
const LOOKALIKES: [char; 2] = ['\u{17F}', '\u{212A}'];

#[derive(Debug)]
pub(super) struct Words {
    /// With a NUL between them. None is empty.
    words: Box<str>,
    ignores_case: bool,
    /// Whether there must be a word boundary before, and after.
    boundaries: [bool; 2],
}

impl Words {
    pub fn of(ast: &Ast) -> Option<Words> {
        let mut parts = if let Ast::Concat(concat) = ast { &concat.asts[..] } else { std::slice::from_ref(ast) };
        let mut ignores_case = false;
        if let [Ast::Flags(set), rest @ ..] = parts {
            let [item] = &set.flags.items[..] else { return None };
            ignores_case = (item.kind == FlagsItemKind::Flag(Flag::CaseInsensitive)).then_some(true)?;
            parts = rest;
        }
        let is_boundary = |part: &Ast| matches!(part, Ast::Assertion(at) if at.kind == AssertionKind::WordBoundary);
        let before = parts.first().is_some_and(is_boundary);
        parts = &parts[usize::from(before)..];
        let after = parts.last().is_some_and(is_boundary);
        let words = spelt_in_a_row(&parts[..parts.len() - usize::from(after)])?;
        let is_fit = words.iter().all(|word| (1..=LONGEST_WORD).contains(&word.len()));
        is_fit.then(|| Words { words: words.join("\0").into(), ignores_case, boundaries: [before, after] })
    }

    /// `None` if it takes the regex to tell.
    pub fn occur_in(&self, text: &str) -> Option<bool> {
        if self.ignores_case && !text.is_ascii() && text.contains(LOOKALIKES) {
            return None;
        }
        let bytes = text.as_bytes();
        let looks = LookMatcher::new();
        let fits = |needs_boundary: bool, at| !needs_boundary || looks.is_word_unicode(bytes, at).unwrap_or(false);
        Some(self.words.split('\0').map(str::as_bytes).any(|word| {
            let (lower, upper) = (word[0].to_ascii_lowercase(), word[0].to_ascii_uppercase());
            memchr::memchr2_iter(lower, upper, bytes).any(|start| {
                let end = start + word.len();
                let is_word =
                    |found: &[u8]| if self.ignores_case { found.eq_ignore_ascii_case(word) } else { found == word };
                bytes.get(start..end).is_some_and(is_word)
                    && fits(self.boundaries[0], start)
                    && fits(self.boundaries[1], end)
            })
        }))
    }
}

/// All strings that `ast` matches, if they are few and ASCII.
fn spelt(ast: &Ast) -> Option<Vec<String>> {
    let words = match ast {
        Ast::Literal(literal) if literal.c.is_ascii() && literal.c != '\0' => vec![literal.c.into()],
        Ast::Group(group) if group.flags().is_none_or(|flags| flags.items.is_empty()) => spelt(&group.ast)?,
        Ast::Concat(concat) => spelt_in_a_row(&concat.asts)?,
        Ast::Alternation(choice) => choice.asts.iter().map(spelt).collect::<Option<Vec<_>>>()?.concat(),
        Ast::Repetition(repetition) if bounds(repetition) == (0, Some(1)) => {
            [vec![String::new()], spelt(&repetition.ast)?].concat()
        }
        _ => return None,
    };
    (words.len() <= MOST_WORDS).then_some(words)
}

fn spelt_in_a_row(parts: &[Ast]) -> Option<Vec<String>> {
    parts.iter().try_fold(vec![String::new()], |starts, part| {
        let ends = spelt(part)?;
        let is_few = starts.len() * ends.len() <= MOST_WORDS && starts[0].len() <= LONGEST_WORD;
        is_few.then(|| starts.iter().flat_map(|start| ends.iter().map(move |end| [&**start, end].concat())).collect())
    })
}
