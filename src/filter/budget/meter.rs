//! Charging the work on a derived value to those who use it.
//!
//! The first of its users pays until its budget is spent, and then the next. So a value fails only when
//! none of them can pay, and one that a subscription without a payer uses never does.

use crate::collections::IdVec;
use crate::filter::compile::{DerivedId, Program};
use crate::filter::version::Layer;
use crate::tree::{Evaluated, EvaluationError, Evaluator};
use hashbrown::HashMap;

/// The account of the values whose users have all been removed. They are computed until their layer is rebuilt.
const NOBODY: usize = 0;
/// Stands for an account without a limit.
const FREE: usize = usize::MAX;

/// What it costs to gather a recipe's inputs and keep its result, which the evaluator does not count.
const STEPS_TO_START: u64 = 4;

/// Who pays for one value.
#[derive(Clone, Copy, Default)]
struct Bill {
    /// The document that the rest is about.
    document: u64,
    /// How many of the value's users have been looked at.
    users_seen: usize,
    account: usize,
}

/// One engine's accounts for the current document.
pub(in crate::filter) struct Meter {
    layer: Layer,
    version: u64,
    document: u64,
    /// What each account starts with.
    steps: u64,
    /// By payer, its place in `left`.
    accounts: HashMap<u64, usize>,
    left: Vec<u64>,
    bills: IdVec<DerivedId, Bill>,
}

impl Meter {
    pub fn new(program: &Program, layer: &Layer, version: u64) -> Meter {
        let bills = IdVec::filled(program.derived.len(), Bill::default());
        Meter {
            layer: layer.clone(),
            version,
            document: 0,
            steps: 0,
            accounts: HashMap::new(),
            left: Vec::new(),
            bills,
        }
    }

    pub fn begin_document(&mut self, layer: &Layer, version: u64, steps: u64) {
        if self.version != version {
            (self.layer, self.version) = (layer.clone(), version);
        }
        self.document += 1;
        self.steps = steps;
        self.accounts.clear();
        self.left.clear();
        self.left.push(steps);
    }

    /// How many steps the value may take now. `None` if nobody can pay for it.
    pub fn grant(&mut self, program: &Program, id: DerivedId) -> Option<u64> {
        let users = program.users.get(id);
        let Meter { layer, accounts, left, bills, .. } = self;
        let bill = &mut bills[id];
        let mut must_look = bill.document != self.document;
        if must_look {
            *bill = Bill { document: self.document, users_seen: 0, account: NOBODY };
        }
        must_look |= left.get(bill.account) == Some(&0);
        while must_look && let Some(&user) = users.get(bill.users_seen) {
            bill.users_seen += 1;
            if layer.is_live(user, self.version) {
                bill.account = layer.segment.roster.budgeted(user).map_or(FREE, |budgeted| {
                    *accounts.entry(budgeted.payer).or_insert_with(|| {
                        left.push(self.steps);
                        left.len() - 1
                    })
                });
                must_look = left.get(bill.account) == Some(&0);
            }
        }
        Some(left.get(bill.account).copied().unwrap_or(u64::MAX)).filter(|&steps| steps > 0)
    }

    /// Computes the value. If one payer's budget ends on the way, it starts again at the next one's cost.
    #[inline(never)]
    pub fn evaluate<'t, T>(
        &mut self,
        program: &Program,
        id: DerivedId,
        evaluator: &mut Evaluator<'t>,
        compute: impl Fn(&mut Evaluator<'t>) -> Evaluated<T>,
    ) -> Evaluated<T> {
        let before = evaluator.steps();
        loop {
            let grant = self.grant(program, id).ok_or_else(EvaluationError::over_budget)?;
            evaluator.count_from(before, grant);
            let value = compute(evaluator);
            let spent = evaluator.steps() - before;
            self.charge(id, spent + STEPS_TO_START);
            if spent <= grant {
                return value;
            }
        }
    }

    /// Charges whoever gave the last [grant](Meter::grant) for the value.
    pub fn charge(&mut self, id: DerivedId, steps: u64) {
        if let Some(left) = self.left.get_mut(self.bills[id].account) {
            *left = left.saturating_sub(steps);
        }
    }
}
