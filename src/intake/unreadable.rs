//! Why a message gives no documents.

use crate::{DocumentError, DocumentErrorKind};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[cfg(feature = "broker")]
    #[error(transparent)]
    Charset(#[from] crate::input::UnknownCharset),
    #[cfg(feature = "broker")]
    #[error(transparent)]
    Multipart(#[from] crate::input::BadMultipart),
    #[cfg(feature = "compression")]
    #[error(transparent)]
    Packing(std::io::Error),
    #[error(transparent)]
    Document(#[from] DocumentError),
    /// An XPath of its recipe has failed, or has found nothing of use.
    #[error("{0}")]
    Unfit(String),
    /// It passed a limit, and always will.
    #[error("{0}")]
    TooLarge(String),
    /// It may fit later.
    #[error("the queue has no room for it")]
    NoRoom,
    #[cfg(feature = "broker")]
    #[error("in {0}: {1}")]
    InMember(String, Box<Unreadable>),
}

impl Unreadable {
    /// One of a fixed few words. It labels the metrics, and clients may rely on it.
    pub fn cause(&self) -> &'static str {
        match self {
            Unreadable::NoRoom => "overload",
            Unreadable::TooLarge(_) => "limit",
            #[cfg(feature = "broker")]
            Unreadable::Charset(_) => "encoding",
            #[cfg(feature = "broker")]
            Unreadable::InMember(_, inner) => inner.cause(),
            Unreadable::Document(error) if error.kind() == DocumentErrorKind::Limit => "limit",
            Unreadable::Document(error) if error.kind() == DocumentErrorKind::Encoding => "encoding",
            _ => "malformed",
        }
    }
}

/// For a stream, whose reader knows the place.
impl From<Unreadable> for DocumentError {
    fn from(why: Unreadable) -> DocumentError {
        let kind = if why.cause() == "limit" { DocumentErrorKind::Limit } else { DocumentErrorKind::Malformed };
        match why {
            Unreadable::Document(error) => error,
            other => DocumentError { kind, message: other.to_string(), line: 1, column: 1 },
        }
    }
}
