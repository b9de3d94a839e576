//! What one document holds, as far as some screen wants it.

use super::index::{Screen, Standing};
use super::keys::{self, Key, LONGEST_VALUE, NAME_SLOTS, Wants};
use crate::collections::IdVec;
use crate::filter::compile::{DerivedId, Hit};
use crate::filter::run::{Logged, ValueLog};
use crate::plan::{Range, Readings};
use crate::xml::StartTag;
use crate::xpath::{may_be_numeric, parse_number, push_caseless};

/// A document with more keys and numbers, or with more bytes of wanted text, passes every screen.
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

/// The numbers of one parent's children with one name, or a single derived number.
struct Numbers {
    key: Key,
    parent: u64,
    least: f64,
    greatest: f64,
}

pub(super) struct Sightings {
    /// By name slot.
    wants: [Wants; NAME_SLOTS],
    wants_attributes: bool,
    /// The key and the wants of each derived value of the oldest layer, up to the last that is wanted.
    derived_wants: IdVec<DerivedId, (Key, Wants)>,
    keys: Vec<Key>,
    /// A bit for each key.
    bitmap: Box<[u64; 1 << 10]>,
    numbers: Vec<Numbers>,
    /// The caseless values that are to be searched for keywords.
    searched: String,
    hits: Vec<Hit>,
    /// The derived texts that templates read, each with its key and its place in `kept`.
    texts: Vec<(Key, std::ops::Range<usize>)>,
    kept: String,
    readings: Readings,
    /// Whether something may be missing.
    is_unsure: bool,
    /// A number for each open element, which no other element or derived value of the document has.
    parents: Vec<u64>,
    serial: u64,
    last_root: Option<Key>,
    open: Vec<Open>,
    /// How many of those want keywords, and so all their text.
    open_for_keywords: usize,
    /// The open values. Each is exact up to a little beyond the longest that has a key.
    text: String,
}

impl Default for Sightings {
    fn default() -> Sightings {
        Sightings {
            wants: [0; NAME_SLOTS],
            wants_attributes: false,
            derived_wants: IdVec::default(),
            keys: Vec::new(),
            bitmap: Box::new([0; _]),
            numbers: Vec::new(),
            searched: String::new(),
            hits: Vec::new(),
            texts: Vec::new(),
            kept: String::new(),
            readings: Readings::default(),
            is_unsure: false,
            parents: Vec::new(),
            serial: 0,
            last_root: None,
            open: Vec::new(),
            open_for_keywords: 0,
            text: String::new(),
        }
    }
}

impl Sightings {
    pub fn look_out_for_nothing(&mut self) {
        self.wants.fill(0);
        self.wants_attributes = false;
        self.derived_wants = IdVec::default();
    }

    /// False if the screen relies on a derived value that is not standing, and so cannot be used.
    pub fn look_out_for(&mut self, screen: &Screen, standing: &Standing) -> bool {
        if !screen.derived_wants.keys().all(|key| standing.0.contains_key(key)) {
            return false;
        }
        self.wants.iter_mut().zip(&*screen.wants).for_each(|(all, wants)| *all |= wants);
        self.wants_attributes |= screen.wants.iter().fold(0, |all, wants| all | wants) & keys::ON_ATTRIBUTES != 0;
        for (&key, wants) in &screen.derived_wants {
            let id = standing.0[&key];
            while self.derived_wants.next_id() <= id {
                self.derived_wants.push((0, 0));
            }
            self.derived_wants[id] = (key, self.derived_wants[id].1 | wants);
        }
        true
    }

    pub fn wants_derived_values(&self) -> bool {
        !self.derived_wants.is_empty()
    }

    /// Starts a document at its first element, and returns that one's key.
    pub fn begin(&mut self, root: &str) -> Key {
        self.keys.drain(..).for_each(|key| self.bitmap[usize::from(keys::bit(key) / 64)] = 0);
        self.numbers.clear();
        self.searched.clear();
        self.texts.clear();
        self.kept.clear();
        self.parents.clear();
        self.open.clear();
        self.text.clear();
        (self.is_unsure, self.last_root) = (false, None);
        self.open_for_keywords = 0;
        keys::root(keys::name(root))
    }

    /// Notes a child of the document node. JSON has any number of them, and repeats one for each item of an array.
    fn note_root(&mut self, name: &str) {
        let key = keys::root(keys::name(name));
        if self.last_root.replace(key) != Some(key) {
            self.note(key);
        }
        self.is_unsure |= self.keys.len() > MOST_KEYS;
    }

    /// Ends the document, given the oldest layer's derived values if any are wanted.
    pub fn finish(&mut self, log: Option<&ValueLog>) {
        let entries = log.map(ValueLog::entries);
        self.is_unsure |= matches!(entries, Some(None));
        for (id, value) in entries.flatten().into_iter().flatten() {
            let (key, wants) = if id < self.derived_wants.next_id() { self.derived_wants[id] } else { continue };
            self.serial += 1;
            if let (Logged::Text(text), keys::TEXT) = (&value, wants & keys::TEXT) {
                self.texts.push((key, self.kept.len()..self.kept.len() + text.len()));
                self.kept.push_str(text);
            }
            match value {
                Logged::Text(text) => self.note_value(key, wants, text, self.serial),
                Logged::Number(number) => self.note_number(key, wants, number, self.serial),
            }
        }
        // `p > 1 and p < 3` holds if one sibling is above 1 and another is below 3.
        self.numbers.sort_unstable_by_key(|numbers| (numbers.parent, numbers.key));
        self.numbers.dedup_by(|later, earlier| {
            let are_siblings = (later.parent, later.key) == (earlier.parent, earlier.key);
            if are_siblings {
                earlier.least = earlier.least.min(later.least);
                earlier.greatest = earlier.greatest.max(later.greatest);
            }
            are_siblings
        });
    }

    /// Whether the document holds one of the screen's terms, or may.
    pub fn pass(&mut self, screen: &Screen) -> bool {
        if self.is_unsure || self.numbers.iter().any(|seen| screen.has_range(seen.key, seen.least, seen.greatest)) {
            return true;
        }
        if self.has_an_instance(screen) {
            return true;
        }
        if !screen.keyword_keys.is_empty() {
            self.hits.clear();
            screen.keywords.find(self.searched.as_bytes(), 0, 0, None, &mut self.hits);
            (0..self.hits.len()).for_each(|at| self.note(screen.keyword_keys[self.hits[at].keyword]));
        }
        let has = |bit: u16| self.bitmap[usize::from(bit / 64)] >> (bit % 64) & 1 == 1;
        self.keys.iter().any(|&key| screen.terms_led_by(key).iter().any(|&[a, b]| has(a) && has(b)))
    }

    /// It takes the values of all nodes together, since it does not know which belong to one.
    fn has_an_instance(&mut self, screen: &Screen) -> bool {
        screen.templates.iter().any(|(numbers, text, instances)| {
            let range_of = |key: &Key| {
                let seen = self.numbers.iter().filter(|seen| seen.key == *key);
                seen.fold(Range::NAN, |all, seen| all.hull(Range::between(seen.least, seen.greatest)))
            };
            self.readings.numbers.clear();
            self.readings.numbers.extend(numbers.iter().map(range_of));
            let texts = self.texts.iter().filter(|it| Some(it.0) == *text).map(|it| &self.kept[it.1.clone()]);
            let mut is_found = false;
            instances.visit(texts, &mut self.readings, &mut |_| is_found = true);
            is_found
        })
    }

    #[inline]
    fn note(&mut self, key: Key) {
        let bit = keys::bit(key);
        self.bitmap[usize::from(bit / 64)] |= 1 << (bit % 64);
        self.keys.push(key);
    }

    #[inline]
    pub fn start(&mut self, tag: &StartTag<'_>) {
        self.serial += 1;
        self.parents.push(self.serial);
        if self.is_unsure {
            return;
        }
        if self.parents.len() == 1 {
            self.note_root(tag.name().local);
        }
        if let Some((name, wants)) = self.note_name(tag.name().local) {
            self.open.push(Open { depth: self.parents.len(), name, wants, start: self.text.len() });
            self.open_for_keywords += usize::from(wants & keys::KEYWORDS != 0);
        }
        if !self.wants_attributes {
            return;
        }
        for attribute in tag.attributes() {
            if let Some((name, wants)) = self.note_name(attribute.name.local) {
                self.note_value(name, wants, attribute.value, self.serial);
            }
        }
    }

    pub fn about(&mut self, about: crate::xml::About<'_>) {
        if self.wants_attributes {
            about.each(|name, value| {
                if let Some((name, wants)) = self.note_name(name.local) {
                    self.note_value(name, wants, value, 0);
                }
            });
        }
    }

    /// Returns the name's key and wants, if its value is wanted.
    #[inline(always)]
    fn note_name(&mut self, name: &str) -> Option<(Key, Wants)> {
        let wants = self.wants[keys::slot(name)];
        if wants == 0 {
            return None;
        }
        if self.keys.len() + self.numbers.len() + self.open.len() > MOST_KEYS || self.text.len() > MOST_TEXT {
            self.is_unsure = true;
            return None;
        }
        let name = keys::name(name);
        if wants & keys::NAME != 0 {
            self.note(name);
        }
        (wants & !keys::ON_ATTRIBUTES != keys::NAME).then_some((name, wants))
    }

    fn note_value(&mut self, name: Key, wants: Wants, value: &str, parent: u64) {
        let wants_number = wants & (keys::NUMBER | keys::RANGES) != 0;
        if value.len() > LONGEST_VALUE {
            self.is_unsure |= wants_number && may_be_numeric(&value.as_bytes()[..LONGEST_VALUE]);
            if wants_number {
                self.note_number(name, wants, f64::NAN, parent);
            }
        } else {
            if wants & keys::STRING != 0 {
                self.note(keys::string(name, value));
            }
            if wants_number {
                self.note_number(name, wants, parse_number(value), parent);
            }
        }
        if wants & keys::KEYWORDS != 0 {
            self.is_unsure |= self.searched.len() + value.len() > MOST_TEXT;
            if !self.is_unsure {
                push_caseless(value, &mut self.searched);
            }
        }
        let mut lengths = wants & keys::PREFIXES;
        while let Some(prefix) = value.as_bytes().get(..=lengths.trailing_zeros() as usize).filter(|_| lengths != 0) {
            self.note(keys::prefix(name, prefix));
            lengths &= lengths - 1;
        }
    }

    fn note_number(&mut self, key: Key, wants: Wants, number: f64, parent: u64) {
        if wants & keys::NUMBER != 0 {
            self.note(keys::number(key, number));
        }
        if wants & keys::RANGES != 0 && !number.is_nan() {
            self.numbers.push(Numbers { key, parent, least: number, greatest: number });
        }
    }

    #[inline]
    pub fn wants_text(&self) -> bool {
        self.open_for_keywords > 0 || self.open.last().is_some_and(|open| self.text.len() - open.start <= LONGEST_VALUE)
    }

    #[inline]
    pub fn text(&mut self, piece: &str) {
        if self.open_for_keywords > 0 {
            self.is_unsure |= self.text.len() + piece.len() > MOST_TEXT;
            self.text.push_str(if self.is_unsure { "" } else { piece });
        } else if self.wants_text() {
            self.text.push_str(&piece[..piece.ceil_char_boundary(piece.len().min(LONGEST_VALUE + 1))]);
        }
    }

    #[inline]
    pub fn end(&mut self) {
        let depth = self.parents.len();
        self.parents.pop();
        if let Some(open) = self.open.pop_if(|open| open.depth == depth) {
            self.open_for_keywords -= usize::from(open.wants & keys::KEYWORDS != 0);
            let text = std::mem::take(&mut self.text);
            self.note_value(
                open.name,
                open.wants,
                &text[open.start..],
                self.parents.last().copied().unwrap_or_default(),
            );
            self.text = text;
            if self.open.is_empty() {
                self.text.clear();
            }
        }
    }
}
