//! Merging conditions into shared clauses, facts and probes.

use super::action::{Mark, Output};
use super::derived::Derivations;
use super::formula::{Bound, Formulas, Op};
use super::ids::{ClauseId, Fact, NfaId, ProbeId, SubscriptionIndex, TallyId, ViewId};
use super::literals::{Literal, Ranks};
use super::nfa::Nfa;
use super::probe::{Probe, Probed, Tests};
use super::sieve::SHORT_GRAM;
use super::templates::Templates;
use super::values::Values;
use super::waking::Evidence;
use crate::collections::{Bits, IdVec};
use crate::plan::{Check, Condition, Conditions, Property, Test};
use crate::xpath::Comparison;
use crate::xpath::strings::Transform;
use hashbrown::HashMap;

#[derive(Default)]
pub(crate) struct Compiler {
    pub(super) nfa: Nfa,
    pub(super) values: Values,
    pub(super) derivations: Derivations,
    pub(super) templates: Templates,
    /// Who uses each view that has constants of its own.
    pub(super) translators: Vec<(ViewId, SubscriptionIndex)>,
    /// The subscription that is being added, or was added last.
    pub(super) subscription: SubscriptionIndex,
    pub(super) accepts: Vec<(NfaId, Bits<SubscriptionIndex>)>,
    pub(super) marks: Vec<(NfaId, Mark)>,
    pub(super) probes_at: Vec<(NfaId, ProbeId)>,
    pub(super) probes: IdVec<ProbeId, Probe>,
    /// Each clause's formula, tagged with its state.
    pub(super) clauses: Formulas<ClauseId, NfaId>,
    pub(super) outputs: Vec<(ClauseId, Output)>,
    pub(super) evidence: IdVec<Fact, Evidence>,
    pub(super) literal_facts: HashMap<(ProbeId, Literal), Fact>,
    pub(super) known: Known,
    /// The formulas being written, one inside another.
    pub(super) ops: Vec<Op>,
}

/// The ids of what has been made so far. Nothing needs them once all subscriptions are added.
#[derive(Default)]
pub(super) struct Known {
    probes: HashMap<(NfaId, NfaId, Probed, ViewId), ProbeId>,
    path_facts: HashMap<(NfaId, NfaId), Fact>,
    clause_facts: HashMap<(NfaId, ClauseId), Fact>,
}

/// Whether it is a test that a probe answers for the node above. A list is a clause at the value's own node instead,
/// so that however long it is, the node above asks for one fact.
fn is_one_test(condition: &Condition<'_>) -> bool {
    matches!(condition, Condition::Has(_, test) if !matches!(test.check, Check::Among(_)))
}

impl Compiler {
    /// Adds a subscription. Indexes must not go down.
    pub fn add(&mut self, subscription: SubscriptionIndex, conditions: &Conditions<'_>) {
        self.subscription = subscription;
        let bits = Bits::of(subscription);
        self.output(NfaId::DOCUMENT, &conditions.accepting, Output::Accept(bits));
        if let Some(doubting) = &conditions.doubting {
            self.output(NfaId::DOCUMENT, doubting, Output::Doubt(bits));
        }
    }

    /// Has `output` follow wherever a node on `state` satisfies the condition.
    fn output(&mut self, state: NfaId, condition: &Condition<'_>, output: Output) {
        match condition {
            Condition::Constant(false) => {}
            Condition::Constant(true) if let Output::Accept(bits) = output => self.accepts.push((state, bits)),
            Condition::Any(parts) => parts.iter().for_each(|part| self.output(state, part, output)),
            Condition::Reach(_, inner) | Condition::Repeat(_, inner) | Condition::Jump(_, inner)
                if !is_one_test(inner) =>
            {
                let end = self.end_of(state, condition);
                self.output(end, inner, output);
            }
            _ => {
                let clause = self.clause(state, condition);
                self.outputs.push((clause, output));
            }
        }
    }

    /// The state at the end of the condition's own path.
    fn end_of(&mut self, state: NfaId, condition: &Condition<'_>) -> NfaId {
        match condition {
            Condition::Reach(hops, _) | Condition::First(hops, _) => self.nfa.walk(state, hops),
            Condition::Repeat(hops, _) => self.nfa.walk_repeated(state, hops),
            Condition::Jump(jump, _) => self.jump(state, &jump.0),
            _ => state,
        }
    }

    pub(super) fn clause(&mut self, state: NfaId, condition: &Condition<'_>) -> ClauseId {
        let start = self.ops.len();
        self.write(state, condition);
        let clause = self.clauses.intern(state, &self.ops[start..]);
        self.ops.truncate(start);
        clause
    }

    /// Appends the formula for `condition` at a node on `state`.
    fn write(&mut self, state: NfaId, condition: &Condition<'_>) {
        let end = self.end_of(state, condition);
        let op = match condition {
            Condition::All(parts) => return self.write_junction(state, parts, Op::All),
            Condition::Any(parts) => return self.write_junction(state, parts, Op::Any),
            Condition::Not(inner) => {
                self.ops.push(Op::Not);
                return self.write(state, inner);
            }
            Condition::Computed(derived, check) => return self.write_computed(state, derived, *check),
            Condition::Instance(instance) => Op::Fact(self.instance_fact(state, instance)),
            Condition::Constant(true) => Op::All(0),
            Condition::Constant(false) => Op::Any(0),
            Condition::Has(property, test) => return self.write_test(state, end, Probed::Every(*property), test),
            Condition::First(_, test) => return self.write_test(state, end, Probed::FirstValue, test),
            Condition::Position(among, comparison, number) => {
                let source = if **among == Condition::ALWAYS {
                    Probed::Position
                } else {
                    Probed::PositionAmong(self.clause(state, among))
                };
                self.test(state, end, source, &Test::plain(Check::Number(*comparison, *number)))
            }
            Condition::Reach(_, inner) | Condition::Repeat(_, inner) | Condition::Jump(_, inner) => match &**inner {
                Condition::Constant(true) => Op::Fact(self.path_fact(state, end)),
                Condition::Has(Property::Value, test) if is_one_test(inner) => {
                    self.test(state, end, Probed::Every(Property::Value), test)
                }
                // Many bounds can pass at one node. A summary spares marking a fact for each.
                Condition::Computed(derived, Check::Number(comparison, bound)) if !comparison.is_equality() => {
                    let value = self.derived_value(end, &derived.text, &derived.recipe, derived.inputs.as_deref());
                    self.test(state, end, Probed::EveryDerived(value), &Test::plain(Check::Number(*comparison, *bound)))
                }
                inner => Op::Fact(self.clause_fact(state, end, inner)),
            },
            Condition::IsElement | Condition::Above(..) => unreachable!("resolved while the plan was made"),
        };
        self.ops.push(op);
    }

    fn write_test(&mut self, start: NfaId, end: NfaId, source: Probed, test: &Test<'_>) {
        self.write_choice(test.check, |compiler, check| {
            let op = compiler.test_as(start, end, source, &test.view, check);
            compiler.ops.push(op);
        });
    }

    /// Has `write` append the check, or else each member of its list.
    pub(super) fn write_choice(&mut self, check: Check<'_>, mut write: impl FnMut(&mut Compiler, Check<'_>)) {
        let Check::Among(list) = check else { return write(self, check) };
        let start = self.ops.len();
        self.ops.push(Op::Any(0));
        Check::members(list).for_each(|member| write(self, member));
        self.ops[start] = Op::Any((self.ops.len() - start - 1) as u32);
    }

    fn write_junction(&mut self, state: NfaId, parts: &[Condition<'_>], junction: fn(u32) -> Op) {
        let start = self.ops.len();
        self.ops.push(junction(0));
        for part in parts {
            let at = self.ops.len();
            self.write(state, part);
            // A pattern is a conjunction of its own, whose operands join those of one around it.
            if matches!((junction(0), self.ops[at]), (Op::All(_), Op::All(_))) {
                self.ops.remove(at);
            }
        }
        self.ops[start] = junction((self.ops.len() - start - 1) as u32);
        // In a fixed order, `[a][b]` and `[b][a]` are one clause. The order also puts what is costly last.
        let formula = &mut self.ops[start..];
        if Op::operands(formula).all(|operand| operand.len() == 1) {
            formula[1..].sort_unstable();
        } else if formula.iter().any(|op| op.is_costly()) {
            let mut operands: Vec<_> = Op::operands(formula).collect();
            operands.sort_by_key(|operand| operand.iter().any(|op| op.is_costly()));
            let sorted = operands.concat();
            formula[1..].copy_from_slice(&sorted);
        }
    }

    fn path_fact(&mut self, start: NfaId, end: NfaId) -> Fact {
        *self.known.path_facts.entry((start, end)).or_insert_with(|| {
            let fact = self.evidence.push(Evidence::Path);
            self.marks.push((end, Mark { fact, anchor: self.nfa.anchor(start, end) }));
            fact
        })
    }

    fn clause_fact(&mut self, start: NfaId, end: NfaId, condition: &Condition<'_>) -> Fact {
        let clause = self.clause(end, condition);
        *self.known.clause_facts.entry((start, clause)).or_insert_with(|| {
            let fact = self.evidence.push(Evidence::Clause(clause));
            self.outputs.push((clause, Output::Mark(Mark { fact, anchor: self.nfa.anchor(start, end) })));
            fact
        })
    }

    pub(super) fn new_probe(&mut self, start: NfaId, end: NfaId, source: Probed, view: ViewId) -> ProbeId {
        let id = self.probes.next_id();
        match source {
            Probed::PositionAmong(clause) => self.outputs.push((clause, Output::Number(id))),
            Probed::Derived(_) | Probed::Instances(_) => {}
            Probed::EveryDerived(_) => self.derivations.summarised.push((end, id)),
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
            has_value: Fact::ALWAYS,
            tally: TallyId::default(),
        })
    }

    fn test(&mut self, start: NfaId, end: NfaId, source: Probed, test: &Test<'_>) -> Op {
        self.test_as(start, end, source, &test.view, test.check)
    }

    fn test_as(&mut self, start: NfaId, end: NfaId, source: Probed, transforms: &[Transform], check: Check<'_>) -> Op {
        let view = self.values.view_id(transforms);
        if transforms.iter().any(|transform| matches!(transform, Transform::Translate(_))) {
            self.translators.push((view, self.subscription));
        }
        let key = (start, end, source, view);
        let id = self.known.probes.get(&key).copied().unwrap_or_else(|| {
            let id = self.new_probe(start, end, source, view);
            self.known.probes.insert(key, id);
            id
        });
        let (summary, op) = match check {
            Check::Differs(text) => {
                (Tests::STRING_SUMMARY, Op::Differs(id, self.values.add_literal(view, Check::Equals(text)).1))
            }
            Check::Number(comparison, number) if comparison != Comparison::Equal => {
                (Tests::NUMBER_SUMMARY, Op::Compares(id, comparison, Bound::new(number)))
            }
            check => return Op::Fact(self.literal_fact(id, check)),
        };
        let probe = &mut self.probes[id];
        if !probe.tests.has_any(Tests::SUMMARIES) {
            probe.has_value = self.evidence.push(Evidence::AnyValue);
        }
        probe.tests |= summary;
        op
    }

    /// The fact that a value on the probe passes a check that an index can answer.
    pub(super) fn literal_fact(&mut self, id: ProbeId, check: Check<'_>) -> Fact {
        let probe = &mut self.probes[id];
        let (tests, literal) = self.values.add_literal(probe.view, check);
        probe.tests |= tests;
        probe.literal_bits |= literal.bit();
        let evidence = match check {
            _ if check.is_for_hazard() => Evidence::Hazard(id),
            Check::Contains(keyword) if keyword.len() < SHORT_GRAM => Evidence::ShortKeyword(id),
            Check::Contains(_) | Check::Words(_) => Evidence::Keyword(id),
            _ => Evidence::Value(id),
        };
        *self.literal_facts.entry((id, literal)).or_insert_with(|| self.evidence.push(evidence))
    }
}
