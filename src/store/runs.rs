//! The indexes, as sorted runs of compressed blocks.
//!
//! A run holds every term's postings for one range of labels. Each commit adds a run, and runs of
//! like size are merged, so a lookup reads few blocks however the documents arrived.

use super::codec::{compress, compress_lightly, push_bytes, push_varint};
use super::database::Label;
use super::error::Result;
use super::index::{Block, BlockStart, RunReader};
use super::terms::{Kind, has_ends};
use super::{Progress, UNWATCHED};
use rusqlite::Connection;
use std::ops::Range;

const BLOCK_SIZE: usize = 8 << 10;
/// A longer list is cut, so that a query can skip parts of it.
const POSTINGS_IN_AN_ENTRY: usize = 1024;
const FAN_IN: usize = 8;
/// A query holds its lists for one run in memory, so merging stops at this many subtrees.
const LARGEST_RUN: Label = 16 << 20;

/// A subtree, and the last one inside it. Where the index has no ends, the two are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Posting {
    pub begin: Label,
    pub end: Label,
}

#[derive(Clone)]
pub(super) struct Run {
    pub id: i64,
    pub labels: Range<Label>,
}

/// Writes postings, which come in order of term and then of label.
pub(super) struct RunWriter<'c> {
    connection: &'c Connection,
    run: i64,
    block: Vec<u8>,
    /// The block's first term and label, and its last term.
    first: (Vec<u8>, Label),
    previous: Vec<u8>,
    term: Vec<u8>,
    pending: Vec<Posting>,
    encoded: Vec<u8>,
}

impl<'c> RunWriter<'c> {
    pub fn new(connection: &'c Connection, labels: Range<Label>) -> Result<RunWriter<'c>> {
        let run =
            connection.prepare_cached("INSERT INTO runs VALUES (NULL, ?, ?)")?.insert((labels.start, labels.end))?;
        let empty = Vec::new;
        Ok(RunWriter {
            connection,
            run,
            block: empty(),
            first: (empty(), 0),
            previous: empty(),
            term: empty(),
            pending: Vec::new(),
            encoded: empty(),
        })
    }

    pub fn push(&mut self, term: &[u8], postings: impl IntoIterator<Item = Posting>) -> Result<()> {
        if term != self.term {
            self.end_entry()?;
            term.clone_into(&mut self.term);
        }
        for posting in postings {
            self.pending.push(posting);
            if self.pending.len() == POSTINGS_IN_AN_ENTRY {
                self.end_entry()?;
            }
        }
        Ok(())
    }

    fn end_entry(&mut self) -> Result<()> {
        let Some(first) = self.pending.first() else { return Ok(()) };
        if self.block.is_empty() {
            self.first = (self.term.clone(), first.begin);
            self.previous.clear();
        }
        self.encoded.clear();
        let (mut last, has_ends) = (self.first.1, has_ends(&self.term));
        for (at, posting) in self.pending.drain(..).enumerate() {
            let step = posting.begin - std::mem::replace(&mut last, posting.begin);
            // An entry's first label may be below the block's, so it has a sign in its lowest bit.
            push_varint(&mut self.encoded, if at == 0 { (step << 1 ^ step >> 63) as u64 } else { step as u64 });
            if has_ends {
                push_varint(&mut self.encoded, (posting.end - posting.begin) as u64);
            }
        }
        let shared = self.term.iter().zip(&self.previous).take_while(|pair| pair.0 == pair.1).count();
        push_varint(&mut self.block, shared as u64);
        push_bytes(&mut self.block, &self.term[shared..]);
        push_bytes(&mut self.block, &self.encoded);
        self.previous.clone_from(&self.term);
        if self.block.len() >= BLOCK_SIZE { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> Result<()> {
        if !self.block.is_empty() {
            let mut insert = self.connection.prepare_cached("INSERT INTO postings VALUES (NULL, ?, ?, ?, ?)")?;
            // Every query reads paths' lists, and they are a small part of the store.
            let has_paths = [&self.first.0, &self.previous].iter().any(|term| term[0] == Kind::Path as u8);
            let packed = if has_paths { compress_lightly(&self.block)? } else { compress(&self.block)? };
            insert.execute((self.run, &self.first.0, self.first.1, packed))?;
            self.block.clear();
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.end_entry()?;
        self.end_block()
    }
}

impl Run {
    pub fn all(connection: &Connection) -> Result<Vec<Run>> {
        let mut select = connection.prepare_cached("SELECT * FROM runs")?;
        let runs = select.query_map([], |row| Ok(Run { id: row.get(0)?, labels: row.get(1)?..row.get(2)? }))?;
        // Setting up SQLite's sorter takes longer than a small query does.
        let mut runs = runs.collect::<rusqlite::Result<Vec<_>>>()?;
        runs.sort_by_key(|run| run.labels.start);
        Ok(runs)
    }

    fn size(&self) -> Label {
        self.labels.end - self.labels.start
    }
}

/// Visits all entries of these consecutive runs in order, holding one block of each.
pub(super) fn for_each_entry(
    connection: &Connection,
    runs: &[Run],
    progress: Progress<'_>,
    mut visit: impl FnMut(&[u8], &[Posting]) -> Result<()>,
) -> Result<()> {
    let lists = runs.iter().map(|run| RunReader::new(connection, run).blocks(&[], &[u8::MAX]));
    let lists = lists.collect::<Result<Vec<_>>>()?;
    let total = lists.iter().map(Vec::len).sum::<usize>() as u64;
    let mut done = 0;
    let mut advance = |(block, starts): &mut (Block, std::vec::IntoIter<BlockStart>)| -> Result<bool> {
        while !block.advance()? {
            let Some(start) = starts.next() else { return Ok(false) };
            *block = Block::read(connection, start.id)?;
            progress("rewriting indexes", done, total);
            done += 1;
        }
        Ok(true)
    };
    let (mut cursors, mut postings) = (Vec::new(), Vec::new());
    for starts in lists {
        let mut cursor = (Block::default(), starts.into_iter());
        cursors.extend(advance(&mut cursor)?.then_some(cursor));
    }
    while let Some(at) = (0..cursors.len()).min_by_key(|&at| &cursors[at].0.term) {
        postings.clear();
        cursors[at].0.decode(|posting| postings.push(posting))?;
        visit(&cursors[at].0.term, &postings)?;
        if !advance(&mut cursors[at])? {
            cursors.remove(at);
        }
    }
    Ok(())
}

/// Replaces consecutive runs by one, without the labels below `floor`.
pub(super) fn merge(connection: &Connection, runs: &[Run], floor: Label, progress: Progress<'_>) -> Result<()> {
    let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Ok(()) };
    if floor < last.labels.end {
        let mut writer = RunWriter::new(connection, first.labels.start.max(floor)..last.labels.end)?;
        let live = |posting: &Posting| posting.begin >= floor;
        for_each_entry(connection, runs, progress, |term, postings| {
            writer.push(term, postings.iter().copied().filter(live))
        })?;
        writer.finish()?;
    }
    for run in runs {
        connection.prepare_cached("DELETE FROM postings WHERE run = ?")?.execute([run.id])?;
        connection.prepare_cached("DELETE FROM runs WHERE id = ?")?.execute([run.id])?;
    }
    Ok(())
}

/// Merges the newest runs while there are enough of them that none outweighs the rest.
pub(super) fn tidy(connection: &Connection) -> Result<()> {
    loop {
        let runs = Run::all(connection)?;
        let is_due = |runs: &&[Run]| {
            let total: Label = runs.iter().map(Run::size).sum();
            runs.len() >= FAN_IN && total <= LARGEST_RUN && 4 * runs[0].size() <= total
        };
        match (0..runs.len()).map(|start| &runs[start..]).find(is_due) {
            Some(due) => merge(connection, due, 0, UNWATCHED)?,
            None => return Ok(()),
        }
    }
}
