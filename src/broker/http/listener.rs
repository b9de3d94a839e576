//! Accepting connections, with TLS or without.

use super::problem::Problem;
use super::tls::Tls;
use crate::broker::settings::Settings;
use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use hyper::body::{Body as _, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

/// How long a TLS handshake or a request's headers may take. It also ends a connection that is idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(60);
/// The size of a connection's buffer, which a request's headers must fit.
const BUFFER_SIZE: usize = 64 << 10;
/// How long a request waits for a broker that is still starting.
const START_PATIENCE: Duration = Duration::from_secs(10);
/// How long the rest of a refused request is read and dropped. Closing at once would reset the connection,
/// and the client might never see the answer.
const LINGER: Duration = Duration::from_secs(2);

const EVENTS: &str = "text/event-stream";

/// The routes, which are `None` until the broker has started.
type Apps = watch::Receiver<Option<Router>>;

pub(in crate::broker) struct Listener {
    socket: TcpListener,
    tls: Tls,
    connections: Arc<Semaphore>,
}

#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum ListenError {
    #[error("--listen {0}: expected an address and a port, such as 127.0.0.1:7457")]
    Address(String),
    #[error("cannot listen on {0}: {1}")]
    Bind(SocketAddr, std::io::Error),
}

impl Listener {
    pub async fn resolve(settings: &Settings) -> Result<SocketAddr, ListenError> {
        let found = tokio::net::lookup_host(&settings.listen)
            .await
            .ok()
            .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
        found.ok_or_else(|| ListenError::Address(settings.listen.clone()))
    }

    pub fn bind(address: SocketAddr, tls: Tls, settings: &Settings) -> Result<Listener, ListenError> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.and_then(|socket| {
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            socket.listen(4096)
        });
        let socket = socket.map_err(|error| ListenError::Bind(address, error))?;
        Ok(Listener { socket, tls, connections: Arc::new(Semaphore::new(settings.max_connections as usize)) })
    }

    pub fn url(&self) -> std::io::Result<String> {
        Ok(format!("{}://{}", if self.tls.acceptor().is_some() { "https" } else { "http" }, self.socket.local_addr()?))
    }

    /// Returns once the broker stops and every request has been answered.
    pub async fn serve(self, apps: Apps, stopping: CancellationToken) {
        let tasks = TaskTracker::new();
        let accept = || async { (self.connections.clone().acquire_owned().await, self.socket.accept().await) };
        while let Some((turn, accepted)) = stopping.run_until_cancelled(accept()).await {
            let Ok((stream, _)) = accepted.inspect_err(|error| tracing::warn!("cannot accept a connection: {error}"))
            else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let tls = self.tls.acceptor();
            let apps = apps.clone();
            let stopping = stopping.clone();
            tasks.spawn(async move {
                match tls {
                    None => converse(stream, apps, stopping).await,
                    Some(tls) => {
                        if let Some(Ok(Ok(stream))) =
                            stopping.run_until_cancelled(timeout(HEADER_TIMEOUT, tls.accept(stream))).await
                        {
                            converse(stream, apps, stopping).await;
                        }
                    }
                }
                drop(turn);
            });
        }
        drop(self.socket);
        tasks.close();
        tasks.wait().await;
    }
}

async fn converse(mut stream: impl AsyncRead + AsyncWrite + Unpin, apps: Apps, stopping: CancellationToken) {
    let has_unread_body = Arc::new(AtomicBool::new(false));
    answer_requests(&mut stream, apps, &has_unread_body, &stopping).await;
    if has_unread_body.load(Ordering::Relaxed) {
        stopping.run_until_cancelled(timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink()))).await;
    }
}

/// A body that keeps `is_unread` set until it has been read to its end.
fn watched(body: Incoming, is_unread: &Arc<AtomicBool>) -> Body {
    is_unread.store(!body.is_end_stream(), Ordering::Relaxed);
    let is_unread = is_unread.clone();
    let end = stream::poll_fn(move |_| {
        is_unread.store(false, Ordering::Relaxed);
        Poll::Ready(None)
    });
    Body::from_stream(Body::new(body).into_data_stream().chain(end))
}

async fn answer_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    apps: Apps,
    has_unread_body: &Arc<AtomicBool>,
    stopping: &CancellationToken,
) {
    let service = hyper::service::service_fn(|request: hyper::Request<Incoming>| {
        let response = respond(request.map(|body| watched(body, has_unread_body)), apps.clone());
        async move {
            let mut response = response.await;
            // No further request can follow a body that was not read, and the client must know before it sends one.
            if has_unread_body.load(Ordering::Relaxed) {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, std::convert::Infallible>(response)
        }
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(BUFFER_SIZE);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // An error here only means that the client has gone.
        let _ = connection.await;
    }
}

async fn respond(request: hyper::Request<Body>, mut apps: Apps) -> Response {
    let mut app = apps.borrow().clone();
    if app.is_none() && !super::is_probe(&request) {
        app = timeout(START_PATIENCE, apps.wait_for(Option::is_some)).await.ok().and_then(|app| app.ok()?.clone());
    }
    let is_event_source = request.uri().path().ends_with("/events")
        && request.headers().get(header::ACCEPT).is_some_and(|accepted| accepted == EVENTS);
    let response = match app {
        Some(app) => app.oneshot(request).await.into_response(),
        None if request.uri().path() == "/healthz" => "ok\n".into_response(),
        None => Problem::unavailable("the broker is still starting").into_response(),
    };
    if !is_event_source || response.status() != StatusCode::SERVICE_UNAVAILABLE {
        return response;
    }
    // An EventSource gives up for good on an error, but comes back after a stream that ends. Any page may read this.
    let headers = [
        (header::CONTENT_TYPE, EVENTS),
        (header::CACHE_CONTROL, "no-store"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    ];
    (headers, ": the broker is not ready\nretry: 1000\n\n").into_response()
}
