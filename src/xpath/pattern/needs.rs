//! The literals that a text must hold to match a pattern.
//!
//! `^mailto:(ann|bob)@\w+\.org` needs "mailto:ann@" or "mailto:bob@" at the start, and ".org".
//! Literals and texts are both made caseless, so the pattern's flags need not be followed. A text
//! also gets a mark at each end, which lets `^` and `$` be parts of a literal.

use super::survey::{Survey, bounds};
use regex_syntax::ast::{AssertionKind, Ast, ClassSet, ClassSetItem};

/// XML allows no such character in a text.
const END_MARK: char = '\u{1}';
/// A part that matches more strings than this is not spelt out.
const MOST_STRINGS: usize = 16;
/// Alternatives are not indexed beyond this many literals.
const LONGEST_CHOICE: usize = 1024;
/// In bytes. A shorter literal is in too many texts to be of use.
const SHORTEST_USEFUL: usize = 2;
/// In bytes. A literal of this length is rare enough, and is not multiplied to make it longer.
const LONG_ENOUGH: usize = 8;
const MOST_CHOICES: usize = 3;

/// One character for all that `(?i)` takes to be the same as `c`.
pub(crate) fn caseless(c: char) -> char {
    if c.is_ascii() {
        return c.to_ascii_lowercase();
    }
    // Going down, up and down again joins all forms of a letter, such as the three sigmas.
    let lower = |c: char| c.to_lowercase().next().unwrap_or(c);
    lower(lower(c).to_uppercase().next().unwrap_or(c))
}

/// Appends the form of `text` in which a pattern's needs are looked for.
pub(crate) fn push_caseless(text: &str, out: &mut String) {
    out.push(END_MARK);
    if text.is_ascii() {
        let start = out.len();
        out.push_str(text);
        out[start..].make_ascii_lowercase();
    } else {
        out.extend(text.chars().map(caseless));
    }
    out.push(END_MARK);
}

type Choice = Vec<String>;

/// What is known of the strings that a part of a pattern matches.
enum Known {
    /// Each is one of these.
    Exactly(Choice),
    /// Each holds a literal of every one of these choices.
    Holds(Vec<Choice>),
}

impl Known {
    const NOTHING: Known = Known::Holds(Vec::new());

    fn empty() -> Known {
        Known::Exactly(vec![String::new()])
    }

    fn choices(self) -> Vec<Choice> {
        match self {
            Known::Exactly(choice) => vec![choice],
            Known::Holds(choices) => choices,
        }
    }
}

fn shortest(choice: &Choice) -> usize {
    choice.iter().map(String::len).min().unwrap_or(0)
}

/// The few best choices, the best first.
pub(super) fn of(ast: &Ast) -> Vec<Choice> {
    let mut choices = known(ast, Survey::of(ast).has_lines).choices();
    for choice in &mut choices {
        choice.iter_mut().for_each(join_end_marks);
        choice.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        let mut kept = Choice::new();
        for literal in choice.drain(..) {
            // A text that holds "cats" holds "cat" too.
            if !kept.iter().take(MOST_STRINGS).any(|shorter| literal.contains(shorter)) {
                kept.push(literal);
            }
        }
        *choice = kept;
    }
    choices.retain(|choice| shortest(choice) >= SHORTEST_USEFUL);
    choices.sort_by_key(|choice| std::cmp::Reverse(shortest(choice)));
    choices.dedup();
    choices.truncate(MOST_CHOICES);
    choices
}

/// `^^a` matches where `^a` does, and the text has only one mark there.
fn join_end_marks(literal: &mut String) {
    let mut last = None;
    literal.retain(|c| last.replace(c) != Some(END_MARK) || c != END_MARK);
}

fn known(ast: &Ast, has_lines: bool) -> Known {
    match ast {
        Ast::Assertion(assertion) => match assertion.kind {
            AssertionKind::StartLine | AssertionKind::EndLine if !has_lines => Known::Exactly(vec![END_MARK.into()]),
            _ => Known::empty(),
        },
        Ast::Empty(_) | Ast::Flags(_) => Known::empty(),
        Ast::Literal(literal) => one_of(Some(vec![literal.c])),
        Ast::ClassBracketed(class) => match &class.kind {
            ClassSet::Item(item) if !class.negated => one_of(members(item)),
            _ => Known::NOTHING,
        },
        Ast::Dot(_) | Ast::ClassPerl(_) | Ast::ClassUnicode(_) => Known::NOTHING,
        Ast::Group(group) => known(&group.ast, has_lines),
        Ast::Concat(concat) => in_a_row(concat.asts.iter().map(|part| known(part, has_lines))),
        Ast::Alternation(choice) => either(choice.asts.iter().map(|part| known(part, has_lines)).collect()),
        Ast::Repetition(repetition) => match (bounds(repetition), known(&repetition.ast, has_lines)) {
            ((0, Some(1)), part) => either(vec![Known::empty(), part]),
            ((0, _), _) => Known::NOTHING,
            (_, part) => Known::Holds(part.choices()),
        },
    }
}

/// The characters of a small class.
fn members(item: &ClassSetItem) -> Option<Vec<char>> {
    let members: Vec<char> = match item {
        ClassSetItem::Literal(literal) => vec![literal.c],
        ClassSetItem::Range(range) => (range.start.c..=range.end.c).take(MOST_STRINGS + 1).collect(),
        ClassSetItem::Union(union) => union.items.iter().map(members).collect::<Option<Vec<_>>>()?.concat(),
        _ => return None,
    };
    (members.len() <= MOST_STRINGS).then_some(members)
}

fn one_of(members: Option<Vec<char>>) -> Known {
    // The keyword index pads texts with NULs, so no literal may hold one.
    let Some(members) = members.filter(|members| members.iter().all(|&c| c > END_MARK)) else { return Known::NOTHING };
    let mut choice: Choice = members.into_iter().map(|c| caseless(c).into()).collect();
    choice.sort_unstable();
    choice.dedup();
    Known::Exactly(choice)
}

fn in_a_row(parts: impl Iterator<Item = Known>) -> Known {
    let mut choices = Vec::new();
    // The strings that the parts since the last break can spell.
    let mut row = vec![String::new()];
    let mut is_unbroken = true;
    for part in parts {
        match part {
            Known::Exactly(next) if next.len() == 1 => row.iter_mut().for_each(|start| start.push_str(&next[0])),
            Known::Exactly(next) if row.len() * next.len() <= MOST_STRINGS && shortest(&row) < LONG_ENOUGH => {
                row = row.iter().flat_map(|start| next.iter().map(move |end| format!("{start}{end}"))).collect();
            }
            Known::Exactly(next) => {
                choices.push(std::mem::replace(&mut row, next));
                is_unbroken = false;
            }
            Known::Holds(inner) => {
                choices.push(std::mem::replace(&mut row, vec![String::new()]));
                choices.extend(inner);
                is_unbroken = false;
            }
        }
    }
    if is_unbroken {
        return Known::Exactly(row);
    }
    choices.push(row);
    Known::Holds(choices)
}

fn either(branches: Vec<Known>) -> Known {
    let is_exact = branches.iter().all(|branch| matches!(branch, Known::Exactly(_)));
    let best = branches.into_iter().map(|branch| branch.choices().into_iter().max_by_key(shortest));
    match best.collect::<Option<Vec<_>>>().map(|choices| choices.concat()) {
        Some(all) if is_exact && all.len() <= MOST_STRINGS => Known::Exactly(all),
        Some(all) if all.len() <= LONGEST_CHOICE => Known::Holds(vec![all]),
        _ => Known::NOTHING,
    }
}
