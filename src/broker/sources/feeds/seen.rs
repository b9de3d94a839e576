//! The entries of one feed that have been published.
//!
//! Stored as a version byte, then 16 bytes an entry: the hashes of its identity and its content.

use super::entries::FeedEntry;
use super::{Edits, Feed};
use crate::broker::backend::StorageError;
use crate::broker::delivery::Document;
use bytes::Bytes;
use hashbrown::{HashMap, HashSet};

pub(super) const KIND: &str = "seen";
const FORMAT: u8 = 1;
/// The most entries that a feed may have. Their record must fit one NATS message.
pub(super) const MOST: usize = 50_000;
/// At least this many entries that have left the feed are remembered too, in case they come back.
const DEPARTED: usize = 2000;

/// The hashes of each entry's identity and content. Entries that left the feed longest ago come first.
pub(super) struct Seen(Vec<(u64, u64)>);

impl Seen {
    pub fn decode(stored: Option<&[u8]>) -> Result<Seen, StorageError> {
        match stored.unwrap_or(&[FORMAT]) {
            [FORMAT, pairs @ ..] => {
                let (numbers, _) = pairs.as_chunks();
                Ok(Seen(
                    numbers
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&[identity, content]| (u64::from_be_bytes(identity), u64::from_be_bytes(content)))
                        .collect(),
                ))
            }
            _ => Err(StorageError::unavailable("the feed's record has a format that is newer than this program's")),
        }
    }

    pub fn encode(&self) -> Bytes {
        [FORMAT]
            .into_iter()
            .chain(self.0.iter().flat_map(|&(identity, content)| [identity, content]).flat_map(u64::to_be_bytes))
            .collect()
    }

    /// Records the entries, and returns those to publish with their idempotency keys.
    pub fn take_new(&mut self, feed: &Feed, mut entries: Vec<FeedEntry>) -> Vec<(Document, Option<String>)> {
        let known: HashMap<u64, u64> = self.0.iter().copied().collect();
        // Contents are compared too, because an entry gets a new identity when another comes to share its link.
        let known_contents: HashSet<u64> = self.0.iter().map(|entry| entry.1).collect();
        let mut present = HashSet::new();
        entries.retain(|entry| present.insert(entry.identity));
        self.0.retain(|entry| !present.contains(&entry.0));
        self.0.drain(..self.0.len().saturating_sub(DEPARTED.max(entries.len()).min(MOST + DEPARTED - entries.len())));
        self.0.extend(entries.iter().map(|entry| (entry.identity, entry.content)));
        let publish = |FeedEntry { text, identity, content }| {
            let before = known.get(&identity).copied();
            let key = format!("feed {} {identity:x} {:x} {content:x}", feed.key, before.unwrap_or_default());
            let is_new = !known_contents.contains(&content) && (before.is_none() || feed.edits == Edits::Publish);
            is_new
                .then(|| (Document { bytes: text.into(), charset: None, source: Some(feed.source.clone()) }, Some(key)))
        };
        entries.into_iter().filter_map(publish).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_format_1_opens_and_a_newer_one_is_refused() {
        let fixture = b"\x01\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\0\x03";
        assert_eq!(Seen::decode(Some(fixture)).unwrap().0, [(258, 3)]);
        assert!(Seen::decode(Some(b"\x02")).is_err());
        // Records name entries by this hash, so it is part of the format.
        assert_eq!(crate::broker::stable_hash(b"abc"), 0xba7816bf8f01cfea);
    }
}
