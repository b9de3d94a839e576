//! The structural join: which node of one sorted list is above each node of another.
//!
//! Node 1 is an ancestor of node 2 exactly when its subtree's range holds 2's and its path is a
//! prefix of 2's. Nodes on one path never nest, so only the latest one on each path can be that. Each
//! node gets just its nearest ancestor, so no pairs are listed, and the time follows the two lists.

use super::items::Item;
use super::twig::Distance;
use crate::store::schema::{PathId, Schema};

/// An index that no list has.
pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Kin<'s> {
    schema: &'s Schema,
    /// By path, the index of the latest upper node on it. One from an earlier join fails the check of its range.
    latest: Vec<u32>,
    /// By path, the nearest upper node at or above it, for as long as the subtree with this stamp is the innermost open one.
    nearest: Vec<(u64, u32)>,
    stamp: u64,
    climbed: Vec<PathId>,
}

impl<'s> Kin<'s> {
    pub fn new(schema: &'s Schema) -> Kin<'s> {
        let paths = schema.paths.len();
        Kin { schema, latest: vec![NONE; paths], nearest: vec![(0, NONE); paths], stamp: 0, climbed: Vec::new() }
    }

    /// For each of `lowers`, the index of the nearest of `uppers` at that distance above it, or [`NONE`].
    pub fn find(&mut self, uppers: &[Item], lowers: &[Item], distance: Distance) -> Vec<u32> {
        let (Distance::Exactly(levels) | Distance::AtLeast(levels)) = distance;
        let is_exact = matches!(distance, Distance::Exactly(_));
        let mut next = 0;
        // The subtrees that hold upper nodes and are still open: their ends and their stamps.
        let mut open: Vec<(i64, u64)> = Vec::new();
        let mut known_top = (PathId::MAX, None);
        let mut found = Vec::with_capacity(lowers.len());
        for lower in lowers {
            while let Some(upper) = uppers.get(next).filter(|upper| upper.begin <= lower.begin) {
                self.latest[upper.path as usize] = next as u32;
                next += 1;
                if !is_exact {
                    while open.pop_if(|subtree| subtree.0 < upper.begin).is_some() {}
                    self.stamp += 1;
                    open.push((upper.end, self.stamp));
                }
            }
            if known_top.0 != lower.path {
                let is_deep_enough = self.schema.path(lower.path).depth >= levels;
                known_top = (lower.path, is_deep_enough.then(|| self.schema.above(lower.path, levels)));
            }
            while open.pop_if(|subtree| subtree.0 < lower.begin).is_some() {}
            found.push(match (known_top.1, open.last()) {
                (Some(top), _) if is_exact => self.on_path(uppers, top, lower),
                (Some(top), Some(&(_, stamp))) => self.at_or_above(uppers, top, lower, stamp),
                _ => NONE,
            });
        }
        found
    }

    #[inline]
    fn on_path(&self, uppers: &[Item], path: PathId, lower: &Item) -> u32 {
        let at = self.latest[path as usize];
        if uppers.get(at as usize).is_some_and(|upper| upper.path == path && upper.spans(lower.begin)) {
            at
        } else {
            NONE
        }
    }

    fn at_or_above(&mut self, uppers: &[Item], mut path: PathId, lower: &Item, stamp: u64) -> u32 {
        let found = loop {
            let (known_stamp, known) = self.nearest[path as usize];
            if known_stamp == stamp {
                break known;
            }
            let here = self.on_path(uppers, path, lower);
            if here != NONE || path == Schema::DOCUMENT {
                break here;
            }
            self.climbed.push(path);
            path = self.schema.path(path).parent;
        };
        self.climbed.drain(..).for_each(|path| self.nearest[path as usize] = (stamp, found));
        found
    }

    /// For each item, the nearest other one that is above it.
    pub fn enclosing(&mut self, items: &[Item]) -> Vec<u32> {
        self.find(items, items, Distance::AtLeast(1))
    }
}
