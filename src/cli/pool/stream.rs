//! Sharing one input of many documents among the threads.
//!
//! Threads start at guessed cuts. A piece counts only if the documents before it end exactly where
//! it starts; whatever no piece covers is read the ordinary way. Of a stream they take only what
//! has already arrived, so a live one is never held back.

use super::{Budget, Pool, Report, SharedFile};
use crate::Matcher;
use crate::input::Input;
use crate::xml::LineColumn;
use std::time::{Duration, Instant};

const LARGEST_READ: usize = 4 << 20;
/// Less than this is not worth starting threads for.
const SMALLEST_ROUND: usize = 32 << 10;
/// After a round that got less far into a file than this, as much is read the ordinary way.
/// That doubles with each such round in a row, up to the longest pause.
const POOR_ROUND: u64 = 2 << 20;
const LONGEST_PAUSE: u64 = 256 << 20;

/// Whole documents that follow each other.
#[derive(Clone, Copy)]
struct Stretch {
    start: u64,
    end: u64,
    /// Where their text ends, counted from its own start.
    extent: LineColumn,
}

struct Piece<R> {
    stretch: Stretch,
    report: R,
}

impl Pool {
    /// Answers every document of `input`, which reads `file` if there is one. `deliver` gets the
    /// reports in order, and empties them. `waited` tells how long reads have blocked since it was
    /// last asked.
    pub fn run<R: Report, E>(
        &mut self,
        input: &mut Input<'_>,
        file: Option<&SharedFile<'_>>,
        new_report: &(impl Fn() -> R + Sync),
        waited: impl Fn() -> Duration,
        mut deliver: impl FnMut(&mut R) -> Result<(), E>,
    ) -> Result<(), E> {
        let is_shared = self.matchers.len() > 1;
        if is_shared && input.has_many_documents() && file.is_none() {
            input.read_up_to(LARGEST_READ);
        }
        let (mut own, mut pieces, mut next_round_at, mut pause) = (new_report(), Vec::new(), 0, 0);
        loop {
            if is_shared
                && pieces.is_empty()
                && input.offset() >= next_round_at
                && let Some(arrived) = input.ahead().map(<[u8]>::len)
                && (file.is_some() || arrived >= SMALLEST_ROUND)
            {
                let done;
                (done, pieces) = self.share(input, file, new_report, &mut deliver)?;
                pass_over(done, input, file);
                // Little could be shared: do not search the same bytes again for each document.
                pause = match (file, done.end - done.start) {
                    (Some(_), ..POOR_ROUND) => (2 * pause).clamp(POOR_ROUND, LONGEST_PAUSE),
                    (None, 0) => arrived as u64,
                    _ => 0,
                };
                next_round_at = done.end + pause;
            }
            while let Some(mut piece) = pieces.pop_if(|piece| piece.stretch.start <= input.offset()) {
                if piece.stretch.start == input.offset() && input.is_between_documents() {
                    deliver(&mut piece.report)?;
                    pass_over(piece.stretch, input, file);
                }
            }
            let start = Instant::now();
            let Some(answer) = self.matchers[0].match_next(input) else { return Ok(()) };
            let is_error = answer.is_err();
            own.add(answer, start.elapsed().saturating_sub(waited()));
            deliver(&mut own)?;
            if is_error && let Some(skipped) = input.skip_broken() {
                own.add_skipped(skipped);
                deliver(&mut own)?;
            }
        }
    }

    /// One round. Returns what it has delivered, and the pieces after the first gap, last first.
    fn share<R: Report, E>(
        &mut self,
        input: &Input<'_>,
        file: Option<&SharedFile<'_>>,
        new_report: &(impl Fn() -> R + Sync),
        deliver: &mut impl FnMut(&mut R) -> Result<(), E>,
    ) -> Result<(Stretch, Vec<Piece<R>>), E> {
        let (offset, cutter) = (input.offset(), input.cutter());
        let answer = |matcher: &mut Matcher, start: u64, bytes: &[u8], budget: &Budget| {
            let (mut part, mut report) = (cutter.part(bytes), new_report());
            // An error is left for the ordinary reading, which knows its line and what follows it.
            let (length, _) = budget.fill(matcher, &mut part, &mut report, true);
            // Lines are counted in decoded text, so a reading that went further is done again.
            if part.offset() != length {
                part = cutter.part(&bytes[..length as usize]);
                while part.offset() < length && matcher.match_next(&mut part).is_some() {}
            }
            Piece { stretch: Stretch { start, end: start + length, extent: part.place() }, report }
        };
        let mut done = Stretch { start: offset, end: offset, extent: LineColumn::START };
        let take = |mut piece: Piece<R>, budget: &Budget| {
            if piece.stretch.start != done.end {
                return Ok(Some(piece));
            }
            done.end = piece.stretch.end;
            done.extent.advance_by(piece.stretch.extent);
            file.inspect(|file| file.leap_to(done.end));
            budget.release(&piece.report);
            deliver(&mut piece.report).map(|()| None)
        };
        let mut pieces = if let Some(file) = file {
            let task =
                |matcher: &mut _, (start, bytes): (u64, Vec<u8>), budget: &_| answer(matcher, start, &bytes, budget);
            self.round(file.parts_from(offset, cutter), task, take)?
        } else {
            let bytes = input.ahead().unwrap_or_default();
            let spacing = (bytes.len() / (16 * self.matchers.len())).clamp(4 << 10, 64 << 10);
            let parts = cutter.cuts(bytes, spacing).scan(0, |start, end| Some((std::mem::replace(start, end), end)));
            let task = |matcher: &mut _, (start, end), budget: &_| {
                answer(matcher, offset + start as u64, &bytes[start..end], budget)
            };
            self.round(parts, task, take)?
        };
        pieces.reverse();
        Ok((done, pieces))
    }
}

fn pass_over(stretch: Stretch, input: &mut Input<'_>, file: Option<&SharedFile<'_>>) {
    file.inspect(|file| file.leap_to(stretch.end));
    input.leap(stretch.end - stretch.start, stretch.extent);
}
