//! Turning an expression into a recipe over inputs that one pass can tally.

use super::condition::{Condition, Hop, Property};
use super::derived::{Aggregate, Input, Stage};
use super::lower::{Context, Lowering};
use super::upward::on_kind;
use crate::xpath::form::{Form, Planned};
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Operator, Start, Step, Type};
use hashbrown::HashSet;

/// An expression with more inputs than this is computed on the tree.
const MOST_INPUTS: usize = 64;
/// The same for a path with more stages.
const MOST_STAGES: usize = 16;

/// What a node-set is taken as.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    Truth,
    As(Aggregate),
}

impl Usage {
    pub const TEXT: Usage = Usage::As(Aggregate::First(Property::Value));
    pub const NUMBER: Usage = Usage::As(Aggregate::FirstNumber);

    /// For the left side of a comparison with something of the type `other`.
    pub fn in_comparison(comparison: Comparison, other: Type) -> Usage {
        match other {
            Type::Boolean => Usage::Truth,
            _ if comparison.is_equality() => Usage::As(Aggregate::Values),
            _ if comparison.is_less() => Usage::As(Aggregate::Least),
            _ => Usage::As(Aggregate::Greatest),
        }
    }
}

/// Collects the inputs of one recipe.
pub(super) struct Gathering<'a, 'e> {
    pub lowering: &'a mut Lowering<'e>,
    pub inputs: Vec<Input<'e>>,
    /// Where the paths so far start. They must all start at the same node.
    pub origin: Option<Origin>,
}

/// The node from which a path goes only down.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Document,
    /// This many `..` above the context node.
    Up(usize),
}

impl<'e> Gathering<'_, 'e> {
    /// `expr` with inputs in the place of its paths, if they can all be tallied.
    pub fn recipe(&mut self, expr: &'e Expr, usage: Usage) -> Option<Expr> {
        Some(match expr {
            Expr::Literal(_) | Expr::Number(_) | Expr::List(_) => expr.clone(),
            Expr::Path(_) => match usage {
                Usage::Truth => Expr::Call(Function::Boolean, vec![self.input(expr, Aggregate::Count)?]),
                Usage::As(aggregate) => self.input(expr, aggregate)?,
            },
            Expr::Or(parts) => Expr::Or(self.all(parts, |_| Usage::Truth)?),
            Expr::And(parts) => Expr::And(self.all(parts, |_| Usage::Truth)?),
            Expr::Negate(part) => Expr::Negate(Box::new(self.recipe(part, Usage::NUMBER)?)),
            Expr::Matches(part, pattern) => Expr::Matches(Box::new(self.recipe(part, Usage::TEXT)?), pattern.clone()),
            Expr::Chain(first, rest) if expr.result() == Type::Number => self.arithmetic(first, rest)?,
            Expr::Chain(..) => {
                let (left, comparison, right) = expr.as_comparison()?;
                let first = self.recipe(left, Usage::in_comparison(comparison, right.result()))?;
                let second = self.recipe(right, Usage::in_comparison(comparison.flipped(), left.result()))?;
                Expr::Chain(Box::new(first), vec![(Operator::Compare(comparison), second)])
            }
            Expr::Call(function, arguments) => self.call(*function, arguments)?,
            Expr::Form(several @ Form::Planned(Planned::Several), count) => {
                Expr::Form(several.clone(), self.all(count, |_| Usage::NUMBER)?)
            }
            Expr::Form(Form::Planned(_), _) => self.typed_recipe(expr)?,
            _ => return None,
        })
    }

    pub fn arithmetic(&mut self, first: &'e Expr, rest: &'e [(Operator, Expr)]) -> Option<Expr> {
        let first = self.recipe(first, Usage::NUMBER)?;
        let rest = rest.iter().map(|(operator, part)| Some((*operator, self.recipe(part, Usage::NUMBER)?)));
        let rest: Vec<_> = rest.collect::<Option<_>>()?;
        Some(if rest.is_empty() { first } else { Expr::Chain(Box::new(first), rest) })
    }

    fn all(&mut self, parts: &'e [Expr], usage: impl Fn(usize) -> Usage) -> Option<Vec<Expr>> {
        parts.iter().enumerate().map(|(at, part)| self.recipe(part, usage(at))).collect()
    }

    fn call(&mut self, function: Function, arguments: &'e [Expr]) -> Option<Expr> {
        use Function as F;
        let aggregate = match function {
            // A pattern from the document can be bad, which must fail its subscription alone.
            F::Last | F::Position | F::Lang | F::Id | F::Matches => return None,
            // A tally does not keep where the tags stood.
            F::Words => return None,
            F::Count if let Expr::Union(parts) = &arguments[0] => return self.count_of_union(parts),
            F::Count => Aggregate::Count,
            F::Sum => Aggregate::Sum,
            F::StringLength if matches!(arguments[0], Expr::Path(_)) => Aggregate::FirstLength,
            F::LocalName => Aggregate::First(Property::LocalName),
            F::NamespaceUri => Aggregate::First(Property::Namespace),
            F::Name => Aggregate::First(Property::QualifiedName),
            _ => {
                let usage = |at| match function {
                    F::Boolean | F::Not | F::Exists | F::Empty => Usage::Truth,
                    F::GeoCovers if at == 0 => Usage::As(Aggregate::Values),
                    F::Number | F::Floor | F::Ceiling | F::Round | F::GeoCovers | F::GeoDistance => Usage::NUMBER,
                    F::Substring if at > 0 => Usage::NUMBER,
                    _ => Usage::TEXT,
                };
                return Some(Expr::Call(function, self.all(arguments, usage)?));
            }
        };
        self.input(&arguments[0], aggregate)
    }

    /// Paths that end in different names share no node, so their counts add up.
    fn count_of_union(&mut self, parts: &'e [Expr]) -> Option<Expr> {
        let last_name = |part: &'e Expr| match part {
            Expr::Path(path) => Hop::of(path.steps.last()?)?.local,
            _ => None,
        };
        let names: HashSet<_> = parts.iter().filter_map(last_name).collect();
        if names.len() < parts.len() {
            return None;
        }
        let mut counts = parts.iter().map(|part| self.input(part, Aggregate::Count));
        let first = counts.next()??;
        let rest = counts.map(|count| Some((Operator::Add, count?))).collect::<Option<_>>()?;
        Some(Expr::Chain(Box::new(first), rest))
    }

    pub fn input(&mut self, nodes: &'e Expr, aggregate: Aggregate) -> Option<Expr> {
        let Expr::Path(path) = nodes else { return None };
        if nodes.is_no_nodes() {
            return Some(match aggregate {
                Aggregate::Count | Aggregate::Sum | Aggregate::FirstLength => Expr::Number(0.0),
                Aggregate::Least | Aggregate::Greatest | Aggregate::FirstNumber => Expr::Number(f64::NAN),
                Aggregate::First(_) => Expr::Literal("".into()),
                Aggregate::Values => Expr::no_nodes(),
            });
        }
        let is_up =
            |step: &&Step| matches!(step.to, Move::Axis(Axis::Parent, NodeTest::Node)) && step.predicates.is_empty();
        let ups = path.steps.iter().take_while(is_up).count();
        let origin = match path.start {
            Start::Context if ups == 0 => Origin::Up(0),
            Start::Context if ups <= MOST_STAGES && self.lowering.moves_tests_up() => Origin::Up(ups),
            Start::Root if ups == 0 && self.lowering.moves_tests_up() => Origin::Document,
            _ => return None,
        };
        if *self.origin.get_or_insert(origin) != origin || self.inputs.len() == MOST_INPUTS {
            return None;
        }
        let input = self.staged(&path.steps[ups..], aggregate)?;
        let known = self.inputs.iter().position(|known| *known == input);
        Some(Expr::Input(known.unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        })))
    }

    fn staged(&mut self, steps: &'e [Step], aggregate: Aggregate) -> Option<Input<'e>> {
        let mut stages = Vec::new();
        let mut hops = Vec::new();
        let mut descends = false;
        for step in steps {
            if step.is_double_slash() {
                descends = true;
                continue;
            }
            let hop = Hop::of(step)?;
            let hop = Hop { descends: std::mem::take(&mut descends) || hop.descends, ..hop };
            let is_last_only = ends_in_last(step);
            if is_last_only && !hops.is_empty() {
                // `last()` counts among siblings, so their parent has a stage of its own.
                stages.push(Stage { hops: std::mem::take(&mut hops), filter: Condition::ALWAYS, is_last_only: false });
            }
            hops.push(hop);
            if !step.predicates.is_empty() {
                let predicates = &step.predicates[..step.predicates.len() - usize::from(is_last_only)];
                let filter = (self.lowering).exactly(|lowering| {
                    Some(lowering.predicates(predicates, step.counts_siblings(), Context::OUTERMOST))
                })?;
                if filter.looks_up() || (is_last_only && hop.descends) || stages.len() >= MOST_STAGES {
                    return None;
                }
                stages.push(Stage { hops: std::mem::take(&mut hops), filter: on_kind(filter, hop.kind), is_last_only });
            }
        }
        let pieces = stages.iter().map(|stage| &stage.hops).chain([&hops]);
        let descending = pieces.filter(|hops| hops.iter().any(|hop| hop.descends)).count();
        let most_descending = match aggregate {
            // With two such pieces, a node can be reached in several ways, and would count for each.
            Aggregate::Count | Aggregate::Sum => 1,
            // Nested nodes would each keep a copy of all that is below them.
            Aggregate::Values => 0,
            _ => usize::MAX,
        };
        (!descends && descending <= most_descending).then_some(Input { aggregate, stages, tail: hops })
    }
}

/// Whether the step's last predicate is `[last()]` or `[position() = last()]`.
pub(super) fn ends_in_last(step: &Step) -> bool {
    let is = |expr: &Expr, wanted| matches!(expr, Expr::Call(function, _) if *function == wanted);
    step.predicates.last().is_some_and(|predicate| match predicate.as_comparison() {
        Some((left, Comparison::Equal, right)) => is(left, Function::Position) && is(right, Function::Last),
        _ => is(predicate, Function::Last),
    })
}
