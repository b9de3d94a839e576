//! The rules of each revision, for as long as a document refers to it.

use super::codec::decompress;
use super::database::{Label, Store};
use super::error::{Result, StoreError, damaged};
use rusqlite::OptionalExtension;

/// So many of the latest are kept though no document refers to them, since theirs may be yet to come.
const KEPT_UNUSED: i64 = 16;

impl Store {
    /// The text of a subscription file.
    pub fn rules(&self, revision: &str) -> Result<Option<String>> {
        let mut select = self.connection.prepare_cached("SELECT rules FROM revisions WHERE revision = ?")?;
        let block: Option<Vec<u8>> = select.query_row([revision], |row| row.get(0)).optional()?;
        let text =
            |block: Vec<u8>| String::from_utf8(decompress(&block)?).map_err(|_| damaged("some rules are no text"));
        block.map(text).transpose()
    }

    pub(super) fn add_rules(&self, revision: &str, rules: &str) -> Result<()> {
        let block = zstd::bulk::compress(rules.as_bytes(), 0).map_err(|why| StoreError::Other(why.to_string()))?;
        // A revision that comes back becomes the latest. Its documents may have been stored before it.
        let sql = "REPLACE INTO revisions VALUES (NULL, ?1, ?2, (SELECT max(label) FROM documents))";
        self.connection.execute(sql, (revision, block))?;
        self.prune_rules(self.first_label()?)
    }

    pub(super) fn note_use_of_rules(&self, revision: &str, label: Label) -> Result<()> {
        let mut update = self.connection.prepare_cached("UPDATE revisions SET last_label = ? WHERE revision = ?")?;
        Ok(update.execute((label, revision)).map(drop)?)
    }

    pub(super) fn prune_rules(&self, floor: Label) -> Result<()> {
        let sql = "DELETE FROM revisions
                   WHERE ifnull(last_label, -1) < ? AND number <= (SELECT max(number) FROM revisions) - ?";
        Ok(self.connection.execute(sql, (floor, KEPT_UNUSED)).map(drop)?)
    }
}
