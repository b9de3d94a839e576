//! A subscriber's deliveries, a page at a time.

use super::problem::Result;
use super::{ApiState, Pairs, Path, Query, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::delivery::{Place, in_one_line};
use crate::broker::guarded::guarded;
use crate::broker::support::time;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Deserialize;

const LONGEST_PAGE: usize = 1000;
/// A page ends with the delivery that takes it past this.
const PAGE_BYTES: usize = 4 << 20;

#[derive(Deserialize)]
pub(super) struct Wanted {
    #[serde(default)]
    after: u64,
    limit: Option<usize>,
    #[serde(default)]
    times: bool,
}

pub(super) async fn page(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(Wanted { after, limit, times }): Query<Wanted>,
    Query(pairs): Query<Pairs>,
) -> Result<impl IntoResponse> {
    caller.may_act_for(&name)?;
    refuse_unknown(&pairs, &["after", "limit", "times"])?;
    let limit = limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
    // A position beyond the end is from another log, so nothing of this one has been read.
    let is_foreign = super::events::head_for(&api, Some(after)).await?.position < after;
    let (mut next, mut gap) = if is_foreign { (0, Some(0)) } else { (after, None) };
    let mut reader = guarded(api.log.read(Some(&name), Some(Place::at(next))).await?, &api.router.restrictions);
    let (mut events, mut bytes) = (Vec::new(), 0);
    'pages: loop {
        let batch = reader.next().await?;
        gap = batch.gap.filter(|_| next > 0).or(gap);
        for entry in &batch.entries {
            let mut event = entry.event();
            event.time = times.then(|| time::format(entry.time));
            let event = in_one_line(&event);
            (bytes, next) = (bytes + event.len(), entry.position);
            events.push(event);
            if events.len() == limit || bytes > PAGE_BYTES {
                break 'pages;
            }
        }
        next = next.max(batch.place.position);
        if batch.is_caught_up {
            break;
        }
    }
    let gap = gap.map(|through| format!(",\"gap\":{through}")).unwrap_or_default();
    let body = format!("{{\"deliveries\":[{}],\"next\":{next}{gap}}}", events.join(","));
    Ok(([(header::CONTENT_TYPE, "application/json")], body))
}
