//! The entries that an outlet has given up on. They are copied into records, so they outlive the
//! log's retention.
//!
//! Each *item* has a number. One record, the index, says which numbers exist and which of them are
//! queued to be sent again. An item is written before the index names it, and removed afterwards.

use super::Terms;
use crate::broker::backend::{Records, StorageError, Stored, encode};
use crate::broker::delivery::{Delivery, Entry, StoredDelivery};
use crate::broker::support::time;
use crate::input::Message;
use crate::xml::charset_named;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use tokio::sync::Mutex;

/// While an outlet has this much set aside, a further entry is retried instead.
const MOST_ITEMS: usize = 10_000;
const MOST_BYTES: u64 = 256 << 20;
/// How many of the latest items are recognised when a crash makes the courier repeat their entries.
const RECOGNISED: usize = 128;
/// An item may be larger than a record, so it is cut into parts. Each begins with one of these bytes.
const MORE_FOLLOWS: u8 = b'+';
const LAST_PART: u8 = b'.';

type Result<T, E = StorageError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum NotKept {
    #[error(
        "it is not set aside, as there is a fixed limit of {MOST_ITEMS} deliveries and {} MiB; send those again or delete them",
        MOST_BYTES >> 20
    )]
    Full,
    #[error("it is not set aside, as its share of the storage is used up; send those again that are, or delete them")]
    NoRoom,
    #[error("it cannot be set aside: {0}")]
    Storage(#[from] StorageError),
}

/// Stored as runs, each with its first and its last number.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
struct Numbers(BTreeSet<u64>);

impl From<Vec<(u64, u64)>> for Numbers {
    fn from(runs: Vec<(u64, u64)>) -> Numbers {
        Numbers(runs.into_iter().flat_map(|(first, last)| first..=last).take(MOST_ITEMS).collect())
    }
}

impl From<Numbers> for Vec<(u64, u64)> {
    fn from(numbers: Numbers) -> Vec<(u64, u64)> {
        let numbers: Vec<_> = numbers.0.into_iter().collect();
        numbers.chunk_by(|a, b| a + 1 == *b).map(|run| (run[0], run[run.len() - 1])).collect()
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Index {
    /// The last number that was given out.
    last: u64,
    numbers: Numbers,
    queued: Numbers,
    /// The size of the items' documents and deliveries.
    bytes: u64,
    /// The number, the position and the time of the latest items.
    latest: VecDeque<(u64, u64, i64)>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::broker) struct Item {
    position: u64,
    id: u64,
    origin: Option<String>,
    time: i64,
    source: Option<String>,
    charset: Option<String>,
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    document: Bytes,
    /// Each with its subscriber and its count of omitted ids.
    deliveries: Vec<(String, usize, StoredDelivery)>,
    attempts: u32,
    error: String,
    set_aside_at: i64,
}

fn to_base64<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(text: D) -> Result<Bytes, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(text)?).map(Bytes::from).map_err(serde::de::Error::custom)
}

impl Item {
    pub fn new(entry: &Entry, attempts: u32, error: &str) -> Item {
        let Entry { position, id, origin, time, document, deliveries } = entry.clone();
        let stored = |it: &Delivery| (it.subscriber.clone(), it.omitted, StoredDelivery::of(it, &entry.document));
        Item {
            position,
            id,
            origin,
            time,
            source: document.source,
            charset: document.charset.map(|charset| charset.name().into()),
            document: document.bytes,
            deliveries: deliveries.iter().map(stored).collect(),
            attempts,
            error: error.into(),
            set_aside_at: time::now(),
        }
    }

    /// The entry as the log had it, so that it keeps its name.
    pub fn entry(&self) -> Entry {
        let Item { position, id, time, .. } = *self;
        let charset = self.charset.as_deref().and_then(charset_named);
        let headers = self.deliveries.first().map(|it| it.2.headers.clone()).unwrap_or_default();
        let document = Message { bytes: self.document.clone(), charset, source: self.source.clone(), headers };
        let deliveries = self.deliveries.iter().cloned();
        let deliveries = deliveries.map(|(subscriber, omitted, it)| it.into_delivery(subscriber, omitted)).collect();
        Entry { position, id, origin: self.origin.clone(), time, document, deliveries }
    }

    pub(super) fn note_failures(&mut self, unconfirmed: &Entry, attempts: u32, error: &str) {
        self.deliveries.retain(|(name, ..)| unconfirmed.deliveries.iter().any(|it| it.subscriber == *name));
        self.attempts = self.attempts.saturating_add(attempts);
        self.error = error.into();
        self.set_aside_at = time::now();
    }

    fn size(&self) -> u64 {
        (self.document.len() + serde_json::to_vec(&self.deliveries).map_or(0, |json| json.len())) as u64
    }

    fn describe(&self, number: u64, is_queued: bool) -> Value {
        let mut event = serde_json::to_value(self.entry().event()).unwrap_or_default();
        event["number"] = number.into();
        event["position"] = self.position.into();
        event["attempts"] = self.attempts.into();
        event["error"] = self.error.clone().into();
        event["set_aside_at"] = time::format(self.set_aside_at).into();
        event["queued"] = is_queued.into();
        event
    }
}

/// Some items as the API shows them, with their entries.
pub(in crate::broker) struct Page {
    pub items: Vec<(Value, Entry)>,
    pub total: usize,
    /// The number after which the next page begins.
    pub next: Option<u64>,
}

/// What one outlet or source has set aside.
pub(in crate::broker) struct SetAside {
    records: Arc<dyn Records>,
    /// The index's key. Those of the items' parts begin with it.
    key: String,
    /// Keeps this process's calls from taking one number.
    adding: Mutex<()>,
    /// Whether other workers may add too. An outlet's courier has a lease, and is alone.
    is_shared: bool,
}

impl SetAside {
    pub fn of(records: Arc<dyn Records>, terms: &Terms) -> SetAside {
        SetAside { is_shared: false, ..SetAside::shared(records, terms.kind, &terms.name) }
    }

    /// For a source, which all workers serve at once.
    pub fn shared(records: Arc<dyn Records>, kind: &str, name: &str) -> SetAside {
        let is_shared = records.worker().is_some();
        SetAside { records, key: format!("{kind}-aside.{name}"), adding: Mutex::default(), is_shared }
    }

    pub async fn last_number(&self) -> Result<u64> {
        Ok(self.index().await?.last)
    }

    async fn index(&self) -> Result<Index> {
        Ok(self.records.get(self.key.clone()).await?.decoded()?.unwrap_or_default())
    }

    async fn change_index<T>(&self, change: impl Fn(&mut Index) -> T) -> Result<T> {
        loop {
            let stored = self.records.get(self.key.clone()).await?;
            let mut index = stored.decoded()?.unwrap_or_default();
            let answer = change(&mut index);
            if self.records.write(self.key.clone(), Some(encode(&index)), Some(stored.revision)).await?.is_some() {
                return Ok(answer);
            }
        }
    }

    fn part_key(&self, number: u64, part: usize) -> String {
        format!("{}.{number}.{part}", self.key)
    }

    async fn write(&self, number: u64, item: &Item) -> Result<()> {
        let whole = encode(item);
        let parts = whole.chunks(self.records.largest_value().max(2) - 1);
        let count = parts.len();
        for (at, part) in parts.enumerate() {
            let value = [&[if at + 1 < count { MORE_FOLLOWS } else { LAST_PART }], part].concat();
            self.records.write(self.part_key(number, at), Some(value.into()), None).await?;
        }
        Ok(())
    }

    /// The item, and how many parts it has. There is none if it has just been removed.
    async fn read(&self, number: u64) -> Result<(Option<Item>, usize)> {
        let mut whole = Vec::new();
        let mut parts = 0;
        loop {
            let value = self.records.get(self.part_key(number, parts)).await?.value.unwrap_or_default();
            let Some((&mark, part)) = value.split_first() else { return Ok((None, parts)) };
            whole.extend_from_slice(part);
            parts += 1;
            if mark == LAST_PART {
                return Ok((Stored { value: Some(whole.into()), revision: 0 }.decoded()?, parts));
            }
        }
    }

    /// Refuses a batch that has so many items beyond its first, if it would be set aside only in part.
    pub(super) async fn check_room_for(&self, more: usize) -> Result<(), NotKept> {
        if more > 0 && self.index().await?.numbers.0.len() + more >= MOST_ITEMS { Err(NotKept::Full) } else { Ok(()) }
    }

    pub async fn add(&self, item: &Item) -> Result<(), NotKept> {
        let _turn = self.adding.lock().await;
        let Index { last, numbers, bytes, latest, .. } = self.index().await?;
        if latest.iter().any(|it| (it.1, it.2) == (item.position, item.time) && numbers.0.contains(&it.0)) {
            return Ok(());
        }
        if numbers.0.len() >= MOST_ITEMS || bytes >= MOST_BYTES {
            return Err(NotKept::Full);
        }
        // Nobody takes more than it leaves, so there is room for the others.
        let size = item.size();
        if bytes + size / 3 * 4 > self.records.room_for_documents().await? {
            return Err(NotKept::NoRoom);
        }
        let reserve = |index: &mut Index| {
            index.last += 1;
            index.last
        };
        let number = if self.is_shared { self.change_index(reserve).await? } else { last + 1 };
        self.write(number, item).await?;
        let add = |index: &mut Index| {
            index.last = index.last.max(number);
            index.numbers.0.insert(number);
            index.bytes += size;
            index.latest.push_front((number, item.position, item.time));
            index.latest.truncate(RECOGNISED);
        };
        Ok(self.change_index(add).await?)
    }

    /// How many items there are, and how many of them are queued.
    pub async fn counts(&self) -> Result<(u64, u64)> {
        self.index().await.map(|index| (index.numbers.0.len() as u64, index.queued.0.len() as u64))
    }

    pub(super) async fn queued(&self) -> Result<Vec<u64>> {
        Ok(self.index().await?.queued.0.into_iter().collect())
    }

    pub(super) async fn get_queued(&self, number: u64) -> Result<Option<Item>> {
        if self.index().await?.queued.0.contains(&number) { Ok(self.read(number).await?.0) } else { Ok(None) }
    }

    /// Takes an item that has failed again off the queue.
    pub(super) async fn put_back(&self, number: u64, item: &Item) -> Result<()> {
        // Several parts cannot be replaced at one instant, so an item that has them keeps its first error.
        if encode(item).len() < self.records.largest_value() && self.read(number).await?.1 == 1 {
            self.write(number, item).await?;
        }
        self.change_index(|index| _ = index.queued.0.remove(&number)).await
    }

    /// Queues one item to be sent again, or all. Returns how many there are of those.
    pub async fn queue(&self, number: Option<u64>) -> Result<usize> {
        let queue = |index: &mut Index| {
            let chosen = index.chosen(number);
            index.queued.0.extend(&chosen);
            chosen.len()
        };
        self.change_index(queue).await
    }

    /// Removes one item, or all. Returns how many went.
    pub async fn remove(&self, number: Option<u64>) -> Result<usize> {
        use futures_util::{StreamExt, TryStreamExt, stream};
        const AT_ONCE: usize = 32;
        let chosen = self.index().await?.chosen(number);
        for some in chosen.chunks(AT_ONCE * AT_ONCE) {
            let mut found = Vec::new();
            for &number in some {
                let (item, parts) = self.read(number).await?;
                found.push((number, item.map_or(0, |item| item.size()), parts));
            }
            let forget = |index: &mut Index| {
                for (number, size, _) in &found {
                    index.queued.0.remove(number);
                    if index.numbers.0.remove(number) {
                        index.bytes = if index.numbers.0.is_empty() { 0 } else { index.bytes.saturating_sub(*size) };
                    }
                }
            };
            let forgotten = self.change_index(forget).await;
            let keys = found.iter().flat_map(|&(number, _, parts)| (0..parts).map(move |at| self.part_key(number, at)));
            let deletions: Vec<_> = keys.map(|key| self.records.erase(key)).collect();
            stream::iter(deletions).buffer_unordered(AT_ONCE).try_collect::<Vec<_>>().await?;
            // In a storage that is full, only the deletions make room for the index.
            if forgotten.is_err() {
                self.change_index(forget).await?;
            }
        }
        Ok(chosen.len())
    }

    /// The items after a number, oldest first.
    pub async fn page(&self, after: u64, limit: usize) -> Result<Page> {
        /// A page ends with the item that takes it past this.
        const PAGE_BYTES: u64 = 4 << 20;
        let Index { numbers, queued, .. } = self.index().await?;
        let mut page = Page { items: Vec::new(), total: numbers.0.len(), next: None };
        let (mut bytes, mut last) = (0, after);
        for &number in numbers.0.range(after.saturating_add(1)..) {
            if page.items.len() == limit || bytes > PAGE_BYTES {
                page.next = Some(last);
                break;
            }
            if let (Some(item), _) = self.read(number).await? {
                bytes += item.size();
                page.items.push((item.describe(number, queued.0.contains(&number)), item.entry()));
            }
            last = number;
        }
        Ok(page)
    }
}

impl Index {
    fn chosen(&self, number: Option<u64>) -> Vec<u64> {
        self.numbers.0.range(number.unwrap_or(0)..=number.unwrap_or(u64::MAX)).copied().collect()
    }
}
