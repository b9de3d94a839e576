//! Many kinds of computed test and pattern, each with 200 and with 20,000 different constants.
//!
//! The constants are drawn so that few subscriptions match, since every match has a cost of its own.

use crate::common::workloads::{orders, word, xpaths};
use crate::{build, count_matches, time};
use fastrand::Rng;
use twigcast::Limits;

/// `{A..B}` stands for a number in that range, and `{word}` for a word such as the documents have.
const TEMPLATES: [&str; 39] = [
    "/order[sum(line/price) > {900000..90000000}]",
    "/order[{900000..90000000} < sum(line/price)]",
    "/order[not(sum(line/price) <= {900000..90000000})]",
    "/order[not(total < {99900..9000000})]",
    "/order[sum(line[@quantity > 10]/price) div count(line) > {70000..9000000}]",
    "/order[count(line) = {4..15} and sum(line/@quantity) > {450..90000}]",
    "/order[count(line) < {5..15} and sum(line/price) - total > {800000..90000000}]",
    "/order[count(line[@sku = 'P{0..5000000}']) > 1]",
    "/order[sum(line[@sku = 'P{0..5000000}']/price) div total > 0.5]",
    "/order[line[last()]/price - line[1]/price > {90000..9000000}]",
    "/order[string-length(.) > {1200..900000} or count(.//tax) > {14..9000}]",
    "/order[line[price * @quantity >= {4500000..900000000}]]",
    "/order[not(line[price * @quantity < {4500000..900000000}])]",
    "/order[customer/region = 'north'][line[round(price div @quantity) = {0..9000000}]]",
    "/order[customer/@id = 'C{0..1000000}'][line[price * @quantity > {0..4000000}]]",
    "/order[customer/@id = 'C{0..1000000}'][line[price > {0..90000} and @quantity < {1..50}]]",
    "/order[customer/@id = 'C{0..1000000}'][not(line[tax/@rate = 20 and price * @quantity > {0..4000000}])]",
    "//line[price * 1.{1..999} > {190000..90000000}]",
    "//line[price > @quantity * {90000..90000000}]",
    "/order[total > line[1]/price + {90000..9000000}]",
    "//line[floor(price div 7) = {0..9000000}]",
    "//line[substring-after(@sku, 'P') = '{0..5000000}']",
    "//line[starts-with(concat(@quantity, '-', @sku), '{1..50}-P{100000..999999}')]",
    "//line[contains(concat(' ', normalize-space(note), ' '), ' {word} ')]",
    "//line[contains(' P{0..5000000} P{0..5000000} ', concat(' ', @sku, ' '))]",
    "//price[. * ../@quantity > {4500000..900000000}]",
    "//line[following-sibling::line[1]/price - price > {97000..9000000}]",
    "//line[preceding-sibling::line/@sku = 'P{0..5000000}']",
    "//line[count(preceding-sibling::line) * price > {1200000..90000000}]",
    "//line[not(sum(following::price) < {900000..90000000})]",
    "//note[string-length(ancestor::order/customer/name) * ../price > {3000000..90000000}]",
    "/order/line[last()][@sku = 'P{0..5000000}']",
    "(//line)[position() mod 2 = 0][contains(note, '{word}')]",
    "/repeat(*)[@sku = 'P{0..5000000}']",
    r"//line[matches(note, '\b{word}\b', 'i')]",
    r"//line[matches(note, '({word}|{word})\s+\w+ ka')]",
    r"/order[line[matches(upper-case(note), '{word}\W+(\w+\W+){0,3}{word}', 'i')]]",
    r"//line[matches(@sku, '^P{10000..999999}\d{1,2}$')]",
    r"//line[matches(following-sibling::line[1]/note, '^{word}')]",
];

pub fn filled(template: &str, random: &mut Rng) -> String {
    let mut pieces = template.split('{');
    let mut xpath = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let (gap, after) = piece.split_once('}').unwrap();
        xpath += &match gap.split_once("..") {
            Some((low, high)) => random.u64(low.parse::<u64>().unwrap()..high.parse().unwrap()).to_string(),
            None if gap == "word" => word(random.usize(..1 << 20)),
            None => format!("{{{gap}}}"),
        };
        xpath += after;
    }
    xpath
}

pub fn sweep() {
    let documents = orders(5000);
    let mut worst = 0.0f64;
    println!("{:>8} {:>9} {:>6} {:>8}", "µs, 200", "µs, 20000", "ratio", "matches");
    for template in TEMPLATES {
        let [few, many] =
            [200, 20_000].map(|count| build(&xpaths(count, |random| filled(template, random)), Limits::default()));
        let matches = count_matches(&mut many.matcher(), &documents) as f64 / documents.len() as f64;
        let [few, many] = [few, many].map(|filter| time(&filter, &documents) / documents.len() as f64 * 1e6);
        worst = worst.max(many / few);
        println!("{few:>8.1} {many:>9.1} {:>6.2} {matches:>8.2}  {template}", many / few);
    }
    println!("20,000 cost at most {worst:.2} times as much as 200");
}
