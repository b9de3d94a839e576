//! A plain connection on which documents come in a row. Nothing is acknowledged, and the other side keeps nothing.

use super::endpoint::Socket;
use super::link::{Arrival, Broken, Consumer, Producer, Protocol, Rejection, Result};
use super::{OutletPlan, SourcePlan};
use crate::input::{Headers, ReadOptions, Reader};
use crate::xml::Unheeded;
use crate::{Input, Limits};
use bytes::{Bytes, BytesMut};
use futures_util::future::BoxFuture;
use std::cell::RefCell;
use std::io::{self, Read};
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

const READ_AT_ONCE: usize = 64 << 10;

pub(super) struct Tcp;

impl Protocol for Tcp {
    fn ports(&self) -> Option<[u16; 2]> {
        None
    }

    fn has_destinations(&self) -> bool {
        false
    }

    fn own_keys(&self) -> &'static [&'static str] {
        &[]
    }

    fn check_from(&self, _: &str) -> Result<(), Rejection> {
        Ok(())
    }

    fn check_to(&self, _: &str) -> Result<(), Rejection> {
        Err(Rejection::Unwritable("tcp:// is only for sources"))
    }

    fn receives(&self, _: &str, _: &str) -> bool {
        false
    }

    /// Each connection gets every document.
    fn is_exclusive(&self, _: &SourcePlan) -> bool {
        true
    }

    fn consume<'a>(&self, plan: &'a SourcePlan, _: &'a str) -> BoxFuture<'a, Result<Box<dyn Consumer>>> {
        Box::pin(async move {
            let (socket, _) = plan.endpoint.open().await?;
            let (sender, framed) = mpsc::channel(1);
            let connection = Connection { socket, runtime: Handle::current(), sender, largest: plan.largest_message };
            let options = ReadOptions::new(plan.recipe.format, None, plan.recipe.is_lenient);
            let (source, limits) = (plan.endpoint.url.clone(), plan.limits.clone());
            let thread = std::thread::Builder::new().name("twigcast-tcp".into());
            thread.spawn(move || connection.frame(options, &limits, &source)).map_err(Broken::new)?;
            Ok(Box::new(Framed(framed)) as Box<dyn Consumer>)
        })
    }

    fn produce<'a>(&self, _: &'a OutletPlan) -> BoxFuture<'a, Result<Box<dyn Producer>>> {
        Box::pin(async { Err(Broken::new("tcp:// is only for sources")) })
    }
}

/// It is read on a thread of its own, since finding a document's end takes a reader that may wait.
struct Connection {
    socket: Socket,
    runtime: Handle,
    sender: mpsc::Sender<Result<Vec<Arrival>>>,
    largest: usize,
}

/// What has been read, and is not yet handed on.
#[derive(Default)]
struct Held {
    bytes: BytesMut,
    arrivals: Vec<Arrival>,
    end: Option<Broken>,
}

struct Reading<'a>(&'a mut Connection, &'a RefCell<Held>);

impl Read for Reading<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Connection { socket, runtime, sender, largest }, held) = (&mut *self.0, &mut *self.1.borrow_mut());
        if held.end.is_some() {
            return Ok(0);
        }
        let room = buffer.len().min(READ_AT_ONCE);
        let read = runtime.block_on(async {
            let left = || Broken::new("the source has stopped");
            if !held.arrivals.is_empty() {
                sender.send(Ok(std::mem::take(&mut held.arrivals))).await.map_err(|_| left())?;
            }
            if held.bytes.len() > *largest {
                return Err(Broken::new("a document is over --max-body-size, so the next one cannot be found"));
            }
            tokio::select! {
                read = socket.read(&mut buffer[..room]) => match read {
                    Ok(0) => Err(Broken::new("it closed the connection")),
                    read => read.map_err(|error| Broken::new(format!("the connection failed: {error}"))),
                },
                () = sender.closed() => Err(left()),
            }
        });
        let count = read.map_err(|why| held.end = Some(why)).unwrap_or(0);
        held.bytes.extend_from_slice(&buffer[..count]);
        Ok(count)
    }
}

impl Connection {
    /// A broken document is handed on like any other, and is then set aside with its cause.
    fn frame(mut self, options: ReadOptions, limits: &Limits, source: &str) {
        let (held, mut reader, mut offset) = (RefCell::new(Held::default()), Reader::new(limits), 0);
        let mut input = Input::from_reader(Reading(&mut self, &held)).with(options).concatenated();
        while let Some(read) = reader.next(&mut input, 0, &mut Unheeded) {
            if read.is_err() {
                input.skip_broken();
            }
            let held = &mut *held.borrow_mut();
            let length = input.offset() - std::mem::replace(&mut offset, input.offset());
            let passed = held.bytes.split_to(held.bytes.len().min(length as usize));
            let bytes = if passed.contains(&0) { &passed } else { passed.trim_ascii_start() };
            held.arrivals.push(Arrival::new(Bytes::copy_from_slice(bytes), source.into(), None, Headers::default()));
        }
        drop(input);
        let Held { arrivals, end, .. } = held.into_inner();
        for last in [Ok(arrivals), Err(end.unwrap_or_else(|| Broken::new("what it sends cannot be read")))] {
            // Nobody listens once the source has stopped.
            let _ = self.sender.blocking_send(last);
        }
    }
}

struct Framed(mpsc::Receiver<Result<Vec<Arrival>>>);

impl Consumer for Framed {
    fn receive(&mut self, wants_more: bool) -> BoxFuture<'_, Result<Vec<Arrival>>> {
        Box::pin(async move {
            if !wants_more {
                std::future::pending::<()>().await;
            }
            self.0.recv().await.unwrap_or_else(|| Err(Broken::new("its reader has failed")))
        })
    }

    fn acknowledge(&mut self, _: usize) {}

    fn had_session(&self) -> Option<bool> {
        Some(false)
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }
}
