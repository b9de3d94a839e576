//! Whose a subscription is.
//!
//! One that lasts only as long as a connection is its own subscriber. Its id shows the subscriber whose
//! token made it and the worker that holds the connection, so that every worker can tell both.

use super::support::{short_hash, stable_hash};

/// The start of such an id.
pub(super) const CONNECTION_PREFIX: &str = "_connection-";

/// The subscriber of the documents that only the archive is to have. Nobody can take a name with this start.
pub(super) const ARCHIVE: &str = "_connection-archive";

/// What the ids of one owner's connections begin with. An admin's have no owner.
pub(super) fn connection_prefix(owner: Option<&str>) -> String {
    format!("{CONNECTION_PREFIX}{}-", short_hash(owner.unwrap_or_default().as_bytes()))
}

pub(super) fn new_connection_id(owner: Option<&str>, worker: &str) -> String {
    format!("{}{worker}-{:016x}", connection_prefix(owner), fastrand::u64(..))
}

/// The worker that holds the connection with this subscription.
pub(super) fn worker_of_connection(id: &str) -> Option<&str> {
    id.strip_prefix(CONNECTION_PREFIX)?.split('-').nth(1)
}

/// The subscriber's name, or for a connection its [`connection_prefix`].
pub(super) fn owner_key(subscriber: &str) -> &str {
    let hash_length = subscriber.strip_prefix(CONNECTION_PREFIX).and_then(|rest| rest.find('-'));
    hash_length.map_or(subscriber, |length| &subscriber[..=CONNECTION_PREFIX.len() + length])
}

/// The number of the budget that a subscriber's subscriptions share with the connections of its tokens.
pub(super) fn payer_of(subscriber: &str) -> u64 {
    let hash = owner_key(subscriber).strip_prefix(CONNECTION_PREFIX).map(|hash| hash.trim_end_matches('-'));
    hash.and_then(|hash| u64::from_str_radix(hash, 16).ok()).unwrap_or_else(|| stable_hash(subscriber.as_bytes()))
}
