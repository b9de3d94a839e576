//! Repeats, expiry, pages of deliveries and batches in the broker.

use crate::support::{Broker, Folder, NatsServer, Reply, Site, eventually, numbered, on_both_back_ends, wait_until};
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The subscriber's documents, once the last is this one.
fn until(broker: &Broker, subscriber: &str, last: &str) -> Vec<String> {
    [broker.replay(subscriber).documents_until(last), vec![last.into()]].concat()
}

fn publish(broker: &Broker, documents: &[&str]) {
    documents.iter().for_each(|document| drop(broker.publish(*document)));
}

#[test]
fn what_is_remembered_outlasts_a_kill_and_an_edit_but_not_the_subscription() {
    on_both_back_ends(&["--unmatched", "rest", "--nats-ack-wait", "1s"], |start| {
        let mut once = json!({"xpath": "/d", "key": "/d/@k", "once_per": "1h", "subscriber": "s"});
        let mut broker = start();
        broker.put("/v1/subscriptions/once", once.clone()).ok();
        broker.put("/v1/subscriptions/change", json!({"xpath": "/d", "when_changed": "/d > 5"})).ok();
        publish(&broker, &["<d k='a'>1</d>", "<d k='a'>2</d>", "<d k='b'>9</d>"]);
        assert_eq!(until(&broker, "s", "<d k='b'>9</d>").len(), 2);
        assert_eq!(until(&broker, "change", "<d k='b'>9</d>").len(), 2);
        assert_eq!(broker.get("/v1/subscriptions/once").ok()["repeats"], 1);
        assert_eq!(broker.metric("repeats_total"), 2.0);
        broker.process.kill();

        let broker = start();
        once["description"] = "edited".into();
        broker.put("/v1/subscriptions/once", once.clone()).ok();
        publish(&broker, &["<d k='a'>8</d>", "<d k='c'>3</d>"]);
        assert_eq!(until(&broker, "s", "<d k='c'>3</d>").len(), 3);
        assert_eq!(until(&broker, "change", "<d k='c'>3</d>").len(), 3);
        broker.send("DELETE", "/v1/subscriptions/once", "").ok();
        broker.put("/v1/subscriptions/once", once).ok();
        publish(&broker, &["<d k='a'>4</d>", "<other/>"]);
        assert_eq!(until(&broker, "s", "<d k='a'>4</d>").len(), 4);
        assert_eq!(until(&broker, "rest", "<other/>").len(), 1, "a repeat is not an unmatched document");
    });
}

#[test]
fn two_workers_deliver_each_key_once() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let workers = [(); 2].map(|()| server.worker(&folder, &[]));
    workers[0].put("/v1/subscriptions/s", json!({"xpath": "/d", "key": "/d/@n", "once_per": "1h"})).ok();
    std::thread::scope(|scope| {
        for worker in [&workers[0], &workers[1], &workers[0]] {
            scope.spawn(|| numbered(0..40).into_iter().for_each(|document| drop(worker.publish(document))));
        }
    });
    let sum = |name| workers.iter().map(|worker| worker.metric(name)).sum::<f64>();
    wait_until("all are filtered", || sum("documents_total") >= 120.0);
    let mut got: Vec<_> = workers[1].replay("s").take(40).map(|event| event["document"].to_string()).collect();
    got.sort();
    got.dedup();
    assert!(got.len() == 40 && sum("repeats_total") >= 80.0);
}

#[test]
fn the_rows_of_a_deleted_subscription_are_swept() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    ["kept", "gone"].iter().for_each(|id| {
        drop(broker.put(&format!("/v1/subscriptions/{id}"), json!({"xpath": "/d", "once_per": "1h"})).ok())
    });
    broker.publish("<d/>");
    broker.send("DELETE", "/v1/subscriptions/gone", "").ok();
    let database = rusqlite::Connection::open(folder.path().join("twigcast-data/broker.db")).unwrap();
    let ids = || database.query_row("SELECT group_concat(id) FROM repeats", [], |row| row.get::<_, String>(0)).unwrap();
    wait_until("the sweep", || ids() == "kept");
}

#[test]
fn an_expired_subscription_is_deleted_unless_it_is_from_a_file() {
    crate::support::on_both_back_ends_in(&["-s", "s.toml"], |folder, start| {
        folder.write("s.toml", "[[subscription]]\nid = 'file'\nxpath = '/d'\nexpires = 2020-01-01T00:00:00Z\n");
        let broker = start();
        broker.put("/v1/subscriptions/old", json!({"xpath": "/d", "expires": "2020-01-01"})).ok();
        broker.put("/v1/subscriptions/off", json!({"xpath": "/d", "enabled": false})).ok();
        broker.put("/v1/subscriptions/on", json!({"xpath": "/d", "expires": "2999-01-01T00:00:00+01:00"})).ok();
        assert_eq!(broker.send("POST", "/v1/match", "<d/>").ok()["matches"], json!(["on"]));
        wait_until("the deletion", || broker.get("/v1/subscriptions/old").status == 404);
        assert_eq!(broker.get("/v1/subscriptions").ok()["total"], 3);
    });
}

#[test]
fn deliveries_come_in_pages_and_in_one_stream_for_all() {
    on_both_back_ends(&["--store-all"], |start| {
        let broker = start();
        ["a", "b"].iter().for_each(|id| broker.subscribe(id, "/d"));
        broker.publish("<unmatched/>");
        numbered(0..3).into_iter().for_each(|document| drop(broker.publish(document)));
        let mut all = broker.events("/v1/deliveries/events?after=0");
        let whose = |event: Value| {
            format!("{}{}", event["subscriber"].as_str().unwrap(), &event["document"].as_str().unwrap()[6..7])
        };
        assert_eq!(all.by_ref().take(3).map(whose).collect::<Vec<_>>(), ["a0", "b0", "a1"]);
        let resumed = broker.events(&format!("/v1/deliveries/events?after={}", all.last_id));
        assert_eq!(resumed.map(whose).skip_while(|it| it == "a1").take(3).collect::<Vec<_>>(), ["b1", "a2", "b2"]);

        let mut after = json!(0);
        let mut page = || {
            let page = broker.get(&format!("/v1/subscribers/a/deliveries?limit=2&after={after}")).ok();
            after = page["next"].clone();
            page["deliveries"].as_array().unwrap().len()
        };
        assert_eq!([page(), page(), page(), page()], [2, 1, 0, 0]);
        assert_eq!(broker.get("/v1/subscribers/a/deliveries?after=99").ok()["gap"], 0);
        let ran = Folder::new().run(&["sub", "--url", &broker.url, "--subscriber", "b", "--no-follow"], "").ok();
        assert_eq!(ran.out.lines().collect::<Vec<_>>(), numbered(0..3));
    });
}

#[test]
fn a_batch_is_tried_again_whole_and_under_one_id_even_after_a_restart() {
    on_both_back_ends(&["--allow-private-urls", "--webhook-retry", "50ms"], |start| {
        let is_up = Arc::new(AtomicBool::new(false));
        let answers = is_up.clone();
        let site = Site::start(move |_| Reply::new(if answers.load(Relaxed) { 200 } else { 503 }, ""));
        let mut broker = start();
        broker.subscribe("s", "/d");
        let settings =
            json!({"webhook": site.url, "batch": {"size": 3, "wait": "1ms"}, "headers": {"X-Key": "SECRET"}});
        assert_eq!(broker.put("/v1/subscribers/s", settings).ok()["headers"], json!({"X-Key": "***"}));
        broker.publish(numbered(0..1).remove(0));
        wait_until("the first call", || !site.requests().is_empty());
        numbered(1..7).into_iter().for_each(|document| drop(broker.publish(document)));
        until(&broker, "s", &numbered(6..7)[0]);
        broker.put("/v1/subscribers/s", json!({"batch": {"size": 3, "wait": "1h"}})).ok();
        broker.process.stop();

        is_up.store(true, Relaxed);
        let _broker = start();
        let calls = eventually("all batches", || {
            let size =
                |body: &str| serde_json::from_str::<Value>(body).unwrap()["deliveries"].as_array().unwrap().len();
            let mut calls: Vec<_> =
                site.requests().iter().map(|it| (it.headers["webhook-id"].clone(), size(&it.body))).collect();
            calls.dedup();
            (calls.iter().map(|call| call.1).sum::<usize>() >= 7).then_some(calls)
        });
        assert_eq!(calls.iter().map(|call| call.1).collect::<Vec<_>>(), [1, 3, 3]);
        assert!(
            site.requests()
                .iter()
                .all(|call| call.headers["x-key"] == "SECRET" && call.headers.contains_key("webhook-signature"))
        );
    });
}

#[test]
fn a_batch_ends_at_its_limit_in_bytes_and_is_set_aside_one_by_one() {
    let (folder, site) = (Folder::new(), Site::start(|_| Reply::new(500, "")));
    let broker = Broker::start(&folder, &["--allow-private-urls"]);
    broker.subscribe("s", "/d");
    broker
        .put("/v1/subscribers/s", json!({"webhook": site.url, "batch": {}, "concurrency": 2}))
        .assert_problem(400, "one at a time");
    broker.put("/v1/subscribers/s", json!({"webhook": site.url, "batch": {"wait": "1h"}, "max_attempts": 1})).ok();
    (0..3).for_each(|_| drop(broker.publish(format!("<d>{}</d>", "x".repeat(1_500_000)))));
    wait_until("two are set aside", || broker.get("/v1/subscribers/s").ok()["status"]["dead"] == 2);
    wait_until("one is owed", || broker.get("/v1/subscribers/s").ok()["status"]["backlog"] == 1);
    assert_eq!(site.requests().len(), 1);
}
