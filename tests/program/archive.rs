//! The broker's archive: searching it, pruning it, and what it says of its losses.

use crate::support::{Broker, Folder, NatsServer, assert_contains, finish, wait_until};
use serde_json::{Value, json};

fn archived(broker: &Broker, xpath: &str) -> Vec<Value> {
    let page = broker.get(&format!("/v1/store/query?limit=1000&xpath={xpath}")).ok();
    page["documents"].as_array().unwrap().iter().map(|document| document["selected"][0].clone()).collect()
}

#[test]
fn a_subscribe_token_searches_only_its_own_documents() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store", "--token", "admin=root-secret,subscribe:ann=ann-secret"]);
    let (admin, ann) = (broker.with_token("root-secret"), broker.with_token("ann-secret"));
    admin.subscribe("all", "/*");
    ann.subscribe("mine", "/mine");
    admin.publish("<other><p>Gold ring</p></other>");
    admin.publish("<mine><p>gold</p><p>ring</p></mine>");

    let first = admin.get("/v1/store/search?words=ring+gold&limit=1").ok();
    assert_eq!(first["documents"][0]["paths"], json!(["/other/p"]));
    let second = admin.get(&format!("/v1/store/search?words=ring+gold&after={}", first["next"])).ok();
    assert_eq!((&second["documents"][0]["selected"], &second["next"]), (&json!(["goldring"]), &Value::Null));
    let own = ann.get("/v1/store/search?words=ring+gold").ok();
    assert_eq!((own["documents"].as_array().unwrap().len(), &own["documents"][0]["paths"]), (1, &json!(["/mine"])));
    assert_eq!(own["explain"], Value::Null);
    admin.get("/v1/store/search?words=--").assert_problem(400, "no word");
    admin.get("/v1/store/search?words=a&xpath=/a").assert_problem(400, "xpath");
}

#[test]
fn old_documents_and_their_paths_go_while_the_broker_runs() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store", "--store-retention-age", "1s"]);
    broker.subscribe("all", "/*");
    broker.publish("<old><only-here/></old>");
    wait_until("the pruning", || broker.get("/metrics").text.contains("twigcast_archive_pruned_total 1"));
    assert!(archived(&broker, "/*").is_empty());
    let store = rusqlite::Connection::open(folder.path().join("twigcast-data/store.db")).unwrap();
    assert_eq!(store.query_row("SELECT count(*) FROM paths", [], |row| row.get(0)), Ok(0));
    assert_eq!(broker.get("/v1/health").ok()["archive"]["state"], "ok");
    finish(Broker::command(&folder, &["--store-retention-age", "1d"]), b"").assert_error("--store");
}

#[test]
fn the_archive_keeps_to_its_size() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store", "--store-retention-size", "500K"]);
    broker.subscribe("all", "/*");
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..30 {
        let noise: String = (0..60_000).map(|_| random.alphanumeric()).collect();
        broker.publish(format!("<d n='{number}'>{noise}</d>"));
    }
    wait_until("the pruning", || archived(&broker, "/d/@n").len() <= 11);
    assert_eq!(archived(&broker, "/d/@n").last(), Some(&json!("29")));
    folder.run(&["store", "verify", "twigcast-data/store.db"], "").ok();
}

#[test]
fn entries_that_left_the_stream_unarchived_are_reported_for_good() {
    let (folder, other_folder, server) = (Folder::new(), Folder::new(), NatsServer::start(""));
    let other = server.worker(&other_folder, &[]);
    other.subscribe("all", "/*");
    let publish_and_purge = || {
        let mut events = other.events("/v1/subscribers/all/events");
        other.publish("<lost/>");
        events.data();
        server.operator().ask("STREAM.PURGE.TWIGCAST_OUT", json!({}));
    };
    let health = |worker: &Broker| {
        worker.publish("<kept/>");
        wait_until("the archive", || !archived(worker, "/kept").is_empty());
        worker.get("/v1/health").ok()["archive"].clone()
    };
    // What was gone before the archive began is no loss.
    publish_and_purge();
    let mut worker = server.worker(&folder, &["--store"]);
    assert_eq!(health(&worker)["state"], "ok");
    worker.process.stop();

    publish_and_purge();
    for _ in 0..2 {
        let mut worker = server.worker(&folder, &["--store"]);
        wait_until("the report", || health(&worker)["state"] == "incomplete");
        assert_contains(health(&worker)["error"].as_str().unwrap(), "unarchived");
        worker.process.stop();
    }
}
