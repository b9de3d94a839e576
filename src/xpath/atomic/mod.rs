//! XPath 3.1's atomic values: their types, texts, casts, order and arithmetic.

mod arithmetic;
mod cast;
mod duration;
mod moment;
mod numeric;
mod order;
mod rank;
mod text;
mod types;

pub(crate) use arithmetic::Arithmetic;
pub(crate) use duration::Duration;
pub(crate) use moment::Moment;
pub(crate) use numeric::{Rounding, parse_double};
pub(crate) use text::Text;
pub(crate) use types::AtomicType;

use base64::Engine;
use numeric::decimal_to_double;
use rust_decimal::Decimal;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Atomic<'t> {
    /// A string or one of its subtypes, a URI, or a node's untyped value.
    String(AtomicType, Text<'t>),
    Boolean(bool),
    /// A decimal, an integer, or one of their subtypes.
    Decimal(AtomicType, Decimal),
    Double(f64),
    Float(f32),
    /// A date, a time, both, or a part of a date.
    Moment(AtomicType, Moment),
    Duration(AtomicType, Duration),
    Binary(AtomicType, Arc<[u8]>),
    QName(Arc<QName>),
}

#[derive(Debug, PartialEq)]
pub(crate) struct QName {
    /// These two are empty where there is none.
    pub prefix: String,
    pub namespace: String,
    pub local: String,
}

impl<'t> Atomic<'t> {
    pub fn string(text: impl Into<Text<'t>>) -> Atomic<'t> {
        Atomic::String(AtomicType::String, text.into())
    }

    pub fn integer(number: impl Into<Decimal>) -> Atomic<'t> {
        Atomic::Decimal(AtomicType::Integer, number.into())
    }

    pub fn kind(&self) -> AtomicType {
        match self {
            Atomic::Boolean(_) => AtomicType::Boolean,
            Atomic::Double(_) => AtomicType::Double,
            Atomic::Float(_) => AtomicType::Float,
            Atomic::QName(_) => AtomicType::QName,
            Atomic::String(kind, _)
            | Atomic::Decimal(kind, _)
            | Atomic::Moment(kind, _)
            | Atomic::Duration(kind, _)
            | Atomic::Binary(kind, _) => *kind,
        }
    }

    pub fn is_untyped(&self) -> bool {
        self.kind() == AtomicType::Untyped
    }

    pub fn is_nan(&self) -> bool {
        matches!(self, Atomic::Double(_) | Atomic::Float(_)) && self.to_double().is_some_and(f64::is_nan)
    }

    /// The value of a number, as near as a double comes.
    pub fn to_double(&self) -> Option<f64> {
        match *self {
            Atomic::Decimal(_, number) => Some(decimal_to_double(number)),
            Atomic::Double(number) => Some(number),
            Atomic::Float(number) => Some(number.into()),
            _ => None,
        }
    }

    pub fn to_integer(&self) -> Option<i128> {
        if let Atomic::Decimal(_, number) = self { Some(number.trunc().normalize().mantissa()) } else { None }
    }

    /// What it gives when it is cast to a string.
    pub fn text(&self) -> Text<'t> {
        match self {
            Atomic::String(_, text) => text.clone(),
            Atomic::Boolean(value) => if *value { "true" } else { "false" }.into(),
            Atomic::Decimal(_, number) => number.normalize().to_string().into(),
            Atomic::Double(number) => numeric::written_float(*number, number).into(),
            Atomic::Float(number) => numeric::written_float((*number).into(), number).into(),
            Atomic::Moment(kind, moment) => moment.written(*kind).into(),
            Atomic::Duration(kind, duration) => duration.written(*kind).into(),
            Atomic::Binary(AtomicType::HexBinary, bytes) => {
                bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>().into()
            }
            Atomic::Binary(_, bytes) => base64::engine::general_purpose::STANDARD.encode(bytes).into(),
            Atomic::QName(name) if name.prefix.is_empty() => name.local.clone().into(),
            Atomic::QName(name) => format!("{}:{}", name.prefix, name.local).into(),
        }
    }

    /// The bytes that it holds beyond its fixed size.
    pub fn extra_bytes(&self) -> usize {
        match self {
            Atomic::String(_, text) => text.len(),
            Atomic::Binary(_, bytes) => bytes.len(),
            Atomic::QName(name) => name.prefix.len() + name.namespace.len() + name.local.len(),
            _ => 0,
        }
    }

    /// The same value, borrowing nothing.
    pub fn detached(self) -> Atomic<'static> {
        match self {
            Atomic::String(kind, text) => Atomic::String(kind, text.to_string().into()),
            Atomic::Boolean(value) => Atomic::Boolean(value),
            Atomic::Decimal(kind, number) => Atomic::Decimal(kind, number),
            Atomic::Double(number) => Atomic::Double(number),
            Atomic::Float(number) => Atomic::Float(number),
            Atomic::Moment(kind, moment) => Atomic::Moment(kind, moment),
            Atomic::Duration(kind, duration) => Atomic::Duration(kind, duration),
            Atomic::Binary(kind, bytes) => Atomic::Binary(kind, bytes),
            Atomic::QName(name) => Atomic::QName(name),
        }
    }
}
