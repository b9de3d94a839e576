//! Random XPaths of 3.1, and documents whose values are of many types, or of none.

use super::pick;
use crate::Matcher;
use fastrand::Rng;

const NUMBERS: [&str; 8] = ["1", "2", "3", "2.5", "-1", "10", "0.1", "0.30000000000000000001"];
const DATES: [&str; 4] = ["2026-01-01", "2026-01-02", "2025-12-31-05:00", "2026-01-01+14:00"];
const WORDS: [&str; 6] = ["x", "y", "x y", "X", "true", "2026-01-01T00:00:00.000000001"];
const COMPARISONS: [&str; 12] = ["=", "=", "!=", "<", "<=", ">", ">=", "=", "eq", "ne", "lt", "ge"];

fn value(rng: &mut Rng, kind: usize) -> &'static str {
    match if rng.usize(..8) == 0 { rng.usize(..4) } else { kind } {
        0 => pick(rng, &NUMBERS),
        1 => pick(rng, &DATES),
        2 => pick(rng, &WORDS),
        _ => pick(rng, &["", " 2 ", "1e1", "+3", "NaN", "0"]),
    }
}

fn element(rng: &mut Rng, depth: usize) -> String {
    let attributes: String = ["n", "d", "t"]
        .iter()
        .enumerate()
        .map(|(kind, name)| if rng.bool() { format!(" {name}='{}'", value(rng, kind)) } else { String::new() })
        .collect();
    let child = |rng: &mut Rng| match rng.usize(..if depth < 2 { 6 } else { 4 }) {
        kind @ 0..3 => format!("<{0}>{1}</{0}>", ["n", "d", "t"][kind], value(rng, kind)),
        3 => pick(rng, &["<!--2-->", "2", "<n>1</n>"]).to_owned(),
        _ => element(rng, depth + 1),
    };
    format!("<a{attributes}>{}</a>", (0..rng.usize(..5)).map(|_| child(rng)).collect::<String>())
}

pub fn document(rng: &mut Rng) -> String {
    element(rng, 0)
}

/// `@N`, `@D` and `@T` stand for constants: a number, a date and a text.
struct Shapes<'a>(&'a mut Rng);

impl Shapes<'_> {
    /// A path to values that mostly have the type which this name stands for.
    fn path(&mut self, name: &str, depth: usize) -> String {
        let forms = [
            "%",
            "%",
            "%",
            "@%",
            "@%",
            "%[1]",
            "a/%",
            ".//%",
            "../%",
            "%[last()]",
            "(%|@%)",
            "/a/%",
            "following-sibling::%",
            "%/text()",
            "a[?]/%",
            "a[?][1]/%",
            "%[. != '1']",
            ".",
            "node()",
        ];
        let form = pick(self.0, &forms).replace('%', name);
        if form.contains('?') { form.replace('?', &self.test(depth + 1)) } else { form }
    }

    fn fill(&mut self, form: &str, depth: usize) -> String {
        let mut pieces = form.split('#');
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            filled += &match &piece[..1] {
                "?" => self.test(depth + 1),
                "=" => pick(self.0, &COMPARISONS).to_owned(),
                "N" => self.number(depth + 1),
                "T" => self.text(depth + 1),
                name => self.path(name, depth),
            };
            filled += &piece[1..];
        }
        filled
    }

    fn number(&mut self, depth: usize) -> String {
        let forms = [
            "#n",
            "count(#n)",
            "sum(#n)",
            "#n * 2",
            "#n + #n",
            "#n div #n",
            "xs:decimal(#n)",
            "sum(#n/xs:decimal(.))",
            "#n/xs:decimal(.)",
            "number(#n)",
            "xs:decimal(#n) div 3",
            "max(#n)",
            "string-length(#t)",
            "-#n",
            "count(#n) mod 2",
            "round(#n)",
            "xs:float(#n)",
            "year-from-date(#d) - 2025",
            "(#n) - @N",
        ];
        let form = pick(self.0, &forms);
        self.fill(form, depth)
    }

    fn text(&mut self, depth: usize) -> String {
        let forms = [
            "#t",
            "#t",
            "#d",
            "string(#t)",
            "lower-case(#t)",
            "normalize-space(#t)",
            "#t || #n",
            "tokenize(#t, ' ')",
            "#t/upper-case(.)",
            "string-join(#t, ' ')",
            "replace(#t, 'X', 'x')",
            "substring(#t, 1, 1)",
            "name(#t)",
            "xs:string(#t)",
            "(#t ! string())",
        ];
        let form = pick(self.0, &forms);
        self.fill(form, depth)
    }

    fn test(&mut self, depth: usize) -> String {
        let simple = [
            "#n #= @N",
            "#n #= @N",
            "#N #= @N",
            "#N #= @N",
            "@N #= #N",
            "#N #= #N",
            "#n = (@N, @N)",
            "#t #= @T",
            "#T #= @T",
            "#T #= @T",
            "#T = (@T, @T)",
            "#T #= #T",
            "#d #= xs:date(@D)",
            "xs:date(#d) #= xs:date(@D)",
            "#d #= @D",
            "#d/xs:date(.) #= xs:date(@D)",
            "xs:date(#d) - xs:date(@D) #= xs:dayTimeDuration('P1D')",
            "contains(#T, @T)",
            "starts-with(@T, #T)",
            "matches(#T, '^x')",
            "#t = true()",
            "#t",
            "exists(#n)",
            "empty(#N)",
            "#d castable as xs:date",
            "#N",
            "position() #= 2",
            "last() - 1",
            "some $v in #n satisfies $v #= @N",
            "every $v in #t satisfies contains($v, @T)",
            "some $v in (@N, @N) satisfies #n #= $v",
            "every $v in #n satisfies $v #= #n",
            "let $v := #N return $v #= @N or $v #= @N",
            "[#n]?1 = @N",
            "#n is #n",
        ];
        let joined = [
            "not(#?)",
            "not(#?)",
            "(#?) and (#?)",
            "(#?) or (#?)",
            "if (#?) then (#?) else (#?)",
            "a[#?]",
            "a[#?][#?]/a[#?]",
            "a/(#?)",
            "(a|n)[#?]",
            "ancestor::a[#?]",
        ];
        let form = if depth < 3 && self.0.usize(..5) < 2 {
            pick(self.0, &joined)
        } else {
            pick(self.0, &simple[..if depth < 4 { simple.len() } else { 1 }])
        };
        self.fill(form, depth)
    }

    fn subscription(&mut self) -> String {
        let form = pick(
            self.0,
            &[
                "/a[#?]",
                "/a[#?]",
                "//a[#?]",
                "/a[#?][#?]",
                "/a[#?]/a[#?]",
                "/a/(#?)",
                "not(//a[#?])",
                "/a[#?] | //a/a[#?]",
                "#?",
            ],
        );
        self.fill(form, 0)
    }
}

fn with_constants(rng: &mut Rng, mut xpath: String) -> String {
    for (mark, quote, choices) in [("@N", "", &NUMBERS[..]), ("@D", "'", &DATES), ("@T", "'", &WORDS)] {
        while xpath.contains(mark) {
            xpath = xpath.replacen(mark, &format!("{quote}{}{quote}", pick(rng, choices)), 1);
        }
    }
    xpath
}

/// So many unrelated XPaths, and then a family of one shape, which is what makes indexes and searches.
pub fn set(rng: &mut Rng, unrelated: usize, family: usize) -> Vec<String> {
    let mut shapes: Vec<_> = (0..=unrelated).map(|_| Shapes(rng).subscription()).collect();
    shapes.resize(unrelated + family, shapes[unrelated].clone());
    shapes.into_iter().map(|shape| with_constants(rng, shape)).collect()
}

/// The answers of the subscriptions whose ids are the numbers below `count`. `None` is a failure.
pub fn answers(matcher: &mut Matcher, document: &str, count: usize) -> Vec<Option<bool>> {
    let matches = matcher.match_bytes(document.as_bytes()).unwrap();
    let mut answers = vec![Some(false); count];
    let outcomes =
        matches.ids().map(|id| (id, Some(true))).chain(matches.failures().map(|failure| (failure.id(), None)));
    for (id, outcome) in outcomes {
        let earlier = std::mem::replace(&mut answers[id.parse::<usize>().unwrap()], outcome);
        assert_eq!(earlier, Some(false), "{id} has two answers");
    }
    answers
}
