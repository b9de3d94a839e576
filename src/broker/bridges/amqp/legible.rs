//! Making what a server sends legible to lapin.
//!
//! AMQP's short strings may hold any bytes, but lapin ends the connection at one that is not UTF-8. The message would
//! come again and again, and block those behind it. So such strings are rewritten before lapin sees them.

use crate::broker::bridges::endpoint::Socket;
use crate::broker::support::short_hash;
use bytes::{Buf, BytesMut};
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

const METHOD: u8 = 1;
const CONTENT_HEADER: u8 = 2;
const BODY: u8 = 3;
const HEARTBEAT: u8 = 8;
/// The class and the method of `basic.deliver`.
const DELIVER: [u8; 4] = [0, 60, 0, 60];
/// A frame's kind, channel and size stand before its payload, and one byte after it.
const HEAD: usize = 7;
/// A larger frame is passed on as it is.
const LARGEST_REWRITTEN: usize = 16 << 20;
const READ_AT_ONCE: usize = 64 << 10;

#[derive(Clone, Copy)]
enum Property {
    Text,
    Table,
    Fixed(usize),
}

/// From the content type to the cluster's id, in the order of their flags.
const PROPERTIES: [Property; 14] = {
    use Property::{Fixed, Table, Text};
    [Text, Text, Table, Fixed(1), Fixed(1), Text, Text, Text, Text, Fixed(8), Text, Text, Text, Text]
};

/// Takes bytes that have their length before them, in so many bytes.
fn counted<'a>(rest: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = rest.split_off(..width)?.get_uint(width);
    rest.split_off(..length as usize)
}

fn put_counted(out: &mut Vec<u8>, width: usize, bytes: &[u8]) {
    out.extend_from_slice(&(bytes.len() as u64).to_be_bytes()[8 - width..]);
    out.extend_from_slice(bytes);
}

/// A string that is not UTF-8 is spelled in hexadecimal, or hashed if that is too long. So different ids stay different.
fn copy_text(rest: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    match counted(rest, 1)? {
        text if str::from_utf8(text).is_ok() => put_counted(out, 1, text),
        bytes if bytes.len() > 127 => put_counted(out, 1, short_hash(bytes).as_bytes()),
        bytes => {
            put_counted(out, 1, &bytes.iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect::<Vec<_>>())
        }
    }
    Some(())
}

/// Copies a table's entries whose values are strings, since no others are read. It ends at a type that it does not know.
fn copy_strings(mut table: &[u8], out: &mut Vec<u8>) -> Option<()> {
    loop {
        let entry = table;
        let name = counted(&mut table, 1)?;
        let kind = *table.split_off_first()?;
        match kind {
            b'S' | b'x' | b'A' | b'F' => counted(&mut table, 4),
            b'V' => table.split_off(..0),
            b't' | b'b' | b'B' => table.split_off(..1),
            b's' | b'u' | b'U' => table.split_off(..2),
            b'I' | b'i' | b'f' => table.split_off(..4),
            b'D' => table.split_off(..5),
            b'l' | b'L' | b'd' | b'T' => table.split_off(..8),
            _ => None,
        }?;
        if kind == b'S' && str::from_utf8(name).is_ok() {
            out.extend_from_slice(&entry[..entry.len() - table.len()]);
        }
    }
}

/// A frame's new payload. `None` if it stays as it is.
fn rewritten(kind: u8, mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(rest.len());
    if kind == METHOD {
        out.extend_from_slice(rest.split_off(..4).filter(|method| *method == DELIVER)?);
        // The consumer's tag, the delivery's tag and flag, the exchange and the routing key.
        copy_text(&mut rest, &mut out)?;
        out.extend_from_slice(rest.split_off(..9)?);
        copy_text(&mut rest, &mut out)?;
        return copy_text(&mut rest, &mut out).map(|()| out);
    }
    // The class, the weight, the body's size and the flags.
    out.extend_from_slice(rest.split_off(..14)?);
    let flags = (&out[12..]).get_u16();
    for (_, property) in (0..).zip(PROPERTIES).filter(|(at, _)| flags & (0x8000 >> at) != 0) {
        match property {
            Property::Text => copy_text(&mut rest, &mut out)?,
            Property::Fixed(length) => out.extend_from_slice(rest.split_off(..length)?),
            Property::Table => {
                let mut strings = Vec::new();
                copy_strings(counted(&mut rest, 4)?, &mut strings);
                put_counted(&mut out, 4, &strings);
            }
        }
    }
    Some(out)
}

pub(super) struct Legible {
    socket: Socket,
    unseen: BytesMut,
    ready: BytesMut,
    /// How many of the next bytes go through as they are.
    passing: usize,
}

impl Legible {
    pub fn new(socket: Socket) -> Legible {
        Legible { socket, unseen: BytesMut::new(), ready: BytesMut::new(), passing: 0 }
    }

    /// Makes ready all that does not wait for the rest of its frame.
    fn look(&mut self) {
        loop {
            let passed = self.passing.min(self.unseen.len());
            self.ready.extend_from_slice(&self.unseen.split_to(passed));
            self.passing -= passed;
            let Some(head) = self.unseen.get(..HEAD) else { return };
            let (kind, size) = (head[0], (&head[3..]).get_u32() as usize);
            self.passing = match kind {
                METHOD | CONTENT_HEADER if size <= LARGEST_REWRITTEN => {
                    let Some(payload) = self.unseen.get(HEAD..HEAD + size) else { return };
                    match rewritten(kind, payload) {
                        None => HEAD + size + 1,
                        Some(payload) => {
                            self.ready.extend_from_slice(&self.unseen.split_to(HEAD + size)[..3]);
                            self.ready.extend_from_slice(&(payload.len() as u32).to_be_bytes());
                            self.ready.extend_from_slice(&payload);
                            1
                        }
                    }
                }
                METHOD | CONTENT_HEADER | BODY | HEARTBEAT => size.saturating_add(HEAD + 1),
                // This is not AMQP, which lapin will say.
                _ => usize::MAX,
            };
        }
    }
}

impl AsyncRead for Legible {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.ready.is_empty() {
            this.unseen.reserve(READ_AT_ONCE);
            if ready!(pin!(this.socket.read_buf(&mut this.unseen)).poll(context))? == 0 {
                break;
            }
            this.look();
        }
        out.put_slice(&this.ready.split_to(out.remaining().min(this.ready.len())));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Legible {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::AsyncWriteExt;

    fn frame(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
        let mut frame = vec![kind, 0, 1];
        put_counted(&mut frame, 4, &parts.concat());
        [frame, vec![0xCE]].concat()
    }

    #[tokio::test]
    async fn strings_are_rewritten_wherever_the_reads_end() {
        let message = |key: &[u8], table: &[u8], id: &[u8]| {
            let headers_and_id = [0x20, 0x80, 0, 0, 0, table.len() as u8];
            [
                frame(METHOD, &[&DELIVER, b"\x01c", &[7; 9], b"\0", key]),
                frame(CONTENT_HEADER, &[&[0; 12], &headers_and_id, table, id]),
                frame(BODY, &[b"\x01\xff"]),
            ]
            .concat()
        };
        let sent = message(b"\x02k\xff", b"\x01\xffS\0\0\0\0\x01nI\0\0\0\0\x01aS\0\0\0\x01\xff", b"\x01\xfe");
        for piece in 1..20 {
            let (near, mut far) = tokio::io::duplex(piece);
            let (sent, mut read) = (sent.clone(), Vec::new());
            tokio::spawn(async move { far.write_all(&sent).await });
            Legible::new(Box::new(near)).read_to_end(&mut read).await.unwrap();
            assert_eq!(read, message(b"\x046bff", b"\x01aS\0\0\0\x01\xff", b"\x02fe"));
        }
    }
}
