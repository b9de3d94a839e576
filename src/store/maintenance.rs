//! Describing, verifying and pruning a store.

use super::database::{Label, Store};
use super::documents::parser_for_stored;
use super::error::{Result, StoreError, damaged};
use super::runs::{self, Posting, Run};
use super::schema::{PathId, Schema};
use super::shred::{Postings, Shredded};
use super::terms::{Kind, term};
use super::texts::{self, TextReader};
use crate::xml::Parser;
use hashbrown::HashMap;
use serde::Serialize;
use std::hash::BuildHasher;

#[derive(Serialize)]
pub(crate) struct Description {
    pub documents: i64,
    pub subtrees: i64,
    pub versions: usize,
    /// In the order of the tree. Paths that have no node left are left out.
    pub paths: Vec<PathSummary>,
}

#[derive(Serialize)]
pub(crate) struct PathSummary {
    pub id: PathId,
    pub depth: u32,
    /// With `@` before an attribute's.
    pub name: String,
    pub namespace: String,
    pub nodes: usize,
    /// As of the newest version: whether it can repeat or be absent.
    pub listed: bool,
}

#[derive(Default)]
pub(crate) struct Retention {
    /// Documents go until the first that is at least this new.
    pub not_before: Option<i64>,
    pub most_bytes: Option<u64>,
}

impl Store {
    fn totals(&self) -> Result<(i64, i64)> {
        Ok(self
            .connection
            .query_row("SELECT count(*), ifnull(sum(subtrees), 0) FROM documents", [], |row| row.try_into())?)
    }

    /// The XPFS tree, with counts taken from the path index.
    pub fn describe(&self) -> Result<Description> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let schema = Schema::load(&self.connection)?;
        let ids = || 1..schema.paths.len() as PathId;
        // By version, how long each listed path's list is.
        let mut lengths: HashMap<_, HashMap<PathId, usize>> = HashMap::new();
        for run in Run::all(&self.connection)? {
            for id in ids().filter(|&id| schema.is_listed(id, u32::MAX)) {
                for posting in run.list(&self.connection, &term(Kind::Path, id, &[]), |_| true)? {
                    *lengths.entry(schema.version_at(posting.begin).0).or_default().entry(id).or_default() += 1;
                }
            }
        }
        let mut children = vec![Vec::new(); schema.paths.len()];
        ids().rev().for_each(|id| children[schema.path(id).parent as usize].push(id));
        let (mut paths, mut pending) = (Vec::new(), std::mem::take(&mut children[0]));
        while let Some(id) = pending.pop() {
            let path = schema.path(id);
            let nodes =
                lengths.iter().filter_map(|(&version, lengths)| lengths.get(&schema.list_of(id, version))).sum();
            let name = format!("{}{}", if path.is_attribute { "@" } else { "" }, path.name);
            let listed = schema.is_listed(id, u32::MAX);
            paths.extend((nodes > 0).then(|| PathSummary {
                id,
                depth: path.depth,
                name,
                namespace: path.namespace.clone(),
                nodes,
                listed,
            }));
            pending.append(&mut children[id as usize]);
        }
        let (documents, subtrees) = self.totals()?;
        Ok(Description { documents, subtrees, versions: schema.version_count(), paths })
    }

    /// Checks the file, cuts every document anew, and holds the subtrees and the indexes against
    /// the result. Returns how many documents and subtrees there are.
    pub fn verify(&self) -> Result<(i64, i64)> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let verdict: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(StoreError::Damaged(verdict.replace('\n', " ")));
        }
        // A sum of hashes compares the two sets of postings in any order and in no memory.
        let (hasher, mut balance) = (hashbrown::DefaultHashBuilder::default(), 0u64);
        let sum = |term: &[u8], postings: &mut dyn Iterator<Item = Posting>| {
            postings.fold(0u64, |sum, posting| sum.wrapping_add(hasher.hash_one((term, posting))))
        };
        let mut schema = Schema::load(&self.connection)?;
        // The first release dropped the surrogate pairs of a document that it added with repairs.
        let mut parsers = [parser_for_stored(), parser_for_stored().like_first_release()];
        let (mut texts, mut position) = (TextReader::new(&self.connection), Label::MIN);
        while let Some(record) = self.record_from(position)? {
            let (bytes, first) = (self.bytes_through(&record, &mut texts)?, record.labels.start);
            let mut postings_if_alike = |parser: &mut Parser| -> Result<Option<Postings>> {
                let mut postings = Postings::default();
                parser.charset = record.charset;
                let Ok(document) = Shredded::read(&bytes, parser, &mut schema, &mut postings) else { return Ok(None) };
                let subtrees = document.cut(&schema, schema.version_at(first).0, &mut postings);
                if subtrees.is_empty() || subtrees.len() as Label != record.labels.end - first {
                    return Ok(None);
                }
                let mut own = String::new();
                for (at, label) in record.labels.clone().enumerate() {
                    own.clear();
                    document.push_own_text(&subtrees[at..], &mut own);
                    if own != texts.own(label)?.as_str() {
                        return Ok(None);
                    }
                }
                Ok(Some(postings))
            };
            let postings =
                parsers.iter_mut().find_map(|parser| postings_if_alike(parser).transpose()).ok_or_else(|| {
                    StoreError::Damaged(format!("the subtrees of document {} are not what it holds", record.id))
                })??;
            postings.drain(first, |term, postings| {
                balance = balance.wrapping_add(sum(term, postings));
                Ok(())
            })?;
            position = record.labels.end;
        }
        for run in Run::all(&self.connection)? {
            runs::for_each_entry(&self.connection, std::slice::from_ref(&run), |term, postings| {
                balance = balance.wrapping_sub(sum(
                    term,
                    &mut postings.iter().copied().filter(|posting| run.labels.contains(&posting.begin)),
                ));
                Ok(())
            })?;
        }
        if balance == 0 { self.totals() } else { Err(damaged("the indexes do not agree with the documents")) }
    }

    fn bytes_in_use(&self) -> Result<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(self.connection.query_row(sql, [], |row| row.get::<_, i64>(0))? as u64)
    }

    /// Deletes the oldest documents, all in one transaction, and returns how many.
    pub fn prune(&mut self, retention: &Retention) -> Result<usize> {
        let transaction =
            rusqlite::Transaction::new_unchecked(&self.connection, rusqlite::TransactionBehavior::Immediate)?;
        let (end, mut deleted) = (self.counter("next label")?, 0);
        if let Some(time) = retention.not_before {
            let sql =
                "SELECT ifnull((SELECT label FROM documents NOT INDEXED WHERE time >= ? ORDER BY label LIMIT 1), ?)";
            deleted += self.delete_below(self.connection.query_row(sql, (time, end), |row| row.get(0))?)?;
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
            deleted += self.delete_below(self.record_at(target)?.labels.end)?;
        }
        transaction.commit()?;
        // The pragma frees one page for each step.
        self.connection
            .prepare("PRAGMA incremental_vacuum")?
            .query_map([], |_| Ok(()))?
            .collect::<rusqlite::Result<()>>()?;
        Ok(deleted)
    }

    fn delete_below(&self, floor: Label) -> Result<usize> {
        self.connection.execute("DELETE FROM matches WHERE label < ?", [floor])?;
        texts::prune(&self.connection, floor)?;
        let stale: Vec<Run> = Run::all(&self.connection)?.into_iter().filter(|run| run.labels.start < floor).collect();
        stale.chunks(1).try_for_each(|run| runs::merge(&self.connection, run, floor))?;
        Ok(self.connection.execute("DELETE FROM documents WHERE label < ?", [floor])?)
    }
}
