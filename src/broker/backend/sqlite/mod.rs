//! The embedded back end, which needs no other server: one SQLite file in the data folder.
//!
//! One thread writes. All operations that queue up during one fsync are committed together, as a
//! *group*. The log holds a document once, and a small row for each of its subscribers. Those rows
//! are divided into *shelves* of a few hundred consecutive ones, and are sorted by subscriber only
//! within a shelf. So a commit touches a few pages, and not one for each subscriber.

mod group;
mod reader;
mod repeats;
mod reserve;
mod writer;

use super::{
    Backlog, Change, Lifetime, Log, Publication, PublishError, Reader, Receipt, Records, Result, Service, StorageError,
    Stored, StoredSubscription, SubscriptionStore, entry_name,
};
use crate::broker::delivery::{Entry, Place};
use crate::broker::router::Router;
use crate::broker::settings::Settings;
use crate::broker::support::{Fatal, FileError, Panicked, blocking};
use crate::lock;
use crate::store::sqlite::{Format, create_private_folder};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use reader::Waiters;
use reserve::Reserve;
use rusqlite::{Connection, OptionalExtension};
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use tokio::sync::{RwLock, Semaphore, oneshot};
use writer::{Operation, Pending, Queue};

pub(in crate::broker) const FILE: &str = "broker.db";

pub(in crate::broker) const FORMAT: Format = Format {
    name: "broker state",
    application_id: u32::from_be_bytes(*b"TWGb"),
    version: 2,
    oldest: 1,
    layout: "PRAGMA page_size = 8192;",
    tables: "
        CREATE TABLE state (identity TEXT NOT NULL, head INTEGER NOT NULL, dropped INTEGER NOT NULL, bytes INTEGER NOT NULL,
            delivered INTEGER NOT NULL);
        INSERT INTO state VALUES (lower(hex(randomblob(6))), 0, 0, 0, 0);
        CREATE TABLE subscriptions (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, fields BLOB NOT NULL);
        CREATE TABLE log (
            position INTEGER PRIMARY KEY, time INTEGER NOT NULL, bytes INTEGER NOT NULL, shelf INTEGER NOT NULL,
            subscribers TEXT NOT NULL,
            id INTEGER NOT NULL, origin TEXT, source TEXT, charset TEXT, document BLOB NOT NULL);
        CREATE TABLE deliveries (
            shelf INTEGER, subscriber TEXT, position INTEGER, delivery TEXT NOT NULL,
            PRIMARY KEY (shelf, subscriber, position)) WITHOUT ROWID;
        CREATE TABLE keys (key TEXT NOT NULL UNIQUE, time INTEGER NOT NULL, fingerprint BLOB NOT NULL, receipt TEXT NOT NULL);
        CREATE TABLE records (key TEXT PRIMARY KEY, revision INTEGER NOT NULL, value BLOB NOT NULL);
    ",
};

/// Connections that may read at once.
const READERS: usize = 4;

pub(in crate::broker) struct Embedded(Arc<Database>);

struct Database {
    identity: String,
    path: PathBuf,
    router: Arc<Router>,
    queue: Queue,
    /// The last committed position.
    head: AtomicU64,
    keep_after: AtomicU64,
    waiters: Waiters,
    /// Why the writer refuses documents, for as long as it does.
    trouble: Mutex<Option<String>>,
    idle_connections: Mutex<Vec<Connection>>,
    reading: Semaphore,
    /// Each publication holds this for reading until it is committed, so holding it for writing pauses publishing.
    gate: Arc<RwLock<()>>,
    /// Keeps other brokers out of the folder. The system releases it however the process ends.
    _folder_lock: File,
}

impl Embedded {
    /// Opens the data folder and loads the stored subscriptions. It blocks.
    pub fn open(settings: &Settings, router: Arc<Router>) -> Result<Embedded, Fatal> {
        let folder_lock = lock_folder(&settings.data).map_err(|error| FileError::new(&settings.data, error))?;
        let path = settings.data.join(FILE);
        let reserve = Reserve::open(&path);
        let connection =
            FORMAT.create(&path).and_then(|()| FORMAT.open(&path)).map_err(|error| FileError::new(&path, error))?;
        migrate(&connection).map_err(|error| FileError::new(&path, error))?;
        let (identity, head, bytes): (String, i64, i64) = connection
            .query_row("SELECT identity, head, bytes FROM state", [], |row| row.try_into())
            .map_err(|error| FileError::new(&path, error))?;
        router.metrics.log_bytes.set(bytes);
        load_subscriptions(&connection, &router).map_err(|error| FileError::new(&path, error))?;
        let database = Arc::new(Database {
            identity,
            path,
            router,
            queue: Queue::new(settings.max_queue_size),
            head: AtomicU64::new(head as u64),
            keep_after: AtomicU64::new(if settings.store { 0 } else { u64::MAX }),
            waiters: Waiters::default(),
            trouble: Mutex::default(),
            idle_connections: Mutex::default(),
            reading: Semaphore::new(READERS),
            gate: Arc::default(),
            _folder_lock: folder_lock,
        });
        writer::start(connection, reserve, database.clone(), settings)?;
        Ok(Embedded(database))
    }

    /// Hands an operation to the writer, and waits for its commit.
    async fn commit<T: Send + 'static>(
        &self,
        operation: impl FnOnce(oneshot::Sender<Result<T>>) -> Operation,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.0.queue.push(operation(reply));
        answer.await.map_err(|_| Panicked)?
    }
}

/// Format 2 has one more table. A new file gets it here too.
fn migrate(connection: &Connection) -> rusqlite::Result<()> {
    if connection.table_exists(None, "repeats")? {
        return Ok(());
    }
    connection.execute_batch(&format!("BEGIN; {}; PRAGMA user_version = {}; COMMIT", repeats::TABLE, FORMAT.version))
}

fn lock_folder(folder: &Path) -> io::Result<File> {
    create_private_folder(folder)?;
    let file = File::create(folder.join("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::other("another broker is using this data folder; stop it, or choose another with --data"))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

impl From<rusqlite::Error> for StorageError {
    fn from(error: rusqlite::Error) -> StorageError {
        let detail = format!("the data folder cannot be written or read: {error}");
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => StorageError::DiskFull(detail),
            _ => StorageError::Unavailable(detail),
        }
    }
}

fn load_subscriptions(connection: &Connection, router: &Router) -> Result<(), Fatal> {
    let sql = "SELECT id, fields FROM subscriptions ORDER BY number";
    let mut select = connection.prepare(sql).map_err(StorageError::from)?;
    let rows = select.query_map([], |row| <(String, Vec<u8>)>::try_from(row)).map_err(StorageError::from)?;
    let mut builder = router.live.builder();
    for row in rows {
        let (id, fields) = row.map_err(StorageError::from)?;
        builder.add(StoredSubscription::decode(&fields)?.into_subscription(id))?;
    }
    router.apply(Some(&builder.build()), &[]);
    Ok(())
}

impl Database {
    async fn query<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.reading.acquire().await;
        let database = self.clone();
        blocking(move || {
            let idle = lock(&database.idle_connections).pop();
            let mut connection =
                idle.map_or_else(|| FORMAT.open_again(&database.path).map_err(StorageError::unavailable), Ok)?;
            let result = work(&mut connection);
            lock(&database.idle_connections).push(connection);
            result
        })
        .await?
    }
}

fn stored(row: &rusqlite::Row<'_>) -> rusqlite::Result<Stored> {
    Ok(Stored { value: Some(row.get::<_, Vec<u8>>("value")?.into()), revision: row.get::<_, i64>("revision")? as u64 })
}

impl Log for Embedded {
    fn identity(&self) -> String {
        self.0.identity.clone()
    }

    fn name_of(&self, entry: &Entry) -> String {
        // Version 0.1.0 left the time out of a document's origin too.
        let untimed_origin = format!("{}-{}", self.0.identity, entry.position);
        entry_name(&self.0.identity, entry, entry.origin.as_ref() != Some(&untimed_origin))
    }

    /// The log cannot be replaced while the broker runs, so its places need no time.
    fn carry_over<'a>(&'a self, log: &'a str, place: Place) -> BoxFuture<'a, Result<Place>> {
        let holds = log == self.0.identity && place.position <= self.0.head.load(Ordering::Acquire);
        Box::pin(async move { Ok(Place::at(if holds { place.position } else { 0 })) })
    }

    fn publish(
        &self,
        Publication { documents, room }: Publication,
    ) -> BoxFuture<'_, Result<Vec<Receipt>, PublishError>> {
        Box::pin(async move {
            let start = std::time::Instant::now();
            let database = self.0.clone();
            let gate = database.gate.clone().read_owned().await;
            let (reply, answer) = oneshot::channel();
            self.0.router.submit(move |matcher| {
                let routed = documents
                    .into_iter()
                    .map(|(document, key)| Ok(Pending::new(database.router.route(matcher, &document)?, key)));
                match routed.collect() {
                    Ok(documents) => database
                        .queue
                        .push_waiting(Operation::Publish { documents, reply, _held: (room, gate) }, &database.router),
                    Err(error) => drop(reply.send(Err(error))),
                }
            });
            answer.await.map_err(|_| Panicked)?.inspect(|_| self.0.router.metrics.publishing.record(start.elapsed()))
        })
    }

    fn replay(&self, entries: Vec<Entry>) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.commit(|reply| Operation::Replay { entries, reply }))
    }

    fn hold(&self) -> BoxFuture<'_, Box<dyn Send>> {
        Box::pin(async { Box::new(self.0.gate.clone().write_owned().await) as Box<dyn Send> })
    }

    fn head(&self) -> BoxFuture<'_, Result<Place>> {
        Box::pin(async { Ok(Place::at(self.0.head.load(Ordering::Acquire))) })
    }

    fn settled_head(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async { Ok(self.head().await?.position) })
    }

    fn read<'a>(&'a self, subscriber: Option<&'a str>, after: Option<Place>) -> BoxFuture<'a, Result<Box<dyn Reader>>> {
        let reader = reader::LogReader::new(
            self.0.clone(),
            subscriber,
            after.map_or_else(|| self.0.head.load(Ordering::Acquire), |after| after.position),
        );
        Box::pin(async { Ok(Box::new(reader) as Box<dyn Reader>) })
    }

    fn backlog<'a>(&'a self, subscriber: Option<&'a str>, after: u64) -> BoxFuture<'a, Result<Backlog>> {
        Box::pin(reader::backlog(&self.0, subscriber, after))
    }

    fn keep_after(&self, position: u64) {
        self.0.keep_after.store(position, Ordering::Relaxed);
    }
}

impl Records for Embedded {
    fn worker(&self) -> Option<&str> {
        None
    }

    /// SQLite refuses a row of 1 GB.
    fn largest_value(&self) -> usize {
        512 << 20
    }

    fn get(&self, key: String) -> BoxFuture<'_, Result<Stored>> {
        Box::pin(self.0.query(move |connection| {
            Ok(connection
                .prepare_cached("SELECT * FROM records WHERE key = ?")?
                .query_row([key], stored)
                .optional()?
                .unwrap_or_default())
        }))
    }

    fn list(&self, kind: &'static str) -> BoxFuture<'_, Result<Vec<(String, Stored)>>> {
        Box::pin(self.0.query(move |connection| {
            let sql = "SELECT substr(key, length(?1) + 2), * FROM records WHERE key > ?1 || '.' AND key < ?1 || '/'";
            let mut select = connection.prepare_cached(sql)?;
            Ok(select.query_map([kind], |row| Ok((row.get(0)?, stored(row)?)))?.collect::<rusqlite::Result<_>>()?)
        }))
    }

    fn write(&self, key: String, value: Option<Bytes>, expected: Option<u64>) -> BoxFuture<'_, Result<Option<u64>>> {
        Box::pin(self.commit(move |reply| Operation::Write { key, value, expected, reply }))
    }
}

impl SubscriptionStore for Embedded {
    fn change(&self, change: Change) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let router = self.0.router.clone();
            blocking(move || router.live.wait_for_merges()).await?;
            if change.lifetime == Lifetime::Stored {
                return self.commit(|reply| Operation::Change { change, reply }).await;
            }
            let router = self.0.router.clone();
            Ok(blocking(move || router.apply(change.put.as_ref(), &change.delete)).await?)
        })
    }

    fn exchange(&self, pairs: Vec<super::Exchange>) -> BoxFuture<'_, Result<usize>> {
        Box::pin(self.commit(|reply| Operation::Exchange { pairs, reply }))
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }
}

impl Service for Embedded {
    fn trouble(&self) -> Option<String> {
        lock(&self.0.trouble).clone()
    }

    fn drain(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { drop(self.hold().await) })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            lock(&self.0.idle_connections).clear();
            let _ = self.commit(Operation::Close).await;
        })
    }
}
