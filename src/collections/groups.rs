//! Many short lists in two flat vectors.

use super::Id;
use std::marker::PhantomData;

/// A list of `T` for each key `K`.
pub(crate) struct Groups<K, T> {
    starts: Vec<u32>,
    items: Vec<T>,
    keys: PhantomData<K>,
}

impl<K, T> Default for Groups<K, T> {
    fn default() -> Self {
        Groups { starts: vec![0], items: Vec::new(), keys: PhantomData }
    }
}

impl<K: Id, T: Copy> Groups<K, T> {
    /// Groups `pairs` by their keys, which are below `count`. The order within a group is kept.
    pub fn new(count: usize, pairs: Vec<(K, T)>) -> Groups<K, T> {
        let mut starts = vec![0u32; count + 2];
        pairs.iter().for_each(|pair| starts[pair.0.index() + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut items = pairs.first().map(|pair| vec![pair.1; pairs.len()]).unwrap_or_default();
        for (key, item) in pairs {
            items[starts[key.index() + 1].index()] = item;
            starts[key.index() + 1] += 1;
        }
        starts.pop();
        Groups { starts, items, keys: PhantomData }
    }

    /// Adds items that belong to no group, after the last.
    pub fn followed_by(mut self, spare: &[T]) -> Groups<K, T> {
        self.items.reserve_exact(spare.len());
        self.items.extend_from_slice(spare);
        self
    }

    /// Adds a group at the end, and returns its key.
    pub fn push(&mut self, group: &[T]) -> K {
        self.items.extend_from_slice(group);
        self.starts.push(u32::at(self.items.len()));
        K::at(self.len() - 1)
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = K> + use<K, T> {
        K::below(self.len())
    }

    /// Where a group stands in [`items`](Self::items).
    #[inline]
    pub fn range(&self, key: K) -> std::ops::Range<usize> {
        let bounds = &self.starts[key.index()..key.index() + 2];
        bounds[0].index()..bounds[1].index()
    }

    #[inline]
    pub fn get(&self, key: K) -> &[T] {
        &self.items[self.range(key)]
    }

    pub fn get_mut(&mut self, key: K) -> &mut [T] {
        let range = self.range(key);
        &mut self.items[range]
    }

    pub fn items_mut(&mut self) -> &mut [T] {
        &mut self.items
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }
}
