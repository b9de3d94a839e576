//! The back end on NATS: workers that share one durable consumer, with JetStream as the cluster.
//!
//! The input stream is the queue, the output stream is the delivery log, and two buckets hold the
//! subscriptions and the records. With `--nats-core`, plain subjects stand in for both streams.

mod bucket;
mod connection;
mod letters;
mod plain;
mod publishing;
mod receipts;
mod rescue;
mod setup;
mod tail;
mod watcher;
mod worker;

use super::{Batch, Change, Log, Publication, PublishError, Reader, Receipt, Records, Result, Service};
use super::{StorageError, Stored, SubscriptionStore};
use crate::broker::delivery::Entry;
use crate::broker::router::Router;
use crate::broker::settings::Config;
use async_nats::jetstream::{self, stream::Stream};
use async_nats::{Client, connection::State};
use bucket::Bucket;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use setup::Names;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tail::Tail;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use watcher::Watcher;

pub(in crate::broker) struct Nats {
    config: Arc<Config>,
    router: Arc<Router>,
    client: Client,
    jetstream: jetstream::Context,
    names: Names,
    /// `None` with `--nats-core`.
    streams: Option<Streams>,
    subscriptions: Arc<Watcher>,
    records: Bucket,
    identity: String,
    worker: String,
    stopping: CancellationToken,
    in_flight: TaskTracker,
    /// Whether documents are stuck, as when a stream or a bucket is gone. The worker is then not ready.
    is_stalled: AtomicBool,
}

/// Messages on the API's subjects, and the connection on which to answer them.
pub(in crate::broker) struct Requests {
    pub messages: async_nats::Subscriber,
    pub client: Client,
}

struct Streams {
    input: Stream<()>,
    output: Stream<()>,
}

async fn last_sequence(stream: &Stream<()>) -> Result<u64> {
    stream.get_info().await.map(|info| info.state.last_sequence).map_err(StorageError::unavailable)
}

impl Nats {
    /// Begins to take documents from the input, and returns the API requests that come to this worker.
    pub async fn start(self: Arc<Self>) -> Result<Requests> {
        match &self.streams {
            Some(streams) => self.in_flight.spawn(self.clone().work(self.consumer(streams).await?)),
            None => {
                self.in_flight.spawn(self.clone().work_plainly(self.queue_subscribe(self.names.input.clone()).await?))
            }
        };
        let messages = self.queue_subscribe(format!("{}.api.*", self.names.prefix)).await?;
        tokio::spawn(self.clone().keep_connections_tidy());
        tokio::spawn(self.clone().keep_rescuing());
        self.client.flush().await.map_err(StorageError::unavailable)?;
        Ok(Requests { messages, client: self.client.clone() })
    }

    /// Marks the worker as stalled. It warns only the first time, until documents flow again.
    fn stall(&self, why: std::fmt::Arguments<'_>) {
        if !self.is_stalled.swap(true, Ordering::Relaxed) {
            tracing::warn!("{why}");
        }
    }

    async fn queue_subscribe(&self, subject: String) -> Result<async_nats::Subscriber> {
        self.client.queue_subscribe(subject, self.names.consumer.clone()).await.map_err(StorageError::unavailable)
    }
}

struct LogReader {
    tail: Tail,
    prefix: String,
}

impl Reader for LogReader {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>> {
        Box::pin(async {
            let chunk = self.tail.next().await?;
            let entries =
                chunk.messages.into_iter().filter_map(|stored| letters::entry(stored, &self.prefix)).collect();
            Ok(Batch { entries, gap: chunk.gap, position: chunk.position, is_caught_up: chunk.is_caught_up })
        })
    }
}

impl Log for Nats {
    fn identity(&self) -> &str {
        &self.identity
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

    fn head(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async {
            match &self.streams {
                Some(streams) => last_sequence(&streams.output).await,
                None => Ok(0),
            }
        })
    }

    fn settled_head(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async {
            if let Some(Streams { input, .. }) = &self.streams {
                let target = last_sequence(input).await?;
                let deadline = tokio::time::Instant::now() + Duration::from_secs(60);
                loop {
                    let consumer =
                        input.consumer_info(&self.names.consumer).await.map_err(StorageError::unavailable)?;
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
            self.head().await
        })
    }

    fn read<'a>(&'a self, subscriber: Option<&'a str>, after: Option<u64>) -> BoxFuture<'a, Result<Box<dyn Reader>>> {
        Box::pin(async move {
            let prefix = format!("{}.out.", self.names.prefix);
            let subject = format!("{prefix}{}", subscriber.unwrap_or("*"));
            let Some(streams) = &self.streams else { return self.read_plainly(subject, prefix).await };
            let after = if let Some(after) = after { after } else { self.head().await? };
            Ok(Box::new(LogReader { tail: Tail::new(streams.output.clone(), subject, after, &self.client), prefix })
                as Box<dyn Reader>)
        })
    }

    /// The stream's retention is the server's to apply.
    fn keep_after(&self, _position: u64) {}
}

impl Records for Nats {
    fn worker(&self) -> Option<&str> {
        Some(&self.worker)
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
}

impl SubscriptionStore for Nats {
    fn change(&self, change: Change) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.subscriptions.change(change))
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.subscriptions.sync())
    }
}

impl Service for Nats {
    fn is_ready(&self) -> bool {
        self.client.connection_state() == State::Connected && !self.is_stalled.load(Ordering::Relaxed)
    }

    fn drain(&self) -> BoxFuture<'_, ()> {
        self.in_flight.close();
        Box::pin(self.in_flight.wait())
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if self.is_ready() {
                // If this fails, other workers remove those subscriptions once this one's presence lapses.
                let _ = self.remove_connections_of(|worker| worker == self.worker).await;
                let _ = self.client.flush().await;
            }
        })
    }
}
