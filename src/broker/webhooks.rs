//! Webhooks: each follows its subscriber's log in order, and retries an entry until it is taken.
//!
//! Requests are signed as the Standard Webhooks specification says. Among several workers, the
//! one that holds a webhook's lease delivers it.

use super::backend::encode;
use super::delivery::Entry;
use super::outbound::{parse_url, retry_after};
use super::problem::{Problem, Result};
use super::subscribers::{self, Subscriber, key_of};
use super::{Broker, backoff};
use crate::{time, web};
use base64::prelude::{BASE64_STANDARD, Engine};
use hashbrown::HashMap;
use reqwest::{Method, StatusCode};
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub(super) const KIND: &str = "webhook";
/// After this many failures in a row a webhook shows as paused. It is still tried, rarely.
const PAUSED_AFTER: u32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const LEASE: Duration = Duration::from_secs(9);
/// How long a call may go on once its webhook is told to stop. It ends within the lease.
const LAST_CALL: Duration = Duration::from_secs(5);
/// Progress is written at most this often, so a crash repeats at most this much.
const SAVE_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    /// The log, and the position up to which everything is delivered.
    log: String,
    position: u64,
    delivered: u64,
    failures: u32,
    error: Option<String>,
    next_attempt: Option<i64>,
    /// The last position that retention dropped before it could be delivered.
    gap: Option<u64>,
    /// The revision of the subscriber's settings at which the endpoint answered 410.
    gone_at: Option<u64>,
    worker: String,
    leased_until: i64,
}

impl Progress {
    /// A 410 holds only for the settings that met it.
    fn note_settings(&mut self, revision: u64) {
        if self.gone_at.take_if(|&mut gone_at| gone_at != revision).is_some() {
            (self.failures, self.error) = (0, None);
        }
    }
}

fn signature(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    [&format!("{id}.{timestamp}."), body].iter().for_each(|part| context.update(part.as_bytes()));
    format!("v1,{}", BASE64_STANDARD.encode(context.sign()))
}

impl Broker {
    /// Keeps a task running for each webhook until the broker stops.
    pub async fn keep_webhooks(self: Arc<Self>) {
        let mut running: HashMap<String, (u64, CancellationToken, JoinHandle<()>)> = HashMap::new();
        while !self.stopping.is_cancelled() {
            let listed = self.backend.records(subscribers::KIND).await;
            let with_webhook = |(name, stored): (String, super::backend::Stored)| {
                Some((
                    name,
                    (
                        stored.revision,
                        stored.decoded::<Subscriber>().ok()?.filter(|subscriber| subscriber.webhook.is_some())?,
                    ),
                ))
            };
            let is_known = listed.is_ok();
            let wanted: HashMap<_, _> = listed.unwrap_or_default().into_iter().filter_map(with_webhook).collect();
            let stale: Vec<_> = running
                .extract_if(|name, task| is_known && wanted.get(name).is_none_or(|now| now.0 != task.0))
                .collect();
            for (_, (_, stop, task)) in stale {
                stop.cancel();
                let _ = task.await;
            }
            for (name, (revision, subscriber)) in wanted {
                running.entry(name.clone()).or_insert_with(|| {
                    let stop = self.stopping.child_token();
                    (
                        revision,
                        stop.clone(),
                        tokio::spawn(Webhook { broker: self.clone(), name, subscriber, revision, stop }.run()),
                    )
                });
            }
            // Other workers' changes are only seen by looking.
            let patience = Duration::from_secs(if self.backend.worker().is_some() || !is_known { 3 } else { 3600 });
            self.stopping.run_until_cancelled(timeout(patience, self.webhooks_changed.notified())).await;
        }
        futures_util::future::join_all(running.into_values().map(|task| task.2)).await;
    }

    /// How a subscriber's webhook is doing.
    pub async fn webhook_status(&self, name: &str) -> Result<Value> {
        let mut progress: Progress =
            self.backend.record(format!("{KIND}.{name}")).await?.decoded()?.unwrap_or_default();
        // The record follows new settings only a moment later.
        if progress.gone_at.is_some() {
            progress.note_settings(self.backend.record(format!("{}.{name}", subscribers::KIND)).await?.revision);
        }
        let state = match progress.failures {
            _ if progress.gone_at.is_some() => "disabled",
            0 => "ok",
            1..PAUSED_AFTER => "retrying",
            _ => "paused",
        };
        let next_attempt = progress.next_attempt.map(time::format);
        let Progress { position, delivered, failures, error, gap, .. } = progress;
        Ok(
            json!({"state": state, "position": position, "delivered": delivered, "failures": failures, "error": error, "next_attempt": next_attempt, "gap": gap}),
        )
    }
}

struct Webhook {
    broker: Arc<Broker>,
    name: String,
    subscriber: Subscriber,
    revision: u64,
    stop: CancellationToken,
}

struct Failure {
    why: String,
    is_gone: bool,
    wait: Option<Duration>,
}

/// Counts a webhook among the failing ones while it lives.
struct Failing<'a>(&'a Broker);

impl Drop for Failing<'_> {
    fn drop(&mut self) {
        self.0.router.metrics.webhooks_failing.subtract(1);
    }
}

impl Webhook {
    async fn run(self) {
        while !self.stop.is_cancelled() {
            if let Err(problem) = self.lead().await {
                tracing::warn!(subscriber = self.name, "the webhook waits for the back end: {problem}");
            }
            self.stop.run_until_cancelled(sleep(Duration::from_secs(1))).await;
        }
    }

    /// Writes the progress and renews the lease. False if another has written since.
    async fn save(&self, progress: &watch::Sender<Progress>, lease: Duration, revision: &mut u64) -> Result<bool> {
        let value = encode(&Progress { leased_until: time::after(lease), ..progress.borrow().clone() });
        let written = self.broker.backend.write(format!("{KIND}.{}", self.name), Some(value), Some(*revision)).await?;
        Ok(written.map(|new| *revision = new).is_some())
    }

    /// Delivers for as long as this worker holds the lease, if it can get it.
    async fn lead(&self) -> Result<()> {
        let backend = &self.broker.backend;
        let stored = backend.record(format!("{KIND}.{}", self.name)).await?;
        let (mut progress, mut revision): (Progress, _) = (stored.decoded()?.unwrap_or_default(), stored.revision);
        if backend.worker().is_some_and(|own| own != progress.worker && progress.leased_until > time::now()) {
            return Ok(());
        }
        let in_this_log = |log: &str, position: u64| if log == backend.identity() { position } else { 0 };
        progress.position = in_this_log(&progress.log, progress.position)
            .max(in_this_log(&self.subscriber.start.0, self.subscriber.start.1));
        (progress.log, progress.worker) = (backend.identity().into(), backend.worker().unwrap_or_default().into());
        progress.note_settings(self.revision);

        let (progress, mut changes) = watch::channel(progress);
        if !self.save(&progress, LEASE, &mut revision).await? {
            return Ok(());
        }
        let renewal = if backend.worker().is_some() { LEASE / 3 } else { Duration::from_secs(24 * 3600) };
        let keep_saving = async {
            while self.stop.run_until_cancelled(timeout(renewal, changes.changed())).await.is_some() {
                if !self.save(&progress, LEASE, &mut revision).await? {
                    return Ok(false);
                }
                self.stop.run_until_cancelled(sleep(SAVE_EVERY)).await;
            }
            Ok::<_, Problem>(true)
        };
        let mut delivering = std::pin::pin!(self.deliver(&progress));
        let (is_still_leader, outcome) = tokio::select! {
            saving = keep_saving => match saving? {
                // A call that is cut off would have to be made again.
                true => (true, timeout(LAST_CALL, &mut delivering).await.unwrap_or(Ok(()))),
                false => (false, Ok(())),
            },
            outcome = &mut delivering => (true, outcome),
        };
        if is_still_leader {
            self.save(&progress, Duration::ZERO, &mut revision).await?;
        }
        outcome
    }

    async fn deliver(&self, progress: &watch::Sender<Progress>) -> Result<()> {
        let Progress { position, gone_at, .. } = *progress.borrow();
        if gone_at.is_some() {
            self.stop.cancelled().await;
            return Ok(());
        }
        let mut reader = self.broker.backend.read(Some(&self.name), Some(position)).await?;
        while let Some(batch) = self.stop.run_until_cancelled(reader.next()).await.transpose()? {
            if let Some(gap) = batch.gap {
                tracing::warn!(
                    subscriber = self.name,
                    "retention dropped the log up to {gap} before the webhook had read that far"
                );
                self.broker.router.metrics.count_error("webhook-gap");
                progress.send_modify(|progress| progress.gap = Some(gap));
            }
            for entry in &batch.entries {
                if self.stop.is_cancelled() || self.insist(entry, progress).await.is_none() {
                    return Ok(());
                }
            }
            progress.send_if_modified(|progress| {
                std::mem::replace(&mut progress.position, batch.position) != batch.position
            });
        }
        Ok(())
    }

    /// `None` if it was told to stop before the endpoint took the entry.
    async fn insist(&self, entry: &Entry, progress: &watch::Sender<Progress>) -> Option<()> {
        let (metrics, body, mut failing) = (&self.broker.router.metrics, entry.event(), None);
        while let Err(failure) = self.call(entry, &body).await {
            failing.get_or_insert_with(|| {
                metrics.webhooks_failing.add(1);
                Failing(&self.broker)
            });
            let failures = progress.borrow().failures.saturating_add(1);
            let wait = backoff(self.broker.config.settings.webhook_retry, failures, LONGEST_WAIT)
                .max(failure.wait.unwrap_or_default());
            tracing::warn!(subscriber = self.name, failures, "the webhook failed: {}", failure.why);
            metrics.count_error("webhook");
            progress.send_modify(|progress| {
                (progress.failures, progress.error) = (failures, Some(failure.why));
                (progress.gone_at, progress.next_attempt) =
                    if failure.is_gone { (Some(self.revision), None) } else { (None, Some(time::after(wait))) };
            });
            self.stop.run_until_cancelled(sleep(if failure.is_gone { Duration::MAX } else { wait })).await?;
        }
        metrics.webhook_deliveries.add(1);
        progress.send_modify(|progress| {
            (progress.position, progress.delivered) = (entry.position, progress.delivered + 1);
            (progress.failures, progress.error, progress.next_attempt) = (0, None, None);
        });
        Some(())
    }

    async fn call(&self, entry: &Entry, body: &str) -> std::result::Result<(), Failure> {
        let fail = |why| Failure { why, is_gone: false, wait: None };
        let url = parse_url(self.subscriber.webhook.as_deref().unwrap_or_default()).map_err(fail)?;
        let (id, timestamp) =
            (format!("msg_{}_{}_{}", self.broker.backend.identity(), entry.position, self.name), time::now() / 1000);
        let mut request =
            self.broker.outbound.request(Method::POST, url, self.subscriber.is_from_config).map_err(fail)?;
        if let Some(key) = self.subscriber.secret.as_deref().and_then(key_of) {
            request = request.header("webhook-signature", signature(&key, &id, timestamp, body));
        }
        let request = request
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp);
        let response = request.body(body.to_owned()).send().await.map_err(|error| fail(web::described(error)))?;
        match response.status() {
            status if status.is_success() => Ok(()),
            status if status.is_redirection() => {
                Err(fail(format!("it answered {status}, and redirects are not followed")))
            }
            status => Err(Failure {
                why: format!("it answered {status}"),
                is_gone: status == StatusCode::GONE,
                wait: retry_after(response.headers()),
            }),
        }
    }
}
