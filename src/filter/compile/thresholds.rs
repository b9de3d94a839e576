//! Finding the clauses whose ranges are met, in time that follows the answer.
//!
//! Every range test, negated or not, can be put as `key <= reading`, where the key is the clause's
//! constant and the reading is a number that the frame has. Clauses that wait for the same one or
//! two readings form a *search*. `a > N and a < M` has two readings of one probe, and
//! `a > N and b < M` one of each.

use super::action::PackedAction;
use super::formula::Op;
use super::ids::{DerivedId, Fact, ProbeId, SearchId};
use crate::collections::{Groups, IdVec};
use crate::xpath::Comparison;
use hashbrown::HashMap;

/// What numbers are compared with a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Measure {
    Probe(ProbeId),
    Derived(DerivedId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Reading {
    /// For "some number is above the constant", or below it; or with `is_negated`, "none is".
    Range { measure: Measure, is_below: bool, is_negated: bool },
    /// 1 if the frame lacks the fact, and else 0.
    Lacks(Fact),
}

impl Reading {
    /// A range's reading, given the least and the greatest number. With no number, those are
    /// infinity and minus infinity.
    #[inline]
    pub fn of_range(is_below: bool, is_negated: bool, least: f64, greatest: f64) -> f64 {
        let deciding = if is_below { least } else { greatest };
        if is_below == is_negated { deciding } else { -deciding }
    }
}

/// A test that holds exactly when `key <= reading`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Threshold {
    pub reading: Reading,
    pub key: f64,
}

impl Threshold {
    /// The threshold for a range test, or with `is_negated` for its negation.
    pub fn of_range(op: Op, is_negated: bool) -> Option<Threshold> {
        let (measure, comparison, bound) = match op {
            Op::Compares(probe, comparison, bound) => (Measure::Probe(probe), comparison, bound.get()),
            Op::Computes(derived, comparison, bound) => (Measure::Derived(derived), comparison, bound.get()),
            _ => return None,
        };
        // An infinite key could not tell an infinite number from none.
        if comparison.is_equality() || !bound.is_finite() {
            return None;
        }
        let is_below = comparison.is_less();
        let key = if is_below == is_negated { bound } else { -bound };
        let is_strict = matches!(comparison, Comparison::Less | Comparison::Greater) != is_negated;
        let reading = Reading::Range { measure, is_below, is_negated };
        Some(Threshold { reading, key: if is_strict { key.next_up() } else { key } })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Bounded {
    pub keys: [f64; 2],
    /// A binary search splits the list in halves. This is the least second key of the part that has
    /// this entry in its middle, so that a search can skip the parts in which none passes.
    least_second: f64,
    pub action: PackedAction,
}

/// One or two readings. Without a second, every entry's second key is minus infinity.
pub(crate) type Readings = (Reading, Option<Reading>);

pub(crate) struct Searches {
    pub readings: IdVec<SearchId, Readings>,
    /// Sorted by their first keys.
    pub entries: Groups<SearchId, Bounded>,
}

/// `Start` is what starts a search.
pub(super) struct SearchesBuilder<Start> {
    ids: HashMap<(Start, Readings), SearchId>,
    readings: IdVec<SearchId, Readings>,
    entries: Vec<(SearchId, Bounded)>,
}

impl<Start> Default for SearchesBuilder<Start> {
    fn default() -> Self {
        SearchesBuilder { ids: HashMap::new(), readings: IdVec::default(), entries: Vec::new() }
    }
}

impl<Start: Eq + std::hash::Hash> SearchesBuilder<Start> {
    /// Returns the search if it is a new one, which the caller must then see started.
    pub fn add(
        &mut self,
        start: Start,
        first: Threshold,
        second: Option<Threshold>,
        action: PackedAction,
    ) -> Option<SearchId> {
        let (first, second) = match second {
            Some(second) if second.reading < first.reading => (second, Some(first)),
            _ => (first, second),
        };
        let readings = (first.reading, second.map(|second| second.reading));
        let fresh = self.readings.next_id();
        let id = *self.ids.entry((start, readings)).or_insert_with(|| self.readings.push(readings));
        let keys = [first.key, second.map_or(f64::NEG_INFINITY, |second| second.key)];
        self.entries.push((id, Bounded { keys, least_second: keys[1], action }));
        (id == fresh).then_some(id)
    }

    pub fn finish(self) -> Searches {
        let mut entries = Groups::new(self.readings.len(), self.entries);
        for search in entries.keys() {
            entries.get_mut(search).sort_by(|a, b| a.keys[0].total_cmp(&b.keys[0]));
            note_least_second(entries.get_mut(search));
        }
        Searches { readings: self.readings, entries }
    }
}

fn note_least_second(entries: &mut [Bounded]) -> f64 {
    let (left, rest) = entries.split_at_mut(entries.len() / 2);
    let Some((middle, right)) = rest.split_first_mut() else { return f64::INFINITY };
    middle.least_second = middle.keys[1].min(note_least_second(left)).min(note_least_second(right));
    middle.least_second
}

/// Visits the entries whose keys are both within the readings.
pub(crate) fn visit_passing(mut entries: &[Bounded], readings: [f64; 2], visit: &mut impl FnMut(PackedAction)) {
    while let Some(middle) = entries.get(entries.len() / 2).filter(|middle| middle.least_second <= readings[1]) {
        let (left, right) = (&entries[..entries.len() / 2], &entries[entries.len() / 2 + 1..]);
        if middle.keys[0] <= readings[0] {
            if middle.keys[1] <= readings[1] {
                visit(middle.action);
            }
            visit_passing(right, readings, visit);
        }
        entries = left;
    }
}
