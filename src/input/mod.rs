//! The one way in: from a message's bytes to the events of its documents.
//!
//! `unpack` undoes compression, an [`Input`] frames the bytes into documents, and a [`Reader`] sends each to
//! a handler, as its [`ReadOptions`] say. Nothing outside this folder has a parser.

#[cfg(any(feature = "cli", test, fuzzing))]
pub(crate) mod cuts;
mod format;
mod framed;
#[cfg(feature = "broker")]
mod headers;
mod json_recovery;
mod lines;
#[cfg(feature = "broker")]
mod message;
mod opening;
mod options;
mod passing;
mod reader;
mod recovery;
mod salvage;
#[cfg(feature = "cli")]
mod sharing;
mod split;
mod stream;
#[cfg(feature = "compression")]
mod unpack;

#[cfg(test)]
mod json_tests;
#[cfg(test)]
mod repair_tests;
#[cfg(test)]
mod tests;

pub use format::{Format, UnknownFormat};
pub use framed::Input;
pub(crate) use options::{Leniency, ReadOptions};
pub(crate) use reader::Reader;
#[cfg(any(feature = "broker", test, fuzzing))]
pub(crate) use salvage::Salvage;
pub use split::SplitPath;
#[cfg(feature = "compression")]
pub use unpack::Decompressor;
#[cfg(feature = "compression")]
pub(crate) use unpack::unpacked;
#[cfg(feature = "broker")]
pub(crate) use {
    headers::Headers,
    message::{Message, UnknownCharset, charset_in},
    salvage::Losses,
    unpack::{MOST_LAYERS, TrailingBytes, is_compressed},
};
#[cfg(feature = "cli")]
pub(crate) use {sharing::Cutter, stream::Skipped};
