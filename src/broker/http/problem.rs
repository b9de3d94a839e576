//! Errors as clients see them: RFC 9457 problem documents. The NATS API answers with them too.

use crate::DocumentErrorKind;
use crate::broker::access::Denied;
use crate::broker::backend::StorageError;
use crate::broker::error::Error;
use crate::broker::router::QueueFull;
use crate::intake::Unreadable;
use crate::store::StoreError;
use axum::http::StatusCode;
use serde_json::json;

#[derive(Clone, Debug)]
pub(in crate::broker) struct Problem {
    pub status: StatusCode,
    /// One of a fixed few words, which also labels the metrics.
    pub cause: &'static str,
    pub detail: String,
    line: Option<u64>,
    column: Option<u64>,
}

pub(super) type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub fn new(status: StatusCode, cause: &'static str, detail: impl Into<String>) -> Problem {
        Problem { status, cause, detail: detail.into(), line: None, column: None }
    }

    pub fn bad_request(detail: impl Into<String>) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, "request", detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Problem {
        Problem::new(StatusCode::NOT_FOUND, "not-found", detail)
    }

    pub fn too_large(detail: impl Into<String>) -> Problem {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "limit", detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Problem {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "back-end", detail)
    }

    pub fn to_json(&self) -> serde_json::Value {
        let title = self.status.canonical_reason();
        let status = self.status.as_u16();
        let mut document = json!({"type": "about:blank", "title": title, "status": status, "detail": self.detail, "cause": self.cause});
        for (name, value) in [("line", self.line), ("column", self.column)] {
            value.into_iter().for_each(|value| document[name] = json!(value));
        }
        document
    }
}

fn status_of(error: &Error) -> StatusCode {
    match error {
        Error::Unreadable(Unreadable::Document(error)) if error.kind() == DocumentErrorKind::Limit => {
            StatusCode::UNPROCESSABLE_ENTITY
        }
        Error::Unreadable(why @ Unreadable::InMember(..)) if why.cause() == "limit" => StatusCode::PAYLOAD_TOO_LARGE,
        Error::Unreadable(Unreadable::Charset(_)) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        Error::Unreadable(Unreadable::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
        Error::Invalid(_)
        | Error::Unreadable(_)
        | Error::Subscription(_)
        | Error::XPath(_)
        | Error::Denied(Denied::MalformedName(_)) => StatusCode::BAD_REQUEST,
        Error::Denied(Denied::NoToken | Denied::UnknownToken) => StatusCode::UNAUTHORIZED,
        Error::Denied(_) => StatusCode::FORBIDDEN,
        Error::NotFound(_) => StatusCode::NOT_FOUND,
        Error::Conflict(_) => StatusCode::CONFLICT,
        Error::Exists(_) | Error::Stale(_) => StatusCode::PRECONDITION_FAILED,
        Error::Storage(StorageError::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
        Error::KeyReused | Error::Archive(StoreError::Query(_)) => StatusCode::UNPROCESSABLE_ENTITY,
        Error::Archive(_) | Error::Panicked(_) | Error::Storage(StorageError::Panicked(_)) => {
            StatusCode::INTERNAL_SERVER_ERROR
        }
        Error::Queue(QueueFull) | Error::Storage(StorageError::Unavailable(_) | StorageError::Misconfigured(_)) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        Error::Storage(StorageError::DiskFull(_)) => StatusCode::INSUFFICIENT_STORAGE,
    }
}

impl<E: Into<Error>> From<E> for Problem {
    fn from(error: E) -> Problem {
        let error: Error = error.into();
        let (line, column) = match &error {
            // The request is at fault, and not a document.
            Error::Unreadable(Unreadable::Packing(_)) => return Problem::bad_request(error.to_string()),
            Error::Unreadable(Unreadable::Document(error)) => (Some(error.line()), Some(error.column())),
            Error::Subscription(error) => {
                (error.line().map(|line| line as u64), error.column().map(|column| column as u64))
            }
            Error::XPath(error) => (None, Some(error.column() as u64)),
            _ => (None, None),
        };
        Problem { status: status_of(&error), cause: error.cause(), detail: error.to_string(), line, column }
    }
}

/// Reads JSON that a client sent.
pub(in crate::broker) fn from_json<T: serde::de::DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body)).map_err(|error| Problem {
        line: Some(error.line() as u64),
        column: Some(error.column() as u64),
        ..Problem::bad_request(format!("the JSON is not as expected: {error}"))
    })
}
