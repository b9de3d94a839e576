//! Requests to JetStream. They are made here, and not through the client's wrappers, because callers
//! need the server's own reasons, and an edit must keep the settings that the client does not know.

use crate::broker::backend::{Result, StorageError};
use crate::broker::settings::NatsSettings;
use async_nats::jetstream::{self, Context, ErrorCode};
use async_nats::{Client, Request, RequestErrorKind};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::sync::atomic::Ordering;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Api {
    pub client: Client,
    pub jetstream: Context,
    domain: Option<String>,
    is_remote: bool,
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{description}")]
pub(super) struct Refusal {
    #[serde(default)]
    err_code: ErrorCode,
    #[serde(default)]
    pub description: String,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    #[error(transparent)]
    Refused(Refusal),
    #[error("nothing answers for JetStream")]
    NoResponders,
    #[error("{0}")]
    NoAnswer(String),
}

impl ApiError {
    pub fn is(&self, code: ErrorCode) -> bool {
        matches!(self, ApiError::Refused(refusal) if refusal.err_code == code)
    }

    /// Whether a smaller size limit might be granted.
    pub fn lacks_storage(&self) -> bool {
        // A cluster has one code for servers that are down and for servers that are full.
        (self.is(ErrorCode::CLUSTER_NO_PEERS) && self.to_string().contains("insufficient storage"))
            || self.is(ErrorCode::STORAGE_RESOURCES_EXCEEDED)
            || self.is(ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED)
    }

    /// Says what was being done, and whether trying again can help.
    pub fn during(self, what: impl std::fmt::Display) -> StorageError {
        let passing = [
            ErrorCode::CLUSTER_NOT_AVAILABLE,
            ErrorCode::CLUSTER_NO_PEERS,
            ErrorCode::INSUFFICIENT_RESOURCES,
            ErrorCode::STREAM_NAME_EXIST,
            ErrorCode::STREAM_NOT_FOUND,
            ErrorCode::STREAM_OFFLINE,
            ErrorCode::CONSUMER_OFFLINE,
        ];
        match self {
            ApiError::Refused(Refusal { err_code, .. }) if !passing.contains(&err_code) => {
                StorageError::Misconfigured(format!("{what}: {self}"))
            }
            _ => StorageError::Unavailable(format!("{what}: {self}")),
        }
    }
}

impl Api {
    fn new(client: &Client, domain: Option<String>) -> Api {
        let jetstream = match &domain {
            Some(domain) => jetstream::with_domain(client.clone(), domain),
            None => jetstream::new(client.clone()),
        };
        let is_remote = domain.is_some() || !client.server_info().jetstream;
        Api { client: client.clone(), jetstream, domain, is_remote }
    }

    /// Finds JetStream, which may be on the far side of a leaf node.
    pub async fn find(client: &Client, settings: &NatsSettings) -> Result<Api> {
        #[derive(Deserialize)]
        struct Account {
            domain: Option<String>,
        }
        let api = Api::new(client, settings.nats_domain.clone());
        let server = client.server_info();
        match (api.request::<Account>("INFO", &Value::Null).await, &api.domain) {
            // The server passes requests on to a default domain by itself, but not the writes to buckets.
            (Ok(account), None) if !server.jetstream => Ok(Api::new(client, account.domain)),
            (Ok(_), _) => Ok(api),
            (Err(error), Some(domain)) => Err(error.during(format_args!("--nats-domain {domain}"))),
            (Err(_), None) if !server.jetstream && server.cluster.is_none() => Err(StorageError::misconfigured(
                "this nats-server has no JetStream, which holds the subscriptions; start it with -js, \
                 or on a leaf node name the hub's domain with --nats-domain",
            )),
            // A user may be denied this one subject. Later requests say more if something is amiss.
            (Err(_), None) => Ok(api),
        }
    }

    pub fn subject(&self, request: &str) -> String {
        match &self.domain {
            Some(domain) => format!("$JS.{domain}.API.{request}"),
            None => format!("$JS.API.{request}"),
        }
    }

    /// Where to publish a write to a bucket. Its own subject does not cross into another domain.
    pub fn bucket_subject(&self, subject: String) -> String {
        if self.domain.is_some() { self.subject(&subject) } else { subject }
    }

    /// Whether JetStream may be beyond a leaf node. A message that is asked for singly comes in base64, so a large
    /// one is over the link's `max_payload`, and the leaf node then drops the link.
    pub fn is_remote(&self) -> bool {
        self.is_remote
    }

    /// Rises with each reconnection, which may have lost messages.
    pub fn connections(&self) -> u64 {
        self.client.statistics().connects.load(Ordering::Relaxed)
    }

    pub async fn request<T: DeserializeOwned>(&self, request: &str, body: &Value) -> Result<T, ApiError> {
        #[derive(Deserialize)]
        struct Verdict {
            error: Option<Refusal>,
        }
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        let sent = Request::new().payload(payload.into()).timeout(Some(PATIENCE));
        let reply =
            self.client.send_request(self.subject(request), sent).await.map_err(|error| match error.kind() {
                RequestErrorKind::NoResponders => ApiError::NoResponders,
                _ => ApiError::NoAnswer(error.to_string()),
            })?;
        let unreadable = |error| ApiError::NoAnswer(format!("the server's answer cannot be read: {error}"));
        match serde_json::from_slice(&reply.payload).map_err(unreadable)? {
            Verdict { error: Some(refusal) } => Err(ApiError::Refused(refusal)),
            Verdict { error: None } => serde_json::from_slice(&reply.payload).map_err(unreadable),
        }
    }

    /// The names of the streams that hold some of a subject's messages.
    pub async fn streams_of(&self, subject: &str) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Names {
            streams: Option<Vec<String>>,
        }
        let names = self.request::<Names>("STREAM.NAMES", &json!({"subject": subject})).await;
        names.map(|names| names.streams.unwrap_or_default()).map_err(|error| error.during("listing the streams"))
    }
}
