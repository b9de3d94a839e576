//! The command line's HTTP client.

use crate::broker::support::web::{RequestError, USER_AGENT, prepare_tls};
use reqwest::blocking::{Client, ClientBuilder, Response};
use reqwest::header::ACCEPT_ENCODING;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(30);

/// The time limit holds for each read, not for the whole answer.
pub(super) fn client(timeout: Duration) -> ClientBuilder {
    prepare_tls();
    Client::builder().user_agent(USER_AGENT).connect_timeout(TIMEOUT).timeout(timeout)
}

/// The body comes as it was sent, since reqwest's own gzip would end with the first member.
pub(super) fn get(url: &str) -> Result<Response, RequestError> {
    let response = client(TIMEOUT).build().and_then(|client| client.get(url).header(ACCEPT_ENCODING, "gzip").send());
    response.and_then(Response::error_for_status).map_err(RequestError::from)
}
