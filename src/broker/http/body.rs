//! Reading a request's body within the limits on size, time and the queue.

use super::Api;
use super::problem::{Problem, Result, from_json};
use crate::broker::access::Caller;
use crate::broker::router::Room;
use crate::broker::support::blocking;
use crate::input::Message;
use crate::intake::{Allowance, Trailing, unpack};
use crate::limits::exceeded;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

/// A whole upload may take this many times as long as one stall.
const STALLS: u32 = 20;
/// After a refusal this much more is read and dropped, so that the client gets to see the answer.
const DISCARDED: usize = 64 << 20;

/// The most bytes that a body may have, and the option that sets them.
#[derive(Clone, Copy)]
pub(super) struct Limit(usize, &'static str);

impl Limit {
    pub fn for_documents(api: &Api) -> Limit {
        let settings = &api.config.settings;
        if settings.max_body_size <= settings.max_queue_size {
            Limit(settings.max_body_size, "max-body-size")
        } else {
            Limit(settings.max_queue_size, "max-queue-size")
        }
    }

    /// A subscribe token may not fill the queue, unless its quota calls for a body of that size.
    pub fn for_bulk(api: &Api, caller: &Caller) -> Limit {
        let settings = &api.config.settings;
        let own = match caller {
            Caller::Subscriber { quota, .. } => quota.saturating_mul(1 << 10).max(settings.max_body_size),
            _ => usize::MAX,
        };
        match own < settings.max_queue_size {
            true => Limit(own, "max-body-size"),
            false => Limit(settings.max_queue_size, "max-queue-size"),
        }
    }

    /// Takes room for the last `added` bytes of a body that is now `length` long.
    fn take(self, room: &mut Room, length: usize, added: usize) -> Result<()> {
        if length > self.0 {
            Err(Problem::too_large(exceeded("the body's size", self.0, self.1)))
        } else {
            Ok(room.grow(added)?)
        }
    }
}

pub(super) async fn read_packed(api: &Api, headers: &HeaderMap, body: Body, limit: Limit) -> Result<(Vec<u8>, Room)> {
    let stall = api.config.settings.upload_timeout.min(std::time::Duration::from_secs(24 * 3600));
    let deadline = Instant::now() + stall * STALLS;
    let mut chunks = body.into_data_stream();
    let mut length = 0;
    let mut read = is_encoded(headers).and_then(|_| Ok((Vec::new(), api.router.queue.room()?)));
    let announced = headers
        .get(header::CONTENT_LENGTH)
        .and_then(|value| value.to_str().ok()?.parse::<usize>().ok())
        .unwrap_or_default();
    read = read.and_then(|(bytes, mut room)| limit.take(&mut room, announced, 0).map(|()| (bytes, room)));
    // A client that sent `Expect` is waiting before it sends its body, so there is nothing to discard.
    let discarded = if headers.contains_key(header::EXPECT) || announced > DISCARDED { 0 } else { DISCARDED };
    while read.is_ok() || length < discarded {
        let patience = if read.is_ok() { stall } else { stall / 15 };
        let chunk = match timeout_at(deadline.min(Instant::now() + patience), chunks.next()).await {
            Ok(None) => break,
            Ok(Some(chunk)) => chunk.map_err(|error| Problem::bad_request(format!("the upload broke off: {error}")))?,
            Err(_) => {
                return read.and(Err(Problem::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "timeout",
                    "the upload stalled for longer than --upload-timeout",
                )));
            }
        };
        length += chunk.len();
        read = read.and_then(|(mut bytes, mut room)| {
            limit.take(&mut room, length, chunk.len())?;
            bytes.extend_from_slice(&chunk);
            Ok((bytes, room))
        });
    }
    read
}

/// A body that is no document. It is unpacked only if its `Content-Encoding` says so.
pub(super) async fn read(api: &Api, headers: &HeaderMap, body: Body, limit: Limit) -> Result<(Vec<u8>, Room)> {
    let (bytes, mut room) = read_packed(api, headers, body, limit).await?;
    if !is_encoded(headers)? {
        return Ok((bytes, room));
    }
    let most = api.config.settings.max_queue_size;
    blocking(move || {
        let mut allowance = Allowance::new(limit.0, most, bytes.len()).taking_room(|bytes| room.grow(bytes).is_ok());
        let body = unpack(Message { bytes: bytes.into(), ..Message::default() }, Trailing::Refused, &mut allowance)?;
        drop(allowance);
        Ok((body.bytes.into(), room))
    })
    .await?
}

fn is_encoded(headers: &HeaderMap) -> Result<bool> {
    match headers.get(header::CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"identity") => Ok(false),
        Some(b"gzip" | b"x-gzip" | b"zstd") => Ok(true),
        Some(_) => {
            Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "request", "a Content-Encoding is gzip or zstd"))
        }
    }
}

pub(super) async fn json<T: serde::de::DeserializeOwned>(
    api: &Api,
    headers: &HeaderMap,
    body: Body,
) -> Result<(T, Room)> {
    let (bytes, room) = read(api, headers, body, Limit::for_documents(api)).await?;
    Ok((from_json(if bytes.is_empty() { b"{}" } else { &bytes })?, room))
}
