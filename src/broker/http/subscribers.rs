//! The routes for subscribers: their webhooks, and what those have set aside.

use super::problem::{Problem, Result};
use super::subscriptions::created_or_ok;
use super::{Api, Pairs, Path, Query, Shared, body, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::outlets::{Page, SetAside};
use crate::broker::subscribers::{self, Fields};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

const LONGEST_PAGE: usize = 1000;

async fn describe(api: &Api, name: &str) -> Result<Value> {
    Ok(api.subscribers.describe(name).await?.ok_or_else(|| subscribers::absent(name))?)
}

pub(super) async fn get(api: Shared, caller: Caller, Path(name): Path) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    describe(&api, &name).await.map(Json)
}

pub(super) async fn put(
    api: Shared,
    caller: Caller,
    Path(name): Path,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_act_for(&name)?;
    let (fields, _) = body::json::<Fields>(&api, &headers, body).await?;
    let was_given = fields.secret.is_some();
    let (subscriber, is_new) = api.subscribers.put(&name, fields).await?;
    let mut description = describe(&api, &name).await?;
    if !was_given && !subscriber.is_from_config {
        description["secret"] = json!(subscriber.secret);
    }
    Ok(created_or_ok(is_new, description))
}

pub(super) async fn delete(api: Shared, caller: Caller, Path(name): Path) -> Result<StatusCode> {
    caller.may_act_for(&name)?;
    api.subscribers.delete(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
pub(super) struct DeadPage {
    /// The last number of the page before.
    #[serde(default)]
    after: u64,
    limit: Option<usize>,
}

impl DeadPage {
    pub async fn of(&self, aside: &SetAside, pairs: &Pairs) -> Result<Page> {
        refuse_unknown(pairs, &["after", "limit"])?;
        Ok(aside.page(self.after, self.limit.unwrap_or(LONGEST_PAGE).clamp(1, LONGEST_PAGE)).await?)
    }
}

pub(super) async fn list_dead(
    api: Shared,
    caller: Caller,
    Path(name): Path,
    Query(wanted): Query<DeadPage>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    let page = wanted.of(&api.subscribers.set_aside(&name).await?, &pairs).await?;
    let mut deliveries = Vec::new();
    for (event, entry) in page.items {
        if !api.router.restrictions.sift(vec![entry]).await?.is_empty() {
            deliveries.push(event);
        }
    }
    Ok(Json(json!({"deliveries": deliveries, "total": page.total, "next": page.next})))
}

/// One of the deliveries that are set aside, or all.
#[derive(Deserialize)]
pub(super) struct Choice {
    pub number: Option<u64>,
}

impl Choice {
    pub fn found(&self, count: usize) -> Result<usize> {
        match self.number.filter(|_| count == 0) {
            Some(number) => Err(Problem::not_found(format!("nothing is set aside under the number {number}"))),
            None => Ok(count),
        }
    }
}

pub(super) async fn retry_dead(
    api: Shared,
    caller: Caller,
    Path(name): Path,
    Query(choice): Query<Choice>,
    Query(pairs): Query<Pairs>,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_act_for(&name)?;
    refuse_unknown(&pairs, &["number"])?;
    let queued = choice.found(api.subscribers.send_again(&name, choice.number).await?)?;
    Ok((StatusCode::ACCEPTED, Json(json!({"queued": queued}))))
}

pub(super) async fn delete_dead(
    api: Shared,
    caller: Caller,
    Path(name): Path,
    Query(choice): Query<Choice>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    refuse_unknown(&pairs, &["number"])?;
    let deleted = choice.found(api.subscribers.set_aside(&name).await?.remove(choice.number).await?)?;
    Ok(Json(json!({"deleted": deleted})))
}
