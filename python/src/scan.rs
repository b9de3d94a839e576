//! Matching the documents of a file as they are read.
//!
//! A thread of its own parses and matches, and never touches Python. It asks the iterating thread for
//! each piece of the file. That thread so does all the reading, and can look for signals while it waits.

use crate::arguments::About;
use crate::errors;
use crate::matches::Matches;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyString;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use twigcast::{DocumentError, Filter, Recipe};

const PIECE_BYTES: usize = 256 << 10;
/// Answers are handed over before each read, and whenever there are this many or their documents are a piece long.
const LONGEST_BATCH: usize = 256;
const BETWEEN_SIGNAL_CHECKS: Duration = Duration::from_millis(50);
const STACK_BYTES: usize = 8 << 20;

/// An error comes with the member of a zip or a tar that it is in.
type Answer = Result<Matches, (DocumentError, Option<String>)>;

enum Message {
    Answers(VecDeque<Answer>),
    NeedsPiece,
    Ended,
}

/// The matching thread's way to the iterating one. Once that has left, each use fails, which ends the thread.
struct Outbox {
    messages: SyncSender<Message>,
    batch: VecDeque<Answer>,
    bytes: usize,
}

impl Outbox {
    fn flush(&mut self) -> Option<()> {
        self.bytes = 0;
        (self.batch.is_empty() || self.messages.send(Message::Answers(std::mem::take(&mut self.batch))).is_ok())
            .then_some(())
    }

    fn push(&mut self, answer: Answer) -> Option<()> {
        self.bytes += answer.as_ref().ok().and_then(|matches| matches.document.as_ref()).map_or(0, Vec::len);
        self.batch.push_back(answer);
        if self.batch.len() >= LONGEST_BATCH || self.bytes >= PIECE_BYTES { self.flush() } else { Some(()) }
    }

    fn send(&mut self, message: Message) -> Option<()> {
        self.flush().and_then(|()| self.messages.send(message).ok())
    }
}

struct Pieces<'a> {
    outbox: &'a RefCell<Outbox>,
    coming: Receiver<Vec<u8>>,
    piece: Cursor<Vec<u8>>,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.position() == self.piece.get_ref().len() as u64 {
            let piece = self.outbox.borrow_mut().send(Message::NeedsPiece).and_then(|()| self.coming.recv().ok());
            self.piece = Cursor::new(piece.ok_or(io::ErrorKind::BrokenPipe)?);
        }
        self.piece.read(buffer)
    }
}

struct Job {
    filter: Filter,
    recipe: Recipe,
    about: About,
    /// `None` for a file that came open.
    path: Option<PathBuf>,
}

fn match_all(
    Job { filter, recipe, about, path }: Job,
    messages: SyncSender<Message>,
    coming: Receiver<Vec<u8>>,
) -> Option<()> {
    let (outbox, mut matcher) = (RefCell::new(Outbox { messages, batch: VecDeque::new(), bytes: 0 }), filter.matcher());
    let pieces = Pieces { outbox: &outbox, coming, piece: Cursor::default() };
    recipe.each_input(pieces, path.as_deref(), filter.limits(), &mut |member, input, gives_many| {
        let names: Vec<_> = path.iter().map(|path| path.to_string_lossy()).chain(member.map(Into::into)).collect();
        let source = names.join("!");
        let input = input.with_headers(&about.headers).with_source(&source);
        let mut input = if gives_many { input.keeping_documents() } else { input };
        while let Some(answer) = matcher.match_next(&mut input) {
            let answer = answer.map(|matches| Matches {
                document: matches.document().filter(|_| !matches.is_empty()).map(<[u8]>::to_vec),
                member: member.map(Into::into),
                found: matches.into(),
            });
            outbox.borrow_mut().push(answer.map_err(|error| (error, member.map(Into::into))))?;
        }
        Some(())
    })?;
    outbox.borrow_mut().send(Message::Ended)
}

fn raised(py: Python<'_>, (error, member): &(DocumentError, Option<String>)) -> PyErr {
    errors::of_document_in(py, error, member.as_deref())
}

/// An iterator over the answers for a file's documents, in order. `Filter.scan` makes it.
#[pyclass(module = "twigcast")]
pub struct Scan {
    answers: VecDeque<Answer>,
    on_error: Option<Py<PyAny>>,
    /// `None` once the file has ended.
    running: Option<Running>,
}

struct Running {
    file: Py<PyAny>,
    /// Whether the scan opened the file, and so closes it.
    owns_file: bool,
    /// The name of the file's method that is called.
    reading: &'static str,
    /// A process that is forked has no copy of the matching thread.
    process: u32,
    /// The lock is never contended. It lets the scan move between threads.
    messages: Mutex<Receiver<Message>>,
    pieces: SyncSender<Vec<u8>>,
    /// A read that a signal has cut off is made again.
    owes_piece: bool,
}

/// `read1` gives what a pipe has so far, where `read` would wait for a whole piece. But it gives the same bytes
/// only if it comes from the same class: a wrapper or a subclass may have its own `read` alone.
fn reading_method(file: &Bound<'_, PyAny>) -> PyResult<&'static str> {
    for owner in [file.clone()].into_iter().chain(file.get_type().mro()) {
        if let Some(names) = owner.getattr_opt("__dict__")?
            && names.contains("read")?
        {
            return Ok(if names.contains("read1")? { "read1" } else { "read" });
        }
    }
    Ok("read")
}

impl Running {
    fn read_piece(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        let file = self.file.bind(py);
        let read = file.call_method1(self.reading, (PIECE_BYTES,))?;
        let bytes = read.extract::<PyBackedBytes>();
        bytes
            .map(|bytes| bytes.to_vec())
            .map_err(|_| PyTypeError::new_err("a scan needs a binary file; open it with \"rb\""))
    }

    /// The next answers, or `None` at the end.
    fn next(&mut self, py: Python<'_>) -> PyResult<Option<VecDeque<Answer>>> {
        if self.process != std::process::id() {
            return Err(PyRuntimeError::new_err(
                "a scan cannot go on after a fork; begin it in the process that uses it",
            ));
        }
        loop {
            py.check_signals()?;
            if self.owes_piece {
                // If the thread has died, the next message says so.
                let _ = self.pieces.send(self.read_piece(py)?);
                self.owes_piece = false;
            }
            let messages = self.messages.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner);
            match py.detach(move || messages.recv_timeout(BETWEEN_SIGNAL_CHECKS)) {
                Ok(Message::Answers(answers)) => return Ok(Some(answers)),
                Ok(Message::NeedsPiece) => self.owes_piece = true,
                Ok(Message::Ended) => return Ok(None),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("the scan's thread has failed"));
                }
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.owns_file {
            Python::try_attach(|py| self.file.call_method0(py, "close").map(drop));
        }
    }
}

impl Scan {
    pub fn start(
        source: &Bound<'_, PyAny>,
        filter: Filter,
        recipe: Recipe,
        about: About,
        on_error: Option<Py<PyAny>>,
    ) -> PyResult<Scan> {
        let owns_file = !source.hasattr("read")?;
        if owns_file && !source.is_instance_of::<PyString>() && !source.hasattr("__fspath__")? {
            return Err(PyTypeError::new_err("a scan takes a path or a binary file; put bytes in io.BytesIO"));
        }
        let file =
            if owns_file { source.py().import("io")?.call_method1("open", (source, "rb"))? } else { source.clone() };
        let (sender, messages) = sync_channel(1);
        let (pieces, coming) = sync_channel(1);
        let running = Running {
            reading: reading_method(&file)?,
            process: std::process::id(),
            file: file.unbind(),
            owns_file,
            messages: Mutex::new(messages),
            pieces,
            owes_piece: false,
        };
        let thread = std::thread::Builder::new().name("twigcast-scan".into()).stack_size(STACK_BYTES);
        let path = source.extract::<PathBuf>().ok().filter(|_| owns_file);
        thread
            .spawn(move || match_all(Job { filter, recipe, about, path }, sender, coming))
            .map_err(errors::of_thread)?;
        Ok(Scan { answers: VecDeque::new(), on_error, running: Some(running) })
    }
}

#[pymethods]
impl Scan {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&mut self, py: Python<'_>) -> PyResult<Option<Matches>> {
        loop {
            match (self.answers.pop_front(), &self.on_error, &mut self.running) {
                (Some(Ok(matches)), ..) => return Ok(Some(matches)),
                (Some(Err(error)), None, _) => return Err(raised(py, &error)),
                (Some(Err(error)), Some(report), _) => drop(report.call1(py, (raised(py, &error),))?),
                (None, _, None) => return Ok(None),
                (None, _, Some(running)) => match running.next(py)? {
                    Some(answers) => self.answers = answers,
                    None => self.running = None,
                },
            }
        }
    }
}
