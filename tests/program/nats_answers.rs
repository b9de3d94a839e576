//! Answers of the server that look like success, and are none.

use crate::nats::runtime;
use crate::support::{Answer, Folder, NatsServer, header, numbered, read_stream, wait_until};
use serde_json::json;
use std::io::Write;

#[test]
fn what_an_old_cluster_refused_is_not_taken_for_a_duplicate() {
    let folder = Folder::new();
    let servers = NatsServer::cluster_of(NatsServer::old);
    let args = ["--nats-replicas", "3", "--nats-duplicate-window", "1h"];
    let worker = servers[0].worker(&folder, &args);
    let operator = servers[0].operator();
    worker.subscribe("s", "/d");

    operator.edit("TWIGCAST_OUT", json!({"discard": "new", "max_msgs": 5}));
    numbered(0..20).into_iter().for_each(|document| drop(worker.publish(document)));
    wait_until("the false answer", || worker.get("/readyz").text.contains("has not stored an earlier try"));
    // Shortening the window ends it for the ids that were refused.
    operator.edit("TWIGCAST_OUT", json!({"max_msgs": -1, "duplicate_window": 1_000_000_000}));
    operator.wait_for_empty_input();
    assert_eq!(operator.count("TWIGCAST_OUT"), 20);

    operator.edit("TWIGCAST_IN", json!({"max_bytes": 1000}));
    let large = format!("<d>{}</d>", "x".repeat(2000));
    assert_eq!([(); 2].map(|()| Answer::to(worker.keyed("k", large.clone())).status), [503; 2]);
}

#[test]
fn a_dead_letter_that_is_cut_again_is_whole_and_waits_if_it_cannot_fit() {
    let folder = Folder::new();
    let server = NatsServer::start("max_payload: 65536");
    let operator = server.operator();
    let worker = server.worker(&folder, &[]);
    let broken = format!("<d>{}", "x".repeat(65_520));
    // The worker learns of the limit only from a refusal, by which time the small last part is stored.
    worker.process.while_paused(|| {
        operator.edit("TWIGCAST_DEAD", json!({"max_msg_size": 20_000}));
        assert!(operator.publish("twigcast.in.x", broken.clone()));
    });
    operator.wait_for_empty_input();
    let count = operator.count("TWIGCAST_DEAD");
    let letters =
        runtime().block_on(async { read_stream(&server.connect().await.1, "TWIGCAST_DEAD", count as usize).await });
    let part = |n| &letters.iter().find(|it| header(it, "Twigcast-Part") == format!("{n}/4")).unwrap().payload[..];
    assert!([1, 2, 3, 4].map(part).concat() == broken.as_bytes());

    operator.edit("TWIGCAST_DEAD", json!({"max_msg_size": 50}));
    assert!(operator.publish("twigcast.in.x", "<d>"));
    wait_until("the worker to say so", || worker.get("/readyz").text.contains("twigcast.dead"));
    assert_eq!(operator.count("TWIGCAST_IN"), 1);
    operator.edit("TWIGCAST_DEAD", json!({"max_msg_size": -1}));
    operator.wait_for_empty_input();
    assert_eq!(operator.count("TWIGCAST_DEAD"), count + 1);
}

#[test]
fn a_since_request_that_failed_after_its_commit_is_completed_by_its_retry() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    let worker = server.worker(&folder, &["--store"]);
    worker.subscribe("all", "/d");
    let late = json!({"xpath": "/d[@n >= 0]", "since": "1h"});
    worker.publish("<d n=\"0\"/>");
    // The bucket still takes the short record that marks a replay, but not the deletion that ends it.
    operator.edit("KV_twigcast-state", json!({"max_msg_size": 30}));
    worker.put("/v1/subscriptions/late", late.clone()).assert_problem(503, "cannot be written");
    worker.get("/v1/subscriptions/late").ok();
    operator.edit("KV_twigcast-state", json!({"max_msg_size": -1}));
    // This stands for a document that another worker filtered just before the subscription reached it.
    let headers = [("Twigcast-Subscriptions", "all"), ("Twigcast-Document", "77"), ("Twigcast-Origin", "77-0")];
    let headers = headers.into_iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
    operator.send("twigcast.out.all", headers, "<d n=\"1\"/>").unwrap();

    for _ in 0..2 {
        worker.put("/v1/subscriptions/late", late.clone()).ok();
    }
    worker.publish("<d n=\"2\"/>");
    assert_eq!(worker.replay("late").documents_until("<d n=\"2\"/>"), numbered(0..2));
}

#[test]
fn an_input_whose_headers_begin_with_a_status_is_delivered() {
    let folder = Folder::new();
    let server = NatsServer::old("");
    let worker = server.worker(&folder, &[]);
    worker.subscribe("s", "/d");
    let mut raw = std::net::TcpStream::connect(server.url.strip_prefix("nats://").unwrap()).unwrap();
    raw.write_all(b"CONNECT {\"headers\": true}\r\n").unwrap();
    let statuses = ["100 Idle Heartbeat", "404", "408 Request Timeout", "409 Consumer Deleted", "503"];
    for (status, document) in statuses.iter().zip(numbered(0..5)) {
        let head = format!("NATS/1.0 {status}\r\n\r\n");
        write!(raw, "HPUB twigcast.in.x {} {}\r\n{head}{document}\r\n", head.len(), head.len() + document.len())
            .unwrap();
    }
    let mut events = worker.replay("s");
    numbered(0..5).iter().for_each(|document| assert_eq!(events.document(), *document));
    server.operator().wait_for_empty_input();
}
