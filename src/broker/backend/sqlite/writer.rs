//! The one thread that writes, and the queue in front of it.

use super::Database;
use super::group::{Group, Outcome, Retention};
use super::repeats::Repeats;
use super::reserve::{PAGE_BYTES, Reserve};
use crate::broker::backend::{Change, Exchange, KEY_OF_AN_ID, PublishError, Receipt, Result, StorageError};
use crate::broker::delivery::{Delivery, Entry, Routed, StoredDelivery};
use crate::broker::router::{Room, Router};
use crate::broker::settings::Settings;
use crate::broker::support::Panicked;
use crate::input::Message;
use crate::lock;
use bytes::Bytes;
use ring::digest::{Digest, SHA256, digest};
use rusqlite::Connection;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;
use tokio::sync::{OwnedRwLockReadGuard, oneshot};

type Reply<T, E = StorageError> = oneshot::Sender<Result<T, E>>;

pub(super) struct Pending {
    pub routed: Routed,
    /// Each delivery's stored form, made on the filter's thread.
    pub rows: Vec<String>,
    pub key: Option<(String, Digest)>,
}

pub(super) fn rows_of(deliveries: &[Delivery], document: &Message) -> Vec<String> {
    let row = |delivery| serde_json::to_string(&StoredDelivery::of(delivery, document)).expect("it has only strings");
    deliveries.iter().map(row).collect()
}

impl Pending {
    pub fn new(routed: Routed, key: Option<String>) -> Pending {
        Pending {
            rows: rows_of(&routed.deliveries, &routed.document),
            key: key.map(|key| {
                let compared = if key.starts_with(KEY_OF_AN_ID) { &[][..] } else { &routed.document.bytes };
                (key, digest(&SHA256, compared))
            }),
            routed,
        }
    }
}

pub(super) enum Operation {
    Publish {
        documents: Vec<Pending>,
        reply: Reply<Vec<Receipt>, PublishError>,
        _held: (Room, OwnedRwLockReadGuard<()>),
    },
    Replay {
        entries: Vec<Entry>,
        reply: Reply<()>,
    },
    Change {
        change: Change,
        reply: Reply<()>,
    },
    Exchange {
        pairs: Vec<Exchange>,
        reply: Reply<usize>,
    },
    Write {
        key: String,
        value: Option<Bytes>,
        expected: Option<u64>,
        reply: Reply<Option<u64>>,
    },
    Close(Reply<()>),
}

impl Operation {
    /// About how many bytes it adds to the file. Records and deletions count as none, so that webhooks go on
    /// and subscriptions can be removed while the disk is full.
    fn added_bytes(&self) -> usize {
        const ROW: usize = 64;
        match self {
            Operation::Publish { documents, .. } => {
                let rows = documents.iter().flat_map(|pending| &pending.rows).map(|row| 2 * (row.len() + ROW));
                documents.iter().map(|pending| pending.routed.document.bytes.len()).chain(rows).sum()
            }
            Operation::Replay { entries, .. } => entries.iter().map(|entry| entry.document.bytes.len() + ROW).sum(),
            Operation::Change { change, .. } => change.put.as_ref().map_or(0, |filter| 4 * ROW * filter.len()),
            Operation::Exchange { .. } | Operation::Write { .. } | Operation::Close(_) => 0,
        }
    }
}

#[derive(Default)]
struct Waiting {
    operations: Vec<Operation>,
    /// The size of their documents and deliveries.
    bytes: usize,
}

/// The operations that wait for the next commit.
pub(super) struct Queue {
    waiting: Mutex<Waiting>,
    has_work: Condvar,
    has_room: Condvar,
    capacity: usize,
}

impl Queue {
    pub fn new(capacity: usize) -> Queue {
        Queue { waiting: Mutex::default(), has_work: Condvar::new(), has_room: Condvar::new(), capacity }
    }

    /// Never blocks. Each sender waits for its answer before it sends more, which bounds these operations.
    pub fn push(&self, operation: Operation) {
        lock(&self.waiting).operations.push(operation);
        self.has_work.notify_one();
    }

    /// Blocks while the queue is full. Publications need this bound beside the router's, because a
    /// document's deliveries may be far larger than the document.
    pub fn push_waiting(&self, operation: Operation, router: &Router) {
        let bytes = operation.added_bytes();
        let mut waiting = self
            .has_room
            .wait_while(lock(&self.waiting), |waiting| waiting.bytes > self.capacity)
            .unwrap_or_else(PoisonError::into_inner);
        waiting.operations.push(operation);
        waiting.bytes += bytes;
        router.metrics.commit_queue_bytes.set(waiting.bytes as i64);
        let is_first = waiting.operations.len() == 1;
        drop(waiting);
        if is_first {
            self.has_work.notify_one();
        }
    }

    /// Takes every waiting operation. After `patience` without any it returns none, so that retention
    /// also runs in an idle broker.
    fn take(&self, router: &Router, patience: Duration) -> Vec<Operation> {
        let waited =
            self.has_work.wait_timeout_while(lock(&self.waiting), patience, |waiting| waiting.operations.is_empty());
        let Waiting { operations, .. } = std::mem::take(&mut *waited.unwrap_or_else(PoisonError::into_inner).0);
        router.metrics.commit_queue_bytes.set(0);
        self.has_room.notify_all();
        operations
    }
}

struct Writer {
    connection: Connection,
    reserve: Reserve,
    database: Arc<Database>,
    retention: Retention,
    repeats: Repeats,
    /// The free pages that the last refused group would have needed, if it was refused for lack of room.
    lacking: Option<i64>,
}

impl Writer {
    /// Returns the request to close.
    fn run(&mut self) -> Reply<()> {
        loop {
            let patience = Duration::from_secs(if std::mem::take(&mut self.retention.is_behind) { 0 } else { 1 });
            let mut operations = self.database.queue.take(&self.database.router, patience);
            let mut committed = self.commit(&operations);
            if let Err(error @ StorageError::DiskFull(_)) = committed {
                self.make_room();
                // Retention and the small writes must not fail together with the documents.
                let refused = operations.extract_if(.., |operation| operation.added_bytes() > 0).collect();
                answer(&self.database, refused, Err(error));
                committed = self.commit(&operations);
            }
            self.reserve.restore();
            self.note_room();
            if let Some(reply) = answer(&self.database, operations, committed) {
                return reply;
            }
        }
    }

    fn commit(&mut self, operations: &[Operation]) -> Result<(Vec<Outcome>, u64)> {
        let added: usize = operations.iter().map(Operation::added_bytes).sum();
        let committed =
            (self.reserve.bound(&self.connection, added as u64).map_err(StorageError::from)).and_then(|()| {
                Group::commit(&mut self.connection, &self.database, &mut self.retention, &mut self.repeats, operations)
            });
        let mut trouble = lock(&self.database.trouble);
        match &committed {
            Ok(_) if added == 0 && self.lacking.is_some() => {}
            Ok(_) => (*trouble, self.lacking) = (None, None),
            Err(error) => {
                self.retention.is_behind = false;
                if trouble.replace(error.to_string()).is_none() {
                    tracing::error!("a commit failed: {error}");
                }
                self.lacking = matches!(error, StorageError::DiskFull(_)).then_some(added as i64 / PAGE_BYTES as i64);
            }
        }
        committed
    }

    /// Gives up the reserve, and empties the journal into its room.
    fn make_room(&mut self) {
        self.reserve.release();
        // It does not wait for readers. What it leaves is moved by a later checkpoint.
        let _ = self.connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
    }

    /// Ends the trouble of a full disk once there is room, since a broker that is not ready may get no document.
    fn note_room(&mut self) {
        let Some(lacking) = self.lacking else { return };
        let free = self.connection.pragma_query_value(None, "freelist_count", |row| row.get::<_, i64>(0));
        if self.reserve.is_held() || free.is_ok_and(|free| free > 2 * lacking) {
            (*lock(&self.database.trouble), self.lacking) = (None, None);
        }
    }
}

pub(super) fn start(
    connection: Connection,
    reserve: Reserve,
    database: Arc<Database>,
    settings: &Settings,
) -> Result<()> {
    // SQLite walks its whole cache after most commits, so a larger one would be slower.
    connection.pragma_update(None, "cache_size", -2048)?;
    connection.pragma_update(None, "wal_autocheckpoint", reserve.journal_pages() as i64)?;
    let retention = Retention::of(settings);
    let repeats = Repeats::load(&connection)?;
    let mut writer = Writer { connection, reserve, database, retention, repeats, lacking: None };
    let runtime = tokio::runtime::Handle::current();
    let write = move || {
        // Retention goes by the runtime's clock, which a test can advance.
        let _clock = runtime.enter();
        let reply = writer.run();
        drop(writer);
        drop(reply.send(Ok(())));
    };
    std::thread::Builder::new()
        .name("twigcast-writer".into())
        .stack_size(8 << 20)
        .spawn(write)
        .map(drop)
        .map_err(StorageError::unavailable)
}

/// Wakes the readers of a group's deliveries, applies its changes to the filter, and answers its
/// callers. Returns the request to close, if there was one.
fn answer(
    database: &Database,
    operations: Vec<Operation>,
    committed: Result<(Vec<Outcome>, u64)>,
) -> Option<Reply<()>> {
    let (outcomes, failure) = match committed {
        Ok((outcomes, head)) => {
            database.head.store(head, Ordering::Release);
            (outcomes, Panicked.into())
        }
        Err(error) => (Vec::new(), error),
    };
    let mut outcomes = outcomes.into_iter();
    let mut closing = None;
    for operation in operations {
        match (operation, outcomes.next()) {
            (Operation::Publish { documents, reply, .. }, Some(Outcome::Published(receipts))) => {
                for (pending, published) in documents.iter().zip(receipts.iter().flatten()) {
                    if let Some(position) = published.position {
                        let routed = published.without_repeats.as_deref().unwrap_or(&pending.routed);
                        database.router.count(routed, published.receipt.id);
                        database.waiters.wake(&routed.deliveries, position);
                    }
                }
                drop(reply.send(receipts.map(|all| all.into_iter().map(|published| published.receipt).collect())));
            }
            (Operation::Replay { entries, reply }, Some(Outcome::Replayed(first))) => {
                entries
                    .iter()
                    .zip(first..)
                    .for_each(|(entry, position)| database.waiters.wake(&entry.deliveries, position));
                drop(reply.send(Ok(())));
            }
            // Applied here, so that the filter sees changes in the order in which they are stored.
            (Operation::Change { change, reply }, Some(_)) => {
                database.router.apply(change.put.as_ref(), &change.delete);
                drop(reply.send(Ok(())));
            }
            (Operation::Exchange { reply, .. }, Some(Outcome::Exchanged(Change { put, delete, .. }))) => {
                database.router.apply(put.as_ref(), &delete);
                drop(reply.send(Ok(put.map_or(0, |put| put.len()) + delete.len())));
            }
            (Operation::Write { reply, .. }, Some(Outcome::Written(revision))) => drop(reply.send(Ok(revision))),
            (Operation::Close(reply), _) => closing = Some(reply),
            (Operation::Publish { reply, .. }, _) => drop(reply.send(Err(failure.clone().into()))),
            (Operation::Replay { reply, .. } | Operation::Change { reply, .. }, _) => {
                drop(reply.send(Err(failure.clone())))
            }
            (Operation::Exchange { reply, .. }, _) => drop(reply.send(Err(failure.clone()))),
            (Operation::Write { reply, .. }, _) => drop(reply.send(Err(failure.clone()))),
        }
    }
    closing
}
