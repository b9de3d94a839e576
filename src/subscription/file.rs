//! Subscription files on disk, and errors that point into them.

use super::Defaults;
use super::{Subscription, list, table};
use crate::xml::{Undecodable, decode_text_file};
use crate::xpath::{Namespaces, XPathError, caret_excerpt};
use std::fmt;
use std::path::{Path, PathBuf};

/// Why a subscription was refused, and where. It displays with the text and a caret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubscriptionError(Box<Details>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    /// A file's name, or the subscription's id.
    subject: String,
    message: String,
    line: Option<usize>,
    column: Option<usize>,
    excerpt: String,
    /// The offset in the XPath, so that a file can place the error anew.
    in_xpath: Option<usize>,
}

impl SubscriptionError {
    pub(crate) fn new(subject: impl Into<String>, message: impl Into<String>) -> SubscriptionError {
        SubscriptionError(Box::new(Details { subject: subject.into(), message: message.into(), ..Details::default() }))
    }

    pub(crate) fn in_xpath(id: &str, error: XPathError) -> SubscriptionError {
        SubscriptionError(Box::new(Details {
            subject: id.to_owned(),
            line: None,
            column: Some(error.column()),
            excerpt: caret_excerpt(&error.xpath, error.offset),
            in_xpath: Some(error.offset),
            message: error.message,
        }))
    }

    pub(super) fn without_excerpt(mut self) -> SubscriptionError {
        self.0.excerpt.clear();
        self
    }

    /// The cause in words, without the place.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The line, from 1, if the subscription came from a file.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }

    /// The column, in characters from 1: in the file's line, or else in the XPath.
    pub fn column(&self) -> Option<usize> {
        self.0.column
    }
}

impl fmt::Display for SubscriptionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { subject, message, line, column, excerpt, .. } = &*self.0;
        match (line, column) {
            (Some(line), Some(column)) => write!(f, "{subject}:{line}:{column}: {message}\n{excerpt}"),
            (None, Some(column)) => write!(f, "{subject}, column {column}: {message}\n{excerpt}"),
            _ => write!(f, "{subject}: {message}"),
        }
    }
}

impl std::error::Error for SubscriptionError {}

/// Where a subscription stands in its file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub line: usize,
    /// Offsets in the file's text: of the id, and of the XPath if it stands there verbatim.
    pub id_at: usize,
    pub xpath_at: usize,
    pub is_verbatim: bool,
}

pub(crate) type Entry = Result<(Subscription, Origin), SubscriptionError>;

/// The text of a subscription file, with `\n` or `\r\n` line ends.
pub(crate) struct SourceFile {
    pub name: String,
    pub(super) text: String,
    pub(super) is_config: bool,
}

impl SourceFile {
    pub fn read(path: &Path) -> Result<SourceFile, SubscriptionError> {
        let name = path.display().to_string();
        let bytes =
            std::fs::read(path).map_err(|error| SubscriptionError::new(&name, format!("cannot be read: {error}")))?;
        SourceFile::decode(name, bytes)
    }

    pub fn decode(name: String, bytes: Vec<u8>) -> Result<SourceFile, SubscriptionError> {
        match decode_text_file(bytes) {
            Ok(text) if !text.contains('\n') => {
                Ok(SourceFile { name, text: text.replace('\r', "\n"), is_config: false })
            }
            Ok(text) => Ok(SourceFile { name, text, is_config: false }),
            Err(Undecodable { before: text }) => {
                let at = text.len();
                Err(SourceFile { name, text, is_config: false }
                    .error_at(at, "this is not UTF-8 or UTF-16 text; save the file as UTF-8"))
            }
        }
    }

    /// The same as the broker's config, which is TOML whatever its name.
    #[cfg(feature = "broker")]
    pub fn into_config(self) -> SourceFile {
        SourceFile { is_config: true, ..self }
    }

    #[cfg(feature = "cli")]
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The subscriptions in order.
    pub fn entries(&self, defaults: Defaults) -> impl Iterator<Item = Entry> {
        /// Only XPaths that may need every prefix get copies of very many.
        const MOST_COPIED_PREFIXES: usize = 1 << 20;
        let all: Box<dyn Iterator<Item = Entry>> = match self.is_config || has_extension(Path::new(&self.name), "toml")
        {
            true => Box::new(table::entries(self, defaults)),
            false => Box::new(list::entries(self, defaults)),
        };
        let (mut last, mut copied) = (Namespaces::new(), 0);
        all.map(move |entry| {
            let Ok((Subscription { namespaces, xpath, .. }, origin)) = &entry else { return entry };
            if xpath.contains("QName") && !namespaces.is_same(&last) {
                copied += namespaces.len();
                if copied > MOST_COPIED_PREFIXES {
                    let why =
                        "the XPaths that use QNames have over a million prefixes in all; declare those at the top";
                    return Err(self.error_at(origin.xpath_at, why));
                }
                last = namespaces.clone();
            }
            entry
        })
    }

    /// The name of a subscription that has none: the file's stem and the line.
    pub(super) fn stem(&self) -> String {
        let stem = Path::new(&self.name).file_stem().unwrap_or_default().to_string_lossy();
        let legal = |c: char| if u8::try_from(c).is_ok_and(super::is_name_byte) { c } else { '_' };
        stem.chars().map(legal).take(super::LONGEST_NAME - 12).collect()
    }

    pub(super) fn error_at(&self, at: usize, message: impl Into<String>) -> SubscriptionError {
        let at = self.text.floor_char_boundary(at);
        let start = self.text[..at].rfind('\n').map_or(0, |end| end + 1);
        let end = self.text[at..].find('\n').map_or(self.text.len(), |length| at + length);
        SubscriptionError(Box::new(Details {
            subject: self.name.clone(),
            message: message.into(),
            line: Some(1 + memchr::memchr_iter(b'\n', &self.text.as_bytes()[..at]).count()),
            column: Some(1 + self.text[start..at].chars().count()),
            excerpt: caret_excerpt(&self.text[start..end], at - start),
            in_xpath: None,
        }))
    }

    /// Moves an error about one subscription to its place in this file.
    pub fn place(&self, error: SubscriptionError, origin: Origin) -> SubscriptionError {
        match error.0.in_xpath {
            Some(offset) if origin.is_verbatim => self.error_at(origin.xpath_at + offset, error.0.message),
            Some(_) => {
                let mut placed = self.error_at(origin.xpath_at, error.0.message);
                placed.0.excerpt = error.0.excerpt;
                placed
            }
            None => self.error_at(origin.id_at, error.0.message),
        }
    }
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(wanted))
}

/// The file itself, or a folder's `*.xpath` and `*.toml` files by name.
pub(crate) fn files_in(path: &Path) -> Result<Vec<PathBuf>, SubscriptionError> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let refuse = |why: String| SubscriptionError::new(path.display().to_string(), why);
    let listed = std::fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = listed.map_err(|error: std::io::Error| refuse(format!("cannot be read: {error}")))?;
    let is_hidden = |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    files.retain(|file| {
        (has_extension(file, "xpath") || has_extension(file, "toml")) && !file.is_dir() && !is_hidden(file)
    });
    files.sort();
    if files.is_empty() { Err(refuse("this folder has no *.xpath or *.toml file".into())) } else { Ok(files) }
}
