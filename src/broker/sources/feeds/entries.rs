//! From a fetched feed to its entries.

use super::identity::{Fingerprint, Fingerprinter};
use super::layout::{self, Root};
use super::{Failure, Feed, json, seen};
use crate::Limits;
use crate::input::{Format, Leniency, Losses, Message, ReadOptions, Salvage};
use crate::intake::{Allowance, Trailing, collect_records, split, unpack};
use crate::xml::{Decoded, decode_leniently};
use serde::{Deserialize, Serialize};

pub(super) struct FeedEntry {
    pub document: Message,
    pub fingerprint: Fingerprint,
    /// As the first release read it, which garbled some text. It may have been published so.
    pub former: Option<Fingerprint>,
}

/// Entries that a poll left out, though it did not fail.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Damage {
    pub skipped: usize,
    pub why: String,
}

pub(super) struct Harvest {
    /// Oldest first, as far as that can be told.
    pub entries: Vec<FeedEntry>,
    pub damage: Option<Damage>,
    /// What ended the entries early.
    pub fault: Option<Failure>,
}

pub(super) fn read(
    feed: &Feed,
    fetched: Message,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<Harvest, Failure> {
    let document = Message { source: Some(feed.source.clone()), ..unpack(fetched, Trailing::Ignored, allowance)? };
    let document = document.labelled(feed.recipe.format, feed.recipe.is_lenient, limits);
    let is_json = feed.recipe.format == Format::Json || document.format() == Format::Json;
    let fingerprinter = Fingerprinter::new(feed, limits);
    let mut collector = Collector { feed, document: &document, limits, fingerprinter, entries: Vec::new() };
    let decoded = (feed.recipe.is_lenient && !is_json).then(|| decode_leniently(&document.bytes, document.charset));
    let losses = match &decoded {
        Some(decoded) => collector.read_leniently(decoded, allowance),
        None if is_json => json::entries(feed, &document, limits, allowance)
            .and_then(|(records, losses)| collector.add(records).map(|()| losses)),
        None => collector.read_strictly(allowance),
    };
    let text = decoded.as_ref().map_or(&*document.bytes, |decoded| decoded.text.as_bytes());
    let mut entries = collector.entries;
    let is_unread =
        entries.is_empty() || feed.recipe.split.is_some() && !matches!(losses, Ok(Losses { fault: None, .. }));
    if is_unread && document.format() != Format::Json && layout::is_html(text) {
        return Err(Failure::new("html", "it answered with an HTML page, not a feed"));
    }
    if entries.is_empty() && !is_json && text.trim_ascii_start().starts_with(b"{") {
        return Err(Failure::new("not-a-feed", "it answered with JSON, which needs format = \"json\""));
    }
    let Losses { skipped, first, fault } = losses?;
    let damage = match first {
        Some(first) if skipped == 1 => Some(Damage { skipped, why: format!("an entry was skipped: {first}") }),
        Some(first) => Some(Damage { skipped, why: format!("{skipped} entries were skipped; the first: {first}") }),
        None if entries.is_empty() && fault.is_none() && !is_json => overlooked_entries(feed, text),
        None => None,
    };
    // RSS, Atom and JSON Feed list the newest first.
    if feed.recipe.split.is_none() {
        entries.reverse();
    }
    Ok(Harvest { entries, damage, fault: fault.map(Into::into) })
}

fn overlooked_entries(feed: &Feed, text: &[u8]) -> Option<Damage> {
    let skipped = Some(layout::likely_entries(text)).filter(|&count| count > 0)?;
    let advice =
        if feed.recipe.split.is_some() { "split does not lead to them" } else { "say where they are with split" };
    Some(Damage { skipped, why: format!("no entries were found, though it has <item> or <entry> elements; {advice}") })
}

struct Collector<'a> {
    feed: &'a Feed,
    document: &'a Message,
    limits: &'a Limits,
    fingerprinter: Fingerprinter<'a>,
    entries: Vec<FeedEntry>,
}

impl Collector<'_> {
    fn read_strictly(&mut self, allowance: &mut Allowance<'_>) -> Result<Losses, Failure> {
        let Collector { feed, document, limits, .. } = *self;
        let options = document.options(false);
        let path =
            feed.recipe.split.clone().map_or_else(|| Root::of(&document.bytes, options, limits)?.entries(), Ok)?;
        let (records, fault) = split(document, &path, options, limits, allowance)?;
        self.add(records).map(|()| Losses { fault, ..Losses::default() })
    }

    fn read_leniently(&mut self, decoded: &Decoded<'_>, allowance: &mut Allowance<'_>) -> Result<Losses, Failure> {
        let Collector { feed, document, limits, .. } = *self;
        let (path, start) = match &feed.recipe.split {
            Some(path) => (path.clone(), decoded.start()),
            None => Root::among_junk(&decoded.text, limits).and_then(|(root, start)| Ok((root.entries()?, start)))?,
        };
        let mut records = Salvage::new(&decoded.text, start, path.clone(), limits);
        self.add(collect_records(document, &mut records, allowance)?)?;
        if decoded.overrules_label || records.joined_surrogates() {
            // That reading ends at the first fault, so the entries that it has are the first ones here.
            let options =
                ReadOptions { format: Format::Xml, charset: document.charset, leniency: Leniency::FirstRelease };
            let (formers, _) = split(document, &path, options, limits, allowance)?;
            for (entry, former) in self.entries.iter_mut().zip(formers.iter().filter(|it| is_entry(it))) {
                entry.former = self.fingerprinter.of(former).ok();
            }
        }
        Ok(records.losses)
    }

    fn add(&mut self, records: Vec<Message>) -> Result<(), Failure> {
        for document in records.into_iter().filter(is_entry) {
            if self.entries.len() == seen::MOST {
                return Err(Failure::new(
                    "limit",
                    format!("it has more than the fixed limit of {} entries", seen::MOST),
                ));
            }
            self.entries.push(FeedEntry { fingerprint: self.fingerprinter.of(&document)?, document, former: None });
        }
        Ok(())
    }
}

/// False for a record that only points to an entry, as those do that an RDF channel lists.
fn is_entry(record: &Message) -> bool {
    !record.bytes.ends_with(b"/>") || memchr::memmem::find(&record.bytes, b":resource=").is_none()
}
