//! Bridges to real servers, driven by independent clients. This file has what holds for every protocol.
//!
//! RabbitMQ and ActiveMQ are slow to start, so tests that run together share one, each with queues of its own.

mod amqp;
mod config;
mod mqtt;
mod peer;
mod stomp;
mod ways_in;

use crate::support::{Broker, Folder, NatsServer, Server, assert_contains, eventually, numbered, wait_until};
use peer::{Sender, Taker, spelled};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError, Weak};

const END: &str = "<d n='end'/>";
const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

/// What another test is using at this time, or else a new one. It is stopped when its last user ends.
fn in_use_or<T>(in_use: &Mutex<Weak<T>>, start: impl FnOnce() -> T) -> Arc<T> {
    let mut in_use = in_use.lock().unwrap_or_else(PoisonError::into_inner);
    let server = in_use.upgrade().unwrap_or_else(|| Arc::new(start()));
    *in_use = Arc::downgrade(&server);
    server
}

/// A queue or a topic to take from, one to send to, and a config in which the subscriber `all` gets each `<d>`.
struct Scene {
    folder: Folder,
    url: String,
    from: String,
    to: String,
}

impl Scene {
    /// With further keys for the source, which is named `in`, and for the outlet, which is named `out`.
    fn new(server: &Server, name: &str, source: &str, outlet: &str) -> Scene {
        let url = server.url.clone();
        let prefix = if url.starts_with("stomp") { "/queue/" } else { "" };
        let [from, to] = ["in", "out"].map(|end| format!("{prefix}{name}.{end}"));
        if url.starts_with("amqp") {
            Sender::declare(&url, [&from, &to].map(|queue| json!({"queue": queue})));
        }
        let scene = Scene { folder: Folder::new(), url, from, to };
        scene.configure(source, &format!("to = '{}'\n{outlet}", scene.to));
        scene
    }

    fn configure(&self, source: &str, outlet: &str) {
        let Scene { url, from, .. } = self;
        let config = format!(
            "[[subscription]]\nid = 'all'\nxpath = '/d'\n\
             [[source]]\nname = 'in'\nurl = '{url}'\nfrom = '{from}'\n{source}\n\
             [[outlet]]\nname = 'out'\nurl = '{url}'\n{outlet}\n"
        );
        self.folder.write("c.toml", config);
    }

    fn launch(&self, args: &[&str]) -> Broker {
        Broker::start(&self.folder, &[&["--config", "c.toml", "--webhook-retry", "50ms"], args].concat())
    }

    /// Returns once the source has subscribed.
    fn start(&self, args: &[&str]) -> (Broker, Sender, Taker) {
        let (broker, sender) = (self.launch(args), Sender::to(&self.url));
        let taker = Taker::of(&self.url, &self.to);
        wait_for_state(&broker, "sources", "ok");
        (broker, sender, taker)
    }
}

/// Of the first of the `sources` or the `outlets`.
fn status(broker: &Broker, kind: &str) -> Value {
    broker.get("/v1/health").ok()[kind][0]["status"].clone()
}

#[track_caller]
fn wait_for_state(broker: &Broker, kind: &str, state: &str) -> Value {
    eventually(&format!("the state {state} of the {kind}"), || {
        Some(status(broker, kind)).filter(|it| it["state"] == state)
    })
}

/// What the source `in` or the outlet `out` has set aside, once there are just so many.
#[track_caller]
fn dead(broker: &Broker, kind: &str, count: usize) -> Vec<Value> {
    let (name, list) = if kind == "sources" { ("in", "messages") } else { ("out", "deliveries") };
    let look = || broker.get(&format!("/v1/{kind}/{name}/dead")).ok()[list].as_array().cloned();
    eventually(&format!("{count} dead {list}"), || look().filter(|all| all.len() == count))
}

#[track_caller]
fn assert_error(item: &Value, part: &str) {
    assert_contains(item["error"].as_str().unwrap(), part);
}

fn large() -> String {
    format!("<d>{}</d>", "x".repeat(300_000))
}

/// An authority, and certificates from it for 127.0.0.1 and the user `guest`: `ca.pem`, `server.pem`, `server.key`,
/// `client.pem` and `client.key`. `other.pem` is another authority.
fn certificates() -> Folder {
    let folder = Folder::new();
    let named = |name: &str| {
        let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        (params, rcgen::KeyPair::generate().unwrap())
    };
    let [_, issuer] = ["other", "ca"].map(|name| {
        let (mut params, key) = named(name);
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        folder.write(&format!("{name}.pem"), params.self_signed(&key).unwrap().pem());
        rcgen::Issuer::new(params, key)
    });
    for (file, name) in [("server", "server"), ("client", "guest")] {
        let (params, key) = named(name);
        folder.write(&format!("{file}.pem"), params.signed_by(&key, &issuer).unwrap().pem());
        folder.write(&format!("{file}.key"), key.serialize_pem());
    }
    folder
}

const CLIENT_TLS: &str = "tls_ca = 'ca.pem'\ntls_cert = 'client.pem'\ntls_key = 'client.key'";

/// Starts a broker in the certificates' folder, with a source and an outlet that both have these keys.
fn secured(folder: &Folder, keys: &str, from: &str, to: &str) -> Broker {
    let tables = format!("[[source]]\n{keys}\nfrom = '{from}'\n[[outlet]]\n{keys}\nto = '{to}'");
    folder.write("c.toml", format!("[[subscription]]\nid = 'all'\nxpath = '/d'\n{tables}"));
    let mut command = Broker::command(folder, &["--config", "c.toml", "--log", "debug"]);
    command.env("BRIDGE_PASSWORD", "wrong-secret");
    Broker::of(command)
}

/// Both bridges say why they are not let in, and no password shows.
#[track_caller]
fn assert_kept_out(broker: Broker, cause: &str) {
    ["sources", "outlets"].iter().for_each(|kind| assert_error(&wait_for_state(&broker, kind, "disconnected"), cause));
    assert!(!(broker.process.log() + &broker.get("/v1/health").text).contains("secret"));
}

fn documents_keep_their_bytes_order_and_headers(server: &Server, name: &str, args: &[&str]) {
    let scene = Scene::new(server, name, "", "subscribers = ['all', 'else']");
    let (broker, mut sender, taker) = scene.start(args);
    broker.put("/v1/subscriptions/text", json!({"xpath": "/d/t", "select": "text", "subscriber": "all"})).ok();
    broker.subscribe("unwanted", "/*");
    let (latin, content_type) = (b"<d><t>a:\xe9\\\n</t></d>", "text/xml; charset=ISO-8859-1");
    let own = json!({"content-type": content_type, "traceparent": TRACE, "Twigcast-Subscriptions": "forged"});
    sender.send_with(&scene.from, latin, own);
    sender.send(&scene.from, "<other/>");
    // An id drops a repeat, but not another document that has the same id.
    for body in ["<d>1</d>", "<d>1</d>", "<d>2</d>"] {
        sender.send_with(&scene.from, body, json!({"message-id": "one"}));
    }
    numbered(0..50).iter().map(String::as_str).chain([END]).for_each(|body| sender.send(&scene.from, body));

    let taken = taker.until(END);
    let expected = [vec![spelled(latin), "<d>1</d>".into(), "<d>2</d>".into()], numbered(0..50)].concat();
    assert_eq!(taken.iter().map(|message| message.body.clone()).collect::<Vec<_>>(), expected);
    let headers = &taken[0].headers;
    let names = ["content-type", "traceparent", "Twigcast-Subscriptions", "Twigcast-Subscriber", "Content-Location"];
    assert_eq!(names.map(|name| &headers[name]), [content_type, TRACE, "all,text", "all", &scene.from]);
    let selected: Value = serde_json::from_str(headers["Twigcast-Selected"].as_str().unwrap()).unwrap();
    assert_eq!((selected, &taken[0].to), (json!({"text": ["a:é\\\n"]}), &scene.to));
    let event = broker.replay("all").data();
    assert_eq!(
        (&event["source"], event["id"].to_string()),
        (&json!(scene.from), headers["Twigcast-Document"].as_str().unwrap().into())
    );
    wait_until("the counts", || {
        let outlet = status(&broker, "outlets");
        status(&broker, "sources")["received"] == 56 && outlet["delivered"] == 54 && outlet["backlog"] == 0
    });
    assert_eq!(["source_messages_total", "outlet_deliveries_total"].map(|name| broker.metric(name)), [56.0, 54.0]);
}

/// The server must refuse [`large`].
fn bad_messages_are_set_aside_and_block_nothing(server: &Server, name: &str, keys: &str, cause: &str) {
    let scene = Scene::new(server, name, keys, keys);
    let (mut broker, mut sender, taker) = scene.start(&["--max-body-size", "1K"]);
    let long = format!("<d>{}</d>", "y".repeat(2000));
    for body in [b"<d>1</d>", &b"<d>&</e>"[..], b"\xff\x00\x01", long.as_bytes(), b"<d>2</d>"] {
        sender.send(&scene.from, body);
    }
    assert_eq!(taker.bodies_until("<d>2</d>"), ["<d>1</d>"]);
    let messages = dead(&broker, "sources", 3);
    assert_eq!(
        [&messages[0]["body"], &messages[0]["source"], &messages[1]["body_base64"]],
        ["<d>&</e>", &scene.from, "/wAB"]
    );
    assert_error(&messages[0], "column");
    assert_error(&messages[2], "max-body-size");

    assert_eq!(broker.process.stop(), Some(0));
    let broker = scene.launch(&[]);
    assert_eq!(broker.send("POST", "/v1/sources/in/dead/retry", "").ok(), json!({"taken": 1, "kept": 2}));
    assert_eq!(broker.send("DELETE", "/v1/sources/in/dead?number=1", "").ok(), json!({"deleted": 1}));
    assert_eq!(status(&broker, "sources")["dead"], 1);
    // A clean stop repeats nothing, though these messages have no ids.
    assert_eq!(taker.bodies_until(&long), ["<d>1</d>", "<d>2</d>"]);

    broker.send("POST", "/v1/documents?split=/*/d", format!("<all><d>3</d>{}<d>4</d></all>", large())).ok();
    let deliveries = dead(&broker, "outlets", 1);
    assert_error(&deliveries[0], cause);
    assert_eq!((&deliveries[0]["document"], &deliveries[0]["subscribers"]), (&json!(large()), &json!(["all"])));
    assert!(taker.bodies_until("<d>4</d>").contains(&"<d>3</d>".into()));
    broker.publish(END);
    wait_for_state(&broker, "outlets", "ok");
}

fn nothing_is_lost_to_kills_and_restarts(server: &mut Server, name: &str, keys: &str) {
    const STAGE: usize = 200;
    let scene = Scene::new(server, name, keys, keys);
    let (mut broker, mut sender, taker) = scene.start(&[]);
    let documents = numbered(0..5 * STAGE);
    let mut stages = documents.chunks(STAGE);
    // twigcast is paused until a backlog has built up, and the fault comes when it has just begun to pass that on.
    let mut load = |broker: &Broker| {
        wait_for_state(broker, "sources", "ok");
        let before = broker.metric("source_messages_total");
        broker.process.while_paused(|| {
            stages.next().unwrap().iter().for_each(|body| sender.send(&scene.from, body));
            sender.wait_for_all_but(STAGE / 4);
        });
        wait_until("the first of them", || broker.metric("source_messages_total") > before);
    };
    for _ in 0..2 {
        load(&broker);
        broker.process.kill();
        broker = scene.launch(&[]);
    }
    load(&broker);
    server.stop();
    ["sources", "outlets"].iter().for_each(|kind| _ = wait_for_state(&broker, kind, "disconnected"));
    // This one waits in the log, and then twigcast starts while the other broker is down.
    broker.publish("<d>meanwhile</d>");
    broker.process.kill();
    broker = scene.launch(&[]);
    ["sources", "outlets"].iter().for_each(|kind| _ = wait_for_state(&broker, kind, "disconnected"));
    assert!(status(&broker, "outlets")["backlog"].as_u64() > Some(0));
    wait_until("the gauges", || ["sources_failing", "outlets_failing"].map(|name| broker.metric(name)) == [1.0, 1.0]);
    server.start_again();
    load(&broker);
    load(&broker);
    sender.finish();

    let expected: HashSet<_> = documents.into_iter().chain(["<d>meanwhile</d>".into()]).collect();
    wait_until("every document", || {
        taker.taken().into_iter().map(|message| message.body).collect::<HashSet<_>>() == expected
    });
    eprintln!("{name}: {} documents came as {} messages", expected.len(), taker.taken().len());
    ["sources", "outlets"].iter().for_each(|kind| assert_eq!(wait_for_state(&broker, kind, "ok")["dead"], 0));
}

/// `states` are those of the two workers' sources, in alphabetical order.
fn workers_share_a_source_and_take_turns_at_an_outlet(server: &Server, states: [&str; 2]) {
    let (scene, nats) = (Scene::new(server, "workers", "", ""), NatsServer::start(""));
    let (mut first, mut sender, taker) = scene.start(&["--nats", &nats.url]);
    wait_for_state(&first, "outlets", "ok");
    let second = scene.launch(&["--nats", &nats.url]);
    wait_for_state(&second, "sources", states[1]);
    let unreadable = ["<a>", "<b>", "<c>", "<e>"].map(str::to_owned);
    numbered(0..40).iter().chain(&unreadable).for_each(|body| sender.send(&scene.from, body));
    taker.wait_for(40);
    assert_eq!(
        dead(&second, "sources", 4).iter().map(|it| it["body"].as_str().unwrap()).collect::<HashSet<_>>().len(),
        4
    );
    assert_eq!(status(&first, "sources")["state"], states[0]);
    assert_eq!(second.metric("source_messages_total") > 0.0, states[1] == "ok");
    assert_eq!(second.metric("outlet_deliveries_total"), 0.0);

    assert_eq!(first.process.stop(), Some(0));
    numbered(40..60).iter().for_each(|body| sender.send(&scene.from, body));
    taker.wait_for(60);
    let [mut taken, mut expected] = [taker.taken().into_iter().map(|message| message.body).collect(), numbered(0..60)];
    [&mut taken, &mut expected].into_iter().for_each(|bodies| bodies.sort());
    assert_eq!(taken, expected);
}

/// A request keeps its properties and the headers that are named, and an envelope that is empty holds nothing up.
fn a_request_crosses_with_its_properties(server: &Server) {
    let keys = "keep_headers = ['correlation-id', 'reply-to', 'x-*']\nunwrap = '/envelope'";
    let scene = Scene::new(server, "request", keys, "");
    let (broker, mut sender, taker) = scene.start(&[]);
    broker.subscribe("eu", "header('X-REGION') = 'eu' and header('reply-to') = '/queue/answers'");
    sender.send(&scene.from, "<envelope/>");
    let headers = json!({"correlation-id": "c 7", "reply-to": "/queue/answers", "X-Region": "eu", "note": "private"});
    sender.send_with(&scene.from, "<envelope>&lt;request/></envelope>", headers.clone());
    taker.wait_for(1);
    let taken = taker.taken().remove(0);
    assert_eq!((&*taken.body, &taken.headers["note"]), ("<request/>", &Value::Null));
    for name in ["correlation-id", "reply-to", "X-Region"] {
        assert_eq!(taken.headers[name], headers[name]);
    }
    assert_error(&dead(&broker, "sources", 1)[0], "unwrap selects nothing");
}
