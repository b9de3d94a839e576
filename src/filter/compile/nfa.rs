//! The shared NFA: one trie over all paths.
//!
//! `//` is an empty move to a looping state. `repeat(PATH)` is an empty move to an *entry* state,
//! from which the path leads on, and another from the path's end back to that entry.

use super::ids::{DerivedId, LoosePathId, NfaId};
use super::names::{Names, Symbol};
use crate::collections::IdVec;
use crate::plan::{Hop, HopKind, written_path};
use hashbrown::HashMap;

/// How to find, from a node at the end of a path, the open frames at which the path started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Anchor {
    /// No `//` leads to the start, so it has one possible depth.
    AtDepth(u32),
    /// The path has no `//`, so its start is this many frames up.
    Up(u32),
    /// There is a `//` or a `repeat` both before the start and after it, so there may be several starts.
    Loose(LoosePathId),
}

pub(crate) enum LoosePath {
    /// A path with `//` in it, cut there.
    Pieces {
        /// The state before the first `//`, and how far below the anchor that is.
        top: NfaId,
        top_label: Symbol,
        top_distance: u32,
        /// The steps after the last `//`.
        last_length: u32,
        /// The pieces between, last piece and last step first.
        middle: Box<[Vec<Symbol>]>,
    },
    /// A path with `repeat` in it, which has to be followed backwards state by state.
    Traced { start: NfaId, end: NfaId },
}

/// What stepping reads of a state, kept small.
#[derive(Clone, Copy, Default)]
pub(crate) struct Exits {
    pub label_bits: u64,
    /// The looping state that `//` leads to.
    pub descent: Option<NfaId>,
    /// A bit for each kind of node that it has a transition on.
    pub kinds: u8,
    /// Whether it has empty moves to entry states.
    has_entries: bool,
}

/// How a state is reached from its parent in the trie.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    Label(Symbol),
    /// It is a looping state. The document's state has this too, for want of a parent.
    Descent,
    /// It is an entry state, which is also reached from `end`.
    Entry {
        end: NfaId,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub parent: NfaId,
    pub arrival: Arrival,
    /// `None` below a `//` or a `repeat`.
    depth: Option<u32>,
}

pub(crate) struct Nfa {
    pub names: Names,
    pub exits: IdVec<NfaId, Exits>,
    pub loose_paths: IdVec<LoosePathId, LoosePath>,
    transitions: HashMap<(NfaId, Symbol), NfaId>,
    pub origins: IdVec<NfaId, Origin>,
    /// The entry states that a state has empty moves to, and the jumps that it has transitions on.
    entries: HashMap<NfaId, Vec<NfaId>>,
    jumps: HashMap<NfaId, Vec<DerivedId>>,
    /// The end of each repeated path, by its start and its hops.
    repeats: HashMap<(NfaId, Vec<(bool, Symbol)>), NfaId>,
    loose_ids: HashMap<(NfaId, NfaId), LoosePathId>,
}

impl Default for Nfa {
    fn default() -> Nfa {
        Nfa {
            names: Names::default(),
            exits: IdVec::filled(1, Exits::default()),
            loose_paths: IdVec::default(),
            transitions: HashMap::new(),
            origins: IdVec::filled(1, Origin { parent: NfaId::DOCUMENT, arrival: Arrival::Descent, depth: Some(0) }),
            entries: HashMap::new(),
            jumps: HashMap::new(),
            repeats: HashMap::new(),
            loose_ids: HashMap::new(),
        }
    }
}

impl Nfa {
    pub fn len(&self) -> usize {
        self.exits.len()
    }

    #[inline]
    pub fn next(&self, state: NfaId, label: Symbol) -> Option<NfaId> {
        self.transitions.get(&(state, label)).copied()
    }

    /// Adds to `states` the entry states that they have empty moves to.
    #[inline]
    pub fn add_entries(&self, states: &mut Vec<NfaId>) {
        for at in 0..if self.entries.is_empty() { 0 } else { states.len() } {
            if self.exits[states[at]].has_entries {
                states.extend(&self.entries[&states[at]]);
            }
        }
    }

    pub fn jumps_from(&self, state: NfaId) -> &[DerivedId] {
        self.jumps.get(&state).map_or(&[], |jumps| jumps)
    }

    pub(super) fn jumps(&self) -> impl Iterator<Item = DerivedId> {
        self.jumps.values().flatten().copied()
    }

    pub fn has_jumps(&self) -> bool {
        !self.jumps.is_empty()
    }

    fn label(&self, state: NfaId) -> Option<Symbol> {
        if let Arrival::Label(label) = self.origins[state].arrival { Some(label) } else { None }
    }

    fn add(&mut self, parent: NfaId, arrival: Arrival) -> NfaId {
        let depth = self.origins[parent].depth.filter(|_| matches!(arrival, Arrival::Label(_))).map(|depth| depth + 1);
        self.origins.push(Origin { parent, arrival, depth });
        self.exits.push(Exits::default())
    }

    /// The state that `hops` lead to, made if need be.
    pub(super) fn walk(&mut self, mut state: NfaId, hops: &[Hop<'_>]) -> NfaId {
        for hop in hops {
            if hop.descends {
                let looping = self.exits[state].descent.unwrap_or_else(|| self.add(state, Arrival::Descent));
                self.exits[state].descent = Some(looping);
                state = looping;
            }
            let label = self.names.label(hop.kind, hop.namespace, hop.local);
            state = self.step(state, label);
        }
        state
    }

    fn step(&mut self, state: NfaId, label: Symbol) -> NfaId {
        self.next(state, label).unwrap_or_else(|| {
            let next = self.add(state, Arrival::Label(label));
            self.transitions.insert((state, label), next);
            self.exits[state].label_bits |= label.bit();
            self.exits[state].kinds |= 1 << label.kind_index();
            next
        })
    }

    pub(super) fn walk_jump(&mut self, state: NfaId, jump: DerivedId) -> NfaId {
        if self.next(state, Symbol::jump(jump)).is_none() {
            self.jumps.entry(state).or_default().push(jump);
        }
        self.step(state, Symbol::jump(jump))
    }

    /// The state that `hops` lead to when they are taken one or more times.
    pub(super) fn walk_repeated(&mut self, start: NfaId, hops: &[Hop<'_>]) -> NfaId {
        let labels = hops.iter().map(|hop| (hop.descends, self.names.label(hop.kind, hop.namespace, hop.local)));
        let key = (start, labels.collect());
        if let Some(&end) = self.repeats.get(&key) {
            return end;
        }
        let entry = self.add(start, Arrival::Entry { end: start });
        let end = self.walk(entry, hops);
        self.origins[entry].arrival = Arrival::Entry { end };
        for from in [start, end] {
            self.exits[from].has_entries = true;
            self.entries.entry(from).or_default().push(entry);
        }
        self.repeats.insert(key, end);
        end
    }

    /// The element state of which `state` is an attribute, if it is one.
    pub(super) fn owner_of_attribute(&self, state: NfaId) -> Option<NfaId> {
        let is_attribute = |label: &Symbol| label.kind_index() == HopKind::Attribute as u32;
        self.label(state).filter(is_attribute).map(|_| self.origins[state].parent)
    }

    /// The path from the document node to `state`, unless an empty move leads there. Inside a
    /// `repeat`, its parenthesis is left open.
    pub fn path_to(&self, state: NfaId) -> Option<String> {
        if state == NfaId::DOCUMENT {
            return Some("/".into());
        }
        self.label(state)?;
        let way = std::iter::successors(Some(state), |&state| Some(self.origins[state].parent));
        let way: Vec<_> = way.take_while(|&state| state != NfaId::DOCUMENT).collect();
        let mut path = String::new();
        let mut repeat_end = None;
        for &state in way.iter().rev() {
            match self.origins[state].arrival {
                Arrival::Descent => path.push('/'),
                Arrival::Entry { end } => {
                    path.push_str("/repeat(.");
                    repeat_end = Some(end);
                }
                Arrival::Label(label) => path.push_str(&match label.as_jump() {
                    Some(jump) => format!("/({jump:?})"),
                    None => written_path("", &[self.names.hop(label, false)]),
                }),
            }
            path.push_str(if repeat_end == Some(state) { ")" } else { "" });
        }
        Some(path)
    }

    /// The last few labels that lead to `state`, last first.
    pub(super) fn last_labels(&self, mut state: NfaId) -> [Option<Symbol>; 5] {
        std::array::from_fn(|_| {
            let label = self.label(state);
            state = self.origins[state].parent;
            label
        })
    }

    /// How to find the nodes on `start` from a node on `end`, which is at or below it in the trie.
    pub(super) fn anchor(&mut self, start: NfaId, end: NfaId) -> Anchor {
        if let Some(depth) = self.origins[start].depth {
            return Anchor::AtDepth(depth);
        }
        if let Some(&id) = self.loose_ids.get(&(start, end)) {
            return Anchor::Loose(id);
        }
        // Walking from the end to the start, each `//` completes a piece.
        let (mut pieces, mut piece) = (Vec::new(), Vec::new());
        let mut top = start;
        let mut has_repeat = false;
        let mut state = end;
        while state != start {
            let origin = self.origins[state];
            match origin.arrival {
                Arrival::Label(label) => piece.push(label),
                Arrival::Descent => {
                    pieces.push(std::mem::take(&mut piece));
                    top = origin.parent;
                }
                Arrival::Entry { .. } => has_repeat = true,
            }
            state = origin.parent;
        }
        let path = match self.label(top) {
            _ if has_repeat => LoosePath::Traced { start, end },
            Some(top_label) if !pieces.is_empty() => {
                let last_length = pieces.remove(0).len() as u32;
                LoosePath::Pieces {
                    top,
                    top_label,
                    top_distance: piece.len() as u32,
                    last_length,
                    middle: pieces.into(),
                }
            }
            _ => return Anchor::Up(piece.len() as u32),
        };
        let id = self.loose_paths.push(path);
        self.loose_ids.insert((start, end), id);
        Anchor::Loose(id)
    }
}
