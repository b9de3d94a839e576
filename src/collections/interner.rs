//! Numbering strings, so that tables can hold the numbers instead.

use super::Groups;
use hashbrown::HashTable;
use std::hash::BuildHasher;

/// Up to 16 bytes of a string, which with its length are all of a short one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ShortKey(u64, u64);

impl ShortKey {
    const LONGEST_WHOLE: usize = 16;

    #[inline(always)]
    fn of(bytes: &[u8]) -> ShortKey {
        if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
            ShortKey(u64::from_le_bytes(*first), u64::from_le_bytes(*last))
        } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
            ShortKey(u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
        } else if let (Some(&first), Some(&last)) = (bytes.first(), bytes.last()) {
            ShortKey(u64::from(first) | u64::from(bytes[bytes.len() / 2]) << 8, last.into())
        } else {
            ShortKey(0, 0)
        }
    }
}

struct Slot {
    key: ShortKey,
    length: u32,
    index: u32,
}

/// Numbers strings from 0. Looking up a short one touches nothing but its slot.
#[derive(Default)]
pub(crate) struct Interner {
    slots: HashTable<Slot>,
    texts: Groups<u32, u8>,
    hasher: hashbrown::DefaultHashBuilder,
}

impl Interner {
    #[inline(always)]
    fn hash(hasher: &hashbrown::DefaultHashBuilder, key: ShortKey, bytes: &[u8]) -> u64 {
        match bytes.len() <= ShortKey::LONGEST_WHOLE {
            true => hasher.hash_one((key.0, key.1 ^ bytes.len() as u64)),
            false => hasher.hash_one(bytes),
        }
    }

    #[inline(always)]
    pub fn find(&self, bytes: &[u8]) -> Option<u32> {
        let key = ShortKey::of(bytes);
        let is_same = |slot: &Slot| {
            slot.key == key
                && slot.length as usize == bytes.len()
                && (bytes.len() <= ShortKey::LONGEST_WHOLE || self.texts.get(slot.index) == bytes)
        };
        self.slots.find(Interner::hash(&self.hasher, key, bytes), is_same).map(|slot| slot.index)
    }

    pub fn intern(&mut self, bytes: &[u8]) -> u32 {
        if let Some(index) = self.find(bytes) {
            return index;
        }
        let slot = Slot { key: ShortKey::of(bytes), length: bytes.len() as u32, index: self.texts.push(bytes) };
        let hash = |slot: &Slot| Interner::hash(&self.hasher, slot.key, self.texts.get(slot.index));
        self.slots.insert_unique(hash(&slot), slot, hash).get().index
    }

    pub fn len(&self) -> usize {
        self.texts.len()
    }

    pub fn text(&self, index: u32) -> &[u8] {
        self.texts.get(index)
    }
}
