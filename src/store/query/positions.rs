//! Predicates on positions, and the ranges of nodes that they count in.

use super::formula::Formula;
use super::items::{Item, sorted};
use crate::xpath::{Comparison, Expr, Function, Operator, Type};
use std::ops::Range;

pub(super) enum Position {
    Between(Interval),
    /// Its variables are `position()` and `last()`. It needs ranges that do not overlap.
    Formula(Formula),
}

/// The positions that are in both ranges. Each counts from 0, one at the first node and one at the last.
#[derive(Clone, PartialEq)]
pub(super) struct Interval {
    pub from_first: Range<usize>,
    pub from_last: Range<usize>,
}

const ANY: Range<usize> = 0..usize::MAX;

impl Interval {
    pub const FIRST: Interval = Interval { from_first: 0..1, from_last: ANY };
    pub const LAST: Interval = Interval { from_first: ANY, from_last: 0..1 };

    fn of(predicate: &Expr) -> Option<Interval> {
        let (comparison, bound) = match predicate.as_comparison() {
            Some((Expr::Call(Function::Position, _), comparison, bound)) => (comparison, bound),
            Some((bound, comparison, Expr::Call(Function::Position, _))) => (comparison.flipped(), bound),
            _ => (Comparison::Equal, predicate),
        };
        let before_last = match bound {
            Expr::Number(number) => {
                return Some(Interval { from_first: offsets(comparison, number - 1.0)?, from_last: ANY });
            }
            Expr::Call(Function::Last, _) => 0.0,
            Expr::Chain(first, rest) if matches!(**first, Expr::Call(Function::Last, _)) => match rest[..] {
                [(Operator::Subtract, Expr::Number(number))] if number.fract() == 0.0 => number,
                _ => return None,
            },
            _ => return None,
        };
        Some(Interval { from_first: ANY, from_last: offsets(comparison.flipped(), before_last)? })
    }

    /// The last position that can pass, if that is near the first and does not depend on how many there are.
    pub fn furthest(&self) -> Option<usize> {
        const NEAR: usize = 64;
        Some(self.from_first.end).filter(|&end| end <= NEAR && self.from_last == ANY)
    }

    fn and(self, other: Interval) -> Interval {
        let both = |a: Range<usize>, b: Range<usize>| a.start.max(b.start)..a.end.min(b.end);
        Interval {
            from_first: both(self.from_first, other.from_first),
            from_last: both(self.from_last, other.from_last),
        }
    }

    /// The part of `span` that passes. With `is_reverse`, positions count from its end.
    fn within(&self, span: &Range<usize>, is_reverse: bool) -> Range<usize> {
        let (front, back) =
            if is_reverse { (&self.from_last, &self.from_first) } else { (&self.from_first, &self.from_last) };
        let start = front.start.max(span.len().saturating_sub(back.end));
        let end = front.end.min(span.len().saturating_sub(back.start));
        if start < end { span.start + start..span.start + end } else { 0..0 }
    }
}

/// The whole numbers from 0 up that compare so with `bound`.
fn offsets(comparison: Comparison, bound: f64) -> Option<Range<usize>> {
    let [reaching, passing] = [bound.ceil() as usize, (bound.floor() + 1.0) as usize];
    match comparison {
        Comparison::Equal => Some(reaching..passing),
        Comparison::Less => Some(0..reaching),
        Comparison::LessOrEqual => Some(0..passing),
        Comparison::Greater => Some(passing..usize::MAX),
        Comparison::GreaterOrEqual => Some(reaching..usize::MAX),
        Comparison::NotEqual => None,
    }
}

impl Position {
    /// One predicate, or the parts of one that `and` joins.
    pub fn of(parts: &[&Expr], is_whole: bool) -> Option<Position> {
        // Only a whole predicate takes a number for a position.
        let is_number = |part: &Expr| part.result() == Type::Number;
        let intervals = parts.iter().map(|part| Interval::of(part).filter(|_| is_whole || !is_number(part)));
        if let Some(intervals) = intervals.collect::<Option<Vec<_>>>() {
            return intervals.into_iter().reduce(Interval::and).map(Position::Between);
        }
        let formula = |part: &&Expr| {
            let formula = Formula::of(part, &mut |call| match call {
                Expr::Call(Function::Position, _) => Some(0),
                Expr::Call(Function::Last, _) => Some(1),
                _ => None,
            })?;
            Some(match is_whole && is_number(part) {
                true => Formula::Chain(
                    Box::new(Formula::Variable(0)),
                    vec![(Operator::Compare(Comparison::Equal), formula)],
                ),
                false => formula,
            })
        };
        parts.iter().map(formula).collect::<Option<_>>().map(Formula::All).map(Position::Formula)
    }

    /// Whether it passes a node that is the only one.
    pub fn passes_a_single_node(&self) -> bool {
        match self {
            Position::Between(interval) => !interval.within(&(0..1), false).is_empty(),
            Position::Formula(formula) => formula.holds(&[1.0, 1.0]),
        }
    }
}

/// For each context, its nodes on a leg: a span of one list.
#[derive(Default)]
pub(super) struct Ranges {
    pub nodes: Vec<Item>,
    pub spans: Vec<Range<usize>>,
    /// Whether positions count from the end of each span.
    pub is_reverse: bool,
}

impl Ranges {
    pub fn narrow(&mut self, position: &Position) {
        match position {
            Position::Between(interval) => {
                self.spans.iter_mut().for_each(|span| *span = interval.within(span, self.is_reverse))
            }
            Position::Formula(formula) => {
                let mut marks = vec![false; self.nodes.len()];
                for span in &self.spans {
                    for (at, position) in span.clone().zip(1u32..) {
                        marks[at] = formula.holds(&[position.into(), span.len() as f64]);
                    }
                }
                self.retain(marks);
            }
        }
    }

    /// Drops the nodes that are not among the sorted `kept`.
    pub fn keep(&mut self, kept: &[Item]) {
        let marks = match self.nodes.is_sorted() {
            true => {
                let mut kept = kept.iter().peekable();
                let is_kept = |node| {
                    while kept.next_if(|&earlier| earlier < node).is_some() {}
                    kept.peek() == Some(&node)
                };
                self.nodes.iter().map(is_kept).collect()
            }
            false => self.nodes.iter().map(|node| kept.binary_search(node).is_ok()).collect(),
        };
        self.retain(marks);
    }

    fn retain(&mut self, marks: Vec<bool>) {
        let mut kept_before = vec![0];
        marks.iter().for_each(|&mark| kept_before.push(kept_before[kept_before.len() - 1] + usize::from(mark)));
        self.spans.iter_mut().for_each(|span| *span = kept_before[span.start]..kept_before[span.end]);
        self.nodes = super::items::marked(std::mem::take(&mut self.nodes), &marks);
    }

    /// The nodes that are in some span, sorted.
    pub fn covered(&self) -> Vec<Item> {
        let mut spans: Vec<_> = self.spans.iter().filter(|span| !span.is_empty()).collect();
        spans.sort_by_key(|span| span.start);
        let mut covered = Vec::new();
        let mut done = 0;
        for span in spans {
            covered.extend(&self.nodes[span.start.max(done)..span.end.max(done)]);
            done = done.max(span.end);
        }
        sorted(covered)
    }
}
