//! Asking a stream for single messages, and whether a reader's place is still in it.

use super::stream::{StoredMessage, Stream, dropped, head, milliseconds};
use super::tail::Tail;
use crate::broker::backend::{Result, StorageError};
use crate::broker::delivery::Place;
use async_nats::Subject;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{RawMessage, State};
use serde::Deserialize;
use serde_json::{Value, json};

impl Stream {
    async fn get(&self, query: Value) -> Result<Option<RawMessage>> {
        #[derive(Deserialize)]
        struct Found {
            message: RawMessage,
        }
        match self.ask::<Found>("MSG.GET", &query).await {
            Err(error) if error.is(ErrorCode::NO_MESSAGE_FOUND) => Ok(None),
            answer => answer.map(|found| Some(found.message)).map_err(|error| self.failure(error)),
        }
    }

    /// The first message from a position on, with its headers unparsed. The stream's leader answers.
    pub async fn raw_from(&self, position: u64, filter: &str) -> Result<Option<RawMessage>> {
        self.get(json!({"seq": position, "next_by_subj": filter})).await
    }

    /// The same, parsed. Across a leaf node a consumer fetches it; see [`super::api::Api::is_remote`].
    pub async fn message_from(&self, position: u64, filter: &str) -> Result<Option<StoredMessage>> {
        if !self.api.is_remote() {
            return Ok(self.raw_from(position, filter).await?.map(parsed));
        }
        let info = self.info().await?;
        let mut tail = Tail::open(self, &info, vec![filter.into()], position.saturating_sub(1)).await?;
        let message = tail.fetch_one().await?.pop();
        let mut replicas = info.cluster.iter().flat_map(|cluster| &cluster.replicas);
        let lags = replicas.any(|it| Some(&it.name) == tail.server.as_ref() && (!it.current || it.lag > Some(0)));
        match message {
            None if lags => Err(StorageError::unavailable(format!("a replica of {} is behind", self.name))),
            message => Ok(message),
        }
    }

    pub async fn last_message(&self, subject: &str) -> Result<Option<StoredMessage>> {
        Ok(self.get(json!({"last_by_subj": subject})).await?.map(parsed))
    }

    /// Where a reader must go back to if the stream was recreated, or restored to an earlier state, and has given
    /// out the reader's position again. That shows as a message up to that position which is newer than the place.
    ///
    /// A stream that merely ends before the place proves nothing: a leader that was just deposed answers so too.
    pub async fn rewind(&self, state: &State, place: Place) -> Result<Option<Place>> {
        if place.time == 0 || state.messages == 0 || state.first_sequence > place.position {
            return Ok(None);
        }
        let mut newer = place.position.min(state.last_sequence);
        let time = match newer == state.last_sequence {
            true => head(state).time,
            false => match self.message_from(newer, ">").await?.map(|found| found.place) {
                Some(found) if found.position == newer => found.time,
                _ => milliseconds(state.first_timestamp.unix_timestamp_nanos()),
            },
        };
        if time <= place.time {
            return Ok(None);
        }
        let mut read = dropped(state);
        while read + 1 < newer {
            let middle = read + (newer - read) / 2;
            match self.message_from(middle, ">").await? {
                Some(found) if found.place.time <= place.time => read = middle,
                _ => newer = middle,
            }
        }
        Ok(Some(Place { position: read, ..place }))
    }
}

/// No worker writes a message that cannot be parsed, so such a one is taken as empty, and readers pass over it.
fn parsed(raw: RawMessage) -> StoredMessage {
    let place = Place { position: raw.sequence, time: milliseconds(raw.time.unix_timestamp_nanos()) };
    let subject = Subject::from(raw.subject.as_str());
    let size = subject.len() + raw.headers.as_ref().map_or(0, String::len);
    let (headers, payload) =
        StreamMessage::try_from(raw).map(|message| (Some(message.headers), message.payload)).unwrap_or_default();
    StoredMessage { place, subject, headers, size: size + payload.len(), payload }
}
