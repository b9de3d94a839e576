//! Families of subscriptions that fill one template in, and documents with values on their bounds and beyond.

use super::pick;
use crate::XPathVersion;
use fastrand::Rng;

const CONSTANTS: [&str; 12] =
    ["0", "1", "2", "3", "-1", "0.5", "2.5", "0.1", "0.3", "4", "90", "100000000000000000000"];
const ODD_VALUES: [&str; 8] = ["", "x", "-0", "NaN", "INF", "1e0", " 2 ", "1e400"];
const WORDS: [&str; 8] = ["ab", "bc", "abc", "x1", "b", "Ab", "c d", "zz"];
const TIMES: [&str; 4] = ["2026-01-01", "2026-01-02", "2026-01-04+14:00", "2025-12-31"];
const SHAPES: [&str; 6] = ["0,0 0,3 3,3 3,0 0,0", "1 1 1 4 4 1", "1,1 160", "0,0 0,4 1,1 4,0", "90,2 1", "far"];

/// `#N`, `#W`, `#D` and `#S` are a subscriber's number, word, date and shape, and `#L` is a long list of words.
/// `#?`, `#=`, `#n`, `#t` and `#E` are a test, a comparison, paths to numbers and to texts, and arithmetic.
const IN_BOTH: [&str; 28] = [
    "#E #= #N",
    "#E #= #E",
    "#n #= #E",
    "#E #= #N and #E #= #N",
    "(x - #N) * (x - #N) + (y - #N) * (y - #N) < #N",
    "geo-distance(#n, #n, #N, #N) #= #N * 100",
    "geo-covers(s, #N, #N)",
    "geo-covers(s | l/s, #N, #N)",
    "geo-covers('#S', #n, #n)",
    "contains('#W,#W #W', #t)",
    "starts-with('#W#W', #t)",
    "contains(' #W #W ', concat(' ', #t, ' '))",
    "contains(substring-after(#t, '#W'), '#W')",
    "string-length(substring-before(#t, '#W')) #= #N",
    "number(contains(#t, '#W')) + number(#t = '#W') + number(starts-with(#t, '#W')) #= #N",
    "sum(l[t = '#W']/x) #= #N * #n",
    "count(l[@t = '#W'][x > #N]) #= count(l[t = '#W'])",
    "not(l[not(@t = '#W')])",
    "not(#t != '#W')",
    "l[x = /o/l[t = '#W']/y]",
    "t = '#W' or t = '#W' or t = '#W' or t = 'a' or t = 'e' or t = 'f' or t = 'g' or t = 'h' or t = ''",
    "x = #N or x = #N or x = 5 or x = 6 or x = 7 or x = 8 or x = 9 or x = 10 or x = 11",
    "not(#?)",
    "(#?) and (#?)",
    "(#?) or (#?)",
    "l[#?]",
    "l[@t = 'ab'][#?]",
    "t = '#W' and (#?)",
];
const IN_3_1: [&str; 27] = [
    "#t = (#L)",
    "lower-case(#t) = (#L)",
    "tokenize(#t) = (#L)",
    "contains-token(#t, '#W')",
    "some $w in ('#W', '#W') satisfies contains(#t, lower-case($w))",
    "some $w in tokenize(#t) satisfies starts-with($w, '#W')",
    "count(tokenize(#t)[. = '#W']) #= #N",
    "every $l in l satisfies $l/@t = ('#W', '#W')",
    "sum(for $l in l return if ($l/t = '#W') then $l/x else 0) #= #N",
    "sum(l[x > #N][t = '#W']/(x * y)) #= #N",
    "exists(l[@t = '#W'] ! map { 'x': xs:integer(x) })",
    "l[t = '#W']/string(x)",
    "exists(index-of(('#W', '#W'), #t))",
    "map { 'ab': #N, 'b': #N }(#t) #= #N",
    "string-length(replace(#t, '#W', '')) #= string-length(#t) - #N",
    "some $f in (t, l/t, @t) satisfies contains(upper-case($f), '#W')",
    "count((t, l/@t, t)[. = '#W']) #= #N",
    "min((xs:date(d), xs:date('#D'))) #= max((xs:date('#D'), xs:date(../d)))",
    "abs(#E) #= #N",
    "abs(xs:decimal(#n) - #N) div #N lt #N",
    "math:sqrt(math:pow(#n - #N, 2) + math:pow(#n - #N, 2)) #= #N",
    "math:acos(math:sin(#n) * math:sin(#N) + math:cos(#E)) #= #N",
    "math:atan2(#E, #E) #= #N",
    "max((#E, #N)) #= (if (#?) then #E else #n)",
    "xs:date(d) - xs:date('#D') #= xs:dayTimeDuration('P1D')",
    "xs:date(d) + xs:dayTimeDuration('PT36H') #= xs:date('#D')",
    "days-from-duration(xs:date('#D') - xs:date(d)) #= #N",
];
const ARITHMETIC: [&str; 10] = [
    "#n",
    "#n - #N",
    "#N - #n",
    "(#E) * #n",
    "(#E) div #N",
    "#N div (#E)",
    "#n * #N + #n",
    "round(#E)",
    "-floor(#E)",
    "(#E) mod #N",
];

fn shape(rng: &mut Rng, form: &str, version: XPathVersion, depth: usize) -> String {
    let mut pieces = form.split('#');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let forms: &[&str] = match &piece[..1] {
            "?" if version == XPathVersion::V3_1 && rng.bool() && depth < 3 => &IN_3_1,
            "?" => &IN_BOTH[..if depth < 3 { IN_BOTH.len() } else { 1 }],
            "E" => &ARITHMETIC[..if depth < 3 { ARITHMETIC.len() } else { 3 }],
            "=" => &["=", "!=", "<", "<=", ">", ">=", "<", ">"],
            "n" => {
                &["x", "x", "x", "y", "y", "y", "@x", "@x", "l/x", "../x", "/o/y", "l[t = 'ab']/x", "following::x[1]"]
            }
            "t" => &["t", "t", "t", "@t", "@t", "l/t", "/o/t", "../t", "l[@x = 1]/t", ".//t"],
            _ => {
                text.extend(["#", piece]);
                continue;
            }
        };
        let form = pick(rng, forms);
        text += &(shape(rng, form, version, depth + 1) + &piece[1..]);
    }
    text
}

fn filled(rng: &mut Rng, template: &str) -> String {
    let mut pieces = template.split('#');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        text += &match &piece[..1] {
            "N" => pick(rng, &CONSTANTS).into(),
            "W" => pick(rng, &WORDS).into(),
            "D" => pick(rng, &TIMES).into(),
            "S" => pick(rng, &SHAPES).into(),
            _ => format!("'{}', '{}', '1', '2', '3', '4', '5', '6', '7'", pick(rng, &WORDS), pick(rng, &WORDS)),
        };
        text += &piece[1..];
    }
    text
}

/// Subscriptions that differ only in their constants.
pub fn family(rng: &mut Rng, version: XPathVersion, size: usize) -> Vec<String> {
    let form = pick(
        rng,
        &["/o[#?]", "/o[#?]", "/o[#?]", "/o[#?][#?]", "//l[#?]", "/o[not(#?)]", "/o/l[#?]/x", "not(//l[#?])"],
    );
    let template = shape(rng, form, version, 0);
    // The square of a difference has the same constant twice.
    let same_twice = |rng: &mut Rng, text: String, name: &str| {
        let difference = format!("({name} - {})", pick(rng, &CONSTANTS));
        text.replace(&format!("({name} - #N) * ({name} - #N)"), &format!("{difference} * {difference}"))
    };
    let one = |_| {
        let squared = ["x", "y"].iter().fold(template.clone(), |text, name| same_twice(rng, text, name));
        filled(rng, &squared)
    };
    (0..size).map(one).collect()
}

fn element(rng: &mut Rng, name: &str) -> String {
    let number = |rng: &mut Rng| match rng.u8(..24) {
        0 => "9".repeat(400),
        1 | 2 => pick(rng, &ODD_VALUES).into(),
        _ => pick(rng, &CONSTANTS).into(),
    };
    let text =
        |rng: &mut Rng| Vec::from_iter((0..[0, 1, 1, 1, 2, 3][rng.usize(..6)]).map(|_| pick(rng, &WORDS))).join(" ");
    let mut inside = String::new();
    for child in ["x", "y", "t", "d", "s"] {
        for _ in 0..[0, 2, 1, 1, 1, 1, 1, 1, 1, 1][rng.usize(..10)] {
            let value = match child {
                "t" => text(rng),
                "d" => pick(rng, &TIMES).into(),
                "s" => pick(rng, &SHAPES).into(),
                _ => number(rng),
            };
            inside += &format!("<{child}>{value}</{child}>");
        }
    }
    inside.extend((0..if name == "o" { rng.usize(..3) } else { 0 }).map(|_| element(rng, "l")).collect::<Vec<_>>());
    format!("<{name} x='{}' t='{}'>{inside}</{name}>", number(rng), text(rng))
}

pub fn document(rng: &mut Rng) -> String {
    element(rng, "o")
}
