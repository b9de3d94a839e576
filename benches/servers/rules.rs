//! What policies and kept headers cost the broker, and `diff` beside `filter`.

use crate::broker::load_with;
use crate::common::workloads::{by_value, orders, xpaths};
use crate::common::{best_of, median};
use crate::support::{Broker, Folder};
use std::time::{Duration, Instant};

/// The second broker's rate as a percentage of the first's. They take turns.
fn share(brokers: [(&Broker, &str); 2], documents: &[String]) -> f64 {
    let round = |_| {
        let rate = |(broker, headers): (&Broker, &str)| {
            load_with(broker.address(), headers, documents, Instant::now(), Duration::from_secs(2))
        };
        let [first, second] = brokers.map(rate);
        second / first * 100.0
    };
    median((0..5).map(round).collect())
}

pub fn policies() {
    let (folder, documents) = (Folder::new(), orders(10_000));
    let start = |name: &str, policy: &str, more: &[&str]| {
        let table = |xpath: &String| format!("[[subscription]]\nxpath = \"{xpath}\"\n{policy}\n");
        let file = format!("{name}.toml");
        folder.write(&file, xpaths(100_000, by_value).iter().map(table).collect::<String>());
        Broker::start(&folder, &[&["-s", &file, "--data", name], more].concat())
    };
    let plain = start("plain", "", &[]);
    // Each document ends with a comment that no other has, so no match is dropped and every key is written.
    let once = start("once", "key = '/comment()'\nonce_per = '1h'", &[]);
    println!("with once_per on every subscription: {:.0}% of the rate", share([(&plain, ""), (&once, "")], &documents));
    drop(once);
    let headers: String = (1..=5).map(|at| format!("X-Header-{at}: value-{at}\r\n")).collect();
    let keeping = start("keeping", "", &["--keep-header", "x-*"]);
    println!("with five kept headers: {:.0}% of the rate", share([(&plain, ""), (&keeping, &headers)], &documents));
}

pub fn diff() {
    let (folder, mut rules) = (Folder::new(), xpaths(1000, by_value));
    folder.write("orders.xml", orders(100_000).join("\n"));
    folder.run(&["store", "add", "db", "--concat", "orders.xml"], "").ok();
    folder.write("old.xpath", rules.join("\n"));
    rules.iter_mut().step_by(10).for_each(|rule| *rule = "/order[total < 50]".into());
    folder.write("new.xpath", rules.join("\n"));
    let timed = |args: &[&str]| best_of(3, || assert!(folder.run(args, "").status < 2));
    let filter = timed(&["filter", "-s", "new.xpath", "--concat", "orders.xml"]);
    let diff = timed(&["diff", "old.xpath", "new.xpath", "--store", "db"]);
    println!(
        "diff over 100,000 archived documents: {diff:.2} s, {:.1} times one filter over their file",
        diff / filter
    );
}
