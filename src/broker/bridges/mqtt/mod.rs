//! MQTT 5 and 3.1.1, at QoS 1.
//!
//! A source has a persistent session, so the server keeps its messages while it is away. An outlet has a clean one,
//! since the log already holds all that is unconfirmed.

mod packets;

use super::endpoint::Endpoint;
use super::link::{Answer, Arrival, Broken, Consumer, Outgoing, Producer, Protocol, Rejection, Result};
use super::wire::Wire;
use super::{OutletPlan, SourcePlan, loops};
use crate::broker::settings::MqttVersion;
use futures_util::future::BoxFuture;
use hashbrown::HashMap;
use packets::{KEEP_ALIVE_SECONDS, Packet, Welcome};
use std::collections::VecDeque;
use std::time::Duration;

pub(super) struct Mqtt;

/// A shared subscription's filter, without `$share/GROUP/`.
fn shared_filter(from: &str) -> Option<&str> {
    Some(from.strip_prefix("$share/")?.split_once('/')?.1)
}

impl Protocol for Mqtt {
    fn ports(&self) -> Option<[u16; 2]> {
        Some([1883, 8883])
    }

    fn own_keys(&self) -> &'static [&'static str] {
        &["mqtt_version", "client_id"]
    }

    fn check_from(&self, from: &str) -> Result<(), Rejection> {
        let why = "in a topic filter, + and # stand for whole levels, and # only for the last";
        if rumqttc::valid_filter(from) { Ok(()) } else { Err(Rejection::Unwritable(why)) }
    }

    fn check_to(&self, to: &str) -> Result<(), Rejection> {
        if rumqttc::valid_topic(to) { Ok(()) } else { Err(Rejection::Unwritable("a topic cannot hold + or #")) }
    }

    fn receives(&self, from: &str, to: &str) -> bool {
        loops::fits(shared_filter(from).unwrap_or(from), to, '/', ["+", "#"])
    }

    /// A server gives a share of a shared subscription to each session, even to one whose client never returns.
    /// So workers have sessions of their own only if the operator has given them lasting ids.
    fn is_exclusive(&self, plan: &SourcePlan) -> bool {
        shared_filter(&plan.from).is_none() || plan.client_id.is_none()
    }

    fn consume<'a>(&self, plan: &'a SourcePlan, client_id: &'a str) -> BoxFuture<'a, Result<Box<dyn Consumer>>> {
        Box::pin(async move {
            let window = Some(plan.in_flight as u16);
            let (mut session, welcome) = Session::open(&plan.endpoint, plan.mqtt_version, client_id, window).await?;
            session.kept_names = plan.kept_names.clone();
            let had_session = welcome.has_session;
            // A session that is there may have been cut off before it subscribed.
            packets::subscribe(plan.mqtt_version, &plan.from, &mut session.wire.outbound)?;
            let mut subscriber =
                Subscriber { session, had_session, early: Vec::new(), unacknowledged: VecDeque::new() };
            // A session's old messages come before the answer, and may take any time. A refusal then comes among them.
            while !had_session && subscriber.early.len() < plan.in_flight {
                match subscriber.session.next().await? {
                    Packet::Subscribed => break,
                    packet => subscriber.note(packet),
                }
            }
            Ok(Box::new(subscriber) as Box<dyn Consumer>)
        })
    }

    fn produce<'a>(&self, plan: &'a OutletPlan) -> BoxFuture<'a, Result<Box<dyn Producer>>> {
        Box::pin(async move {
            let client_id =
                plan.client_id.clone().unwrap_or_else(|| format!("twigcast{:015x}", fastrand::u64(..1 << 60)));
            let (session, welcome) = Session::open(&plan.endpoint, plan.mqtt_version, &client_id, None).await?;
            Ok(Box::new(Publisher { session, welcome, last_id: 0, unanswered: HashMap::new() }) as Box<dyn Producer>)
        })
    }
}

struct Session {
    wire: Wire,
    version: MqttVersion,
    kept_names: crate::input::KeptNames,
}

impl Session {
    async fn open(
        endpoint: &Endpoint,
        version: MqttVersion,
        client_id: &str,
        receive_maximum: Option<u16>,
    ) -> Result<(Session, Welcome)> {
        let (socket, login) = endpoint.open().await?;
        let mut session = Session { wire: Wire::new(socket), version, kept_names: Default::default() };
        packets::connect(version, client_id, login, receive_maximum, &mut session.wire.outbound)?;
        let Packet::Welcome(welcome) = session.next().await? else {
            return Err(Broken::new("it did not answer as an MQTT server does"));
        };
        let seconds = Some(welcome.keep_alive_seconds).filter(|&it| it > 0).unwrap_or(u16::MAX).min(KEEP_ALIVE_SECONDS);
        let patience = Duration::from_secs(KEEP_ALIVE_SECONDS.into());
        session.wire.start_beating(packets::PING, Duration::from_secs(seconds.into()) / 4, Some(patience));
        Ok((session, welcome))
    }

    async fn next(&mut self) -> Result<Packet> {
        loop {
            match packets::read(self.version, &self.kept_names, &mut self.wire.inbound)? {
                Some(packet) => return Ok(packet),
                None => self.wire.exchange(true).await?,
            }
        }
    }

    /// The next packet and all that came with it. A server's DISCONNECT among those stays in the buffer for the next call.
    async fn next_several(&mut self) -> Result<Vec<Packet>> {
        let mut all = vec![self.next().await?];
        while self.wire.inbound.first().is_some_and(|&first| first != packets::DISCONNECT[0]) {
            let Some(packet) = packets::read(self.version, &self.kept_names, &mut self.wire.inbound)? else { break };
            all.push(packet);
        }
        Ok(all)
    }
}

struct Subscriber {
    session: Session,
    had_session: bool,
    /// Read, but not yet handed on.
    early: Vec<Arrival>,
    unacknowledged: VecDeque<u16>,
}

impl Subscriber {
    fn note(&mut self, packet: Packet) {
        if let Packet::Publish(id, arrival) = packet {
            self.unacknowledged.push_back(id);
            self.early.push(arrival);
        }
    }
}

impl Consumer for Subscriber {
    fn receive(&mut self, wants_more: bool) -> BoxFuture<'_, Result<Vec<Arrival>>> {
        Box::pin(async move {
            if !wants_more {
                return self.session.wire.exchange(false).await.map(|()| Vec::new());
            }
            if self.early.is_empty() {
                self.session.next_several().await?.into_iter().for_each(|packet| self.note(packet));
            }
            Ok(std::mem::take(&mut self.early))
        })
    }

    fn acknowledge(&mut self, count: usize) {
        let ids = self.unacknowledged.drain(..count).filter(|&id| id != 0);
        ids.for_each(|id| packets::acknowledge(id, &mut self.session.wire.outbound));
    }

    fn had_session(&self) -> Option<bool> {
        Some(self.had_session)
    }

    fn close(mut self: Box<Self>) -> BoxFuture<'static, ()> {
        self.session.wire.outbound.extend_from_slice(packets::DISCONNECT);
        Box::pin(self.session.wire.close())
    }
}

struct Publisher {
    session: Session,
    welcome: Welcome,
    last_id: u16,
    /// The messages' numbers, by their packet ids.
    unanswered: HashMap<u16, u64>,
}

impl Producer for Publisher {
    fn window(&self) -> usize {
        self.welcome.window.into()
    }

    fn send(&mut self, number: u64, message: Outgoing) -> Result<(), Rejection> {
        // The window is smaller than the number of ids, so one is free.
        self.last_id = self.last_id.wrapping_add(1);
        while self.last_id == 0 || self.unanswered.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        let Session { wire, version, .. } = &mut self.session;
        packets::publish(*version, self.last_id, message, self.welcome.largest_packet, &mut wire.outbound)?;
        self.unanswered.insert(self.last_id, number);
        Ok(())
    }

    fn answers(&mut self) -> BoxFuture<'_, Result<Vec<(u64, Answer)>>> {
        Box::pin(async {
            let packets = self.session.next_several().await?;
            let answer = |packet| match packet {
                Packet::Answer(id, answer) => Some((self.unanswered.remove(&id)?, answer)),
                _ => None,
            };
            Ok(packets.into_iter().filter_map(answer).collect())
        })
    }
}
