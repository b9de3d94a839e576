//! The stack of open nodes, and finding anchors on it.

use super::Tables;
use super::scoped::Stamp;
use super::state::StateId;
use crate::filter::compile::{Anchor, ProbeId, Symbol};

pub(super) struct Frame {
    pub state: StateId,
    pub symbol: Symbol,
    /// Whether it has a capture in the text buffer.
    pub is_captured: bool,
    /// Whether the names from the root to here are those of its state's usual way.
    pub is_usual: bool,
    /// Where its entries in the engine's claims start.
    pub claims_start: usize,
    /// The probes that have a summary on this frame, and whose intervals are yet to be searched.
    pub ranged: Vec<ProbeId>,
}

/// Depth 0 is the document node.
#[derive(Default)]
pub(super) struct Frames {
    /// One for each open frame.
    pub stamps: Vec<Stamp>,
    /// Closed frames stay, for their lists' capacity.
    frames: Vec<Frame>,
    serial: u64,
}

impl Frames {
    /// Whether stamps could run out within one more document of any real size.
    pub fn is_worn_out(&self) -> bool {
        self.serial > Stamp::LAST_SERIAL / 2
    }

    pub fn clear(&mut self) {
        for frame in &mut self.frames[..self.stamps.len()] {
            frame.ranged.clear();
        }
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
            }
            None => self.frames.push(Frame {
                state,
                symbol,
                is_captured: false,
                is_usual: true,
                claims_start,
                ranged: Vec::new(),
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
        // The last piece is known to fit, or the DFA would not be in this state. Each other piece is
        // fitted as deep as it goes, which leaves the most frames above it as anchors.
        let mut above = depth - path.last_length as usize;
        for piece in &path.middle {
            let fits = |&end: &usize| {
                piece.iter().zip(self.frames[..=end].iter().rev()).all(|(label, frame)| label.admits(frame.symbol))
            };
            above = (piece.len()..=above).rev().find(fits).map_or(0, |end| end - piece.len());
        }
        out.extend((1..=above).filter(|&at| path.top_label.admits(self.frames[at].symbol)));
        // There is at least one anchor, so a lone candidate needs no second look.
        if out.len() > 1 {
            out.retain(|&at| {
                let entered = tables.dfa.states[self.frames[at].state].entered;
                entered.of(&tables.dfa.pools.nfa_states).binary_search(&path.top).is_ok()
            });
        }
        out.iter_mut().for_each(|at| *at -= path.top_distance as usize);
    }
}
