//! CORS, for the origins that `--allow-origin` names.

use super::ApiState;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const METHODS: &str = "GET, POST, PUT, DELETE";
const HEADERS: &str = "Authorization, Cache-Control, Content-Encoding, Content-Location, Content-Type, \
                       Idempotency-Key, If-None-Match, Last-Event-ID, traceparent, tracestate";
/// How many seconds a browser may keep the answer to a preflight.
const MAX_AGE: &str = "600";

/// Answers an allowed origin's preflights, which carry no token, and lets its pages read all other answers.
pub(super) async fn allow_origins(api: ApiState, request: Request, next: Next) -> Response {
    let rules = api.access.rules();
    if !rules.allow_other_origins() {
        return next.run(request).await;
    }
    let origin = request.headers().get(header::ORIGIN).filter(|origin| rules.allow_origin(origin)).cloned();
    let is_preflight =
        request.method() == Method::OPTIONS && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    let mut response = if origin.is_some() && is_preflight {
        let allowed = [
            (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, HEADERS),
            (header::ACCESS_CONTROL_MAX_AGE, MAX_AGE),
        ];
        (StatusCode::NO_CONTENT, allowed).into_response()
    } else {
        next.run(request).await
    };
    let headers = response.headers_mut();
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("Retry-After"));
    }
    response
}
