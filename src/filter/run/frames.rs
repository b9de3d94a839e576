//! The stack of open nodes, and finding anchors on it.

use super::Tables;
use super::scoped::Stamp;
use super::state::StateId;
use crate::filter::compile::{Anchor, Arrival, LoosePath, NfaId, Symbol};

pub(super) struct Frame {
    pub state: StateId,
    pub symbol: Symbol,
    /// Whether it has a capture in the text buffer.
    pub is_captured: bool,
    /// Whether the names from the root to here are those of its state's usual way.
    pub is_usual: bool,
    /// Where its entries in the engine's claims start.
    pub claims_start: usize,
    /// The bytes that its tallies hold.
    pub tallied_bytes: usize,
}

/// Depth 0 is the document node.
#[derive(Default)]
pub(super) struct Frames {
    /// One for each open frame.
    pub stamps: Vec<Stamp>,
    /// Closed frames stay, and are overwritten.
    frames: Vec<Frame>,
    serial: u64,
}

impl Frames {
    /// Whether stamps could run out within one more document of any real size.
    pub fn is_worn_out(&self) -> bool {
        self.serial > Stamp::LAST_SERIAL / 2
    }

    pub fn clear(&mut self) {
        self.stamps.clear();
    }

    #[inline(always)]
    pub fn push(&mut self, state: StateId, symbol: Symbol, claims_start: usize) {
        let depth = self.stamps.len();
        self.serial += 1;
        self.stamps.push(Stamp::new(self.serial, depth));
        match self.frames.get_mut(depth) {
            Some(frame) => {
                frame.state = state;
                frame.symbol = symbol;
                frame.is_captured = false;
                frame.claims_start = claims_start;
                frame.tallied_bytes = 0;
            }
            None => self.frames.push(Frame {
                state,
                symbol,
                is_captured: false,
                is_usual: true,
                claims_start,
                tallied_bytes: 0,
            }),
        }
    }

    #[inline]
    pub fn depth(&self) -> usize {
        self.stamps.len() - 1
    }

    #[inline]
    pub fn at(&self, depth: usize) -> &Frame {
        &self.frames[depth]
    }

    #[inline]
    pub fn at_mut(&mut self, depth: usize) -> &mut Frame {
        &mut self.frames[depth]
    }

    /// Fills `out` with the depths of the anchors of the node at `depth`.
    pub fn find_anchors(&self, tables: Tables<'_>, anchor: Anchor, depth: usize, out: &mut Vec<usize>) {
        out.clear();
        let path = match anchor {
            Anchor::AtDepth(depth) => return out.push(depth as usize),
            Anchor::Up(distance) => return out.push(depth - distance as usize),
            Anchor::Loose(id) => &tables.program.nfa.loose_paths[id],
        };
        let (top, top_label, top_distance, last_length, middle) = match path {
            LoosePath::Traced { start, end } => return self.trace(tables, *start, *end, depth, out),
            LoosePath::Pieces { top, top_label, top_distance, last_length, middle } => {
                (top, top_label, *top_distance, *last_length, middle)
            }
        };
        // The last piece is known to fit, or the DFA would not be in this state. Each other piece is
        // fitted as deep as it goes, which leaves the most frames above it as anchors.
        let mut above = depth - last_length as usize;
        for piece in middle {
            let fits = |&end: &usize| {
                piece.iter().zip(self.frames[..=end].iter().rev()).all(|(label, frame)| label.admits(frame.symbol))
            };
            above = (piece.len()..=above).rev().find(fits).map_or(0, |end| end - piece.len());
        }
        out.extend((1..=above).filter(|&at| top_label.admits(self.frames[at].symbol)));
        // There is at least one anchor, so a lone candidate needs no second look.
        if out.len() > 1 {
            out.retain(|&at| {
                let entered = tables.dfa.states[self.frames[at].state].entered;
                entered.of(&tables.dfa.pools.nfa_states).binary_search(top).is_ok()
            });
        }
        out.iter_mut().for_each(|at| *at -= top_distance as usize);
    }

    /// Follows the NFA backwards from `end` at `depth`, through the states that each frame is in,
    /// and appends the depths at which that comes to `start`.
    fn trace(&self, tables: Tables<'_>, start: NfaId, end: NfaId, depth: usize, out: &mut Vec<usize>) {
        let origins = &tables.program.nfa.origins;
        let (mut here, mut above) = (vec![end], Vec::new());
        for depth in (0..=depth).rev() {
            let state = &tables.dfa.states[self.frames[depth].state];
            let lists = [state.entered, state.loops].map(|list| list.of(&tables.dfa.pools.nfa_states));
            let mut done = 0;
            while let Some(&current) = here.get(done) {
                done += 1;
                if here[..done - 1].contains(&current) || lists.iter().all(|list| list.binary_search(&current).is_err())
                {
                    continue;
                }
                let parent = origins[current].parent;
                match origins[current].arrival {
                    _ if current == start => out.push(depth),
                    Arrival::Label(_) => above.push(parent),
                    Arrival::Descent => {
                        here.push(parent);
                        above.push(current);
                    }
                    Arrival::Entry { end } => here.extend([parent, end]),
                }
            }
            if above.is_empty() {
                break;
            }
            here = std::mem::take(&mut above);
        }
    }
}
