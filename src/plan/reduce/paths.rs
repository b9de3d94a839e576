//! Reducing paths, whose predicates may be in doubt.

use super::Reducing;
use super::logic::Outcome;
use crate::xpath::form::Truth;
use crate::xpath::{Expr, Move, Path, Start, Step, split_after_positions};

/// `steps[test]`. A test that is a path goes on from the steps instead, which keeps `//` beside its step.
pub(super) fn followed_by(start: &Start, steps: &[Step], test: Expr) -> Expr {
    let (mut start, mut steps) = (start.clone(), steps.to_vec());
    match (test, steps.last_mut(), &mut start) {
        (Expr::Path(Path { start: Start::Context, steps: more }), ..) => steps.extend(more),
        (test, Some(Step { predicates, .. }), _) | (test, None, Start::Filtered(_, predicates)) => {
            predicates.push(test)
        }
        (test, None, Start::Context) => return test,
        (test, None, Start::Root) => {
            start = Start::Filtered(Box::new(Expr::Path(Path { start: Start::Root, steps: Vec::new() })), vec![test])
        }
    }
    Expr::Path(Path { start, steps })
}

impl Reducing {
    /// The same nodes in XPath 1.0, if no hazard can change them.
    pub fn nodes(&mut self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::Union(parts) => parts.iter().map(|part| self.nodes(part)).collect::<Option<_>>().map(Expr::Union),
            Expr::Path(Path { start, steps }) => {
                let start = self.start(start, true)?;
                let steps = steps.iter().map(|step| self.step(step, &step.predicates)).collect::<Option<_>>()?;
                Some(Expr::Path(Path { start, steps }))
            }
            _ => None,
        }
    }

    /// Unless `is_whole`, it leaves out the predicates after the last that counts positions.
    fn start(&mut self, start: &Start, is_whole: bool) -> Option<Start> {
        let Start::Filtered(inner, predicates) = start else { return Some(start.clone()) };
        let predicates = if is_whole { predicates } else { split_after_positions(predicates).0 };
        Some(Start::Filtered(Box::new(self.nodes(inner)?), self.certain_predicates(predicates)?))
    }

    fn step(&mut self, step: &Step, predicates: &[Expr]) -> Option<Step> {
        let to = match &step.to {
            Move::Axis(..) => step.to.clone(),
            Move::Alternatives(inner) => Move::Alternatives(Box::new(self.nodes(inner)?)),
            Move::Repeat(inner) => Move::Repeat(Box::new(self.nodes(inner)?)),
        };
        Some(Step { to, predicates: self.certain_predicates(predicates)?, ends: Default::default() })
    }

    fn certain_predicates(&mut self, predicates: &[Expr]) -> Option<Vec<Expr>> {
        let mut certain = |predicate: &Expr| {
            if predicate.may_be_number() {
                let mut hazards = Vec::new();
                return self.integer(predicate, &mut hazards).filter(|_| hazards.is_empty());
            }
            let outcome = self.truth(predicate, Truth::Effective);
            outcome.doubt.is_none().then_some(outcome.sure)
        };
        predicates.iter().map(&mut certain).collect()
    }

    /// Whether a path or a union has any node.
    pub fn existence(&mut self, expr: &Expr) -> Option<Outcome> {
        match expr {
            Expr::Path(path) => self.path(path),
            Expr::Union(parts) if parts.iter().all(|part| matches!(part, Expr::Path(_) | Expr::Union(_))) => {
                let each = self.each_truth(parts);
                Some(match each.iter().all(|part| part.doubt.is_none()) {
                    true => Outcome::certain(Expr::Union(each.into_iter().map(|part| part.sure).collect())),
                    false => Outcome::any(each),
                })
            }
            _ => None,
        }
    }

    /// Whether some node of a path or a union passes a predicate that does not count positions.
    pub fn some(&mut self, nodes: &Expr, predicate: Expr) -> Option<Outcome> {
        match nodes {
            Expr::Path(path) if !path.steps.last().is_some_and(Step::is_double_slash) => {
                let whole = followed_by(&path.start, &path.steps, predicate);
                Some(self.truth(&whole, Truth::Effective))
            }
            Expr::Union(parts) => {
                let each = parts.iter().map(|part| {
                    let predicate = self.copy(&predicate);
                    self.some(part, predicate)
                });
                each.collect::<Option<_>>().map(Outcome::any)
            }
            _ => None,
        }
    }

    /// The path is cut after each step whose predicates are in doubt, and put together from its end.
    fn path(&mut self, path: &Path) -> Option<Outcome> {
        let mut pieces = Vec::new();
        let mut start = self.start(&path.start, false)?;
        if let (Start::Filtered(_, reduced), Start::Filtered(_, predicates)) = (&mut start, &path.start) {
            let in_doubt = self.later_predicates(predicates, reduced);
            if !in_doubt.is_empty() {
                pieces.push((std::mem::replace(&mut start, Start::Context), Vec::new(), in_doubt));
            }
        }
        let mut steps: Vec<Step> = Vec::new();
        let mut rest = None;
        for (at, step) in path.steps.iter().enumerate() {
            let Some(mut reduced) = self.step(step, split_after_positions(&step.predicates).0) else {
                let slash = steps.pop_if(|step| step.is_double_slash());
                rest = Some(self.remainder(slash, &path.steps[at..]));
                break;
            };
            let in_doubt = self.later_predicates(&step.predicates, &mut reduced.predicates);
            steps.push(reduced);
            if !in_doubt.is_empty() {
                pieces.push((std::mem::replace(&mut start, Start::Context), std::mem::take(&mut steps), in_doubt));
            }
        }
        let mut rest = match rest {
            Some(rest) => Some(rest.placed(|test| followed_by(&start, &steps, test))),
            None => {
                (pieces.is_empty() || !steps.is_empty()).then(|| Outcome::certain(Expr::Path(Path { start, steps })))
            }
        };
        for (start, steps, mut in_doubt) in pieces.into_iter().rev() {
            in_doubt.extend(rest);
            rest = Some(self.all(in_doubt).placed(|test| followed_by(&start, &steps, test)));
        }
        rest
    }

    /// Of the predicates that count no positions, adds the certain ones to `certain`, and returns the others.
    fn later_predicates(&mut self, predicates: &[Expr], certain: &mut Vec<Expr>) -> Vec<Outcome> {
        let (sure, in_doubt): (Vec<_>, Vec<_>) = self
            .each_truth(split_after_positions(predicates).1)
            .into_iter()
            .partition(|outcome| outcome.doubt.is_none());
        certain.extend(sure.into_iter().map(|outcome| outcome.sure));
        in_doubt
    }

    /// Steps that only the evaluator can take. It is asked only if the first of them finds anything.
    fn remainder(&mut self, slash: Option<Step>, steps: &[Step]) -> Outcome {
        let relative = |steps: &[Step]| {
            Expr::Path(Path { start: Start::Context, steps: slash.iter().chain(steps).cloned().collect() })
        };
        let first =
            matches!(steps[0].to, Move::Axis(..)).then(|| Outcome::certain(relative(&[steps[0].with_predicates(&[])])));
        let whole = self.verdict(&relative(steps), Truth::Effective);
        self.all(first.into_iter().chain([whole]).collect())
    }
}
