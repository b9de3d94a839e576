//! From woken facts to the watchers whose other two facts hold.
//!
//! Neither the lengths of the lists nor who passes can be predicted, and the lists are seldom in
//! the cache. So each stage is a flat loop that writes blindly and counts what to keep, which
//! spares the mispredicted branches and lets the cache misses overlap.

use super::armed::Armed;
use super::facts::Facts;
use super::{prefetch, with_room};
use crate::filter::compile::{
    Action, Fact, PackedAction, PostId, Program, SubscriptionIndex, WATCHERS_AT_ONCE, Watcher,
};

/// The vectors only ever grow, to the most that one frame has woken.
#[derive(Default)]
pub(super) struct Watchlist {
    /// Where each woken fact's watchers start, and how many they are.
    lists: Vec<(u32, u32)>,
    watchers: Vec<Watcher>,
    watcher_count: usize,
    passed: Vec<PackedAction>,
    accepted: Vec<SubscriptionIndex>,
}

impl Watchlist {
    /// Starts anew with the watchers of `woken`.
    #[inline(never)]
    pub fn gather(&mut self, program: &Program, woken: &[Fact]) {
        let all = program.watchers.items();
        let lists = with_room(&mut self.lists, woken.len());
        let mut total = 0;
        for (list, &fact) in lists.iter_mut().zip(woken) {
            let range = program.watchers.range(fact);
            prefetch(all.as_ptr().wrapping_add(range.start));
            prefetch(all.as_ptr().wrapping_add(range.start + WATCHERS_AT_ONCE - 1));
            *list = (range.start as u32, (range.end - range.start) as u32);
            total += list.1 as usize;
        }
        let slots = with_room(&mut self.watchers, total + WATCHERS_AT_ONCE);
        let mut count = 0;
        for &(start, length) in &*lists {
            let (from, to) = (&all[start as usize..], &mut slots[count..]);
            let length = length as usize;
            match length <= WATCHERS_AT_ONCE {
                true => to[..WATCHERS_AT_ONCE].copy_from_slice(&from[..WATCHERS_AT_ONCE]),
                false => to[..length].copy_from_slice(&from[..length]),
            }
            count += length;
        }
        self.watcher_count = total;
    }

    /// Adds those that are armed at any of `posts`.
    #[inline(never)]
    pub fn gather_armed(&mut self, program: &Program, armed: &mut Armed, posts: &[PostId]) {
        armed.for_each_at(program, posts, |watcher| {
            with_room(&mut self.watchers, self.watcher_count + 1)[self.watcher_count] = watcher;
            self.watcher_count += 1;
        });
    }

    /// Of the watchers that pass: the subscriptions that they accept outright, and what the others do.
    #[inline(never)]
    pub fn passing(&mut self, program: &Program, facts: &Facts) -> (&[SubscriptionIndex], &[PackedAction]) {
        #[cfg(test)]
        crate::testing::work::count(self.watcher_count as u64);
        let passed = with_room(&mut self.passed, self.watcher_count);
        let mut count = 0;
        for watcher in &self.watchers[..self.watcher_count] {
            passed[count] = watcher.action;
            count += usize::from(facts.has(watcher.also[0]) & facts.has(watcher.also[1]));
        }
        let passed = &mut passed[..count];
        let accepted = with_room(&mut self.accepted, count);
        let mut others = 0;
        for at in 0..count {
            let action = passed[at];
            let (is_accept, subscription) = action.as_accept();
            (accepted[at - others], passed[others]) = (subscription, action);
            others += usize::from(!is_accept);
        }
        for action in &passed[..others] {
            match action.unpack() {
                Action::Ask(conditional) => prefetch(&program.conditionals[conditional]),
                Action::Fire(clause) => prefetch(program.outputs.get(clause).as_ptr()),
                _ => {}
            }
        }
        (&accepted[..count - others], &passed[..others])
    }
}
