//! What earlier releases stored must open. A fixture is never changed: a new format gets a new one.

use crate::nats::runtime;
use crate::support::{Answer, Broker, Folder, NatsServer};
use serde_json::{Value, json};

const ORDER: &str =
    "<order xmlns:p='urn:p' n='1'><p:line sku='JUG'>glass <b>jug</b></p:line><total>12.5</total></order>";

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn a_store_of_format_1_opens() {
    let folder = Folder::new();
    folder.write("db", fixture("store-1.db"));
    folder.run(&["store", "verify", "db"], "").ok();
    assert_eq!(folder.run(&["store", "get", "db", "1"], "").ok().out, ORDER);
    assert_eq!(
        folder.run(&["store", "get", "db", "2"], "").ok().bytes,
        b"<?xml version='1.0' encoding='latin1'?><order n='2'>\xe9</order>"
    );
    assert_eq!(folder.run(&["store", "add", "db", "-"], ORDER).ok().out, "4\t-\n");
    let query = |xpath| folder.run(&["store", "query", "db", xpath, "--json"], "").ok().json_lines();
    assert_eq!(
        query("/order[*:line/@sku = 'JUG'][total > 12]//b"),
        [1, 4].map(|id| json!({"doc": id, "selected": ["jug"]}))
    );
    assert_eq!(query("/list/item[@n = 1999]"), [json!({"doc": 3, "selected": ["text 1999"]})]);
}

fn assert_stored_settings(broker: &Broker) {
    let subscription = broker.get("/v1/subscriptions/lines").ok();
    let expected = [json!("//p:line"), json!({"p": "urn:p"}), json!("shop"), json!("text")];
    assert_eq!(["xpath", "namespaces", "subscriber", "select"].map(|field| subscription[field].clone()), expected);
    let hook = broker.get("/v1/subscribers/hook").ok();
    assert_eq!((&hook["webhook"], &hook["status"]["delivered"]), (&json!("http://127.0.0.1:9/hook"), &json!(1)));
}

#[test]
fn a_data_folder_of_format_1_opens() {
    let folder = Folder::new();
    folder.write("twigcast-data/broker.db", fixture("broker-1.db"));
    let broker = Broker::start(&folder, &[]);
    assert_stored_settings(&broker);
    assert_eq!(
        broker.replay("shop").data(),
        json!({"id": 1, "matches": ["lines"], "selected": {"lines": ["glass jug"]}})
    );
    assert_eq!(broker.replay("hook").document(), ORDER);
    assert!(Answer::to(broker.keyed("new", ORDER)).ok()["id"].as_u64() > Some(1));
}

#[test]
fn buckets_of_format_1_open() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    drop(server.worker(&folder, &[]));
    runtime().block_on(async {
        let jetstream = server.connect().await.1;
        let buckets: Value = serde_json::from_slice(&fixture("buckets-1.json")).unwrap();
        for (name, entries) in buckets.as_object().unwrap() {
            let bucket = jetstream.get_key_value(name).await.unwrap();
            for (key, value) in entries.as_object().unwrap() {
                bucket.put(key, value.to_string().into()).await.unwrap();
            }
        }
    });
    let worker = server.worker(&folder, &[]);
    assert_stored_settings(&worker);
    worker.publish(ORDER);
    assert_eq!(worker.replay("shop").data()["selected"], json!({"lines": ["glass jug"]}));
}
