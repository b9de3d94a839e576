//! The forms and types of XPath 3.1, written out.
//!
//! Several are spelt like something in 1.0 that has another meaning. So where a text serves as an
//! identity, [`Expr::identity`] adds which parts are of 3.1.

use super::atomic::AtomicType;
use super::display::{Operand, between, joined};
use super::form::{Binder, Form, ItemType, Occurrence, Planned, SequenceType, Target, Truth};
use super::syntax::Expr;
use super::value::Comparison;
use std::fmt::{self, Display, Formatter};

impl Form {
    pub(super) fn write(&self, parts: &[Expr], f: &mut Formatter<'_>) -> fmt::Result {
        let operands = || parts.iter().map(Operand);
        let listed = |f: &mut Formatter<'_>, open: &str, close: &str| {
            f.write_str(open)?;
            joined(f, parts.iter(), ", ")?;
            f.write_str(close)
        };
        let infix = match self {
            Form::Sequence => return listed(f, "(", ")"),
            Form::NewArray { is_curly: false } => return listed(f, "[", "]"),
            Form::NewArray { is_curly: true } => return listed(f, "array{", "}"),
            Form::Call(builtin, _) => return listed(f, &format!("{}(", builtin.name()), ")"),
            Form::Planned(planned) => return listed(f, &format!("{planned}("), ")"),
            Form::NewMap => {
                f.write_str("map{")?;
                operands().enumerate().try_for_each(|(at, part)| {
                    between(f, if at == 0 { "" } else { [", ", " : "][at % 2] }, part, "")
                })?;
                return f.write_str("}");
            }
            Form::If => {
                between(f, "if (", &parts[0], ") then ")?;
                return joined(f, operands().skip(1), " else ");
            }
            Form::Bind(binder, variable) => {
                let [word, source, body] = match binder {
                    Binder::For => ["for", "in", " return "],
                    Binder::Let => ["let", ":=", " return "],
                    Binder::Some => ["some", "in", " satisfies "],
                    Binder::Every => ["every", "in", " satisfies "],
                };
                write!(f, "{word} ${} {source} ", variable.name)?;
                body
            }
            Form::Arithmetic(operators) => {
                Operand(&parts[0]).fmt(f)?;
                let mut rest = operators.iter().zip(operands().skip(1));
                return rest.try_for_each(|(operator, part)| between(f, &format!(" {} ", operator.symbol()), part, ""));
            }
            Form::Sign { is_negated } => {
                return between(f, if *is_negated { "-" } else { "+" }, Operand(&parts[0]), "");
            }
            Form::Cast(target) if target.allows_empty && target.kind != AtomicType::QName => {
                return listed(f, &format!("{}(", target.kind), ")");
            }
            Form::Cast(target) => return between(f, "", Operand(&parts[0]), &format!(" cast as {target}")),
            Form::Castable(target) => return between(f, "", Operand(&parts[0]), &format!(" castable as {target}")),
            Form::InstanceOf(kind) => return between(f, "", Operand(&parts[0]), &format!(" instance of {kind}")),
            Form::Treat(kind) => return between(f, "", Operand(&parts[0]), &format!(" treat as {kind}")),
            Form::Filter | Form::Lookup | Form::Apply => {
                between(f, "(", &parts[0], ")")?;
                return match (self, &parts[1..]) {
                    (Form::Filter, predicates) => {
                        predicates.iter().try_for_each(|predicate| between(f, "[", predicate, "]"))
                    }
                    (Form::Lookup, []) => f.write_str("?*"),
                    (Form::Lookup, keys) => between(f, "?(", &keys[0], ")"),
                    (_, arguments) => {
                        f.write_str("(")?;
                        joined(f, arguments.iter(), ", ")?;
                        f.write_str(")")
                    }
                };
            }
            Form::General(comparison) => &format!(" {} ", comparison.symbol()),
            Form::Value(comparison) => match comparison {
                Comparison::Equal => " eq ",
                Comparison::NotEqual => " ne ",
                Comparison::Less => " lt ",
                Comparison::LessOrEqual => " le ",
                Comparison::Greater => " gt ",
                Comparison::GreaterOrEqual => " ge ",
            },
            Form::Order(Comparison::Less) => " << ",
            Form::Order(Comparison::Greater) => " >> ",
            Form::Order(_) => " is ",
            Form::Range => " to ",
            Form::Intersect => " intersect ",
            Form::Except => " except ",
            Form::Map => " ! ",
            Form::Slash => {
                between(f, "(", &parts[0], ")/")?;
                return between(f, "(", &parts[1], ")");
            }
        };
        joined(f, operands(), infix)
    }
}

impl Display for Planned {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Planned::Verdict(Truth::Effective) => f.write_str("verdict"),
            Planned::Verdict(Truth::Result) => f.write_str("result-verdict"),
            Planned::Text { may_be_empty } => f.write_str(if *may_be_empty { "text-or-empty" } else { "one-text" }),
            Planned::Rank { beside, is_general } => {
                write!(f, "{}rank-as-{}", if *is_general { "" } else { "value-" }, &beside.to_string()["xs:".len()..])
            }
            Planned::Strings => f.write_str("listed"),
            Planned::SomeNotANumber => f.write_str("some-not-a-number"),
            Planned::Several => f.write_str("several"),
        }
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.kind, if self.allows_empty { "?" } else { "" })?;
        // What a string is cast to depends on the prefixes.
        let mut bindings = self.namespaces.iter().filter(|_| self.kind == AtomicType::QName);
        bindings.try_for_each(|(prefix, uri)| write!(f, " (: {prefix} = {uri:?} :)"))
    }
}

impl Display for SequenceType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mark = match self.occurrence {
            Occurrence::Zero => return f.write_str("empty-sequence()"),
            Occurrence::One => "",
            Occurrence::Optional => "?",
            Occurrence::Any => "*",
            Occurrence::AtLeastOne => "+",
        };
        match &self.item {
            ItemType::Any => write!(f, "item(){mark}"),
            ItemType::Node(test) => write!(f, "{test}{mark}"),
            ItemType::Atomic(kind) => write!(f, "{kind}{mark}"),
            ItemType::Function => write!(f, "function(*){mark}"),
            ItemType::Map(None) => write!(f, "map(*){mark}"),
            ItemType::Map(Some(entry)) => write!(f, "map({}, {}){mark}", entry.0, entry.1),
            ItemType::Array(None) => write!(f, "array(*){mark}"),
            ItemType::Array(Some(member)) => write!(f, "array({member}){mark}"),
        }
    }
}
