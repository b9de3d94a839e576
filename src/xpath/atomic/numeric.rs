//! Reading, writing, converting and rounding XPath 3.1's numbers.

use super::{Atomic, AtomicType};
use crate::xpath::raised::{Raised, Raising};
use crate::xpath::strings::trim;
use rust_decimal::{Decimal, RoundingStrategy};
use std::fmt::{Display, LowerExp};
use std::str::FromStr;

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['+', '-']).unwrap_or(text)
}

/// Whether the text is digits with at most one point among them, and perhaps a sign.
pub(super) fn is_decimal(text: &str) -> bool {
    let (whole, fraction) = unsigned(text).split_once('.').unwrap_or((unsigned(text), ""));
    whole.len() + fraction.len() > 0 && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
}

/// `text` is a decimal. Digits beyond the 28th are rounded away if they are in the fraction.
pub(super) fn parse_decimal(text: &str) -> Option<Decimal> {
    /// No later digit of the fraction can change the result by more than its last place.
    const LONGEST_FRACTION: usize = 40;
    let (whole, fraction) = unsigned(text).split_once('.').unwrap_or((unsigned(text), ""));
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let magnitude = if whole.len() + fraction.len() <= 18 {
        let digits = whole.bytes().chain(fraction.bytes()).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        Decimal::new(digits, fraction.len() as u32)
    } else {
        Decimal::from_str(&format!("0{whole:.40}.{fraction:.LONGEST_FRACTION$}0")).ok()?
    };
    Some(if text.starts_with('-') && !magnitude.is_zero() { -magnitude } else { magnitude })
}

pub(super) fn parse_float<F: FromStr>(text: &str) -> Option<F> {
    let text = trim(text);
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let is_special = text == "NaN" || unsigned(text) == "INF";
    (is_special || (is_decimal(digits) && is_decimal(exponent))).then(|| text.parse().ok())?
}

/// `xs:double(text)`, which unlike XPath 1.0's `number` knows exponents, `+` and `INF`.
pub(crate) fn parse_double(text: &str) -> Option<f64> {
    Some(crate::xpath::parse_number(text)).filter(|number| !number.is_nan()).or_else(|| parse_float(text))
}

/// The nearest double. The rounding is correct, so a greater decimal never gives a lesser double.
pub(super) fn decimal_to_double(number: Decimal) -> f64 {
    /// Up to here both the digits and the power of ten are exact, so one division rounds rightly.
    const EXACT_POWER: u32 = 22;
    match number.mantissa() {
        digits if digits.abs() < 1 << f64::MANTISSA_DIGITS && number.scale() <= EXACT_POWER => {
            digits as f64 / 10i128.pow(number.scale()) as f64
        }
        _ => number.to_string().parse().unwrap_or(f64::NAN),
    }
}

/// `shown` is the same number in its own precision, which decides how many digits it takes.
pub(super) fn written_float(number: f64, shown: impl Display + LowerExp) -> String {
    match number.abs() {
        _ if number.is_nan() => "NaN".into(),
        f64::INFINITY => if number > 0.0 { "INF" } else { "-INF" }.into(),
        size if size == 0.0 || (0.999_999_9e-6..1e6).contains(&size) && !format!("{shown:e}").ends_with("e-7") => {
            shown.to_string()
        }
        _ => {
            let text = format!("{shown:e}");
            text.replace('e', if text.contains('.') { "E" } else { ".0E" })
        }
    }
}

pub(super) fn overflow() -> Raised {
    Raised::new("FOAR0002", "a number has more than 28 digits")
}

/// The decimal with the shortest digits that identify a float.
pub(super) fn float_to_decimal(number: f64, shown: impl Display) -> Raising<Decimal> {
    if !number.is_finite() {
        return Err(Raised::new("FOCA0002", "NaN and INF are no decimals or integers"));
    }
    parse_decimal(&shown.to_string()).ok_or_else(|| Raised::new("FOCA0001", "a number has more than 28 digits"))
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rounding {
    Floor,
    Ceiling,
    HalfUp,
    HalfToEven,
}

impl Rounding {
    fn of_decimal(self, number: Decimal, places: i64) -> Option<Decimal> {
        let strategy = match self {
            Rounding::Floor => RoundingStrategy::ToNegativeInfinity,
            Rounding::Ceiling => RoundingStrategy::ToPositiveInfinity,
            Rounding::HalfUp if number.is_sign_negative() => RoundingStrategy::MidpointTowardZero,
            Rounding::HalfUp => RoundingStrategy::MidpointAwayFromZero,
            Rounding::HalfToEven => RoundingStrategy::MidpointNearestEven,
        };
        match places {
            0.. => Some(number.round_dp_with_strategy(places.min(28) as u32, strategy)),
            ..-28 => Some(Decimal::ZERO),
            _ => {
                let unit = Decimal::from_i128_with_scale(10i128.pow(-places as u32), 0);
                number.checked_div(unit)?.round_dp_with_strategy(0, strategy).checked_mul(unit)
            }
        }
    }

    fn of_double(self, number: f64, places: i64) -> f64 {
        match self {
            Rounding::Floor => number.floor(),
            Rounding::Ceiling => number.ceil(),
            Rounding::HalfUp if places == 0 => crate::xpath::round(number),
            _ if !number.is_finite() || places > 400 => number,
            _ => {
                // Moving the point in the exact digits keeps 0.285, which is a little less, from rounding up.
                let exact = format!("{:.27e}", number.abs());
                let (digits, exponent) = exact.split_once('e').unwrap_or_default();
                let exponent: i64 = exponent.parse().unwrap_or_default();
                let digits = parse_decimal(digits).map(|digits| if number < 0.0 { -digits } else { digits });
                let rounded = digits.and_then(|digits| self.of_decimal(digits, places.saturating_add(exponent)));
                rounded
                    .and_then(|digits| format!("{digits}e{exponent}").parse().ok())
                    .unwrap_or(number)
                    .copysign(number)
            }
        }
    }
}

impl Atomic<'_> {
    /// The type that arithmetic on a decimal or an integer of this type gives.
    pub(super) fn exact_result(kind: AtomicType) -> AtomicType {
        if kind == AtomicType::Decimal { kind } else { AtomicType::Integer }
    }

    /// A number rounded to so many places after the point.
    pub fn rounded(self, rounding: Rounding, places: i64) -> Raising<Self> {
        Ok(match self {
            Atomic::Decimal(kind, number) => {
                Atomic::Decimal(Atomic::exact_result(kind), rounding.of_decimal(number, places).ok_or_else(overflow)?)
            }
            Atomic::Double(number) => Atomic::Double(rounding.of_double(number, places)),
            Atomic::Float(number) => Atomic::Float(rounding.of_double(number.into(), places) as f32),
            other => other,
        })
    }

    /// A number with its sign kept, or turned.
    pub fn signed(self, is_negated: bool) -> Self {
        match self {
            Atomic::Decimal(kind, number) => Atomic::Decimal(
                Atomic::exact_result(kind),
                if is_negated && !number.is_zero() { -number } else { number },
            ),
            Atomic::Double(number) if is_negated => Atomic::Double(-number),
            Atomic::Float(number) if is_negated => Atomic::Float(-number),
            other => other,
        }
    }

    /// A number's value as a double, if it has so few digits that comparing a count with that gives the same answer.
    pub fn as_faithful_double(&self) -> Option<f64> {
        match self {
            Atomic::Decimal(_, number) if super::rank::is_short(*number) => self.to_double(),
            Atomic::Double(number) if !number.is_nan() => Some(*number),
            _ => None,
        }
    }

    /// The value of a number, as near as a float comes.
    pub(super) fn to_float(&self) -> Option<f32> {
        match self {
            Atomic::Decimal(_, number) => number.normalize().to_string().parse().ok(),
            other => other.to_double().map(|number| number as f32),
        }
    }
}
