//! `once_per` and `when_changed`: which matches are repeats.

use hashbrown::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

/// Past this many keys in all, a filter forgets the older half.
const MOST_KEYS: usize = 1 << 21;

/// What tells whether one match is a repeat.
#[derive(Clone)]
pub(crate) struct Occasion {
    pub key: Arc<str>,
    pub state: Option<Arc<str>>,
    /// In milliseconds.
    pub once_per: Option<i64>,
}

/// The last match with some key that counted: its time, and a hash of its state.
#[derive(Clone, Copy)]
pub(crate) struct Counted {
    pub time: i64,
    pub state: Option<u64>,
}

impl Counted {
    /// A time far in the future is a wrong clock's, and must not silence the key until then.
    pub fn is_repeated_by(self, later: Counted, once_per: Option<i64>) -> bool {
        once_per.is_some_and(|span| later.time.abs_diff(self.time) < span.unsigned_abs())
            || (later.state.is_some() && later.state == self.state)
    }
}

/// What one process remembers, by the subscriptions' ids and the hashes of keys.
#[derive(Default)]
pub(crate) struct Repeats {
    by_id: HashMap<String, HashMap<[u64; 2], Counted>>,
    count: usize,
    hasher: RandomState,
}

impl Repeats {
    /// Says whether the match counts, and remembers it if so.
    pub fn admits(&mut self, id: &str, occasion: &Occasion, time: i64) -> bool {
        let key = [0, 1].map(|half: u8| self.hasher.hash_one((half, &occasion.key)));
        let own = Counted { time, state: occasion.state.as_ref().map(|state| self.hasher.hash_one(state)) };
        let keys = self.by_id.entry_ref(id).or_default();
        if keys.get(&key).is_some_and(|last| last.is_repeated_by(own, occasion.once_per)) {
            return false;
        }
        self.count += usize::from(keys.insert(key, own).is_none());
        if self.count > MOST_KEYS {
            let mut times: Vec<_> = self.by_id.values().flat_map(|keys| keys.values().map(|it| it.time)).collect();
            let middle = *times.select_nth_unstable(MOST_KEYS / 2).1;
            self.by_id.values_mut().for_each(|keys| keys.retain(|_, counted| counted.time > middle));
            self.count = self.by_id.values().map(HashMap::len).sum();
        }
        true
    }

    pub fn forget(&mut self, id: &str) {
        self.count -= self.by_id.remove(id).map_or(0, |keys| keys.len());
    }
}
