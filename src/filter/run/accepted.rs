//! The subscriptions that a document has matched so far.

use crate::collections::{BitSet, Bits};
use crate::filter::compile::SubscriptionIndex;

/// A bitmap, and the list of its words that are not zero, so that no work follows its size.
pub(crate) struct Accepted {
    words: Vec<u32>,
    /// One longer than can be needed, so that adding needs no branch.
    touched: Vec<u32>,
    touched_count: usize,
}

impl Accepted {
    pub fn new(subscription_count: usize) -> Accepted {
        let words = subscription_count.div_ceil(32);
        Accepted { words: vec![0; words], touched: vec![0; words + 1], touched_count: 0 }
    }

    #[inline]
    pub(super) fn add_all(&mut self, all: impl IntoIterator<Item = Bits<SubscriptionIndex>>) {
        if self.is_dense() {
            let words = &mut self.words[..];
            return all.into_iter().for_each(|bits| words[bits.word as usize] |= bits.mask);
        }
        let (words, touched) = (&mut self.words[..], &mut self.touched[..]);
        let mut count = self.touched_count;
        for bits in all {
            let word = &mut words[bits.word as usize];
            touched[count] = bits.word;
            count += usize::from(*word == 0);
            *word |= bits.mask;
        }
        self.touched_count = count;
    }

    /// Whether so many words are in use that reading them all in order is the cheaper way. From
    /// then on, they are no longer listed.
    fn is_dense(&self) -> bool {
        self.touched_count * 8 > self.words.len()
    }

    pub(super) fn clear(&mut self) {
        match self.is_dense() {
            true => self.words.fill(0),
            false => self.touched[..self.touched_count].iter().for_each(|&word| self.words[word as usize] = 0),
        }
        self.touched_count = 0;
    }

    /// Ends the adding, and puts the subscriptions in order.
    pub(super) fn seal(&mut self) {
        if !self.is_dense() {
            self.touched[..self.touched_count].sort_unstable();
        }
    }

    /// Adds subscriptions once it is sealed, but before any is removed.
    pub fn add_late(&mut self, subscriptions: &[SubscriptionIndex]) {
        self.add_all(subscriptions.iter().copied().map(Bits::of));
        self.seal();
    }

    pub fn contains(&self, subscription: SubscriptionIndex) -> bool {
        let bits = Bits::of(subscription);
        self.words[bits.word as usize] & bits.mask != 0
    }

    pub fn remove(&mut self, subscription: SubscriptionIndex) {
        let bits = Bits::of(subscription);
        self.words[bits.word as usize] &= !bits.mask;
    }

    /// Calls `visit` with the index of each word that may be in use.
    #[inline]
    fn for_each_word(&self, mut visit: impl FnMut(usize)) {
        match self.is_dense() {
            true => (0..self.words.len()).for_each(visit),
            false => self.touched[..self.touched_count].iter().for_each(|&word| visit(word as usize)),
        }
    }

    /// How many of `set`, which has a word for every subscription, it holds.
    pub fn count_among(&self, set: &BitSet<SubscriptionIndex>) -> usize {
        let mut count = 0;
        self.for_each_word(|word| count += (self.words[word] & set.words()[word]).count_ones() as usize);
        count
    }

    /// Of those in `set`, keeps only the ones that `other` holds too.
    pub fn confirm(&mut self, set: &BitSet<SubscriptionIndex>, other: &Accepted) {
        let is_dense = self.is_dense();
        let words = &mut self.words;
        match is_dense {
            true => {
                words.iter_mut().zip(set.words()).zip(&other.words).for_each(|((own, set), other)| *own &= !set | other)
            }
            false => self.touched[..self.touched_count].iter().for_each(|&word| {
                words[word as usize] &= !set.words()[word as usize] | other.words[word as usize];
            }),
        }
    }

    pub fn len(&self) -> usize {
        match self.is_dense() {
            true => self.words.iter().map(|word| word.count_ones()).sum::<u32>() as usize,
            false => self.touched[..self.touched_count]
                .iter()
                .map(|&word| self.words[word as usize].count_ones() as usize)
                .sum(),
        }
    }

    /// The subscriptions in order, once sealed.
    pub fn iter(&self) -> impl Iterator<Item = SubscriptionIndex> {
        let is_dense = self.is_dense();
        let words = (0..if is_dense { self.words.len() } else { self.touched_count })
            .map(move |at| if is_dense { at as u32 } else { self.touched[at] });
        words.flat_map(|word| Bits::new(word, self.words[word as usize]).iter())
    }
}
