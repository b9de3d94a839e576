//! Times as milliseconds since 1970, and as users write them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

fn millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

#[cfg(not(test))]
pub(crate) fn now() -> i64 {
    millis(SystemTime::now())
}

/// In unit tests it follows tokio's clock, which they can pause and advance.
#[cfg(test)]
pub(crate) fn now() -> i64 {
    use std::time::Instant;
    static START: std::sync::LazyLock<(SystemTime, Instant)> =
        std::sync::LazyLock::new(|| (SystemTime::now(), Instant::now()));
    let (now, (time, instant)) = (tokio::time::Instant::now().into_std(), *START);
    millis(time + now.saturating_duration_since(instant) - instant.saturating_duration_since(now))
}

/// The time that is `span` from now.
pub(crate) fn after(span: Duration) -> i64 {
    now().saturating_add(span.as_millis().try_into().unwrap_or(i64::MAX))
}

/// The time that was `span` ago.
pub(crate) fn before(span: Duration) -> i64 {
    now().saturating_sub(span.as_millis().try_into().unwrap_or(i64::MAX))
}

/// How long it is until `time`, or zero.
pub(crate) fn until(time: i64) -> Duration {
    Duration::from_millis(time.saturating_sub(now()).max(0) as u64)
}

/// How long ago `time` was, or zero.
pub(crate) fn seconds_since(time: i64) -> f64 {
    now().saturating_sub(time).max(0) as f64 / 1000.0
}

/// RFC 3339, in UTC.
pub(crate) fn format(time: i64) -> String {
    const END_OF_9999: i64 = 253_402_300_799_999;
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(time.clamp(0, END_OF_9999) as u64)).to_string()
}

#[derive(Debug, thiserror::Error)]
#[error("expected a time such as 2026-01-31T12:00:00Z, a date, or an age such as 90m or 7d")]
pub(crate) struct InvalidTime;

/// An RFC 3339 time, a date in UTC, or an age such as `90m`.
pub(crate) fn parse(text: &str) -> Result<i64, InvalidTime> {
    let offset = text.len().checked_sub(6).and_then(|at| text.split_at_checked(at)).and_then(|(local, offset)| {
        let (hours, minutes) = offset.strip_prefix(['+', '-'])?.split_once(':')?;
        let minutes = i64::from(hours.parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
        Some((local, if offset.starts_with('+') { minutes } else { -minutes }))
    });
    let (local, minutes_ahead) = offset.unwrap_or((text, 0));
    let time =
        humantime::parse_rfc3339_weak(local).or_else(|_| humantime::parse_rfc3339_weak(&format!("{local} 00:00:00")));
    (time
        .ok()
        .map(|time| millis(time) - minutes_ahead * 60_000)
        .or_else(|| humantime::parse_duration(text).ok().map(before)))
    .ok_or(InvalidTime)
}

#[cfg(test)]
mod tests {
    use super::{format, now, parse};

    #[test]
    fn times_dates_and_ages() {
        for text in ["2026-01-31T00:00:00Z", "2026-01-31", "2026-01-31T02:30:00+02:30", "2026-01-30T19:00:00.000-05:00"]
        {
            assert_eq!(format(parse(text).unwrap()), "2026-01-31T00:00:00.000Z");
        }
        assert!(parse("2h").unwrap() <= now() - 7_200_000 && parse("2h").unwrap() > parse("3h").unwrap());
        assert!(parse("yesterday").is_err());
    }
}
