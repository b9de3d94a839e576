//! Whether a caller may put subscriptions: their ids, its quota, and its budget of memory.

use crate::broker::access::{Caller, Denied};
use crate::broker::error::{Error, Result};
use crate::broker::owners::{CONNECTION_PREFIX, connection_prefix};
use crate::filter::Member;
use crate::{Filter, lock};
use hashbrown::HashSet;
use std::sync::{Arc, Mutex};
use tokio::sync::Notify;

/// A subscriber's own subscriptions. The work follows their number, and not that of all.
pub(in crate::broker) fn entries_of<'a>(filter: &'a Filter, name: &'a str) -> impl Iterator<Item = Member<'a>> {
    filter.entries_from(name, move |other| other == name)
}

pub(super) fn check(
    caller: &Caller,
    current: &Filter,
    (additions, removals): (&Filter, &[String]),
    memory_budget: usize,
) -> Result<()> {
    let (mut new, mut added) = (0, 0);
    let mut freed: usize = removals.iter().filter_map(|id| current.entry(id)).map(Member::charged_memory).sum();
    for entry in additions.entries() {
        // A connection's subscription is its own subscriber.
        if !entry.id().starts_with(CONNECTION_PREFIX) {
            caller.may_act_for(entry.subscriber())?;
        }
        added += entry.charged_memory();
        match current.entry(entry.id()) {
            Some(old) if caller.may_act_for(old.subscriber()).is_err() => {
                return Err(Denied::TakenId(old.id().into()).into());
            }
            Some(old) if old.is_from_file() => return Err(from_a_file(old.id())),
            Some(old) => freed += old.charged_memory(),
            None => new += 1,
        }
    }
    let Caller::Subscriber { name, quota } = caller else { return Ok(()) };
    if new == 0 && added <= freed {
        return Ok(());
    }
    let prefix = connection_prefix(Some(name));
    let connections = current.entries_from(&prefix, |other| other.starts_with(&prefix));
    let held = entries_of(current, name).chain(connections).map(Member::charged_memory);
    let (count, memory) = held.fold((0, 0), |(count, memory), own| (count + 1, memory + own));
    if new > 0 && count + new > quota.saturating_add(removals.len()) {
        Err(Denied::Quota(*quota).into())
    } else if added > freed && memory + added - freed > memory_budget {
        Err(Denied::Memory(memory_budget).into())
    } else {
        Ok(())
    }
}

pub(super) fn from_a_file(id: &str) -> Error {
    Error::Conflict(format!("the subscription {id} comes from a file; change it there, and reload"))
}

/// The ids whose changes have been checked and are not yet made, so that two callers cannot both take one.
#[derive(Default)]
pub(super) struct Claims {
    ids: Mutex<HashSet<String>>,
    released: Notify,
}

pub(super) struct Claim {
    claims: Arc<Claims>,
    ids: Vec<String>,
}

impl Claims {
    /// Waits until all of them are free. It holds none meanwhile, so two claims cannot wait for each other.
    pub async fn take(self: &Arc<Self>, ids: Vec<String>) -> Claim {
        loop {
            let released = self.released.notified();
            {
                let mut claimed = lock(&self.ids);
                if !ids.iter().any(|id| claimed.contains(id)) {
                    claimed.extend(ids.iter().cloned());
                    return Claim { claims: self.clone(), ids };
                }
            }
            released.await;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = lock(&self.claims.ids);
        self.ids.iter().for_each(|id| _ = claimed.remove(id));
        self.claims.released.notify_waiters();
    }
}
