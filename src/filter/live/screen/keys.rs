//! Keys: hashes of things that a document can hold, alike in every layer.
//!
//! A key ignores namespaces and paths, and two things may share one. That only wakes a layer in vain.

use hashbrown::DefaultHashBuilder;
use std::hash::BuildHasher;
use std::sync::LazyLock;

pub(super) type Key = u64;

/// No longer value has a key of its own.
pub(super) const LONGEST_VALUE: usize = 256;
/// A longer prefix is cut to this.
pub(super) const LONGEST_PREFIX: usize = 16;
pub(super) const NAME_SLOTS: usize = 256;

/// Which keys to make for a node of some name. Bit `n - 1` asks for a key of its value's first `n`
/// bytes, and the constants below name the other bits.
pub(super) type Wants = u32;
pub(super) const PREFIXES: Wants = (1 << LONGEST_PREFIX) - 1;
pub(super) const STRING: Wants = 1 << LONGEST_PREFIX;
pub(super) const NUMBER: Wants = STRING << 1;
pub(super) const NAME: Wants = STRING << 2;
/// These two make no keys. The value is kept as a number for ranges, or as text to search for keywords.
pub(super) const RANGES: Wants = STRING << 3;
pub(super) const KEYWORDS: Wants = STRING << 4;
/// The name is an attribute's. If no slot has this, attributes are not looked at.
pub(super) const ON_ATTRIBUTES: Wants = STRING << 5;
/// A derived text is kept whole, for a template.
pub(super) const TEXT: Wants = STRING << 6;

static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);

/// Where a name's wants are. It is asked for every node, so it reads three bytes at most.
#[inline(always)]
pub(super) fn slot(name: &str) -> usize {
    let bytes = name.as_bytes();
    let at = |index: usize| usize::from(bytes.get(index).copied().unwrap_or_default());
    (bytes.len() * 67 + at(0) * 13 + at(bytes.len() / 2) * 5 + at(bytes.len().wrapping_sub(1))) % NAME_SLOTS
}

#[inline]
pub(super) fn name(name: &str) -> Key {
    HASHER.hash_one(name)
}

/// It serves a derived value as a name's key serves a node.
pub(super) fn derived(context: &str, text: &str) -> Key {
    HASHER.hash_one((context, text))
}

pub(super) fn keyword(caseless: &str) -> Key {
    HASHER.hash_one((0u8, caseless))
}

#[inline]
pub(super) fn root(name: Key) -> Key {
    HASHER.hash_one(name)
}

#[inline]
pub(super) fn string(name: Key, value: &str) -> Key {
    HASHER.hash_one((name, value))
}

#[inline]
pub(super) fn prefix(name: Key, bytes: &[u8]) -> Key {
    HASHER.hash_one((!name, bytes))
}

#[inline]
pub(super) fn number(name: Key, value: f64) -> Key {
    HASHER.hash_one((name, crate::xpath::number_bits(value)))
}

/// A key's bit in the bitmap of those that a document holds.
#[inline]
pub(super) fn bit(key: Key) -> u16 {
    (key >> 32) as u16
}
