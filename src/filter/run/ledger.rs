//! What is known about each open frame.
//!
//! This is next-of-kin (NoK) twig matching. A frame records that a fact holds, never the ways in
//! which it does, so recursion in a document costs no more than its depth.

use super::Tables;
use super::accepted::Accepted;
use super::armed::Armed;
use super::deriving::Deriving;
use super::facts::Facts;
use super::frames::Frames;
use super::rows::Rows;
use super::scoped::{Reusable, Scoped};
use super::state::State;
use super::tallies::Tallies;
use crate::Limits;
use crate::filter::compile::{Anchor, Fact, Literal, ProbeId, Program, SeriesId, Tests, ViewId};
use crate::plan::Readings;
use crate::xpath::Comparison;

/// What a frame saw on one probe. It answers any number of range and `!=` tests.
#[derive(Clone, Copy, Default)]
pub(super) struct Summary {
    least: f64,
    greatest: f64,
    has_nan: bool,
    /// The literal that every value was, if there is one.
    only: Literal,
}

impl Reusable for Summary {}

impl Summary {
    /// The least and the greatest number. If no value was one, they are infinity and minus infinity.
    #[inline]
    pub fn extremes(&self) -> (f64, f64) {
        (self.least, self.greatest)
    }

    #[inline]
    pub fn differs(&self, literal: Literal) -> bool {
        self.only != literal
    }

    #[inline]
    pub fn compares(&self, comparison: Comparison, bound: f64) -> bool {
        let has_number = self.least <= self.greatest;
        match comparison {
            Comparison::NotEqual => self.has_nan || self.least != bound || self.greatest != bound,
            Comparison::Less | Comparison::LessOrEqual => has_number && comparison.holds(self.least, bound),
            _ => has_number && comparison.holds(self.greatest, bound),
        }
    }
}

pub(super) struct Ledger {
    pub frames: Frames,
    pub accepted: Accepted,
    pub doubted: Accepted,
    pub facts: Facts,
    pub armed: Armed,
    pub tallies: Tallies,
    pub deriving: Deriving,
    /// Scratch space for the search of a template.
    pub readings: Readings,
    pub summaries: Scoped<ProbeId, Summary>,
    pub rows: Scoped<SeriesId, Rows>,
    /// On the parent's frame: how many children each position probe has counted.
    counters: Scoped<ProbeId, u64>,
    /// What may happen once for a frame: finding its first node on a probe, or being given a position.
    once: Scoped<ProbeId, ()>,
    anchors: Vec<usize>,
}

impl Ledger {
    pub fn new(program: &Program, limits: &Limits) -> Ledger {
        Ledger {
            frames: Frames::default(),
            accepted: Accepted::new(program.subscription_count),
            doubted: Accepted::new(if program.has_doubts { program.subscription_count } else { 0 }),
            facts: Facts::new(program),
            armed: Armed::new(program),
            tallies: Tallies::new(program, limits.max_value_size),
            deriving: Deriving::new(program, limits),
            readings: Readings::default(),
            summaries: Scoped::new(program.probes.len()),
            rows: Scoped::new(program.deferrals.series.len()),
            counters: Scoped::new(program.probes.len()),
            once: Scoped::new(program.probes.len()),
            anchors: Vec::new(),
        }
    }

    pub fn begin_document(&mut self, program: &Program) {
        self.facts.abandon(self.frames.stamps.len());
        self.armed.disarm(program, 0);
        self.frames.clear();
        self.accepted.clear();
        self.doubted.clear();
        self.summaries.abandon();
        self.rows.abandon();
        self.counters.abandon();
        self.once.abandon();
        self.tallies.begin_document(program);
        self.deriving.begin_document();
    }

    #[inline]
    fn aside_count(&self) -> usize {
        self.summaries.aside_count()
            + self.rows.aside_count()
            + self.counters.aside_count()
            + self.once.aside_count()
            + self.tallies.cells.aside_count()
    }

    /// Roughly, the bytes that the open frames hold beyond a fixed amount for each.
    #[inline]
    pub fn extra_bytes(&self) -> usize {
        self.facts.extra_bytes() + self.armed.bytes() + 64 * self.aside_count()
    }

    /// Arms the clauses whose gates are among the innermost element's attributes, which have all been seen.
    #[inline]
    pub fn arm(&mut self, program: &Program) {
        if program.post_count() > 0 {
            self.armed.arm(program, self.frames.depth(), self.facts.singles(self.frames.depth()));
        }
    }

    /// True the first time that it is asked for this probe and frame.
    #[inline]
    pub fn claim(&mut self, probe: ProbeId, depth: usize) -> bool {
        self.once.entry(probe, depth, &self.frames.stamps).1
    }

    /// Calls `visit` with each anchor of the node at `depth`.
    #[inline(always)]
    pub fn for_anchors(
        &mut self,
        tables: Tables<'_>,
        anchor: Anchor,
        depth: usize,
        mut visit: impl FnMut(&mut Ledger, usize),
    ) {
        match anchor {
            Anchor::AtDepth(steps) | Anchor::Up(steps) => {
                let is_up = matches!(anchor, Anchor::Up(_));
                let steps = steps as usize;
                visit(self, std::hint::select_unpredictable(is_up, depth.wrapping_sub(steps), steps));
            }
            Anchor::Loose(_) => self.for_loose_anchors(tables, anchor, depth, visit),
        }
    }

    #[inline(never)]
    fn for_loose_anchors(
        &mut self,
        tables: Tables<'_>,
        anchor: Anchor,
        depth: usize,
        mut visit: impl FnMut(&mut Ledger, usize),
    ) {
        let mut anchors = std::mem::take(&mut self.anchors);
        self.frames.find_anchors(tables, anchor, depth, &mut anchors);
        anchors.iter().for_each(|&depth| visit(self, depth));
        self.anchors = anchors;
    }

    #[inline(always)]
    pub fn mark(&mut self, tables: Tables<'_>, anchor: Anchor, fact: Fact, depth: usize) {
        self.for_anchors(tables, anchor, depth, move |ledger, depth| ledger.facts.mark(depth, fact));
    }

    pub fn summarise(&mut self, program: &Program, probe: ProbeId, depth: usize, number: f64, literal: Literal) {
        let (summary, is_new) = self.summaries.entry(probe, depth, &self.frames.stamps);
        if is_new {
            *summary = Summary { least: f64::INFINITY, greatest: f64::NEG_INFINITY, has_nan: false, only: literal };
            if program.probes[probe].has_value != Fact::ALWAYS {
                self.facts.mark(depth, program.probes[probe].has_value);
            }
        }
        summary.least = summary.least.min(number);
        summary.greatest = summary.greatest.max(number);
        summary.has_nan |= number.is_nan();
        if summary.only != literal {
            summary.only = Literal::NONE;
        }
    }

    /// Gives the innermost node its position on a position probe.
    pub fn number(&mut self, program: &Program, probe: ProbeId) {
        let depth = self.frames.depth();
        let (counter, _) = self.counters.entry(probe, depth - 1, &self.frames.stamps);
        *counter += 1;
        let position = *counter as f64;
        let literal = program.values.views[ViewId::IDENTITY].number(position);
        if let Some(fact) = program.values.facts.get(probe, &program.probes[probe], literal) {
            self.facts.mark(depth, fact);
        }
        if program.probes[probe].tests.has_any(Tests::NUMBER_SUMMARY) {
            self.summarise(program, probe, depth, position, Literal::NONE);
        }
    }

    /// Whether anything can follow from closing the innermost frame, which is in `state`.
    #[inline(always)]
    pub fn has_work_at(&self, state: &State) -> bool {
        let is_asked = !state.polled.is_empty() || (!self.armed.is_empty() && !state.posts.is_empty());
        is_asked || self.facts.has_any(self.frames.depth()) || self.aside_count() > 0
    }

    /// Lets the innermost frame's summaries, tallies and derived values be read.
    #[inline]
    pub fn restore_innermost(&mut self) {
        self.summaries.restore(&self.frames.stamps);
        self.rows.restore(&self.frames.stamps);
        self.counters.restore(&self.frames.stamps);
        self.once.restore(&self.frames.stamps);
        self.tallies.cells.restore(&self.frames.stamps);
        self.deriving.forget();
    }

    #[inline(always)]
    pub fn pop_frame(&mut self) {
        self.tallies.release(self.frames.at(self.frames.depth()).tallied_bytes);
        self.frames.stamps.pop();
    }
}
