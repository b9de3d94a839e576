//! Fitting an XPath to the XPFS tree. That turns names into path ids, discards the paths on which its
//! branches cannot fit together, and sets aside what only the general evaluator can decide.

mod paths;
mod predicates;
mod residuals;
mod routes;

use super::twig::{Goal, PathSet, Residual, Route};
use super::{Report, StepReport};
use crate::store::schema::Schema;
use crate::xpath::form::{Binder, Form};
use crate::xpath::{Expr, Type};
use typed_arena::Arena;

/// Fitting recurses, and each part holds a set of paths. So a larger XPath is evaluated on whole documents.
const MOST_PARTS: usize = 1000;
const MOST_PARTS_TIMES_PATHS: usize = 1 << 28;

/// What is known of the predicates in the part that is being fitted.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// They are as written. One of 3.1 is reduced first.
    Written,
    /// They have been reduced, and raise no error.
    Reduced,
    /// They are inside a part that the evaluator runs. One of 3.1 is left to it.
    Evaluated,
}

struct Fitter<'e, 's> {
    schema: &'s Schema,
    rewritten: &'e Arena<Expr>,
    source: Stage,
    parts_left: usize,
    report: Report,
}

/// A route, and the paths that its nodes can have.
struct Reached<'e> {
    route: Route<'e>,
    ends: PathSet,
}

pub(super) fn fit<'e>(expr: &'e Expr, schema: &Schema, rewritten: &'e Arena<Expr>) -> (Goal<'e>, Report) {
    let parts_left = MOST_PARTS.min(MOST_PARTS_TIMES_PATHS / schema.paths.len());
    let mut fitter = Fitter { schema, rewritten, source: Stage::Written, parts_left, report: Report::default() };
    let fitted = (!expr.looks_at_the_message()).then(|| fitter.goal(expr));
    let why = if fitted.is_some() { "its size" } else { "its test of a header or the source" };
    let goal = fitted.filter(|_| fitter.parts_left > 0).unwrap_or_else(|| {
        fitter.report = Report { residuals: vec![format!("all of it, for {why}")], ..Report::default() };
        Goal::Value { residual: Residual { recipe: expr.clone(), inputs: Vec::new(), climb: None }, needs_first: false }
    });
    (goal, Report { is_exact: fitter.report.residuals.is_empty(), ..fitter.report })
}

/// Whether it gives at most one boolean, and nothing else.
fn is_one_truth(expr: &Expr) -> bool {
    expr.result() == Type::Boolean
        && match expr {
            Expr::Form(form, _) => {
                matches!(form, Form::General(_) | Form::Bind(Binder::Some | Binder::Every, _) | Form::Call(..))
            }
            _ => true,
        }
}

impl<'e> Fitter<'e, '_> {
    fn goal(&mut self, expr: &'e Expr) -> Goal<'e> {
        let documents = self.documents();
        if let Some(route) = self.route_from_documents(expr) {
            return Goal::Nodes(route);
        }
        if is_one_truth(expr)
            && !expr.uses_position()
            && let Some((twig, _)) = self.attempt(|fitter| fitter.predicate(expr, &documents))
        {
            return Goal::Truth(twig);
        }
        self.value_goal(expr)
    }

    /// Counts one more part, and says whether it may still be fitted.
    fn has_room(&mut self) -> bool {
        self.parts_left = self.parts_left.saturating_sub(1);
        self.parts_left > 0
    }

    /// What `fit` gives. If it gives nothing, the report forgets its steps.
    fn attempt<T>(&mut self, fit: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let known = (self.report.steps.len(), self.report.residuals.len());
        let fitted = self.has_room().then(|| fit(self)).flatten();
        if fitted.is_none() {
            self.report.steps.truncate(known.0);
            self.report.residuals.truncate(known.1);
        }
        fitted
    }

    fn with_source<T>(&mut self, source: Stage, fit: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.source, source);
        let fitted = fit(self);
        self.source = outer;
        fitted
    }

    fn new_step(&mut self, step: String) -> usize {
        self.report.steps.push(StepReport { step, ..StepReport::default() });
        self.report.steps.len() - 1
    }
}
