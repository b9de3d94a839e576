//! Bringing a store of an older format to the current one.
//!
//! The documents and their subtrees stay as they are. Some tables grow, and the indexes are built
//! again. That is one transaction, so a migration that is cut off leaves the store as it was.

use super::Progress;
use super::database::{FORMAT, Label, Store};
use super::error::{Result, StoreError};
use super::shred::Postings;
use super::verify::Recutter;
use super::writer::{BATCH_BYTES, add_run};
use rusqlite::backup::Backup;
use rusqlite::{Connection, MAIN_DB, Transaction, TransactionBehavior};

/// A program of format 1 that has the file open cannot write to the wider table, so it adds no old terms.
const FROM_FORMAT_1: &str = "
    ALTER TABLE paths ADD COLUMN after_least INTEGER NOT NULL DEFAULT 4294967295;
    ALTER TABLE paths ADD COLUMN after_most INTEGER NOT NULL DEFAULT 0;";

const FROM_FORMAT_2: &str = "
    CREATE TABLE details (label INTEGER PRIMARY KEY, fields TEXT NOT NULL);
    CREATE TABLE revisions (
        number INTEGER PRIMARY KEY, revision TEXT NOT NULL UNIQUE, rules BLOB NOT NULL, last_label INTEGER);
    CREATE TABLE counts (path INTEGER PRIMARY KEY, nodes INTEGER NOT NULL);
    CREATE TABLE views (
        number INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, used INTEGER NOT NULL, end_label INTEGER NOT NULL,
        checksum INTEGER NOT NULL, matches BLOB NOT NULL);
    DELETE FROM postings;
    DELETE FROM runs;";

impl Store {
    fn version(&self) -> Result<u32> {
        Ok(self.connection.pragma_query_value(None, "user_version", |row| row.get(0))?)
    }

    /// A file that cannot be written stays as it is. A temporary copy is migrated.
    pub(super) fn migrated(mut self, progress: Progress<'_>) -> Result<Store> {
        let version = self.version()?;
        if version == FORMAT.version {
            return Ok(self);
        }
        let is_read_only = self.connection.is_readonly(MAIN_DB)?;
        if is_read_only {
            let mut copy = Connection::open("")?;
            Backup::new(&self.connection, &mut copy)?.step(-1)?;
            self.connection = copy;
        }
        self.migrate(progress).map_err(|why| {
            StoreError::Other(format!("this store of format {version} could not be migrated, and is unchanged: {why}"))
        })?;
        self.connection.pragma_update(None, "query_only", is_read_only)?;
        Ok(self)
    }

    fn migrate(&self, progress: Progress<'_>) -> Result<()> {
        let transaction = Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        // Another process may have done it while this one waited for its turn.
        let version = self.version()?;
        if version < 2 {
            self.connection.execute_batch(FROM_FORMAT_1)?;
        }
        if version < 3 {
            self.connection.execute_batch(FROM_FORMAT_2)?;
            self.index_anew(progress)?;
        }
        self.connection.pragma_update(None, "user_version", FORMAT.version)?;
        Ok(transaction.commit()?)
    }

    fn index_anew(&self, progress: Progress<'_>) -> Result<()> {
        let subtrees = self.totals()?.1;
        let end = self.end_position()?;
        let mut recutter = Recutter::new(self)?;
        let mut next = self.record_from(Label::MIN)?;
        while let Some(first_label) = next.as_ref().map(|record| record.labels.start) {
            let mut postings = Postings::default();
            let mut bytes = 0;
            while let Some(record) = next.take_if(|_| bytes < BATCH_BYTES) {
                progress(
                    "migrating the store",
                    (subtrees - (end - record.labels.start)).max(0) as u64,
                    subtrees as u64,
                );
                bytes += recutter.recut(&record, &mut postings)?.len() + 64;
                next = self.record_from(record.labels.end)?;
            }
            add_run(&self.connection, first_label, postings)?;
        }
        self.count_anew(&recutter.schema)?;
        recutter.schema.save(&self.connection)
    }
}
