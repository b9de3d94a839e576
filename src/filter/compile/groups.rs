//! Many short lists in two flat vectors.

pub(crate) struct Groups<T> {
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T> Default for Groups<T> {
    fn default() -> Self {
        Groups { starts: vec![0], items: Vec::new() }
    }
}

impl<T: Copy> Groups<T> {
    /// Groups `pairs` by their keys, which are below `count`. The order within a group is kept.
    pub fn new(count: usize, pairs: Vec<(u32, T)>) -> Groups<T> {
        let mut starts = vec![0u32; count + 2];
        pairs.iter().for_each(|pair| starts[pair.0 as usize + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut items = pairs.first().map(|pair| vec![pair.1; pairs.len()]).unwrap_or_default();
        for (key, item) in pairs {
            items[starts[key as usize + 1] as usize] = item;
            starts[key as usize + 1] += 1;
        }
        starts.pop();
        Groups { starts, items }
    }

    /// Adds items that belong to no group, after the last.
    pub fn followed_by(mut self, spare: &[T]) -> Groups<T> {
        self.items.reserve_exact(spare.len());
        self.items.extend_from_slice(spare);
        self
    }

    /// Adds a group at the end, and returns its key.
    pub fn push(&mut self, group: &[T]) -> u32 {
        self.items.extend_from_slice(group);
        self.starts.push(self.items.len() as u32);
        self.len() as u32 - 1
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Where a group stands in [`items`](Self::items).
    #[inline]
    pub fn range(&self, key: u32) -> std::ops::Range<usize> {
        let bounds = &self.starts[key as usize..key as usize + 2];
        bounds[0] as usize..bounds[1] as usize
    }

    #[inline]
    pub fn get(&self, key: u32) -> &[T] {
        &self.items[self.range(key)]
    }

    pub fn get_mut(&mut self, key: u32) -> &mut [T] {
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
