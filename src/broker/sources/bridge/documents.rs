//! Making a message into the documents that are published for it.

use crate::broker::bridges::SourcePlan;
use crate::broker::bridges::link::Arrival;
use crate::broker::error::Error;
use crate::broker::settings::Config;
use crate::broker::support::short_hash;
use crate::input::{Format, Message, ReadOptions, Reader};
use crate::intake::{Trailing, Unreadable, collect_records, unpack};
use crate::json::without_blanks;
use crate::limits::exceeded;
use crate::xml::{TagKind, Tags, Unheeded};
use crate::{Namespaces, SplitPath};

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
    let mut recipe = plan.recipe.clone();
    let unpacked = unpack(message.clone(), Trailing::Refused, &mut allowance)?;
    let mut whole = unpacked.labelled(recipe.format, recipe.is_lenient, limits);
    let format = if recipe.format == Format::Json { Format::Json } else { whole.format() };
    // The filter reads as the broker's `--lenient` and the content type say. Where the source says otherwise, it looks
    // for faults itself.
    if recipe.split.is_none() && recipe.is_lenient != settings.lenient || format != whole.format() {
        let mut reader = Reader::new(limits);
        match reader.read(&whole.bytes, ReadOptions { format, ..whole.options(false) }, &mut Unheeded) {
            Ok(_) => {}
            Err(_) if recipe.is_lenient && format == Format::Json => {
                let repaired = reader.repaired_json(&whole.bytes, whole.charset).map_err(Unreadable::from)?;
                whole = collect_records(&whole, [repaired].into_iter(), &mut allowance)?.remove(0);
            }
            // As a record, the root is written anew with its repairs.
            Err(_) if recipe.is_lenient => recipe.split = SplitPath::parse("/*", &Namespaces::new()).ok(),
            Err(error) => return Err(Unreadable::from(error).into()),
        }
    }
    let documents = recipe.documents(&whole, limits, &mut allowance)?;
    if documents.is_empty() && !is_empty_batch(&whole) {
        return Err(Unfit::NoRecord);
    }
    let key_of = |number| key.map(|key| if recipe.gives_many() { format!("{key} {number}") } else { key.into() });
    Ok(documents.into_iter().zip((0..).map(key_of)).collect())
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
