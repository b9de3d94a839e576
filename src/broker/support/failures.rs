//! The errors that any part of the broker may have.

use std::path::{Path, PathBuf};

/// The thread or task that had the work ended without an answer.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the broker failed at this request; its log says more")]
pub(in crate::broker) struct Panicked;

/// An error that keeps the broker from starting. It is printed, and nothing tells its kinds apart.
pub(in crate::broker) type Fatal = Box<dyn std::error::Error + Send + Sync>;

/// A file or folder that the settings name cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(in crate::broker) struct FileError {
    path: PathBuf,
    cause: Fatal,
}

impl FileError {
    pub fn new(path: &Path, cause: impl Into<Fatal>) -> FileError {
        FileError { path: path.into(), cause: cause.into() }
    }
}
