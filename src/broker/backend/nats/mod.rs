//! The back end on NATS: workers that share one durable consumer, with JetStream as the cluster.
//!
//! The input stream is the queue, the output stream is the delivery log, and two buckets hold the
//! subscriptions and the records. With `--nats-core`, plain subjects stand in for both streams.

mod api;
mod bucket;
mod connection;
mod cursor;
mod filtering;
mod health;
mod identity;
mod input;
mod letters;
mod lookup;
mod mirror;
mod names;
mod plain;
mod presence;
mod publishing;
mod pull;
mod reader;
mod receipts;
mod recent;
mod repeats;
mod rescue;
mod setup;
mod storage;
mod stream;
mod tail;
mod watcher;
mod worker;

use super::{
    Backlog, Change, Log, Publication, PublishError, Reader, Receipt, Records, Result, Service, StorageError, Stored,
    SubscriptionStore,
};
use crate::broker::delivery::{Entry, Place};
use crate::broker::router::Router;
use crate::broker::settings::Config;
use crate::broker::support::Panicked;
use crate::lock;
use api::Api;
use async_nats::jetstream::{consumer, stream::Info};
use async_nats::{Client, connection::State};
use bucket::Bucket;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use health::Troubles;
use identity::Identity;
use input::DropWatch;
use names::Names;
use reader::Readers;
use setup::patiently;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use stream::Stream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use watcher::Watcher;

pub(in crate::broker) struct Nats {
    config: Arc<Config>,
    router: Arc<Router>,
    client: Client,
    api: Api,
    names: Names,
    /// `None` with `--nats-core`.
    streams: Option<Streams>,
    subscriptions: Watcher,
    records: Bucket,
    identity: Mutex<Identity>,
    worker: String,
    stopping: CancellationToken,
    in_flight: TaskTracker,
    troubles: Troubles,
    /// With `--nats-core`, what comes on the input subject from the start until it is first taken.
    early_input: Mutex<Option<async_nats::Subscriber>>,
}

/// Messages on the API's subjects, and the connection on which to answer them.
pub(in crate::broker) struct Requests {
    pub messages: async_nats::Subscriber,
    pub client: Client,
}

struct Streams {
    input: Stream,
    output: Stream,
    dead: Stream,
    readers: Arc<Readers>,
    /// False once the server has refused to keep the log's identity in the output stream.
    may_edit_output: AtomicBool,
    /// The limit on one message of the dead letters' stream, as last seen.
    largest_dead_letter: AtomicUsize,
}

impl Streams {
    fn note_dead_limit(&self, dead: &Info) {
        let limit = usize::try_from(dead.config.max_message_size).ok().filter(|&limit| limit > 0);
        self.largest_dead_letter.store(limit.unwrap_or(usize::MAX), Ordering::Relaxed);
    }
}

impl Nats {
    /// Makes the input ready to be taken, and returns the API requests that come to this worker.
    pub async fn start(self: Arc<Self>) -> Result<Requests> {
        let mut drops = DropWatch::default();
        match &self.streams {
            Some(streams) => {
                let (stream, consumer) = patiently(|| self.consumer(streams)).await?;
                // Pulling moves the consumer past what was dropped while no worker ran, so this comes first.
                self.report_drops(&mut drops, &stream, &consumer);
            }
            None => *lock(&self.early_input) = Some(self.queue_subscribe(self.names.input.clone()).await?),
        }
        tokio::spawn(self.clone().keep_inspecting(drops));
        let messages = self.queue_subscribe(format!("{}.api.*", self.names.prefix)).await?;
        tokio::spawn(self.clone().keep_connections_tidy());
        tokio::spawn(self.clone().keep_rescuing());
        tokio::spawn(self.clone().keep_sweeping_repeats());
        self.client.flush().await.map_err(StorageError::unavailable)?;
        Ok(Requests { messages, client: self.client.clone() })
    }

    /// Filters what comes on the input, until the broker stops or the input fails. The work has a task of its own,
    /// which outlives this future to finish the documents in flight.
    pub async fn take_input(self: Arc<Self>) -> Result<()> {
        let in_flight = self.in_flight.clone();
        let work = async move {
            let early = lock(&self.early_input).take();
            match (&self.streams, early) {
                (Some(streams), _) => self.work(streams).await,
                (None, Some(inputs)) => self.work_plainly(inputs).await,
                (None, None) => self.work_plainly(self.queue_subscribe(self.names.input.clone()).await?).await,
            }
            Ok(())
        };
        in_flight.spawn(work).await.map_err(|_| Panicked)?
    }

    /// The input stream and the workers' consumer, if that is fit for use.
    async fn consumer(&self, streams: &Streams) -> Result<(Info, consumer::Info)> {
        let settings = &self.config.settings.nats;
        let stream = streams.input.info().await?;
        let consumer = input::consumer(&streams.input, &self.names.consumer, settings).await?.info;
        input::check_consumer(&stream.config, &consumer, settings).map(|()| (stream, consumer))
    }

    async fn queue_subscribe(&self, subject: String) -> Result<async_nats::Subscriber> {
        self.client.queue_subscribe(subject, self.names.consumer.clone()).await.map_err(StorageError::unavailable)
    }
}

impl Log for Nats {
    fn identity(&self) -> String {
        match self.streams {
            Some(_) => lock(&self.identity).name.clone(),
            None => format!("core{}", self.worker),
        }
    }

    fn name_of(&self, entry: &Entry) -> String {
        lock(&self.identity).name_of(entry)
    }

    fn carry_over<'a>(&'a self, log: &'a str, place: Place) -> BoxFuture<'a, Result<Place>> {
        Box::pin(async move {
            // A reader finds a place that has a time by itself, whatever has become of the stream.
            let Some(streams) = self.streams.as_ref().filter(|_| place.time == 0 && place.position > 0) else {
                return Ok(place);
            };
            let info = streams.output.info().await?;
            Ok(lock(&self.identity).carry_over(&info, log, place))
        })
    }

    fn publish(&self, publication: Publication) -> BoxFuture<'_, Result<Vec<Receipt>, PublishError>> {
        Box::pin(self.enqueue(publication))
    }

    fn replay(&self, entries: Vec<Entry>) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.send_again(entries))
    }

    fn hold(&self) -> BoxFuture<'_, Box<dyn Send>> {
        Box::pin(async { Box::new(()) as Box<dyn Send> })
    }

    fn head(&self) -> BoxFuture<'_, Result<Place>> {
        Box::pin(async {
            match &self.streams {
                Some(streams) => Ok(stream::head(&streams.output.info().await?.state)),
                None => Ok(Place::default()),
            }
        })
    }

    fn settled_head(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async {
            if let Some(streams) = &self.streams {
                let target = streams.input.info().await?.state.last_sequence;
                let deadline = tokio::time::Instant::now() + Duration::from_secs(60);
                loop {
                    let (_, consumer) = self.consumer(streams).await?;
                    if consumer.ack_floor.stream_sequence >= target
                        || (consumer.num_pending == 0 && consumer.num_ack_pending == 0)
                    {
                        break;
                    }
                    if tokio::time::Instant::now() > deadline {
                        return Err(StorageError::unavailable("the workers are behind the input; try again shortly"));
                    }
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
            Ok(self.head().await?.position)
        })
    }

    fn read<'a>(&'a self, subscriber: Option<&'a str>, after: Option<Place>) -> BoxFuture<'a, Result<Box<dyn Reader>>> {
        Box::pin(async move {
            let prefix = self.names.output_prefix();
            let subject = format!("{prefix}{}", subscriber.unwrap_or("*"));
            let Some(streams) = &self.streams else { return self.read_plainly(subject, prefix).await };
            let after = if let Some(after) = after { after } else { self.head().await? };
            Ok(streams.readers.open(subject, after))
        })
    }

    fn backlog<'a>(&'a self, subscriber: Option<&'a str>, after: u64) -> BoxFuture<'a, Result<Backlog>> {
        Box::pin(async move {
            let Some(streams) = &self.streams else { return Ok(Backlog::UNKNOWN) };
            streams.readers.backlog(format!("{}{}", self.names.output_prefix(), subscriber.unwrap_or("*")), after).await
        })
    }

    /// The stream's retention is the server's to apply.
    fn keep_after(&self, _position: u64) {}
}

impl Records for Nats {
    fn worker(&self) -> Option<&str> {
        Some(&self.worker)
    }

    /// A record is read in base64 and with its headers, and all that must fit `max_payload` to cross a leaf node's link.
    fn largest_value(&self) -> usize {
        self.records.largest_value().saturating_sub(512) / 4 * 3
    }

    fn get(&self, key: String) -> BoxFuture<'_, Result<Stored>> {
        Box::pin(async move { self.records.get(&key).await })
    }

    fn list(&self, kind: &'static str) -> BoxFuture<'_, Result<Vec<(String, Stored)>>> {
        Box::pin(self.records.list(kind))
    }

    fn write(&self, key: String, value: Option<Bytes>, expected: Option<u64>) -> BoxFuture<'_, Result<Option<u64>>> {
        Box::pin(async move { self.records.write(&key, value, expected).await })
    }

    fn erase(&self, key: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move { self.records.erase(&key).await })
    }

    /// The dead letters' stream is sized last, and leaves at least as much storage unreserved as it takes.
    /// The records may fill half of that.
    fn room_for_documents(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async {
            let Some(streams) = &self.streams else { return Ok(u64::MAX) };
            let (dead, own) = tokio::try_join!(streams.dead.info(), self.records.stream.info())?;
            let limits = [dead.config.max_bytes, own.config.max_bytes].into_iter().filter(|&bytes| bytes > 0);
            Ok(limits.min().map_or(u64::MAX, |bytes| (bytes as u64 / 2).saturating_sub(own.state.bytes)))
        })
    }
}

impl SubscriptionStore for Nats {
    fn change(&self, change: Change) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.subscriptions.change(change))
    }

    fn exchange(&self, pairs: Vec<super::Exchange>) -> BoxFuture<'_, Result<usize>> {
        Box::pin(self.subscriptions.exchange(pairs))
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.subscriptions.sync())
    }
}

impl Service for Nats {
    fn trouble(&self) -> Option<String> {
        match self.client.connection_state() {
            State::Connected => self.troubles.first(),
            _ => Some("it is not connected to NATS".into()),
        }
    }

    fn drain(&self) -> BoxFuture<'_, ()> {
        self.in_flight.close();
        Box::pin(self.in_flight.wait())
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if self.client.connection_state() == State::Connected {
                // If this fails, other workers remove those subscriptions once this one's presence lapses.
                let _ = self.remove_connections_of(|worker| worker == self.worker).await;
                let _ = self.client.flush().await;
            }
        })
    }
}
