//! Bytes in; checked, decoded, namespace-resolved events out.
//!
//! A [`Decoder`] offers a window of legal UTF-8, and the [`Parser`] turns that window into calls on a
//! [`Handler`]. quick-xml cuts the tokens; plain tags and plain text, which are most of any document,
//! take the shortcut in `plain`. Only [`crate::input`] drives the two.

mod about;
mod attributes;
mod chars;
mod declaration;
mod decoder;
mod dtd;
mod encoding;
mod error;
mod event;
mod labels;
mod lenient;
mod namespaces;
mod parser;
mod place;
mod plain;
mod reference;
mod tags;
#[cfg(any(feature = "broker", test, fuzzing))]
mod text;
mod token;
mod transcode;
mod write;

#[cfg(feature = "broker")]
pub(crate) use about::is_credential;
pub(crate) use about::{About, MESSAGE_NAMESPACE, SOURCE_NAME};
pub(crate) use chars::{is_name_char, is_name_start, is_space, is_xml_char, name_length, space_length};
pub(crate) use decoder::{Beginning, Decoder, Opening};
#[cfg(feature = "store")]
pub(crate) use encoding::charset_named;
#[cfg(feature = "broker")]
pub(crate) use encoding::names_utf32;
pub(crate) use encoding::{Charset, Coding, Undecodable, decode_text_file};
pub use error::{DocumentError, DocumentErrorKind, Repairs};
pub(crate) use error::{Fault, Refusal, excerpt};
pub(crate) use event::{Attribute, BareTags, Handler, Name, NameTest, StartTag, Unheeded};
pub(crate) use labels::SAMPLE;
pub(crate) use namespaces::XML_NAMESPACE;
pub(crate) use parser::{DEEPEST, NeverClosed, Parser, Phase, Stop};
pub(crate) use place::LineColumn;
pub(crate) use tags::{RoughTag, TagKind, Tags, junk_length, rough_name, starts_with_doctype};
#[cfg(any(feature = "broker", test, fuzzing))]
pub(crate) use text::decode_leniently;
#[cfg(any(feature = "broker", test))]
pub(crate) use text::{json_to_utf8, to_utf8};
pub(crate) use write::{push_attribute, push_declaration, push_name, push_text};
#[cfg(feature = "broker")]
pub(crate) use {tags::is_page_element, text::Decoded};
