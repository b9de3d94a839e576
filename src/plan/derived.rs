//! Derived values: what is left of a test once its constant is lifted out.
//!
//! In `/order[sum(line/amount) - total > 5]`, the derived value is `sum(line/amount) - total`. It
//! is computed once for each `order`, whatever the constants of all who use it. Its two paths are
//! its *inputs*, which the pass tallies as it goes, and its *recipe* is `$v0 - $v1`. A derived
//! value whose paths cannot be tallied has no inputs, and its recipe runs on the tree.

use super::condition::{Condition, Hop, Property};
use super::monotone::{Operation, last_passing};
use crate::tree::{Evaluated, Evaluator, Node, Value};
use crate::xpath::{Comparison, Expr, parse_number};
use std::cell::Cell;

#[derive(Debug)]
pub(crate) struct Derived<'e> {
    /// What the value is. Equal texts on equal context paths are one derived value.
    pub text: String,
    pub spelling: Spelling,
    pub recipe: Recipe,
    /// `None` if it is computed on the tree. The recipe's variables stand for these.
    pub inputs: Option<Vec<Input<'e>>>,
    /// Whether it has constants inside, which a hint beside it stands for. Others then seldom share it.
    pub is_hinted: Cell<bool>,
}

/// How a check of a derived value is written as an XPath.
#[derive(Debug)]
pub(crate) enum Spelling {
    /// The value, for the check to be put around it.
    Operand(String),
    /// The whole test, for a value that is only ever checked for being true.
    Test(String),
    /// What stands before the check's constant, and after it.
    Around([String; 2]),
}

impl PartialEq for Derived<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Recipe {
    /// A string, a number or a boolean.
    Value(Expr),
    Margin(Box<Margin>),
}

/// The constants `N` for which a test such as `current > initial + N` holds lie on one side of a
/// number, the margin. That makes all such tests comparisons with one derived value.
#[derive(Clone, Debug)]
pub(crate) struct Margin {
    pub subject: Expr,
    pub comparison: Comparison,
    /// Its open operand is the constant, and its other operand is `base`.
    pub operation: Operation,
    pub base: Expr,
    /// Whether it is the greatest constant that passes, or the least. It is NaN unless all beyond it pass too.
    pub is_greatest: bool,
}

impl Recipe {
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        match self {
            Recipe::Value(expr) => vec![expr],
            Recipe::Margin(margin) => vec![&mut margin.subject, &mut margin.base],
        }
    }

    pub fn evaluate<'t>(&'t self, evaluator: &mut Evaluator<'t>, node: Node) -> Evaluated<Value<'t>> {
        let margin = match self {
            Recipe::Value(expr) => return evaluator.evaluate_at(expr, node),
            Recipe::Margin(margin) => margin,
        };
        let subject = match evaluator.evaluate_at(&margin.subject, node)? {
            Value::Nodes(nodes) => {
                let best = if margin.comparison.is_less() { f64::min } else { f64::max };
                nodes.iter().map(|&node| parse_number(evaluator.tree().string_value(node))).fold(f64::NAN, best)
            }
            other => evaluator.number_of(other)?,
        };
        let base = evaluator.evaluate_at(&margin.base, node)?;
        let base = evaluator.number_of(base)?;
        // No constant is zero. Passing over it keeps `0 * Infinity` from breaking the order.
        let nonzero = |constant: f64| if constant == 0.0 { constant.next_up() } else { constant };
        let passes = |constant| margin.comparison.holds(subject, margin.operation.apply(nonzero(constant), base));
        Ok(Value::Number(
            last_passing(if margin.is_greatest { f64::MIN } else { f64::MAX }, passes).unwrap_or(f64::NAN),
        ))
    }
}

/// What is kept of the nodes on a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Aggregate {
    Count,
    Sum,
    /// These two pass over values that are no numbers, and are NaN if none is.
    Least,
    Greatest,
    First(Property),
    /// The first value as a number, and its length. Neither needs a long value to be kept.
    FirstNumber,
    FirstLength,
    /// All values, as a node-set.
    Values,
}

/// A path and what is kept of its nodes. The path is cut after each step that has predicates.
#[derive(Debug, PartialEq)]
pub(crate) struct Input<'e> {
    pub aggregate: Aggregate,
    pub stages: Vec<Stage<'e>>,
    /// The hops after the last stage.
    pub tail: Vec<Hop<'e>>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Stage<'e> {
    pub hops: Vec<Hop<'e>>,
    pub filter: Condition<'e>,
    /// Whether only the last node that passes counts. There is then one hop, to children.
    pub is_last_only: bool,
}
