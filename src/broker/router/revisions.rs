//! The revision: a hash of the subscriptions that come from files.
//!
//! It is the sum of a hash of each, so it depends neither on their order nor on the steps by which a worker came to
//! have them, and a change costs no more than its own size.

use crate::broker::support::stable_hash;
use crate::filter::Member;
use crate::{Filter, LiveFilter, lock};
use std::collections::VecDeque;
use std::sync::Mutex;
use tokio::sync::Notify;

/// So many are known, for the documents that are being matched while the rules change, and for the archive to fetch.
const KNOWN: usize = 16;

#[derive(Default)]
pub(in crate::broker) struct Revisions {
    /// Each with the first version of the filter that has it, the latest first.
    known: Mutex<VecDeque<(u64, u64)>>,
    /// The revisions whose rules the archive has yet to store. `None` without an archive.
    unarchived: Option<Mutex<VecDeque<(String, Filter)>>>,
    pub has_unarchived: Notify,
}

fn hash_of(member: Member<'_>) -> u64 {
    if member.is_from_file() { stable_hash(member.subscription().to_fields().to_string().as_bytes()) } else { 0 }
}

fn written(revision: u64) -> String {
    format!("{revision:016x}")
}

impl Revisions {
    pub fn new(has_archive: bool) -> Revisions {
        Revisions { unarchived: has_archive.then(Mutex::default), ..Revisions::default() }
    }

    /// Makes a change of the filter, such that no document is matched by it under the revision before.
    pub fn apply(&self, live: &LiveFilter, put: Option<&Filter>, delete: &[String]) {
        let before = live.snapshot();
        let additions = || put.into_iter().flat_map(Filter::entries);
        let removed = delete.iter().filter(|id| put.is_none_or(|put| put.entry(id).is_none())).map(String::as_str);
        let gone = additions().map(Member::id).chain(removed).filter_map(|id| before.entry(id)).map(hash_of);
        let difference = gone.fold(additions().map(hash_of).fold(0, u64::wrapping_add), u64::wrapping_sub);
        let known = (difference != 0).then(|| lock(&self.known));
        live.apply_at_once(put, delete.iter().map(String::as_str));
        let Some(mut known) = known else { return };
        let (after, revision) = (live.snapshot(), known.front().map_or(0, |last| last.1).wrapping_add(difference));
        known.push_front((before.version_number() + 1, revision));
        known.truncate(KNOWN);
        if let Some(mut unarchived) = self.unarchived.as_ref().map(lock) {
            unarchived.push_front((written(revision), after));
            unarchived.truncate(KNOWN);
            self.has_unarchived.notify_one();
        }
    }

    /// That of a version of the live filter. It is all zeros if no subscription comes from a file.
    pub fn of(&self, filter: &Filter) -> String {
        written(lock(&self.known).iter().find(|known| known.0 <= filter.version_number()).map_or(0, |known| known.1))
    }

    /// The oldest revision that the archive lacks, with a filter that has its rules.
    pub fn next_unarchived(&self) -> Option<(String, Filter)> {
        lock(self.unarchived.as_ref()?).back().cloned()
    }

    pub fn note_archived(&self, revision: &str) {
        self.unarchived.iter().for_each(|all| lock(all).retain(|known| known.0 != revision));
    }
}
