//! From a fetched feed to its entries.

use super::identity::{Fingerprint, Fingerprinter};
use super::layout::{self, Root};
use super::{Failure, Feed, json, seen};
use crate::Limits;
use crate::input::{Bundle, Format, Leniency, Losses, Message, ReadOptions, Salvage};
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

#[derive(Default)]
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
    let whole = harvest_contents(feed, document.clone(), limits, allowance);
    if whole.is_ok() || feed.recipe.unwrap.is_none() || feed.recipe.split.is_some() {
        return whole;
    }
    // The envelopes may be the feed's entries.
    let Ok(Harvest { entries, damage, fault }) = harvest(feed, document, limits, allowance) else { return whole };
    let mut inside = Harvest { entries: Vec::new(), damage, fault };
    for entry in entries {
        let opened = harvest_contents(feed, entry.document, limits, allowance);
        inside.add(opened.or_else(Harvest::of_skipped_entry)?);
    }
    Ok(inside)
}

impl Harvest {
    fn add(&mut self, Harvest { entries, damage, fault }: Harvest) {
        self.entries.extend(entries);
        self.fault = self.fault.take().or(fault);
        self.damage = Damage::of_both(self.damage.take(), damage);
    }

    /// A lack of room fails the whole poll, since the entry may be read in the next.
    fn of_skipped_entry(failure: Failure) -> Result<Harvest, Failure> {
        if failure.cause == "overload" {
            return Err(failure);
        }
        Ok(Harvest { damage: Some(Damage::of_one(&failure.why)), ..Harvest::default() })
    }
}

impl Damage {
    pub fn of_one(why: &str) -> Damage {
        Damage { skipped: 1, why: format!("an entry was skipped: {why}") }
    }

    pub fn of_both(first: Option<Damage>, second: Option<Damage>) -> Option<Damage> {
        first
            .into_iter()
            .chain(second)
            .reduce(|first, second| Damage { skipped: first.skipped + second.skipped, ..first })
    }
}

/// What is inside a bundle or an envelope is an entry, unless it is a feed itself, or there is a split path.
fn harvest_contents(
    feed: &Feed,
    document: Message,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<Harvest, Failure> {
    if feed.recipe.unwrap.is_none() && Bundle::in_memory(&document.bytes).is_none() {
        return harvest(feed, document, limits, allowance);
    }
    let (mut contents, mut all, mut inner) = (Vec::new(), Harvest::default(), feed.clone());
    feed.recipe.each_content(document, limits, allowance, &mut |content, _| {
        contents.push(content);
        Ok(())
    })?;
    inner.recipe.format = Format::Auto;
    let mut fingerprinter = Fingerprinter::new(feed, limits);
    for content in contents {
        let is_feed = |content: &Message| {
            Root::of(&content.bytes, content.document(true).options, limits).is_ok_and(|root| root.entries().is_ok())
        };
        if feed.recipe.split.is_some() || content.format() == Format::Xml && is_feed(&content) {
            all.add(harvest(&inner, content, limits, allowance)?);
            continue;
        }
        let entry =
            feed.recipe.checked(content, false, limits, allowance).map_err(Failure::from).and_then(|document| {
                Ok(Harvest {
                    entries: vec![FeedEntry { fingerprint: fingerprinter.of(&document)?, document, former: None }],
                    ..Harvest::default()
                })
            });
        all.add(entry.or_else(Harvest::of_skipped_entry)?);
    }
    Ok(all)
}

/// An entry that stands inside its ancestors is still known by itself alone.
fn harvest(feed: &Feed, document: Message, limits: &Limits, allowance: &mut Allowance<'_>) -> Result<Harvest, Failure> {
    let mut found = split_into_entries(feed, document.clone(), limits, allowance)?;
    if let Some(recipe) = feed.recipe.without_ancestors() {
        let bare = split_into_entries(&Feed { recipe, ..feed.clone() }, document, limits, allowance)?.entries;
        if bare.len() == found.entries.len() {
            found.entries.iter_mut().zip(bare).for_each(|(entry, bare)| entry.fingerprint = bare.fingerprint);
        }
    }
    Ok(found)
}

fn split_into_entries(
    feed: &Feed,
    document: Message,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<Harvest, Failure> {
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
        Some(first) if skipped == 1 => Some(Damage::of_one(&first.to_string())),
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
        let options = document.document(false).options;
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
