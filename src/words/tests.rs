//! Words and queries. The checks for any input are also what the fuzzer runs.

use super::cutting::Cutter;
use super::{Lexicon, Query, Reading, Search, Term, snippets};

fn words(text: &str) -> Vec<String> {
    let (mut quick, mut slow) = (Vec::new(), Vec::new());
    Cutter::default().cut(text, |word| quick.push((word.folded.to_owned(), word.span, word.touches)));
    Cutter::default().cut_slowly(text, |word| slow.push((word.folded.to_owned(), word.span, word.touches)));
    assert!(quick == slow || !text.is_ascii(), "{text:?}: {quick:?} {slow:?}");
    quick.into_iter().map(|word| word.0).collect()
}

/// Whether the query holds of the text. The lexicon and the reading must agree on each term.
pub(crate) fn holds(query: &str, text: &str) -> Option<bool> {
    words(text);
    let (query, reading) = (Query::parse(query).ok()?, [std::rc::Rc::new(Reading::of(text))]);
    let mut lexicon = Lexicon::default();
    let holds = query.holds(&mut |term: Term<'_>| {
        let (number, mut search) = (lexicon.add(term), Search::default());
        lexicon.find(text, &mut search);
        assert_eq!(search.found().contains(&number), reading[0].has(term), "{term} in {text:?}");
        reading[0].has(term)
    });
    assert!(snippets([(&query, &reading[..])].into_iter()).len() <= if holds { 3 } else { 0 });
    Some(holds)
}

#[test]
fn words_are_cut_and_folded() {
    let cases = [
        (
            "It's 3.14, or 1,000; U.S.A. snake_case a+b C++11 F# #tag",
            "it s 3.14 or 1,000 u s a snake_case a b c++ 11 f# tag",
        ),
        (
            "İSTANBUL ıspanak STRAẞE Mu\u{308}ller Ёлка Ver\u{AD}sicherung",
            "istanbul ispanak strasse muller елка versicherung",
        ),
        (
            "l’Europe Łódź ΟΔΌΣ οδός œuvre ﬁn ＡＢＣ Ｃ＋＋ 10\u{202F}km “é”",
            "l europe lodz οδοσ οδοσ oeuvre fin abc c++ 10 km e",
        ),
        ("ﾄﾖﾀﾞタ\u{3099}iPhone、C++を", "ト ヨ ダ ダ iphone c++ を"),
        ("مُحَمَّد שָׁלוֹם किताब कातिब 삼성전자", "محمد שלום किताब कातिब 삼성전자"),
    ];
    cases.iter().for_each(|(text, expected)| assert_eq!(words(text).join(" "), *expected));
}

#[test]
fn the_quick_way_through_ascii_keeps_to_unicode() {
    crate::testing::for_seeds(20_000, |rng| {
        words(
            &(0..rng.usize(1..12)).map(|_| char::from(*rng.choice(b"aB19_:.,;'+# -\"\0").unwrap())).collect::<String>(),
        );
    });
}

#[test]
fn queries_mean_what_a_search_box_means() {
    let text = "Johnson & Johnson <a title='1 > stock'>sends</a>&nbsp;e-mail<script>stock</script> to <a@b.example>: \
        東京都、新型 ข่าววันนี้ <img src=\"stock";
    let found = [
        "Johnson & Johnson",
        "-stock",
        "-(stock OR bond)",
        "NOT NOT mail",
        "“johnson sends”",
        "e-mai*",
        "\"sen* e\"",
        "(x OR sends) NEAR/1 mail",
        "johnson NEAR/0 johnson",
        "mail NEAR/0 \"sends e\" NEAR/0 johnson",
        "b.example",
        "京都",
        "\"都 新\"",
        "วัน",
        "x y OR to",
    ];
    let missed =
        ["stock", "title", "nbsp", "sends NEAR/0 mail", "sends NEAR/9 sends", "都新", "วน", "-\"e mail\"", "x or to"];
    found.iter().for_each(|query| assert_eq!(holds(query, text), Some(true), "{query}"));
    missed.iter().for_each(|query| assert_eq!(holds(query, text), Some(false), "{query}"));
}

#[test]
fn a_malformed_query_is_refused_with_the_place_and_the_cause() {
    let cases = [
        ("", "1 of the query, a word or a phrase is missing"),
        ("é OR", "5 of the query, a word"),
        ("a AND OR b", "7 of the query, a word"),
        ("a (b", "3 of the query, this bracket"),
        ("a) b", "2 of the query, this )"),
        ("a \"b", "3 of the query, this quote"),
        ("wom*n", "only at the end"),
        ("a | b", "no letter or digit"),
        ("a NEAR b", "needs a distance"),
        ("a NEAR/2 (b c)", "NEAR joins"),
        (&"(".repeat(100_000), "32 levels"),
    ];
    for (query, cause) in cases {
        let error = Query::parse(query).unwrap_err().to_string();
        assert!(error.contains(cause), "{query:.20}: {error}");
    }
}
