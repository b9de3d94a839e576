//! Server-Sent Events. A stream reads the log only as fast as its client takes the bytes.

use super::problem::{Problem, Result};
use super::{Api, ApiState, Pairs, Path, Query, Secret, namespaces_in, notices, refuse_unknown, variables_in};
use crate::Select;
use crate::broker::access::Caller;
use crate::broker::backend::{Batch, Reader};
use crate::broker::delivery::{Entry, Place, in_one_line};
use crate::broker::guarded::guarded;
use crate::broker::owners::CONNECTION_PREFIX;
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
    resumed(&api, (caller, secret), Some(name), (query, pairs), &headers).await
}

/// All subscribers' deliveries.
pub(super) async fn of_all(
    api: ApiState,
    caller: Caller,
    secret: Secret,
    Query(query): Query<Resumption>,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
) -> Result<Response> {
    caller.may_administer()?;
    resumed(&api, (caller, secret), None, (query, pairs), &headers).await
}

/// The log's end, for a client that has read up to `after`.
pub(super) async fn head_for(api: &Api, after: Option<u64>) -> Result<Place> {
    let head = api.log.head().await?;
    if after.is_none_or(|after| after <= head.position) {
        return Ok(head);
    }
    tokio::time::sleep(SECOND_LOOK).await;
    Ok(api.log.head().await?)
}

async fn resumed(
    api: &Arc<Api>,
    who: (Caller, Secret),
    name: Option<String>,
    (query, pairs): (Resumption, Pairs),
    headers: &HeaderMap,
) -> Result<Response> {
    refuse_unknown(&pairs, &["after", "times"])?;
    // A browser reconnects with its first URL, so the header takes precedence over `after`.
    let last_id =
        headers.get("last-event-id").map(|value| value.to_str().ok().and_then(|text| text.trim().parse().ok()));
    let after = last_id
        .map(|id| id.ok_or_else(|| Problem::bad_request("Last-Event-ID must be an event's id")))
        .transpose()?
        .or(query.after);
    let head = head_for(api, after).await?;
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
    let reader = api.log.read(name.as_deref(), Some(place)).await?;
    let form = Form { has_times: query.times, has_subscribers: name.is_none() };
    let of_subscriber = |name| notices::of_subscriber(Arc::clone(api), name, after.map(|_| place.position));
    let notices = name.map_or_else(|| stream::pending().boxed(), of_subscriber);
    Ok(respond(api, who, Content { opening, reader, wants_all_retained, form, notices }, None))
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
        xpath: inline.xpath,
        namespaces: namespaces_in(&pairs)?,
        variables: variables_in(&pairs)?,
        select: inline.select,
        version: inline.version,
        ..Fields::default()
    };
    let (guard, reader) = api.subscriptions.subscribe_connection(&caller, fields).await?;
    let notices = notices::of_connection(Arc::clone(&api), guard.id.clone());
    let content = Content { opening: String::new(), reader, wants_all_retained: false, form: Form::default(), notices };
    Ok(respond(&api, (caller, secret), content, Some(guard)))
}

fn gap_event(through: u64, detail: &str) -> String {
    let data = serde_json::json!({"gap": true, "through": through, "detail": detail});
    format!("event: gap\nid: {through}\ndata: {data}\n\n")
}

/// What events have beyond the usual members.
#[derive(Clone, Copy, Default)]
struct Form {
    has_times: bool,
    has_subscribers: bool,
}

/// An event for each delivery. Only the last has the entry's position as its id, so a client that resumes from among
/// them misses none.
fn events(mut entry: Entry, form: Form) -> impl Iterator<Item = String> {
    let is_shown = |name: &str| !form.has_subscribers || !name.starts_with(CONNECTION_PREFIX);
    entry.deliveries.retain(|delivery| is_shown(&delivery.subscriber));
    (0..entry.deliveries.len()).map(move |at| {
        let mut data = entry.event_for(entry.deliveries.get(at));
        data.time = form.has_times.then(|| crate::broker::support::time::format(entry.time));
        data.subscriber = form.has_subscribers.then(|| &*entry.deliveries[at].subscriber);
        let id = entry.position - u64::from(at + 1 < entry.deliveries.len());
        format!("id: {id}\ndata: {}\n\n", in_one_line(&data))
    })
}

/// The batch's events in pieces. Each is made only when it is wanted, as each may hold the whole document.
fn render(batch: Batch, ignores_gap: bool, form: Form) -> BoxStream<'static, String> {
    const PIECE: usize = 64 << 10;
    let gap = batch.gap.filter(|_| !ignores_gap);
    let gap = gap.map(|through| gap_event(through, "events up to this id are no longer retained"));
    let mut all = gap.into_iter().chain(batch.entries.into_iter().flat_map(move |entry| events(entry, form)));
    let piece = move || {
        let mut piece = all.next()?;
        while let Some(event) = (piece.len() < PIECE).then(|| all.next()).flatten() {
            piece.push_str(&event);
        }
        Some(piece)
    };
    stream::iter(std::iter::from_fn(piece)).boxed()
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
    form: Form,
    /// The stream ends when these do.
    notices: BoxStream<'static, String>,
}

fn respond(
    api: &Arc<Api>,
    (caller, Secret(secret)): (Caller, Secret),
    Content { opening, reader, wants_all_retained, form, notices }: Content,
    guard: Option<ConnectionGuard>,
) -> Response {
    api.router.metrics.event_streams.inc();
    let texts = stream::unfold(
        (guarded(reader, &api.router.restrictions), wants_all_retained, Open(api.clone(), guard)),
        move |(mut reader, ignores_gap, open)| async move {
            let (text, ignores_gap) = match reader.next().await {
                Ok(batch) => (render(batch, ignores_gap, form), false),
                Err(error) => {
                    tracing::debug!("an event stream waits for the back end: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    let comment = format!(": waiting: {}\n\n", error.to_string().replace(char::is_control, " "));
                    (stream::iter([comment]).boxed(), ignores_gap)
                }
            };
            Some((text, (reader, ignores_gap, open)))
        },
    );
    let texts = stream::select(texts.flatten().map(Some), notices.map(Some).chain(stream::iter([None])));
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
