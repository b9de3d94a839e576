//! What must be durable, as three roles: the [`Log`], the [`Records`] and the [`SubscriptionStore`].
//!
//! SQLite and JetStream each fill all three. A part of the broker holds only the roles that it uses.

mod error;
mod format;
pub(super) mod nats;
pub(super) mod sqlite;

#[cfg(test)]
pub(super) mod memory;
#[cfg(test)]
pub(super) mod tests;

pub(super) use error::{PublishError, StorageError};
pub(super) use format::{StoredSubscription, encode, encode_extended};

use super::delivery::{Entry, Place};
use super::router::Room;
use crate::input::Message;
use crate::{Filter, Subscription};
use bytes::Bytes;
use format::{decode, is_stored_as};
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::sync::Arc;

type Result<T, E = StorageError> = std::result::Result<T, E>;

/// One back end in each of its roles.
pub(super) struct Backend {
    pub log: Arc<dyn Log>,
    pub records: Arc<dyn Records>,
    pub subscriptions: Arc<dyn SubscriptionStore>,
    pub service: Arc<dyn Service>,
}

impl Backend {
    pub fn of(backend: Arc<impl Log + Records + SubscriptionStore + Service + 'static>) -> Backend {
        Backend { log: backend.clone(), records: backend.clone(), subscriptions: backend.clone(), service: backend }
    }
}

/// An idempotency key that begins so stands for its document whatever the bytes are.
pub(super) const KEY_OF_AN_ID: &str = "id ";

/// Documents that are published together and in order. If one is malformed, none is.
pub(super) struct Publication {
    /// Each with its idempotency key, if it has one.
    pub documents: Vec<(Message, Option<String>)>,
    pub room: Room,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Receipt {
    pub id: u64,
    /// `None` if the back end only queued the document, to be filtered later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matches: Option<usize>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub failed: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lifetime {
    Stored,
    /// Defined in a file, which is read anew at each start.
    File,
    /// Lasts as long as one client's connection to this process.
    Connection,
}

pub(super) struct Change {
    pub put: Option<Filter>,
    pub delete: Vec<String>,
    pub lifetime: Lifetime,
}

/// A subscription, and the one that is to replace it, if any. Nothing is done if it has been changed or removed meanwhile.
pub(super) type Exchange = (Subscription, Option<Subscription>);

/// See [`Log::name_of`]. The entries that version 0.1.0 wrote are named without their time, as they were then.
fn entry_name(identity: &str, entry: &Entry, is_timed: bool) -> String {
    let time = if is_timed { format!("t{:x}", entry.time) } else { String::new() };
    format!("{identity}_{}{time}", entry.position)
}

#[derive(Default)]
pub(super) struct Batch {
    pub entries: Vec<Entry>,
    /// Entries up to this position were dropped before they could be read.
    pub gap: Option<u64>,
    /// The reader has now given every entry up to here.
    pub place: Place,
    pub is_caught_up: bool,
}

/// The entries after a position.
pub(super) struct Backlog {
    /// `None` if the log cannot count them.
    pub count: Option<u64>,
    /// The time of the first.
    pub oldest: Option<i64>,
}

impl Backlog {
    const NONE: Backlog = Backlog { count: Some(0), oldest: None };
    pub const UNKNOWN: Backlog = Backlog { count: None, oldest: None };
}

/// Reads the log in order, holding no more than one small batch.
pub(super) trait Reader: Send {
    /// Returns at once, unless the last batch was caught up: then it waits for more. It may be
    /// called again after an error, but not after it was cancelled.
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>>;
}

/// A record's value, and the revision to name when replacing it. An absent one has no value.
#[derive(Default)]
pub(super) struct Stored {
    pub value: Option<Bytes>,
    pub revision: u64,
}

/// The deliveries in order, each at a position.
pub(super) trait Log: Send + Sync {
    /// Names this log. A copy that is restored has the same name.
    fn identity(&self) -> String;

    /// Names an entry for good. No other has the name, even if a restored log gives its position out again.
    fn name_of(&self, entry: &Entry) -> String;

    /// Where to go on from a place that was stored in the log named `log`. It is the start if that was another log.
    fn carry_over<'a>(&'a self, log: &'a str, place: Place) -> BoxFuture<'a, Result<Place>>;

    /// Has the documents filtered and their deliveries appended. Returns once the documents are durable.
    fn publish(&self, publication: Publication) -> BoxFuture<'_, Result<Vec<Receipt>, PublishError>>;

    /// Appends deliveries of archived documents.
    fn replay(&self, entries: Vec<Entry>) -> BoxFuture<'_, Result<()>>;

    /// Holds publishing back while the guard lives, as far as the back end can.
    fn hold(&self) -> BoxFuture<'_, Box<dyn Send>>;

    /// The log's end.
    fn head(&self) -> BoxFuture<'_, Result<Place>>;

    /// The log's last position, once every document accepted so far is in the log.
    fn settled_head(&self) -> BoxFuture<'_, Result<u64>>;

    /// The entries after a place, for one subscriber or for all. Without one, from now on.
    fn read<'a>(&'a self, subscriber: Option<&'a str>, after: Option<Place>) -> BoxFuture<'a, Result<Box<dyn Reader>>>;

    /// Counts the entries after a position, for one subscriber or for all, without reading them.
    fn backlog<'a>(&'a self, subscriber: Option<&'a str>, after: u64) -> BoxFuture<'a, Result<Backlog>>;

    /// Asks that the entries after a position outlive their retention.
    fn keep_after(&self, position: u64);
}

/// Small values that all workers share, such as a webhook's progress. A key is a kind, a dot and a name.
pub(super) trait Records: Send + Sync {
    /// Names this process among the workers, if others can share the records.
    fn worker(&self) -> Option<&str>;

    /// In bytes.
    fn largest_value(&self) -> usize;

    fn get(&self, key: String) -> BoxFuture<'_, Result<Stored>>;

    /// The records of one kind, each with its name.
    fn list(&self, kind: &'static str) -> BoxFuture<'_, Result<Vec<(String, Stored)>>>;

    /// Writes a record, or without a value deletes it. Returns the new revision, or `None` if the
    /// old one was not the expected one and nothing was written.
    fn write(&self, key: String, value: Option<Bytes>, expected: Option<u64>) -> BoxFuture<'_, Result<Option<u64>>>;

    /// Deletes a record that nobody watches. It leaves no trace, and works when the storage is full.
    fn erase(&self, key: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move { self.write(key, None, None).await.map(drop) })
    }

    /// How many more bytes of documents the records may take, without using storage that other work needs.
    fn room_for_documents(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async { Ok(u64::MAX) })
    }
}

/// Keeps the subscriptions, and applies their changes to this process's filter.
pub(super) trait SubscriptionStore: Send + Sync {
    /// Returns once the change is durable and every later document will see it.
    fn change(&self, change: Change) -> BoxFuture<'_, Result<()>>;

    /// Returns how many were made.
    fn exchange(&self, pairs: Vec<Exchange>) -> BoxFuture<'_, Result<usize>>;

    /// Brings this process's subscriptions up to every change acknowledged so far.
    fn sync(&self) -> BoxFuture<'_, Result<()>>;
}

/// The back end as something that runs, for the readiness probe and the shutdown.
pub(super) trait Service: Send + Sync {
    /// Why it cannot do its job. `None` if it is ready.
    fn trouble(&self) -> Option<String>;

    /// Finishes the documents in flight.
    fn drain(&self) -> BoxFuture<'_, ()>;

    /// Releases what the back end holds. No role may be used afterwards.
    fn close(&self) -> BoxFuture<'_, ()>;
}

impl Stored {
    pub fn decoded<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        self.value.as_deref().map(decode).transpose()
    }
}
