//! How many nodes each path has.

use super::database::Store;
use super::error::Result;
use super::schema::{PathNumber, Schema};
use rusqlite::OptionalExtension;

/// The counter of the nodes on all paths.
const ALL: &str = "summarised nodes";

impl Store {
    pub(super) fn summarised_nodes(&self) -> Result<u64> {
        Ok(self.counter(ALL)? as u64)
    }

    pub(super) fn nodes_on(&self, path: PathNumber) -> Result<u64> {
        let mut select = self.connection.prepare_cached("SELECT nodes FROM counts WHERE path = ?")?;
        Ok(select.query_row([path], |row| row.get::<_, i64>(0)).optional()?.unwrap_or_default() as u64)
    }

    pub(super) fn add_counts(&self, counts: impl Iterator<Item = (PathNumber, usize)>) -> Result<()> {
        let sql = "INSERT INTO counts VALUES (?, ?) ON CONFLICT DO UPDATE SET nodes = nodes + excluded.nodes";
        let (mut insert, mut all) = (self.connection.prepare_cached(sql)?, self.counter(ALL)?);
        for (path, nodes) in counts.filter(|count| count.1 > 0) {
            insert.execute((path, nodes as i64))?;
            all += nodes as i64;
        }
        self.set_counter(ALL, all)
    }

    /// Takes the counts anew from the index, and returns them by path id.
    pub(super) fn count_anew(&self, schema: &Schema) -> Result<Vec<usize>> {
        let counts = self.node_counts(schema)?;
        self.connection.execute("DELETE FROM counts", [])?;
        self.set_counter(ALL, 0)?;
        self.add_counts(schema.paths.iter().map(|path| path.number).zip(counts.iter().copied()).skip(1))?;
        Ok(counts)
    }
}
