//! The main promise: a document takes about the same work with 20,000 subscriptions as with 200.

use crate::testing::work;
use crate::{Filter, Subscription, XPathVersion};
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

fn work_for_a_document(template: &str, version: XPathVersion, count: usize) -> u64 {
    let (mut rng, mut builder) = (Rng::with_seed(1), Filter::builder());
    for n in 0..count {
        builder.add(Subscription::new(format!("s{n}"), filled(template, &mut rng)).with_version(version)).unwrap();
    }
    let (mut matcher, mut rng) = (builder.build().matcher(), Rng::with_seed(2));
    work::of(|| (0..DOCUMENTS).for_each(|_| _ = matcher.match_bytes(order(&mut rng).as_bytes()).unwrap())) / DOCUMENTS
}

fn is_flat(template: &str, version: XPathVersion) -> bool {
    let [few, many] = [200, 20_000].map(|count| work_for_a_document(template, version, count));
    eprintln!("{template}: {few} and {many} units of work");
    many <= 2 * few + 20
}

#[test]
fn tests_of_values_are_flat() {
    for template in [
        "/order[customer = '#W'][total > #D]",
        "/order[total > #N and line/qty < #D]",
        "/order/line[@sku = '#W'][not(note)]",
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
fn the_count_sees_a_loop() {
    assert!(!is_flat("/order[not(#W) and not(total)]", XPathVersion::V1_0));
}
