//! Comparisons that XPath 1.0 accepts, but that do not mean what they seem to.

use super::error::caret_excerpt;
use super::function::Function;
use super::strings::shortened;
use super::syntax::{Expr, Type};
use super::value::{Comparison, parse_number};
use std::ops::Range;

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

/// The warning about `expr`, which stands at `span`, if it is such a comparison.
pub(super) fn about(expr: &Expr, xpath: &str, span: Range<usize>) -> Option<Warning> {
    let (left, comparison, right) = expr.as_comparison()?;
    let message = advice(left, comparison, right).or_else(|| advice(right, comparison.flipped(), left))?;
    Some(Warning {
        message,
        column: xpath[..span.start].chars().count() + 1,
        excerpt: caret_excerpt(xpath, span.start),
    })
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
            let shown = super::quoted(&shortened(text));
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
