//! From events to frames.

use super::accepted::Accepted;
use super::closing::{Closing, Scratch};
use super::deriving::{OnTree, ValueLog};
use super::dfa::{CacheStats, Dfa};
use super::ledger::Ledger;
use super::lookup::{Lookup, Target};
use super::replay::Trail;
use super::scoped::Stamp;
use super::state::StateId;
use super::text::{Capture, Text};
use super::{Tables, prefetch};
use crate::Limits;
use crate::collections::{Bits, Span};
use crate::filter::budget::{Budget, Meter};
use crate::filter::compile::{Anchor, DerivedId, ProbeId, Probed, Program, SubscriptionIndex, Symbol, Tests, ViewId};
use crate::filter::version::Layer;
use crate::plan::{HopKind, Property};
use crate::tree::EvaluationError;
use crate::xml::{About, Attribute, Name, Refusal, StartTag};

const NO_NAME: Name<'static> = Name { qualified: "", local: "", namespace: "" };

/// Says that an open node is the first on a probe's path from the frame at `anchor`.
#[derive(Clone, Copy)]
struct Claim {
    probe: ProbeId,
    anchor: usize,
}

/// Every call is given the program that the engine was made for.
pub(crate) struct Engine {
    pub(super) dfa: Dfa,
    pub(super) ledger: Ledger,
    text: Text,
    lookup: Lookup,
    scratch: Scratch,
    pub(super) trail: Trail,
    /// The open nodes' claims, outermost first.
    claims: Vec<Claim>,
    /// The current tag's attributes, with their states if those are cached.
    steps: Vec<(Symbol, Option<StateId>)>,
    /// The innermost frame's state.
    pub(super) state: StateId,
    /// Open elements below the innermost frame, in which nothing can match.
    ignored: usize,
    /// Whether the innermost frame is a text node's.
    in_text: bool,
    pub(super) limits: Limits,
}

impl Engine {
    pub fn new(program: &Program, limits: &Limits) -> Engine {
        Engine {
            dfa: Dfa::new(program, limits.dfa_cache_size),
            ledger: Ledger::new(program, limits),
            text: Text::default(),
            lookup: Lookup::new(),
            scratch: Scratch::default(),
            trail: Trail::default(),
            claims: Vec::new(),
            steps: Vec::new(),
            state: StateId::DOCUMENT,
            ignored: 0,
            in_text: false,
            limits: limits.clone(),
        }
    }

    pub fn cache_stats(&self) -> CacheStats {
        self.dfa.stats()
    }

    pub fn missed_name(&self) -> Option<&(String, String)> {
        self.dfa.missed_name.as_ref()
    }

    pub fn exponent_hint(&self) -> Option<&str> {
        self.lookup.exponent_hint.as_deref()
    }

    pub fn accepted(&self) -> &Accepted {
        &self.ledger.accepted
    }

    pub fn accepted_mut(&mut self) -> &mut Accepted {
        &mut self.ledger.accepted
    }

    /// The derived values that could not be computed. Their users are among the accepted, undecided.
    pub fn failures(&self) -> &[(DerivedId, EvaluationError)] {
        &self.ledger.deriving.failures
    }

    /// The standing values of the current document. They are logged from the first call on.
    pub fn value_log(&mut self) -> &ValueLog {
        self.ledger.deriving.log.get_or_insert_default()
    }

    /// Gives each payer of the layer its budget for the next document's derived values.
    #[inline]
    pub(in crate::filter) fn open_accounts(&mut self, program: &Program, layer: &Layer, version: u64, budget: Budget) {
        if layer.segment.roster.has_budgets() {
            let meter = self.ledger.deriving.meter.get_or_insert_with(|| Box::new(Meter::new(program, layer, version)));
            meter.begin_document(layer, version, budget.steps);
        }
    }

    pub fn begin_document(&mut self, program: &Program) {
        self.open_document(program);
        self.capture_if_tested(program);
    }

    #[inline]
    pub fn about(&mut self, program: &Program, about: About<'_>) {
        if program.nfa.names.has_message_labels {
            about.each(|name, value| {
                let symbol = program.nfa.names.symbol(HopKind::Attribute, name.namespace, name.local);
                self.framed_attribute(program, symbol, Attribute { name, value, is_id: false });
            });
            self.ledger.arm(program);
        }
    }

    pub(super) fn open_document(&mut self, program: &Program) {
        if self.ledger.frames.is_worn_out() {
            let kept = (self.ledger.deriving.log.take(), self.ledger.deriving.meter.take());
            *self = Engine::new(program, &self.limits);
            (self.ledger.deriving.log, self.ledger.deriving.meter) = kept;
        }
        self.dfa.begin_document(program);
        self.ledger.begin_document(program);
        self.text.clear();
        self.text.postpone_fold(self.limits.max_value_size);
        self.claims.clear();
        self.lookup.has_seen_exponent = false;
        self.state = StateId::DOCUMENT;
        self.ignored = 0;
        self.in_text = false;
        self.ledger.frames.push(StateId::DOCUMENT, Symbol::TEXT, 0);
        let state = &self.dfa.states[StateId::DOCUMENT];
        self.ledger.accepted.add_all(state.accepts.of(&self.dfa.pools.accepts).iter().copied());
        if !state.early_probes.is_empty() {
            self.run_early_probes(program, NO_NAME);
        }
    }

    pub fn end_document(&mut self, program: &Program) {
        self.end_text(program);
        self.deliver_capture(program);
        self.close_document(program, None);
    }

    pub(super) fn close_document<'t>(&mut self, program: &'t Program, tree: Option<&mut OnTree<'t>>) {
        self.close_frame(program, tree);
        let Ledger { accepted, deriving, .. } = &mut self.ledger;
        accepted.add_all(
            deriving.failures.iter().flat_map(|failure| program.users.get(failure.0)).map(|&user| Bits::of(user)),
        );
        accepted.seal();
        self.ledger.doubted.seal();
    }

    /// The subscriptions whose answers a hazard has left open.
    pub fn doubted(&self) -> impl Iterator<Item = SubscriptionIndex> {
        self.ledger.doubted.iter().filter(|&index| !self.ledger.accepted.contains(index))
    }

    /// Whether a tested value was a number in XPath 3.1 and none in 1.0, as `1e3` and `+5` are.
    pub fn has_seen_exponent(&self) -> bool {
        self.lookup.has_seen_exponent
    }

    #[inline(always)]
    pub(super) fn cares_about(&self, kind: HopKind) -> bool {
        self.dfa.states[self.state].cares_about(kind)
    }

    #[inline]
    pub fn start(&mut self, program: &Program, tag: &StartTag<'_>) {
        self.end_text(program);
        if self.ignored > 0 || !self.cares_about(HopKind::Element) {
            self.ignored += 1;
            return;
        }
        let name = tag.name();
        if !self.enter(program, program.nfa.names.symbol(HopKind::Element, name.namespace, name.local), || name) {
            self.ignored = 1;
            return;
        }
        self.capture_if_tested(program);
        if self.cares_about(HopKind::Attribute) {
            self.attributes(program, tag);
            self.ledger.arm(program);
        }
    }

    /// All their states are asked for before any is used, so that the cache misses overlap.
    #[inline(never)]
    fn attributes(&mut self, program: &Program, tag: &StartTag<'_>) {
        let depth = self.ledger.frames.depth() + 1;
        self.steps.clear();
        self.steps.extend(tag.attributes().map(|Attribute { name, .. }| {
            let symbol = program.nfa.names.symbol(HopKind::Attribute, name.namespace, name.local);
            (symbol, self.dfa.known_next(self.state, symbol))
        }));
        self.dfa.prefetch_exact_probes(self.steps.iter().filter_map(|step| step.1));
        for at in 0..self.steps.len() {
            match self.steps[at].1.map(|id| &self.dfa.states[id]) {
                Some(state) if state.needs_no_frame => {
                    let literals = self.lookup.exact_literals(program, tag.attribute(at).value, state.exact_tests);
                    if !self.lookup.exact.collect(self.dfa.with(program), state, literals) {
                        self.lookup.exact.mark(self.dfa.with(program), &mut self.ledger, depth);
                    }
                }
                _ => self.framed_attribute(program, self.steps[at].0, tag.attribute(at)),
            }
        }
        self.lookup.exact.mark(self.dfa.with(program), &mut self.ledger, depth);
    }

    #[inline(never)]
    fn framed_attribute(&mut self, program: &Program, symbol: Symbol, attribute: Attribute<'_>) {
        if self.enter(program, symbol, || attribute.name) {
            self.deliver_whole(program, attribute.value, None);
            self.leave(program, None);
        }
    }

    /// Delivers the value of the innermost node, which needed no capture.
    #[inline]
    pub(super) fn deliver_whole(&mut self, program: &Program, value: &str, with_tags: Option<&str>) {
        self.lookup.begin();
        with_tags.into_iter().for_each(|text| self.lookup.find_terms(program, text));
        let node = TestedNode { depth: self.ledger.frames.depth(), value, claims: &self.claims };
        node.deliver(self.dfa.with(program), &mut self.ledger, &mut self.lookup, Tests::ALL);
    }

    #[inline]
    pub fn end(&mut self, program: &Program) -> Result<(), Refusal> {
        if self.ignored > 0 {
            self.ignored -= 1;
            self.text.push_tag();
            return Ok(());
        }
        self.end_text(program);
        self.leave_with_text(program);
        match self.ledger.extra_bytes() > self.limits.max_value_size {
            true => Err(Refusal::limit(
                "what the open elements have to remember",
                self.limits.max_value_size,
                "max-value-size",
            )),
            false => Ok(()),
        }
    }

    /// Whether anything inside the element that has just started can matter.
    #[inline]
    pub fn wants_content(&self) -> bool {
        self.wants_text() || (self.ignored == 0 && self.cares_about(HopKind::Element))
    }

    #[inline]
    pub fn wants_text(&self) -> bool {
        self.text.is_capturing() || (self.ignored == 0 && self.cares_about(HopKind::Text))
    }

    #[inline]
    pub fn text(&mut self, program: &Program, piece: &str) -> Result<(), Refusal> {
        if self.ignored == 0 && !self.in_text && self.cares_about(HopKind::Text) {
            self.in_text = self.enter(program, Symbol::TEXT, || NO_NAME);
            if self.in_text {
                self.capture_if_tested(program);
            }
        }
        if self.text.is_capturing() && self.text.push(piece) { self.fold_text(program) } else { Ok(()) }
    }

    /// Any markup but CDATA ends a text node.
    #[inline(always)]
    pub fn end_text(&mut self, program: &Program) {
        self.text.push_tag();
        if self.in_text {
            self.in_text = false;
            self.leave_with_text(program);
        }
    }

    /// Pushes a frame, unless nothing can match at or below the node. Its name is seldom asked for.
    #[inline(always)]
    pub(super) fn enter<'n>(&mut self, program: &Program, symbol: Symbol, name: impl Fn() -> Name<'n>) -> bool {
        let id = self.dfa.next(program, self.state, symbol, &name);
        if id == StateId::DEAD {
            return false;
        }
        self.state = id;
        let frames = &mut self.ledger.frames;
        let document = frames.stamps[0];
        frames.push(id, symbol, self.claims.len());
        // Even without marks, a frame has to know whether it is on the usual way, for those that open above it.
        let state = &self.dfa.states[id];
        let is_idle_leaf = !symbol.has_children() && state.marks.is_empty() && state.jumps.is_empty();
        let has_no_use_for_marks = program.marks.items().is_empty() || is_idle_leaf;
        let marks = if has_no_use_for_marks { Span::default() } else { self.dfa.marks_for(program, frames) };
        let state = &mut self.dfa.states[id];
        let early_probes = state.early_probes;
        prefetch(state.posts.address_in(&self.dfa.pools.posts));
        if !state.accepts.is_empty() && std::mem::replace(&mut state.accepted_in, document) != document {
            self.ledger.accepted.add_all(state.accepts.of(&self.dfa.pools.accepts).iter().copied());
        }
        if !marks.is_empty() {
            let depth = self.ledger.frames.depth();
            let marked_by = if self.ledger.frames.at(depth).is_usual {
                std::mem::replace(&mut state.marked_by, self.ledger.frames.stamps[depth])
            } else {
                Stamp::default()
            };
            for marks in marks.of(&self.dfa.pools.marks) {
                if !matches!(marks.anchor, Anchor::AtDepth(anchor) if self.ledger.frames.stamps[anchor as usize] < marked_by)
                {
                    self.ledger.for_anchors(self.dfa.with(program), marks.anchor, depth, |ledger, anchor| {
                        ledger.facts.mark_paths(anchor, marks.facts.of(&self.dfa.pools.facts));
                    });
                }
            }
        }
        if !early_probes.is_empty() {
            self.run_early_probes(program, name());
        }
        true
    }

    #[inline(never)]
    fn run_early_probes(&mut self, program: &Program, name: Name<'_>) {
        let depth = self.ledger.frames.depth();
        for &id in self.dfa.states[self.state].early_probes.of(&self.dfa.pools.probes) {
            let probe = &program.probes[id];
            let value = match probe.source {
                Probed::Every(Property::LocalName) => name.local,
                Probed::Every(Property::Namespace) => name.namespace,
                Probed::Every(_) => name.qualified,
                Probed::FirstValue => {
                    self.ledger.for_anchors(self.dfa.with(program), probe.anchor, depth, |ledger, anchor| {
                        if ledger.claim(id, anchor) {
                            self.claims.push(Claim { probe: id, anchor });
                        }
                    });
                    continue;
                }
                Probed::PositionAmong(_) | Probed::Derived(_) | Probed::EveryDerived(_) | Probed::Instances(_) => {
                    unreachable!("clauses feed these, and no state lists them")
                }
                Probed::Position => {
                    self.ledger.number(program, id);
                    continue;
                }
            };
            self.lookup.begin();
            self.lookup.deliver(
                self.dfa.with(program),
                &mut self.ledger,
                id,
                Tests::ALL,
                value,
                Target::AnchorsOf(depth),
            );
        }
    }

    /// The kinds of test that want the innermost node's value.
    #[inline(always)]
    pub(super) fn wanted_tests(&self, program: &Program) -> Tests {
        let frame = self.ledger.frames.at(self.ledger.frames.depth());
        let claimed = self.claims[frame.claims_start..].iter().map(|claim| program.probes[claim.probe].tests);
        claimed.fold(self.dfa.states[self.state].value_tests, |all, tests| all | tests)
    }

    #[inline(always)]
    fn capture_if_tested(&mut self, program: &Program) {
        let tests = self.wanted_tests(program);
        if !tests.is_empty() {
            let depth = self.ledger.frames.depth();
            self.ledger.frames.at_mut(depth).is_captured = true;
            self.text.open(program, depth, tests);
        }
    }

    #[inline(always)]
    fn deliver_capture(&mut self, program: &Program) {
        if self.ledger.frames.at(self.ledger.frames.depth()).is_captured {
            let capture = self.text.innermost(program);
            self.deliver_text(program, capture, Tests::ALL);
            self.text.close();
        }
    }

    #[inline(always)]
    fn leave_with_text(&mut self, program: &Program) {
        self.deliver_capture(program);
        self.leave(program, None);
    }

    #[inline(never)]
    fn deliver_text(&mut self, program: &Program, capture: Capture, tests: Tests) {
        let (value, keywords) = self.text.value(capture);
        self.lookup.begin_with_keywords(keywords, capture.dropped);
        self.text.with_tags(capture).into_iter().for_each(|text| self.lookup.find_terms(program, text));
        let node = TestedNode { depth: capture.depth, value, claims: &self.claims };
        node.deliver(self.dfa.with(program), &mut self.ledger, &mut self.lookup, tests);
    }

    #[inline(always)]
    pub(super) fn leave<'t>(&mut self, program: &'t Program, tree: Option<&mut OnTree<'t>>) {
        let depth = self.ledger.frames.depth();
        self.claims.truncate(self.ledger.frames.at(depth).claims_start);
        self.close_frame(program, tree);
        self.dfa.release(self.state);
        self.state = self.ledger.frames.at(depth - 1).state;
    }

    #[inline(always)]
    fn close_frame<'t>(&mut self, program: &'t Program, tree: Option<&mut OnTree<'t>>) {
        let state = &self.dfa.states[self.state];
        if self.ledger.has_work_at(state) {
            let depth = self.ledger.frames.depth();
            let stamp = self.ledger.frames.stamps[depth];
            let mut closing = Closing { program, dfa: &self.dfa, ledger: &mut self.ledger, tree, depth, stamp };
            closing.evaluate(state, &mut self.lookup, &mut self.scratch);
        }
        self.ledger.pop_frame();
    }

    /// Keeps the text buffer small, unless a test has to see its value whole.
    #[cold]
    fn fold_text(&mut self, program: &Program) -> Result<(), Refusal> {
        let states =
            self.text.captures.iter().map(|capture| &self.dfa.states[self.ledger.frames.at(capture.depth).state]);
        let open_probes = states
            .clone()
            .flat_map(|state| state.value_probes.of(&self.dfa.pools.probes))
            .chain(self.claims.iter().map(|claim| &claim.probe));
        let mut tests = states.fold(Tests::NONE, |all, state| all | state.exact_tests);
        let mut is_plain = true;
        for probe in open_probes.map(|&id| &program.probes[id]) {
            tests |= probe.tests;
            is_plain &= probe.view == ViewId::IDENTITY && !probe.tests.has_any(Tests::TEXT_TALLY | Tests::WORDS);
        }
        if is_plain {
            self.text.scan(program);
            for at in 0..self.text.captures.len() {
                self.deliver_text(program, self.text.captures[at], Tests::KEYWORDS);
            }
            self.text.fold(
                program.values.longest_literal,
                tests.has_any(Tests::NUMBERS | Tests::NUMBER_SUMMARY | Tests::NUMBER_TALLY),
            );
        }
        if self.text.bytes() > self.limits.max_value_size {
            return Err(Refusal::limit(
                "the size of a value that a test has to see whole",
                self.limits.max_value_size,
                "max-value-size",
            ));
        }
        self.text.postpone_fold(self.limits.max_value_size);
        Ok(())
    }
}

/// An open node whose value is at hand.
struct TestedNode<'a> {
    depth: usize,
    value: &'a str,
    /// The claims of all open nodes.
    claims: &'a [Claim],
}

impl TestedNode<'_> {
    /// Hands the value to the probes that read it, for those of their tests that are among `tests`.
    #[inline]
    fn deliver(&self, tables: Tables<'_>, ledger: &mut Ledger, lookup: &mut Lookup, tests: Tests) {
        let TestedNode { depth, value, claims } = *self;
        let frames = &ledger.frames;
        let state = &tables.dfa.states[frames.at(depth).state];
        let claims_end = if depth < frames.depth() { frames.at(depth + 1).claims_start } else { claims.len() };
        let claims = &claims[frames.at(depth).claims_start..claims_end];
        let literals = lookup.exact_literals(tables.program, value, tests & state.exact_tests);
        lookup.exact.collect(tables, state, literals);
        lookup.exact.mark(tables, ledger, depth);
        for claim in claims {
            lookup.deliver(tables, ledger, claim.probe, tests, value, Target::Frame(claim.anchor));
        }
        for &probe in state.value_probes.of(&tables.dfa.pools.probes) {
            lookup.deliver(tables, ledger, probe, tests, value, Target::AnchorsOf(depth));
        }
    }
}
