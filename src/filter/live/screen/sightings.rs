//! The keys that one document holds, as far as some screen wants them.

use super::keys::{self, Key, LONGEST_VALUE, NAME_SLOTS, Wants};
use super::terms::Screen;
use crate::xml::StartTag;
use crate::xpath::{may_be_numeric, parse_number};

/// A document with more keys, or with as many bytes in open values, passes every screen.
const MOST_KEYS: usize = 1024;
const MOST_TEXT: usize = 64 << 10;

/// An open element whose value is wanted.
struct Open {
    depth: usize,
    name: Key,
    wants: Wants,
    /// In the text.
    start: usize,
}

pub(super) struct Sightings {
    /// By name slot.
    wants: [Wants; NAME_SLOTS],
    keys: Vec<Key>,
    bitmap: [u64; keys::BITS as usize / 64],
    /// Whether some key may be missing.
    is_unsure: bool,
    depth: usize,
    open: Vec<Open>,
    /// The open values. Each is exact up to a little beyond the longest that has a key.
    text: String,
}

impl Default for Sightings {
    fn default() -> Sightings {
        Sightings {
            wants: [0; NAME_SLOTS],
            keys: Vec::new(),
            bitmap: [0; _],
            is_unsure: false,
            depth: 0,
            open: Vec::new(),
            text: String::new(),
        }
    }
}

impl Sightings {
    pub fn look_out_for<'a>(&mut self, screens: impl Iterator<Item = &'a Screen>) {
        self.wants.fill(0);
        for screen in screens {
            self.wants.iter_mut().zip(&*screen.wants).for_each(|(all, wants)| *all |= wants);
        }
    }

    /// Starts a document, and returns its root's key.
    pub fn begin(&mut self, root: &str) -> Key {
        self.keys.clear();
        self.bitmap.fill(0);
        self.open.clear();
        self.text.clear();
        self.is_unsure = false;
        self.depth = 0;
        let key = keys::root(keys::name(root));
        self.note(key);
        key
    }

    /// Whether the document holds one of the screen's terms, or may.
    pub fn pass(&self, screen: &Screen) -> bool {
        let has = |bit: u16| self.bitmap[usize::from(bit / 64)] >> (bit % 64) & 1 == 1;
        let leads_a_whole_term = |&key: &Key| screen.terms_led_by(key).iter().any(|&[a, b]| has(a) && has(b));
        self.is_unsure || self.keys.iter().any(leads_a_whole_term)
    }

    #[inline]
    fn note(&mut self, key: Key) {
        let bit = keys::bit(key);
        self.bitmap[usize::from(bit / 64)] |= 1 << (bit % 64);
        self.keys.push(key);
    }

    #[inline]
    pub fn start(&mut self, tag: &StartTag<'_>) {
        self.depth += 1;
        if self.is_unsure {
            return;
        }
        if let Some((name, wants)) = self.note_name(tag.name().local) {
            self.open.push(Open { depth: self.depth, name, wants, start: self.text.len() });
        }
        for attribute in tag.attributes() {
            if let Some((name, wants)) = self.note_name(attribute.name.local) {
                self.note_value(name, wants, attribute.value);
            }
        }
    }

    /// Returns the name's key and wants, if its value is wanted.
    #[inline(always)]
    fn note_name(&mut self, name: &str) -> Option<(Key, Wants)> {
        let wants = self.wants[keys::slot(name)];
        if wants == 0 {
            return None;
        }
        if self.keys.len() + self.open.len() > MOST_KEYS || self.text.len() > MOST_TEXT {
            self.is_unsure = true;
            return None;
        }
        let name = keys::name(name);
        if wants & keys::NAME != 0 {
            self.note(name);
        }
        (wants != keys::NAME).then_some((name, wants))
    }

    fn note_value(&mut self, name: Key, wants: Wants, value: &str) {
        if value.len() > LONGEST_VALUE {
            self.is_unsure |= wants & keys::NUMBER != 0 && may_be_numeric(&value.as_bytes()[..LONGEST_VALUE]);
        } else {
            if wants & keys::STRING != 0 {
                self.note(keys::string(name, value));
            }
            if wants & keys::NUMBER != 0 {
                self.note(keys::number(name, parse_number(value)));
            }
        }
        let mut lengths = wants & keys::PREFIXES;
        while let Some(prefix) = value.as_bytes().get(..=lengths.trailing_zeros() as usize).filter(|_| lengths != 0) {
            self.note(keys::prefix(name, prefix));
            lengths &= lengths - 1;
        }
    }

    #[inline]
    pub fn wants_text(&self) -> bool {
        self.open.last().is_some_and(|open| self.text.len() - open.start <= LONGEST_VALUE)
    }

    #[inline]
    pub fn text(&mut self, piece: &str) {
        if self.wants_text() {
            self.text.push_str(&piece[..piece.ceil_char_boundary(piece.len().min(LONGEST_VALUE + 1))]);
        }
    }

    #[inline]
    pub fn end(&mut self) {
        if let Some(open) = self.open.pop_if(|open| open.depth == self.depth) {
            let text = std::mem::take(&mut self.text);
            self.note_value(open.name, open.wants, &text[open.start..]);
            self.text = text;
            if self.open.is_empty() {
                self.text.clear();
            }
        }
        self.depth -= 1;
    }
}
