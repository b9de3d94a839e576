//! Feeding the store from the delivery log, and reading it.
//!
//! The archive's position in the log is committed together with its documents, so after a crash it
//! goes on exactly where it was. On NATS the log is the output stream, which holds every worker's
//! deliveries.

mod health;
mod retention;
mod shown;
#[cfg(test)]
mod tests;

pub(crate) use shown::Shown;

use super::backend::{Batch, Log, StorageError};
use super::delivery::Place;
use super::error::{Error, Result};
use super::metrics::Metrics;
use super::owners::ARCHIVE;
use super::router::Router;
use super::settings::Settings;
use super::support::{Fatal, FileError, blocking};
use crate::input::Message;
use crate::store::{Arrival, Details, Multipart, Store, StoreError, Writer};
use crate::{Limits, lock};
use health::{Gap, Health};
use retention::Policy;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Semaphore, watch};

pub(super) const FILE: &str = "store.db";
/// After catching up with the log the archive waits this long, so that commits are not of single documents.
const PAUSE: Duration = Duration::from_millis(50);
const QUERIES_AT_ONCE: usize = 2;

pub(super) struct Archive {
    path: PathBuf,
    log: Arc<dyn Log>,
    metrics: Arc<Metrics>,
    /// Everything in the log up to here is in the store.
    place: watch::Sender<Place>,
    /// The names under which the store keeps that place's position and its time.
    counters: [String; 2],
    /// The first position that was written to the log after the archive began to follow it.
    first_owed: u64,
    queries: Arc<Semaphore>,
    /// The connections that queries have left, which still know the XPFS tree. There is at most one for each turn.
    idle: Arc<Mutex<Vec<Store>>>,
    policy: Policy,
    health: Mutex<Health>,
}

/// What is answered to a request for the archive of a broker that has none.
pub(super) fn absent() -> Error {
    Error::NotFound("this broker has no archive; start it with --store".into())
}

/// The subscriptions that come from files, as one file.
pub(super) fn rules_in(filter: &crate::Filter) -> String {
    filter.entries().filter(|it| it.is_from_file()).map(|it| it.subscription().to_toml()).collect()
}

/// Stores the rules of each revision as it comes into force.
async fn keep_storing_rules(writer: Arc<Mutex<Writer>>, router: Arc<Router>) {
    loop {
        let Some((revision, filter)) = router.revisions.next_unarchived() else {
            router.revisions.has_unarchived.notified().await;
            continue;
        };
        let (writer, name) = (writer.clone(), revision.clone());
        let store = move || {
            let rules = rules_in(&filter);
            // A failure drops the writer's open batch, so this waits until there is none.
            let mut writer = lock(&writer);
            (!writer.has_batch()).then(|| writer.add_rules(&name, &rules).and_then(|()| writer.commit())).transpose()
        };
        match blocking(store).await.map_err(Error::from).and_then(|stored| Ok(stored?)) {
            Ok(Some(())) => router.revisions.note_archived(&revision),
            Ok(None) => tokio::time::sleep(PAUSE / 5).await,
            Err(error) => {
                tracing::error!(revision, "the rules are not archived yet: {error}");
                router.metrics.count_error("archive");
                tokio::time::sleep(Duration::from_secs(2)).await;
            }
        }
    }
}

impl Archive {
    /// Nothing is archived until the writer is given to [`Archive::keep_archiving`].
    pub async fn open(
        settings: &Settings,
        log: Arc<dyn Log>,
        metrics: Arc<Metrics>,
    ) -> Result<(Arc<Archive>, Writer), Fatal> {
        let folder = &settings.data;
        crate::store::sqlite::create_private_folder(folder).map_err(|error| FileError::new(folder, error))?;
        let path = folder.join(FILE);
        let announced = std::sync::Once::new();
        let announce = |stage: &str, _, _| announced.call_once(|| tracing::info!("{stage} {}", path.display()));
        let mut writer = Writer::open_or_create(&path, &Limits::for_accepted(), &announce)?;
        let identity = log.identity();
        let counters = ["position", "time"].map(|part| format!("{part} in {identity}"));
        let [position, time] = counters.each_ref().map(|name| writer.store().counter(name));
        let stored = Place { position: position? as u64, time: time? };
        let place = watch::Sender::new(log.carry_over(&identity, stored).await?);
        // What the log had dropped before the archive first followed it is no loss.
        let start = format!("start in {identity}");
        if stored.position == 0 && writer.store().counter(&start)? == 0 {
            writer.set_counter(&start, log.head().await?.position as i64 + 1)?;
            writer.commit()?;
        }
        let first_owed = writer.store().counter(&start)? as u64;
        let health = Mutex::new(Health::load(writer.store())?);
        let policy = Policy::of(settings);
        let queries = Arc::new(Semaphore::new(QUERIES_AT_ONCE));
        let idle = Arc::default();
        let archive = Archive { path, log, metrics, place, counters, first_owed, queries, idle, policy, health };
        Ok((Arc::new(archive), writer))
    }

    /// Waits until the store holds everything in the log up to `position`.
    pub async fn reach(&self, position: u64, patience: Duration) -> Result<(), StorageError> {
        let mut places = self.place.subscribe();
        let reached = tokio::time::timeout(patience, places.wait_for(|reached| reached.position >= position)).await;
        reached.map(drop).map_err(|_| StorageError::unavailable("the archive is behind the log; try again shortly"))
    }

    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> Result<T> + Send + 'static) -> Result<T> {
        let turn = self.queries.clone().acquire_owned().await;
        let (path, idle) = (self.path.clone(), self.idle.clone());
        blocking(move || {
            // The work goes on if its caller leaves, so it keeps the turn itself.
            let _turn = turn;
            let known = lock(&idle).pop();
            let store = known.map_or_else(|| Store::open_again(&path), Ok)?;
            work(&store).inspect(|_| lock(&idle).push(store))
        })
        .await?
    }

    /// Its file and its journal.
    pub fn bytes_on_disk(&self) -> u64 {
        let files = [self.path.clone(), self.path.with_extension("db-wal")];
        files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    }

    pub fn health(&self) -> serde_json::Value {
        lock(&self.health).describe(self.policy.not_before())
    }

    /// Runs for as long as the process does.
    pub async fn keep_archiving(self: Arc<Self>, writer: Writer, router: Arc<Router>) {
        let writer = Arc::new(Mutex::new(writer));
        tokio::spawn(keep_storing_rules(writer.clone(), router));
        tokio::spawn(self.clone().keep_pruning(writer.clone()));
        while let Err(error) = self.follow_log(&writer).await {
            lock(&self.health).archiving = Some(error.to_string());
            tracing::error!("archiving failed, and will go on from its last commit: {error}");
            self.metrics.count_error("archive");
            // An open batch keeps the store locked, so commit it. The store knows a document by its
            // origin, so those that are read again are not added twice.
            let writer = writer.clone();
            let _ = blocking(move || lock(&writer).commit()).await;
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }

    async fn follow_log(self: &Arc<Self>, writer: &Arc<Mutex<Writer>>) -> Result<()> {
        let mut committed = *self.place.borrow();
        let mut reader = self.log.read(None, Some(committed)).await?;
        loop {
            self.log.keep_after(committed.position);
            let batch = reader.next().await?;
            let archive = self.clone();
            let writer = writer.clone();
            let place = batch.place;
            let is_caught_up = batch.is_caught_up;
            if blocking(move || archive.store(&mut lock(&writer), &batch)).await?? {
                committed = place;
                lock(&self.health).archiving = None;
                self.place.send_replace(place);
            }
            if is_caught_up {
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Adds a batch to the store. Returns whether everything up to its end is committed.
    fn store(&self, writer: &mut Writer, batch: &Batch) -> Result<bool> {
        let gap = batch.gap.filter(|&gap| gap >= self.first_owed || self.place.borrow().position > 0);
        if let Some(position) = gap {
            tracing::error!(
                "the log may have dropped entries before they were archived; the archive goes on after {position}"
            );
            self.metrics.count_error("archive-gap");
            let gap = Gap { position, time: crate::broker::support::time::now() };
            gap.save(writer)?;
            lock(&self.health).gap = Some(gap);
        }
        for entry in &batch.entries {
            // An entry without an origin was replayed from the store itself.
            let Some(origin) = &entry.origin else { continue };
            let Message { bytes, source, .. } = &entry.document;
            let matches = entry
                .deliveries
                .iter()
                .filter(|it| it.subscriber != ARCHIVE)
                .map(|it| (&*it.subscriber, it.matches.join(" ")))
                .collect();
            let routing = entry.deliveries.iter().find_map(|it| it.routing.as_deref()).cloned().unwrap_or_default();
            let source = source.as_deref().unwrap_or_default();
            let origin = Some((&**origin, entry.id as i64));
            let document = entry.document.accepted_document();
            let start = document.bytes.as_ptr().addr() - bytes.as_ptr().addr();
            let multipart = entry.document.is_multipart().then(|| Multipart {
                content_type: entry.document.content_type(),
                root: start..start + document.bytes.len(),
            });
            match writer.add(&Arrival {
                bytes,
                details: Details { headers: document.about.headers.into(), multipart, routing, ..Details::default() },
                options: document.options,
                time: entry.time,
                source,
                origin,
                matches,
            }) {
                Ok(_) => self.metrics.archived.inc(),
                Err(StoreError::Document(error)) => {
                    tracing::error!(document = entry.id, "not archived: {error}");
                    self.metrics.count_error("archive");
                    lock(&self.health).refusal = Some(format!("document {} was not archived: {error}", entry.id));
                }
                Err(error) => return Err(error.into()),
            }
        }
        if !batch.entries.is_empty() || batch.gap.is_some() {
            let [position, time] = &self.counters;
            writer.set_counter(position, batch.place.position as i64)?;
            writer.set_counter(time, batch.place.time)?;
        }
        let is_due = batch.is_caught_up || writer.is_due();
        Ok(is_due.then(|| writer.commit()).transpose()?.is_some())
    }
}
