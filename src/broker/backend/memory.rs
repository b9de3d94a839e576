//! A back end in memory, for tests in paused time. It has no thread and no timer, so only its caller moves the clock.
//!
//! It keeps no idempotency keys, and drops entries only when it is told to. `tests.rs` holds the rest against SQLite.

use super::{
    Backlog, Batch, Change, Log, Publication, PublishError, Reader, Receipt, Records, Result, StorageError, Stored,
    SubscriptionStore, entry_name,
};
use crate::broker::delivery::{Entry, Place};
use crate::broker::router::Router;
use crate::broker::support::time;
use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokio::sync::watch;

const IDENTITY: &str = "memory";

#[derive(Default)]
struct State {
    /// Every entry that was ever appended. The first has the position 1.
    entries: Vec<Entry>,
    /// The last position that can no longer be read.
    dropped: u64,
    /// Each with its revision.
    records: BTreeMap<String, (Bytes, u64)>,
    revision: u64,
}

impl State {
    fn after(&self, subscriber: Option<&str>, position: u64) -> Vec<Entry> {
        let mut entries: Vec<_> = self.entries.iter().skip(position.max(self.dropped) as usize).cloned().collect();
        if let Some(subscriber) = subscriber {
            entries.iter_mut().for_each(|entry| entry.deliveries.retain(|it| it.subscriber == subscriber));
            entries.retain(|entry| !entry.deliveries.is_empty());
        }
        entries
    }

    fn head(&self) -> Place {
        Place::at(self.entries.len() as u64)
    }
}

/// One worker's way to a state that it may share with others.
pub(in crate::broker) struct Memory {
    state: watch::Sender<State>,
    router: Arc<Router>,
    worker: Option<&'static str>,
    is_cut_off: AtomicBool,
}

impl Memory {
    pub fn new(router: Arc<Router>) -> Arc<Memory> {
        Arc::new(Memory { state: Default::default(), router, worker: None, is_cut_off: false.into() })
    }

    /// The same state, as one of several workers has it.
    pub fn for_worker(&self, name: &'static str) -> Arc<Memory> {
        let (state, router) = (self.state.clone(), self.router.clone());
        Arc::new(Memory { state, router, worker: Some(name), is_cut_off: false.into() })
    }

    /// While a worker is cut off, it can neither read nor write a record.
    pub fn cut_off(&self, is_cut_off: bool) {
        self.is_cut_off.store(is_cut_off, Relaxed);
    }

    /// Does what retention would.
    pub fn drop_up_to(&self, position: u64) {
        self.state.send_modify(|state| state.dropped = position);
    }

    fn append(&self, entry: Entry) {
        self.state.send_modify(|state| {
            state.entries.push(Entry { position: state.head().position + 1, time: time::now(), ..entry });
        });
    }

    fn if_reachable<T: Send + 'static>(&self, work: impl FnOnce() -> T) -> BoxFuture<'_, Result<T>> {
        let is_cut_off = self.is_cut_off.load(Relaxed);
        Box::pin(ready(if is_cut_off { Err(StorageError::unavailable("it is cut off")) } else { Ok(work()) }))
    }
}

struct MemoryReader {
    state: watch::Receiver<State>,
    subscriber: Option<String>,
    position: u64,
    is_caught_up: bool,
}

impl Reader for MemoryReader {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>> {
        Box::pin(async {
            let MemoryReader { state, subscriber, position, is_caught_up } = self;
            let has_news = |state: &State| !*is_caught_up || state.head().position > *position;
            let state = state.wait_for(has_news).await.map_err(StorageError::unavailable)?;
            let gap = Some(state.dropped).filter(|dropped| dropped > position);
            let entries = state.after(subscriber.as_deref(), *position);
            (*position, *is_caught_up) = (state.head().position, true);
            Ok(Batch { entries, gap, place: state.head(), is_caught_up: true })
        })
    }
}

impl Log for Memory {
    fn identity(&self) -> String {
        IDENTITY.into()
    }

    fn name_of(&self, entry: &Entry) -> String {
        entry_name(IDENTITY, entry, true)
    }

    fn carry_over<'a>(&'a self, log: &'a str, place: Place) -> BoxFuture<'a, Result<Place>> {
        let holds = log == IDENTITY && place.position <= self.state.borrow().head().position;
        Box::pin(ready(Ok(Place::at(if holds { place.position } else { 0 }))))
    }

    fn publish(&self, publication: Publication) -> BoxFuture<'_, Result<Vec<Receipt>, PublishError>> {
        Box::pin(async move {
            let mut matcher = self.router.live.matcher();
            let routed = publication.documents.iter().map(|(document, _)| self.router.route(&mut matcher, document));
            let mut receipts = Vec::new();
            for routed in routed.collect::<Result<Vec<_>, _>>()? {
                let id = self.state.borrow().head().position + 1;
                let (origin, matches) = (Some(format!("{IDENTITY}-{id}")), Some(routed.match_count()));
                let (document, deliveries) = (routed.document, routed.deliveries);
                self.append(Entry { position: 0, id, origin, time: 0, document, deliveries });
                receipts.push(Receipt { id, matches, failed: routed.failed });
            }
            Ok(receipts)
        })
    }

    fn replay(&self, entries: Vec<Entry>) -> BoxFuture<'_, Result<()>> {
        entries.into_iter().for_each(|entry| self.append(entry));
        Box::pin(ready(Ok(())))
    }

    fn hold(&self) -> BoxFuture<'_, Box<dyn Send>> {
        Box::pin(ready(Box::new(()) as Box<dyn Send>))
    }

    fn head(&self) -> BoxFuture<'_, Result<Place>> {
        Box::pin(ready(Ok(self.state.borrow().head())))
    }

    fn settled_head(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(ready(Ok(self.state.borrow().head().position)))
    }

    fn read<'a>(&'a self, subscriber: Option<&'a str>, after: Option<Place>) -> BoxFuture<'a, Result<Box<dyn Reader>>> {
        let position = after.unwrap_or(self.state.borrow().head()).position;
        let (state, subscriber) = (self.state.subscribe(), subscriber.map(String::from));
        Box::pin(async move { Ok(Box::new(MemoryReader { state, subscriber, position, is_caught_up: false }) as _) })
    }

    fn backlog<'a>(&'a self, subscriber: Option<&'a str>, after: u64) -> BoxFuture<'a, Result<Backlog>> {
        let entries = self.state.borrow().after(subscriber, after);
        Box::pin(ready(Ok(Backlog { count: Some(entries.len() as u64), oldest: entries.first().map(|it| it.time) })))
    }

    fn keep_after(&self, _position: u64) {}
}

fn stored((value, revision): &(Bytes, u64)) -> Stored {
    Stored { value: Some(value.clone()), revision: *revision }
}

impl Records for Memory {
    fn worker(&self) -> Option<&str> {
        self.worker
    }

    fn largest_value(&self) -> usize {
        1 << 20
    }

    fn get(&self, key: String) -> BoxFuture<'_, Result<Stored>> {
        self.if_reachable(|| self.state.borrow().records.get(&key).map(stored).unwrap_or_default())
    }

    fn list(&self, kind: &'static str) -> BoxFuture<'_, Result<Vec<(String, Stored)>>> {
        let name = |key: &str| Some(key.strip_prefix(kind)?.strip_prefix('.')?.to_owned());
        self.if_reachable(|| {
            self.state.borrow().records.iter().filter_map(|(key, record)| Some((name(key)?, stored(record)))).collect()
        })
    }

    fn write(&self, key: String, value: Option<Bytes>, expected: Option<u64>) -> BoxFuture<'_, Result<Option<u64>>> {
        self.if_reachable(|| {
            let current = self.state.borrow().records.get(&key).map_or(0, |record| record.1);
            expected.is_none_or(|expected| expected == current).then(|| {
                self.state.send_modify(|state| {
                    state.revision += 1;
                    match value {
                        Some(value) => state.records.insert(key, (value, state.revision)),
                        None => state.records.remove(&key),
                    };
                });
                self.state.borrow().revision
            })
        })
    }
}

impl SubscriptionStore for Memory {
    fn change(&self, change: Change) -> BoxFuture<'_, Result<()>> {
        self.if_reachable(|| self.router.apply(change.put.as_ref(), &change.delete))
    }

    fn exchange(&self, pairs: Vec<super::Exchange>) -> BoxFuture<'_, Result<usize>> {
        self.if_reachable(|| {
            let (current, mut builder) = (self.router.live.snapshot(), self.router.live.builder());
            let mut delete = Vec::new();
            let unchanged: Vec<_> =
                pairs.into_iter().filter(|(old, _)| current.get(old.id()).as_ref() == Some(old)).collect();
            for (old, new) in &unchanged {
                new.clone().map_or_else(|| delete.push(old.id().into()), |new| builder.add(new).unwrap());
            }
            self.router.apply(Some(&builder.build()), &delete);
            unchanged.len()
        })
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        self.if_reachable(|| ())
    }
}
