//! The command line's HTTP client.

use crate::broker::support::web::{RequestError, USER_AGENT, prepare_tls};
use reqwest::Url;
use reqwest::blocking::{Client, ClientBuilder, Response};
use reqwest::header::ACCEPT_ENCODING;
use std::net::IpAddr;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(30);

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|it: IpAddr| it.is_loopback() || it.is_unspecified())
}

/// A client for this URL. The time limit holds for each read, not for the whole answer.
pub(super) fn client(url: &Url, timeout: Duration) -> ClientBuilder {
    prepare_tls();
    let builder = Client::builder().user_agent(USER_AGENT).connect_timeout(TIMEOUT).timeout(timeout);
    // A proxy cannot reach this machine's loopback, and would see the token.
    if is_loopback(url) { builder.no_proxy() } else { builder }
}

/// The body comes as it was sent, since reqwest's own gzip would end with the first member.
pub(super) fn get(url: &Url) -> Result<Response, RequestError> {
    // A machine without root certificates can still read plain HTTP.
    let client = client(url, TIMEOUT).build().or_else(|_| client(url, TIMEOUT).tls_certs_only([]).build());
    let response = client.and_then(|client| client.get(url.clone()).header(ACCEPT_ENCODING, "gzip").send());
    response.and_then(Response::error_for_status).map_err(RequestError::from)
}
