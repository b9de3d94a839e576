//! Lowering a test to a check of a derived value.

use super::condition::{Check, Condition, Relative};
use super::derived::{Aggregate, Derived, Margin, Recipe, Spelling};
use super::inputs::{Gathering, Origin, Usage};
use super::lower::Lowering;
use super::monotone::Operation;
use crate::Limits;
use crate::tree::{Evaluator, Node, Tree};
use crate::xpath::form::Form;
use crate::xpath::{Comparison, Expr, Function, Operand, Operator, Path, Start, Type};
use std::rc::Rc;

/// Operands with arithmetic between them, applied from the left.
#[derive(Clone, Copy)]
pub(super) struct Terms<'e> {
    pub first: &'e Expr,
    pub rest: &'e [(Operator, Expr)],
}

impl<'e> Terms<'e> {
    pub fn of(expr: &'e Expr) -> Terms<'e> {
        match expr {
            Expr::Chain(first, rest) if expr.result() == Type::Number => Terms { first, rest },
            _ => Terms { first: expr, rest: &[] },
        }
    }

    fn exprs(self) -> impl Iterator<Item = &'e Expr> {
        [self.first].into_iter().chain(self.rest.iter().map(|term| &term.1))
    }

    fn to_expr(self) -> Expr {
        match self.rest {
            [] => converted(self.first.clone(), Type::Number),
            rest => Expr::Chain(Box::new(self.first.clone()), rest.to_vec()),
        }
    }
}

/// The value to derive.
#[derive(Clone, Copy)]
pub(super) enum Wanted<'e> {
    Truth(&'e Expr),
    Text(&'e Expr),
    Number(Terms<'e>),
    /// The least or the greatest number of a node-set. It is only ever tallied.
    Extreme(&'e Expr, Aggregate),
    /// See [`Margin`].
    Margin {
        subject: &'e Expr,
        comparison: Comparison,
        operation: Operation,
        base: Terms<'e>,
        is_greatest: bool,
    },
}

fn converted(expr: Expr, wanted: Type) -> Expr {
    match wanted {
        _ if expr.result() == wanted => expr,
        Type::Boolean => Expr::Call(Function::Boolean, vec![expr]),
        Type::String => Expr::Call(Function::String, vec![expr]),
        _ => Expr::Call(Function::Number, vec![expr]),
    }
}

impl<'e> Wanted<'e> {
    fn exprs(self) -> Vec<&'e Expr> {
        match self {
            Wanted::Truth(expr) | Wanted::Text(expr) | Wanted::Extreme(expr, _) => vec![expr],
            Wanted::Number(terms) => terms.exprs().collect(),
            Wanted::Margin { subject, base, .. } => base.exprs().chain([subject]).collect(),
        }
    }

    /// The recipe that runs on the tree.
    fn as_written(self) -> Recipe {
        Recipe::Value(match self {
            Wanted::Truth(expr) => converted(expr.clone(), Type::Boolean),
            Wanted::Text(expr) => converted(expr.clone(), Type::String),
            Wanted::Number(terms) => terms.to_expr(),
            Wanted::Extreme(expr, _) => expr.clone(),
            Wanted::Margin { subject, comparison, operation, base, is_greatest } => {
                let (subject, base) = (subject.clone(), base.to_expr());
                return Recipe::Margin(Box::new(Margin { subject, comparison, operation, base, is_greatest }));
            }
        })
    }

    /// The derived value's text and spelling.
    fn described(self, written: &Recipe) -> (String, Spelling) {
        let margin = match (self, written) {
            (Wanted::Extreme(_, aggregate), Recipe::Value(nodes)) => {
                let name = if aggregate == Aggregate::Least { "min" } else { "max" };
                return (format!("{name}({nodes})"), Spelling::Operand(nodes.to_string()));
            }
            (Wanted::Truth(_), Recipe::Value(expr)) => {
                return (expr.to_string(), Spelling::Test(Operand(expr).to_string()));
            }
            (_, Recipe::Value(expr)) => return (expr.to_string(), Spelling::Operand(Operand(expr).to_string())),
            (_, Recipe::Margin(margin)) => margin,
        };
        let start = format!("{} {} ", Operand(&margin.subject), margin.comparison.symbol());
        let [before, after] = match (margin.operation.is_open_first, margin.operation.operator.symbol()) {
            (true, symbol) => [start, format!(" {symbol} {}", Operand(&margin.base))],
            (false, symbol) => [format!("{start}{} {symbol} ", Operand(&margin.base)), String::new()],
        };
        let text = format!("the {} N with {before}N{after}", if margin.is_greatest { "greatest" } else { "least" });
        (text, Spelling::Around([before, after]))
    }

    /// The recipe over inputs, if the pass can tally them.
    fn gathered(self, gathering: &mut Gathering<'_, 'e>) -> Option<Recipe> {
        Some(Recipe::Value(match self {
            Wanted::Truth(expr) => converted(gathering.recipe(expr, Usage::Truth)?, Type::Boolean),
            Wanted::Text(expr @ Expr::Path(_)) => gathering.recipe(expr, Usage::TEXT)?,
            Wanted::Text(expr) => converted(gathering.recipe(expr, Usage::TEXT)?, Type::String),
            Wanted::Number(terms) => gathering.arithmetic(terms.first, terms.rest)?,
            Wanted::Extreme(expr, aggregate) => gathering.recipe(expr, Usage::As(aggregate))?,
            Wanted::Margin { subject, comparison, operation, base, is_greatest } => {
                let subject = gathering.recipe(subject, Usage::in_comparison(comparison, Type::Number))?;
                let base = gathering.arithmetic(base.first, base.rest)?;
                return Some(Recipe::Margin(Box::new(Margin { subject, comparison, operation, base, is_greatest })));
            }
        }))
    }
}

impl<'e> Lowering<'e> {
    /// The derived value passes the check. `None` if this plan has no means to compute it.
    pub fn computed(&mut self, wanted: Wanted<'e>, check: Check<'e>) -> Option<Condition<'e>> {
        let exprs = wanted.exprs();
        self.computes.anything = true;
        self.computes.with_constants |= exprs.iter().any(|expr| expr.has_part(&is_chosen));
        let (derived, origin) = self.derived(wanted, true)?;
        let test = Condition::Computed(Rc::new(derived), check);
        let levels = match origin {
            Origin::Document => return Some(Condition::above(Relative::Document, test)),
            Origin::Up(0) => return Some(test),
            Origin::Up(levels) => levels,
        };
        let above = |test| (0..levels).fold(test, |test, _| Condition::above(Relative::Parent, test));
        // Near the root there may be no such ancestor, and then no path selects anything.
        Some(if verdict_without_nodes(wanted, check)? { above(test.negated()).negated() } else { above(test) })
    }

    /// The condition that `make` makes of these values, at the one node from which they are all derived.
    pub fn with_inputs(
        &mut self,
        wanted: &[Wanted<'e>],
        make: impl FnOnce(Vec<Rc<Derived<'e>>>) -> Condition<'e>,
    ) -> Option<Condition<'e>> {
        let derive_all = |lowering: &mut Lowering<'e>, may_tally| -> Option<(Vec<_>, Vec<_>)> {
            let each = wanted.iter().map(|&wanted| lowering.derived(wanted, may_tally));
            each.map(|derived| derived.map(|(derived, origin)| (Rc::new(derived), origin))).collect()
        };
        let (values, origins) = derive_all(self, true)?;
        // What has no path, such as the time, can be derived anywhere.
        let has_paths = |value: &Derived<'_>| value.inputs.as_ref().is_none_or(|inputs| !inputs.is_empty());
        let are_from = |origin| values.iter().zip(&origins).all(|(value, own)| *own == origin || !has_paths(value));
        if are_from(Origin::Up(0)) {
            Some(make(values))
        } else if are_from(Origin::Document) && !self.has_tree() {
            Some(Condition::above(Relative::Document, make(values)))
        } else {
            derive_all(self, false).map(|(values, _)| make(values))
        }
    }

    /// The derived value, and the node at which it is to be computed.
    fn derived(&mut self, wanted: Wanted<'e>, may_tally: bool) -> Option<(Derived<'e>, Origin)> {
        if !self.derives_values() || wanted.exprs().iter().any(|expr| expr.uses_position()) {
            return None;
        }
        let mut gathering = Gathering { lowering: self, inputs: Vec::new(), origin: None };
        let gathered = may_tally.then(|| wanted.gathered(&mut gathering)).flatten();
        let Gathering { inputs, origin, .. } = gathering;
        if gathered.is_none() && (!self.has_tree() || matches!(wanted, Wanted::Extreme(..))) {
            return None;
        }
        let origin = origin.filter(|_| gathered.is_some()).unwrap_or(Origin::Up(0));
        let mut written = wanted.as_written();
        if let Origin::Up(levels @ 1..) = origin {
            written.exprs_mut().into_iter().for_each(|expr| drop_first_steps(expr, levels));
        }
        let (text, spelling) = wanted.described(&written);
        let inputs = gathered.is_some().then_some(inputs);
        Some((Derived { text, spelling, recipe: gathered.unwrap_or(written), inputs, is_hinted: false.into() }, origin))
    }
}

/// Whether it is a constant that subscribers may choose differently, as a separator hardly is.
fn is_chosen(part: &Expr) -> bool {
    match part {
        Expr::Literal(text) => text.contains(char::is_alphanumeric),
        _ => matches!(part, Expr::Number(_) | Expr::Constant(_) | Expr::List(_) | Expr::Matches(..)),
    }
}

fn drop_first_steps(expr: &mut Expr, count: usize) {
    match expr {
        Expr::Path(Path { start: Start::Context, steps }) => drop(steps.drain(..count)),
        Expr::Path(_) => {}
        _ => expr.operands_mut().into_iter().for_each(|part| drop_first_steps(part, count)),
    }
}

/// Whether the value passes if none of its paths selects anything.
fn verdict_without_nodes(wanted: Wanted<'_>, check: Check<'_>) -> Option<bool> {
    fn empty(expr: &mut Expr) {
        match expr {
            Expr::Path(_) => *expr = Expr::no_nodes(),
            _ => expr.operands_mut().into_iter().for_each(empty),
        }
    }
    let mut recipe = wanted.as_written();
    recipe.exprs_mut().into_iter().for_each(empty);
    let reads_the_clock =
        |part: &Expr| matches!(part, Expr::Form(Form::Call(builtin, _), _) if builtin.reads_the_clock());
    if wanted.exprs().iter().any(|expr| expr.has_part(&reads_the_clock)) {
        return None;
    }
    // A test on constants that takes more than this is left to each document, and its limits.
    let limits = Limits { max_steps: 10_000, max_regex_size: 0, ..Limits::default() };
    let mut evaluator = Evaluator::new(Tree::empty(), &limits);
    let value = recipe.evaluate(&mut evaluator, Node::ROOT).ok()?;
    match check {
        Check::Number(comparison, bound) => Some(comparison.holds(evaluator.number_of(value).ok()?, bound)),
        _ => Some(check.passes(&evaluator.string_of(value).ok()?)),
    }
}
