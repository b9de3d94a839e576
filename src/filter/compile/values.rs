//! The value indexes. A value is looked up once, as a literal; each probe then maps literals to facts.

use super::ids::{Fact, KeywordId, ProbeId, ViewId};
use super::keywords::Keywords;
use super::literals::{Literal, LiteralFacts, LiteralKind};
use super::probe::Tests;
use crate::collections::{Id, IdVec, Interner};
use crate::plan::Check;
use crate::words::{Lexicon, Term};
use crate::xpath::strings::Transform;
use crate::xpath::{Comparison, Pattern, PatternSet, number_bits};
use hashbrown::HashMap;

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
    pub lexicon: Lexicon,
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

    #[inline]
    pub fn term(&self, number: u32) -> Literal {
        Literal::known(LiteralKind::Term, number)
    }

    fn add_string(&mut self, text: &str) -> Literal {
        self.longest_string = self.longest_string.max(text.len());
        Literal::new(LiteralKind::String, self.strings.intern(text.as_bytes()))
    }

    fn add_number(&mut self, number: f64) -> Literal {
        let fresh = self.numbers.len() as u32;
        let literal = Literal::new(LiteralKind::Number, *self.numbers.entry(number_bits(number)).or_insert(fresh));
        if f64::from(number as u8) == number {
            self.small_numbers.resize(self.small_numbers.len().max(number as usize + 1), Literal::NONE);
            self.small_numbers[number as usize] = literal;
        }
        literal
    }

    fn add_prefix(&mut self, text: &str) -> Literal {
        Literal::new(LiteralKind::Prefix, self.prefixes.insert(text.bytes()))
    }

    fn add_suffix(&mut self, text: &str) -> Literal {
        Literal::new(LiteralKind::Suffix, self.suffixes.insert(text.bytes().rev()))
    }

    fn add_keyword(&mut self, word: &[u8]) -> Literal {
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
        for (term, number) in self.lexicon.terms().zip(0..) {
            visit(self.term(number), Check::Words(Term(&text(term))));
        }
        for keyword in KeywordId::below(self.keywords.len()) {
            visit(self.keyword(keyword), Check::Contains(&text(self.keywords.text(keyword))));
        }
    }
}

pub(crate) struct Values {
    pub views: IdVec<ViewId, View>,
    pub facts: LiteralFacts,
    /// Each probe's patterns that have no keywords, and their facts.
    pub pattern_sets: HashMap<ProbeId, Vec<(PatternSet, Vec<Fact>)>>,
    /// In bytes, of the literals that untransformed values are compared with.
    pub longest_literal: usize,
    view_ids: HashMap<Vec<Transform>, ViewId>,
    /// What goes into the sets.
    set_members: Vec<(ProbeId, Pattern, Fact)>,
}

impl Default for Values {
    fn default() -> Values {
        Values {
            views: [View::default()].into_iter().collect(),
            facts: LiteralFacts::default(),
            pattern_sets: HashMap::new(),
            longest_literal: 0,
            view_ids: HashMap::new(),
            set_members: Vec::new(),
        }
    }
}

impl Values {
    pub(super) fn new_view(&mut self, transforms: &[Transform]) -> ViewId {
        self.views.push(View { transforms: transforms.to_vec(), ..View::default() })
    }

    /// The view that all paths with these transforms share.
    pub(super) fn view_id(&mut self, transforms: &[Transform]) -> ViewId {
        if transforms.is_empty() {
            return ViewId::IDENTITY;
        }
        self.view_ids.get(transforms).copied().unwrap_or_else(|| {
            let view = self.new_view(transforms);
            self.view_ids.insert(transforms.to_vec(), view);
            view
        })
    }

    /// Puts the literal of a check into its index. Returns the kind of test, and the literal.
    pub(super) fn add_literal(&mut self, id: ViewId, check: Check<'_>) -> (Tests, Literal) {
        let view = &mut self.views[id];
        let (tests, literal, length) = match check {
            Check::Equals(text) => (Tests::STRINGS, view.add_string(text), text.len()),
            Check::Number(Comparison::Equal, number) => (Tests::NUMBERS, view.add_number(number), 0),
            Check::StartsWith(text) => (Tests::PREFIXES, view.add_prefix(text), text.len()),
            Check::EndsWith(text) => (Tests::SUFFIXES, view.add_suffix(text), text.len()),
            Check::Contains(text) => {
                let phrases = if super::memo::is_phrase(text.as_bytes()) { Tests::PHRASES } else { Tests::NONE };
                (Tests::KEYWORDS | phrases, view.add_keyword(text.as_bytes()), text.len())
            }
            Check::Words(term) => (Tests::WORDS, Literal::new(LiteralKind::Term, view.lexicon.add(term)), 0),
            _ => unreachable!("ranges and != go to summaries, and patterns are planned as derived values"),
        };
        if id == ViewId::IDENTITY {
            self.longest_literal = self.longest_literal.max(length);
        }
        (tests, literal)
    }

    /// Has matchers learn nothing about the texts that they see, since the program will soon be replaced.
    pub fn expect_a_short_life(&mut self) {
        self.views.iter_mut().for_each(|view| view.keywords.is_short_lived = true);
    }

    pub(super) fn add_to_pattern_set(&mut self, probe: ProbeId, pattern: &Pattern, fact: Fact) {
        self.set_members.push((probe, pattern.clone(), fact));
    }

    pub(super) fn pattern_facts_mut(&mut self) -> impl Iterator<Item = &mut Fact> {
        self.set_members.iter_mut().map(|member| &mut member.2)
    }

    /// `unused` are probes that will never be given a value, each with a view that is its alone.
    pub(super) fn finish(&mut self, unused: &[(ProbeId, ViewId)]) {
        unused.iter().for_each(|&(_, view)| self.views[view] = View::default());
        self.views.iter_mut().for_each(|view| view.keywords.finish());
        let mut members = std::mem::take(&mut self.set_members);
        members.retain(|member| unused.binary_search_by_key(&member.0, |unused| unused.0).is_err());
        members.sort_by_key(|member| member.0);
        let set = |members: &[(ProbeId, Pattern, Fact)]| {
            let (patterns, facts) = members.iter().map(|member| (member.1.clone(), member.2)).unzip();
            (PatternSet::new(patterns), facts)
        };
        let of_probes = members.chunk_by(|a, b| a.0 == b.0);
        self.pattern_sets =
            of_probes.map(|own| (own[0].0, own.chunks(PatternSet::LARGEST).map(set).collect())).collect();
    }
}
