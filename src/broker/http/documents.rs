//! Publishing.

use super::body::{self, Limit};
use super::problem::{Problem, Result};
use super::{Api, ApiState, Pairs, Query, namespaces_in, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::backend::Publication;
use crate::broker::router::Room;
use crate::broker::settings::Config;
use crate::input::{Format, Headers, Message, is_compressed};
use crate::intake::{Trailing, unpack};
use crate::{Recipe, RecipeOptions};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

const LONGEST_HEADER: usize = 1024;

fn header(headers: &HeaderMap, name: &str) -> Result<Option<String>> {
    let text = |value: &axum::http::HeaderValue| {
        value.to_str().ok().filter(|text| (1..=LONGEST_HEADER).contains(&text.len())).map(str::to_owned)
    };
    headers
        .get(name)
        .map(|value| {
            text(value)
                .ok_or_else(|| Problem::bad_request(format!("{name} must be 1 to {LONGEST_HEADER} ASCII characters")))
        })
        .transpose()
}

/// A request's body as it came, with the room that it holds.
pub(super) async fn message(api: &Api, headers: &HeaderMap, body: Body) -> Result<(Message, Room)> {
    let (bytes, room) = body::read_packed(api, headers, body, Limit::for_documents(api)).await?;
    let kept = Headers::among(headers.iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?))));
    Ok((
        Message { bytes: bytes.into(), charset: None, source: header(headers, "content-location")?, headers: kept },
        room,
    ))
}

/// The documents of a message, for which `room` grows.
pub(super) fn of(config: &Config, message: Message, recipe: &Recipe, room: &mut Room) -> Result<Vec<Message>> {
    let mut allowance = config.allowance(&message).taking_room(|bytes| room.grow(bytes).is_ok());
    let message = unpack(message, Trailing::Refused, &mut allowance)?;
    Ok(recipe.documents(&message, &config.limits, &mut allowance)?)
}

pub(super) async fn publish(
    api: ApiState,
    caller: Caller,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_publish()?;
    refuse_unknown(&pairs, &["split", "ns", "default-ns"])?;
    let (message, mut room) = message(&api, &headers, body).await?;
    let key = header(&headers, "idempotency-key")?;
    let split = pairs.iter().find(|pair| pair.0 == "split").map(|pair| pair.1.clone());
    let (is_split, config) = (split.is_some(), api.config.clone());
    let namespaces =
        config.defaults.namespaces.overlaid(if is_split { namespaces_in(&pairs)? } else { Default::default() });
    let recipe = RecipeOptions { split, ..RecipeOptions::default() }.recipe(
        &namespaces,
        Format::Auto,
        config.settings.lenient,
    )?;
    let is_quick = !is_split && !is_compressed(&message.bytes);
    let make = move || of(&config, message, &recipe, &mut room).map(|documents| (documents, room));
    let (documents, room) = if is_quick { make()? } else { api.router.run(|_| make()).await?? };
    let key_of =
        |number| key.as_ref().map(|key| if is_split { format!("record {number} {key}") } else { format!("key {key}") });
    let documents = documents.into_iter().zip((0..).map(key_of)).collect();
    let receipts = api.log.publish(Publication { documents, room }).await?;
    let matches: Option<usize> = receipts.iter().map(|receipt| receipt.matches).sum();
    let mut answer = receipts.first().map_or(json!({"id": null}), |first| json!(first));
    if is_split {
        matches.into_iter().for_each(|matches| answer["matches"] = matches.into());
        answer["documents"] = json!(receipts);
    }
    Ok((if matches.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(answer)))
}
