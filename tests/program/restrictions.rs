//! `--restrict`: what a subscriber may not get reaches it by no way out.

use crate::support::{Broker, Folder, Hook, NatsServer, Reply, Site, on_both_back_ends_in, read_stream, wait_until};
use serde_json::json;

const TOKENS: &str = "token = ['admin=root', 'subscribe:eu=eu', 'subscribe:all=all']\n";
const RESTRICTION: &str = r#"restrict = ["eu=/*[contains('de, fr', @to)]"]"#;
const ARGS: [&str; 6] = ["--config", "config", "--store", "--allow-private-urls", "--webhook-retry", "10ms"];
const ADMITTED: &str = "<d to='fr'/>";
const WITHHELD: &str = "<d to='us'>secret</d>";

/// Of all that the subscriber can ask for, the answers that hold the withheld document.
fn leaks(broker: &Broker, id: &serde_json::Value) -> Vec<String> {
    let document = format!("/v1/store/documents/{id}");
    let paths = [
        "/v1/subscribers/eu/feed",
        "/v1/subscribers/eu/dead",
        "/v1/store/query?xpath=/*",
        "/v1/store/search?words=secret",
        &document,
    ];
    let leaks = |path: &&str| broker.with_token("eu").get(path).text.contains("secret");
    paths.into_iter().filter(leaks).map(String::from).collect()
}

#[test]
fn a_restricted_subscriber_gets_only_what_also_matches() {
    on_both_back_ends_in(&ARGS, |folder, start| {
        folder.write("config", [TOKENS, RESTRICTION].concat());
        let broker = start();
        let [admin, eu, all] = ["root", "eu", "all"].map(|token| broker.with_token(token));
        let hook = Hook::start();
        eu.subscribe("eu", "/*");
        all.subscribe("all", "/*");
        eu.put("/v1/subscribers/eu", json!({"webhook": hook.0.url})).ok();
        let mut inline = eu.events("/v1/events?xpath=/*");
        let id = admin.publish(WITHHELD)["id"].take();
        admin.publish(ADMITTED);
        assert_eq!(all.replay("all").documents_until(ADMITTED), [WITHHELD]);
        assert_eq!(inline.document(), ADMITTED);
        wait_until("the call", || !hook.calls().is_empty());
        assert_eq!(hook.calls()[0].1, ADMITTED);
        assert_eq!(eu.send("POST", "/v1/match", WITHHELD).ok()["matches"], json!([]));

        admin.put("/v1/subscriptions/past", json!({"xpath": "/*", "subscriber": "eu", "since": "1h"})).ok();
        let events: Vec<_> =
            eu.replay("eu").take(2).map(|event| json!([event["matches"], event["document"]])).collect();
        assert_eq!(events, [json!([["eu"], ADMITTED]), json!([["past"], ADMITTED])]);
        assert_eq!(leaks(&broker, &id), Vec::<String>::new());
    });
}

#[test]
fn a_new_restriction_also_holds_for_what_is_already_stored() {
    on_both_back_ends_in(&ARGS, |folder, start| {
        folder.write("config", TOKENS);
        let broker = start();
        let [admin, eu] = ["root", "eu"].map(|token| broker.with_token(token));
        let hook = Hook(Site::start(|request| Reply::new(if request.body.contains("secret") { 500 } else { 200 }, "")));
        eu.subscribe("eu", "/*");
        eu.put("/v1/subscribers/eu", json!({"webhook": hook.0.url, "max_attempts": 1})).ok();
        let id = admin.publish(WITHHELD)["id"].take();
        wait_until("every way out", || leaks(&broker, &id).len() == 5);

        folder.write("config", [TOKENS, RESTRICTION].concat());
        broker.reload("reloaded the files");
        assert_eq!(leaks(&broker, &id), Vec::<String>::new());
        eu.send("POST", "/v1/subscribers/eu/dead/retry", "").ok();
        eu.put("/v1/subscribers/eu", json!({"position": 0})).ok();
        admin.publish(ADMITTED);
        assert_eq!(eu.replay("eu").document(), ADMITTED);
        wait_until("the next call", || hook.calls().len() > 1);
        assert_eq!(hook.calls()[1].1, ADMITTED);
    });
}

#[test]
fn the_subscribers_nats_subject_is_restricted_too() {
    let folder = Folder::new();
    folder.write("config", [TOKENS, RESTRICTION].concat());
    let server = NatsServer::start("");
    let worker = server.worker(&folder, &ARGS);
    worker.with_token("eu").subscribe("eu", "/*");
    [WITHHELD, ADMITTED].iter().for_each(|document| drop(worker.with_token("root").publish(*document)));
    let first =
        crate::nats::runtime().block_on(async { read_stream(&server.connect().await.1, "TWIGCAST_OUT", 1).await });
    assert_eq!(first[0].payload, ADMITTED);
}

#[test]
fn a_bad_restriction_is_refused_at_the_start() {
    let folder = Folder::new();
    for (given, fault) in [("/d[@a = 1]", "NAME=XPATH"), ("s=/d[", "--restrict s"), ("twice=/e", "twice twice")] {
        folder.run(&["serve", "--restrict", "twice=/d", "--restrict", given], "").assert_error(fault);
    }
}

/// A lenient reader would overrule this label, and see an `é` where the matcher and the subscriber see two letters.
#[test]
fn a_restriction_reads_a_document_as_the_matcher_did() {
    let folder = Folder::new();
    folder.write("config", [TOKENS, r#"restrict = ["eu=/*[@to = 'é']"]"#].concat());
    let broker = Broker::start(&folder, &ARGS);
    let [admin, eu] = ["root", "eu"].map(|token| broker.with_token(token));
    eu.subscribe("eu", "/*");
    let id = admin.publish("<?xml version='1.0' encoding='ISO-8859-1'?><d to='é'>secret</d>")["id"].take();
    admin.publish("<d to='é'/>");
    assert_eq!(eu.replay("eu").document(), "<d to='é'/>");
    assert_eq!(leaks(&broker, &id), [""; 0]);
}
