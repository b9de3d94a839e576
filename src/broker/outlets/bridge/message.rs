//! A delivery as a message for another broker, with the headers that it has on NATS.

use crate::broker::backend::Log;
use crate::broker::bridges::OutletPlan;
use crate::broker::bridges::link::{MESSAGE_ID, Outgoing, Rejection};
use crate::broker::delivery::{Delivery, Entry, Selections, in_one_line};
use crate::input::Headers;
use std::fmt::Write;

/// A longer source is cut to so many characters.
const LONGEST_SOURCE: usize = 1024;

/// Servers differ in what else they let a header hold.
fn ascii_json(value: &Selections) -> String {
    let mut json = String::new();
    for unit in in_one_line(value).encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7F) => json.push(byte.into()),
            _ => _ = write!(json, "\\u{unit:04x}"),
        }
    }
    json
}

/// As many of the ids as fit, and the selections if all fit.
fn matches(delivery: &Delivery, (for_ids, for_selections): (usize, usize)) -> Vec<(&'static str, String)> {
    let (mut ids, mut omitted) = (delivery.matches.join(","), delivery.omitted);
    if ids.len() > for_ids {
        let end = ids[..=for_ids].rfind(',').unwrap_or(0);
        omitted += ids[end..].matches(',').count();
        ids.truncate(end);
    }
    let selected = (!delivery.selected.is_empty()).then(|| ascii_json(&delivery.selected));
    let mut headers = vec![("Twigcast-Subscriptions", ids)];
    headers.extend((omitted > 0).then(|| ("Twigcast-Subscriptions-Omitted", omitted.to_string())));
    headers.extend(selected.filter(|json| json.len() <= for_selections).map(|json| ("Twigcast-Selected", json)));
    headers
}

/// An error says why the delivery can go nowhere.
pub(super) fn message(
    plan: &OutletPlan,
    log: &dyn Log,
    entry: &Entry,
    delivery: &Delivery,
) -> Result<Outgoing, Rejection> {
    let to = plan.destination(&delivery.subscriber)?;
    let id = format!("{}_{}", log.name_of(entry), delivery.subscriber);
    let mut headers = matches(delivery, plan.endpoint.protocol.header_room());
    let via = entry.document.headers.get(Headers::VIA);
    headers.extend([
        ("Twigcast-Subscriber", delivery.subscriber.clone()),
        ("Twigcast-Document", entry.id.to_string()),
        (MESSAGE_ID, id.clone()),
        (Headers::VIA, via.map(String::from).into_iter().chain([log.identity()]).collect::<Vec<_>>().join(",")),
    ]);
    headers.extend(entry.origin.clone().map(|origin| ("Twigcast-Origin", origin)));
    let printable =
        |source: &String| source.chars().take(LONGEST_SOURCE).map(|c| if c.is_control() { ' ' } else { c }).collect();
    headers.extend(entry.document.source.as_ref().map(|source| ("Content-Location", printable(source))));
    let passed_on = entry.document.headers.clone();
    if plan.sends_json {
        let (origin, document) = (None, entry.document.clone());
        let event = in_one_line(&Entry { origin, document, deliveries: vec![delivery.clone()], ..*entry }.event());
        let content_type = "application/json".into();
        return Ok(Outgoing { to, id, content_type, headers, passed_on, body: event.into(), may_be_utf8: true });
    }
    let may_be_utf8 =
        !entry.document.is_multipart() && entry.document.charset.is_none_or(|charset| charset == encoding_rs::UTF_8);
    let body = entry.document.bytes.clone();
    Ok(Outgoing { to, id, content_type: entry.document.content_type(), headers, passed_on, body, may_be_utf8 })
}
