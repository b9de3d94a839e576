//! `matches`, `replace` and `tokenize`.

use super::Arguments;
use crate::tree::error::EvaluationError;
use crate::tree::evaluate::{Evaluated, Evaluator};
use crate::tree::functions::STEPS_PER_PATTERN;
use crate::tree::value::{Item, Value};
use crate::xpath::atomic::{Atomic, Text};
use crate::xpath::library::Builtin as B;
use crate::xpath::strings::words;
use crate::xpath::{Dialect, Pattern, PatternError, Raised, Raising};

enum Piece<'a> {
    Text(&'a str),
    /// The digits after a `$`. How many of them name the group depends on the number of groups.
    Group(&'a str),
}

fn pieces(mut replacement: &str) -> Raising<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    while let Some(at) = replacement.find(['\\', '$']) {
        let rest = &replacement[at + 1..];
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let (piece, length) = match &replacement[at..=at] {
            "\\" if rest.starts_with(['\\', '$']) => (Piece::Text(&rest[..1]), 1),
            "$" if digits > 0 => (Piece::Group(&rest[..digits]), digits),
            _ => {
                return Err(Raised::new(
                    "FORX0004",
                    "in a replacement, write \\\\ for \\, and \\$ for a $ that names no group",
                ));
            }
        };
        pieces.extend([Piece::Text(&replacement[..at]), piece]);
        replacement = &rest[length..];
    }
    pieces.push(Piece::Text(replacement));
    Ok(pieces)
}

impl<'t> Evaluator<'t> {
    pub(super) fn pattern_function(
        &mut self,
        builtin: B,
        known: Option<&Pattern>,
        arguments: &Arguments<'t>,
    ) -> Evaluated<Value<'t>> {
        let text = arguments.text(0);
        if !arguments.has(1) {
            self.spend_on_bytes(text.len())?;
            return self.atomic_sequence(words(&text).map(|word| Atomic::string(word.to_owned())));
        }
        let flags = arguments.text(builtin.flags_index().unwrap_or_default());
        let pattern = match known {
            Some(pattern) => pattern.clone(),
            None => {
                self.spend(STEPS_PER_PATTERN)?;
                Pattern::new(&arguments.text(1), &flags, Dialect::Strict, self.limits).map_err(|error| match error {
                    PatternError::TooLarge(_) => EvaluationError::Pattern(error),
                    _ => Raised::new(error.code(), error.to_string()).into(),
                })?
            }
        };
        match builtin {
            B::Matches => Ok(Value::Boolean(pattern.is_match(&text))),
            _ if pattern.is_match("") => Err(Raised::new("FORX0003", "the pattern matches the empty string").into()),
            B::Tokenize => self.tokenized(&text, &pattern),
            _ => {
                let replacement = arguments.text(2);
                let pieces = if flags.contains('q') { vec![Piece::Text(&replacement)] } else { pieces(&replacement)? };
                self.replaced(&text, &pattern, &pieces).map(Value::text)
            }
        }
    }

    fn tokenized(&mut self, text: &Text<'t>, pattern: &Pattern) -> Evaluated<Value<'t>> {
        let (mut tokens, mut start) = (Vec::new(), 0);
        let token = |start, end| Value::text(text.part(|text| &text[start..end]));
        self.spend_on_bytes(text.len())?;
        pattern.for_each_match(text, |groups| {
            let whole = groups[0].clone().unwrap_or_default();
            self.append(&mut tokens, &token(std::mem::replace(&mut start, whole.end), whole.start))
        })?;
        tokens.extend(token(start, text.len()).first().filter(|_| !text.is_empty()));
        Ok(Vec::<Item<'t>>::into(tokens))
    }

    fn replaced(&mut self, text: &str, pattern: &Pattern, pieces: &[Piece<'_>]) -> Evaluated<String> {
        let (mut result, mut start) = (String::new(), 0);
        pattern.for_each_match(text, |groups| {
            let whole = groups[0].clone().unwrap_or_default();
            self.push_text(&mut result, &text[std::mem::replace(&mut start, whole.end)..whole.start])?;
            pieces.iter().try_for_each(|piece| match *piece {
                Piece::Text(piece) => self.push_text(&mut result, piece),
                Piece::Group(digits) => {
                    let number = |length: usize| digits[..length].parse().unwrap_or(usize::MAX);
                    let length = (2..=digits.len().min(9)).rfind(|&length| number(length) < groups.len()).unwrap_or(1);
                    let group = groups.get(number(length)).cloned().flatten().unwrap_or_default();
                    self.push_text(&mut result, &text[group])?;
                    self.push_text(&mut result, &digits[length..])
                }
            })
        })?;
        self.push_text(&mut result, &text[start..]).map(|()| result)
    }
}
