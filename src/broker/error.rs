//! Why the core could not do what it was asked. Only `http/problem.rs` knows how clients are told.

use super::access::Denied;
use super::backend::{PublishError, StorageError};
use super::router::QueueError;
use crate::store::StoreError;
use crate::{DocumentError, DocumentErrorKind, SubscriptionError, XPathError};
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    /// The request is wrong in itself, whatever the broker's state.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The request would change something that a file or the config defines.
    #[error("{0}")]
    Conflict(String),
    /// The request was to make a subscription, and not to replace one.
    #[error("there is already a subscription {0}")]
    Exists(String),
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Queue(#[from] QueueError),
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error(transparent)]
    Subscription(#[from] SubscriptionError),
    #[error(transparent)]
    XPath(#[from] XPathError),
    #[error("{}", PublishError::KeyReused)]
    KeyReused,
    #[error(transparent)]
    Archive(#[from] StoreError),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Panicked(#[from] Panicked),
}

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// One of a fixed few words. It labels the metrics, and clients may rely on it.
    pub fn cause(&self) -> &'static str {
        match self {
            Error::Invalid(_) => "request",
            Error::NotFound(_) => "not-found",
            Error::Conflict(_) | Error::Exists(_) | Error::KeyReused => "conflict",
            Error::Denied(Denied::NoToken | Denied::UnknownToken) => "unauthorized",
            Error::Denied(Denied::Quota(_) | Denied::Memory(_)) => "quota",
            Error::Denied(_) => "forbidden",
            Error::Queue(QueueError::Full) => "overload",
            Error::Queue(QueueError::NeverFits { .. }) | Error::Storage(StorageError::TooLarge(_)) => "limit",
            Error::Document(error) => match error.kind() {
                DocumentErrorKind::Limit => "limit",
                DocumentErrorKind::Encoding => "encoding",
                _ => "malformed",
            },
            Error::Subscription(_) => "subscription",
            Error::XPath(_) => "xpath",
            Error::Archive(_) => "store",
            Error::Storage(StorageError::Unavailable(_) | StorageError::Misconfigured(_)) => "back-end",
            Error::Storage(StorageError::DiskFull(_)) => "disk-full",
            Error::Storage(StorageError::Panicked(_)) | Error::Panicked(_) => "internal",
        }
    }
}

impl From<PublishError> for Error {
    fn from(error: PublishError) -> Error {
        match error {
            PublishError::Document(error) => Error::Document(error),
            PublishError::KeyReused => Error::KeyReused,
            PublishError::Storage(error) => Error::Storage(error),
        }
    }
}

/// The thread or task that had the work ended without an answer.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the broker failed at this request; its log says more")]
pub(super) struct Panicked;

/// An error that keeps the broker from starting. It is printed, and nothing tells its kinds apart.
pub(super) type Fatal = Box<dyn std::error::Error + Send + Sync>;

/// A file or folder that the settings name cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(super) struct FileError {
    path: PathBuf,
    cause: Fatal,
}

impl FileError {
    pub fn new(path: &Path, cause: impl Into<Fatal>) -> FileError {
        FileError { path: path.into(), cause: cause.into() }
    }
}
