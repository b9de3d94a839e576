//! What the program's HTTP clients and its server have in common.

use crate::input::{UnknownCharset, charset_in};
use crate::xml::Charset;
use reqwest::Url;
use reqwest::header::{CONTENT_TYPE, HeaderMap, RETRY_AFTER};
use std::fmt;
use std::time::{Duration, SystemTime};

pub(crate) const USER_AGENT: &str = concat!("twigcast/", env!("CARGO_PKG_VERSION"));

/// Chooses the cryptography for all TLS. It must run before any client or server is made.
pub(crate) fn prepare_tls() {
    // It fails only if it has run before.
    let _ = cryptography().install_default();
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the NATS client and the signatures use it too"
)]
pub(crate) fn cryptography() -> tokio_rustls::rustls::crypto::CryptoProvider {
    tokio_rustls::rustls::crypto::ring::default_provider()
}

pub(crate) fn charset_of(headers: &HeaderMap) -> Result<Option<Charset>, UnknownCharset> {
    headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).map_or(Ok(None), charset_in)
}

/// The URL without its user and password, for logs and for subscribers.
pub(crate) fn without_credentials(url: &Url) -> String {
    let mut url = url.clone();
    let _ = (url.set_username(""), url.set_password(None));
    url.into()
}

/// How long the server asks to be left alone, up to a day.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until).map(|wait| wait.min(Duration::from_secs(24 * 3600)))
}

/// A request that failed. It displays with all its causes, since only the innermost says what
/// happened, and without the URL, which may hold a secret.
#[derive(Debug)]
pub(crate) struct RequestError(reqwest::Error);

impl From<reqwest::Error> for RequestError {
    fn from(error: reqwest::Error) -> RequestError {
        RequestError(error.without_url())
    }
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let causes = std::iter::successors(Some(&self.0 as &dyn std::error::Error), |error| error.source());
        let mut messages: Vec<String> = causes.map(ToString::to_string).collect();
        messages.dedup();
        f.write_str(&messages.join(": "))
    }
}

impl std::error::Error for RequestError {}

/// The headers that mean something to HTTP itself, or to the broker's API.
pub(in crate::broker) const FRAMING: &[&str] = &[
    "host",
    "connection",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "te",
    "trailer",
    "upgrade",
    "expect",
    "accept-encoding",
    "idempotency-key",
    "webhook-*",
];

/// A header's value as UTF-8, or failing that as Latin-1.
pub(in crate::broker) fn header_text(value: &reqwest::header::HeaderValue) -> std::borrow::Cow<'_, str> {
    let bytes = value.as_bytes();
    str::from_utf8(bytes).map_or_else(|_| encoding_rs::mem::decode_latin1(bytes), Into::into)
}
