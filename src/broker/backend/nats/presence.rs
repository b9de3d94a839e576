//! Which workers are alive, and removing what the dead ones have left.

use super::Nats;
use super::health::Duty;
use crate::broker::backend::{Change, Lifetime, Result, StorageError, encode};
use crate::broker::owners::worker_of_connection;
use crate::broker::support::time;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long a worker's announcement that it is alive holds. When it has been expired for as long again,
/// other workers remove the subscriptions of that worker's event streams.
const PRESENCE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Presence {
    until: i64,
}

impl Nats {
    pub(super) async fn announce(&self) -> Result<()> {
        let presence = encode(&Presence { until: time::after(PRESENCE) });
        let written = self.records.write(&format!("worker.{}", self.worker), Some(presence), None).await;
        self.troubles.note(Duty::Announcing, &written);
        written.map(drop)
    }

    pub(super) async fn remove_connections_of(&self, is_gone: impl Fn(&str) -> bool) -> Result<()> {
        let filter = self.router.live.snapshot();
        let delete: Vec<_> = filter
            .entries()
            .filter(|entry| worker_of_connection(entry.id()).is_some_and(&is_gone))
            .map(|entry| entry.id().into())
            .collect();
        self.subscriptions.change(Change { put: None, delete, lifetime: Lifetime::Connection }).await
    }

    /// Removes the subscriptions of event streams whose workers have died.
    pub(super) async fn keep_connections_tidy(self: Arc<Self>) {
        let turn = || async {
            self.announce().await?;
            for (worker, stored) in self.records.list("worker").await? {
                if stored.decoded::<Presence>()?.is_some_and(|presence| presence.until < time::before(PRESENCE)) {
                    self.remove_connections_of(|other| other == worker).await?;
                    self.records.write(&format!("worker.{worker}"), None, Some(stored.revision)).await?;
                }
            }
            Ok::<_, StorageError>(())
        };
        let mut connected_since = Instant::now();
        loop {
            sleep(if self.troubles.has(Duty::Announcing) { PRESENCE / 60 } else { PRESENCE / 6 }).await;
            // After an outage every worker looks dead, so each gets the time to announce itself first.
            let has_waited = connected_since.elapsed() >= PRESENCE / 6;
            let outcome = if has_waited { turn().await } else { self.announce().await };
            if outcome.is_err() {
                connected_since = Instant::now();
            }
        }
    }
}
