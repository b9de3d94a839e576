//! What is known about each open frame, and the clauses that this wakes when the frame closes.
//!
//! This is next-of-kin (NoK) twig matching. A frame records that a fact holds, never the ways in
//! which it does, so recursion in a document costs no more than its depth.

use super::Tables;
use super::accepted::Accepted;
use super::armed::Armed;
use super::facts::{Facts, Loading};
use super::frames::Frames;
use super::scoped::{Scoped, Stamp};
use super::state::State;
use super::watchlist::Watchlist;
use crate::collections::Bits;
use crate::filter::compile::{
    Action, Anchor, Conditional, Fact, Literal, Op, Output, PackedAction, ProbeId, Program, Tests, ViewId,
};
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

impl Summary {
    #[inline]
    fn compares(&self, comparison: Comparison, bound: f64) -> bool {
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
    pub facts: Facts,
    armed: Armed,
    summaries: Scoped<ProbeId, Summary>,
    /// On the parent's frame: how many children each position probe has counted.
    counters: Scoped<ProbeId, u64>,
    /// What may happen once for a frame: finding its first node on a probe, or being given a position.
    once: Scoped<ProbeId, ()>,
    anchors: Vec<usize>,
    /// `None` while it is in use.
    work: Option<Box<Work>>,
}

/// Scratch space for closing a frame.
#[derive(Default)]
struct Work {
    loading: Loading,
    watchlist: Watchlist,
}

impl Ledger {
    pub fn new(program: &Program) -> Ledger {
        Ledger {
            frames: Frames::default(),
            accepted: Accepted::new(program.subscription_count),
            facts: Facts::new(program),
            armed: Armed::new(program),
            summaries: Scoped::new(program.probes.len()),
            counters: Scoped::new(program.probes.len()),
            once: Scoped::new(program.probes.len()),
            anchors: Vec::new(),
            work: None,
        }
    }

    pub fn begin_document(&mut self, program: &Program) {
        if self.frames.is_worn_out() {
            *self = Ledger::new(program);
        }
        self.facts.abandon(self.frames.stamps.len());
        self.armed.disarm(program, 0);
        self.frames.clear();
        self.accepted.clear();
        self.summaries.abandon();
        self.counters.abandon();
        self.once.abandon();
    }

    #[inline]
    fn aside_count(&self) -> usize {
        self.summaries.aside_count() + self.counters.aside_count() + self.once.aside_count()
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
            if program.intervals.has_any(probe) {
                self.frames.at_mut(depth).ranged.push(probe);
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

    /// Evaluates what is woken or polled at the innermost frame, and closes it.
    #[inline(always)]
    pub fn close(&mut self, tables: Tables<'_>, state: &State) {
        let depth = self.frames.depth();
        let is_asked = !state.polled.is_empty() || (!self.armed.is_empty() && !state.posts.is_empty());
        if is_asked || self.facts.has_any(depth) || !self.frames.at(depth).ranged.is_empty() || self.aside_count() > 0 {
            self.evaluate_frame(tables, state);
        }
        self.frames.stamps.pop();
    }

    #[inline(never)]
    fn evaluate_frame(&mut self, tables: Tables<'_>, state: &State) {
        let program = tables.program;
        let mut polled = state.polled.of(&tables.dfa.pools.polled);
        let mut posts = state.posts.of(&tables.dfa.pools.posts);
        self.summaries.restore(&self.frames.stamps);
        self.counters.restore(&self.frames.stamps);
        self.once.restore(&self.frames.stamps);
        let depth = self.frames.depth();
        let stamp = self.frames.stamps[depth];
        let mut work = self.work.take().unwrap_or_default();
        // A clause that gives the node a position marks facts on this same frame, which takes another turn.
        loop {
            work.watchlist.gather(program, self.facts.load(program, depth, &mut work.loading));
            if !self.armed.is_empty() {
                work.watchlist.gather_armed(program, &mut self.armed, std::mem::take(&mut posts));
            }
            let (accepted, others) = work.watchlist.passing(program, &self.facts);
            self.accepted.add_all(accepted.iter().copied().map(Bits::of));
            for &action in others {
                self.act(tables, action, stamp);
            }
            std::mem::take(&mut polled).iter().for_each(|&conditional| self.settle(tables, conditional, stamp));
            while let Some(probe) = self.frames.at_mut(depth).ranged.pop_if(|_| !self.facts.has_any(depth)) {
                let Summary { least, greatest, .. } = self.summaries.get(probe, stamp).copied().unwrap_or_default();
                program
                    .intervals
                    .overlapping(probe, least, greatest, &mut |conditional| self.settle(tables, conditional, stamp));
            }
            if !self.facts.has_any(depth) && self.frames.at(depth).ranged.is_empty() {
                break;
            }
        }
        self.armed.disarm(program, depth);
        self.facts.unload(&mut work.loading);
        self.work = Some(work);
    }

    fn settle(&mut self, tables: Tables<'_>, conditional: Conditional, stamp: Stamp) {
        if self.holds(tables.program.questions.get(conditional.question), stamp) {
            self.act(tables, conditional.action, stamp);
        }
    }

    #[inline(always)]
    fn act(&mut self, tables: Tables<'_>, action: PackedAction, stamp: Stamp) {
        match action.unpack() {
            Action::Accept(subscription) => self.accepted.add_all([Bits::of(subscription)]),
            Action::MarkAt(fact, depth) => self.facts.mark(depth as usize, fact),
            Action::Fire(clause) => self.fire(tables, tables.program.outputs.get(clause)),
            Action::Ask(conditional) => self.settle(tables, tables.program.conditionals[conditional], stamp),
        }
    }

    fn holds(&self, formula: &[Op], stamp: Stamp) -> bool {
        match formula[0] {
            Op::Fact(fact) => self.facts.has(fact),
            Op::Compares(probe, comparison, bound) => {
                self.summaries.get(probe, stamp).is_some_and(|summary| summary.compares(comparison, bound.get()))
            }
            Op::Differs(probe, literal) => {
                self.summaries.get(probe, stamp).is_some_and(|summary| summary.only != literal)
            }
            Op::Not => !self.holds(&formula[1..], stamp),
            Op::All(_) => Op::operands(formula).all(|operand| self.holds(operand, stamp)),
            Op::Any(_) => Op::operands(formula).any(|operand| self.holds(operand, stamp)),
        }
    }

    fn fire(&mut self, tables: Tables<'_>, outputs: &[Output]) {
        let depth = self.frames.depth();
        for output in outputs {
            match *output {
                Output::Accept(subscription) => self.accepted.add_all([Bits::of(subscription)]),
                Output::Mark(mark) => self.mark(tables, mark.anchor, mark.fact, depth),
                Output::Number(probe) => {
                    if self.claim(probe, depth) {
                        self.number(tables.program, probe);
                    }
                }
            }
        }
    }
}
