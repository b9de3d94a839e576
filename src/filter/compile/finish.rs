//! From all that the compiler has collected to the flat tables of a program.

use super::action::{Action, Output, PackedAction, WATCHERS_AT_ONCE, Watcher};
use super::compiler::Compiler;
use super::deferring::Choice;
use super::derived::{Derivations, DerivedValue};
use super::formula::Op;
use super::ids::{CheckId, ClauseId, DerivedId, Fact, LoosePathId, NfaId, PostId, ProbeId, SubscriptionIndex};
use super::literals::{LiteralFacts, LiteralTest};
use super::nfa::Anchor;
use super::probe::{Probe, Probed, Tests};
use super::program::Program;
use super::thresholds::{Measure, Reading, Searches};
use super::waking::{Clauses, Evidence, Waking};
use crate::collections::{BitSet, Bits, Groups, Id, IdVec};
use hashbrown::HashMap;

/// A value is standing if this many clauses search by it, and at least one for so many subscriptions.
const LEAST_STANDING_USES: usize = 32;
const STANDING_SHARE: usize = 256;

impl Compiler {
    /// Numbers the facts anew, so that the path facts which one element establishes tend to share
    /// words of the bitmap: those whose paths end alike become neighbours. So do each probe's literals.
    fn cluster_facts(&mut self, formulas: &mut Groups<ClauseId, Op>) {
        self.marks.sort_by_cached_key(|&(end, mark)| {
            let [last, before @ ..] = self.nfa.last_labels(end);
            (last, mark.anchor.min(Anchor::Loose(LoosePathId::default())), before)
        });
        let literals = std::mem::take(&mut self.literal_facts).into_iter();
        let mut literals: Vec<_> =
            literals.map(|((probe, literal), fact)| LiteralTest { probe, literal, fact }).collect();
        literals.sort_unstable();
        let of_paths = self.marks.iter().map(|(_, mark)| mark.fact);
        let has_no_literal = |&fact: &Fact| {
            matches!(self.evidence[fact], Evidence::Clause(_) | Evidence::AnyValue | Evidence::Instance(..))
        };
        let without_literals = self.evidence.ids().filter(has_no_literal);
        let of_literals = literals.iter().map(|test| test.fact);
        let of_patterns = self.values.pattern_facts_mut().map(|fact| *fact);

        let mut renumbered = IdVec::filled(self.evidence.len(), Fact::ALWAYS);
        let mut evidence = IdVec::filled(1, Evidence::Always);
        for fact in of_paths.chain(without_literals).chain(of_literals).chain(of_patterns) {
            renumbered[fact] = evidence.push(self.evidence[fact]);
        }
        self.evidence = evidence;

        let in_outputs = (self.outputs.iter_mut())
            .filter_map(|(_, output)| if let Output::Mark(mark) = output { Some(mark) } else { None });
        let in_marks = self.marks.iter_mut().map(|(_, mark)| mark).chain(in_outputs).map(|mark| &mut mark.fact);
        let in_formulas =
            formulas.items_mut().iter_mut().filter_map(|op| if let Op::Fact(fact) = op { Some(fact) } else { None });
        let in_values = self
            .values
            .pattern_facts_mut()
            .chain(self.templates.facts_mut())
            .chain(literals.iter_mut().map(|test| &mut test.fact));
        let with_summaries = self.probes.iter_mut().filter(|probe| probe.tests.has_any(Tests::SUMMARIES));
        let in_probes = with_summaries.map(|probe| &mut probe.has_value);
        in_marks.chain(in_formulas).chain(in_values).chain(in_probes).for_each(|fact| *fact = renumbered[*fact]);
        let fact_checks = &mut self.derivations.fact_checks;
        *fact_checks = fact_checks.drain().map(|(fact, check)| (renumbered[fact], check)).collect();
        self.values.facts = LiteralFacts::new(&literals, &mut self.probes);
    }

    /// `subscription_count` is that of the whole segment, of which this program may decide only some.
    pub fn finish(mut self, subscription_count: usize) -> Program {
        let (mut formulas, mut states) = std::mem::take(&mut self.clauses).finish();
        self.cluster_facts(&mut formulas);
        let Compiler { nfa, mut values, mut probes, evidence, templates, translators, .. } = self;
        let Derivations {
            values: mut derived,
            tallies,
            checks,
            fact_checks,
            mut users,
            probes: derived_probes,
            summarised,
            ..
        } = { self.derivations };
        // Freeing what is no longer needed keeps the peak of memory down.
        drop(self.known);
        let has_doubts = self.outputs.iter().any(|(_, output)| matches!(output, Output::Doubt(_)));
        let outputs = joined_by_word(self.outputs, |earlier, later| match (earlier, later) {
            (Output::Accept(earlier), Output::Accept(later)) | (Output::Doubt(earlier), Output::Doubt(later)) => {
                Some((earlier, *later))
            }
            _ => None,
        });
        let mut outputs = Groups::new(formulas.len(), outputs);
        let of_values = ValueTables { evidence: &evidence, probes: &probes, derived_count: derived.len() };
        // The instances of small templates become "true" first, so that no clause counts on being woken by one.
        let indexed = templates.worth_indexing();
        let are_indexed = BitSet::new(probes.len(), indexed.iter().map(|it| it.1));
        let is_left_out = |fact| matches!(evidence[fact], Evidence::Instance(probe, _) if !are_indexed.contains(probe));
        let formulas = asking_on_demand(formulas, &fact_checks, is_left_out);
        let awaited = match derived_probes.is_empty() && indexed.is_empty() {
            true => BitSet::default(),
            false => of_values.with(&formulas, &states, &outputs).awaited_probes(),
        };
        let is_on_demand =
            |probe: ProbeId| matches!(probes[probe].source, Probed::Derived(_)) && !awaited.contains(probe);
        let is_never_marked = |probe| is_on_demand(probe) || (are_indexed.contains(probe) && !awaited.contains(probe));
        let mut formulas =
            asking_on_demand(formulas, &fact_checks, |fact| evidence[fact].probe().is_some_and(is_never_marked));
        let templates = templates.finish(&awaited);
        let to_defer = Choice::of(&of_values.with(&formulas, &states, &outputs));
        let (deferrals, deferred) = to_defer.apply(&mut formulas, &mut states, &mut outputs);
        let is_attribute = |state| nfa.owner_of_attribute(state).is_some();
        let waking =
            Waking::choose(&of_values.with(&formulas, &states, &outputs), (&deferrals, &deferred), is_attribute);
        drop(formulas);
        values.finish(
            &probes
                .ids()
                .filter(|&probe| is_on_demand(probe))
                .map(|probe| (probe, probes[probe].view))
                .collect::<Vec<_>>(),
        );

        let mut derivations: Vec<_> =
            derived_probes.into_iter().map(|(key, probe)| (key.0, probe)).chain(indexed).collect();
        derivations.retain(|&(_, probe)| awaited.contains(probe));
        derivations.extend(summarised);
        derivations.sort_unstable();
        let searches = waking.searches.finish();
        let computations = make_standing(&mut derived, &searches, subscription_count);
        for &(_, probe) in &derivations {
            if let Probed::Derived(value) = probes[probe].source {
                derived[value].is_standing = true;
            }
        }
        for template in templates.iter().flatten() {
            template.numbers.iter().chain(&template.text).for_each(|&input| derived[input].is_standing = true);
        }
        let derivations =
            derivations.into_iter().map(|(state, probe)| (state, PackedAction::of(Action::Derive(probe))));
        let watched = BitSet::new(evidence.len(), waking.watchers.iter().map(|watcher| watcher.0));
        probes
            .iter_mut()
            .filter(|probe| !watched.contains(probe.has_value))
            .for_each(|probe| probe.has_value = Fact::ALWAYS);
        let mut posts = HashMap::new();
        let mut post_of = |clause: ClauseId| {
            let fresh = PostId::at(posts.len());
            *posts.entry(states[clause]).or_insert(fresh)
        };
        let arm_posts =
            Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, clause, _)| (gate, post_of(clause))).collect());
        users.dedup();
        Program {
            subscription_count,
            has_doubts,
            accepts: Groups::new(nfa.len(), joined_by_word(self.accepts, |earlier, later| Some((earlier, *later)))),
            marks: Groups::new(nfa.len(), self.marks),
            probes_at: Groups::new(nfa.len(), self.probes_at),
            polled: Groups::new(nfa.len(), derivations.chain(computations).chain(waking.polled).collect()),
            exact_probes: probes.iter().map(|probe| values.facts.exact_probe(probe)).collect(),
            conditionals: waking.conditionals,
            questions: waking.questions.finish().0,
            watched,
            gates: BitSet::new(evidence.len(), waking.arms.iter().map(|arm| arm.0)),
            arms: Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, _, watcher)| (gate, watcher)).collect()),
            arm_posts: arm_posts.items().to_vec(),
            posts: Groups::new(nfa.len(), posts.into_iter().collect()),
            watchers: Groups::new(evidence.len(), waking.watchers).followed_by(&[Watcher::default(); WATCHERS_AT_ONCE]),
            searches,
            templates,
            translators,
            rare_facts: waking.rare_facts,
            prerequisites: waking.prerequisites,
            deferrals,
            overflows: waking.overflows,
            users: Groups::new(derived.len(), users),
            derived,
            tallies,
            checks,
            nfa,
            probes,
            values,
            outputs,
        }
    }
}

/// The part of [`Clauses`] that stays the same while their formulas are rewritten.
#[derive(Clone, Copy)]
struct ValueTables<'a> {
    evidence: &'a IdVec<Fact, Evidence>,
    probes: &'a IdVec<ProbeId, Probe>,
    derived_count: usize,
}

impl<'a> ValueTables<'a> {
    fn with(
        self,
        formulas: &'a Groups<ClauseId, Op>,
        states: &'a IdVec<ClauseId, NfaId>,
        outputs: &'a Groups<ClauseId, Output>,
    ) -> Clauses<'a> {
        let ValueTables { evidence, probes, derived_count } = self;
        Clauses { formulas, states, outputs, evidence, probes, derived_count }
    }
}

/// Has the values that many clauses search by computed at every node. Most nodes would ask for them
/// anyway, and the screens of newer layers can then rely on seeing them.
fn make_standing(
    derived: &mut IdVec<DerivedId, DerivedValue>,
    searches: &Searches,
    subscription_count: usize,
) -> Vec<(NfaId, PackedAction)> {
    let mut uses: IdVec<DerivedId, usize> = IdVec::filled(derived.len(), 0);
    for (search, &(first, second)) in searches.readings.with_ids() {
        for reading in second.into_iter().chain([first]) {
            if let Reading::Range { measure: Measure::Derived(value), .. } = reading {
                uses[value] += searches.entries.get(search).len();
            }
        }
    }
    let popular =
        derived.ids().filter(|&value| uses[value] >= LEAST_STANDING_USES.max(subscription_count / STANDING_SHARE));
    let standing = popular.filter_map(|id| {
        let value = &mut derived[id];
        value.is_standing = value.inputs.is_some();
        value.is_standing.then(|| (value.state, PackedAction::of(Action::Compute(id))))
    });
    standing.collect()
}

/// Replaces the facts that nothing will mark: each by its check, and a pattern's keyword by "true".
fn asking_on_demand(
    mut formulas: Groups<ClauseId, Op>,
    checks: &HashMap<Fact, CheckId>,
    is_never_marked: impl Fn(Fact) -> bool,
) -> Groups<ClauseId, Op> {
    for op in formulas.items_mut() {
        if let Some(fact) = op.fact().filter(|&fact| is_never_marked(fact)) {
            *op = checks.get(&fact).map_or(Op::Fact(Fact::ALWAYS), |&check| Op::Passes(check));
        }
    }
    formulas
}

/// Joins the subscriptions of each key that share a word, given that they were added in order.
fn joined_by_word<K: Id + Ord, T>(
    mut pairs: Vec<(K, T)>,
    bits_of_both: impl for<'a> Fn(&'a mut T, &T) -> Option<(&'a mut Bits<SubscriptionIndex>, Bits<SubscriptionIndex>)>,
) -> Vec<(K, T)> {
    pairs.sort_by_key(|pair| pair.0);
    pairs.dedup_by(|later, earlier| match bits_of_both(&mut earlier.1, &later.1) {
        Some((known, new)) if later.0 == earlier.0 && new.word == known.word => {
            known.mask |= new.mask;
            true
        }
        _ => false,
    });
    pairs
}
