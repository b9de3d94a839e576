//! Flat containers that are indexed by small ids.

mod bits;
mod groups;
mod id;
mod interner;
mod span;

pub(crate) use bits::{BitSet, Bits};
pub(crate) use groups::Groups;
pub(crate) use id::{Id, IdVec, define_ids};
pub(crate) use interner::Interner;
pub(crate) use span::Span;

/// Widens a hash that was stored in 32 bits. A hash table reads both ends of a 64-bit hash.
pub(crate) fn widened_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
