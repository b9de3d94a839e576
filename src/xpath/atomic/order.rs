//! Comparing atomic values.

use super::{Atomic, AtomicType as T};
use crate::xpath::Comparison;
use crate::xpath::raised::{Raised, Raising};
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

impl<'t> Atomic<'t> {
    /// `None` for NaN, and for unequal values of a type that has no order. An untyped value counts
    /// as a string. With `needs_order`, such a type is an error.
    pub fn order(&self, other: &Atomic<'_>, needs_order: bool) -> Raising<Option<Ordering>> {
        let sameness = |is_same: bool| is_same.then_some(Ordering::Equal);
        let (own, theirs) = (self.kind(), other.kind());
        let numbers = || self.to_double().zip(other.to_double());
        Ok(match (self, other) {
            (Atomic::String(_, left), Atomic::String(_, right)) => Some((**left).cmp(right)),
            (Atomic::Decimal(_, left), Atomic::Decimal(_, right)) => Some(left.cmp(right)),
            (Atomic::Float(_), Atomic::Decimal(..)) | (Atomic::Decimal(..), Atomic::Float(_)) => {
                self.to_float().partial_cmp(&other.to_float())
            }
            _ if let Some((left, right)) = numbers() => left.partial_cmp(&right),
            (Atomic::Boolean(left), Atomic::Boolean(right)) => Some(left.cmp(right)),
            (Atomic::Moment(_, left), Atomic::Moment(_, right))
                if own.primitive() == theirs.primitive()
                    && (!needs_order || matches!(own.primitive(), T::DateTime | T::Date | T::Time)) =>
            {
                Some(left.instant().cmp(&right.instant()))
            }
            (Atomic::Duration(_, left), Atomic::Duration(_, right)) if own == theirs && own != T::Duration => {
                Some((left.months, left.seconds).cmp(&(right.months, right.seconds)))
            }
            (Atomic::Duration(_, left), Atomic::Duration(_, right)) if !needs_order => sameness(left == right),
            (Atomic::Binary(_, left), Atomic::Binary(_, right)) if own == theirs => Some(left.cmp(right)),
            (Atomic::QName(left), Atomic::QName(right)) if !needs_order => {
                sameness((&left.local, &left.namespace) == (&right.local, &right.namespace))
            }
            _ if own == theirs => return Err(Raised::type_error(format!("values of the type {own} have no order"))),
            _ => return Err(Raised::type_error(format!("an {own} cannot be compared with an {theirs}"))),
        })
    }

    /// A value comparison, such as `eq`.
    pub fn compares(&self, comparison: Comparison, other: &Atomic<'_>) -> Raising<bool> {
        let order = self.order(other, !comparison.is_equality())?;
        Ok(comparison.holds(order.map_or(f64::NAN, |order| f64::from(order as i8)), 0.0))
    }

    /// The value as a general comparison takes it, if the other side has this type.
    pub fn beside(&self, other: T) -> Raising<Atomic<'t>> {
        match other.primitive() {
            _ if !self.is_untyped() => Ok(self.clone()),
            T::String | T::Untyped => Ok(self.clone()),
            T::Double | T::Float | T::Decimal => self.cast(T::Double),
            T::Duration => self.cast(other),
            primitive => self.cast(primitive),
        }
    }

    /// One pair of a general comparison, such as `=`.
    pub fn compares_generally(&self, comparison: Comparison, other: &Atomic<'_>) -> Raising<bool> {
        self.beside(other.kind())?.compares(comparison, &other.beside(self.kind())?)
    }

    /// Equality as `distinct-values` and `deep-equal` have it: NaN equals NaN, and nothing is an error.
    pub fn is_like(&self, other: &Atomic<'_>) -> bool {
        (self.is_nan() && other.is_nan()) || self.order(other, false) == Ok(Some(Ordering::Equal))
    }

    /// Equality as the keys of a map have it. Numbers are not rounded, and no timezone is assumed.
    pub fn is_same_key(&self, other: &Atomic<'_>) -> bool {
        match (self, other) {
            (Atomic::Decimal(_, exact), float) | (float, Atomic::Decimal(_, exact))
                if !matches!(float, Atomic::Decimal(..)) =>
            {
                let digits = |number: f64| format!("{:.60}", number + 0.0);
                let written = exact.normalize().to_string();
                float
                    .to_double()
                    .is_some_and(|float| digits(float).trim_end_matches('0').trim_end_matches('.') == written)
            }
            (Atomic::Moment(_, left), Atomic::Moment(_, right))
                if left.timezone.is_some() != right.timezone.is_some() =>
            {
                false
            }
            _ => self.is_like(other),
        }
    }

    /// Values that are the same key hash alike. So do those that are alike, with `as_floats` if any is a float.
    pub fn hash_into(&self, as_floats: bool, hasher: &mut impl Hasher) {
        match self {
            Atomic::String(_, text) => text.hash(hasher),
            Atomic::Boolean(value) => value.hash(hasher),
            Atomic::Moment(_, moment) => moment.instant().hash(hasher),
            Atomic::Duration(_, duration) => (duration.months, duration.seconds).hash(hasher),
            Atomic::Binary(_, bytes) => bytes.hash(hasher),
            Atomic::QName(name) => name.local.hash(hasher),
            _ if self.is_nan() => {}
            _ if as_floats => self.to_float().map(|number| (number + 0.0).to_bits()).hash(hasher),
            _ => self.to_double().map(crate::xpath::number_bits).hash(hasher),
        }
    }
}
