//! A socket with a buffer for each direction, and heart-beats. MQTT and STOMP put their packets through it.

use super::endpoint::Socket;
use super::link::{Broken, Result};
use bytes::{Buf, BytesMut};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

/// Room for at least this much is made before each read.
const READ_AT_ONCE: usize = 64 << 10;

struct Pulse {
    ticks: Interval,
    beat: &'static [u8],
    /// The silence after which the peer counts as gone, if it has promised to send something.
    patience: Option<Duration>,
}

pub(super) struct Wire {
    socket: Socket,
    /// The protocol bounds it, by refusing a packet that is too large.
    pub inbound: BytesMut,
    /// The messages in flight bound it.
    pub outbound: BytesMut,
    pulse: Option<Pulse>,
    last_heard: Instant,
}

fn failed(error: io::Error) -> Broken {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Broken::by_peer("it closed the connection"),
        io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
            Broken::by_peer(format!("it closed the connection: {error}"))
        }
        _ => Broken::new(format!("the connection failed: {error}")),
    }
}

impl Wire {
    pub fn new(socket: Socket) -> Wire {
        Wire { socket, inbound: BytesMut::new(), outbound: BytesMut::new(), pulse: None, last_heard: Instant::now() }
    }

    pub fn start_beating(&mut self, beat: &'static [u8], every: Duration, patience: Option<Duration>) {
        let mut ticks = interval_at(Instant::now() + every, every);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.pulse = Some(Pulse { ticks, beat, patience });
    }

    fn poll_write_all(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbound.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.outbound))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.outbound.advance(written),
            }
            // A beat that is behind a long message cannot be answered yet.
            if !self.outbound.is_empty() {
                self.last_heard = Instant::now();
            }
        }
        Pin::new(&mut self.socket).poll_flush(context)
    }

    /// Writes what is waiting, and returns once more has been read. Unless `may_read`, it returns only an error.
    /// It may be cancelled.
    pub async fn exchange(&mut self, may_read: bool) -> Result<()> {
        poll_fn(|context| {
            let mut is_due = false;
            while let Some(pulse) = &mut self.pulse
                && pulse.ticks.poll_tick(context).is_ready()
            {
                is_due = true;
                if self.outbound.is_empty() {
                    self.outbound.extend_from_slice(pulse.beat);
                }
            }
            let written = self.poll_write_all(context);
            if may_read {
                // This comes before a failed write is reported, since the peer may have said why it left.
                self.inbound.reserve(READ_AT_ONCE);
                if let Poll::Ready(read) = pin!(self.socket.read_buf(&mut self.inbound)).poll(context) {
                    self.last_heard = Instant::now();
                    let read = read
                        .and_then(|count| if count > 0 { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) });
                    return Poll::Ready(read.map_err(failed));
                }
            } else {
                self.last_heard = Instant::now();
            }
            match (written, self.pulse.as_ref().and_then(|pulse| pulse.patience)) {
                (Poll::Ready(Err(error)), _) => Poll::Ready(Err(failed(error))),
                (_, Some(patience)) if is_due && self.last_heard.elapsed() > patience => {
                    Poll::Ready(Err(Broken::new(format!("it has been silent for {} s", patience.as_secs()))))
                }
                _ => Poll::Pending,
            }
        })
        .await
    }

    /// Writes what is waiting, and waits for the peer to close. Closing with unread bytes would reset the
    /// connection, and the peer might not see the last of what was written.
    pub async fn close(mut self) {
        if self.socket.write_all(&self.outbound).await.is_ok() && self.socket.shutdown().await.is_ok() {
            let _ = tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await;
        }
    }
}
