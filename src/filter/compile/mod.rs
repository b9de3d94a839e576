//! All subscriptions' conditions as one immutable [`Program`].
//!
//! Take `/order[total > 1000][line/@sku = 'P7']`. Its three paths go into the NFA that all
//! subscriptions share. What is left is a *clause*: a formula at the state `/order`, which asks for
//! two things. One is the *fact* "some `line/@sku` below is 'P7'". The other is a comparison with
//! the numbers that the *probe* on `total` has seen. The clause sleeps until the fact is marked,
//! since that is the less likely of the two.
//!
//! A fact is marked directly on the frame of the element that its path starts from, its *anchor*,
//! so the steps between cost nothing. Equal clauses, facts and probes are one, whoever subscribed.
//! `docs/engine.md` works a whole example through, and has the glossary.

mod action;
mod alone;
mod compiler;
mod deferring;
mod derived;
mod finish;
mod formula;
mod gates;
mod ids;
mod instances;
mod keywords;
mod listing;
mod literals;
mod memo;
mod names;
mod nfa;
mod probe;
mod program;
mod sieve;
mod strips;
mod templates;
mod thresholds;
mod triggers;
mod values;
mod waking;

pub(super) use action::{Action, Output, PackedAction, WATCHERS_AT_ONCE, Watcher};
pub(super) use compiler::Compiler;
pub(super) use deferring::Row;
pub(super) use derived::Tally;
pub(super) use formula::Op;
pub(super) use ids::{
    DerivedId, Fact, KeywordId, NfaId, PostId, ProbeId, SearchId, SeriesId, SubscriptionIndex, TallyId, TemplateId,
    ViewId,
};
pub(super) use instances::{Instances, InstancesBuilder};
pub(super) use keywords::{Hit, Keywords};
pub(super) use literals::Literal;
pub(super) use memo::WordMemo;
pub(super) use names::Symbol;
pub(super) use nfa::{Anchor, Arrival, LoosePath};
pub(super) use probe::{Probed, Tests};
pub(super) use program::Program;
pub(super) use thresholds::{Measure, Reading, visit_passing};
