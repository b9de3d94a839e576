//! What the program's HTTP clients and its server have in common.

use crate::Decompressor;
use crate::xml::{Charset, charset_named, names_utf32};
use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use std::fmt;
use std::io::Read;
use std::time::Duration;

pub(crate) const USER_AGENT: &str = concat!("twigcast/", env!("CARGO_PKG_VERSION"));
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);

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

#[derive(Debug, thiserror::Error)]
#[error("the charset {0:?} is not known")]
pub(crate) struct UnknownCharset(String);

/// The encoding that a `Content-Type` names.
pub(crate) fn charset_in(content_type: &str) -> Result<Option<Charset>, UnknownCharset> {
    let parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let mut labels = parameters
        .filter(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
        .map(|(_, label)| label.trim().trim_matches(['"', '\'']));
    labels
        .next()
        .filter(|label| !names_utf32(label))
        .map(|label| charset_named(label).ok_or_else(|| UnknownCharset(label.into())))
        .transpose()
}

pub(crate) fn charset_of(headers: &HeaderMap) -> Result<Option<Charset>, UnknownCharset> {
    headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).map_or(Ok(None), charset_in)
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

/// A client for the command line. The time limit holds for each read, not for the whole answer.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn blocking_client(timeout: Option<Duration>) -> reqwest::blocking::ClientBuilder {
    prepare_tls();
    reqwest::blocking::Client::builder().user_agent(USER_AGENT).connect_timeout(TIMEOUT).timeout(timeout)
}

#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn get(url: &str) -> Result<reqwest::blocking::Response, RequestError> {
    let response = blocking_client(Some(TIMEOUT))
        .build()
        .and_then(|client| client.get(url).header(ACCEPT_ENCODING, "gzip").send());
    response.and_then(reqwest::blocking::Response::error_for_status).map_err(RequestError::from)
}

/// An answer's body without its `Content-Encoding`. reqwest's own gzip would end with the first member.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn content(response: reqwest::blocking::Response) -> Box<dyn Read> {
    match response.headers().contains_key(CONTENT_ENCODING) {
        true => Box::new(Decompressor::new(response)),
        false => Box::new(response),
    }
}
