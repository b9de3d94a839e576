//! Durations: a number of months, and a number of seconds with the same sign.

use super::AtomicType;
use super::numeric::{is_decimal, parse_decimal};
use crate::xpath::raised::{Raised, Raising};
use rust_decimal::Decimal;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Duration {
    pub months: i64,
    pub seconds: Decimal,
}

pub(super) fn overflow() -> Raised {
    Raised::new("FODT0002", "a duration is too long")
}

impl Duration {
    /// Seconds are kept to the nanosecond. `None` stands for a number that has overflowed.
    pub fn new(months: Option<Decimal>, seconds: Option<Decimal>) -> Raising<Duration> {
        let months = months.and_then(|months| i32::try_from(months).ok()).ok_or_else(overflow)?;
        let seconds = seconds.filter(|seconds| seconds.abs() <= i64::MAX.into()).ok_or_else(overflow)?;
        Ok(Duration { months: months.into(), seconds: seconds.round_dp(9) })
    }

    pub fn of_seconds(seconds: Decimal) -> Duration {
        Duration { months: 0, seconds }
    }

    /// `None` if the text is no duration of this type.
    pub(super) fn parse(text: &str, kind: AtomicType) -> Option<Raising<Duration>> {
        let fields = text.strip_prefix('-').unwrap_or(text).strip_prefix('P').filter(|fields| !fields.is_empty())?;
        let (mut date, mut time) = match fields.split_once('T') {
            Some((_, "")) => return None,
            Some(halves) => halves,
            None => (fields, ""),
        };
        // `None` if the unit is not there, and `Some(None)` if its number is too large.
        let take = |rest: &mut &str, unit: char| {
            let (number, after) = rest.split_once(unit)?;
            let is_whole = !number.contains('.');
            let has_all_digits = !number.starts_with(['.', '+', '-']) && !number.ends_with('.');
            (is_decimal(number) && has_all_digits && (is_whole || unit == 'S')).then(|| {
                *rest = after;
                parse_decimal(number)
            })
        };
        let months = [(take(&mut date, 'Y'), 12), (take(&mut date, 'M'), 1)];
        let seconds = [
            (take(&mut date, 'D'), 86_400),
            (take(&mut time, 'H'), 3600),
            (take(&mut time, 'M'), 60),
            (take(&mut time, 'S'), 1),
        ];
        let forbidden = match kind {
            AtomicType::YearMonthDuration => &seconds[..],
            AtomicType::DayTimeDuration => &months[..],
            _ => &[],
        };
        if !date.is_empty() || !time.is_empty() || forbidden.iter().any(|field| field.0.is_some()) {
            return None;
        }
        let sign = if text.starts_with('-') { -1 } else { 1 };
        let total = |fields: &[(Option<Option<Decimal>>, i32)]| {
            fields.iter().try_fold(Decimal::ZERO, |sum, (number, unit)| {
                sum.checked_add(number.unwrap_or(Some(Decimal::ZERO))?.checked_mul((unit * sign).into())?)
            })
        };
        Some(Duration::new(total(&months), total(&seconds)))
    }

    /// Whole days, the hours and minutes left over, and the seconds left after those. All have its sign.
    pub fn clock(self) -> ([i64; 3], Decimal) {
        let whole = i64::try_from(self.seconds.trunc()).unwrap_or_default();
        ([whole / 86_400, whole / 3600 % 24, whole / 60 % 60], self.seconds - Decimal::from(whole / 60 * 60))
    }

    pub(super) fn written(self, kind: AtomicType) -> String {
        let field =
            |number: i64, unit: char| if number == 0 { String::new() } else { format!("{}{unit}", number.abs()) };
        let ([days, hours, minutes], seconds) = self.clock();
        let date = [field(self.months / 12, 'Y'), field(self.months % 12, 'M'), field(days, 'D')].concat();
        let seconds = if seconds.is_zero() { String::new() } else { format!("{}S", seconds.abs().normalize()) };
        let time = [field(hours, 'H'), field(minutes, 'M'), seconds].concat();
        let sign = if self.months < 0 || self.seconds < Decimal::ZERO { "-" } else { "" };
        match (date.is_empty(), time.is_empty()) {
            (true, true) => if kind == AtomicType::YearMonthDuration { "P0M" } else { "PT0S" }.into(),
            (_, true) => format!("{sign}P{date}"),
            _ => format!("{sign}P{date}T{time}"),
        }
    }
}
