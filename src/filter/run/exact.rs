//! Values that are only compared with literals.
//!
//! The edges that may have a value's literal are first collected and fetched, for all attributes of
//! a tag, so that their cache misses overlap.

use super::dfa::{Dfa, SIEVE, State};
use super::prefetch;
use super::twigs::Twigs;
use crate::filter::compile::{Bits, EdgeId, Literal, NO_LITERAL, Program};

/// It is worked off when it has more than this, so it never holds much more than one node's edges.
const ENOUGH: usize = 256;

#[derive(Default)]
pub(super) struct Exact(Vec<(EdgeId, Literal)>);

impl Exact {
    /// Notes a node in `state` that has these literals as its value. Says whether there is room for more.
    #[inline(always)]
    pub fn collect(&mut self, program: &Program, dfa: &Dfa, state: &State, literals: [Literal; 2]) -> bool {
        for literal in literals {
            let mut blocks = if literal == NO_LITERAL { &[] } else { state.exact_edges.of(&dfa.ids) };
            while let Some((sieve, ids)) = blocks.split_first_chunk::<SIEVE>() {
                for at in (Bits { word: 0, mask: sieve[literal as usize % SIEVE] }).iter() {
                    prefetch(program.exact_edges.as_ptr().wrapping_add(ids[at as usize] as usize));
                    self.0.push((ids[at as usize], literal));
                }
                blocks = ids.get(32..).unwrap_or_default();
            }
        }
        self.0.len() < ENOUGH
    }

    /// Marks what follows from the nodes collected, which are all at `depth`.
    #[inline(always)]
    pub fn mark(&mut self, program: &Program, dfa: &Dfa, twigs: &mut Twigs, depth: usize) {
        for &(id, literal) in &self.0 {
            let edge = &program.exact_edges[id as usize];
            if let Some(fact) = edge.fact(program, literal) {
                twigs.mark(program, dfa, edge.anchor, fact, depth);
            }
        }
        self.0.clear();
    }
}
