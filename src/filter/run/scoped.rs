//! Tables whose entries belong to a frame, and lapse with it at no cost.

use crate::collections::{Id, IdVec};
use hashbrown::HashMap;
use std::hash::Hash;

/// Names one frame for as long as an engine lives: a serial number above, the frame's depth below.
/// A frame that was opened later has a greater stamp, and the default is less than all.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(u64);

impl Stamp {
    pub const NONE: Stamp = Stamp(0);
    const DEPTH_BITS: u32 = 20;
    pub const LAST_SERIAL: u64 = u64::MAX >> Stamp::DEPTH_BITS;

    #[inline(always)]
    pub fn new(serial: u64, depth: usize) -> Stamp {
        const { assert!(crate::xml::DEEPEST + 1 < 1 << Stamp::DEPTH_BITS) };
        debug_assert!(serial <= Stamp::LAST_SERIAL && depth >> Stamp::DEPTH_BITS == 0);
        Stamp(serial << Stamp::DEPTH_BITS | depth as u64)
    }

    #[inline(always)]
    pub fn depth(self) -> usize {
        (self.0 % (1 << Stamp::DEPTH_BITS)) as usize
    }
}

/// A value that can be made new again without giving up its buffers.
pub(super) trait Reusable: Default {
    #[inline]
    fn reset(&mut self) {
        *self = Self::default();
    }
}

impl Reusable for () {}
impl Reusable for u64 {}

/// One cell for each id. In a recursive document several open frames may want the same cell: the
/// innermost gets it, and the others' values wait aside until their frames are about to close.
pub(super) struct Scoped<I, T> {
    owners: IdVec<I, Stamp>,
    values: IdVec<I, T>,
    /// By depth.
    aside: Vec<HashMap<I, T>>,
    aside_count: usize,
}

impl<I: Id + Eq + Hash, T: Reusable> Scoped<I, T> {
    pub fn new(size: usize) -> Scoped<I, T> {
        Scoped {
            owners: IdVec::filled(size, Stamp::default()),
            values: std::iter::repeat_with(T::default).take(size).collect(),
            aside: Vec::new(),
            aside_count: 0,
        }
    }

    /// The answer is right only for the innermost frame, and only after [`restore`](Self::restore).
    #[inline]
    pub fn has(&self, id: I, owner: Stamp) -> bool {
        self.owners[id] == owner
    }

    #[inline]
    pub fn get(&self, id: I, owner: Stamp) -> Option<&T> {
        self.has(id, owner).then(|| &self.values[id])
    }

    /// The value of the frame at `depth`, and whether it is new. `open` holds the open frames' stamps.
    #[inline]
    pub fn entry(&mut self, id: I, depth: usize, open: &[Stamp]) -> (&mut T, bool) {
        let (owner, holder) = (open[depth], self.owners[id]);
        if holder == owner {
            return (&mut self.values[id], false);
        }
        if self.aside_count > 0 || open.get(holder.depth()) == Some(&holder) {
            return self.contested_entry(id, depth, open);
        }
        self.owners[id] = owner;
        self.values[id].reset();
        (&mut self.values[id], true)
    }

    #[cold]
    fn contested_entry(&mut self, id: I, depth: usize, open: &[Stamp]) -> (&mut T, bool) {
        if self.aside.len() < open.len() {
            self.aside.resize_with(open.len(), HashMap::new);
        }
        let holder = self.owners[id];
        let is_held = open.get(holder.depth()) == Some(&holder);
        if (is_held && holder.depth() > depth) || (!self.aside[depth].is_empty() && self.aside[depth].contains_key(&id))
        {
            let is_new = !self.aside[depth].contains_key(&id);
            self.aside_count += usize::from(is_new);
            return (self.aside[depth].entry(id).or_default(), is_new);
        }
        self.take_cell(id, open[depth], T::default(), open);
        (&mut self.values[id], true)
    }

    fn take_cell(&mut self, id: I, owner: Stamp, value: T, open: &[Stamp]) {
        let holder = std::mem::replace(&mut self.owners[id], owner);
        let held = std::mem::replace(&mut self.values[id], value);
        if open.get(holder.depth()) == Some(&holder) {
            self.aside[holder.depth()].insert(id, held);
            self.aside_count += 1;
        }
    }

    /// Gives the innermost frame all of its cells.
    #[inline]
    pub fn restore(&mut self, open: &[Stamp]) {
        if self.aside_count > 0 && self.aside.get(open.len() - 1).is_some_and(|aside| !aside.is_empty()) {
            let aside = std::mem::take(&mut self.aside[open.len() - 1]);
            self.aside_count -= aside.len();
            aside.into_iter().for_each(|(id, value)| self.take_cell(id, open[open.len() - 1], value, open));
        }
    }

    pub fn aside_count(&self) -> usize {
        self.aside_count
    }

    /// Forgets an abandoned document.
    pub fn abandon(&mut self) {
        if self.aside_count > 0 {
            self.aside = Vec::new();
            self.aside_count = 0;
        }
    }
}
