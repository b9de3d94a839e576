//! Making a message into the documents that are published for it.

use crate::broker::bridges::SourcePlan;
use crate::broker::bridges::link::Arrival;
use crate::broker::delivery::{Carried, Document};
use crate::broker::settings::Config;
use crate::broker::short_hash;
use crate::limits::exceeded;
use crate::web::charset_in;
use crate::xml::{Parser, TagKind, Tags, Unheeded};
use crate::{Input, Namespaces, SplitPath};

/// A message's records repeat its namespaces and expand its entities. They may have so many times its size.
const MOST_GROWTH: usize = 64;

/// A message as the log takes it.
pub(super) struct Prepared {
    /// Each with its idempotency key, if it has one.
    pub documents: Vec<(Document, Option<String>)>,
    pub headers: Carried,
}

/// What is the same each time that a message comes. Publishers do reuse ids, so the topic and the body are part of it.
pub(super) fn key(plan: &SourcePlan, arrival: &Arrival) -> Option<String> {
    let id = arrival.id.as_ref().filter(|id| !id.is_empty())?;
    // Ids that count upwards keep their keys together in the log's index, so the id's start stays as it is.
    let start: String = id.chars().take(80).filter(char::is_ascii_graphic).collect();
    let whole = [id.as_bytes(), arrival.source.as_bytes(), &arrival.body].join(&0);
    Some(format!("source {} {start} {}", plan.name, short_hash(&whole)))
}

fn records(whole: &Document, path: SplitPath, parser: &Parser, config: &Config) -> Result<Vec<Document>, String> {
    let most = config.settings.max_queue_size.min(MOST_GROWTH.saturating_mul(whole.bytes.len() + 1024));
    let mut input = Input::from_bytes(&whole.bytes).split(path);
    let (mut records, mut bytes) = (Vec::new(), 0);
    while let Some(record) = input.next_record(parser).transpose().map_err(|error| error.to_string())? {
        bytes += record.len();
        if bytes > most {
            return Err(format!("its records are over {MOST_GROWTH} times its size, or over --max-queue-size"));
        }
        records.push(Document { bytes: record.to_owned().into(), charset: None, source: whole.source.clone() });
    }
    // A root with nothing in it is an empty batch. Anything more suggests that the path is wrong.
    if records.is_empty()
        && Tags::new(&whole.bytes, 0).filter(|tag| matches!(tag.kind, TagKind::Start | TagKind::Empty)).count() > 1
    {
        return Err("split finds no record in it".into());
    }
    Ok(records)
}

/// An error says why the message cannot be read. Most are parsed only later, when they are filtered.
pub(super) fn prepare(
    plan: &SourcePlan,
    config: &Config,
    arrival: &Arrival,
    key: Option<&str>,
) -> Result<Prepared, String> {
    let settings = &config.settings;
    if arrival.body.len() > settings.max_body_size {
        return Err(exceeded("the size of a message", settings.max_body_size, "max-body-size"));
    }
    let mut headers = arrival.headers.clone();
    let charset = headers.content_type.as_deref().map_or(Ok(None), charset_in).map_err(|error| error.to_string())?;
    let whole = Document { bytes: arrival.body.clone(), charset, source: Some(arrival.source.clone()) };
    let parser = |lenient| {
        let mut parser = Parser::new(&config.limits, lenient);
        parser.charset = charset;
        parser
    };
    let path = match &plan.split {
        Some(path) => Some(path.clone()),
        None if plan.lenient == settings.lenient => None,
        None => match parser(false).read(&whole.bytes, &mut Unheeded) {
            Ok(()) => None,
            // The filter is strict, so it gets the root written anew, with its repairs.
            Err(_) if plan.lenient => {
                Some(SplitPath::parse("/*", &Namespaces::new()).map_err(|error| error.to_string())?)
            }
            Err(error) => return Err(error.to_string()),
        },
    };
    let Some(path) = path else { return Ok(Prepared { documents: vec![(whole, key.map(str::to_owned))], headers }) };
    // Records are in UTF-8, whatever their message was in.
    headers.content_type = headers.content_type.and_then(|it| Some(it.split(';').next()?.trim().to_owned()));
    let records = records(&whole, path, &parser(plan.lenient), config)?.into_iter().zip(0..);
    let documents = records.map(|(record, number)| (record, key.map(|key| format!("{key} {number}")))).collect();
    Ok(Prepared { documents, headers })
}
