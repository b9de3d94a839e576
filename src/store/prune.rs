//! Deleting the oldest documents, and the paths that only they had.

use super::database::{Label, Store, note_schema_change};
use super::error::Result;
use super::runs::{self, Run};
use super::schema::Schema;
use super::{Progress, texts};
use rusqlite::{OptionalExtension, Transaction, TransactionBehavior};

#[derive(Default)]
pub(crate) struct Retention {
    /// Documents go until the first that is at least this new. One that is stamped in the future goes with the next.
    pub not_before: Option<i64>,
    pub most_bytes: Option<u64>,
}

impl Store {
    pub fn bytes_in_use(&self) -> Result<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(self.connection.query_row(sql, [], |row| row.get::<_, i64>(0))? as u64)
    }

    /// Deletes the oldest documents, all in one transaction, and returns how many.
    pub fn prune(&mut self, retention: &Retention, progress: Progress<'_>) -> Result<usize> {
        let transaction = Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let end = self.end_position()?;
        let mut deleted = 0;
        progress("deleting documents", 0, 1);
        if let Some(time) = retention.not_before {
            let sql = "WITH fresh AS (SELECT label FROM documents NOT INDEXED
                                      WHERE time BETWEEN ?1 AND max(?1, unixepoch('subsec') * 1000) + 1000 ORDER BY label LIMIT 1),
                            old AS (SELECT label FROM documents NOT INDEXED
                                    WHERE time < ?1 AND label < ifnull((SELECT label FROM fresh), ?2) ORDER BY label DESC LIMIT 1)
                       SELECT ifnull((SELECT min(label) FROM documents WHERE label > old.label), ?2) FROM old";
            if let Some(floor) = self.connection.query_row(sql, (time, end), |row| row.get(0)).optional()? {
                deleted += self.delete_below(floor, progress)?;
            }
        }
        while let (Some(most), Some(oldest), used) =
            (retention.most_bytes, self.record_from(Label::MIN)?, self.bytes_in_use()?)
        {
            if used <= most {
                break;
            }
            // Subtrees differ in size, so this aims a little short and goes again.
            let share = (0.9 * (used - most) as f64 / used as f64).max(0.01);
            let target = oldest.labels.start + ((end - oldest.labels.start) as f64 * share) as Label;
            deleted += self.delete_below(self.record_at(target)?.labels.end, progress)?;
        }
        transaction.commit()?;
        let free: i64 = self.connection.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        if free > 0 {
            // The pragma frees one page for each step.
            let mut vacuum = self.connection.prepare("PRAGMA incremental_vacuum")?;
            for (freed, step) in (0..).zip(vacuum.query_map([], |_| Ok(()))?) {
                progress("shrinking the file", freed, free as u64);
                step?;
            }
            // The file itself shrinks only once the journal is written back.
            self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?;
        }
        Ok(deleted)
    }

    fn delete_below(&self, floor: Label, progress: Progress<'_>) -> Result<usize> {
        let deleted = self.connection.execute("DELETE FROM documents WHERE label < ?", [floor])?;
        if deleted == 0 {
            return Ok(0);
        }
        self.connection.execute("DELETE FROM matches WHERE label < ?", [floor])?;
        self.connection.execute("DELETE FROM details WHERE label < ?", [floor])?;
        self.prune_rules(floor)?;
        texts::prune(&self.connection, floor)?;
        let stale: Vec<Run> = Run::all(&self.connection)?.into_iter().filter(|run| run.labels.start < floor).collect();
        stale.chunks(1).try_for_each(|run| runs::merge(&self.connection, run, floor, progress))?;
        self.free_paths(floor).map(|()| deleted)
    }

    /// Deletes the paths that have no node left, and the versions that no document was cut by.
    fn free_paths(&self, floor: Label) -> Result<()> {
        let schema = Schema::load(&self.connection)?;
        let mut delete = self.connection.prepare_cached("DELETE FROM paths WHERE id = ?")?;
        for (path, _) in schema.paths.iter().zip(self.count_anew(&schema)?).skip(1).filter(|path| path.1 == 0) {
            delete.execute([path.number])?;
        }
        let oldest = schema.version_at(floor).0;
        if oldest > 0 {
            self.connection.execute("DELETE FROM versions WHERE version <= ?", [oldest])?;
            self.connection.execute("UPDATE versions SET version = version - ?", [oldest])?;
            let sql = "UPDATE paths SET listed_since = max(listed_since - ?, 0) WHERE listed_since > 0";
            self.connection.execute(sql, [oldest])?;
        }
        note_schema_change(&self.connection)
    }
}
