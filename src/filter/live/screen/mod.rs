//! Letting a live filter's newer layers sleep through the documents that cannot match them.
//!
//! Each layer costs a pass over the events, however few subscriptions it has. So a newer layer has
//! a [`Screen`]: the names, values, keywords and ranges without which none of its subscriptions can match.
//! While the oldest layer runs, [`Sightings`] notes those that occur, also in that layer's derived values.
//! A layer whose screen admits them
//! gets a second reading of the document. One that is admitted often runs in the first instead.

mod index;
mod keys;
mod sightings;
mod terms;

#[cfg(test)]
mod tests;

pub(crate) use index::{Screen, ScreenBuilder, Standing};

use crate::filter::engines::Engines;
use crate::input::{Document, Input, Reader};
use crate::xml::{About, DocumentError, Handler, Refusal, StartTag};
use sightings::Sightings;

/// Kinds of document are told apart by their root's name, as far as this many slots allow.
const ROOT_SLOTS: usize = 16;
/// A moving average of how often a screen admits, out of 256. From here on, second readings cost
/// more than sleeping saves.
const TOO_OFTEN: u8 = 96;
/// The screen of a layer that has run anyway is asked for one document in so many, to keep that average.
const ASKED_EVERY: u8 = 4;

/// One matcher's use of the screens.
#[derive(Default)]
pub(in crate::filter) struct Screening {
    sightings: Sightings,
    /// The version whose screens `sightings` looks out for.
    version: Option<u64>,
    /// By layer: whether it has a screen that can be used in that version.
    is_screened: Vec<bool>,
    /// By layer and root slot.
    odds: Vec<[u8; ROOT_SLOTS]>,
    /// By root slot, a count of the documents.
    seen: [u8; ROOT_SLOTS],
    #[cfg(test)]
    pub slept_and_woken: [usize; 2],
}

/// The oldest layer holds most subscriptions, and always runs.
fn screen_at(engines: &Engines, at: usize) -> Option<&Screen> {
    engines.all[at].segment.screen.as_ref().filter(|_| at > 0)
}

impl Screening {
    pub fn can_help(engines: &Engines) -> bool {
        (1..engines.all.len()).any(|at| screen_at(engines, at).is_some())
    }

    /// Leaves `engines` with their answers for `document`, which is all of `input`. A layer that
    /// sleeps collects no values, so it cannot make the document fail on a limit.
    pub fn read(
        &mut self,
        engines: &mut Engines,
        reader: &mut Reader,
        input: &mut Input<'_>,
        document: Document<'_>,
    ) -> Result<(), DocumentError> {
        if self.version.replace(engines.filter.0.number) != Some(engines.filter.0.number) {
            self.sightings.look_out_for_nothing();
            let standing = &engines.all[0].segment.standing;
            let is_usable =
                |at| screen_at(engines, at).is_some_and(|screen| self.sightings.look_out_for(screen, standing));
            self.is_screened = (0..engines.all.len()).map(is_usable).collect();
            self.odds.resize(self.odds.len().max(engines.all.len()), [0; ROOT_SLOTS]);
        }
        if self.sightings.wants_derived_values() {
            engines.all[0].engine.value_log();
        }
        // Both readings must see one version.
        let follows = engines.follows.take();
        let mut first = FirstReading { engines, screening: self, about: document.about, root_slot: None };
        let mut result = reader.only(input, usize::MAX, &mut first);
        if let (Ok(()), Some(root_slot)) = (&result, first.root_slot)
            && self.wake_the_admitted(engines, root_slot)
        {
            result =
                reader.read_document(Document { options: input.document_options(), ..document }, engines).map(drop);
        }
        engines.all.iter_mut().for_each(|layer| layer.is_awake = true);
        engines.follows = follows;
        result
    }

    /// Leaves awake only the engines that need a second reading, and says whether there is one.
    fn wake_the_admitted(&mut self, engines: &mut Engines, root_slot: usize) -> bool {
        self.sightings.finish(self.sightings.wants_derived_values().then(|| engines.all[0].engine.value_log()));
        self.seen[root_slot] = (self.seen[root_slot] + 1) % ASKED_EVERY;
        for at in 0..engines.all.len() {
            let has_slept = !std::mem::replace(&mut engines.all[at].is_awake, false);
            if !has_slept && self.seen[root_slot] != 0 {
                continue;
            }
            let is_admitted = screen_at(engines, at)
                .filter(|_| self.is_screened[at])
                .is_some_and(|screen| self.sightings.pass(screen));
            let odds = &mut self.odds[at][root_slot];
            *odds = *odds - odds.div_ceil(8) + if is_admitted { 31 } else { 0 };
            engines.all[at].is_awake = has_slept && is_admitted;
            #[cfg(test)]
            {
                self.slept_and_woken[usize::from(is_admitted)] += usize::from(has_slept);
            }
        }
        engines.all.iter().any(|layer| layer.is_awake)
    }
}

struct FirstReading<'a> {
    engines: &'a mut Engines,
    screening: &'a mut Screening,
    about: About<'a>,
    root_slot: Option<usize>,
}

impl FirstReading<'_> {
    fn at_root(&mut self, name: &str) {
        let root_slot = self.screening.sightings.begin(name) as usize % ROOT_SLOTS;
        self.root_slot = Some(root_slot);
        self.screening.sightings.about(self.about);
        for at in 0..self.engines.all.len() {
            let may_sleep = self.screening.is_screened[at] && self.screening.odds[at][root_slot] < TOO_OFTEN;
            self.engines.all[at].is_awake = !may_sleep;
        }
    }
}

impl Handler for FirstReading<'_> {
    fn begin(&mut self) {
        self.engines.begin();
    }

    fn about(&mut self, about: About<'_>) {
        self.engines.about(about);
    }

    #[inline]
    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        if self.root_slot.is_none() {
            self.at_root(tag.name().local);
        }
        self.screening.sightings.start(tag);
        self.engines.start(tag)
    }

    #[inline]
    fn end(&mut self) -> Result<(), Refusal> {
        self.screening.sightings.end();
        self.engines.end()
    }

    #[inline]
    fn wants_text(&self) -> bool {
        self.screening.sightings.wants_text() || self.engines.wants_text()
    }

    #[inline]
    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        self.screening.sightings.text(piece);
        self.engines.text(piece)
    }

    fn comment(&mut self, text: &str) -> Result<(), Refusal> {
        self.engines.comment(text)
    }

    fn instruction(&mut self, target: &str, data: &str) -> Result<(), Refusal> {
        self.engines.instruction(target, data)
    }
}
