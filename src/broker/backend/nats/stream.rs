//! One stream: its state, its settings and its consumers.

use super::api::{Api, ApiError};
use crate::broker::backend::{Result, StorageError};
use crate::broker::delivery::Place;
use async_nats::jetstream::stream::{Config, Info, State};
use async_nats::jetstream::{ErrorCode, consumer};
use async_nats::{HeaderMap, Subject};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

#[derive(Clone)]
pub(super) struct Stream {
    pub api: Api,
    pub name: String,
}

#[derive(Clone)]
pub(super) struct StoredMessage {
    pub place: Place,
    pub subject: Subject,
    pub headers: Option<HeaderMap>,
    pub payload: Bytes,
    /// Its bytes, with the subject and the headers.
    pub size: usize,
}

impl StoredMessage {
    pub fn new(place: Place, message: async_nats::Message) -> StoredMessage {
        let async_nats::Message { subject, headers, payload, length, .. } = message;
        StoredMessage { place, subject, headers, payload, size: length }
    }
}

#[derive(Deserialize)]
pub(super) struct ConsumerInfo {
    #[serde(flatten)]
    pub info: consumer::Info,
    #[serde(default)]
    pub paused: bool,
}

/// Milliseconds since 1970. The server writes the year 1 for "never", which gives 0.
pub(super) fn milliseconds(nanoseconds: i128) -> i64 {
    (nanoseconds / 1_000_000).max(0) as i64
}

pub(super) fn head(state: &State) -> Place {
    Place { position: state.last_sequence, time: milliseconds(state.last_timestamp.unix_timestamp_nanos()) }
}

/// The last position that the stream no longer holds.
pub(super) fn dropped(state: &State) -> u64 {
    state.first_sequence.saturating_sub(1)
}

impl Stream {
    pub fn new(api: &Api, name: String) -> Stream {
        Stream { api: api.clone(), name }
    }

    /// A stream that has gone is not made again while a worker runs, since a restore needs its name to be free.
    pub fn failure(&self, error: ApiError) -> StorageError {
        let name = &self.name;
        match error.is(ErrorCode::STREAM_NOT_FOUND) {
            true => StorageError::unavailable(format!("the stream {name} is gone; restore it, or restart a worker")),
            false => error.during(format_args!("the stream {name}")),
        }
    }

    pub async fn ask<T: serde::de::DeserializeOwned>(&self, verb: &str, body: &Value) -> Result<T, ApiError> {
        self.api.request(&format!("STREAM.{verb}.{}", self.name), body).await
    }

    pub async fn info(&self) -> Result<Info> {
        self.ask("INFO", &Value::Null).await.map_err(|error| self.failure(error))
    }

    pub async fn info_if_any(&self) -> Result<Option<Info>> {
        match self.ask("INFO", &Value::Null).await {
            Err(error) if error.is(ErrorCode::STREAM_NOT_FOUND) => Ok(None),
            answer => answer.map(Some).map_err(|error| self.failure(error)),
        }
    }

    pub async fn create(&self, config: &Config) -> Result<(), ApiError> {
        self.ask::<IgnoredAny>("CREATE", &json!(config)).await.map(drop)
    }

    /// Changes some settings, and leaves all others as they are.
    pub async fn edit(&self, change: impl FnOnce(&mut Value)) -> Result<(), ApiError> {
        let mut config = self.ask::<Value>("INFO", &Value::Null).await?["config"].take();
        change(&mut config);
        self.ask::<IgnoredAny>("UPDATE", &config).await.map(drop)
    }

    pub async fn consumer(&self, name: &str) -> Result<Option<ConsumerInfo>> {
        match self.api.request(&format!("CONSUMER.INFO.{}.{name}", self.name), &Value::Null).await {
            Err(error) if error.is(ErrorCode::CONSUMER_NOT_FOUND) => Ok(None),
            answer => answer.map(Some).map_err(|error| self.failure(error)),
        }
    }

    pub async fn create_consumer(&self, name: &str, config: &consumer::Config) -> Result<ConsumerInfo, ApiError> {
        // Permissions can name the filter, so it is part of the subject.
        let dot = if config.filter_subject.is_empty() { "" } else { "." };
        let request = format!("CONSUMER.CREATE.{}.{name}{dot}{}", self.name, config.filter_subject);
        self.api.request(&request, &json!({"stream_name": self.name, "config": config})).await
    }
}
