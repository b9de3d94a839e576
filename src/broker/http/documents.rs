//! Publishing.

use super::body::{self, Limit};
use super::problem::{Problem, Result};
use super::{Api, Pairs, Query, Shared, namespaces_in, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::backend::Publication;
use crate::broker::delivery::{Carried, Document};
use crate::broker::router::Room;
use crate::xml::Parser;
use crate::{Input, SplitPath, web};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use std::sync::Arc;

const LONGEST_HEADER: usize = 1024;
/// What a record is taken to cost in the queue beyond its bytes.
const RECORD_BYTES: usize = 256;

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

pub(super) async fn document(api: &Api, headers: &HeaderMap, body: Body) -> Result<(Document, Room)> {
    let (bytes, room) = body::read(api, headers, body, Limit::for_documents(api)).await?;
    let charset = web::charset_of(headers)
        .map_err(|why| Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "encoding", why.to_string()))?;
    Ok((Document { bytes: bytes.into(), charset, source: header(headers, "content-location")? }, room))
}

fn split(api: &Api, dump: &Document, path: SplitPath, room: &mut Room) -> Result<Vec<Document>> {
    let mut input = Input::from_bytes(&dump.bytes).split(path);
    let mut parser = Parser::new(&api.config.limits, api.config.settings.lenient);
    parser.charset = dump.charset;
    let mut records = Vec::new();
    while let Some(record) = input.next_record(&parser).transpose()? {
        api.router.check_size("the size of the body and its records", room.bytes() + record.len() + RECORD_BYTES)?;
        room.grow(record.len() + RECORD_BYTES)?;
        records.push(Document { bytes: record.to_owned().into(), charset: None, source: dump.source.clone() });
    }
    Ok(records)
}

pub(super) async fn publish(
    api: Shared,
    caller: Caller,
    Query(pairs): Query<Pairs>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    caller.may_publish()?;
    refuse_unknown(&pairs, &["split", "ns", "default-ns"])?;
    let (document, mut room) = document(&api, &headers, body).await?;
    let key = header(&headers, "idempotency-key")?;
    let path = pairs.iter().find(|pair| pair.0 == "split");
    let documents = match path {
        None => vec![(document, key.map(|key| format!("key {key}")))],
        Some((_, path)) => {
            let path = SplitPath::parse(path, &api.config.namespaces.overlaid(namespaces_in(&pairs)?))?;
            let own = Arc::clone(&api);
            let split = api.router.run(move |_| split(&own, &document, path, &mut room).map(|records| (records, room)));
            let records;
            (records, room) = split.await??;
            records
                .into_iter()
                .zip(0..)
                .map(|(record, number)| (record, key.as_ref().map(|key| format!("record {number} {key}"))))
                .collect()
        }
    };
    let passed = ["Content-Type", "traceparent", "tracestate"].into_iter().skip(usize::from(path.is_some()));
    let headers = vec![Carried::among(passed.filter_map(|name| Some((name, headers.get(name)?.to_str().ok()?))))];
    let receipts = api.log.publish(Publication { documents, headers, room }).await?;
    let matches: Option<usize> = receipts.iter().map(|receipt| receipt.matches).sum();
    let mut answer = receipts.first().map_or(json!({"id": null}), |first| json!(first));
    if path.is_some() {
        matches.into_iter().for_each(|matches| answer["matches"] = matches.into());
        answer["documents"] = json!(receipts);
    }
    Ok((if matches.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(answer)))
}
