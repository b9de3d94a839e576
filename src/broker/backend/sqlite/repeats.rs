//! What `once_per` and `when_changed` remember, in the transaction of the deliveries.
//!
//! The rows are sorted by key first, so one document's matches touch the same few pages. Nothing indexes them by age or
//! by subscriber. A sweep goes round the table instead, a little faster than it is written.

use crate::Filter;
use crate::broker::backend::Result;
use crate::broker::delivery::repeats::{Claim, MOST_KEYS, keeper};
use crate::filter::Counted;
use hashbrown::HashMap;
use rusqlite::{Connection, OptionalExtension};

/// `number` counts a subscriber's deliveries, and so tells which rows are its oldest.
pub(super) const TABLE: &str = "
    CREATE TABLE repeats (
        key BLOB, id TEXT, tag INTEGER NOT NULL, time INTEGER NOT NULL, state INTEGER,
        subscriber TEXT NOT NULL, number INTEGER NOT NULL, PRIMARY KEY (key, id)) WITHOUT ROWID";

const SWEEP_EVERY_MILLIS: u64 = 1000;
const LEAST_SWEPT: i64 = 1000;

pub(super) struct Repeats {
    /// By subscriber, the last number. A commit that fails leaves a gap, which does no harm.
    numbers: HashMap<String, i64>,
    /// The key and the id after which the sweep goes on.
    swept: (Vec<u8>, String),
    swept_at: i64,
    written: i64,
    /// The subscriptions of files are loaded after the start, but before the first document. Until then, their rows
    /// would seem to be nobody's.
    has_seen_document: bool,
}

fn counted(row: &rusqlite::Row<'_>) -> rusqlite::Result<(u64, Counted)> {
    let state = row.get::<_, Option<i64>>(2)?.map(i64::cast_unsigned);
    Ok((row.get::<_, i64>(0)?.cast_unsigned(), Counted { time: row.get(1)?, state }))
}

impl Repeats {
    pub fn load(connection: &Connection) -> Result<Repeats> {
        let mut select = connection.prepare("SELECT subscriber, max(number) FROM repeats GROUP BY subscriber")?;
        let numbers = select.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<Vec<(String, i64)>>>()?;
        let numbers = numbers.into_iter().collect();
        Ok(Repeats { numbers, swept: Default::default(), swept_at: 0, written: 0, has_seen_document: false })
    }

    /// Remembers the claims that are no repeats, and returns the ids of the others.
    pub fn settle<'c>(&mut self, connection: &Connection, claims: &'c [Claim], now: i64) -> Result<Vec<&'c str>> {
        self.has_seen_document = true;
        let mut repeats = Vec::new();
        if claims.is_empty() {
            return Ok(repeats);
        }
        let mut select = connection.prepare_cached("SELECT tag, time, state FROM repeats WHERE key = ? AND id = ?")?;
        let mut replace = connection.prepare_cached("REPLACE INTO repeats VALUES (?, ?, ?, ?, ?, ?, ?)")?;
        // Most keys are new to everybody, which one look tells.
        let mut exists = connection.prepare_cached("SELECT 1 FROM repeats WHERE key = ?")?;
        for same_key in claims.chunk_by(|a, b| a.key == b.key) {
            let is_known = exists.exists([same_key[0].key])?;
            for claim in same_key {
                let last =
                    is_known.then(|| select.query_row((claim.key, &claim.id), counted).optional()).transpose()?;
                if claim.is_repeat(last.flatten(), now) {
                    repeats.push(&*claim.id);
                    continue;
                }
                let number = self.numbers.entry_ref(&*claim.subscriber).or_default();
                *number += 1;
                let (tag, state) = (claim.tag.cast_signed(), claim.counted_at(now).state.map(u64::cast_signed));
                replace.execute((claim.key, &claim.id, tag, now, state, &claim.subscriber, *number))?;
                self.written += 1;
            }
        }
        Ok(repeats)
    }

    /// Deletes some of the rows that are of no more use, or are past their subscriber's limit.
    pub fn sweep(&mut self, connection: &Connection, filter: impl FnOnce() -> Filter, now: i64) -> Result<()> {
        if !self.has_seen_document || self.numbers.is_empty() || now.abs_diff(self.swept_at) < SWEEP_EVERY_MILLIS {
            return Ok(());
        }
        self.swept_at = now;
        let (filter, most) = (filter(), LEAST_SWEPT + std::mem::take(&mut self.written) * 5 / 4);
        let sql = "SELECT tag, time, state, key, id, number FROM repeats WHERE (key, id) > (?, ?) LIMIT ?";
        let mut select = connection.prepare_cached(sql)?;
        let (key, id) = std::mem::take(&mut self.swept);
        let (mut rows, mut stale, mut seen) = (select.query((key, id, most))?, Vec::new(), 0);
        while let Some(row) = rows.next()? {
            let ((tag, last), number) = (counted(row)?, row.get::<_, i64>(5)?);
            let id = row.get_ref(4)?.as_str().unwrap_or_default();
            let is_recent = |name: &str| self.numbers.get(name).is_some_and(|last| last - number < MOST_KEYS as i64);
            if !keeper(&filter, id, tag, last, now).is_some_and(is_recent) {
                stale.push((row.get::<_, Vec<u8>>(3)?, id.to_owned()));
            }
            seen += 1;
            if seen == most {
                self.swept = (row.get(3)?, id.into());
            }
        }
        drop(rows);
        let mut delete = connection.prepare_cached("DELETE FROM repeats WHERE key = ? AND id = ?")?;
        Ok(stale.into_iter().try_for_each(|row| delete.execute(row).map(drop))?)
    }
}
