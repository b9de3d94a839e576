//! Bytes in; checked, decoded, namespace-resolved events out.
//!
//! [`Input`] frames a byte stream into documents. Its `Source` offers a window of legal UTF-8,
//! and the [`Parser`] turns that window into calls on a [`Handler`]. quick-xml cuts the tokens;
//! plain tags and plain text, which are most of any document, take the shortcut in `plain`.

mod attributes;
mod chars;
mod cuts;
mod declaration;
mod dtd;
mod encoding;
mod error;
mod event;
mod input;
mod labels;
mod lenient;
mod lines;
#[cfg_attr(not(feature = "broker"), allow(dead_code))]
mod mend;
mod namespaces;
mod parser;
mod place;
mod plain;
mod recovery;
mod reference;
#[cfg_attr(not(feature = "broker"), allow(dead_code))]
mod salvage;
mod source;
mod split;
mod stream;
mod tags;
#[cfg_attr(not(feature = "broker"), allow(dead_code))]
mod text;
mod token;
mod transcode;
mod write;

#[cfg(test)]
mod repair_tests;
#[cfg(test)]
mod tests;

pub(crate) use chars::{is_name_char, is_name_start, is_space, is_xml_char};
pub(crate) use encoding::{Charset, Undecodable, decode_text_file};
pub(crate) use error::Refusal;
pub use error::{DocumentError, DocumentErrorKind, Repairs};
pub(crate) use event::{Attribute, Handler, Name, NameTest, StartTag};
pub use input::Input;
pub(crate) use namespaces::XML_NAMESPACE;
pub(crate) use parser::{DEEPEST, Parser};
pub use split::SplitPath;
pub(crate) use write::{push_attribute, push_declaration, push_text};
#[cfg_attr(not(feature = "cli"), allow(unused_imports))]
pub(crate) use {
    cuts::Cutter,
    encoding::{charset_named, names_utf32},
    event::Unheeded,
    place::Place,
    salvage::{Losses, Salvage},
    stream::Skipped,
    tags::{RoughTag, TagKind, Tags, is_page_element},
    text::{Decoded, decode_leniently, to_utf8},
};
