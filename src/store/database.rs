//! The store's file and its tables.

use super::error::{Result, StoreError};
use super::schema::Schema;
use super::sqlite::{Format, OpenError};
use super::{Progress, UNWATCHED};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OptionalExtension};
use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

pub(crate) const FORMAT: Format = Format {
    name: "store",
    application_id: u32::from_be_bytes(*b"TWGs"),
    version: 3,
    oldest: 1,
    layout: "PRAGMA auto_vacuum = INCREMENTAL;",
    tables: "
        CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
        CREATE TABLE paths (
            id INTEGER PRIMARY KEY, parent INTEGER NOT NULL, is_attribute INTEGER NOT NULL,
            name TEXT NOT NULL, namespace TEXT NOT NULL, declarations TEXT NOT NULL, listed_since INTEGER,
            after_least INTEGER NOT NULL, after_most INTEGER NOT NULL);
        CREATE TABLE versions (version INTEGER PRIMARY KEY, first_label INTEGER NOT NULL);
        CREATE TABLE documents (
            label INTEGER PRIMARY KEY, subtrees INTEGER NOT NULL, id INTEGER NOT NULL UNIQUE, origin TEXT,
            time INTEGER NOT NULL, source TEXT NOT NULL, charset TEXT, size INTEGER NOT NULL,
            checksum INTEGER NOT NULL, before BLOB NOT NULL, after BLOB NOT NULL, original BLOB);
        CREATE INDEX documents_by_time ON documents (time);
        CREATE UNIQUE INDEX documents_by_origin ON documents (origin) WHERE origin IS NOT NULL;
        CREATE TABLE details (label INTEGER PRIMARY KEY, fields TEXT NOT NULL);
        CREATE TABLE revisions (
            number INTEGER PRIMARY KEY, revision TEXT NOT NULL UNIQUE, rules BLOB NOT NULL, last_label INTEGER);
        CREATE TABLE counts (path INTEGER PRIMARY KEY, nodes INTEGER NOT NULL);
        CREATE TABLE views (
            number INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, used INTEGER NOT NULL, end_label INTEGER NOT NULL,
            checksum INTEGER NOT NULL, matches BLOB NOT NULL);
        CREATE TABLE matches (
            label INTEGER, subscriber TEXT, ids TEXT NOT NULL, PRIMARY KEY (label, subscriber)) WITHOUT ROWID;
        CREATE TABLE texts (first_label INTEGER PRIMARY KEY, block BLOB NOT NULL);
        CREATE TABLE runs (id INTEGER PRIMARY KEY, first_label INTEGER NOT NULL, end_label INTEGER NOT NULL);
        CREATE TABLE postings (
            id INTEGER PRIMARY KEY, run INTEGER NOT NULL, term BLOB NOT NULL, label INTEGER NOT NULL, block BLOB NOT NULL);
        CREATE UNIQUE INDEX postings_by_term ON postings (run, term, label);
    ",
};

/// A subtree's number in document order, counted over the whole store and never reused.
pub(super) type Label = i64;

/// The counter that goes up in each transaction that changes the paths or their versions.
const SCHEMA_CHANGES: &str = "schema changes";

pub(super) fn note_schema_change(connection: &Connection) -> Result<()> {
    let sql = "INSERT INTO counters VALUES (?, 1) ON CONFLICT DO UPDATE SET value = value + 1";
    Ok(connection.prepare_cached(sql)?.execute([SCHEMA_CHANGES]).map(drop)?)
}

/// One connection to a store. Other processes may read, and take turns to write, meanwhile.
pub(crate) struct Store {
    pub(super) connection: Connection,
    /// What the last query read, with the value that [`SCHEMA_CHANGES`] had.
    schema: RefCell<Option<(i64, Arc<Schema>)>>,
    /// A query's answer is kept if it had to parse this many subtrees and documents.
    pub(super) least_work_for_a_view: u64,
}

impl Store {
    /// A store of an older format is migrated first.
    pub fn open(path: &Path, progress: Progress<'_>) -> Result<Store> {
        Store::with(path, FORMAT.open(path), progress)
    }

    /// A further connection of a process that has the store open.
    pub fn open_again(path: &Path) -> Result<Store> {
        Store::with(path, FORMAT.open_again(path), UNWATCHED)
    }

    pub fn open_or_create(path: &Path, progress: Progress<'_>) -> Result<Store> {
        Store::with(path, FORMAT.create(path).and_then(|()| FORMAT.open(path)), progress)
    }

    fn with(path: &Path, opened: std::result::Result<Connection, OpenError>, progress: Progress<'_>) -> Result<Store> {
        let refused = |why: &dyn std::fmt::Display| StoreError::Other(format!("{}: {why}", path.display()));
        let connection = opened.map_err(|why| refused(&why))?;
        // Otherwise SQLite compiles a statement again whenever the bounds of its range change.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.set_prepared_statement_cache_capacity(32);
        Store { connection, schema: RefCell::default(), least_work_for_a_view: 1000 }
            .migrated(progress)
            .map_err(|why| refused(&why))
    }

    /// The XPFS tree as the open transaction sees it. It is read again only if it has changed.
    pub(super) fn schema(&self) -> Result<Arc<Schema>> {
        let changes = self.counter(SCHEMA_CHANGES)?;
        let schema = match self.schema.take() {
            Some((known, schema)) if known == changes => schema,
            _ => Arc::new(Schema::load(&self.connection)?),
        };
        self.schema.replace(Some((changes, schema.clone())));
        Ok(schema)
    }

    /// That of the oldest document, or else that of the next.
    pub(super) fn first_label(&self) -> Result<Label> {
        let mut select = self.connection.prepare_cached("SELECT min(label) FROM documents")?;
        select.query_row([], |row| row.get::<_, Option<Label>>(0))?.map_or_else(|| self.end_position(), Ok)
    }

    /// 0 if it was never set.
    pub fn counter(&self, name: &str) -> Result<i64> {
        let mut select = self.connection.prepare_cached("SELECT value FROM counters WHERE name = ?")?;
        Ok(select.query_row([name], |row| row.get(0)).optional()?.unwrap_or_default())
    }

    pub(super) fn set_counter(&self, name: &str, value: i64) -> Result<()> {
        self.connection.prepare_cached("REPLACE INTO counters VALUES (?, ?)")?.execute((name, value))?;
        Ok(())
    }
}
