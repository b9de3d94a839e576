//! The few packets that a bridge needs, in MQTT 5 and 3.1.1 alike. rumqttc encodes and decodes them.
//!
//! Its event loop is not used. That does not tell which message an acknowledgement is for, sends messages
//! again by itself, and opens its own sockets.

use crate::broker::bridges::endpoint::Login;
use crate::broker::bridges::link::{Answer, Arrival, Broken, MESSAGE_ID, Outgoing, Rejection, Result};
use crate::broker::bridges::link::{CORRELATION_ID, EXPIRES, REPLY_TO, expiry_after, time_to_live};
use crate::broker::settings::MqttVersion::{self, V3, V5};
use crate::input::{Headers, KeptNames};
use bytes::{Buf, BytesMut};
use rumqttc::mqttbytes::{self as bytes3, v4 as v3};
use rumqttc::v5::mqttbytes::{self as bytes5, v5};

pub(super) const PING: &[u8] = &[0xC0, 0];
pub(super) const DISCONNECT: &[u8] = &[0xE0, 0];
pub(super) const KEEP_ALIVE_SECONDS: u16 = 30;
/// The protocol's own limit. No lower one is announced, since a server drops what is over that without a word.
pub(super) const LARGEST_PACKET: usize = 268_435_455;
const SESSION_SECONDS: u32 = 30 * 24 * 3600;
/// A source takes it for a message's id, by which it drops repeats.
const FRAMING: &[&str] = &["message-id"];
const PACKET_TOO_LARGE: u8 = 0x95;

/// What a server allows.
pub(super) struct Welcome {
    pub has_session: bool,
    pub window: u16,
    pub largest_packet: usize,
    pub keep_alive_seconds: u16,
}

pub(super) enum Packet {
    Welcome(Welcome),
    Subscribed,
    /// With its packet id, which is 0 at QoS 0.
    Publish(u16, Arrival),
    Answer(u16, Answer),
    Other,
}

/// With `receive_maximum` the session is persistent, and without it clean.
pub(super) fn connect(
    version: MqttVersion,
    client_id: &str,
    login: Option<Login>,
    receive_maximum: Option<u16>,
    out: &mut BytesMut,
) -> Result<()> {
    let (client_id, keep_alive, is_clean) = (client_id.to_owned(), KEEP_ALIVE_SECONDS, receive_maximum.is_none());
    if version == V3 {
        let login = login.map(|login| v3::Login::new(login.username, login.password));
        let connect = v3::Connect { keep_alive, clean_session: is_clean, login, ..v3::Connect::new(client_id) };
        return connect.write(out).map(drop).map_err(Broken::new);
    }
    let session_expiry_interval = (!is_clean).then_some(SESSION_SECONDS);
    let properties = v5::ConnectProperties { session_expiry_interval, receive_maximum, ..v5::ConnectProperties::new() };
    let connect = v5::Connect { keep_alive, client_id, clean_start: is_clean, properties: Some(properties) };
    let login = login.map(|login| v5::Login::new(login.username, login.password));
    connect.write(&None, &login, out).map(drop).map_err(Broken::new)
}

pub(super) fn subscribe(version: MqttVersion, filter: &str, out: &mut BytesMut) -> Result<()> {
    if version == V3 {
        let subscribe = v3::Subscribe { pkid: 1, ..v3::Subscribe::new(filter, bytes3::QoS::AtLeastOnce) };
        return subscribe.write(out).map(drop).map_err(Broken::new);
    }
    let retain_forward_rule = v5::RetainForwardRule::OnNewSubscribe;
    let filter = v5::Filter { retain_forward_rule, ..v5::Filter::new(filter, bytes5::QoS::AtLeastOnce) };
    v5::Subscribe { pkid: 1, filters: vec![filter], properties: None }.write(out).map(drop).map_err(Broken::new)
}

/// Its short form is the same in both versions.
pub(super) fn acknowledge(id: u16, out: &mut BytesMut) {
    let [high, low] = id.to_be_bytes();
    out.extend_from_slice(&[0x40, 2, high, low]);
}

pub(super) fn publish(
    version: MqttVersion,
    pkid: u16,
    message: Outgoing,
    largest: usize,
    out: &mut BytesMut,
) -> Result<(), Rejection> {
    let check = |size: usize| match size > largest {
        true => Err(Rejection::TooLarge { size, largest }),
        false => Ok(()),
    };
    let Outgoing { to, content_type, headers, passed_on, body, .. } = message;
    if version == V3 {
        let publish = v3::Publish { pkid, ..v3::Publish::from_bytes(to, bytes3::QoS::AtLeastOnce, body) };
        check(publish.size())?;
        return publish.write(out).map(drop).map_err(|error| Rejection::Refused(error.to_string()));
    }
    let user_properties = headers.into_iter().map(|(name, value)| (name.into(), value)).collect();
    let mut properties =
        v5::PublishProperties { content_type: Some(content_type), user_properties, ..Default::default() };
    // A server closes the connection over a character that Unicode sets apart as none.
    let is_none = |c: char| matches!(c, '\u{FDD0}'..='\u{FDEF}') || u32::from(c) & 0xFFFE == 0xFFFE;
    for (name, value) in passed_on.to_send(FRAMING) {
        let value = value.replace(is_none, "\u{FFFD}");
        match (&*name.to_ascii_lowercase(), time_to_live(&value)) {
            (CORRELATION_ID, _) => properties.correlation_data = Some(Headers::bytes_of(&value).into()),
            (REPLY_TO, _) if !value.is_empty() && !value.contains(['+', '#']) => {
                properties.response_topic = Some(value)
            }
            (EXPIRES, Some(life)) => {
                properties.message_expiry_interval =
                    Some(life.as_millis().div_ceil(1000).clamp(1, u32::MAX.into()) as u32);
            }
            _ => properties.user_properties.push((name.into(), value)),
        }
    }
    let publish = v5::Publish { pkid, ..v5::Publish::new(to, bytes5::QoS::AtLeastOnce, body, Some(properties)) };
    check(publish.size())?;
    publish.write(out).map(drop).map_err(|error| Rejection::Refused(error.to_string()))
}

fn reason(code: u8) -> String {
    v5::DisconnectReasonCode::try_from(code).map_or(format!("code {code:#x}"), |reason| format!("{reason:?}"))
}

fn unreadable(error: impl std::fmt::Display) -> Broken {
    Broken::new(format!("it sent something that is not MQTT: {error}"))
}

/// Takes the first packet out of the buffer, if all of it is there.
pub(super) fn read(version: MqttVersion, names: &KeptNames, buffer: &mut BytesMut) -> Result<Option<Packet>> {
    if buffer.first().is_some_and(|first| ![2, 3, 4, 9, 13, 14].contains(&(first >> 4))) {
        return Err(unreadable("check the port, and whether it needs mqtts"));
    }
    let length = match bytes3::check(buffer.iter(), LARGEST_PACKET) {
        Ok(header) => header.frame_length(),
        Err(bytes3::Error::InsufficientBytes(_)) => return Ok(None),
        Err(error) => return Err(unreadable(error)),
    };
    let header = 2 + buffer[1..].iter().take_while(|&&byte| byte >= 0x80).count();
    // These are read here, because servers send reason codes and short forms that rumqttc refuses.
    match (buffer[0] >> 4, &buffer[header..length]) {
        (2, [_, 1 | 0x84, ..]) if version == V5 => Err(Broken::new("it has no MQTT 5; set mqtt_version = \"3.1.1\"")),
        (4, &[high, low, ref rest @ ..]) => {
            let answer = match rest.first().copied().unwrap_or(0) {
                ..0x80 => Ok(()),
                code @ (0x87 | 0x90 | 0x99 | PACKET_TOO_LARGE) => {
                    Err(Rejection::Refused(format!("it answered {}", reason(code))))
                }
                code => Err(Rejection::Busy(format!("it answered {}", reason(code)))),
            };
            buffer.advance(length);
            Ok(Some(Packet::Answer(u16::from_be_bytes([high, low]), answer)))
        }
        (14, rest) => {
            let code = rest.first().copied().unwrap_or(0);
            let may_be_refusal = matches!(code, 0x80..=0x83 | 0x87 | 0x90 | 0x99 | PACKET_TOO_LARGE);
            Err(Broken { why: format!("it closed the connection: {}", reason(code)), may_be_refusal })
        }
        _ if version == V3 => read_v3(buffer).map(Some),
        _ => read_v5(names, buffer).map(Some),
    }
}

fn refused(what: &str, reason: impl std::fmt::Debug) -> Broken {
    Broken::new(format!("it refused {what}: {reason:?}"))
}

/// A retained message can come again with each subscription, so it gets an id by which that is noticed.
fn retained_id(is_retained: bool) -> Option<String> {
    is_retained.then(|| "retained".into())
}

fn read_v3(buffer: &mut BytesMut) -> Result<Packet> {
    Ok(match v3::Packet::read(buffer, LARGEST_PACKET).map_err(unreadable)? {
        v3::Packet::ConnAck(v3::ConnAck { code: v3::ConnectReturnCode::Success, session_present }) => {
            Packet::Welcome(Welcome {
                has_session: session_present,
                // This version cannot tell the server's window. Mosquitto's is 20 by default.
                window: 20,
                largest_packet: LARGEST_PACKET,
                keep_alive_seconds: KEEP_ALIVE_SECONDS,
            })
        }
        v3::Packet::ConnAck(refusal) => return Err(refused("the connection", refusal.code)),
        v3::Packet::SubAck(answer) => match answer.return_codes[..] {
            [v3::SubscribeReasonCode::Success(bytes3::QoS::AtLeastOnce)] => Packet::Subscribed,
            _ => return Err(refused("a subscription at QoS 1", answer.return_codes)),
        },
        v3::Packet::Publish(v3::Publish { pkid, topic, payload, retain, .. }) => {
            Packet::Publish(pkid, Arrival::new(payload, topic, retained_id(retain), Headers::default()))
        }
        _ => Packet::Other,
    })
}

fn read_v5(names: &KeptNames, buffer: &mut BytesMut) -> Result<Packet> {
    Ok(match v5::Packet::read(buffer, None).map_err(unreadable)? {
        v5::Packet::ConnAck(v5::ConnAck { code: v5::ConnectReturnCode::Success, session_present, properties }) => {
            let properties = properties.as_ref();
            if properties.is_some_and(|it| it.max_qos == Some(0)) {
                return Err(Broken::new("it does not allow QoS 1"));
            }
            Packet::Welcome(Welcome {
                has_session: session_present,
                window: properties.and_then(|it| it.receive_max).unwrap_or(u16::MAX).max(1),
                largest_packet: properties.and_then(|it| it.max_packet_size).map_or(LARGEST_PACKET, |it| it as usize),
                keep_alive_seconds: properties.and_then(|it| it.server_keep_alive).unwrap_or(KEEP_ALIVE_SECONDS),
            })
        }
        v5::Packet::ConnAck(refusal) => return Err(refused("the connection", refusal.code)),
        v5::Packet::SubAck(answer) => match answer.return_codes[..] {
            [v5::SubscribeReasonCode::Success(bytes5::QoS::AtLeastOnce)] => Packet::Subscribed,
            _ => return Err(refused("a subscription at QoS 1", answer.return_codes)),
        },
        v5::Packet::Publish(v5::Publish { pkid, topic, payload, retain, properties, .. }) => {
            let properties = properties.unwrap_or_default();
            let own = properties.user_properties.iter().map(|(name, value)| (&**name, &**value));
            let is_id = |name: &str| name.eq_ignore_ascii_case(MESSAGE_ID) || name.eq_ignore_ascii_case("message-id");
            let id = own.clone().find(|(name, _)| is_id(name)).map(|(_, id)| id.to_owned()).or(retained_id(retain));
            let correlation = properties.correlation_data.as_deref().map(Headers::value_of);
            let expires = properties.message_expiry_interval.map(|seconds| expiry_after(1000 * u64::from(seconds)));
            let known = [
                (Headers::CONTENT_TYPE, properties.content_type.as_deref()),
                (CORRELATION_ID, correlation.as_deref()),
                (REPLY_TO, properties.response_topic.as_deref()),
                (EXPIRES, expires.as_deref()),
            ];
            let headers = Headers::among(
                known.into_iter().filter_map(|(name, value)| Some((name, value?))).chain(own),
                names,
                FRAMING,
            );
            Packet::Publish(pkid, Arrival::new(payload, String::from_utf8_lossy(&topic).into(), id, headers))
        }
        _ => Packet::Other,
    })
}
