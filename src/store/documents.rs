//! What is known of each document, and getting it back.

use super::codec::{checksum, decompress};
use super::database::{Label, Store};
use super::error::{Result, StoreError, damaged};
use super::texts::TextReader;
use crate::Limits;
use crate::input::{Document, Format, ReadOptions, Reader};
use crate::xml::{About, Charset, charset_named};
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub id: i64,
    pub origin: Option<String>,
    /// Milliseconds since 1970.
    pub time: i64,
    pub source: String,
    pub charset: Option<Charset>,
    pub details: Details,
    pub(super) labels: Range<Label>,
}

/// What most documents lack. It is stored as JSON, and only for those that have any of it.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub(crate) struct Details {
    #[serde(rename = "json", skip_serializing_if = "std::ops::Not::not")]
    pub is_json: bool,
    /// The kept headers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<(String, String)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub multipart: Option<Multipart>,
    #[serde(flatten)]
    pub routing: Routing,
}

/// What the broker knows of how a document was routed, beyond its matches.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub(crate) struct Routing {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<String>,
    /// By id, why a subscription got no answer.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub failed: BTreeMap<String, String>,
}

/// Of a multipart message, all bytes are kept, and those of its root part are the document.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Multipart {
    pub content_type: String,
    pub root: Range<usize>,
}

impl Details {
    /// The document among the bytes that are kept.
    pub(super) fn content<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        self.multipart.as_ref().and_then(|multipart| bytes.get(multipart.root.clone())).unwrap_or(bytes)
    }
}

impl Record {
    pub fn format(&self) -> Format {
        if self.details.is_json { Format::Json } else { Format::Xml }
    }

    #[cfg(feature = "broker")]
    pub fn message(&self, bytes: Vec<u8>) -> crate::input::Message {
        let source = Some(self.source.clone()).filter(|source| !source.is_empty());
        let crate::input::Message { bytes, charset, headers, .. } =
            crate::input::Message::accepted(bytes.into(), self.format(), self.charset);
        let headers = match &self.details.multipart {
            Some(multipart) => headers.with(crate::input::Headers::CONTENT_TYPE, Some(&multipart.content_type)),
            None => headers,
        };
        let kept = self.details.headers.iter().map(|(name, value)| (&**name, &**value));
        crate::input::Message { bytes, charset, source, headers: headers.keeping(kept) }
    }

    /// `bytes` are those that are kept for it.
    pub fn document<'a>(&'a self, bytes: &'a [u8]) -> Document<'a> {
        let about = About { source: Some(&*self.source).filter(|it| !it.is_empty()), headers: &self.details.headers };
        Document {
            bytes: self.details.content(bytes),
            options: ReadOptions::accepted(self.format(), self.charset),
            about,
        }
    }

    /// Where a query goes on after this document.
    pub fn next_position(&self) -> i64 {
        self.labels.end
    }
}

/// Which documents a query looks at.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scope {
    /// From a [`Record::next_position`].
    pub from_position: i64,
    pub since: Option<i64>,
    pub until: Option<i64>,
    /// Matches a source that begins so.
    pub source: Option<String>,
    pub matched: Option<String>,
    pub subscriber: Option<String>,
}

impl Scope {
    pub(super) fn needs_records(&self) -> bool {
        self.since.or(self.until).is_some()
            || [&self.source, &self.matched, &self.subscriber].iter().any(|part| part.is_some())
    }
}

/// Reads whatever was once accepted, whichever limits that took.
pub(super) fn reader_for_stored() -> Reader {
    Reader::new(&Limits::for_accepted())
}

const RECORD: &str = "id, origin, time, source, charset, label, label + subtrees,
    (SELECT fields FROM details WHERE details.label = documents.label)";
const RECORD_COLUMNS: usize = 8;
const BYTES: &str = "checksum, before, after, original";

/// From a row that starts with [`RECORD`].
fn record_in(row: &rusqlite::Row<'_>) -> Result<Record> {
    let details = row.get::<_, Option<String>>(7)?.map(|fields| serde_json::from_str(&fields)).transpose();
    Ok(Record {
        id: row.get(0)?,
        origin: row.get(1)?,
        time: row.get(2)?,
        source: row.get(3)?,
        charset: row.get::<_, Option<String>>(4)?.and_then(|name| charset_named(&name)),
        details: details.map_err(|_| damaged("a document's details are not JSON"))?.unwrap_or_default(),
        labels: row.get(5)?..row.get(6)?,
    })
}

/// From a row that has [`BYTES`] from the column `at` on.
fn bytes_in(row: &rusqlite::Row<'_>, at: usize, record: &Record, texts: &mut TextReader<'_>) -> Result<Vec<u8>> {
    let bytes = match row.get::<_, Option<Vec<u8>>>(at + 3)? {
        Some(block) => decompress(&block)?,
        None => {
            let mut text = String::new();
            texts.push_whole(record.labels.start, &mut text)?;
            [&row.get::<_, Vec<u8>>(at + 1)?, text.as_bytes(), &row.get::<_, Vec<u8>>(at + 2)?].concat()
        }
    };
    match checksum(&bytes) == row.get::<_, u32>(at)? {
        true => Ok(bytes),
        false => Err(StoreError::Damaged(format!("document {} fails its checksum", record.id))),
    }
}

impl Store {
    fn record_where(&self, condition: &str, key: i64) -> Result<Option<Record>> {
        let sql = format!("SELECT {RECORD} FROM documents WHERE {condition} LIMIT 1");
        self.connection.prepare_cached(&sql)?.query([key])?.next()?.map(record_in).transpose()
    }

    /// The document that holds the subtree.
    pub(super) fn record_at(&self, label: Label) -> Result<Record> {
        let record =
            self.record_where("label <= ? ORDER BY label DESC", label)?.filter(|record| record.labels.contains(&label));
        record.ok_or_else(|| StoreError::Damaged(format!("subtree {label} belongs to no document")))
    }

    /// Where the next document will stand.
    pub fn end_position(&self) -> Result<i64> {
        self.counter("next label")
    }

    /// The first document from this position on.
    pub(super) fn record_from(&self, position: Label) -> Result<Option<Record>> {
        self.record_where("label >= ? ORDER BY label", position)
    }

    /// The document with this id, byte for byte, if it is in scope.
    pub fn get(&self, id: i64, scope: &Scope) -> Result<Option<(Record, Vec<u8>)>> {
        let _snapshot = self.connection.unchecked_transaction()?;
        match self.record_where("id = ?", id)? {
            Some(record) if self.is_in_scope(&record, scope)? => Ok(Some((record.clone(), self.bytes(&record)?))),
            _ => Ok(None),
        }
    }

    /// The document as it was when it had been filtered.
    #[cfg(feature = "broker")]
    pub fn message(&self, record: &Record) -> Result<crate::input::Message> {
        self.bytes(record).map(|bytes| record.message(bytes))
    }

    pub fn bytes(&self, record: &Record) -> Result<Vec<u8>> {
        self.bytes_through(record, &mut TextReader::new(&self.connection))
    }

    pub(super) fn bytes_through(&self, record: &Record, texts: &mut TextReader<'_>) -> Result<Vec<u8>> {
        let mut select = self.connection.prepare_cached(&format!("SELECT {BYTES} FROM documents WHERE label = ?"))?;
        select.query_row([record.labels.start], |row| Ok(bytes_in(row, 0, record, texts)))?
    }

    /// The ids that matched the document when it came: all, or one subscriber's.
    pub fn matches(&self, record: &Record, subscriber: Option<&str>) -> Result<Vec<String>> {
        let mut select = self
            .connection
            .prepare_cached("SELECT ids FROM matches WHERE label = ?1 AND subscriber = ifnull(?2, subscriber)")?;
        let lists: Vec<String> =
            select.query_map((record.labels.start, subscriber), |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
        let mut seen = hashbrown::HashSet::new();
        Ok(lists.iter().flat_map(|ids| ids.split(' ')).filter(|id| seen.insert(*id)).map(str::to_owned).collect())
    }

    /// Those to whom the document went.
    pub fn subscribers(&self, record: &Record) -> Result<Vec<String>> {
        let mut select = self.connection.prepare_cached("SELECT subscriber FROM matches WHERE label = ?")?;
        Ok(select.query_map([record.labels.start], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    /// Visits the documents in scope with their bytes, in the order they were stored, for as long as `visit` says so.
    pub fn each_document(&self, scope: &Scope, mut visit: impl FnMut(Record, Vec<u8>) -> Result<bool>) -> Result<()> {
        let _snapshot = self.connection.is_autocommit().then(|| self.connection.unchecked_transaction()).transpose()?;
        let (labels, mut texts) = (self.labels_in(scope)?, TextReader::new(&self.connection));
        let sql = format!("SELECT {RECORD}, {BYTES} FROM documents WHERE label >= ? AND label < ? ORDER BY label");
        let mut select = self.connection.prepare_cached(&sql)?;
        let mut rows = select.query([labels.start, labels.end])?;
        while let Some(row) = rows.next()? {
            let record = record_in(row)?;
            if self.is_in_scope(&record, scope)? {
                let bytes = bytes_in(row, RECORD_COLUMNS, &record, &mut texts)?;
                if !visit(record, bytes)? {
                    break;
                }
            }
        }
        Ok(())
    }

    pub(super) fn is_in_scope(&self, record: &Record, scope: &Scope) -> Result<bool> {
        let is_in_time =
            scope.since.is_none_or(|since| record.time >= since) && scope.until.is_none_or(|until| record.time < until);
        if !is_in_time || scope.source.as_ref().is_some_and(|source| !record.source.starts_with(source)) {
            return Ok(false);
        }
        if scope.matched.is_none() && scope.subscriber.is_none() {
            return Ok(true);
        }
        let ids = self.matches(record, scope.subscriber.as_deref())?;
        Ok(scope.matched.as_ref().map_or(!ids.is_empty(), |wanted| ids.contains(wanted)))
    }

    /// Labels outside which no document is in scope.
    pub(super) fn labels_in(&self, scope: &Scope) -> Result<Range<Label>> {
        if scope.since.or(scope.until).is_none() {
            return Ok(scope.from_position..Label::MAX);
        }
        let sql = "SELECT ifnull(min(label), 0), ifnull(max(label), -1) FROM documents INDEXED BY documents_by_time WHERE time >= ? AND time < ?";
        let times = (scope.since.unwrap_or(i64::MIN), scope.until.unwrap_or(i64::MAX));
        let (first, last): (Label, Label) = self.connection.query_row(sql, times, |row| row.try_into())?;
        Ok(first.max(scope.from_position)..if last < 0 { 0 } else { self.record_at(last)?.labels.end })
    }
}
