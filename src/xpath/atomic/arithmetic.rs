//! XPath 3.1's arithmetic on numbers, dates and durations.

use super::numeric::{float_to_decimal, overflow};
use super::{Atomic, AtomicType as T, Duration, Rounding};
use crate::xpath::Operator;
use crate::xpath::raised::{Raised, Raising};
use rust_decimal::Decimal;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    IntegerDivide,
    Modulo,
}

fn division_by_zero() -> Raised {
    Raised::new("FOAR0001", "division by zero")
}

impl Arithmetic {
    /// The operator of XPath 1.0 that does the same to doubles.
    pub fn on_doubles(self) -> Option<Operator> {
        Some(match self {
            Arithmetic::Add => Operator::Add,
            Arithmetic::Subtract => Operator::Subtract,
            Arithmetic::Multiply => Operator::Multiply,
            Arithmetic::Divide => Operator::Divide,
            Arithmetic::Modulo => Operator::Modulo,
            Arithmetic::IntegerDivide => return None,
        })
    }

    pub fn symbol(self) -> &'static str {
        self.on_doubles().map_or("idiv", Operator::symbol)
    }

    /// An untyped operand counts as a double.
    pub fn apply<'t>(self, left: &Atomic<'t>, right: &Atomic<'t>) -> Raising<Atomic<'t>> {
        use Arithmetic::{Add, Divide, Multiply, Subtract};
        let (left, right) = (&left.beside(T::Double)?, &right.beside(T::Double)?);
        let is_measured = |kind: T| matches!(kind, T::YearMonthDuration | T::DayTimeDuration);
        let is_shifted = |moment: T, duration: T| match moment.primitive() {
            T::DateTime | T::Date => is_measured(duration),
            other => other == T::Time && duration == T::DayTimeDuration,
        };
        let turned = |duration: &Duration| Duration { months: -duration.months, seconds: -duration.seconds };
        match (left, self, right) {
            (Atomic::Decimal(own, left), _, Atomic::Decimal(theirs, right)) => {
                let kind = match self {
                    Arithmetic::IntegerDivide => T::Integer,
                    _ if self == Divide || *own == T::Decimal => T::Decimal,
                    _ => Atomic::exact_result(*theirs),
                };
                self.on_decimals(*left, *right).map(|number| Atomic::Decimal(kind, number))
            }
            _ if left.kind().is(T::Numeric) && right.kind().is(T::Numeric) => self.on_floats(left, right),
            (Atomic::Duration(kind, left), Add | Subtract, Atomic::Duration(other, right))
                if kind == other && is_measured(*kind) =>
            {
                let right = if self == Add { *right } else { turned(right) };
                let sum =
                    Duration::new(Some((left.months + right.months).into()), left.seconds.checked_add(right.seconds));
                sum.map(|sum| Atomic::Duration(*kind, sum))
            }
            (Atomic::Duration(kind, left), Divide, Atomic::Duration(other, right))
                if kind == other && is_measured(*kind) =>
            {
                let [left, right] = [left, right].map(|duration| duration.seconds + Decimal::from(duration.months));
                self.on_decimals(left, right).map(|ratio| Atomic::Decimal(T::Decimal, ratio))
            }
            (Atomic::Duration(kind, duration), Multiply | Divide, factor)
            | (factor, Multiply, Atomic::Duration(kind, duration))
                if is_measured(*kind) && factor.kind().is(T::Numeric) =>
            {
                self.scaled(*duration, factor).map(|duration| Atomic::Duration(*kind, duration))
            }
            (Atomic::Moment(kind, moment), Add | Subtract, Atomic::Duration(other, duration))
            | (Atomic::Duration(other, duration), Add, Atomic::Moment(kind, moment))
                if is_shifted(*kind, *other) =>
            {
                let moved = moment.plus(if self == Add { *duration } else { turned(duration) }, *kind)?;
                Ok(Atomic::Moment(kind.primitive(), moved))
            }
            (Atomic::Moment(kind, left), Subtract, Atomic::Moment(other, right))
                if kind.primitive() == other.primitive() && is_shifted(*kind, T::DayTimeDuration) =>
            {
                Ok(Atomic::Duration(T::DayTimeDuration, Duration::of_seconds(left.instant() - right.instant())))
            }
            _ => Err(Raised::type_error(format!("there is no {} {} {}", left.kind(), self.symbol(), right.kind()))),
        }
    }

    fn on_decimals(self, left: Decimal, right: Decimal) -> Raising<Decimal> {
        let result = match self {
            Arithmetic::Add => left.checked_add(right),
            Arithmetic::Subtract => left.checked_sub(right),
            Arithmetic::Multiply => left.checked_mul(right),
            _ if right.is_zero() => return Err(division_by_zero()),
            Arithmetic::Divide => left.checked_div(right),
            Arithmetic::Modulo => left.checked_rem(right),
            // A quotient is rounded in its last place, which could carry into the whole part.
            Arithmetic::IntegerDivide => left
                .checked_rem(right)
                .and_then(|rest| (left - rest).checked_div(right))
                .map(|whole| whole.round().normalize()),
        };
        result.ok_or_else(overflow)
    }

    /// One of the two numbers is a double or a float.
    fn on_floats<'t>(self, left: &Atomic<'t>, right: &Atomic<'t>) -> Raising<Atomic<'t>> {
        let is_double = left.kind() == T::Double || right.kind() == T::Double;
        let [left, right] = [left, right].map(|number| {
            if is_double { number.to_double() } else { number.to_float().map(f64::from) }.unwrap_or(f64::NAN)
        });
        // A double holds the exact result for two floats well enough that rounding it again does no harm.
        let typed = |number: f64| if is_double { Atomic::Double(number) } else { Atomic::Float(number as f32) };
        match self.on_doubles() {
            Some(operator) => Ok(typed(operator.on_numbers(left, right))),
            None if right == 0.0 => Err(division_by_zero()),
            None => {
                typed(left / right).cast(T::Integer).map_err(|_| Raised::new("FOAR0002", "idiv has no integer to give"))
            }
        }
    }

    fn scaled(self, duration: Duration, factor: &Atomic<'_>) -> Raising<Duration> {
        let number = factor.to_double().unwrap_or(f64::NAN);
        let factor = match factor {
            _ if number.is_nan() => return Err(Raised::new("FOCA0005", "a duration cannot be scaled by NaN")),
            Atomic::Decimal(_, exact) => *exact,
            _ => match float_to_decimal(number, number) {
                Ok(factor) => factor,
                Err(_) if self == Arithmetic::Divide || duration == Duration::default() => {
                    return Ok(Duration::default());
                }
                Err(_) => return Err(super::duration::overflow()),
            },
        };
        let months = self.on_decimals(duration.months.into(), factor).ok();
        let months = months.and_then(|months| match Atomic::Decimal(T::Decimal, months).rounded(Rounding::HalfUp, 0) {
            Ok(Atomic::Decimal(_, whole)) => Some(whole),
            _ => None,
        });
        Duration::new(months, self.on_decimals(duration.seconds, factor).ok())
    }
}
