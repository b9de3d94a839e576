//! Casts from one atomic type to another.

use super::numeric::{float_to_decimal, is_decimal, parse_decimal, parse_double, parse_float};
use super::{Atomic, AtomicType as T, Duration, Moment, QName, Text};
use crate::xml::{is_name_char, is_name_start};
use crate::xpath::raised::{Raised, Raising};
use crate::xpath::strings::{Transform, trim, words};
use base64::Engine;
use rust_decimal::Decimal;
use std::sync::Arc;

fn invalid(text: &str, kind: T) -> Raised {
    let is_as_in_rss = matches!(kind, T::Date | T::DateTime) && text.trim_start().get(3..5) == Some(", ");
    let advice = if is_as_in_rss { "; read it with parse-ietf-date()" } else { "" };
    Raised::new("FORG0001", format!("{:?} is no {kind}{advice}", crate::xpath::strings::shortened(text)))
}

fn is_plain_name(text: &str) -> bool {
    text.starts_with(is_name_start) && text.chars().all(is_name_char)
}

impl QName {
    /// The prefix, which may be empty, and the local part.
    pub fn split(text: &str) -> Option<(&str, &str)> {
        match text.split_once(':') {
            None => is_plain_name(text).then_some(("", text)),
            Some(parts) => (is_plain_name(parts.0) && is_plain_name(parts.1)).then_some(parts),
        }
    }

    pub fn atomic(prefix: &str, namespace: &str, local: &str) -> Atomic<'static> {
        Atomic::QName(Arc::new(QName { prefix: prefix.into(), namespace: namespace.into(), local: local.into() }))
    }

    /// `namespace_of` is asked about the empty prefix too.
    pub fn resolved<'n>(text: &str, namespace_of: impl Fn(&str) -> Option<&'n str>) -> Raising<Atomic<'static>> {
        let (prefix, local) = QName::split(trim(text)).ok_or_else(|| invalid(text, T::QName))?;
        let namespace = namespace_of(prefix).or(prefix.is_empty().then_some(""));
        let namespace =
            namespace.ok_or_else(|| Raised::new("FONS0004", format!("the prefix {prefix:.40} is not declared")))?;
        Ok(QName::atomic(prefix, namespace, local))
    }
}

impl<'t> Atomic<'t> {
    /// A string cannot become a QName here, since that takes the XPath's prefixes.
    pub fn cast(&self, to: T) -> Raising<Atomic<'t>> {
        let from = self.kind();
        let number =
            self.to_double().or(if let Atomic::Boolean(value) = self { Some(u8::from(*value).into()) } else { None });
        Ok(match (self, to.primitive()) {
            _ if from == to || (matches!(to, T::Numeric | T::Any) && from.is(to)) => self.clone(),
            (_, T::Numeric) => self.cast(T::Double)?,
            (_, T::String | T::Untyped) => string_of_type(self.text(), to)?,
            (Atomic::String(_, text), _) if from != T::Uri => parse(text, to)?,
            (_, T::Boolean) if number.is_some() => {
                Atomic::Boolean(number.is_some_and(|number| number != 0.0 && !number.is_nan()))
            }
            (_, T::Double) if let Some(number) = number => Atomic::Double(number),
            (_, T::Float) if let Some(number) = number => Atomic::Float(self.to_float().unwrap_or(number as f32)),
            (Atomic::Boolean(value), T::Decimal) => decimal_of_type(u8::from(*value).into(), to)?,
            (Atomic::Decimal(_, number), T::Decimal) => decimal_of_type(*number, to)?,
            (Atomic::Double(number), T::Decimal) => decimal_of_type(float_to_decimal(*number, number)?, to)?,
            (Atomic::Float(number), T::Decimal) => decimal_of_type(float_to_decimal((*number).into(), number)?, to)?,
            (Atomic::Duration(_, duration), T::Duration) => {
                let months = if to == T::DayTimeDuration { 0 } else { duration.months };
                let seconds = if to == T::YearMonthDuration { Decimal::ZERO } else { duration.seconds };
                Atomic::Duration(to, Duration { months, seconds })
            }
            (Atomic::Moment(_, moment), T::Time) if from.is(T::DateTime) => Atomic::Moment(to, moment.narrowed(to)),
            (
                Atomic::Moment(_, moment),
                T::DateTime | T::Date | T::YearMonth | T::Year | T::MonthDay | T::Month | T::Day,
            ) if from.is(T::DateTime) || from == T::Date => moment_of_type(moment.narrowed(to), to)?,
            (Atomic::Binary(_, bytes), T::HexBinary | T::Base64Binary) => Atomic::Binary(to, bytes.clone()),
            _ => return Err(Raised::type_error(format!("an {from} cannot be cast to {to}"))),
        })
    }
}

fn decimal_of_type(number: Decimal, kind: T) -> Raising<Atomic<'static>> {
    if kind == T::Decimal {
        return Ok(Atomic::Decimal(kind, number));
    }
    let whole = number.trunc().normalize();
    let (least, greatest) = kind.integer_range();
    match (least..=greatest).contains(&whole.mantissa()) {
        true => Ok(Atomic::Decimal(kind, whole)),
        false => Err(invalid(&whole.to_string(), kind)),
    }
}

fn moment_of_type(moment: Moment, kind: T) -> Raising<Atomic<'static>> {
    match kind == T::DateTimeStamp && moment.timezone.is_none() {
        true => Err(invalid(&moment.written(kind), kind)),
        false => Ok(Atomic::Moment(kind, moment)),
    }
}

fn string_of_type(text: Text<'_>, kind: T) -> Raising<Atomic<'_>> {
    let text = match kind {
        T::String | T::Untyped => text,
        T::NormalizedString => text.replace(['\t', '\n', '\r'], " ").into(),
        _ => Transform::NormalizeSpace.applied(&text).into(),
    };
    let is_in_name = |c| is_name_char(c) || c == ':';
    let is_subtag = |(at, subtag): (usize, &str)| {
        (1..=8).contains(&subtag.len())
            && subtag.chars().all(|c| c.is_ascii_alphabetic() || (at > 0 && c.is_ascii_digit()))
    };
    let is_valid = match kind {
        T::Language => text.split('-').enumerate().all(is_subtag),
        T::NameToken => !text.is_empty() && text.chars().all(is_in_name),
        T::Name => text.starts_with(|c| is_name_start(c) || c == ':') && text.chars().all(is_in_name),
        _ => !kind.is(T::NcName) || is_plain_name(&text),
    };
    if is_valid { Ok(Atomic::String(kind, text)) } else { Err(invalid(&text, kind)) }
}

fn parse<'t>(whole: &Text<'t>, kind: T) -> Raising<Atomic<'t>> {
    let text = trim(whole);
    let parsed = match kind.primitive() {
        T::Uri => return string_of_type(whole.clone(), kind),
        T::Boolean => {
            matches!(text, "true" | "1" | "false" | "0").then(|| Atomic::Boolean(matches!(text, "true" | "1")))
        }
        T::Double => parse_double(text).map(Atomic::Double),
        T::Float => parse_float(text).map(Atomic::Float),
        T::Decimal if is_decimal(text) && (kind == T::Decimal || !text.contains('.')) => {
            let code = if kind == T::Decimal { "FOCA0001" } else { "FOCA0003" };
            let number = parse_decimal(text).ok_or_else(|| Raised::new(code, "a number has more than 28 digits"))?;
            Some(decimal_of_type(number, kind)?)
        }
        T::Decimal => None,
        T::Duration => Duration::parse(text, kind).transpose()?.map(|duration| Atomic::Duration(kind, duration)),
        T::HexBinary => {
            let digit = |byte: u8| char::from(byte).to_digit(16);
            let byte = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
            text.as_bytes().chunks(2).map(byte).collect::<Option<_>>().map(|bytes| Atomic::Binary(kind, bytes))
        }
        T::Base64Binary => {
            let bytes = base64::engine::general_purpose::STANDARD.decode(words(text).collect::<String>());
            bytes.ok().map(|bytes| Atomic::Binary(kind, bytes.into()))
        }
        T::QName | T::Notation => {
            return Err(Raised::new("XPTY0117", format!("text becomes an {kind} only by a cast")));
        }
        primitive => {
            Moment::parse(text, primitive).transpose()?.map(|moment| moment_of_type(moment, kind)).transpose()?
        }
    };
    parsed.ok_or_else(|| invalid(whole, kind))
}
