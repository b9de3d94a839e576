//! The files that are built into the program: the console and the API's description.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// The console may load scripts and styles only from the broker, and may not turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! console_file {
    ($name:literal, $kind:literal) => {
        (concat!("/console/", $name), $kind, include_str!(concat!("../console/", $name)))
    };
}

const FILES: [(&str, &str, &str); 17] = [
    ("/", "text/html", include_str!("../console/index.html")),
    ("/v1/openapi.json", "application/json", include_str!("openapi.json")),
    console_file!("style.css", "text/css"),
    console_file!("icon.svg", "image/svg+xml"),
    console_file!("main.js", "text/javascript"),
    console_file!("page.js", "text/javascript"),
    console_file!("api.js", "text/javascript"),
    console_file!("actions.js", "text/javascript"),
    console_file!("documents.js", "text/javascript"),
    console_file!("form.js", "text/javascript"),
    console_file!("playground.js", "text/javascript"),
    console_file!("subscriptions.js", "text/javascript"),
    console_file!("subscribers.js", "text/javascript"),
    console_file!("tail.js", "text/javascript"),
    console_file!("activity.js", "text/javascript"),
    console_file!("health.js", "text/javascript"),
    console_file!("archive.js", "text/javascript"),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, format!("{kind}; charset=utf-8")),
            (header::CONTENT_SECURITY_POLICY, POLICY.into()),
            (header::CACHE_CONTROL, "no-cache".into()),
        ];
        router.route(path, get((headers, text)))
    })
}
