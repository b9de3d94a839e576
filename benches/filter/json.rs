//! JSON orders, beside Quamina on the patterns that it can run, and beside `jq` on a file of lines.

use crate::common::workloads::word;
use crate::common::{best_of, median, seconds};
use crate::{build, count_matches};
use fastrand::Rng;
use serde_json::{Value, json};
use std::hint::black_box;
use std::process::Command;
use twigcast::Limits;

const REGIONS: [&str; 6] = ["north", "south", "east", "west", "inland", "coast"];
const CUSTOMERS: usize = 100_000;
const PRODUCTS: usize = 500_000;

fn order(random: &mut Rng) -> String {
    let prose = |random: &mut Rng, words| (0..words).map(|_| word(random.usize(..1 << 20)) + " ").collect::<String>();
    let line = |random: &mut Rng| {
        let (sku, quantity, price) =
            (format!("P{}", random.usize(..PRODUCTS)), random.u8(1..50), random.u32(..100_000));
        json!({"sku": sku, "quantity": quantity, "price": price, "note": prose(random, 6), "tax": {"rate": 20}})
    };
    let lines: Vec<_> = (0..random.usize(4..15)).map(|_| line(random)).collect();
    let (id, region) = (format!("C{}", random.usize(..CUSTOMERS)), random.choice(REGIONS));
    let customer = json!({"id": id, "name": prose(random, 2), "region": region});
    json!({"customer": customer, "line": lines, "total": random.u32(..100_000)}).to_string()
}

/// An XPath and the pattern that says the same.
fn test(kind: u8, random: &mut Rng) -> (String, Value) {
    let (id, sku) = (format!("C{}", random.usize(..CUSTOMERS)), format!("P{}", random.usize(..PRODUCTS)));
    let (region, quantity) = (random.choice(REGIONS).unwrap(), random.u8(1..50));
    match kind {
        0 => (format!("/customer/id = '{id}'"), json!({"customer": {"id": [id]}})),
        1 => (format!("/line/sku = '{sku}'"), json!({"line": {"sku": [sku]}})),
        2 => (
            format!("/customer[id = '{id}' and region = '{region}']"),
            json!({"customer": {"id": [id], "region": [region]}}),
        ),
        3 => (
            format!("/line[sku = '{sku}' and quantity = {quantity}]"),
            json!({"line": {"sku": [sku], "quantity": [quantity]}}),
        ),
        _ => (format!("/line/sku[starts-with(., '{sku}')]"), json!({"line": {"sku": [{"prefix": sku}]}})),
    }
}

pub fn run() {
    let mut random = Rng::with_seed(5);
    let documents: Vec<_> = (0..10_000).map(|_| order(&mut random)).collect();
    let sets: [(&str, &[u8], usize); 4] = [
        ("one equality", &[0], 30_000),
        ("an equality in an array", &[1], 30_000),
        ("two fields of one object", &[2, 3], 10_000),
        ("prefixes", &[4], 10_000),
    ];
    for (name, kinds, count) in sets {
        let tests: Vec<_> = (0..count).map(|at| test(kinds[at % kinds.len()], &mut random)).collect();
        beside_quamina(&format!("{count} of {name}"), &tests, &documents);
    }
    beside_jq(&documents);
}

fn beside_quamina(name: &str, tests: &[(String, Value)], documents: &[String]) {
    let xpaths: Vec<_> = tests.iter().map(|test| test.0.clone()).collect();
    let (mut own, mut theirs) = (build(&xpaths, Limits::default()).matcher(), quamina::QuaminaBuilder::new());
    theirs = theirs.with_arena_byte_budget(usize::MAX);
    let mut theirs = theirs.build().unwrap();
    tests.iter().enumerate().for_each(|(at, test)| theirs.add_pattern(at, &test.1.to_string()).unwrap());
    for document in documents.iter().map(String::as_bytes) {
        let mut expected = theirs.matches_for_event(document).unwrap();
        expected.sort_unstable();
        assert!(own.match_bytes(document).unwrap().ids().map(|id| id[1..].parse::<usize>().unwrap()).eq(expected));
    }
    let each = |work: &dyn Fn(&String)| best_of(3, || documents.iter().for_each(work));
    let rounds = (0..5).map(|_| {
        let bare = each(&|it| _ = black_box(serde_json::from_str::<serde::de::IgnoredAny>(it).unwrap()));
        let quamina = each(&|it| _ = black_box(theirs.matches_for_event(it.as_bytes()).unwrap()));
        let twigcast = best_of(3, || _ = count_matches(&mut own, documents));
        [twigcast / bare, quamina / bare, quamina / twigcast]
    });
    let rounds: Vec<_> = rounds.collect();
    let [own, theirs, ratio] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at]).collect()));
    println!("{name}: twigcast {own:.1} × bare, Quamina {theirs:.1}; {ratio:.1} times as fast");
}

/// Whole processes, on one thread each.
fn beside_jq(documents: &[String]) {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/orders.jsonl");
    std::fs::write(path, (documents.join("\n") + "\n").repeat(5)).unwrap();
    let timed = |program: &str, args: &[&str]| {
        let mut output = None;
        let took = seconds(|| output = Command::new(program).args(args).arg(path).output().ok());
        output.map(|output| (took, output.stdout))
    };
    let own = ["filter", "--threads", "1", "--print", "-e", "/total > 99000"];
    let (own, printed) = timed(env!("CARGO_BIN_EXE_twigcast"), &own).unwrap();
    let Some((theirs, expected)) = timed("jq", &["-c", "select(.total > 99000)"]) else {
        return println!("jq is not installed");
    };
    assert!(!printed.is_empty() && printed == expected);
    println!("one test on 50,000 lines: {own:.3} s, jq {theirs:.2} s; {:.0} times as fast", theirs / own);
}
