//! The value indexes. A value is looked up once, as a literal; each probe then maps literals to facts.

use super::ids::{Fact, KeywordId, ProbeId, ViewId};
use super::keywords::Keywords;
use super::literals::{Literal, LiteralFacts, LiteralKind};
use super::probe::{Probe, Tests};
use crate::collections::{Id, IdVec, Interner};
use crate::plan::Check;
use crate::xpath::strings::Transform;
use crate::xpath::{Comparison, Pattern, number_bits};
use hashbrown::HashMap;
use regex_automata::meta::Regex;

/// More patterns in one automaton would make its lazy DFA thrash.
pub(crate) const REGEX_SET_SIZE: usize = 128;

/// A set of words, which finds those that a text starts with. Each start of a word has a number,
/// and the empty one has 0.
#[derive(Default)]
struct Trie {
    /// By a start and the next byte: the longer start's number, and whether it is a whole word.
    children: HashMap<(u32, u8), (u32, bool)>,
}

impl Trie {
    fn insert(&mut self, word: impl ExactSizeIterator<Item = u8>) -> u32 {
        let length = word.len();
        let mut start = 0;
        for (byte, count) in word.zip(1..) {
            let fresh = u32::at(self.children.len() + 1);
            let child = self.children.entry((start, byte)).or_insert((fresh, false));
            child.1 |= count == length;
            start = child.0;
        }
        start
    }

    fn prefixes_of(&self, text: impl Iterator<Item = u8>) -> impl Iterator<Item = u32> {
        let step = |start: &mut u32, byte| self.children.get(&(*start, byte)).inspect(|child| *start = child.0);
        text.scan(0, step).filter(|child| child.1).map(|child| child.0)
    }

    /// Each word's number, and its bytes from the last to the first.
    fn words_backwards(&self) -> Vec<(u32, Vec<u8>)> {
        let parents: HashMap<_, _> = self.children.iter().map(|(&from, child)| (child.0, from)).collect();
        let bytes = |word| std::iter::successors(parents.get(&word), |from| parents.get(&from.0)).map(|from| from.1);
        self.children.values().filter(|child| child.1).map(|child| (child.0, bytes(child.0).collect())).collect()
    }
}

/// The literals that are compared with values after the same transforms.
#[derive(Default)]
pub(crate) struct View {
    pub transforms: Vec<Transform>,
    pub keywords: Keywords,
    strings: Interner,
    numbers: HashMap<u64, u32>,
    /// The whole numbers below 256 again, indexed by their values, which spares hashing them.
    small_numbers: Vec<Literal>,
    prefixes: Trie,
    suffixes: Trie,
    longest_string: usize,
}

impl View {
    #[inline]
    pub fn string(&self, value: &str) -> Literal {
        let found = (value.len() <= self.longest_string).then(|| self.strings.find(value.as_bytes()));
        found.flatten().map_or(Literal::NONE, |index| Literal::known(LiteralKind::String, index))
    }

    #[inline]
    pub fn number(&self, value: f64) -> Literal {
        match self.small_numbers.get(value as u32 as usize) {
            Some(&literal) if f64::from(value as u32) == value => literal,
            _ => self
                .numbers
                .get(&number_bits(value))
                .map_or(Literal::NONE, |&index| Literal::known(LiteralKind::Number, index)),
        }
    }

    pub fn prefixes(&self, value: &str) -> impl Iterator<Item = Literal> {
        self.prefixes.prefixes_of(value.bytes()).map(|word| Literal::known(LiteralKind::Prefix, word))
    }

    pub fn suffixes(&self, value: &str) -> impl Iterator<Item = Literal> {
        self.suffixes.prefixes_of(value.bytes().rev()).map(|word| Literal::known(LiteralKind::Suffix, word))
    }

    #[inline]
    pub fn keyword(&self, keyword: KeywordId) -> Literal {
        Literal::known(LiteralKind::Keyword, keyword.number())
    }

    pub(super) fn add_string(&mut self, text: &str) -> Literal {
        self.longest_string = self.longest_string.max(text.len());
        Literal::new(LiteralKind::String, self.strings.intern(text.as_bytes()))
    }

    pub(super) fn add_number(&mut self, number: f64) -> Literal {
        let fresh = self.numbers.len() as u32;
        let literal = Literal::new(LiteralKind::Number, *self.numbers.entry(number_bits(number)).or_insert(fresh));
        if f64::from(number as u8) == number {
            self.small_numbers.resize(self.small_numbers.len().max(number as usize + 1), Literal::NONE);
            self.small_numbers[number as usize] = literal;
        }
        literal
    }

    pub(super) fn add_prefix(&mut self, text: &str) -> Literal {
        Literal::new(LiteralKind::Prefix, self.prefixes.insert(text.bytes()))
    }

    pub(super) fn add_suffix(&mut self, text: &str) -> Literal {
        Literal::new(LiteralKind::Suffix, self.suffixes.insert(text.bytes().rev()))
    }

    pub(super) fn add_keyword(&mut self, word: &[u8]) -> Literal {
        Literal::new(LiteralKind::Keyword, self.keywords.intern(word).number())
    }

    /// Calls `visit` with each literal and the check that it stands for.
    pub(super) fn for_each_literal(&self, mut visit: impl FnMut(Literal, Check<'_>)) {
        let text = String::from_utf8_lossy;
        for number in u32::below(self.strings.len()) {
            visit(Literal::known(LiteralKind::String, number), Check::Equals(&text(self.strings.text(number))));
        }
        for (&bits, &number) in &self.numbers {
            visit(Literal::known(LiteralKind::Number, number), Check::Number(Comparison::Equal, f64::from_bits(bits)));
        }
        for (number, mut bytes) in self.prefixes.words_backwards() {
            bytes.reverse();
            visit(Literal::known(LiteralKind::Prefix, number), Check::StartsWith(&String::from_utf8_lossy(&bytes)));
        }
        for (number, bytes) in self.suffixes.words_backwards() {
            visit(Literal::known(LiteralKind::Suffix, number), Check::EndsWith(&String::from_utf8_lossy(&bytes)));
        }
        for keyword in KeywordId::below(self.keywords.len()) {
            visit(self.keyword(keyword), Check::Contains(&text(self.keywords.text(keyword))));
        }
    }
}

pub(crate) struct PatternSet {
    pub regex: Regex,
    pub patterns: Vec<(Pattern, Fact)>,
}

pub(crate) struct Values {
    pub views: IdVec<ViewId, View>,
    pub facts: LiteralFacts,
    pub keyed_patterns: HashMap<(ProbeId, Literal), Vec<(Pattern, Fact)>>,
    pub pattern_sets: HashMap<ProbeId, Vec<PatternSet>>,
    /// In bytes, over all views.
    pub longest_literal: usize,
    view_ids: HashMap<Vec<Transform>, ViewId>,
    unkeyed_patterns: HashMap<ProbeId, Vec<(Pattern, Fact)>>,
}

impl Default for Values {
    fn default() -> Values {
        Values {
            views: [View::default()].into_iter().collect(),
            facts: LiteralFacts::default(),
            keyed_patterns: HashMap::new(),
            pattern_sets: HashMap::new(),
            longest_literal: 0,
            view_ids: HashMap::new(),
            unkeyed_patterns: HashMap::new(),
        }
    }
}

impl Values {
    pub(super) fn view_id(&mut self, transforms: &[Transform]) -> ViewId {
        if transforms.is_empty() {
            return ViewId::IDENTITY;
        }
        *self
            .view_ids
            .entry_ref(transforms)
            .or_insert_with(|| self.views.push(View { transforms: transforms.to_vec(), ..View::default() }))
    }

    pub(super) fn add_pattern(&mut self, id: ProbeId, probe: &mut Probe, pattern: &Pattern, fact: Fact) {
        let Some(keywords) = pattern.keywords() else {
            probe.tests |= Tests::PATTERN_SETS;
            return self.unkeyed_patterns.entry(id).or_default().push((pattern.clone(), fact));
        };
        probe.tests |= Tests::KEYWORDS | Tests::KEYED_PATTERNS;
        for keyword in keywords {
            let literal = self.views[probe.view].add_keyword(&keyword);
            self.keyed_patterns.entry((id, literal)).or_default().push((pattern.clone(), fact));
        }
    }

    /// A pattern with several keywords comes once for each.
    pub(super) fn patterns_on(&self, probe: ProbeId) -> impl Iterator<Item = (&Pattern, Fact)> {
        let keyed = self.keyed_patterns.iter().filter(move |entry| entry.0.0 == probe).flat_map(|entry| entry.1);
        let unkeyed = self.pattern_sets.get(&probe).into_iter().flatten().flat_map(|set| &set.patterns);
        keyed.chain(unkeyed).map(|(pattern, fact)| (pattern, *fact))
    }

    pub(super) fn facts_mut(&mut self) -> impl Iterator<Item = &mut Fact> {
        let patterns = self.keyed_patterns.values_mut().chain(self.unkeyed_patterns.values_mut());
        patterns.flatten().map(|(_, fact)| fact)
    }

    pub(super) fn finish(&mut self) {
        self.views.iter_mut().for_each(|view| view.keywords.finish());
        let compile = |patterns: &[(Pattern, Fact)]| PatternSet {
            regex: Pattern::compile_all(&patterns.iter().map(|pair| &pair.0).collect::<Vec<_>>()),
            patterns: patterns.to_vec(),
        };
        let sets = self
            .unkeyed_patterns
            .drain()
            .map(|(probe, patterns)| (probe, patterns.chunks(REGEX_SET_SIZE).map(compile).collect()));
        self.pattern_sets = sets.collect();
    }
}
