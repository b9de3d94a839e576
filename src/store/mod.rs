//! The archive: documents cut into subtrees along an XPFS tree, queried mostly without parsing.
//!
//! The XPFS tree (`schema`) has a path id for each distinct root-to-node path, and marks those
//! that can repeat or be absent. Each such element roots a subtree, so (subtree, path id) names a
//! node. Subtrees are labelled in document order across the whole store. Their text is in `texts`,
//! and the path, value and keyword indexes are in `runs`. `query` joins labels and parses last.
//!
//! [`Store`] reads; [`Writer`] adds and prunes. `docs/store.md` describes the format.

mod coarse;
mod codec;
mod counts;
mod database;
mod describe;
mod documents;
mod error;
mod index;
mod migration;
mod prune;
mod query;
mod revisions;
mod runs;
mod schema;
mod shred;
pub(crate) mod sqlite;
mod terms;
mod texts;
mod verify;
mod views;
mod writer;

#[cfg(test)]
mod tests;

#[cfg(feature = "broker")]
pub(crate) use database::FORMAT;
pub(crate) use database::Store;
pub(crate) use documents::{Details, Multipart, Record, Routing, Scope};
pub(crate) use error::StoreError;
pub(crate) use prune::Retention;
pub(crate) use query::{Found, Query, Question, Report, Words};
pub(crate) use writer::{Arrival, Writer};

/// Is told how far long work has come: its stage, and how much is done of how much.
pub(crate) type Progress<'a> = &'a dyn Fn(&'static str, u64, u64);

pub(crate) const UNWATCHED: Progress<'static> = &|_, _, _| {};

/// Reads bytes as each kind of block.
#[cfg(fuzzing)]
pub(crate) fn read_as_blocks(bytes: &[u8]) {
    index::decode_block(bytes);
    let _ = texts::pieces(&String::from_utf8_lossy(bytes));
    let _ = codec::decompress(bytes);
}
