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

/// Asks the processor to fetch `item` into its cache, without waiting for it.
#[inline(always)]
pub(crate) fn prefetch<T>(item: *const T) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code, reason = "there is no stable safe prefetch")]
    // SAFETY: SSE is part of x86-64, and a prefetch of any address has no effect but on the cache.
    unsafe {
        std::arch::x86_64::_mm_prefetch(item.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}
