//! The coarse summary, for the documents that would make the tree of paths grow past its bound.
//!
//! Such a document is one subtree. The index tells its nodes apart only by their names and their parents' names, as an
//! A(1) index does. Those are hashed into a fixed number of keys, so the index is bounded even where names are ids. It
//! can only rule documents out, and the rest are read.

use super::codec::checksum;

const KEY_BITS: u32 = 14;

/// A local name, and whether it is an attribute's. The document node has the empty one.
pub(super) type Label<'a> = (&'a str, bool);

/// Something that a document may have.
#[derive(Clone, Copy)]
pub(super) enum Trait<'a> {
    Name(Label<'a>),
    /// The parent's name comes first.
    Edge(&'a str, Label<'a>),
    Text(Label<'a>, &'a [u8]),
    Number(Label<'a>, &'a [u8]),
    /// A node whose value is long, or runs through other elements, and so has no key.
    UnknownValue(Label<'a>),
}

impl Trait<'_> {
    /// `scratch` is kept for its capacity.
    pub fn key(self, scratch: &mut Vec<u8>) -> [u8; 2] {
        let (kind, (name, is_attribute), rest) = match self {
            Trait::Name(label) => (b'a', label, &[][..]),
            Trait::Edge(parent, label) => (b'e', label, parent.as_bytes()),
            Trait::Text(label, text) => (b't', label, text),
            Trait::Number(label, key) => (b'n', label, key),
            Trait::UnknownValue(label) => (b'u', label, &[][..]),
        };
        scratch.clear();
        scratch.extend([kind, u8::from(is_attribute)]);
        [name.as_bytes(), &[0], rest].into_iter().for_each(|part| scratch.extend_from_slice(part));
        ((checksum(scratch).wrapping_mul(0x9E37_79B1) >> (32 - KEY_BITS)) as u16).to_be_bytes()
    }
}
