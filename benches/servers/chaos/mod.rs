//! Kills, pauses, leader changes and edits under load. `CHAOS_SEED` chooses the faults and their timing.

mod bridged;
mod checker;
mod traffic;

use crate::support::{Broker, Folder, NatsServer, Operator, wait_until};
use fastrand::Rng;
use serde_json::{Value, json};
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};
use traffic::Traffic;

const EMBEDDED_KILLS: usize = 700;
const WORKER_KILLS: usize = 285;
/// Each round kills a server, pauses one, moves three leaders and edits a stream.
const SERVER_ROUNDS: usize = 15;
const WORKER_KILLS_FOR_A_PAUSE: usize = 30;
const STREAMS: [&str; 4] = ["TWIGCAST_IN", "TWIGCAST_OUT", "KV_twigcast-subscriptions", "KV_twigcast-state"];

pub fn run() {
    let seed = std::env::var("CHAOS_SEED").map_or(1, |seed| seed.parse().expect("CHAOS_SEED is a number"));
    println!("seed {seed}");
    for part in [embedded, cluster, bridged::run] {
        let start = Instant::now();
        part(Rng::with_seed(seed));
        println!("  in {:.0} s", start.elapsed().as_secs_f64());
    }
}

fn wait(random: &mut Rng, milliseconds: Range<u64>) {
    sleep(Duration::from_millis(random.u64(milliseconds)));
}

fn embedded(mut random: Rng) {
    println!("embedded: {EMBEDDED_KILLS} kills");
    let folder = Folder::new();
    let start = || Broker::start(&folder, &["--allow-private-urls", "--store", "--threads", "1"]);
    let mut brokers = [start()];
    let traffic = Traffic::prepare(&brokers, false);
    let chaos = || {
        for kill in 0..EMBEDDED_KILLS {
            // Some lives are long enough for the webhook to save its position.
            wait(&mut random, if kill % 25 == 0 { 300..400 } else { 0..60 });
            brokers[0].process.kill();
            brokers[0] = start();
            traffic.replace(0, &brokers[0]);
        }
    };
    traffic.endure(chaos, || ());
    brokers[0].get("/v1/store/query?xpath=/none").ok();
    let archived = folder.run(&["store", "query", "twigcast-data/store.db", "/d", "--count"], "").ok().out;
    println!("  archive: {} documents", archived.trim());
    assert_eq!(archived.trim(), traffic.acknowledged().to_string());
    traffic.plant_a_loss(|position| {
        let file = rusqlite::Connection::open(folder.path().join("twigcast-data/broker.db")).unwrap();
        file.execute("DELETE FROM deliveries WHERE position = ?", [position as i64]).unwrap();
    });
}

fn cluster(mut random: Rng) {
    let folder = Folder::new();
    let mut servers = NatsServer::cluster();
    let urls = servers.iter().map(|server| &*server.url).collect::<Vec<_>>().join(",");
    let nats = ["--nats", &urls, "--nats-replicas", "3", "--nats-ack-wait", "2s", "--nats-duplicate-window", "30m"];
    let start = || Broker::start(&folder, &[&nats[..], &["--allow-private-urls", "--threads", "1"]].concat());
    let mut workers = [start(), start()];
    let operator = Operator::connect(&urls);
    let traffic = Traffic::prepare(&workers, true);
    let mut of_servers = random.fork();
    let chaos = || {
        let moves = std::thread::scope(|scope| {
            let rounds = scope.spawn(|| {
                (0..SERVER_ROUNDS).map(|_| trouble_servers(&mut servers, &operator, &mut of_servers)).sum::<usize>()
            });
            for kill in 1..=WORKER_KILLS {
                wait(&mut random, 0..500);
                // One worker is killed far more often, so that the other can come to hold the webhook's lease.
                let at = usize::from(random.usize(..40) == 0) ^ (kill / 100 % 2);
                if kill % WORKER_KILLS_FOR_A_PAUSE == 0 {
                    workers[1 - at].process.while_paused(|| wait(&mut random, 500..4000));
                }
                workers[at].process.kill();
                workers[at] = start();
                traffic.replace(at, &workers[at]);
            }
            rounds.join().unwrap()
        });
        let pauses = WORKER_KILLS / WORKER_KILLS_FOR_A_PAUSE;
        println!(
            "cluster: {WORKER_KILLS} kills and {pauses} pauses of workers, {SERVER_ROUNDS} kills and {SERVER_ROUNDS} \
             pauses of servers, {moves} leader changes, {SERVER_ROUNDS} edits"
        );
    };
    let settle = || {
        wait_until("the workers to finish", || {
            let consumer = operator.ask("CONSUMER.INFO.TWIGCAST_IN.twigcast-workers", Value::Null);
            consumer["num_pending"] == 0 && consumer["num_ack_pending"] == 0
        });
    };
    traffic.endure(chaos, settle);
    assert_eq!(operator.count("TWIGCAST_DEAD"), 0);
    traffic.plant_a_loss(|position| drop(operator.ask("STREAM.MSG.DELETE.TWIGCAST_OUT", json!({"seq": position}))));
}

/// One round. Only one server is away at a time, so the cluster keeps its majority. Returns how many leaders moved.
fn trouble_servers(servers: &mut [NatsServer], operator: &Operator, random: &mut Rng) -> usize {
    let wait_for_replicas = || {
        let is_whole = |stream: &&str| {
            let replicas = operator.info(stream)["cluster"]["replicas"].take();
            replicas.as_array().is_some_and(|all| all.iter().filter(|replica| replica["current"] == true).count() == 2)
        };
        wait_until("every replica", || STREAMS.iter().all(is_whole));
    };
    servers[random.usize(..3)].restart();
    wait_for_replicas();
    wait(random, 500..1500);
    servers[random.usize(..3)].process.while_paused(|| wait(random, 200..6000));
    wait_for_replicas();
    let stream = STREAMS[random.usize(..2)];
    operator.edit(
        stream,
        json!({"description": format!("edit {}", random.u32(..)), "max_msgs": random.u32(10_000_000..20_000_000)}),
    );
    let step_downs = [
        format!("STREAM.LEADER.STEPDOWN.{stream}"),
        format!("STREAM.LEADER.STEPDOWN.{}", STREAMS[random.usize(1..4)]),
        "CONSUMER.LEADER.STEPDOWN.TWIGCAST_IN.twigcast-workers".into(),
    ];
    let moved = step_downs.iter().filter_map(|request| {
        wait(random, 200..800);
        operator.try_to(request, &Value::Null)
    });
    let moved = moved.count();
    wait_for_replicas();
    moved
}
