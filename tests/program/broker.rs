use crate::support::{Answer, Broker, Events, Folder, Process, assert_contains, command, gzip, wait_until};
use rustix::process::Signal;
use serde_json::json;
use std::io::{Read, Write};

#[test]
fn a_subscriber_gets_each_document_once_with_the_ids_that_matched() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    for (id, xpath) in [("big", "/order[total > 100]"), ("any", "/order"), ("never", "/invoice")] {
        assert_eq!(
            broker.put(&format!("/v1/subscriptions/{id}"), json!({"xpath": xpath, "subscriber": "shop"})).status,
            201
        );
    }
    broker.put("/v1/subscriptions/totals", json!({"xpath": "//total", "select": "text"})).ok();
    let mut shop = broker.events("/v1/subscribers/shop/events");
    let document = "<order>\n\ndata: x\r<total>250</total></order>";
    assert_eq!(broker.send("POST", "/v1/match", "<invoice/>").ok(), json!({"matches": ["never"]}));
    let receipt = broker.publish(document);
    assert_eq!(receipt["matches"], 3);
    assert_eq!(shop.data(), json!({"id": receipt["id"], "matches": ["big", "any"], "document": document}));
    assert_eq!(
        broker.replay("totals").data(),
        json!({"id": receipt["id"], "matches": ["totals"], "selected": {"totals": ["250"]}})
    );

    assert_eq!(broker.send("DELETE", "/v1/subscriptions/big", "").status, 204);
    broker.get("/v1/subscriptions/big").assert_problem(404, "big");
    broker.publish(document);
    let resumed = broker.request("GET", "/v1/subscribers/shop/events?after=0").header("Last-Event-ID", shop.last_id);
    assert_eq!(Events::open(resumed).data()["matches"], json!(["any"]));
    assert_contains(&broker.get("/metrics").text, "twigcast_documents_total 2");
}

#[test]
fn an_inline_subscription_lasts_as_long_as_its_connection() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let mut events = broker.events("/v1/events?xpath=/p:a&ns=p=urn:p");
    broker.publish("<a/>");
    broker.publish("<a xmlns='urn:p'/>");
    assert_eq!(events.document(), "<a xmlns='urn:p'/>");
    drop(events);
    wait_until("the subscription to end", || broker.publish("<a xmlns='urn:p'/>")["matches"] == 0);
}

#[test]
fn a_bulk_load_is_all_or_nothing_and_lists_in_pages() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let list: String = (0..25).map(|n| format!("s{n}: /a[@n = {n}]\n")).collect();
    broker.send("POST", "/v1/subscriptions", format!("{list}bad: /a[")).assert_problem(400, "26");
    assert_eq!(broker.publish("<a n='3'/>")["matches"], 0);
    assert_eq!(broker.send("POST", "/v1/subscriptions", list).ok()["loaded"], 25);
    let mut ids = std::collections::BTreeSet::new();
    let mut page = broker.get("/v1/subscriptions?limit=10").ok();
    loop {
        ids.extend(page["subscriptions"].as_array().unwrap().iter().map(|found| found["id"].to_string()));
        let Some(next) = page["next"].as_str() else { break };
        page = broker.get(&format!("/v1/subscriptions?limit=10&after={next}")).ok();
    }
    assert_eq!(ids.len(), 25);
}

#[test]
fn bodies_may_be_gzipped_in_a_charset_or_split() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--max-body-size", "64K"]);
    broker.subscribe("s", "/a[. = 'é']");
    let post = |name, value, body: &[u8]| {
        Answer::to(broker.request("POST", "/v1/documents").header(name, value).body(body.to_vec()))
    };
    assert_eq!(post("Content-Encoding", "gzip", &gzip("<a>é</a>".as_bytes())).ok()["matches"], 1);
    assert_eq!(post("Content-Type", "text/xml; charset=iso-8859-1", b"<a>\xe9</a>").ok()["matches"], 1);
    assert_eq!(broker.send("POST", "/v1/documents?split=/r/a", "<r><a>é</a><a/><a>é</a></r>").ok()["matches"], 2);
    assert!(broker.replay("s").take(4).all(|event| event["document"] == "<a>é</a>"));
    post("Content-Encoding", "gzip", &gzip(&[b' '; 1 << 20])).assert_problem(413, "--max-body-size");
    post("Content-Encoding", "br", b"<a/>").assert_problem(415, "gzip");
}

#[test]
fn bad_requests_get_problem_documents() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let malformed = broker.send("POST", "/v1/documents", "<a>\n<b></a>");
    malformed.assert_problem(400, "b");
    assert_eq!(malformed.json["line"], 2);
    broker.put("/v1/subscriptions/x", json!({"xpath": "/a["})).assert_problem(400, "x, column 4: expected");
    broker.put("/v1/subscriptions/x", json!({"xpth": "/a"})).assert_problem(400, "xpth");
    broker.put("/v1/subscriptions/a.b", json!({"xpath": "/a"})).assert_problem(400, "a.b");
    broker.get("/v1/subscribers/x/events?after=soon").assert_problem(400, "after");
    broker.get("/v1/store/query?xpath=/a").assert_problem(404, "--store");
    broker.send("POST", "/v1/documents?spilt=/a/b", "<a/>").assert_problem(400, "spilt");
    broker.get("/v2").assert_problem(404, "openapi");
}

#[test]
fn a_stalled_upload_is_cut_off() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--upload-timeout", "200ms"]);
    let mut stream = std::net::TcpStream::connect(broker.address()).unwrap();
    let mut answer = String::new();
    write!(stream, "POST /v1/documents HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n<a>").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
}

#[test]
fn a_full_queue_refuses_documents_until_it_has_room_again() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--max-queue-size", "8K", "--upload-timeout", "1h"]);
    broker.subscribe("s", "/a");
    let first = format!("<a>{}</a>", "x".repeat(6000));
    let second = format!("<a>{}</a>", "y".repeat(6000));
    // An upload that lacks its last byte holds its room for as long as the test likes.
    let mut upload = std::net::TcpStream::connect(broker.address()).unwrap();
    let head = format!(
        "POST /v1/documents HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {}",
        first.len()
    );
    write!(upload, "{head}\r\n\r\n{}", first.strip_suffix('>').unwrap()).unwrap();
    wait_until("the upload to take its room", || broker.get("/metrics").text.contains("twigcast_queue_bytes 6144\n"));

    let refusal = broker.send("POST", "/v1/documents", second.clone());
    refusal.assert_problem(503, "--max-queue-size");
    assert_eq!(refusal.json["cause"], "overload");
    assert_eq!(refusal.headers["retry-after"], "1");
    assert_contains(&broker.get("/metrics").text, "twigcast_errors_total{cause=\"overload\"} 1\n");

    let mut answer = String::new();
    upload.write_all(b">").unwrap();
    upload.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    wait_until("the room to be given back", || broker.get("/metrics").text.contains("twigcast_queue_bytes 0\n"));
    broker.publish(second.clone());
    broker.publish("<a/>");
    assert!(broker.replay("s").documents_until("<a/>") == [first, second]);
}

#[test]
fn metrics_keep_their_names_and_labels() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.subscribe("s", "/a");
    broker.publish("<a/>");
    broker.get("/v2").assert_problem(404, "no such route");
    let text = broker.get("/metrics").text;
    let counters = "archived_total dead_letters_total deliveries_total document_bytes_total documents_total dropped_total \
                    errors_total feed_entries_total matches_total webhook_deliveries_total";
    let gauges = "commit_queue_bytes dfa_cache_bytes dfa_fallback_steps dfa_states event_streams log_bytes queue_bytes \
                  subscriptions webhooks_failing";
    for (kind, names) in [("counter", counters), ("gauge", gauges), ("summary", "filter_seconds publish_seconds")] {
        names.split(' ').for_each(|name| assert_contains(&text, &format!("# TYPE twigcast_{name} {kind}\n")));
    }
    for sample in [
        "document_bytes_total 4\n",
        "subscriptions 1\n",
        "errors_total{cause=\"not-found\"} 1\n",
        "filter_seconds{quantile=\"0.999\"} ",
        "publish_seconds_count 1\n",
    ] {
        assert_contains(&text, &format!("\ntwigcast_{sample}"));
    }
    assert_eq!(broker.get("/v1/status").ok()["errors"], json!({"not-found": 1}));
}

#[test]
fn files_are_read_again_on_sighup_unless_they_are_bad() {
    let folder = Folder::new();
    folder.write("s.xpath", "old: /a");
    let mut broker = Broker::start(&folder, &["-s", "s.xpath"]);
    for (text, logged) in [("new: /a", "reloaded the files"), ("newer: /a[", "s.xpath:1")] {
        folder.write("s.xpath", text);
        broker.process.signal(Signal::HUP);
        broker.process.word_after(logged);
        assert_eq!(broker.send("POST", "/v1/match", "<a/>").ok()["matches"], json!(["new"]));
    }
}

#[test]
fn the_archive_answers_queries_and_catches_new_subscriptions_up() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store"]);
    broker.subscribe("all", "/a");
    let ids = ["<a n='1'/>", "<b/>", "<a n='2'/>"].map(|document| broker.publish(document)["id"].clone());
    let found = broker.get("/v1/store/query?xpath=/*[@n=2]/@n").ok();
    assert_eq!((&found["documents"][0]["doc"], &found["documents"][0]["selected"]), (&ids[2], &json!(["2"])));
    assert_eq!(broker.get(&format!("/v1/store/documents/{}", ids[0])).text, "<a n='1'/>");
    broker.get(&format!("/v1/store/documents/{}", ids[1])).assert_problem(404, "no such");
    broker.put("/v1/subscriptions/late", json!({"xpath": "/a[@n > 1]", "since": "1h"})).ok();
    broker.publish("<a n='3'/>");
    assert_eq!(broker.replay("late").documents_until("<a n='3'/>"), ["<a n='2'/>"]);
}

#[test]
fn a_subscribers_feed_is_well_formed_whatever_was_published() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.subscribe("s", "/*");
    broker.publish("<item><title>a &lt;/title> ]]&gt; &amp; b</title></item>");
    let args = ["filter", "--default-ns", "http://www.w3.org/2005/Atom", "--select", "text", "-e", "/feed/entry/title"];
    let titles = folder.run(&args, broker.get("/v1/subscribers/s/feed").text).ok().json_lines();
    assert_eq!(titles[0]["selected"]["e-1"], json!(["a </title> ]]> & b"]));
}

#[test]
fn pub_and_sub_talk_to_the_broker() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let mut reader = Process::start(command(&folder, &["sub", "--url", &broker.url, "/a[@n = 2]"]));
    wait_until("the subscription", || broker.get("/v1/status").ok()["subscriptions"] == 1);
    folder.run(&["pub", "--url", &broker.url, "--concat"], "<a n='1'/><a n='2'/>").ok();
    reader.word_after("<a n='2'/>");
    assert!(!reader.log().contains("n='1'"));
    folder.run(&["pub", "--url", &broker.url], "<a>").assert_error("line 1, column 4");
}

#[test]
fn the_last_subscription_can_leave_the_config() {
    let folder = Folder::new();
    folder.write("c.toml", "");
    let broker = Broker::start(&folder, &["--config", "c.toml"]);
    for (config, matches) in [("[[subscription]]\nid = 'c'\nxpath = '/a'", 1), ("", 0)] {
        folder.write("c.toml", config);
        broker.process.signal(Signal::HUP);
        wait_until("the reload", || broker.publish("<a/>")["matches"] == matches);
    }
}

#[test]
fn a_mistyped_parameter_is_refused() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store"]);
    for (method, path) in [
        ("GET", "/v1/subscribers/s/events?afer=0"),
        ("GET", "/v1/events?xpath=/a&afer=0"),
        ("GET", "/v1/subscriptions?afer=0"),
        ("GET", "/v1/store/query?xpath=/a&afer=0"),
        ("POST", "/v1/subscriptions?afer=0"),
        ("POST", "/v1/documents?afer=0"),
    ] {
        broker.send(method, path, "").assert_problem(400, "afer is no parameter");
    }
}
