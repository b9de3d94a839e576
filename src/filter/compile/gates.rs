//! Finding the clauses that matter only below an element with a certain attribute.
//!
//! In `/order[@customer = 'k']/line[price > 5][note]`, the attribute is known before any `line`
//! begins. So the clause on `line` need not be woken by its own popular facts in every document.
//! The attribute's fact is its *gate*. The clause is *armed* while its gate holds, and looked at only then.

use super::action::Output;
use super::formula::Op;
use super::ids::{ClauseId, Fact};
use super::waking::{Clauses, Evidence};
use crate::collections::IdVec;

/// Where it matters whether a clause holds.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    NotYetKnown,
    Under(Fact),
    Everywhere,
}

impl Need {
    fn and(self, other: Need) -> Need {
        if self == Need::NotYetKnown || self == other { other } else { Need::Everywhere }
    }
}

/// For each clause, the attribute fact without which nobody asks whether it holds.
pub(super) fn gates(clauses: &Clauses<'_>, chance: impl Fn(Fact) -> f32) -> IdVec<ClauseId, Option<Fact>> {
    let is_gate = |fact: &Fact| clauses.evidence[*fact].probe().is_some_and(|id| clauses.probes[id].is_own_attribute);
    let mut needs: IdVec<ClauseId, _> = IdVec::filled(clauses.formulas.len(), Need::NotYetKnown);
    // Outer clauses come last, so this meets each clause after all that ask about it.
    for clause in needs.ids().rev() {
        // No formula has the fact of a deferred clause.
        let is_deferred = needs[clause] == Need::NotYetKnown;
        if is_deferred || !clauses.outputs.get(clause).iter().all(|output| matches!(output, Output::Mark(_))) {
            needs[clause] = Need::Everywhere;
        }
        let formula = clauses.formulas.get(clause);
        let inner = formula.iter().filter_map(|op| match clauses.evidence[op.fact()?] {
            Evidence::Clause(inner) => Some(inner),
            _ => None,
        });
        let mut passed_on = None;
        for inner in inner {
            let need = *passed_on.get_or_insert_with(|| {
                let conjuncts = matches!(formula[0], Op::All(_)).then(|| Op::operands(formula)).into_iter().flatten();
                let own = conjuncts
                    .filter_map(|operand| operand[0].fact())
                    .filter(is_gate)
                    .min_by(|&a, &b| chance(a).total_cmp(&chance(b)));
                own.map_or(needs[clause], Need::Under)
            });
            needs[inner] = needs[inner].and(need);
        }
    }
    needs.iter().map(|&need| if let Need::Under(gate) = need { Some(gate) } else { None }).collect()
}
