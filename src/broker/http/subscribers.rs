//! The routes for subscribers: their status, their webhooks, and what those have set aside.

use super::problem::{Problem, Result};
use super::subscriptions::created_or_ok;
use super::{Api, ApiState, Pairs, Path, Query, body, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::outlets::{Page, SetAside};
use crate::broker::owners::{CONNECTION_PREFIX, payer_of};
use crate::broker::subscribers::{self, Fields};
use crate::broker::subscriptions::entries_of;
use crate::broker::support::blocking;
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

const LONGEST_PAGE: usize = 1000;

/// A subscriber with its status, and whether there is anything to it beyond subscriptions that run.
async fn describe(api: &Api, name: &str) -> Result<(Value, bool)> {
    let settings = api.subscribers.describe(name).await?;
    let history = api.notices.history(payer_of(name)).await?;
    let (filter, own) = (api.router.live.snapshot(), name.to_owned());
    let survey = move || {
        let suspended = filter.suspended().filter(|entry| entry.subscriber() == own);
        let mut suspended: Vec<_> = suspended.map(|entry| entry.id().to_owned()).collect();
        suspended.sort();
        (entries_of(&filter, &own).count(), suspended)
    };
    let (count, suspended) = blocking(survey).await?;
    let is_known = settings.is_some() || history.total > 0 || !suspended.is_empty();
    let mut description = settings.unwrap_or_else(|| json!({"name": name, "webhook": null}));
    description["subscriptions"] = count.into();
    let status = &mut description["status"];
    if status.is_null() {
        *status = json!({"state": "ok", "backlog": 0, "backlog_age_seconds": 0.0, "dead": 0});
    }
    if !suspended.is_empty() && status["state"] == "ok" {
        status["state"] = "suspended".into();
    }
    status["suspended"] = suspended.into();
    status["notices"] = history.notices.iter().rev().map(|notice| notice.to_json()).collect();
    Ok((description, is_known))
}

#[derive(Deserialize)]
pub(super) struct Listing {
    /// The last name of the page before.
    #[serde(default)]
    after: String,
    limit: Option<usize>,
    /// Text to look for in the names.
    #[serde(default)]
    search: String,
    only: Option<Only>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Only {
    Webhooks,
    Suspended,
    /// With a suspension, or a webhook that fails, has missed deliveries or has set some aside.
    Trouble,
}

/// The subscribers that have settings or subscriptions. A subscribe token sees only its own.
pub(super) async fn list(
    api: ApiState,
    caller: Caller,
    Query(Listing { after, limit, search, only }): Query<Listing>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    const DESCRIBED_AT_ONCE: usize = 4;
    let own = caller.confinement()?.map(str::to_owned);
    refuse_unknown(&pairs, &["after", "limit", "search", "only"])?;
    let limit = limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
    let mut with_settings = api.subscribers.names(own.as_deref()).await?;
    with_settings.retain(|(_, has_webhook)| only.is_none_or(|only| only != Only::Suspended && *has_webhook));
    if only == Some(Only::Trouble) {
        for webhook in std::mem::take(&mut with_settings) {
            let status = api.subscribers.describe(&webhook.0).await?.unwrap_or_default()["status"].take();
            if status["state"] != "ok" || status["dead"] != 0 || !status["gap"].is_null() {
                with_settings.push(webhook);
            }
        }
    }
    api.subscriptions.sync().await?;
    let filter = api.router.live.snapshot();
    let choose = move || {
        let mut names: Vec<&str> = match (only, &own) {
            (Some(Only::Webhooks), _) => Vec::new(),
            (Some(Only::Suspended | Only::Trouble), _) => filter.suspended().map(|entry| entry.subscriber()).collect(),
            (None, Some(own)) => vec![own],
            (None, None) => filter.entries_from("", |_| true).map(|entry| entry.subscriber()).collect(),
        };
        names.extend(with_settings.iter().map(|(name, _)| name.as_str()));
        let is_shown = |name: &str| own.iter().all(|own| own == name) && !name.starts_with(CONNECTION_PREFIX);
        let search = search.to_ascii_lowercase();
        names.retain(|name| (search.is_empty() || name.to_ascii_lowercase().contains(&search)) && is_shown(name));
        // They are a few sorted runs, which a stable sort only has to merge.
        names.sort();
        names.dedup();
        let rest = &names[names.partition_point(|&name| name <= after.as_str())..];
        let page: Vec<_> = rest.iter().take(limit).map(|&name| name.to_owned()).collect();
        let next = page.last().filter(|_| rest.len() > limit).cloned();
        (page, names.len(), next)
    };
    let (page, total, next) = blocking(choose).await?;
    let api = &*api;
    let described = stream::iter(page).map(|name| async move { describe(api, &name).await.map(|found| found.0) });
    let subscribers: Vec<_> = described.buffered(DESCRIBED_AT_ONCE).try_collect().await?;
    Ok(Json(json!({"subscribers": subscribers, "total": total, "next": next})))
}

pub(super) async fn get(api: ApiState, caller: Caller, Path(name): Path) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    api.subscriptions.sync().await?;
    match describe(&api, &name).await? {
        (description, true) => Ok(Json(description)),
        (_, false) => Err(subscribers::absent(&name).into()),
    }
}

pub(super) async fn put(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_act_for(&name)?;
    let _turn = api.uploads.take(&caller).await;
    let (fields, _) = body::json::<Fields>(&api, &headers, body).await?;
    let was_given = fields.secret.is_some();
    let (subscriber, is_new) = api.subscribers.put(&name, fields).await?;
    let (mut description, _) = describe(&api, &name).await?;
    if !was_given && !subscriber.is_from_config {
        description["secret"] = json!(subscriber.secret);
    }
    Ok(created_or_ok(is_new, description))
}

pub(super) async fn delete(api: ApiState, caller: Caller, Path(name): Path) -> Result<StatusCode> {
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
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(wanted): Query<DeadPage>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    let _turn = api.searches.take(&caller).await;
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
pub(super) struct Choice {
    pub number: Option<u64>,
}

impl Choice {
    /// Other parameters are refused, lest a typing error choose all.
    pub fn of(pairs: &Pairs) -> Result<Choice> {
        refuse_unknown(pairs, &["number"])?;
        let mut numbers = pairs.iter().filter(|pair| pair.0 == "number").map(|pair| pair.1.parse());
        match (numbers.next().transpose(), numbers.next()) {
            (Ok(number), None) => Ok(Choice { number }),
            _ => Err(Problem::bad_request("number takes one whole number")),
        }
    }

    pub fn found(&self, count: usize) -> Result<usize> {
        match self.number.filter(|_| count == 0) {
            Some(number) => Err(Problem::not_found(format!("nothing is set aside under the number {number}"))),
            None => Ok(count),
        }
    }
}

pub(super) async fn retry_dead(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_act_for(&name)?;
    let choice = Choice::of(&pairs)?;
    let queued = choice.found(api.subscribers.send_again(&name, choice.number).await?)?;
    Ok((StatusCode::ACCEPTED, Json(json!({"queued": queued}))))
}

pub(super) async fn delete_dead(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    caller.may_act_for(&name)?;
    let choice = Choice::of(&pairs)?;
    let deleted = choice.found(api.subscribers.set_aside(&name).await?.remove(choice.number).await?)?;
    Ok(Json(json!({"deleted": deleted})))
}
