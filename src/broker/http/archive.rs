//! The archive's routes. A subscribe token sees only what was delivered to its subscriber, and
//! what its restriction admits.

use super::problem::{Problem, Result};
use super::{Api, Pairs, Path, Query, Shared, namespaces_in, refuse_unknown};
use crate::broker::access::Caller;
use crate::broker::archive::{self, Archive};
use crate::broker::delivery::Document;
use crate::store::{self, Found, Scope, Store};
use crate::{Select, time, xpath};
use axum::Json;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;

/// A page ends with the document that takes it to this many documents, or past `PAGE_BYTES`.
const LONGEST_PAGE: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;

/// The archive, once it holds everything acknowledged so far.
async fn current(api: &Api) -> Result<&Archive> {
    let archive = api.archive.as_deref().ok_or_else(archive::absent)?;
    archive.reach(api.log.head().await?.position, Duration::from_secs(20)).await?;
    Ok(archive)
}

#[derive(Deserialize)]
pub(super) struct Search {
    xpath: String,
    select: Option<Select>,
    version: Option<xpath::XPathVersion>,
    limit: Option<usize>,
    /// The `next` of the page before.
    #[serde(default)]
    after: i64,
    since: Option<String>,
    until: Option<String>,
    source: Option<String>,
    matched: Option<String>,
}

pub(super) async fn query(
    api: Shared,
    caller: Caller,
    Query(search): Query<Search>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Value>> {
    let subscriber = caller.confinement()?.map(str::to_owned);
    let known =
        ["xpath", "select", "version", "limit", "after", "since", "until", "source", "matched", "ns", "default-ns"];
    refuse_unknown(&pairs, &known)?;
    let [since, until] = [search.since, search.until].map(|text| {
        text.map(|text| time::parse(&text).map_err(|error| Problem::bad_request(error.to_string()))).transpose()
    });
    let scope = Scope {
        from_position: search.after,
        since: since?,
        until: until?,
        source: search.source,
        matched: search.matched,
        subscriber,
    };
    let limits = api.config.limits.clone();
    let limit = search.limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
    let namespaces = api.config.namespaces.overlaid(namespaces_in(&pairs)?);
    let version = search.version.unwrap_or(api.config.xpath_version);
    let select = search.select.unwrap_or(Select::Text);
    let restrictions = api.router.restrictions.clone();
    let read = move |store: &Store| {
        let expr = xpath::parse_as(version, &search.xpath, &namespaces, &limits)?.expr;
        let mut documents = Vec::new();
        let mut bytes = 0;
        let mut next = None;
        let mut visit = |store: &Store, Found { record, selected }: Found| {
            if let Some(subscriber) = scope.subscriber.as_deref().filter(|name| restrictions.apply_to(name)) {
                let document = Document { bytes: store.bytes(&record)?.into(), charset: record.charset, source: None };
                if !restrictions.judge(&document).admits(subscriber) {
                    return Ok(true);
                }
            }
            bytes += selected.iter().map(String::len).sum::<usize>();
            let matches = store.matches(&record, scope.subscriber.as_deref())?;
            documents.push(json!({"doc": record.id, "selected": select.as_json(&selected), "time": time::format(record.time), "source": record.source, "matches": matches}));
            next = (documents.len() == limit || bytes > PAGE_BYTES).then(|| record.next_position());
            Ok(next.is_none())
        };
        let query = store::Query { expr: &expr, version, select: Some(select), scope: &scope, limits: &limits };
        let report = store.query(&query, Some(&mut visit))?;
        // A subscribe token gets no report, since its counts cover other subscribers' documents too.
        Ok(Json(
            json!({"documents": documents, "next": next, "explain": Some(report).filter(|_| scope.subscriber.is_none())}),
        ))
    };
    Ok(current(&api).await?.read(read).await?)
}

pub(super) async fn document(api: Shared, caller: Caller, Path(id): Path) -> Result<impl IntoResponse> {
    let scope = Scope { subscriber: caller.confinement()?.map(str::to_owned), ..Scope::default() };
    let missing = || Problem::not_found("the archive has no such document");
    let id = id.parse().map_err(|_| missing())?;
    let restrictions = api.router.restrictions.clone();
    let read = move |store: &Store| {
        let found = store.get(id, &scope)?;
        let found =
            found.map(|(record, bytes)| Document { bytes: bytes.into(), charset: record.charset, source: None });
        Ok(found.filter(|found| scope.subscriber.iter().all(|subscriber| restrictions.judge(found).admits(subscriber))))
    };
    let Document { bytes, charset, .. } = current(&api).await?.read(read).await?.ok_or_else(missing)?;
    let charset = charset.map(|charset| format!("; charset={}", charset.name())).unwrap_or_default();
    Ok(([(header::CONTENT_TYPE, format!("application/xml{charset}"))], bytes))
}

pub(super) async fn schema(api: Shared, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    Ok(current(&api).await?.read(|store| Ok(Json(json!(store.describe()?)))).await?)
}
