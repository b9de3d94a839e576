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
mod dfa;
mod engine;
mod exact;
mod facts;
mod frames;
mod ledger;
mod lookup;
mod scoped;
mod state;
mod text;
mod watchlist;

pub(crate) use dfa::CacheStats;
pub(super) use engine::Engine;

use super::compile::Program;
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

/// Asks the processor to fetch `item` into its cache, without waiting for it.
#[inline(always)]
fn prefetch<T>(item: *const T) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code, reason = "there is no stable safe prefetch")]
    // SAFETY: SSE is part of x86-64, and a prefetch of any address has no effect but on the cache.
    unsafe {
        std::arch::x86_64::_mm_prefetch(item.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}
