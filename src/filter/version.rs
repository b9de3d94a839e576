//! One version of a set of subscriptions.

use super::builder::FilterBuilder;
use super::compile::SubscriptionIndex;
use super::matcher::Matcher;
use super::repeats::Repeats;
use super::segment::Segment;
use crate::collections::Id;
use crate::subscription::Budgeted;
use crate::{Limits, Policy, Subscription};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

/// A compiled set of subscriptions: immutable, cheap to clone, and shared among threads.
/// Each thread matches with a [`Matcher`] of its own.
#[derive(Clone)]
pub struct Filter(pub(super) Arc<Version>);

pub(super) struct Version {
    /// Oldest first. No id is live in two of them.
    pub layers: Vec<Layer>,
    pub number: u64,
    pub limits: Limits,
    /// All versions of a live filter share it.
    pub repeats: Arc<Mutex<Repeats>>,
}

#[derive(Clone)]
pub(super) struct Layer {
    pub segment: Arc<Segment>,
    /// All versions share it, and each disregards what came later. Empty unless a live filter owns the layer.
    pub removals: Arc<Removals>,
    /// As of the version that holds this layer.
    pub removed_count: usize,
    /// Whether it is to be rebuilt without those, however few they are.
    pub is_stale: bool,
}

/// By subscription, the version that removed it.
#[derive(Default)]
pub(super) struct Removals {
    versions: Box<[AtomicU64]>,
    /// A bit for each that has one. It fits the processor's cache, where the versions do not.
    bits: Box<[AtomicU64]>,
}

impl Removals {
    pub fn none(count: usize) -> Removals {
        let zeros = |length| (0..length).map(|_| AtomicU64::new(0)).collect();
        Removals { versions: zeros(count), bits: zeros(count.div_ceil(64)) }
    }

    /// Readers learn of it through the lock under which that version is published.
    pub fn note(&self, index: SubscriptionIndex, version: u64) {
        self.versions[index.index()].store(version, Ordering::Relaxed);
        self.bits[index.index() / 64].fetch_or(1 << (index.index() % 64), Ordering::Relaxed);
    }
}

impl Layer {
    pub fn of(segment: Arc<Segment>, removals: Removals) -> Layer {
        Layer { segment, removals: Arc::new(removals), removed_count: 0, is_stale: false }
    }

    pub fn live_count(&self) -> usize {
        self.segment.roster.len() - self.removed_count
    }

    /// The version that removed the subscription, or 0.
    #[inline]
    pub fn removal(&self, index: SubscriptionIndex) -> u64 {
        let Removals { versions, bits } = &*self.removals;
        let word = bits.get(index.index() / 64).map_or(0, |word| word.load(Ordering::Relaxed));
        if word >> (index.index() % 64) & 1 == 1 { versions[index.index()].load(Ordering::Relaxed) } else { 0 }
    }

    #[inline]
    pub fn is_live(&self, index: SubscriptionIndex, version: u64) -> bool {
        !(1..=version).contains(&self.removal(index))
    }

    pub fn live(&self, version: u64) -> impl Iterator<Item = SubscriptionIndex> {
        self.segment.roster.indexes().filter(move |&index| self.is_live(index, version))
    }
}

impl Filter {
    /// A builder with the default [`Limits`].
    pub fn builder() -> FilterBuilder {
        FilterBuilder::default()
    }

    pub(super) fn of(segment: Segment, limits: Limits) -> Filter {
        let layer = Layer::of(Arc::new(segment), Removals::default());
        Filter(Arc::new(Version { layers: vec![layer], number: 0, limits, repeats: Arc::default() }))
    }

    /// A matcher for one thread. Keep it: its automaton warms up as documents pass.
    pub fn matcher(&self) -> Matcher {
        Matcher::new(self.clone(), None)
    }

    /// The number of subscriptions.
    pub fn len(&self) -> usize {
        self.0.layers.iter().map(Layer::live_count).sum()
    }

    /// Whether there are no subscriptions.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The subscription with this id.
    pub fn get(&self, id: &str) -> Option<Subscription> {
        self.entry(id).map(Member::subscription)
    }

    pub(crate) fn entry(&self, id: &str) -> Option<Member<'_>> {
        self.0.layers.iter().find_map(|layer| {
            let index = layer.segment.roster.find(id).filter(|&index| layer.is_live(index, self.0.number))?;
            Some(Member { segment: &layer.segment, index })
        })
    }

    /// The subscriptions, in the order they were added.
    pub fn subscriptions(&self) -> impl Iterator<Item = Subscription> {
        self.entries().map(|entry| entry.subscription())
    }

    /// The subscriptions in the same order, without copying them.
    pub(crate) fn entries(&self) -> impl Iterator<Item = Member<'_>> {
        self.0
            .layers
            .iter()
            .flat_map(|layer| layer.live(self.0.number).map(|index| Member { segment: &layer.segment, index }))
    }

    /// The subscriptions of the subscribers from the name `first` on, for as long as `is_wanted` holds of
    /// their names. They come in that order within each layer.
    pub(crate) fn entries_from<'a>(
        &'a self,
        first: &str,
        is_wanted: impl Fn(&str) -> bool + Copy,
    ) -> impl Iterator<Item = Member<'a>> {
        self.0.layers.iter().flat_map(move |layer| {
            let entries = layer.segment.roster.by_subscriber_from(first).iter();
            (entries.map(|&index| Member { segment: &layer.segment, index }))
                .take_while(move |entry| is_wanted(entry.subscriber()))
                .filter(|entry| layer.is_live(entry.index, self.0.number))
        })
    }

    /// Whether any subscription has a payer. Removed ones may still count.
    pub(crate) fn has_budgets(&self) -> bool {
        self.0.layers.iter().any(|layer| layer.segment.roster.has_budgets())
    }

    pub(crate) fn suspended(&self) -> impl Iterator<Item = Member<'_>> {
        self.0.layers.iter().flat_map(|layer| {
            let live = layer.segment.roster.suspended.iter().filter(|&&index| layer.is_live(index, self.0.number));
            live.map(|&index| Member { segment: &layer.segment, index })
        })
    }

    /// Whether any subscription drops repeats. Removed ones may still count.
    pub(crate) fn remembers(&self) -> bool {
        self.0.layers.iter().any(|layer| layer.segment.policies.remembers)
    }

    /// The subscriptions whose time has come by `now`.
    pub(crate) fn expired(&self, now: i64) -> impl Iterator<Item = Member<'_>> {
        self.0.layers.iter().flat_map(move |layer| {
            let due = layer.segment.policies.expiries.iter().take_while(move |expiry| expiry.0 <= now);
            let live = due.filter(|expiry| layer.is_live(expiry.1, self.0.number));
            live.map(|&(_, index)| Member { segment: &layer.segment, index })
        })
    }

    /// It grows with each change of a live filter.
    pub(crate) fn version_number(&self) -> u64 {
        self.0.number
    }

    /// The compiled tables, for people to read.
    pub(crate) fn listing(&self) -> String {
        let listed = |segment: &Segment| match &segment.tree_program {
            Some(on_tree) => format!("{:?}\non the tree:\n{on_tree:?}", segment.program),
            None => format!("{:?}", segment.program),
        };
        self.0.layers.iter().map(|layer| listed(&layer.segment)).collect()
    }

    /// The limits that it was built with.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// The ids of the subscriptions that cost time of their own on documents that they do not match.
    pub(crate) fn left_alone(&self) -> Vec<&str> {
        let segments = self.0.layers.iter().map(|layer| &layer.segment);
        segments.flat_map(|segment| segment.left_alone().map(|index| segment.roster.id(index))).collect()
    }

    /// How many distinct values are derived in the pass or on the tree.
    pub(crate) fn derived_count(&self) -> usize {
        let programs =
            self.0.layers.iter().flat_map(|layer| layer.segment.tree_program.iter().chain([&layer.segment.program]));
        programs.map(|program| program.derived.len()).sum()
    }

    /// How many subscriptions run as paths, as twigs and on the tree. Removed ones may still count.
    pub(crate) fn plan_counts(&self) -> [usize; 3] {
        [0, 1, 2].map(|kind| self.0.layers.iter().map(|layer| layer.segment.plan_counts[kind]).sum())
    }
}

impl std::fmt::Debug for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filter").field("len", &self.len()).finish_non_exhaustive()
    }
}

/// One subscription of a filter.
#[derive(Clone, Copy)]
pub(crate) struct Member<'a> {
    pub(super) segment: &'a Segment,
    pub(super) index: SubscriptionIndex,
}

impl<'a> Member<'a> {
    #[inline]
    pub fn id(self) -> &'a str {
        self.segment.roster.id(self.index)
    }

    pub fn subscriber(self) -> &'a str {
        self.segment.roster.subscriber(self.index)
    }

    pub fn xpath(self) -> &'a str {
        self.segment.roster.xpath(self.index)
    }

    pub fn is_from_file(self) -> bool {
        self.segment.roster.is_from_file(self.index)
    }

    pub fn policy(self) -> &'a Policy {
        self.segment.roster.policy(self.index)
    }

    pub fn birth(self) -> u64 {
        self.segment.roster.birth(self.index)
    }

    /// In milliseconds.
    pub fn once_per(self) -> Option<i64> {
        self.segment.policies.terms(self.index)?.times.once_per
    }

    /// Its place among the subscriptions of a filter that is not live.
    pub fn number(self) -> usize {
        self.index.index()
    }

    pub fn budgeted(self) -> Option<Budgeted> {
        self.segment.roster.budgeted(self.index)
    }

    /// The bytes that count toward its payer's budget of memory.
    pub fn charged_memory(self) -> usize {
        self.segment.roster.charged_memory_of(self.index)
    }

    pub fn subscription(self) -> Subscription {
        self.segment.roster.subscription(self.index)
    }
}
