//! The barest clients for MQTT and STOMP: the bridges' codecs on blocking sockets, with batched writes.

#[allow(dead_code, reason = "the checks are the tests'")]
#[path = "../../../src/broker/bridges/stomp/frame.rs"]
mod frame;

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::v5::mqttbytes::{self, QoS, v5};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;

/// As many as a bridge's source has in flight.
pub const WINDOW: u16 = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Mqtt,
    Stomp,
}

pub enum Event {
    /// With its subscription, and the bytes that acknowledge it.
    Message { subscription: String, body: Bytes, acknowledgement: Vec<u8> },
    /// A connection, a subscription or a message was accepted.
    Confirmed,
}

pub struct Client {
    protocol: Protocol,
    socket: TcpStream,
    inbound: BytesMut,
    outbound: BytesMut,
    decoder: frame::Decoder,
    sent: usize,
    /// Whether a STOMP server is to store what is sent.
    pub is_persistent: bool,
}

impl Client {
    fn on(protocol: Protocol, socket: TcpStream) -> Client {
        let (inbound, outbound, decoder) = Default::default();
        Client { protocol, socket, inbound, outbound, decoder, sent: 0, is_persistent: true }
    }

    /// On MQTT, `session` names a persistent one.
    pub fn connect(protocol: Protocol, port: u16, session: &str) -> Client {
        let mut client = Client::on(protocol, TcpStream::connect(("127.0.0.1", port)).unwrap());
        client.socket.set_nodelay(true).unwrap();
        if protocol == Protocol::Mqtt {
            let mut properties = v5::ConnectProperties::new();
            (properties.session_expiry_interval, properties.receive_maximum) = (Some(3600), Some(WINDOW));
            let (client_id, properties) = (session.into(), Some(properties));
            let connect = v5::Connect { keep_alive: 600, client_id, clean_start: false, properties };
            connect.write(&None, &None, &mut client.outbound).unwrap();
        } else {
            client.frame("CONNECT", &[("accept-version", "1.2"), ("host", "localhost")], b"");
        }
        client.confirmed(1);
        client
    }

    /// Another handle on the connection, for a thread that only writes.
    fn writer(&self) -> Client {
        Client::on(self.protocol, self.socket.try_clone().unwrap())
    }

    fn frame(&mut self, command: &str, headers: &[(&str, &str)], body: &[u8]) {
        [&frame::head(command, headers.iter().copied()), body, &[0]]
            .iter()
            .for_each(|it| self.outbound.extend_from_slice(it));
    }

    /// `more` are STOMP headers. A confirmation follows.
    pub fn subscribe(&mut self, from: &str, id: &str, more: &[(&str, &str)]) {
        if self.protocol == Protocol::Mqtt {
            let filters = vec![v5::Filter::new(from, QoS::AtLeastOnce)];
            v5::Subscribe { pkid: 1, filters, properties: None }.write(&mut self.outbound).unwrap();
        } else {
            self.frame("SUBSCRIBE", &[&[("id", id), ("destination", from), ("receipt", "0")], more].concat(), b"");
        }
    }

    /// A confirmation follows.
    pub fn send(&mut self, to: &str, body: &Bytes) {
        self.sent += 1;
        if self.protocol == Protocol::Mqtt {
            let publish = v5::Publish::new(to, QoS::AtLeastOnce, body.clone(), None);
            v5::Publish { pkid: (self.sent % 60_000 + 1) as u16, ..publish }.write(&mut self.outbound).unwrap();
        } else {
            let (receipt, persistent) = (self.sent.to_string(), self.is_persistent.to_string());
            self.frame("SEND", &[("destination", to), ("persistent", &persistent), ("receipt", &receipt)], body);
        }
    }

    fn flush(&mut self) {
        self.socket.write_all(&self.outbound.split()).unwrap();
    }

    fn buffered(&mut self) -> Option<Event> {
        if self.protocol == Protocol::Mqtt {
            return match v5::Packet::read(&mut self.inbound, None) {
                Err(mqttbytes::Error::InsufficientBytes(_)) => None,
                Ok(v5::Packet::Publish(v5::Publish { pkid, payload: body, .. })) => {
                    let acknowledgement = [[0x40, 2], pkid.to_be_bytes()].concat();
                    Some(Event::Message { subscription: String::new(), body, acknowledgement })
                }
                other => other.map(|_| Some(Event::Confirmed)).unwrap(),
            };
        }
        loop {
            let (head, body) = match self.decoder.step(&self.inbound).unwrap() {
                frame::Step::Incomplete => return None,
                frame::Step::Beats(count) => {
                    self.inbound.advance(count);
                    continue;
                }
                frame::Step::Frame(head, body) => (head, self.inbound.split_to(body.end + 1).freeze().slice(body)),
            };
            assert_ne!(head.command, "ERROR", "{head:?}");
            let Some(subscription) = head.get("subscription") else { return Some(Event::Confirmed) };
            let acknowledgement = [frame::head("ACK", head.get("ack").map(|tag| ("id", tag))), vec![0]].concat();
            return Some(Event::Message { subscription: subscription.into(), body, acknowledgement });
        }
    }

    /// Sends what is waiting if it has to wait itself.
    pub fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.buffered() {
                return event;
            }
            self.flush();
            let mut chunk = [0; 64 << 10];
            let count = self.socket.read(&mut chunk).unwrap();
            assert!(count > 0, "the server closed the connection");
            self.inbound.extend_from_slice(&chunk[..count]);
        }
    }

    pub fn acknowledge(&mut self, acknowledgement: &[u8]) {
        self.outbound.extend_from_slice(acknowledgement);
    }

    pub fn confirmed(&mut self, count: usize) {
        (0..count).for_each(|_| assert!(matches!(self.next(), Event::Confirmed)));
    }

    pub fn send_all(&mut self, to: &str, documents: &[Bytes]) {
        for some in documents.chunks(WINDOW as usize / 2) {
            some.iter().for_each(|document| self.send(to, document));
            self.confirmed(some.len());
        }
    }
}

/// Moves so many messages, and acknowledges each when its copy is confirmed. `input` has subscribed.
pub fn relay(mut input: Client, mut output: Client, to: &str, count: usize) {
    let (mut forwarding, mut acknowledging) = (output.writer(), input.writer());
    input.flush();
    let (tags, unconfirmed) = mpsc::channel();
    std::thread::scope(|scope| {
        // The connection stays open until the other thread has written its last acknowledgement.
        let input = &mut input;
        scope.spawn(move || {
            while forwarding.sent < count {
                let mut next = Some(input.next());
                while let Some(event) = next {
                    if let Event::Message { body, acknowledgement, .. } = event {
                        tags.send(acknowledgement).unwrap();
                        forwarding.send(to, &body);
                    }
                    next = input.buffered();
                }
                forwarding.flush();
            }
        });
        let mut left = count;
        while left > 0 {
            output.confirmed(1);
            let confirmed = 1 + std::iter::from_fn(|| output.buffered()).count();
            unconfirmed.iter().take(confirmed).for_each(|tag| acknowledging.outbound.extend_from_slice(&tag));
            acknowledging.flush();
            left -= confirmed;
        }
    });
}
