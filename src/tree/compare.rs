//! Comparisons between values. With a node-set, one holds if it holds for any node.

use super::document::Node;
use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::Value;
use crate::xpath::{Comparison, Expr, parse_number};
use hashbrown::HashSet;

impl<'t> Evaluator<'t> {
    /// A comparison of 1.0 that does not take the values of both its sides: one with a list, or with a sideways path.
    #[inline]
    pub(super) fn compare_at_once(&mut self, chain: &'t Expr, context: Context) -> Evaluated<Option<bool>> {
        match chain.as_comparison() {
            Some((subject, _, Expr::List(list))) => Ok(Some(match self.value(subject, context)? {
                Value::Nodes(nodes) => self.any_string(&nodes, |value| list.has_value(value))?,
                Value::Number(number) => list.has_number(number),
                other => list.has_value(&self.string_of(other)?),
            })),
            Some((left, comparison, right)) if self.is_large() => {
                self.compare_sideways([left, right], comparison, context, false)
            }
            _ => Ok(None),
        }
    }

    pub(super) fn compare(&mut self, left: Value<'t>, comparison: Comparison, right: Value<'t>) -> Evaluated<bool> {
        if let Some(holds) = self.compare_by_side(&left, comparison, &right, false)? {
            return Ok(holds);
        }
        let as_number = |value: &Value<'_>| f64::from(u8::from(value.is_true()));
        let wants_equal = comparison == Comparison::Equal;
        match (left, right) {
            (Value::Nodes(left), Value::Nodes(right)) => self.compare_sets(&left, comparison, &right),
            (other, nodes @ Value::Nodes(_)) => self.compare(nodes, comparison.flipped(), other),
            (left @ Value::Nodes(_), right @ Value::Boolean(_)) => {
                Ok(comparison.holds(as_number(&left), as_number(&right)))
            }
            (Value::Nodes(nodes), Value::String(text)) if comparison.is_equality() => {
                self.any_string(&nodes, |value| (value == text) == wants_equal)
            }
            (Value::Nodes(nodes), other) => {
                let number = self.number_of(other)?;
                self.any_string(&nodes, |value| comparison.holds(parse_number(value), number))
            }
            (left @ Value::Boolean(_), right) | (left, right @ Value::Boolean(_)) if comparison.is_equality() => {
                Ok(comparison.holds(as_number(&left), as_number(&right)))
            }
            (Value::String(left), Value::String(right)) if comparison.is_equality() => {
                Ok((left == right) == wants_equal)
            }
            (left, right) => Ok(comparison.holds(self.number_of(left)?, self.number_of(right)?)),
        }
    }

    pub(super) fn any_string(&mut self, nodes: &[Node], mut holds: impl FnMut(&'t str) -> bool) -> Evaluated<bool> {
        for &node in nodes {
            let value = self.tree.string_value(node);
            self.spend_on(value)?;
            if holds(value) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn strings(&mut self, nodes: &[Node]) -> Evaluated<HashSet<&'t str>> {
        let mut strings = HashSet::with_capacity(nodes.len());
        self.any_string(nodes, |value| {
            strings.insert(value);
            false
        })?;
        Ok(strings)
    }

    fn compare_sets(&mut self, left: &[Node], comparison: Comparison, right: &[Node]) -> Evaluated<bool> {
        let (Some(&first), false) = (left.first(), right.is_empty()) else { return Ok(false) };
        let first = self.tree.string_value(first);
        match comparison {
            Comparison::Equal => {
                let (many, few) = if left.len() > right.len() { (left, right) } else { (right, left) };
                if let [only] = few[..] {
                    let only = self.tree.string_value(only);
                    return self.any_string(many, |value| value == only);
                }
                let strings = self.strings(few)?;
                self.any_string(many, |value| strings.contains(value))
            }
            Comparison::NotEqual => {
                Ok(self.any_string(right, |value| value != first)? || self.any_string(left, |value| value != first)?)
            }
            _ => {
                // The right side's most permissive number decides. `min` and `max` pass over NaN.
                let pick =
                    if matches!(comparison, Comparison::Less | Comparison::LessOrEqual) { f64::max } else { f64::min };
                let mut bound = f64::NAN;
                self.any_string(right, |value| {
                    bound = pick(bound, parse_number(value));
                    false
                })?;
                self.any_string(left, |value| comparison.holds(parse_number(value), bound))
            }
        }
    }
}
