//! The syntax tree. Chains of operators are lists, so its depth follows the brackets alone.

use super::atomic::Atomic;
use super::form::{Form, Variable};
use super::function::Function;
use super::library::Builtin;
use super::list::List;
use super::pattern::Pattern;
use super::value::Comparison;
use crate::xml::{MESSAGE_NAMESPACE, NameTest};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Nodes,
    Boolean,
    Number,
    String,
    /// It is known only when the expression is evaluated.
    Any,
}

/// `Chain`, `Negate`, `Number`, `Call` and `Matches` have the meaning of XPath 1.0, and the last four
/// variants exist only in 3.1. The others mean the same in both.
#[derive(Clone, Debug)]
pub(crate) enum Expr {
    Or(Vec<Expr>),
    And(Vec<Expr>),
    /// Operators of one precedence, applied from the left.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    Negate(Box<Expr>),
    Union(Vec<Expr>),
    Path(Path),
    Literal(Box<str>),
    Number(f64),
    /// An argument that defaults to the context node is filled in.
    Call(Function, Vec<Expr>),
    /// `matches` with a pattern that is known in advance.
    Matches(Box<Expr>, Pattern),
    /// In 3.1 a sequence. In 1.0 it stands only after `=`, and then for any of its items.
    List(Arc<List>),
    /// A value that the evaluator was given. Only the planner puts these in.
    Input(usize),
    /// A part that many expressions have in common. Its value is remembered for each context node.
    Shared(Arc<Shared>),
    Constant(Atomic<'static>),
    /// `.` where it need not be a node.
    ContextItem,
    Variable(Variable),
    Form(Form, Vec<Expr>),
}

/// An expression that does not depend on the context's position, with what is often asked of it.
#[derive(Debug)]
pub(crate) struct Shared {
    pub expr: Expr,
    is_context_free: bool,
    has_predicates: bool,
}

impl Shared {
    pub fn new(expr: Expr) -> Shared {
        Shared { is_context_free: expr.is_context_free(), has_predicates: expr.has_predicates(), expr }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operator {
    Compare(Comparison),
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

impl Operator {
    /// A comparison gives 1 or 0.
    #[inline]
    pub fn on_numbers(self, left: f64, right: f64) -> f64 {
        match self {
            Operator::Compare(comparison) => f64::from(u8::from(comparison.holds(left, right))),
            Operator::Add => left + right,
            Operator::Subtract => left - right,
            Operator::Multiply => left * right,
            Operator::Divide => left / right,
            Operator::Modulo => left % right,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub start: Start,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub(crate) enum Start {
    Root,
    Context,
    /// A node-set, and predicates on it in document order.
    Filtered(Box<Expr>, Vec<Expr>),
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub to: Move,
    pub predicates: Vec<Expr>,
    /// Where the step ends in the XPath's text, before its predicates and after each of them.
    pub ends: StepEnds,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct StepEnds {
    pub test: usize,
    pub predicates: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) enum Move {
    Axis(Axis, NodeTest),
    /// `(b|c/d)` as a step.
    Alternatives(Box<Expr>),
    /// `repeat(b/c)`: the path, taken one or more times.
    Repeat(Box<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Axis {
    Child,
    Descendant,
    DescendantOrSelf,
    Attribute,
    Itself,
    Parent,
    Ancestor,
    AncestorOrSelf,
    FollowingSibling,
    PrecedingSibling,
    Following,
    Preceding,
    Namespace,
}

const AXES: [(&str, Axis); 13] = [
    ("child", Axis::Child),
    ("descendant", Axis::Descendant),
    ("descendant-or-self", Axis::DescendantOrSelf),
    ("attribute", Axis::Attribute),
    ("self", Axis::Itself),
    ("parent", Axis::Parent),
    ("ancestor", Axis::Ancestor),
    ("ancestor-or-self", Axis::AncestorOrSelf),
    ("following-sibling", Axis::FollowingSibling),
    ("preceding-sibling", Axis::PrecedingSibling),
    ("following", Axis::Following),
    ("preceding", Axis::Preceding),
    ("namespace", Axis::Namespace),
];

impl Axis {
    pub fn named(name: &str) -> Option<Axis> {
        AXES.iter().find(|axis| axis.0 == name).map(|axis| axis.1)
    }

    pub fn name(self) -> &'static str {
        AXES.iter().find(|axis| axis.1 == self).map_or("", |axis| axis.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum NodeTest {
    Name(NameTest),
    Node,
    Text,
    Comment,
    Instruction(Option<Box<str>>),
    /// These two stand where the axis is of another kind, and in types.
    Element(NameTest),
    Attribute(NameTest),
    Namespace,
    /// With a test for its root element.
    Document(Option<NameTest>),
    /// A test for a type that only validation could give.
    Nothing,
}

impl Step {
    pub fn new(axis: Axis, test: NodeTest) -> Step {
        Step { to: Move::Axis(axis, test), predicates: Vec::new(), ends: StepEnds::default() }
    }

    pub fn with_predicates(&self, predicates: &[Expr]) -> Step {
        Step { to: self.to.clone(), predicates: predicates.to_vec(), ends: StepEnds::default() }
    }

    /// Whether its positions count elements, attributes or text nodes of one parent, in document order.
    pub fn counts_siblings(&self) -> bool {
        matches!(
            self.to,
            Move::Axis(Axis::Child, NodeTest::Name(_) | NodeTest::Text)
                | Move::Axis(Axis::Attribute, NodeTest::Name(_) | NodeTest::Node)
        )
    }

    /// Whether this is what `//` stands for.
    pub fn is_double_slash(&self) -> bool {
        matches!(self.to, Move::Axis(Axis::DescendantOrSelf, NodeTest::Node)) && self.predicates.is_empty()
    }

    /// Whether it leads to a header or to the source.
    pub fn is_to_the_message(&self) -> bool {
        matches!(&self.to, Move::Axis(_, NodeTest::Name(test)) if test.namespace.as_deref() == Some(MESSAGE_NAMESPACE))
    }

    pub fn is_positional(&self) -> bool {
        self.predicates.iter().any(Expr::is_positional)
    }
}

/// The predicates up to the last that counts positions, and the rest.
pub(crate) fn split_after_positions(predicates: &[Expr]) -> (&[Expr], &[Expr]) {
    predicates.split_at(predicates.iter().rposition(Expr::is_positional).map_or(0, |last| last + 1))
}

/// The body of [`Expr::parts`], and with `mut` that of [`Expr::parts_mut`].
macro_rules! parts_of {
    ($expr:expr, $iter:ident, $($mutable:ident)?) => {
        match $expr {
            Expr::Or(parts) | Expr::And(parts) | Expr::Union(parts) | Expr::Call(_, parts) | Expr::Form(_, parts) => {
                parts.$iter().collect()
            }
            Expr::Chain(first, rest) => {
                [&$($mutable)? **first].into_iter().chain(rest.$iter().map(|(_, part)| part)).collect()
            }
            Expr::Negate(part) | Expr::Matches(part, _) => vec![part],
            Expr::Path(Path { start, steps }) => {
                let mut parts = Vec::new();
                if let Start::Filtered(nodes, predicates) = start {
                    parts.extend([&$($mutable)? **nodes].into_iter().chain(predicates));
                }
                for Step { to, predicates, .. } in steps {
                    if let Move::Alternatives(nodes) | Move::Repeat(nodes) = to {
                        parts.push(nodes);
                    }
                    parts.extend(predicates);
                }
                parts
            }
            _ => Vec::new(),
        }
    };
}

impl Expr {
    /// `.`
    pub fn context_node() -> Expr {
        Expr::Path(Path { start: Start::Context, steps: Vec::new() })
    }

    /// `/..`
    pub fn no_nodes() -> Expr {
        Expr::Path(Path { start: Start::Root, steps: vec![Step::new(Axis::Parent, NodeTest::Node)] })
    }

    pub fn is_no_nodes(&self) -> bool {
        matches!(self, Expr::Path(Path { start: Start::Root, steps })
            if matches!(steps.first(), Some(Step { to: Move::Axis(Axis::Parent, _), .. })))
    }

    pub fn result(&self) -> Type {
        match self {
            Expr::Or(_) | Expr::And(_) | Expr::Matches(..) => Type::Boolean,
            Expr::Chain(_, rest) if matches!(rest[0].0, Operator::Compare(_)) => Type::Boolean,
            Expr::Chain(..) | Expr::Negate(_) | Expr::Number(_) => Type::Number,
            Expr::Union(_) | Expr::Path(_) => Type::Nodes,
            Expr::Literal(_) => Type::String,
            Expr::Call(function, _) => function.result(),
            Expr::Input(_) | Expr::Constant(_) | Expr::List(_) | Expr::ContextItem => Type::Any,
            Expr::Variable(variable) => variable.result,
            Expr::Form(form, parts) => form.result(parts),
            Expr::Shared(shared) => shared.expr.result(),
        }
    }

    /// What a shared part stands for, or else the expression itself.
    #[inline]
    pub fn unshared(&self) -> &Expr {
        if let Expr::Shared(shared) = self { &shared.expr } else { self }
    }

    /// Whether it is a shared part that another expression holds too.
    #[inline]
    pub fn is_used_elsewhere(&self) -> bool {
        matches!(self, Expr::Shared(shared) if Arc::strong_count(shared) > 1)
    }

    #[inline]
    pub fn is_nodes(&self) -> bool {
        self.result() == Type::Nodes
    }

    pub fn is_context_node(&self) -> bool {
        matches!(self, Expr::Path(Path { start: Start::Context, steps }) if steps.is_empty())
    }

    pub fn may_be_number(&self) -> bool {
        matches!(self.result(), Type::Number | Type::Any)
    }

    /// Whether it is sure to give nothing but atomic values.
    pub fn is_atomic(&self) -> bool {
        match self {
            Expr::Constant(_)
            | Expr::List(_)
            | Expr::Form(Form::Cast(_) | Form::Arithmetic(_) | Form::Sign { .. } | Form::Range, _) => true,
            Expr::Form(Form::Call(builtin, _), _) if builtin.result() == Type::Any => builtin.gives_atomic_values(),
            Expr::Shared(shared) => shared.expr.is_atomic(),
            _ => !matches!(self.result(), Type::Nodes | Type::Any),
        }
    }

    /// Whether it is a call that gives one string, as a rule.
    pub fn is_one_string(&self) -> bool {
        matches!(self, Expr::Form(Form::Call(builtin, _), _) if builtin.result() == Type::String && !matches!(builtin, Builtin::Tokenize | Builtin::InScopePrefixes))
    }

    /// The number of its parts, however deep.
    pub fn size(&self) -> usize {
        let steps = if let Expr::Path(path) = self { path.steps.len() } else { 0 };
        1 + steps + self.parts().into_iter().map(Expr::size).sum::<usize>()
    }

    /// The two sides of a single comparison.
    pub fn as_comparison(&self) -> Option<(&Expr, Comparison, &Expr)> {
        match self {
            Expr::Chain(left, rest) => match &rest[..] {
                [(Operator::Compare(comparison), right)] => Some((left, *comparison, right)),
                _ => None,
            },
            _ => None,
        }
    }

    /// The nodes and the test of `nodes/(test)`, which gives a boolean for each.
    pub fn as_test_of_each(&self) -> Option<(&Expr, &Expr)> {
        let Expr::Form(Form::Slash | Form::Map, parts) = self.unshared() else { return None };
        let (nodes, test) = (&parts[0], &parts[1]);
        (nodes.is_nodes() && test.result() == Type::Boolean && !test.uses_position()).then_some((nodes, test))
    }

    /// How many of the first of its [`parts`](Self::parts) have its own focus.
    pub fn parts_in_focus(&self) -> usize {
        match self {
            Expr::Path(path) => usize::from(matches!(path.start, Start::Filtered(..))),
            Expr::Form(form, parts) => form.parts_in_focus(parts.len()),
            _ => usize::MAX,
        }
    }

    /// Its operands and arguments that have its own focus. A path has none.
    pub fn operands(&self) -> Vec<&Expr> {
        let mut parts = if let Expr::Path(_) = self { Vec::new() } else { self.parts() };
        parts.truncate(self.parts_in_focus());
        parts
    }

    pub fn operands_mut(&mut self) -> Vec<&mut Expr> {
        let count = if let Expr::Path(_) = self { 0 } else { self.parts_in_focus() };
        let mut parts = self.parts_mut();
        parts.truncate(count);
        parts
    }

    /// All expressions directly inside it, but for the inside of a shared part.
    pub fn parts(&self) -> Vec<&Expr> {
        parts_of!(self, iter,)
    }

    pub fn parts_mut(&mut self) -> Vec<&mut Expr> {
        parts_of!(self, iter_mut, mut)
    }

    /// Whether `holds` is true of this or of any part that is evaluated in the same context.
    /// It does not look into shared parts.
    pub fn in_context(&self, holds: &impl Fn(&Expr) -> bool) -> bool {
        holds(self)
            || match self {
                Expr::Or(parts)
                | Expr::And(parts)
                | Expr::Union(parts)
                | Expr::Call(_, parts)
                | Expr::Form(_, parts) => parts.iter().take(self.parts_in_focus()).any(|part| part.in_context(holds)),
                Expr::Chain(first, rest) => {
                    first.in_context(holds) || rest.iter().any(|(_, part)| part.in_context(holds))
                }
                Expr::Negate(part)
                | Expr::Matches(part, _)
                | Expr::Path(Path { start: Start::Filtered(part, _), .. }) => part.in_context(holds),
                _ => false,
            }
    }

    /// Whether `holds` is true of this or of any part, however deep. It does not look into shared parts.
    pub fn has_part(&self, holds: &impl Fn(&Expr) -> bool) -> bool {
        holds(self) || self.parts().into_iter().any(|part| part.has_part(holds))
    }

    /// Whether it asks for a header or for the source.
    #[cfg(feature = "store")]
    pub fn looks_at_the_message(&self) -> bool {
        self.has_part(&|part| matches!(part, Expr::Path(path) if path.steps.iter().any(Step::is_to_the_message)))
    }

    /// As a predicate, whether it can depend on the node's position.
    pub fn is_positional(&self) -> bool {
        self.may_be_number() || self.uses_position()
    }

    pub fn uses_position(&self) -> bool {
        self.in_context(&|part| {
            matches!(
                part,
                Expr::Call(Function::Position | Function::Last, _)
                    | Expr::Form(Form::Call(Builtin::Position | Builtin::Last, _), _)
            )
        })
    }

    /// Whether its value is the same wherever in a document it is evaluated, given its variables.
    pub fn is_context_free(&self) -> bool {
        !self.in_context(&Expr::uses_its_focus)
    }

    /// Whether it looks at its context itself, and not only through its operands.
    pub fn uses_its_focus(&self) -> bool {
        match self {
            Expr::Call(function, _) => matches!(function, Function::Position | Function::Last | Function::Lang),
            Expr::Form(form, _) => matches!(form, Form::Call(Builtin::Position | Builtin::Last, _)),
            Expr::Path(path) => matches!(path.start, Start::Context),
            Expr::Shared(shared) => !shared.is_context_free,
            _ => matches!(self, Expr::ContextItem),
        }
    }

    /// Whether it uses a variable that is bound outside it.
    pub fn has_free_variables(&self) -> bool {
        fn search(expr: &Expr, bound: &mut Vec<u32>) -> bool {
            match expr {
                Expr::Variable(variable) => !bound.contains(&variable.id),
                Expr::Form(Form::Bind(_, variable), parts) => {
                    search(&parts[0], bound) || {
                        bound.push(variable.id);
                        let is_found = search(&parts[1], bound);
                        bound.pop();
                        is_found
                    }
                }
                _ => expr.parts().into_iter().any(|part| search(part, bound)),
            }
        }
        search(self, &mut Vec::new())
    }

    /// Whether it has nothing that only XPath 3.1 has, and so raises no error.
    pub fn is_of_1_0(&self) -> bool {
        self.is_reduced() && !self.has_part(&|part| matches!(part, Expr::Form(..)))
    }

    /// The same, but for the questions that the planner has put in.
    pub fn is_reduced(&self) -> bool {
        match self {
            Expr::Form(form, _) => matches!(form, Form::Planned(_)),
            Expr::Constant(_) | Expr::ContextItem | Expr::Variable(_) | Expr::List(_) => false,
            Expr::Chain(first, rest) if matches!(rest[..], [(_, Expr::List(_))]) => first.is_reduced(),
            Expr::Union(parts) if !parts.iter().all(Expr::is_nodes) => false,
            Expr::Path(Path { start: Start::Filtered(inner, _), .. }) if !inner.is_nodes() => false,
            _ => self.parts().into_iter().all(Expr::is_reduced),
        }
    }

    /// Whether evaluating it runs predicates of its own.
    pub fn has_predicates(&self) -> bool {
        self.in_context(&|part| match part {
            Expr::Path(path) => {
                matches!(&path.start, Start::Filtered(_, predicates) if !predicates.is_empty())
                    || path.steps.iter().any(|step| !step.predicates.is_empty() || !matches!(step.to, Move::Axis(..)))
            }
            Expr::Shared(shared) => shared.has_predicates,
            _ => false,
        })
    }
}
