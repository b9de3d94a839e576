//! Solving for one operand of a rounded operation.
//!
//! `price * 1.2 > 100` is not `price > 100 div 1.2`, because both sides round. But rounding keeps
//! order, so the numbers that pass still lie on one side of some bound, and bisection finds it exactly.

use crate::xpath::{Comparison, Operator};

/// Floats in their order, as integers. Neighbours differ by one.
fn rank(number: f64) -> i64 {
    let bits = number.to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

fn ranked(rank: i64) -> f64 {
    f64::from_bits(if rank < 0 { rank ^ i64::MAX } else { rank } as u64)
}

/// The last number on the way from `start` to `-start` that passes, if `start` does. Once a number
/// on that way fails, all later ones must.
pub(super) fn last_passing(start: f64, passes: impl Fn(f64) -> bool) -> Option<f64> {
    if !passes(start) {
        return None;
    }
    if passes(-start) {
        return Some(-start);
    }
    let (mut passing, mut failing) = (rank(start), rank(-start));
    while passing.abs_diff(failing) > 1 {
        let middle = passing.midpoint(failing);
        (passing, failing) =
            std::hint::select_unpredictable(passes(ranked(middle)), (middle, failing), (passing, middle));
    }
    Some(ranked(passing))
}

/// An arithmetic operation with one operand left open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    pub operator: Operator,
    /// Whether the open operand is the left one.
    pub is_open_first: bool,
}

impl Operation {
    #[inline]
    pub fn apply(self, open: f64, other: f64) -> f64 {
        if self.is_open_first { self.operator.on_numbers(open, other) } else { self.operator.on_numbers(other, open) }
    }

    /// Whether the result moves one way only as the open operand grows.
    pub fn is_monotone(self) -> bool {
        match self.operator {
            Operator::Add | Operator::Subtract | Operator::Multiply => true,
            Operator::Divide => self.is_open_first,
            _ => false,
        }
    }

    /// The test on the open operand that means the same as `result comparison bound`, or `None` if
    /// no number passes. `other` is finite and not zero, and the comparison is none of equality.
    pub fn solved(self, other: f64, comparison: Comparison, bound: f64) -> Option<(Comparison, f64)> {
        let passes = |open| comparison.holds(self.apply(open, other), bound);
        let at_least = || last_passing(f64::INFINITY, passes).map(|least| (Comparison::GreaterOrEqual, least));
        at_least().or_else(|| last_passing(f64::NEG_INFINITY, passes).map(|most| (Comparison::LessOrEqual, most)))
    }
}

#[cfg(test)]
mod tests {
    use super::Operation;
    use crate::xpath::{Comparison, Operator};

    #[test]
    fn a_solved_test_agrees_on_both_sides_of_its_bound() {
        let numbers = [0.1, 0.3, 1.2, -7.0, 100.0, 1e-320, 1e308, -1e308, 3.0];
        crate::testing::for_seeds(3000, |rng| {
            let operator = [Operator::Add, Operator::Subtract, Operator::Multiply, Operator::Divide][rng.usize(..4)];
            let operation = Operation { operator, is_open_first: rng.bool() || operator == Operator::Divide };
            let comparison = [Comparison::Less, Comparison::LessOrEqual, Comparison::Greater][rng.usize(..3)];
            let [other, bound] = [(); 2].map(|()| numbers[rng.usize(..numbers.len())]);
            let (solved, edge) = operation.solved(other, comparison, bound).unwrap();
            for open in [edge.next_down(), edge, edge.next_up(), 0.0, -0.0, f64::INFINITY, f64::NAN] {
                let expected = comparison.holds(operation.apply(open, other), bound);
                assert_eq!(
                    solved.holds(open, edge),
                    expected,
                    "{operation:?} {other} {comparison:?} {bound} at {open}"
                );
            }
        });
    }
}
