//! Seeing messages through: each ends in the log, or set aside with its cause.

use super::documents::{self, Prepared, Unfit};
use super::{BATCH_BYTES, BridgeSource};
use crate::broker::backend::{KEY_OF_AN_ID, Publication};
use crate::broker::bridges::link::Arrival;
use crate::broker::bridges::{FIRST_WAIT, LONGEST_WAIT};
use crate::broker::delivery::{Delivery, Entry};
use crate::broker::error::{Error, Result};
use crate::broker::outlets::Item;
use crate::broker::router::QueueFull;
use crate::broker::sources::intake::Verdict;
use crate::broker::support::{backoff, stable_hash};
use crate::input::Headers;
use crate::lock;
use hashbrown::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// A wait for room in the queue shows in the health once it is this long.
const NOTABLE_WAIT: Duration = Duration::from_secs(1);
/// A message that has passed through so many brokers is taken to be in a loop.
const MOST_HOPS: usize = 16;

/// A message as it is set aside. An item keeps headers only with a delivery, so it has an empty one.
fn entry_of(Arrival { message, id }: Arrival, position: u64) -> Entry {
    Entry { position, id: 0, origin: id, time: 0, document: message, deliveries: vec![Delivery::default()] }
}

impl BridgeSource {
    /// Returns the number of messages, once all are durable or set aside.
    pub(super) async fn ingest(self: &Arc<Self>, batch: Vec<Arrival>) -> usize {
        let (batch, mut done): (Arc<[Arrival]>, _) = (batch.into(), 0);
        while done < batch.len() {
            let prepared = self.prepare(batch.clone(), done).await;
            done += self.see_through(&batch[done..], prepared).await;
        }
        lock(&self.health).hindrance = None;
        done
    }

    /// Publishes or sets aside the first arrivals, which have been prepared. Returns how many those are.
    async fn see_through(&self, arrivals: &[Arrival], mut prepared: Vec<Prepared>) -> usize {
        let own_name = self.log.identity();
        for (arrival, prepared) in arrivals.iter().zip(&mut prepared) {
            let hops = || arrival.message.headers.get(Headers::VIA).into_iter().flat_map(|via| via.split(','));
            if hops().any(|name| name == own_name) || hops().count() >= MOST_HOPS {
                *prepared = Err(Unfit::InLoop);
            }
        }
        let mut parts = vec![Range { start: 0, end: prepared.len() }];
        while !parts.is_empty() {
            let mut failures = 0;
            while let Err(error) = self.publish_next(&mut prepared, &mut parts).await {
                self.hold_back(error.to_string(), &mut failures).await;
            }
        }
        for (arrival, prepared) in arrivals.iter().zip(&prepared) {
            if let Err(why) = prepared {
                self.set_aside(arrival, &why.to_string()).await;
            }
        }
        prepared.len()
    }

    async fn hold_back(&self, why: String, failures: &mut u32) {
        if lock(&self.health).hindrance.replace(why.clone()).as_ref() != Some(&why) {
            tracing::warn!(source = self.plan.name, "the source holds messages back: {why}");
        }
        *failures = failures.saturating_add(1);
        tokio::time::sleep(backoff(FIRST_WAIT, *failures, LONGEST_WAIT / 5)).await;
    }

    /// Prepares the messages from `start` on, until their documents are as large as a batch may be. It does one at least.
    async fn prepare(self: &Arc<Self>, batch: Arc<[Arrival]>, start: usize) -> Vec<Prepared> {
        let this = self.clone();
        let prepare_some = move || {
            let (mut keys, mut bytes) = (HashSet::new(), 0);
            let prepare = |arrival: &Arrival| {
                (bytes < BATCH_BYTES).then_some(())?;
                // A publication on NATS can fail halfway, and a key makes the next try harmless.
                let drawn = || this.records.worker().map(|_| format!("source {:x}", fastrand::u128(..)));
                let key = documents::key(&this.plan, arrival).or_else(drawn);
                // The log compares a key only with those of earlier publications.
                if key.as_ref().is_some_and(|key| !keys.insert(key.clone())) {
                    return Some(Ok(Vec::new()));
                }
                let mut prepared = documents::prepare(&this.plan, &this.config, &arrival.message, key.as_deref());
                let mut is_new = |own: &String| !own.starts_with(KEY_OF_AN_ID) || keys.insert(own.clone());
                prepared
                    .iter_mut()
                    .for_each(|documents| documents.retain(|document| document.1.iter().all(&mut is_new)));
                bytes += prepared.iter().flatten().map(|it| it.0.bytes.len() + size_of_val(it)).sum::<usize>();
                Some(prepared)
            };
            batch[start..].iter().map_while(prepare).collect()
        };
        self.intake.parse(prepare_some).await.unwrap_or_else(|error| vec![Err(Unfit::Unpublished(error.into()))])
    }

    /// Publishes the last of `parts`, which are ranges of `prepared`. One bad document fails a whole publication,
    /// so a part that fails is halved, until the bad message stands alone. After an error the part is still there.
    async fn publish_next(&self, prepared: &mut [Prepared], parts: &mut Vec<Range<usize>>) -> Result<()> {
        let Some(part) = parts.last().cloned() else { return Ok(()) };
        let (mut documents, mut owners) = (Vec::new(), Vec::new());
        for (at, own) in part.clone().filter_map(|at| Some((at, prepared[at].as_ref().ok()?))) {
            documents.extend_from_slice(own);
            owners.resize(documents.len(), at);
        }
        let published = match documents.iter().map(|(document, _)| document.bytes.len()).sum() {
            _ if documents.is_empty() => Ok(Vec::new()),
            _ if let Some(links) = &self.links => links.add(documents).await.map(|()| Vec::new()),
            bytes => {
                let mut waiting = std::pin::pin!(self.intake.wait_for_room(bytes));
                let room = match tokio::time::timeout(NOTABLE_WAIT, &mut waiting).await {
                    Ok(room) => room,
                    Err(_) => {
                        lock(&self.health).hindrance = Some(QueueFull.to_string());
                        waiting.await
                    }
                };
                self.intake.publish(Publication { documents, room }).await
            }
        };
        let mut halves = Vec::new();
        match published {
            Ok(verdicts) => {
                for (verdict, at) in verdicts.into_iter().zip(owners) {
                    if let Verdict::Refused(why) = verdict {
                        prepared[at] = Err(Unfit::Unpublished(why.into()));
                    }
                }
            }
            Err(error @ (Error::Unreadable(_) | Error::KeyReused)) if part.len() == 1 => {
                prepared[part.start] = Err(Unfit::Unpublished(error));
            }
            Err(Error::Unreadable(_) | Error::KeyReused) => {
                let middle = part.start.midpoint(part.end);
                halves = vec![middle..part.end, part.start..middle];
            }
            Err(error) => return Err(error),
        }
        parts.pop();
        parts.extend(halves);
        Ok(())
    }

    async fn set_aside(&self, arrival: &Arrival, why: &str) {
        // The item's position is how it is recognised if the message comes again.
        let key = documents::key(&self.plan, arrival);
        let position = key.map_or_else(|| fastrand::u64(..), |key| stable_hash(key.as_bytes()));
        let item = Item::new(&entry_of(arrival.clone(), position), 1, why);
        let mut failures = 0;
        while let Err(error) = self.aside.add(&item).await {
            self.hold_back(format!("a message cannot be read, and {error}"), &mut failures).await;
        }
        tracing::warn!(source = self.plan.name, "the source set a message aside: {why}");
        self.metrics.sources.set_aside.inc();
    }

    /// Reads one message that was set aside again, or all. Returns how many were taken now, and how many stay.
    pub async fn take_again(self: &Arc<Self>, number: Option<u64>) -> Result<(usize, usize)> {
        let (mut taken, mut kept) = (0, 0);
        // What is set aside meanwhile is left, or a loop would keep this going.
        let last = number.unwrap_or(self.aside.last_number().await?);
        let mut after = number.map_or(0, |number| number.saturating_sub(1));
        while let Some((item, entry)) = self.aside.page(after, 1).await?.items.pop() {
            let Some(found) = item["number"].as_u64().filter(|&found| found <= last) else { break };
            after = found;
            let mut prepared = self.prepare([Arrival { message: entry.document, id: entry.origin }].into(), 0).await;
            self.publish_next(&mut prepared, &mut vec![Range { start: 0, end: 1 }]).await?;
            match prepared[0] {
                Ok(_) => taken += self.aside.remove(Some(found)).await?,
                Err(_) => kept += 1,
            }
        }
        Ok((taken, kept))
    }
}
