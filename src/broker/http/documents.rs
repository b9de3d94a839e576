//! Publishing.

use super::body::{self, Limit};
use super::problem::{Problem, Result};
use super::{Api, ApiState, Pairs, Query, namespaces_in, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::backend::Publication;
use crate::broker::router::Room;
use crate::broker::settings::Config;
use crate::broker::support::web;
use crate::input::{Bundle, Headers, Message, is_compressed};
use crate::intake::{Trailing, unpack};
use crate::{Recipe, RecipeDefaults, RecipeError, RecipeOptions};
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
    let all: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), web::header_text(value))).collect();
    let kept = Headers::among(all.iter().map(|(name, value)| (*name, &**value)), &api.router.kept_names, web::FRAMING);
    Ok((
        Message { bytes: bytes.into(), charset: None, source: header(headers, "content-location")?, headers: kept },
        room,
    ))
}

/// The documents of a message, for which `room` grows, and whether there might have been several.
pub(super) fn of(config: &Config, message: Message, recipe: &Recipe, room: &mut Room) -> Result<(Vec<Message>, bool)> {
    let mut allowance = config.allowance(&message).taking_room(|bytes| room.grow(bytes).is_ok());
    let message = unpack(message, Trailing::Refused, &mut allowance)?;
    let gives_many = recipe.gives_many() || Bundle::in_memory(&message.bytes).is_some();
    Ok((recipe.documents(message, config.reading(), &mut allowance)?, gives_many))
}

pub(super) fn recipe_in(pairs: &Pairs, config: &Config) -> Result<Recipe> {
    let all = |name: &'static str| {
        pairs.iter().filter(move |pair| pair.0.replace('-', "_") == name).map(|pair| pair.1.clone())
    };
    let keep_ancestors = match all("keep_ancestors").next().as_deref() {
        None | Some("false") => false,
        Some("" | "true") => true,
        Some(_) => return Err(Problem::bad_request("keep_ancestors is true or false")),
    };
    let (split, unwrap, keep, include) =
        (all("split").next(), all("unwrap").next(), all("keep").collect(), all("include").collect());
    let mut defaults = RecipeDefaults { lenient: config.settings.lenient, ..RecipeDefaults::default() };
    if split.is_some() || unwrap.is_some() {
        let namespaces = config.defaults.namespaces.overlaid(namespaces_in(pairs)?);
        defaults = RecipeDefaults { namespaces, lenient: defaults.lenient, ..config.defaults.for_recipes() };
    }
    let options = RecipeOptions { split, unwrap, keep, keep_ancestors, include, ..RecipeOptions::default() };
    options.recipe(&defaults).map_err(|error| match error {
        RecipeError::XPath(_, error) => error.into(),
        RecipeError::Other(why) => Problem::bad_request(why),
    })
}

pub(super) async fn publish(
    api: ApiState,
    caller: Caller,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_publish()?;
    refuse_unknown(
        &pairs,
        &["split", "unwrap", "keep", "keep_ancestors", "keep-ancestors", "include", "ns", "default-ns"],
    )?;
    let (message, mut room) = message(&api, &headers, body).await?;
    let key = header(&headers, "idempotency-key")?;
    let (recipe, config) = (recipe_in(&pairs, &api.config)?, api.config.clone());
    let is_quick =
        !recipe.gives_many() && !is_compressed(&message.bytes) && Bundle::in_memory(&message.bytes).is_none();
    let make = move || of(&config, message, &recipe, &mut room).map(|documents| (documents, room));
    let ((documents, is_split), room) = if is_quick { make()? } else { api.router.run(|_| make()).await?? };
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
