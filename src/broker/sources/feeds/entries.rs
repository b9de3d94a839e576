//! From a fetched feed to its entries.

use super::identity::{Fingerprint, Fingerprinter};
use super::layout::{self, Root};
use super::{Failure, Feed, seen};
use crate::broker::delivery::Document;
use crate::limits::exceeded;
use crate::xml::{Charset, Decoded, Losses, Parser, Salvage, decode_leniently};
use crate::{DocumentError, Input, Limits, SplitPath};
use serde::{Deserialize, Serialize};

pub(super) struct FeedEntry {
    pub text: String,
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

pub(super) struct Reading {
    /// Oldest first, as far as that can be told.
    pub entries: Vec<FeedEntry>,
    pub damage: Option<Damage>,
    /// What ended the entries early.
    pub fault: Option<Failure>,
}

/// The entries may have `most_bytes` together.
pub(super) fn read(feed: &Feed, document: &Document, limits: &Limits, most_bytes: usize) -> Result<Reading, Failure> {
    let mut collector = Collector {
        limits,
        most_bytes,
        fingerprinter: Fingerprinter::new(feed, limits),
        entries: Vec::new(),
        bytes: 0,
    };
    let decoded = feed.lenient.then(|| decode_leniently(&document.bytes, document.charset));
    let losses = match &decoded {
        Some(decoded) => collector.read_leniently(feed, document, decoded),
        None => collector.read_strictly(feed, document),
    };
    let (text, mut entries) =
        (decoded.as_ref().map_or(&*document.bytes, |decoded| decoded.text.as_bytes()), collector.entries);
    let is_unread = entries.is_empty() || feed.split.is_some() && !matches!(losses, Ok(Losses { fault: None, .. }));
    if is_unread && layout::is_html(text) {
        return Err(Failure::new("html", "it answered with an HTML page, not a feed"));
    }
    let Losses { skipped, first, fault } = losses?;
    let damage = match first {
        Some(first) if skipped == 1 => Some(Damage { skipped, why: format!("an entry was skipped: {first}") }),
        Some(first) => Some(Damage { skipped, why: format!("{skipped} entries were skipped; the first: {first}") }),
        None if entries.is_empty() && fault.is_none() => overlooked_entries(feed, text),
        None => None,
    };
    // RSS and Atom list the newest first.
    if feed.split.is_none() {
        entries.reverse();
    }
    Ok(Reading { entries, damage, fault: fault.map(Into::into) })
}

fn overlooked_entries(feed: &Feed, text: &[u8]) -> Option<Damage> {
    let skipped = Some(layout::likely_entries(text)).filter(|&count| count > 0)?;
    let advice = if feed.split.is_some() { "split does not lead to them" } else { "say where they are with split" };
    Some(Damage { skipped, why: format!("no entries were found, though it has <item> or <entry> elements; {advice}") })
}

struct Collector<'a> {
    limits: &'a Limits,
    most_bytes: usize,
    fingerprinter: Fingerprinter<'a>,
    entries: Vec<FeedEntry>,
    bytes: usize,
}

impl Collector<'_> {
    fn parser(&self, is_lenient: bool, charset: Option<Charset>) -> Parser {
        let mut parser = Parser::new(self.limits, is_lenient);
        parser.charset = charset;
        parser
    }

    fn read_strictly(&mut self, feed: &Feed, document: &Document) -> Result<Losses, Failure> {
        let mut parser = self.parser(false, document.charset);
        let path = feed.split.clone().map_or_else(|| Root::of(&document.bytes, &mut parser)?.entries(), Ok)?;
        let fault = for_each_record(document, path, &parser, |record| self.add(record.into()))?;
        Ok(Losses { fault, ..Losses::default() })
    }

    fn read_leniently(&mut self, feed: &Feed, document: &Document, decoded: &Decoded<'_>) -> Result<Losses, Failure> {
        let (path, start) = match &feed.split {
            Some(path) => (path.clone(), decoded.start()),
            None => {
                let mut parser = self.parser(true, Some(encoding_rs::UTF_8)).trusting_labels();
                let (root, start) = Root::among_junk(&decoded.text, &mut parser)?;
                (root.entries()?, start)
            }
        };
        let mut records = Salvage::new(&decoded.text, start, path.clone(), self.parser(true, None));
        records.by_ref().try_for_each(|record| self.add(record))?;
        if decoded.overrules_label || records.joined_surrogates() {
            // That reading ends at the first fault, so the entries that it has are the first ones here.
            let parser = self.parser(true, document.charset).like_first_release();
            let mut entries = self.entries.iter_mut();
            for_each_record(document, path, &parser, |record| {
                if let Some(entry) = (!layout::is_reference(record)).then(|| entries.next()).flatten() {
                    entry.former = self.fingerprinter.of(record).ok();
                }
                Ok(())
            })?;
        }
        Ok(records.losses)
    }

    fn add(&mut self, text: String) -> Result<(), Failure> {
        if layout::is_reference(&text) {
            return Ok(());
        }
        self.bytes += text.len();
        if self.entries.len() == seen::MOST {
            return Err(Failure::new("limit", format!("it has more than the fixed limit of {} entries", seen::MOST)));
        }
        if self.bytes > self.most_bytes {
            return Err(Failure::new("limit", exceeded("the size of its entries", self.most_bytes, "max-queue-size")));
        }
        self.entries.push(FeedEntry { fingerprint: self.fingerprinter.of(&text)?, text, former: None });
        Ok(())
    }
}

/// Returns the fault that ended the records, if any.
fn for_each_record(
    document: &Document,
    path: SplitPath,
    parser: &Parser,
    mut take: impl FnMut(&str) -> Result<(), Failure>,
) -> Result<Option<DocumentError>, Failure> {
    let mut input = Input::from_bytes(&document.bytes).split(path);
    while let Some(record) = input.next_record(parser) {
        match record {
            Ok(record) => take(record)?,
            Err(fault) => return Ok(Some(fault)),
        }
    }
    Ok(None)
}
