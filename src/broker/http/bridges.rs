//! The routes for what bridges have set aside. Their health is in `/v1/health`.

use super::problem::{Problem, Result};
use super::subscribers::{Choice, DeadPage};
use super::{Api, ApiState, Pairs, Path, Query};
use crate::broker::access::Caller;
use crate::broker::delivery::Entry;
use crate::broker::outlets::{SetAside, Terms};
use crate::broker::sources::bridge::BridgeSource;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::sync::Arc;

pub(super) fn routes() -> Router<Arc<Api>> {
    Router::new()
        .route("/v1/sources/{name}/dead", get(list_messages).delete(delete_messages))
        .route("/v1/sources/{name}/dead/retry", post(retry_messages))
        .route("/v1/outlets/{name}/dead", get(list_deliveries).delete(delete_deliveries))
        .route("/v1/outlets/{name}/dead/retry", post(retry_deliveries))
}

fn absent(kind: &str, name: &str) -> Problem {
    Problem::not_found(format!("there is no {kind} named {name:.130}; /v1/health lists them"))
}

fn source(api: &Api, caller: &Caller, name: &str) -> Result<Arc<BridgeSource>> {
    caller.may_administer()?;
    api.bridges
        .running()
        .sources
        .into_iter()
        .find(|source| source.plan.name == name)
        .ok_or_else(|| absent("source", name))
}

fn outlet(api: &Api, caller: &Caller, name: &str) -> Result<(Terms, SetAside)> {
    caller.may_administer()?;
    let found = api.bridges.running().outlets.into_iter().find(|(plan, _)| plan.name == name);
    let (_, terms) = found.ok_or_else(|| absent("outlet", name))?;
    let aside = SetAside::of(api.outlets.records.clone(), &terms);
    Ok((terms, aside))
}

/// It could not be read, so a body that is not UTF-8 is given as it came.
fn message((item, entry): (Value, Entry)) -> Value {
    let mut message = json!({
        "number": item["number"],
        "error": item["error"],
        "set_aside_at": item["set_aside_at"],
        "source": entry.document.source,
        "message_id": entry.origin,
        "headers": entry.document.headers,
    });
    match str::from_utf8(&entry.document.bytes) {
        Ok(text) => message["body"] = text.into(),
        Err(_) => message["body_base64"] = BASE64_STANDARD.encode(&entry.document.bytes).into(),
    }
    message
}

async fn list_messages(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(wanted): Query<DeadPage>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let page = wanted.of(&source(&api, &caller, &name)?.aside, &pairs).await?;
    let messages: Vec<_> = page.items.into_iter().map(message).collect();
    Ok(Json(json!({"messages": messages, "total": page.total, "next": page.next})))
}

async fn list_deliveries(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(wanted): Query<DeadPage>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let page = wanted.of(&outlet(&api, &caller, &name)?.1, &pairs).await?;
    let with_subscribers = |(mut event, entry): (Value, Entry)| {
        event["subscribers"] = entry.deliveries.into_iter().map(|delivery| delivery.subscriber).collect();
        event
    };
    let deliveries: Vec<_> = page.items.into_iter().map(with_subscribers).collect();
    Ok(Json(json!({"deliveries": deliveries, "total": page.total, "next": page.next})))
}

async fn retry_messages(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let (source, choice) = (source(&api, &caller, &name)?, Choice::of(&pairs)?);
    let (taken, kept) = source.take_again(choice.number).await?;
    choice.found(taken + kept).map(|_| Json(json!({"taken": taken, "kept": kept})))
}

async fn retry_deliveries(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<(StatusCode, Json<Value>)> {
    let (terms, aside) = outlet(&api, &caller, &name)?;
    let choice = Choice::of(&pairs)?;
    let queued = choice.found(aside.queue(choice.number).await?)?;
    api.outlets.board.announce_queued(&terms);
    Ok((StatusCode::ACCEPTED, Json(json!({"queued": queued}))))
}

async fn delete_messages(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let (source, choice) = (source(&api, &caller, &name)?, Choice::of(&pairs)?);
    let deleted = source.aside.remove(choice.number).await?;
    Ok(Json(json!({"deleted": choice.found(deleted)?})))
}

async fn delete_deliveries(
    api: ApiState,
    caller: Caller,
    Path(name): Path,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let (aside, choice) = (outlet(&api, &caller, &name)?.1, Choice::of(&pairs)?);
    let deleted = aside.remove(choice.number).await?;
    Ok(Json(json!({"deleted": choice.found(deleted)?})))
}
