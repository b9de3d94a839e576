//! Reading the blocks of a run.

use super::codec::{decompress, take_bytes, take_varint};
use super::database::Label;
use super::error::{Result, damaged};
use super::runs::{Posting, Run};
use super::terms::has_ends;
use rusqlite::Connection;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

const CACHED_BLOCKS: usize = 32;

/// Steps through one block's entries.
#[derive(Clone, Default)]
pub(super) struct Block {
    bytes: Rc<Vec<u8>>,
    base: Label,
    pub term: Vec<u8>,
    postings: Range<usize>,
}

impl Block {
    pub fn read(connection: &Connection, id: i64) -> Result<Block> {
        let mut select = connection.prepare_cached("SELECT label, block FROM postings WHERE id = ?")?;
        let (base, block): (Label, Vec<u8>) = select.query_row([id], |row| row.try_into())?;
        Ok(Block { bytes: Rc::new(decompress(&block)?), base, ..Block::default() })
    }

    pub fn advance(&mut self) -> Result<bool> {
        let mut rest = &self.bytes[self.postings.end..];
        if rest.is_empty() {
            return Ok(false);
        }
        self.term.truncate(take_varint(&mut rest)? as usize);
        self.term.extend_from_slice(take_bytes(&mut rest)?);
        let length = take_bytes(&mut rest)?.len();
        self.postings = self.bytes.len() - rest.len() - length..self.bytes.len() - rest.len();
        Ok(true)
    }

    /// Visits the postings of the current entry.
    #[inline]
    pub fn decode(&self, visit: impl FnMut(Posting)) -> Result<()> {
        self.decode_entry(self.postings.clone(), has_ends(&self.term), visit)
    }

    /// Takes an entry's first label from its postings.
    fn take_first_label(&self, postings: &mut &[u8]) -> Result<Option<Label>> {
        let first = take_varint(postings)? as i64;
        Ok(self.base.checked_add(first >> 1 ^ -(first & 1)))
    }

    #[inline]
    fn decode_entry(&self, postings: Range<usize>, has_ends: bool, mut visit: impl FnMut(Posting)) -> Result<()> {
        let mut rest = &self.bytes[postings];
        let mut begin = self.take_first_label(&mut rest)?;
        loop {
            let size = if has_ends { take_varint(&mut rest)? as i64 } else { 0 };
            let posting = begin.and_then(|begin| Some(Posting { begin, end: begin.checked_add(size)? }));
            visit(posting.ok_or_else(|| damaged("a label is out of range"))?);
            if rest.is_empty() {
                return Ok(());
            }
            begin = begin.unwrap_or_default().checked_add(take_varint(&mut rest)? as i64);
        }
    }

    pub fn push_labels(&self, labels: &mut Vec<Label>) -> Result<()> {
        self.decode(|posting| labels.push(posting.begin))
    }
}

#[cfg(fuzzing)]
pub(super) fn decode_block(bytes: &[u8]) {
    let mut block = Block { bytes: Rc::new(bytes.to_vec()), ..Block::default() };
    while let Ok(true) = block.advance() {
        let _ = block.decode(drop);
    }
}

/// Where a block is kept, and what it starts with.
pub(super) struct BlockStart {
    pub id: i64,
    term: Vec<u8>,
    label: Label,
}

pub(super) struct RunReader<'c> {
    connection: &'c Connection,
    run: i64,
    /// Neighbouring paths have their short lists in one block.
    recent: RefCell<VecDeque<(i64, Block)>>,
}

impl<'c> RunReader<'c> {
    pub fn new(connection: &'c Connection, run: &Run) -> RunReader<'c> {
        RunReader { connection, run: run.id, recent: RefCell::default() }
    }

    /// The blocks that may hold terms from `low` to `high`.
    pub fn blocks(&self, low: &[u8], high: &[u8]) -> Result<Vec<BlockStart>> {
        let start = |row: &rusqlite::Row<'_>| Ok(BlockStart { id: row.get(0)?, term: row.get(1)?, label: row.get(2)? });
        let mut select = self.connection.prepare_cached(
            "SELECT id, term, label FROM postings WHERE run = ? AND term <= ? ORDER BY term DESC, label DESC",
        )?;
        let mut blocks = Vec::new();
        for block in select.query_map((self.run, high), start)? {
            blocks.push(block?);
            if *blocks[blocks.len() - 1].term < *low {
                break;
            }
        }
        blocks.reverse();
        Ok(blocks)
    }

    fn block(&self, id: i64) -> Result<Block> {
        let mut recent = self.recent.borrow_mut();
        if let Some((_, block)) = recent.iter().find(|known| known.0 == id) {
            return Ok(block.clone());
        }
        let block = Block::read(self.connection, id)?;
        recent.truncate(CACHED_BLOCKS - 1);
        recent.push_front((id, block.clone()));
        Ok(block)
    }

    /// Visits the entries whose terms are from `low` to `high`.
    pub fn scan(&self, low: &[u8], high: &[u8], mut visit: impl FnMut(&Block) -> Result<()>) -> Result<()> {
        for start in self.blocks(low, high)? {
            let mut block = self.block(start.id)?;
            while block.advance()? && *block.term <= *high {
                if *block.term >= *low {
                    visit(&block)?;
                }
            }
        }
        Ok(())
    }

    /// Visits one term's postings in order, from the entries whose ranges of labels `wants` accepts.
    pub fn list(&self, term: &[u8], wants: impl Fn(Range<Label>) -> bool, visit: impl FnMut(Posting)) -> Result<()> {
        self.list_with_margin(term, 0, wants, visit)
    }

    /// The same, and from so many entries on each side of those.
    pub fn list_with_margin(
        &self,
        term: &[u8],
        margin: usize,
        wants: impl Fn(Range<Label>) -> bool,
        mut visit: impl FnMut(Posting),
    ) -> Result<()> {
        let blocks = self.blocks(term, term)?;
        let first_label = |at: usize| match blocks.get(at) {
            Some(start) if at > 0 => start.label,
            Some(_) => Label::MIN,
            None => Label::MAX,
        };
        // The first label and the postings of each of the term's entries in one block.
        let mut entries = Vec::new();
        for (at, start) in blocks.iter().enumerate() {
            let around = first_label(at.saturating_sub(margin))..first_label(at + 1 + margin);
            if !wants(around.clone()) {
                continue;
            }
            let mut block = self.block(start.id)?;
            entries.clear();
            while block.advance()? && *block.term <= *term {
                if block.term == term {
                    let first = block.take_first_label(&mut &block.bytes[block.postings.clone()])?;
                    entries.push((first.ok_or_else(|| damaged("a label is out of range"))?, block.postings.clone()));
                }
            }
            for (at, (_, postings)) in entries.iter().enumerate() {
                let from = at.checked_sub(margin).map_or(around.start, |before| entries[before].0);
                if wants(from..entries.get(at + 1 + margin).map_or(around.end, |after| after.0)) {
                    block.decode_entry(postings.clone(), has_ends(term), &mut visit)?;
                }
            }
        }
        Ok(())
    }
}
