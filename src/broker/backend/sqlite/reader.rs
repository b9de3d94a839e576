//! Reading the log. A reader is a position, so a slow one costs nothing but its lag.

use super::Database;
use crate::broker::backend::{Backlog, Batch, Reader, Result, StorageError};
use crate::broker::delivery::{Delivery, Entry, Place, StoredDelivery};
use crate::input::Message;
use crate::lock;
use crate::xml::charset_named;
use futures_util::future::BoxFuture;
use hashbrown::HashMap;
use rusqlite::Connection;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use tokio::sync::Notify;

/// A batch ends with the entry that takes it past this.
const BATCH_BYTES: usize = 128 << 10;
/// Stands for all subscribers. No subscriber has this name.
const EVERYONE: &str = "";

const ALL_ENTRIES: &str = "
    SELECT position, time, id, origin, source, charset, document, subscribers, shelf FROM log
    WHERE position > ?2 AND ?1 = '' ORDER BY position";
/// The rows come in the order of the nested loops, which is that of positions. An ORDER BY would
/// make SQLite read them all before it gave the first.
const OWN_ENTRIES: &str = "
    WITH RECURSIVE shelves (number) AS (
        SELECT (SELECT shelf FROM log WHERE position > ?2 ORDER BY position LIMIT 1)
        UNION ALL
        SELECT (SELECT min(shelf) FROM deliveries WHERE shelf > number) FROM shelves WHERE number IS NOT NULL)
    SELECT position, time, id, origin, source, charset, document, subscriber, number
    FROM shelves CROSS JOIN deliveries CROSS JOIN log USING (position)
    WHERE deliveries.shelf = number AND subscriber = ?1 AND deliveries.position > ?2";
const ALL_COUNTED: &str = "SELECT count(*), min(position) FROM log WHERE position > ?2 AND ?1 = ''";
const OWN_COUNTED: &str = "
    WITH RECURSIVE shelves (number) AS (
        SELECT (SELECT shelf FROM log WHERE position > ?2 ORDER BY position LIMIT 1)
        UNION ALL
        SELECT (SELECT min(shelf) FROM deliveries WHERE shelf > number) FROM shelves WHERE number IS NOT NULL)
    SELECT count(*), min(position) FROM shelves CROSS JOIN deliveries
    WHERE shelf = number AND subscriber = ?1 AND position > ?2";

struct Waiter {
    notify: Notify,
    /// The first position that was written for this reader since its last read, or `u64::MAX` for none.
    first_unread: AtomicU64,
    /// The reader's position while it waits at the log's end, and otherwise `u64::MAX`.
    waits_at: AtomicU64,
}

/// The open readers, by subscriber.
#[derive(Default)]
pub(super) struct Waiters(Mutex<HashMap<String, Vec<Arc<Waiter>>>>);

impl Waiters {
    /// Whether a reader shows that the subscriber has nothing after a position.
    fn have_nothing_after(&self, subscriber: &str, position: u64) -> bool {
        // A reader stops waiting before it takes `first_unread`, so these are read in the opposite order.
        let has_nothing = |waiter: &Arc<Waiter>| {
            waiter.first_unread.load(Ordering::SeqCst) == u64::MAX && waiter.waits_at.load(Ordering::SeqCst) <= position
        };
        lock(&self.0).get(subscriber).is_some_and(|own| own.iter().any(has_nothing))
    }

    pub fn wake(&self, deliveries: &[Delivery], position: u64) {
        let waiters = lock(&self.0);
        let names = deliveries.iter().map(|delivery| &*delivery.subscriber).chain([EVERYONE]);
        for waiter in names.filter_map(|name| waiters.get(name)).flatten() {
            waiter.first_unread.fetch_min(position, Ordering::AcqRel);
            waiter.notify.notify_one();
        }
    }
}

pub(super) struct LogReader {
    database: Arc<Database>,
    subscriber: String,
    position: u64,
    is_caught_up: bool,
    waiter: Arc<Waiter>,
}

impl LogReader {
    pub fn new(database: Arc<Database>, subscriber: Option<&str>, position: u64) -> LogReader {
        let subscriber = subscriber.unwrap_or(EVERYONE).to_owned();
        let waiter =
            Arc::new(Waiter { notify: Notify::new(), first_unread: u64::MAX.into(), waits_at: u64::MAX.into() });
        lock(&database.waiters.0).entry_ref(subscriber.as_str()).or_default().push(waiter.clone());
        LogReader { database, subscriber, position, is_caught_up: false, waiter }
    }

    async fn read(&mut self) -> Result<Batch> {
        let mut first_unread = self.waiter.first_unread.swap(u64::MAX, Ordering::AcqRel);
        if self.is_caught_up {
            while first_unread == u64::MAX {
                self.waiter.waits_at.store(self.position, Ordering::SeqCst);
                self.waiter.notify.notified().await;
                self.waiter.waits_at.store(u64::MAX, Ordering::SeqCst);
                first_unread = self.waiter.first_unread.swap(u64::MAX, Ordering::SeqCst);
            }
            // No entry before `first_unread` was for this reader, so it is no gap if retention dropped them.
            (self.position, self.is_caught_up) = (self.position.max(first_unread - 1), false);
        }
        let subscriber = self.subscriber.clone();
        let after = self.position;
        let batch = self.database.query(move |connection| read_batch(connection, &subscriber, after)).await?;
        // A commit can be read before its writer has moved the head. A client that came straight
        // back with such a position would seem to be from another log.
        self.database.head.fetch_max(batch.place.position, Ordering::AcqRel);
        (self.position, self.is_caught_up) = (batch.place.position, batch.is_caught_up);
        Ok(batch)
    }
}

impl Reader for LogReader {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>> {
        Box::pin(self.read())
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        if let hashbrown::hash_map::Entry::Occupied(mut own) =
            lock(&self.database.waiters.0).entry(std::mem::take(&mut self.subscriber))
        {
            own.get_mut().retain(|waiter| !Arc::ptr_eq(waiter, &self.waiter));
            if own.get().is_empty() {
                own.remove();
            }
        }
    }
}

/// It takes a look at each shelf after the position, unless a waiting reader shows that there is nothing.
pub(super) async fn backlog(database: &Arc<Database>, subscriber: Option<&str>, after: u64) -> Result<Backlog> {
    let subscriber = subscriber.unwrap_or(EVERYONE).to_owned();
    if database.waiters.have_nothing_after(&subscriber, after) {
        return Ok(Backlog::NONE);
    }
    let count = move |connection: &mut Connection| {
        let snapshot = connection.transaction()?;
        let (count, first): (i64, Option<i64>) = snapshot
            .prepare_cached(if subscriber == EVERYONE { ALL_COUNTED } else { OWN_COUNTED })?
            .query_row((&subscriber, after.min(i64::MAX as u64) as i64), |row| row.try_into())?;
        let mut time_at = snapshot.prepare_cached("SELECT time FROM log WHERE position = ?")?;
        let oldest = first.map(|first| time_at.query_row([first], |row| row.get(0))).transpose()?;
        Ok(Backlog { count: Some(count as u64), oldest })
    };
    database.query(count).await
}

fn read_batch(connection: &mut Connection, subscriber: &str, after: u64) -> Result<Batch> {
    let snapshot = connection.transaction()?;
    let (head, dropped): (i64, i64) =
        snapshot.prepare_cached("SELECT head, dropped FROM state")?.query_row([], |row| row.try_into())?;
    let gap = Some(dropped as u64).filter(|&dropped| dropped > after);
    let mut batch = Batch { entries: Vec::new(), gap, place: Place::at(head as u64), is_caught_up: true };
    let mut select = snapshot.prepare_cached(if subscriber == EVERYONE { ALL_ENTRIES } else { OWN_ENTRIES })?;
    let mut of_subscriber = snapshot
        .prepare_cached("SELECT delivery FROM deliveries WHERE shelf = ? AND subscriber = ? AND position = ?")?;
    let mut rows = select.query((subscriber, after.min(i64::MAX as u64) as i64))?;
    let mut bytes = 0;
    while let Some(row) = rows.next()? {
        let position: i64 = row.get(0)?;
        let shelf: i64 = row.get(8)?;
        let charset = row.get::<_, Option<String>>(5)?.and_then(|name| charset_named(&name));
        let mut document =
            Message { bytes: row.get::<_, Vec<u8>>(6)?.into(), charset, source: row.get(4)?, ..Message::default() };
        bytes += document.bytes.len();
        let delivery = |subscriber: &str| {
            let stored: String = of_subscriber.query_row((shelf, subscriber, position), |row| row.get(0))?;
            bytes += stored.len() + size_of::<Entry>();
            let mut stored: StoredDelivery = serde_json::from_str(&stored).map_err(StorageError::unavailable)?;
            document.headers = std::mem::take(&mut stored.headers);
            Ok(stored.into_delivery(subscriber.into(), 0))
        };
        let deliveries = row.get::<_, String>(7)?.split(' ').map(delivery).collect::<Result<_>>()?;
        let position = position as u64;
        let id = row.get::<_, i64>(2)? as u64;
        batch.entries.push(Entry { position, id, origin: row.get(3)?, time: row.get(1)?, document, deliveries });
        if bytes >= BATCH_BYTES {
            (batch.place, batch.is_caught_up) = (Place::at(position), false);
            break;
        }
    }
    Ok(batch)
}
