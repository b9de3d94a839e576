//! Why the core could not do what it was asked. Only `http/problem.rs` knows how clients are told.

use super::access::Denied;
use super::backend::{PublishError, StorageError};
use super::router::QueueFull;
use super::support::Panicked;
use crate::intake::Unreadable;
use crate::store::StoreError;
use crate::{DocumentError, SubscriptionError, XPathError};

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
    #[error("the subscription {0} has been changed or deleted since it was read")]
    Stale(String),
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Queue(#[from] QueueFull),
    #[error(transparent)]
    Unreadable(Unreadable),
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
            Error::Invalid(_) | Error::Denied(Denied::MalformedName(_)) => "request",
            Error::NotFound(_) => "not-found",
            Error::Conflict(_) | Error::Exists(_) | Error::Stale(_) | Error::KeyReused => "conflict",
            Error::Denied(Denied::NoToken | Denied::UnknownToken) => "unauthorized",
            Error::Denied(Denied::Quota(_) | Denied::Memory(_)) => "quota",
            Error::Denied(_) => "forbidden",
            Error::Queue(QueueFull) => "overload",
            Error::Storage(StorageError::TooLarge(_)) => "limit",
            Error::Unreadable(why) => why.cause(),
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
            PublishError::Document(error) => error.into(),
            PublishError::KeyReused => Error::KeyReused,
            PublishError::Storage(error) => Error::Storage(error),
        }
    }
}

impl From<Unreadable> for Error {
    fn from(why: Unreadable) -> Error {
        if why.cause() == Unreadable::NoRoom.cause() { QueueFull.into() } else { Error::Unreadable(why) }
    }
}

impl From<DocumentError> for Error {
    fn from(error: DocumentError) -> Error {
        Error::Unreadable(error.into())
    }
}
