//! Derived values, the tallies that feed them, and the checks on them.
//!
//! A check has two forms. If some clause waits for it, the value is computed at every node of its
//! state and looked up like any other, which marks a fact. Otherwise the value is computed only
//! when a question gets as far as asking for it. Checks are first written as facts, and
//! `Compiler::finish` turns those that no clause waits for into the other form.

use super::action::Output;
use super::compiler::Compiler;
use super::formula::{Bound, Op};
use super::ids::{CheckId, ClauseId, DerivedId, Fact, NfaId, ProbeId, SubscriptionIndex, TallyId, ViewId};
use super::names::Symbol;
use super::nfa::Anchor;
use super::probe::{Probed, Tests};
use super::waking::Evidence;
use crate::collections::IdVec;
use crate::plan::{Aggregate, Check, Derived, Hop, Input, Property, Recipe, Stage};
use crate::words::Term;
use crate::xpath::form::Form;
use crate::xpath::strings::Transform;
use crate::xpath::{Comparison, Expr, Pattern, Shared};
use hashbrown::HashMap;
use std::sync::Arc;

pub(crate) struct DerivedValue {
    pub text: Arc<str>,
    pub recipe: Recipe,
    /// `None` if it is computed on the tree.
    pub inputs: Option<Box<[TallyId]>>,
    /// Set if it is just the number that one tally holds, as a count is.
    pub only_tally: Option<(TallyId, Aggregate)>,
    /// The state at whose nodes its inputs are tallied.
    pub state: NfaId,
    /// Whether it is computed at every such node, whatever else the node has.
    pub is_standing: bool,
}

/// What a frame keeps of the nodes on a path below it.
#[derive(Clone, Copy)]
pub(crate) struct Tally {
    pub aggregate: Aggregate,
    /// From a node that feeds it to the frames that keep it.
    pub anchor: Anchor,
    /// If a clause feeds it: that node's own tally of the rest of the path. Without one, the node counts as 1.
    pub inner: Option<TallyId>,
    /// Whether each node that feeds it replaces those before.
    pub is_last_only: bool,
    /// Whether it feeds another. A sum then keeps its numbers apart, since floats must be added in order.
    pub is_partial: bool,
    /// The label of the nodes that feed it, if those can lie inside one another and so close out of order.
    pub nesting: Option<Symbol>,
}

/// A [`Check`] that owns its literal.
pub(crate) enum KeptCheck {
    Equals(Box<str>),
    Contains(Box<str>),
    StartsWith(Box<str>),
    EndsWith(Box<str>),
    Words(Box<str>),
    Number(f64),
    Matches(Pattern),
}

impl KeptCheck {
    pub fn get(&self) -> Check<'_> {
        match self {
            KeptCheck::Equals(text) => Check::Equals(text),
            KeptCheck::Contains(text) => Check::Contains(text),
            KeptCheck::StartsWith(text) => Check::StartsWith(text),
            KeptCheck::EndsWith(text) => Check::EndsWith(text),
            KeptCheck::Words(term) => Check::Words(Term(term)),
            KeptCheck::Number(number) => Check::Number(Comparison::Equal, *number),
            KeptCheck::Matches(pattern) => Check::Matches(pattern),
        }
    }
}

/// How a tally is fed: by a probe, or by a clause with an inner tally.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Feed {
    Probe(NfaId),
    Clause(ClauseId, Option<TallyId>, bool),
}

#[derive(Default)]
pub(super) struct Derivations {
    pub values: IdVec<DerivedId, DerivedValue>,
    pub tallies: IdVec<TallyId, Tally>,
    pub checks: IdVec<CheckId, (DerivedId, KeptCheck)>,
    /// The check that a fact stands for. A fact that only says that a pattern's keyword is there has none.
    pub fact_checks: HashMap<Fact, CheckId>,
    pub users: Vec<(DerivedId, SubscriptionIndex)>,
    /// The probes that look derived values up, by state, value, and whether they are for patterns.
    pub probes: HashMap<(NfaId, DerivedId, bool), ProbeId>,
    /// The probes that summarise a derived value, each with the state at which it is computed.
    pub summarised: Vec<(NfaId, ProbeId)>,
    /// A value that is computed on the tree is the same on every state, and has `None` here.
    ids: HashMap<(Option<NfaId>, Arc<str>), DerivedId>,
    /// The values that each value's inputs use in turn.
    inner_values: IdVec<DerivedId, Box<[DerivedId]>>,
    tally_ids: HashMap<(NfaId, Aggregate, bool, Feed), TallyId>,
    pattern_formulas: HashMap<(ProbeId, Arc<str>), Box<[Op]>>,
    shared_parts: HashMap<String, Arc<Shared>>,
}

impl Derivations {
    /// Replaces the costly parts of `expr` by ones that all expressions share.
    fn share_parts(&mut self, expr: &mut Expr) {
        expr.parts_mut().into_iter().for_each(|part| self.share_parts(part));
        let is_costly = match expr {
            Expr::Path(path) => path.steps.len() > 1 || expr.has_predicates(),
            Expr::Call(_, arguments) => !arguments.is_empty(),
            Expr::Form(form, parts) => matches!(form, Form::Call(..) | Form::Slash | Form::Map) && !parts.is_empty(),
            _ => matches!(expr, Expr::Union(_) | Expr::Matches(..)),
        };
        if is_costly && !expr.uses_position() && !expr.has_free_variables() {
            let shared = self.shared_parts.entry(format!("{expr:#}"));
            *expr = Expr::Shared(shared.or_insert_with(|| Arc::new(Shared::new(expr.clone()))).clone());
        }
    }
}

impl Compiler {
    /// The value's id. It notes that the current subscription uses it.
    pub(super) fn derived_value(
        &mut self,
        state: NfaId,
        text: &str,
        recipe: &Recipe,
        inputs: Option<&[Input<'_>]>,
    ) -> DerivedId {
        let key = (inputs.map(|_| state), Arc::from(text));
        let id = self.derivations.ids.get(&key).copied().unwrap_or_else(|| {
            let first_inner = self.derivations.users.len();
            let inputs: Option<Box<[_]>> = inputs.map(|inputs| {
                inputs
                    .iter()
                    .map(|input| self.tally(state, input.aggregate, &input.stages, &input.tail, false))
                    .collect()
            });
            let all = &mut self.derivations;
            let mut recipe = recipe.clone();
            if inputs.is_none() {
                recipe.exprs_mut().into_iter().for_each(|expr| all.share_parts(expr));
            }
            all.inner_values.push(all.users.drain(first_inner..).map(|user| user.0).collect());
            let only_tally = match (&recipe, &inputs) {
                (Recipe::Value(Expr::Input(slot)), Some(inputs)) => Some(inputs[*slot]),
                _ => None,
            };
            let only_tally = (only_tally.map(|tally| (tally, all.tallies[tally].aggregate)))
                .filter(|only| !matches!(only.1, Aggregate::First(_) | Aggregate::Values));
            let text = key.1.clone();
            let id = all.values.push(DerivedValue { text, recipe, inputs, only_tally, state, is_standing: false });
            all.ids.insert(key, id);
            id
        });
        let Derivations { users, inner_values, .. } = &mut self.derivations;
        users.extend(inner_values[id].iter().chain([&id]).map(|&value| (value, self.subscription)));
        id
    }

    /// The state that a jump to `nodes` leads to.
    pub(super) fn jump(&mut self, state: NfaId, nodes: &Expr) -> NfaId {
        let jump = self.derived_value(state, &nodes.to_string(), &Recipe::Value(nodes.clone()), None);
        self.nfa.walk_jump(state, jump)
    }

    fn tally(
        &mut self,
        start: NfaId,
        aggregate: Aggregate,
        stages: &[Stage<'_>],
        tail: &[Hop<'_>],
        is_partial: bool,
    ) -> TallyId {
        let hops = stages.first().map_or(tail, |stage| &stage.hops);
        let end = self.nfa.walk(start, hops);
        let feed = match stages {
            [] => Feed::Probe(end),
            [stage, later @ ..] => {
                let counts_itself = aggregate == Aggregate::Count && later.is_empty() && tail.is_empty();
                let inner = (!counts_itself).then(|| self.tally(end, aggregate, later, tail, true));
                Feed::Clause(self.clause(end, &stage.filter), inner, stage.is_last_only)
            }
        };
        let is_partial = is_partial && aggregate == Aggregate::Sum;
        let key = (start, aggregate, is_partial, feed);
        if let Some(&id) = self.derivations.tally_ids.get(&key) {
            return id;
        }
        let id = self.derivations.tallies.next_id();
        let (inner, is_last_only) = match feed {
            Feed::Clause(clause, inner, is_last_only) => {
                self.outputs.push((clause, Output::Feed(id)));
                (inner, is_last_only)
            }
            Feed::Probe(end) => {
                self.feed_by_probe(start, end, aggregate, id);
                (None, false)
            }
        };
        let nesting = self.nfa.last_labels(end)[0].filter(|_| hops.iter().any(|hop| hop.descends));
        let anchor = self.nfa.anchor(start, end);
        self.derivations.tally_ids.insert(key, id);
        self.derivations.tallies.push(Tally { aggregate, anchor, inner, is_last_only, is_partial, nesting })
    }

    fn feed_by_probe(&mut self, start: NfaId, end: NfaId, aggregate: Aggregate, tally: TallyId) {
        let (source, tests) = match aggregate {
            // Any name will do, and reading one takes no capture.
            Aggregate::Count => (Probed::Every(Property::LocalName), Tests::TEXT_TALLY),
            Aggregate::Sum | Aggregate::Least | Aggregate::Greatest => {
                (Probed::Every(Property::Value), Tests::NUMBER_TALLY)
            }
            Aggregate::First(Property::Value) => (Probed::FirstValue, Tests::TEXT_TALLY),
            Aggregate::First(name) => (Probed::Every(name), Tests::TEXT_TALLY),
            Aggregate::FirstNumber => (Probed::FirstValue, Tests::NUMBER_TALLY),
            Aggregate::FirstLength => (Probed::FirstValue, Tests::LENGTH_TALLY),
            Aggregate::Values => (Probed::Every(Property::Value), Tests::TEXT_TALLY),
        };
        let probe = self.new_probe(start, end, source, ViewId::IDENTITY);
        self.probes[probe].tests = tests;
        self.probes[probe].tally = tally;
    }

    /// Appends the formula for a check of a derived value at a node on `state`.
    pub(super) fn write_computed(&mut self, state: NfaId, derived: &Derived<'_>, check: Check<'_>) {
        let value = self.derived_value(state, &derived.text, &derived.recipe, derived.inputs.as_deref());
        self.write_choice(check, |compiler, check| compiler.write_check(state, value, check));
    }

    fn write_check(&mut self, state: NfaId, value: DerivedId, check: Check<'_>) {
        // A derived value is one value, so `!=` is the negation of `=`.
        if matches!(check, Check::Differs(_) | Check::Number(Comparison::NotEqual, _)) {
            self.ops.push(Op::Not);
        }
        let kept = match check {
            Check::Equals(text) | Check::Differs(text) => KeptCheck::Equals(text.into()),
            Check::Contains(text) => KeptCheck::Contains(text.into()),
            Check::StartsWith(text) => KeptCheck::StartsWith(text.into()),
            Check::EndsWith(text) => KeptCheck::EndsWith(text.into()),
            Check::Words(term) => KeptCheck::Words(term.0.into()),
            Check::Number(comparison, number) if comparison.is_equality() => KeptCheck::Number(number),
            Check::Number(comparison, bound) => {
                return self.ops.push(Op::Computes(value, comparison, Bound::new(bound)));
            }
            Check::Among(_) => unreachable!("its members are written one by one"),
            Check::Matches(pattern) => return self.write_pattern(state, value, pattern),
        };
        let probe = self.derived_probe(state, value, false);
        let fact = self.literal_fact(probe, kept.get());
        let Derivations { fact_checks, checks, .. } = &mut self.derivations;
        fact_checks.entry(fact).or_insert_with(|| checks.push((value, kept)));
        self.ops.push(Op::Fact(fact));
    }

    /// A pattern is its keywords, and then itself. One that has none is a member of a set.
    fn write_pattern(&mut self, state: NfaId, value: DerivedId, pattern: &Pattern) {
        let probe = self.derived_probe(state, value, true);
        let key = (probe, pattern.shared_source());
        if let Some(formula) = self.derivations.pattern_formulas.get(&key) {
            return self.ops.extend(formula);
        }
        let check = self.derivations.checks.push((value, KeptCheck::Matches(pattern.clone())));
        let mut formula = Vec::new();
        for choice in pattern.needs() {
            formula.extend((choice.len() > 1).then_some(Op::Any(choice.len() as u32)));
            formula.extend(choice.iter().map(|keyword| Op::Fact(self.literal_fact(probe, Check::Contains(keyword)))));
        }
        if formula.is_empty() {
            let plain = self.derived_probe(state, value, false);
            let fact = self.evidence.push(Evidence::ShortKeyword(plain));
            self.probes[plain].tests |= Tests::PATTERN_SETS;
            self.values.add_to_pattern_set(plain, pattern, fact);
            self.derivations.fact_checks.insert(fact, check);
            formula.push(Op::Fact(fact));
        } else {
            formula.push(Op::Passes(check));
            formula.insert(0, Op::All(formula.len() as u32));
        }
        self.ops.extend(&formula);
        self.derivations.pattern_formulas.insert(key, formula.into());
    }

    /// Each has a view to itself, so that a value is searched only for its own keywords.
    fn derived_probe(&mut self, state: NfaId, value: DerivedId, is_caseless: bool) -> ProbeId {
        let key = (state, value, is_caseless);
        self.derivations.probes.get(&key).copied().unwrap_or_else(|| {
            let view = self.values.new_view(if is_caseless { &[Transform::Caseless] } else { &[] });
            let probe = self.new_probe(state, state, Probed::Derived(value), view);
            self.derivations.probes.insert(key, probe);
            probe
        })
    }
}
