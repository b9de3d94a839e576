//! Numbers as text. XPath 1.0 reads no exponent, so one is written out.

use crate::xml::{DocumentErrorKind, Fault};

/// Doubles need up to 324.
const LARGEST_EXPONENT: usize = 1000;

pub(super) enum Form {
    Plain,
    Exponent,
    NoNumber,
}

/// What follows one or more digits.
#[inline(always)]
fn after_digits(bytes: &[u8]) -> Option<&[u8]> {
    let count = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (count > 0).then(|| &bytes[count..])
}

#[inline(always)]
pub(super) fn form(word: &[u8]) -> Form {
    let after_whole = match word.strip_prefix(b"-").unwrap_or(word) {
        [b'0', rest @ ..] => Some(rest),
        digits => after_digits(digits),
    };
    match after_whole.and_then(|rest| rest.strip_prefix(b".").map_or(Some(rest), after_digits)) {
        Some([]) => Form::Plain,
        Some([b'e' | b'E', b'+' | b'-', digits @ ..] | [b'e' | b'E', digits @ ..])
            if matches!(after_digits(digits), Some([])) =>
        {
            Form::Exponent
        }
        _ => Form::NoNumber,
    }
}

/// The same digits with the point moved, for a number that has an exponent.
pub(super) fn written_out(number: &str) -> Result<String, Fault> {
    let (sign, unsigned) = number.split_at(usize::from(number.starts_with('-')));
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent = exponent.parse::<isize>().ok().filter(|exponent| exponent.unsigned_abs() <= LARGEST_EXPONENT);
    let exponent = exponent.ok_or_else(|| {
        let why = format!("a number's exponent has a fixed limit of {LARGEST_EXPONENT}, since it is written out");
        Fault::new(DocumentErrorKind::Limit, 0, why)
    })?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let point = whole.len() as isize + exponent;
    let zeros = |count: isize| "0".repeat(count.max(0) as usize);
    let digits = [&zeros(-point), whole, fraction, &zeros(exponent - fraction.len() as isize)].concat();
    let (whole, fraction) = digits.split_at(point.max(0) as usize);
    let whole = Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    Ok([sign, whole, if fraction.is_empty() { "" } else { "." }, fraction].concat())
}
