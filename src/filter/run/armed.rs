//! The clauses that the open elements' attributes have armed, by the post at which they wait.

use super::with_room;
use crate::collections::IdVec;
use crate::filter::compile::{Fact, PostId, Program, Watcher};

const NONE: u32 = u32::MAX;

/// One linked list for each post, all threaded through one stack.
pub(super) struct Armed {
    /// Each post's newest entry.
    heads: IdVec<PostId, u32>,
    /// An index into the program's arms, and the entry that was the head before.
    entries: Vec<(u32, u32)>,
    /// The depth of each frame that has armed something, and where its entries start.
    frames: Vec<(usize, usize)>,
    /// Scratch space: one element's gates, and the entries that are yet to be visited.
    gates: Vec<Fact>,
    next: Vec<u32>,
}

impl Armed {
    pub fn new(program: &Program) -> Armed {
        Armed {
            heads: IdVec::filled(program.post_count(), NONE),
            entries: Vec::new(),
            frames: Vec::new(),
            gates: Vec::new(),
            next: Vec::new(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    /// Arms what waits for any of `facts`, which the element at `depth` has from its attributes.
    #[inline(never)]
    pub fn arm(&mut self, program: &Program, depth: usize, facts: &[Fact]) {
        let start = self.entries.len();
        self.gates.clear();
        self.gates.extend(facts.iter().filter(|&&fact| program.gates.contains(fact)));
        // Under `@*`, any number of attributes can give the same fact.
        self.gates.sort_unstable();
        self.gates.dedup();
        for &gate in &self.gates {
            let arms = program.arms.range(gate);
            self.entries.extend(
                arms.clone()
                    .zip(&program.arm_posts[arms])
                    .zip(self.entries.len()..)
                    .map(|((arm, &post), entry)| (arm as u32, std::mem::replace(&mut self.heads[post], entry as u32))),
            );
        }
        if self.entries.len() > start {
            self.frames.push((depth, start));
        }
    }

    /// Disarms what the frames from `depth` on have armed.
    #[inline]
    pub fn disarm(&mut self, program: &Program, depth: usize) {
        while let Some((_, start)) = self.frames.pop_if(|frame| frame.0 >= depth) {
            for (arm, before) in self.entries.drain(start..).rev() {
                self.heads[program.arm_posts[arm as usize]] = before;
            }
        }
    }

    /// Visits what waits at the posts. Their lists are walked side by side and without branches,
    /// because the processor cannot predict which of them are empty.
    #[inline]
    pub fn for_each_at(&mut self, program: &Program, posts: &[PostId], mut visit: impl FnMut(Watcher)) {
        let next = with_room(&mut self.next, posts.len());
        let mut count = 0;
        for &post in posts {
            next[count] = self.heads[post];
            count += usize::from(next[count] != NONE);
        }
        while count > 0 {
            for at in 0..std::mem::take(&mut count) {
                let (arm, before) = self.entries[next[at] as usize];
                visit(program.arms.items()[arm as usize]);
                next[count] = before;
                count += usize::from(before != NONE);
            }
        }
    }
}
