//! What `&…;` stands for.

use super::chars::{is_xml_char, name_length, name_token_length};
use super::dtd::{Dtd, Entity};
use super::error::{Fault, Repairs, excerpt};
use quick_xml::escape::resolve_xml_entity;
use std::borrow::Cow;
use std::sync::Arc;

/// Expansion recurses, so this is a bound on the stack and not an option.
const DEEPEST_ENTITY: usize = 64;
/// Entities may always multiply a document by this much.
const FREE_GROWTH: u64 = 10;

pub(super) enum Replacement {
    Char(char),
    Text(&'static str),
    /// Text that has to be parsed in its turn.
    Entity(Arc<str>),
}

pub(super) struct Reference {
    pub length: usize,
    pub replacement: Replacement,
    /// Whether any XML parser would read it so, with no DTD.
    pub is_standard: bool,
}

/// Whether more text could still make a reference of `text`, which starts with `&`.
pub(super) fn may_be_unfinished(text: &str) -> bool {
    let body = text[1..].strip_prefix('#').unwrap_or(&text[1..]);
    name_token_length(body) == body.len()
}

const HIGH_SURROGATES: std::ops::Range<u32> = 0xD800..0xDC00;

/// Whether `text` starts with the first half of a surrogate pair, and more text could still bring the second.
pub(super) fn may_be_half_a_pair(text: &str) -> bool {
    let rest = numeric(text).filter(|(_, number)| HIGH_SURROGATES.contains(number)).map(|(length, _)| &text[length..]);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('&') && may_be_unfinished(rest))
}

/// The length of the two references that `text` starts with, and the character, if they are a surrogate pair.
fn surrogate_pair(text: &str) -> Option<(usize, char)> {
    let (first, high) = numeric(text).filter(|(_, number)| HIGH_SURROGATES.contains(number))?;
    let (second, low) = numeric(&text[first..])?;
    let c = char::decode_utf16([u16::try_from(high).ok()?, u16::try_from(low).ok()?]).next()?.ok()?;
    Some((first + second, c))
}

/// The length and the number of the character reference that `text` starts with.
pub(super) fn numeric(text: &str) -> Option<(usize, u32)> {
    let body = text.strip_prefix("&#")?;
    let (digits, radix) = body.strip_prefix('x').map_or((body, 10), |digits| (digits, 16));
    let count = digits.chars().take_while(|c| c.is_digit(radix)).count();
    let length = text.len() - digits.len() + count + 1;
    (count > 0 && digits[count..].starts_with(';'))
        .then(|| (length, u32::from_str_radix(&digits[..count], radix).unwrap_or(u32::MAX)))
}

/// The name in the entity reference that `text` starts with.
pub(super) fn named(text: &str) -> Option<&str> {
    let length = name_length(&text[1..]);
    (length > 0 && text[1 + length..].starts_with(';')).then(|| &text[1..=length])
}

fn html_entity(name: &str) -> Option<&'static str> {
    let table = &html_escape::NAMED_ENTITIES;
    table.binary_search_by_key(&name.as_bytes(), |entity| entity.0).ok().map(|at| table[at].1)
}

/// Resolves references, and keeps the account of what they add to one document.
#[derive(Clone, Default)]
pub(crate) struct Resolver {
    pub lenient: bool,
    /// XML 1.1 allows references to control characters, and has two more line ends.
    pub is_1_1: bool,
    /// Whether both halves of a surrogate pair are dropped, as the first release did.
    pub drops_surrogates: bool,
    pub growth_limit: usize,
    /// The document's own bytes up to the outermost reference being expanded.
    pub document_bytes: u64,
    pub repairs: Repairs,
    grown: u64,
    active: Vec<Arc<str>>,
}

impl Resolver {
    pub fn reset(&mut self) {
        self.is_1_1 = false;
        self.grown = 0;
        self.document_bytes = 0;
        self.repairs = Repairs::default();
        self.active.clear();
    }

    /// In XML 1.1, the text with line feeds for its further line ends.
    #[inline]
    pub fn with_plain_line_ends<'a>(&self, text: &'a str) -> Cow<'a, str> {
        const ENDS: [char; 2] = ['\u{85}', '\u{2028}'];
        match self.is_1_1 && !self.is_in_entity() && text.contains(ENDS) {
            true => text.replace("\r\u{85}", "\n").replace("\r\u{2028}", "\n\n").replace(ENDS, "\n").into(),
            false => text.into(),
        }
    }

    pub fn is_in_entity(&self) -> bool {
        !self.active.is_empty()
    }

    /// Reads the reference that `text` starts with. Faults are at offset 0.
    pub(super) fn resolve(&mut self, text: &str, dtd: &Dtd) -> Result<Reference, Fault> {
        let found = |length, replacement, is_standard| Ok(Reference { length, replacement, is_standard });
        if let Some((length, number)) = numeric(text) {
            return match char::from_u32(number)
                .filter(|&c| is_xml_char(c) || (self.is_1_1 && ('\u{1}'..' ').contains(&c)))
            {
                Some(c) => found(length, Replacement::Char(c), true),
                None if self.lenient => {
                    if let Some((length, c)) = surrogate_pair(text).filter(|_| !self.drops_surrogates) {
                        self.repairs.surrogate_pairs += 1;
                        return found(length, Replacement::Char(c), false);
                    }
                    self.repairs.control_characters += 1;
                    found(length, Replacement::Text(""), false)
                }
                None => {
                    let repair = if HIGH_SURROGATES.contains(&number) { "joins surrogate pairs" } else { "drops it" };
                    let reference = excerpt(&text[..length]);
                    Err(Fault::malformed(
                        0,
                        format!("{reference} is a character that XML does not allow; --lenient {repair}"),
                    ))
                }
            };
        }
        let mut complaint = None;
        if let Some(name) = named(text) {
            let length = name.len() + 2;
            if let Some(text) = resolve_xml_entity(name) {
                return found(length, Replacement::Text(text), true);
            }
            match (dtd.entity(name), html_entity(name)) {
                (Some(Entity::Internal(text)), _) => return found(length, Replacement::Entity(text.clone()), false),
                (Some(Entity::External), _) => {
                    let message = format!("&{}; is an external entity, and those are never opened", excerpt(name));
                    return Err(Fault::malformed(0, message));
                }
                (None, Some(text)) if dtd.has_unread_part || self.lenient => {
                    self.repairs.html_entities += u64::from(!dtd.has_unread_part);
                    return found(length, Replacement::Text(text), false);
                }
                (None, Some(_)) => complaint = Some((name, "is HTML's, not XML's; --lenient reads it")),
                (None, None) if dtd.has_unread_part => {
                    complaint =
                        Some((name, "may be in the external DTD, which is never opened; --lenient keeps it as text"));
                }
                (None, None) => complaint = Some((name, "is not declared; --lenient keeps it as text")),
            }
        }
        if self.lenient {
            self.repairs.bare_ampersands += 1;
            return found(1, Replacement::Text("&"), false);
        }
        Err(Fault::malformed(
            0,
            match complaint {
                Some((name, why)) => format!("the entity &{}; {why}", excerpt(name)),
                None => "a bare & must be written &amp;; --lenient reads it as text".into(),
            },
        ))
    }

    /// Begins to expand an entity. Every success is paired with a [`leave`](Self::leave).
    pub fn enter(&mut self, entity: &Arc<str>) -> Result<(), Fault> {
        if self.active.iter().any(|outer| Arc::ptr_eq(outer, entity)) {
            return Err(Fault::malformed(0, "an entity refers to itself"));
        }
        if self.active.len() == DEEPEST_ENTITY {
            return Err(Fault::malformed(0, format!("entities are nested beyond the fixed limit of {DEEPEST_ENTITY}")));
        }
        self.grow(entity.len())?;
        self.active.push(entity.clone());
        Ok(())
    }

    pub fn leave(&mut self) {
        self.active.pop();
    }

    /// Forgets the entities that a fault left open.
    pub fn leave_all(&mut self) {
        self.active.clear();
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Fault> {
        self.grown += bytes as u64;
        if self.grown.saturating_sub(FREE_GROWTH * self.document_bytes) > self.growth_limit as u64 {
            return Err(Fault::limit(0, "the text that entities add", self.growth_limit, "max-entity-growth"));
        }
        Ok(())
    }

    /// Appends an attribute's normalised value. Says whether `raw` means the same without a DTD.
    pub fn push_attribute_value(&mut self, raw: &str, dtd: &Dtd, out: &mut String) -> Result<bool, Fault> {
        let raw = &*self.with_plain_line_ends(raw);
        let mut is_standard = true;
        let mut at = 0;
        while let Some(length) = raw[at..].find(['&', '<', '\t', '\n', '\r']) {
            out.push_str(&raw[at..at + length]);
            at += length;
            match raw.as_bytes()[at] {
                b'<' if self.lenient => {
                    self.repairs.bare_brackets += 1;
                    out.push('<');
                    (is_standard, at) = (false, at + 1);
                }
                b'<' => return Err(Fault::malformed(at, "< must be written &lt; in an attribute's value")),
                b'&' => {
                    let reference = self.resolve(&raw[at..], dtd).map_err(|fault| fault.moved_to(at))?;
                    match &reference.replacement {
                        Replacement::Char(c) => out.push(*c),
                        Replacement::Text(text) => out.push_str(text),
                        Replacement::Entity(entity) => {
                            self.enter(entity).map_err(|fault| fault.moved_to(at))?;
                            self.push_attribute_value(entity, dtd, out).map_err(|fault| fault.moved_to(at))?;
                            self.leave();
                        }
                    }
                    is_standard &= reference.is_standard;
                    at += reference.length;
                }
                _ => {
                    // In an entity's text, a return came from a reference and is no line end.
                    at += if raw[at..].starts_with("\r\n") && !self.is_in_entity() { 2 } else { 1 };
                    out.push(' ');
                }
            }
        }
        out.push_str(&raw[at..]);
        Ok(is_standard)
    }
}
