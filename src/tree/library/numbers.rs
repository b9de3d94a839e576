//! The functions on numbers, and the aggregates.

use super::Arguments;
use crate::tree::value::Value;
use crate::xpath::atomic::{Arithmetic, Atomic, AtomicType as T, Rounding};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Raised, Raising};
use std::cmp::Ordering;

pub(super) fn function<'t>(builtin: B, arguments: &Arguments<'t>) -> Raising<Value<'t>> {
    let rounded =
        |rounding| arguments.atomic(0).map(|number| number.rounded(rounding, arguments.integer(1))).transpose();
    let of_double = |function: &dyn Fn(f64) -> f64| arguments.double(0).map(|number| Atomic::Double(function(number)));
    let second = || arguments.double(1).unwrap_or_default();
    let result = match builtin {
        B::Number => {
            Some(arguments.atomic(0).and_then(|atomic| atomic.cast(T::Double).ok()).unwrap_or(Atomic::Double(f64::NAN)))
        }
        B::Abs => arguments.atomic(0).map(|number| {
            let is_negative = number.to_double().is_some_and(f64::is_sign_negative);
            number.signed(is_negative)
        }),
        B::Ceiling => rounded(Rounding::Ceiling)?,
        B::Floor => rounded(Rounding::Floor)?,
        B::Round => rounded(Rounding::HalfUp)?,
        B::RoundHalfToEven => rounded(Rounding::HalfToEven)?,
        B::Sum => sum(&arguments[0])?
            .or_else(|| if arguments.has(1) { arguments.atomic(1) } else { Some(Atomic::integer(0)) }),
        B::Avg => sum(&arguments[0])?
            .map(|sum| Arithmetic::Divide.apply(&sum, &Atomic::integer(arguments[0].len())))
            .transpose()?,
        B::Min => extreme(&arguments[0], Ordering::Less)?,
        B::Max => extreme(&arguments[0], Ordering::Greater)?,
        B::Pi => Some(Atomic::Double(std::f64::consts::PI)),
        B::Exp => of_double(&f64::exp),
        B::Exp10 => of_double(&|power| 10f64.powf(power)),
        B::Log => of_double(&f64::ln),
        B::Log10 => of_double(&f64::log10),
        B::Pow => of_double(&|base| base.powf(second())),
        B::Sqrt => of_double(&f64::sqrt),
        B::Sin => of_double(&f64::sin),
        B::Cos => of_double(&f64::cos),
        B::Tan => of_double(&f64::tan),
        B::Asin => of_double(&f64::asin),
        B::Acos => of_double(&f64::acos),
        B::Atan => of_double(&f64::atan),
        B::Atan2 => of_double(&|rise| rise.atan2(second())),
        _ => unreachable!("it is of another family"),
    };
    Ok(result.into())
}

fn misfit(kind: T) -> Raised {
    Raised::new("FORG0006", format!("an {kind} does not fit among the values of this aggregate"))
}

fn sum<'t>(values: &Value<'t>) -> Raising<Option<Atomic<'t>>> {
    let family = |kind: T| if kind.is(T::Numeric) { T::Numeric } else { kind };
    values.atomics().try_fold(None, |sum: Option<Atomic<'t>>, next| {
        let next = next.beside(T::Double)?;
        let own = family(next.kind());
        match sum {
            None if matches!(own, T::Numeric | T::YearMonthDuration | T::DayTimeDuration) => Ok(Some(next)),
            Some(sum) if family(sum.kind()) == own => Arithmetic::Add.apply(&sum, &next).map(Some),
            _ => Err(misfit(next.kind())),
        }
    })
}

/// The result has the type that all the values are promoted to.
fn extreme<'t>(values: &Value<'t>, wanted: Ordering) -> Raising<Option<Atomic<'t>>> {
    let mut best: Option<Atomic<'t>> = None;
    for next in values.atomics() {
        let next = next.beside(T::Double)?;
        let known = best.unwrap_or_else(|| next.clone());
        let order = next.order(&known, true).map_err(|_| misfit(next.kind()))?;
        let kinds = [next.kind(), known.kind()];
        let chosen = if order == Some(wanted) || next.is_nan() { next } else { known };
        let is_uri_among_strings = chosen.kind() == T::Uri && kinds[0] != kinds[1];
        let common = [T::Double, T::Float]
            .into_iter()
            .find(|kind| kinds.contains(kind))
            .or(is_uri_among_strings.then_some(T::String));
        best = Some(common.map_or(Ok(chosen.clone()), |common| chosen.cast(common))?);
    }
    Ok(best)
}
