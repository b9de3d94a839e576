//! Telling which subscriptions cost time of their own on documents that they do not match.
//!
//! It reads the finished tables, and looks for long lists that a common event has the engine go through one by one.
//! What is common is only guessed, as it is when triggers are chosen.

use super::action::{Action, Output, PackedAction};
use super::formula::Op;
use super::ids::{ClauseId, DerivedId, Fact, NfaId, ProbeId, SubscriptionIndex, TallyId};
use super::probe::Probed;
use super::program::Program;
use super::thresholds::Reading;
use crate::collections::{BitSet, Id};
use crate::plan::Breadth;
use hashbrown::HashSet;

/// A list of up to this many costs little more than a lookup.
const SHORT: usize = 32;
/// So many patterns run together in the time of a few.
const FEW_PATTERN_SETS: usize = 2;

/// Follows the work that is found to those for whom it is done.
struct Blame<'a> {
    program: &'a Program,
    subscriptions: BitSet<SubscriptionIndex>,
    /// What costs time of its own to mark.
    facts: HashSet<Fact>,
    tallies: HashSet<TallyId>,
}

impl Program {
    /// The action that follows once all questions have held.
    fn outcome(&self, action: PackedAction) -> Action {
        match action.unpack() {
            Action::Ask(conditional) => self.outcome(self.conditionals[conditional].action),
            other => other,
        }
    }

    fn question(&self, action: PackedAction) -> &[Op] {
        let Action::Ask(conditional) = action.unpack() else { return &[] };
        self.questions.get(self.conditionals[conditional].question)
    }

    /// Whether taking the action is work beyond a match: a question, a value or a search that few others share.
    fn is_own_work(&self, action: PackedAction) -> bool {
        match action.unpack() {
            Action::Ask(_) | Action::Derive(_) | Action::Compute(_) => true,
            Action::Search(search) => self.searches.entries.get(search).len() <= SHORT,
            Action::Accept(_) | Action::MarkAt(..) | Action::Fire(_) => false,
        }
    }

    /// The same for one of many whose bounds all pass together, as a good share of those on one side of a value do.
    fn is_wasted_after_a_bound(&self, action: PackedAction) -> bool {
        let is_unwatched = |fact| !self.watched.contains(fact);
        let is_own = |value: DerivedId| self.users.get(value).len() <= SHORT;
        let computes_its_own = self.question(action).iter().any(|op| match *op {
            Op::Passes(check) => is_own(self.checks[check].0),
            Op::Computes(value, ..) => is_own(value),
            _ => false,
        });
        match self.outcome(action) {
            Action::MarkAt(fact, _) => is_unwatched(fact),
            Action::Fire(clause) => self.outputs.get(clause).iter().any(|output| match output {
                Output::Mark(mark) => is_unwatched(mark.fact),
                Output::Feed(_) | Output::Number(_) => true,
                _ => computes_its_own,
            }),
            _ => computes_its_own,
        }
    }

    /// The subscriptions that the engine looks at one by one, on documents that they need not match.
    pub fn left_alone(&self) -> BitSet<SubscriptionIndex> {
        let mut blame = Blame::new(self);
        let polled = NfaId::below(self.nfa.len()).map(|state| self.polled.get(state).to_vec());
        let common = self.watchers.keys().filter(|&fact| !self.rare_facts.contains(fact));
        let woken = common.map(|fact| {
            let unfiltered =
                self.watchers.get(fact).iter().filter(|it| !it.also.iter().any(|&also| self.rare_facts.contains(also)));
            unfiltered.map(|watcher| watcher.action).collect::<Vec<_>>()
        });
        for list in polled.chain(woken) {
            blame.if_many(list.iter().copied().filter(|&action| self.is_own_work(action)));
            for action in list {
                let Action::Search(search) = action.unpack() else { continue };
                let actions = self.searches.entries.get(search).iter().map(|entry| entry.action);
                match self.searches.readings[search] {
                    (Reading::Range { .. }, Some(Reading::Range { .. })) => {}
                    (Reading::Range { .. }, _) => blame.if_many(actions.filter(|&it| self.is_wasted_after_a_bound(it))),
                    (Reading::Lacks(fact), _) => {
                        // A question that has the fact again is also woken by a rarer one. The lack is its odd
                        // case, as an order without lines is for `every`.
                        let actions = actions.filter(|&it| !self.question(it).contains(&Op::Fact(fact)));
                        blame.if_many(actions.filter(|&it| self.is_own_work(it) || self.is_wasted_after_a_bound(it)));
                    }
                }
            }
        }
        for template in self.templates.iter().flatten().filter(|template| template.breadth == Breadth::Wide) {
            let actions = template.facts.iter().flat_map(|&fact| self.watchers.get(fact)).map(|it| it.action);
            let is_inner = |&action: &PackedAction| !matches!(self.outcome(action), Action::Accept(_));
            blame.if_many(actions.filter(is_inner).filter(|&action| self.is_wasted_after_a_bound(action)));
        }
        for template in self.templates.iter().flatten().filter(|it| it.instances.template.prunes_poorly()) {
            blame.facts.extend(template.facts.iter().filter(|_| template.facts.len() > SHORT));
        }
        for sets in self.values.pattern_sets.values().filter(|sets| sets.len() > FEW_PATTERN_SETS) {
            blame.facts.extend(sets.iter().flat_map(|set| &set.1));
        }
        // Each different jump is a walk of its own.
        let jumps: Vec<_> = self.nfa.jumps().filter(|&jump| self.users.get(jump).len() <= SHORT).collect();
        jumps.iter().filter(|_| jumps.len() > SHORT).for_each(|&jump| blame.users(jump));
        if self.translators.iter().map(|it| it.0).collect::<HashSet<_>>().len() > SHORT {
            self.translators.iter().for_each(|&(_, user)| blame.subscriptions.insert(user));
        }
        blame.spread();
        blame.subscriptions
    }

    /// The subscriptions that something common can accept. For a general one, that is its guard.
    pub fn often_accepted(&self) -> BitSet<SubscriptionIndex> {
        let mut blame = Blame::new(self);
        self.accepts.items().iter().flat_map(|bits| bits.iter()).for_each(|it| blame.subscriptions.insert(it));
        let common = self.watchers.keys().filter(|&fact| !self.rare_facts.contains(fact));
        let woken = common.flat_map(|fact| self.watchers.get(fact)).map(|watcher| watcher.action);
        self.polled.items().iter().copied().chain(woken).for_each(|action| blame.action(action));
        blame.subscriptions
    }
}

impl Blame<'_> {
    fn new(program: &Program) -> Blame<'_> {
        Blame { program, subscriptions: BitSet::default(), facts: HashSet::new(), tallies: HashSet::new() }
    }

    fn if_many(&mut self, actions: impl Iterator<Item = PackedAction> + Clone) {
        if actions.clone().nth(SHORT).is_some() {
            actions.for_each(|action| self.action(action));
        }
    }

    fn action(&mut self, action: PackedAction) {
        let program = self.program;
        match program.outcome(action) {
            Action::Accept(subscription) => self.subscriptions.insert(subscription),
            Action::MarkAt(fact, _) => _ = self.facts.insert(fact),
            Action::Fire(clause) => self.clause(clause),
            Action::Search(search) => program.searches.entries.get(search).iter().for_each(|it| self.action(it.action)),
            Action::Derive(probe) => self.probe(probe),
            Action::Compute(value) => self.users(value),
            Action::Ask(_) => {}
        }
    }

    fn probe(&mut self, probe: ProbeId) {
        match self.program.probes[probe].source {
            Probed::Derived(value) | Probed::EveryDerived(value) if self.program.users.get(value).len() <= SHORT => {
                self.users(value)
            }
            Probed::Instances(id) => self.facts.extend(self.program.templates[id].iter().flat_map(|it| &it.facts)),
            _ => {}
        }
    }

    fn users(&mut self, value: DerivedId) {
        self.program.users.get(value).iter().for_each(|&user| self.subscriptions.insert(user));
    }

    fn clause(&mut self, clause: ClauseId) {
        for output in self.program.outputs.get(clause) {
            match *output {
                Output::Accept(bits) | Output::Doubt(bits) => bits.iter().for_each(|it| self.subscriptions.insert(it)),
                Output::Mark(mark) => _ = self.facts.insert(mark.fact),
                Output::Feed(tally) => _ = self.tallies.insert(tally),
                Output::Number(_) | Output::Row(_) => {}
            }
        }
    }

    /// Blames the clauses that ask for a blamed fact, and the users of a blamed tally, until there are no more.
    fn spread(&mut self) {
        let program = self.program;
        let mut known = 0;
        while std::mem::replace(&mut known, self.facts.len()) < self.facts.len() {
            let watchers =
                program.watchers.keys().flat_map(|fact| program.watchers.get(fact).iter().map(move |it| (fact, *it)));
            for (fact, watcher) in watchers.chain(program.arms.items().iter().map(|&it| (Fact::ALWAYS, it))) {
                if watcher.also.iter().chain([&fact]).any(|fact| self.facts.contains(fact)) {
                    self.action(watcher.action);
                }
            }
            for conditional in program.conditionals.iter() {
                if program
                    .questions
                    .get(conditional.question)
                    .iter()
                    .any(|op| op.fact().is_some_and(|it| self.facts.contains(&it)))
                {
                    self.action(conditional.action);
                }
            }
        }
        for (id, value) in program.derived.with_ids() {
            let chains = value.inputs.iter().flatten();
            let mut tallies =
                chains.flat_map(|&first| std::iter::successors(Some(first), |&it| program.tallies[it].inner));
            if tallies.any(|tally| self.tallies.contains(&tally)) {
                self.users(id);
            }
        }
    }
}
