//! A source on another broker. It acknowledges a message only once that is durable here, or set aside.
//!
//! What arrives during one commit makes the next batch. So messages keep their order, and share their fsyncs.

mod documents;
mod ingest;
mod session;

use super::links::Links;
use super::{Intake, Source};
use crate::broker::backend::{Log, Records, StorageError};
use crate::broker::bridges::link::{Arrival, Broken};
use crate::broker::bridges::{FIRST_WAIT, LONGEST_WAIT, SourcePlan};
use crate::broker::error::Result;
use crate::broker::metrics::Metrics;
use crate::broker::outlets::{self, SetAside, under_lease};
use crate::broker::settings::Config;
use crate::broker::support::{Panicked, backoff, short_hash, time};
use crate::lock;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(in crate::broker) const KIND: &str = "source";
/// A batch ends with the message that takes it past this, and so does each part of it that is unpacked and split at once.
const BATCH_BYTES: usize = 4 << 20;
/// No more is read while this much waits for a batch.
const MOST_WAITING_BYTES: usize = 16 << 20;
/// How long a source that is told to stop may go on, to finish and acknowledge what it has.
const LAST_BATCHES: Duration = Duration::from_secs(5);
/// The wait before the next try for the lease.
const LEASE_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
enum Connection {
    #[default]
    Connecting,
    Up,
    Down(String),
    /// Another worker has the lease.
    Standby,
}

/// As this process sees it. Each worker has a connection of its own.
#[derive(Default)]
struct Health {
    connection: Connection,
    /// Connections in a row that failed, or did not last.
    failures: u32,
    /// Why messages are held back.
    hindrance: Option<String>,
    received: u64,
    in_flight: usize,
    queued: Option<u64>,
    /// When the server was last found to have lost the session.
    gap: Option<i64>,
}

pub(in crate::broker) struct BridgeSource {
    pub plan: SourcePlan,
    pub aside: SetAside,
    links: Option<Arc<Links>>,
    client_id: String,
    config: Arc<Config>,
    intake: Intake,
    log: Arc<dyn Log>,
    records: Arc<dyn Records>,
    metrics: Arc<Metrics>,
    tasks: TaskTracker,
    health: Mutex<Health>,
    /// Held for the life of a connection.
    connected: tokio::sync::Mutex<()>,
}

impl BridgeSource {
    pub fn new(
        plan: SourcePlan,
        config: &Arc<Config>,
        context: &outlets::Context,
        intake: Intake,
        tasks: TaskTracker,
    ) -> Arc<BridgeSource> {
        let outlets::Context { log, records, metrics, .. } = context.clone();
        // On NATS the log's name can change while the workers run, and their session must not.
        let owner = if records.worker().is_some() { config.settings.nats.nats_prefix.clone() } else { log.identity() };
        // Every MQTT server takes an id of 23 letters and digits.
        let derived = format!("twigcast{:.15}", short_hash(format!("{owner} {} {}", plan.name, plan.from).as_bytes()));
        let links = plan.follow.as_ref().map(|_| {
            Arc::new(Links {
                kind: KIND,
                name: plan.name.clone(),
                key: format!("{KIND}-links.{}", plan.name),
                asking: plan.asking.clone(),
                is_lenient: plan.recipe.is_lenient,
                config: config.clone(),
                records: records.clone(),
                metrics: metrics.clone(),
                added: Default::default(),
            })
        });
        Arc::new(BridgeSource {
            links,
            aside: SetAside::shared(records.clone(), KIND, &plan.name),
            client_id: plan.client_id.clone().unwrap_or(derived),
            config: config.clone(),
            health: Mutex::default(),
            connected: Default::default(),
            plan,
            intake,
            log,
            records,
            metrics,
            tasks,
        })
    }

    /// Itself, and what follows its links.
    pub fn into_sources(self: Arc<Self>) -> impl Iterator<Item = Arc<dyn Source>> {
        let links = self.links.clone().map(|links| Arc::new(links) as Arc<dyn Source>);
        links.into_iter().chain([Arc::new(self) as _])
    }

    /// As `/v1/health` shows it.
    pub async fn description(&self) -> Result<Value, StorageError> {
        let mut description = self.describe_connection();
        let status = &mut description["status"];
        status["dead"] = self.aside.counts().await?.0.into();
        if let Some(links) = &self.links {
            let waiting = links.waiting().await?;
            status["links"] = waiting.status();
            if let Some(error) = waiting.error().filter(|_| status["state"] == "ok") {
                (status["state"], status["error"]) = ("retrying".into(), error.into());
            }
        }
        Ok(description)
    }

    fn describe_connection(&self) -> Value {
        let health = lock(&self.health);
        let (state, error) = match (&health.connection, &health.hindrance) {
            (Connection::Standby, _) => ("standby", None),
            (Connection::Connecting, _) => ("connecting", None),
            (Connection::Down(why), _) => ("disconnected", Some(why)),
            (Connection::Up, Some(why)) => ("stalled", Some(why)),
            (Connection::Up, None) => ("ok", None),
        };
        let status = json!({
            "state": state,
            "error": error,
            "received": health.received,
            "in_flight": health.in_flight,
            "backlog": health.queued.map(|queued| queued + health.in_flight as u64),
            "gap": health.gap.map(time::format),
        });
        json!({"name": self.plan.name, "url": self.plan.endpoint.url, "from": self.plan.from, "status": status})
    }

    pub fn is_failing(&self) -> bool {
        let health = lock(&self.health);
        matches!(health.connection, Connection::Down(_)) || health.hindrance.is_some()
    }

    /// As much of it as is known.
    pub fn backlog(&self) -> u64 {
        let health = lock(&self.health);
        health.queued.unwrap_or_default() + health.in_flight as u64
    }

    /// Returns once a source that has been stopped has sent its last acknowledgements.
    pub async fn disconnected(&self) {
        drop(self.connected.lock().await);
    }

    /// A fault that lasts is logged once.
    fn note_down(&self, why: &str) {
        let before = std::mem::replace(&mut lock(&self.health).connection, Connection::Down(why.into()));
        if !matches!(before, Connection::Down(known) if known == why) {
            tracing::warn!(
                source = self.plan.name,
                "the source has no connection to {}: {why}",
                self.plan.endpoint.url
            );
        }
    }

    /// The life of one connection. Returns the wait before the next.
    async fn spell(self: Arc<Self>, stop: CancellationToken) -> Duration {
        let _connected = self.connected.lock().await;
        let start = Instant::now();
        let consuming = async {
            let out_of_time = async {
                stop.cancelled().await;
                tokio::time::sleep(LAST_BATCHES).await;
            };
            tokio::select! {
                ended = self.consume(&stop) => ended,
                () = out_of_time => Ok(()),
            }
        };
        let ended = match self.records.worker().is_some() && self.plan.endpoint.protocol.is_exclusive(&self.plan) {
            true => under_lease(&*self.records, format!("{KIND}.{}", self.plan.name), consuming).await,
            false => Ok(Some(consuming.await)),
        };
        match &ended {
            Ok(Some(Ok(()))) => {}
            Ok(Some(Err(broken))) => self.note_down(&broken.why),
            Ok(None) => lock(&self.health).connection = Connection::Standby,
            Err(error) => self.note_down(&format!("it waits for the back end: {error}")),
        }
        let mut health = lock(&self.health);
        (health.hindrance, health.in_flight, health.queued) = (None, 0, None);
        if !matches!(health.connection, Connection::Down(_)) {
            return LEASE_RETRY;
        }
        self.metrics.count_error(KIND);
        health.failures = if start.elapsed() > LONGEST_WAIT { 1 } else { health.failures.saturating_add(1) };
        backoff(FIRST_WAIT, health.failures, LONGEST_WAIT)
    }

    async fn consume(self: &Arc<Self>, stop: &CancellationToken) -> Result<(), Broken> {
        let plan = &self.plan;
        let known =
            self.known_session().await.map_err(|error| Broken::new(format!("it waits for the back end: {error}")))?;
        let Some(mut consumer) = stop.run_until_cancelled(plan.connect(&self.client_id)).await.transpose()? else {
            return Ok(());
        };
        if let Some(was_kept) = consumer.had_session() {
            self.note_session(known, was_kept).await;
        }
        lock(&self.health).connection = Connection::Up;
        tracing::info!(source = plan.name, "the source takes from {} on {}", plan.from, plan.endpoint.url);
        let mut waiting = Waiting::default();
        let mut batches = FuturesOrdered::new();
        // Once it is set, no more is read. What has come is still made durable, since at QoS 0 it will not come again.
        let mut outcome = None;
        loop {
            while batches.len() < plan.concurrency && !waiting.arrivals.is_empty() {
                batches.push_back(self.ingest(waiting.batch(plan.in_flight.div_ceil(plan.concurrency))));
            }
            if batches.is_empty() && outcome.is_some() {
                break;
            }
            let wants_more =
                outcome.is_none() && waiting.arrivals.len() < plan.in_flight && waiting.bytes < MOST_WAITING_BYTES;
            tokio::select! {
                Some(count) = batches.next() => {
                    consumer.acknowledge(count);
                    self.metrics.sources.received.inc_by(count as u64);
                    let mut health = lock(&self.health);
                    health.received += count as u64;
                    health.in_flight -= count;
                }
                received = consumer.receive(wants_more), if !matches!(outcome, Some(Err(_))) => match received {
                    Ok(arrivals) => {
                        let mut health = lock(&self.health);
                        health.in_flight += arrivals.len();
                        health.queued = consumer.queued();
                        waiting.add(arrivals);
                    }
                    Err(broken) => {
                        self.note_down(&broken.why);
                        outcome = Some(Err(broken));
                    }
                },
                () = stop.cancelled(), if outcome.is_none() => outcome = Some(Ok(())),
            }
        }
        outcome.transpose()?;
        consumer.close().await;
        Ok(())
    }
}

/// The messages that are in no batch yet.
#[derive(Default)]
struct Waiting {
    arrivals: VecDeque<Arrival>,
    bytes: usize,
}

impl Waiting {
    fn add(&mut self, arrivals: Vec<Arrival>) {
        self.bytes += arrivals.iter().map(|arrival| arrival.message.bytes.len()).sum::<usize>();
        self.arrivals.extend(arrivals);
    }

    fn batch(&mut self, most: usize) -> Vec<Arrival> {
        let (mut batch, before) = (Vec::new(), self.bytes);
        while batch.len() < most
            && before - self.bytes < BATCH_BYTES
            && let Some(arrival) = self.arrivals.pop_front()
        {
            self.bytes -= arrival.message.bytes.len();
            batch.push(arrival);
        }
        batch
    }
}

impl Source for Arc<BridgeSource> {
    fn kind(&self) -> &'static str {
        KIND
    }

    fn name(&self) -> &str {
        &self.plan.name
    }

    /// The connection has a task of its own, which outlives this future for long enough to acknowledge what is
    /// durable. Otherwise each stop would repeat the messages that have no id.
    fn take<'a>(&'a self, _: &'a Intake) -> BoxFuture<'a, Result<Duration>> {
        Box::pin(async {
            let stop = CancellationToken::new();
            let _stops_when_dropped = stop.clone().drop_guard();
            let ended = self.tasks.spawn(self.clone().spell(stop)).await;
            Ok(ended.map_err(|_| Panicked).inspect_err(|error| self.note_down(&error.to_string()))?)
        })
    }
}
