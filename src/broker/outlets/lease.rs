//! The right to serve an outlet, which one worker holds at a time.
//!
//! The lease is part of the outlet's progress record. Every write names the revision that it
//! replaces, so a worker whose lease was taken finds out at its next write, and overwrites nothing.

use super::Terms;
use super::progress::{self, Progress};
use crate::broker::backend::{Records, StorageError, encode};
use crate::broker::support::time;
use std::time::Duration;

/// How long after its last renewal a lease may be taken by another worker.
const TERM: Duration = Duration::from_secs(9);

pub(super) struct Lease<'a> {
    records: &'a dyn Records,
    key: String,
    revision: u64,
}

impl<'a> Lease<'a> {
    /// The lease and the progress from which to go on, unless another worker holds it.
    pub async fn take(records: &'a dyn Records, terms: &Terms) -> Result<Option<(Lease<'a>, Progress)>, StorageError> {
        Lease::take_key(records, progress::key(terms), |progress| progress.note_settings(terms)).await
    }

    async fn take_key(
        records: &'a dyn Records,
        key: String,
        prepare: impl FnOnce(&mut Progress),
    ) -> Result<Option<(Lease<'a>, Progress)>, StorageError> {
        let stored = records.get(key.clone()).await?;
        let mut progress: Progress = stored.decoded()?.unwrap_or_default();
        if records.worker().is_some_and(|own| own != progress.worker && progress.leased_until > time::now()) {
            return Ok(None);
        }
        progress.worker = records.worker().unwrap_or_default().into();
        prepare(&mut progress);
        let mut lease = Lease { records, key, revision: stored.revision };
        Ok(lease.renew(progress.clone()).await?.then_some((lease, progress)))
    }

    /// The longest wait between renewals. A broker that runs alone has nobody to lose its lease to.
    pub fn renewal_interval(&self) -> Duration {
        if self.records.worker().is_some() { TERM / 3 } else { Duration::from_secs(24 * 3600) }
    }

    /// Saves the progress. Returns false if the lease is lost.
    pub async fn renew(&mut self, progress: Progress) -> Result<bool, StorageError> {
        self.write(progress, TERM).await
    }

    /// Saves the progress, and lets another worker take over at once.
    pub async fn release(mut self, progress: Progress) -> Result<(), StorageError> {
        self.write(progress, Duration::ZERO).await.map(drop)
    }

    async fn write(&mut self, mut progress: Progress, term: Duration) -> Result<bool, StorageError> {
        progress.leased_until = time::after(term);
        let written = self.records.write(self.key.clone(), Some(encode(&progress)), Some(self.revision)).await?;
        self.revision = written.unwrap_or(self.revision);
        Ok(written.is_some())
    }
}

/// Does some other work under a lease of its own. `None` if another worker holds that, or has taken it meanwhile.
pub(in crate::broker) async fn under_lease<T>(
    records: &dyn Records,
    key: String,
    work: impl Future<Output = T>,
) -> Result<Option<T>, StorageError> {
    let Some((mut lease, record)) = Lease::take_key(records, key, |_| ()).await? else { return Ok(None) };
    let renewing = async {
        loop {
            tokio::time::sleep(lease.renewal_interval()).await;
            if !lease.renew(record.clone()).await? {
                return Ok(None);
            }
        }
    };
    let outcome = tokio::select! {
        lost = renewing => return lost,
        outcome = work => outcome,
    };
    lease.release(record).await.map(|()| Some(outcome))
}
