//! The functions on strings.

use super::Arguments;
use crate::tree::evaluate::{Evaluated, Evaluator};
use crate::tree::value::{Item, Value};
use crate::xpath::Raised;
use crate::xpath::atomic::Atomic;
use crate::xpath::library::{Builtin as B, CODE_POINTS};
use crate::xpath::strings::{Transform, substring, trim, words};
use memchr::memmem;
use std::fmt::Write;
use unicode_normalization::UnicodeNormalization;

fn escaped(text: &str, is_kept: impl Fn(u8) -> bool) -> String {
    text.bytes().fold(String::new(), |mut escaped, byte| {
        let _ = if is_kept(byte) { escaped.write_char(byte.into()) } else { write!(escaped, "%{byte:02X}") };
        escaped
    })
}

fn xml_char(code: Atomic<'_>) -> Result<char, Raised> {
    let is_allowed = |c: &char| matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..);
    let found = code.to_integer().and_then(|code| char::from_u32(code.try_into().ok()?)).filter(is_allowed);
    found.ok_or_else(|| Raised::new("FOCH0001", format!("XML has no character {}", &*code.text())))
}

impl<'t> Evaluator<'t> {
    pub(super) fn string_function(&mut self, builtin: B, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let (text, second) = (arguments.text(0), arguments.text(1));
        let found = || memmem::find(text.as_bytes(), second.as_bytes());
        let has_both = || !arguments[0].is_empty() && !arguments[1].is_empty();
        let made = match builtin {
            B::String => {
                return match arguments.item(0) {
                    Some(Item::Node(node)) => Ok(Value::text(self.tree.string_value(node))),
                    Some(Item::Map(_) | Item::Array(_)) => {
                        Err(Raised::new("FOTY0014", "a map or an array has no string").into())
                    }
                    _ => Ok(Value::text(text)),
                };
            }
            B::Concat | B::StringJoin => {
                let (values, separator) =
                    if builtin == B::Concat { (&arguments.0[..], "") } else { (&arguments.0[..1], &*second) };
                let mut joined = String::new();
                for (at, atomic) in values.iter().flat_map(Value::atomics).enumerate() {
                    self.push_text(&mut joined, if at == 0 { "" } else { separator })?;
                    self.push_text(&mut joined, &atomic.text())?;
                }
                return Ok(Value::text(joined));
            }
            B::Substring => {
                let (start, length) = (arguments.double(1).unwrap_or_default(), arguments.double(2));
                return Ok(Value::text(text.part(|text| substring(text, start, length))));
            }
            B::SubstringBefore => return Ok(Value::text(text.part(|text| &text[..found().unwrap_or(0)]))),
            B::SubstringAfter => {
                return Ok(Value::text(text.part(|text| found().map_or("", |at| &text[at + second.len()..]))));
            }
            B::StringLength => return Ok(Value::count(text.chars().count())),
            B::Contains => return Ok(Value::Boolean(found().is_some())),
            B::StartsWith => return Ok(Value::Boolean(text.starts_with(&*second))),
            B::EndsWith => return Ok(Value::Boolean(text.ends_with(&*second))),
            B::ContainsToken => {
                let has_it = |atomic: Atomic<'_>| words(&atomic.text()).any(|word| word == trim(&second));
                return Ok(Value::Boolean(arguments[0].atomics().any(has_it)));
            }
            B::Compare => return Ok(has_both().then(|| Atomic::integer((*text).cmp(&second) as i8)).into()),
            B::CodepointEqual => return Ok(has_both().then(|| Value::Boolean(text == second)).into()),
            B::StringToCodepoints => return self.atomic_sequence(text.chars().map(|c| Atomic::integer(u32::from(c)))),
            B::CodepointsToString => arguments[0].atomics().map(xml_char).collect::<Result<_, _>>()?,
            B::NormalizeSpace => Transform::NormalizeSpace.applied(&text),
            B::UpperCase => Transform::UpperCase.applied(&text),
            B::LowerCase => Transform::LowerCase.applied(&text),
            B::Translate => Transform::translate(&second, &arguments.text(2)).applied(&text),
            B::NormalizeUnicode => match &*if arguments.has(1) { trim(&second).to_uppercase() } else { "NFC".into() } {
                "NFC" => text.nfc().collect(),
                "NFD" => text.nfd().collect(),
                "NFKC" => text.nfkc().collect(),
                "NFKD" => text.nfkd().collect(),
                "" => text.to_string(),
                form => {
                    return Err(
                        Raised::new("FOCH0003", format!("{form:.40} is none of NFC, NFD, NFKC and NFKD")).into()
                    );
                }
            },
            B::EncodeForUri => escaped(&text, |byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte)),
            B::IriToUri => escaped(&text, |byte| byte.is_ascii_graphic() && !b"<>\"{}|\\^`".contains(&byte)),
            B::EscapeHtmlUri => escaped(&text, |byte| (b' '..=b'~').contains(&byte)),
            B::DefaultCollation => CODE_POINTS.into(),
            _ => unreachable!("it is of another family"),
        };
        self.made_text(made)
    }
}
