//! Putting off the bounds on a child until its parent asks.
//!
//! In `/order[customer = 'k'][line[price > 5 and weight < 9]]`, thousands of subscriptions' bounds may hold at a
//! `line`, although only this customer's matter. Such clauses are *deferred*. Those that differ only in their
//! bounds form a *series*. Each `line` leaves one *row* of readings on the frame of `order`, and the few outer
//! clauses that `customer` wakes compare their bounds with the rows.

use super::action::{Mark, Output};
use super::formula::Op;
use super::ids::{ClauseId, DeferredId, Fact, NfaId, SeriesId};
use super::nfa::Anchor;
use super::thresholds::{Reading, Threshold};
use super::triggers::{Estimates, threshold};
use super::waking::{Clauses, Evidence, conjuncts};
use crate::collections::{BitSet, Groups, IdVec};
use hashbrown::HashMap;
use std::collections::BTreeMap;

/// Fewer clauses than this cost less than a row does.
const SMALLEST_SERIES: usize = 16;

/// A node's readings, or a clause's keys for them. Unused places hold 0.
pub(crate) type Row = [f64; 6];

pub(crate) struct Series {
    pub readings: Box<[Reading]>,
    /// For each conjunct, a bit for each of its readings. It holds if one of them reaches its key.
    pub conjuncts: Box<[u8]>,
    pub anchor: Anchor,
}

impl Series {
    #[inline]
    pub fn holds(&self, keys: &Row, row: &Row) -> bool {
        let reached = (0..keys.len()).fold(0, |bits, at| bits | u8::from(keys[at] <= row[at]) << at);
        self.conjuncts.iter().all(|conjunct| conjunct & reached != 0)
    }

    /// Thresholds that a node must meet for the clause with these keys to hold. The first may ask nothing.
    pub(super) fn necessary(&self, keys: &Row) -> (Threshold, Option<Threshold>) {
        let places = self.conjuncts.iter().filter(|bits| bits.is_power_of_two()).map(|bits| bits.ilog2() as usize);
        let mut all = places.map(|at| Threshold { reading: self.readings[at], key: keys[at] });
        (all.next().unwrap_or(Threshold { reading: self.readings[0], key: f64::NEG_INFINITY }), all.next())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Deferred {
    pub series: SeriesId,
    pub keys: Row,
    /// What the clause marks at a node whose row finds no room.
    pub fact: Fact,
}

#[derive(Default)]
pub(crate) struct Deferrals {
    pub series: IdVec<SeriesId, Series>,
    pub deferred: IdVec<DeferredId, Deferred>,
}

/// What the clauses of one series have in common: their state and anchor, the readings of each conjunct
/// with a bound, and the other conjuncts.
type Shape = (NfaId, Anchor, Vec<Vec<Reading>>, Vec<Op>);

/// The clauses to defer, by series.
pub(super) struct Choice(BTreeMap<Shape, Vec<(ClauseId, Fact, Row)>>);

impl Choice {
    pub fn of(clauses: &Clauses<'_>) -> Choice {
        let mut shapes = BTreeMap::<Shape, Vec<_>>::new();
        let with_bounds = clauses.formulas.keys().filter_map(|clause| match *clauses.outputs.get(clause) {
            [Output::Mark(mark)] if conjuncts(clauses.formulas.get(clause)).any(|part| bounds(part).is_some()) => {
                Some((clause, mark))
            }
            _ => None,
        });
        let with_bounds: Vec<_> = with_bounds.collect();
        if with_bounds.len() < SMALLEST_SERIES {
            return Choice(shapes);
        }
        let estimates = Estimates::new(clauses);
        let often_asked = often_asked(clauses, &estimates);
        for (clause, Mark { fact, anchor }) in with_bounds {
            let formula = clauses.formulas.get(clause);
            let mut choices: Vec<_> = conjuncts(formula).filter_map(bounds).collect();
            let mut keys = Row::default();
            let fits = choices.iter().flatten().count() <= keys.len();
            if often_asked.contains(fact) || !fits || formula.iter().any(|&op| estimates.is_late(op)) {
                continue;
            }
            choices.sort_by_key(|choice| choice[0].reading);
            keys.iter_mut().zip(choices.iter().flatten()).for_each(|(key, bound)| *key = bound.key);
            let readings = choices.iter().map(|choice| choice.iter().map(|bound| bound.reading).collect()).collect();
            let rest = conjuncts(formula).filter(|part| bounds(part).is_none()).flatten().copied().collect();
            shapes.entry((clauses.states[clause], anchor, readings, rest)).or_default().push((clause, fact, keys));
        }
        shapes.retain(|_, members| members.len() >= SMALLEST_SERIES);
        Choice(shapes)
    }

    /// Adds a clause for each series, which leaves its rows, and has the outer clauses ask those.
    /// Also returns the deferred clauses.
    pub fn apply(
        self,
        formulas: &mut Groups<ClauseId, Op>,
        states: &mut IdVec<ClauseId, NfaId>,
        outputs: &mut Groups<ClauseId, Output>,
    ) -> (Deferrals, HashMap<ClauseId, DeferredId>) {
        let mut all = Deferrals::default();
        let (mut by_clause, mut by_fact) = (HashMap::new(), HashMap::new());
        for ((state, anchor, readings, rest), members) in self.0 {
            let bits = |used: &mut usize, choice: &Vec<_>| {
                Some(((1 << choice.len()) - 1) << std::mem::replace(used, *used + choice.len()))
            };
            let conjuncts = readings.iter().scan(0, bits).collect();
            let series = all.series.push(Series { readings: readings.concat().into(), conjuncts, anchor });
            formulas.push(&[&[Op::All(rest.len() as u32)], &rest[..]].concat());
            states.push(state);
            outputs.push(&[Output::Row(series)]);
            for (clause, fact, keys) in members {
                let id = all.deferred.push(Deferred { series, keys, fact });
                by_clause.insert(clause, id);
                by_fact.insert(fact, id);
            }
        }
        if !by_fact.is_empty() {
            for op in formulas.items_mut() {
                *op = op.fact().and_then(|fact| by_fact.get(&fact)).map_or(*op, |&id| Op::Among(id));
            }
        }
        (all, by_clause)
    }
}

/// The thresholds of which a conjunct asks one to be met, if that is all it asks and one of them is a range.
fn bounds(conjunct: &[Op]) -> Option<Vec<Threshold>> {
    let negated = |operand: &[Op]| match *operand {
        [op] => threshold(&[Op::Not, op]),
        _ => None,
    };
    let choice: Option<Vec<_>> = match conjunct {
        [Op::Any(_), ..] => Op::operands(conjunct).map(threshold).collect(),
        [Op::Not, Op::All(_), ..] => Op::operands(&conjunct[1..]).map(negated).collect(),
        _ => threshold(conjunct).map(|only| vec![only]),
    };
    choice.filter(|choice| choice.iter().any(|threshold| matches!(threshold.reading, Reading::Range { .. })))
}

/// The facts of inner clauses that some formula uses without a selective test beside them.
fn often_asked(clauses: &Clauses<'_>, estimates: &Estimates<'_>) -> BitSet<Fact> {
    let mut facts = BitSet::default();
    for formula in clauses.formulas.keys().map(|clause| clauses.formulas.get(clause)) {
        if !estimates.is_selective(formula) {
            let inner = formula.iter().filter_map(|op| op.fact());
            inner.filter(|&fact| matches!(clauses.evidence[fact], Evidence::Clause(_))).for_each(|it| facts.insert(it));
        }
    }
    facts
}
