//! The one thread that writes, and the queue in front of it.

use super::Shared;
use super::group::{Group, Outcome};
use crate::broker::backend::{Change, PublishError, Receipt, Result, StorageError};
use crate::broker::delivery::{Delivery, Entry, Routed};
use crate::broker::error::Panicked;
use crate::broker::lock;
use crate::broker::router::{Room, Router};
use crate::broker::settings::Settings;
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

pub(super) fn rows_of(deliveries: &[Delivery]) -> Vec<String> {
    deliveries.iter().map(|delivery| serde_json::to_string(delivery).expect("it has only strings")).collect()
}

impl Pending {
    pub fn new(routed: Routed, key: Option<String>) -> Pending {
        Pending {
            rows: rows_of(&routed.deliveries),
            key: key.map(|key| (key, digest(&SHA256, &routed.document.bytes))),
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
    Write {
        key: String,
        value: Option<Bytes>,
        expected: Option<u64>,
        reply: Reply<Option<u64>>,
    },
    Close(Reply<()>),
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
        let size = |pending: &Pending| {
            pending.routed.document.bytes.len() + pending.rows.iter().map(|row| 2 * (row.len() + 64)).sum::<usize>()
        };
        let bytes =
            if let Operation::Publish { documents, .. } = &operation { documents.iter().map(size).sum() } else { 0 };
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

    /// Takes every waiting operation. After a second without any it returns none, so that retention
    /// also runs in an idle broker.
    fn take(&self, router: &Router) -> Vec<Operation> {
        let waited = self
            .has_work
            .wait_timeout_while(lock(&self.waiting), Duration::from_secs(1), |waiting| waiting.operations.is_empty());
        let Waiting { operations, .. } = std::mem::take(&mut *waited.unwrap_or_else(PoisonError::into_inner).0);
        router.metrics.commit_queue_bytes.set(0);
        self.has_room.notify_all();
        operations
    }
}

pub(super) fn start(mut connection: Connection, shared: Arc<Shared>, settings: &Settings) -> Result<()> {
    // SQLite walks its whole cache after most commits, so a larger one would be slower.
    connection.execute_batch("PRAGMA cache_size = -2048; PRAGMA wal_autocheckpoint = 4000;")?;
    let retention = (settings.retention_age, settings.retention_size.try_into().unwrap_or(i64::MAX));
    let write = move || {
        loop {
            let operations = shared.queue.take(&shared.router);
            let committed = Group::commit(&mut connection, &shared, retention, &operations);
            if let Err(error) = &committed {
                tracing::error!("a commit failed: {error}");
                // On a full disk, this may free the journal's room for retention to work in.
                let _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
            }
            if let Some(reply) = answer(&shared, operations, committed) {
                drop(connection);
                return drop(reply.send(Ok(())));
            }
        }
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
fn answer(shared: &Shared, operations: Vec<Operation>, committed: Result<(Vec<Outcome>, u64)>) -> Option<Reply<()>> {
    let (outcomes, failure) = match committed {
        Ok((outcomes, head)) => {
            shared.head.store(head, Ordering::Release);
            (outcomes, Panicked.into())
        }
        Err(error) => (Vec::new(), error),
    };
    let mut outcomes = outcomes.into_iter();
    let mut closing = None;
    for operation in operations {
        match (operation, outcomes.next()) {
            (Operation::Publish { documents, reply, .. }, Some(Outcome::Published(receipts))) => {
                for (pending, (_, position)) in documents.iter().zip(receipts.iter().flatten()) {
                    if let Some(position) = *position {
                        shared.router.count(&pending.routed);
                        shared.waiters.wake(&pending.routed.deliveries, position);
                    }
                }
                drop(reply.send(receipts.map(|receipts| receipts.into_iter().map(|receipt| receipt.0).collect())));
            }
            (Operation::Replay { entries, reply }, Some(Outcome::Replayed(first))) => {
                entries
                    .iter()
                    .zip(first..)
                    .for_each(|(entry, position)| shared.waiters.wake(&entry.deliveries, position));
                drop(reply.send(Ok(())));
            }
            // Applied here, so that the filter sees changes in the order in which they are stored.
            (Operation::Change { change, reply }, Some(_)) => {
                shared.router.apply(change.put.as_ref(), &change.delete);
                drop(reply.send(Ok(())));
            }
            (Operation::Write { reply, .. }, Some(Outcome::Written(revision))) => drop(reply.send(Ok(revision))),
            (Operation::Close(reply), _) => closing = Some(reply),
            (Operation::Publish { reply, .. }, _) => drop(reply.send(Err(failure.clone().into()))),
            (Operation::Replay { reply, .. } | Operation::Change { reply, .. }, _) => {
                drop(reply.send(Err(failure.clone())))
            }
            (Operation::Write { reply, .. }, _) => drop(reply.send(Err(failure.clone()))),
        }
    }
    closing
}
