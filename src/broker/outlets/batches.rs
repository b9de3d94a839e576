//! Gathering an outlet's entries into batches.

use super::courier::Step;
use crate::broker::backend::StorageError;
use crate::broker::delivery::{Entry, in_one_line};
use crate::broker::support::time;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use std::collections::VecDeque;
use std::time::Duration;

/// A batch ends before the event that would take it past this, unless that is its first.
const MOST_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub(in crate::broker) struct Batching {
    pub size: usize,
    /// How long the oldest entry may wait for others, from the time that it was published.
    pub wait: Duration,
}

type Steps = BoxStream<'static, Result<Step, StorageError>>;

struct Gathering {
    steps: Steps,
    batching: Batching,
    /// The position at which the first batch has to end, as it has been tried before.
    first_end: Option<u64>,
    entries: Vec<Entry>,
    bytes: usize,
    /// The last word of how far the log is read. It is passed on only behind the entries before it.
    reached: Option<Step>,
    ready: VecDeque<Step>,
}

/// The same steps, with their entries in batches.
pub(super) fn batched(steps: Steps, batching: Batching, first_end: Option<u64>) -> Steps {
    let (entries, ready) = Default::default();
    let gathering = Gathering { steps, batching, first_end, entries, bytes: 0, reached: None, ready };
    stream::unfold(gathering, async |mut gathering| Some((gathering.next().await?, gathering))).boxed()
}

impl Gathering {
    async fn next(&mut self) -> Option<Result<Step, StorageError>> {
        loop {
            if let Some(step) = self.ready.pop_front() {
                return Some(Ok(step));
            }
            let step = match (self.entries.first(), &self.reached) {
                // A backlog fills batches, however old it is.
                (Some(oldest), Some(Step::Reached { is_caught_up: true, .. })) => {
                    let waited = Duration::from_secs_f64(time::seconds_since(oldest.time));
                    tokio::time::timeout(self.batching.wait.saturating_sub(waited), self.steps.next()).await.ok()
                }
                _ => Some(self.steps.next().await),
            };
            match step {
                None => self.close(),
                Some(Some(Ok(Step::Entries(entries)))) => entries.into_iter().for_each(|entry| self.add(entry)),
                Some(Some(Ok(reached @ Step::Reached { .. }))) if !self.entries.is_empty() => {
                    self.reached = Some(reached)
                }
                Some(other) => return other,
            }
        }
    }

    fn add(&mut self, entry: Entry) {
        let bytes = in_one_line(&entry.event()).len().max(entry.document.bytes.len()) + 1;
        self.reached = None;
        if self.bytes + bytes > MOST_BYTES {
            self.close();
        }
        let ends_first = self.first_end.take_if(|end| *end <= entry.position).is_some();
        self.ready.extend(self.entries.is_empty().then_some(Step::Holding));
        self.bytes += bytes;
        self.entries.push(entry);
        if ends_first || self.entries.len() >= self.batching.size {
            self.close();
        }
    }

    fn close(&mut self) {
        let entries = std::mem::take(&mut self.entries);
        self.ready
            .extend((!entries.is_empty()).then_some(Step::Entries(entries)).into_iter().chain(self.reached.take()));
        self.bytes = 0;
    }
}
