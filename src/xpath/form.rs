//! The expressions that only XPath 3.1 has. Each is a [`Form`] with a list of parts.

use super::atomic::{Arithmetic, AtomicType};
use super::library::Builtin;
use super::namespaces::Namespaces;
use super::pattern::Pattern;
use super::syntax::{Expr, NodeTest, Type};
use super::value::Comparison;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum Form {
    Sequence,
    Range,
    /// The condition, and the two branches.
    If,
    /// What the variable takes its values from, and the body.
    Bind(Binder, Variable),
    General(Comparison),
    Value(Comparison),
    /// `is`, `<<` and `>>`.
    Order(Comparison),
    /// The operators between the parts, applied from the left.
    Arithmetic(Vec<Arithmetic>),
    Sign {
        is_negated: bool,
    },
    Intersect,
    Except,
    /// `a ! b`, `a / b` where `b` is no axis step, and `a[b][c]`. In these three, all parts but the
    /// first have another focus.
    Map,
    Slash,
    Filter,
    Cast(Target),
    Castable(Target),
    InstanceOf(SequenceType),
    Treat(SequenceType),
    /// Keys and values in turn.
    NewMap,
    /// `[a, b]` has a member for each part, and `array { a }` one for each item.
    NewArray {
        is_curly: bool,
    },
    /// Maps or arrays, and the keys. `?*` has no second part.
    Lookup,
    /// A map or an array that is called with a key.
    Apply,
    /// If the function takes a pattern and that is known in advance, it comes along.
    Call(Builtin, Option<Pattern>),
    /// Only the planner writes these.
    Planned(Planned),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Binder {
    For,
    Let,
    Some,
    Every,
}

#[derive(Clone, Debug)]
pub(crate) struct Variable {
    /// No other variable of the XPath has it.
    pub id: u32,
    pub name: Arc<str>,
    pub result: Type,
}

#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub kind: AtomicType,
    pub allows_empty: bool,
    /// For a cast to a QName.
    pub namespaces: Namespaces,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Occurrence {
    Zero,
    One,
    Optional,
    Any,
    AtLeastOne,
}

impl Occurrence {
    pub fn allows(self, count: usize) -> bool {
        match self {
            Occurrence::Zero => count == 0,
            Occurrence::One => count == 1,
            Occurrence::Optional => count <= 1,
            Occurrence::Any => true,
            Occurrence::AtLeastOne => count >= 1,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SequenceType {
    pub item: ItemType,
    pub occurrence: Occurrence,
}

#[derive(Clone, Debug)]
pub(crate) enum ItemType {
    Any,
    Node(NodeTest),
    Atomic(AtomicType),
    /// `function(*)`, which here are the maps and the arrays.
    Function,
    Map(Option<Box<(AtomicType, SequenceType)>>),
    Array(Option<Box<SequenceType>>),
}

/// What the planner asks about an expression, in terms that the indexes can answer. None of these
/// raises an error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Planned {
    /// 0 if the part is false, 1 if it is true, and [`Planned::UNDECIDED`] if it raises an error.
    Verdict(Truth),
    /// The rank of the part's one value, when it is compared with a value of this type. It is NaN if
    /// there is none, and [`Planned::UNDECIDED`] if there are several or they cannot be compared so.
    Rank { beside: AtomicType, is_general: bool },
    /// The part's one string. It is [`Planned::UNDECIDED_TEXT`] if there is an error or any other value.
    Text { may_be_empty: bool },
    /// The same for any number of strings, each with a [`Planned::SEPARATOR`] on both sides.
    Strings,
    /// Whether some node's value is no number in XPath 1.0. In 3.1 it is then an error, or has an exponent.
    SomeNotANumber,
    /// Of a count: [`Planned::UNDECIDED`] if it is above 1, and otherwise 0.
    Several,
}

impl Planned {
    pub const UNDECIDED: f64 = f64::MAX;
    /// XML allows neither of these characters in a text.
    pub const SEPARATOR: char = '\u{1}';
    pub const UNDECIDED_TEXT: &str = "\u{2}";
}

/// How a value is taken as true or false.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Truth {
    Effective,
    /// As a subscription's result, which is true where it has no effective boolean value.
    Result,
}

impl Form {
    /// How many of the first parts have the focus of the whole.
    pub fn parts_in_focus(&self, parts: usize) -> usize {
        if matches!(self, Form::Map | Form::Slash | Form::Filter) { 1 } else { parts }
    }

    /// [`Type::Boolean`] and [`Type::String`] here include the empty sequence, and sequences of such values.
    pub fn result(&self, parts: &[Expr]) -> Type {
        let keeps_no_order = |result| if result == Type::Nodes { Type::Any } else { result };
        match self {
            Form::General(_) | Form::Value(_) | Form::Order(_) | Form::Castable(_) | Form::InstanceOf(_) => {
                Type::Boolean
            }
            Form::Bind(Binder::Some | Binder::Every, _) => Type::Boolean,
            Form::Bind(Binder::Let, _) | Form::Slash => parts[1].result(),
            Form::Bind(Binder::For, _) | Form::Map => keeps_no_order(parts[1].result()),
            Form::If => Some(parts[1].result()).filter(|&then| then == parts[2].result()).unwrap_or(Type::Any),
            Form::Intersect | Form::Except => Type::Nodes,
            Form::Filter => parts[0].result(),
            Form::Call(builtin, _) => builtin.result(),
            Form::Planned(Planned::Verdict(_) | Planned::Rank { .. } | Planned::Several) => Type::Number,
            Form::Planned(Planned::Strings | Planned::Text { .. }) => Type::String,
            Form::Planned(_) => Type::Boolean,
            _ => Type::Any,
        }
    }
}
