//! Tests that are valid, but that do not mean what they seem to.

use super::error::caret_excerpt;
use super::form::Form;
use super::function::Function;
use super::strings::shortened;
use super::syntax::{Axis, Expr, Move, NodeTest, Path, Start, Type};
use super::value::{Comparison, parse_number};

/// Advice on an XPath that is valid, but most likely a mistake. It displays with the text and a caret.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Warning {
    message: String,
    column: usize,
    #[serde(skip)]
    excerpt: String,
}

impl Warning {
    /// What is wrong and how to mend it, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The position in the XPath, in characters from 1.
    pub fn column(&self) -> usize {
        self.column
    }

    pub(crate) fn never_holds(&self) -> bool {
        self.message.starts_with("this never holds")
    }
}

impl std::fmt::Display for Warning {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "column {}: {}\n{}", self.column, self.message, self.excerpt)
    }
}

/// An XPath with more warnings than this gets only the first.
pub(super) const MOST: usize = 8;

const CHOOSE_3_1: &str = "XPath 3.1 (--xpath-version 3.1, or version = \"3.1\")";

/// A longer conjunction is not searched for an empty range.
const MOST_BOUNDS: usize = 16;

impl Warning {
    pub(super) fn new(xpath: &str, at: usize, message: String) -> Warning {
        Warning { message, column: xpath[..at].chars().count() + 1, excerpt: caret_excerpt(xpath, at) }
    }
}

/// What is amiss with an operator and its operands, if anything is.
pub(super) fn about_operator(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Or(parts) => lone_constant(parts, "or"),
        Expr::And(parts) => lone_constant(parts, "and").or_else(|| empty_range(parts)),
        _ => {
            let (left, comparison, right) = sides(expr)?;
            let in_1_0 =
                |left, comparison, right| advice(left, comparison, right).filter(|_| matches!(expr, Expr::Chain(..)));
            let one_way = |left, comparison, right| {
                in_any_version(left, comparison, right).or_else(|| in_1_0(left, comparison, right))
            };
            one_way(left, comparison, right).or_else(|| one_way(right, comparison.flipped(), left))
        }
    }
}

/// The same for a whole predicate, as it is written.
pub(super) fn about_predicate(predicate: &Expr) -> Option<String> {
    match predicate {
        Expr::Number(position) if *position < 1.0 => Some("this never holds, since positions count from 1".into()),
        Expr::Literal(text) if !text.is_empty() => {
            let shown = shown(text);
            Some(format!(
                "this always holds, since it is only the string {shown}. Compare something with it, as in . = {shown}"
            ))
        }
        _ => None,
    }
}

/// The same for a whole XPath.
pub(super) fn about_whole(expr: &Expr) -> Option<String> {
    matches!(expr, Expr::Literal(text) if text.contains(['/', '[', '@', '=']))
        .then(|| "the whole XPath is a string, so every document matches. Leave out the quotes around it".into())
}

fn shown(text: &str) -> String {
    super::quoted(&shortened(text)).to_string()
}

fn sides(expr: &Expr) -> Option<(&Expr, Comparison, &Expr)> {
    match expr {
        Expr::Form(Form::General(comparison) | Form::Value(comparison), sides) => {
            Some((&sides[0], *comparison, &sides[1]))
        }
        _ => expr.as_comparison(),
    }
}

fn number(expr: &Expr) -> Option<f64> {
    match expr {
        Expr::Number(number) => Some(*number),
        Expr::Constant(constant) => constant.to_double(),
        _ => None,
    }
}

/// The axis and the name of a path's last step.
fn last_name(expr: &Expr) -> Option<(Axis, &str)> {
    let Expr::Path(path) = expr else { return None };
    let Move::Axis(axis, NodeTest::Name(test)) = &path.steps.last()?.to else { return None };
    Some((*axis, test.local.as_deref()?))
}

/// For `a = 'x' or 'y'`.
fn lone_constant(parts: &[Expr], word: &str) -> Option<String> {
    let is_constant = |part: &Expr| matches!(part, Expr::Literal(_)) || number(part).is_some();
    let at = (1..parts.len()).find(|&at| is_constant(&parts[at]))?;
    let ((subject, comparison, _), constant) = (sides(&parts[at - 1])?, shortened(&parts[at].to_string()));
    let (subject, symbol) = (shortened(&super::Operand(subject).to_string()), comparison.symbol());
    Some(format!(
        "{constant} after {word} is a test of its own, and is compared with nothing. Write {word} {subject} {symbol} {constant}"
    ))
}

/// For `a < 5 and a > 9`.
fn empty_range(parts: &[Expr]) -> Option<String> {
    fn bound(part: &Expr) -> Option<(&Expr, Comparison, f64)> {
        let (left, comparison, right) = sides(part).filter(|sides| !sides.1.is_equality())?;
        number(right)
            .map(|bound| (left, comparison, bound))
            .or_else(|| Some((right, comparison.flipped(), number(left)?)))
    }
    let bounds = |is_less| parts.iter().take(MOST_BOUNDS).filter_map(bound).filter(move |it| it.1.is_less() == is_less);
    let mut pairs = bounds(true).flat_map(|upper| bounds(false).map(move |lower| (upper, lower)));
    let ((subject, ..), _) = pairs.find(|&((subject, below, most), (other, above, least))| {
        let is_empty = least > most || (least == most && !(below.holds(most, most) && above.holds(most, most)));
        is_empty && subject.to_string() == other.to_string()
    })?;
    let subject = shortened(&super::Operand(subject).to_string());
    Some(format!(
        "no one value of {subject} is within both these bounds. Swap the bounds, or write or for what lies outside them"
    ))
}

fn in_any_version(subject: &Expr, comparison: Comparison, other: &Expr) -> Option<String> {
    let is_child = matches!(other, Expr::Path(Path { start: Start::Context, steps }) if steps.len() == 1);
    let is_date = |text: &str| {
        text.len() >= 7 && text.as_bytes()[..4].iter().all(u8::is_ascii_digit) && text.as_bytes()[4] == b'-'
    };
    match (last_name(subject), other) {
        _ if is_child && let Some((Axis::Child, word @ ("true" | "false" | "True" | "False"))) = last_name(other) => {
            Some(format!("{word} here is the name of an element. Write '{word}' to compare with the text"))
        }
        (Some((_, name @ ("pubDate" | "lastBuildDate"))), Expr::Literal(text))
            if is_date(text) && !comparison.is_equality() =>
        {
            Some(format!(
                "RSS writes {name} as in \"Wed, 03 Jun 2020\", which does not sort as text. \
             Write parse-ietf-date({name}) {} xs:dateTime('{:.10}T00:00:00Z'), in {CHOOSE_3_1}",
                comparison.symbol(),
                format!("{text}-01"),
            ))
        }
        _ => None,
    }
}

fn advice(subject: &Expr, comparison: Comparison, constant: &Expr) -> Option<String> {
    let symbol = comparison.symbol();
    let subject_text = || shortened(&super::Operand(subject).to_string());
    match constant {
        Expr::Call(function @ (Function::True | Function::False), _) if subject.result() == Type::Nodes => {
            let (path, word) = (subject_text(), function.name());
            Some(format!(
                "in XPath 1.0, a path that is compared with {word}() is only tested for being there, whatever its text says. \
                 Write {path} {symbol} '{word}' to compare the text, or use {CHOOSE_3_1}, which reads it as a boolean"
            ))
        }
        Expr::Literal(text) if parse_number(text).is_nan() && subject.result() != Type::Boolean => {
            let shown = shown(text);
            if comparison.is_equality() {
                let verdict = if comparison == Comparison::Equal { "never" } else { "always" };
                return (subject.result() == Type::Number).then(|| {
                    format!("this {verdict} holds, since the other side is a number and {shown} is none. Compare with a number, or compare strings")
                });
            }
            let digits: String = text.chars().filter(char::is_ascii_digit).collect();
            let is_date = digits.len() == 8 && text.len() == 10 && text.as_bytes()[4] == b'-';
            let in_1_0 = if is_date {
                format!(". Or stay with 1.0, and write translate({}, '-', '') {symbol} {digits}", subject_text())
            } else {
                String::new()
            };
            Some(format!(
                "this never holds: in XPath 1.0, {symbol} compares numbers, and {shown} is none. \
                 Use {CHOOSE_3_1}, which compares text and dates{in_1_0}"
            ))
        }
        Expr::Number(number) if matches!(subject, Expr::Call(Function::Count | Function::StringLength, _)) => {
            let can_hold = match comparison {
                Comparison::Equal => *number >= 0.0 && number.fract() == 0.0,
                _ => !comparison.is_less() || comparison.holds(0.0, *number),
            };
            (!can_hold).then(|| {
                format!(
                    "this never holds, since {} is a whole number from 0 up. Check the bound and the operator",
                    subject_text()
                )
            })
        }
        _ => None,
    }
}
