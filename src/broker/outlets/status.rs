//! An outlet's health and backlog, as any worker can tell them from the records and the log.

use super::{Context, Progress, SetAside, Terms};
use crate::broker::backend::{Backlog, Log, StorageError};
use crate::broker::support::time;
use serde_json::Value;

/// The entries of the log that an outlet has yet to confirm.
pub(super) async fn backlog(log: &dyn Log, terms: &Terms, progress: &Progress) -> Result<Backlog, StorageError> {
    let after = progress.resume(log, terms).await?;
    let Backlog { count, oldest } = log.backlog(terms.subscriber.as_deref(), after.position).await?;
    let mut all = Backlog { count: count.map(|count| count.saturating_sub(progress.finished_ahead())), oldest };
    for (subscriber, lag) in &progress.laggards.lags {
        let own = log.backlog(Some(subscriber), lag.after).await?;
        all = Backlog { count: all.count.max(own.count), oldest: all.oldest.into_iter().chain(own.oldest).min() };
    }
    Ok(all)
}

impl Context {
    /// As the API shows it.
    pub async fn status(&self, terms: &Terms) -> Result<Value, StorageError> {
        let mut progress = Progress::read(&*self.records, terms).await?;
        // New settings count at once, but the record is rewritten only a moment later.
        progress.note_settings(terms);
        let (aside, queued) = SetAside::of(self.records.clone(), terms).counts().await?;
        let mut status = progress.status();
        // A log that cannot be read must not hide the error that says so.
        let Backlog { count, oldest } = backlog(&*self.log, terms, &progress).await.unwrap_or(Backlog::UNKNOWN);
        status["backlog"] = count.map(|count| count + queued).into();
        status["backlog_age_seconds"] = oldest.map(time::seconds_since).or(count.map(|_| 0.0)).into();
        status["dead"] = aside.into();
        Ok(status)
    }

    pub async fn is_disabled(&self, terms: &Terms) -> Result<bool, StorageError> {
        Ok(Progress::read(&*self.records, terms).await?.is_disabled())
    }

    /// Removes all that is stored of an outlet.
    pub async fn forget(&self, terms: &Terms) -> Result<(), StorageError> {
        Progress::forget(&*self.records, terms).await?;
        SetAside::of(self.records.clone(), terms).remove(None).await.map(drop)
    }
}
