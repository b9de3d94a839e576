//! Making a message into the documents that are published for it.

use crate::broker::backend::KEY_OF_AN_ID;
use crate::broker::bridges::SourcePlan;
use crate::broker::bridges::link::Arrival;
use crate::broker::error::Error;
use crate::broker::settings::Config;
use crate::broker::sources::links;
use crate::broker::support::short_hash;
use crate::input::{Format, Message};
use crate::intake::{Trailing, Unreadable, unpack};
use crate::json::without_blanks;
use crate::limits::exceeded;
use crate::xml::{TagKind, Tags};

/// Why a message is set aside. Sending it again would change nothing.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unfit {
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("split finds no record in it")]
    NoRecord,
    #[error("it came from an outlet of this broker, so it is in a loop")]
    InLoop,
    #[error(transparent)]
    Unpublished(Error),
}

/// A message's documents, each with its idempotency key if it has one.
pub(super) type Prepared = Result<Vec<(Message, Option<String>)>, Unfit>;

/// What is the same each time that a message comes. Publishers do reuse ids, so the topic and the body are part of it.
pub(super) fn key(plan: &SourcePlan, Arrival { message, id }: &Arrival) -> Option<String> {
    let id = id.as_ref().filter(|id| !id.is_empty())?;
    // Ids that count upwards keep their keys together in the log's index, so the id's start stays as it is.
    let start: String = id.chars().take(80).filter(char::is_ascii_graphic).collect();
    let whole = [id.as_bytes(), message.source.as_deref().unwrap_or_default().as_bytes(), &message.bytes].join(&0);
    Some(format!("source {} {start} {}", plan.name, short_hash(&whole)))
}

pub(super) fn prepare(plan: &SourcePlan, config: &Config, message: &Message, key: Option<&str>) -> Prepared {
    let Config { settings, limits, .. } = config;
    if message.bytes.len() > settings.max_body_size {
        let why = exceeded("the size of a message", settings.max_body_size, "max-body-size");
        return Err(Unreadable::TooLarge(why).into());
    }
    let mut allowance = config.allowance(message);
    let recipe = &plan.recipe;
    let whole =
        unpack(message.clone(), Trailing::Refused, &mut allowance)?.labelled(recipe.format, recipe.is_lenient, limits);
    let documents = recipe.documents(whole.clone(), config.reading(), &mut allowance)?;
    if documents.is_empty() && (recipe.unwrap.is_some() || !is_empty_batch(&whole)) {
        return Err(Unfit::NoRecord);
    }
    let is_one = !recipe.gives_many() && documents.len() == 1;
    let mut prepared = Vec::new();
    for (number, document) in documents.into_iter().enumerate() {
        let ids = plan.id.as_ref().map(|id| id.of(document.document(settings.lenient), limits)).transpose()?;
        let own = ids
            .filter(|ids| !ids.is_empty())
            .map(|ids| format!("{KEY_OF_AN_ID}{}", long_hash(ids.join("\0").as_bytes())));
        let key = own.or(key.map(|key| if is_one { key.into() } else { format!("{key} {number}") }));
        let Some(follow) = &plan.follow else {
            prepared.push((document, key));
            continue;
        };
        let key = key.unwrap_or_else(|| format!("{:x}", fastrand::u128(..)));
        let keys = (0..).map(|number| Some(format!("{key} {number}")));
        prepared.extend(links::found_in(&document, follow, None, config.reading())?.into_iter().zip(keys));
    }
    Ok(prepared)
}

/// Publishers choose ids, so two must not be made to share a hash.
fn long_hash(bytes: &[u8]) -> String {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Whether it is a root with nothing in it, or JSON with an empty array. Anything else that gives no record suggests
/// that the path is wrong.
fn is_empty_batch(message: &Message) -> bool {
    if message.format() == Format::Json {
        let json = without_blanks(&message.text());
        return json == "{}" || json.contains("[]");
    }
    Tags::new(&message.bytes, 0).filter(|tag| matches!(tag.kind, TagKind::Start | TagKind::Empty)).nth(1).is_none()
}
