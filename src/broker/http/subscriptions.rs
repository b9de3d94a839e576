//! The routes for subscriptions.

use super::body::{self, Limit};
use super::problem::Result;
use super::{ApiState, Pairs, Path, Query, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::subscriptions::{Bulk, Expected, Listing, tag_of};
use crate::subscription::Fields;
use crate::xpath::XPathVersion;
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

pub(super) fn created_or_ok(is_new: bool, body: Value) -> (StatusCode, Json<Value>) {
    (if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(body))
}

pub(super) async fn list(
    api: ApiState,
    caller: Caller,
    Query(listing): Query<Listing>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    refuse_unknown(&pairs, &["after", "limit", "subscriber", "search"])?;
    Ok(Json(api.subscriptions.list(&caller, listing).await?))
}

pub(super) async fn get(api: ApiState, caller: Caller, Path(id): Path) -> Result<impl IntoResponse> {
    let subscription = api.subscriptions.get(&caller, &id).await?;
    api.subscriptions.read_times().await?;
    Ok(([(header::ETAG, tag_of(&subscription))], Json(api.subscriptions.describe(&subscription))))
}

fn expected(headers: &HeaderMap) -> Expected {
    let tags: Vec<_> = headers.get_all(header::IF_MATCH).iter().map(|tags| tags.to_str().unwrap_or("")).collect();
    match headers.get(header::IF_NONE_MATCH) {
        _ if !tags.is_empty() => Expected::Tagged(tags.join(",")),
        Some(tags) if tags == "*" => Expected::Nothing,
        _ => Expected::Anything,
    }
}

#[derive(Deserialize)]
pub(super) struct VersionChoice {
    pub version: Option<XPathVersion>,
}

pub(super) async fn put(
    api: ApiState,
    caller: Caller,
    Path(id): Path,
    Query(choice): Query<VersionChoice>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse> {
    caller.confinement()?;
    let _turn = api.uploads.take(&caller).await;
    let (fields, _room) = body::json::<Fields>(&api, &headers, body).await?;
    let fields = Fields { version: fields.version.or(choice.version), ..fields };
    let (subscription, is_new) = api.subscriptions.subscribe(&caller, &id, fields, expected(&headers)).await?;
    let tag = [(header::ETAG, tag_of(&subscription))];
    Ok((tag, created_or_ok(is_new, api.subscriptions.confirm(&caller, subscription).await?)))
}

pub(super) async fn delete(api: ApiState, caller: Caller, Path(id): Path, headers: HeaderMap) -> Result<StatusCode> {
    api.subscriptions.unsubscribe(&caller, &id, expected(&headers)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn load(
    api: ApiState,
    caller: Caller,
    Query(bulk): Query<Bulk>,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>> {
    caller.confinement()?;
    refuse_unknown(&pairs, &["name", "subscriber", "select", "version", "replace"])?;
    let _turn = api.uploads.take(&caller).await;
    let (bytes, _room) = body::read(&api, &headers, body, Limit::for_bulk(&api, &caller)).await?;
    let is_toml =
        headers.get(header::CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"application/toml"));
    let (count, warnings) = api.subscriptions.load(&caller, bulk, bytes, is_toml).await?;
    Ok(Json(if warnings.is_empty() {
        json!({"loaded": count})
    } else {
        json!({"loaded": count, "warnings": warnings})
    }))
}
