//! The shared NFA: one trie over all paths, in which `//` is an empty move to a looping state.

use super::ids::{LoosePathId, NfaId};
use super::names::{Names, Symbol};
use crate::collections::IdVec;
use crate::plan::{Hop, HopKind};
use hashbrown::HashMap;

/// How to find, from a node at the end of a path, the open frames at which the path started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Anchor {
    /// No `//` leads to the start, so it has one possible depth.
    AtDepth(u32),
    /// The path has no `//`, so its start is this many frames up.
    Up(u32),
    /// There is a `//` both before the start and after it, so there may be several starts.
    Loose(LoosePathId),
}

/// A path with `//` in it, cut there.
pub(crate) struct LoosePath {
    /// The state before the first `//`, and how far below the anchor that is.
    pub top: NfaId,
    pub top_label: Symbol,
    pub top_distance: u32,
    /// The steps after the last `//`.
    pub last_length: u32,
    /// The pieces between, last piece and last step first.
    pub middle: Box<[Vec<Symbol>]>,
}

/// What stepping reads of a state, kept small.
#[derive(Clone, Copy, Default)]
pub(crate) struct Exits {
    pub label_bits: u64,
    /// The looping state that `//` leads to.
    pub descent: Option<NfaId>,
    /// A bit for each kind of node that it has a transition on.
    pub kinds: u8,
}

#[derive(Clone, Copy)]
struct Origin {
    parent: NfaId,
    /// `None` for a looping state.
    label: Option<Symbol>,
    /// `None` below a `//`.
    depth: Option<u32>,
}

pub(crate) struct Nfa {
    pub names: Names,
    pub exits: IdVec<NfaId, Exits>,
    pub loose_paths: IdVec<LoosePathId, LoosePath>,
    transitions: HashMap<(NfaId, Symbol), NfaId>,
    origins: IdVec<NfaId, Origin>,
    loose_ids: HashMap<(NfaId, NfaId), LoosePathId>,
}

impl Default for Nfa {
    fn default() -> Nfa {
        Nfa {
            names: Names::default(),
            exits: IdVec::filled(1, Exits::default()),
            loose_paths: IdVec::default(),
            transitions: HashMap::new(),
            origins: IdVec::filled(1, Origin { parent: NfaId::DOCUMENT, label: None, depth: Some(0) }),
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

    fn add(&mut self, parent: NfaId, label: Option<Symbol>) -> NfaId {
        let depth = label.and(self.origins[parent].depth).map(|depth| depth + 1);
        self.origins.push(Origin { parent, label, depth });
        self.exits.push(Exits::default())
    }

    /// The state that `hops` lead to, made if need be.
    pub(super) fn walk(&mut self, mut state: NfaId, hops: &[Hop<'_>]) -> NfaId {
        for hop in hops {
            if hop.descends {
                let looping = self.exits[state].descent.unwrap_or_else(|| self.add(state, None));
                self.exits[state].descent = Some(looping);
                state = looping;
            }
            let label = self.names.label(hop.kind, hop.namespace, hop.local);
            state = self.next(state, label).unwrap_or_else(|| {
                let next = self.add(state, Some(label));
                self.transitions.insert((state, label), next);
                self.exits[state].label_bits |= label.bit();
                self.exits[state].kinds |= 1 << label.kind_index();
                next
            });
        }
        state
    }

    /// The element state of which `state` is an attribute, if it is one.
    pub(super) fn owner_of_attribute(&self, state: NfaId) -> Option<NfaId> {
        let origin = self.origins[state];
        origin.label.filter(|label| label.kind_index() == HopKind::Attribute as u32).map(|_| origin.parent)
    }

    /// The steps from the document node to `state`, unless that is a looping state.
    pub(super) fn hops_to(&self, mut state: NfaId) -> Option<Vec<Hop<'_>>> {
        let mut hops = Vec::new();
        while state != NfaId::DOCUMENT {
            let Origin { parent, label, .. } = self.origins[state];
            let descends = parent != NfaId::DOCUMENT && self.origins[parent].label.is_none();
            hops.push(self.names.hop(label?, descends));
            state = if descends { self.origins[parent].parent } else { parent };
        }
        hops.reverse();
        Some(hops)
    }

    /// The last few labels that lead to `state`, last first.
    pub(super) fn last_labels(&self, mut state: NfaId) -> [Option<Symbol>; 5] {
        std::array::from_fn(|_| {
            let origin = self.origins[state];
            state = origin.parent;
            origin.label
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
        let mut state = end;
        while state != start {
            let origin = self.origins[state];
            match origin.label {
                Some(label) => piece.push(label),
                None => {
                    pieces.push(std::mem::take(&mut piece));
                    top = origin.parent;
                }
            }
            state = origin.parent;
        }
        let (Some(top_label), false) = (self.origins[top].label, pieces.is_empty()) else {
            return Anchor::Up(piece.len() as u32);
        };
        let top_distance = piece.len() as u32;
        let last_length = pieces.remove(0).len() as u32;
        let id = self.loose_paths.push(LoosePath { top, top_label, top_distance, last_length, middle: pieces.into() });
        self.loose_ids.insert((start, end), id);
        Anchor::Loose(id)
    }
}
