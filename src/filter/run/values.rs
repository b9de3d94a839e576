//! Looking a value up once, and handing the result to each edge that tests it.

use super::dfa::Dfa;
use super::exact::Exact;
use super::twigs::Twigs;
use crate::filter::compile::{Edge, EdgeId, Fact, Hit, IDENTITY, Literal, NO_LITERAL, Program, REGEX_SET_SIZE};
use crate::xpath::parse_number;
use regex_automata::{Input, PatternSet};

/// Which frames an edge reports to.
#[derive(Clone, Copy)]
pub(super) enum Target {
    /// Every anchor of the node at this depth.
    AnchorsOf(usize),
    Frame(usize),
}

/// What is known of the current value under the current view. Each part is worked out when an
/// edge first asks for it.
pub(super) struct Lookup {
    view: u32,
    known: u16,
    transformed: String,
    spare: String,
    string: Literal,
    number: f64,
    number_literal: Literal,
    prefixes: Vec<Literal>,
    suffixes: Vec<Literal>,
    hits: Vec<Hit>,
    keywords: Vec<u32>,
    facts: Vec<Fact>,
    patterns: PatternSet,
    pub exact: Exact,
}

impl Lookup {
    pub fn new() -> Lookup {
        Lookup {
            view: IDENTITY,
            known: 0,
            transformed: String::new(),
            spare: String::new(),
            string: NO_LITERAL,
            number: f64::NAN,
            number_literal: NO_LITERAL,
            prefixes: Vec::new(),
            suffixes: Vec::new(),
            hits: Vec::new(),
            keywords: Vec::new(),
            facts: Vec::new(),
            patterns: PatternSet::new(REGEX_SET_SIZE),
            exact: Exact::default(),
        }
    }

    /// A new value comes.
    #[inline]
    pub fn begin(&mut self) {
        (self.view, self.known) = (IDENTITY, 0);
    }

    /// A new value comes, whose plain keywords are known already.
    #[inline]
    pub fn begin_with_keywords(&mut self, keywords: impl Iterator<Item = u32>) {
        (self.view, self.known) = (IDENTITY, Edge::KEYWORDS);
        self.keywords.clear();
        self.keywords.extend(keywords);
    }

    fn change_view(&mut self, program: &Program, view: u32, value: &str) {
        (self.view, self.known) = (view, 0);
        for (index, transform) in program.values.views[view as usize].transforms.iter().enumerate() {
            std::mem::swap(&mut self.transformed, &mut self.spare);
            self.transformed.clear();
            transform.apply(if index == 0 { value } else { &self.spare }, &mut self.transformed);
        }
    }

    fn work_out(&mut self, program: &Program, value: &str, wanted: u16) {
        let view = &program.values.views[self.view as usize];
        let value = if self.view == IDENTITY { value } else { &self.transformed };
        let missing = wanted & !self.known;
        self.known |= wanted;
        if missing & (Edge::STRINGS | Edge::STRING_SUMMARY) != 0 {
            self.known |= Edge::STRINGS | Edge::STRING_SUMMARY;
            self.string = view.string(value);
        }
        if missing & (Edge::NUMBERS | Edge::NUMBER_SUMMARY) != 0 {
            self.number = parse_number(value);
        }
        if missing & Edge::NUMBERS != 0 {
            self.known |= Edge::NUMBER_SUMMARY;
            self.number_literal = view.number(self.number);
        }
        if missing & Edge::PREFIXES != 0 {
            self.prefixes.clear();
            self.prefixes.extend(view.prefixes(value));
        }
        if missing & Edge::SUFFIXES != 0 {
            self.suffixes.clear();
            self.suffixes.extend(view.suffixes(value));
        }
        if missing & Edge::KEYWORDS != 0 {
            self.keywords.clear();
            self.hits.clear();
            view.keywords.find(value.as_bytes(), 0, 0, &mut self.hits);
            self.keywords.extend(self.hits.iter().map(|hit| hit.keyword));
        }
    }

    /// The string and the number that a value is, as far as `kinds` ask for them. If it was just
    /// begun, the other tests use them too.
    #[inline]
    pub fn exact_literals(&mut self, program: &Program, value: &str, kinds: u16) -> [Literal; 2] {
        let view = &program.values.views[IDENTITY as usize];
        let mut literals = [NO_LITERAL; 2];
        if kinds & Edge::STRINGS != 0 {
            self.string = view.string(value);
            (literals[0], self.known) = (self.string, self.known | Edge::STRINGS | Edge::STRING_SUMMARY);
        }
        if kinds & Edge::NUMBERS != 0 {
            self.number = parse_number(value);
            self.number_literal = view.number(self.number);
            (literals[1], self.known) = (self.number_literal, self.known | Edge::NUMBERS | Edge::NUMBER_SUMMARY);
        }
        literals
    }

    /// Runs the tests of the given `kinds` on one edge.
    #[inline]
    pub fn deliver(&mut self, run: (&Program, &Dfa, &mut Twigs), id: EdgeId, kinds: u16, value: &str, target: Target) {
        let (program, dfa, twigs) = run;
        let edge = &program.edges[id as usize];
        let kinds = kinds & edge.kinds;
        if edge.view != self.view {
            self.change_view(program, edge.view, value);
        }
        if kinds & !self.known != 0 {
            self.work_out(program, value, kinds);
        }
        self.facts.clear();
        let fact = |literal: Literal| program.values.facts.get(id, edge, literal);
        if kinds & Edge::STRINGS != 0 {
            self.facts.extend(fact(self.string));
        }
        if kinds & Edge::NUMBERS != 0 {
            self.facts.extend(fact(self.number_literal));
        }
        if kinds & (Edge::PREFIXES | Edge::SUFFIXES | Edge::KEYWORDS | Edge::PATTERN_SETS) != 0 {
            self.add_partial_matches(program, id, kinds, value);
        }
        let has_summary = kinds & (Edge::NUMBER_SUMMARY | Edge::STRING_SUMMARY) != 0;
        if self.facts.is_empty() && !has_summary {
            return;
        }
        let report = |twigs: &mut Twigs, depth| {
            twigs.facts.mark_each(depth, &self.facts);
            if has_summary {
                twigs.summarise(program, id, depth, self.number, self.string);
            }
        };
        match target {
            Target::Frame(depth) => report(twigs, depth),
            Target::AnchorsOf(depth) => twigs.for_anchors(program, dfa, edge.anchor, depth, report),
        }
    }

    fn add_partial_matches(&mut self, program: &Program, id: EdgeId, kinds: u16, value: &str) {
        let (values, edge) = (&program.values, &program.edges[id as usize]);
        let view = &values.views[self.view as usize];
        let value = if self.view == IDENTITY { value } else { &self.transformed };
        for (kind, literals) in [(Edge::PREFIXES, &self.prefixes), (Edge::SUFFIXES, &self.suffixes)] {
            if kinds & kind != 0 {
                self.facts.extend(literals.iter().filter_map(|&literal| values.facts.get(id, edge, literal)));
            }
        }
        if kinds & Edge::KEYWORDS != 0 {
            self.facts
                .extend(self.keywords.iter().filter_map(|&keyword| values.facts.get(id, edge, view.keyword(keyword))));
        }
        if kinds & Edge::GATED_PATTERNS != 0 {
            self.keywords.sort_unstable();
            self.keywords.dedup();
            let candidates =
                self.keywords.iter().filter_map(|&keyword| values.gated_patterns.get(&(id, view.keyword(keyword))));
            self.facts
                .extend(candidates.flatten().filter(|(pattern, _)| pattern.is_match(value)).map(|(_, fact)| fact));
        }
        if kinds & Edge::PATTERN_SETS != 0 {
            for set in &values.pattern_sets[&id] {
                self.patterns.clear();
                set.regex.which_overlapping_matches(&Input::new(value), &mut self.patterns);
                self.facts.extend(self.patterns.iter().map(|pattern| set.facts[pattern.as_usize()]));
            }
        }
    }
}
