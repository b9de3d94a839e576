//! A worker beside a bare relay, each draining the same backlog from a fresh server.

use crate::common::{median, percentiles, workloads::orders};
use crate::support::{Folder, NatsServer};
use crate::{bare, runtime, subscription_file};
use async_nats::jetstream;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use std::time::{Duration, Instant};

const BACKLOG: usize = 150_000;

pub fn run() {
    let (folder, runtime) = (Folder::new(), runtime());
    let documents: Vec<Bytes> = orders(10_000).into_iter().map(Bytes::from).collect();
    let (file, server) = (subscription_file(&folder), NatsServer::start(""));
    let (mut worker, (client, jetstream)) = (server.worker(&folder, &["-s", file]), runtime.block_on(server.connect()));
    let round = |_| {
        worker.process.stop();
        let [plain, addressed] = ["plain", "addressed"].map(|kind| {
            runtime.block_on(fill(&jetstream, &documents));
            let _relay = bare::start(&folder, &format!("{kind} {}", server.url));
            runtime.block_on(drain_rate(&jetstream))
        });
        // The worker is started first and paused, so that loading subscriptions is not timed.
        worker = server.worker(&folder, &[]);
        worker.process.signal(Signal::STOP);
        runtime.block_on(fill(&jetstream, &documents));
        worker.process.signal(Signal::CONT);
        let own = runtime.block_on(drain_rate(&jetstream));
        let status = worker.get("/v1/status").ok();
        let deliveries = status["deliveries"].as_f64().unwrap() / status["documents"].as_f64().unwrap();
        println!(
            "plain relay {plain:.0}/s, addressed relay {addressed:.0}/s, worker {own:.0}/s at {deliveries:.2} deliveries a document"
        );
        (own / plain * 100.0, own / addressed * 100.0)
    };
    let (of_plain, of_addressed) = (0..5).map(round).unzip();
    println!("{:.0}% of the plain relay, {:.0}% of the addressed relay", median(of_plain), median(of_addressed));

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
    jetstream.get_stream("TWIGCAST_OUT").await.unwrap().purge().await.unwrap();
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
    let (first, last) = (reach(BACKLOG * 9 / 10).await, reach(BACKLOG / 10).await);
    reach(0).await;
    (first.0 - last.0) as f64 / (last.1 - first.1).as_secs_f64()
}

async fn latencies(client: &async_nats::Client, documents: &[Bytes]) -> String {
    let (mut out, mut seconds) = (client.subscribe("twigcast.out.all").await.unwrap(), Vec::new());
    for document in &documents[..2000] {
        let start = Instant::now();
        client.publish("twigcast.in.x", document.clone()).await.unwrap();
        assert_eq!(out.next().await.unwrap().payload, document);
        seconds.push(start.elapsed().as_secs_f64());
    }
    percentiles(seconds)
}
