//! What the back ends remember for `once_per` and `when_changed`.

use crate::Filter;
use crate::broker::support::stable_hash;
use crate::filter::{Counted, Member, Occasion};
use ring::digest::{SHA256, digest};

/// Of each subscriber, the keys of at least so many of the latest deliveries are remembered.
pub(in crate::broker) const MOST_KEYS: u64 = 100_000;

/// A match that is delivered only if it is no repeat.
#[derive(Clone)]
pub(in crate::broker) struct Claim {
    pub id: String,
    pub subscriber: String,
    /// A hash of the key.
    pub key: [u8; 16],
    /// See [`tag_of`].
    pub tag: u64,
    state: Option<u64>,
    once_per: Option<i64>,
}

/// What a subscription remembers is its own only while this stays the same.
fn tag_of(member: Member<'_>) -> u64 {
    let [key, state] = member.policy().xpaths().map(|xpath| xpath.1.unwrap_or_default().as_bytes());
    let parts = [&member.birth().to_be_bytes(), member.subscriber().as_bytes(), key, state];
    // FNV-1a. It is stored, so it must not change, and it only has to tell a subscription from its own past.
    let bytes = parts.into_iter().flat_map(|part| part.iter().chain(&[0]));
    bytes.fold(0xCBF2_9CE4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3))
}

impl Claim {
    pub fn all<'a>(occasions: impl Iterator<Item = (Member<'a>, &'a Occasion)>) -> Vec<Claim> {
        // Most of a document's matches have the same key, which is then hashed once.
        let mut last: Option<(&str, [u8; 16])> = None;
        let claim = |(member, occasion): (Member<'a>, &'a Occasion)| {
            let hashed =
                || digest(&SHA256, occasion.key.as_bytes()).as_ref().first_chunk().copied().unwrap_or_default();
            let key = last.filter(|last| last.0 == &*occasion.key).map_or_else(hashed, |last| last.1);
            last = Some((&occasion.key, key));
            Claim {
                id: member.id().into(),
                subscriber: member.subscriber().into(),
                key,
                tag: tag_of(member),
                state: occasion.state.as_ref().map(|state| stable_hash(state.as_bytes())),
                once_per: occasion.once_per,
            }
        };
        occasions.map(claim).collect()
    }

    pub fn counted_at(&self, time: i64) -> Counted {
        Counted { time, state: self.state }
    }

    /// `last` is what is remembered under its id and key, with the tag that goes with that.
    pub fn is_repeat(&self, last: Option<(u64, Counted)>, time: i64) -> bool {
        last.is_some_and(|(tag, last)| tag == self.tag && last.is_repeated_by(self.counted_at(time), self.once_per))
    }
}

/// The subscriber for whom a memory is kept, unless it can no longer make a match a repeat.
pub(in crate::broker) fn keeper<'a>(
    filter: &'a Filter,
    id: &str,
    tag: u64,
    last: Counted,
    now: i64,
) -> Option<&'a str> {
    let member = filter.entry(id).filter(|&member| tag_of(member) == tag)?;
    last.is_repeated_by(Counted { time: now, ..last }, member.once_per()).then(|| member.subscriber())
}
