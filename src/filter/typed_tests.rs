//! The filter on XPath 3.1.

use crate::filter::explain::PlanSummary;
use crate::testing::{for_seeds, tree, typed};
use crate::tree::Evaluator;
use crate::xpath::{Parsed, parse_as};
use crate::{Filter, Limits, LiveFilter, Namespaces, Select, Subscription, XPathVersion};

fn subscription(id: usize, xpath: &str) -> Subscription {
    Subscription::new(id.to_string(), xpath).with_version(XPathVersion::V3_1)
}

fn compiled(xpaths: &[impl AsRef<str>]) -> Filter {
    let mut builder = Filter::builder();
    for (id, xpath) in xpaths.iter().enumerate() {
        builder.add(subscription(id, xpath.as_ref())).unwrap_or_else(|error| panic!("{error}"));
    }
    builder.build()
}

fn parsed(xpath: &str) -> Parsed {
    parse_as(XPathVersion::V3_1, xpath, &Namespaces::new(), &Default::default(), &Limits::default()).unwrap()
}

#[test]
fn matches_and_errors_agree_with_the_evaluator() {
    let (mut outcomes, mut alone) = ([0; 3], 0);
    for_seeds(60, |rng| {
        let xpaths = typed::set(rng, 80, 40);
        let exprs: Vec<_> = xpaths.iter().map(|xpath| parsed(xpath)).collect();
        let filter = compiled(&xpaths);
        let live = LiveFilter::new(filter.clone());
        [0, 119].into_iter().for_each(|id| _ = live.insert(subscription(id, &xpaths[id])).unwrap());
        let (mut matcher, mut layered) = (filter.matcher(), live.matcher());
        for _ in 0..20 {
            let document = typed::document(rng);
            let (found, tree) = (typed::answers(&mut matcher, &document, xpaths.len()), tree(&document));
            assert_eq!(
                found,
                typed::answers(&mut layered, &document, xpaths.len()),
                "{} or {} on {document}",
                xpaths[0],
                xpaths[119]
            );
            for (at, parsed) in exprs.iter().enumerate() {
                let expected = Evaluator::new(&tree, &Limits::default()).is_match(&parsed.expr).ok();
                outcomes[expected.map_or(2, usize::from)] += 1;
                let plan =
                    || serde_json::to_string(&PlanSummary::of(parsed, XPathVersion::V3_1, &Limits::default())).unwrap();
                assert_eq!(found[at], expected, "{}\non {document}\n{}", xpaths[at], plan());
            }
        }
        alone += matcher.evaluated_alone();
    });
    let all: u64 = outcomes.iter().sum();
    assert!(outcomes.iter().all(|&count| count * 15 > all), "lopsided cases: {outcomes:?}");
    // Otherwise the evaluator would only have been held against itself.
    assert!(alone * 3 < all, "{alone} evaluations alone, of {all}");
}

#[test]
fn typed_tests_are_streamed() {
    let document =
        "<o id='7'><due>2026-03-01</due><l><p>0.1</p></l><l><p>0.2</p></l><tags>a b</tags><paid>0</paid></o>";
    let xpaths = [
        "/o[xs:date(due) < xs:date('2026-03-02') and due >= xs:date('2026-03-01')]",
        "/o[due > '2026-02-28']",
        "/o[sum(l/p/xs:decimal(.)) = 0.3]",
        "/o[sum(l/p) > 0.3]",
        "/o[@id = (6, 7)][tokenize(tags) = 'b'][paid = false()]",
        "/o[every $line in l satisfies $line/p < 1]",
        "/o[let $n := count(l) return if (@id) then $n eq 2 else false()]",
        "/o[xs:date(due) < current-date()]",
    ];
    for xpath in xpaths {
        assert_eq!(PlanSummary::of(&parsed(xpath), XPathVersion::V3_1, &Limits::default()).plan, "twig", "{xpath}");
    }
    let mut matcher = compiled(&xpaths).matcher();
    assert_eq!(typed::answers(&mut matcher, document, xpaths.len()), [Some(true); 8]);
    assert_eq!(matcher.evaluated_alone(), 0);
}

#[test]
fn an_error_counts_only_if_the_answer_depends_on_it() {
    let cases = [
        ("/a[n > 5]", None),
        ("/a[not(n > 5)]", None),
        ("/a[n < 5]", Some(true)),
        ("/a[n > 5 and missing]", Some(false)),
        ("/a[n > 5 or @e = 1000]", Some(true)),
        ("/a[contains(n, '1')]", None),
        ("/a[n[. > 5]/missing ne 2]", None),
        ("/a[xs:decimal(@long) > 0.3]", Some(true)),
        ("/a[xs:decimal(@long) = 0.3]", Some(false)),
    ];
    let mut matcher = compiled(&cases.map(|case| case.0)).matcher();
    let found =
        typed::answers(&mut matcher, "<a e='1e3' long='0.30000000000000000001'><n>x</n><n>1</n></a>", cases.len());
    assert_eq!(found, cases.map(|case| case.1));
}

#[test]
fn growth_stops_at_a_limit() {
    let doubling = |first: &str, twice: &str| {
        let lets: String =
            (1..40).map(|n| format!(", $v{n} := {}", twice.replace('%', &format!("$v{}", n - 1)))).collect();
        format!("let $v0 := {first}{lets} return $v39")
    };
    let xpaths = [
        "count(1 to 10000000000)".into(),
        doubling("string(/a)", "% || %"),
        doubling("/a", "(%, %)"),
        doubling("/a", "[%, %]"),
    ];
    let mut builder = crate::FilterBuilder::with_limits(Limits { max_steps: 1_000_000, ..Limits::default() });
    xpaths.iter().enumerate().for_each(|(id, xpath)| builder.add(subscription(id, xpath)).unwrap());
    let mut matcher = builder.build().matcher();
    let matches = matcher.match_bytes(b"<a>text</a>").unwrap();
    assert_eq!(matches.failures().filter(|failure| failure.message().contains("--max-steps")).count(), 4);
}

#[test]
fn items_are_selected_as_json() {
    let xpath = "/o ! (map { 'id': string(@id), 'total': xs:decimal(total), 'lines': array { l }, 'none': () }, 1e0 div 0, true(), l[1])";
    let mut builder = Filter::builder();
    builder.add(subscription(0, xpath).with_select(Select::Json)).unwrap();
    let mut matcher = builder.build().matcher();
    let matches = matcher.match_bytes(br#"<o id='a"b'><total>12.50</total><l>x</l></o>"#).unwrap();
    let expected = [r#"{"id":"a\"b","total":12.5,"lines":["x"],"none":null}"#, r#""INF""#, "true", r#""x""#];
    assert_eq!(matches.iter().next().unwrap().selected().unwrap(), expected);
}

#[test]
fn both_ends_of_a_range_of_strings_are_searched_at_once() {
    let years: Vec<_> = (2000..2100).map(|year| format!("/a[due >= '{year}-01' and due < '{year}-07']")).collect();
    let filter = compiled(&years);
    let listing = filter.listing();
    let searched = listing.lines().filter_map(|line| line.trim().strip_prefix("in search")?.split(", ").next());
    assert_eq!(searched.filter(|bounds| bounds.contains('>') && bounds.contains('<')).count(), 100, "{listing}");
    let mut matcher = filter.matcher();
    for (due, expected) in [("2026-01", &["26"][..]), ("2026-06-30", &["26"]), ("2026-07", &[])] {
        assert_eq!(matcher.match_str(&format!("<a><due>{due}</due></a>")).unwrap().ids().collect::<Vec<_>>(), expected);
    }
}
