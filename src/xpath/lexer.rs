//! XPath's tokens. Whether a name is an operator, an axis or a function is the parser's to say.

use super::error::XPathError;
use super::value::Comparison;
use crate::xml::{is_name_char, is_name_start, is_space};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// One of `( ) [ ] @ , | + - / .`, and in 3.1 of `$ ! ? { } : #`.
    Mark(u8),
    /// One of 3.1's `||`, `=>`, `:=`, `<<` and `>>`.
    Pair(&'a str),
    DoubleSlash,
    DoubleDot,
    DoubleColon,
    Compare(Comparison),
    /// In 3.1, a quote inside it is still doubled.
    Literal(&'a str),
    Number(&'a str),
    /// The local part is `None` for `*`.
    Name(Qualifier<'a>, Option<&'a str>),
    End,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Qualifier<'a> {
    None,
    Any,
    Prefix(&'a str),
    Uri(&'a str),
}

impl<'a> Token<'a> {
    pub const STAR: Token<'static> = Token::Name(Qualifier::None, None);

    pub fn word(word: &'a str) -> Token<'a> {
        Token::Name(Qualifier::None, Some(word))
    }

    pub fn as_word(self) -> Option<&'a str> {
        if let Token::Name(Qualifier::None, word) = self { word } else { None }
    }
}

fn name_length(text: &str) -> usize {
    let ascii =
        text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')).count();
    // U+FEFF is legal in names, but in an XPath it is only ever a pasted byte-order mark.
    let rest = text[ascii..].find(|c| !is_name_char(c) || c == '\u{FEFF}').unwrap_or(text.len() - ascii);
    if text.starts_with(is_name_start) { ascii + rest } else { 0 }
}

/// A local name or `*`, and its length.
fn local_part(text: &str) -> Option<(Option<&str>, usize)> {
    match name_length(text) {
        0 => text.starts_with('*').then_some((None, 1)),
        length => Some((Some(&text[..length]), length)),
    }
}

/// Where the first token at or after `from` starts. Comments, which 3.1 has, can lie inside one another.
pub(super) fn token_start(xpath: &str, mut from: usize, is_3_1: bool) -> Result<usize, XPathError> {
    let mut open = Vec::new();
    loop {
        from += match xpath.as_bytes()[from..] {
            [b'(', b':', ..] if is_3_1 => {
                open.push(from);
                2
            }
            [b':', b')', ..] if open.pop().is_some() => 2,
            [byte, ..] if is_space(byte) || !open.is_empty() => 1,
            _ => {
                return open
                    .pop()
                    .map_or(Ok(from), |start| Err(XPathError::new(xpath, start, "this comment is never closed")));
            }
        };
    }
}

/// The token at or after `from`, with its start and its end.
pub(super) fn next(xpath: &str, from: usize, is_3_1: bool) -> Result<(Token<'_>, usize, usize), XPathError> {
    let start = token_start(xpath, from, is_3_1)?;
    let rest = &xpath[start..];
    let refuse = |message: &str| XPathError::new(xpath, start, message);
    let (token, length) = match *rest.as_bytes() {
        [] => (Token::End, 0),
        [b'/', b'/', ..] => (Token::DoubleSlash, 2),
        [b'.', b'.', ..] => (Token::DoubleDot, 2),
        [b':', b':', ..] => (Token::DoubleColon, 2),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
            let whole = digits(rest);
            let length = whole + rest[whole..].strip_prefix('.').map_or(0, |fraction| 1 + digits(fraction));
            let exponent =
                rest[length..].strip_prefix(['e', 'E']).map(|after| after.strip_prefix(['+', '-']).unwrap_or(after));
            let length = match exponent {
                Some(after) if is_3_1 && digits(after) > 0 => rest.len() - after.len() + digits(after),
                _ if matches!(rest.as_bytes()[length..], [b'e' | b'E', b'0'..=b'9' | b'+' | b'-', ..]) && !is_3_1 => {
                    return Err(refuse("numbers have no exponent in XPath 1.0; write the digits out"));
                }
                _ => length,
            };
            if is_3_1 && rest[length..].starts_with(|c| is_name_start(c) || c == '.') {
                return Err(refuse("a space must stand between a number and a word"));
            }
            (Token::Number(&rest[..length]), length)
        }
        [b'|', b'|', ..] | [b'=', b'>', ..] | [b':', b'=', ..] | [b'<', b'<', ..] | [b'>', b'>', ..] if is_3_1 => {
            (Token::Pair(&rest[..2]), 2)
        }
        [b'=', b'=', ..] => return Err(refuse("equality is written with one =")),
        [b'&', b'&', ..] => return Err(refuse("&& is written \"and\" in XPath")),
        [b'|', b'|', ..] => return Err(refuse("|| is written \"or\" in XPath")),
        [b'&', b'l' | b'g', b't', b';', ..] => {
            return Err(refuse("this XPath was escaped for XML; write < and > as they are"));
        }
        [b'!', b'=', ..] => (Token::Compare(Comparison::NotEqual), 2),
        [b'<', b'=', ..] => (Token::Compare(Comparison::LessOrEqual), 2),
        [b'>', b'=', ..] => (Token::Compare(Comparison::GreaterOrEqual), 2),
        [b'=', ..] => (Token::Compare(Comparison::Equal), 1),
        [b'<', ..] => (Token::Compare(Comparison::Less), 1),
        [b'>', ..] => (Token::Compare(Comparison::Greater), 1),
        [mark @ (b'$' | b'(' | b')' | b'[' | b']' | b'@' | b',' | b'|' | b'+' | b'-' | b'/' | b'.'), ..] => {
            (Token::Mark(mark), 1)
        }
        [mark @ (b'!' | b'?' | b'{' | b'}' | b':' | b'#'), ..] if is_3_1 => (Token::Mark(mark), 1),
        [quote @ (b'"' | b'\''), ..] => {
            let mut quotes = memchr::memchr_iter(quote, &rest.as_bytes()[1..]);
            let is_doubled = |at: usize| is_3_1 && rest.as_bytes().get(at + 2) == Some(&quote);
            let mut closing = quotes.next();
            while closing.is_some_and(is_doubled) {
                closing = quotes.nth(1);
            }
            let length = closing.ok_or_else(|| match rest.contains(['’', '”']) {
                true => refuse("this string is never closed: a curly quote cannot close it"),
                false => refuse("this string is never closed"),
            })?;
            (Token::Literal(&rest[1..=length]), length + 2)
        }
        [b'Q', b'{', ..] => {
            let close = rest
                .find('}')
                .filter(|&close| !is_3_1 || !rest[2..close].contains('{'))
                .ok_or_else(|| refuse("Q{ is never closed"))?;
            let (local, length) = local_part(&rest[close + 1..]).ok_or_else(|| refuse("a name must follow Q{…}"))?;
            (
                Token::Name(
                    Qualifier::Uri(if is_3_1 { super::strings::trim(&rest[2..close]) } else { &rest[2..close] }),
                    local,
                ),
                close + 1 + length,
            )
        }
        _ => {
            let (first, length) = local_part(rest).ok_or_else(|| refuse(&stranger(rest)))?;
            match rest[length..]
                .strip_prefix(':')
                .and_then(local_part)
                .filter(|second| !is_3_1 || first.is_some() || second.0.is_some())
            {
                Some((local, more)) => {
                    (Token::Name(first.map_or(Qualifier::Any, Qualifier::Prefix), local), length + 1 + more)
                }
                None => (Token::Name(Qualifier::None, first), length),
            }
        }
    };
    Ok((token, start, start + length))
}

/// Names the character that `rest` starts with: word processors and web pages put in many.
fn stranger(rest: &str) -> String {
    let c = rest.chars().next().unwrap_or_default();
    let code = format!("U+{:04X}", u32::from(c));
    match c {
        '‘' | '’' | '‚' | '“' | '”' | '„' => {
            format!("{c} is a curly quote ({code}); use a straight ' or \"")
        }
        '\u{A0}' | '\u{202F}' | '\u{2007}' => format!("this is a no-break space ({code}); use a plain space"),
        '\u{200B}' | '\u{2060}' | '\u{FEFF}' => format!("this is an invisible zero-width space ({code}); delete it"),
        '–' | '—' | '−' | '‑' => format!("{c} is a typographic dash ({code}); use a plain -"),
        _ if c.is_whitespace() || c.is_control() => format!("the character {code} is not allowed here"),
        _ => format!("unexpected character {c} ({code})"),
    }
}
