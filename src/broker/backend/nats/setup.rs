//! Finding or creating the streams and buckets.

use super::api::Api;
use super::bucket::Bucket;
use super::connection::connect;
use super::identity::Identity;
use super::names::Names;
use super::reader::Readers;
use super::storage::{self, Size};
use super::stream::Stream;
use super::watcher::Watcher;
use super::{Nats, Streams, input};
use crate::broker::backend::{Result, StorageError};
use crate::broker::router::Router;
use crate::broker::settings::{Config, Settings};
use crate::broker::support::backoff;
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const INPUT_BYTES: u64 = 4 << 30;
const DEAD_BYTES: u64 = 1 << 30;

/// Tries again for as long as the server is unavailable. Any other error is returned.
pub(super) async fn patiently<T, F: Future<Output = Result<T>>>(mut attempt: impl FnMut() -> F) -> Result<T> {
    let mut failures = 0;
    loop {
        match attempt().await {
            Err(error @ StorageError::Unavailable(_)) => tracing::warn!("waiting for NATS: {error}"),
            other => return other,
        }
        failures += 1;
        tokio::time::sleep(backoff(Duration::from_millis(100), failures, Duration::from_secs(5))).await;
    }
}

/// The streams, the names as the input stream has them, and the log's identity. The output comes first,
/// since its size is asked for exactly, and the others make do with what is left.
async fn streams(settings: &Settings, api: &Api) -> Result<(Streams, Names, Identity)> {
    let nats = &settings.nats;
    let mut names = Names::new(nats)?;
    let config = |subject: String| stream::Config {
        subjects: vec![subject],
        num_replicas: nats.nats_replicas.into(),
        max_age: settings.retention_age,
        duplicate_window: nats.nats_duplicate_window.min(settings.retention_age),
        ..stream::Config::default()
    };
    let input = input::find(api, &names, nats).await?;

    let output = Stream::new(api, names.stream("OUT"));
    let named = stream::Config { metadata: Identity::random().to_metadata(), ..config(names.output_prefix() + ">") };
    let output_info =
        storage::ensure(&output, named, Size::Exactly("--retention-size", settings.retention_size)).await?;
    let identity = Identity::of(&output, &output_info).await;
    if output_info.config.retention != RetentionPolicy::Limits {
        tracing::warn!("the stream {} keeps only what its consumers want, so readers can miss deliveries", output.name);
    }

    // A full work queue refuses new documents, and none leaves it before it is acknowledged.
    let queue = stream::Config {
        retention: RetentionPolicy::WorkQueue,
        discard: DiscardPolicy::New,
        max_age: Duration::ZERO,
        ..config(names.input.clone())
    };
    let size = nats.nats_input_size.map_or(Size::UpTo(INPUT_BYTES), |bytes| Size::Exactly("--nats-input-size", bytes));
    let input_info = storage::ensure(&input, queue, size).await?;
    input::settle_subject(&mut names, &input_info.config, nats)?;
    if let Some(subject) = nats.nats_input_subject.as_ref().filter(|subject| **subject != names.input) {
        let held = input_info.config.subjects.join(" and ");
        tracing::warn!("the input stream {} takes only {held}, so the rest of {subject} is not read", input.name);
    }
    if let Some(limit) = input::dropping_limit(&input_info.config) {
        tracing::warn!("the input stream {} has {limit}, so it can drop documents before they are read", input.name);
    } else if input.name == names.stream("IN") && input_info.config.discard == DiscardPolicy::New {
        storage::limit_if_never_sized(&input, &input_info, 1).await;
    }

    let dead = Stream::new(api, names.stream("DEAD"));
    let dead_info = storage::ensure(&dead, config(format!("{}.dead", names.prefix)), Size::UpTo(DEAD_BYTES)).await?;
    storage::limit_if_never_sized(&dead, &dead_info, 4).await;

    let readers = Readers::start(output.clone(), names.output_prefix());
    let may_edit_output = Identity::in_metadata(&output.info().await?).is_some().into();
    let streams = Streams { input, output, dead, readers, may_edit_output, largest_dead_letter: Default::default() };
    streams.note_dead_limit(&dead_info);
    Ok((streams, names, identity))
}

impl Nats {
    /// Returns once the subscriptions have caught up with the bucket.
    pub async fn connect(
        config: &Arc<Config>,
        router: &Arc<Router>,
        stopping: &CancellationToken,
    ) -> Result<Arc<Nats>> {
        let settings = &config.settings.nats;
        let worker = format!("{:012x}", fastrand::u64(..) >> 16);
        let names = Names::new(settings)?;
        let client = patiently(|| connect(settings, router)).await?;
        let api = patiently(|| Api::find(&client, settings)).await?;
        let (streams, names, identity) = match settings.nats_core {
            true => (None, names, Identity::random()),
            false => {
                let (streams, names, identity) = patiently(|| streams(&config.settings, &api)).await?;
                (Some(streams), names, identity)
            }
        };
        let open = |role| Bucket::open(&api, names.bucket(role), settings.nats_replicas.into());
        let subscriptions = patiently(|| open("subscriptions")).await?;
        let records = patiently(|| open("state")).await?;
        let nats = Nats {
            config: config.clone(),
            router: router.clone(),
            subscriptions: Watcher::start(subscriptions, router.clone(), worker.clone()).await,
            client,
            api,
            names,
            streams,
            records,
            identity: Mutex::new(identity),
            worker,
            stopping: stopping.clone(),
            in_flight: Default::default(),
            troubles: Default::default(),
            early_input: Default::default(),
        };
        // A backlog may have filled the storage. Then the worker must start, as only it can make room.
        let _ = nats.announce().await;
        Ok(Arc::new(nats))
    }
}
