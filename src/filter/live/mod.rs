//! Subscriptions that change while documents flow.
//!
//! A new subscription goes into a small layer of its own, and a removal is a tombstone. Layers are
//! merged as they pile up: the smallest at once, the rest on a thread, so no change waits for a
//! large rebuild and no document waits at all.

pub(super) mod screen;

use super::builder::FilterBuilder;
use super::matcher::Matcher;
use super::repeats::Repeats;
use super::segment::{Segment, SegmentBuilder};
use super::version::{Filter, Layer, Removals, Version};
use crate::subscription::{Subscription, SubscriptionError};
use crate::{Limits, lock};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

/// The newest layer is rebuilt with each change until it has this many subscriptions.
const SMALL: usize = 32;
/// That is left to a thread if they are charged more memory than this, since they may be slow to compile.
const SMALL_MEMORY: usize = 512 << 10;
/// A layer is merged with the newer ones when it is no more than this many times their size.
const FAN_OUT: usize = 32;
/// With this many layers, a change waits for a merge to finish.
const MOST_LAYERS: usize = 12;

/// A filter that can be changed. Once a change returns, every document that begins afterwards
/// sees it, and each document sees exactly one version. Clones share the same set.
///
/// Recent additions cost least with [`Matcher::match_bytes`], which passes over them for documents
/// that lack the values they ask for.
///
/// ```
/// use twigcast::{Filter, LiveFilter, Subscription};
///
/// let live = LiveFilter::new(Filter::builder().build());
/// let mut matcher = live.matcher();
/// live.insert(Subscription::new("urgent", "/ticket[@priority = 1]"))?;
/// assert_eq!(matcher.match_bytes(br#"<ticket priority="1"/>"#)?.len(), 1);
/// live.remove("urgent");
/// assert!(matcher.match_bytes(br#"<ticket priority="1"/>"#)?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct LiveFilter(Arc<LiveState>);

struct LiveState {
    published: Arc<Published>,
    limits: Limits,
    repeats: Arc<Mutex<Repeats>>,
    state: Mutex<State>,
    merge_done: Condvar,
}

/// The current version. Matchers read the number before each document, and lock only if it is new.
pub(super) struct Published {
    number: AtomicU64,
    filter: Mutex<Filter>,
}

impl Published {
    #[inline]
    pub fn newer_than(&self, known: &Filter) -> Option<Filter> {
        (self.number.load(Ordering::Acquire) != known.0.number).then(|| lock(&self.filter).clone())
    }
}

struct State {
    layers: Vec<Layer>,
    /// The segments that a thread is merging. They stay among the layers until it is done.
    merging: Vec<Arc<Segment>>,
    number: u64,
}

/// The layer with tombstones of its own, for what was removed by `version`.
fn owned(layer: &Layer, version: u64) -> Layer {
    let roster = &layer.segment.roster;
    let removals = Removals::none(roster.len());
    roster.indexes().filter(|&index| !layer.is_live(index, version)).for_each(|index| removals.note(index, 1));
    Layer { removals: Arc::new(removals), ..layer.clone() }
}

impl LiveFilter {
    /// Starts from a filter's subscriptions and limits. That filter stays as it is.
    pub fn new(filter: Filter) -> LiveFilter {
        let layers: Vec<_> = filter
            .0
            .layers
            .iter()
            .filter(|layer| layer.live_count() > 0)
            .map(|layer| owned(layer, filter.0.number))
            .collect();
        let limits = filter.limits().clone();
        let repeats = Arc::<Mutex<Repeats>>::default();
        let first = Filter(Arc::new(Version {
            layers: layers.clone(),
            number: 1,
            limits: limits.clone(),
            repeats: repeats.clone(),
        }));
        LiveFilter(Arc::new(LiveState {
            published: Arc::new(Published { number: AtomicU64::new(1), filter: Mutex::new(first) }),
            limits,
            repeats,
            state: Mutex::new(State { layers, merging: Vec::new(), number: 1 }),
            merge_done: Condvar::new(),
        }))
    }

    /// A matcher that follows the changes.
    pub fn matcher(&self) -> Matcher {
        Matcher::new(self.snapshot(), Some(self.0.published.clone()))
    }

    /// The current version, which later changes leave alone.
    pub fn snapshot(&self) -> Filter {
        lock(&self.0.published.filter).clone()
    }

    /// Adds a subscription at the end of the order, and says whether it replaced one with its id.
    pub fn insert(&self, subscription: Subscription) -> Result<bool, SubscriptionError> {
        let mut builder = self.builder();
        builder.add(subscription)?;
        Ok(self.apply(Some(&builder.build()), []) > 0)
    }

    /// Removes a subscription, and says whether it was there.
    pub fn remove(&self, id: &str) -> bool {
        self.apply(None, [id]) > 0
    }

    /// A builder for additions. The first, as at a broker's start, become the oldest layer.
    pub(crate) fn builder(&self) -> FilterBuilder {
        FilterBuilder::for_a_layer(self.0.limits.clone(), self.snapshot().is_empty())
    }

    /// Removes and adds in one version. Returns how many subscriptions went, replaced ones included.
    pub(crate) fn apply<'a>(
        &self,
        additions: Option<&'a Filter>,
        removals: impl IntoIterator<Item = &'a str>,
    ) -> usize {
        self.wait_for_merges();
        self.apply_at_once(additions, removals)
    }

    /// Has the layers rebuilt from which a payer's subscriptions were removed. Until then the pass still works for those.
    pub(crate) fn purge(&self) {
        let is_burdened = |layer: &&Layer| {
            let roster = &layer.segment.roster;
            let was_running = |index| roster.budgeted(index).is_some_and(|budgeted| budgeted.suspension.is_none());
            layer.removed_count > 0 && roster.indexes().any(|index| was_running(index) && layer.removal(index) != 0)
        };
        let snapshot = self.snapshot();
        let burdened: Vec<_> = snapshot.0.layers.iter().filter(is_burdened).collect();
        if burdened.is_empty() {
            return;
        }
        let mut state = lock(&self.0.state);
        for layer in &mut state.layers {
            layer.is_stale |= burdened.iter().any(|burdened| Arc::ptr_eq(&burdened.segment, &layer.segment));
        }
        self.0.publish(&mut state);
    }

    /// Blocks while layers pile up faster than they are merged.
    pub(crate) fn wait_for_merges(&self) {
        let is_crowded = |state: &mut State| state.layers.len() >= MOST_LAYERS && !state.merging.is_empty();
        drop(self.0.merge_done.wait_while(lock(&self.0.state), is_crowded).unwrap_or_else(PoisonError::into_inner));
    }

    /// Like `apply`, for a thread that must not wait. Whoever asks it for the change calls `wait_for_merges` first.
    pub(crate) fn apply_at_once<'a>(
        &self,
        additions: Option<&'a Filter>,
        removals: impl IntoIterator<Item = &'a str>,
    ) -> usize {
        let mut state = lock(&self.0.state);
        state.number += 1;
        let replaced = additions
            .filter(|_| !state.layers.is_empty())
            .into_iter()
            .flat_map(|filter| filter.entries().map(|entry| entry.id()));
        let removals = removals.into_iter().inspect(|id| lock(&self.0.repeats).forget(id));
        let gone = removals.chain(replaced).filter(|id| state.remove(id)).count();
        if let Some(filter) = additions {
            state.layers.extend(filter.0.layers.iter().map(|layer| owned(layer, filter.0.number)));
        }
        state.merge_small(&self.0.limits);
        self.0.publish(&mut state);
        gone
    }
}

impl State {
    fn is_merging(&self, layer: &Layer) -> bool {
        self.merging.iter().any(|segment| Arc::ptr_eq(segment, &layer.segment))
    }

    fn remove(&mut self, id: &str) -> bool {
        self.layers.iter_mut().any(|layer| {
            let Some(index) = layer.segment.roster.find(id).filter(|&index| layer.removal(index) == 0) else {
                return false;
            };
            layer.removals.note(index, self.number);
            layer.removed_count += 1;
            true
        })
    }

    fn merge_small(&mut self, limits: &Limits) {
        let layers = std::mem::take(&mut self.layers);
        self.layers = layers.into_iter().filter(|layer| layer.live_count() > 0 || self.is_merging(layer)).collect();
        if let [.., older, newer] = &self.layers[..]
            && older.live_count() + newer.live_count() <= SMALL
            && older.segment.roster.charged_memory + newer.segment.roster.charged_memory <= SMALL_MEMORY
            && !self.is_merging(older)
            && !self.is_merging(newer)
        {
            let sources = self.layers.split_off(self.layers.len() - 2);
            self.layers.push(merged(&sources, self.number, limits, self.layers.is_empty()));
        }
    }

    /// The neighbouring layers that should be merged next, of those that no thread is working on.
    fn due(&self) -> Option<std::ops::Range<usize>> {
        let start = self.layers.iter().rposition(|layer| self.is_merging(layer)).map_or(0, |at| at + 1);
        let is_growing = |layer: &Layer| layer.segment.roster.len() < SMALL && !layer.is_stale;
        let end = self.layers.len() - usize::from(self.layers.last().is_some_and(is_growing));
        let is_due = |&at: &usize| {
            let layer = &self.layers[at];
            let newer: usize = self.layers[at + 1..end].iter().map(Layer::live_count).sum();
            layer.is_stale
                || layer.live_count() <= FAN_OUT * newer
                || layer.removed_count > SMALL.max(layer.live_count() / 2)
        };
        (start..end).find(is_due).map(|at| at..end)
    }
}

fn merged(sources: &[Layer], version: u64, limits: &Limits, is_oldest: bool) -> Layer {
    let mut builder = SegmentBuilder::for_a_layer(is_oldest);
    for layer in sources {
        for index in layer.live(version) {
            builder
                .add(&layer.segment.roster.subscription(index), limits)
                .expect("it was compiled before, with these limits");
        }
    }
    let removals = Removals::none(builder.roster.len());
    Layer::of(Arc::new(builder.finish(limits)), removals)
}

impl LiveState {
    /// Makes the state the current version, and starts a merge if one is due.
    fn publish(self: &Arc<Self>, state: &mut State) {
        let filter = Filter(Arc::new(Version {
            repeats: self.repeats.clone(),
            layers: state.layers.clone(),
            number: state.number,
            limits: self.limits.clone(),
        }));
        let _older = std::mem::replace(&mut *lock(&self.published.filter), filter);
        self.published.number.store(state.number, Ordering::Release);
        let Some(due) = state.due() else { return };
        let sources = state.layers[due.clone()].to_vec();
        let version = state.number;
        let shared = self.clone();
        let is_oldest = due.start == 0;
        // If no thread can be had, the next change tries again.
        if std::thread::Builder::new()
            .name("twigcast-merge".into())
            .spawn(move || shared.merge(&sources, version, is_oldest))
            .is_ok()
        {
            state.merging.extend(state.layers[due].iter().map(|layer| layer.segment.clone()));
        }
    }

    fn merge(self: Arc<Self>, sources: &[Layer], version: u64, is_oldest: bool) {
        let mut layer = merged(sources, version, &self.limits, is_oldest);
        let mut state = lock(&self.state);
        // What was removed meanwhile is removed here too.
        let removals = sources.iter().flat_map(|source| source.live(version).map(|index| source.removal(index)));
        for (index, removal) in layer.segment.roster.indexes().zip(removals).filter(|pair| pair.1 != 0) {
            layer.removals.note(index, removal);
            layer.removed_count += 1;
        }
        let is_source = |segment: &Arc<Segment>| sources.iter().any(|source| Arc::ptr_eq(&source.segment, segment));
        let at = state.layers.iter().position(|layer| is_source(&layer.segment)).unwrap_or_default();
        state.layers.splice(at..at + sources.len(), [layer]);
        state.merging.retain(|segment| !is_source(segment));
        state.number += 1;
        self.publish(&mut state);
        self.merge_done.notify_all();
    }
}

impl std::fmt::Debug for LiveFilter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("LiveFilter").field(&self.snapshot()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_at_once_passes_a_merge_that_never_ends() {
        let live = LiveFilter::new(Filter::builder().build());
        for n in 0..2 * MOST_LAYERS {
            let mut builder = live.builder();
            builder.add(Subscription::new(format!("s{n}"), "/a")).unwrap();
            live.apply_at_once(Some(&builder.build()), []);
            let mut state = lock(&live.0.state);
            state.merging = state.layers.iter().map(|layer| layer.segment.clone()).collect();
        }
        assert_eq!(lock(&live.0.state).layers.len(), 2 * MOST_LAYERS);
    }
}
