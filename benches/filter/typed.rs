//! Subscriptions of XPath 3.1 on dates and decimals, 1,000 of them and 100,000.

use crate::common::workloads::xpaths;
use crate::{count_matches, time};
use fastrand::Rng;
use twigcast::{Filter, Subscription, XPathVersion};

fn day(year: u32, month: u32, day: u32) -> String {
    format!("{year}-{month:02}-{day:02}")
}

/// A week in some 2,000 years, so that it holds few documents' dates.
fn week(random: &mut Rng) -> [String; 2] {
    let (year, month, first) = (random.u32(2000..4000), random.u32(1..=12), random.u32(1..=21));
    [day(year, month, first), day(year, month, first + 7)]
}

fn invoice(random: &mut Rng) -> String {
    let line = |random: &mut Rng| {
        format!(
            "<line sku='P{}'><name>Shelf lamp</name><amount>{}.{:02}</amount></line>",
            random.u32(..9999),
            random.u32(..900),
            random.u32(..100)
        )
    };
    let lines: String = (0..random.usize(4..16)).map(|_| line(random)).collect();
    format!("<invoice><due>{}</due>{lines}</invoice>", week(random)[0])
}

fn date_range(random: &mut Rng) -> String {
    let [from, to] = week(random);
    format!("/invoice[xs:date(due) >= xs:date('{from}') and xs:date(due) < xs:date('{to}')]")
}

fn untyped_date_range(random: &mut Rng) -> String {
    let [from, to] = week(random);
    format!("/invoice[due >= xs:date('{from}')][due < xs:date('{to}')]")
}

fn text_range(random: &mut Rng) -> String {
    let [from, to] = week(random);
    format!("/invoice[due >= '{from}' and due < '{to}']")
}

fn sku_since_a_date(random: &mut Rng) -> String {
    format!("/invoice[line/@sku = 'P{}'][due > '{}']", random.u32(..999_999), week(random)[0])
}

fn sku_and_a_large_line(random: &mut Rng) -> String {
    format!("/invoice[line/@sku = 'P{}'][line[xs:decimal(amount) > {}.5]]", random.u32(..999_999), random.u32(..900))
}

fn decimal_sum(random: &mut Rng) -> String {
    let (whole, cents) = (random.u32(..20_000), random.u32(..80));
    format!(
        "/invoice[let $sum := sum(line/amount/xs:decimal(.)) return $sum ge {whole}.{cents:02} and $sum lt {whole}.{}]",
        cents + 20
    )
}

pub fn typed() {
    let random = &mut Rng::with_seed(1);
    let documents: Vec<_> = (0..10_000).map(|_| invoice(random)).collect();
    println!("{:>9} {:>11} {:>6} {:>8}", "µs, 1000", "µs, 100000", "ratio", "matches");
    for kind in [date_range, untyped_date_range, text_range, sku_since_a_date, sku_and_a_large_line, decimal_sum] {
        let [few, many] = [1000, 100_000].map(|count| {
            let mut builder = Filter::builder();
            for (n, xpath) in xpaths(count, kind).into_iter().enumerate() {
                builder.add(Subscription::new(format!("s{n}"), xpath).with_version(XPathVersion::V3_1)).unwrap();
            }
            builder.build()
        });
        let matches = count_matches(&mut many.matcher(), &documents) as f64 / documents.len() as f64;
        let [few, many] = [few, many].map(|filter| time(&filter, &documents) / documents.len() as f64 * 1e6);
        println!("{few:>9.1} {many:>11.1} {:>6.2} {matches:>8.2}  {}", many / few, kind(random));
    }
}
