//! The one way in: from a message's bytes to the events of its documents.
//!
//! `unpack` undoes compression, an [`Input`] frames the bytes into documents, and a [`Reader`] sends each to
//! a handler, as its [`ReadOptions`] say. Nothing outside this folder has a parser.

mod ancestors;
#[cfg(feature = "compression")]
mod bundle;
#[cfg(feature = "compression")]
mod choice;
#[cfg(any(feature = "cli", test, fuzzing))]
pub(crate) mod cuts;
mod document;
mod envelopes;
mod format;
mod framed;
#[cfg(feature = "broker")]
mod headers;
mod json_recovery;
#[cfg(feature = "broker")]
mod kept_names;
mod lines;
#[cfg(feature = "broker")]
mod message;
#[cfg(feature = "broker")]
mod multipart;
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

pub use document::Document;
pub(crate) use envelopes::{Enclosed, Opened, Opener};
pub use format::{Format, UnknownFormat};
pub use framed::Input;
pub(crate) use options::{Leniency, ReadOptions};
pub(crate) use reader::Reader;
#[cfg(any(feature = "broker", test, fuzzing))]
pub(crate) use salvage::Salvage;
pub use split::SplitPath;
#[cfg(feature = "compression")]
pub use unpack::Decompressor;
#[cfg(feature = "broker")]
pub(crate) use {
    bundle::Bundle,
    headers::Headers,
    kept_names::KeptNames,
    message::{Message, UnknownCharset, charset_in},
    multipart::BadMultipart,
    salvage::Losses,
};
#[cfg(feature = "compression")]
pub(crate) use {
    bundle::{Content, failing},
    choice::{Choice, is_named_for_lines},
    unpack::{TrailingBytes, is_compressed, unpacked},
};
#[cfg(feature = "cli")]
pub(crate) use {sharing::Cutter, stream::Skipped};
