//! A lapin connection on a socket of the bridges' own, so that TLS is set up as for the other protocols.

use super::legible::Legible;
use crate::broker::bridges::endpoint::Endpoint;
use crate::broker::bridges::link::{Broken, Result};
use crate::lock;
use async_rs::traits::Reactor;
use async_rs::util::{DummyIO, RuntimeParts};
use async_rs::{Runtime, Tokio};
use futures_util::{AsyncRead, AsyncWrite, Stream};
use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::uri::{AMQPUri, SASLMechanism};
use lapin::{AsyncTcpStream, Channel, Connection, ConnectionProperties, ErrorKind};
use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

const HEARTBEAT_SECONDS: u16 = 15;

/// lapin takes the type of its socket from a reactor. This one has Tokio's timers, and opens nothing itself.
#[derive(Clone, Debug)]
struct Timers(Tokio);

impl Reactor for Timers {
    type TcpStream = Compat<Legible>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H>(&self, _: H) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        Err::<DummyIO, _>(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        self.0.sleep(span)
    }

    fn interval(&self, span: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(span)
    }

    fn tcp_connect_addr(&self, _: SocketAddr) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}

/// RabbitMQ refuses a message that is too large, or whose topic is forbidden, by closing the channel. An exchange
/// that is forbidden or gone is no fault of one message.
pub(super) fn broken(error: lapin::Error) -> Broken {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => Broken {
            why: format!("it answered: {}", refusal.get_message()),
            may_be_refusal: matches!(
                refusal.kind(),
                AMQPErrorKind::Soft(AMQPSoftError::PRECONDITIONFAILED | AMQPSoftError::CONTENTTOOLARGE)
                    | AMQPErrorKind::Hard(AMQPHardError::FRAMEERROR)
            ) || refusal.get_message().as_str().contains("access to topic"),
        },
        _ => Broken::new(format!("the connection failed: {error}")),
    }
}

/// `name` is shown in the server's list of connections.
pub(super) async fn open(endpoint: &Endpoint, name: &str) -> Result<(Connection, Channel)> {
    let (socket, login) = endpoint.open().await?;
    let mut uri = AMQPUri { vhost: endpoint.path.clone().unwrap_or("/".into()), ..AMQPUri::default() };
    uri.query.heartbeat = Some(HEARTBEAT_SECONDS);
    match login {
        Some(login) => {
            (uri.authority.userinfo.username, uri.authority.userinfo.password) = (login.username, login.password)
        }
        None if endpoint.has_client_certificate() => uri.query.auth_mechanism = Some(SASLMechanism::External),
        None => {}
    }
    let socket = Mutex::new(Some(Legible::new(socket)));
    let hand_over = async move |_, _| match lock(&socket).take() {
        Some(socket) => Ok(AsyncTcpStream::Plain(socket.compat())),
        None => Err(io::Error::from(io::ErrorKind::NotConnected).into()),
    };
    let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), Timers(Tokio::current())));
    let properties = ConnectionProperties::default().with_connection_name(format!("twigcast {name}").into());
    let connection = Connection::connector(uri, runtime, hand_over, properties).await.map_err(broken)?;
    let channel = connection.create_channel().await.map_err(broken)?;
    Ok((connection, channel))
}
