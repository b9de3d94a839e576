//! How often and when each subscription has matched.

use crate::broker::delivery::Routed;
use crate::broker::support::{stable_hash, time};
use crate::{Filter, Subscription, lock};
use hashbrown::{HashMap, HashSet};
use std::sync::Mutex;

#[derive(Clone, Copy, Default)]
pub(in crate::broker) struct Used {
    /// These two count from the start of this process.
    pub matches: u64,
    pub repeats: u64,
    pub last_matched: Option<i64>,
}

#[derive(Default)]
struct State {
    /// Only the subscriptions that have matched.
    by_id: HashMap<String, Used>,
    /// The ids whose `last_matched` has moved or gone since it was last stored.
    unsaved: HashSet<String>,
}

#[derive(Default)]
pub(in crate::broker) struct Usage(Mutex<State>);

/// A hash of what decides which documents a subscription's XPath matches. Its usage starts anew when this changes.
pub(in crate::broker) fn meaning_of(subscription: &Subscription) -> u64 {
    let fields = subscription.to_fields();
    let parts = ["xpath", "version", "namespaces", "variables"].map(|name| &fields[name]);
    stable_hash(serde_json::json!(parts).to_string().as_bytes())
}

impl Usage {
    pub fn count(&self, routed: &Routed) {
        let delivered = routed.deliveries.iter().flat_map(|delivery| &delivery.matches).map(|id| (id, false));
        let (mut state, now) = (lock(&self.0), time::now());
        let State { by_id, unsaved } = &mut *state;
        for (id, is_repeat) in delivered.chain(routed.repeats.iter().map(|id| (id, true))) {
            let used = by_id.entry_ref(id.as_str()).or_default();
            *if is_repeat { &mut used.repeats } else { &mut used.matches } += 1;
            // Within one second, the first match has seen to it.
            if used.last_matched.replace(now).is_none_or(|last| last / 1000 != now / 1000) && !unsaved.contains(id) {
                unsaved.insert(id.clone());
            }
        }
    }

    pub fn of(&self, id: &str) -> Used {
        lock(&self.0).by_id.get(id).copied().unwrap_or_default()
    }

    /// Takes up a time that was stored.
    pub fn restore(&self, id: &str, time: i64) {
        let mut state = lock(&self.0);
        let used = state.by_id.entry_ref(id).or_default();
        used.last_matched = used.last_matched.max(Some(time));
    }

    /// Forgets the subscriptions that a change of `before` removes, or gives another meaning.
    pub fn note_change(&self, before: &Filter, put: Option<&Filter>, delete: &[String]) {
        let is_used = |id: &&str| lock(&self.0).by_id.contains_key(*id);
        let meaning = |filter: &Filter, id: &str| filter.get(id).as_ref().map(meaning_of);
        let changed = put.into_iter().flat_map(|put| {
            put.entries().map(|it| it.id()).filter(is_used).filter(move |id| meaning(before, id) != meaning(put, id))
        });
        for id in changed.chain(delete.iter().map(String::as_str)) {
            let mut state = lock(&self.0);
            if state.by_id.remove(id).is_some() {
                state.unsaved.insert(id.into());
            }
        }
    }

    pub fn take_unsaved(&self) -> HashSet<String> {
        std::mem::take(&mut lock(&self.0).unsaved)
    }

    pub fn note_unsaved(&self, ids: Vec<String>) {
        lock(&self.0).unsaved.extend(ids);
    }
}
