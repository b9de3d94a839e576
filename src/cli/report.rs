//! Answers as text. The filter's threads write everything but each document's name. That has a
//! number which depends on the documents before it, so the printer adds it.

use super::inputs::Progress;
use super::pool::Report;
use super::say;
use super::stats::Totals;
use super::values::{Columns, Raw};
use crate::input::{ReadOptions, Skipped};
use crate::store::{Arrival, Details, StoreError, Writer};
use crate::{DocumentError, Failure, Match, Matches};
use serde_json::json;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Dynamic errors go to stderr for only so many documents.
const MOST_RAISING_SHOWN: u64 = 20;

pub(super) enum Format {
    Ids,
    Count,
    Json,
    Documents,
    Raw(Raw),
    Columns(Columns),
    /// Nothing is printed, and it is noted of each subscription whether it has matched.
    Unused(Vec<AtomicBool>),
}

/// What is made of each answer.
pub(super) struct Output {
    pub format: Format,
    pub selects: bool,
    pub archives: bool,
    /// Whether the wanted documents are those that match nothing.
    pub is_inverted: bool,
}

impl Output {
    pub fn needs_documents(&self) -> bool {
        self.archives
            || match &self.format {
                Format::Documents | Format::Columns(_) => true,
                Format::Raw(raw) => raw.needs_documents(),
                _ => false,
            }
    }

    fn has_names(&self) -> bool {
        matches!(self.format, Format::Ids | Format::Count | Format::Json)
    }

    fn is_json(&self) -> bool {
        matches!(self.format, Format::Json)
    }
}

/// Something for stderr about one document.
enum Remark {
    Error {
        place: Option<(u64, u64)>,
        message: String,
    },
    Failure(String),
    /// The first of a document's dynamic errors, and their number. They are answers, and no faults of the run.
    Raised(String, usize),
    Repaired(String),
    /// It has a record of its own, since the error before it is not kept waiting until it is known.
    Skipped(Skipped),
}

struct Matched {
    document: Vec<u8>,
    options: ReadOptions,
    headers: Vec<(String, String)>,
    /// Subscribers and their ids.
    matches: Vec<(String, String)>,
}

#[derive(Default)]
struct Record {
    /// Where its output ends in the text.
    end: usize,
    matches: usize,
    is_wanted: bool,
    took: Duration,
    remarks: Vec<Remark>,
    to_archive: Option<Box<Matched>>,
}

pub(super) struct Answers<'a> {
    output: &'a Output,
    archive_bytes: usize,
    text: Vec<u8>,
    records: Vec<Record>,
}

fn push_json(text: &mut Vec<u8>, value: &(impl serde::Serialize + ?Sized)) {
    serde_json::to_writer(text, value).expect("strings and numbers can be written to memory");
}

impl Answers<'_> {
    pub fn new(output: &Output) -> Answers<'_> {
        Answers { output, archive_bytes: 0, text: Vec::new(), records: Vec::new() }
    }

    pub fn add_error(&mut self, place: Option<(u64, u64)>, message: String) {
        if self.output.is_json() {
            self.text.extend(b",\"error\":");
            push_json(
                &mut self.text,
                &json!({"message": message, "line": place.map(|at| at.0), "column": place.map(|at| at.1)}),
            );
            self.text.extend(b"}\n");
        }
        self.records.push(Record {
            end: self.text.len(),
            remarks: vec![Remark::Error { place, message }],
            ..Record::default()
        });
    }

    /// Writes the matching ids as they are: their characters need no escaping in JSON.
    fn push_ids(&mut self, matches: Matches<'_>, opening: &[u8], separator: &[u8], closing: &[u8]) {
        self.text.extend(opening);
        matches.ids().for_each(|id| {
            self.text.extend_from_slice(id.as_bytes());
            self.text.extend_from_slice(separator);
        });
        self.text.truncate(self.text.len() - separator.len());
        self.text.extend(closing);
    }

    fn push_json_members(&mut self, matches: Matches<'_>) {
        match matches.is_empty() {
            true => self.text.extend(b",\"matches\":[]"),
            false => self.push_ids(matches, b",\"matches\":[\"", b"\",\"", b"\"]"),
        }
        if self.output.selects || matches.has_selections() {
            let selected = matches
                .iter()
                .filter_map(|found| Some(format!("\"{}\":{}", found.id(), found.selected_as_json_text()?)));
            self.text.extend(format!(",\"selected\":{{{}}}", selected.collect::<Vec<_>>().join(",")).bytes());
        }
        if matches.failures().next().is_some() {
            let failures = matches.failures().map(|failure| (failure.id().to_owned(), json!(failure.message())));
            self.text.extend(b",\"failed\":");
            push_json(&mut self.text, &failures.collect::<serde_json::Map<_, _>>());
        }
        if !matches.repairs().is_empty() {
            self.text.extend(b",\"repaired\":");
            push_json(&mut self.text, &matches.repairs().to_string());
        }
        self.text.extend(b"}\n");
    }
}

impl Report for Answers<'_> {
    fn add(&mut self, answer: Result<Matches<'_>, DocumentError>, took: Duration) {
        let matches = match answer {
            Ok(matches) => matches,
            Err(error) => return self.add_error(Some((error.line(), error.column())), error.message),
        };
        let (output, mut faults) = (self.output, Vec::new());
        let is_wanted = if output.is_inverted { matches.len() + matches.repeats() == 0 } else { !matches.is_empty() };
        match &output.format {
            Format::Json if is_wanted || !output.is_inverted => self.push_json_members(matches),
            Format::Count => drop(writeln!(self.text, "\t{}", matches.len())),
            Format::Raw(raw) => raw.push_lines(&mut self.text, matches),
            Format::Unused(used) => {
                matches.iter().for_each(|it| used[it.entry.number()].store(true, Ordering::Relaxed))
            }
            _ if !is_wanted => {}
            Format::Ids | Format::Json if output.is_inverted => self.text.push(b'\n'),
            Format::Ids | Format::Json => self.push_ids(matches, b"\t", b" ", b"\n"),
            Format::Documents => push_document(&mut self.text, matches.document().unwrap_or_default()),
            Format::Columns(columns) => faults = columns.push_row(&mut self.text, matches),
        }
        let raised = || matches.failures().filter(Failure::is_dynamic_error);
        let raised = raised()
            .next()
            .map(|first| Remark::Raised(format!("{} raised {}", first.id(), first.message()), raised().count()));
        let failures = matches
            .failures()
            .filter(|failure| !failure.is_dynamic_error())
            .map(|failure| Remark::Failure(format!("no answer for {}: {}", failure.id(), failure.message())));
        let repaired =
            (!matches.repairs().is_empty()).then(|| Remark::Repaired(format!("repaired {}", matches.repairs())));
        let to_archive = matches.accepted_document().filter(|_| output.archives && is_wanted).map(|document| {
            self.archive_bytes += document.bytes.len() + 64 * matches.len();
            let ids = |own: &[Match<'_>]| {
                (own[0].subscriber().to_owned(), own.iter().map(Match::id).collect::<Vec<_>>().join(" "))
            };
            Box::new(Matched {
                document: document.bytes.to_vec(),
                options: document.options,
                headers: document
                    .about
                    .headers
                    .iter()
                    .filter(|it| !crate::xml::is_credential(&it.0))
                    .cloned()
                    .collect(),
                matches: matches.by_subscriber(ids),
            })
        });
        self.records.push(Record {
            end: self.text.len(),
            matches: matches.len(),
            took,
            is_wanted,
            remarks: failures.chain(faults.into_iter().map(Remark::Failure)).chain(raised).chain(repaired).collect(),
            to_archive,
        });
    }

    fn add_skipped(&mut self, skipped: Skipped) {
        let remarks = vec![Remark::Skipped(skipped)];
        self.records.push(Record { end: self.text.len(), remarks, ..Record::default() });
    }

    fn bytes(&self) -> usize {
        self.text.len() + self.archive_bytes + size_of_val(&self.records[..])
    }
}

/// The document, and a line end in its own encoding if it has none.
fn push_document(text: &mut Vec<u8>, document: &[u8]) {
    text.extend_from_slice(document);
    text.extend_from_slice(match document {
        [.., b'>' | b'}' | b']', 0, 0, 0] => b"\n\0\0\0",
        [.., 0, 0, 0, b'>' | b'}' | b']'] => b"\0\0\0\n",
        [.., b'>' | b'}' | b']', 0] => b"\n\0",
        [.., 0, b'>' | b'}' | b']'] => b"\0\n",
        [.., b'\n' | 0] => b"",
        _ => b"\n",
    });
}

pub(super) fn in_one_field(name: &str) -> String {
    name.replace('\t', "\\t").replace('\n', "\\n")
}

/// Gives answers their names, writes them out and keeps the totals.
pub(super) struct Printer<'a> {
    pub totals: Totals,
    /// Whether any document was of the wanted kind.
    pub has_found: bool,
    archive: Option<Writer>,
    /// Why archiving failed. It is repeated, so that it ends the run wherever it first happened.
    archive_failure: Option<String>,
    progress: &'a Progress,
    is_numbered: bool,
    pending: Vec<u8>,
    name: String,
    /// The name as it stands in the output, without a closing quote.
    written_name: Vec<u8>,
    number: u64,
    /// How many documents have had dynamic errors.
    raising_documents: u64,
}

impl<'a> Printer<'a> {
    pub fn new(totals: Totals, progress: &'a Progress, archive: Option<Writer>) -> Printer<'a> {
        Printer {
            totals,
            has_found: false,
            archive,
            archive_failure: None,
            progress,
            is_numbered: false,
            pending: Vec::new(),
            name: String::new(),
            written_name: Vec::new(),
            number: 0,
            raising_documents: 0,
        }
    }

    pub fn begin_source(&mut self, name: &str, is_numbered: bool, output: &Output) {
        name.clone_into(&mut self.name);
        (self.number, self.is_numbered) = (0, is_numbered);
        self.written_name.clear();
        match output.format {
            Format::Json => {
                self.written_name.extend(b"{\"doc\":");
                push_json(&mut self.written_name, name);
                self.written_name.pop();
            }
            _ => self.written_name.extend(in_one_field(name).bytes()),
        }
    }

    /// How many documents the current source has had.
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn print(&mut self, answers: &mut Answers<'_>) -> io::Result<()> {
        let mut start = 0;
        for record in answers.records.drain(..) {
            if let [Remark::Skipped(skipped)] = record.remarks[..] {
                self.remark(Some(self.number), Remark::Skipped(skipped))?;
                continue;
            }
            let is_document = !matches!(record.remarks[..], [Remark::Error { place: None, .. }]);
            let is_error = matches!(record.remarks[..], [Remark::Error { .. }]);
            self.number += 1;
            self.has_found |= record.is_wanted;
            let number = Some(self.number).filter(|_| self.is_numbered && is_document);
            if record.end > start && answers.output.has_names() {
                self.pending.extend_from_slice(&self.written_name);
                number.map_or(Ok(()), |number| write!(self.pending, "#{number}"))?;
                self.pending.extend(answers.output.is_json().then_some(b'"'));
            }
            self.pending.extend_from_slice(&answers.text[std::mem::replace(&mut start, record.end)..record.end]);
            self.totals.add(is_document, record.matches, Some(record.took).filter(|_| !is_error));
            record.remarks.into_iter().try_for_each(|remark| self.remark(number, remark))?;
            record.to_archive.map_or(Ok(()), |matched| self.archive(number, &matched))?;
            if self.pending.len() > 64 << 10 {
                self.flush()?;
            }
        }
        answers.text.clear();
        answers.archive_bytes = 0;
        Ok(())
    }

    fn name(&self, number: Option<u64>) -> String {
        number.map_or_else(|| self.name.clone(), |number| format!("{}#{number}", self.name))
    }

    fn archive(&mut self, number: Option<u64>, matched: &Matched) -> io::Result<()> {
        let source = &self.name(number);
        let matches = matched.matches.iter().map(|(name, ids)| (&**name, ids.clone())).collect();
        let arrival = Arrival {
            bytes: &matched.document,
            options: matched.options,
            time: crate::broker::support::time::now(),
            source,
            origin: None,
            matches,
            details: Details { headers: matched.headers.clone(), ..Details::default() },
        };
        match self.archive.as_mut().map(|archive| archive.add(&arrival).map(|_| archive.is_due())) {
            Some(Ok(true)) => self.commit(),
            Some(Err(StoreError::Document(error))) => {
                self.remark(number, Remark::Failure(format!("not archived: {}", error.message)))
            }
            Some(Err(error)) => Err(io::Error::other(self.archive_failure.insert(error.to_string()).clone())),
            _ => Ok(()),
        }
    }

    /// Makes what is archived durable, and writes out what is printed.
    pub fn commit(&mut self) -> io::Result<()> {
        if let Some(Err(error)) = self.archive.as_mut().map(Writer::commit) {
            self.archive_failure = Some(error.to_string());
        }
        self.archive_failure.clone().map_or_else(|| self.flush(), |why| Err(io::Error::other(why)))
    }

    fn remark(&mut self, number: Option<u64>, remark: Remark) -> io::Result<()> {
        self.totals.errors +=
            u64::from(!matches!(remark, Remark::Repaired(_) | Remark::Raised(..) | Remark::Skipped(_)));
        if let Remark::Raised(_, count) = remark {
            self.totals.dynamic_errors += count as u64;
            self.raising_documents += 1;
            if self.raising_documents == MOST_RAISING_SHOWN + 1 {
                self.say("more documents raise errors; --json lists them all, and --stats counts them".into())?;
            }
            if self.raising_documents > MOST_RAISING_SHOWN {
                return Ok(());
            }
        }
        let name = self.name(number);
        self.say(match remark {
            Remark::Skipped(skipped) => format!("{name}: {skipped}"),
            Remark::Raised(message, 1) => format!("{name}: {message}"),
            Remark::Raised(message, count) => format!("{name}: {message}; {count} subscriptions raised errors"),
            Remark::Error { place: Some((line, column)), message } => format!("{name}:{line}:{column}: {message}"),
            Remark::Error { message, .. } | Remark::Failure(message) | Remark::Repaired(message) => {
                format!("{name}: {message}")
            }
        })
    }

    /// A line on stderr, after what is already due on stdout.
    pub fn say(&mut self, message: String) -> io::Result<()> {
        self.flush()?;
        self.progress.aside(|| say(message));
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if !self.pending.is_empty() {
            let written =
                self.progress.aside(|| io::stdout().write_all(&self.pending).and_then(|()| io::stdout().flush()));
            if self.archive.is_some() { super::unless_unread(written) } else { written }?;
            self.pending.clear();
        }
        Ok(())
    }
}
