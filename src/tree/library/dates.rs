//! The functions on dates, times and durations.

use super::{Arguments, ietf_date, pictures};
use crate::tree::clock;
use crate::tree::value::Value;
use crate::xpath::atomic::{Atomic, AtomicType as T, Duration, Moment};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Raised, Raising};
use rust_decimal::Decimal;

fn offset(minutes: i16) -> Atomic<'static> {
    Atomic::Duration(T::DayTimeDuration, Duration::of_seconds(Decimal::from(minutes) * Decimal::from(60)))
}

pub(super) fn function<'t>(builtin: B, arguments: &Arguments<'t>) -> Raising<Value<'t>> {
    let now = |kind| Atomic::Moment(kind, clock::now().narrowed(kind));
    Ok(match (builtin, arguments.atomic(0)) {
        (B::CurrentDateTime, _) => now(T::DateTimeStamp).into(),
        (B::CurrentDate, _) => now(T::Date).into(),
        (B::CurrentTime, _) => now(T::Time).into(),
        (B::ImplicitTimezone, _) => offset(0).into(),
        (B::ParseIetfDate, Some(text)) => Atomic::Moment(T::DateTime, ietf_date::parse(&text.text())?).into(),
        (B::FormatDateTime | B::FormatDate | B::FormatTime, Some(Atomic::Moment(kind, moment))) => {
            Value::text(pictures::of_moment(moment, kind.primitive(), &arguments.text(1))?)
        }
        (_, Some(Atomic::Moment(kind, moment))) => of_moment(builtin, kind.primitive(), moment, arguments)?.into(),
        (_, Some(Atomic::Duration(_, duration))) => of_duration(builtin, duration).into(),
        _ => Value::Empty,
    })
}

fn of_moment<'t>(builtin: B, kind: T, moment: Moment, arguments: &Arguments<'t>) -> Raising<Option<Atomic<'t>>> {
    let local = moment.local;
    Ok(Some(match builtin {
        B::YearFromDateTime | B::YearFromDate => Atomic::integer(local.year()),
        B::MonthFromDateTime | B::MonthFromDate => Atomic::integer(local.month()),
        B::DayFromDateTime | B::DayFromDate => Atomic::integer(local.day()),
        B::HoursFromDateTime | B::HoursFromTime => Atomic::integer(local.hour()),
        B::MinutesFromDateTime | B::MinutesFromTime => Atomic::integer(local.minute()),
        B::SecondsFromDateTime | B::SecondsFromTime => Atomic::Decimal(T::Decimal, moment.seconds()),
        B::TimezoneFromDateTime | B::TimezoneFromDate | B::TimezoneFromTime => return Ok(moment.timezone.map(offset)),
        B::DateTime => {
            let Some(Atomic::Moment(_, time)) = arguments.atomic(1) else { return Ok(None) };
            if moment.timezone.zip(time.timezone).is_some_and(|(own, other)| own != other) {
                return Err(Raised::new("FORG0008", "the date and the time have different timezones"));
            }
            let local = local.date().to_datetime(time.local.time());
            Atomic::Moment(T::DateTime, Moment { local, timezone: moment.timezone.or(time.timezone) })
        }
        _ => {
            let timezone = match arguments.atomic(1) {
                Some(Atomic::Duration(_, duration)) => Some(minutes(duration)?),
                _ => (!arguments.has(1)).then_some(0),
            };
            Atomic::Moment(kind, moment.in_timezone(timezone, kind)?)
        }
    }))
}

fn minutes(timezone: Duration) -> Raising<i16> {
    let minutes = Some(timezone.seconds / Decimal::from(60))
        .filter(Decimal::is_integer)
        .and_then(|minutes| i16::try_from(minutes).ok());
    (minutes.filter(|minutes| (-Moment::WIDEST_TIMEZONE..=Moment::WIDEST_TIMEZONE).contains(minutes)))
        .ok_or_else(|| Raised::new("FODT0003", "a timezone is a whole number of minutes, and at most 14 hours"))
}

fn of_duration(builtin: B, duration: Duration) -> Atomic<'static> {
    let ([days, hours, minutes], seconds) = duration.clock();
    Atomic::integer(match builtin {
        B::YearsFromDuration => duration.months / 12,
        B::MonthsFromDuration => duration.months % 12,
        B::DaysFromDuration => days,
        B::HoursFromDuration => hours,
        B::MinutesFromDuration => minutes,
        _ => return Atomic::Decimal(T::Decimal, seconds),
    })
}
