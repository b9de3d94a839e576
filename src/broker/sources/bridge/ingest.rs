//! Seeing messages through: each ends in the log, or set aside with its cause.

use super::BridgeSource;
use super::documents::{self, Prepared};
use crate::broker::backend::Publication;
use crate::broker::bridges::link::Arrival;
use crate::broker::bridges::{FIRST_WAIT, LONGEST_WAIT};
use crate::broker::delivery::{Delivery, Document, Entry};
use crate::broker::error::{Error, Result};
use crate::broker::outlets::Item;
use crate::broker::router::QueueError;
use crate::broker::sources::intake::Verdict;
use crate::broker::{backoff, lock, stable_hash};
use hashbrown::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// A wait for room in the queue shows in the health once it is this long.
const NOTABLE_WAIT: Duration = Duration::from_secs(1);
/// A message that has passed through so many brokers is taken to be in a loop.
const MOST_HOPS: usize = 16;

/// A message's documents, or why it has none.
type Reading = std::result::Result<Prepared, String>;

/// A message as it is set aside. An item keeps headers only with a delivery, so it has an empty one.
fn entry_of(arrival: &Arrival, position: u64) -> Entry {
    let document = Document { bytes: arrival.body.clone(), charset: None, source: Some(arrival.source.clone()) };
    let deliveries = vec![Delivery { headers: arrival.headers.clone(), ..Delivery::default() }];
    Entry { position, id: 0, origin: arrival.id.clone(), time: 0, document, deliveries }
}

fn arrival_of(Entry { origin, document, deliveries, .. }: Entry) -> Arrival {
    let headers = deliveries.into_iter().next().unwrap_or_default().headers;
    Arrival { body: document.bytes, source: document.source.unwrap_or_default(), id: origin, headers }
}

impl BridgeSource {
    /// Returns the number of messages, once all are durable or set aside.
    pub(super) async fn ingest(self: &Arc<Self>, batch: Vec<Arrival>) -> usize {
        let batch: Arc<[Arrival]> = batch.into();
        let mut readings = self.read(batch.clone()).await;
        let own_name = self.log.identity();
        for (arrival, reading) in batch.iter().zip(&mut readings) {
            let hops = || arrival.headers.via.iter().flat_map(|via| via.split(','));
            if hops().any(|name| name == own_name) || hops().count() >= MOST_HOPS {
                *reading = Err("it came from an outlet of this broker, so it is in a loop".into());
            }
        }
        let mut parts = vec![Range { start: 0, end: batch.len() }];
        while !parts.is_empty() {
            let mut failures = 0;
            while let Err(error) = self.publish_next(&mut readings, &mut parts).await {
                self.hold_back(error.to_string(), &mut failures).await;
            }
        }
        for (arrival, reading) in batch.iter().zip(&readings) {
            if let Err(why) = reading {
                self.set_aside(arrival, why).await;
            }
        }
        lock(&self.health).hindrance = None;
        batch.len()
    }

    async fn hold_back(&self, why: String, failures: &mut u32) {
        if lock(&self.health).hindrance.replace(why.clone()).as_ref() != Some(&why) {
            tracing::warn!(source = self.plan.name, "the source holds messages back: {why}");
        }
        *failures = failures.saturating_add(1);
        tokio::time::sleep(backoff(FIRST_WAIT, *failures, LONGEST_WAIT / 5)).await;
    }

    async fn read(self: &Arc<Self>, batch: Arc<[Arrival]>) -> Vec<Reading> {
        let (this, count) = (self.clone(), batch.len());
        let read_all = move || {
            let mut keys = HashSet::new();
            let read = |arrival: &Arrival| {
                // A publication on NATS can fail halfway, and a key makes the next try harmless.
                let drawn = || this.records.worker().map(|_| format!("source {:x}", fastrand::u128(..)));
                let key = documents::key(&this.plan, arrival).or_else(drawn);
                // The log compares a key only with those of earlier publications.
                if key.as_ref().is_some_and(|key| !keys.insert(key.clone())) {
                    return Ok(Prepared { documents: Vec::new(), headers: Default::default() });
                }
                documents::prepare(&this.plan, &this.config, arrival, key.as_deref())
            };
            batch.iter().map(read).collect()
        };
        self.intake.parse(read_all).await.unwrap_or_else(|error| (0..count).map(|_| Err(error.to_string())).collect())
    }

    /// Publishes the last of `parts`, which are ranges of `readings`. One bad document fails a whole publication,
    /// so a part that fails is halved, until the bad message stands alone. After an error the part is still there.
    async fn publish_next(&self, readings: &mut [Reading], parts: &mut Vec<Range<usize>>) -> Result<()> {
        let Some(part) = parts.last().cloned() else { return Ok(()) };
        let (mut documents, mut headers, mut owners) = (Vec::new(), Vec::new(), Vec::new());
        for (at, prepared) in part.clone().filter_map(|at| Some((at, readings[at].as_ref().ok()?))) {
            documents.extend_from_slice(&prepared.documents);
            headers.resize(documents.len(), prepared.headers.clone());
            owners.resize(documents.len(), at);
        }
        let published = match documents.iter().map(|(document, _)| document.bytes.len()).sum() {
            _ if documents.is_empty() => Ok(Vec::new()),
            bytes => {
                let mut waiting = std::pin::pin!(self.intake.wait_for_room(bytes));
                let room = match tokio::time::timeout(NOTABLE_WAIT, &mut waiting).await {
                    Ok(room) => room,
                    Err(_) => {
                        lock(&self.health).hindrance = Some(QueueError::Full.to_string());
                        waiting.await
                    }
                };
                self.intake.publish(Publication { documents, headers, room }).await
            }
        };
        let mut halves = Vec::new();
        match published {
            Ok(verdicts) => {
                for (verdict, at) in verdicts.into_iter().zip(owners) {
                    if let Verdict::Refused(why) = verdict {
                        readings[at] = Err(why.to_string());
                    }
                }
            }
            Err(error @ (Error::Document(_) | Error::KeyReused)) if part.len() == 1 => {
                readings[part.start] = Err(error.to_string());
            }
            Err(Error::Document(_) | Error::KeyReused) => {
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
        let item = Item::new(&entry_of(arrival, position), 1, why);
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
            let mut readings = self.read([arrival_of(entry)].into()).await;
            self.publish_next(&mut readings, &mut vec![Range { start: 0, end: 1 }]).await?;
            match readings[0] {
                Ok(_) => taken += self.aside.remove(Some(found)).await?,
                Err(_) => kept += 1,
            }
        }
        Ok((taken, kept))
    }
}
