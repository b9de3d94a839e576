//! A syntax tree, written as an XPath that needs no prefixes.

use super::atomic::AtomicType;
use super::form::Form;
use super::syntax::{Axis, Expr, Move, NodeTest, Operator, Path, Start, Step};
use super::value::format_number;
use std::fmt::{self, Display, Formatter};

/// A string as an XPath literal.
pub(crate) fn quoted(text: &str) -> String {
    match (text.contains('\''), text.contains('"')) {
        (false, _) => format!("'{text}'"),
        (true, false) => format!("\"{text}\""),
        (true, true) => format!("'{}'", text.replace('\'', "''")),
    }
}

/// A number as an XPath expression. Not every number has a literal.
pub(crate) fn written_number(number: f64) -> String {
    match number {
        f64::INFINITY => "(1 div 0)".into(),
        f64::NEG_INFINITY => "(-1 div 0)".into(),
        _ if number.is_nan() => "(0 div 0)".into(),
        0.0 if number.is_sign_negative() => "-0".into(),
        _ => format_number(number),
    }
}

/// A name test. `None` admits any.
pub(crate) fn written_name(namespace: Option<&str>, local: Option<&str>) -> String {
    match (namespace, local) {
        (None, None) => "*".into(),
        (None, Some(local)) => format!("*:{local}"),
        (Some(""), Some(local)) => local.into(),
        (Some(namespace), local) => format!("Q{{{namespace}}}{}", local.unwrap_or("*")),
    }
}

impl Operator {
    pub fn symbol(self) -> &'static str {
        match self {
            Operator::Compare(comparison) => comparison.symbol(),
            Operator::Add => "+",
            Operator::Subtract => "-",
            Operator::Multiply => "*",
            Operator::Divide => "div",
            Operator::Modulo => "mod",
        }
    }
}

/// An expression, in parentheses if an operator beside it could change its meaning.
pub(crate) struct Operand<'a>(pub &'a Expr);

impl Display for Operand<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let is_closed = match self.0 {
            Expr::Path(path) => !matches!(path.start, Start::Root) || !path.steps.is_empty(),
            Expr::Shared(_) => f.alternate(),
            other => matches!(
                other,
                Expr::Literal(_)
                    | Expr::Number(_)
                    | Expr::Call(..)
                    | Expr::Matches(..)
                    | Expr::Input(_)
                    | Expr::List(_)
                    | Expr::Variable(_)
                    | Expr::ContextItem
                    | Expr::Constant(_)
                    | Expr::Form(Form::Call(..) | Form::Sequence | Form::Planned(_), _)
            ),
        };
        if is_closed { self.0.fmt(f) } else { between(f, "(", self.0, ")") }
    }
}

/// Unlike `write!`, this hands the formatter's flags on.
pub(super) fn between(f: &mut Formatter<'_>, before: &str, middle: impl Display, after: &str) -> fmt::Result {
    f.write_str(before)?;
    middle.fmt(f)?;
    f.write_str(after)
}

pub(super) fn joined(f: &mut Formatter<'_>, parts: impl Iterator<Item = impl Display>, word: &str) -> fmt::Result {
    parts.enumerate().try_for_each(|(at, part)| between(f, if at == 0 { "" } else { word }, part, ""))
}

/// With `{:#}`, a form of 3.1 is marked, and a shared part is written as its address, which is short.
impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Expr::Or(parts) => joined(f, parts.iter().map(Operand), " or "),
            Expr::And(parts) => joined(f, parts.iter().map(Operand), " and "),
            Expr::Union(parts) => joined(f, parts.iter().map(Operand), " | "),
            Expr::Chain(first, rest) => {
                Operand(first).fmt(f)?;
                rest.iter().try_for_each(|(operator, part)| {
                    write!(f, " {} ", operator.symbol())?;
                    Operand(part).fmt(f)
                })
            }
            Expr::Negate(part) => between(f, "-", Operand(part), ""),
            Expr::Path(path) => path.fmt(f),
            Expr::Literal(text) => f.write_str(&quoted(text)),
            Expr::Number(number) => f.write_str(&written_number(*number)),
            Expr::Call(function, arguments) => {
                write!(f, "{}(", function.name())?;
                joined(f, arguments.iter(), ", ")?;
                f.write_str(")")
            }
            Expr::Matches(subject, pattern) => {
                between(f, "matches(", subject, &format!(", {})", quoted(pattern.source())))
            }
            Expr::List(list) => {
                f.write_str("(")?;
                joined(f, list.items().iter().map(|item| Expr::of_atomic(item.clone())), ", ")?;
                f.write_str(")")
            }
            Expr::Input(slot) => write!(f, "$v{slot}"),
            Expr::Variable(variable) => write!(f, "${}", variable.name),
            Expr::ContextItem => f.write_str("."),
            Expr::Constant(constant) => match constant.kind() {
                AtomicType::Integer if f.alternate() => write!(f, "′{}", &*constant.text()),
                AtomicType::Integer if !constant.text().starts_with('-') => f.write_str(&constant.text()),
                kind => write!(f, "{kind}({})", quoted(&constant.text())),
            },
            Expr::Form(form, parts) => {
                f.write_str(if f.alternate() { "′" } else { "" })?;
                form.write(parts, f)
            }
            Expr::Shared(shared) if f.alternate() => write!(f, "#{:p}", *shared),
            Expr::Shared(shared) => shared.expr.fmt(f),
        }
    }
}

fn predicates(f: &mut Formatter<'_>, predicates: &[Expr]) -> fmt::Result {
    predicates.iter().try_for_each(|predicate| between(f, "[", predicate, "]"))
}

impl Display for Path {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut needs_slash = true;
        match (&self.start, self.steps.first()) {
            (Start::Root, None) => f.write_str("/")?,
            (Start::Root, Some(step)) if step.is_to_the_message() => needs_slash = false,
            (Start::Root, _) => {}
            (Start::Context, Some(Step { to: Move::Alternatives(_), .. }) | None) => f.write_str(".")?,
            (Start::Context, Some(step)) if step.is_double_slash() => f.write_str(".")?,
            (Start::Context, _) => needs_slash = false,
            (Start::Filtered(nodes, filters), _) => {
                between(f, "(", nodes, ")")?;
                predicates(f, filters)?;
            }
        }
        for (at, step) in self.steps.iter().enumerate() {
            f.write_str(if std::mem::replace(&mut needs_slash, true) { "/" } else { "" })?;
            if !step.is_double_slash() || self.steps.get(at + 1).is_none_or(Step::is_double_slash) {
                step.fmt(f)?;
            }
        }
        Ok(())
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.to {
            Move::Alternatives(nodes) => between(f, "(", nodes, ")")?,
            Move::Repeat(nodes) => between(f, "repeat(", nodes, ")")?,
            Move::Axis(Axis::Parent, NodeTest::Node) => f.write_str("..")?,
            Move::Axis(Axis::Child, test) if !matches!(test, NodeTest::Attribute(_) | NodeTest::Namespace) => {
                test.fmt(f)?
            }
            Move::Axis(_, NodeTest::Name(test)) if self.is_to_the_message() => {
                f.write_str(&written_header(test.local.as_deref()))?
            }
            Move::Axis(Axis::Attribute, test) => write!(f, "@{test}")?,
            Move::Axis(axis, test) => write!(f, "{}::{test}", axis.name())?,
        }
        predicates(f, &self.predicates)
    }
}

impl Display for NodeTest {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            NodeTest::Name(test) => f.write_str(&written_name(test.namespace.as_deref(), test.local.as_deref())),
            NodeTest::Element(name) => write!(f, "element({})", NodeTest::Name(name.clone())),
            NodeTest::Attribute(name) => write!(f, "attribute({})", NodeTest::Name(name.clone())),
            NodeTest::Namespace => f.write_str("namespace-node()"),
            NodeTest::Document(None) => f.write_str("document-node()"),
            NodeTest::Document(Some(root)) => write!(f, "document-node({})", NodeTest::Element(root.clone())),
            NodeTest::Nothing => f.write_str("element(*, xs:NOTATION)"),
            NodeTest::Node => f.write_str("node()"),
            NodeTest::Text => f.write_str("text()"),
            NodeTest::Comment => f.write_str("comment()"),
            NodeTest::Instruction(target) => {
                write!(f, "processing-instruction({})", target.as_deref().map(quoted).unwrap_or_default())
            }
        }
    }
}

/// The call that stands for an attribute of the document node.
pub(crate) fn written_header(local: Option<&str>) -> String {
    match local {
        Some(crate::xml::SOURCE_NAME) => "source()".into(),
        _ => format!("header({})", local.map_or("*".into(), quoted)),
    }
}
