//! What can go wrong in a back end, sorted by what its caller can do about it.

use crate::DocumentError;
use crate::broker::support::Panicked;

#[derive(Clone, Debug, thiserror::Error)]
pub(in crate::broker) enum StorageError {
    /// The same call may work later.
    #[error("{0}")]
    Unavailable(String),
    /// The same call will work once there is room.
    #[error("{0}")]
    DiskFull(String),
    /// The back end will never take a value of this size.
    #[error("{0}")]
    TooLarge(String),
    /// Nothing will work until the operator changes a setting, here or on the server.
    #[error("{0}")]
    Misconfigured(String),
    #[error(transparent)]
    Panicked(#[from] Panicked),
}

impl StorageError {
    pub fn unavailable(why: impl ToString) -> StorageError {
        StorageError::Unavailable(why.to_string())
    }

    pub fn misconfigured(why: impl ToString) -> StorageError {
        StorageError::Misconfigured(why.to_string())
    }
}

/// Why a publication was refused.
#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum PublishError {
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error("this Idempotency-Key was used for another document")]
    KeyReused,
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl From<Panicked> for PublishError {
    fn from(panicked: Panicked) -> PublishError {
        PublishError::Storage(panicked.into())
    }
}
