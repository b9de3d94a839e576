//! Each bridge beside a bare relay. Both drain the same backlog into a queue of the same server, and acknowledge
//! a message only when it is safe.

mod libraries;
pub mod plain;
pub mod selectors;

use crate::common::workloads::orders;
use crate::common::{median, seconds};
use crate::subscription_file;
use crate::support::{Broker, Folder, Server, wait_until};
use bytes::Bytes;
use plain::{Client, Protocol, WINDOW};
use std::time::Duration;

const ROUNDS: usize = 3;

fn documents(count: usize) -> Vec<Bytes> {
    orders(count).into_iter().map(Bytes::from).collect()
}

fn activemq() -> Server {
    Server::activemq("", &[])
}

pub fn wait_for_bridges(broker: &Broker) {
    wait_until("the bridges", || {
        let health = broker.get("/v1/health").ok();
        ["sources", "outlets"].iter().all(|kind| health[kind][0]["status"]["state"] == "ok")
    });
}

/// The seconds from when twigcast is ready until the server has confirmed all deliveries of `count` messages.
fn bridge(server: &Server, source: &str, to: &str, count: usize) -> f64 {
    let (folder, url) = (Folder::new(), &server.url);
    folder.write("c.toml", format!("[[source]]\nurl = '{url}'\n{source}\n[[outlet]]\nurl = '{url}'\nto = '{to}'"));
    let broker = Broker::start(&folder, &["--config", "c.toml", "-s", subscription_file(&folder)]);
    let taken = seconds(|| {
        while broker.get("/v1/status").ok()["documents"] != count || broker.metric("outlet_backlog") > 0.0 {
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    let failures = ["source_set_aside_total", "outlet_set_aside_total"].map(|name| broker.metric(name));
    assert!(failures == [0.0; 2] && broker.metric("outlet_deliveries_total") > 0.0);
    print!("at {:.2} deliveries a document: ", broker.metric("deliveries_total") / count as f64);
    taken
}

/// Each round gives the seconds of each relay, and last those of the bridge.
fn compare(relays: &[&str], count: usize, round: impl FnMut(usize) -> Vec<f64>) {
    let show = |taken: &Vec<f64>| {
        let rates = relays.iter().chain(&["twigcast"]).zip(taken);
        println!(
            "{}",
            rates.map(|(name, it)| format!("{name} {:.0}/s", count as f64 / it)).collect::<Vec<_>>().join(", ")
        );
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).inspect(show).collect();
    for (at, name) in relays.iter().enumerate() {
        let share = median(rounds.iter().map(|taken| taken[at] / taken[relays.len()]).collect());
        println!("100,000 subscriptions: {:.0}% of the {name}", 100.0 * share);
    }
}

pub fn mqtt() {
    const COUNT: usize = 40_000;
    let (documents, runtime) = (documents(COUNT), tokio::runtime::Runtime::new().unwrap());
    // The sessions `in` and `out` are away, so the server queues for them.
    let filled = || {
        let server = Server::mosquitto(&format!("max_inflight_messages {WINDOW}"));
        for session in ["in", "out"] {
            let mut client = Client::connect(Protocol::Mqtt, server.port, session);
            client.subscribe(session, "", &[]);
            client.confirmed(1);
        }
        Client::connect(Protocol::Mqtt, server.port, "filler").send_all("in", &documents);
        server
    };
    compare(&["relay on rumqttc's client", "relay on rumqttc's codec"], COUNT, |_| {
        let on_client = |server: Server| seconds(|| runtime.block_on(libraries::relay_mqtt(server.port, COUNT)));
        let on_codec = |server: Server| {
            let connect = |session| Client::connect(Protocol::Mqtt, server.port, session);
            seconds(|| plain::relay(connect("in"), connect("relay"), "out", COUNT))
        };
        vec![on_client(filled()), on_codec(filled()), bridge(&filled(), "from = 'in'\nclient_id = 'in'", "out", COUNT)]
    });
}

pub fn amqp() {
    const COUNT: usize = 20_000;
    let (server, documents) = (Server::rabbitmq("", &[]), documents(COUNT));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    compare(&["relay on lapin"], COUNT, |_| {
        runtime.block_on(libraries::fill_amqp(&server.url, &documents));
        let relay = seconds(|| runtime.block_on(libraries::relay_amqp(&server.url, COUNT)));
        runtime.block_on(libraries::fill_amqp(&server.url, &documents));
        vec![relay, bridge(&server, "from = 'in'", "out", COUNT)]
    });
}

pub fn stomp() {
    const COUNT: usize = 4000;
    let (server, documents) = (activemq(), documents(COUNT));
    let connect = || Client::connect(Protocol::Stomp, server.port, "");
    let filled = |name: String| {
        let [from, to] = ["in", "out"].map(|end| format!("/queue/{name}.{end}"));
        connect().send_all(&from, &documents);
        (from, to)
    };
    let relay = |name| {
        let (from, to) = filled(name);
        seconds(|| {
            let mut input = connect();
            input.subscribe(
                &from,
                "relay",
                &[("ack", "client-individual"), ("activemq.prefetchSize", &WINDOW.to_string())],
            );
            plain::relay(input, connect(), &to, COUNT);
        })
    };
    // This lets Java compile its code.
    relay("warm".into());
    compare(&["relay on the same codec"], COUNT, |round| {
        let relay = relay(format!("relay{round}"));
        let (from, to) = filled(format!("bridge{round}"));
        vec![relay, bridge(&server, &format!("from = '{from}'"), &to, COUNT)]
    });
}
