//! A worker beside a bare relay, each draining the same backlog from a fresh server.

use crate::common::workloads::{by_value, orders, xpaths};
use crate::common::{median, percentiles};
use crate::support::{Folder, NatsServer};
use crate::{bare, runtime, subscription_file};
use async_nats::jetstream;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use std::time::{Duration, Instant};

const BACKLOG: usize = 150_000;
/// The server pays for each distinct subject, so the subscriptions are also tried with so few owners.
const FEW: usize = 100;

pub fn run() {
    let folder = Folder::new();
    let runtime = runtime();
    let documents: Vec<Bytes> = orders(10_000).into_iter().map(Bytes::from).collect();
    let file = subscription_file(&folder);
    let table = |(n, xpath): (usize, &String)| {
        format!("[[subscription]]\nid = 's-{n}'\nsubscriber = 'owner-{}'\nxpath = \"{xpath}\"\n", n % FEW)
    };
    folder.write("few.toml", xpaths(100_000, by_value).iter().enumerate().map(table).collect::<String>());
    // Each starts from what a worker has left: the streams, the consumer and the subscriptions.
    let prepared = |file| {
        let server = NatsServer::start("");
        server.worker(&folder, &["-s", file]).process.stop();
        (runtime.block_on(server.connect()).1, server)
    };
    let relay = |kind| {
        let (jetstream, server) = prepared(file);
        runtime.block_on(fill(&jetstream, &documents));
        let _relay = bare::start(&folder, &format!("{kind} {}", server.url));
        runtime.block_on(drain_rate(&jetstream))
    };
    let worker = |file| {
        let (jetstream, server) = prepared(file);
        // It is started first and paused, so that loading subscriptions is not timed.
        let worker = server.worker(&folder, &[]);
        worker.process.signal(Signal::STOP);
        runtime.block_on(fill(&jetstream, &documents));
        worker.process.signal(Signal::CONT);
        let rate = runtime.block_on(drain_rate(&jetstream));
        let status = worker.get("/v1/status").ok();
        (rate, status["deliveries"].as_f64().unwrap() / status["documents"].as_f64().unwrap())
    };
    let round = |_| {
        let plain = relay("plain");
        let (few, _) = worker("few.toml");
        let addressed = relay("addressed");
        let (many, deliveries) = worker(file);
        println!(
            "plain relay {plain:.0}/s, addressed relay {addressed:.0}/s; worker at {deliveries:.2} deliveries a document: \
             {few:.0}/s for {FEW} subscribers, {many:.0}/s for 100,000"
        );
        [few / plain, many / plain, many / addressed]
    };
    let rounds: Vec<_> = (0..5).map(round).collect();
    let [few, many, alike] = [0, 1, 2].map(|at| 100.0 * median(rounds.iter().map(|round| round[at]).collect()));
    println!("{FEW} subscribers: {few:.0}% of the plain relay");
    println!("100,000 subscribers: {many:.0}% of the plain relay, {alike:.0}% of the addressed relay");

    let server = NatsServer::start("");
    let worker = server.worker(&folder, &["-s", file]);
    let client = runtime.block_on(server.connect()).0;
    worker.subscribe("all", "/order");
    println!("JetStream, one at a time: {}", runtime.block_on(latencies(&client, &documents)));
    drop((worker, server));
    let server = NatsServer::start("");
    let worker = server.worker(&folder, &["-s", file, "--nats-core"]);
    worker.subscribe("all", "/order");
    println!(
        "core, one at a time: {}",
        runtime.block_on(async { latencies(&server.connect().await.0, &documents).await })
    );
}

async fn fill(jetstream: &jetstream::Context, documents: &[Bytes]) {
    let publish =
        async |document: &Bytes| _ = jetstream.publish("twigcast.in.x", document.clone()).await.unwrap().await.unwrap();
    stream::iter(documents.iter().cycle().take(BACKLOG)).for_each_concurrent(512, publish).await;
}

/// Documents a second, between a tenth and nine tenths of the backlog. A process that was stopped
/// may have left a pull request behind, whose messages come again only later.
async fn drain_rate(jetstream: &jetstream::Context) -> f64 {
    let mut input = jetstream.get_stream("TWIGCAST_IN").await.unwrap();
    let mut reach = async |most: usize| loop {
        let left = input.info().await.unwrap().state.messages as usize;
        if left <= most {
            break (left, Instant::now());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    let first = reach(BACKLOG * 9 / 10).await;
    let last = reach(BACKLOG / 10).await;
    (first.0 - last.0) as f64 / (last.1 - first.1).as_secs_f64()
}

async fn latencies(client: &async_nats::Client, documents: &[Bytes]) -> String {
    let mut out = client.subscribe("twigcast.out.all").await.unwrap();
    let mut seconds = Vec::new();
    for document in &documents[..2000] {
        let start = Instant::now();
        client.publish("twigcast.in.x", document.clone()).await.unwrap();
        assert_eq!(out.next().await.unwrap().payload, document);
        seconds.push(start.elapsed().as_secs_f64());
    }
    percentiles(seconds)
}
