//! Ten minutes of publishing, changing subscriptions and reconnecting readers.

use crate::common::workloads::{by_value, order};
use crate::subscription_file;
use crate::support::{Broker, Events, Folder};
use fastrand::Rng;
use serde_json::json;
use std::thread::sleep;
use std::time::{Duration, Instant};

const MINUTES: u64 = 10;
const PUBLISHERS: usize = 4;
const END: &str = "<order stamp='end'/>";

pub fn run() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["-s", subscription_file(&folder), "--retention-size", "128M"]);
    broker.put("/v1/subscriptions/all", json!({"xpath": "/order/@stamp", "select": "text"})).ok();
    let start = Instant::now();
    let while_running = |pause| {
        (0..)
            .take_while(move |_| start.elapsed().as_secs() < MINUTES * 60)
            .inspect(move |_| sleep(Duration::from_millis(pause)))
    };
    let publish = |publisher: usize| {
        let mut random = Rng::with_seed(publisher as u64);
        while_running(10)
            .map(|n| {
                broker.publish(order(&mut random).replacen("<order", &format!("<order stamp='{publisher} {n}'"), 1))
            })
            .count()
    };
    let change = || {
        let mut random = Rng::with_seed(9);
        let one = |n: usize| match n % 3 {
            0 => _ = broker.send("DELETE", &format!("/v1/subscriptions/c{}", random.usize(..500)), ""),
            _ => broker.subscribe(&format!("c{}", random.usize(..500)), &by_value(&mut random)),
        };
        while_running(20).map(one).count()
    };
    std::thread::scope(|scope| {
        let publishers: Vec<_> = (0..PUBLISHERS).map(|publisher| scope.spawn(move || publish(publisher))).collect();
        let changer = scope.spawn(change);
        let readers = [50, 1000]
            .map(|events| (events, &broker))
            .map(|(events, broker)| scope.spawn(move || read(broker, events)));
        for minute in 1..=MINUTES {
            sleep(Duration::from_secs(minute * 60).saturating_sub(start.elapsed()));
            println!("minute {minute}: {:.0} MiB resident", broker.process.resident_mebibytes());
        }
        let sent: Vec<_> = publishers.into_iter().map(|publisher| publisher.join().unwrap()).collect();
        broker.publish(END);
        readers.into_iter().for_each(|reader| assert_eq!(reader.join().unwrap(), *sent));
        println!(
            "{} documents and {} changes; each reader got every document once, in order",
            sent.iter().sum::<usize>(),
            changer.join().unwrap()
        );
    });
}

/// Reconnects after so many events. Returns how many it got from each publisher.
fn read(broker: &Broker, events_at_a_time: usize) -> [usize; PUBLISHERS] {
    let mut counts = [0; PUBLISHERS];
    let mut last_id = 0;
    loop {
        let mut events =
            Events::open(broker.request("GET", "/v1/subscribers/all/events").header("Last-Event-ID", last_id));
        for event in events.by_ref().take(events_at_a_time) {
            let Some((publisher, n)) = event["selected"]["all"][0].as_str().expect("a gap").split_once(' ') else {
                return counts;
            };
            let count = &mut counts[publisher.parse::<usize>().unwrap()];
            assert_eq!(n, count.to_string());
            *count += 1;
        }
        last_id = events.last_id;
    }
}
