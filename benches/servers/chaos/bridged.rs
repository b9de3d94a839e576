//! Kills of a broker that takes from one MQTT topic and sends to another.

use super::wait;
use crate::bridges::plain::{Client, Event, Protocol};
use crate::bridges::wait_for_bridges;
use crate::support::{Broker, Folder, Server, wait_until};
use bytes::Bytes;
use fastrand::Rng;
use std::collections::HashSet;

const KILLS: usize = 1000;
const DOCUMENTS_FOR_A_KILL: usize = 5;

pub fn run(mut random: Rng) {
    println!("through a bridge: {KILLS} kills");
    let (server, folder) = (Server::mosquitto(""), Folder::new());
    let url = &server.url;
    let bridges = format!("[[source]]\nurl = '{url}'\nfrom = 'in'\n[[outlet]]\nurl = '{url}'\nto = 'out'");
    folder.write("c.toml", format!("[[subscription]]\nid = 'all'\nxpath = '/d'\n{bridges}"));
    let start = || Broker::start(&folder, &["--config", "c.toml", "--threads", "1"]);
    let [mut sender, mut taker] =
        ["sender", "taker"].map(|session| Client::connect(Protocol::Mqtt, server.port, session));
    taker.subscribe("out", "", &[]);
    taker.confirmed(1);
    let mut broker = start();
    wait_for_bridges(&broker);
    let documents: Vec<Bytes> = (0..KILLS * DOCUMENTS_FOR_A_KILL).map(|n| format!("<d n='{n}'/>").into()).collect();
    let taking = std::thread::spawn(move || {
        let mut taken = Vec::new();
        while let Event::Message { body, acknowledgement, .. } = taker.next()
            && body != "end"
        {
            taker.acknowledge(&acknowledgement);
            taken.push(body);
        }
        taken
    });
    for (kill, some) in documents.chunks(DOCUMENTS_FOR_A_KILL).enumerate() {
        sender.send_all("in", some);
        // Some lives are long enough for the outlet to save its position.
        wait(&mut random, if kill % 25 == 0 { 300..400 } else { 0..30 });
        broker.process.kill();
        broker = start();
    }
    // One publisher's messages keep their order, so all is in the log once this one is.
    let mut last = broker.events("/v1/events?xpath=/last");
    sender.send_all("in", &["<last/>".into()]);
    last.document();
    wait_until("the outlet", || broker.get("/v1/health").ok()["outlets"][0]["status"]["backlog"] == 0);
    sender.send_all("out", &["end".into()]);
    let taken = taking.join().unwrap();
    let distinct: HashSet<_> = taken.iter().collect();
    let lost = documents.iter().filter(|document| !distinct.contains(document)).count();
    println!("  {} documents came as {} messages, and {lost} were lost", documents.len(), taken.len());
    assert_eq!(lost, 0);
}
