//! For each probe, the closed ranges that clauses wait for, searched in time that follows the answer.

use super::action::Conditional;
use super::ids::ProbeId;
use crate::collections::Groups;

#[derive(Clone, Copy)]
pub(crate) struct Interval {
    low: f64,
    high: f64,
    /// A binary search splits the list in halves. This is the greatest `high` of the part that has this
    /// interval in its middle, so a search can skip parts that end too early.
    highest: f64,
    clause: Conditional,
}

impl Interval {
    pub fn new(low: f64, high: f64, clause: Conditional) -> Interval {
        Interval { low, high, highest: high, clause }
    }
}

/// Each probe's intervals are sorted by their low ends.
pub(crate) struct Intervals(Groups<ProbeId, Interval>);

impl Intervals {
    pub fn new(probe_count: usize, all: Vec<(ProbeId, Interval)>) -> Intervals {
        let mut groups = Groups::new(probe_count, all);
        for probe in groups.keys() {
            groups.get_mut(probe).sort_unstable_by(|a, b| a.low.total_cmp(&b.low));
            note_highest(groups.get_mut(probe));
        }
        Intervals(groups)
    }

    pub fn has_any(&self, probe: ProbeId) -> bool {
        !self.0.get(probe).is_empty()
    }

    pub(super) fn of(&self, probe: ProbeId) -> impl Iterator<Item = (f64, f64, Conditional)> {
        self.0.get(probe).iter().map(|interval| (interval.low, interval.high, interval.clause))
    }

    /// Visits the clauses with `low <= greatest` and `high >= least`.
    pub fn overlapping(&self, probe: ProbeId, least: f64, greatest: f64, visit: &mut impl FnMut(Conditional)) {
        search(self.0.get(probe), least, greatest, visit);
    }
}

fn note_highest(intervals: &mut [Interval]) -> f64 {
    let (left, rest) = intervals.split_at_mut(intervals.len() / 2);
    let Some((middle, right)) = rest.split_first_mut() else { return f64::NEG_INFINITY };
    middle.highest = middle.high.max(note_highest(left)).max(note_highest(right));
    middle.highest
}

fn search(mut intervals: &[Interval], least: f64, greatest: f64, visit: &mut impl FnMut(Conditional)) {
    while let Some(middle) = intervals.get(intervals.len() / 2).filter(|middle| middle.highest >= least) {
        let (left, right) = (&intervals[..intervals.len() / 2], &intervals[intervals.len() / 2 + 1..]);
        if middle.low <= greatest {
            if middle.high >= least {
                visit(middle.clause);
            }
            search(right, least, greatest, visit);
        }
        intervals = left;
    }
}
