//! A message's properties as headers, and back.

use crate::broker::bridges::link::{CORRELATION_ID, EXPIRES, PRIORITY, REPLY_TO, TYPE, expiry_after, time_to_live};
use crate::input::{Headers, KeptNames};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use std::borrow::Cow;

const ROUTING_KEY: &str = "routing-key";
/// RabbitMQ's own. It routes a message by `CC` and `BCC` too.
const FRAMING: &[&str] =
    &["cc", "bcc", "x-death", "x-first-death-*", "x-last-death-*", "x-delivery-count", "x-stream-offset"];
/// RabbitMQ closes the channel over a longer time to live, in milliseconds.
const LONGEST_LIFE: u128 = u32::MAX as u128;

/// Tables and arrays have none.
fn text_of(value: &AMQPValue) -> Option<Cow<'_, str>> {
    let written = |value: &dyn ToString| Some(value.to_string().into());
    match value {
        AMQPValue::LongString(text) => {
            Some(str::from_utf8(text.as_bytes()).map_or_else(|_| Headers::value_of(text.as_bytes()), Cow::from))
        }
        AMQPValue::ByteArray(bytes) => Some(Headers::value_of(bytes.as_slice())),
        AMQPValue::ShortString(text) => Some(text.as_str().into()),
        AMQPValue::Boolean(value) => written(value),
        AMQPValue::ShortShortInt(value) => written(value),
        AMQPValue::ShortShortUInt(value) => written(value),
        AMQPValue::ShortInt(value) => written(value),
        AMQPValue::ShortUInt(value) => written(value),
        AMQPValue::LongInt(value) => written(value),
        AMQPValue::LongUInt(value) => written(value),
        AMQPValue::LongLongInt(value) => written(value),
        AMQPValue::Timestamp(value) => written(value),
        AMQPValue::Float(value) => written(value),
        AMQPValue::Double(value) => written(value),
        AMQPValue::DecimalValue(value) => {
            written(&rust_decimal::Decimal::try_new(value.value.into(), value.scale.into()).ok()?)
        }
        _ => None,
    }
}

pub(super) fn headers(properties: &BasicProperties, routing_key: &str, names: &KeptNames) -> Headers {
    fn text(property: &Option<ShortString>) -> Option<Cow<'_, str>> {
        property.as_ref().map(|text| text.as_str().into())
    }
    let life = properties.expiration().as_ref().and_then(|text| text.as_str().parse().ok());
    let known = [
        (Headers::CONTENT_TYPE, text(properties.content_type())),
        (CORRELATION_ID, text(properties.correlation_id())),
        (REPLY_TO, text(properties.reply_to())),
        (TYPE, text(properties.kind())),
        (PRIORITY, properties.priority().map(|priority| priority.to_string().into())),
        (EXPIRES, life.map(|life| expiry_after(life).into())),
        (ROUTING_KEY, Some(routing_key.into())),
    ];
    let own = properties
        .headers()
        .iter()
        .flat_map(|table| table.inner())
        .map(|(name, value)| (name.as_str(), text_of(value)));
    let all: Vec<_> = known.into_iter().chain(own).filter_map(|(name, value)| Some((name, value?))).collect();
    Headers::among(all.iter().map(|(name, value)| (*name, &**value)), names, FRAMING)
}

/// A value that its property cannot hold goes as a header.
pub(super) fn passing_on(headers: &Headers, mut table: FieldTable) -> BasicProperties {
    let mut properties = BasicProperties::default();
    for (name, value) in headers.to_send(FRAMING) {
        properties =
            match (&*name.to_ascii_lowercase(), ShortString::try_new(value), value.parse(), time_to_live(value)) {
                (CORRELATION_ID, Ok(text), ..) => properties.with_correlation_id(text),
                (REPLY_TO, Ok(text), ..) => properties.with_reply_to(text),
                (TYPE, Ok(text), ..) => properties.with_type(text),
                (PRIORITY, _, Ok(priority), _) => properties.with_priority(priority),
                (EXPIRES, .., Some(life)) => {
                    properties.with_expiration(life.as_millis().min(LONGEST_LIFE).to_string().into())
                }
                (ROUTING_KEY, ..) => properties,
                _ => {
                    table.insert(name.into(), AMQPValue::LongString(value.into()));
                    properties
                }
            };
    }
    properties.with_headers(table)
}
