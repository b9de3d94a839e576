//! What the open frames keep of the nodes below them, as inputs for derived values.

use super::frames::Frames;
use super::scoped::{Reusable, Scoped, Stamp};
use crate::collections::IdVec;
use crate::filter::compile::{Program, Tally, TallyId};
use crate::plan::Aggregate;

/// Cells keep their buffers from frame to frame. Between documents, more than this is given back.
const KEPT_BETWEEN_DOCUMENTS: usize = 4 << 20;

/// One frame's tally.
#[derive(Default)]
pub(super) struct Cell {
    /// A count, a sum without `unadded`, or the number or length that was picked.
    number: f64,
    /// The node that a first value is from. The default says that there has been none.
    source: Stamp,
    /// A first value, or all values with a NUL after each.
    pub text: String,
    /// The numbers of a sum that wait for those of earlier nodes, or for an outer tally.
    unadded: Vec<(Stamp, f64)>,
    /// Whether something was left out, because the tallies had reached their limit.
    pub has_overflowed: bool,
}

impl Reusable for Cell {
    #[inline]
    fn reset(&mut self) {
        self.number = 0.0;
        self.source = Stamp::default();
        self.text.clear();
        self.unadded.clear();
        self.has_overflowed = false;
    }
}

impl Cell {
    pub const EMPTY: &'static Cell =
        &Cell { number: 0.0, source: Stamp::NONE, text: String::new(), unadded: Vec::new(), has_overflowed: false };

    /// Whether its number is whole, and needs no adding up.
    #[inline]
    pub fn is_ready(&self) -> bool {
        !self.has_overflowed && self.unadded.is_empty()
    }

    /// The tally's value, for the aggregates that are numbers.
    #[inline]
    pub fn number(&self, aggregate: Aggregate) -> f64 {
        match aggregate {
            Aggregate::Least | Aggregate::Greatest | Aggregate::FirstNumber if self.source == Stamp::NONE => f64::NAN,
            Aggregate::Sum if !self.unadded.is_empty() => added_in_order(self.number, &mut self.unadded.clone()),
            _ => self.number,
        }
    }

    fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&self.unadded[..])
    }

    fn capacity(&self) -> usize {
        self.text.capacity() + self.unadded.capacity() * size_of::<(Stamp, f64)>()
    }
}

fn added_in_order(start: f64, numbers: &mut [(Stamp, f64)]) -> f64 {
    numbers.sort_unstable_by_key(|pair| pair.0);
    numbers.iter().fold(start, |sum, pair| sum + pair.1)
}

/// What one node adds to a tally: its own value, or its tally of the nodes below it.
#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    number: f64,
    source: Stamp,
    text: &'a str,
    /// `None` if it is the node's own value.
    unadded: Option<&'a [(Stamp, f64)]>,
    has_overflowed: bool,
}

impl<'a> Sample<'a> {
    /// `number` is 1 for a count, and the length for a length.
    #[inline]
    pub fn own(source: Stamp, number: f64, text: &'a str) -> Sample<'a> {
        Sample { number, source, text, unadded: None, has_overflowed: false }
    }

    pub fn gathered(cell: &'a Cell) -> Sample<'a> {
        let Cell { number, source, has_overflowed, .. } = *cell;
        Sample { number, source, text: &cell.text, unadded: Some(&cell.unadded), has_overflowed }
    }
}

pub(super) struct Tallies {
    pub cells: Scoped<TallyId, Cell>,
    /// The last node that a clause has added to each tally. A clause can be woken more than once.
    pub last_fed_by: IdVec<TallyId, Stamp>,
    /// The bytes in the open frames' cells, and the most there may be.
    held: usize,
    limit: usize,
    /// The bytes that buffers have grown by since the cells were made.
    grown: usize,
}

impl Tallies {
    pub fn new(program: &Program, limit: usize) -> Tallies {
        let count = program.tallies.len();
        Tallies { cells: Scoped::new(count), last_fed_by: IdVec::filled(count, Stamp::NONE), held: 0, limit, grown: 0 }
    }

    pub fn begin_document(&mut self, program: &Program) {
        if self.grown > KEPT_BETWEEN_DOCUMENTS {
            *self = Tallies::new(program, self.limit);
        }
        self.cells.abandon();
        self.held = 0;
    }

    /// A frame that held so many bytes has closed.
    #[inline(always)]
    pub fn release(&mut self, bytes: usize) {
        self.held -= bytes;
    }

    /// Adds what the innermost node has to the tally of the frame at `anchor`.
    #[inline]
    pub fn add(&mut self, id: TallyId, tally: &Tally, frames: &mut Frames, anchor: usize, sample: Sample<'_>) {
        let cell = self.cells.entry(id, anchor, &frames.stamps).0;
        let before = cell.bytes();
        let capacity = cell.capacity();
        if tally.is_last_only {
            cell.reset();
        }
        let is_first = sample.source != Stamp::NONE && (cell.source == Stamp::NONE || sample.source < cell.source);
        let has_room = self.held + sample.text.len() + size_of_val(sample.unadded.unwrap_or_default()) <= self.limit;
        match tally.aggregate {
            Aggregate::Count => cell.number += sample.number,
            Aggregate::Least | Aggregate::Greatest if sample.source == Stamp::NONE => {}
            Aggregate::Least | Aggregate::Greatest => {
                let best = if tally.aggregate == Aggregate::Least { f64::min } else { f64::max };
                cell.number = best(cell.number(tally.aggregate), sample.number);
                cell.source = sample.source;
            }
            Aggregate::First(_) | Aggregate::FirstNumber | Aggregate::FirstLength if !is_first => {}
            Aggregate::First(_) | Aggregate::FirstNumber | Aggregate::FirstLength => {
                cell.reset();
                cell.number = sample.number;
                cell.source = sample.source;
                cell.text.push_str(if has_room { sample.text } else { "" });
                cell.has_overflowed = sample.has_overflowed || (!has_room && !sample.text.is_empty());
            }
            Aggregate::Values | Aggregate::Sum if !has_room || sample.has_overflowed => cell.has_overflowed = true,
            Aggregate::Values => cell.text.extend([sample.text, if sample.unadded.is_none() { "\0" } else { "" }]),
            Aggregate::Sum => {
                let is_earlier_node_open = tally.nesting.is_some_and(|label| {
                    (anchor + 1..frames.depth()).any(|depth| label.admits(frames.at(depth).symbol))
                });
                cell.unadded.extend(sample.unadded.unwrap_or(&[(sample.source, sample.number)]));
                if !tally.is_partial && !is_earlier_node_open {
                    cell.number = added_in_order(cell.number, &mut cell.unadded);
                    cell.unadded.clear();
                }
            }
        }
        self.grown += cell.capacity() - capacity;
        self.held = self.held + cell.bytes() - before;
        let frame = frames.at_mut(anchor);
        frame.tallied_bytes = frame.tallied_bytes + cell.bytes() - before;
    }
}
