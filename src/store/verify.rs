//! Holding a store's subtrees and indexes against its documents.

use super::Progress;
use super::database::{Label, Store};
use super::documents::{Record, reader_for_stored};
use super::error::{Result, StoreError, damaged};
use super::runs::{self, Posting, Run};
use super::schema::Schema;
use super::shred::{Postings, Shredded};
use super::texts::TextReader;
use crate::input::{Leniency, ReadOptions, Reader};
use std::hash::BuildHasher;

/// Cuts stored documents anew.
pub(super) struct Recutter<'s> {
    store: &'s Store,
    pub schema: Schema,
    /// The documents that are outside the tree of paths.
    outside: Vec<Label>,
    reader: Reader,
    texts: TextReader<'s>,
}

impl<'s> Recutter<'s> {
    pub fn new(store: &'s Store) -> Result<Recutter<'s>> {
        let schema = Schema::load(&store.connection)?;
        Ok(Recutter {
            store,
            schema,
            outside: store.documents_outside()?,
            reader: reader_for_stored(),
            texts: TextReader::new(&store.connection),
        })
    }

    /// Adds the postings of the document's subtrees, and checks that they are cut as the schema says. Returns
    /// their text. That needs no repair, so it reads the same whichever release stored it.
    pub fn recut(&mut self, record: &Record, postings: &mut Postings) -> Result<String> {
        let differs = || differs(record);
        let mut text = String::new();
        self.texts.push_whole(record.labels.start, &mut text)?;
        let options = ReadOptions::accepted(record.format(), Some(encoding_rs::UTF_8));
        let known = self.schema.paths.len();
        let document = Shredded::read(text.as_bytes(), options, &mut self.reader, &mut self.schema, postings)
            .map_err(|_| differs())?;
        let subtrees = if self.outside.binary_search(&record.labels.start).is_ok() {
            document.leave_outside(&mut self.schema, known, postings)
        } else {
            self.schema.note_roots(&document.seen);
            let version = self.schema.version_at(record.labels.start).0;
            document.cut(&mut self.schema, version, postings)
        };
        if subtrees.is_empty() || subtrees.len() as Label != record.labels.end - record.labels.start {
            return Err(differs());
        }
        let mut own = String::new();
        for (at, label) in record.labels.clone().enumerate() {
            own.clear();
            document.push_own_text(&subtrees[at..], &mut own);
            if own != self.texts.own(label)?.as_str() {
                return Err(differs());
            }
        }
        Ok(text)
    }

    /// Checks that the document's own bytes read as the text of its subtrees.
    fn check_bytes(&mut self, record: &Record, text: &str) -> Result<()> {
        let bytes = self.store.bytes_through(record, &mut self.texts)?;
        let reads_so = |leniency| {
            let (document, known) = (record.document(&bytes), self.schema.paths.len());
            let options = ReadOptions { leniency, ..document.options };
            let read =
                Shredded::read(document.bytes, options, &mut self.reader, &mut self.schema, &mut Postings::default());
            self.schema.truncate(known);
            read.is_ok_and(|document| document.text == text)
        };
        // The first release dropped the surrogate pairs of a document that it added with repairs.
        let mut leniencies = [Leniency::TrustingLabels, Leniency::FirstRelease].into_iter();
        let is_alike = memchr::memmem::find(&bytes, text.as_bytes()).is_some() || leniencies.any(reads_so);
        if is_alike { Ok(()) } else { Err(differs(record)) }
    }
}

fn differs(record: &Record) -> StoreError {
    StoreError::Damaged(format!("the subtrees of document {} are not what it holds", record.id))
}

impl Store {
    /// Checks the file, cuts every document anew, and holds the subtrees and the indexes against
    /// the result. Returns how many documents and subtrees there are.
    pub fn verify(&self, progress: Progress<'_>) -> Result<(i64, i64)> {
        let _snapshot = self.connection.unchecked_transaction()?;
        progress("checking the file", 0, 1);
        let verdict: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(StoreError::Damaged(verdict.replace('\n', " ")));
        }
        // A sum of hashes compares the two sets of postings in any order and in no memory.
        let hasher = hashbrown::DefaultHashBuilder::default();
        let sum = |term: &[u8], postings: &mut dyn Iterator<Item = Posting>| {
            postings.fold(0u64, |sum, posting| sum.wrapping_add(hasher.hash_one((term, posting))))
        };
        let mut balance = 0u64;
        let totals = self.totals()?;
        let mut recutter = Recutter::new(self)?;
        let mut position = Label::MIN;
        let mut done = 0;
        while let Some(record) = self.record_from(position)? {
            progress("checking documents", done as u64, totals.1 as u64);
            let mut postings = Postings::default();
            let text = recutter.recut(&record, &mut postings)?;
            recutter.check_bytes(&record, &text)?;
            done += postings.subtree_count();
            postings.drain(record.labels.start, |term, postings| {
                balance = balance.wrapping_add(sum(term, postings));
                Ok(())
            })?;
            position = record.labels.end;
        }
        if recutter.schema.has_changed() {
            return Err(damaged("the paths do not agree with the documents"));
        }
        let runs = Run::all(&self.connection)?;
        for (at, run) in runs.iter().enumerate() {
            let within_run =
                |_, done, total| progress("checking indexes", at as u64 * total + done, runs.len() as u64 * total);
            runs::for_each_entry(&self.connection, std::slice::from_ref(run), &within_run, |term, postings| {
                let mut inside = postings.iter().copied().filter(|posting| run.labels.contains(&posting.begin));
                balance = balance.wrapping_sub(sum(term, &mut inside));
                Ok(())
            })?;
        }
        if balance != 0 {
            return Err(damaged("the indexes do not agree with the documents"));
        }
        for (path, nodes) in recutter.schema.paths.iter().zip(self.node_counts(&recutter.schema)?).skip(1) {
            if self.nodes_on(path.number)? != nodes as u64 {
                return Err(damaged("the counts of the paths do not agree with the documents"));
            }
        }
        progress("checking kept answers", 0, 1);
        self.verify_views().map(|()| totals)
    }
}
