//! Letting a live filter's newer layers sleep through the documents that cannot match them.
//!
//! Each layer costs a run over the events, however few subscriptions it has. So a newer layer has
//! a [`Screen`]: the names and values without which none of its subscriptions can match. While
//! the oldest layer runs, [`Sightings`] notes those that occur. A layer whose screen admits them
//! gets a second reading of the document. One that is admitted often runs in the first instead.

mod keys;
mod sightings;
mod terms;

#[cfg(test)]
mod tests;

pub(super) use terms::{Screen, ScreenBuilder};

use super::runs::Runs;
use crate::xml::{DocumentError, Handler, Input, Parser, Refusal, StartTag};
use sightings::Sightings;

/// Kinds of document are told apart by their root's name, as far as this many slots allow.
const ROOT_SLOTS: usize = 16;
/// A moving average of how often a screen admits, out of 256. From here on, second readings cost
/// more than sleeping saves.
const TOO_OFTEN: u8 = 96;

/// One matcher's use of the screens.
#[derive(Default)]
pub(super) struct Screening {
    sightings: Sightings,
    /// The version whose screens `sightings` looks out for.
    version: Option<u64>,
    /// By layer and root slot.
    odds: Vec<[u8; ROOT_SLOTS]>,
    #[cfg(test)]
    pub slept_and_woken: [usize; 2],
}

/// The oldest layer holds most subscriptions, and always runs.
fn screen_at(runs: &Runs, at: usize) -> Option<&Screen> {
    runs.all[at].segment.screen.as_ref().filter(|_| at > 0)
}

impl Screening {
    pub fn can_help(runs: &Runs) -> bool {
        (1..runs.all.len()).any(|at| screen_at(runs, at).is_some())
    }

    /// Leaves `runs` with their answers for `document`, which is all of `input`. One that sleeps
    /// holds no value, and so cannot pass a limit.
    pub fn read(
        &mut self,
        runs: &mut Runs,
        parser: &mut Parser,
        input: &mut Input<'_>,
        document: &[u8],
    ) -> Result<(), DocumentError> {
        if self.version.replace(runs.filter.0.number) != Some(runs.filter.0.number) {
            self.sightings.look_out_for((0..runs.all.len()).filter_map(|at| screen_at(runs, at)));
            self.odds.resize(self.odds.len().max(runs.all.len()), [0; ROOT_SLOTS]);
        }
        // Both readings must see one version.
        let follows = runs.follows.take();
        let mut first = FirstReading { runs, screening: self, root_slot: None };
        let mut result = input.only(parser, true, &mut first);
        if let (Ok(()), Some(root_slot)) = (&result, first.root_slot)
            && self.wake_the_admitted(runs, root_slot)
        {
            result = parser.read(document, runs);
        }
        runs.all.iter_mut().for_each(|run| run.is_awake = true);
        runs.follows = follows;
        result
    }

    /// Leaves awake only the runs that need a second reading, and says whether there is one.
    fn wake_the_admitted(&mut self, runs: &mut Runs, root_slot: usize) -> bool {
        for at in 0..runs.all.len() {
            let is_admitted = screen_at(runs, at).is_some_and(|screen| self.sightings.pass(screen));
            let odds = &mut self.odds[at][root_slot];
            *odds = *odds - odds.div_ceil(8) + if is_admitted { 31 } else { 0 };
            let has_slept = !runs.all[at].is_awake;
            runs.all[at].is_awake = has_slept && is_admitted;
            #[cfg(test)]
            {
                self.slept_and_woken[usize::from(is_admitted)] += usize::from(has_slept);
            }
        }
        runs.all.iter().any(|run| run.is_awake)
    }
}

struct FirstReading<'a> {
    runs: &'a mut Runs,
    screening: &'a mut Screening,
    root_slot: Option<usize>,
}

impl FirstReading<'_> {
    fn at_root(&mut self, name: &str) {
        let root_slot = self.screening.sightings.begin(name) as usize % ROOT_SLOTS;
        self.root_slot = Some(root_slot);
        for at in 0..self.runs.all.len() {
            let may_sleep = screen_at(self.runs, at).is_some() && self.screening.odds[at][root_slot] < TOO_OFTEN;
            self.runs.all[at].is_awake = !may_sleep;
        }
    }
}

impl Handler for FirstReading<'_> {
    fn begin(&mut self) {
        self.runs.begin();
    }

    #[inline]
    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        if self.root_slot.is_none() {
            self.at_root(tag.name().local);
        }
        self.screening.sightings.start(tag);
        self.runs.start(tag)
    }

    #[inline]
    fn end(&mut self) -> Result<(), Refusal> {
        self.screening.sightings.end();
        self.runs.end()
    }

    #[inline]
    fn wants_text(&self) -> bool {
        self.screening.sightings.wants_text() || self.runs.wants_text()
    }

    #[inline]
    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        self.screening.sightings.text(piece);
        self.runs.text(piece)
    }

    fn comment(&mut self, text: &str) -> Result<(), Refusal> {
        self.runs.comment(text)
    }

    fn instruction(&mut self, target: &str, data: &str) -> Result<(), Refusal> {
        self.runs.instruction(target, data)
    }
}
