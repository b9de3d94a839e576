//! Webhooks that fall behind: their backlog, concurrent calls, setting aside, and moving them.

use crate::support::{
    Broker, Folder, Hook, NatsServer, Reply, Site, eventually, numbered, on_both_back_ends, wait_until,
};
use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

const ARGS: [&str; 3] = ["--allow-private-urls", "--webhook-retry", "10ms"];
const HOOK: &str = "/v1/subscribers/hook";

/// A receiver that refuses the documents with `bad` in them until it is mended.
fn picky() -> (Hook, Arc<AtomicBool>) {
    let is_mended = Arc::new(AtomicBool::new(false));
    let shared = is_mended.clone();
    let answer = move |body: &str| if body.contains("bad") && !shared.load(SeqCst) { 500 } else { 200 };
    (Hook(Site::start(move |request| Reply::new(answer(&request.body), ""))), is_mended)
}

fn set_up(broker: &Broker, hook: &Hook, mut settings: Value) {
    broker.subscribe("hook", "/d");
    settings["webhook"] = hook.0.url.clone().into();
    broker.put(HOOK, settings).ok();
}

fn publish_all(broker: &Broker, documents: &[String]) {
    documents.iter().for_each(|document| drop(broker.publish(document.clone())));
}

#[track_caller]
fn status_once(broker: &Broker, expected: Value) -> Value {
    let has_all = |status: &Value| expected.as_object().unwrap().iter().all(|(name, value)| status[name] == *value);
    eventually(&expected.to_string(), || Some(broker.get(HOOK).ok()["status"].take()).filter(has_all))
}

fn dead(broker: &Broker) -> Vec<Value> {
    broker.get("/v1/subscribers/hook/dead").ok()["deliveries"].as_array().unwrap().clone()
}

#[test]
fn a_delivery_that_keeps_failing_is_set_aside_and_can_be_sent_again() {
    on_both_back_ends(&ARGS, |start| {
        let (hook, is_mended) = picky();
        let mut broker = start();
        set_up(&broker, &hook, json!({"max_attempts": 3}));
        let documents = ["<d>bad 1</d>", "<d>good</d>", "<d>bad 2</d>", "<d>bad 3</d>"].map(String::from);
        publish_all(&broker, &documents);
        status_once(&broker, json!({"state": "failing", "dead": 3, "backlog": 0, "delivered": 1}));
        let called: Vec<_> = hook.calls().into_iter().map(|call| call.1).collect();
        assert_eq!(called, [0, 0, 0, 1, 2, 2, 2, 3, 3, 3].map(|at| documents[at].clone()));
        assert_eq!(broker.metric("webhook_set_aside_total"), 3.0);

        broker.process.kill();
        let broker = start();
        let first = &dead(&broker)[0];
        let shown = ["document", "matches", "number", "attempts"].map(|name| first[name].clone());
        assert_eq!(shown, [json!(documents[0]), json!(["hook"]), json!(1), json!(3)]);
        assert_eq!(first["error"], "it answered 500 Internal Server Error");
        let page = broker.get("/v1/subscribers/hook/dead?after=1&limit=1").ok();
        assert_eq!([&page["deliveries"][0]["number"], &page["next"], &page["total"]], [2, 2, 3]);

        // One that fails again stays, under its number.
        assert_eq!(broker.send("POST", "/v1/subscribers/hook/dead/retry?number=1", "").ok(), json!({"queued": 1}));
        wait_until("three more attempts", || dead(&broker)[0]["queued"] == false);
        assert_eq!(dead(&broker)[0]["attempts"], 6);
        assert_eq!(broker.send("DELETE", "/v1/subscribers/hook/dead?number=2", "").ok(), json!({"deleted": 1}));
        broker.send("DELETE", "/v1/subscribers/hook/dead?number=2", "").assert_problem(404, "number 2");

        is_mended.store(true, SeqCst);
        assert_eq!(broker.send("POST", "/v1/subscribers/hook/dead/retry", "").ok(), json!({"queued": 2}));
        status_once(&broker, json!({"state": "ok", "dead": 0, "backlog": 0, "delivered": 3}));
        let calls = hook.calls();
        assert_eq!(calls[13..], [calls[0].clone(), calls[7].clone()], "they keep their webhook-ids");
    });
}

#[test]
fn what_is_set_aside_outlives_retention_and_goes_with_its_webhook() {
    let folder = Folder::new();
    let (hook, _) = picky();
    let broker = Broker::start(&folder, &[&ARGS[..], &["--retention-age", "1s"]].concat());
    set_up(&broker, &hook, json!({"max_attempts": 1}));
    broker.publish(b"<?xml version='1.0' encoding='latin1'?><d>bad \xe9</d>".to_vec());
    wait_until("retention", || dead(&broker).len() == 1 && broker.metric("log_bytes") == 0.0);
    assert!(dead(&broker)[0]["document"].as_str().unwrap().ends_with("<d>bad é</d>"));
    broker.send("DELETE", HOOK, "").ok();
    wait_until("the warning", || broker.process.log().contains("set_aside=1"));
    broker.get("/v1/subscribers/hook/dead").assert_problem(404, "no webhook");
    set_up(&broker, &hook, json!({}));
    assert_eq!(dead(&broker), Vec::<Value>::new());
}

#[test]
fn a_document_near_the_servers_limit_is_set_aside_and_another_worker_can_ask_for_it() {
    let folder = Folder::new();
    let server = NatsServer::start("max_payload: 16384");
    let (hook, is_mended) = picky();
    let first = server.worker(&folder, &ARGS);
    set_up(&first, &hook, json!({"max_attempts": 1}));
    let document = format!("<d>bad{}</d>", "\"".repeat(15_500));
    first.publish(document.clone());
    status_once(&first, json!({"dead": 1}));
    let second = server.worker(&folder, &ARGS);
    assert_eq!(dead(&second)[0]["document"], document);
    is_mended.store(true, SeqCst);
    second.send("POST", "/v1/subscribers/hook/dead/retry", "").ok();
    status_once(&second, json!({"dead": 0, "delivered": 1}));
}

#[test]
fn as_many_calls_as_the_concurrency_are_in_flight_and_no_more() {
    on_both_back_ends(&ARGS, |start| {
        // No call is answered until eight are open.
        let (eight, open, most) = (Barrier::new(8), AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
        let seen = most.clone();
        let hook = Hook(Site::start(move |_| {
            seen.fetch_max(open.fetch_add(1, SeqCst) + 1, SeqCst);
            eight.wait();
            open.fetch_sub(1, SeqCst);
            Reply::new(200, "")
        }));
        let broker = start();
        set_up(&broker, &hook, json!({"concurrency": 8}));
        publish_all(&broker, &numbered(10..74));
        status_once(&broker, json!({"delivered": 64, "backlog": 0}));
        let mut documents: Vec<_> = hook.calls().into_iter().map(|call| call.1).collect();
        documents.sort();
        assert_eq!((documents, most.load(SeqCst)), (numbered(10..74), 8));
    });
}

#[test]
fn the_backlog_counts_a_webhooks_own_unconfirmed_deliveries() {
    on_both_back_ends(&ARGS, |start| {
        let (hook, is_mended) = picky();
        let broker = start();
        broker.subscribe("other", "/*");
        set_up(&broker, &hook, json!({}));
        for document in [numbered(0..3), vec!["<d>bad</d>".into()], numbered(3..7)].concat() {
            publish_all(&broker, &[document, "<other/>".into()]);
        }
        let status = status_once(&broker, json!({"backlog": 5, "delivered": 3}));
        assert!(status["backlog_age_seconds"].as_f64().unwrap() > 0.0);
        assert_eq!(["webhook_backlog", "webhooks_failing"].map(|name| broker.metric(name)), [5.0, 1.0]);
        assert!(broker.metric("webhook_backlog_age_seconds") > 0.0);

        // With two calls at once the later ones pass it, and it alone is left.
        assert_eq!(broker.put(HOOK, json!({"concurrency": 2})).ok()["webhook"], hook.0.url);
        assert_ne!(status_once(&broker, json!({"backlog": 1, "delivered": 7}))["state"], "ok");
        is_mended.store(true, SeqCst);
        status_once(&broker, json!({"state": "ok", "backlog": 0, "backlog_age_seconds": 0.0}));
        assert_eq!(["webhook_backlog", "webhook_backlog_age_seconds"].map(|name| broker.metric(name)), [0.0; 2]);
    });
}

#[test]
fn a_position_skips_or_replays() {
    on_both_back_ends(&ARGS, |start| {
        let (hook, _) = picky();
        let taken = || hook.calls().into_iter().map(|call| call.1).filter(|it| !it.contains("bad")).collect::<Vec<_>>();
        let mut broker = start();
        set_up(&broker, &hook, json!({}));
        publish_all(&broker, &[numbered(0..1), vec!["<d>bad</d>".into()], numbered(1..3)].concat());
        status_once(&broker, json!({"position": 1, "backlog": 3}));
        assert_eq!(broker.put(HOOK, json!({"position": 2})).ok()["status"]["state"], "ok");
        status_once(&broker, json!({"position": 4}));
        assert_eq!(taken(), numbered(0..3));

        // The same position again is a further move. A restart and other settings are none.
        broker.put(HOOK, json!({"position": 2})).ok();
        status_once(&broker, json!({"position": 4, "delivered": 5}));
        broker.process.stop();
        let broker = start();
        set_up(&broker, &hook, json!({}));
        publish_all(&broker, &["<d>bad</d>".into(), "<d>skipped</d>".into()]);
        status_once(&broker, json!({"backlog": 2}));
        assert_eq!(broker.put(HOOK, json!({"position": "end"})).ok()["status"]["backlog"], 0);
        hook.gets(&broker, 3..4);
        assert_eq!(taken(), [numbered(0..3), numbered(1..4)].concat());
    });
}

#[test]
fn bad_settings_are_refused_and_the_configs_webhooks_can_only_be_moved() {
    let folder = Folder::new();
    let hook = Hook::start();
    let url = &hook.0.url;
    folder.write(
        "config",
        format!("[[subscriber]]\nname = 'hook'\nwebhook = '{url}'\nmax_attempts = 2\nconcurrency = 4"),
    );
    let broker = Broker::start(&folder, &[&ARGS[..], &["--config", "config"]].concat());
    for (settings, fault) in [
        (json!({"webhook": url, "max_attempts": 0}), "at least 1"),
        (json!({"webhook": url, "concurrency": 0}), "from 1 to 256"),
        (json!({"webhook": url, "concurrency": 257}), "from 1 to 256"),
        (json!({"webhook": url, "position": 1}), "the log ends at 0"),
        (json!({"webhook": url, "position": -1}), "a whole number"),
        (json!({"position": 0}), "has no webhook"),
    ] {
        broker.put("/v1/subscribers/new", settings).assert_problem(400, fault);
    }
    broker.put(HOOK, json!({"concurrency": 1})).assert_problem(409, "config");
    broker.subscribe("hook", "/d");
    hook.gets(&broker, 0..1);
    let moved = broker.put(HOOK, json!({"position": 0})).ok();
    assert_eq!([&moved["max_attempts"], &moved["concurrency"], &moved["secret"]], [&json!(2), &json!(4), &Value::Null]);
    wait_until("the replay", || hook.calls().len() == 2);
}
