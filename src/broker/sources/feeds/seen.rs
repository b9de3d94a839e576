//! The entries of one feed that have been published.
//!
//! Stored as a version byte, then 16 bytes an entry: the hashes of its identity and its content.
//! A name that several entries have shared stands there too, with a content of zero.

use super::entries::FeedEntry;
use super::identity::{Fingerprint, find_shared};
use super::{Edits, Feed};
use crate::broker::backend::StorageError;
use crate::input::Message;
use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeSet;

pub(super) const KIND: &str = "seen";
const FORMAT: u8 = 1;
/// The most entries that a feed may have. Their record must fit one NATS message.
pub(super) const MOST: usize = 50_000;
/// At least this many entries that have left the feed are remembered too, in case they come back.
const DEPARTED: usize = 2000;
/// In place of a content, it marks a shared name. That stays shared when only one entry is left to bear it.
const SHARED: u64 = 0;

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
    pub fn take_new(&mut self, feed: &Feed, entries: Vec<FeedEntry>) -> Vec<(Message, Option<String>)> {
        let mut shared: HashSet<u64> = self.0.iter().filter(|pair| pair.1 == SHARED).map(|pair| pair.0).collect();
        find_shared(entries.iter().map(|entry| &entry.fingerprint), &mut shared);
        let known: HashMap<u64, u64> = self.0.iter().copied().filter(|pair| pair.1 != SHARED).collect();
        // Contents are compared too, because an entry gets a new identity when another comes to share its name.
        let known_contents: HashSet<u64> = self.0.iter().map(|pair| pair.1).collect();
        let is_published = |entry: &Fingerprint| {
            known_contents.contains(&entry.content)
                || feed.edits == Edits::Ignore && known.contains_key(&entry.identity(&shared))
        };
        let (mut present, mut new) = (Vec::new(), Vec::new());
        let (mut identities, mut marks) = (HashSet::new(), BTreeSet::new());
        for FeedEntry { document, fingerprint, former } in entries {
            let (identity, content) = (fingerprint.identity(&shared), fingerprint.content);
            marks.extend(fingerprint.names.iter().copied().take_while(|name| shared.contains(name)));
            if !identities.insert(identity) {
                continue;
            }
            present.push((identity, content));
            if !is_published(&fingerprint) && !former.as_ref().is_some_and(is_published) {
                let before = known.get(&identity).copied().unwrap_or_default();
                let key = format!("feed {} {identity:x} {before:x} {content:x}", feed.key);
                new.push((document, Some(key)));
            }
        }
        self.0.retain(
            |&(name, content)| !if content == SHARED { marks.contains(&name) } else { identities.contains(&name) },
        );
        self.0.drain(..self.0.len().saturating_sub(DEPARTED.max(present.len())));
        self.0.extend(marks.into_iter().map(|name| (name, SHARED)).chain(present));
        self.0.drain(..self.0.len().saturating_sub(MOST + DEPARTED));
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is what the first release wrote after it had published one entry of that feed.
    #[test]
    fn an_upgrade_publishes_no_entry_again() {
        let limits = crate::Limits::default();
        let feed = Feed {
            url: "http://example.org/".parse().unwrap(),
            source: String::new(),
            key: String::new(),
            interval: std::time::Duration::ZERO,
            asking: Default::default(),
            follow: None,
            recipe: crate::RecipeOptions::default()
                .recipe(&crate::RecipeDefaults { format: crate::Format::Xml, lenient: true, ..Default::default() })
                .unwrap(),
            id: None,
            backfill: true,
            edits: Edits::Ignore,
        };
        let new = "<item><guid>g</guid>new</item>";
        for (old, name, published_as) in [
            ("<item><guid>g</guid>old</item>", Some("g"), "<item><guid>g</guid>old</item>"),
            ("<item>é</item>", None, "<item>Ã©</item>"),
            ("<item><guid>é</guid></item>", Some("Ã©"), "<item><guid>Ã©</guid></item>"),
            ("<item>ok &#55357;&#56832;</item>", None, "<item>ok </item>"),
        ] {
            let hash = |text: &str| crate::broker::support::stable_hash(text.as_bytes());
            let mut seen = Seen(vec![(hash(name.unwrap_or(published_as)), hash(published_as))]);
            let text = format!("<?xml version='1.0' encoding='latin1'?><rss><channel>{new}{old}</channel></rss>");
            let document = Message { bytes: text.into(), ..Message::default() };
            for expected in [&[new][..], &[]] {
                let mut allowance = crate::intake::Allowance::new(1 << 20, 1 << 20, 0);
                let entries =
                    super::super::entries::read(&feed, document.clone(), &limits, &mut allowance).ok().unwrap().entries;
                let published: Vec<_> = seen.take_new(&feed, entries).into_iter().map(|new| new.0.bytes).collect();
                assert_eq!(published, expected, "{old}");
                seen = Seen::decode(Some(&seen.encode())).unwrap();
            }
        }
    }

    #[test]
    fn a_record_of_format_1_opens_and_a_newer_one_is_refused() {
        let fixture = b"\x01\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\0\x03";
        assert_eq!(Seen::decode(Some(fixture)).unwrap().0, [(258, 3)]);
        assert!(Seen::decode(Some(b"\x02")).is_err());
        // Records name entries by this hash, so it is part of the format.
        assert_eq!(crate::broker::support::stable_hash(b"abc"), 0xba7816bf8f01cfea);
    }
}
