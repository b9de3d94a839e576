//! From events to frames.

use super::accepted::Accepted;
use super::dfa::{CacheStats, Dfa, Span, StateId};
use super::prefetch;
use super::text::{Capture, Text};
use super::twigs::Twigs;
use super::values::{Lookup, Target};
use crate::Limits;
use crate::filter::compile::{Anchor, Edge, EdgeId, IDENTITY, Program, Source, Symbol};
use crate::filter::plan::{HopKind, Property};
use crate::xml::{Attribute, Name, Refusal, StartTag};

const EVERY_KIND: u16 = u16::MAX;

/// Every call is given the program that the engine was made for.
pub(crate) struct Engine {
    dfa: Dfa,
    twigs: Twigs,
    text: Text,
    lookup: Lookup,
    /// For the open nodes that are the first on some edge: that edge, and the anchor's depth.
    claims: Vec<(EdgeId, usize)>,
    /// The current tag's attributes, with their states if those are cached.
    steps: Vec<(Symbol, Option<StateId>)>,
    /// The innermost frame's state.
    state: StateId,
    /// Open elements below the innermost frame, in which nothing can match.
    ignored: usize,
    /// Whether the innermost frame is a text node's.
    in_text: bool,
    value_limit: usize,
}

impl Engine {
    pub fn new(program: &Program, limits: &Limits) -> Engine {
        Engine {
            dfa: Dfa::new(program, limits.dfa_cache_size),
            twigs: Twigs::new(program),
            text: Text::default(),
            lookup: Lookup::new(),
            claims: Vec::new(),
            steps: Vec::new(),
            state: Dfa::DOCUMENT,
            ignored: 0,
            in_text: false,
            value_limit: limits.max_value_size,
        }
    }

    pub fn cache_stats(&self) -> CacheStats {
        self.dfa.stats()
    }

    pub fn missed_name(&self) -> Option<&(String, String)> {
        self.dfa.missed_name.as_ref()
    }

    pub fn accepted(&self) -> &Accepted {
        &self.twigs.accepted
    }

    pub fn accepted_mut(&mut self) -> &mut Accepted {
        &mut self.twigs.accepted
    }

    pub fn begin_document(&mut self, program: &Program) {
        if self.twigs.frames.is_worn_out() {
            self.dfa.states.iter_mut().for_each(|state| (state.accepted_in, state.marked_by) = (0, 0));
        }
        self.dfa.begin_document(program);
        self.twigs.begin_document(program);
        self.text.clear();
        self.text.postpone_fold(self.value_limit);
        self.claims.clear();
        (self.state, self.ignored, self.in_text) = (Dfa::DOCUMENT, 0, false);
        self.twigs.frames.push(Dfa::DOCUMENT, Symbol::TEXT, 0);
        self.twigs.accepted.add_all(self.dfa.states[Dfa::DOCUMENT as usize].accepts.of(&self.dfa.bits).iter().copied());
    }

    pub fn end_document(&mut self, program: &Program) {
        self.twigs.close(program, &self.dfa, &self.dfa.states[Dfa::DOCUMENT as usize]);
        self.twigs.accepted.seal();
    }

    #[inline(always)]
    fn cares_about(&self, kind: HopKind) -> bool {
        self.dfa.states[self.state as usize].cares_about(kind)
    }

    #[inline]
    pub fn start(&mut self, program: &Program, tag: &StartTag<'_>) {
        self.end_text(program);
        if self.ignored > 0 || !self.cares_about(HopKind::Element) {
            self.ignored += 1;
            return;
        }
        let name = tag.name();
        if !self.enter(program, program.nfa.names.symbol(HopKind::Element, name.namespace, name.local), name) {
            self.ignored = 1;
            return;
        }
        self.capture_if_tested(program);
        if self.cares_about(HopKind::Attribute) {
            self.attributes(program, tag);
            self.twigs.arm(program);
        }
    }

    /// All their states are asked for before any is used, so that the cache misses overlap.
    #[inline(never)]
    fn attributes(&mut self, program: &Program, tag: &StartTag<'_>) {
        let (dfa, from, depth) = (&self.dfa, self.state, self.twigs.frames.depth() + 1);
        self.steps.clear();
        self.steps.extend(tag.attributes().map(|Attribute { name, .. }| {
            let symbol = program.nfa.names.symbol(HopKind::Attribute, name.namespace, name.local);
            (symbol, dfa.known_next(from, symbol))
        }));
        dfa.prefetch_sieves(self.steps.iter().filter_map(|step| step.1));
        for at in 0..self.steps.len() {
            match self.steps[at].1.map(|id| &self.dfa.states[id as usize]) {
                Some(state) if state.needs_no_frame => {
                    let literals = self.lookup.exact_literals(program, tag.attribute(at).value, state.exact_kinds);
                    if !self.lookup.exact.collect(program, &self.dfa, state, literals) {
                        self.lookup.exact.mark(program, &self.dfa, &mut self.twigs, depth);
                    }
                }
                _ => self.framed_attribute(program, self.steps[at].0, tag.attribute(at)),
            }
        }
        self.lookup.exact.mark(program, &self.dfa, &mut self.twigs, depth);
    }

    #[inline(never)]
    fn framed_attribute(&mut self, program: &Program, symbol: Symbol, attribute: Attribute<'_>) {
        if self.enter(program, symbol, attribute.name) {
            self.lookup.begin();
            let run = (program, &self.dfa, &mut self.twigs);
            deliver(run, &mut self.lookup, &self.claims, None, EVERY_KIND, attribute.value);
            self.leave(program);
        }
    }

    #[inline]
    pub fn end(&mut self, program: &Program) -> Result<(), Refusal> {
        if self.ignored > 0 {
            self.ignored -= 1;
            return Ok(());
        }
        self.end_text(program);
        self.leave_with_text(program);
        match self.twigs.extra_bytes() > self.value_limit {
            true => Err(Refusal::limit("what the open elements have to remember", self.value_limit, "max-value-size")),
            false => Ok(()),
        }
    }

    #[inline]
    pub fn wants_text(&self) -> bool {
        self.text.is_capturing() || (self.ignored == 0 && self.cares_about(HopKind::Text))
    }

    #[inline]
    pub fn text(&mut self, program: &Program, piece: &str) -> Result<(), Refusal> {
        if self.ignored == 0 && !self.in_text && self.cares_about(HopKind::Text) {
            self.in_text = self.enter(program, Symbol::TEXT, Name { qualified: "", local: "", namespace: "" });
            if self.in_text {
                self.capture_if_tested(program);
            }
        }
        if self.text.is_capturing() && self.text.push(piece) { self.fold_text(program) } else { Ok(()) }
    }

    /// Any markup but CDATA ends a text node.
    #[inline(always)]
    pub fn end_text(&mut self, program: &Program) {
        if self.in_text {
            self.in_text = false;
            self.leave_with_text(program);
        }
    }

    /// Pushes a frame, unless nothing can match at or below the node.
    #[inline(always)]
    fn enter(&mut self, program: &Program, symbol: Symbol, name: Name<'_>) -> bool {
        let id = self.dfa.next(program, self.state, symbol, name);
        if id == Dfa::DEAD {
            return false;
        }
        self.state = id;
        let frames = &mut self.twigs.frames;
        let document = frames.stamps[0];
        frames.push(id, symbol, self.claims.len());
        let has_no_use_for_marks =
            program.marks.items().is_empty() || (!symbol.is_element() && self.dfa.states[id as usize].marks.is_empty());
        let marks = if has_no_use_for_marks { Span::default() } else { self.dfa.marks_for(program, frames) };
        let state = &mut self.dfa.states[id as usize];
        let early_edges = state.early_edges;
        prefetch(self.dfa.ids.as_ptr().wrapping_add(state.places.start()));
        if !state.accepts.is_empty() && std::mem::replace(&mut state.accepted_in, document) != document {
            self.twigs.accepted.add_all(state.accepts.of(&self.dfa.bits).iter().copied());
        }
        if !marks.is_empty() {
            let (stamps, depth) = (&self.twigs.frames.stamps, self.twigs.frames.depth());
            let marked_by = if self.twigs.frames.at(depth).is_usual {
                std::mem::replace(&mut state.marked_by, stamps[depth])
            } else {
                0
            };
            for marks in marks.of(&self.dfa.marks) {
                if !matches!(marks.anchor, Anchor::AtDepth(anchor) if self.twigs.frames.stamps[anchor as usize] < marked_by)
                {
                    self.twigs.for_anchors(program, &self.dfa, marks.anchor, depth, |twigs, anchor| {
                        twigs.facts.mark_paths(anchor, marks.facts.of(&self.dfa.bits));
                    });
                }
            }
        }
        if !early_edges.is_empty() {
            self.run_early_edges(program, name);
        }
        true
    }

    #[inline(never)]
    fn run_early_edges(&mut self, program: &Program, name: Name<'_>) {
        let depth = self.twigs.frames.depth();
        for &id in self.dfa.states[self.state as usize].early_edges.of(&self.dfa.ids) {
            let edge = &program.edges[id as usize];
            let value = match edge.source {
                Source::Every(Property::LocalName) => name.local,
                Source::Every(Property::Namespace) => name.namespace,
                Source::Every(_) => name.qualified,
                Source::FirstValue => {
                    self.twigs.for_anchors(program, &self.dfa, edge.anchor, depth, |twigs, anchor| {
                        if twigs.claim(id, anchor) {
                            self.claims.push((id, anchor));
                        }
                    });
                    continue;
                }
                Source::Position | Source::PositionAmong(_) => {
                    self.twigs.count(program, id);
                    continue;
                }
            };
            self.lookup.begin();
            self.lookup.deliver((program, &self.dfa, &mut self.twigs), id, EVERY_KIND, value, Target::AnchorsOf(depth));
        }
    }

    #[inline(always)]
    fn capture_if_tested(&mut self, program: &Program) {
        let depth = self.twigs.frames.depth();
        let frame = self.twigs.frames.at_mut(depth);
        let claimed = self.claims[frame.claims_start..].iter().map(|claim| program.edges[claim.0 as usize].kinds);
        let kinds = claimed.fold(self.dfa.states[self.state as usize].value_kinds, |all, kinds| all | kinds);
        if kinds != 0 {
            frame.is_captured = true;
            self.text.open(program, depth, kinds & Edge::KEYWORDS != 0);
        }
    }

    #[inline(always)]
    fn leave_with_text(&mut self, program: &Program) {
        if self.twigs.frames.at(self.twigs.frames.depth()).is_captured {
            let capture = self.text.innermost(program);
            self.deliver_text(program, capture, EVERY_KIND);
            self.text.close();
        }
        self.leave(program);
    }

    #[inline(never)]
    fn deliver_text(&mut self, program: &Program, capture: Capture, kinds: u16) {
        let (value, keywords) = self.text.value(capture);
        self.lookup.begin_with_keywords(keywords);
        deliver(
            (program, &self.dfa, &mut self.twigs),
            &mut self.lookup,
            &self.claims,
            Some(capture.depth),
            kinds,
            value,
        );
    }

    #[inline(always)]
    fn leave(&mut self, program: &Program) {
        let depth = self.twigs.frames.depth();
        self.claims.truncate(self.twigs.frames.at(depth).claims_start);
        self.twigs.close(program, &self.dfa, &self.dfa.states[self.state as usize]);
        self.dfa.release(self.state);
        self.state = self.twigs.frames.at(depth - 1).state;
    }

    /// Keeps the text buffer small, unless a test has to see its value whole.
    #[cold]
    fn fold_text(&mut self, program: &Program) -> Result<(), Refusal> {
        let states = self
            .text
            .captures
            .iter()
            .map(|capture| &self.dfa.states[self.twigs.frames.at(capture.depth).state as usize]);
        let open_edges = states
            .clone()
            .flat_map(|state| state.value_edges.of(&self.dfa.ids))
            .chain(self.claims.iter().map(|claim| &claim.0));
        let (mut kinds, mut is_plain) = (states.fold(0, |all, state| all | state.exact_kinds), true);
        for edge in open_edges.map(|&id| &program.edges[id as usize]) {
            kinds |= edge.kinds;
            is_plain &= edge.view == IDENTITY && !edge.has(Edge::GATED_PATTERNS | Edge::PATTERN_SETS);
        }
        if is_plain {
            self.text.scan(program);
            for at in 0..self.text.captures.len() {
                self.deliver_text(program, self.text.captures[at], Edge::KEYWORDS);
            }
            self.text.fold(program.values.longest_literal, kinds & (Edge::NUMBERS | Edge::NUMBER_SUMMARY) != 0);
        }
        if self.text.bytes() > self.value_limit {
            return Err(Refusal::limit(
                "the size of a value that a test has to see whole",
                self.value_limit,
                "max-value-size",
            ));
        }
        self.text.postpone_fold(self.value_limit);
        Ok(())
    }
}

/// Hands the value of the node at `depth`, by default the innermost, to the edges that test it.
#[inline]
fn deliver(
    run: (&Program, &Dfa, &mut Twigs),
    lookup: &mut Lookup,
    claims: &[(EdgeId, usize)],
    depth: Option<usize>,
    kinds: u16,
    value: &str,
) {
    let (program, dfa, twigs) = run;
    let depth = depth.unwrap_or(twigs.frames.depth());
    let frame = twigs.frames.at(depth);
    let claims_end = if depth < twigs.frames.depth() { twigs.frames.at(depth + 1).claims_start } else { claims.len() };
    let (state, claims) = (&dfa.states[frame.state as usize], &claims[frame.claims_start..claims_end]);
    let literals = lookup.exact_literals(program, value, kinds & state.exact_kinds);
    lookup.exact.collect(program, dfa, state, literals);
    lookup.exact.mark(program, dfa, twigs, depth);
    for &(edge, anchor) in claims {
        lookup.deliver((program, dfa, twigs), edge, kinds, value, Target::Frame(anchor));
    }
    for &edge in state.value_edges.of(&dfa.ids) {
        lookup.deliver((program, dfa, twigs), edge, kinds, value, Target::AnchorsOf(depth));
    }
}
