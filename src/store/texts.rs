//! Each subtree's own text, unparsed, with a marker where a child subtree was cut out.
//!
//! A block holds consecutive subtrees, each ended by a NUL. The markers, too, are characters that
//! XML and JSON forbid: U+0001 for a child without subtrees of its own, else U+0002, their number, U+0003.

use super::codec::{compress, decompress};
use super::database::Label;
use super::error::{Result, damaged};
use rusqlite::{Connection, OptionalExtension};
use std::collections::VecDeque;
use std::fmt::Write;
use std::ops::Range;
use std::rc::Rc;

const BLOCK_SIZE: usize = 64 << 10;
const CACHED_BLOCKS: usize = 8;

pub(super) fn push_marker(text: &mut String, subtrees_inside: usize) {
    match subtrees_inside {
        0 => text.push('\u{1}'),
        count => drop(write!(text, "\u{2}{count}\u{3}")),
    }
}

/// Splits off the text up to the first marker, and says how many labels that marker stands for.
fn take_piece<'a>(rest: &mut &'a str) -> Result<(&'a str, Label)> {
    let (text, marked) = rest.split_at(memchr::memchr2(1, 2, rest.as_bytes()).unwrap_or(rest.len()));
    let labels;
    (labels, *rest) = match marked.strip_prefix('\u{2}') {
        None => (Label::from(!marked.is_empty()), marked.get(1..).unwrap_or_default()),
        Some(counted) => (counted
            .split_once('\u{3}')
            .and_then(|(digits, after)| Some((1 + Label::from(digits.parse::<u32>().ok()?), after))))
        .ok_or_else(|| damaged("a subtree has a broken marker"))?,
    };
    Ok((text, labels))
}

/// A subtree's own text in pieces, each with the number of labels that were cut out after it.
pub(super) fn pieces(mut text: &str) -> Result<Vec<(&str, Label)>> {
    std::iter::from_fn(|| (!text.is_empty()).then(|| take_piece(&mut text))).collect()
}

/// Appends subtrees to the last block, and writes blocks as they fill.
#[derive(Default)]
pub(super) struct TextWriter {
    pub text: String,
    first: Label,
    next: Label,
}

impl TextWriter {
    /// Takes up the last block if it has room, so that small commits still compress well.
    pub fn resume(connection: &Connection, next: Label) -> Result<TextWriter> {
        let last =
            read_block(connection, next - 1)?.filter(|block| block.text.len() < BLOCK_SIZE && block.end() == next);
        Ok(last.map_or(TextWriter { text: String::new(), first: next, next }, |block| TextWriter {
            text: block.text,
            first: block.first,
            next,
        }))
    }

    /// What was pushed onto `text` since the last call is one subtree.
    pub fn end_subtree(&mut self, connection: &Connection) -> Result<()> {
        self.text.push('\0');
        self.next += 1;
        if self.text.len() >= BLOCK_SIZE { self.flush(connection) } else { Ok(()) }
    }

    pub fn flush(&mut self, connection: &Connection) -> Result<()> {
        if self.next > self.first {
            connection
                .prepare_cached("REPLACE INTO texts VALUES (?, ?)")?
                .execute((self.first, compress(self.text.as_bytes())?))?;
        }
        self.text.clear();
        self.first = self.next;
        Ok(())
    }
}

/// Deletes the subtrees below `floor`.
pub(super) fn prune(connection: &Connection, floor: Label) -> Result<()> {
    let straddling = read_block(connection, floor - 1)?.filter(|block| block.end() > floor);
    connection.execute("DELETE FROM texts WHERE first_label < ?", [floor])?;
    straddling.map_or(Ok(()), |block| {
        let text = block.text[block.starts[(floor - block.first) as usize]..].to_owned();
        TextWriter { text, first: floor, next: block.end() }.flush(connection)
    })
}

struct TextBlock {
    first: Label,
    text: String,
    /// Of each subtree, and then the text's end.
    starts: Vec<usize>,
}

impl TextBlock {
    fn end(&self) -> Label {
        self.first.saturating_add(self.starts.len() as Label - 1)
    }
}

/// The last block that starts at or before `label`.
fn read_block(connection: &Connection, label: Label) -> Result<Option<TextBlock>> {
    let mut select =
        connection.prepare_cached("SELECT * FROM texts WHERE first_label <= ? ORDER BY first_label DESC LIMIT 1")?;
    let Some((first, block)): Option<(Label, Vec<u8>)> = select.query_row([label], |row| row.try_into()).optional()?
    else {
        return Ok(None);
    };
    let text = String::from_utf8(decompress(&block)?).map_err(|_| damaged("a subtree is not text"))?;
    let starts = [0].into_iter().chain(memchr::memchr_iter(0, text.as_bytes()).map(|end| end + 1)).collect();
    Ok(Some(TextBlock { first, text, starts }))
}

/// One subtree's own text, markers included.
pub(super) struct OwnText {
    block: Rc<TextBlock>,
    range: Range<usize>,
}

impl OwnText {
    pub fn as_str(&self) -> &str {
        &self.block.text[self.range.clone()]
    }
}

pub(super) struct TextReader<'c> {
    connection: &'c Connection,
    recent: VecDeque<Rc<TextBlock>>,
}

impl<'c> TextReader<'c> {
    pub fn new(connection: &'c Connection) -> TextReader<'c> {
        TextReader { connection, recent: VecDeque::new() }
    }

    pub fn own(&mut self, label: Label) -> Result<OwnText> {
        let holds = |block: &TextBlock| (block.first..block.end()).contains(&label);
        let block = match self.recent.iter().find(|block| holds(block)) {
            Some(block) => block.clone(),
            None => {
                let block = Rc::new(
                    read_block(self.connection, label)?.filter(holds).ok_or_else(|| damaged("a subtree is missing"))?,
                );
                self.recent.truncate(CACHED_BLOCKS - 1);
                self.recent.push_front(block.clone());
                block
            }
        };
        let at = (label - block.first) as usize;
        Ok(OwnText { range: block.starts[at]..block.starts[at + 1] - 1, block })
    }

    /// Appends a subtree with all that was cut out of it, and returns how many subtrees that was.
    pub fn push_whole(&mut self, label: Label, out: &mut String) -> Result<Label> {
        let mut count = 1;
        self.push_part(label, out, |_, _| {
            count += 1;
            true
        })?;
        Ok(count)
    }

    /// Appends a subtree with those inside it that `includes` wants. That is asked in document order, with
    /// each one's range of labels, and may append something in the place of one that it leaves out.
    pub fn push_part(
        &mut self,
        label: Label,
        out: &mut String,
        mut includes: impl FnMut(Range<Label>, &mut String) -> bool,
    ) -> Result<()> {
        let (mut open, mut next) = (vec![self.own(label)?], label + 1);
        while let Some(text) = open.last_mut() {
            let mut rest = text.as_str();
            let (piece, cut) = take_piece(&mut rest)?;
            out.push_str(piece);
            text.range.start = text.range.end - rest.len();
            if cut == 0 {
                open.pop();
            } else if includes(next..next + cut, out) {
                open.push(self.own(next)?);
                next += 1;
            } else {
                next += cut;
            }
        }
        Ok(())
    }
}
