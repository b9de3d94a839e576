//! Server-Sent Events. A stream reads the log only as fast as its client takes the bytes.

use super::problem::{Problem, Result};
use super::{Api, ApiState, Pairs, Path, Query, Secret, namespaces_in, notices, refuse_unknown, variables_in};
use crate::Select;
use crate::broker::access::Caller;
use crate::broker::backend::{Batch, Reader};
use crate::broker::delivery::{Entry, Place, in_one_line};
use crate::broker::guarded::guarded;
use crate::broker::subscriptions::ConnectionGuard;
use crate::subscription::Fields;
use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

const HEARTBEAT: Duration = Duration::from_secs(10);
/// How long a cluster's new leader is given to learn of the last entries.
const SECOND_LOOK: Duration = Duration::from_millis(500);

#[derive(Deserialize)]
pub(super) struct Resumption {
    after: Option<u64>,
    #[serde(default)]
    times: bool,
}

pub(super) async fn of_subscriber(
    api: ApiState,
    caller: Caller,
    secret: Secret,
    Path(name): Path,
    Query(query): Query<Resumption>,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
) -> Result<Response> {
    caller.may_act_for(&name)?;
    refuse_unknown(&pairs, &["after", "times"])?;
    // A browser reconnects with its first URL, so the header takes precedence over `after`.
    let last_id =
        headers.get("last-event-id").map(|value| value.to_str().ok().and_then(|text| text.trim().parse().ok()));
    let after = last_id
        .map(|id| id.ok_or_else(|| Problem::bad_request("Last-Event-ID must be an event's id")))
        .transpose()?
        .or(query.after);
    let mut head = api.log.head().await?;
    if after.is_some_and(|after| after > head.position) {
        tokio::time::sleep(SECOND_LOOK).await;
        head = api.log.head().await?;
    }
    // A stream that has no position yet is given one, so that its client can resume before its first event.
    let (place, opening, wants_all_retained) = match after {
        None => (head, format!("id: {}\n\n", head.position), false),
        // A position beyond the end is from another log, so nothing of this one has been read.
        Some(after) if after > head.position => {
            (Place::default(), gap_event(0, "this position is not in the log; all that is retained follows"), true)
        }
        // A header of 0 alone is the position of a log that was empty, and what was dropped since is a gap.
        Some(after) => (Place::at(after), String::new(), after == 0 && query.after == Some(0)),
    };
    let reader = api.log.read(Some(&name), Some(place)).await?;
    let notices = notices::of_subscriber(Arc::clone(&api), name, after.map(|_| place.position));
    let content = Content { opening, reader, wants_all_retained, wants_times: query.times, notices };
    Ok(respond(&api, (caller, secret), content, None))
}

#[derive(Deserialize)]
pub(super) struct Inline {
    xpath: String,
    select: Option<Select>,
    version: Option<crate::XPathVersion>,
}

pub(super) async fn of_xpath(
    api: ApiState,
    caller: Caller,
    secret: Secret,
    Query(inline): Query<Inline>,
    Query(pairs): Query<Pairs>,
) -> Result<Response> {
    caller.confinement()?;
    refuse_unknown(&pairs, &["xpath", "select", "version", "ns", "default-ns", "var", "variables"])?;
    let fields = Fields {
        id: None,
        xpath: inline.xpath,
        namespaces: namespaces_in(&pairs)?,
        variables: variables_in(&pairs)?,
        subscriber: None,
        select: inline.select,
        version: inline.version,
        since: None,
    };
    let (guard, reader) = api.subscriptions.subscribe_connection(&caller, fields).await?;
    let notices = notices::of_connection(Arc::clone(&api), guard.id.clone());
    let content = Content { opening: String::new(), reader, wants_all_retained: false, wants_times: false, notices };
    Ok(respond(&api, (caller, secret), content, Some(guard)))
}

fn gap_event(through: u64, detail: &str) -> String {
    let data = serde_json::json!({"gap": true, "through": through, "detail": detail});
    format!("event: gap\nid: {through}\ndata: {data}\n\n")
}

fn event(entry: &Entry, wants_time: bool) -> String {
    let mut data = entry.event();
    data.time = wants_time.then(|| crate::broker::support::time::format(entry.time));
    format!("id: {}\ndata: {}\n\n", entry.position, in_one_line(&data))
}

fn render(batch: &Batch, ignores_gap: bool, wants_times: bool) -> String {
    let gap = batch
        .gap
        .filter(|_| !ignores_gap)
        .map(|through| gap_event(through, "events up to this id are no longer retained"));
    gap.into_iter().chain(batch.entries.iter().map(|entry| event(entry, wants_times))).collect()
}

/// Counts an open stream, and holds its subscription if it has one.
struct Open(Arc<Api>, #[allow(dead_code, reason = "it is held for its drop")] Option<ConnectionGuard>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.router.metrics.event_streams.dec();
    }
}

/// What a stream sends.
struct Content {
    opening: String,
    reader: Box<dyn Reader>,
    /// If so, what was dropped before the first batch is no gap.
    wants_all_retained: bool,
    wants_times: bool,
    /// The stream ends when these do.
    notices: BoxStream<'static, String>,
}

fn respond(
    api: &Arc<Api>,
    (caller, Secret(secret)): (Caller, Secret),
    Content { opening, reader, wants_all_retained, wants_times, notices }: Content,
    guard: Option<ConnectionGuard>,
) -> Response {
    api.router.metrics.event_streams.inc();
    let texts = stream::unfold(
        (guarded(reader, &api.router.restrictions), wants_all_retained, Open(api.clone(), guard)),
        move |(mut reader, ignores_gap, open)| async move {
            let (text, ignores_gap) = match reader.next().await {
                Ok(batch) => (render(&batch, ignores_gap, wants_times), false),
                Err(error) => {
                    tracing::debug!("an event stream waits for the back end: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    (format!(": waiting: {}\n\n", error.to_string().replace(char::is_control, " ")), ignores_gap)
                }
            };
            Some((text, (reader, ignores_gap, open)))
        },
    );
    let texts = stream::select(texts.map(Some), notices.map(Some).chain(stream::iter([None])));
    let texts = texts.scan((), |(), text| std::future::ready(text));
    let texts = texts.filter(|text| std::future::ready(!text.is_empty())).boxed();
    let with_heartbeats = stream::unfold(texts, async |mut texts| {
        let text =
            tokio::time::timeout(HEARTBEAT, texts.next()).await.unwrap_or_else(|_| Some(": heartbeat\n\n".into()));
        text.map(|text| (text, texts))
    });
    let all = stream::iter([format!(": connected\n\n{opening}")])
        .chain(with_heartbeats)
        .take_until(api.access.withdrawal(secret, caller))
        .take_until(api.stopping.clone().cancelled_owned());
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, Body::from_stream(all.map(Ok::<_, std::convert::Infallible>))).into_response()
}
