//! Whether this worker can do its job, and if not, why.

use super::identity::Identity;
use super::input::{self, DropWatch};
use super::{Nats, Streams};
use crate::broker::backend::{Result, StorageError};
use crate::lock;
use async_nats::jetstream::{consumer, stream::Info};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const INSPECT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Duty {
    /// The streams and buckets are there, and fit for use.
    Inspecting,
    Pulling,
    Delivering,
    /// Writing to the state bucket.
    Announcing,
}

/// The duties that fail, each with its reason.
#[derive(Default)]
pub(super) struct Troubles(Mutex<BTreeMap<Duty, String>>);

impl Troubles {
    /// Logs only the first failure, until the duty is done again.
    pub fn raise(&self, duty: Duty, why: String) {
        if lock(&self.0).insert(duty, why.clone()).is_none() {
            tracing::warn!("not ready: {why}");
        }
    }

    pub fn clear(&self, duty: Duty) {
        lock(&self.0).remove(&duty);
    }

    pub fn note<T>(&self, duty: Duty, outcome: &Result<T>) {
        match outcome {
            Ok(_) => self.clear(duty),
            Err(error) => self.raise(duty, error.to_string()),
        }
    }

    pub fn has(&self, duty: Duty) -> bool {
        lock(&self.0).contains_key(&duty)
    }

    pub fn first(&self) -> Option<String> {
        lock(&self.0).values().next().cloned()
    }
}

impl Nats {
    pub(super) async fn keep_inspecting(self: Arc<Self>, mut drops: DropWatch) {
        while self.stopping.run_until_cancelled(tokio::time::sleep(INSPECT_EVERY)).await.is_some() {
            self.troubles.note(Duty::Inspecting, &self.inspect(&mut drops).await);
        }
    }

    async fn inspect(&self, drops: &mut DropWatch) -> Result<()> {
        self.subscriptions.sync().await?;
        self.records.stream.info().await?;
        let Some(streams) = &self.streams else { return Ok(()) };
        self.inspect_output(streams).await?;
        let settings = &self.config.settings.nats;
        input::find(&self.api, &self.names, settings).await?;
        let stream = streams.input.info().await?;
        // Whoever pulls makes a consumer that has gone again, and says so if that fails.
        let Some(consumer) = streams.input.consumer(&self.names.consumer).await? else { return Ok(()) };
        self.report_drops(drops, &stream, &consumer.info);
        input::settle_subject(&mut self.names.clone(), &stream.config, settings)?;
        input::check_consumer(&stream.config, &consumer.info, settings)?;
        match consumer.paused {
            true => Err(StorageError::unavailable(format!("the consumer {} is paused", consumer.info.name))),
            false => Ok(()),
        }
    }

    async fn inspect_output(&self, streams: &Streams) -> Result<()> {
        match Identity::in_metadata(&streams.output.info().await?) {
            Some(identity) => *lock(&self.identity) = identity,
            // An edit dropped it, or the stream was recreated. The other workers agree on this one.
            None if streams.may_edit_output.load(Ordering::Relaxed) => {
                let identity = lock(&self.identity).clone();
                let is_refused =
                    matches!(identity.write_to(&streams.output).await, Err(StorageError::Misconfigured(_)));
                streams.may_edit_output.store(!is_refused, Ordering::Relaxed);
            }
            None => {}
        }
        streams.note_dead_limit(&streams.dead.info().await?);
        Ok(())
    }

    pub(super) fn report_drops(&self, drops: &mut DropWatch, stream: &Info, consumer: &consumer::Info) {
        if let Some((through, limit)) = drops.look(stream, consumer).zip(input::dropping_limit(&stream.config)) {
            let name = &stream.config.name;
            tracing::error!("the input stream {name} dropped unread messages up to {through}, under its {limit}");
            self.router.metrics.count_error("input-gap");
        }
    }
}
