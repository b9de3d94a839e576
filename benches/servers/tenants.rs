//! What one subscribe token can cost the others.

use crate::broker::load;
use crate::common::median;
use crate::common::workloads::{by_value, orders, xpaths};
use crate::support::{Broker, Folder};
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_millis(500);
const ROUNDS: usize = 11;
/// How long the broker is under load, with the subscriptions in force, before it is measured.
const SETTLING: Duration = Duration::from_secs(4);
const QUOTA: usize = 1000;

/// A name, an XPath in which `N` stands for a subscription's number, and the parameters of the load.
const ABUSES: [(&str, &str, &str); 7] = [
    ("sibling checks", "//*[following-sibling::*[price = N]/@sku = preceding-sibling::*/@sku]", ""),
    ("nested counts", "//*[count(following::*[count(following::*/..) > count(preceding::*/..) + N]/..) > 9999]", ""),
    ("loops", "/order[sum(for $n in 1 to 1000000 return $n * count(line)) = N]", "?version=3.1"),
    ("selections", "//*", "?select=xml"),
    ("patterns", "//*[matches(., '(.?[a-z]){1,9}.{1,9}N?[^a-z0-9\\s]')]", ""),
    ("transforms in the pass", "//*[contains(translate(., 'ka', '-N'), 'absent')]", ""),
    ("a test on every node", "//*[not(aN)][not(bN)][not(*)][not(@*)][not(text())]", ""),
];

/// 100,000 ordinary subscriptions that 100 tokens have made.
fn ordinary_broker(folder: &Folder) -> Broker {
    let tokens: String = (0..100).map(|n| format!("subscribe:t{n}=t{n},")).collect();
    let broker = Broker::start(folder, &["--token", &(tokens + "subscribe:worst=worst,publish=publish")]);
    for (own, n) in xpaths(100 * QUOTA, by_value).chunks(QUOTA).zip(0..) {
        broker.with_token(&format!("t{n}")).send("POST", "/v1/subscriptions", own.join("\n")).ok();
    }
    broker
}

/// The rate of 64 publishers while one more token has its whole quota of each kind of abuse. They take turns
/// between that broker and one without the abuse, so that both meet the same noise.
pub fn run() {
    let folders = [(); 2].map(|()| Folder::new());
    let [abused, spared] = folders.each_ref().map(ordinary_broker);
    let documents = orders(10_000);
    let worst = abused.with_token("worst");
    let publish = |broker: &Broker, span| load(broker.address(), &documents, Instant::now(), span);
    let subscribe = |xpath: &str, query: &str| {
        let list: String = (0..QUOTA).map(|n| format!("w{n}: {}\n", xpath.replace('N', &n.to_string()))).collect();
        worst.send("POST", &format!("/v1/subscriptions{query}"), list).ok();
    };
    // The median share in percent, and the spared broker's rate.
    let compare = |abused_turn: &dyn Fn() -> f64| {
        let round = |_| {
            let usual = publish(&spared, TURN);
            (100.0 * abused_turn() / usual, usual)
        };
        let (shares, rates) = (0..ROUNDS).map(round).unzip();
        (median(shares), median(rates))
    };
    for broker in [&abused, &spared] {
        publish(broker, SETTLING);
    }

    for (name, xpath, query) in ABUSES {
        subscribe(xpath, query);
        let settling = publish(&abused, SETTLING);
        let (share, usual) = compare(&|| publish(&abused, TURN));
        let status = worst.get("/v1/subscribers").ok()["subscribers"][0]["status"].take();
        subscribe("/absent", "");
        println!(
            "{name}: {share:.0}% of the rate without, which was {usual:.0}/s; {:.0}% in the first {SETTLING:?}; {} suspended",
            100.0 * settling / usual,
            status["suspended"].as_array().unwrap().len(),
        );
    }

    let costly = serde_json::json!({"xpath": ABUSES[1].1.replace('N', "0"), "document": format!("<all>{}</all>", documents[..100].concat())});
    let with_dry_runs = || {
        std::thread::scope(|scope| {
            let measuring = scope.spawn(|| publish(&abused, TURN));
            while !measuring.is_finished() {
                drop(worst.request("POST", "/v1/explain").body(costly.to_string()).timeout(TURN / 2).send());
            }
            measuring.join().unwrap()
        })
    };
    let (share, usual) = compare(&with_dry_runs);
    println!("abandoned dry runs: {share:.0}% of the rate without, which was {usual:.0}/s");
}
