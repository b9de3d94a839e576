//! Searching by four bounds, such as the sides of a box.
//!
//! A search takes two. So the clauses are sorted by their first bound and cut into *strips*. One search finds the strips
//! that may pass the first two bounds, and each strip is a search of its own by the other two.

use super::action::PackedAction;
use super::formula::Op;
use super::thresholds::{Reading, Threshold};
use super::triggers::threshold;
use super::waking::{SearchStart, conjuncts};
use std::collections::BTreeMap;

/// Among fewer clauses than this, two bounds leave few enough to be asked.
const WORTH_CUTTING: usize = 2048;
const CLAUSES_IN_A_STRIP: usize = 64;

/// A clause with four bounds: those, all that it asks, and what follows if that holds.
pub(super) struct Boxed {
    pub bounds: [Threshold; 4],
    pub question: Box<[Op]>,
    pub action: PackedAction,
}

#[derive(Default)]
pub(super) struct Strips(BTreeMap<(SearchStart, [Reading; 4]), Vec<Boxed>>);

impl Strips {
    /// Takes the clause if it asks for two more ranges besides those that it is searched by.
    pub fn take(
        &mut self,
        start: SearchStart,
        searched: [Threshold; 2],
        question: &[Op],
        action: PackedAction,
    ) -> bool {
        let is_other = |bound: &Threshold| {
            matches!(bound.reading, Reading::Range { .. }) && searched.iter().all(|own| own.reading != bound.reading)
        };
        let mut others = conjuncts(question).filter_map(threshold).filter(is_other);
        let Some((third, fourth)) = others.next().zip(others.next()) else { return false };
        let bounds = [searched[0], searched[1], third, fourth];
        let alike = self.0.entry((start, bounds.map(|bound| bound.reading))).or_default();
        alike.push(Boxed { bounds, question: question.into(), action });
        true
    }

    /// Each is either a strip, or else one clause that is not worth putting in one.
    pub fn for_each(self, mut visit: impl FnMut(SearchStart, &[Boxed])) {
        for ((start, _), mut alike) in self.0 {
            alike.sort_by(|a, b| a.bounds[0].key.total_cmp(&b.bounds[0].key));
            let size = if alike.len() < WORTH_CUTTING { 1 } else { CLAUSES_IN_A_STRIP };
            alike.chunks(size).for_each(|strip| visit(start, strip));
        }
    }
}
