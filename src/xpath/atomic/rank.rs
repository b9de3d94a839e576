//! Ranks: the doubles that stand for dates, decimals and strings in an ordered index.
//!
//! A double cannot hold every decimal. But it tells apart all that have at most 15 digits, and leaves
//! other doubles between them. So only such *short* constants are indexed, and a longer value that
//! would share a rank with one is moved to the next double on its own side. Comparing ranks is then exact.

use super::numeric::{decimal_to_double, parse_decimal};
use super::{Atomic, AtomicType as T};
use rust_decimal::Decimal;
use std::cmp::Ordering;

pub(super) fn is_short(number: Decimal) -> bool {
    number.normalize().mantissa().abs() < 10i128.pow(f64::DIGITS)
}

fn decimal_rank(number: Decimal) -> f64 {
    let nearest = decimal_to_double(number.normalize());
    let short =
        (!is_short(number)).then(|| parse_decimal(&nearest.to_string())).flatten().filter(|&short| is_short(short));
    match short.map(|short| number.cmp(&short)) {
        Some(Ordering::Greater) => nearest.next_up(),
        Some(Ordering::Less) => nearest.next_down(),
        _ => nearest,
    }
}

impl Atomic<'_> {
    /// The exact number by which values of its type are ordered.
    fn measure(&self) -> Option<Decimal> {
        match self {
            Atomic::Decimal(_, number) => Some(*number),
            Atomic::Moment(kind, moment) if matches!(kind.primitive(), T::DateTime | T::Date | T::Time) => {
                Some(moment.instant())
            }
            Atomic::Duration(T::YearMonthDuration, duration) => Some(duration.months.into()),
            Atomic::Duration(T::DayTimeDuration, duration) => Some(duration.seconds),
            _ => None,
        }
    }

    /// Its rank, if it is a constant that can be indexed.
    pub fn rank_as_bound(&self) -> Option<f64> {
        match self {
            Atomic::String(kind, text) => kind.is(T::String).then(|| string_rank(text)),
            Atomic::Double(number) => Some(*number).filter(|number| number.abs() < f64::MAX),
            _ => self.measure().filter(|&measure| is_short(measure)).map(decimal_rank),
        }
    }

    /// Its rank among the constants whose [`comparable`](T::comparable) type is `kind`. Only strings
    /// can have the rank of a constant that they differ from.
    pub fn rank_beside(&self, kind: T) -> Option<f64> {
        match (self, kind) {
            (Atomic::String(_, text), T::String) => Some(string_rank(text)),
            (_, T::Double) | (Atomic::Double(_), T::Decimal) => self.to_double(),
            _ => self.measure().filter(|_| self.kind().comparable() == kind).map(decimal_rank),
        }
    }
}

/// The text as a fraction in which each byte narrows the interval, as in arithmetic coding. Digits
/// and the punctuation of dates get wide parts, so that a double can tell ten or more of them apart.
fn string_rank(text: &str) -> f64 {
    /// Up to this, a double holds every whole number.
    const WHOLE: u64 = 1 << f64::MANTISSA_DIGITS;
    const WIDE: std::ops::RangeInclusive<u8> = b'-'..=b':';
    const WIDTH: u64 = 128;
    let share = |byte: u8| if WIDE.contains(&byte) { WIDTH } else { 1 };
    let below =
        |byte: u8| u64::from(byte) + (WIDTH - 1) * u64::from(byte.clamp(*WIDE.start(), WIDE.end() + 1) - WIDE.start());
    let total = below(u8::MAX) + 1;
    let (mut start, mut length) = (0, WHOLE);
    for byte in text.bytes() {
        let unit = length / total;
        if unit == 0 {
            break;
        }
        start += unit * below(byte);
        length = unit * share(byte);
    }
    start as f64
}
