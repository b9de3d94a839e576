//! Lowering a test to a check of a derived value.

use super::condition::{Check, Condition, Relative};
use super::derived::{Aggregate, Derived, Margin, Recipe, Spelling};
use super::inputs::{Gathering, Origin, Usage};
use super::lower::{Context, Lowering};
use super::monotone::Operation;
use crate::Limits;
use crate::tree::{Evaluator, Node, Tree};
use crate::xpath::form::Form;
use crate::xpath::{Comparison, Expr, Function, Operand, Operator, Path, Start, Type};
use std::rc::Rc;
use std::sync::LazyLock;

/// A test is split by whether its paths exist for at most this many of them.
const MOST_SPLITS: usize = 3;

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

/// `expr` with nothing in the place of the paths that have these texts.
fn without(mut expr: Expr, absent: &[String]) -> Expr {
    fn replace(expr: &mut Expr, absent: &[String]) {
        match expr {
            Expr::Path(path) if absent.contains(&path.to_string()) => *expr = Expr::no_nodes(),
            Expr::Path(_) => {}
            _ => expr.operands_mut().into_iter().for_each(|part| replace(part, absent)),
        }
    }
    if !absent.is_empty() {
        replace(&mut expr, absent);
    }
    expr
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
    fn as_written(self, absent: &[String]) -> Recipe {
        Recipe::Value(without(
            match self {
                Wanted::Truth(expr) => converted(expr.clone(), Type::Boolean),
                Wanted::Text(expr) => converted(expr.clone(), Type::String),
                Wanted::Number(terms) => terms.to_expr(),
                Wanted::Extreme(expr, _) => expr.clone(),
                Wanted::Margin { subject, comparison, operation, base, is_greatest } => {
                    let [subject, base] = [subject.clone(), base.to_expr()].map(|expr| without(expr, absent));
                    return Recipe::Margin(Box::new(Margin { subject, comparison, operation, base, is_greatest }));
                }
            },
            absent,
        ))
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

impl<'e> Lowering {
    /// The derived value passes the check. `None` if this plan has no means to compute it.
    pub fn computed(&mut self, wanted: Wanted<'e>, check: Check<'e>) -> Option<Condition<'e>> {
        let exprs = wanted.exprs();
        if !self.derives_values() || exprs.iter().any(|expr| expr.uses_position()) {
            return None;
        }
        let mut paths = Vec::new();
        let mut has_other_sources = false;
        for expr in exprs {
            collect_paths(expr, &mut paths, &mut has_other_sources);
        }
        self.split(wanted, check, &paths, has_other_sources, &mut Vec::new())
    }

    /// The derived value, for many checks at this node.
    pub fn derived_here(&mut self, wanted: Wanted<'e>) -> Option<Rc<Derived<'e>>> {
        if wanted.exprs().iter().any(|expr| expr.uses_position()) {
            return None;
        }
        let (derived, origin) = self.derived(wanted, &[])?;
        (origin == Origin::Up(0)).then(|| Rc::new(derived))
    }

    /// What [`computed`](Self::computed) gives, if the paths with the texts `absent` select nothing.
    ///
    /// A value is worth computing only where its paths exist. That matters most when they hold
    /// constants themselves: `count(bid[@by = 'ann']) > 2` is a value for each name. So the test is
    /// split into the case that such a path exists, which is rare, and the case that it does not,
    /// which all names share.
    fn split(
        &mut self,
        wanted: Wanted<'e>,
        check: Check<'e>,
        paths: &[(&'e Expr, &'e Path)],
        has_other_sources: bool,
        absent: &mut Vec<String>,
    ) -> Option<Condition<'e>> {
        let left: Vec<_> =
            paths.iter().filter(|path| absent.is_empty() || !absent.contains(&path.1.to_string())).collect();
        if left.is_empty()
            && !has_other_sources
            && let Some(verdict) = verdict_without_a_document(wanted, absent, check)
        {
            return Some(Condition::Constant(verdict));
        }
        let (derived, origin) = self.derived(wanted, absent)?;
        let is_tallied = derived.inputs.is_some();
        let test = Condition::Computed(Rc::new(derived), check);
        let test = match origin {
            Origin::Document => Condition::above(Relative::Document, test),
            Origin::Up(0) => test,
            Origin::Up(levels) => {
                let above = |test| (0..levels).fold(test, |test, _| Condition::above(Relative::Parent, test));
                // Near the root there may be no such ancestor, and then no path selects anything.
                let all: Vec<_> = paths.iter().map(|path| path.1.to_string()).collect();
                let holds_without = verdict_without_a_document(wanted, &all, check)?;
                return Some(if holds_without { above(test.negated()).negated() } else { above(test) });
            }
        };

        let is_selective =
            |path: &Path| path.steps.iter().flat_map(|step| &step.predicates).any(|p| !p.is_positional());
        let only = left.first().filter(|only| is_tallied && left.len() == 1 && !only.1.steps.is_empty());
        let chosen = left.iter().find(|path| is_selective(path.1)).or(only).filter(|_| absent.len() < MOST_SPLITS);
        let Some(&&(nodes, path)) = chosen else { return Some(test) };
        let Some(exists) = self.exactly(|lowering| Some(lowering.some(nodes, Condition::ALWAYS, Context::OUTERMOST)))
        else {
            return Some(test);
        };
        absent.push(path.to_string());
        // A test that looks up could no longer be moved up if it stood in a choice.
        let otherwise = self.split(wanted, check, paths, has_other_sources, absent).filter(|_| !exists.looks_up());
        Some(match otherwise {
            None => test,
            Some(Condition::Constant(true)) => Condition::any([exists.negated(), test]),
            Some(otherwise) => {
                Condition::any([Condition::all([exists.clone(), test]), Condition::all([exists.negated(), otherwise])])
            }
        })
    }

    /// The derived value, and the node at which it is to be computed.
    fn derived(&mut self, wanted: Wanted<'e>, absent: &[String]) -> Option<(Derived<'e>, Origin)> {
        let mut gathering = Gathering { lowering: self, absent, inputs: Vec::new(), origin: None };
        let gathered = wanted.gathered(&mut gathering);
        let Gathering { inputs, origin, .. } = gathering;
        if gathered.is_none() && (!self.has_tree() || matches!(wanted, Wanted::Extreme(..))) {
            return None;
        }
        let origin = origin.filter(|_| gathered.is_some()).unwrap_or(Origin::Up(0));
        let mut written = wanted.as_written(absent);
        if let Origin::Up(levels @ 1..) = origin {
            written.exprs_mut().into_iter().for_each(|expr| drop_first_steps(expr, levels));
        }
        let (text, spelling) = wanted.described(&written);
        let inputs = gathered.is_some().then_some(inputs);
        Some((Derived { text, spelling, recipe: gathered.unwrap_or(written), inputs }, origin))
    }
}

fn drop_first_steps(expr: &mut Expr, count: usize) {
    match expr {
        Expr::Path(Path { start: Start::Context, steps }) => drop(steps.drain(..count)),
        Expr::Path(_) => {}
        _ => expr.operands_mut().into_iter().for_each(|part| drop_first_steps(part, count)),
    }
}

/// The paths that `expr` takes values from, and whether it reads the document in another way too.
fn collect_paths<'e>(expr: &'e Expr, paths: &mut Vec<(&'e Expr, &'e Path)>, has_other_sources: &mut bool) {
    match expr {
        Expr::Path(path) if expr.is_of_1_0() => paths.push((expr, path)),
        _ => {
            *has_other_sources |= match expr {
                Expr::Form(Form::Call(builtin, _), _) => builtin.reads_the_clock(),
                Expr::Form(Form::Map | Form::Slash | Form::Filter, parts) => !parts[0].is_nodes(),
                _ => matches!(expr, Expr::Path(_) | Expr::ContextItem | Expr::Call(Function::Lang | Function::Id, _)),
            };
            expr.operands().into_iter().for_each(|part| collect_paths(part, paths, has_other_sources));
        }
    }
}

/// `absent` holds all the value's paths.
fn verdict_without_a_document(wanted: Wanted<'_>, absent: &[String], check: Check<'_>) -> Option<bool> {
    static NOTHING: LazyLock<Tree> = LazyLock::new(|| Tree::new(usize::MAX));
    // A test on constants that takes more than this is left to each document, and its limits.
    let limits = Limits { max_steps: 10_000, max_regex_size: 0, ..Limits::default() };
    let recipe = wanted.as_written(absent);
    let mut evaluator = Evaluator::new(&NOTHING, &limits);
    let value = recipe.evaluate(&mut evaluator, Node::ROOT).ok()?;
    match check {
        Check::Number(comparison, bound) => Some(comparison.holds(evaluator.number_of(value).ok()?, bound)),
        _ => Some(check.passes(&evaluator.string_of(value).ok()?)),
    }
}
