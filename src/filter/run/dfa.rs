//! The lazy DFA: sets of NFA states, built when a document first reaches them.
//!
//! A state is the NFA states entered at its node, and the looping states in force there. Once the
//! cache is full, further states are built on top of it and dropped as their elements close,
//! which is stepping the NFA. A full cache is emptied between documents, ever more rarely while
//! that does not help.

use super::frames::Frames;
use super::prefetch;
use crate::filter::compile::{Anchor, Bits, Due, EdgeId, NfaId, Program, Source, Symbol};
use crate::filter::plan::{HopKind, Property};
use crate::xml::Name;
use hashbrown::{HashMap, HashTable};
use std::hash::BuildHasher;

pub(super) type StateId = u32;

/// A state's exact edges stand in blocks of up to 32, each after a sieve of this many words: by
/// `literal_bit`, the edges of the block that may have such a literal.
pub(super) const SIEVE: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub fn of<T>(self, pool: &[T]) -> &[T] {
        &pool[self.start as usize..self.end as usize]
    }

    #[inline]
    pub fn start(self) -> usize {
        self.start as usize
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    fn filled<T>(pool: &mut Vec<T>, items: impl Iterator<Item = T>) -> Span {
        let start = pool.len() as u32;
        pool.extend(items);
        Span { start, end: pool.len() as u32 }
    }
}

/// What an attribute needs is in the first cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(super) struct State {
    /// In `bits`.
    pub accepts: Span,
    pub marks: Span,
    /// In `ids`: the edges that act when the node is entered; those that want its value only to
    /// compare it with literals; and the others that want it.
    pub early_edges: Span,
    pub exact_edges: Span,
    pub value_edges: Span,
    pub polled: Span,
    /// In `ids`: where armed nodes may wait.
    pub places: Span,
    /// The kinds of test on all edges that want its value, and on the exact ones.
    pub value_kinds: u16,
    pub exact_kinds: u16,
    child_kinds: u8,
    /// The kinds of node on which its loops have transitions.
    loop_kinds: u8,
    /// Whether all that a node here does is have its value compared, for its ancestors' sake.
    pub needs_no_frame: bool,
    /// The marks with their anchors found, for nodes that have the same names above them as the
    /// first to need it: a usual parent in this state, and then this symbol.
    placed: Option<(StateId, Symbol, Span)>,
    /// The stamp of the last node that made the placed marks. Frames older than it have them.
    pub marked_by: u64,
    /// The stamp of the last document in which `accepts` were reported.
    pub accepted_in: u64,
    /// Sorted, in `ids`.
    pub entered: Span,
    loops: Span,
}

/// Facts, in `bits`, that go to the same anchors.
#[derive(Clone, Copy)]
pub(super) struct Marks {
    pub anchor: Anchor,
    pub facts: Span,
}

impl State {
    #[inline]
    pub fn cares_about(&self, kind: HopKind) -> bool {
        self.child_kinds >> kind as u8 & 1 == 1
    }
}

/// The size of a matcher's lazy DFAs, and how hard they work.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CacheStats {
    pub bytes: usize,
    pub states: usize,
    /// Steps taken on the NFA because the cache was full.
    pub fallback_steps: u64,
}

#[derive(Clone, Copy)]
struct Lengths {
    ids: usize,
    bits: usize,
    polled: usize,
    marks: usize,
}

#[derive(Default)]
pub(super) struct Dfa {
    pub states: Vec<State>,
    pub ids: Vec<u32>,
    pub bits: Vec<Bits>,
    pub polled: Vec<Due>,
    pub marks: Vec<Marks>,
    /// The first element that some path would have taken but for its namespace: local name, URI.
    pub missed_name: Option<(String, String)>,
    transitions: HashMap<(StateId, Symbol), StateId>,
    state_ids: HashTable<(u64, StateId)>,
    loop_sets: HashTable<(u64, Span)>,
    hasher: hashbrown::DefaultHashBuilder,
    budget: usize,
    is_full: bool,
    /// The pools' lengths before each state that is not cached, innermost last.
    transient: Vec<Lengths>,
    fallback_steps: u64,
    /// `fallback_steps` at which a full cache is emptied, and how long the wait after that is.
    empty_at: u64,
    patience: u64,
    entered: Vec<NfaId>,
    loops: Vec<NfaId>,
    sorted_marks: Vec<(Anchor, Bits)>,
}

impl Dfa {
    /// The state in which nothing matches, nor can below.
    pub const DEAD: StateId = 0;
    pub const DOCUMENT: StateId = 1;

    pub fn new(program: &Program, budget: usize) -> Dfa {
        // Spans are 32 bits.
        let dead = State { needs_no_frame: true, ..State::default() };
        let mut dfa = Dfa { budget: budget.min(1 << 32), patience: 4, states: vec![dead], ..Dfa::default() };
        dfa.entered.push(0);
        dfa.state_after(program, Span::default(), true);
        dfa.is_full = budget == 0;
        dfa
    }

    pub fn stats(&self) -> CacheStats {
        CacheStats { bytes: self.bytes(), states: self.states.len(), fallback_steps: self.fallback_steps }
    }

    /// Tables are counted at their capacity, and vectors by what they have touched.
    fn bytes(&self) -> usize {
        size_of_val(&self.states[..])
            + size_of_val(&self.ids[..])
            + size_of_val(&self.bits[..])
            + size_of_val(&self.polled[..])
            + size_of_val(&self.marks[..])
            + self.transitions.allocation_size()
            + self.state_ids.allocation_size()
            + self.loop_sets.allocation_size()
    }

    pub fn begin_document(&mut self, program: &Program) {
        while !self.transient.is_empty() {
            self.release(self.states.len() as StateId - 1);
        }
        if self.is_full && self.budget > 0 && self.fallback_steps >= self.empty_at {
            let (fallback_steps, patience) = (self.fallback_steps, (2 * self.patience).min(64));
            *self = Dfa { fallback_steps, patience, ..Dfa::new(program, self.budget) };
        }
    }

    #[inline(always)]
    pub fn next(&mut self, program: &Program, from: StateId, symbol: Symbol, name: Name<'_>) -> StateId {
        match self.transitions.get(&(from, symbol)) {
            Some(&to) => to,
            None => self.build(program, from, symbol, name),
        }
    }

    /// The same if it is cached, and then it is fetched.
    #[inline(always)]
    pub fn known_next(&self, from: StateId, symbol: Symbol) -> Option<StateId> {
        let to = *self.transitions.get(&(from, symbol))?;
        prefetch(self.states.as_ptr().wrapping_add(to as usize));
        Some(to)
    }

    #[inline(always)]
    pub fn prefetch_sieves(&self, states: impl Iterator<Item = StateId>) {
        /// Fewer states than this stay in the processor's cache anyway.
        const MANY_STATES: usize = 512;
        if self.states.len() >= MANY_STATES {
            for state in states {
                let block = self.ids.as_ptr().wrapping_add(self.states[state as usize].exact_edges.start as usize);
                [0, SIEVE / 2, SIEVE].into_iter().for_each(|at| prefetch(block.wrapping_add(at)));
            }
        }
    }

    /// The node that was in `state` has closed.
    #[inline(always)]
    pub fn release(&mut self, state: StateId) {
        if self.is_full
            && state as usize + 1 == self.states.len()
            && let Some(lengths) = self.transient.pop()
        {
            self.states.pop();
            self.ids.truncate(lengths.ids);
            self.bits.truncate(lengths.bits);
            self.polled.truncate(lengths.polled);
            self.marks.truncate(lengths.marks);
        }
    }

    #[inline(never)]
    fn build(&mut self, program: &Program, from: StateId, symbol: Symbol, name: Name<'_>) -> StateId {
        let from_state = self.states[from as usize];
        if let Some(label) = symbol.without_namespace().filter(|_| self.missed_name.is_none() && !self.is_full)
            && [from_state.entered, from_state.loops]
                .iter()
                .flat_map(|span| span.of(&self.ids))
                .any(|&state| program.nfa.next(state, label).is_some())
        {
            self.missed_name = Some((name.local.into(), name.namespace.into()));
        }
        self.entered.clear();
        let mut labels = [(symbol, 0); 4];
        labels.iter_mut().zip(symbol.labels()).for_each(|(slot, label)| *slot = (label, label.bit()));
        let any_bits = labels.iter().fold(0, |bits, label| bits | label.1);
        let loops =
            if from_state.loop_kinds >> symbol.kind_index() & 1 == 1 { from_state.loops } else { Span::default() };
        for &state in from_state.entered.of(&self.ids).iter().chain(loops.of(&self.ids)) {
            let bits = program.nfa.exits[state as usize].label_bits;
            if bits & any_bits != 0 {
                let candidates = labels.iter().filter(|label| bits & label.1 != 0);
                self.entered.extend(candidates.filter_map(|label| program.nfa.next(state, label.0)));
            }
        }
        self.entered.sort_unstable();
        let inherited = if symbol.is_element() { from_state.loops } else { Span::default() };
        let is_dead = self.entered.is_empty() && inherited.is_empty();
        let to = if is_dead { Dfa::DEAD } else { self.state_after(program, inherited, symbol.is_element()) };
        if self.is_full {
            self.fallback_steps += 1;
            return to;
        }
        self.transitions.insert((from, symbol), to);
        self.check_budget();
        to
    }

    fn check_budget(&mut self) {
        // Stop while there is still room for a table to double.
        let next_growth = self.transitions.allocation_size().max(self.state_ids.allocation_size());
        if self.bytes() + next_growth >= self.budget {
            self.is_full = true;
            self.empty_at = self.fallback_steps + self.patience * self.transitions.len() as u64;
        }
    }

    /// The loops in force once `self.entered` have added theirs.
    fn loops_after(&mut self, program: &Program, inherited: Span) -> Span {
        self.loops.clear();
        let known = inherited.of(&self.ids);
        let descents = self.entered.iter().map(|&state| program.nfa.exits[state as usize].descent);
        self.loops.extend(descents.filter(|&state| state != 0 && known.binary_search(&state).is_err()));
        if self.loops.is_empty() {
            return inherited;
        }
        self.loops.extend_from_slice(known);
        self.loops.sort();
        if self.is_full {
            return Span::filled(&mut self.ids, self.loops.iter().copied());
        }
        let hash = self.hasher.hash_one(&self.loops);
        if let Some(known) = self.loop_sets.find(hash, |known| known.0 == hash && known.1.of(&self.ids) == self.loops) {
            return known.1;
        }
        let span = Span::filled(&mut self.ids, self.loops.iter().copied());
        self.loop_sets.insert_unique(hash, (hash, span), |known| known.0);
        span
    }

    /// The state that has `self.entered`.
    fn state_after(&mut self, program: &Program, inherited: Span, has_children: bool) -> StateId {
        let id = self.states.len() as StateId;
        if self.is_full {
            self.transient.push(Lengths {
                ids: self.ids.len(),
                bits: self.bits.len(),
                polled: self.polled.len(),
                marks: self.marks.len(),
            });
        }
        let loops = if has_children { self.loops_after(program, inherited) } else { inherited };
        if !self.is_full {
            let hash = self.hasher.hash_one((&self.entered, loops.start, loops.end));
            let is_same = |&(known, id): &(u64, StateId)| {
                let state = &self.states[id as usize];
                known == hash && state.loops == loops && state.entered.of(&self.ids) == self.entered
            };
            if let Some(known) = self.state_ids.find(hash, is_same) {
                return known.1;
            }
            self.state_ids.insert_unique(hash, (hash, id), |known| known.0);
        }
        let state = self.describe(program, loops);
        self.states.push(state);
        id
    }

    fn describe(&mut self, program: &Program, loops: Span) -> State {
        let entered = || self.entered.iter().copied();
        let with_kinds = |all: u8, state: NfaId| all | program.nfa.exits[state as usize].kinds;
        let loop_kinds = loops.of(&self.ids).iter().copied().fold(0, with_kinds);
        let mut state = State {
            loops,
            loop_kinds,
            child_kinds: entered().fold(loop_kinds, with_kinds),
            entered: Span::filled(&mut self.ids, entered()),
            accepts: Span::filled(&mut self.bits, entered().flat_map(|state| program.accepts.get(state)).copied()),
            ..State::default()
        };
        // A loop carries on through any element.
        state.child_kinds |= u8::from(!loops.is_empty()) << HopKind::Element as u8;
        if program.outputs.len() == 0 {
            return state;
        }
        let edges = || entered().flat_map(|state| program.edges_at.get(state)).copied();
        let wants_value = |id: &EdgeId| program.edges[*id as usize].source == Source::Every(Property::Value);
        self.sorted_marks.clear();
        self.sorted_marks.extend(
            entered().flat_map(|state| program.marks.get(state)).map(|mark| (mark.anchor, Bits::of(mark.fact))),
        );
        state.polled = Span::filled(&mut self.polled, entered().flat_map(|state| program.polled.get(state)).copied());
        state.early_edges = Span::filled(&mut self.ids, edges().filter(|id| !wants_value(id)));
        let is_exact = |id: &EdgeId| program.edges[*id as usize].is_exact();
        state.exact_edges = sieved(program, &mut self.ids, edges().filter(wants_value).filter(is_exact));
        state.places = Span::filled(&mut self.ids, entered().flat_map(|state| program.places.get(state)).copied());
        state.value_edges = Span::filled(&mut self.ids, edges().filter(wants_value).filter(|id| !is_exact(id)));
        self.ids[state.value_edges.start as usize..].sort_unstable_by_key(|&id| program.edges[id as usize].view);
        for edge in edges().filter(wants_value).map(|id| &program.edges[id as usize]) {
            state.value_kinds |= edge.kinds;
            state.exact_kinds |= if edge.is_exact() { edge.kinds } else { 0 };
        }
        let is_for_ancestors = edges().all(|id| !program.edges[id as usize].is_on_itself);
        state.marks = self.group_marks();
        let other_work = [state.accepts, state.marks, state.early_edges, state.value_edges, state.polled, state.places];
        state.needs_no_frame = is_for_ancestors && other_work.into_iter().all(Span::is_empty);
        state
    }

    /// Stores `self.sorted_marks` with each anchor, and each of its words, once.
    fn group_marks(&mut self) -> Span {
        self.sorted_marks.sort_unstable_by_key(|(anchor, bits)| (*anchor, bits.word));
        let word = |same: &[(Anchor, Bits)]| Bits {
            word: same[0].1.word,
            mask: same.iter().fold(0, |mask, mark| mask | mark.1.mask),
        };
        let group = |marks: &[(Anchor, Bits)]| Marks {
            anchor: marks[0].0,
            facts: Span::filled(&mut self.bits, marks.chunk_by(|a, b| a.1.word == b.1.word).map(word)),
        };
        Span::filled(&mut self.marks, self.sorted_marks.chunk_by(|a, b| a.0 == b.0).map(group))
    }

    /// The marks to make for the innermost frame, whose state has just been entered.
    ///
    /// Where anchors are depends on the names above, which a state does not determine. But most
    /// states are only ever reached one way, and for that way the anchors are found once.
    #[inline(always)]
    pub fn marks_for(&mut self, program: &Program, frames: &mut Frames) -> Span {
        let depth = frames.depth();
        let (parent, own) = (frames.at(depth - 1), frames.at(depth));
        let state = &self.states[own.state as usize];
        let (is_usual, marks) = match state.placed {
            Some((from, symbol, marks)) if parent.is_usual && (from, symbol) == (parent.state, own.symbol) => {
                (true, marks)
            }
            None if parent.is_usual && !self.is_full => (true, self.place_marks(program, frames)),
            _ => (false, state.marks),
        };
        frames.at_mut(depth).is_usual = is_usual;
        marks
    }

    #[inline(never)]
    fn place_marks(&mut self, program: &Program, frames: &Frames) -> Span {
        let (depth, mut anchors) = (frames.depth(), Vec::new());
        let (own, mut placed) = (frames.at(depth), std::mem::take(&mut self.sorted_marks));
        placed.clear();
        for marks in self.states[own.state as usize].marks.of(&self.marks) {
            frames.find_anchors(program, self, marks.anchor, depth, &mut anchors);
            for &anchor in &anchors {
                placed.extend(marks.facts.of(&self.bits).iter().map(|&bits| (Anchor::AtDepth(anchor as u32), bits)));
            }
        }
        self.sorted_marks = placed;
        let marks = self.group_marks();
        self.states[own.state as usize].placed = Some((frames.at(depth - 1).state, own.symbol, marks));
        self.check_budget();
        marks
    }
}

fn sieved(program: &Program, pool: &mut Vec<u32>, edges: impl Iterator<Item = EdgeId>) -> Span {
    let (start, mut sieve) = (pool.len() as u32, 0);
    for (id, at) in edges.zip((0..32).cycle()) {
        if at == 0 {
            sieve = pool.len();
            pool.resize(sieve + SIEVE, 0);
        }
        let literals = Bits { word: 0, mask: program.exact_edges[id as usize].literal_bits() };
        literals.iter().for_each(|bit| pool[sieve + bit as usize] |= 1 << at);
        pool.push(id);
    }
    Span { start, end: pool.len() as u32 }
}
