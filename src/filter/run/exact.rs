//! Exact probes: those that only compare a value with literals.
//!
//! One attribute can have hundreds of them, of which few have its value among their literals. So
//! a state keeps masks that name the likely ones. Those are collected and prefetched for all
//! attributes of a tag before any is looked at, which lets their cache misses overlap.

use super::ledger::Ledger;
use super::state::State;
use super::{Tables, prefetch};
use crate::collections::{Bits, Id, Span};
use crate::filter::compile::{Literal, ProbeId, Program};

/// A block has one mask for each [`Literal::bit_index`], and one probe for each bit of a mask.
const MASKS: usize = 32;
const PROBES_IN_A_BLOCK: usize = 32;

/// One state's exact probes.
#[derive(Clone, Copy, Default)]
pub(super) struct ExactList(Span<u32>);

/// The exact probes of all states, in blocks. A block is its masks and then its probes' numbers, so
/// that the two lie in neighbouring cache lines. Mask `n` names the probes that have a literal with
/// the bit index `n`.
#[derive(Default)]
pub(super) struct ExactPool(Vec<u32>);

impl ExactPool {
    pub fn add(&mut self, program: &Program, probes: impl Iterator<Item = ProbeId>) -> ExactList {
        let start = self.0.len();
        let mut block = start;
        for (id, at) in probes.zip((0..PROBES_IN_A_BLOCK).cycle()) {
            if at == 0 {
                block = self.0.len();
                self.0.resize(block + MASKS, 0);
            }
            let bit_indexes = Bits::<u32>::new(0, program.probes[id].literal_bits).iter();
            bit_indexes.for_each(|mask| self.0[block + mask.index()] |= 1 << at);
            self.0.push(id.number());
        }
        ExactList(Span::since(start, &self.0))
    }

    /// Prefetches the first block's masks and the start of its probes.
    #[inline(always)]
    pub fn prefetch(&self, list: ExactList) {
        let block = list.0.address_in(&self.0);
        [0, MASKS / 2, MASKS].into_iter().for_each(|at| prefetch(block.wrapping_add(at)));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }
}

/// The candidates are worked off once there are this many, so they never far outgrow one node's probes.
const ENOUGH: usize = 256;

/// Exact probes that may have a value's literal, and that are yet to be looked at.
#[derive(Default)]
pub(super) struct Candidates(Vec<(ProbeId, Literal)>);

impl Candidates {
    /// Notes a node in `state` that has these literals as its value. Says whether there is room for more.
    #[inline(always)]
    pub fn collect(&mut self, tables: Tables<'_>, state: &State, literals: [Literal; 2]) -> bool {
        for literal in literals {
            let pool = &tables.dfa.pools.exact.0;
            let mut blocks = if literal == Literal::NONE { &[] } else { state.exact_probes.0.of(pool) };
            while let Some((masks, probes)) = blocks.split_first_chunk::<MASKS>() {
                for at in Bits::<u32>::new(0, masks[literal.bit_index()]).iter() {
                    let probe = ProbeId::from_number(probes[at.index()]);
                    prefetch(tables.program.exact_probes.as_ptr().wrapping_add(probe.index()));
                    self.0.push((probe, literal));
                }
                blocks = probes.get(PROBES_IN_A_BLOCK..).unwrap_or_default();
            }
        }
        self.0.len() < ENOUGH
    }

    /// Marks what follows from the nodes collected, which are all at `depth`.
    #[inline(always)]
    pub fn mark(&mut self, tables: Tables<'_>, ledger: &mut Ledger, depth: usize) {
        for &(id, literal) in &self.0 {
            let probe = &tables.program.exact_probes[id];
            if let Some(fact) = probe.fact(tables.program, id, literal) {
                ledger.mark(tables, probe.anchor, fact, depth);
            }
        }
        self.0.clear();
    }
}
