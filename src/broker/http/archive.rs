//! The archive's routes. A subscribe token sees only what was delivered to its subscriber, and
//! what its restriction admits.

use super::problem::{Problem, Result};
use super::{Api, ApiState, Pairs, Path, Query, namespaces_in, refuse_unknown, variables_in};
use crate::broker::access::Caller;
use crate::broker::archive::{self, Archive, Shown};
use crate::broker::support::time;
use crate::store::{self, Found, Question, Scope, Store, Words};
use crate::subscription::Defaults;
use crate::{Select, xpath};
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
pub(super) struct ByXPath {
    xpath: String,
    version: Option<xpath::XPathVersion>,
}

#[derive(Deserialize)]
pub(super) struct ByWords {
    #[serde(alias = "q")]
    words: String,
}

enum Asked {
    XPath(Box<(xpath::Expr, crate::Subscription)>),
    Words(Words),
}

const PAGE_PARAMETERS: [&str; 7] = ["select", "limit", "after", "since", "until", "source", "matched"];

#[derive(Deserialize)]
pub(super) struct Page {
    select: Option<Select>,
    limit: Option<usize>,
    /// The `next` of the page before.
    #[serde(default)]
    after: i64,
    since: Option<String>,
    until: Option<String>,
    source: Option<String>,
    matched: Option<String>,
}

#[derive(serde::Serialize)]
pub(super) struct Answer {
    documents: Vec<Shown>,
    next: Option<i64>,
    explain: Option<store::Report>,
}

pub(super) async fn query(
    api: ApiState,
    caller: Caller,
    Query(by): Query<ByXPath>,
    Query(page): Query<Page>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Answer>> {
    refuse_unknown(
        &pairs,
        &[&["xpath", "version", "ns", "default-ns", "var", "variables"][..], &PAGE_PARAMETERS].concat(),
    )?;
    let config = api.config.clone();
    let namespaces = config.defaults.namespaces.overlaid(namespaces_in(&pairs)?);
    let variables = config.defaults.variables.clone().overlaid(variables_in(&pairs)?);
    let parse = move || {
        let defaults = Defaults { namespaces, variables, version: by.version.unwrap_or(config.defaults.version) };
        let expr = defaults.parse(&by.xpath, &config.limits)?.expr;
        Ok(Asked::XPath(Box::new((expr, defaults.subscription(String::new(), &by.xpath)))))
    };
    answer(&api, &caller, page, parse).await
}

pub(super) async fn search(
    api: ApiState,
    caller: Caller,
    Query(by): Query<ByWords>,
    Query(page): Query<Page>,
    Query(pairs): Query<Pairs>,
) -> Result<Json<Answer>> {
    refuse_unknown(&pairs, &[&["words", "q"][..], &PAGE_PARAMETERS].concat())?;
    let words = Words::of(&by.words).map_err(|error| Problem::bad_request(error.to_string()))?;
    answer(&api, &caller, page, || Ok(Asked::Words(words))).await
}

/// `ask` runs on the query's own thread.
async fn answer(
    api: &Api,
    caller: &Caller,
    page: Page,
    ask: impl FnOnce() -> crate::broker::error::Result<Asked> + Send + 'static,
) -> Result<Json<Answer>> {
    let subscriber = caller.confinement()?.map(str::to_owned);
    let [since, until] = [page.since, page.until].map(|text| {
        text.map(|text| time::parse(&text).map_err(|error| Problem::bad_request(error.to_string()))).transpose()
    });
    let scope = Scope {
        from_position: page.after,
        since: since?,
        until: until?,
        source: page.source,
        matched: page.matched,
        subscriber,
    };
    let limits = api.config.limits.clone();
    let limit = page.limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
    let select = page.select.unwrap_or(Select::Text);
    let restrictions = api.router.restrictions.clone();
    let turn = api.searches.take(caller).await;
    let read = move |store: &Store| {
        let _turn = turn;
        let asked = ask()?;
        let question = match &asked {
            Asked::XPath(asked) => Question::Recurring(&asked.0, &asked.1),
            Asked::Words(words) => Question::Words(words),
        };
        let mut documents = Vec::new();
        let mut bytes = 0;
        let mut next = None;
        let mut visit = |store: &Store, Found { record, selected, paths }: Found| {
            if let Some(subscriber) = scope.subscriber.as_deref().filter(|name| restrictions.apply_to(name)) {
                let document = store.message(&record)?;
                if !restrictions.judge(&document).admits(subscriber) {
                    return Ok(true);
                }
            }
            bytes += selected.iter().chain(&paths).map(String::len).sum::<usize>();
            let shown = Shown::of(&record, select, &selected, paths);
            documents.push(shown.with_details(store, &record, scope.subscriber.as_deref())?);
            next = (documents.len() == limit || bytes > PAGE_BYTES).then(|| record.next_position());
            Ok(next.is_none())
        };
        let query = store::Query { question, select: Some(select), scope: &scope, limits: &limits };
        let report = store.query(&query, Some(&mut visit))?;
        // A subscribe token gets no report, since its counts cover other subscribers' documents too.
        let explain = Some(report).filter(|_| scope.subscriber.is_none());
        Ok(Json(Answer { documents, next, explain }))
    };
    Ok(current(api).await?.read(read).await?)
}

pub(super) async fn document(api: ApiState, caller: Caller, Path(id): Path) -> Result<impl IntoResponse> {
    let scope = Scope { subscriber: caller.confinement()?.map(str::to_owned), ..Scope::default() };
    let missing = || Problem::not_found("the archive has no such document");
    let id = id.parse().map_err(|_| missing())?;
    let restrictions = api.router.restrictions.clone();
    let read = move |store: &Store| {
        let found = store.get(id, &scope)?;
        let found = found.map(|(record, bytes)| record.message(bytes));
        Ok(found.filter(|found| scope.subscriber.iter().all(|subscriber| restrictions.judge(found).admits(subscriber))))
    };
    let document = current(&api).await?.read(read).await?.ok_or_else(missing)?;
    Ok(([(header::CONTENT_TYPE, document.content_type())], document.bytes))
}

pub(super) async fn schema(api: ApiState, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    Ok(current(&api).await?.read(|store| Ok(Json(json!(store.describe()?)))).await?)
}

/// The rules of a revision, as a subscription file.
pub(super) async fn rules(api: ApiState, caller: Caller, Path(revision): Path) -> Result<impl IntoResponse> {
    caller.may_administer()?;
    let filter = api.router.live.snapshot();
    let rules = match revision == api.router.revisions.of(&filter) {
        true => Some(crate::broker::support::blocking(move || crate::broker::archive::rules_in(&filter)).await?),
        false => current(&api).await?.read(move |store| Ok(store.rules(&revision)?)).await?,
    };
    let rules = rules.ok_or_else(|| Problem::not_found("the archive has no such revision"))?;
    Ok(([(header::CONTENT_TYPE, "application/toml")], rules))
}
