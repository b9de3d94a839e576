//! The value indexes. A value is looked up once, as a literal; each edge then maps literals to facts.

use super::keywords::Keywords;
use super::literals::LiteralFacts;
use super::names::Interner;
use super::program::{Edge, EdgeId, Fact};
use crate::xpath::strings::Transform;
use crate::xpath::{Pattern, number_bits};
use hashbrown::HashMap;
use regex_automata::meta::Regex;

/// A string, number, prefix, suffix or keyword of one view. The kind is in the highest bits.
pub(crate) type Literal = u32;
pub(crate) const NO_LITERAL: Literal = u32::MAX;
/// The view that leaves values as they are.
pub(crate) const IDENTITY: u32 = 0;
/// More patterns in one automaton would make its lazy DFA thrash.
pub(crate) const REGEX_SET_SIZE: usize = 128;

#[derive(Clone, Copy)]
enum Kind {
    String,
    Number,
    Prefix,
    Suffix,
    Keyword,
}

const INDEX_BITS: u32 = 29;

pub(super) fn is_same_kind(a: Literal, b: Literal) -> bool {
    a >> INDEX_BITS == b >> INDEX_BITS
}

const fn literal(kind: Kind, index: u32) -> Literal {
    (kind as u32) << INDEX_BITS | index
}

/// One of 32 bits, for a quick "no" when many edges test the same value.
#[inline]
pub(crate) fn literal_bit(literal: Literal) -> u32 {
    1 << (literal % 32)
}

/// A byte trie. The root is node 0.
#[derive(Default)]
struct Trie {
    /// The next node, and whether a word ends there.
    children: HashMap<(u32, u8), (u32, bool)>,
}

impl Trie {
    fn insert(&mut self, word: impl ExactSizeIterator<Item = u8>) -> u32 {
        let (mut node, length) = (0, word.len());
        for (byte, count) in word.zip(1..) {
            let fresh = self.children.len() as u32 + 1;
            let child = self.children.entry((node, byte)).or_insert((fresh, false));
            child.1 |= count == length;
            node = child.0;
        }
        node
    }

    fn prefixes_of(&self, text: impl Iterator<Item = u8>) -> impl Iterator<Item = u32> {
        let step = |node: &mut u32, byte| self.children.get(&(*node, byte)).inspect(|child| *node = child.0);
        text.scan(0, step).filter(|child| child.1).map(|child| child.0)
    }
}

/// The literals that are compared with values after the same transforms.
#[derive(Default)]
pub(crate) struct View {
    pub transforms: Vec<Transform>,
    pub keywords: Keywords,
    strings: Interner,
    numbers: HashMap<u64, u32>,
    /// Small whole numbers again, by value.
    small_numbers: Vec<Literal>,
    prefixes: Trie,
    suffixes: Trie,
    longest_string: usize,
}

impl View {
    #[inline]
    pub fn string(&self, value: &str) -> Literal {
        let found = (value.len() <= self.longest_string).then(|| self.strings.find(value.as_bytes()));
        found.flatten().map_or(NO_LITERAL, |index| literal(Kind::String, index))
    }

    #[inline]
    pub fn number(&self, value: f64) -> Literal {
        match self.small_numbers.get(value as u32 as usize) {
            Some(&literal) if f64::from(value as u32) == value => literal,
            _ => self.numbers.get(&number_bits(value)).map_or(NO_LITERAL, |&index| literal(Kind::Number, index)),
        }
    }

    pub fn prefixes(&self, value: &str) -> impl Iterator<Item = Literal> {
        self.prefixes.prefixes_of(value.bytes()).map(|node| literal(Kind::Prefix, node))
    }

    pub fn suffixes(&self, value: &str) -> impl Iterator<Item = Literal> {
        self.suffixes.prefixes_of(value.bytes().rev()).map(|node| literal(Kind::Suffix, node))
    }

    #[inline]
    pub fn keyword(&self, index: u32) -> Literal {
        literal(Kind::Keyword, index)
    }

    pub(super) fn add_string(&mut self, text: &str) -> Literal {
        self.longest_string = self.longest_string.max(text.len());
        literal(Kind::String, self.strings.intern(text.as_bytes()))
    }

    pub(super) fn add_number(&mut self, number: f64) -> Literal {
        let fresh = self.numbers.len() as u32;
        let literal = literal(Kind::Number, *self.numbers.entry(number_bits(number)).or_insert(fresh));
        if f64::from(number as u8) == number {
            self.small_numbers.resize(self.small_numbers.len().max(number as usize + 1), NO_LITERAL);
            self.small_numbers[number as usize] = literal;
        }
        literal
    }

    pub(super) fn add_prefix(&mut self, text: &str) -> Literal {
        literal(Kind::Prefix, self.prefixes.insert(text.bytes()))
    }

    pub(super) fn add_suffix(&mut self, text: &str) -> Literal {
        literal(Kind::Suffix, self.suffixes.insert(text.bytes().rev()))
    }

    pub(super) fn add_keyword(&mut self, word: &[u8]) -> Literal {
        literal(Kind::Keyword, self.keywords.intern(word))
    }
}

pub(crate) struct PatternSet {
    pub regex: Regex,
    pub facts: Vec<Fact>,
}

pub(crate) struct Values {
    pub views: Vec<View>,
    pub facts: LiteralFacts,
    pub gated_patterns: HashMap<(EdgeId, Literal), Vec<(Pattern, Fact)>>,
    pub pattern_sets: HashMap<EdgeId, Vec<PatternSet>>,
    /// In bytes, over all views.
    pub longest_literal: usize,
    view_ids: HashMap<Vec<Transform>, u32>,
    ungated_patterns: HashMap<EdgeId, Vec<(Pattern, Fact)>>,
}

impl Default for Values {
    fn default() -> Values {
        Values {
            views: vec![View::default()],
            facts: LiteralFacts::default(),
            gated_patterns: HashMap::new(),
            pattern_sets: HashMap::new(),
            longest_literal: 0,
            view_ids: HashMap::new(),
            ungated_patterns: HashMap::new(),
        }
    }
}

impl Values {
    pub(super) fn view_id(&mut self, transforms: &[Transform]) -> u32 {
        if transforms.is_empty() {
            return IDENTITY;
        }
        *self.view_ids.entry_ref(transforms).or_insert_with(|| {
            self.views.push(View { transforms: transforms.to_vec(), ..View::default() });
            self.views.len() as u32 - 1
        })
    }

    pub(super) fn add_pattern(&mut self, id: EdgeId, edge: &mut Edge, pattern: &Pattern, fact: Fact) {
        let Some(keywords) = pattern.keywords() else {
            edge.kinds |= Edge::PATTERN_SETS;
            return self.ungated_patterns.entry(id).or_default().push((pattern.clone(), fact));
        };
        edge.kinds |= Edge::KEYWORDS | Edge::GATED_PATTERNS;
        for keyword in keywords {
            let literal = self.views[edge.view as usize].add_keyword(&keyword);
            self.gated_patterns.entry((id, literal)).or_default().push((pattern.clone(), fact));
        }
    }

    pub(super) fn facts_mut(&mut self) -> impl Iterator<Item = &mut Fact> {
        let patterns = self.gated_patterns.values_mut().chain(self.ungated_patterns.values_mut());
        patterns.flatten().map(|(_, fact)| fact)
    }

    pub(super) fn finish(&mut self) {
        self.views.iter_mut().for_each(|view| view.keywords.finish());
        let compile = |patterns: &[(Pattern, Fact)]| PatternSet {
            regex: Pattern::compile_all(&patterns.iter().map(|pair| &pair.0).collect::<Vec<_>>()),
            facts: patterns.iter().map(|pair| pair.1).collect(),
        };
        let sets = self
            .ungated_patterns
            .drain()
            .map(|(edge, patterns)| (edge, patterns.chunks(REGEX_SET_SIZE).map(compile).collect()));
        self.pattern_sets = sets.collect();
    }
}
