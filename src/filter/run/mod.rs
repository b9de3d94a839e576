//! Running a program over a document's events, on one thread.
//!
//! [`Engine`] keeps a frame for each open node that matters: elements, and for a moment each text
//! node and each attribute that is more than compared. Entering a node steps the lazy DFA and marks
//! the facts that its mere presence establishes. Leaving it looks its value up, and evaluates the
//! clauses that its facts wake. `docs/engine.md` follows a document through these steps.
//!
//! No table is ever cleared whole, since its size follows the subscriptions. Entries carry their
//! frame's stamp, or are listed when they are touched.

mod accepted;
mod armed;
mod closing;
mod deriving;
mod dfa;
mod engine;
mod exact;
mod facts;
mod frames;
mod ledger;
mod lookup;
mod replay;
mod rows;
mod scoped;
mod state;
mod tallies;
mod text;
mod watchlist;

pub(super) use deriving::{Logged, ValueLog};
pub(crate) use dfa::CacheStats;
pub(super) use engine::Engine;

use super::compile::Program;
use crate::collections::prefetch;
use dfa::Dfa;

/// What stays the same while one node's value or frame is worked on.
#[derive(Clone, Copy)]
struct Tables<'a> {
    program: &'a Program,
    dfa: &'a Dfa,
}

/// The first `length` slots of a scratch list, whatever they hold. It only ever grows.
#[inline(always)]
fn with_room<T: Clone + Default>(list: &mut Vec<T>, length: usize) -> &mut [T] {
    if list.len() < length {
        list.resize(2 * length, T::default());
    }
    &mut list[..length]
}
