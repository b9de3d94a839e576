//! The main promise: a document takes about the same work with 20,000 subscriptions as with 200.

use crate::testing::{tree, work};
use crate::tree::Evaluator;
use crate::{Filter, Limits, Subscription, XPathVersion};
use fastrand::Rng;

const DOCUMENTS: u64 = 20;

/// Fills the holes of a template. `#W` is a word and `#N` a number, which few others share. `#D` is a digit.
fn filled(template: &str, rng: &mut Rng) -> String {
    let mut pieces = template.split('#');
    let mut text = pieces.next().unwrap().to_owned();
    for piece in pieces {
        match &piece[..1] {
            "W" => text.extend((0..8).map(|_| rng.lowercase())),
            "N" => text += &rng.u32(1..1_000_000).to_string(),
            _ => text.push(rng.digit(10)),
        }
        text += &piece[1..];
    }
    text
}

fn order(rng: &mut Rng) -> String {
    let lines = "<line sku='#W'><price>#D</price><qty>#D</qty></line>".repeat(5);
    filled(&format!("<order><customer>#W</customer><note>#W #W #W</note>{lines}<total>#D</total></order>"), rng)
}

fn filter_of(template: &str, version: XPathVersion, count: usize) -> Filter {
    let (mut rng, mut builder) = (Rng::with_seed(1), Filter::builder());
    for n in 0..count {
        builder.add(Subscription::new(format!("s{n}"), filled(template, &mut rng)).with_version(version)).unwrap();
    }
    builder.build()
}

fn work_for_a_document(filter: &Filter) -> u64 {
    let (mut matcher, mut rng) = (filter.matcher(), Rng::with_seed(2));
    work::of(|| (0..DOCUMENTS).for_each(|_| _ = matcher.match_bytes(order(&mut rng).as_bytes()).unwrap())) / DOCUMENTS
}

/// It also holds that a loop, and nothing else, is said to be left alone.
fn is_flat_between(counts: [usize; 2], template: &str, version: XPathVersion) -> bool {
    let filters = counts.map(|count| filter_of(template, version, count));
    let [few, many] = filters.each_ref().map(work_for_a_document);
    eprintln!("{template}: {few} and {many} units of work");
    let is_flat = many <= 2 * few + 20;
    assert_eq!(filters[1].left_alone().is_empty(), is_flat, "{template}");
    is_flat
}

fn is_flat(template: &str, version: XPathVersion) -> bool {
    is_flat_between([200, 20_000], template, version)
}

/// For the templates that take long to plan.
const FEWER: [usize; 2] = [100, 1500];

#[test]
fn tests_of_values_are_flat() {
    for template in [
        "/order[customer = '#W'][total > #D]",
        "/order[total > #N and line/qty < #D]",
        "/order/line[@sku = '#W'][not(note)]",
        "/order[header('region') = '#W']/line[qty > #D]",
        "/order[words(note | customer, '(#W OR \"#W #W\") #W* -#W')]",
        "words(concat(/order/note, ' ', /order/customer), '#W NEAR/3 #W')",
        "starts-with(source(), '#W') and /order/total > #D",
        "/order[contains(note, '#W') and not(starts-with(customer, '#W'))]",
    ] {
        assert!(is_flat(template, XPathVersion::V1_0));
    }
}

#[test]
fn computed_tests_are_flat() {
    for template in
        ["/order[sum(line/price) - total > #N]", "/order/line[price > qty + #N]", "/order[matches(note, '#W +#W')]"]
    {
        assert!(is_flat(template, XPathVersion::V1_0));
    }
}

#[test]
fn tests_on_the_tree_and_of_types_are_flat() {
    assert!(is_flat("/order/line[following-sibling::line[1]/@sku = '#W']", XPathVersion::V1_0));
    assert!(is_flat("/order[xs:decimal(total) > #N.5]", XPathVersion::V3_1));
}

#[test]
fn constants_deep_inside_a_test_are_flat() {
    for template in [
        "/order[(total - #N) * (total - #N) + (line/qty - #D) * (line/qty - #D) < 2]",
        "/order[geo-distance(total, line/qty, #D#D.#N, 1#D#D.#N) < 5]",
        "/order[contains(' #W #W ', concat(' ', customer, ' '))]",
        "/order[contains(substring-after(note, '#W'), '#W')]",
        "/order/line[price = /order/line[@sku = '#W']/qty][qty > #D]",
        "/order[line[price >= 0 and qty >= 0]][line[qty = #D and @sku = '#W']]",
    ] {
        assert!(is_flat_between(FEWER, template, XPathVersion::V1_0));
    }
}

#[test]
fn guards_are_found_through_the_forms_of_3_1() {
    for template in [
        "/order[header('region') = '#W' and exists(header('type'))]",
        "/order/line[abs(price - #N.5) le 0.001 * #N div 1000]",
        "/order/line[@sku = '#W'] ! map { 'qty': number(qty) }",
        "let $mine := /order/line[@sku = '#W'] return exists($mine) and sum($mine/qty) > #D",
        "/order[every $line in line satisfies $line/@sku = ('#W', '#W')]",
        "/order[some $word in tokenize('#W #W') satisfies contains-token(note, lower-case($word))]",
        "/order/*[name() = 'total'][abs(. - #N.5) lt 1]",
    ] {
        assert!(is_flat_between(FEWER, template, XPathVersion::V3_1));
    }
}

#[test]
fn a_loop_is_counted_as_left_alone() {
    for template in [
        "/order[not(#W) and not(total)]",
        "/order[(total + 1) mod #N = 0.5]",
        "/order[substring(note, #N, 2) = 'ab']",
        "/order[line[1]/following-sibling::line[position() = #N + count(qty)]]",
    ] {
        assert!(!is_flat_between(FEWER, template, XPathVersion::V1_0));
    }
}

/// Only many subscriptions get these plans, so the other property tests do not reach them.
#[test]
fn boxes_in_strips_and_joins_behind_a_guard_have_the_right_answers() {
    for (template, count, least_matches) in [
        ("/order/line[price >= #D.#D and price < #D.#D and qty > #D.#D and qty <= #D.#D]", 3000, 1000),
        ("/order/line[price = ../line[concat(price, qty) = '#D#D']/qty]", 300, 10),
        ("/order/line[price = /order/line[qty = #D#D][price != #D]/qty + #D]", 600, 10),
    ] {
        let (filter, limits) = (filter_of(template, XPathVersion::V1_0, count), Limits::default());
        let parsed: Vec<_> = filter.subscriptions().map(|it| (it.parse(&limits).unwrap().expr, it.id)).collect();
        let (mut matcher, mut rng, mut matches) = (filter.matcher(), Rng::with_seed(3), 0);
        for document in (0..6).map(|_| order(&mut rng)) {
            let tree = tree(&document);
            let expected = parsed.iter().filter(|(expr, _)| Evaluator::new(&tree, &limits).is_match(expr).unwrap());
            let found: Vec<_> = matcher.match_str(&document).unwrap().ids().collect();
            assert_eq!(found, Vec::from_iter(expected.map(|it| &it.1)), "{template} on {document}");
            matches += found.len();
        }
        assert!(matches >= least_matches, "{template} has only {matches} matches");
    }
}
