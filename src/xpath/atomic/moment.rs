//! Dates and times. One without a timezone is compared as if it were in UTC.

use super::{AtomicType, Duration};
use crate::xpath::raised::{Raised, Raising};
use jiff::civil::{Date, DateTime, Time};
use jiff::{SignedDuration, Span};
use rust_decimal::Decimal;

/// The fields that a type lacks are those of the specification's reference, 1972-12-31T00:00:00,
/// but for the start of the year or month that it names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Moment {
    pub local: DateTime,
    /// Minutes ahead of UTC.
    pub timezone: Option<i16>,
}

const REFERENCE: Date = Date::constant(1972, 12, 31);
const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

fn overflow() -> Raised {
    Raised::new("FODT0001", "a year is beyond 9999")
}

/// What is left of a text that is being read.
struct Fields<'a>(&'a str);

impl Fields<'_> {
    fn skip(&mut self, text: &str) -> Option<&mut Self> {
        self.0 = self.0.strip_prefix(text)?;
        Some(self)
    }

    fn digits(&mut self) -> &str {
        let digits;
        (digits, self.0) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    fn two_digits(&mut self) -> Option<i8> {
        Some(self.digits()).filter(|digits| digits.len() == 2)?.parse().ok()
    }

    /// `Some(None)` for a year that is well written but too large.
    fn year(&mut self) -> Option<Option<i16>> {
        let sign = if self.skip("-").is_some() { -1 } else { 1 };
        let digits = self.digits();
        let is_valid = digits.len() == 4 || (digits.len() > 4 && !digits.starts_with('0'));
        is_valid.then(|| digits.parse::<i16>().ok().filter(|_| digits.len() == 4).map(|year| sign * year))
    }

    /// The time, and whether it is 24:00:00.
    fn time(&mut self) -> Option<(Time, bool)> {
        let (hour, minute, second) = (self.two_digits()?, self.skip(":")?.two_digits()?, self.skip(":")?.two_digits()?);
        let nanoseconds = match self.skip(".").map(|rest| rest.digits()) {
            None => 0,
            Some("") => return None,
            Some(digits) => format!("{digits:0<9.9}").parse().ok()?,
        };
        match (hour, minute, second, nanoseconds) {
            (24, 0, 0, 0) => Some((Time::midnight(), true)),
            _ => Some((Time::new(hour, minute, second, nanoseconds).ok()?, false)),
        }
    }

    /// The timezone, which must be all that is left.
    fn timezone(&mut self) -> Option<Option<i16>> {
        let sign = match self.0 {
            "" => return Some(None),
            "Z" => return Some(Some(0)),
            rest if rest.starts_with('+') => self.skip("+").map(|_| 1)?,
            _ => self.skip("-").map(|_| -1)?,
        };
        let (hours, minutes) = (i16::from(self.two_digits()?), i16::from(self.skip(":")?.two_digits()?));
        let total = hours * 60 + minutes;
        (self.0.is_empty() && minutes < 60 && total <= Moment::WIDEST_TIMEZONE).then_some(Some(sign * total))
    }
}

impl Moment {
    pub const WIDEST_TIMEZONE: i16 = 14 * 60;

    pub fn at(time: std::time::SystemTime) -> Moment {
        let since = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
        Moment { local: EPOCH.saturating_add(since), timezone: Some(0) }
    }

    /// `None` if the text is no value of this type, which is a primitive one.
    pub(super) fn parse(text: &str, kind: AtomicType) -> Option<Raising<Moment>> {
        use AtomicType as T;
        let fields = &mut Fields(text);
        let year = match kind {
            T::DateTime | T::Date | T::YearMonth | T::Year => fields.year()?,
            T::Time => Some(REFERENCE.year()),
            _ => fields.skip("-").map(|_| Some(REFERENCE.year()))?,
        };
        let month = match kind {
            T::Year => 1,
            T::Time => REFERENCE.month(),
            T::Day => fields.skip("-").map(|_| REFERENCE.month())?,
            _ => fields.skip("-")?.two_digits()?,
        };
        let day = match kind {
            T::Year | T::YearMonth | T::Month => 1,
            T::Time => REFERENCE.day(),
            _ => fields.skip("-")?.two_digits()?,
        };
        let (time, is_end_of_day) = match kind {
            T::DateTime => fields.skip("T")?.time()?,
            T::Time => (fields.time()?.0, false),
            _ => (Time::midnight(), false),
        };
        let timezone = fields.timezone()?;
        let Some(year) = year else { return Some(Err(overflow())) };
        let date = Date::new(year, month, day).ok()?;
        let date = if is_end_of_day { date.tomorrow().map_err(|_| overflow()) } else { Ok(date) };
        Some(date.map(|date| Moment { local: date.to_datetime(time), timezone }))
    }

    /// The same without the fields that `kind` lacks.
    pub fn narrowed(self, kind: AtomicType) -> Moment {
        let Moment { local, timezone } = self;
        let date = |year, month, day| Date::new(year, month, day).unwrap_or(REFERENCE).to_datetime(Time::midnight());
        let local = match kind {
            AtomicType::Date => local.start_of_day(),
            AtomicType::Time => REFERENCE.to_datetime(local.time()),
            AtomicType::YearMonth => date(local.year(), local.month(), 1),
            AtomicType::Year => date(local.year(), 1, 1),
            AtomicType::MonthDay => date(REFERENCE.year(), local.month(), local.day()),
            AtomicType::Month => date(REFERENCE.year(), local.month(), 1),
            AtomicType::Day => date(REFERENCE.year(), REFERENCE.month(), local.day()),
            _ => local,
        };
        Moment { local, timezone }
    }

    /// Seconds since 1970 began in UTC.
    pub fn instant(self) -> Decimal {
        let nanoseconds = self.local.duration_since(EPOCH).as_nanos();
        Decimal::from_i128_with_scale(nanoseconds - i128::from(self.timezone.unwrap_or(0)) * 60_000_000_000, 9)
    }

    pub fn seconds(self) -> Decimal {
        Decimal::new(i64::from(self.local.second()) * 1_000_000_000 + i64::from(self.local.subsec_nanosecond()), 9)
            .normalize()
    }

    /// Months are added first. A day that the month lacks becomes its last.
    pub fn plus(self, duration: Duration, kind: AtomicType) -> Raising<Moment> {
        let seconds =
            if kind == AtomicType::Time { duration.seconds % Decimal::from(86_400) } else { duration.seconds };
        let whole = i64::try_from(seconds.trunc()).map_err(|_| overflow())?;
        let nanoseconds = i32::try_from(seconds.fract() * Decimal::from(1_000_000_000)).unwrap_or_default();
        let local = (Span::new().try_months(duration.months))
            .and_then(|months| self.local.checked_add(months))
            .and_then(|local| local.checked_add(SignedDuration::new(whole, nanoseconds)));
        Ok(Moment { local: local.map_err(|_| overflow())?, ..self }.narrowed(kind))
    }

    /// The same instant in another timezone; or the same reading of the clock, if either has none.
    pub fn in_timezone(self, timezone: Option<i16>, kind: AtomicType) -> Raising<Moment> {
        let shift = timezone.zip(self.timezone).map_or(0, |(new, old)| i32::from(new - old) * 60);
        Moment { timezone, ..self }.plus(Duration::of_seconds(shift.into()), kind)
    }

    pub(super) fn written(self, kind: AtomicType) -> String {
        let Moment { local, timezone } = self;
        let year = format!("{}{:04}", if local.year() < 0 { "-" } else { "" }, local.year().abs());
        let (month, day) = (local.month(), local.day());
        let time = || {
            format!(
                "{:02}:{:02}:{}{}",
                local.hour(),
                local.minute(),
                if local.second() < 10 { "0" } else { "" },
                self.seconds()
            )
        };
        let fields = match kind {
            AtomicType::Date => format!("{year}-{month:02}-{day:02}"),
            AtomicType::Time => time(),
            AtomicType::YearMonth => format!("{year}-{month:02}"),
            AtomicType::Year => year,
            AtomicType::MonthDay => format!("--{month:02}-{day:02}"),
            AtomicType::Month => format!("--{month:02}"),
            AtomicType::Day => format!("---{day:02}"),
            _ => format!("{year}-{month:02}-{day:02}T{}", time()),
        };
        match timezone {
            None => fields,
            Some(0) => fields + "Z",
            Some(minutes) => format!(
                "{fields}{}{:02}:{:02}",
                if minutes < 0 { '-' } else { '+' },
                minutes.abs() / 60,
                minutes.abs() % 60
            ),
        }
    }
}
