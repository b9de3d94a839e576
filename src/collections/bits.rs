//! Sets of ids as bitmaps of 32-bit words.

use super::Id;
use std::marker::PhantomData;

/// Some ids that lie in the same word of a bitmap.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bits<I> {
    /// The word's index. It covers the ids from `32 * word` on.
    pub word: u32,
    pub mask: u32,
    kind: PhantomData<I>,
}

impl<I: Id> Bits<I> {
    #[inline(always)]
    pub fn new(word: u32, mask: u32) -> Bits<I> {
        Bits { word, mask, kind: PhantomData }
    }

    #[inline(always)]
    pub fn of(id: I) -> Bits<I> {
        Bits::new(id.number() / 32, 1 << (id.number() % 32))
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = I> {
        let mut mask = self.mask;
        std::iter::from_fn(move || {
            let lowest = (mask != 0).then(|| I::from_number(self.word * 32 + mask.trailing_zeros()));
            mask &= mask.wrapping_sub(1);
            lowest
        })
    }
}

#[derive(Default)]
pub(crate) struct BitSet<I> {
    words: Vec<u32>,
    kind: PhantomData<I>,
}

impl<I: Id> BitSet<I> {
    /// A set with a word for every id below `size`, member or not.
    pub fn new(size: usize, members: impl Iterator<Item = I>) -> BitSet<I> {
        let mut set = BitSet { words: vec![0; size.div_ceil(32)], kind: PhantomData };
        members.for_each(|id| set.insert(id));
        set
    }

    pub fn insert(&mut self, id: I) {
        let bits = Bits::of(id);
        self.words.resize(self.words.len().max(bits.word as usize + 1), 0);
        self.words[bits.word as usize] |= bits.mask;
    }

    #[inline(always)]
    pub fn contains(&self, id: I) -> bool {
        let bits = Bits::of(id);
        self.words.get(bits.word as usize).is_some_and(|word| word & bits.mask != 0)
    }

    #[inline(always)]
    pub fn words(&self) -> &[u32] {
        &self.words
    }
}
