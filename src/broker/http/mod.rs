//! The HTTP API. Handlers check the caller's scope and translate; the broker does the work.

mod archive;
mod atom;
mod body;
mod bridges;
mod console;
mod cors;
mod deliveries;
mod documents;
mod events;
mod listener;
mod notices;
mod playground;
pub(super) mod problem;
mod subscribers;
mod subscriptions;
mod tls;

pub(super) use listener::Listener;
pub(super) use tls::{Certificate, Tls};

use super::access::{Access, Caller};
use super::archive::Archive;
use super::backend::{Log, Service};
use super::bridging::Bridges;
use super::budgets::Notices;
use super::settings::Config;
use super::sources::{Sources, feeds};
use super::subscribers::Subscribers;
use super::subscriptions::Subscriptions;
use super::turns::Turns;
use super::{outlets, router};
use crate::Matcher;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use problem::{Problem, Result};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

/// The parts of the broker that the handlers call.
pub(super) struct Api {
    pub config: Arc<Config>,
    pub access: Access,
    pub router: Arc<router::Router>,
    pub log: Arc<dyn Log>,
    pub service: Arc<dyn Service>,
    pub subscriptions: Arc<Subscriptions>,
    pub subscribers: Arc<Subscribers>,
    pub sources: Sources,
    pub bridges: Bridges,
    pub outlets: outlets::Context,
    pub archive: Option<Arc<Archive>>,
    pub notices: Arc<Notices>,
    /// A subscriber's turns to send the body of a change, which holds room in the queue.
    pub uploads: Turns,
    /// Its turns for dry runs, archive queries and its Atom feed.
    pub searches: Turns,
    pub idle_matchers: Mutex<Vec<Matcher>>,
    /// Asks for a reload, and is told the cause if that fails.
    pub reloads: mpsc::Sender<oneshot::Sender<std::result::Result<(), String>>>,
    /// When and why the last reload failed, until one succeeds.
    pub failed_reload: Mutex<Option<(i64, String)>>,
    /// Cancelled when the drain begins.
    pub stopping: CancellationToken,
}

type ApiState = axum::extract::State<Arc<Api>>;

pub(super) fn app(api: Arc<Api>) -> Router {
    use subscriptions as s;
    console::routes()
        .merge(bridges::routes())
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/v1/status", get(status))
        .route("/v1/health", get(health))
        .route("/v1/documents", post(documents::publish))
        .route("/v1/match", post(playground::dry_run))
        .route("/v1/explain", post(playground::explain))
        .route("/v1/subscriptions", get(s::list).post(s::load))
        .route("/v1/subscriptions/{id}", get(s::get).put(s::put).delete(s::delete))
        .route("/v1/subscribers", get(subscribers::list))
        .route("/v1/subscribers/{name}", get(subscribers::get).put(subscribers::put).delete(subscribers::delete))
        .route("/v1/subscribers/{name}/dead", get(subscribers::list_dead).delete(subscribers::delete_dead))
        .route("/v1/subscribers/{name}/dead/retry", post(subscribers::retry_dead))
        .route("/v1/subscribers/{name}/events", get(events::of_subscriber))
        .route("/v1/subscribers/{name}/feed", get(atom::feed))
        .route("/v1/subscribers/{name}/deliveries", get(deliveries::page))
        .route("/v1/deliveries/events", get(events::of_all))
        .route("/v1/reload", post(reload))
        .route("/v1/revisions/{revision}", get(archive::rules))
        .route("/v1/token", get(token))
        .route("/v1/events", get(events::of_xpath))
        .route("/v1/store/query", get(archive::query))
        .route("/v1/store/search", get(archive::search))
        .route("/v1/store/schema", get(archive::schema))
        .route("/v1/store/documents/{id}", get(archive::document))
        .fallback(async || Problem::not_found("there is no such route; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "request", "this route does not take this method")
        })
        .layer(middleware::from_fn_with_state(api.clone(), guard))
        .layer(middleware::from_fn_with_state(api.clone(), cors::allow_origins))
        .with_state(api)
}

/// An orchestrator asks these under whatever address it has for the process.
fn is_probe(request: &Request) -> bool {
    matches!(request.uri().path(), "/healthz" | "/readyz")
}

/// The name of the request's token and what it asks for, if that is a change. Publishing is none, nor is a dry run.
fn change_in(api: &Api, request: &Request) -> Option<(String, String)> {
    let path = request.uri().path();
    if request.method().is_safe() || matches!(path, "/v1/documents" | "/v1/match" | "/v1/explain") {
        return None;
    }
    let query = request.uri().query().into_iter().flat_map(|query| query.split('&'));
    let query: Vec<_> = query.filter(|pair| !pair.contains("token")).collect();
    let asked = format!("{} {path}{}{}", request.method(), if query.is_empty() { "" } else { "?" }, query.join("&"));
    Some((api.access.rules().name_of(bearer(request.headers()))?.into(), asked))
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, secret) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

/// Keeps foreign pages out, logs changes, counts problems, and tells browsers to run nothing that users sent.
async fn guard(api: ApiState, request: Request, next: Next) -> Response {
    let change = change_in(&api, &request);
    let mut response = match api.access.rules().check_origin(request.headers()) {
        Err(denied) if !is_probe(&request) => Problem::from(denied).into_response(),
        _ => next.run(request).await,
    };
    if let Some((token, change)) = change.filter(|_| response.status().is_success()) {
        tracing::info!(token, change, "a change was made through the API");
    }
    if let Some(Cause(cause)) = response.extensions().get() {
        api.router.metrics.count_error(cause);
    }
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static("default-src 'none'; sandbox"));
    response
}

#[derive(Clone)]
struct Cause(&'static str);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, [(header::CONTENT_TYPE, "application/problem+json")], self.to_json().to_string())
                .into_response();
        let extra = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::INSUFFICIENT_STORAGE => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response.headers_mut().extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response.extensions_mut().insert(Cause(self.cause));
        response
    }
}

/// The secret that a request came with.
struct Secret(Option<String>);

impl<S: Sync> FromRequestParts<S> for Secret {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Secret> {
        if let Some(secret) = bearer(&parts.headers) {
            return Ok(Secret(Some(secret.into())));
        }
        // EventSource and feed readers cannot send a header, so their routes take the token as a parameter.
        let takes_parameter = ["/events", "/feed"].iter().any(|end| parts.uri.path().ends_with(end))
            && parts.method == axum::http::Method::GET;
        let Query::<Pairs>(pairs) = Query::from_request_parts(parts, state).await?;
        Ok(Secret(pairs.into_iter().find(|pair| takes_parameter && pair.0 == "access_token").map(|pair| pair.1)))
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Caller> {
        let Secret(secret) = Secret::from_request_parts(parts, api).await?;
        Ok(api.access.rules().caller(secret.as_deref())?)
    }
}

/// Like axum's `Query`, but a bad query string is refused with a problem document.
struct Query<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Query<T>> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Query(query.0))
            .map_err(|error| Problem::bad_request(error.body_text().replace("Failed to deserialize", "in the")))
    }
}

/// Like axum's `Path` with one parameter, but a bad one is refused with a problem document.
struct Path(String);

impl<S: Send + Sync> FromRequestParts<S> for Path {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Path> {
        axum::extract::Path::from_request_parts(parts, state)
            .await
            .map(|path| Path(path.0))
            .map_err(|error| Problem::bad_request(error.body_text()))
    }
}

type Pairs = Vec<(String, String)>;

/// Refuses parameters that the route does not take. Ignoring a mistyped one would answer another question.
fn refuse_unknown(pairs: &Pairs, known: &[&str]) -> Result<()> {
    match pairs.iter().find(|pair| pair.0 != "access_token" && !known.contains(&&*pair.0)) {
        Some((name, _)) => {
            Err(Problem::bad_request(format!("{name:.40} is no parameter here; use {}", known.join(", "))))
        }
        None => Ok(()),
    }
}

/// The bindings in `ns=PREFIX=URI` and `default-ns=URI` parameters.
fn namespaces_in(pairs: &Pairs) -> Result<BTreeMap<String, String>> {
    let binding = |(name, value): &(String, String)| match name.as_str() {
        "ns" => Some(
            value
                .split_once('=')
                .map(|(prefix, uri)| (prefix.into(), uri.into()))
                .ok_or_else(|| Problem::bad_request("ns takes PREFIX=URI")),
        ),
        "default-ns" => Some(Ok((String::new(), value.clone()))),
        _ => None,
    };
    pairs.iter().filter_map(binding).collect()
}

/// The values in `var=NAME=VALUE` parameters, which are strings, and in `variables`, which is a JSON object.
fn variables_in(pairs: &Pairs) -> Result<crate::Variables> {
    let mut all = BTreeMap::new();
    for (name, value) in pairs {
        if name == "var" {
            let (name, text) = value.split_once('=').ok_or_else(|| Problem::bad_request("var takes NAME=VALUE"))?;
            all.insert(name.to_owned(), serde_json::Value::from(text));
        } else if name == "variables" {
            let object = serde_json::from_str::<BTreeMap<_, _>>(value);
            all.extend(object.map_err(|why| Problem::bad_request(format!("variables takes a JSON object: {why}")))?);
        }
    }
    all.try_into().map_err(Problem::bad_request)
}

async fn readiness(api: ApiState) -> Result<&'static str> {
    match api.stopping.is_cancelled().then(|| "it is stopping".into()).or_else(|| api.service.trouble()) {
        None => Ok("ready\n"),
        Some(why) => Err(Problem::unavailable(format!("the broker is not ready: {why}"))),
    }
}

async fn metrics(api: ApiState, caller: Caller) -> Result<impl IntoResponse> {
    caller.may_monitor()?;
    api.outlets.update_gauges().await;
    api.bridges.update_gauges();
    api.router.metrics.archive_bytes.set(api.archive.as_ref().map_or(0, |archive| archive.bytes_on_disk() as i64));
    api.router.metrics.suspended.set(api.router.live.snapshot().suspended().count() as i64);
    Ok((
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        api.router.metrics.to_prometheus(api.router.live.snapshot().len(), api.router.queue.queued_bytes()),
    ))
}

async fn status(api: ApiState, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    let filter = api.router.live.snapshot();
    let mut status = api.router.metrics.to_json(filter.len());
    status["revision"] = api.router.revisions.of(&filter).into();
    Ok(Json(status))
}

/// What the caller's token may do, and the version of the XPaths that name none.
async fn token(api: ApiState, caller: Caller, Secret(secret): Secret) -> Json<Value> {
    let (rules, subscriber) = (api.access.rules(), caller.confinement().ok().flatten());
    let scope = match caller {
        Caller::Admin => "admin",
        Caller::Publisher => "publish",
        Caller::Monitor => "metrics",
        Caller::Subscriber { .. } => "subscribe",
    };
    let (name, version) = (rules.name_of(secret.as_deref()), api.config.defaults.version);
    Json(json!({"name": name, "scope": scope, "subscriber": subscriber, "xpath_version": version}))
}

async fn reload(api: ApiState, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    let (reply, answer) = oneshot::channel();
    let stopping = || Problem::unavailable("the broker is stopping");
    api.reloads.send(reply).await.map_err(|_| stopping())?;
    answer.await.map_err(|_| stopping())?.map_err(Problem::bad_request)?;
    Ok(Json(json!({"revision": api.router.revisions.of(&api.router.live.snapshot())})))
}

async fn health(api: ApiState, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    let mut webhooks = Vec::new();
    for (name, _) in api.subscribers.list().await? {
        webhooks.extend(api.subscribers.describe(&name).await?.filter(|subscriber| subscriber["webhook"].is_string()));
    }
    let (sources, outlets) = api.bridges.health().await?;
    let mut health = json!({"feeds": api.sources.statuses(feeds::KIND).await?, "webhooks": webhooks});
    for (kind, bridges) in [("sources", sources), ("outlets", outlets)].into_iter().filter(|kind| !kind.1.is_empty()) {
        health[kind] = json!(bridges);
    }
    if let Some((time, error)) = crate::lock(&api.failed_reload).clone() {
        health["reload"] = json!({"state": "failed", "error": error, "time": super::support::time::format(time)});
    }
    if let Some(archive) = &api.archive {
        health["archive"] = archive.health();
    }
    Ok(Json(health))
}
