//! Generated documents and subscriptions. The same seed always gives the same bytes.

use fastrand::Rng;

const REGIONS: [&str; 6] = ["north", "south", "east", "west", "inland", "coast"];
const CUSTOMERS: usize = 1_000_000;
const PRODUCTS: usize = 5_000_000;

pub fn word(number: usize) -> String {
    const SYLLABLES: [&str; 16] =
        ["ka", "lo", "mi", "ne", "ru", "sa", "ti", "vo", "bel", "dor", "fin", "gar", "hul", "jen", "pom", "wex"];
    [0, 4, 8, 12, 16].map(|shift| SYLLABLES[number >> shift & 15]).concat()
}

fn prose(random: &mut Rng, words: usize) -> String {
    (0..words).map(|_| word(random.usize(..1 << 20)) + " ").collect()
}

/// An order of about 1.7 kB.
pub fn order(random: &mut Rng) -> String {
    let line = |random: &mut Rng| {
        let (sku, quantity, price) = (random.usize(..PRODUCTS), random.u8(1..50), random.u32(..100_000));
        format!(
            "<line sku=\"P{sku}\" quantity=\"{quantity}\"><price>{price}</price><note>{}</note><tax rate=\"20\"/></line>\n",
            prose(random, 6)
        )
    };
    let lines: String = (0..random.usize(4..15)).map(|_| line(random)).collect();
    let (customer, region, total) = (random.usize(..CUSTOMERS), random.choice(REGIONS).unwrap(), random.u32(..100_000));
    format!(
        "<order><customer id=\"C{customer}\"><name>{}</name><region>{region}</region></customer>\n{lines}<total>{total}</total></order>\n",
        prose(random, 2)
    )
}

pub fn orders(count: usize) -> Vec<String> {
    let mut random = Rng::with_seed(1);
    (0..count).map(|_| order(&mut random)).collect()
}

/// Selective tests of values: of 100,000, about one matches an order.
pub fn by_value(random: &mut Rng) -> String {
    let (customer, sku, amount) = (random.usize(..CUSTOMERS), random.usize(..PRODUCTS), random.u32(..100_000));
    match random.u8(..10) {
        0..3 => format!("/order[customer/@id = 'C{customer}']"),
        3..5 => format!("/order[customer/@id = 'C{customer}'][total > {amount}]"),
        5..7 => format!("//line[@sku = 'P{sku}'][@quantity > {}]", amount % 50),
        7..9 => format!("/order[customer/region = '{}']/line[@sku = 'P{sku}']", random.choice(REGIONS).unwrap()),
        _ => format!("//line[price = {amount}]"),
    }
}

pub fn by_word(random: &mut Rng) -> String {
    format!("//line[contains(note, '{}')]", word(random.usize(..1 << 20)))
}

/// A test that needs the tree.
pub fn general(guard: &str) -> String {
    format!("/order[{guard}][line[price > following-sibling::line[1]/price]]")
}

pub fn guard(random: &mut Rng) -> String {
    format!("customer/@id = 'C{}'", random.usize(..CUSTOMERS))
}

pub fn xpaths(count: usize, mut one: impl FnMut(&mut Rng) -> String) -> Vec<String> {
    let mut random = Rng::with_seed(2);
    (0..count).map(|_| one(&mut random)).collect()
}

/// A deep tree over four names, in which few paths repeat.
pub fn thicket(random: &mut Rng, depth: usize) -> String {
    let name = random.choice(['a', 'b', 'c', 'd']).unwrap();
    let children = if depth == 0 { 0 } else { 1 + usize::from(random.u8(..6) == 0) };
    format!("<{name}>{}</{name}>", (0..children).map(|_| thicket(random, depth - 1)).collect::<String>())
}

/// `//a/*/*/*/*/*/*/*/*/b` and its kin, whose DFA is exponential.
pub fn explosive(random: &mut Rng) -> String {
    let [from, to] = [(); 2].map(|()| random.choice(['a', 'b', 'c', 'd']).unwrap());
    format!("//{from}{}/{to}", "/*".repeat(random.usize(8..20)))
}
