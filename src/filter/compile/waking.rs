//! Choosing what wakes each clause.
//!
//! A popular test such as `location = 'United States'` must not notify everyone who uses it. So a
//! conjunction waits for its least likely operand alone, and then asks about the others. With no
//! documents to learn from, a path or a literal is taken to be as likely as it is popular.

use super::action::{Action, Conditional, Output, PackedAction, Watcher};
use super::formula::{Formulas, Op};
use super::gates::gates;
use super::ids::{ClauseId, ConditionalId, Fact, ProbeId, QuestionId};
use super::intervals::Interval;
use super::probe::{Probe, Source};
use crate::collections::{Groups, IdVec};
use crate::xpath::Comparison;

/// What a fact stands for.
#[derive(Clone, Copy)]
pub(super) enum Evidence {
    Path,
    Value(ProbeId),
    Keyword(ProbeId),
    Clause(ClauseId),
}

impl Evidence {
    pub fn probe(self) -> Option<ProbeId> {
        if let Evidence::Value(probe) | Evidence::Keyword(probe) = self { Some(probe) } else { None }
    }
}

/// All clauses, inner ones first, with the tables that their formulas refer to.
pub(super) struct Clauses<'a> {
    pub formulas: &'a Groups<ClauseId, Op>,
    pub outputs: &'a Groups<ClauseId, Output>,
    pub evidence: &'a IdVec<Fact, Evidence>,
    pub probes: &'a IdVec<ProbeId, Probe>,
}

/// Guessed chances. A range wakes only the clauses whose range is met, so it is better than a
/// literal that most of them share.
const RANGE: f32 = 0.4;
const ANY_VALUE: f32 = 0.9;
/// Arming a clause costs this many times as much as waking it.
const ARMING_COST: f32 = 2.0;
/// A text holds many keywords where a value equals one literal.
const KEYWORDS_IN_A_TEXT: f32 = 16.0;

#[derive(Clone, Copy)]
enum Trigger {
    Fact(Fact),
    Range(ProbeId, f64, f64),
}

#[derive(Default)]
pub(super) struct Waking {
    pub watchers: Vec<(Fact, Watcher)>,
    pub intervals: Vec<(ProbeId, Interval)>,
    pub polled: Vec<(ClauseId, Conditional)>,
    /// A gate, and the clause that it arms.
    pub arms: Vec<(Fact, ClauseId, Watcher)>,
    pub questions: Formulas<QuestionId, ()>,
    pub conditionals: IdVec<ConditionalId, Conditional>,
}

struct Estimates<'a> {
    clauses: &'a Clauses<'a>,
    fact_uses: IdVec<Fact, u32>,
    probe_uses: IdVec<ProbeId, u32>,
    /// The least and the greatest bound on each probe.
    extents: IdVec<ProbeId, (f64, f64)>,
    clause_chances: IdVec<ClauseId, f32>,
}

impl Waking {
    /// Takes `action` if the question holds. An empty question always does.
    fn after(&mut self, question: &[Op], action: PackedAction) -> PackedAction {
        if question.is_empty() {
            return action;
        }
        let question = self.questions.intern((), question);
        PackedAction::of(Action::Ask(self.conditionals.push(Conditional { question, action })))
    }

    pub fn choose(clauses: &Clauses<'_>, is_on_attribute: impl Fn(ClauseId) -> bool) -> Waking {
        let mut estimates = Estimates::new(clauses);
        let mut waking = Waking::default();
        let mut triggers = Vec::new();
        let mut rest = Vec::new();
        let gates = gates(clauses, |fact| estimates.fact_chance(fact));
        // Inner clauses come first, so their chances are known when outer ones ask.
        for clause in clauses.formulas.keys() {
            let formula = clauses.formulas.get(clause);
            let action = PackedAction::for_outputs(clause, clauses.outputs.get(clause));
            let (mut whole, mut after_all) = (None, None);
            let mut ask_all = |questions: &mut Formulas<_, _>| Conditional {
                question: *whole.get_or_insert_with(|| questions.intern((), formula)),
                action,
            };
            estimates.clause_chances.push(estimates.chance(formula));
            triggers.clear();
            let woken = estimates.triggers(formula, &mut triggers);
            let is_better =
                |gate: &Fact| woken.is_none_or(|chance| ARMING_COST * estimates.fact_chance(*gate) < chance);
            // An attribute's frame closes before its element has armed anything. And an armed clause is
            // looked at only once, which may be before a late position is known.
            let may_be_armed = |_: &Fact| !is_on_attribute(clause) && !formula.iter().any(|&op| estimates.is_late(op));
            if let Some(gate) = gates[clause].filter(is_better).filter(may_be_armed) {
                let also = estimates.split(Fact::ALWAYS, formula, &mut rest);
                let action = waking.after(&rest, action);
                waking.arms.push((gate, clause, Watcher { also, action }));
                continue;
            }
            if woken.is_none() {
                waking.polled.push((clause, ask_all(&mut waking.questions)));
                continue;
            }
            let is_choice_of_facts = formula.iter().all(|op| matches!(op, Op::Any(_) | Op::Fact(_)));
            for &trigger in &triggers {
                match trigger {
                    Trigger::Range(probe, low, high) => {
                        waking.intervals.push((probe, Interval::new(low, high, ask_all(&mut waking.questions))))
                    }
                    Trigger::Fact(fact) => {
                        let (also, action) = match formula[0] {
                            _ if is_choice_of_facts => ([fact; 2], action),
                            Op::All(..64) => (estimates.split(fact, formula, &mut rest), waking.after(&rest, action)),
                            _ => ([fact; 2], *after_all.get_or_insert_with(|| waking.after(formula, action))),
                        };
                        waking.watchers.push((fact, Watcher { also, action }));
                    }
                }
            }
        }
        waking
    }
}

impl<'a> Estimates<'a> {
    fn new(clauses: &'a Clauses<'a>) -> Estimates<'a> {
        let mut fact_uses = IdVec::filled(clauses.evidence.len(), 0);
        let mut probe_uses = IdVec::filled(clauses.probes.len(), 0);
        let mut extents = IdVec::filled(clauses.probes.len(), (f64::INFINITY, f64::NEG_INFINITY));
        for op in clauses.formulas.items() {
            match *op {
                Op::Fact(fact) => {
                    fact_uses[fact] += 1;
                    clauses.evidence[fact].probe().into_iter().for_each(|probe| probe_uses[probe] += 1);
                }
                Op::Compares(probe, _, bound) => {
                    let (least, greatest) = extents[probe];
                    extents[probe] = (least.min(bound.get()), greatest.max(bound.get()));
                }
                _ => {}
            }
        }
        Estimates { clauses, fact_uses, probe_uses, extents, clause_chances: IdVec::default() }
    }

    fn fact_chance(&self, fact: Fact) -> f32 {
        let uses = self.fact_uses[fact] as f32;
        let on_probe = |probe: ProbeId, at_once: f32| {
            let probe_uses = self.probe_uses[probe] as f32;
            path_chance(probe_uses) * (at_once * uses / (probe_uses + 2.0)).min(1.0)
        };
        match self.clauses.evidence[fact] {
            Evidence::Path => path_chance(uses),
            Evidence::Value(probe) => on_probe(probe, 1.0),
            Evidence::Keyword(probe) => on_probe(probe, KEYWORDS_IN_A_TEXT),
            Evidence::Clause(clause) => self.clause_chances[clause],
        }
    }

    fn chance(&self, formula: &[Op]) -> f32 {
        match formula[0] {
            Op::Fact(fact) => self.fact_chance(fact),
            Op::Compares(_, Comparison::NotEqual, _) | Op::Differs(..) => ANY_VALUE,
            Op::Compares(..) => RANGE,
            Op::Not => 1.0,
            Op::All(_) => {
                let product: f32 = Op::operands(formula).map(|operand| self.chance(operand)).product();
                self.band(formula).map_or(product, |(chance, _)| product.min(chance))
            }
            Op::Any(_) => Op::operands(formula).map(|operand| self.chance(operand)).sum::<f32>().min(1.0),
        }
    }

    /// Whether the op is a position that is *late*: known only once another clause of the same frame has held.
    fn is_late(&self, op: Op) -> bool {
        let probe = match op {
            Op::Compares(probe, ..) => probe,
            Op::Fact(fact) => match self.clauses.evidence[fact] {
                Evidence::Value(probe) => probe,
                _ => return false,
            },
            _ => return false,
        };
        matches!(self.clauses.probes[probe].source, Source::PositionAmong(_))
    }

    /// Appends triggers, one of which fires whenever the formula holds, and returns the chance that
    /// one does. `None` if the formula can hold though no trigger fires; what was appended is then useless.
    fn triggers(&self, formula: &[Op], out: &mut Vec<Trigger>) -> Option<f32> {
        match formula[0] {
            Op::Not => return None,
            Op::Fact(fact) => out.push(Trigger::Fact(fact)),
            Op::Compares(probe, ..) | Op::Differs(probe, _) => {
                let (low, high) = range(formula[0]);
                out.push(Trigger::Range(probe, low, high));
            }
            Op::Any(_) => return Op::operands(formula).map(|operand| self.triggers(operand, out)).sum(),
            Op::All(_) => {
                if let Some(late) = Op::operands(formula).find(|operand| self.is_late(operand[0])) {
                    return self.triggers(late, out);
                }
                let start = out.len();
                let mut best = self.band(formula).map(|(chance, band)| {
                    out.push(band);
                    chance
                });
                for operand in Op::operands(formula) {
                    let rival = out.len();
                    match self.triggers(operand, out).filter(|&chance| best.is_none_or(|best| chance < best)) {
                        Some(chance) => {
                            best = Some(chance);
                            out.drain(start..rival);
                        }
                        None => out.truncate(rival),
                    }
                }
                return best;
            }
        }
        Some(self.chance(formula))
    }

    /// The narrowest pair of a lower and an upper bound on one probe, among a conjunction's first few.
    fn band(&self, formula: &[Op]) -> Option<(f32, Trigger)> {
        let bounds = || {
            let bound = |operand: &[Op]| {
                if let Op::Compares(probe, ..) = operand[0] { Some((probe, range(operand[0]))) } else { None }
            };
            Op::operands(formula).filter_map(bound).take(16)
        };
        let pairs = bounds().flat_map(|(probe, (low, _))| {
            bounds().filter(move |upper| upper.0 == probe).map(move |(_, (_, high))| (probe, low, high))
        });
        let bands = pairs.filter(|(_, low, high)| low.is_finite() && high.is_finite()).map(|(probe, low, high)| {
            let (least, greatest) = self.extents[probe];
            let share = ((high - low) / (greatest - least)) as f32;
            (if share.is_nan() { 0.0 } else { share.clamp(0.0, RANGE * RANGE) }, Trigger::Range(probe, low, high))
        });
        bands.min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Splits a conjunction that `trigger` has woken into its two least likely other facts, and
    /// the `rest`.
    fn split(&self, trigger: Fact, formula: &[Op], rest: &mut Vec<Op>) -> [Fact; 2] {
        rest.clear();
        if !matches!(formula[0], Op::All(_)) {
            rest.extend(formula);
            return [trigger; 2];
        }
        let rank = |fact: Fact| if fact == trigger { f32::MAX } else { self.fact_chance(fact) };
        let mut also = [trigger; 3];
        for operand in Op::operands(formula) {
            if let Op::Fact(fact) = operand[0] {
                also[2] = fact;
                also.sort_by(|&a, &b| rank(a).total_cmp(&rank(b)));
            }
        }
        let is_known = |operand: &[Op]| [trigger, also[0], also[1]].map(Op::Fact).contains(&operand[0]);
        rest.extend(Op::operands(formula).filter(|operand| !is_known(operand)).flatten());
        if !rest.is_empty() && Op::length(rest) < rest.len() {
            rest.insert(0, Op::All(rest.len() as u32));
        }
        [also[0], also[1]]
    }
}

/// The chance that a path exists. The more subscriptions ask about one, the likelier it is.
fn path_chance(uses: f32) -> f32 {
    0.1 + 0.8 * uses / (uses + 20.0)
}

/// The numbers that can pass, ends included. The formula itself is evaluated afterwards.
fn range(op: Op) -> (f64, f64) {
    match op {
        Op::Compares(_, Comparison::Less | Comparison::LessOrEqual, bound) => (f64::NEG_INFINITY, bound.get()),
        Op::Compares(_, Comparison::Greater | Comparison::GreaterOrEqual, bound) => (bound.get(), f64::INFINITY),
        _ => (f64::NEG_INFINITY, f64::INFINITY),
    }
}
