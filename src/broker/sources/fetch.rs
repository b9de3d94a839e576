//! Fetching a feed or a link as a good client does.

use crate::broker::error::Error;
use crate::broker::outbound::{Asking, Outbound, UrlError, parse_url};
use crate::broker::router::Room;
use crate::broker::support::web::retry_after;
use crate::broker::support::{time, web};
use crate::input::Message;
use crate::limits::exceeded;
use crate::lock;
use hashbrown::HashMap;
use reqwest::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, LOCATION};
use reqwest::{Method, Response, StatusCode, Url};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MOST_REDIRECTS: usize = 8;
/// Requests at once to one host. Feeds that timed out last time have a lane of their own, so that
/// they delay no others.
const PER_HOST: usize = 6;
const PER_HOST_WHEN_SLOW: usize = 2;

/// How long a host is left alone after a 429 that names no time.
const USUAL_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Hosts {
    lanes: Mutex<HashMap<(String, bool), Arc<Semaphore>>>,
    /// Until when each is left alone.
    pauses: Mutex<HashMap<String, i64>>,
}

impl Hosts {
    /// Fails while the host is left alone.
    pub async fn turn(&self, url: &Url, is_slow: bool) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        let host = url.origin().ascii_serialization();
        let new = || Arc::new(Semaphore::new(if is_slow { PER_HOST_WHEN_SLOW } else { PER_HOST }));
        let lane = lock(&self.lanes).entry((host.clone(), is_slow)).or_insert_with(new).clone();
        let turn = lane.acquire_owned().await.ok();
        match lock(&self.pauses).get(&host).filter(|&&until| until > time::now()) {
            Some(&until) => Err(Failure {
                wait: Some(time::until(until)),
                ..Failure::new("retry-after", "its host has answered 429 Too Many Requests, and is left alone")
            }),
            None => Ok(turn),
        }
    }

    fn pause(&self, url: &Url, wait: Duration) {
        lock(&self.pauses).insert(url.origin().ascii_serialization(), time::after(wait));
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Validators {
    etag: Option<String>,
    last_modified: Option<String>,
}

pub(super) struct Fetched {
    pub document: Message,
    pub validators: Validators,
    pub room: Room,
}

/// Why a poll or a link failed.
pub(super) struct Failure {
    /// One of a fixed few words, for the metrics.
    pub cause: &'static str,
    pub why: String,
    pub wait: Option<Duration>,
}

impl Failure {
    pub fn new(cause: &'static str, why: impl ToString) -> Failure {
        Failure { cause, why: why.to_string(), wait: None }
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Failure {
        let error: Error = error.into();
        Failure::new(error.cause(), error)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub url: &'a Url,
    /// Whether an operator wrote the URL, so that it may lead to a private address.
    pub is_trusted: bool,
    pub asking: &'a Asking,
    pub known: &'a Validators,
}

fn network_failure(error: reqwest::Error) -> Failure {
    Failure::new(if error.is_timeout() { "timeout" } else { "network" }, web::RequestError::from(error))
}

/// `None` if the feed has not changed.
pub(super) async fn fetch(
    outbound: &Outbound,
    hosts: &Hosts,
    request: Request<'_>,
    limit: usize,
    mut room: Room,
) -> Result<Option<Fetched>, Failure> {
    let mut response = follow(outbound, request).await?;
    match (response.status(), retry_after(response.headers())) {
        (StatusCode::NOT_MODIFIED, _) => return Ok(None),
        (status, _) if status.is_success() => {}
        (status, wait) => {
            if status == StatusCode::TOO_MANY_REQUESTS {
                hosts.pause(response.url(), wait.unwrap_or(USUAL_PAUSE));
            }
            return Err(Failure {
                cause: wait.map_or("status", |_| "retry-after"),
                why: format!("it answered {status}"),
                wait,
            });
        }
    }
    let text = |name| {
        response
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
            .filter(|value| value.len() <= 1024)
            .map(str::to_owned)
    };
    let validators = Validators { etag: text(ETAG), last_modified: text(LAST_MODIFIED) };
    // An unknown charset is ignored, since the document's own declaration may still name a known one.
    let charset = web::charset_of(response.headers()).ok().flatten();
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await.map_err(network_failure)?
    {
        room.grow(chunk.len())?;
        body.extend_from_slice(&chunk);
    }
    if body.len() > limit {
        return Err(Failure::new("limit", exceeded("its size", limit, "max-body-size")));
    }
    Ok(Some(Fetched { document: Message { bytes: body.into(), charset, ..Message::default() }, validators, room }))
}

/// A user and password follow a redirect only within their origin.
pub(super) fn with_credentials_of(url: &Url, mut next: Url) -> Url {
    if next.origin() == url.origin() && next.username().is_empty() && next.password().is_none() {
        // These fail only for a URL without a host.
        let _ = (next.set_username(url.username()), next.set_password(url.password()));
    }
    next
}

/// The operator's URL is trusted, and so is where a private server sends us. Once a public server
/// has answered, no private one is called.
async fn follow(
    outbound: &Outbound,
    Request { url, mut is_trusted, asking, known }: Request<'_>,
) -> Result<Response, Failure> {
    let mut url = url.clone();
    for _ in 0..=MOST_REDIRECTS {
        let mut request =
            outbound.request(Method::GET, url.clone(), is_trusted).map_err(|why| Failure::new("redirect", why))?;
        for (name, value) in [(IF_NONE_MATCH, &known.etag), (IF_MODIFIED_SINCE, &known.last_modified)] {
            request = value.iter().fold(request, |request, value| request.header(&name, value));
        }
        let response = request.headers(asking.headers_for(&url)).send().await.map_err(network_failure)?;
        let has_moved = response.status().is_redirection() && response.status() != StatusCode::NOT_MODIFIED;
        let location = response.headers().get(LOCATION).filter(|_| has_moved);
        let Some(location) = location.map(|value| String::from_utf8_lossy(value.as_bytes())) else {
            return Ok(response);
        };
        is_trusted &= response.remote_addr().is_some_and(|address| outbound.is_private(address.ip()));
        let next = url.join(&location).map_err(UrlError::Malformed).and_then(|next| parse_url(next.as_str()));
        let next = next.map_err(|why| Failure::new("redirect", format!("it redirects badly: {why}")))?;
        url = with_credentials_of(&url, next);
    }
    Err(Failure::new("redirect", format!("it redirects more than {MOST_REDIRECTS} times")))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::{Outbound, Request, follow};
    use axum::response::Redirect;
    use axum::routing::get;
    use std::net::IpAddr;
    use std::time::Duration;

    async fn serve(address: &str, router: axum::Router) -> std::net::SocketAddr {
        let listener = tokio::net::TcpListener::bind((address, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, router).into_future());
        address
    }

    /// Both servers are on loopback. For the test, 127.0.0.2 counts as public.
    #[tokio::test]
    async fn a_public_feed_cannot_redirect_to_a_private_address() {
        let to = |url: String| get(move || std::future::ready(Redirect::to(&url)));
        let site = |name: &'static str| axum::Router::new().route("/", get(name)).route("/moved", to("/".into()));
        let private = serve("127.0.0.1", site("private")).await;
        let routes = site("public")
            .route("/number", to(format!("http://{private}/")))
            .route("/name", to(format!("http://localhost:{}/", private.port())));
        let public = serve("127.0.0.2", routes).await;
        let outbound =
            Outbound::new(Duration::from_secs(30), |address| address != IpAddr::from([127, 0, 0, 2])).unwrap();
        let get = async |url: String| match follow(
            &outbound,
            Request {
                url: &url.parse().unwrap(),
                is_trusted: true,
                asking: &Default::default(),
                known: &Default::default(),
            },
        )
        .await
        {
            Ok(response) => response.text().await.unwrap(),
            Err(failure) => failure.why,
        };
        assert_eq!(get(format!("http://{private}/moved")).await, "private");
        assert_eq!(get(format!("http://{public}/moved")).await, "public");
        for path in ["number", "name"] {
            assert!(get(format!("http://{public}/{path}")).await.contains("--allow-private-urls"));
        }
    }
}
