//! Kept answers. A query that had to read much leaves the list of the documents that it matched, each with its count.
//!
//! When it comes back, only the documents that have been added since are looked at, and the list is extended. Labels are
//! never reused, so pruning leaves a list true but for its start. The least recently used go when the budget is spent.

use super::codec::{checksum, compress, decompress};
use super::database::{Label, Store};
use super::error::{Result, damaged};
use crate::subscription::{Defaults, Fields};
use crate::xpath::Expr;
use crate::xpath::form::Form;
use crate::{Limits, Subscription};
use rusqlite::{OptionalExtension, Transaction, TransactionBehavior};
use std::time::Duration;

const MOST_VIEWS: i64 = 256;
/// The views may take this share of the store, or [`LEAST_BUDGET`] bytes if that is more.
const SHARE: u64 = 32;
const LEAST_BUDGET: u64 = 1 << 20;
/// No view is made of a query that matches more documents. That bounds the memory for one.
pub(super) const MOST_DOCUMENTS: usize = 1 << 22;
/// A view's time of use is written at most this often, since that makes a query wait for the disk.
const NOTED_EVERY_SECONDS: i64 = 3600;

pub(super) struct View {
    /// The XPath with all that it needs, and the limits.
    key: String,
    /// Every document before this label has been looked at.
    pub end: Label,
    /// The first label and the count of each that matched.
    pub matches: Vec<(Label, u64)>,
    /// `None` for a view that has not been kept. Otherwise, whether its last use was noted long ago.
    is_stale: Option<bool>,
}

fn encoded(matches: &[(Label, u64)]) -> Vec<u8> {
    let gaps =
        matches.iter().scan(0, |last, &(label, _)| Some(label - std::mem::replace(last, label)).map(|gap| gap as u64));
    gaps.chain(matches.iter().map(|found| found.1)).flat_map(u64::to_le_bytes).collect()
}

fn decoded(block: &[u8], expected: u32) -> Result<Vec<(Label, u64)>> {
    let bytes = Some(decompress(block)?).filter(|bytes| checksum(bytes) == expected);
    let bytes = bytes.ok_or_else(|| damaged("a kept answer fails its checksum"))?;
    let (gaps, counts) = bytes.as_chunks::<8>().0.split_at(bytes.len() / 16);
    let labels = gaps.iter().scan(0, |label: &mut Label, gap| {
        *label = label.wrapping_add(Label::from_le_bytes(*gap));
        Some(*label)
    });
    Ok(labels.zip(counts.iter().map(|count| u64::from_le_bytes(*count))).collect())
}

impl Store {
    /// What is kept for the XPath, or else an empty view. `None` if its answers change with time.
    pub(super) fn view(&self, written: &Subscription, expr: &Expr, limits: &Limits) -> Result<Option<View>> {
        if expr.has_part(&|part| matches!(part, Expr::Form(Form::Call(builtin, _), _) if builtin.reads_the_clock())) {
            return Ok(None);
        }
        // A later release may correct an answer, and other limits may refuse one.
        let key = format!("{}\n{} {limits:?}", written.to_fields(), env!("CARGO_PKG_VERSION"));
        let sql = "SELECT end_label, matches, checksum, used < unixepoch() - ? FROM views WHERE key = ?";
        let mut select = self.connection.prepare_cached(sql)?;
        let row =
            select.query_row((NOTED_EVERY_SECONDS, &key), |row| <(_, Vec<u8>, _, _)>::try_from(row)).optional()?;
        let Some((end, block, expected, is_stale)) = row else {
            return Ok(Some(View { key, end: 0, matches: Vec::new(), is_stale: None }));
        };
        let (mut matches, floor) = (decoded(&block, expected)?, self.first_label()?);
        matches.drain(..matches.partition_point(|found| found.0 < floor));
        Ok(Some(View { key, end, matches, is_stale: Some(is_stale) }))
    }

    /// Keeps a view for which `work` subtrees and documents were read, if that is worth it. A store that is read-only or
    /// is being written just goes without.
    pub(super) fn keep_view(&self, view: &View, work: u64) {
        let is_worth_it = work >= self.least_work_for_a_view || view.is_stale == Some(true);
        if is_worth_it && self.connection.busy_timeout(Duration::ZERO).is_ok() {
            let _ = self.write_view(view);
            let _ = self.connection.busy_timeout(super::sqlite::PATIENCE);
        }
    }

    fn write_view(&self, view: &View) -> Result<()> {
        let (bytes, budget) = (encoded(&view.matches), LEAST_BUDGET.max(self.bytes_in_use()? / SHARE) as i64);
        let block = compress(&bytes)?;
        if (block.len() + view.key.len()) as i64 > budget / 2 {
            return Ok(());
        }
        let transaction = Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let sql = "REPLACE INTO views VALUES (NULL, ?, unixepoch(), ?, ?, ?)";
        self.connection.execute(sql, (&view.key, view.end, checksum(&bytes), block))?;
        let sql = "DELETE FROM views WHERE number IN (
            SELECT number FROM (
                SELECT number, count(*) OVER newer AS place, sum(length(matches) + 2 * length(key)) OVER newer AS bytes
                FROM views WINDOW newer AS (ORDER BY number DESC))
            WHERE place > ? OR bytes > ?)";
        self.connection.execute(sql, (MOST_VIEWS, budget))?;
        Ok(transaction.commit()?)
    }

    /// Holds each view against a reading of the documents.
    pub(super) fn verify_views(&self) -> Result<()> {
        let mut select = self.connection.prepare("SELECT key, end_label, matches, checksum FROM views")?;
        let (mut rows, floor, limits) = (select.query([])?, self.first_label()?, Limits::for_accepted());
        while let Some(row) = rows.next()? {
            let (key, end, block, expected): (String, Label, Vec<u8>, u32) = row.try_into()?;
            let (fields, release) = key.split_once('\n').unwrap_or_default();
            if !release.starts_with(concat!(env!("CARGO_PKG_VERSION"), " ")) {
                continue;
            }
            let written = serde_json::from_str::<Fields>(fields).ok();
            let parsed =
                written.and_then(|it| it.into_subscription(String::new(), &Defaults::default()).parse(&limits).ok());
            let expr = parsed.ok_or_else(|| damaged("a kept answer has no query"))?.expr;
            let kept = decoded(&block, expected)?.into_iter().filter(|found| found.0 >= floor);
            if !kept.eq(self.matches_by_reading(&expr, floor..end, &limits)?) {
                return Err(damaged("a kept answer does not agree with the documents"));
            }
        }
        Ok(())
    }
}
