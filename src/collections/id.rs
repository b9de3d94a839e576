//! Ids: 32-bit numbers that each index one kind of table, and cannot be mixed up.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Index, IndexMut};

pub(crate) trait Id: Copy {
    fn from_number(number: u32) -> Self;

    fn number(self) -> u32;

    /// Panics above `u32::MAX`. Every table has a limit far below that.
    #[inline(always)]
    fn at(index: usize) -> Self {
        Self::from_number(u32::try_from(index).expect("a table has fewer than 2^32 entries"))
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.number() as usize
    }

    /// The first `count` ids.
    fn below(count: usize) -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..u32::at(count)).map(Self::from_number)
    }
}

impl Id for u32 {
    #[inline(always)]
    fn from_number(number: u32) -> u32 {
        number
    }

    #[inline(always)]
    fn number(self) -> u32 {
        self
    }
}

/// Defines id types. Each prints as its prefix and its number, such as `f7`.
macro_rules! define_ids {
    ($($(#[$doc:meta])* $visibility:vis $name:ident = $prefix:literal;)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        $visibility struct $name(u32);

        impl $crate::collections::Id for $name {
            #[inline(always)]
            fn from_number(number: u32) -> $name {
                $name(number)
            }

            #[inline(always)]
            fn number(self) -> u32 {
                self.0
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}{}", $prefix, self.0)
            }
        }
    )+};
}
pub(crate) use define_ids;

/// A vector that only ids of the type `I` can index.
#[derive(Clone)]
pub(crate) struct IdVec<I, T>(Vec<T>, PhantomData<I>);

impl<I: Id, T> IdVec<I, T> {
    pub fn filled(count: usize, item: T) -> IdVec<I, T>
    where
        T: Clone,
    {
        IdVec(vec![item; count], PhantomData)
    }

    /// The id that the next item will get.
    #[inline]
    pub fn next_id(&self) -> I {
        I::at(self.0.len())
    }

    #[inline]
    pub fn push(&mut self, item: T) -> I {
        let id = self.next_id();
        self.0.push(item);
        id
    }

    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    pub fn ids(&self) -> impl DoubleEndedIterator<Item = I> + Clone + use<I, T> {
        I::below(self.0.len())
    }

    pub fn with_ids(&self) -> impl Iterator<Item = (I, &T)> {
        self.ids().zip(&self.0)
    }
}

impl<I, T> Default for IdVec<I, T> {
    fn default() -> Self {
        IdVec(Vec::new(), PhantomData)
    }
}

impl<I, T> FromIterator<T> for IdVec<I, T> {
    fn from_iter<Items: IntoIterator<Item = T>>(items: Items) -> Self {
        IdVec(Vec::from_iter(items), PhantomData)
    }
}

impl<I, T> IntoIterator for IdVec<I, T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<I: Id, T> Index<I> for IdVec<I, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: I) -> &T {
        &self.0[id.index()]
    }
}

impl<I: Id, T> IndexMut<I> for IdVec<I, T> {
    #[inline(always)]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.index()]
    }
}

impl<I, T> Deref for IdVec<I, T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<I, T> DerefMut for IdVec<I, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}
