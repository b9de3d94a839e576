//! Guessing how likely each part of a formula is, and so what its clause should wait for.
//!
//! With no documents to learn from, a path or a literal is taken to be as likely as it is popular.
//! A range is taken to be the less likely the more different bounds there are on its measure.

use super::formula::Op;
use super::ids::{ClauseId, DerivedId, Fact, ProbeId};
use super::probe::Probed;
use super::thresholds::{Measure, Reading, Threshold};
use super::waking::{Clauses, Evidence, conjuncts};
use crate::collections::{BitSet, IdVec};
use crate::plan::Breadth;
use hashbrown::HashSet;

/// The chance of a range whose measure has only one bound.
const RANGE: f32 = 0.4;
/// The chances of `!=`, and of the lack of a fact.
const NEARLY_ALWAYS: f32 = 0.95;
/// A text holds many keywords where a value equals one literal, and many more short ones.
const KEYWORDS_IN_A_TEXT: f32 = 16.0;
const SHORT_KEYWORDS_IN_A_TEXT: f32 = 256.0;
/// However many subscriptions ask about a hazard, it is rare.
const HAZARD: f32 = 1e-6;
/// Waiting for a derived value's literal has the value computed at every node. With fewer literals
/// than this, that is a last resort.
const WORTH_DERIVING: u32 = 8;
/// The clauses of a fact with no more than this many are all looked at, without a search among them.
const FEW_WATCHERS: u32 = 32;
/// Above that, a literal is selective if it has one in so many of its probe's uses.
const SELECTIVE_SHARE: u32 = 500;
/// A second reading splits the search of the first. It must have at least this share of its uses.
const SECOND_READING_SHARE: u32 = 16;
/// Counting a measure's different bounds further than this would change no choice.
const MOST_BOUNDS: u32 = 1 << 14;
/// Two choices are multiplied out only up to this many triggers.
const MOST_COMBINATIONS: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Estimated {
    pub threshold: Threshold,
    chance: f32,
    uses: u32,
}

/// One way in which a clause is woken: when a fact is marked or else at every node, and then only
/// if up to two thresholds are met.
#[derive(Clone, Copy)]
pub(super) struct Trigger {
    pub fact: Option<Fact>,
    fact_chance: f32,
    /// The less likely one comes first.
    pub thresholds: [Option<Estimated>; 2],
}

impl Trigger {
    fn chance(&self) -> f32 {
        self.thresholds.iter().flatten().fold(self.fact_chance, |chance, estimated| chance * estimated.chance)
    }

    /// A trigger that fires when both do.
    fn and(self, other: Trigger) -> Trigger {
        let mut both =
            if other.fact_chance < self.fact_chance { Trigger { thresholds: self.thresholds, ..other } } else { self };
        for new in other.thresholds.into_iter().flatten() {
            // Of two thresholds on one reading the higher says all, which leaves room for a range's other end.
            let mut known = both.thresholds.iter_mut().flatten();
            if let Some(same) = known.find(|known| known.threshold.reading == new.threshold.reading) {
                same.threshold.key = same.threshold.key.max(new.threshold.key);
                continue;
            }
            let [first, second] = &mut both.thresholds;
            match first {
                Some(first) if new.chance < first.chance => *second = Some(std::mem::replace(first, new)),
                Some(_) if second.is_none_or(|second| new.chance < second.chance) => *second = Some(new),
                Some(_) => {}
                None => *first = Some(new),
            }
        }
        both
    }
}

pub(super) fn total_chance(triggers: &[Trigger]) -> f32 {
    triggers.iter().map(Trigger::chance).sum()
}

#[derive(Clone, Copy, Default)]
struct Bounds {
    uses: u32,
    distinct: u32,
}

pub(super) struct Estimates<'a> {
    clauses: &'a Clauses<'a>,
    fact_uses: IdVec<Fact, u32>,
    probe_uses: IdVec<ProbeId, u32>,
    probe_bounds: IdVec<ProbeId, Bounds>,
    derived_bounds: IdVec<DerivedId, Bounds>,
    clause_chances: IdVec<ClauseId, f32>,
    selective: BitSet<ClauseId>,
    /// The clauses that need a hazard.
    hazardous: BitSet<ClauseId>,
}

impl<'a> Estimates<'a> {
    pub fn new(clauses: &'a Clauses<'a>) -> Estimates<'a> {
        let mut estimates = Estimates {
            clauses,
            fact_uses: IdVec::filled(clauses.evidence.len(), 0),
            probe_uses: IdVec::filled(clauses.probes.len(), 0),
            probe_bounds: IdVec::filled(clauses.probes.len(), Bounds::default()),
            derived_bounds: IdVec::filled(clauses.derived_count, Bounds::default()),
            clause_chances: IdVec::default(),
            selective: BitSet::default(),
            hazardous: BitSet::default(),
        };
        let mut seen = HashSet::new();
        for &op in clauses.formulas.items() {
            let bounds = match op {
                Op::Fact(fact) => {
                    estimates.fact_uses[fact] += 1;
                    clauses.evidence[fact].probe().into_iter().for_each(|probe| estimates.probe_uses[probe] += 1);
                    continue;
                }
                Op::Compares(probe, ..) | Op::Differs(probe, _) => {
                    estimates.fact_uses[clauses.probes[probe].has_value] += 1;
                    &mut estimates.probe_bounds[probe]
                }
                Op::Computes(derived, ..) => &mut estimates.derived_bounds[derived],
                _ => continue,
            };
            bounds.uses += 1;
            bounds.distinct += u32::from(bounds.distinct < MOST_BOUNDS && seen.insert(op));
        }
        // Inner clauses come first, so their chances are known when outer ones ask.
        for clause in clauses.formulas.keys() {
            let chance = match *clauses.formulas.get(clause) {
                // Its value is computed at every node anyway, so only how rare it is counts.
                [Op::Fact(fact)] if matches!(clauses.evidence[fact], Evidence::Hazard(_)) => HAZARD,
                ref formula => estimates.chance(formula),
            };
            estimates.clause_chances.push(chance);
            if estimates.is_selective(clauses.formulas.get(clause)) {
                estimates.selective.insert(clause);
            }
            let is_hazard = |fact| match clauses.evidence[fact] {
                Evidence::Clause(inner) => estimates.hazardous.contains(inner),
                evidence => matches!(evidence, Evidence::Hazard(_) | Evidence::Instance(_, Breadth::Hazard)),
            };
            if needs_one(clauses.formulas.get(clause), &is_hazard) {
                estimates.hazardous.insert(clause);
            }
        }
        estimates
    }

    pub fn fact_chance(&self, fact: Fact) -> f32 {
        let uses = self.fact_uses[fact] as f32;
        let on_probe = |probe: ProbeId, at_once: f32| {
            let probe_uses = self.probe_uses[probe];
            if probe_uses < WORTH_DERIVING && matches!(self.clauses.probes[probe].source, Probed::Derived(_)) {
                return NEARLY_ALWAYS;
            }
            path_chance(probe_uses as f32) * (at_once * uses / (probe_uses as f32 + 2.0)).min(1.0)
        };
        match self.clauses.evidence[fact] {
            Evidence::Always => 1.0,
            Evidence::Path | Evidence::AnyValue => path_chance(uses),
            Evidence::Value(probe) => on_probe(probe, 1.0),
            Evidence::Hazard(probe) => on_probe(probe, HAZARD),
            Evidence::Keyword(probe) => on_probe(probe, KEYWORDS_IN_A_TEXT),
            Evidence::ShortKeyword(probe) => on_probe(probe, SHORT_KEYWORDS_IN_A_TEXT),
            Evidence::Instance(probe, _) if self.probe_uses[probe] < WORTH_DERIVING => NEARLY_ALWAYS,
            Evidence::Instance(probe, Breadth::Hazard) => on_probe(probe, HAZARD),
            Evidence::Instance(probe, Breadth::Narrow) => on_probe(probe, KEYWORDS_IN_A_TEXT),
            // A threshold on a shared value is as selective, and quicker to find.
            Evidence::Instance(probe, Breadth::Wide) => {
                (2.0 * RANGE * (uses / self.probe_uses[probe] as f32).max(1.0 / MOST_BOUNDS as f32).sqrt()).min(1.0)
            }
            // Its own operands count once, however many ask about it.
            Evidence::Clause(clause) if uses > FEW_WATCHERS as f32 && !self.hazardous.contains(clause) => {
                self.clause_chances[clause].max(uses / self.clauses.formulas.len() as f32).min(1.0)
            }
            Evidence::Clause(clause) => self.clause_chances[clause],
        }
    }

    /// Whether the formula needs some value, keyword or place that few clauses ask for.
    pub fn is_selective(&self, formula: &[Op]) -> bool {
        needs_one(formula, &|fact| match self.clauses.evidence[fact] {
            Evidence::Value(probe) | Evidence::Keyword(probe) | Evidence::Instance(probe, Breadth::Narrow) => {
                self.fact_uses[fact] <= FEW_WATCHERS.max(self.probe_uses[probe] / SELECTIVE_SHARE)
            }
            Evidence::Clause(clause) => self.selective.contains(clause) && self.fact_uses[fact] <= FEW_WATCHERS,
            _ => false,
        })
    }

    /// Of the literals that the formula needs the node to have before it closes, the one that most clauses ask for.
    pub fn prerequisite(&self, formula: &[Op]) -> Option<Fact> {
        let is_early = |&fact: &Fact| {
            matches!(self.clauses.evidence[fact], Evidence::Value(probe)
                if matches!(self.clauses.probes[probe].source, Probed::Every(_) | Probed::FirstValue))
        };
        conjuncts(formula).filter_map(|part| part[0].fact()).filter(is_early).max_by_key(|&fact| self.fact_uses[fact])
    }

    fn estimated(&self, threshold: Threshold) -> Estimated {
        let bounds = match threshold.reading {
            Reading::Lacks(fact) => return Estimated { threshold, chance: NEARLY_ALWAYS, uses: self.fact_uses[fact] },
            Reading::Range { measure: Measure::Probe(probe), .. } => self.probe_bounds[probe],
            Reading::Range { measure: Measure::Derived(derived), .. } => self.derived_bounds[derived],
        };
        Estimated { threshold, chance: RANGE / (bounds.distinct.max(1) as f32).sqrt(), uses: bounds.uses }
    }

    fn chance(&self, formula: &[Op]) -> f32 {
        match formula[0] {
            Op::Fact(fact) => self.fact_chance(fact),
            Op::All(_) => Op::operands(formula).map(|operand| self.chance(operand)).product(),
            Op::Any(_) => Op::operands(formula).map(|operand| self.chance(operand)).sum::<f32>().min(1.0),
            _ => threshold(formula).map_or(1.0, |threshold| self.estimated(threshold).chance),
        }
    }

    /// Whether the op is a position that is *late*: known only once another clause of the same frame has held.
    pub fn is_late(&self, op: Op) -> bool {
        let probe = match op {
            Op::Compares(probe, ..) => Some(probe),
            Op::Fact(fact) => self.clauses.evidence[fact].probe(),
            _ => None,
        };
        probe.is_some_and(|probe| matches!(self.clauses.probes[probe].source, Probed::PositionAmong(_)))
    }

    /// Fills `out` with triggers, one of which fires whenever the formula holds. False if there are none such.
    pub fn triggers(&self, formula: &[Op], out: &mut Vec<Trigger>) -> bool {
        out.clear();
        let has_triggers = self.append_triggers(formula, false, out);
        has_triggers && out.iter_mut().all(|trigger| self.trim(trigger))
    }

    /// Drops the thresholds that would cost more than they save. False if nothing is then left.
    fn trim(&self, trigger: &mut Trigger) -> bool {
        let [first, second] = trigger.thresholds;
        let is_lone_lack =
            |first: &Estimated| matches!(first.threshold.reading, Reading::Lacks(_)) && first.uses <= FEW_WATCHERS;
        let has_few_watchers = trigger.fact.is_some_and(|fact| self.fact_uses[fact] <= FEW_WATCHERS);
        let first = first.filter(|first| !has_few_watchers && !is_lone_lack(first));
        let second =
            second.filter(|second| first.is_some_and(|first| second.uses >= first.uses / SECOND_READING_SHARE));
        trigger.thresholds = [first, second];
        trigger.fact.is_some() || first.is_some()
    }

    /// If it returns false, what it appended is useless.
    fn append_triggers(&self, formula: &[Op], is_negated: bool, out: &mut Vec<Trigger>) -> bool {
        let (fact, threshold) = match (formula[0], is_negated) {
            (Op::Not, _) => return self.append_triggers(&formula[1..], !is_negated, out),
            (Op::Any(_), false) | (Op::All(_), true) => {
                return Op::operands(formula).all(|operand| self.append_triggers(operand, is_negated, out));
            }
            (Op::All(_) | Op::Any(_), _) => return self.append_for_conjunction(formula, is_negated, out),
            // It never lacks, so its negation needs no trigger at all.
            (Op::Fact(Fact::ALWAYS), _) => return is_negated,
            (Op::Fact(fact), false) => (Some(fact), None),
            (Op::Fact(fact), true) => (None, Some(Threshold { reading: Reading::Lacks(fact), key: 1.0 })),
            (op @ (Op::Compares(probe, ..) | Op::Differs(probe, _)), false) => {
                (Some(self.clauses.probes[probe].has_value), Threshold::of_range(op, false))
            }
            (op, _) => (None, Threshold::of_range(op, is_negated)),
        };
        let fact_chance = fact.map_or(1.0, |fact| self.fact_chance(fact));
        out.push(Trigger {
            fact,
            fact_chance,
            thresholds: [threshold.map(|threshold| self.estimated(threshold)), None],
        });
        fact.is_some() || threshold.is_some()
    }

    fn append_for_conjunction(&self, formula: &[Op], is_negated: bool, out: &mut Vec<Trigger>) -> bool {
        if let Some(late) = Op::operands(formula).find(|operand| self.is_late(operand[0])) {
            return self.append_triggers(late, is_negated, out);
        }
        let start = out.len();
        let mut has_triggers = false;
        for operand in Op::operands(formula) {
            let rival = out.len();
            if !self.append_triggers(operand, is_negated, out) {
                out.truncate(rival);
            } else if std::mem::replace(&mut has_triggers, true) {
                combine(out, start, rival);
            }
        }
        has_triggers
    }
}

/// Whether the formula holds only where some fact of a kind does.
fn needs_one(formula: &[Op], is_of_the_kind: &impl Fn(Fact) -> bool) -> bool {
    match formula[0] {
        Op::All(_) => Op::operands(formula).any(|operand| needs_one(operand, is_of_the_kind)),
        Op::Any(_) => Op::operands(formula).all(|operand| needs_one(operand, is_of_the_kind)),
        op => op.fact().is_some_and(is_of_the_kind),
    }
}

/// Replaces `all[start..rival]` and `all[rival..]`, the triggers of two conjuncts, by those of both.
fn combine(all: &mut Vec<Trigger>, start: usize, rival: usize) {
    let end = all.len();
    let (left, right) = all[start..].split_at(rival - start);
    let has_thresholds = |triggers: &[Trigger]| triggers.iter().all(|trigger| trigger.thresholds[0].is_some());
    let is_small = left.len() * right.len() <= MOST_COMBINATIONS || left.len() == 1 || right.len() == 1;
    // Multiplying out pays only if every trigger gains a threshold from it.
    let is_left_better = total_chance(left) <= total_chance(right);
    if is_small && (has_thresholds(left) || has_thresholds(right)) {
        for left in start..rival {
            (rival..end).for_each(|right| all.push(all[left].and(all[right])));
        }
        let best = total_chance(&all[if is_left_better { start..rival } else { rival..end }]);
        if total_chance(&all[end..]) <= best {
            all.drain(start..end);
            return;
        }
        all.truncate(end);
    }
    all.drain(if is_left_better { rival..end } else { start..rival });
}

/// The threshold that means the same as the formula, if there is one.
pub(super) fn threshold(formula: &[Op]) -> Option<Threshold> {
    match *formula {
        [Op::Not, Op::Fact(fact)] => Some(Threshold { reading: Reading::Lacks(fact), key: 1.0 }),
        [Op::Not, op] => Threshold::of_range(op, true),
        [op] => Threshold::of_range(op, false),
        _ => None,
    }
}

/// The chance that a path exists. The more subscriptions ask about one, the likelier it is.
fn path_chance(uses: f32) -> f32 {
    0.1 + 0.8 * uses / (uses + 20.0)
}
