use crate::support::{Answer, Broker, Folder, finish, wait_until};
use std::collections::BTreeMap;
use std::sync::Mutex;

const END: &str = "<a end=''/>";

#[test]
fn every_acknowledged_document_is_replayed_once_and_in_order_after_kills() {
    let folder = Folder::new();
    let acknowledged = Mutex::new(BTreeMap::new());
    let mut broker = Broker::start(&folder, &["--store"]);
    let mut sent = [0; 8];
    broker.subscribe("all", "/a");
    for round in 1..=5 {
        let api = broker.clone();
        std::thread::scope(|scope| {
            for (publisher, next) in sent.iter_mut().enumerate() {
                let api = &api;
                let acknowledged = &acknowledged;
                // The document that a kill cut off is sent again, under its key.
                scope.spawn(move || {
                    let document = |n| format!("<a p='{publisher}' n='{n}'/>");
                    while let Ok(answer) = Answer::try_to(api.keyed(&document(*next), document(*next))) {
                        assert!(
                            acknowledged
                                .lock()
                                .unwrap()
                                .insert(answer.ok()["id"].as_u64().unwrap(), document(*next))
                                .is_none()
                        );
                        *next += 1;
                    }
                });
            }
            wait_until("some load", || acknowledged.lock().unwrap().len() > round * 300);
            broker.process.kill();
        });
        broker = Broker::start(&folder, &["--store"]);
    }
    let mut acknowledged = acknowledged.into_inner().unwrap();
    for document in sent.iter().enumerate().map(|(publisher, n)| format!("<a p='{publisher}' n='{n}'/>")) {
        acknowledged
            .insert(Answer::to(broker.keyed(&document, document.clone())).ok()["id"].as_u64().unwrap(), document);
    }
    broker.publish(END);
    assert_eq!(broker.replay("all").documents_until(END), acknowledged.values().cloned().collect::<Vec<_>>());
    assert_eq!(broker.process.stop(), Some(0));
    let archived = folder.run(&["store", "query", "twigcast-data/store.db", "/a[@p]", "--count"], "").ok();
    assert_eq!(archived.out.trim(), acknowledged.len().to_string());
}

#[test]
fn a_repeated_idempotency_key_delivers_once() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.subscribe("all", "/a");
    let requests =
        [(); 16].map(|()| broker.keyed("k", "<a/>")).map(|request| std::thread::spawn(|| Answer::to(request).ok()));
    let receipts = requests.map(|thread| thread.join().unwrap());
    assert!(receipts.iter().all(|receipt| *receipt == receipts[0]));
    Answer::to(broker.keyed("k", "<a>other</a>")).assert_problem(422, "Idempotency-Key");
    broker.publish(END);
    assert_eq!(broker.replay("all").documents_until(END), ["<a/>"]);
}

#[test]
fn a_reader_behind_retention_is_told_of_the_gap() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--retention-size", "64K"]);
    broker.subscribe("all", "/a");
    (0..40).for_each(|_| drop(broker.publish(format!("<a>{}</a>", "x".repeat(10_000)))));
    wait_until("a gap", || broker.events("/v1/subscribers/all/events?after=1").data()["gap"] == true);
    assert!(broker.replay("all").data()["id"].as_u64().unwrap() > 2);
}

#[test]
fn a_file_that_cannot_grow_refuses_documents_and_loses_none() {
    let folder = Folder::new();
    let mut limited = std::process::Command::new("sh");
    limited.current_dir(folder.path()).args([
        "-c",
        "ulimit -f 2000; exec \"$0\" serve --listen 127.0.0.1:0",
        env!("CARGO_BIN_EXE_twigcast"),
    ]);
    let broker = Broker::of(limited);
    broker.subscribe("all", "/a");
    let document = |n| format!("<a n='{n}'>{}</a>", "x".repeat(50_000));
    let (accepted, refusal) = (0..1000)
        .map(|n| (n, broker.send("POST", "/v1/documents", document(n))))
        .find(|sent| sent.1.status != 200)
        .unwrap();
    refusal.assert_problem(503, "cannot be written");
    assert_eq!(broker.replay("all").document(), document(0));
    drop(broker);
    let broker = Broker::start(&folder, &[]);
    broker.publish(END);
    assert!(broker.replay("all").documents_until(END) == (0..accepted).map(document).collect::<Vec<_>>());
}

#[test]
fn a_full_disk_answers_507_and_the_broker_carries_on_once_there_is_room() {
    // A disk that really fills needs privileges to mount. SQLite gives the same error, SQLITE_FULL,
    // to an insert into a table that has used its last row id, so triggers make such inserts.
    const FILL: &str = "
        CREATE TABLE exhausted (id INTEGER PRIMARY KEY AUTOINCREMENT);
        INSERT INTO exhausted VALUES (9223372036854775807);
        CREATE TRIGGER on_log BEFORE INSERT ON log BEGIN INSERT INTO exhausted VALUES (NULL); END;
        CREATE TRIGGER on_subscriptions BEFORE INSERT ON subscriptions BEGIN INSERT INTO exhausted VALUES (NULL); END;";
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.subscribe("all", "/a");
    broker.publish("<a n='before'/>");
    let file = rusqlite::Connection::open(folder.path().join("twigcast-data/broker.db")).unwrap();
    file.execute_batch(FILL).unwrap();

    let refusal = Answer::to(broker.keyed("k", "<a n='retried'/>"));
    refusal.assert_problem(507, "disk is full");
    assert_eq!(refusal.json["cause"], "disk-full");
    assert_eq!(refusal.headers["retry-after"], "1");
    broker.put("/v1/subscriptions/new", serde_json::json!({"xpath": "/a"})).assert_problem(507, "disk is full");
    broker.get("/v1/subscriptions/new").assert_problem(404, "no subscription new");
    assert_eq!(broker.replay("all").document(), "<a n='before'/>");

    file.execute_batch("DROP TRIGGER on_log; DROP TRIGGER on_subscriptions;").unwrap();
    Answer::to(broker.keyed("k", "<a n='retried'/>")).ok();
    broker.publish(END);
    assert_eq!(broker.replay("all").documents_until(END), ["<a n='before'/>", "<a n='retried'/>"]);
}

#[test]
fn two_brokers_cannot_share_a_folder() {
    let folder = Folder::new();
    let _first = Broker::start(&folder, &[]);
    finish(Broker::command(&folder, &[]), b"").assert_error("another broker");
}

#[test]
fn sigterm_ends_streams_and_exits_cleanly() {
    let folder = Folder::new();
    let mut broker = Broker::start(&folder, &[]);
    let mut events = broker.replay("nobody");
    assert_eq!((broker.process.stop(), events.next()), (Some(0), None));
}

#[test]
fn rare_and_frequent_subscribers_resume_from_any_position() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.send("POST", "/v1/subscriptions", "frequent: /a[@n mod 5 > 0]\nrare: /a[@n mod 700 = 1]").ok();
    let document = |n: usize| format!("<a n='{n}'/>");
    broker
        .send("POST", "/v1/documents?split=/r/a", format!("<r>{}</r>", (1..=3501).map(document).collect::<String>()))
        .ok();
    for after in [0, 1, 320, 321, 700, 3500] {
        let read = |name| {
            broker.events(&format!("/v1/subscribers/{name}/events?after={after}")).documents_until(&document(3501))
        };
        assert_eq!(read("frequent"), (after + 1..3501).filter(|n| n % 5 > 0).map(document).collect::<Vec<_>>());
        assert_eq!(read("rare"), (after + 1..3501).filter(|n| n % 700 == 1).map(document).collect::<Vec<_>>());
    }
}

#[test]
fn a_reader_that_reconnects_after_every_event_misses_and_repeats_nothing() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let document = |n| format!("<a n='{n}'/>");
    broker.subscribe("all", "/a");
    std::thread::scope(|scope| {
        scope.spawn(|| (0..500).for_each(|n| drop(broker.publish(document(n)))));
        (0..500).fold(0, |after, n| {
            let mut events = broker.events(&format!("/v1/subscribers/all/events?after={after}"));
            assert_eq!(events.document(), document(n));
            events.last_id
        });
    });
}
