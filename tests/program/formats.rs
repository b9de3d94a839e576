//! What earlier releases stored must open. A fixture is never changed: a new format gets a new one.

use crate::nats::runtime;
use crate::support::{Answer, Broker, Folder, Hook, NatsServer, Process, command, numbered, wait_until};
use serde_json::{Value, json};

const ORDER: &str =
    "<order xmlns:p='urn:p' n='1'><p:line sku='JUG'>glass <b>jug</b></p:line><total>12.5</total></order>";

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn format_of(folder: &Folder) -> u32 {
    let store = rusqlite::Connection::open(folder.path().join("db")).unwrap();
    store.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap()
}

#[test]
fn a_store_of_each_format_opens() {
    for name in ["store-1.db", "store-2.db"] {
        let folder = Folder::new();
        folder.write("db", fixture(name));
        assert_stored_documents(&folder);
        assert_eq!(format_of(&folder), 3);
    }
}

#[test]
fn a_store_with_json_opens() {
    let folder = Folder::new();
    folder.write("db", fixture("store-3.db"));
    folder.run(&["store", "verify", "db"], "").ok();
    assert_eq!(
        folder.run(&["store", "get", "db", "2"], "").ok().out,
        "{\"line\": [{\"sku\": \"JUG\"}, {\"qty\": 1e2}]}\n"
    );
    let query = |xpath| folder.run(&["store", "query", "db", xpath, "--select", "json"], "").ok().out;
    assert_eq!(query("/line[qty = 100] | /order/total"), "\"12.5\"\n{\"qty\":1e2}\n");
}

/// It is killed once its journal shows that it has begun to write.
#[test]
fn a_migration_that_is_killed_midway_loses_nothing() {
    const COPIES: i64 = 400;
    let folder = Folder::new();
    let path = folder.write("db", fixture("store-1.db"));
    // Copies of the fixture's last document make the migration long enough to be caught.
    let copy = "
        INSERT INTO documents SELECT label + ?1 * subtrees, subtrees, id + ?1, origin, time, source, charset, size, checksum, before, after, original
        FROM documents WHERE id = 3";
    let store = rusqlite::Connection::open(&path).unwrap();
    let number = |sql: &str| store.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap();
    let (first, subtrees) =
        (number("SELECT label FROM documents WHERE id = 3"), number("SELECT subtrees FROM documents WHERE id = 3"));
    let blocks: Vec<Vec<u8>> = {
        let mut select = store.prepare("SELECT block FROM texts ORDER BY first_label").unwrap();
        select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let texts: Vec<u8> = blocks.iter().flat_map(|block| zstd::decode_all(&block[..]).unwrap()).collect();
    let own: Vec<u8> = texts.split_inclusive(|&byte| byte == 0).skip(first as usize).flatten().copied().collect();
    let block = zstd::bulk::compress(&own, 1).unwrap();
    store.execute_batch("BEGIN").unwrap();
    for copies in 1..=COPIES {
        store.execute(copy, [copies]).unwrap();
        store.execute("INSERT INTO texts VALUES (?, ?)", (first + copies * subtrees, &block)).unwrap();
    }
    store.execute("UPDATE counters SET value = value + ? WHERE name = 'next label'", [COPIES * subtrees]).unwrap();
    store.execute("UPDATE counters SET value = value + ? WHERE name = 'last id'", [COPIES]).unwrap();
    // With so small a cache, pages reach the journal long before the commit.
    store.execute_batch("COMMIT; PRAGMA default_cache_size = 2").unwrap();
    drop(store);

    let mut migration = Process::start(command(&folder, &["store", "schema", "db"]));
    let journal = folder.path().join("db-wal");
    wait_until("the first writes", || journal.metadata().is_ok_and(|journal| journal.len() > 0));
    migration.kill();
    assert_eq!(format_of(&folder), 1);

    let count = folder.run(&["store", "query", "db", "/list/item[last()][@n = 1999]", "--count"], "").ok();
    assert_eq!((count.out.trim().parse(), format_of(&folder)), (Ok(COPIES + 1), 3));
    assert_eq!(folder.run(&["store", "get", "db", "1"], "").ok().out, ORDER);
}

fn assert_stored_documents(folder: &Folder) {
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
    assert_eq!(folder.run(&["store", "search", "db", "Glass", "jug", "--count"], "").ok().out, "2\n");
}

/// The first document was added with `--lenient`, which then dropped surrogate pairs. The second is
/// UTF-8 under a label of Latin-1, and was read strictly.
#[test]
fn documents_that_repairs_now_read_otherwise_are_still_whole() {
    let folder = Folder::new();
    folder.write("db", fixture("store-repairs-1.db"));
    folder.run(&["store", "verify", "db"], "").ok();
    assert_eq!(folder.run(&["store", "get", "db", "1"], "").ok().out, "<sms body='ok &#55357;&#56832;'/>");
    assert_eq!(folder.run(&["store", "query", "db", "/a[. = 'Ã©']", "--count"], "").ok().out, "1\n");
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
    let broker = Broker::start(&folder, &["--retention-age", "100y"]);
    assert_stored_settings(&broker);
    assert_eq!(
        broker.replay("shop").data(),
        json!({"id": 1, "matches": ["lines"], "selected": {"lines": ["glass jug"]}})
    );
    assert_eq!(broker.replay("hook").document(), ORDER);
    assert!(Answer::to(broker.keyed("new", ORDER)).ok()["id"].as_u64() > Some(1));
}

fn worker_on_buckets(server: &NatsServer, folder: &Folder, name: &str) -> Broker {
    drop(server.worker(folder, &[]));
    runtime().block_on(async {
        let jetstream = server.connect().await.1;
        let buckets: Value = serde_json::from_slice(&fixture(name)).unwrap();
        for (name, entries) in buckets.as_object().unwrap() {
            let bucket = jetstream.get_key_value(name).await.unwrap();
            for (key, value) in entries.as_object().unwrap() {
                bucket.put(key, value.to_string().into()).await.unwrap();
            }
        }
    });
    server.worker(folder, &[])
}

#[test]
fn buckets_of_format_1_open() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let worker = worker_on_buckets(&server, &folder, "buckets-1.json");
    assert_stored_settings(&worker);
    worker.publish(ORDER);
    assert_eq!(worker.replay("shop").data()["selected"], json!({"lines": ["glass jug"]}));
}

fn assert_typed_subscriptions(broker: &Broker) {
    broker.publish(ORDER);
    assert_eq!(broker.replay("shop").data()["selected"], json!({"summary": [{"n": 1}], "totals": ["12.5"]}));
}

#[test]
fn subscriptions_of_format_2_open() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    assert_typed_subscriptions(&worker_on_buckets(&server, &folder, "buckets-2.json"));
    let folder = Folder::new();
    folder.write("twigcast-data/broker.db", fixture("broker-subscriptions-2.db"));
    assert_typed_subscriptions(&Broker::start(&folder, &[]));
}

#[test]
fn subscriptions_of_format_3_open() {
    let assert_variables = |broker: &Broker| {
        let variables = broker.get("/v1/subscriptions/jugs").ok()["variables"].take();
        assert_eq!(variables, json!({"least": 12.25, "note": "O'Brien", "skus": ["CUP", "JUG"], "wanted": true}));
        broker.publish(ORDER);
        assert_eq!(broker.replay("shop").data()["matches"], json!(["jugs"]));
    };
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    assert_variables(&worker_on_buckets(&server, &folder, "buckets-3.json"));
    let folder = Folder::new();
    folder.write("twigcast-data/broker.db", fixture("broker-subscriptions-3.db"));
    assert_variables(&Broker::start(&folder, &[]));
}

/// The key `a` has been delivered once.
#[test]
fn policies_batches_and_what_is_remembered_open() {
    let assert_policy = |broker: &Broker| {
        let once = broker.get("/v1/subscriptions/once").ok();
        assert_eq!([&once["group"], &once["once_per"], &once["description"]], ["g", "100y", "é"]);
        assert_eq!(once["last_matched"].as_str().map(|time| &time[..10]), Some("2026-12-25"));
        let hook = broker.get("/v1/subscribers/hook").ok();
        assert_eq!([&hook["batch"], &hook["headers"]], [&json!({"size": 7, "wait": "3s"}), &json!({"X-Shop": "***"})]);
        broker.publish("<d k='a'>this jug</d>");
        broker.publish("<d k='b'>that jug</d>");
        let mut events = broker.replay("shop");
        let mut before = std::iter::repeat_with(|| events.data()["selected"]["once"][0]["before"].take());
        assert_eq!(before.find(|before| before != "a ").unwrap(), "that ");
    };
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    assert_policy(&worker_on_buckets(&server, &folder, "buckets-4.json"));
    let folder = Folder::new();
    folder.write("twigcast-data/broker.db", fixture("broker-2.db"));
    assert_policy(&Broker::start(&folder, &["--retention-age", "100y"]));
}

/// Version 0.1.0 refuses any format above 1, and would ignore a member that it does not know.
#[test]
fn a_subscription_has_the_oldest_format_that_can_hold_it() {
    let folder = Folder::new();
    let mut broker = Broker::start(&folder, &[]);
    broker.put("/v1/subscriptions/a", json!({"xpath": "/a", "version": "1.0", "select": "xml"})).ok();
    broker.put("/v1/subscriptions/b", json!({"xpath": "/a", "version": "3.1"})).ok();
    broker.put("/v1/subscriptions/c", json!({"xpath": "/a", "select": "json"})).ok();
    broker.put("/v1/subscriptions/d", json!({"xpath": "/a[b = $b]", "variables": {"b": 1}})).ok();
    broker.process.stop();
    let database = rusqlite::Connection::open(folder.path().join("twigcast-data/broker.db")).unwrap();
    let select = "SELECT group_concat(CAST(fields AS TEXT) ->> 'format' ORDER BY id) FROM subscriptions";
    assert_eq!(database.query_row(select, [], |row| row.get::<_, String>(0)).unwrap(), "1,2,2,3");
}

#[test]
fn the_entries_of_a_data_folder_of_version_0_1_0_keep_their_names() {
    let folder = Folder::new();
    let path = folder.write("twigcast-data/broker.db", fixture("broker-1.db"));
    let select = "SELECT identity || ':' || min(position) FROM state, deliveries WHERE subscriber = 'hook'";
    let name: String = rusqlite::Connection::open(path).unwrap().query_row(select, [], |row| row.get(0)).unwrap();
    let broker = Broker::start(&folder, &["--retention-age", "100y"]);
    assert!(broker.get("/v1/subscribers/hook/feed").text.contains(&format!("<id>urn:twigcast:{name}</id>")));
}

/// The fixture's webhook has confirmed two of three deliveries.
#[test]
fn a_deployment_of_version_0_1_0_carries_on_with_no_replay_and_no_gap() {
    for is_restored in [false, true] {
        let folder = Folder::new();
        let server = NatsServer::start("");
        let operator = server.operator();
        let hook = Hook::start();
        let streams: Value = serde_json::from_slice(&fixture("streams-1.json")).unwrap();
        let streams = || streams.as_object().unwrap().values();
        streams().for_each(|stream| operator.create(stream["config"].clone()));
        // That version named the log after the second in which its stream was created.
        let name_of_log = || {
            let created = humantime::parse_rfc3339(operator.info("TWIGCAST_OUT")["created"].as_str().unwrap()).unwrap();
            let text = format!("TWIGCAST_OUT {}", created.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs());
            let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
            digest.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        let log = if is_restored { "0123456789ab".into() } else { name_of_log() };
        for message in streams().flat_map(|stream| stream["messages"].as_array().unwrap()) {
            let headers = message["headers"].as_object().unwrap().iter();
            let headers = headers
                .map(|(name, value)| (name.parse().unwrap(), value.as_str().unwrap().parse().unwrap()))
                .collect();
            let payload = message["payload"].as_str().unwrap();
            let payload = payload.replace("b5c9eb8a454a", &log).replace("http://127.0.0.1:9", &hook.0.url);
            operator.send(message["subject"].as_str().unwrap(), headers, payload).unwrap();
        }
        if is_restored {
            let snapshot = operator.back_up("TWIGCAST_OUT");
            operator.delete("TWIGCAST_OUT");
            operator.restore(snapshot);
        }

        let worker = server.worker(&folder, &["--allow-private-urls"]);
        hook.gets(&worker, 3..5);
        hook.assert_got(2..5);
        assert_eq!(hook.calls()[0].0, format!("msg_{}_3_hook", name_of_log()));
        assert_eq!(operator.info("TWIGCAST_OUT")["config"]["metadata"]["twigcast.id"], name_of_log());
        assert!(operator.info("TWIGCAST_IN")["config"]["max_bytes"].as_i64() > Some(1 << 30));
        assert_eq!(worker.replay("hook").documents_until(&numbered(4..5)[0]), numbered(0..4));
    }
}

/// Its webhook has set one delivery aside, and its token's subscription is suspended.
#[test]
fn what_was_set_aside_or_suspended_in_format_1_opens() {
    let folder = Folder::new();
    folder.write("twigcast-data/broker.db", fixture("set-aside-and-suspended-1.db"));
    let broker = Broker::start(&folder, &["--retention-age", "100y"]);
    let dead = broker.get("/v1/subscribers/hook/dead").ok()["deliveries"][0].take();
    assert_eq!(
        [&dead["document"], &dead["matches"], &dead["attempts"]],
        [&json!("<d>é</d>"), &json!(["hook"]), &json!(2)]
    );
    assert_eq!(broker.get("/v1/subscribers/hook").ok()["max_attempts"], 2);
    let status = broker.get("/v1/subscribers/heavy").ok()["status"].take();
    assert_eq!([&status["suspended"], &status["notices"][0]["budget"]], [&json!(["all"]), &json!("selection")]);
    assert_eq!(broker.publish("<e/>")["matches"], 0);
}
