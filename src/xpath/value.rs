//! XPath 1.0's numbers and comparisons.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    #[inline]
    pub fn holds(self, left: f64, right: f64) -> bool {
        match self {
            Comparison::Equal => left == right,
            Comparison::NotEqual => left != right,
            Comparison::Less => left < right,
            Comparison::LessOrEqual => left <= right,
            Comparison::Greater => left > right,
            Comparison::GreaterOrEqual => left >= right,
        }
    }

    /// The same test with its sides exchanged.
    pub fn flipped(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::LessOrEqual => Comparison::GreaterOrEqual,
            Comparison::Greater => Comparison::Less,
            Comparison::GreaterOrEqual => Comparison::LessOrEqual,
            same => same,
        }
    }

    /// `=` and `!=` compare strings as strings. The others always compare numbers.
    pub fn is_equality(self) -> bool {
        matches!(self, Comparison::Equal | Comparison::NotEqual)
    }

    pub fn is_less(self) -> bool {
        matches!(self, Comparison::Less | Comparison::LessOrEqual)
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Comparison::Equal => "=",
            Comparison::NotEqual => "!=",
            Comparison::Less => "<",
            Comparison::LessOrEqual => "<=",
            Comparison::Greater => ">",
            Comparison::GreaterOrEqual => ">=",
        }
    }
}

/// `number()` of a string: no exponent, no plus sign, and NaN for anything else.
#[inline]
pub(crate) fn parse_number(text: &str) -> f64 {
    let add_digit = |sum: u32, byte: u8| byte.is_ascii_digit().then(|| sum * 10 + u32::from(byte - b'0'));
    let whole = (1..=9).contains(&text.len()).then(|| text.bytes().try_fold(0, add_digit));
    whole.flatten().map_or_else(|| parse_any_number(text), f64::from)
}

fn parse_any_number(text: &str) -> f64 {
    /// Up to here both the digits and the power of ten are exact, so one division rounds rightly.
    const EXACT_DIGITS: usize = 15;
    let text = super::strings::trim(text);
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let (mut mantissa, mut point) = (0u64, None);
    for (at, &byte) in digits.iter().enumerate() {
        match byte {
            b'0'..=b'9' => mantissa = mantissa.wrapping_mul(10).wrapping_add(u64::from(byte - b'0')),
            b'.' if point.is_none() => point = Some(at),
            _ => return f64::NAN,
        }
    }
    let count = digits.len() - usize::from(point.is_some());
    if count == 0 || count > EXACT_DIGITS {
        return text.parse().unwrap_or(f64::NAN);
    }
    let magnitude = point.map_or(mantissa as f64, |point| mantissa as f64 / 10u64.pow((count - point) as u32) as f64);
    if digits.len() < text.len() { -magnitude } else { magnitude }
}

/// Whether the text could be a number, or part of one.
pub(crate) fn may_be_numeric(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_digit() || b".- \t\r\n".contains(byte))
}

/// The same for numbers that are equal: adding zero makes -0 and 0 one.
#[inline]
pub(crate) fn number_bits(number: f64) -> u64 {
    (number + 0.0).to_bits()
}

/// `string()` of a number: the shortest digits that identify it, and never an exponent.
pub(crate) fn format_number(number: f64) -> String {
    match number {
        f64::INFINITY => "Infinity".into(),
        f64::NEG_INFINITY => "-Infinity".into(),
        0.0 => "0".into(),
        _ => number.to_string(),
    }
}

/// `round()`: halves go up, and what rounds to zero keeps its sign.
pub(crate) fn round(number: f64) -> f64 {
    let floor = number.floor();
    (if number - floor >= 0.5 { floor + 1.0 } else { floor }).copysign(number)
}
