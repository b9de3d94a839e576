//! The syntax tree. Chains of operators are lists, so its depth follows the brackets alone.

use super::function::Function;
use super::pattern::Pattern;
use super::value::Comparison;
use crate::xml::NameTest;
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
    /// A value that the evaluator was given. Only the planner puts these in.
    Variable(usize),
    /// A part that many expressions have in common. Its value is remembered for each context node.
    Shared(Arc<Shared>),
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

    pub fn is_positional(&self) -> bool {
        self.predicates.iter().any(Expr::is_positional)
    }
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

    pub fn result(&self) -> Type {
        match self {
            Expr::Or(_) | Expr::And(_) | Expr::Matches(..) => Type::Boolean,
            Expr::Chain(_, rest) if matches!(rest[0].0, Operator::Compare(_)) => Type::Boolean,
            Expr::Chain(..) | Expr::Negate(_) | Expr::Number(_) => Type::Number,
            Expr::Union(_) | Expr::Path(_) => Type::Nodes,
            Expr::Literal(_) => Type::String,
            Expr::Call(function, _) => function.result(),
            Expr::Variable(_) => Type::Any,
            Expr::Shared(shared) => shared.expr.result(),
        }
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

    /// Its operands and arguments. A path has none.
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Expr::Or(parts) | Expr::And(parts) | Expr::Union(parts) | Expr::Call(_, parts) => parts.iter().collect(),
            Expr::Chain(first, rest) => [&**first].into_iter().chain(rest.iter().map(|part| &part.1)).collect(),
            Expr::Negate(part) | Expr::Matches(part, _) => vec![part],
            Expr::Path(_) | Expr::Literal(_) | Expr::Number(_) | Expr::Variable(_) | Expr::Shared(_) => Vec::new(),
        }
    }

    /// Its operands and arguments, and for a path its predicates and the like.
    pub fn parts_mut(&mut self) -> Vec<&mut Expr> {
        match self {
            Expr::Or(parts) | Expr::And(parts) | Expr::Union(parts) | Expr::Call(_, parts) => {
                parts.iter_mut().collect()
            }
            Expr::Chain(first, rest) => {
                [&mut **first].into_iter().chain(rest.iter_mut().map(|part| &mut part.1)).collect()
            }
            Expr::Negate(part) | Expr::Matches(part, _) => vec![part],
            Expr::Path(Path { start, steps }) => {
                let mut parts = Vec::new();
                if let Start::Filtered(nodes, predicates) = start {
                    parts.extend([&mut **nodes].into_iter().chain(predicates));
                }
                for step in steps {
                    if let Move::Alternatives(nodes) | Move::Repeat(nodes) = &mut step.to {
                        parts.push(nodes);
                    }
                    parts.extend(&mut step.predicates);
                }
                parts
            }
            Expr::Literal(_) | Expr::Number(_) | Expr::Variable(_) | Expr::Shared(_) => Vec::new(),
        }
    }

    /// Whether `holds` is true of this or of any part that is evaluated in the same context.
    /// It does not look into shared parts.
    fn in_context(&self, holds: &impl Fn(&Expr) -> bool) -> bool {
        holds(self)
            || match self {
                Expr::Or(parts) | Expr::And(parts) | Expr::Union(parts) | Expr::Call(_, parts) => {
                    parts.iter().any(|part| part.in_context(holds))
                }
                Expr::Chain(first, rest) => {
                    first.in_context(holds) || rest.iter().any(|(_, part)| part.in_context(holds))
                }
                Expr::Negate(part)
                | Expr::Matches(part, _)
                | Expr::Path(Path { start: Start::Filtered(part, _), .. }) => part.in_context(holds),
                Expr::Path(_) | Expr::Literal(_) | Expr::Number(_) | Expr::Variable(_) | Expr::Shared(_) => false,
            }
    }

    /// As a predicate, whether it depends on the node's position.
    pub fn is_positional(&self) -> bool {
        self.result() == Type::Number || self.uses_position()
    }

    pub fn uses_position(&self) -> bool {
        self.in_context(&|part| matches!(part, Expr::Call(Function::Position | Function::Last, _)))
    }

    /// Whether its value is the same wherever in a document it is evaluated.
    pub fn is_context_free(&self) -> bool {
        !self.in_context(&|part| match part {
            Expr::Call(function, _) => matches!(function, Function::Position | Function::Last | Function::Lang),
            Expr::Path(path) => matches!(path.start, Start::Context),
            Expr::Shared(shared) => !shared.is_context_free,
            _ => false,
        })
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
