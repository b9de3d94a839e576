//! Headers, envelopes, bundles, links and streams in the broker.

use crate::support::{
    Answer, Broker, Folder, Hook, NatsServer, Reply, Site, assert_contains, base64, eventually, gzip,
};
use crate::support::{on_both_back_ends, on_both_back_ends_in, tar, wait_until, zip};
use serde_json::{Value, json};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn post(broker: &Broker, query: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Answer {
    let request = broker.request("POST", &format!("/v1/documents{query}")).body(body.into());
    Answer::to(headers.iter().fold(request, |request, (name, value)| request.header(*name, value.as_bytes())))
}

fn members(broker: &Broker, subscriber: &str, name: &str, count: usize) -> Value {
    broker.replay(subscriber).take(count).map(|event| event[name].clone()).collect()
}

#[test]
fn kept_headers_outlast_a_restart_and_the_archive_and_credentials_are_not_among_them() {
    on_both_back_ends_in(
        &["--store", "--keep-header", "x-*,correlation-id,c*", "--unmatched", "rest"],
        |folder, start| {
            let mut broker = start();
            broker.subscribe("eu", "/d[header('X-Region') = 'eu' and header('cookie') = '' and header('note') = '']");
            let private = [("Cookie", "SECRET"), ("Note", "SECRET"), ("Correlation-Id", "é 7")];
            for region in ["us", "eu"] {
                post(&broker, "", &[&private[..], &[("X-Region", region)]].concat(), "<d/>").ok();
            }
            post(&broker, "", &[("X-Long", &"x".repeat(5000))], "<d/>").assert_problem(413, "kept headers");
            let kept = |region| json!([{"correlation-id": "é 7", "x-region": region}]);
            assert_eq!(members(&broker, "eu", "headers", 1), kept("eu"));
            broker.process.stop();

            let broker = start();
            assert_eq!(
                (members(&broker, "rest", "headers", 1), members(&broker, "rest", "matches", 1)),
                (kept("us"), json!([[]]))
            );
            assert_eq!(members(&broker, "rest", "document", 1), json!(["<d/>"]));
            broker.put("/v1/subscriptions/late", json!({"xpath": "/d[header('x-region') = 'us']", "since": "1d"})).ok();
            assert_eq!(members(&broker, "late", "headers", 1), kept("us"));
            let found = broker.get("/v1/store/query?xpath=header('x-region')").ok();
            assert_eq!(
                (&found["documents"][1]["selected"], &found["documents"][1]["headers"]),
                (&json!(["eu"]), &kept("eu")[0])
            );
            for file in std::fs::read_dir(folder.path().join("twigcast-data")).unwrap() {
                let file = file.unwrap().path();
                assert!(
                    file.ends_with("reserve")
                        || !String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("SECRET")
                );
            }
        },
    );
    Folder::new().run(&["serve", "--keep-header", "Authorization"], "").assert_error("credentials");
}

#[test]
fn a_webhook_is_sent_the_kept_headers_but_none_of_its_own_from_a_publisher() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--keep-header", "*", "--keep-header", "webhook-id", "--allow-private-urls"]);
    let hook = Hook::on(&broker);
    post(&broker, "", &[("SOAPAction", "urn:a"), ("webhook-id", "forged")], crate::support::numbered(0..1).remove(0))
        .ok();
    wait_until("the call", || !hook.calls().is_empty());
    let headers = &hook.0.requests()[0].headers;
    assert!(headers["soapaction"] == "urn:a" && headers["webhook-id"].starts_with("msg_"), "{headers:?}");
}

#[test]
fn a_nats_publisher_has_its_headers_and_its_subject_seen() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let worker = server.worker(&folder, &["--keep-header", "*"]);
    worker
        .subscribe("s", "header('region') = 'eu' and source() = 'twigcast.in.orders' and header('authorization') = ''");
    let mut headers = async_nats::HeaderMap::new();
    [("Region", "eu"), ("Authorization", "SECRET"), ("Twigcast-Note", "own")]
        .into_iter()
        .for_each(|(name, value)| headers.insert(name, value));
    server.operator().send("twigcast.in.orders", headers, "<d/>").unwrap();
    assert_eq!(
        worker.replay("s").data(),
        json!({"id": 1, "matches": ["s"], "document": "<d/>", "headers": {"region": "eu"}})
    );
}

#[test]
fn a_body_may_be_an_envelope_a_bundle_or_a_dump_with_its_ancestors() {
    on_both_back_ends(&["--max-body-size", "1M"], |start| {
        let broker = start();
        broker.subscribe("s", "//d");
        let envelope = json!({"p": ["<d>1</d>", base64(&gzip(br#"{"d": 2}"#))]}).to_string();
        post(&broker, "?unwrap=/p", &[("content-type", "application/json")], envelope).ok();
        let files: [(&str, &[u8]); 2] = [("in/a.xml", b"<d>3</d>"), ("b.txt", b"<d>4</d>")];
        post(&broker, "", &[("content-location", "in.zip")], zip(&files)).ok();
        post(&broker, "?include=*.txt", &[], gzip(&tar(&[("b.txt", files[1].1)]))).ok();
        post(&broker, "?split=//d&keep=/e/h", &[], "<e><h/><x/><d>5</d></e>").ok();
        post(&broker, "?unwrap=/p", &[], "<q/>").assert_problem(400, "unwrap selects nothing");
        post(&broker, "", &[], zip(&[("a.xml", b"<d/>"), ("b.xml", b"<d>")])).assert_problem(400, "in b.xml");
        post(&broker, "", &[], zip(&[("a.xml", &gzip(&vec![b' '; 4 << 20]))])).assert_problem(413, "--max-body-size");
        broker.publish("<d>6</d>");
        let expected = ["<d>1</d>", r#"{"d": 2}"#, "<d>3</d>", "<d>4</d>", "<e><h/><d>5</d></e>", "<d>6</d>"];
        assert_eq!(members(&broker, "s", "document", 6), json!(expected));
        assert_eq!(members(&broker, "s", "source", 4), json!([null, null, "in.zip!in/a.xml", "b.txt"]));
    });
}

#[test]
fn only_the_root_part_of_a_multipart_message_is_matched() {
    let body = b"junk\r\n--b\r\nContent-ID: <1>\r\n\r\n<x/>\xFF\r\n--b\r\nContent-Type: text/xml; charset=latin1\r\nContent-ID: <2>\r\n\r\n<d>\xE9</d>\r\n--b--\r\n";
    let kind = |start| format!("Multipart/Related; start-info=\"a; charset=x\"; boundary=\"b\"; start=\"<{start}>\"");
    on_both_back_ends(&["--store", "--restrict", "s=/d = 'é'"], |start| {
        let broker = start();
        broker.subscribe("s", "/d = 'é'");
        post(&broker, "", &[("content-type", &kind(3))], body).assert_problem(400, "no part with the Content-ID");
        post(&broker, "", &[("content-type", &kind(2))], body).ok();
        let event = broker.replay("s").data();
        assert_eq!((&event["document_base64"], &event["content_type"]), (&json!(base64(body)), &json!(kind(2))));
        broker.put("/v1/subscriptions/late", json!({"xpath": "/d[../d = 'é']", "since": "1d"})).ok();
        assert_eq!(broker.replay("late").data()["document_base64"], event["document_base64"]);
    });
}

#[test]
fn links_are_followed_once_with_the_feeds_headers_and_one_that_fails_is_kept() {
    let is_mended = Arc::new(AtomicBool::new(false));
    let other = Site::start(|_| Reply::new(200, r#"{"d": "far"}"#));
    let (mended, far) = (is_mended.clone(), other.url.clone());
    let site = Site::start(move |request| match &*request.path {
        // Its entries are gone by the time that the link works.
        "/feed" if mended.load(Relaxed) => Reply::new(200, "<rss><channel/></rss>"),
        "/feed" => {
            let items = ["/late", &format!("{far}/x"), "/near", "mailto:x"]
                .map(|link| format!("<item><link>{link}</link></item>"));
            Reply::new(200, format!("<rss><channel>{}</channel></rss>", items.concat()))
        }
        "/late" if !mended.load(Relaxed) => Reply::new(503, ""),
        path => Reply::new(200, format!("<d>{path}&nbsp;</d>")),
    });
    let config = format!(
        "[[subscription]]\nid = 's'\nxpath = '/d'\n[[feed]]\nurl = '{}/feed'\ninterval = '100ms'\nfollow = '/item/link'\n\
         headers = {{ User-Agent = 'desk', X-Key = 'SECRET' }}",
        site.url
    );
    on_both_back_ends_in(&["--config", "c.toml", "--allow-private-urls"], |folder, start| {
        is_mended.store(false, Relaxed);
        folder.write("c.toml", &config);
        let mut broker = start();
        let feed = |broker: &Broker| broker.get("/v1/health").ok()["feeds"][0].take();
        let failing = eventually("the link to fail", || {
            Some(feed(&broker)).filter(|it| it["state"] == "retrying" && it["links"]["waiting"] == 1)
        });
        assert_contains(&failing["error"].to_string(), "/late fails: it answered 503");
        broker.process.stop();
        is_mended.store(true, Relaxed);
        let broker = start();
        let sources = [format!("{}/near", site.url), format!("{}/x", other.url), format!("{}/late", site.url)];
        assert_eq!(members(&broker, "s", "source", 3), json!(sources));
        wait_until("no link to wait", || feed(&broker)["links"]["waiting"] == 0);
    });
    assert!(site.requests().iter().all(|it| it.headers["user-agent"] == "desk" && it.headers["x-key"] == "SECRET"));
    assert!(other.requests().iter().all(|it| it.headers["user-agent"] == "desk" && !it.headers.contains_key("x-key")));

    let folder = Folder::new();
    is_mended.store(false, Relaxed);
    folder.write("c.toml", &config);
    let (asked, broker) = (other.requests().len(), Broker::start(&folder, &["--config", "c.toml"]));
    wait_until("all to be refused", || broker.get("/v1/health").ok()["feeds"][0]["links"]["failing"] == 3);
    assert_contains(&broker.get("/v1/health").text, "--allow-private-urls");
    assert_eq!(other.requests().len(), asked);
}

#[test]
fn a_feed_may_hold_envelopes_or_be_in_one() {
    let site = Site::start(|request| match &*request.path {
        "/entries" => Reply::new(200, "<rss><channel><item><p>&lt;d>1&lt;/d></p></item><item/></channel></rss>"),
        "/wrapped" => Reply::new(200, r#"{"p": "<rss><channel><item><d>2</d></item></channel></rss>"}"#),
        _ => Reply::new(200, format!("<e at='{}'><item><guid>g</guid><d>3</d></item></e>", fastrand::u64(..))),
    });
    let keys = [
        ("entries", "unwrap = '/item/p'"),
        ("wrapped", "unwrap = '/p'\nformat = 'json'"),
        ("dump", "split = '//item'\nkeep_ancestors = true"),
    ];
    let feeds = keys.map(|(path, keys)| format!("[[feed]]\nurl = '{}/{path}'\ninterval = '100ms'\n{keys}\n", site.url));
    let folder = Folder::new();
    folder.write(
        "c.toml",
        format!(
            "[[subscription]]\nid = 's'\nxpath = '/d | /item/d | /e[@at]/item/d'\nselect = 'text'\n{}",
            feeds.concat()
        ),
    );
    let broker = Broker::start(&folder, &["--config", "c.toml"]);
    wait_until("three polls of each", || {
        keys.iter().all(|(path, _)| site.requests().iter().filter(|it| it.path[1..] == **path).count() > 2)
    });
    broker.publish("<d>4</d>");
    let mut texts: Vec<_> = broker.replay("s").take(4).map(|event| event["selected"]["s"][0].to_string()).collect();
    texts.sort();
    assert_eq!(texts, [r#""1""#, r#""2""#, r#""3""#, r#""4""#]);
    assert_contains(&broker.get("/v1/health").text, "an entry was skipped: unwrap selects nothing");
}

#[test]
fn two_streams_with_the_same_ids_deliver_each_document_once() {
    on_both_back_ends_in(&["--config", "c.toml"], |folder, start| {
        let listeners = [(); 2].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let table = |at: usize| {
            format!("[[source]]\nname = 's{at}'\nurl = 'tcp://{}'\nid = '/d/@n'\n", listeners[at].local_addr().unwrap())
        };
        folder.write("c.toml", format!("[[subscription]]\nid = 's'\nxpath = '/d'\n{}{}", table(0), table(1)));
        let broker = start();
        let mut events = broker.replay("s");
        let [mut east, mut west] = [0, 1].map(|at| listeners[at].accept().unwrap().0);
        east.write_all(b"<d n='1'>e</d>\n<d n='1'>again</d><d n='2'>cut").unwrap();
        assert_eq!(events.document(), "<d n='1'>e</d>");
        drop(east);
        west.write_all(b"<d n='1'>w</d>\n<d n='x'><a></d>\n<d n='2'>w</d>").unwrap();
        assert_eq!(events.document(), "<d n='2'>w</d>");
        listeners[0].accept().unwrap().0.write_all(b"<d n='2'>e</d><d>no id</d>").unwrap();
        assert_eq!(events.document(), "<d>no id</d>");
        let body = |name| {
            eventually("what is set aside", || {
                broker.get(&format!("/v1/sources/{name}/dead")).json["messages"][0]["body"].as_str().map(String::from)
            })
        };
        assert_eq!([body("s0").trim(), body("s1").trim()], ["<d n='2'>cut", "<d n='x'><a></d>"]);
    });
}
