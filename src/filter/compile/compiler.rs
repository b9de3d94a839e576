//! Merging conditions into shared clauses, facts and probes.

use super::action::{Mark, Output, WATCHERS_AT_ONCE, Watcher};
use super::formula::{Bound, Formulas, Op};
use super::ids::{ClauseId, Fact, LoosePathId, NfaId, PostId, ProbeId, SubscriptionIndex, ViewId};
use super::intervals::Intervals;
use super::literals::{Literal, LiteralFacts, LiteralTest, Ranks};
use super::nfa::{Anchor, Nfa};
use super::probe::{Probe, Source, Tests};
use super::program::Program;
use super::values::Values;
use super::waking::{Clauses, Evidence, Waking};
use crate::collections::{BitSet, Bits, Groups, Id, IdVec};
use crate::plan::{Check, Condition, Property, Test};
use crate::xpath::Comparison;
use hashbrown::HashMap;

#[derive(Default)]
pub(crate) struct Compiler {
    nfa: Nfa,
    values: Values,
    subscription_count: usize,
    accepts: Vec<(NfaId, Bits<SubscriptionIndex>)>,
    marks: Vec<(NfaId, Mark)>,
    probes_at: Vec<(NfaId, ProbeId)>,
    probes: IdVec<ProbeId, Probe>,
    /// Each clause's formula, tagged with its state.
    clauses: Formulas<ClauseId, NfaId>,
    outputs: Vec<(ClauseId, Output)>,
    evidence: IdVec<Fact, Evidence>,
    probe_ids: HashMap<(NfaId, NfaId, Source, ViewId), ProbeId>,
    path_facts: HashMap<(NfaId, NfaId), Fact>,
    clause_facts: HashMap<(NfaId, ClauseId), Fact>,
    literal_facts: HashMap<(ProbeId, Literal), Fact>,
    pattern_facts: HashMap<(ProbeId, Box<str>), Fact>,
    /// The formulas being written, one inside another.
    ops: Vec<Op>,
}

impl Compiler {
    /// Adds the next subscription, whose condition is on the document node.
    pub fn add(&mut self, condition: &Condition<'_>) {
        let subscription = SubscriptionIndex::at(self.subscription_count);
        self.subscription_count += 1;
        self.accept(NfaId::DOCUMENT, condition, subscription);
    }

    /// Lets the subscription match wherever a node on `state` satisfies the condition.
    fn accept(&mut self, state: NfaId, condition: &Condition<'_>, subscription: SubscriptionIndex) {
        match condition {
            Condition::Constant(false) => {}
            Condition::Constant(true) => self.accepts.push((state, Bits::of(subscription))),
            Condition::Any(parts) => parts.iter().for_each(|part| self.accept(state, part, subscription)),
            Condition::Reach(hops, inner) if !matches!(**inner, Condition::Has(..)) => {
                let end = self.nfa.walk(state, hops);
                self.accept(end, inner, subscription);
            }
            _ => {
                let clause = self.clause(state, condition);
                self.outputs.push((clause, Output::Accept(subscription)));
            }
        }
    }

    fn clause(&mut self, state: NfaId, condition: &Condition<'_>) -> ClauseId {
        let start = self.ops.len();
        self.write(state, condition);
        let clause = self.clauses.intern(state, &self.ops[start..]);
        self.ops.truncate(start);
        clause
    }

    /// Appends the formula for `condition` at a node on `state`.
    fn write(&mut self, state: NfaId, condition: &Condition<'_>) {
        let op = match condition {
            Condition::All(parts) | Condition::Any(parts) => {
                let at = self.ops.len();
                self.ops.push(Op::Not);
                parts.iter().for_each(|part| self.write(state, part));
                let operands = &mut self.ops[at + 1..];
                let length = operands.len() as u32;
                // In a fixed order, `[a][b]` and `[b][a]` are one clause.
                if operands.len() == parts.len() {
                    operands.sort_unstable();
                }
                self.ops[at] = if matches!(condition, Condition::All(_)) { Op::All(length) } else { Op::Any(length) };
                return;
            }
            Condition::Not(inner) => {
                self.ops.push(Op::Not);
                return self.write(state, inner);
            }
            Condition::Constant(true) | Condition::Selected => Op::All(0),
            Condition::Constant(false) => Op::Any(0),
            Condition::Has(property, test) => self.test(state, state, Source::Every(*property), test),
            Condition::First(hops, test) => {
                let end = self.nfa.walk(state, hops);
                self.test(state, end, Source::FirstValue, test)
            }
            Condition::Position(among, comparison, number) => {
                let source = if **among == Condition::ALWAYS {
                    Source::Position
                } else {
                    Source::PositionAmong(self.clause(state, among))
                };
                self.test(state, state, source, &Test::plain(Check::Number(*comparison, *number)))
            }
            Condition::Reach(hops, inner) => {
                let end = self.nfa.walk(state, hops);
                match &**inner {
                    Condition::Constant(true) => Op::Fact(self.path_fact(state, end)),
                    Condition::Has(Property::Value, test) => {
                        self.test(state, end, Source::Every(Property::Value), test)
                    }
                    inner => Op::Fact(self.clause_fact(state, end, inner)),
                }
            }
            Condition::IsElement | Condition::Above(..) => unreachable!("resolved while the plan was made"),
        };
        self.ops.push(op);
    }

    fn path_fact(&mut self, start: NfaId, end: NfaId) -> Fact {
        *self.path_facts.entry((start, end)).or_insert_with(|| {
            let fact = self.evidence.push(Evidence::Path);
            self.marks.push((end, Mark { fact, anchor: self.nfa.anchor(start, end) }));
            fact
        })
    }

    fn clause_fact(&mut self, start: NfaId, end: NfaId, condition: &Condition<'_>) -> Fact {
        let clause = self.clause(end, condition);
        *self.clause_facts.entry((start, clause)).or_insert_with(|| {
            let fact = self.evidence.push(Evidence::Clause(clause));
            self.outputs.push((clause, Output::Mark(Mark { fact, anchor: self.nfa.anchor(start, end) })));
            fact
        })
    }

    fn probe(&mut self, start: NfaId, end: NfaId, source: Source, view: ViewId) -> ProbeId {
        *self.probe_ids.entry((start, end, source, view)).or_insert_with(|| {
            let id = self.probes.next_id();
            match source {
                Source::PositionAmong(clause) => self.outputs.push((clause, Output::Number(id))),
                _ => self.probes_at.push((end, id)),
            }
            self.probes.push(Probe {
                anchor: self.nfa.anchor(start, end),
                source,
                view,
                is_own_attribute: self.nfa.owner_of_attribute(end) == Some(start),
                is_on_itself: start == end,
                literal_bits: 0,
                ranks: Ranks::default(),
                tests: Tests::NONE,
            })
        })
    }

    fn test(&mut self, start: NfaId, end: NfaId, source: Source, test: &Test<'_>) -> Op {
        let view = self.values.view_id(&test.view);
        let id = self.probe(start, end, source, view);
        let probe = &mut self.probes[id];
        let view = &mut self.values.views[view];
        if let Check::Equals(text)
        | Check::Differs(text)
        | Check::Contains(text)
        | Check::StartsWith(text)
        | Check::EndsWith(text) = test.check
        {
            self.values.longest_literal = self.values.longest_literal.max(text.len());
        }
        let (kind, literal) = match test.check {
            Check::Equals(text) => (Tests::STRINGS, view.add_string(text)),
            Check::Number(Comparison::Equal, number) => (Tests::NUMBERS, view.add_number(number)),
            Check::StartsWith(text) => (Tests::PREFIXES, view.add_prefix(text)),
            Check::EndsWith(text) => (Tests::SUFFIXES, view.add_suffix(text)),
            Check::Contains(text) => (Tests::KEYWORDS, view.add_keyword(text.as_bytes())),
            Check::Differs(text) => {
                probe.tests |= Tests::STRING_SUMMARY;
                return Op::Differs(id, view.add_string(text));
            }
            Check::Number(comparison, number) => {
                probe.tests |= Tests::NUMBER_SUMMARY;
                return Op::Compares(id, comparison, Bound::new(number));
            }
            Check::Matches(pattern) => {
                return Op::Fact(*self.pattern_facts.entry((id, pattern.source().into())).or_insert_with(|| {
                    let fact = self.evidence.push(Evidence::Keyword(id));
                    self.values.add_pattern(id, probe, pattern, fact);
                    fact
                }));
            }
        };
        probe.tests |= kind;
        probe.literal_bits |= literal.bit();
        let evidence = if kind == Tests::KEYWORDS { Evidence::Keyword(id) } else { Evidence::Value(id) };
        Op::Fact(*self.literal_facts.entry((id, literal)).or_insert_with(|| self.evidence.push(evidence)))
    }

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
        let of_clauses = self.evidence.ids().filter(|&fact| matches!(self.evidence[fact], Evidence::Clause(_)));
        let of_literals = literals.iter().map(|test| test.fact);

        let mut renumbered = IdVec::filled(self.evidence.len(), Fact::ALWAYS);
        // The first number is left for `Fact::ALWAYS`.
        let mut evidence = IdVec::filled(1, Evidence::Path);
        for fact in of_paths.chain(of_clauses).chain(of_literals).chain(self.pattern_facts.values().copied()) {
            renumbered[fact] = evidence.push(self.evidence[fact]);
        }
        self.evidence = evidence;

        let in_outputs = (self.outputs.iter_mut())
            .filter_map(|(_, output)| if let Output::Mark(mark) = output { Some(mark) } else { None });
        let in_marks = self.marks.iter_mut().map(|(_, mark)| mark).chain(in_outputs).map(|mark| &mut mark.fact);
        let in_formulas =
            formulas.items_mut().iter_mut().filter_map(|op| if let Op::Fact(fact) = op { Some(fact) } else { None });
        let in_values = self.values.facts_mut().chain(literals.iter_mut().map(|test| &mut test.fact));
        in_marks.chain(in_formulas).chain(in_values).for_each(|fact| *fact = renumbered[*fact]);
        self.values.facts = LiteralFacts::new(&literals, &mut self.probes);
    }

    pub fn finish(mut self) -> Program {
        let (mut formulas, clause_states) = std::mem::take(&mut self.clauses).finish();
        self.cluster_facts(&mut formulas);
        let Compiler { nfa, mut values, probes, evidence, .. } = self;
        // Freeing what is no longer needed keeps the peak of memory down.
        drop((self.probe_ids, self.path_facts, self.clause_facts));
        values.finish();
        let outputs = Groups::new(formulas.len(), self.outputs);
        let clauses = Clauses { formulas: &formulas, outputs: &outputs, evidence: &evidence, probes: &probes };
        let waking = Waking::choose(&clauses, |clause| nfa.owner_of_attribute(clause_states[clause]).is_some());
        drop(formulas);
        let polled = waking.polled.iter().map(|&(clause, conditional)| (clause_states[clause], conditional)).collect();
        let mut posts = HashMap::new();
        let mut post_of = |clause: ClauseId| {
            let fresh = PostId::at(posts.len());
            *posts.entry(clause_states[clause]).or_insert(fresh)
        };
        let arm_posts =
            Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, clause, _)| (gate, post_of(clause))).collect());
        Program {
            subscription_count: self.subscription_count,
            accepts: merged(nfa.len(), self.accepts),
            marks: Groups::new(nfa.len(), self.marks),
            probes_at: Groups::new(nfa.len(), self.probes_at),
            polled: Groups::new(nfa.len(), polled),
            exact_probes: probes.iter().map(|probe| values.facts.exact_probe(probe)).collect(),
            conditionals: waking.conditionals,
            questions: waking.questions.finish().0,
            watched: BitSet::new(evidence.len(), waking.watchers.iter().map(|watcher| watcher.0)),
            gates: BitSet::new(evidence.len(), waking.arms.iter().map(|arm| arm.0)),
            arms: Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, _, watcher)| (gate, watcher)).collect()),
            arm_posts: arm_posts.items().to_vec(),
            posts: Groups::new(nfa.len(), posts.into_iter().collect()),
            watchers: Groups::new(evidence.len(), waking.watchers).followed_by(&[Watcher::default(); WATCHERS_AT_ONCE]),
            intervals: Intervals::new(probes.len(), waking.intervals),
            nfa,
            probes,
            values,
            outputs,
        }
    }
}

/// Joins each state's subscriptions that share a word.
fn merged(
    state_count: usize,
    mut accepts: Vec<(NfaId, Bits<SubscriptionIndex>)>,
) -> Groups<NfaId, Bits<SubscriptionIndex>> {
    accepts.sort_unstable_by_key(|(state, bits)| (*state, bits.word));
    accepts.dedup_by(|later, earlier| {
        let is_same = (later.0, later.1.word) == (earlier.0, earlier.1.word);
        earlier.1.mask |= if is_same { later.1.mask } else { 0 };
        is_same
    });
    Groups::new(state_count, accepts)
}
