//! The settings that shape a webhook's calls: batches and further headers.

use crate::broker::outlets::Batching;
use crate::broker::settings::BatchSettings;
use crate::broker::support::web::FRAMING;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use std::collections::BTreeMap;

const LARGEST_BATCH: usize = 10_000;
const MOST_HEADER_BYTES: usize = 8 << 10;

pub(super) fn batching(BatchSettings { size, wait }: &BatchSettings) -> Result<Batching, String> {
    let wait = humantime::parse_duration(wait).map_err(|_| "batch: wait takes a span such as 1h")?;
    match (1..=LARGEST_BATCH).contains(size) {
        true => Ok(Batching { size: *size, wait }),
        false => Err(format!("batch: size must be from 1 to {LARGEST_BATCH}")),
    }
}

/// No message repeats a value, since that may be a secret.
pub(super) fn header_map(headers: &BTreeMap<String, String>) -> Result<HeaderMap, String> {
    if headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum::<usize>() > MOST_HEADER_BYTES {
        return Err(format!("headers have a fixed limit of {MOST_HEADER_BYTES} bytes in all"));
    }
    let header = |(name, value): (&String, &String)| {
        let refused = |why: &str| format!("headers: {name:.60?} {why}");
        let name = HeaderName::try_from(name).map_err(|_| refused("is no header's name"))?;
        let is_framing = FRAMING.iter().any(|own| name.as_str().eq_ignore_ascii_case(own));
        if is_framing || name.as_str().starts_with("webhook-") || name.as_str().starts_with("content-") {
            return Err(refused("is set by the broker"));
        }
        let mut value = HeaderValue::try_from(value).map_err(|_| refused("has a value that is not one line"))?;
        value.set_sensitive(true);
        Ok((name, value))
    };
    headers.iter().map(header).collect()
}
