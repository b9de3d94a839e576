//! The few ASCII words that a pattern begins with. A search skips ahead to those, and a pattern that is no more than
//! they are, such as `\b(cat|dog)s?\b`, needs no regex at all.

use super::survey::bounds;
use regex_automata::util::look::LookMatcher;
use regex_syntax::ast::{AssertionKind, Ast, Flag, FlagsItemKind};

const MOST_WORDS: usize = 8;
/// A search compares at most this many bytes for each byte of the text and each word.
const LONGEST_WORD: usize = 64;
/// A shorter start is in too many places to be worth skipping to.
const SHORTEST_START: usize = 2;
/// The only characters beyond ASCII that `(?i)` takes for ASCII letters: the long s, the kelvin sign and the dotless i.
const LOOKALIKES: [char; 3] = ['\u{17F}', '\u{212A}', 'ı'];

#[derive(Debug)]
pub(super) struct Words {
    /// Each after one byte that gives its length. None is empty.
    words: Box<[u8]>,
    ignores_case: bool,
    /// Whether there must be a word boundary before, and after.
    boundaries: [bool; 2],
    /// Whether the pattern has nothing after them.
    pub are_all: bool,
}

impl Words {
    pub fn of(ast: &Ast) -> Option<Words> {
        let mut parts = if let Ast::Concat(concat) = ast { &concat.asts[..] } else { std::slice::from_ref(ast) };
        let mut ignores_case = false;
        if let [Ast::Flags(set), rest @ ..] = parts {
            for item in &set.flags.items {
                match item.kind {
                    FlagsItemKind::Flag(Flag::CaseInsensitive) => ignores_case = true,
                    FlagsItemKind::Flag(Flag::MultiLine | Flag::DotMatchesNewLine | Flag::Unicode) => {}
                    _ => return None,
                }
            }
            parts = rest;
        }
        let is_boundary = |part: &Ast| matches!(part, Ast::Assertion(at) if at.kind == AssertionKind::WordBoundary);
        let before = parts.first().is_some_and(is_boundary);
        let (words, rest) = spelt_start(&parts[usize::from(before)..]);
        let after = matches!(rest, [only] if is_boundary(only));
        let are_all = after || rest.is_empty();
        let lengths = if are_all { 1 } else { SHORTEST_START }..=LONGEST_WORD;
        words.iter().all(|word| lengths.contains(&word.len())).then(|| {
            let words = words.iter().flat_map(|word| [word.len() as u8].into_iter().chain(word.bytes())).collect();
            Words { words, ignores_case, boundaries: [before, after], are_all }
        })
    }

    /// Whether `holds` for the start of one of their occurrences. `None` if it takes the regex to find those.
    #[inline]
    pub fn any_start(&self, text: &str, mut holds: impl FnMut(usize) -> bool) -> Option<bool> {
        if self.ignores_case && !text.is_ascii() && text.contains(LOOKALIKES) {
            return None;
        }
        let (text, mut words) = (text.as_bytes(), &self.words[..]);
        let is_boundary = |at| LookMatcher::new().is_word_unicode(text, at).unwrap_or(false);
        while let Some((&length, rest)) = words.split_first() {
            let word;
            (word, words) = rest.split_at(length.into());
            let is_found = any_likely_start(word, text, |start| {
                let (found, [before, after]) = (&text[start..start + word.len()], self.boundaries);
                (if self.ignores_case { found.eq_ignore_ascii_case(word) } else { found == word })
                    && (!before || is_boundary(start))
                    && (!after || is_boundary(start + word.len()))
                    && holds(start)
            });
            if is_found {
                return Some(true);
            }
        }
        Some(false)
    }
}

/// Tries the places where the word's first and last bytes stand, in any case, and a few others. It tests eight at once.
#[inline]
fn any_likely_start(word: &[u8], text: &[u8], mut holds: impl FnMut(usize) -> bool) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    let count = (text.len() + 1).saturating_sub(word.len());
    let [firsts, lasts] = [&text[..count], &text[text.len() - count..]].map(|bytes| bytes.as_chunks().0);
    let differences =
        |eight: &[u8; 8], byte: u8| (u64::from_le_bytes(*eight) ^ (ONES * u64::from(byte))) & !(ONES * 0x20);
    for (at, (first, last)) in firsts.iter().zip(lasts).enumerate() {
        let differing = differences(first, word[0]) | differences(last, word[word.len() - 1]);
        let mut zeros = differing.wrapping_sub(ONES) & !differing & (ONES * 0x80);
        while zeros != 0 {
            if holds(8 * at + zeros.trailing_zeros() as usize / 8) {
                return true;
            }
            zeros &= zeros - 1;
        }
    }
    (8 * firsts.len()..count).any(|start| (text[start] ^ word[0]) & !0x20 == 0 && holds(start))
}

/// All strings that `ast` matches, if they are few and ASCII.
fn spelt(ast: &Ast) -> Option<Vec<String>> {
    let words = match ast {
        Ast::Literal(literal) if literal.c.is_ascii() => vec![literal.c.into()],
        Ast::Group(group) if group.flags().is_none_or(|flags| flags.items.is_empty()) => spelt(&group.ast)?,
        Ast::Concat(concat) => Some(spelt_start(&concat.asts)).filter(|(_, rest)| rest.is_empty())?.0,
        Ast::Alternation(choice) => choice.asts.iter().map(spelt).collect::<Option<Vec<_>>>()?.concat(),
        Ast::Repetition(repetition) if bounds(repetition) == (0, Some(1)) => {
            [vec![String::new()], spelt(&repetition.ast)?].concat()
        }
        _ => return None,
    };
    (words.len() <= MOST_WORDS).then_some(words)
}

/// The strings that the first parts spell, and the other parts.
fn spelt_start(mut parts: &[Ast]) -> (Vec<String>, &[Ast]) {
    let mut starts = vec![String::new()];
    while let Some((part, rest)) = parts.split_first().filter(|_| starts[0].len() < LONGEST_WORD) {
        match (part, if let Ast::Literal(_) = part { None } else { spelt(part) }) {
            (Ast::Literal(literal), _) if literal.c.is_ascii() => starts.iter_mut().for_each(|it| it.push(literal.c)),
            (_, Some(ends)) if starts.len() * ends.len() <= MOST_WORDS => {
                starts = starts.iter().flat_map(|start| ends.iter().map(move |end| [&**start, end].concat())).collect();
            }
            _ => break,
        }
        parts = rest;
    }
    (starts, parts)
}
