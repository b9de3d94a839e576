//! A state of the lazy DFA: all that a node has to do there, gathered from its NFA states.

use super::exact::{ExactList, ExactPool};
use super::scoped::Stamp;
use crate::collections::{Bits, Span, define_ids};
use crate::filter::compile::{
    Action, Anchor, DerivedId, Fact, NfaId, PackedAction, PostId, ProbeId, Probed, Program, SubscriptionIndex, Symbol,
    Tests,
};
use crate::plan::{HopKind, Property};

define_ids! {
    /// A state of the lazy DFA.
    pub(super) StateId = "dfa";
}

impl StateId {
    /// The state in which nothing matches, nor can below.
    pub const DEAD: StateId = StateId(0);
    pub const DOCUMENT: StateId = StateId(1);
}

/// Its lists are in the DFA's [`Pools`]. What an attribute needs is in the first cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(super) struct State {
    pub accepts: Span<Bits<SubscriptionIndex>>,
    pub marks: Span<Marks>,
    /// The probes that act as soon as the node is entered.
    pub early_probes: Span<ProbeId>,
    /// The probes that want the node's value only to compare it with literals.
    pub exact_probes: ExactList,
    /// The other probes that want its value, ordered by view.
    pub value_probes: Span<ProbeId>,
    /// Derivations come first.
    pub polled: Span<PackedAction>,
    pub posts: Span<PostId>,
    /// The kinds of test on all probes that want its value, and on the exact ones alone.
    pub value_tests: Tests,
    pub exact_tests: Tests,
    /// A bit for each kind of child that leads to a live state.
    child_kinds: u8,
    /// A bit for each kind of child on which its loops have transitions.
    pub loop_kinds: u8,
    /// Whether all that a node here does is have its value compared, for its ancestors' sake.
    pub needs_no_frame: bool,
    pub usual_way: UsualWay,
    pub jumps: Span<DerivedId>,
    /// The last node that made the usual way's marks. Frames that are older have them already.
    pub marked_by: Stamp,
    /// The last document in which `accepts` were reported.
    pub accepted_in: Stamp,
    /// The NFA states that are entered at the node, sorted.
    pub entered: Span<NfaId>,
    /// The looping NFA states that are in force at the node, sorted.
    pub loops: Span<NfaId>,
}

/// The first way in which a state was reached, and its marks with the anchors resolved for that way.
#[derive(Clone, Copy, Default)]
pub(super) struct UsualWay {
    /// `DEAD` until the state is first reached.
    pub from: StateId,
    pub symbol: Symbol,
    pub marks: Span<Marks>,
}

/// Facts that go to the same anchors.
#[derive(Clone, Copy)]
pub(super) struct Marks {
    pub anchor: Anchor,
    pub facts: Span<Bits<Fact>>,
}

impl State {
    pub fn dead() -> State {
        State { needs_no_frame: true, ..State::default() }
    }

    /// Whether a node here does nothing but wait for some element below.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.entered.is_empty() && self.child_kinds == 1 << HopKind::Element as u8
    }

    #[inline]
    pub fn cares_about(&self, kind: HopKind) -> bool {
        self.child_kinds >> kind as u8 & 1 == 1
    }
}

/// The lists of all states.
#[derive(Default)]
pub(super) struct Pools {
    pub nfa_states: Vec<NfaId>,
    pub accepts: Vec<Bits<SubscriptionIndex>>,
    pub marks: Vec<Marks>,
    pub facts: Vec<Bits<Fact>>,
    pub probes: Vec<ProbeId>,
    pub exact: ExactPool,
    pub polled: Vec<PackedAction>,
    pub posts: Vec<PostId>,
    pub jumps: Vec<DerivedId>,
    /// Scratch space: the marks that [`store_marks`](Self::store_marks) is to store.
    pub new_marks: Vec<(Anchor, Bits<Fact>)>,
}

/// The pools' lengths before a state was built that is not cached. Cutting them back to these frees that state.
#[derive(Clone, Copy)]
pub(super) struct Lengths {
    nfa_states: usize,
    accepts: usize,
    marks: usize,
    facts: usize,
    probes: usize,
    exact: usize,
    polled: usize,
    posts: usize,
    jumps: usize,
}

impl Pools {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.nfa_states[..])
            + size_of_val(&self.accepts[..])
            + size_of_val(&self.marks[..])
            + size_of_val(&self.facts[..])
            + size_of_val(&self.probes[..])
            + self.exact.bytes()
            + size_of_val(&self.polled[..])
            + size_of_val(&self.posts[..])
            + size_of_val(&self.jumps[..])
    }

    pub fn lengths(&self) -> Lengths {
        Lengths {
            nfa_states: self.nfa_states.len(),
            accepts: self.accepts.len(),
            marks: self.marks.len(),
            facts: self.facts.len(),
            probes: self.probes.len(),
            exact: self.exact.len(),
            polled: self.polled.len(),
            posts: self.posts.len(),
            jumps: self.jumps.len(),
        }
    }

    pub fn truncate(&mut self, lengths: Lengths) {
        self.nfa_states.truncate(lengths.nfa_states);
        self.accepts.truncate(lengths.accepts);
        self.marks.truncate(lengths.marks);
        self.facts.truncate(lengths.facts);
        self.probes.truncate(lengths.probes);
        self.exact.truncate(lengths.exact);
        self.polled.truncate(lengths.polled);
        self.posts.truncate(lengths.posts);
        self.jumps.truncate(lengths.jumps);
    }

    /// The state that stands for these NFA states. Its lists are added to the pools.
    pub fn new_state(&mut self, program: &Program, entered: &[NfaId], loops: Span<NfaId>) -> State {
        let entered = || entered.iter().copied();
        let with_kinds = |all: u8, state: NfaId| all | program.nfa.exits[state].kinds;
        let loop_kinds = loops.of(&self.nfa_states).iter().copied().fold(0, with_kinds);
        let mut state = State {
            loops,
            loop_kinds,
            child_kinds: entered().fold(loop_kinds, with_kinds),
            entered: Span::filled(&mut self.nfa_states, entered()),
            accepts: Span::filled(&mut self.accepts, entered().flat_map(|state| program.accepts.get(state)).copied()),
            ..State::default()
        };
        // A loop carries on through any element.
        state.child_kinds |= u8::from(!loops.is_empty()) << HopKind::Element as u8;
        if program.nfa.has_jumps() {
            let mut jumps: Vec<_> = entered().flat_map(|state| program.nfa.jumps_from(state)).copied().collect();
            jumps.sort_unstable();
            jumps.dedup();
            state.jumps = Span::filled(&mut self.jumps, jumps);
        }
        if program.outputs.len() == 0 {
            return state;
        }
        let marks = entered().flat_map(|state| program.marks.get(state));
        self.new_marks.extend(marks.map(|mark| (mark.anchor, Bits::of(mark.fact))));
        state.marks = self.store_marks();
        let start = self.polled.len();
        state.polled = Span::filled(&mut self.polled, entered().flat_map(|state| program.polled.get(state)).copied());
        self.polled[start..].sort_by_key(|action| !matches!(action.unpack(), Action::Derive(_)));
        state.posts = Span::filled(&mut self.posts, entered().flat_map(|state| program.posts.get(state)).copied());

        let probes = || entered().flat_map(|state| program.probes_at.get(state)).copied();
        let wants_value = |id: &ProbeId| program.probes[*id].source == Probed::Every(Property::Value);
        let is_exact = |id: &ProbeId| program.probes[*id].is_exact();
        state.early_probes = Span::filled(&mut self.probes, probes().filter(|id| !wants_value(id)));
        state.exact_probes = self.exact.add(program, probes().filter(wants_value).filter(is_exact));
        let start = self.probes.len();
        state.value_probes = Span::filled(&mut self.probes, probes().filter(wants_value).filter(|id| !is_exact(id)));
        self.probes[start..].sort_unstable_by_key(|&id| program.probes[id].view);
        for probe in probes().filter(wants_value).map(|id| &program.probes[id]) {
            state.value_tests |= probe.tests;
            state.exact_tests |= if probe.is_exact() { probe.tests } else { Tests::NONE };
        }
        state.needs_no_frame = probes().all(|id| !program.probes[id].is_on_itself)
            && state.accepts.is_empty()
            && state.marks.is_empty()
            && state.early_probes.is_empty()
            && state.value_probes.is_empty()
            && state.polled.is_empty()
            && state.posts.is_empty()
            && state.jumps.is_empty();
        state
    }

    /// Empties `new_marks` into the pools, with each anchor and each of its words once.
    pub fn store_marks(&mut self) -> Span<Marks> {
        self.new_marks.sort_unstable_by_key(|(anchor, bits)| (*anchor, bits.word));
        let word = |same: &[(Anchor, Bits<Fact>)]| {
            Bits::new(same[0].1.word, same.iter().fold(0, |mask, mark| mask | mark.1.mask))
        };
        let group = |marks: &[(Anchor, Bits<Fact>)]| Marks {
            anchor: marks[0].0,
            facts: Span::filled(&mut self.facts, marks.chunk_by(|a, b| a.1.word == b.1.word).map(word)),
        };
        let marks = Span::filled(&mut self.marks, self.new_marks.chunk_by(|a, b| a.0 == b.0).map(group));
        self.new_marks.clear();
        marks
    }
}
