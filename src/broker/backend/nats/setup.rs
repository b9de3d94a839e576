//! Finding or creating the streams and buckets. What exists is never altered.

use super::bucket::Bucket;
use super::connection::connect;
use super::watcher::Watcher;
use super::{Nats, Streams};
use crate::broker::backend::{Result, StorageError};
use crate::broker::router::Router;
use crate::broker::settings::{Config, NatsSettings};
use crate::broker::{backoff, short_hash};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy};
use async_nats::jetstream::{self, ErrorCode, context::GetStreamErrorKind};
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

pub(super) struct Names {
    pub prefix: String,
    /// The subject that documents are taken from, and one on it that this process can publish to.
    pub input: String,
    pub own_input: String,
    pub consumer: String,
}

/// Whether some subject matches both patterns.
fn overlap(a: &str, b: &str) -> bool {
    let mut a = a.split('.');
    let mut b = b.split('.');
    loop {
        match (a.next(), b.next()) {
            (None, None) | (Some(">"), Some(_)) | (Some(_), Some(">")) => return true,
            (Some(a), Some(b)) if a == b || a == "*" || b == "*" => {}
            _ => return false,
        }
    }
}

impl Names {
    fn new(settings: &NatsSettings) -> Result<Names> {
        let prefix = settings.nats_prefix.clone();
        prefix
            .split('.')
            .try_for_each(|part| crate::subscription::check_name("--nats-prefix part", part))
            .map_err(StorageError::misconfigured)?;
        let mut names = Names {
            consumer: prefix.replace('.', "-") + "-workers",
            input: String::new(),
            own_input: String::new(),
            prefix,
        };
        names.set_input(&settings.nats_input_subject.clone().unwrap_or_else(|| format!("{}.in.>", names.prefix)))?;
        Ok(names)
    }

    fn check_input(&self, subject: &str) -> Result<()> {
        match ["out.>", "dead", "api.*"]
            .map(|own| format!("{}.{own}", self.prefix))
            .iter()
            .find(|own| overlap(subject, own))
        {
            Some(own) => Err(StorageError::misconfigured(format!(
                "the input subject {subject} overlaps {own}, so workers would read their own output"
            ))),
            None => Ok(()),
        }
    }

    fn set_input(&mut self, subject: &str) -> Result<()> {
        self.input = subject.into();
        self.own_input = subject.replace(['*', '>'], "broker");
        self.check_input(subject)
    }

    fn stream(&self, role: &str) -> String {
        format!("{}_{role}", self.prefix.replace('.', "_").to_uppercase())
    }

    fn bucket(&self, role: &str) -> String {
        format!("{}-{role}", self.prefix.replace('.', "-"))
    }
}

/// Tries again for as long as the server is unavailable. Any other error is returned.
async fn patiently<T, F: Future<Output = Result<T>>>(mut attempt: impl FnMut() -> F) -> Result<T> {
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

/// The stream of this name, created from `config` if there is none.
pub(super) async fn ensure_stream(jetstream: &jetstream::Context, config: stream::Config) -> Result<stream::Info> {
    use jetstream::context::CreateStreamErrorKind;
    let name = config.name.clone();
    match jetstream.get_stream(&name).await {
        Ok(stream) => return Ok(stream.cached_info().clone()),
        Err(error) if matches!(error.kind(), GetStreamErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND) =>
            {}
        Err(error) => return Err(StorageError::unavailable(format!("stream {name}: {error}"))),
    }
    let passes = [ErrorCode::STREAM_NAME_EXIST, ErrorCode::CLUSTER_NOT_AVAILABLE, ErrorCode::CLUSTER_NO_PEERS];
    jetstream.create_stream(config).await.map(|stream| stream.cached_info().clone()).map_err(|error| {
        let detail = format!("cannot create the stream {name}: {error}");
        match error.kind() {
            CreateStreamErrorKind::JetStream(cause) if !passes.contains(&cause.error_code()) => {
                StorageError::misconfigured(detail)
            }
            _ => StorageError::unavailable(detail),
        }
    })
}

/// The streams, the names as the input stream has them, and the log's identity, which tells this
/// output stream from an earlier one of the same name.
async fn streams(config: &Config, jetstream: &jetstream::Context) -> Result<(Streams, Names, String)> {
    let settings = &config.settings;
    let nats = &config.settings.nats;
    let mut names = Names::new(nats)?;
    let stream = |name: String, subject: String| stream::Config {
        name,
        subjects: vec![subject],
        num_replicas: nats.nats_replicas.into(),
        max_age: settings.retention_age,
        duplicate_window: nats.nats_duplicate_window.min(settings.retention_age),
        ..stream::Config::default()
    };
    let holder = match (&nats.nats_input_stream, &nats.nats_input_subject) {
        (None, Some(subject)) => jetstream.stream_by_subject(subject).await.ok(),
        (name, _) => name.clone(),
    };
    // A work queue drops nothing by age or size: a document leaves it only when it is acknowledged.
    let input = stream(holder.unwrap_or_else(|| names.stream("IN")), names.input.clone());
    let input = stream::Config {
        retention: RetentionPolicy::WorkQueue,
        discard: DiscardPolicy::New,
        max_age: Duration::ZERO,
        ..input
    };
    let input = ensure_stream(jetstream, input).await?.config;
    if nats.nats_input_subject.is_none() {
        input.subjects.iter().try_for_each(|subject| names.check_input(subject))?;
        input.subjects.first().map_or(Ok(()), |subject| names.set_input(subject))?;
    }
    let output = stream(names.stream("OUT"), format!("{}.out.>", names.prefix));
    let output = ensure_stream(
        jetstream,
        stream::Config { max_bytes: settings.retention_size.try_into().unwrap_or(-1), ..output },
    )
    .await?;
    ensure_stream(jetstream, stream(names.stream("DEAD"), format!("{}.dead", names.prefix))).await?;
    let identity =
        short_hash(format!("{} {}", output.config.name, output.created.unix_timestamp()).as_bytes())[..12].to_owned();
    let open = async |name: &str| jetstream.get_stream_no_info(name).await.map_err(StorageError::unavailable);
    Ok((Streams { input: open(&input.name).await?, output: open(&output.config.name).await? }, names, identity))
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
        let jetstream = jetstream::new(client.clone());
        let (streams, names, identity) = match settings.nats_core {
            true => (None, names, format!("core{worker}")),
            false => patiently(|| streams(config, &jetstream))
                .await
                .map(|(streams, names, identity)| (Some(streams), names, identity))?,
        };
        let open = |role| Bucket::open(&jetstream, names.bucket(role), settings.nats_replicas.into());
        let records = patiently(|| open("state")).await?;
        let subscriptions = patiently(|| open("subscriptions")).await?;
        let subscriptions = Watcher::start(subscriptions, router.clone()).await;
        let config = config.clone();
        let router = router.clone();
        let stopping = stopping.clone();
        let in_flight = Default::default();
        let nats = Nats {
            config,
            router,
            client,
            jetstream,
            names,
            streams,
            subscriptions,
            records,
            identity,
            worker,
            stopping,
            in_flight,
            is_stalled: false.into(),
        };
        patiently(|| nats.announce()).await?;
        Ok(Arc::new(nats))
    }

    pub(super) async fn consumer(&self, streams: &Streams) -> Result<PullConsumer> {
        let name = &self.names.consumer;
        let settings = &self.config.settings.nats;
        let config = pull::Config {
            durable_name: Some(name.clone()),
            filter_subject: settings.nats_input_subject.clone().unwrap_or_default(),
            ack_policy: AckPolicy::Explicit,
            ack_wait: settings.nats_ack_wait,
            max_deliver: -1,
            // All workers share this allowance, so the server's default of 1000 would keep most of them idle.
            max_ack_pending: 65_536,
            ..pull::Config::default()
        };
        patiently(|| async {
            streams
                .input
                .get_or_create_consumer(name, config.clone())
                .await
                .map_err(|error| StorageError::unavailable(format!("consumer {name}: {error}")))
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn subjects_overlap_by_their_wildcards() {
        for (a, b, expected) in [
            ("a.>", "a.b.c", true),
            ("*.b", "a.*", true),
            (">", "a", true),
            ("a.>", "a", false),
            ("a.*", "a.b.c", false),
            ("a.b", "a.c", false),
        ] {
            assert_eq!([super::overlap(a, b), super::overlap(b, a)], [expected; 2], "{a} {b}");
        }
    }
}
