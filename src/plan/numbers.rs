//! Lifting the constant out of a test on numbers.

use super::computed::{Terms, Wanted};
use super::condition::{Check, Condition};
use super::lower::{Context, Lowering};
use super::monotone::Operation;
use super::values::described;
use crate::xpath::{Comparison, Expr, Function, Operator, Type};

/// Solving for an operand recurses, so a longer chain is computed as it stands.
const MOST_TERMS_SOLVED: usize = 8;

/// NaN is no bound.
pub(super) fn constant_number(expr: &Expr) -> Option<f64> {
    if let Expr::Number(number) = expr { Some(*number).filter(|number| !number.is_nan()) } else { None }
}

/// Arithmetic whose last operation has a constant operand.
struct WithConstant<'e> {
    terms: Terms<'e>,
    operator: Operator,
    /// It is finite, and not zero.
    constant: f64,
    is_constant_first: bool,
}

impl<'e> WithConstant<'e> {
    fn of(terms: Terms<'e>) -> Option<WithConstant<'e>> {
        let usable = |expr| constant_number(expr).filter(|number| number.is_finite() && *number != 0.0);
        let ((operator, last), before) = terms.rest.split_last().filter(|_| terms.rest.len() <= MOST_TERMS_SOLVED)?;
        let (terms, constant, is_constant_first) = match (usable(last), before) {
            (Some(constant), []) => (Terms::of(terms.first), constant, false),
            (Some(constant), _) => (Terms { rest: before, ..terms }, constant, false),
            (None, []) => (Terms::of(last), usable(terms.first)?, true),
            (None, _) => return None,
        };
        Some(WithConstant { terms, operator: *operator, constant, is_constant_first })
    }
}

impl<'e> Lowering<'e> {
    /// The number that `terms` give compares so with `bound`.
    pub fn number_test(
        &mut self,
        terms: Terms<'e>,
        comparison: Comparison,
        bound: f64,
        context: Context,
    ) -> Condition<'e> {
        let check = Check::Number(comparison, bound);
        if let Some(with) = WithConstant::of(terms).filter(|_| self.has_effort_left()) {
            let operation = Operation { operator: with.operator, is_open_first: !with.is_constant_first };
            if operation.is_monotone() {
                return self.solved(&with, operation, comparison, bound, context);
            }
        }
        match (terms.first, terms.rest) {
            (Expr::Negate(part), []) => self.number_test(Terms::of(part), comparison.flipped(), -bound, context),
            (Expr::Call(Function::Number, arguments), []) => {
                self.number_test(Terms::of(&arguments[0]), comparison, bound, context)
            }
            (Expr::Call(Function::Count | Function::Sum | Function::StringLength, _), []) => {
                self.amount(terms.first, comparison, bound, context)
            }
            (only, []) if matches!(only.result(), Type::Nodes | Type::String) => self.string_test(only, check, context),
            (first, rest) => self.computed(Wanted::Number(terms), check).unwrap_or_else(|| {
                let obstacle = if rest.is_empty() { described(first) } else { "arithmetic".into() };
                self.guess(&obstacle, context, Condition::ALWAYS)
            }),
        }
    }

    /// Moves a constant operand over to the bound, so that `price * 2 > 10` is a test of `price`.
    fn solved(
        &mut self,
        with: &WithConstant<'e>,
        operation: Operation,
        comparison: Comparison,
        bound: f64,
        context: Context,
    ) -> Condition<'e> {
        match comparison {
            Comparison::Equal => Condition::all(
                [Comparison::GreaterOrEqual, Comparison::LessOrEqual]
                    .map(|side| self.solved(with, operation, side, bound, context)),
            ),
            Comparison::NotEqual => self.solved(with, operation, Comparison::Equal, bound, context.negated()).negated(),
            _ => match operation.solved(with.constant, comparison, bound) {
                Some((comparison, bound)) => self.number_test(with.terms, comparison, bound, context),
                None => Condition::NEVER,
            },
        }
    }

    /// `count`, `sum` and `string-length` are 0 for nothing, and often that is all that is asked.
    pub fn amount(&mut self, subject: &'e Expr, comparison: Comparison, bound: f64, context: Context) -> Condition<'e> {
        let Expr::Call(function, arguments) = subject else { unreachable!("callers pass one of the three calls") };
        let is_something = |lowering: &mut Lowering<'e>, context| match function {
            Function::StringLength => lowering.string_test(&arguments[0], Check::Differs(""), context),
            _ => lowering.some(&arguments[0], Condition::ALWAYS, context),
        };
        let (for_none, for_one) = (comparison.holds(0.0, bound), comparison.holds(1.0, bound));
        let is_same_for_more =
            for_one == comparison.holds(f64::MAX, bound) && (bound < 1.0 || !comparison.is_equality());
        match (is_same_for_more && *function != Function::Sum, for_none, for_one) {
            (true, false, true) => is_something(self, context),
            (true, true, false) => is_something(self, context.negated()).negated(),
            (true, ..) => Condition::Constant(for_none),
            (false, ..) => self
                .computed(Wanted::Number(Terms::of(subject)), Check::Number(comparison, bound))
                .unwrap_or_else(|| {
                    let implied = if for_none { Condition::ALWAYS } else { is_something(self, context) };
                    self.guess(&described(subject), context, implied)
                }),
        }
    }

    /// A test such as `current > initial + 50`, as a comparison of its constant with a margin.
    /// `None` if `other` has no such constant. The comparison is none of equality.
    pub fn margin_test(&mut self, subject: &'e Expr, comparison: Comparison, other: &'e Expr) -> Option<Condition<'e>> {
        let with = WithConstant::of(Terms::of(other)).filter(|_| subject.result() != Type::Boolean)?;
        let operation = Operation { operator: with.operator, is_open_first: with.is_constant_first };
        let grows_with_constant = with.operator == Operator::Add || with.is_constant_first;
        let sides: &[bool] = match with.operator {
            _ if !operation.is_monotone() => return None,
            Operator::Add | Operator::Subtract => &[comparison.is_less() != grows_with_constant],
            // Which way a product moves depends on the sign of the other factor.
            _ => &[true, false],
        };
        let tests = sides.iter().map(|&is_greatest| {
            let within = if is_greatest { Comparison::GreaterOrEqual } else { Comparison::LessOrEqual };
            let margin = Wanted::Margin { subject, comparison, operation, base: with.terms, is_greatest };
            self.computed(margin, Check::Number(within, with.constant))
        });
        tests.collect::<Option<Vec<_>>>().map(Condition::any)
    }
}
