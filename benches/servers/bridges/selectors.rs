//! ActiveMQ's own XPath selectors beside ActiveMQ with twigcast, on the same subscriptions and documents.

use super::plain::{Client, Event, Protocol};
use super::{activemq, documents, wait_for_bridges};
use crate::common::seconds;
use crate::support::{Broker, Folder};
use bytes::Bytes;
use std::collections::HashMap;

const SUBSCRIPTIONS: usize = 1000;
const DOCUMENTS: usize = 100;
/// twigcast gets the documents so many times, or it would be done too soon to be timed.
const REPEATS: usize = 40;

/// How often each subscription got each document.
type Deliveries = HashMap<(String, Bytes), usize>;

/// Together they give an order about one delivery.
fn xpath(n: usize) -> String {
    let low = n * 100;
    match n % 2 {
        0 => format!("/order[total >= {low} and total < {}]", low + 100),
        _ => format!("/order[customer/region = \"north\"]/line[price >= {low} and price < {}]", low + 70),
    }
}

/// Sends the documents, and returns the seconds until all deliveries are there. A last document, which only the
/// subscription `end` gets, shows when that is.
fn time(
    port: u16,
    to: &str,
    documents: &[Bytes],
    is_persistent: bool,
    subscribe: impl Fn(&mut Client, &str, &str),
) -> (f64, Deliveries) {
    let [mut sender, mut taker] = [(); 2].map(|()| Client::connect(Protocol::Stomp, port, ""));
    sender.is_persistent = is_persistent;
    for (id, xpath) in subscriptions() {
        subscribe(&mut taker, &id, &xpath);
        taker.confirmed(1);
    }
    let mut deliveries = Deliveries::new();
    let taken = seconds(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| sender.send_all(to, &[documents, &["<end/>".into()]].concat()));
            while let Event::Message { subscription, body, .. } = taker.next()
                && subscription != "end"
            {
                *deliveries.entry((subscription, body)).or_default() += 1;
            }
        })
    });
    (taken, deliveries)
}

fn subscriptions() -> impl Iterator<Item = (String, String)> {
    (0..SUBSCRIPTIONS).map(|n| (format!("s{n}"), xpath(n))).chain([("end".into(), "/end".into())])
}

pub fn run() {
    let (server, folder, documents) = (activemq(), Folder::new(), documents(DOCUMENTS));
    let selecting = |topic: &str, documents: &[Bytes]| {
        time(server.port, topic, documents, true, |taker, id, xpath| {
            taker.subscribe(topic, id, &[("selector", &format!("XPATH '{xpath}'"))]);
        })
    };
    // The first run of each kind lets Java compile its code.
    selecting("/topic/warm", &documents[..DOCUMENTS / 5]);
    let (own_seconds, own) = selecting("/topic/orders", &documents);

    folder.write("s.xpath", subscriptions().map(|(id, xpath)| format!("{id}: {xpath}\n")).collect::<String>());
    let url = &server.url;
    let tables = format!(
        "[[source]]\nurl = '{url}'\nfrom = '/queue/in'\n[[outlet]]\nurl = '{url}'\nto = '/topic/out.{{subscriber}}'"
    );
    folder.write("c.toml", tables);
    let broker = Broker::start(&folder, &["--config", "c.toml", "-s", "s.xpath"]);
    wait_for_bridges(&broker);
    let repeated: Vec<_> = documents.iter().cycle().take(DOCUMENTS * REPEATS).cloned().collect();
    let bridged = |is_persistent| {
        let subscribe = |taker: &mut Client, id: &str, _: &str| taker.subscribe(&format!("/topic/out.{id}"), id, &[]);
        time(server.port, "/queue/in", &repeated, is_persistent, subscribe)
    };
    bridged(false);

    assert!(own.len() > DOCUMENTS / 2, "the selectors matched too little to compare");
    let own_rate = DOCUMENTS as f64 / own_seconds;
    println!(
        "{SUBSCRIPTIONS} selectors: {own_rate:.1} documents/s, {} deliveries for {DOCUMENTS} documents",
        own.len()
    );
    // For the selectors ActiveMQ stores nothing, since their subscriptions are not durable. For a queue it syncs each message.
    for (is_persistent, how) in [(false, "keeps the input in memory"), (true, "syncs the input to disk")] {
        let (taken, deliveries) = bridged(is_persistent);
        let expected = own.iter().map(|(pair, count)| (pair.clone(), count * REPEATS));
        assert!(deliveries == expected.collect(), "the deliveries differ");
        let rate = repeated.len() as f64 / taken;
        println!(
            "with twigcast, if ActiveMQ {how}: {rate:.0}/s, {:.0} times as fast, the same deliveries",
            rate / own_rate
        );
    }
}
