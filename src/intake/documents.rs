//! Making a message in memory into its documents.

use super::{Allowance, Recipe};
use crate::input::{Decompressor, Headers, Input, MOST_LAYERS, Message, ReadOptions, SplitPath, TrailingBytes};
use crate::input::{UnknownCharset, charset_in, is_compressed};
use crate::{DocumentError, DocumentErrorKind, Limits};
use std::io::{self, Read};

/// What a record is taken to cost beyond its bytes.
const RECORD_BYTES: usize = 256;
const UNPACKED_AT_ONCE: u64 = 64 << 10;
/// How the content types end that name a message's packing, and say nothing of the document inside.
const PACKED_TYPES: [&str; 5] = ["gzip", "bzip2", "xz", "zstd", "octet-stream"];

/// Why a message gives no documents.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error(transparent)]
    Charset(#[from] UnknownCharset),
    #[error(transparent)]
    Packing(io::Error),
    #[error(transparent)]
    Document(#[from] DocumentError),
    /// It passed its allowance, and always will.
    #[error("{0}")]
    TooLarge(String),
    /// It may fit later.
    #[error("the queue has no room for it")]
    NoRoom,
}

impl Unreadable {
    /// One of a fixed few words. It labels the metrics, and clients may rely on it.
    pub fn cause(&self) -> &'static str {
        match self {
            Unreadable::NoRoom => "overload",
            Unreadable::TooLarge(_) => "limit",
            Unreadable::Charset(_) => "encoding",
            Unreadable::Document(error) if error.kind() == DocumentErrorKind::Limit => "limit",
            Unreadable::Document(error) if error.kind() == DocumentErrorKind::Encoding => "encoding",
            Unreadable::Document(_) | Unreadable::Packing(_) => "malformed",
        }
    }
}

/// What becomes of other bytes after the compressed data.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Trailing {
    Refused,
    /// Web servers append notices to what they serve.
    Ignored,
}

impl Recipe {
    /// All the documents of a message that has been [unpacked](unpack), or none. One that is not split is parsed
    /// only later, when it is filtered.
    pub(crate) fn documents(
        &self,
        message: &Message,
        limits: &Limits,
        allowance: &mut Allowance<'_>,
    ) -> Result<Vec<Message>, Unreadable> {
        let Some(path) = &self.split else { return Ok(vec![message.clone()]) };
        let (records, fault) = split(message, path, message.options(self.is_lenient), limits, allowance)?;
        fault.map_or(Ok(records), |fault| Err(fault.into()))
    }
}

/// The message with its compression undone, and with the charset that its content type names.
pub(crate) fn unpack(
    mut message: Message,
    trailing: Trailing,
    allowance: &mut Allowance<'_>,
) -> Result<Message, Unreadable> {
    if let Some(content_type) = message.headers.get(Headers::CONTENT_TYPE) {
        message.charset = charset_in(content_type)?;
    }
    for _ in 0..MOST_LAYERS {
        if !is_compressed(&message.bytes) {
            break;
        }
        let (mut packed, mut bytes) = (Decompressor::new(&message.bytes[..]), Vec::new());
        loop {
            let before = bytes.len();
            let read = packed.by_ref().take(UNPACKED_AT_ONCE).read_to_end(&mut bytes);
            allowance.charge_unpacked(bytes.len(), bytes.len() - before)?;
            let is_trailing = |error: &io::Error| error.get_ref().is_some_and(|cause| cause.is::<TrailingBytes>());
            match read {
                Ok(0) => break,
                Ok(_) => {}
                Err(error) if trailing == Trailing::Ignored && is_trailing(&error) => break,
                Err(error) => return Err(Unreadable::Packing(error)),
            }
        }
        drop(packed);
        // The spare capacity was not charged, so it is given back.
        message.bytes = bytes.into_boxed_slice().into();
        if message.media_type().is_some_and(|it| PACKED_TYPES.iter().any(|packed| it.ends_with(packed))) {
            message.headers = message.headers.with(Headers::CONTENT_TYPE, None);
        }
    }
    Ok(message)
}

/// The records of a dump, and the fault that ended them early, if any.
pub(crate) fn split(
    dump: &Message,
    path: &SplitPath,
    options: ReadOptions,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<(Vec<Message>, Option<DocumentError>), Unreadable> {
    let (mut input, mut fault) = (Input::from_bytes(&dump.bytes).with(options).split(path.clone()), None);
    let next = || input.next_record(limits)?.map(str::to_owned).map_err(|error| fault = Some(error)).ok();
    Ok((collect_records(dump, std::iter::from_fn(next), allowance)?, fault))
}

/// Each record has its dump's source and headers, but is in UTF-8 whatever the dump was in.
pub(crate) fn collect_records(
    dump: &Message,
    records: impl Iterator<Item = String>,
    allowance: &mut Allowance<'_>,
) -> Result<Vec<Message>, Unreadable> {
    let headers = dump.headers.with(Headers::CONTENT_TYPE, dump.media_type());
    let document = |record: String| {
        allowance.charge(record.len() + RECORD_BYTES)?;
        let bytes = record.into_bytes().into_boxed_slice().into();
        Ok(Message { bytes, charset: None, source: dump.source.clone(), headers: headers.clone() })
    };
    records.map(document).collect()
}
