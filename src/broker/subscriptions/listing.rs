//! Listing subscriptions, a page at a time.

use super::Subscriptions;
use super::quota::entries_of;
use crate::broker::access::Caller;
use crate::broker::error::{Error, Result};
use crate::broker::owners::CONNECTION_PREFIX;
use crate::broker::support::blocking;
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BinaryHeap;
use std::sync::Arc;

const LONGEST_PAGE: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::broker) struct Listing {
    /// The last id of the page before.
    after: String,
    limit: Option<usize>,
    subscriber: Option<String>,
    /// Text to look for in ids, subscribers, XPaths, groups and descriptions, in any case.
    search: String,
}

impl Subscriptions {
    pub async fn list(self: &Arc<Self>, caller: &Caller, mut listing: Listing) -> Result<Value> {
        listing.subscriber.iter().try_for_each(|name| caller.may_act_for(name))?;
        listing.subscriber = listing.subscriber.or(caller.confinement()?.map(str::to_owned));
        self.store.sync().await?;
        self.read_times().await?;
        let this = self.clone();
        let limit = listing.limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
        blocking(move || {
            let filter = this.router.live.snapshot();
            let search = listing.search.to_lowercase();
            // The heap keeps the least ids: one more than a page, to tell whether another page follows.
            let mut least = BinaryHeap::new();
            let mut total = 0;
            let entries: Box<dyn Iterator<Item = _>> = match &listing.subscriber {
                Some(name) => Box::new(entries_of(&filter, name)),
                None => Box::new(filter.entries()),
            };
            for entry in entries.filter(|entry| !entry.id().starts_with(CONNECTION_PREFIX)) {
                let policy = entry.policy();
                let notes = policy.group.iter().chain(&policy.description).map(String::as_str);
                let mut texts = [entry.id(), entry.subscriber(), entry.xpath()].into_iter().chain(notes);
                if !search.is_empty() && !texts.any(|text| text.to_lowercase().contains(&search)) {
                    continue;
                }
                total += 1;
                if *entry.id() > *listing.after
                    && (least.len() <= limit || least.peek().is_some_and(|&greatest| entry.id() < greatest))
                {
                    least.push(entry.id());
                }
                if least.len() > limit + 1 {
                    least.pop();
                }
            }
            let ids = least.into_sorted_vec();
            let page: Vec<_> =
                ids.iter().take(limit).filter_map(|id| filter.get(id)).map(|found| this.describe(&found)).collect();
            json!({"subscriptions": page, "total": total, "next": ids.get(limit).map(|_| ids[limit - 1])})
        })
        .await
        .map_err(Error::from)
    }
}
