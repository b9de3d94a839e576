//! `words()` in the filter, held against a reading of the text that knows nothing of indexes or of the query parser.

use crate::testing::{for_seeds, pick};
use crate::{Filter, LiveFilter, Select, Subscription, XPathVersion};
use fastrand::Rng;

/// Each with a spelling that folds to it.
const WORDS: [[&str; 2]; 7] = [
    ["wind", "WIND"],
    ["window", "Wíndow"],
    ["strasse", "Straße"],
    ["farm", "ｆａｒｍ"],
    ["c++", "C++"],
    ["donaudampfschifffahrtsgesellschaftskapitan", "Donaudampfschiff\u{AD}fahrtsgesellschaftskapitän"],
    ["елка", "Ёлка"],
];
const BETWEEN: [&str; 9] = [
    " ",
    ", ",
    "\u{A0}",
    "<b/>",
    "<!--wind-->",
    " &lt;a href='wind'> ",
    "&amp;nbsp;",
    "<i x='farm'><![CDATA[]]></i>",
    " — ",
];

/// The words of each node.
type Texts = Vec<Vec<&'static str>>;

/// A query, and its plain meaning.
type Asked = (String, Box<dyn Fn(&Texts) -> bool>);

fn places(phrase: &[(&str, bool)], text: &[&str]) -> Vec<std::ops::Range<usize>> {
    let fits =
        |(&(wanted, is_prefix), word): (&(&str, bool), &&str)| *word == wanted || is_prefix && word.starts_with(wanted);
    let windows = text.windows(phrase.len()).enumerate().filter(|(_, words)| phrase.iter().zip(*words).all(fits));
    windows.map(|(at, _)| at..at + phrase.len()).collect()
}

fn phrase(rng: &mut Rng) -> (String, Vec<(&'static str, bool)>) {
    let word = |rng: &mut Rng| match *rng.choice(&WORDS).unwrap() {
        [word, _] if word != "c++" && rng.u8(..5) == 0 => {
            let start = &word[..word.ceil_char_boundary(rng.usize(1..=word.len()))];
            (format!("{start}*"), (start, true))
        }
        spellings => (pick(rng, &spellings).to_owned(), (spellings[0], false)),
    };
    let (written, words): (Vec<_>, Vec<_>) = (0..*rng.choice(&[1, 1, 2, 3]).unwrap()).map(|_| word(rng)).unzip();
    (if words.len() > 1 { format!("\"{}\"", written.join(" ")) } else { written.concat() }, words)
}

fn query(rng: &mut Rng, depth: usize) -> Asked {
    match rng.u8(..if depth == 0 { 3 } else { 8 }) {
        0 | 1 => {
            let (written, words) = phrase(rng);
            (written, Box::new(move |texts| texts.iter().any(|text| !places(&words, text).is_empty())))
        }
        2 => {
            let ((left, first), (right, second), most) = (phrase(rng), phrase(rng), rng.usize(..3));
            let is_near = move |text: &Vec<&str>| {
                let follows = |end: usize, start: usize| (end..=end + most).contains(&start);
                let others = places(&second, text);
                places(&first, text)
                    .iter()
                    .any(|a| others.iter().any(|b| follows(a.end, b.start) || follows(b.end, a.start)))
            };
            (format!("({left} NEAR/{most} {right})"), Box::new(move |texts| texts.iter().any(&is_near)))
        }
        3 => {
            let (written, holds) = query(rng, depth - 1);
            (format!("{}{written}", pick(rng, &["-", "NOT "])), Box::new(move |texts| !holds(texts)))
        }
        kind => {
            let ((left, first), (right, second)) = (query(rng, depth - 1), query(rng, depth - 1));
            match kind {
                4 | 5 => (format!("({left} OR {right})"), Box::new(move |texts| first(texts) || second(texts))),
                _ => (
                    format!("({left}{}{right})", pick(rng, &[" ", " AND "])),
                    Box::new(move |it| first(it) && second(it)),
                ),
            }
        }
    }
}

#[test]
fn indexed_queries_agree_with_a_plain_reading() {
    // The same texts by way of the pass, of a sequence, of the tree, and of a derived string.
    let forms = [
        ("words(/d/t | /d/u, $)", XPathVersion::V1_0),
        ("/d[words(*, $)]", XPathVersion::V1_0),
        ("/d[words((t, u[@k = 1]), $)]", XPathVersion::V3_1),
        ("/d/t[words(. | following-sibling::u, $)]", XPathVersion::V1_0),
        ("not(/d[not(words(* ! ., $))])", XPathVersion::V3_1),
    ];
    let mut matches = 0;
    for_seeds(40, |rng| {
        let queries: Vec<_> = (0..60).map(|_| query(rng, 2)).collect();
        let live = LiveFilter::new(Filter::builder().build());
        for (at, (written, _)) in queries.iter().enumerate() {
            let (form, version) = forms[at % forms.len()];
            live.insert(
                Subscription::new(at.to_string(), form.replace('$', &format!("'{written}'"))).with_version(version),
            )
            .unwrap();
        }
        let mut matcher = live.matcher();
        for _ in 0..12 {
            let mut text = || -> (String, Vec<_>) {
                let word = |_| {
                    let spellings = *rng.choice(&WORDS).unwrap();
                    ([pick(rng, &spellings), pick(rng, &BETWEEN)].concat(), spellings[0])
                };
                (0..7).map(word).unzip()
            };
            let ((first, own), (second, other)) = (text(), text());
            let (document, texts) = (format!("<d><t>{first}</t><u k='1'>{second}</u></d>"), vec![own, other]);
            let found: Vec<usize> = matcher.match_str(&document).unwrap().ids().map(|id| id.parse().unwrap()).collect();
            for (at, (written, holds)) in queries.iter().enumerate() {
                assert_eq!(
                    found.contains(&at),
                    holds(&texts),
                    "{written} as {:?} on {document}",
                    forms[at % forms.len()]
                );
            }
            matches += found.len();
        }
    });
    assert!(matches > 5000, "{matches}");
}

fn snippets(xpath: &str, document: &str) -> Vec<String> {
    let mut builder = Filter::builder();
    builder.add(Subscription::new("s", xpath).with_select(Select::Snippets)).unwrap();
    let mut matcher = builder.build().matcher();
    let shown = |json: &String| {
        let parts: serde_json::Value = serde_json::from_str(json).unwrap();
        ["before", "match", "after"].map(|part| parts[part].as_str().unwrap()).join("|")
    };
    matcher.match_str(document).unwrap().iter().next().unwrap().selected().unwrap().iter().map(shown).collect()
}

#[test]
fn snippets_show_why_it_matched_as_the_document_spells_it() {
    let document = "<d><t>A  Wind <b>FARM</b>&amp;nbsp;é</t><u>x x x x sun</u><u k=''>x y</u></d>";
    assert_eq!(snippets("words(//t, '\"wind farm\" -sun OR (a moon)')", document), ["A |Wind FARM| \u{A0}é"]);
    assert_eq!(snippets("words(//u[1], 'x sun')", document), ["|x| x x x sun", "x |x| x x sun", "x x x x |sun|"]);
    assert_eq!(snippets("//u[words(., 'x')][@k]", document), ["|x| y"]);
    assert_eq!(snippets("words(concat(//t, '!'), 'e')", document), ["A Wind FARM\u{A0}|é|!"]);
    assert!(snippets("//t", document).is_empty());
    let long = format!("<d>{0} w {0}</d>", "é".repeat(200));
    assert_eq!(snippets("words(., 'w')", &long), [format!("{0} |w| {0}", "é".repeat(79))]);
}
