//! What gateways, proxies, orchestrators, browsers and JetStream do that is easily overlooked.

use crate::support::*;
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const PRIVATE: &str = "--allow-private-urls";

#[test]
fn pub_and_sub_know_a_sign_in_page_from_a_broker() {
    let site = Site::start(|request| match &*request.path {
        "/sign-in" => Reply::new(200, "<html>Please sign in</html>"),
        _ => Reply::new(302, "").with("Location", "/sign-in"),
    });
    for words in [&["pub"][..], &["sub", "/d"]] {
        Folder::new().run(&[words, &["--url", &site.url]].concat(), "<d/>").assert_error("not a twigcast broker");
    }
}

#[test]
fn pub_obeys_retry_after_and_keeps_loopback_from_a_proxy() {
    let has_refused = AtomicBool::new(false);
    let site = Site::start(move |_| match has_refused.swap(true, SeqCst) {
        false => Reply::new(429, "").with("Retry-After", 1),
        true => Reply::new(200, r#"{"id": 1}"#),
    });
    let (proxy, folder) = (Site::start(|_| Reply::new(502, "")), Folder::new());
    let mut publishing = command(&folder, &["pub", "--url", &site.url, "--token", "secret"]);
    publishing
        .env("HTTP_PROXY", &proxy.url)
        .env("http_proxy", &proxy.url)
        .env_remove("NO_PROXY")
        .env_remove("no_proxy");
    finish(publishing, b"<d/>").ok();
    let requests = site.requests();
    assert!(proxy.requests().is_empty() && (requests[1].time - requests[0].time).as_secs() >= 1);
}

#[test]
fn a_url_is_read_without_root_certificates_and_its_password_is_not_kept() {
    let (site, folder) = (Site::start(|_| Reply::new(200, "<d/>")), Folder::new());
    let mut adding = command(&folder, &["store", "add", "s.db", &site.url.replace("//", "//jo:SECRET@")]);
    adding.env("SSL_CERT_FILE", folder.write("none.pem", "")).env("SSL_CERT_DIR", folder.path().join("none"));
    let added = finish(adding, b"").ok();
    assert!(site.requests()[0].headers.contains_key("authorization"));
    assert!(!(added.out + &added.err + &String::from_utf8_lossy(&folder.read("s.db"))).contains("SECRET"));
}

#[test]
fn a_webhook_keeps_its_connection_and_hides_its_password() {
    let (sender, threads) = std::sync::mpsc::channel();
    let hook = Hook(Site::start(move |_| {
        sender.send(std::thread::current().id()).unwrap();
        Reply::new(200, vec![b'x'; 100_000])
    }));
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[PRIVATE]);
    broker.subscribe("hook", "/d");
    broker.put("/v1/subscribers/hook", json!({"webhook": hook.0.url.replace("//", "//jo:SECRET@")})).ok();
    assert!(!broker.get("/v1/health").text.contains("SECRET"));
    let shown = broker.get("/v1/subscribers/hook").ok()["webhook"].take();
    assert_contains(shown.as_str().unwrap(), "//jo:***@");
    broker.put("/v1/subscribers/hook", json!({"webhook": shown})).ok();
    hook.gets(&broker, 0..20);
    assert_eq!(hook.0.requests()[19].headers["authorization"], "Basic am86U0VDUkVU");
    // The site has a thread for each connection.
    assert!(threads.try_iter().collect::<std::collections::HashSet<_>>().len() < 20);
}

#[test]
fn probes_answer_under_any_host() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let status = |path| Answer::to(broker.request("GET", path).header("host", "pod-7.cluster.example")).status;
    assert_eq!(["/healthz", "/readyz", "/v1/status"].map(status), [200, 200, 403]);
}

#[test]
fn an_event_source_is_told_to_come_back_while_nats_is_away() {
    let (mut nats, folder) = (NatsServer::start(""), Folder::new());
    let worker = nats.worker(&folder, &[]);
    nats.process.kill();
    let request = || worker.request("GET", "/v1/subscribers/s/events");
    let answer = Answer::to(request().header("accept", "text/event-stream"));
    assert_eq!((answer.status, Answer::to(request()).status), (200, 503));
    assert_contains(&answer.text, "retry: 1000");
}

#[test]
fn a_reload_that_meets_an_id_of_the_api_changes_nothing() {
    let folder = Folder::new();
    folder.write("config", "token = 'admin=old'");
    let broker = Broker::start(&folder, &["--config", "config"]);
    broker.with_token("old").subscribe("x", "/a");
    folder.write("config", "token = 'admin=new'\n[[subscription]]\nid = 'x'\nxpath = '/b'");
    broker.reload("all stays as it was");
    assert_eq!(["old", "new"].map(|token| broker.with_token(token).get("/v1/status").status), [200, 401]);
}

#[test]
fn a_304_is_no_redirect_and_a_429_pauses_the_host() {
    let unchanged = Site::start(|_| Reply::new(304, "").with("Location", "/elsewhere"));
    let limiting = Site::start(|request| match &*request.path {
        "/busy" => Reply::new(429, "").with("Retry-After", 3600),
        _ => Reply::new(304, ""),
    });
    let urls = [unchanged.url.clone(), format!("{}/busy", limiting.url), format!("{}/other", limiting.url)];
    let folder = Folder::new();
    folder.write("config", urls.map(|url| format!("[[feed]]\nurl = '{url}'\ninterval = '1s'\n")).concat());
    let broker = Broker::start(&folder, &["--config", "config"]);
    wait_until("the pause", || {
        let feeds = broker.get("/v1/health").ok()["feeds"].take();
        feeds[0]["state"] == "ok" && feeds[2]["cause"] == "retry-after"
    });
    assert!(unchanged.requests().iter().all(|request| request.path == "/"));
}

#[test]
fn a_selected_decimal_keeps_its_digits() {
    const EXACT: &str = "12345678901234567890.123456789";
    on_both_back_ends(&[PRIVATE], |start| {
        let broker = start();
        let hook = Hook::on(&broker);
        let fields = json!({"xpath": "xs:decimal(/d)", "version": "3.1", "select": "json"});
        broker.put("/v1/subscriptions/hook", fields).ok();
        broker.publish(format!("<d>{EXACT}</d>"));
        assert_contains(&eventually("the call", || hook.0.requests().pop()).body, &format!("[{EXACT}]"));
    });
}

#[test]
fn what_is_set_aside_leaves_room_and_can_be_deleted_from_a_full_jetstream() {
    let nats = NatsServer::with_config("jetstream { store_dir: store, max_file_store: 8MB }");
    let (folder, operator, failing) = (Folder::new(), nats.operator(), Site::start(|_| Reply::new(500, "")));
    let worker = nats.worker(&folder, &[PRIVATE, "--retention-size", "2M"]);
    let hook = Hook::on(&worker);
    worker.subscribe("bad", "/big");
    worker.put("/v1/subscribers/bad", json!({"webhook": failing.url, "max_attempts": 1})).ok();
    (0..15).for_each(|_| drop(worker.publish(format!("<big>{}</big>", "x".repeat(100_000)))));
    let status = || worker.get("/v1/subscribers/bad").ok()["status"].take();
    wait_until("the bound", || status()["error"].as_str().is_some_and(|error| error.contains("share of the storage")));
    hook.gets(&worker, 0..3);

    let before = operator.info("KV_twigcast-state")["state"]["bytes"].as_u64().unwrap();
    operator.edit("KV_twigcast-state", json!({"max_bytes": before + 10}));
    assert!(worker.send("DELETE", "/v1/subscribers/bad/dead?number=1", "").ok()["deleted"] == 1);
    let left = json!({"last_by_subj": "$KV.twigcast-state.webhook-aside.bad.1.0"});
    assert_eq!(operator.try_to("STREAM.MSG.GET.KV_twigcast-state", &left), None);
}

#[test]
fn deletions_at_once_all_succeed_on_a_cluster() {
    let (servers, folder, failing) = (NatsServer::cluster(), Folder::new(), Site::start(|_| Reply::new(500, "")));
    let worker = servers[0].worker(&folder, &[PRIVATE, "--nats-replicas", "3"]);
    worker.subscribe("s", "/d");
    worker.put("/v1/subscribers/s", json!({"webhook": failing.url, "max_attempts": 1})).ok();
    numbered(0..16).into_iter().for_each(|document| drop(worker.publish(document)));
    wait_until("all to be set aside", || worker.get("/v1/subscribers/s").ok()["status"]["dead"] == 16);
    let api = &*worker;
    std::thread::scope(|scope| {
        for number in 1..=16 {
            scope.spawn(move || api.send("DELETE", &format!("/v1/subscribers/s/dead?number={number}"), "").ok());
        }
    });
    assert_eq!(worker.get("/v1/subscribers/s/dead").ok()["total"], 0);
}
