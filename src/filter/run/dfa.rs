//! The lazy DFA: sets of NFA states, built when a document first reaches them.
//!
//! A state is the NFA states entered at its node, and the looping states in force there. Once the
//! cache is full, further states are built on top of it and dropped as their elements close,
//! which is stepping the NFA. A full cache is emptied between documents, ever more rarely while
//! that does not help.

use super::frames::Frames;
use super::state::{Lengths, Marks, Pools, State, StateId, UsualWay};
use super::{Tables, prefetch};
use crate::collections::{Id, IdVec, Span};
use crate::filter::compile::{Anchor, NfaId, Program, Symbol};
use crate::xml::Name;
use hashbrown::{HashMap, HashTable};
use std::hash::BuildHasher;

/// The size of a matcher's lazy DFAs, and how hard they work.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CacheStats {
    pub bytes: usize,
    pub states: usize,
    /// Steps taken on the NFA because the cache was full.
    pub fallback_steps: u64,
}

#[derive(Default)]
pub(super) struct Dfa {
    pub states: IdVec<StateId, State>,
    pub pools: Pools,
    /// The first element that some path would have taken but for its namespace: local name, URI.
    pub missed_name: Option<(String, String)>,
    transitions: HashMap<(StateId, Symbol), StateId>,
    /// The cached states and sets of loops, each with its hash.
    state_ids: HashTable<(u64, StateId)>,
    loop_sets: HashTable<(u64, Span<NfaId>)>,
    hasher: hashbrown::DefaultHashBuilder,
    budget: usize,
    is_full: bool,
    /// The pools' lengths before each state that is not cached, innermost last.
    transient: Vec<Lengths>,
    fallback_steps: u64,
    /// A full cache is emptied once `fallback_steps` reaches this.
    empty_at: u64,
    /// How many fallback steps for each cached transition are taken before that.
    patience: u64,
    /// Scratch space: the two sets of the state that is being built.
    entered: Vec<NfaId>,
    loops: Vec<NfaId>,
}

impl Dfa {
    pub fn new(program: &Program, budget: usize) -> Dfa {
        // A span's bounds have 32 bits, so no pool may grow beyond that.
        let mut dfa = Dfa { budget: budget.min(1 << 32), patience: 4, ..Dfa::default() };
        dfa.states.push(State::dead());
        dfa.entered.push(NfaId::DOCUMENT);
        program.nfa.add_entries(&mut dfa.entered);
        dfa.entered.sort_unstable();
        dfa.state_after(program, Span::default(), true);
        dfa.is_full = budget == 0;
        dfa
    }

    #[inline(always)]
    pub fn with<'a>(&'a self, program: &'a Program) -> Tables<'a> {
        Tables { program, dfa: self }
    }

    pub fn stats(&self) -> CacheStats {
        CacheStats { bytes: self.bytes(), states: self.states.len(), fallback_steps: self.fallback_steps }
    }

    /// Hash tables are counted at their capacity, and vectors by what they have touched.
    fn bytes(&self) -> usize {
        size_of_val(&*self.states)
            + self.pools.bytes()
            + self.transitions.allocation_size()
            + self.state_ids.allocation_size()
            + self.loop_sets.allocation_size()
    }

    pub fn begin_document(&mut self, program: &Program) {
        while !self.transient.is_empty() {
            self.release(StateId::at(self.states.len() - 1));
        }
        if self.is_full && self.budget > 0 && self.fallback_steps >= self.empty_at {
            let patience = (2 * self.patience).min(64);
            *self = Dfa { fallback_steps: self.fallback_steps, patience, ..Dfa::new(program, self.budget) };
        }
    }

    #[inline(always)]
    pub fn next<'n>(
        &mut self,
        program: &Program,
        from: StateId,
        symbol: Symbol,
        name: impl Fn() -> Name<'n>,
    ) -> StateId {
        match self.transitions.get(&(from, symbol)) {
            Some(&to) => to,
            None => self.build(program, from, symbol, name()),
        }
    }

    /// The next state if it is cached. It is then prefetched.
    #[inline(always)]
    pub fn known_next(&self, from: StateId, symbol: Symbol) -> Option<StateId> {
        let to = *self.transitions.get(&(from, symbol))?;
        prefetch(self.states.as_ptr().wrapping_add(to.index()));
        Some(to)
    }

    #[inline(always)]
    pub fn prefetch_exact_probes(&self, states: impl Iterator<Item = StateId>) {
        /// Fewer states than this stay in the processor's cache anyway.
        const MANY_STATES: usize = 512;
        if self.states.len() >= MANY_STATES {
            states.for_each(|state| self.pools.exact.prefetch(self.states[state].exact_probes));
        }
    }

    /// The node that was in `state` has closed.
    #[inline(always)]
    pub fn release(&mut self, state: StateId) {
        if self.is_full
            && state.index() + 1 == self.states.len()
            && let Some(lengths) = self.transient.pop()
        {
            self.states.pop();
            self.pools.truncate(lengths);
        }
    }

    #[inline(never)]
    fn build(&mut self, program: &Program, from: StateId, symbol: Symbol, name: Name<'_>) -> StateId {
        let State { entered, loops, loop_kinds, .. } = self.states[from];
        let pool = &self.pools.nfa_states;
        if let Some(label) = symbol.without_namespace().filter(|_| self.missed_name.is_none() && !self.is_full)
            && entered.of(pool).iter().chain(loops.of(pool)).any(|&state| program.nfa.next(state, label).is_some())
        {
            self.missed_name = Some((name.local.into(), name.namespace.into()));
        }
        self.entered.clear();
        let mut labels = [(symbol, 0); 4];
        labels.iter_mut().zip(symbol.labels()).for_each(|(slot, label)| *slot = (label, label.bit()));
        let any_bits = labels.iter().fold(0, |bits, label| bits | label.1);
        let useful_loops = if loop_kinds >> symbol.kind_index() & 1 == 1 { loops } else { Span::default() };
        for &state in entered.of(pool).iter().chain(useful_loops.of(pool)) {
            let bits = program.nfa.exits[state].label_bits;
            if bits & any_bits != 0 {
                let candidates = labels.iter().filter(|label| bits & label.1 != 0);
                self.entered.extend(candidates.filter_map(|label| program.nfa.next(state, label.0)));
            }
        }
        program.nfa.add_entries(&mut self.entered);
        self.entered.sort_unstable();
        // An entry state can be reached from its start and from its end at once.
        self.entered.dedup();
        let inherited = if symbol.is_element() { loops } else { Span::default() };
        let is_dead = self.entered.is_empty() && inherited.is_empty();
        let to = if is_dead { StateId::DEAD } else { self.state_after(program, inherited, symbol.has_children()) };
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
    fn loops_after(&mut self, program: &Program, inherited: Span<NfaId>) -> Span<NfaId> {
        let pool = &mut self.pools.nfa_states;
        let known = inherited.of(pool);
        let descents = self.entered.iter().filter_map(|&state| program.nfa.exits[state].descent);
        self.loops.clear();
        self.loops.extend(descents.filter(|state| known.binary_search(state).is_err()));
        if self.loops.is_empty() {
            return inherited;
        }
        self.loops.extend_from_slice(known);
        self.loops.sort();
        if self.is_full {
            return Span::filled(pool, self.loops.iter().copied());
        }
        let hash = self.hasher.hash_one(&self.loops);
        if let Some(known) = self.loop_sets.find(hash, |known| known.0 == hash && known.1.of(pool) == self.loops) {
            return known.1;
        }
        let span = Span::filled(pool, self.loops.iter().copied());
        self.loop_sets.insert_unique(hash, (hash, span), |known| known.0);
        span
    }

    /// The state that has `self.entered`.
    fn state_after(&mut self, program: &Program, inherited: Span<NfaId>, has_children: bool) -> StateId {
        if self.is_full {
            self.transient.push(self.pools.lengths());
        }
        let loops = if has_children { self.loops_after(program, inherited) } else { inherited };
        if !self.is_full {
            let hash = self.hasher.hash_one((&self.entered, loops));
            let is_same = |&(known, id): &(u64, StateId)| {
                let state = &self.states[id];
                known == hash && state.loops == loops && state.entered.of(&self.pools.nfa_states) == self.entered
            };
            if let Some(known) = self.state_ids.find(hash, is_same) {
                return known.1;
            }
            self.state_ids.insert_unique(hash, (hash, self.states.next_id()), |known| known.0);
        }
        self.states.push(self.pools.new_state(program, &self.entered, loops))
    }

    /// The marks to make for the innermost frame, whose state has just been entered.
    ///
    /// Where anchors are depends on the names above, which a state does not determine. But most
    /// states are only ever reached one way, and for that way the anchors are found once.
    #[inline(always)]
    pub fn marks_for(&mut self, program: &Program, frames: &mut Frames) -> Span<Marks> {
        let depth = frames.depth();
        let (parent, own) = (frames.at(depth - 1), frames.at(depth));
        let state = &self.states[own.state];
        let (is_usual, marks) = match state.usual_way {
            way if parent.is_usual && (way.from, way.symbol) == (parent.state, own.symbol) => (true, way.marks),
            UsualWay { from: StateId::DEAD, .. } if parent.is_usual && !self.is_full => {
                (true, self.note_usual_way(program, frames))
            }
            _ => (false, state.marks),
        };
        frames.at_mut(depth).is_usual = is_usual;
        marks
    }

    /// Makes the way to the innermost frame its state's usual way, and returns the marks for it.
    #[inline(never)]
    fn note_usual_way(&mut self, program: &Program, frames: &Frames) -> Span<Marks> {
        let depth = frames.depth();
        let own = frames.at(depth);
        let mut anchors = Vec::new();
        let mut resolved = std::mem::take(&mut self.pools.new_marks);
        for marks in self.states[own.state].marks.of(&self.pools.marks) {
            frames.find_anchors(self.with(program), marks.anchor, depth, &mut anchors);
            for &anchor in &anchors {
                let facts = marks.facts.of(&self.pools.facts);
                resolved.extend(facts.iter().map(|&bits| (Anchor::AtDepth(anchor as u32), bits)));
            }
        }
        self.pools.new_marks = resolved;
        let marks = self.pools.store_marks();
        self.states[own.state].usual_way = UsualWay { from: frames.at(depth - 1).state, symbol: own.symbol, marks };
        self.check_budget();
        marks
    }
}
