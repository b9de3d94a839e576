use crate::support::{Broker, Folder, NatsServer, Reply, Request, Site, eventually, wait_until};
use base64::{Engine, engine::general_purpose::STANDARD};
use ring::hmac;
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

const ARGS: [&str; 3] = ["--allow-private-urls", "--webhook-retry", "10ms"];

fn endpoint(status: u16) -> (Site, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(status));
    let shared = status.clone();
    (Site::start(move |_| Reply::new(shared.load(SeqCst), "")), status)
}

fn state(broker: &Broker) -> Value {
    broker.get("/v1/subscribers/hook").ok()["status"]["state"].clone()
}

fn assert_signed(request: &Request, secret: &str) {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(secret.strip_prefix("whsec_").unwrap()).unwrap());
    let signed = format!("{}.{}.{}", request.headers["webhook-id"], request.headers["webhook-timestamp"], request.body);
    assert_eq!(
        request.headers["webhook-signature"],
        format!("v1,{}", STANDARD.encode(hmac::sign(&key, signed.as_bytes())))
    );
}

#[test]
fn an_endpoint_that_fails_and_recovers_loses_nothing_even_across_a_kill() {
    let folder = Folder::new();
    let (site, status) = endpoint(500);
    let broker = Broker::start(&folder, &ARGS);
    broker.subscribe("hook", "/a");
    let secret =
        broker.put("/v1/subscribers/hook", json!({"webhook": site.url})).ok()["secret"].as_str().unwrap().to_owned();
    let documents: Vec<_> = (0..30).map(|n| format!("<a n='{n}'/>")).collect();
    documents.iter().for_each(|document| drop(broker.publish(document.clone())));
    wait_until("the pause", || state(&broker) == "paused");
    assert!(!broker.get("/v1/subscribers/hook").text.contains(&secret));
    drop(broker);
    let broker = Broker::start(&folder, &ARGS);
    status.store(204, SeqCst);
    let taken = || site.requests().into_iter().filter(|request| request.status == 204).collect::<Vec<_>>();
    let requests = eventually("every delivery", || Some(taken()).filter(|taken| taken.len() >= 30));
    let document = |request: &Request| serde_json::from_str::<Value>(&request.body).unwrap()["document"].clone();
    assert_eq!(requests.iter().map(document).collect::<Vec<_>>(), documents);
    requests.iter().for_each(|request| assert_signed(request, &secret));
    assert_eq!(site.requests()[0].headers["webhook-id"], requests[0].headers["webhook-id"]);
    wait_until("the recovery", || state(&broker) == "ok");
}

#[test]
fn gone_disables_a_webhook_until_it_is_set_again() {
    let folder = Folder::new();
    let (site, status) = endpoint(410);
    let broker = Broker::start(&folder, &ARGS);
    broker.subscribe("hook", "/a");
    broker.put("/v1/subscribers/hook", json!({"webhook": site.url})).ok();
    broker.publish("<a/>");
    wait_until("the end", || state(&broker) == "disabled");
    status.store(200, SeqCst);
    assert_eq!(broker.put("/v1/subscribers/hook", json!({"webhook": site.url})).ok()["status"]["state"], "ok");
    wait_until("the delivery", || site.requests().len() == 2);
    assert_eq!(site.requests()[1].body, site.requests()[0].body);
}

#[test]
fn private_addresses_need_the_flag() {
    let folder = Folder::new();
    let (site, _) = endpoint(200);
    let broker = Broker::start(&folder, &[]);
    for url in
        [site.url.clone(), site.url.replace("127.0.0.1", "localhost"), site.url.replace("127.0.0.1", "[::ffff:7f00:1]")]
    {
        broker.put("/v1/subscribers/hook", json!({"webhook": url})).assert_problem(400, "--allow-private-urls");
    }
    assert!(site.requests().is_empty());
}

#[test]
fn a_call_in_flight_is_finished_and_not_repeated_on_a_clean_stop() {
    let folder = Folder::new();
    let (began, has_begun) = std::sync::mpsc::channel();
    let site = Site::start(move |request| {
        let (answer, may_answer) = std::sync::mpsc::channel::<()>();
        if request.body.contains("<first/>") && began.send(answer).is_ok() {
            let _ = may_answer.recv();
        }
        Reply::new(200, "")
    });
    let mut broker = Broker::start(&folder, &ARGS);
    broker.subscribe("hook", "/*");
    broker.put("/v1/subscribers/hook", json!({"webhook": site.url})).ok();
    broker.publish("<first/>");
    let answer = has_begun.recv().unwrap();
    broker.process.signal(rustix::process::Signal::TERM);
    broker.process.word_after("draining");
    drop((answer, has_begun));
    assert_eq!(broker.process.exit_status(), Some(0));
    let broker = Broker::start(&folder, &ARGS);
    broker.publish("<second/>");
    wait_until("two calls", || site.requests().len() == 2);
    assert!(site.requests()[1].body.contains("<second/>"));
}

/// The first worker holds the lease and owes two deliveries when `end` is done to it.
fn another_worker_goes_on_after(end: impl FnOnce(&mut Broker)) {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let (site, status) = endpoint(200);
    let mut first = server.worker(&folder, &ARGS);
    first.subscribe("hook", "/a");
    first.put("/v1/subscribers/hook", json!({"webhook": site.url})).ok();
    let delivered = |worker: &Broker| worker.get("/v1/subscribers/hook").ok()["status"]["delivered"].clone();
    first.publish("<a n='1'/>");
    wait_until("the first delivery to be recorded", || delivered(&first) == 1);
    status.store(500, SeqCst);
    first.publish("<a n='2'/>");
    first.publish("<a n='3'/>");
    first.replay("hook").documents_until("<a n='3'/>");
    wait_until("a failed call", || site.requests().len() > 1);

    let second = server.worker(&folder, &ARGS);
    end(&mut first);
    status.store(200, SeqCst);
    wait_until("the other worker's deliveries", || delivered(&second) == 3);
    let taken: Vec<_> = site.requests().into_iter().filter(|request| request.status == 200).collect();
    let document = |request: &Request| serde_json::from_str::<Value>(&request.body).unwrap()["document"].clone();
    assert_eq!(taken.iter().map(document).collect::<Vec<_>>(), ["<a n='1'/>", "<a n='2'/>", "<a n='3'/>"]);
    // The receiver can tell that the second worker's call repeats the first one's.
    assert_eq!(taken[1].headers["webhook-id"], site.requests()[1].headers["webhook-id"]);
    assert_eq!(state(&second), "ok");
}

#[test]
fn the_lease_of_a_killed_worker_passes_to_another() {
    another_worker_goes_on_after(|worker| worker.process.kill());
}

#[test]
fn the_lease_of_a_stopped_worker_passes_to_another() {
    another_worker_goes_on_after(|worker| assert_eq!(worker.process.stop(), Some(0)));
}
