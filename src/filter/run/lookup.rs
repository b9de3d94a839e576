//! Looking a value up once, and handing the result to each probe that tests it.

use super::Tables;
use super::exact::Candidates;
use super::ledger::Ledger;
use super::tallies::Sample;
use crate::filter::compile::{Fact, Hit, KeywordId, Literal, ProbeId, Program, Tests, ViewId, WordMemo};
use crate::plan::Aggregate;
use crate::words::Search;
use crate::xpath::atomic::parse_double;
use crate::xpath::parse_number;
use hashbrown::HashMap;

/// Which frames a probe reports to.
#[derive(Clone, Copy)]
pub(super) enum Target {
    /// Every anchor of the node at this depth.
    AnchorsOf(usize),
    Frame(usize),
}

/// What is known of the current value under the current view. Each part is worked out when an
/// probe first asks for it.
pub(super) struct Lookup {
    view: ViewId,
    known: Tests,
    transformed: String,
    spare: String,
    string: Literal,
    number: f64,
    number_literal: Literal,
    prefixes: Vec<Literal>,
    suffixes: Vec<Literal>,
    memos: HashMap<ViewId, WordMemo>,
    hits: Vec<Hit>,
    keywords: Vec<KeywordId>,
    /// A value's terms are looked for under one view only, so they outlast a change of view.
    terms: Search,
    has_terms: bool,
    facts: Vec<Fact>,
    /// How many characters of the value were folded away.
    dropped: usize,
    pub exact: Candidates,
    pub has_seen_exponent: bool,
    /// Advice on the first such value in any document.
    pub exponent_hint: Option<String>,
}

/// It is asked only where a subscription tests for that, which gives NaN a literal.
#[inline(always)]
fn is_number_only_in_3_1(value: &str, number: f64, literal: Literal) -> bool {
    number.is_nan() && literal != Literal::NONE && parse_double(value).is_some()
}

#[inline(always)]
fn number_of(value: &str, hint: &mut Option<String>) -> f64 {
    let number = parse_number(value);
    if number.is_nan() && hint.is_none() && value.len() > 2 {
        *hint = crate::tree::exponent_hint(value);
    }
    number
}

impl Lookup {
    pub fn new() -> Lookup {
        Lookup {
            view: ViewId::IDENTITY,
            known: Tests::NONE,
            transformed: String::new(),
            spare: String::new(),
            string: Literal::NONE,
            number: f64::NAN,
            number_literal: Literal::NONE,
            prefixes: Vec::new(),
            suffixes: Vec::new(),
            memos: HashMap::new(),
            hits: Vec::new(),
            keywords: Vec::new(),
            terms: Search::default(),
            has_terms: false,
            facts: Vec::new(),
            dropped: 0,
            exact: Candidates::default(),
            has_seen_exponent: false,
            exponent_hint: None,
        }
    }

    /// A new value comes.
    #[inline]
    pub fn begin(&mut self) {
        self.view = ViewId::IDENTITY;
        self.known = Tests::NONE;
        self.dropped = 0;
        self.has_terms = false;
    }

    /// A new value comes, whose plain keywords are known already.
    #[inline]
    pub fn begin_with_keywords(&mut self, keywords: impl Iterator<Item = KeywordId>, dropped: usize) {
        self.dropped = dropped;
        self.has_terms = false;
        self.view = ViewId::IDENTITY;
        self.known = Tests::KEYWORDS | Tests::PHRASES;
        self.keywords.clear();
        self.keywords.extend(keywords);
    }

    /// Finds the value's terms in a text that shows where its tags stood.
    #[inline(never)]
    pub fn find_terms(&mut self, program: &Program, with_tags: &str) {
        program.values.views[self.view].lexicon.find(with_tags, &mut self.terms);
        self.has_terms = true;
    }

    fn change_view(&mut self, program: &Program, view: ViewId, value: &str) {
        self.view = view;
        self.known = Tests::NONE;
        for (index, transform) in program.values.views[view].transforms.iter().enumerate() {
            std::mem::swap(&mut self.transformed, &mut self.spare);
            self.transformed.clear();
            transform.apply(if index == 0 { value } else { &self.spare }, &mut self.transformed);
        }
    }

    fn work_out(&mut self, program: &Program, value: &str, wanted: Tests) {
        let view = &program.values.views[self.view];
        let value = if view.transforms.is_empty() { value } else { &self.transformed };
        let missing = wanted.without(self.known);
        self.known |= wanted;
        if missing.has_any(Tests::STRINGS | Tests::STRING_SUMMARY) {
            self.known |= Tests::STRINGS | Tests::STRING_SUMMARY;
            self.string = view.string(value);
        }
        if missing.has_any(Tests::NUMBERS | Tests::NUMBER_SUMMARY) {
            self.number = number_of(value, &mut self.exponent_hint);
        }
        if missing.has_any(Tests::NUMBERS) {
            self.known |= Tests::NUMBER_SUMMARY;
            self.number_literal = view.number(self.number);
            self.has_seen_exponent |= is_number_only_in_3_1(value, self.number, self.number_literal);
        }
        if missing.has_any(Tests::PREFIXES) {
            self.prefixes.clear();
            self.prefixes.extend(view.prefixes(value));
        }
        if missing.has_any(Tests::SUFFIXES) {
            self.suffixes.clear();
            self.suffixes.extend(view.suffixes(value));
        }
        if missing.has_any(Tests::KEYWORDS | Tests::PHRASES) {
            self.keywords.clear();
            self.hits.clear();
            let memo = (!wanted.has_any(Tests::PHRASES)).then(|| self.memos.entry(self.view).or_default());
            view.keywords.find(value.as_bytes(), 0, 0, memo, &mut self.hits);
            self.keywords.extend(self.hits.iter().map(|hit| hit.keyword));
        }
    }

    /// The string and the number that a value is, as far as `tests` ask for them. They are
    /// remembered for the value's other tests, so the view must still be the identity.
    #[inline]
    pub fn exact_literals(&mut self, program: &Program, value: &str, tests: Tests) -> [Literal; 2] {
        let view = &program.values.views[ViewId::IDENTITY];
        let mut literals = [Literal::NONE; 2];
        if tests.has_any(Tests::STRINGS) {
            self.string = view.string(value);
            literals[0] = self.string;
            self.known |= Tests::STRINGS | Tests::STRING_SUMMARY;
        }
        if tests.has_any(Tests::NUMBERS) {
            self.number = number_of(value, &mut self.exponent_hint);
            self.number_literal = view.number(self.number);
            self.has_seen_exponent |= is_number_only_in_3_1(value, self.number, self.number_literal);
            literals[1] = self.number_literal;
            self.known |= Tests::NUMBERS | Tests::NUMBER_SUMMARY;
        }
        literals
    }

    /// Runs those of one probe's tests that are among `tests`.
    #[inline]
    pub fn deliver(
        &mut self,
        tables: Tables<'_>,
        ledger: &mut Ledger,
        id: ProbeId,
        tests: Tests,
        value: &str,
        target: Target,
    ) {
        let program = tables.program;
        let probe = &program.probes[id];
        let tests = tests & probe.tests;
        if tests.has_any(Tests::TALLIES) {
            return self.feed(tables, ledger, id, value, target);
        }
        self.find_facts(program, id, tests, value);
        let has_summary = tests.has_any(Tests::SUMMARIES);
        if self.facts.is_empty() && !has_summary {
            return;
        }
        let report = |ledger: &mut Ledger, depth| {
            ledger.facts.mark_each(depth, &self.facts);
            if has_summary {
                ledger.summarise(program, id, depth, self.number, self.string);
            }
        };
        match target {
            Target::Frame(depth) => report(ledger, depth),
            Target::AnchorsOf(depth) => ledger.for_anchors(tables, probe.anchor, depth, report),
        }
    }

    /// Hands the innermost node's value to the tally of a probe that has one.
    #[inline(never)]
    fn feed(&mut self, tables: Tables<'_>, ledger: &mut Ledger, id: ProbeId, value: &str, target: Target) {
        let probe = &tables.program.probes[id];
        let tally = &tables.program.tallies[probe.tally];
        let (number, text) = match tally.aggregate {
            Aggregate::Count => (1.0, ""),
            Aggregate::FirstLength => ((value.chars().count() + self.dropped) as f64, ""),
            Aggregate::First(_) | Aggregate::Values => (0.0, value),
            _ => (number_of(value, &mut self.exponent_hint), ""),
        };
        let sample = Sample::own(ledger.frames.stamps[ledger.frames.depth()], number, text);
        let add =
            |ledger: &mut Ledger, anchor| ledger.tallies.add(probe.tally, tally, &mut ledger.frames, anchor, sample);
        match target {
            Target::Frame(depth) => add(ledger, depth),
            Target::AnchorsOf(depth) => ledger.for_anchors(tables, probe.anchor, depth, add),
        }
    }

    /// The facts that a derived text establishes on its probe.
    pub fn facts_of_text(&mut self, program: &Program, id: ProbeId, text: &str) -> &[Fact] {
        self.begin();
        self.find_facts(program, id, program.probes[id].tests, text);
        &self.facts
    }

    pub fn facts_of_number(&mut self, program: &Program, id: ProbeId, number: f64) -> &[Fact] {
        let probe = &program.probes[id];
        self.facts.clear();
        self.facts.extend(program.values.facts.get(id, probe, program.values.views[probe.view].number(number)));
        &self.facts
    }

    #[inline]
    fn find_facts(&mut self, program: &Program, id: ProbeId, tests: Tests, value: &str) {
        let probe = &program.probes[id];
        if probe.view != self.view {
            self.change_view(program, probe.view, value);
        }
        if !tests.without(self.known).is_empty() {
            self.work_out(program, value, tests);
        }
        self.facts.clear();
        let fact = |literal: Literal| program.values.facts.get(id, probe, literal);
        if tests.has_any(Tests::STRINGS) {
            self.facts.extend(fact(self.string));
        }
        if tests.has_any(Tests::NUMBERS) {
            self.facts.extend(fact(self.number_literal));
        }
        if tests.has_any(Tests::PREFIXES | Tests::SUFFIXES | Tests::KEYWORDS | Tests::PATTERN_SETS | Tests::WORDS) {
            self.add_partial_matches(program, id, tests, value);
        }
    }

    fn add_partial_matches(&mut self, program: &Program, id: ProbeId, tests: Tests, value: &str) {
        if tests.has_any(Tests::WORDS) && !self.has_terms {
            self.find_terms(program, value);
        }
        let values = &program.values;
        let probe = &program.probes[id];
        let view = &values.views[self.view];
        let value = if view.transforms.is_empty() { value } else { &self.transformed };
        for (kind, literals) in [(Tests::PREFIXES, &self.prefixes), (Tests::SUFFIXES, &self.suffixes)] {
            if tests.has_any(kind) {
                self.facts.extend(literals.iter().filter_map(|&literal| values.facts.get(id, probe, literal)));
            }
        }
        if tests.has_any(Tests::KEYWORDS) {
            self.facts
                .extend(self.keywords.iter().filter_map(|&keyword| values.facts.get(id, probe, view.keyword(keyword))));
        }
        if tests.has_any(Tests::WORDS) {
            self.facts
                .extend(self.terms.found().iter().filter_map(|&term| values.facts.get(id, probe, view.term(term))));
        }
        if tests.has_any(Tests::PATTERN_SETS) {
            for (set, facts) in &values.pattern_sets[&id] {
                set.find(value, |pattern| self.facts.push(facts[pattern]));
            }
        }
    }
}
