//! Making a message in memory into its documents.

use super::{Allowance, Recipe, Trailing, Unreadable};
use crate::input::{Bundle, Enclosed, Headers, Input, Message, ReadOptions, Reader, SplitPath};
use crate::input::{charset_in, is_compressed, is_named_for_lines, unpacked};
use crate::xml::Unheeded;
use crate::{DocumentError, Format, Limits, Namespaces};

/// How the content types end that name a message's packing, and say nothing of the document inside.
const PACKED_TYPES: [&str; 5] = ["gzip", "bzip2", "xz", "zstd", "octet-stream"];

impl Recipe {
    /// All the documents of a message that has been [unpacked](unpack), or none. One that is not split is parsed
    /// only later, by a filter that is lenient or not.
    pub(crate) fn documents(
        &self,
        message: Message,
        (limits, filter_is_lenient): (&Limits, bool),
        allowance: &mut Allowance<'_>,
    ) -> Result<Vec<Message>, Unreadable> {
        let mut documents = Vec::new();
        self.each_content(message, limits, allowance, &mut |whole, allowance| {
            let has_own_format = self.format == Format::Json && self.unwrap.is_none() && whole.format() != Format::Json;
            match &self.split {
                Some(path) if !has_own_format => {
                    documents.extend(all_records(&whole, path, self.is_lenient, limits, allowance)?)
                }
                None if !has_own_format && self.is_lenient == filter_is_lenient => documents.push(whole),
                _ => documents.push(self.checked(whole, has_own_format, limits, allowance)?),
            }
            Ok(())
        })?;
        Ok(documents)
    }

    /// Visits what a message holds before it is split: a bundle's members, and in place of an envelope its contents.
    pub(crate) fn each_content<'a>(
        &self,
        message: Message,
        limits: &Limits,
        allowance: &mut Allowance<'a>,
        visit: &mut dyn FnMut(Message, &mut Allowance<'a>) -> Result<(), Unreadable>,
    ) -> Result<(), Unreadable> {
        let mut open = |whole: Message, allowance: &mut Allowance<'a>| {
            let Some(unwrap) = &self.unwrap else { return visit(whole, allowance) };
            let contents = unwrap.contents(whole.document(self.is_lenient), limits, allowance)?;
            contents.into_iter().try_for_each(|Enclosed { bytes, options }| {
                let inner = Message { charset: options.charset, ..whole.untyped(bytes) };
                visit(inner.labelled(options.format, self.is_lenient, limits), allowance).map_err(|why| match why {
                    Unreadable::Document(error) => error.in_enclosed().into(),
                    other => other,
                })
            })
        };
        let Some(bundle) = Bundle::in_memory(&message.bytes) else { return open(message, allowance) };
        let read = bundle.each(&mut self.choice.clone(), &mut |name, content| {
            let take_apart = || {
                let bytes = allowance.read(content.map_err(Unreadable::Packing)?, Trailing::Refused)?;
                let source =
                    Some(message.source.iter().map(String::as_str).chain([name]).collect::<Vec<_>>().join("!"));
                let member = Message { source, ..message.untyped(bytes) };
                let has_lines = is_named_for_lines(name);
                let mut pieces = member
                    .bytes
                    .split(|&byte| has_lines && byte == b'\n')
                    .filter(|line| !has_lines || !line.trim_ascii().is_empty());
                pieces.try_for_each(|piece| {
                    allowance.charge_document(member.source.as_ref().map_or(0, String::len))?;
                    let whole = Message { bytes: member.bytes.slice_ref(piece), ..member.clone() };
                    let whole = whole.labelled(self.format, self.is_lenient, limits);
                    // Read now, so that a fault is named with its member.
                    Reader::new(limits).read_document(whole.document(self.is_lenient), &mut Unheeded)?;
                    open(whole, allowance)
                })
            };
            take_apart().map_err(|why| Unreadable::InMember(name.into(), why.into()))
        });
        read?.map_err(Unreadable::Packing)
    }

    /// The filter reads as the broker's `--lenient` and the content type say. A recipe that says otherwise looks for
    /// faults itself, and passes a document on with its repairs.
    pub(crate) fn checked(
        &self,
        whole: Message,
        is_json: bool,
        limits: &Limits,
        allowance: &mut Allowance<'_>,
    ) -> Result<Message, Unreadable> {
        let (root, mut reader) = (whole.root()?.into_owned(), Reader::new(limits));
        let format = if is_json { Format::Json } else { root.format() };
        let mut repaired = match reader.read(&root.bytes, ReadOptions::new(format, root.charset, false), &mut Unheeded)
        {
            Ok(_) => return Ok(whole),
            Err(error) if !self.is_lenient => return Err(error.into()),
            Err(_) if format == Format::Json => {
                collect_records(&root, [reader.repaired_json(&root.bytes, root.charset)?].into_iter(), allowance)?
            }
            // As a record, the root is written anew with its repairs.
            Err(_) => all_records(
                &root,
                &SplitPath::parse("/*", &Namespaces::new()).expect("it is a path"),
                true,
                limits,
                allowance,
            )?,
        };
        repaired.pop().ok_or_else(|| Unreadable::Unfit("it holds no document".into()))
    }
}

impl Message {
    /// Other bytes with the same source and headers, of whose format and encoding nothing is known.
    fn untyped(&self, bytes: Vec<u8>) -> Message {
        let headers = self.headers.with(Headers::CONTENT_TYPE, None);
        Message { bytes: bytes.into_boxed_slice().into(), charset: None, source: self.source.clone(), headers }
    }
}

/// The message with its compression undone, and with the charset that its content type names.
pub(crate) fn unpack(
    mut message: Message,
    trailing: Trailing,
    allowance: &mut Allowance<'_>,
) -> Result<Message, Unreadable> {
    message.headers.check().map_err(Unreadable::TooLarge)?;
    let was_packed = is_compressed(&message.bytes);
    if was_packed {
        message.bytes = allowance.read(unpacked(&message.bytes[..]), trailing)?.into();
    }
    let named = message.root()?.headers.get(Headers::CONTENT_TYPE).map(charset_in).transpose()?;
    message.charset = named.unwrap_or(message.charset);
    if was_packed && message.media_type().is_some_and(|it| PACKED_TYPES.iter().any(|packed| it.ends_with(packed))) {
        message.headers = message.headers.with(Headers::CONTENT_TYPE, None);
    }
    Ok(message)
}

fn all_records(
    dump: &Message,
    path: &SplitPath,
    is_lenient: bool,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<Vec<Message>, Unreadable> {
    let dump = dump.root()?;
    let (records, fault) = split(&dump, path, dump.document(is_lenient).options, limits, allowance)?;
    fault.map_or(Ok(records), |fault| Err(fault.into()))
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
        allowance.charge_document(record.len())?;
        let bytes = record.into_bytes().into_boxed_slice().into();
        Ok(Message { bytes, charset: None, source: dump.source.clone(), headers: headers.clone() })
    };
    records.map(document).collect()
}
