//! The compiled form: flat tables, indexed by small ids.

use super::action::{Conditional, Mark, Output, PackedAction, Watcher};
use super::deferring::Deferrals;
use super::derived::{DerivedValue, KeptCheck, Tally};
use super::formula::Op;
use super::ids::{
    CheckId, ClauseId, ConditionalId, DerivedId, Fact, NfaId, PostId, ProbeId, QuestionId, SearchId, SeriesId,
    SubscriptionIndex, TallyId, TemplateId, ViewId,
};
use super::literals::ExactProbe;
use super::nfa::Nfa;
use super::probe::Probe;
use super::templates::Indexed;
use super::thresholds::Searches;
use super::values::Values;
use crate::collections::{BitSet, Bits, Groups, IdVec};

/// It prints as the listing that `explain --tables` shows.
pub(crate) struct Program {
    pub nfa: Nfa,
    pub subscription_count: usize,
    /// Whether any clause can put a subscription in doubt.
    pub has_doubts: bool,
    /// The subscriptions that match as soon as a state is reached.
    pub accepts: Groups<NfaId, Bits<SubscriptionIndex>>,
    /// The facts that reaching a state establishes.
    pub marks: Groups<NfaId, Mark>,
    /// The probes that end at a state.
    pub probes_at: Groups<NfaId, ProbeId>,
    /// What is done at every node of a state, since no fact can start it: asking `not(a)`, for one.
    pub polled: Groups<NfaId, PackedAction>,
    pub probes: IdVec<ProbeId, Probe>,
    /// A small copy of each probe, for those that only compare with literals.
    pub exact_probes: IdVec<ProbeId, ExactProbe>,
    pub values: Values,
    /// There are few distinct questions, because they leave out the selective facts.
    pub questions: Groups<QuestionId, Op>,
    pub conditionals: IdVec<ConditionalId, Conditional>,
    pub outputs: Groups<ClauseId, Output>,
    /// The clauses that a fact wakes.
    pub watchers: Groups<Fact, Watcher>,
    /// The facts that have watchers. It has a word for every fact.
    pub watched: BitSet<Fact>,
    /// The clauses that a gate arms.
    pub arms: Groups<Fact, Watcher>,
    /// The facts that arm any clause.
    pub gates: BitSet<Fact>,
    /// For each item of `arms`, in the same order, the post at which it waits.
    pub arm_posts: Vec<PostId>,
    /// A state's post, if armed clauses can wait there.
    pub posts: Groups<NfaId, PostId>,
    pub searches: Searches,
    /// `None` for one whose instances no clause waits for.
    pub templates: IdVec<TemplateId, Option<Indexed>>,
    /// If a probe on a derived value or a template has any, it matters only at a node that has one of them.
    pub prerequisites: Groups<ProbeId, Fact>,
    /// The facts that are taken to be rare. It and the next serve only to tell who is [left alone](Self::left_alone).
    pub rare_facts: BitSet<Fact>,
    /// Who uses each view that has constants of its own.
    pub translators: Vec<(ViewId, SubscriptionIndex)>,
    pub deferrals: Deferrals,
    /// The search that wakes a series' clauses at a node whose row finds no room.
    pub overflows: IdVec<SeriesId, SearchId>,
    pub derived: IdVec<DerivedId, DerivedValue>,
    pub tallies: IdVec<TallyId, Tally>,
    pub checks: IdVec<CheckId, (DerivedId, KeptCheck)>,
    /// The subscriptions whose answers are unknown if a derived value cannot be computed.
    pub users: Groups<DerivedId, SubscriptionIndex>,
}

impl Program {
    pub fn post_count(&self) -> usize {
        self.posts.items().len()
    }
}
