use super::needs::caseless;
use super::survey::Survey;
use super::{Dialect, Pattern, PatternSet, cache, push_caseless};
use crate::Limits;
use crate::testing::{self, for_seeds, pick};
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson;
use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

fn pattern(source: &str, flags: &str) -> Pattern {
    Pattern::new(source, flags, Dialect::Lenient, &Limits::default()).unwrap()
}

#[test]
fn all_that_the_regex_takes_for_one_letter_is_one_caseless_character() {
    for c in '\0'..='\u{1FFFF}' {
        let mut class = ClassUnicode::new([ClassUnicodeRange::new(c, c)]);
        class.case_fold_simple();
        for twin in class.iter().flat_map(|range| range.start()..=range.end()) {
            assert_eq!(caseless(c), caseless(twin), "{c:?} and {twin:?}");
        }
    }
}

#[test]
fn a_pattern_needs_its_literals() {
    for (source, needs) in [
        (r"\b(Cat|dog)s?\b", "cat|dog"),
        (r"^mailto:(ann|bob)@\w+\.org", "^mailto: & ann@|bob@ & .org"),
        (r"[Rr]ed\W+(\w+\W+){0,3}wine$", "wine^ & red"),
        (r"(ab\d|cde+)x", "ab|cd"),
        (r"^^ПРИВЕТ", "^привет"),
        (r"(?m)^ab", "ab"),
        (r"\d{3}-\d+|abc", ""),
    ] {
        let choices: Vec<_> = pattern(source, "").needs().iter().map(|choice| choice.join("|")).collect();
        assert_eq!(choices.join(" & ").replace('\u{1}', "^"), needs, "{source}");
    }
}

#[test]
fn shortcuts_agree_with_the_plain_regex() {
    let pieces = ["x", "y", "xy", "X", " ", "k", "K", "\u{212A}", "é", "É", "1", "2", "\n", "-"];
    let (mut matches, mut by_words, mut with_needs) = (0, 0, 0);
    for_seeds(400, |rng| {
        let patterns: Vec<_> =
            (0..6).map(|_| pattern(&testing::pattern(rng, 2), pick(rng, &["", "", "i", "i", "m", "s"]))).collect();
        let plain: Vec<_> = patterns.iter().map(|pattern| Regex::new(pattern.source()).unwrap()).collect();
        let needs: Vec<_> = patterns.iter().map(Pattern::needs).collect();
        let set = PatternSet::new(patterns.clone());
        for turn in 0..40 {
            // A long text halfway through moves each pattern on to the full engine.
            let filler = if turn == 20 { "_".repeat(33_000) } else { String::new() };
            let text: String = (0..rng.usize(..7)).map(|_| pick(rng, &pieces)).chain([&*filler]).collect();
            let (mut form, mut in_set) = (String::new(), Vec::new());
            push_caseless(&text, &mut form);
            set.find(&text, |at| in_set.push(at));
            for (at, pattern) in patterns.iter().enumerate() {
                let expected = plain[at].is_match(&text);
                let case = format!("{} on {text:.40?}", pattern.source());
                assert_eq!((pattern.is_match(&text), in_set.contains(&at)), (expected, expected), "{case}");
                let mut spans = Vec::new();
                pattern
                    .for_each_match(&text, |groups| groups[0].clone().map(|span| spans.push(span)).ok_or(()))
                    .unwrap();
                if !plain[at].is_match("") && spans.iter().all(|span| !span.is_empty()) {
                    assert_eq!(spans, Vec::from_iter(plain[at].find_iter(&text).map(|it| it.range())), "{case}");
                }
                let has_needs = needs[at].iter().all(|choice| choice.iter().any(|literal| form.contains(literal)));
                assert!(has_needs || !expected, "{case} lacks {:?}", needs[at]);
                matches += usize::from(expected);
                by_words += usize::from(expected && pattern.0.words.as_ref().is_some_and(|words| words.are_all));
                with_needs += usize::from(expected && !needs[at].is_empty());
            }
        }
    });
    assert!(matches > 10_000 && by_words > 1000 && with_needs > 1000, "{matches}, {by_words}, {with_needs}");
}

#[test]
fn the_survey_bounds_the_compiled_size() {
    let check = |source: &str| {
        let pattern = pattern(source, "i");
        let config = thompson::Config::new().nfa_size_limit(Some(Survey::of(&pattern.ast()).most_bytes));
        assert!(thompson::Compiler::new().configure(config).build(pattern.source()).is_ok(), "{source}");
    };
    [r"\W{20}", r"[^\p{Lu}\p{Mn}]{9}", r"[\x{100}-\x{FFFF}]{9}", ".{99}", "[^k]{99}", "k{500}"]
        .into_iter()
        .for_each(check);
    for_seeds(200, |rng| check(&testing::pattern(rng, 2)));
}

#[test]
fn compiled_patterns_stay_within_their_budget() {
    let limits = Limits { pattern_cache_size: 200_000, ..Limits::default() };
    let mut most = 0;
    for number in (0..100).chain(0..100) {
        let pattern = Pattern::new(&format!(r"^\w+ {number}$"), "", Dialect::Lenient, &limits).unwrap();
        assert!(pattern.is_match(&format!("é {number}")) && !pattern.is_match("e 1000"));
        most = most.max(cache::bytes());
    }
    assert!((150_000..=200_000).contains(&most), "{most}");
}
