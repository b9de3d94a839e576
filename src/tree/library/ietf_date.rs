//! `parse-ietf-date`: the dates of RSS, mail and HTTP, such as `Wed, 03 Jun 2020 10:00:00 GMT`.

use super::pictures::{DAYS, MONTHS};
use crate::xpath::atomic::Moment;
use crate::xpath::strings::shortened;
use crate::xpath::{Raised, Raising};
use jiff::civil::{Date, Time};

/// Each with its hours ahead of UTC. A name comes before those that begin it.
const ZONES: [(&str, i16); 11] = [
    ("UTC", 0),
    ("UT", 0),
    ("GMT", 0),
    ("EST", -5),
    ("EDT", -4),
    ("CST", -6),
    ("CDT", -5),
    ("MST", -7),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
];

pub(super) fn parse(text: &str) -> Raising<Moment> {
    let moment = Rest(text.trim_ascii()).moment();
    moment.ok_or_else(|| Raised::new("FORG0010", format!("{:?} is no date as RSS and HTTP write one", shortened(text))))
}

/// What is left of the text.
#[derive(Clone, Copy)]
struct Rest<'a>(&'a str);

/// A time, whether it is 24:00, and its timezone.
type Clock = (Time, bool, i16);

impl<'a> Rest<'a> {
    fn word(&mut self, word: &str) -> Option<()> {
        let (start, rest) = self.0.split_at_checked(word.len())?;
        start.eq_ignore_ascii_case(word).then(|| self.0 = rest)
    }

    /// `None` if there is no white space to pass.
    fn space(&mut self) -> Option<()> {
        let before = self.0.len();
        self.0 = self.0.trim_ascii_start();
        (self.0.len() < before).then_some(())
    }

    /// What `read` gives. If it gives nothing, nothing is consumed.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Rest<'a>) -> Option<T>) -> Option<T> {
        let mut rest = *self;
        read(&mut rest).inspect(|_| *self = rest)
    }

    fn digits(&mut self) -> &'a str {
        let digits;
        (digits, self.0) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    fn number(&mut self, lengths: [usize; 2]) -> Option<i8> {
        Some(self.digits()).filter(|digits| lengths.contains(&digits.len()))?.parse().ok()
    }

    /// White space, or a hyphen with any around it.
    fn separator(&mut self) -> Option<()> {
        let space = self.space();
        self.word("-").inspect(|()| _ = self.space()).or(space)
    }

    fn month(&mut self) -> Option<i8> {
        (1..).zip(MONTHS).find_map(|(number, name)| self.word(&name[..3]).map(|()| number))
    }

    fn year(&mut self) -> Option<i16> {
        let digits = self.digits();
        let year: i16 = digits.parse().ok()?;
        [(2, 1900 + year.min(99)), (4, year)].into_iter().find(|it| it.0 == digits.len()).map(|it| it.1)
    }

    fn zone_name(&mut self) -> Option<i16> {
        ZONES.into_iter().find_map(|(name, hours)| self.word(name).map(|()| hours * 60))
    }

    fn offset(&mut self) -> Option<i16> {
        let sign = self.word("+").map(|()| 1).or_else(|| self.word("-").map(|()| -1))?;
        let digits = self.digits();
        let (hours, minutes) = match digits.len() {
            1 | 2 => (digits, self.word(":").map_or("", |()| self.digits())),
            3 | 4 => digits.split_at(digits.len() - 2),
            _ => return None,
        };
        let minutes = if minutes.is_empty() { 0 } else { Rest(minutes).number([2, 2]).filter(|&it| it < 60)? };
        self.attempt(|rest| {
            rest.space();
            rest.word("(")?;
            rest.space();
            rest.zone_name()?;
            rest.space();
            rest.word(")")
        });
        let total = hours.parse::<i16>().ok()? * 60 + i16::from(minutes);
        (total <= Moment::WIDEST_TIMEZONE).then_some(sign * total)
    }

    fn clock(&mut self) -> Option<Clock> {
        let (hour, minute) = (self.number([1, 2])?, self.word(":").and_then(|()| self.number([2, 2]))?);
        let (mut second, mut nanoseconds) = (0, 0);
        if self.word(":").is_some() {
            second = self.number([2, 2])?;
            if self.word(".").is_some() {
                nanoseconds = format!("{:0<9.9}", Some(self.digits()).filter(|it| !it.is_empty())?).parse().ok()?;
            }
        }
        let zone = self.attempt(|rest| {
            rest.space();
            rest.zone_name().or_else(|| rest.offset())
        });
        let is_end_of_day = (hour, minute, second, nanoseconds) == (24, 0, 0, 0);
        let time = Time::new(if is_end_of_day { 0 } else { hour }, minute, second, nanoseconds).ok()?;
        Some((time, is_end_of_day, zone.unwrap_or(0)))
    }

    fn moment(mut self) -> Option<Moment> {
        if DAYS.into_iter().any(|day| self.word(day).or_else(|| self.word(&day[..3])).is_some()) {
            self.word(",");
            self.space()?;
        }
        let (year, month, day, (time, is_end_of_day, zone)) = if let Some(month) = self.month() {
            let day = self.separator().and_then(|()| self.number([1, 2]))?;
            let clock = self.space().and_then(|()| self.clock())?;
            (self.space().and_then(|()| self.year())?, month, day, clock)
        } else {
            let (day, month) = (self.number([1, 2])?, self.separator().and_then(|()| self.month())?);
            let year = self.separator().and_then(|()| self.year())?;
            (year, month, day, self.space().and_then(|()| self.clock())?)
        };
        let date = Date::new(year, month, day).ok().filter(|_| self.0.is_empty())?;
        let date = if is_end_of_day { date.tomorrow().ok()? } else { date };
        Some(Moment { local: date.to_datetime(time), timezone: Some(zone) })
    }
}
