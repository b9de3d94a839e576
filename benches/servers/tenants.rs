//! What one subscribe token can cost the others.

use crate::broker::load;
use crate::common::median;
use crate::common::workloads::{by_value, orders, xpaths};
use crate::support::{Broker, Folder};
use std::time::{Duration, Instant};

const SPAN: Duration = Duration::from_secs(1);
const ROUNDS: usize = 3;
/// How long the broker is under load, with the subscriptions in force, before it is measured.
const SETTLING: Duration = Duration::from_secs(4);
const QUOTA: usize = 1000;

/// A name, an XPath in which `N` stands for a subscription's number, and the parameters of the load.
const ABUSES: [(&str, &str, &str); 7] = [
    ("sibling checks", "//*[following-sibling::*[price = N]/@sku = preceding-sibling::*/@sku]", ""),
    ("nested counts", "//*[count(following::*[count(following::*) > count(preceding::*) + N]) > 9999]", ""),
    ("loops", "/order[sum(for $n in 1 to 1000000 return $n * count(line)) = N]", "?version=3.1"),
    ("selections", "//*", "?select=xml"),
    ("patterns", "//*[matches(., '(.?[a-z]){1,9}.{1,9}N?[^a-z0-9\\s]')]", ""),
    ("transforms in the pass", "//*[contains(translate(., 'ka', '-N'), 'absent')]", ""),
    ("a test on every node", "//*[not(aN)][not(bN)][not(*)][not(@*)][not(text())]", ""),
];

/// The rate of 64 publishers, with 100,000 ordinary subscriptions that 100 tokens have made. It is measured
/// before, while and after one more token has its whole quota of each kind of abuse.
pub fn run() {
    let folder = Folder::new();
    let documents = orders(10_000);
    let tokens: String = (0..100).map(|n| format!("subscribe:t{n}=t{n},")).collect();
    let broker = Broker::start(&folder, &["--token", &(tokens + "subscribe:worst=worst,publish=publish")]);
    for (own, n) in xpaths(100 * QUOTA, by_value).chunks(QUOTA).zip(0..) {
        broker.with_token(&format!("t{n}")).send("POST", "/v1/subscriptions", own.join("\n")).ok();
    }
    let worst = broker.with_token("worst");
    let publish = |span| load(broker.address(), &documents, Instant::now(), span);
    let rate = || median((0..ROUNDS).map(|_| publish(SPAN)).collect());
    let subscribe = |xpath: &str, query: &str| {
        let list: String = (0..QUOTA).map(|n| format!("w{n}: {}\n", xpath.replace('N', &n.to_string()))).collect();
        worst.send("POST", &format!("/v1/subscriptions{query}"), list).ok();
    };
    let share = |before: f64, during: f64| 200.0 * during / (before + rate());
    publish(SETTLING);

    for (name, xpath, query) in ABUSES {
        let before = rate();
        subscribe(xpath, query);
        let (settling, during) = (publish(SETTLING), rate());
        let status = worst.get("/v1/subscribers").ok()["subscribers"][0]["status"].take();
        subscribe("/absent", "");
        println!(
            "{name}: {:.0}% of the rate without, which was {before:.0}/s; {:.0}% in the first {SETTLING:?}; {} suspended",
            share(before, during),
            100.0 * settling / before,
            status["suspended"].as_array().unwrap().len(),
        );
    }

    let before = rate();
    let costly = serde_json::json!({"xpath": ABUSES[1].1.replace('N', "0"), "document": format!("<all>{}</all>", documents[..100].concat())});
    let during = std::thread::scope(|scope| {
        let measuring = scope.spawn(rate);
        while !measuring.is_finished() {
            drop(worst.request("POST", "/v1/explain").body(costly.to_string()).timeout(SPAN / 4).send());
        }
        measuring.join().unwrap()
    });
    println!("abandoned dry runs: {:.0}% of the rate without, which was {before:.0}/s", share(before, during));
}
