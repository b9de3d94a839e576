//! XPath 3.1, JSON selections and warnings, by each way in and out of the program.

use crate::nats::runtime;
use crate::support::{Broker, Folder, Hook, NatsServer, assert_contains, header, read_stream, wait_until};
use serde_json::{Value, json};

const INVOICE: &str = "<invoice id='7'><due>2026-03-01</due><paid>false</paid><total>12.5</total></invoice>";
const DUE: &str = "/invoice[due > '2026-01-01']";
const SUMMARY: &str = "/invoice ! map { 'id': string(@id), 'total': number(total) }";

fn summary() -> Value {
    json!([{"id": "7", "total": 12.5}])
}

#[test]
fn the_version_is_chosen_by_option_declaration_or_field() {
    let folder = Folder::new();
    folder.write("s/a.xpath", format!("before: {DUE}\ndeclare xpath version \"3.1\"\nafter: {DUE}\n"));
    let table = |id: &str, version: &str| format!("[[subscription]]\nid = '{id}'\nxpath = \"{DUE}\"\n{version}\n");
    let tables = [table("old", "version = '1.0'"), table("new", "version = '3.1'"), table("plain", "")];
    folder.write("s/b.toml", tables.concat());
    assert_eq!(folder.run(&["filter", "-s", "s"], INVOICE).ok().out, "-\tafter new\n");
    let all = folder.run(&["filter", "-s", "s", "-e", DUE, "--xpath-version", "3.1"], INVOICE).ok();
    assert_eq!(all.out, "-\tbefore after new plain e-1\n");
    folder.run(&["filter", "-e", DUE, "--xpath-version", "2.5"], INVOICE).assert_error("3.1");
}

#[test]
fn xpath_1_0_warns_of_what_cannot_be_meant() {
    let folder = Folder::new();
    for (xpath, advice) in [(DUE, "translate(due, '-', '') > 20260101"), ("/invoice[paid = false()]", "paid = 'false'")]
    {
        for command in [&["check", "-e", xpath][..], &["explain", xpath], &["filter", "-e", xpath]] {
            let ran = folder.run(command, INVOICE);
            assert_ne!(ran.status, 2, "{ran:?}");
            assert_contains(&ran.err, advice);
        }
        assert_eq!(folder.run(&["filter", "--xpath-version", "3.1", "-e", xpath], INVOICE).ok().err, "");
    }
    for xpath in
        ["/a[b eq 1]", "for $x in /a return $x", "/a[b = (1, 2)]", "/a[xs:date(b)]", "tokenize(/a)", "/a || /b"]
    {
        folder.run(&["check", "-e", xpath], "").assert_error("--xpath-version 3.1");
    }
}

#[test]
fn explain_counts_a_union_and_blames_the_comparison() {
    let folder = Folder::new();
    folder.write("in.xml", INVOICE);
    let union = folder.run(&["explain", "/invoice/due | /invoice/paid | /invoice/due", "in.xml"], "").ok().out;
    let last_row = union.lines().rfind(|line| line.contains('|')).unwrap();
    assert_eq!(last_row.split_whitespace().next(), Some("2"), "{union}");
    assert_contains(folder.run(&["explain", DUE, "in.xml"], "").out.lines().last().unwrap(), "never holds");
}

#[test]
fn what_reaches_outside_the_document_is_refused_by_name() {
    let folder = Folder::new();
    for name in ["doc", "unparsed-text", "collection", "environment-variable", "format-integer", "json-doc"] {
        folder.run(&["check", "--xpath-version", "3.1", "-e", &format!("{name}('a')")], "").assert_error(name);
    }
}

#[test]
fn a_dynamic_error_is_no_match_and_no_fault_of_the_run() {
    let args = ["filter", "--xpath-version", "3.1", "--json", "--stats", "-e", "/*[xs:date(total)]", "-e", DUE];
    let ran = Folder::new().run(&args, INVOICE).ok();
    let line = &ran.json_lines()[0];
    assert_eq!(line["matches"], json!(["e-2"]));
    assert_contains(line["failed"]["e-1"].as_str().unwrap(), "FORG0001");
    assert_eq!((&ran.stats()["errors"], &ran.stats()["dynamic_errors"]), (&json!(0), &json!(1)));
}

#[test]
fn the_filter_and_the_archive_select_json() {
    let folder = Folder::new();
    let options = ["--xpath-version", "3.1", "--select", "json"];
    let filtered = folder.run(&[&["filter", "-e", SUMMARY, "--store", "db"], &options[..]].concat(), INVOICE).ok();
    assert_eq!(filtered.json_lines()[0]["selected"]["e-1"], summary());
    let queried = folder.run(&[&["store", "query", "db", SUMMARY, "--json"], &options[..]].concat(), "").ok();
    assert_eq!(queried.json_lines(), [json!({"doc": 1, "selected": summary()})]);
}

fn assert_json_goes_out(broker: &Broker) {
    let hook = Hook::start();
    broker.put("/v1/subscriptions/hook", json!({"xpath": SUMMARY, "version": "3.1", "select": "json"})).ok();
    broker.put("/v1/subscribers/hook", json!({"webhook": hook.0.url})).ok();
    let query = [("xpath", SUMMARY), ("version", "3.1"), ("select", "json")];
    let with_query = |path| {
        let url = reqwest::Url::parse_with_params(&broker.url, query).unwrap();
        format!("{path}?{}", url.query().unwrap())
    };
    let mut inline = broker.events(&with_query("/v1/events"));
    broker.publish(INVOICE);

    assert_eq!(broker.replay("hook").data()["selected"]["hook"], summary());
    assert_eq!(inline.data()["selected"].as_object().unwrap().values().next(), Some(&summary()));
    wait_until("the call", || !hook.0.requests().is_empty());
    assert_eq!(serde_json::from_str::<Value>(&hook.0.requests()[0].body).unwrap()["selected"]["hook"], summary());
    assert_contains(&broker.get("/v1/subscribers/hook/feed").text, "12.5");
    let archived = || broker.get(&with_query("/v1/store/query")).ok()["documents"][0]["selected"].clone();
    wait_until("the archive", || archived() == summary());
}

#[test]
fn the_embedded_broker_sends_json_every_way() {
    let folder = Folder::new();
    assert_json_goes_out(&Broker::start(&folder, &["--store", "--allow-private-urls"]));
}

#[test]
fn a_worker_sends_json_every_way() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let worker = server.worker(&folder, &["--store", "--allow-private-urls"]);
    assert_json_goes_out(&worker);
    let sent = runtime().block_on(async { read_stream(&server.connect().await.1, "TWIGCAST_OUT", 2).await });
    let message = sent.iter().find(|message| message.subject.as_str() == "twigcast.out.hook").unwrap();
    assert_eq!(serde_json::from_str::<Value>(header(message, "Twigcast-Selected")).unwrap()["hook"], summary());
}

#[test]
fn the_broker_warns_and_keeps_each_version() {
    let folder = Folder::new();
    let mut broker = Broker::start(&folder, &[]);
    let old = broker.put("/v1/subscriptions/old", json!({"xpath": DUE})).ok();
    assert_contains(old["warnings"][0]["message"].as_str().unwrap(), "never holds");
    assert_eq!(broker.put("/v1/subscriptions/new?version=3.1", json!({"xpath": DUE})).ok().get("warnings"), None);
    broker.put("/v1/subscriptions/bad", json!({"xpath": "/*[xs:date(total)]", "version": "3.1"})).ok();
    broker.put("/v1/subscriptions/x", json!({"xpath": "/a[b eq 1]"})).assert_problem(400, "3.1");
    broker.process.stop();

    // A new default does not change what was stored.
    let broker = Broker::start(&folder, &["--xpath-version", "3.1"]);
    assert_eq!(broker.send("POST", "/v1/match", INVOICE).ok()["matches"], json!(["new"]));
    assert_contains(broker.publish(INVOICE)["failed"]["bad"].as_str().unwrap(), "FORG0001");
}
