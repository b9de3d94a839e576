//! Positions, axes, counts and values from labels and indexes, held against the general evaluator.

use super::{add, ask, query, writer};
use crate::store::{Question, Scope, Store};
use crate::testing::{for_seeds, pick, tree, typed};
use crate::tree::{Evaluator, Tree};
use crate::xpath::parse_as;
use crate::{Limits, Namespaces, Select, XPathVersion};
use fastrand::Rng;

/// Asserts that the store gives what the evaluator gives on each tree. Returns whether that was anything, and how much was parsed to count it.
pub(super) fn agree(store: &Store, trees: &[(i64, Tree, String)], version: XPathVersion, xpath: &str) -> (bool, u64) {
    let limits = Limits::default();
    let expr = parse_as(version, xpath, &Namespaces::new(), &Default::default(), &limits).unwrap().expr;
    let select =
        if xpath.len().is_multiple_of(3) && trees.iter().any(|it| it.1.is_json()) { Select::Json } else { Select::Xml };
    let (found, report) = ask(store, Question::XPath(&expr), Some(select), &Scope::default());
    let (mut failures, mut nodes) = (0, 0);
    for (id, tree, text) in trees {
        let mut evaluator = Evaluator::new(tree, &limits);
        let result = evaluator.result(&expr);
        failures += u64::from(result.is_err());
        let expected = result.ok().flatten().map(|value| evaluator.selected(value, select).unwrap());
        let own = found.iter().find(|found| found.0 == *id).map(|found| &found.1);
        assert_eq!(own, expected.as_ref(), "{xpath}\non {text}\n{report:?}");
        nodes += expected.map_or(0, |all| all.len());
    }
    assert_eq!(report.documents_failed, failures, "{xpath}\n{report:?}");
    let counted = ask(store, Question::XPath(&expr), None, &Scope::default()).1;
    assert_eq!(counted.nodes, nodes, "{xpath}");
    (nodes > 0, counted.subtrees_parsed)
}

/// Records that mostly keep to one order, so that some children stay inlined. Each element has a number of its own.
fn record(rng: &mut Rng, name: &str, depth: usize, next: &mut usize) -> String {
    *next += 1;
    let mut text = format!("<{name} n='{next}'{}>", pick(rng, &["", "", " k='1'", " k='2'"]));
    let mut children = Vec::new();
    if depth > 0 && name != "c" {
        children.extend(vec!["a"; rng.usize(..3)]);
        children.push("c");
        children.extend(vec!["b"; rng.usize(..3)]);
        children.push("d");
        children.extend(vec!["a"; usize::from(rng.u8(..20) == 0)]);
    }
    if rng.u8(..60) == 0 {
        rng.shuffle(&mut children);
    }
    text.extend(children.into_iter().map(|child| record(rng, child, depth - 1, next)));
    format!("{text}{}</{name}>", pick(rng, &["1", "2", "x", ""]))
}

fn step(rng: &mut Rng, depth: usize) -> String {
    let name = pick(rng, &["a", "b", "c", "d", "*", "*"]);
    let axes = [
        "following-sibling",
        "preceding-sibling",
        "parent",
        "ancestor",
        "ancestor-or-self",
        "descendant",
        "descendant-or-self",
        "self",
    ];
    let mut step = match rng.u8(..12) {
        0..5 => format!("{}::{name}", pick(rng, &axes)),
        5 => pick(
            rng,
            &["repeat(a)", "repeat(a | b)", "repeat(*/d)", "repeat(*[1])", "(a | d)", "(* | b/c)", "(.. | a)"],
        )
        .into(),
        _ => name.into(),
    };
    for _ in 0..rng.usize(..3) {
        let positions = [
            "1",
            "1",
            "2",
            "last()",
            "last() - 1",
            "position() < 3",
            "position() > 1",
            "2 <= position()",
            "position() = last()",
            "position() < last()",
            "position() mod 2 = 1",
            "position() > 1 and position() <= 3",
            "position() < 3 and @k",
            "0",
            "1.5",
        ];
        step += &match rng.u8(..8) {
            0..4 => format!("[{}]", pick(rng, &positions)),
            4 => format!(
                "[{}]",
                pick(
                    rng,
                    &[
                        "@k",
                        "@k = 1",
                        "not(@k)",
                        "c = 'x'",
                        "@n mod 3 = 0",
                        "@k = c",
                        "c = /a/*/@k",
                        "contains(*, 'x')"
                    ]
                )
            ),
            _ if depth == 0 => String::new(),
            5 => format!(
                "[count({}) {}]",
                route(rng, depth - 1),
                pick(rng, &["= 1", "> 1", "< 3", "mod 2 = 0", "> count(a)"])
            ),
            _ => format!("[{}({})]", pick(rng, &["", "", "not"]), route(rng, depth - 1)),
        };
    }
    step
}

fn route(rng: &mut Rng, depth: usize) -> String {
    (0..rng.usize(..2))
        .fold(step(rng, depth), |path, _| format!("{path}{}{}", pick(rng, &["/", "/", "/", "//"]), step(rng, depth)))
}

#[test]
fn positions_axes_and_counts_equal_the_general_evaluator() {
    let (mut with_answers, mut without_parsing) = (0, 0);
    for_seeds(20, |rng| {
        let ((mut writer, _folder), mut trees) = (writer(), Vec::new());
        for _ in 0..4 {
            let text = record(rng, "a", 3, &mut 0);
            trees.push((add(&mut writer, &text), tree(&text), text));
            for _ in 0..30 {
                let mut xpath = format!("//{}/{}", pick(rng, &["a", "b", "c", "d", "*"]), route(rng, 1));
                if rng.u8(..8) == 0 {
                    xpath = format!("({xpath})[{}]", pick(rng, &["1", "3", "last()", "position() mod 3 = 0"]));
                }
                let (has_answers, parsed) = agree(&writer.store, &trees, XPathVersion::V1_0, &format!("{xpath}/@n"));
                with_answers += usize::from(has_answers);
                without_parsing += usize::from(has_answers && parsed == 0);
            }
        }
    });
    assert!(with_answers > 600 && 2 * without_parsing > with_answers, "{without_parsing} of {with_answers}");
}

#[test]
fn typed_queries_and_their_errors_equal_the_general_evaluator() {
    let mut with_answers = 0;
    for_seeds(15, |rng| {
        let (mut writer, _folder) = writer();
        let trees: Vec<_> =
            (0..12).map(|_| typed::document(rng)).map(|text| (add(&mut writer, &text), tree(&text), text)).collect();
        for xpath in typed::set(rng, 80, 10) {
            with_answers += usize::from(agree(&writer.store, &trees, XPathVersion::V3_1, &xpath).0);
        }
    });
    assert!(with_answers > 300, "{with_answers}");
}

#[test]
fn only_candidates_are_parsed() {
    let (mut writer, _folder) = writer();
    let order = |n: usize| {
        let lines = "<line><price>2.5</price><count>4</count></line>".repeat(n % 4);
        let note = format!("{} <b>{}</b>", "filler ".repeat(12), if n == 7 { "Gold leaf" } else { "tin" });
        let date = format!("2026-{:02}-{:02}", 1 + n / 25, 1 + n % 25);
        format!(
            "<order id='{n}' by='p{}'><due>{date}</due>{lines}<total>{n}.10</total><note>{note}</note></order>",
            n % 50
        )
    };
    let people: String = (0..50).map(|n| format!("<person id='p{n}'><city>c{}</city></person>", n % 25)).collect();
    let text =
        format!("<shop><people>{people}</people><orders>{}</orders></shop>", (0..200).map(order).collect::<String>());
    let trees = [(add(&mut writer, &text), tree(&text), text)];
    let cases = [
        ("//order/line[1]/price", 0),
        ("//order/line[last()]/price", 0),
        ("//order/*[position() < 3]", 0),
        ("//order[@id = '7']/following-sibling::order[1]/total", 0),
        ("//total/preceding-sibling::*[1][self::due]", 0),
        ("//price/ancestor::*[2]/@id", 0),
        ("//order[count(line) > 2]/@id", 0),
        ("/shop/repeat(*)[@by = 'p3']", 0),
        ("count(//line)", 0),
        ("//order[@by = /shop/people/person[city = 'c3']/@id]/total", 0),
        ("//order[sum(line/price) > total]", 0),
        ("//order[matches(note, 'gold\\s+\\w+', 'i')]", 1),
        ("//order[@id = '7']/note/text()", 3),
        ("//order[@id = '7'][line/../note/b/text() = 'Gold leaf']", 3),
        ("//order[xs:date(due) >= xs:date('2026-02-03') and xs:date(due) < xs:date('2026-02-07')]", 0),
        ("//order[due > xs:date('2026-08-20')]", 0),
        ("//order[xs:decimal(total) le 3.1]", 0),
        ("//order[@id = 7] ! map { 'lines': count(line), 'all': count(//order) }", 5),
    ];
    for (xpath, most) in cases {
        let versions = [XPathVersion::V1_0, XPathVersion::V3_1];
        for version in versions.into_iter().skip(usize::from(xpath.contains(['!']) || xpath.contains("xs:"))) {
            let (has_answers, parsed) = agree(&writer.store, &trees, version, xpath);
            assert!(has_answers && parsed <= most, "{xpath} in {version} parsed {parsed}");
        }
    }
}

#[test]
fn a_recursive_document_is_joined_without_pairs() {
    const DEPTH: usize = 3000;
    for (before, after) in [("", "<b/>"), ("<b/><b/>", ""), ("<a/>", "<b/>")] {
        let (mut writer, _folder) = writer();
        add(&mut writer, format!("<a>{before}").repeat(DEPTH) + &format!("{after}</a>").repeat(DEPTH));
        let each = before.matches("<b").count() + after.matches("<b").count();
        let count = |xpath| query(&writer.store, xpath, None).1.nodes;
        assert_eq!(count("//a[.//a/b]//b"), each * DEPTH);
        assert_eq!(count("//b[count(ancestor::a) > 1000]"), each * (DEPTH - 1000));
    }
}

#[test]
fn neighbours_are_found_across_the_entries_and_blocks_of_a_long_list() {
    const LENGTH: usize = 12_000;
    let (mut writer, _folder) = writer();
    add(&mut writer, format!("<r>{}</r>", (0..LENGTH).map(|n| format!("<p n='{n}'/>")).collect::<String>()));
    let first = |xpath: String| query(&writer.store, &xpath, Some(Select::Text)).0.pop().map(|found| found.1.concat());
    let numbered = |n: Option<usize>| n.filter(|&n| n < LENGTH).map(|n| n.to_string());
    for n in (0..LENGTH).filter(|n| (n + 2) % 1024 < 4).chain([LENGTH - 1]) {
        assert_eq!(first(format!("//p[@n = {n}]/@n")), numbered(Some(n)));
        for away in [1, 64] {
            assert_eq!(first(format!("//p[@n = {n}]/following-sibling::p[{away}]/@n")), numbered(Some(n + away)));
            assert_eq!(first(format!("//p[@n = {n}]/preceding-sibling::p[{away}]/@n")), numbered(n.checked_sub(away)));
        }
    }
}
