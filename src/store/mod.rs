//! The archive: documents cut into subtrees along an XPFS tree, queried mostly without parsing.
//!
//! The XPFS tree (`schema`) has a path id for each distinct root-to-node path, and marks those
//! that can repeat or be absent. Each such element roots a subtree, so (subtree, path id) names a
//! node. Subtrees are labelled in document order across the whole store. Their text is in `texts`,
//! and the path, value and keyword indexes are in `runs`. `query` joins labels and parses last.
//!
//! [`Store`] reads; [`Writer`] adds and prunes. `docs/store.md` describes the format.

mod codec;
mod database;
mod documents;
mod error;
mod maintenance;
mod query;
mod runs;
mod schema;
mod shred;
mod terms;
mod texts;
mod writer;

#[cfg(test)]
mod tests;

#[cfg(feature = "broker")]
pub(crate) use database::FORMAT;
pub(crate) use database::Store;
pub(crate) use documents::Scope;
pub(crate) use error::StoreError;
pub(crate) use maintenance::Retention;
pub(crate) use query::{Found, Query, Report};
pub(crate) use writer::{Arrival, Writer};

/// Reads bytes as each kind of block.
#[cfg(fuzzing)]
pub(crate) fn read_as_blocks(bytes: &[u8]) {
    runs::decode_block(bytes);
    let _ = texts::pieces(&String::from_utf8_lossy(bytes));
    let _ = codec::decompress(bytes);
}
