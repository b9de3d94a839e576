//! What can be wrong with a document.

use super::place::LineColumn;
use std::fmt;

/// Why a document got no answer, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DocumentError {
    pub(crate) kind: DocumentErrorKind,
    pub(crate) message: String,
    pub(crate) line: u64,
    pub(crate) column: u64,
}

/// The broad cause of a [`DocumentError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DocumentErrorKind {
    /// The document is not well-formed XML or JSON.
    Malformed,
    /// Its bytes are not text in the encoding it has or claims.
    Encoding,
    /// It passed one of the [`Limits`](crate::Limits).
    Limit,
    /// The reader failed.
    Io,
}

impl DocumentError {
    /// The broad cause.
    pub fn kind(&self) -> DocumentErrorKind {
        self.kind
    }

    /// The cause in words, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The line in the input, from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The column in characters, from 1.
    pub fn column(&self) -> u64 {
        self.column
    }
}

impl fmt::Display for DocumentError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}: {}", self.line, self.column, self.message)
    }
}

impl std::error::Error for DocumentError {}

/// A handler's reason to stop: it has reached a limit. Boxed to keep results one word wide.
pub(crate) struct Refusal(Box<Cause>);

impl Refusal {
    #[cold]
    pub(crate) fn limit(what: &str, limit: usize, option: &str) -> Refusal {
        Refusal(Fault::limit(0, what, limit, option).0)
    }

    /// A limit that no option raises.
    #[cfg(feature = "store")]
    pub(crate) fn fixed(message: String) -> Refusal {
        Refusal(Fault::new(DocumentErrorKind::Limit, 0, message).0)
    }

    pub(crate) fn at(self, at: usize) -> Fault {
        Fault(self.0).moved_to(at)
    }
}

pub(crate) struct Cause {
    pub kind: DocumentErrorKind,
    pub message: String,
    /// A byte offset into the text being read.
    pub at: usize,
}

/// An error that does not know its line yet.
pub(crate) struct Fault(pub Box<Cause>);

impl Fault {
    #[cold]
    pub fn new(kind: DocumentErrorKind, at: usize, message: String) -> Fault {
        Fault(Box::new(Cause { kind, message, at }))
    }

    #[cold]
    pub fn malformed(at: usize, message: impl Into<String>) -> Fault {
        Fault::new(DocumentErrorKind::Malformed, at, message.into())
    }

    #[cold]
    pub fn limit(at: usize, what: &str, limit: usize, option: &str) -> Fault {
        Fault::new(DocumentErrorKind::Limit, at, crate::limits::exceeded(what, limit, option))
    }

    pub fn moved_to(mut self, at: usize) -> Fault {
        self.0.at = at;
        self
    }

    pub fn at_place(self, place: LineColumn) -> DocumentError {
        DocumentError { kind: self.0.kind, message: self.0.message, line: place.line, column: place.column }
    }

    pub fn unshifted(mut self, by: usize) -> Fault {
        self.0.at -= by;
        self
    }

    pub fn shifted(mut self, by: usize) -> Fault {
        self.0.at += by;
        self
    }
}

/// Keeps a document's own text from flooding a message.
pub(crate) fn excerpt(text: &str) -> String {
    const MOST: usize = 60;
    let mut shown: String = text.chars().take(MOST).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(MOST).is_some() {
        shown.push('…');
    }
    shown
}

/// What lenient reading changed in a document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repairs {
    /// HTML names such as `&nbsp;`, read as their characters.
    pub html_entities: u64,
    /// `&` that began no reference, read as text.
    pub bare_ampersands: u64,
    /// Control characters that may not stand where they do. They are dropped, but kept in a JSON string.
    pub control_characters: u64,
    /// Bytes that were not UTF-8, read as windows-1252.
    pub stray_bytes: u64,
    /// `<` that began no markup, and `]]>` that ended none, read as text.
    pub bare_brackets: u64,
    /// Characters written as two references to UTF-16 surrogates, joined.
    pub surrogate_pairs: u64,
    /// Prefixes without a declaration, given one.
    pub undeclared_prefixes: u64,
    /// Bytes that were no character in an encoding other than UTF-8, and lone surrogates in JSON, read as U+FFFD.
    pub broken_characters: u64,
    /// Documents read in another encoding than their labels gave.
    pub wrong_encodings: u64,
    /// XML declarations, DOCTYPEs and comments that were malformed, passed over.
    pub broken_declarations: u64,
    /// Stretches of text or markup before or after the document, skipped.
    pub junk: u64,
    /// Commas before a closing bracket in JSON, dropped.
    pub trailing_commas: u64,
    /// Comments in JSON, dropped.
    pub comments: u64,
    /// JSON strings in single quotes, and keys in none, read as if they had double quotes.
    pub quotes: u64,
    /// Words such as `NaN` or `None` in JSON, read as the nearest JSON value.
    pub literals: u64,
}

impl Repairs {
    /// Whether the document needed no repair.
    pub fn is_empty(&self) -> bool {
        *self == Repairs::default()
    }

    pub(crate) fn add(&mut self, other: Repairs) {
        self.html_entities += other.html_entities;
        self.bare_ampersands += other.bare_ampersands;
        self.control_characters += other.control_characters;
        self.stray_bytes += other.stray_bytes;
        self.bare_brackets += other.bare_brackets;
        self.surrogate_pairs += other.surrogate_pairs;
        self.undeclared_prefixes += other.undeclared_prefixes;
        self.broken_characters += other.broken_characters;
        self.wrong_encodings += other.wrong_encodings;
        self.broken_declarations += other.broken_declarations;
        self.junk += other.junk;
        self.trailing_commas += other.trailing_commas;
        self.comments += other.comments;
        self.quotes += other.quotes;
        self.literals += other.literals;
    }
}

impl fmt::Display for Repairs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [
            (self.html_entities, "HTML entity", "HTML entities"),
            (self.bare_ampersands, "bare &", "bare &"),
            (self.control_characters, "control character", "control characters"),
            (self.stray_bytes, "windows-1252 byte", "windows-1252 bytes"),
            (self.bare_brackets, "bare < or ]]>", "bare < or ]]>"),
            (self.surrogate_pairs, "surrogate pair", "surrogate pairs"),
            (self.undeclared_prefixes, "undeclared prefix", "undeclared prefixes"),
            (self.broken_characters, "broken character", "broken characters"),
            (self.wrong_encodings, "wrong or missing encoding label", "wrong or missing encoding labels"),
            (self.broken_declarations, "broken DTD, declaration or comment", "broken DTDs, declarations or comments"),
            (self.junk, "stretch of junk", "stretches of junk"),
            (self.trailing_commas, "trailing comma", "trailing commas"),
            (self.comments, "comment", "comments"),
            (self.quotes, "string without double quotes", "strings without double quotes"),
            (self.literals, "literal that JSON lacks", "literals that JSON lacks"),
        ];
        let mut separator = "";
        for (count, one, many) in kinds.into_iter().filter(|kind| kind.0 > 0) {
            write!(f, "{separator}{count} {}", if count == 1 { one } else { many })?;
            separator = ", ";
        }
        Ok(())
    }
}
