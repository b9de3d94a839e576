//! Tests of 1.0 that hold wherever a part of an XPath is true or raises an error.

use super::logic::or;
use super::paths::followed_by;
use super::{Reduced, Reducing};
use crate::xpath::form::{Form, Planned, Truth};
use crate::xpath::{Expr, Function, Move, Path, Start};

impl Reduced<'_> {
    /// For a path, it holds wherever its value has a node or raises an error. `None` if only the evaluator can tell.
    pub fn if_true_or_raising(&self, part: &Expr) -> Option<Expr> {
        if part.is_reduced() {
            return (!part.uses_position()).then(|| part.clone());
        }
        let mut reducing = Reducing::new(part);
        reducing.may_meet_strings |= self.may_meet_strings;
        let sign = match part {
            Expr::Path(path) => reducing.any_node_or_error(path)?,
            _ => reducing.truth(part, Truth::Effective).possible().clone(),
        };
        // The whole of a verdict would be no easier than the part itself.
        let is_verdict = |part: &Expr| matches!(part, Expr::Form(Form::Planned(Planned::Verdict(_)), _));
        let is_easier = matches!(part, Expr::Path(_)) || !sign.has_part(&is_verdict);
        (is_easier && !reducing.is_spent() && !sign.has_free_variables() && !sign.uses_position()).then_some(sign)
    }
}

impl Reducing {
    /// Unlike a path's truth, its value raises the error of any predicate that is reached.
    fn any_node_or_error(&mut self, path: &Path) -> Option<Expr> {
        let (start, predicates) = match &path.start {
            Start::Filtered(inner, predicates) => {
                (Start::Filtered(Box::new(self.nodes(inner)?), Vec::new()), &predicates[..])
            }
            start => (start.clone(), &[][..]),
        };
        let mut so_far = Path { start, steps: Vec::new() };
        let mut signs = Vec::new();
        let later = path.steps.iter().map(|step| (Some(step), &step.predicates[..]));
        'steps: for (step, predicates) in [(None, predicates)].into_iter().chain(later) {
            if let Some(step) = step {
                if !matches!(step.to, Move::Axis(..)) {
                    break;
                }
                so_far.steps.push(step.with_predicates(&[]));
            }
            for predicate in predicates {
                if matches!(predicate, Expr::Number(_) | Expr::Call(Function::Last, _)) {
                    continue;
                }
                if predicate.is_positional() || predicate.has_free_variables() {
                    break 'steps;
                }
                let outcome = self.truth(predicate, Truth::Effective);
                let passing =
                    |test| followed_by(&so_far.start, &so_far.steps, Expr::Call(Function::Boolean, vec![test]));
                signs.extend(outcome.doubt.map(|doubt| passing(doubt.doubtful)));
                let Expr::Path(narrower) = passing(outcome.sure) else { return None };
                so_far = narrower;
            }
        }
        signs.push(Expr::Path(so_far));
        Some(or(signs))
    }
}
