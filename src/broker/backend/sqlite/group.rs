//! One transaction: a group of operations, and a turn of retention.

use super::Database;
use super::repeats::Repeats;
use super::writer::{Operation, Pending, rows_of};
use crate::LiveFilter;
use crate::broker::backend::{
    Change, Exchange, Lifetime, PublishError, Receipt, Result, StorageError, StoredSubscription, is_stored_as,
};
use crate::broker::delivery::{Delivery, Entry, Routed};
use crate::broker::settings::Settings;
use crate::broker::support::time;
use crate::input::Message;
use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// How long an `Idempotency-Key` is remembered.
const KEY_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// What a row is taken to cost beyond its contents.
const ROW_BYTES: usize = 32;
const ROWS_ON_A_SHELF: i64 = 256;
/// Retention drops this many entries in a commit beyond those that the commit adds.
const DROPPED_AT_ONCE: i64 = 2000;

/// An operation's result, which is sent to its caller only once the group is durable.
pub(super) enum Outcome {
    Published(Result<Vec<Published>, PublishError>),
    Replayed(u64),
    /// Those of the exchanges that were made.
    Exchanged(Change),
    Written(Option<u64>),
    Done,
}

pub(super) struct Published {
    pub receipt: Receipt,
    /// `None` if its idempotency key shows that it has been published before.
    pub position: Option<u64>,
    /// What was delivered, if some of its matches were repeats.
    pub without_repeats: Option<Box<Routed>>,
}

/// The limits of the log, and what one turn of retention tells the next.
pub(super) struct Retention {
    age: Duration,
    most_bytes: i64,
    /// The oldest entries up to this position are known to be stamped in the future.
    stamped_ahead: i64,
    /// Whether the last turn left entries that are due.
    pub is_behind: bool,
}

impl Retention {
    pub fn of(settings: &Settings) -> Retention {
        let most_bytes = settings.retention_size.try_into().unwrap_or(i64::MAX);
        Retention { age: settings.retention_age, most_bytes, stamped_ahead: 0, is_behind: false }
    }
}

pub(super) struct Group<'a> {
    transaction: Transaction<'a>,
    identity: &'a str,
    live: &'a LiveFilter,
    repeats: &'a mut Repeats,
    now: i64,
    head: i64,
    /// The last position that retention has dropped.
    dropped: i64,
    bytes: i64,
    /// How many rows of deliveries were ever written. The current shelf follows from it.
    delivered: i64,
}

impl Group<'_> {
    /// Returns the outcomes, and the log's new head.
    pub fn commit(
        connection: &mut Connection,
        database: &Database,
        retention: &mut Retention,
        repeats: &mut Repeats,
        operations: &[Operation],
    ) -> Result<(Vec<Outcome>, u64)> {
        // Only a transaction that begins as a writer waits for another process's lock.
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let before: (i64, i64, i64, i64) = transaction
            .prepare_cached("SELECT head, dropped, bytes, delivered FROM state")?
            .query_row([], |row| row.try_into())?;
        let (head, dropped, bytes, delivered) = before;
        let mut group = Group {
            transaction,
            identity: &database.identity,
            live: &database.router.live,
            repeats,
            now: time::now(),
            head,
            dropped,
            bytes,
            delivered,
        };
        let outcomes = operations.iter().map(|operation| group.perform(operation)).collect::<Result<_>>()?;
        // Retention spares what this group adds, so that readers who are caught up can still read it.
        let last_droppable = head.min(database.keep_after.load(Ordering::Relaxed).try_into().unwrap_or(i64::MAX));
        group.retain(retention, last_droppable, DROPPED_AT_ONCE + group.head - head)?;
        group.repeats.sweep(&group.transaction, || group.live.snapshot(), group.now)?;
        let after = (group.head, group.dropped, group.bytes, group.delivered);
        if after != before {
            group
                .transaction
                .prepare_cached("UPDATE state SET head = ?, dropped = ?, bytes = ?, delivered = ?")?
                .execute(after)?;
        }
        group.transaction.commit()?;
        database.router.metrics.log_bytes.set(group.bytes);
        Ok((outcomes, group.head as u64))
    }

    fn perform(&mut self, operation: &Operation) -> Result<Outcome> {
        Ok(match operation {
            Operation::Publish { documents, .. } => {
                let known =
                    documents.iter().map(|pending| self.earlier_receipt(pending)).collect::<Result<Vec<_>>>()?;
                if known.iter().flatten().any(|(_, is_same)| !is_same) {
                    return Ok(Outcome::Published(Err(PublishError::KeyReused)));
                }
                let publish = |(pending, known): (_, Option<(Receipt, bool)>)| match known {
                    Some((receipt, _)) => Ok(Published { receipt, position: None, without_repeats: None }),
                    None => self.publish(pending),
                };
                Outcome::Published(Ok(documents.iter().zip(known).map(publish).collect::<Result<_>>()?))
            }
            Operation::Replay { entries, .. } => {
                let first = self.head as u64 + 1;
                for Entry { id, origin, document, deliveries, .. } in entries {
                    self.append(*id as i64, origin.as_deref(), document, deliveries, &rows_of(deliveries, document))?;
                }
                Outcome::Replayed(first)
            }
            Operation::Change { change, .. } => self.change(change).map(|()| Outcome::Done)?,
            Operation::Exchange { pairs, .. } => Outcome::Exchanged(self.exchange(pairs)?),
            Operation::Write { key, value, expected, .. } => {
                Outcome::Written(self.write(key, value.as_deref(), *expected)?)
            }
            Operation::Close(_) => Outcome::Done,
        })
    }

    /// The receipt that was given for the document's idempotency key, and whether it was for the same bytes.
    fn earlier_receipt(&self, pending: &Pending) -> Result<Option<(Receipt, bool)>> {
        let Some((key, fingerprint)) = &pending.key else { return Ok(None) };
        let mut select = self.transaction.prepare_cached("SELECT receipt, fingerprint = ? FROM keys WHERE key = ?")?;
        let found: Option<(String, bool)> =
            select.query_row((fingerprint.as_ref(), key), |row| row.try_into()).optional()?;
        found
            .map(|(receipt, is_same)| Ok((serde_json::from_str(&receipt).map_err(StorageError::unavailable)?, is_same)))
            .transpose()
    }

    fn publish(&mut self, Pending { routed, rows, key }: &Pending) -> Result<Published> {
        let repeats = self.repeats.settle(&self.transaction, &routed.claims, self.now)?;
        let without_repeats = (!repeats.is_empty()).then(|| {
            let mut left = Box::new(routed.clone());
            left.drop_repeats(repeats.into_iter().map(String::from).collect());
            left
        });
        let fewer_rows = without_repeats.as_ref().map(|left| rows_of(&left.deliveries, &left.document));
        let (routed, rows) = (without_repeats.as_deref().unwrap_or(routed), fewer_rows.as_ref().unwrap_or(rows));
        let id = self.head + 1;
        // A folder that is restored gives ids out again, so the time is part of the origin.
        let origin = format!("{}-{id}-{:x}", self.identity, self.now);
        self.append(id, Some(&origin), &routed.document, &routed.deliveries, rows)?;
        let receipt = Receipt { id: id as u64, matches: Some(routed.match_count()), failed: routed.failed.clone() };
        if let Some((key, fingerprint)) = key {
            let row = (
                key,
                self.now,
                fingerprint.as_ref(),
                serde_json::to_string(&receipt).map_err(StorageError::unavailable)?,
            );
            self.transaction.prepare_cached("REPLACE INTO keys VALUES (?, ?, ?, ?)")?.execute(row)?;
        }
        Ok(Published { receipt, position: Some(self.head as u64), without_repeats })
    }

    /// Takes the next position. A document that nobody gets is not kept.
    fn append(
        &mut self,
        id: i64,
        origin: Option<&str>,
        document: &Message,
        deliveries: &[Delivery],
        rows: &[String],
    ) -> Result<()> {
        self.head += 1;
        if deliveries.is_empty() {
            return Ok(());
        }
        let subscribers = deliveries.iter().map(|delivery| &*delivery.subscriber).collect::<Vec<_>>().join(" ");
        let bytes = (document.bytes.len()
            + 2 * subscribers.len()
            + ROW_BYTES
            + rows.iter().map(|row| row.len() + ROW_BYTES).sum::<usize>()) as i64;
        let charset = document.charset.map(|charset| charset.name());
        let shelf = self.delivered / ROWS_ON_A_SHELF;
        let row = (
            self.head,
            self.now,
            bytes,
            shelf,
            subscribers,
            id,
            origin,
            &document.source,
            charset,
            &document.bytes[..],
        );
        self.transaction.prepare_cached("INSERT INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(row)?;
        let mut insert = self.transaction.prepare_cached("INSERT INTO deliveries VALUES (?, ?, ?, ?)")?;
        for (delivery, row) in deliveries.iter().zip(rows) {
            insert.execute((shelf, &delivery.subscriber, self.head, row))?;
        }
        self.bytes += bytes;
        self.delivered += deliveries.len() as i64;
        Ok(())
    }

    fn change(&self, change: &Change) -> Result<()> {
        let mut delete = self.transaction.prepare_cached("DELETE FROM subscriptions WHERE id = ?")?;
        change.delete.iter().try_for_each(|id| delete.execute([id]).map(drop))?;
        let mut replace = self.transaction.prepare_cached("REPLACE INTO subscriptions VALUES (NULL, ?, ?)")?;
        for subscription in change.put.iter().flat_map(|filter| filter.subscriptions()) {
            replace.execute((subscription.id(), &StoredSubscription::of(&subscription).encode()[..]))?;
        }
        Ok(())
    }

    fn exchange(&self, pairs: &[Exchange]) -> Result<Change> {
        let mut select = self.transaction.prepare_cached("SELECT fields FROM subscriptions WHERE id = ?")?;
        let (mut builder, mut delete) = (self.live.builder(), Vec::new());
        for (old, new) in pairs {
            let stored: Option<Vec<u8>> = select.query_row([old.id()], |row| row.get(0)).optional()?;
            match new {
                _ if !stored.is_some_and(|stored| is_stored_as(old, &stored)) => {}
                Some(new) => builder.add(new.clone()).map_err(StorageError::unavailable)?,
                None => delete.push(old.id().into()),
            }
        }
        let change = Change { put: Some(builder.build()), delete, lifetime: Lifetime::Stored };
        self.change(&change).map(|()| change)
    }

    fn write(&self, key: &str, value: Option<&[u8]>, expected: Option<u64>) -> Result<Option<u64>> {
        let mut select = self.transaction.prepare_cached("SELECT revision FROM records WHERE key = ?")?;
        let revision: i64 = select.query_row([key], |row| row.get(0)).optional()?.unwrap_or_default();
        if expected.is_some_and(|expected| expected != revision as u64) {
            return Ok(None);
        }
        // Revisions start from the clock, so a record that is deleted and made again repeats none.
        let next = self.now.max(revision + 1);
        match value {
            Some(value) => {
                self.transaction.prepare_cached("REPLACE INTO records VALUES (?, ?, ?)")?.execute((key, next, value))?
            }
            None => self.transaction.prepare_cached("DELETE FROM records WHERE key = ?")?.execute([key])?,
        };
        Ok(Some(if value.is_some() { next as u64 } else { 0 }))
    }

    /// An entry that a wrong clock has stamped in the future is at least as old as the next one that is not.
    /// This is the time of that one.
    fn next_true_time(&self, position: i64, retention: &mut Retention) -> Result<Option<i64>> {
        let next = "SELECT position, time FROM log WHERE position > ? AND time <= ? ORDER BY position LIMIT 1";
        let known = (position.max(retention.stamped_ahead), self.now);
        let found =
            self.transaction.prepare_cached(next)?.query_row(known, |row| <(i64, i64)>::try_from(row)).optional()?;
        retention.stamped_ahead = found.map_or(self.head, |found| found.0 - 1);
        Ok(found.map(|found| found.1))
    }

    fn retain(&mut self, retention: &mut Retention, last_droppable: i64, most: i64) -> Result<()> {
        let oldest = "SELECT position, time, bytes, shelf, subscribers FROM log WHERE position <= ? ORDER BY position";
        let mut select = self.transaction.prepare_cached(oldest)?;
        let mut delete = self
            .transaction
            .prepare_cached("DELETE FROM deliveries WHERE shelf = ? AND subscriber = ? AND position = ?")?;
        let mut rows = select.query([last_droppable])?;
        let too_old = time::before(retention.age);
        let mut count = 0;
        while let Some(row) = rows.next()? {
            let (position, mut time, bytes, shelf, subscribers): (i64, i64, i64, i64, String) = row.try_into()?;
            if time > self.now {
                time = self.next_true_time(position, retention)?.unwrap_or(time);
            }
            if count == most || (time >= too_old && self.bytes <= retention.most_bytes) {
                break;
            }
            subscribers
                .split(' ')
                .try_for_each(|subscriber| delete.execute((shelf, subscriber, position)).map(drop))?;
            self.dropped = position;
            self.bytes -= bytes;
            count += 1;
        }
        drop(rows);
        retention.is_behind = count == most;
        if count > 0 {
            self.transaction.prepare_cached("DELETE FROM log WHERE position <= ?")?.execute([self.dropped])?;
        }
        let mut oldest = self.transaction.prepare_cached("SELECT rowid, time FROM keys ORDER BY rowid LIMIT 1")?;
        let oldest = oldest.query_row([], |row| <(i64, i64)>::try_from(row)).optional()?;
        if oldest.is_some_and(|oldest| oldest.1 > self.now) {
            self.transaction.prepare_cached("UPDATE keys SET time = ?1 WHERE time > ?1")?.execute([self.now])?;
        }
        let expired = time::before(KEY_LIFETIME);
        if let Some((first, _)) = oldest.filter(|oldest| oldest.1 < expired) {
            self.transaction
                .prepare_cached("DELETE FROM keys WHERE rowid < ? AND time < ?")?
                .execute((first + most, expired))?;
        }
        Ok(())
    }
}
