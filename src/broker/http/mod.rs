//! The HTTP API. Handlers check the caller's scope and translate; the broker does the work.

mod archive;
mod atom;
mod body;
mod console;
mod documents;
mod events;
mod listener;
mod playground;
mod subscriptions;

pub(super) use listener::Listener;

use super::Broker;
use super::access::Caller;
use super::problem::{Problem, Result};
use super::subscribers::{self, Subscriber};
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

type Shared = axum::extract::State<Arc<Broker>>;

pub(super) fn app(broker: Arc<Broker>) -> Router {
    use subscriptions as s;
    console::routes()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/v1/status", get(status))
        .route("/v1/health", get(health))
        .route("/v1/documents", post(documents::publish))
        .route("/v1/match", post(documents::dry_run))
        .route("/v1/explain", post(playground::explain))
        .route("/v1/subscriptions", get(s::list).post(s::load))
        .route("/v1/subscriptions/{id}", get(s::get).put(s::put).delete(s::delete))
        .route("/v1/subscribers/{name}", get(s::get_subscriber).put(s::put_subscriber).delete(s::delete_subscriber))
        .route("/v1/subscribers/{name}/events", get(events::of_subscriber))
        .route("/v1/subscribers/{name}/feed", get(atom::feed))
        .route("/v1/events", get(events::of_xpath))
        .route("/v1/store/query", get(archive::query))
        .route("/v1/store/schema", get(archive::schema))
        .route("/v1/store/documents/{id}", get(archive::document))
        .fallback(async || Problem::not_found("there is no such route; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "request", "this route does not take this method")
        })
        .layer(middleware::from_fn_with_state(broker.clone(), guard))
        .with_state(broker)
}

/// Keeps foreign pages out, counts problems, and tells browsers to run nothing that users sent.
async fn guard(broker: Shared, request: Request, next: Next) -> Response {
    let mut response = match broker.access.check_origin(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if let Some(Cause(cause)) = response.extensions().get() {
        broker.router.metrics.count_error(cause);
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

impl FromRequestParts<Arc<Broker>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, broker: &Arc<Broker>) -> Result<Caller> {
        let authorization =
            parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        if let Some((_, secret)) = authorization.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            return broker.access.caller(Some(secret.trim()));
        }
        // EventSource and feed readers cannot send a header.
        let takes_parameter = ["/events", "/feed"].iter().any(|end| parts.uri.path().ends_with(end))
            && parts.method == axum::http::Method::GET;
        let Query::<Pairs>(pairs) = Query::from_request_parts(parts, broker).await?;
        broker.access.caller(pairs.iter().find(|pair| takes_parameter && pair.0 == "access_token").map(|pair| &*pair.1))
    }
}

/// The query string, refused with a problem document.
struct Query<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Query<T>> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Query(query.0))
            .map_err(|error| Problem::bad_request(error.body_text().replace("Failed to deserialize", "in the")))
    }
}

/// A route's one parameter, refused with a problem document.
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

/// Ignoring a mistyped parameter would give another answer than was asked for.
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

async fn readiness(broker: Shared) -> Result<&'static str> {
    if broker.backend.is_ready() && !broker.stopping.is_cancelled() {
        Ok("ready\n")
    } else {
        Err(Problem::unavailable("the broker is not ready"))
    }
}

async fn metrics(broker: Shared, caller: Caller) -> Result<impl IntoResponse> {
    caller.may_administer()?;
    Ok((
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        broker.router.metrics.to_prometheus(&broker.router),
    ))
}

async fn status(broker: Shared, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer().map(|()| Json(broker.router.metrics.to_json(&broker.router)))
}

async fn health(broker: Shared, caller: Caller) -> Result<Json<Value>> {
    caller.may_administer()?;
    let mut webhooks = Vec::new();
    for (name, stored) in broker.backend.records(subscribers::KIND).await? {
        if let Some(subscriber) = stored.decoded::<Subscriber>()?.filter(|subscriber| subscriber.webhook.is_some()) {
            webhooks.push(subscriptions::describe_subscriber(&broker, &name, &subscriber).await?);
        }
    }
    Ok(Json(json!({"feeds": broker.feed_statuses().await?, "webhooks": webhooks})))
}
