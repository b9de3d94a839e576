//! A list that is stored in a shared vector, its pool.

use super::Id;
use std::marker::PhantomData;

/// Where a list stands in a pool of `T`. It takes half the room of a slice, and borrows nothing.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Span<T> {
    start: u32,
    end: u32,
    kind: PhantomData<T>,
}

impl<T> Span<T> {
    /// Appends `items` to the pool.
    pub fn filled(pool: &mut Vec<T>, items: impl IntoIterator<Item = T>) -> Span<T> {
        let start = pool.len();
        pool.extend(items);
        Span::since(start, pool)
    }

    /// All that the pool has gained since it had the length `start`.
    pub fn since(start: usize, pool: &[T]) -> Span<T> {
        Span { start: u32::at(start), end: u32::at(pool.len()), kind: PhantomData }
    }

    #[inline(always)]
    pub fn of(self, pool: &[T]) -> &[T] {
        &pool[self.start.index()..self.end.index()]
    }

    /// The first item's address, for a prefetch. Unlike [`of`](Self::of), it checks no bounds.
    #[inline(always)]
    pub fn address_in(self, pool: &[T]) -> *const T {
        pool.as_ptr().wrapping_add(self.start.index())
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }
}

// Deriving these would ask the same of `T`.
impl<T> Clone for Span<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Span<T> {}

impl<T> Default for Span<T> {
    fn default() -> Self {
        Span { start: 0, end: 0, kind: PhantomData }
    }
}
