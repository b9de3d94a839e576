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
fn time(port: u16, to: &str, documents: &[Bytes], subscribe: impl Fn(&mut Client, &str, &str)) -> (f64, Deliveries) {
    let [mut sender, mut taker] = [(); 2].map(|()| Client::connect(Protocol::Stomp, port, ""));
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
        time(server.port, topic, documents, |taker, id, xpath| {
            taker.subscribe(topic, id, &[("selector", &format!("XPATH '{xpath}'"))]);
        })
    };
    // The first of each pair of runs lets Java compile its code.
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
    let bridged = || {
        time(server.port, "/queue/in", &repeated, |taker, id, _| taker.subscribe(&format!("/topic/out.{id}"), id, &[]))
    };
    bridged();
    let (bridged_seconds, bridged) = bridged();

    assert!(own.len() > DOCUMENTS / 2, "the selectors matched too little to compare");
    assert!(
        bridged == own.iter().map(|(pair, count)| (pair.clone(), count * REPEATS)).collect(),
        "the deliveries differ"
    );
    let (own_rate, rate) = (DOCUMENTS as f64 / own_seconds, repeated.len() as f64 / bridged_seconds);
    println!(
        "{SUBSCRIPTIONS} subscriptions, the same {} deliveries for {DOCUMENTS} documents: ActiveMQ's selectors \
         {own_rate:.1}/s, ActiveMQ with twigcast {rate:.0}/s, {:.0} times as fast",
        own.len(),
        rate / own_rate
    );
}
