//! Kleene's logic on reduced tests, each of which is true, false or in doubt.

use super::Reducing;
use crate::xpath::{Comparison, Expr, Function, Operator};

/// A test of 3.1, as tests of 1.0.
pub(super) struct Outcome {
    pub sure: Expr,
    /// `None` if it has no hazard.
    pub doubt: Option<Doubt>,
}

pub(super) struct Doubt {
    /// The test is true or in doubt.
    pub possible: Expr,
    /// Where `sure` does not hold, this says exactly whether it is in doubt. It needs a hazard to hold.
    pub doubtful: Expr,
    /// Whether `doubtful` and `sure` never hold together.
    pub is_exact: bool,
    /// Whether `sure` is a test and then `not(doubtful)`.
    is_guard: bool,
}

pub(in crate::plan) fn compared(left: Expr, comparison: Comparison, right: Expr) -> Expr {
    Expr::Chain(Box::new(left), vec![(Operator::Compare(comparison), right)])
}

pub(super) fn not(test: Expr) -> Expr {
    Expr::Call(Function::Not, vec![test])
}

pub(super) fn and(mut tests: Vec<Expr>) -> Expr {
    if tests.len() == 1 { tests.swap_remove(0) } else { Expr::And(tests) }
}

pub(super) fn or(mut tests: Vec<Expr>) -> Expr {
    if tests.len() == 1 { tests.swap_remove(0) } else { Expr::Or(tests) }
}

impl Outcome {
    pub fn certain(test: Expr) -> Outcome {
        Outcome { sure: test, doubt: None }
    }

    /// `test` cannot hold together with the hazard.
    pub fn unless(test: Expr, hazard: Expr) -> Outcome {
        let possible = Expr::Or(vec![test.clone(), hazard.clone()]);
        Outcome { sure: test, doubt: Some(Doubt { possible, doubtful: hazard, is_exact: true, is_guard: false }) }
    }

    /// `test` means nothing if one of the hazards holds.
    pub fn guarded(test: Expr, hazards: Vec<Expr>) -> Outcome {
        if hazards.is_empty() {
            return Outcome::certain(test);
        }
        let hazard = or(hazards);
        let mut outcome = Outcome::unless(test, hazard.clone());
        outcome.sure = Expr::And(vec![outcome.sure, not(hazard)]);
        outcome.doubt.iter_mut().for_each(|doubt| doubt.is_guard = true);
        outcome
    }

    pub fn possible(&self) -> &Expr {
        self.doubt.as_ref().map_or(&self.sure, |doubt| &doubt.possible)
    }

    /// The same question, asked of some node that `put` leads to.
    pub fn placed(self, put: impl Fn(Expr) -> Expr) -> Outcome {
        // With its guard moved out, a bound stands alone on its path, where one summary answers for all constants.
        if let (Expr::And(parts), Some(Doubt { doubtful, is_guard: true, .. })) = (&self.sure, &self.doubt) {
            return Outcome::guarded(put(parts[0].clone()), vec![put(doubtful.clone())]);
        }
        let doubt = self.doubt.map(|doubt| Doubt {
            possible: put(doubt.possible),
            doubtful: put(doubt.doubtful),
            is_exact: false,
            is_guard: false,
        });
        Outcome { sure: put(self.sure), doubt }
    }

    pub fn any(parts: Vec<Outcome>) -> Outcome {
        if parts.iter().all(|part| part.doubt.is_none()) {
            return Outcome::certain(or(parts.into_iter().map(|part| part.sure).collect()));
        }
        let possible = or(parts.iter().map(|part| part.possible().clone()).collect());
        let (sure, doubts): (Vec<_>, Vec<_>) = parts.into_iter().map(|part| (part.sure, part.doubt)).unzip();
        let doubtful = or(doubts.into_iter().flatten().map(|doubt| doubt.doubtful).collect());
        Outcome { sure: or(sure), doubt: Some(Doubt { possible, doubtful, is_exact: false, is_guard: false }) }
    }
}

impl Reducing {
    pub fn copy_outcome(&mut self, outcome: &Outcome) -> Outcome {
        let doubt = outcome.doubt.as_ref().map(|doubt| Doubt {
            possible: self.copy(&doubt.possible),
            doubtful: self.copy(&doubt.doubtful),
            ..*doubt
        });
        Outcome { sure: self.copy(&outcome.sure), doubt }
    }

    pub fn all(&mut self, mut parts: Vec<Outcome>) -> Outcome {
        let in_doubt = parts.iter().filter(|part| part.doubt.is_some()).count();
        if parts.len() == 1 {
            return parts.swap_remove(0);
        } else if in_doubt == 0 {
            return Outcome::certain(and(parts.into_iter().map(|part| part.sure).collect()));
        }
        let possible = and(parts.iter().map(|part| self.copy(part.possible())).collect());
        // One part's doubt implies that it is possible. Leaving that out lets all constants share the test.
        let others = parts.iter().filter(|part| in_doubt > 1 || part.doubt.is_none());
        let mut doubtful: Vec<_> = others.map(|part| self.copy(part.possible())).collect();
        let is_exact = parts.iter().flat_map(|part| &part.doubt).all(|doubt| doubt.is_exact);
        let (sure, doubts): (Vec<_>, Vec<_>) = parts.into_iter().map(|part| (part.sure, part.doubt)).unzip();
        doubtful.insert(0, or(doubts.into_iter().flatten().map(|doubt| doubt.doubtful).collect()));
        Outcome { sure: and(sure), doubt: Some(Doubt { possible, doubtful: and(doubtful), is_exact, is_guard: false }) }
    }

    pub fn not(&mut self, Outcome { sure, doubt }: Outcome) -> Outcome {
        let Some(Doubt { possible, doubtful, is_exact, .. }) = doubt else { return Outcome::certain(not(sure)) };
        let doubtful = if is_exact { doubtful } else { Expr::And(vec![doubtful, not(self.copy(&sure))]) };
        Outcome {
            sure: not(possible),
            doubt: Some(Doubt { possible: not(sure), doubtful, is_exact: true, is_guard: false }),
        }
    }
}
