//! Arranging for each clause to be woken.
//!
//! A popular test such as `location = 'United States'` must not notify everyone who uses it. So a
//! conjunction waits for its least likely operand alone, and then asks about the others.

use super::action::{Action, Conditional, Output, PackedAction, Watcher};
use super::deferring::{Deferrals, Deferred};
use super::formula::{Formulas, Op};
use super::gates::gates;
use super::ids::{ClauseId, ConditionalId, DeferredId, Fact, NfaId, ProbeId, QuestionId, SearchId, SeriesId};
use super::probe::{Probe, Probed};
use super::strips::{Boxed, Strips};
use super::thresholds::{Reading, SearchesBuilder, Threshold};
use super::triggers::{Estimates, Trigger, threshold, total_chance};
use crate::collections::{BitSet, Groups, IdVec};
use crate::plan::Breadth;
use hashbrown::HashMap;

/// Arming a clause costs this many times as much as waking it.
const ARMING_COST: f32 = 2.0;
/// A longer formula is asked whole, since it may have many triggers, and each would get its own rest.
const LONGEST_SPLIT: usize = 64;

/// A node's facts are compared with each of a probe's prerequisites, so those must be few.
const MOST_PREREQUISITES: usize = 16;
/// A fact with a lesser chance than this is rare.
const RARE: f32 = 1.0 / 32.0;

/// What a fact stands for.
#[derive(Clone, Copy)]
pub(super) enum Evidence {
    Always,
    Path,
    /// That a probe with a summary has seen a value.
    AnyValue,
    Value(ProbeId),
    Hazard(ProbeId),
    Keyword(ProbeId),
    ShortKeyword(ProbeId),
    Instance(ProbeId, Breadth),
    Clause(ClauseId),
}

impl Evidence {
    /// The probe that looks the fact's literal up.
    pub fn probe(self) -> Option<ProbeId> {
        match self {
            Evidence::Value(probe)
            | Evidence::Hazard(probe)
            | Evidence::Keyword(probe)
            | Evidence::Instance(probe, _)
            | Evidence::ShortKeyword(probe) => Some(probe),
            _ => None,
        }
    }
}

/// All clauses, inner ones first, with the tables that their formulas refer to.
pub(super) struct Clauses<'a> {
    pub formulas: &'a Groups<ClauseId, Op>,
    pub states: &'a IdVec<ClauseId, NfaId>,
    pub outputs: &'a Groups<ClauseId, Output>,
    pub evidence: &'a IdVec<Fact, Evidence>,
    pub probes: &'a IdVec<ProbeId, Probe>,
    pub derived_count: usize,
}

impl Clauses<'_> {
    /// The probes whose facts some clause would wait for, or wait for the lack of.
    pub fn awaited_probes(&self) -> BitSet<ProbeId> {
        let estimates = Estimates::new(self);
        let mut awaited = BitSet::default();
        let mut triggers = Vec::new();
        for clause in self.formulas.keys() {
            if estimates.triggers(self.formulas.get(clause), &mut triggers) {
                let lacked = triggers.iter().flat_map(|trigger| trigger.thresholds).flatten().filter_map(|estimated| {
                    if let Reading::Lacks(fact) = estimated.threshold.reading { Some(fact) } else { None }
                });
                let facts = triggers.iter().filter_map(|trigger| trigger.fact).chain(lacked);
                facts.filter_map(|fact| self.evidence[fact].probe()).for_each(|probe| awaited.insert(probe));
            }
        }
        awaited
    }
}

/// For each probe on a derived value or a template, some facts of which each of its clauses needs one. At a node that
/// has none of them, it need not be looked up. A probe that has no such facts gets an empty list.
fn prerequisites(clauses: &Clauses<'_>, estimates: &Estimates<'_>) -> Groups<ProbeId, Fact> {
    let is_derived =
        |&probe: &ProbeId| matches!(clauses.probes[probe].source, Probed::Derived(_) | Probed::Instances(_));
    let mut all = HashMap::<ProbeId, Vec<Option<Fact>>>::new();
    for formula in clauses.formulas.keys().map(|clause| clauses.formulas.get(clause)) {
        let mut needed = None;
        for probe in formula.iter().filter_map(|op| clauses.evidence[op.fact()?].probe()).filter(is_derived) {
            let (known, needed) =
                (all.entry(probe).or_default(), *needed.get_or_insert_with(|| estimates.prerequisite(formula)));
            if known.len() <= MOST_PREREQUISITES && !known.contains(&needed) {
                known.push(needed);
            }
        }
    }
    all.retain(|_, known| known.len() <= MOST_PREREQUISITES && !known.contains(&None));
    let pairs = all.into_iter().flat_map(|(probe, known)| known.into_iter().flatten().map(move |fact| (probe, fact)));
    Groups::new(clauses.probes.len(), pairs.collect())
}

/// What starts a search.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum SearchStart {
    Marking(Fact),
    Closing(NfaId),
    /// A row of the series finds no room.
    Overflow(SeriesId),
    /// Another search finds the strip with this number.
    Strip(usize),
}

#[derive(Default)]
pub(super) struct Waking {
    pub watchers: Vec<(Fact, Watcher)>,
    pub searches: SearchesBuilder<SearchStart>,
    pub polled: Vec<(NfaId, PackedAction)>,
    /// A gate, and the clause that it arms.
    pub arms: Vec<(Fact, ClauseId, Watcher)>,
    pub questions: Formulas<QuestionId, ()>,
    pub conditionals: IdVec<ConditionalId, Conditional>,
    pub overflows: IdVec<SeriesId, SearchId>,
    pub rare_facts: BitSet<Fact>,
    strips: Strips,
    pub prerequisites: Groups<ProbeId, Fact>,
}

impl Waking {
    pub fn choose(
        clauses: &Clauses<'_>,
        (deferrals, deferred): (&Deferrals, &HashMap<ClauseId, DeferredId>),
        is_attribute: impl Fn(NfaId) -> bool,
    ) -> Waking {
        let estimates = Estimates::new(clauses);
        let gates = gates(clauses, |fact| estimates.fact_chance(fact));
        let overflows = IdVec::filled(deferrals.series.len(), SearchId::default());
        let rare = clauses.evidence.ids().filter(|&fact| estimates.fact_chance(fact) < RARE);
        let mut waking = Waking {
            overflows,
            rare_facts: BitSet::new(clauses.evidence.len(), rare),
            prerequisites: prerequisites(clauses, &estimates),
            ..Waking::default()
        };
        let mut triggers = Vec::new();
        let mut rest = Vec::new();
        for clause in clauses.formulas.keys() {
            let formula = clauses.formulas.get(clause);
            let state = clauses.states[clause];
            let action = PackedAction::for_outputs(clause, clauses.outputs.get(clause));
            if let Some(&id) = deferred.get(&clause) {
                let action = waking.after(formula, action);
                waking.on_overflow(deferrals, id, action);
                continue;
            }
            let has_triggers = estimates.triggers(formula, &mut triggers);
            let is_better =
                |gate: &Fact| !has_triggers || ARMING_COST * estimates.fact_chance(*gate) < total_chance(&triggers);
            // An attribute's frame closes before its element has armed anything. And an armed clause is
            // looked at only once, which may be before a late position is known.
            let may_be_armed = |_: &Fact| !is_attribute(state) && !formula.iter().any(|&op| estimates.is_late(op));
            if let Some(gate) = gates[clause].filter(is_better).filter(may_be_armed) {
                let also = likeliest_to_fail(&estimates, formula, Fact::ALWAYS);
                write_rest(formula, |operand| also.map(Op::Fact).contains(&operand[0]), &mut rest);
                let action = waking.after(&rest, action);
                waking.arms.push((gate, clause, Watcher { also, action }));
            } else if !has_triggers {
                let action = waking.after(formula, action);
                waking.polled.push((state, action));
            } else {
                let is_choice_of_facts = formula.iter().all(|op| matches!(op, Op::Any(_) | Op::Fact(_)));
                let is_split =
                    formula.len() <= LONGEST_SPLIT && (matches!(formula[0], Op::All(_)) || triggers.len() == 1);
                let whole = if is_choice_of_facts || is_split { action } else { waking.after(formula, action) };
                let unasked = if is_split && !is_choice_of_facts { formula } else { &[] };
                triggers.iter().for_each(|trigger| waking.wait(&estimates, trigger, state, unasked, whole, &mut rest));
            }
        }
        let mut numbers = 0..;
        std::mem::take(&mut waking.strips).for_each(|start, strip| {
            waking.search_strip(start, SearchStart::Strip(numbers.next().unwrap_or_default()), strip, &mut rest);
        });
        waking
    }

    fn search_strip(&mut self, start: SearchStart, inner: SearchStart, strip: &[Boxed], rest: &mut Vec<Op>) {
        let (own_start, own) = if strip.len() == 1 { (start, 0) } else { (inner, 2) };
        let mut fresh = None;
        for Boxed { bounds, question, action } in strip {
            let searched = (bounds[own], Some(bounds[own + 1]));
            fresh = fresh.or(self.search(own_start, searched, question, *action, rest));
        }
        if let Some(search) = fresh {
            let least = |at: usize| {
                let key = strip.iter().map(|it| it.bounds[at].key).fold(f64::INFINITY, f64::min);
                Threshold { key, ..strip[0].bounds[at] }
            };
            self.search(start, (least(0), Some(least(1))), &[], PackedAction::of(Action::Search(search)), rest);
        }
    }

    /// Has `action` taken where the thresholds are met and the question holds. Returns a strip's search if it is new.
    fn search(
        &mut self,
        start: SearchStart,
        (first, second): (Threshold, Option<Threshold>),
        question: &[Op],
        action: PackedAction,
        rest: &mut Vec<Op>,
    ) -> Option<SearchId> {
        let is_searched = |found| found == first || Some(found) == second;
        let is_known = |operand: &[Op]| {
            matches!(start, SearchStart::Marking(fact) if operand[0] == Op::Fact(fact))
                || threshold(operand).is_some_and(is_searched)
        };
        write_rest(question, is_known, rest);
        let action = self.after(rest, action);
        let search = self.searches.add(start, first, second, action)?;
        let action = PackedAction::of(Action::Search(search));
        match start {
            SearchStart::Marking(fact) => self.watchers.push((fact, Watcher { also: [fact; 2], action })),
            SearchStart::Closing(state) => self.polled.push((state, action)),
            _ => return Some(search),
        }
        None
    }

    /// Has a deferred clause woken at the nodes whose rows find no room.
    fn on_overflow(&mut self, deferrals: &Deferrals, id: DeferredId, action: PackedAction) {
        let Deferred { series, keys, .. } = deferrals.deferred[id];
        let (first, second) = deferrals.series[series].necessary(&keys);
        if let Some(search) = self.searches.add(SearchStart::Overflow(series), first, second, action) {
            self.overflows[series] = search;
        }
    }

    /// Takes `action` if the question holds. An empty question always does.
    fn after(&mut self, question: &[Op], action: PackedAction) -> PackedAction {
        if question.is_empty() {
            return action;
        }
        let question = self.questions.intern((), question);
        PackedAction::of(Action::Ask(self.conditionals.push(Conditional { question, action })))
    }

    /// Has `action` taken when the trigger fires and `formula`, which may be empty, holds.
    fn wait(
        &mut self,
        estimates: &Estimates<'_>,
        trigger: &Trigger,
        state: NfaId,
        formula: &[Op],
        action: PackedAction,
        rest: &mut Vec<Op>,
    ) {
        let known = trigger.fact.unwrap_or(Fact::ALWAYS);
        let [first, second] = trigger.thresholds.map(|estimated| estimated.map(|estimated| estimated.threshold));
        let Some(first) = first else {
            let also = likeliest_to_fail(estimates, formula, known);
            write_rest(formula, |operand| [known, also[0], also[1]].map(Op::Fact).contains(&operand[0]), rest);
            let action = self.after(rest, action);
            return self.watchers.push((known, Watcher { also, action }));
        };
        let start = trigger.fact.map_or(SearchStart::Closing(state), SearchStart::Marking);
        if !second.is_some_and(|second| self.strips.take(start, [first, second], formula, action)) {
            self.search(start, (first, second), formula, action, rest);
        }
    }
}

/// The operands of a conjunction, or else the formula itself unless it is empty.
pub(super) fn conjuncts(formula: &[Op]) -> impl Iterator<Item = &[Op]> {
    let is_conjunction = matches!(formula.first(), Some(Op::All(_)));
    let whole = (!is_conjunction && !formula.is_empty()).then_some(formula);
    is_conjunction.then(|| Op::operands(formula)).into_iter().flatten().chain(whole)
}

/// The two least likely facts that the formula needs besides `known`, which stands in for missing ones.
fn likeliest_to_fail(estimates: &Estimates<'_>, formula: &[Op], known: Fact) -> [Fact; 2] {
    let rank = |fact: Fact| if fact == known { f32::MAX } else { estimates.fact_chance(fact) };
    let mut facts = [known; 3];
    for fact in conjuncts(formula).filter_map(|operand| operand[0].fact()).filter(|&fact| fact != Fact::ALWAYS) {
        facts[2] = fact;
        facts.sort_by(|&a, &b| rank(a).total_cmp(&rank(b)));
    }
    [facts[0], facts[1]]
}

/// Replaces `rest` by the formula without the conjuncts that are known to hold.
fn write_rest(formula: &[Op], is_known: impl Fn(&[Op]) -> bool, rest: &mut Vec<Op>) {
    rest.clear();
    rest.extend(
        conjuncts(formula).filter(|operand| operand[0] != Op::Fact(Fact::ALWAYS) && !is_known(operand)).flatten(),
    );
    if !rest.is_empty() && Op::length(rest) < rest.len() {
        rest.insert(0, Op::All(rest.len() as u32));
    }
}
