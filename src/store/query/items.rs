//! Nodes by their labels, and sorted lists of them.

use crate::store::database::Label;
use crate::store::schema::PathId;

/// A node: the subtree it stands in, and its path. In a sorted list it comes after its ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    pub begin: Label,
    pub path: PathId,
    /// The last subtree inside the one it stands in.
    pub end: Label,
}

impl Item {
    pub fn spans(self, label: Label) -> bool {
        self.begin <= label && label <= self.end
    }
}

/// The sort is a merge, since its input is sorted lists one after another.
pub(super) fn sorted<T: Ord>(mut all: Vec<T>) -> Vec<T> {
    if !all.is_sorted() {
        all.sort();
    }
    all.dedup();
    all
}

pub(super) fn marked(mut items: Vec<Item>, marks: &[bool]) -> Vec<Item> {
    let mut marks = marks.iter();
    items.retain(|_| marks.next() == Some(&true));
    items
}

/// `items` without `part`, which is a part of them.
pub(super) fn without(mut items: Vec<Item>, part: &[Item]) -> Vec<Item> {
    let mut part = part.iter().peekable();
    items.retain(|item| part.next_if_eq(&item).is_none());
    items
}

/// The items that stand in the subtree of `outer`, or in one inside it.
pub(super) fn within(items: &[Item], outer: Item) -> &[Item] {
    let from = &items[items.partition_point(|item| item.begin < outer.begin)..];
    &from[..from.partition_point(|item| item.begin <= outer.end)]
}

pub(super) fn begins(items: &[Item]) -> Vec<Label> {
    sorted(items.iter().map(|item| item.begin).collect())
}

pub(super) fn paths_of(items: &[Item]) -> Vec<PathId> {
    sorted(items.chunk_by(|a, b| a.path == b.path).map(|same| same[0].path).collect())
}

/// Whether any of the sorted labels is from `begin` to `end`.
pub(super) fn has_between(labels: &[Label], begin: Label, end: Label) -> bool {
    labels.get(labels.partition_point(|&label| label < begin)).is_some_and(|&label| label <= end)
}

/// Sorted items, each with a number above 0.
pub(super) struct Weighted {
    pub items: Vec<Item>,
    pub weights: Vec<u64>,
}

impl Weighted {
    pub fn ones(items: Vec<Item>) -> Weighted {
        Weighted { weights: vec![1; items.len()], items }
    }

    /// Leaves out the items whose weight is 0.
    pub fn new(items: &[Item], weights: Vec<u64>) -> Weighted {
        let (items, weights) = items.iter().copied().zip(weights).filter(|pair| pair.1 > 0).unzip();
        Weighted { items, weights }
    }

    pub fn of(&self, item: &Item) -> u64 {
        self.items.binary_search(item).map_or(0, |at| self.weights[at])
    }

    /// The weights of some sorted items.
    pub fn of_each(&self, items: &[Item]) -> Vec<u64> {
        let mut own = self.items.iter().zip(&self.weights).peekable();
        let weight = |item| {
            while own.next_if(|known| known.0 < item).is_some() {}
            own.next_if(|known| known.0 == item).map_or(0, |known| *known.1)
        };
        items.iter().map(weight).collect()
    }
}
