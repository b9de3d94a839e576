//! `format-number`, `format-date` and their kin, in English and with the default decimal format.
//!
//! A picture that asks for more is an error, and never gets some other form.

use crate::xpath::atomic::{Atomic, AtomicType as T, Moment};
use crate::xpath::strings::shortened;
use crate::xpath::{Raised, Raising};

pub(super) const DAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
pub(super) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
/// No part of a date is padded beyond this.
const WIDEST: usize = 32;

fn is_digit_sign(c: char) -> bool {
    c.is_ascii_digit() || c == '#'
}

/// The digits before and after the point, moved `shift` places to the left and rounded half to even to `places`.
fn rounded_digits(plain: &str, shift: usize, places: usize) -> (String, String) {
    let (whole, fraction) = plain.split_once('.').unwrap_or((plain, ""));
    let (kept, dropped) = fraction.split_at(fraction.len().min(shift + places));
    let mut digits = ["0", whole, kept, &"0".repeat(shift + places - kept.len())].concat().into_bytes();
    let dropped = dropped.trim_end_matches('0');
    if dropped > "5" || (dropped == "5" && digits[digits.len() - 1] % 2 == 1) {
        let last = digits.iter().rposition(|&digit| digit != b'9').unwrap_or(0);
        digits[last] += 1;
        digits[last + 1..].fill(b'0');
    }
    let digits = String::from_utf8_lossy(&digits);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    (whole.trim_start_matches('0').into(), fraction.trim_end_matches('0').into())
}

/// After how many digit signs each comma stands.
fn commas(signs: impl Iterator<Item = char>) -> Vec<usize> {
    let places = signs.enumerate().filter(|sign| sign.1 == ',');
    places.enumerate().map(|(before, (at, _))| at - before).collect()
}

fn grouped(digits: impl Iterator<Item = char>, has_comma: impl Fn(usize) -> bool) -> impl Iterator<Item = char> {
    digits.enumerate().flat_map(move |(at, digit)| (at > 0 && has_comma(at)).then_some(',').into_iter().chain([digit]))
}

/// A picture for one sign: what stands before, the signs before the point and after it, and what follows.
fn number_parts(picture: &str) -> Option<[&str; 4]> {
    let is_active = |c: char| is_digit_sign(c) || matches!(c, '.' | ',');
    let (start, end) = (picture.find(is_active)?, picture.rfind(is_active)? + 1);
    let signs = &picture[start..end];
    let (whole, fraction) = signs.split_once('.').unwrap_or((signs, ""));
    let is_sound = signs.chars().all(is_active)
        && signs.contains(is_digit_sign)
        && !(fraction.contains('.') || signs.contains(",,") || whole.ends_with(',') || fraction.starts_with(','))
        && !whole.trim_start_matches(['#', ',']).contains('#')
        && !fraction.trim_end_matches(['#', ',']).contains('#')
        && picture.matches(['%', '‰']).count() <= 1;
    is_sound.then_some([&picture[..start], whole, fraction, &picture[end..]])
}

pub(super) fn of_number(number: Option<Atomic<'_>>, picture: &str) -> Raising<String> {
    let refusal =
        || Raised::new("FODF1310", format!("{:?} is no picture of a number without an exponent", shortened(picture)));
    let each: Vec<_> = picture.split(';').map(number_parts).collect::<Option<_>>().ok_or_else(refusal)?;
    let text = match number.filter(|number| !number.is_nan()) {
        _ if each.len() > 2 => return Err(refusal()),
        None => return Ok("NaN".into()),
        Some(Atomic::Double(number)) => number.to_string(),
        Some(Atomic::Float(number)) => number.to_string(),
        Some(exact) => exact.text().to_string(),
    };
    let (sign, plain) = text.strip_prefix('-').map_or(("", &*text), |plain| ("-", plain));
    let (sign, [prefix, whole, fraction, suffix]) = match each[..] {
        [_, negative] if !sign.is_empty() => ("", negative),
        _ => (sign, each[0]),
    };
    if plain == "inf" {
        return Ok([sign, prefix, "Infinity", suffix].concat());
    }
    let count = |signs: &str, is_counted: fn(char) -> bool| signs.matches(is_counted).count();
    let mandatory = |signs| count(signs, |c| c.is_ascii_digit());
    let places = count(fraction, is_digit_sign);
    let least_whole = mandatory(whole).max(usize::from(places == 0));
    let least_places = mandatory(fraction).max(usize::from(least_whole == 0));
    let shift = [('%', 2), ('‰', 3)].into_iter().find(|it| prefix.contains(it.0) || suffix.contains(it.0));
    let (before, after) = rounded_digits(plain, shift.map_or(0, |it| it.1), places);
    let zeros = |least: usize, digits: &str| std::iter::repeat_n('0', least.saturating_sub(digits.len()));

    let (stated, later) = (commas(whole.chars().rev()), commas(fraction.chars()));
    let is_regular = |&size: &usize| {
        stated.iter().zip(1..).all(|(&at, n)| at == n * size)
            && count(whole, is_digit_sign) <= (stated.len() + 1) * size
    };
    let size = stated.first().copied().filter(is_regular);
    let has_comma = |at: usize| size.map_or(stated.binary_search(&at).is_ok(), |size| at.is_multiple_of(size));
    let before: Vec<_> = grouped(before.chars().rev().chain(zeros(least_whole, &before)), has_comma).collect();
    let after: String =
        grouped(after.chars().chain(zeros(least_places, &after)), |at| later.binary_search(&at).is_ok()).collect();
    let point = if after.is_empty() { "" } else { "." };
    Ok([sign, prefix, &String::from_iter(before.iter().rev()), point, &after, suffix].concat())
}

pub(super) fn of_moment(moment: Moment, kind: T, mut picture: &str) -> Raising<String> {
    let mut out = String::new();
    while let Some(at) = picture.find(['[', ']']) {
        out.push_str(&picture[..at]);
        let rest = &picture[at..];
        if rest.starts_with("[[") || rest.starts_with("]]") {
            out.push_str(&rest[..1]);
            picture = &rest[2..];
            continue;
        }
        let refusal = || Raised::new("FOFD1340", format!("{:?} is no supported part of a picture", shortened(rest)));
        let (marker, after) = rest.strip_prefix('[').and_then(|it| it.split_once(']')).ok_or_else(refusal)?;
        let marker: String = marker.split_ascii_whitespace().collect();
        if marker.starts_with(|c| if kind == T::Date { "HhPmsf" } else { "" }.contains(c))
            || marker.starts_with(|c| if kind == T::Time { "YMDdFW" } else { "" }.contains(c))
        {
            return Err(Raised::new("FOFD1350", format!("an {kind} has no [{marker:.1}]")));
        }
        out += &component(moment, &marker).ok_or_else(refusal)?;
        picture = after;
    }
    Ok(out + picture)
}

/// What stands for a marker such as `M01` or `MNn,*-3`.
fn component(moment: Moment, marker: &str) -> Option<String> {
    let (letter, rest) = marker.split_at_checked(1)?;
    let (form, width) = rest.rsplit_once(',').unwrap_or((rest, "*"));
    let (least, most) = width.split_once('-').unwrap_or((width, "*"));
    let bound = |text: &str| {
        if text == "*" { Some(None) } else { text.parse().ok().filter(|it| (1..=WIDEST).contains(it)).map(Some) }
    };
    let (least, most) = (bound(least)?.unwrap_or(0), bound(most)?);
    let local = moment.local;
    let weekday = local.weekday().to_monday_one_offset();
    let (number, name, usual) = match letter {
        "Y" => (local.year().abs(), None, "1"),
        "M" => (local.month().into(), Some(MONTHS[local.month() as usize - 1]), "1"),
        "D" => (local.day().into(), None, "1"),
        "d" => (local.day_of_year(), None, "1"),
        "F" => (weekday.into(), Some(DAYS[weekday as usize - 1]), "n"),
        "W" => (local.date().iso_week_date().week().into(), None, "1"),
        "H" => (local.hour().into(), None, "1"),
        "h" => (((local.hour() + 11) % 12 + 1).into(), None, "1"),
        "P" if form.is_empty() || form.starts_with(['N', 'n']) => {
            (0, Some(if local.hour() < 12 { "Am" } else { "Pm" }), "n")
        }
        "m" => (local.minute().into(), None, "01"),
        "s" => (local.second().into(), None, "01"),
        "f" if width == "*" && form.len() > 1 && form.len() <= 9 && form.bytes().all(|it| it.is_ascii_digit()) => {
            return Some(format!("{:09}", local.subsec_nanosecond())[..form.len()].into());
        }
        "Z" if width == "*" && matches!(form, "" | "01:01" | "00:00" | "0000" | "0001") => {
            let Some(minutes) = moment.timezone else { return Some(String::new()) };
            let (sign, colon) = (if minutes < 0 { '-' } else { '+' }, if form.len() == 4 { "" } else { ":" });
            return Some(format!("{sign}{:02}{colon}{:02}", minutes.abs() / 60, minutes.abs() % 60));
        }
        _ => return None,
    };
    let name = name.map(|name| format!("{:least$}", &name[..name.len().min(most.unwrap_or(WIDEST))]));
    match if form.is_empty() { usual } else { form } {
        "Nn" => name,
        "N" => name.map(|name| name.to_ascii_uppercase()),
        "n" => name.map(|name| name.to_ascii_lowercase()),
        digits if digits.len() <= WIDEST && digits.bytes().all(|it| it.is_ascii_digit()) => {
            let last_digits =
                most.or(Some(digits.len()).filter(|&count| count > 1)).filter(|&it| letter == "Y" && it < 4);
            let number = last_digits.map_or(number, |count| number % 10i16.pow(count as u32));
            Some(format!("{number:0width$}", width = least.max(digits.len())))
        }
        _ => None,
    }
}
