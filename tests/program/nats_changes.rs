//! Streams and buckets that are replaced, restored, edited or compacted under a worker.

use crate::support::{Broker, Folder, Hook, NatsServer, assert_contains, finish, numbered, wait_until};
use serde_json::{Value, json};

const PRIVATE: &str = "--allow-private-urls";
const BUCKET: &str = "KV_twigcast-subscriptions";

fn assert_not_ready(worker: &Broker, why: &str) {
    wait_until(why, || worker.get("/readyz").text.contains(why));
    assert_eq!(worker.get("/readyz").status, 503);
}

fn wait_until_ready(worker: &Broker) {
    wait_until("readiness", || worker.get("/readyz").status == 200);
}

#[test]
fn a_recreated_bucket_is_read_anew_and_gets_back_what_files_and_streams_define() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    folder.write("s.xpath", "filed: /d");
    let worker = server.worker(&folder, &["-s", "s.xpath"]);
    (0..20).for_each(|n| worker.subscribe(&format!("old{n}"), "/d"));
    let mut inline = worker.events("/v1/events?xpath=/d");
    let config = operator.delete(BUCKET);
    assert_not_ready(&worker, "KV_twigcast-subscriptions is gone");
    operator.create(config);
    worker.subscribe("new", "/d");
    worker.publish("<d/>");
    operator.wait_for_empty_input();
    assert_eq!([worker.replay("new").document(), worker.replay("filed").document(), inline.document()], ["<d/>"; 3]);
    assert_eq!(operator.count("TWIGCAST_OUT"), 3);
    assert_contains(&worker.process.log(), "20 subscriptions are not in the new one");
}

#[test]
fn a_bucket_that_was_refilled_past_its_old_revision_is_read_anew() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    let worker = server.worker(&folder, &[]);
    worker.subscribe("old", "/d");
    worker.process.while_paused(|| {
        operator.recreate(BUCKET);
        for id in ["a", "b"] {
            assert!(operator.publish(&format!("$KV.twigcast-subscriptions.{id}"), r#"{"xpath": "/d"}"#));
        }
    });
    assert_eq!(worker.send("POST", "/v1/match", "<d/>").ok()["matches"], json!(["a", "b"]));
}

#[test]
fn compacting_the_bucket_neither_revives_a_subscription_nor_stalls_a_worker() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    let [awake, asleep] = [(); 2].map(|()| server.worker(&folder, &[]));
    ["kept", "gone"].iter().for_each(|id| asleep.subscribe(id, "/d"));
    asleep.process.while_paused(|| {
        // Without its consumer, the worker is never sent the marker.
        for name in operator.ask(&format!("CONSUMER.NAMES.{BUCKET}"), Value::Null)["consumers"].as_array().unwrap() {
            operator.try_to(&format!("CONSUMER.DELETE.{BUCKET}.{}", name.as_str().unwrap()), &Value::Null);
        }
        awake.send("DELETE", "/v1/subscriptions/gone", "").ok();
        operator.ask(&format!("STREAM.PURGE.{BUCKET}"), json!({"filter": "$KV.twigcast-subscriptions.gone"}));
    });
    for worker in [&asleep, &awake, &server.worker(&folder, &[])] {
        assert_eq!(worker.send("POST", "/v1/match", "<d/>").ok()["matches"], json!(["kept"]));
    }
}

#[test]
fn readers_follow_an_output_stream_that_is_recreated() {
    for keeps_metadata in [true, false] {
        let folder = Folder::new();
        let server = NatsServer::start("");
        let operator = server.operator();
        let mut worker = server.worker(&folder, &[PRIVATE, "--store"]);
        let hook = Hook::on(&worker);
        let mut events = worker.replay("hook");
        hook.gets(&worker, 0..5);
        numbered(0..5).iter().for_each(|document| assert_eq!(events.document(), *document));
        worker.get("/v1/store/query?xpath=/d").ok();
        let mut config = operator.delete("TWIGCAST_OUT");
        assert_not_ready(&worker, "TWIGCAST_OUT is gone");
        wait_until("the webhook to say so", || worker.get("/v1/subscribers/hook").text.contains("is gone"));
        if !keeps_metadata {
            config["metadata"].take();
        }
        operator.create(config);
        hook.gets(&worker, 5..15);
        hook.assert_got(0..15);
        assert_eq!(events.data()["gap"], true);
        numbered(5..15).iter().for_each(|document| assert_eq!(events.document(), *document));
        let archived = || worker.get("/v1/store/query?xpath=/d").ok()["documents"].as_array().unwrap().len();
        wait_until("the archive", || archived() == 15);
        assert_eq!(worker.process.stop(), Some(0));
    }
}

#[test]
fn a_webhook_goes_on_exactly_after_the_output_is_restored_to_any_state() {
    for lost in [0, 4] {
        let folder = Folder::new();
        let server = NatsServer::start("");
        let operator = server.operator();
        let mut worker = server.worker(&folder, &[PRIVATE]);
        let hook = Hook::on(&worker);
        hook.gets(&worker, 0..5);
        let snapshot = operator.back_up("TWIGCAST_OUT");
        if lost > 0 {
            hook.gets(&worker, 5..5 + lost);
        }
        worker.process.stop();
        operator.delete("TWIGCAST_OUT");
        operator.restore(snapshot);
        // The stream passes the webhook's old position before the webhook looks at it.
        numbered(5 + lost..20).into_iter().for_each(|document| assert!(operator.publish("twigcast.in.x", document)));
        hook.gets(&server.worker(&folder, &[PRIVATE]), 20..21);
        hook.assert_got(0..21);
    }
}

#[test]
fn an_edit_and_a_restart_of_an_old_server_replay_nothing() {
    let folder = Folder::new();
    let mut server = NatsServer::old("");
    let mut worker = server.worker(&folder, &[PRIVATE]);
    let hook = Hook::on(&worker);
    hook.gets(&worker, 0..5);
    worker.process.stop();
    server.operator().edit("TWIGCAST_OUT", json!({"max_msgs": 1000}));
    server.process.stop();
    server.restart();
    hook.gets(&server.worker(&folder, &[PRIVATE]), 5..6);
    hook.assert_got(0..6);
    let log = |call: &(String, String)| call.0.split('_').nth(1).unwrap().to_owned();
    assert_eq!(log(&hook.calls()[0]), log(&hook.calls()[5]));
}

#[test]
fn a_configured_webhook_outlives_the_state_bucket() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let hook = Hook::start();
    folder.write("c.toml", format!("[[subscriber]]\nname = 'hook'\nwebhook = '{}'", hook.0.url));
    let worker = server.worker(&folder, &["--config", "c.toml"]);
    worker.subscribe("hook", "/d");
    server.operator().recreate("KV_twigcast-state");
    wait_until("its settings", || worker.get("/v1/subscribers/hook").status == 200);
    hook.gets(&worker, 0..1);
}

#[test]
fn an_input_that_would_be_read_only_in_part_is_refused() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    let refused = |args: &[&str], why| {
        finish(Broker::command(&folder, &[&["--nats", &server.url], args].concat()), b"").assert_error(why);
    };
    operator.create(json!({"name": "EU", "subjects": ["orders.eu.>"]}));
    let worker = server.worker(&folder, &["--nats-input-subject", "orders.*.new"]);
    worker.subscribe("s", "/d");
    worker.publish("<d/>");
    assert_eq!(worker.replay("s").document(), "<d/>");
    refused(&["--nats-input-subject", "orders.eu.paid"], "reads orders.eu.new, but --nats-input-subject is");
    refused(&["--nats-input-stream", "EU"], "--nats-input-subject is not given");
    refused(&["--nats-input-stream", "EU", "--nats-input-subject", "other"], "nothing of --nats-input-subject");

    operator.create(json!({"name": "US", "subjects": ["orders.us.>"]}));
    assert_not_ready(&worker, "spans the streams EU and US");
    refused(&["--nats-input-subject", "orders.*.new"], "spans the streams EU and US");
    operator.delete("US");
    wait_until_ready(&worker);

    let mut config = operator.ask("CONSUMER.INFO.EU.twigcast-workers", Value::Null)["config"].take();
    config["max_deliver"] = 2.into();
    operator.ask("CONSUMER.DURABLE.CREATE.EU.twigcast-workers", json!({"stream_name": "EU", "config": config}));
    assert_not_ready(&worker, "max_deliver");
}

#[test]
fn documents_that_an_existing_stream_drops_unread_are_reported() {
    for start in [NatsServer::start, NatsServer::old] {
        let folder = Folder::new();
        let server = start("");
        let operator = server.operator();
        operator.create(json!({"name": "SHOP", "subjects": ["shop.>"], "max_msgs": 5}));
        let config = json!({"durable_name": "twigcast-workers", "ack_policy": "explicit", "max_ack_pending": 2});
        operator.ask("CONSUMER.DURABLE.CREATE.SHOP.twigcast-workers", json!({"stream_name": "SHOP", "config": config}));
        let args = ["--nats-input-stream", "SHOP"];
        let mut worker = server.worker(&folder, &args);
        assert_contains(&worker.process.log(), "has max_msgs, so it can drop documents");
        worker.subscribe("s", "/d");
        let mut events = worker.replay("s");
        for document in numbered(0..10) {
            worker.publish(document.clone());
            assert_eq!(events.document(), document);
        }
        worker.process.stop();
        assert!(!worker.process.log().contains("dropped unread"));
        numbered(10..30).into_iter().for_each(|document| assert!(operator.publish("shop.x", document)));
        let worker = server.worker(&folder, &args);
        assert_contains(&worker.process.log(), "SHOP dropped unread messages up to 25");
        assert_eq!(worker.get("/v1/status").ok()["errors"]["input-gap"], 1);
        worker.process.while_paused(|| (0..20).for_each(|_| assert!(operator.publish("shop.x", "<d/>"))));
        wait_until("a loss under a running worker", || worker.process.log().contains("unread messages up to 45"));
    }
}

#[test]
fn a_late_acknowledgement_does_not_finish_a_document_of_a_new_input_stream() {
    let folder = Folder::new();
    let server = NatsServer::old("");
    let operator = server.operator();
    let worker = server.worker(&folder, &[]);
    worker.subscribe("s", "/d");
    let consumer = operator.ask("CONSUMER.INFO.TWIGCAST_IN.twigcast-workers", Value::Null)["config"].take();
    let output = operator.delete("TWIGCAST_OUT");
    worker.publish("<d>old</d>");
    wait_until("a refused delivery", || worker.get("/v1/status").ok()["errors"]["nats-publish"].as_u64() > Some(4));
    worker.process.while_paused(|| {
        operator.recreate("TWIGCAST_IN");
        let request = json!({"stream_name": "TWIGCAST_IN", "config": consumer});
        operator.ask("CONSUMER.DURABLE.CREATE.TWIGCAST_IN.twigcast-workers", request);
        assert!(operator.publish("twigcast.in.x", "<d>new</d>"));
        // Another worker takes it, and dies.
        operator.try_to("CONSUMER.MSG.NEXT.TWIGCAST_IN.twigcast-workers", &json!({"batch": 1}));
        operator.create(output);
    });
    assert_eq!(worker.replay("s").documents_until("<d>new</d>"), ["<d>old</d>"]);
}
