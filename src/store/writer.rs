//! Adding documents, a batch to a transaction.

use super::codec::{checksum, compress};
use super::database::{Label, Store};
use super::documents::Details;
use super::error::{Result, StoreError};
use super::prune::Retention;
use super::runs::{self, RunWriter};
use super::schema::{LARGEST_TREE, LEAST_PATHS, NODES_FOR_A_PATH, Schema};
use super::shred::{Postings, Shredded};
use super::texts::TextWriter;
use super::{Progress, UNWATCHED};
use crate::Limits;
use crate::input::{ReadOptions, Reader};
use rusqlite::{Connection, OptionalExtension};
use std::path::Path;

/// A batch's postings are held in memory until it is committed.
pub(super) const BATCH_BYTES: usize = 8 << 20;

/// A document to add, and what is known of it.
#[derive(Default)]
pub(crate) struct Arrival<'a> {
    pub bytes: &'a [u8],
    pub options: ReadOptions,
    /// Milliseconds since 1970.
    pub time: i64,
    pub source: &'a str,
    /// A name for the document that its sender keeps for good, and the id it would like for it.
    /// One that comes again only adds its matches.
    pub origin: Option<(&'a str, i64)>,
    /// Subscribers, each with the ids that matched, separated by spaces.
    pub matches: Vec<(&'a str, String)>,
    /// Its format is found out.
    pub details: Details,
}

struct Batch {
    /// By path id, the nodes that it adds.
    counts: Vec<usize>,
    /// The nodes on all paths, with those.
    nodes: usize,
    least_paths: usize,
    /// The last document that refers to each.
    revisions: hashbrown::HashMap<String, Label>,
    first_label: Label,
    last_id: i64,
    postings: Postings,
    texts: TextWriter,
    bytes: usize,
}

/// Nothing that it adds is seen or kept until [`commit`](Writer::commit).
pub(crate) struct Writer {
    /// See [`LEAST_PATHS`].
    pub(super) least_paths: usize,
    pub(super) store: Store,
    reader: Reader,
    /// With SQLite's data version when it was loaded, which tells whether another process wrote since.
    schema: Option<(Schema, i64)>,
    batch: Option<Batch>,
}

impl Writer {
    pub fn open_or_create(path: &Path, limits: &Limits, progress: Progress<'_>) -> Result<Writer> {
        Ok(Writer {
            store: Store::open_or_create(path, progress)?,
            reader: Reader::new(limits),
            schema: None,
            batch: None,
            least_paths: LEAST_PATHS,
        })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn has_batch(&self) -> bool {
        self.batch.is_some()
    }

    pub fn is_due(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.bytes >= BATCH_BYTES)
    }

    /// Any error but a refused document drops the whole batch.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        work(self).inspect_err(|error| {
            if !matches!(error, StoreError::Document(_)) {
                (self.schema, self.batch) = (None, None);
                // SQLite may have rolled back already.
                let _ = self.store.connection.execute_batch("ROLLBACK");
            }
        })
    }

    fn begin(&mut self) -> Result<(&Store, &mut Reader, &mut Schema, &mut Batch)> {
        let connection = &self.store.connection;
        let batch = match self.batch.take() {
            Some(batch) => batch,
            None => {
                connection.execute_batch("BEGIN IMMEDIATE")?;
                let version = connection.pragma_query_value(None, "data_version", |row| row.get(0))?;
                if self.schema.as_ref().is_none_or(|known| known.1 != version) {
                    self.schema = Some((Schema::load(connection)?, version));
                }
                let (first_label, last_id) = (self.store.counter("next label")?, self.store.counter("last id")?);
                Batch {
                    first_label,
                    last_id,
                    postings: Postings::default(),
                    texts: TextWriter::resume(connection, first_label)?,
                    bytes: 0,
                    counts: Vec::new(),
                    nodes: self.store.summarised_nodes()? as usize,
                    least_paths: self.least_paths,
                    revisions: Default::default(),
                }
            }
        };
        let (schema, _) = self.schema.as_mut().expect("it is loaded when a batch begins");
        Ok((&self.store, &mut self.reader, schema, self.batch.insert(batch)))
    }

    /// Returns the document's id.
    pub fn add(&mut self, arrival: &Arrival<'_>) -> Result<i64> {
        self.guarded(|writer| {
            let (store, reader, schema, batch) = writer.begin()?;
            let mut select = store.connection.prepare_cached("SELECT label, id FROM documents WHERE origin = ?")?;
            let known = arrival.origin.map(|origin| select.query_row([origin.0], |row| row.try_into()).optional()).transpose()?;
            let (label, id) = known.flatten().map_or_else(|| batch.add(arrival, store, reader, schema), Ok)?;
            let mut insert = store.connection.prepare_cached(
                "INSERT INTO matches VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET ids = ids || ' ' || excluded.ids WHERE ids != excluded.ids",
            )?;
            arrival.matches.iter().try_for_each(|(subscriber, ids)| insert.execute((label, subscriber, ids)).map(drop))?;
            if let Some(revision) = &arrival.details.routing.revision {
                batch.revisions.insert(revision.clone(), label);
            }
            Ok(id)
        })
    }

    /// Keeps the rules of a revision, as the text of a subscription file.
    pub fn add_rules(&mut self, revision: &str, rules: &str) -> Result<()> {
        self.guarded(|writer| writer.begin()?.0.add_rules(revision, rules))
    }

    /// Sets a counter in the same transaction as the documents.
    pub fn set_counter(&mut self, name: &str, value: i64) -> Result<()> {
        self.guarded(|writer| writer.begin()?.0.set_counter(name, value))
    }

    /// Commits what was added, and then deletes the oldest documents. Returns how many.
    pub fn prune(&mut self, retention: &Retention) -> Result<usize> {
        self.commit()?;
        // Pruning frees paths, and the data version shows only the changes of other connections.
        let deleted = self.store.prune(retention, UNWATCHED);
        self.schema.take_if(|_| !matches!(deleted, Ok(0)));
        deleted
    }

    pub fn commit(&mut self) -> Result<()> {
        self.guarded(|Writer { store, schema, batch, .. }| {
            let (Some(mut batch), Some((schema, _))) = (batch.take(), schema) else { return Ok(()) };
            let (connection, labels) =
                (&store.connection, batch.first_label..batch.first_label + batch.postings.subtree_count());
            if !labels.is_empty() {
                batch.revisions.iter().try_for_each(|(revision, &label)| store.note_use_of_rules(revision, label))?;
                batch.texts.flush(connection)?;
                schema.save(connection)?;
                store.add_counts(schema.paths.iter().map(|path| path.number).zip(batch.counts))?;
                store.set_counter("next label", labels.end)?;
                store.set_counter("last id", batch.last_id)?;
                add_run(connection, batch.first_label, batch.postings)?;
            }
            Ok(connection.execute_batch("COMMIT")?)
        })
    }
}

pub(super) fn add_run(connection: &Connection, first_label: Label, postings: Postings) -> Result<()> {
    let mut run = RunWriter::new(connection, first_label..first_label + postings.subtree_count())?;
    postings.drain(first_label, |term, postings| run.push(term, postings))?;
    run.finish()?;
    runs::tidy(connection)
}

impl Batch {
    fn add(
        &mut self,
        arrival: &Arrival<'_>,
        store: &Store,
        reader: &mut Reader,
        schema: &mut Schema,
    ) -> Result<(Label, i64)> {
        let (bytes, known, label) =
            (arrival.bytes, schema.paths.len(), self.first_label + self.postings.subtree_count());
        let document =
            Shredded::read(arrival.details.content(bytes), arrival.options, reader, schema, &mut self.postings)?;
        let nodes = self.nodes + document.seen.values().map(|seen| seen.nodes).sum::<usize>();
        let allowed = LARGEST_TREE.min(self.least_paths + nodes / NODES_FOR_A_PATH);
        let subtrees = if schema.paths.len() > allowed.max(known) {
            document.leave_outside(schema, known, &mut self.postings)
        } else {
            self.nodes = nodes;
            self.counts.resize(schema.paths.len(), 0);
            document.seen.iter().for_each(|(&id, seen)| self.counts[id as usize] += seen.nodes);
            schema.note_roots(&document.seen);
            let version = schema.learn(&document.seen, known, label);
            document.cut(schema, version, &mut self.postings)
        };
        for at in 0..subtrees.len() {
            document.push_own_text(&subtrees[at..], &mut self.texts.text);
            self.texts.end_subtree(&store.connection)?;
        }

        // Where the subtrees are the document's own bytes, only what surrounds them is kept.
        let (before, after, original) = match memchr::memmem::find(bytes, document.text.as_bytes()) {
            Some(at) => (&bytes[..at], &bytes[at + document.text.len()..], None),
            None => (&[][..], &[][..], Some(compress(bytes)?)),
        };
        let mut taken = store.connection.prepare_cached("SELECT 1 FROM documents WHERE id = ?")?;
        let id = match arrival.origin {
            Some((_, wanted)) if wanted > 0 && !taken.exists([wanted])? => wanted,
            _ => self.last_id + 1,
        };
        let origin = arrival.origin.map(|origin| origin.0);
        let charset = document.charset.map(|charset| charset.name());
        let mut insert =
            store.connection.prepare_cached("INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        let (count, size) = (subtrees.len() as i64, bytes.len() as i64);
        insert.execute((
            label,
            count,
            id,
            origin,
            arrival.time,
            arrival.source,
            charset,
            size,
            checksum(bytes),
            before,
            after,
            original,
        ))?;
        let details = Details { is_json: document.is_json, ..arrival.details.clone() };
        if details != Details::default() {
            let mut insert = store.connection.prepare_cached("INSERT INTO details VALUES (?, ?)")?;
            insert.execute((label, serde_json::json!(details).to_string()))?;
        }
        self.last_id = self.last_id.max(id);
        self.bytes += document.text.len() + 64;
        Ok((label, id))
    }
}
