//! NoK matching: what is known about each open frame, and the nodes that it wakes.
//!
//! A frame records that a fact holds, never the ways in which it does, so recursion in a
//! document costs no more than its depth.

use super::accepted::Accepted;
use super::armed::Armed;
use super::dfa::{Dfa, State};
use super::facts::{Facts, Loading};
use super::frames::Frames;
use super::scoped::{Scoped, Stamp};
use super::sift::Sifter;
use crate::filter::compile::{
    Action, Anchor, Bits, Due, Edge, EdgeId, Fact, IDENTITY, Literal, NO_LITERAL, Op, Output, Program, Then,
};
use crate::xpath::Comparison;

/// What a frame saw on one edge. It answers any number of range and `!=` tests.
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

pub(super) struct Twigs {
    pub frames: Frames,
    pub accepted: Accepted,
    pub facts: Facts,
    armed: Armed,
    /// The rest are by edge.
    summaries: Scoped<Summary>,
    /// On the parent's frame: how many children each position edge has counted.
    counters: Scoped<u64>,
    /// What may happen once for a frame: finding its first node on an edge, or being counted.
    once: Scoped<()>,
    anchors: Vec<usize>,
    /// `None` while it is in use.
    work: Option<Box<Work>>,
}

/// Scratch space for closing a frame.
#[derive(Default)]
struct Work {
    loading: Loading,
    sifter: Sifter,
}

impl Twigs {
    pub fn new(program: &Program) -> Twigs {
        Twigs {
            frames: Frames::default(),
            accepted: Accepted::new(program.subscription_count),
            facts: Facts::new(program),
            armed: Armed::new(program),
            summaries: Scoped::new(program.edges.len()),
            counters: Scoped::new(program.edges.len()),
            once: Scoped::new(program.edges.len()),
            anchors: Vec::new(),
            work: None,
        }
    }

    pub fn begin_document(&mut self, program: &Program) {
        if self.frames.is_worn_out() {
            *self = Twigs::new(program);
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

    /// The innermost element's attributes have all been seen.
    #[inline]
    pub fn arm(&mut self, program: &Program) {
        if program.place_count > 0 {
            self.armed.arm(program, self.frames.depth(), self.facts.singles(self.frames.depth()));
        }
    }

    /// True the first time that it is asked for this edge and frame.
    #[inline]
    pub fn claim(&mut self, edge: EdgeId, depth: usize) -> bool {
        self.once.entry(edge, depth, &self.frames.stamps).1
    }

    /// Calls `visit` with each anchor of the node at `depth`.
    #[inline(always)]
    pub fn for_anchors(
        &mut self,
        program: &Program,
        dfa: &Dfa,
        anchor: Anchor,
        depth: usize,
        mut visit: impl FnMut(&mut Twigs, usize),
    ) {
        match anchor {
            Anchor::AtDepth(steps) | Anchor::Up(steps) => {
                let (steps, is_up) = (steps as usize, matches!(anchor, Anchor::Up(_)));
                visit(self, std::hint::select_unpredictable(is_up, depth.wrapping_sub(steps), steps));
            }
            Anchor::Loose(_) => self.for_loose_anchors(program, dfa, anchor, depth, visit),
        }
    }

    #[inline(never)]
    fn for_loose_anchors(
        &mut self,
        program: &Program,
        dfa: &Dfa,
        anchor: Anchor,
        depth: usize,
        mut visit: impl FnMut(&mut Twigs, usize),
    ) {
        let mut anchors = std::mem::take(&mut self.anchors);
        self.frames.find_anchors(program, dfa, anchor, depth, &mut anchors);
        anchors.iter().for_each(|&depth| visit(self, depth));
        self.anchors = anchors;
    }

    #[inline(always)]
    pub fn mark(&mut self, program: &Program, dfa: &Dfa, anchor: Anchor, fact: Fact, depth: usize) {
        self.for_anchors(program, dfa, anchor, depth, move |twigs, depth| twigs.facts.mark(depth, fact));
    }

    pub fn summarise(&mut self, program: &Program, edge: EdgeId, depth: usize, number: f64, literal: Literal) {
        let (summary, is_new) = self.summaries.entry(edge, depth, &self.frames.stamps);
        if is_new {
            *summary = Summary { least: f64::INFINITY, greatest: f64::NEG_INFINITY, has_nan: false, only: literal };
            if program.intervals.has_any(edge) {
                self.frames.at_mut(depth).ranged.push(edge);
            }
        }
        summary.least = summary.least.min(number);
        summary.greatest = summary.greatest.max(number);
        summary.has_nan |= number.is_nan();
        if summary.only != literal {
            summary.only = NO_LITERAL;
        }
    }

    /// Gives the innermost node its position on a position edge.
    pub fn count(&mut self, program: &Program, edge: EdgeId) {
        let depth = self.frames.depth();
        let (counter, _) = self.counters.entry(edge, depth - 1, &self.frames.stamps);
        *counter += 1;
        let position = *counter as f64;
        let literal = program.values.views[IDENTITY as usize].number(position);
        if let Some(fact) = program.values.facts.get(edge, &program.edges[edge as usize], literal) {
            self.facts.mark(depth, fact);
        }
        if program.edges[edge as usize].has(Edge::NUMBER_SUMMARY) {
            self.summarise(program, edge, depth, position, NO_LITERAL);
        }
    }

    /// Evaluates what is woken or polled at the innermost frame, and closes it.
    #[inline(always)]
    pub fn close(&mut self, program: &Program, dfa: &Dfa, state: &State) {
        let depth = self.frames.depth();
        let is_asked = !state.polled.is_empty() || (!self.armed.is_empty() && !state.places.is_empty());
        if is_asked || self.facts.has_any(depth) || !self.frames.at(depth).ranged.is_empty() || self.aside_count() > 0 {
            self.evaluate_frame(program, dfa, state);
        }
        self.frames.stamps.pop();
    }

    #[inline(never)]
    fn evaluate_frame(&mut self, program: &Program, dfa: &Dfa, state: &State) {
        let (mut polled, mut places) = (state.polled.of(&dfa.polled), state.places.of(&dfa.ids));
        self.summaries.restore(&self.frames.stamps);
        self.counters.restore(&self.frames.stamps);
        self.once.restore(&self.frames.stamps);
        let depth = self.frames.depth();
        let (stamp, mut work) = (self.frames.stamps[depth], self.work.take().unwrap_or_default());
        // A node that is counted wakes others on this same frame, so there may be further turns.
        loop {
            work.sifter.gather(program, self.facts.load(program, depth, &mut work.loading));
            if !self.armed.is_empty() {
                work.sifter.gather_armed(program, &mut self.armed, std::mem::take(&mut places));
            }
            let (accepted, others) = work.sifter.sift(program, &self.facts);
            self.accepted.add_all(accepted.iter().copied().map(Bits::of));
            for &then in others {
                self.act(program, dfa, then, stamp);
            }
            std::mem::take(&mut polled).iter().for_each(|&due| self.settle(program, dfa, due, stamp));
            while let Some(edge) = self.frames.at_mut(depth).ranged.pop_if(|_| !self.facts.has_any(depth)) {
                let Summary { least, greatest, .. } = self.summaries.get(edge, stamp).copied().unwrap_or_default();
                program.intervals.overlapping(edge, least, greatest, &mut |due| self.settle(program, dfa, due, stamp));
            }
            if !self.facts.has_any(depth) && self.frames.at(depth).ranged.is_empty() {
                break;
            }
        }
        self.armed.disarm(program, depth);
        self.facts.unload(&mut work.loading);
        self.work = Some(work);
    }

    fn settle(&mut self, program: &Program, dfa: &Dfa, due: Due, stamp: Stamp) {
        if self.holds(program.questions.get(due.question), stamp) {
            self.act(program, dfa, due.then, stamp);
        }
    }

    #[inline(always)]
    fn act(&mut self, program: &Program, dfa: &Dfa, then: Then, stamp: Stamp) {
        match then.action() {
            Action::Accept(subscription) => self.accepted.add_all([Bits::of(subscription)]),
            Action::MarkAt(fact, depth) => self.facts.mark(depth as usize, fact),
            Action::Fire(node) => self.fire(program, dfa, program.outputs.get(node)),
            Action::Ask(due) => self.settle(program, dfa, program.dues[due as usize], stamp),
        }
    }

    fn holds(&self, formula: &[Op], stamp: Stamp) -> bool {
        match formula[0] {
            Op::Fact(fact) => self.facts.has(fact),
            Op::Compares(edge, comparison, bits) => self
                .summaries
                .get(edge, stamp)
                .is_some_and(|summary| summary.compares(comparison, f64::from_bits(bits))),
            Op::Differs(edge, literal) => {
                self.summaries.get(edge, stamp).is_some_and(|summary| summary.only != literal)
            }
            Op::Not => !self.holds(&formula[1..], stamp),
            Op::All(_) => Op::operands(formula).all(|operand| self.holds(operand, stamp)),
            Op::Any(_) => Op::operands(formula).any(|operand| self.holds(operand, stamp)),
        }
    }

    fn fire(&mut self, program: &Program, dfa: &Dfa, outputs: &[Output]) {
        let depth = self.frames.depth();
        for output in outputs {
            match *output {
                Output::Accept(bits) => self.accepted.add_all([bits]),
                Output::Mark(mark) => self.mark(program, dfa, mark.anchor, mark.fact, depth),
                Output::Count(edge) => {
                    if self.claim(edge, depth) {
                        self.count(program, edge);
                    }
                }
            }
        }
    }
}
