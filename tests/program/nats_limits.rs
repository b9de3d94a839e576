//! Servers and accounts with limits, and leaf nodes.

use crate::support::{Broker, Folder, Hook, NatsServer, finish, numbered, wait_until};
use serde_json::{Value, json};

const SMALL: [&str; 3] = ["--retention-size", "5M", "--allow-private-urls"];

fn account(limits: &str) -> String {
    format!("accounts {{ A {{ jetstream {{ {limits} }}, users: [{{user: a, password: a}}] }} }}\nno_auth_user: a")
}

fn with_jetstream(settings: &str) -> NatsServer {
    NatsServer::with_config(&format!("jetstream {{ store_dir: data, {settings} }}"))
}

fn assert_service(worker: &Broker) {
    let hook = Hook::on(worker);
    hook.gets(worker, 0..30);
    hook.assert_got(0..30);
    assert_eq!(worker.replay("hook").documents_until(&numbered(29..30)[0]), numbered(0..29));
    assert_eq!(worker.get("/readyz").status, 200);
}

#[test]
fn a_worker_keeps_within_the_limits_of_its_server_and_account() {
    for server in [
        with_jetstream("limits { max_request_batch: 3 }"),
        with_jetstream("limits { max_ack_pending: 7 }"),
        with_jetstream("limits { duplicate_window: \"10s\" }"),
        NatsServer::start(&account("max_ack_pending: 7")),
        NatsServer::start(&account("max_file: 100M, max_bytes_required: true")),
        NatsServer::start(&account("max_file: 100M, max_bytes_required: true, store_max_stream_bytes: 6M")),
        NatsServer::start(&account("max_consumers: 1")),
    ] {
        assert_service(&server.worker(&Folder::new(), &SMALL));
    }
}

#[test]
fn a_backlog_cannot_take_the_storage_that_its_deliveries_need() {
    for server in [NatsServer::start(&account("max_file: 20M")), with_jetstream("max_file_store: 20M")] {
        let folder = Folder::new();
        let operator = server.operator();
        finish(Broker::command(&folder, &["--nats", &server.url]), b"").assert_error("lower --retention-size");
        let mut worker = server.worker(&folder, &SMALL);
        worker.subscribe("s", "/d");
        worker.process.stop();
        let fill = |size| {
            (0..).take_while(|_| operator.publish("twigcast.in.x", format!("<d>{}</d>", "x".repeat(size)))).count()
        };
        let accepted: usize = [200_000, 2000, 10].into_iter().map(fill).sum();
        assert!(accepted > 15, "{accepted}");
        let _worker = server.worker(&folder, &SMALL);
        operator.wait_for_empty_input();
        assert_eq!(operator.info("TWIGCAST_OUT")["state"]["last_seq"], accepted);
    }
}

#[test]
fn many_readers_share_a_few_consumers_while_they_catch_up_and_after() {
    let folder = Folder::new();
    let server = NatsServer::start("max_pending: 16M");
    let operator = server.operator();
    let worker = server.worker(&folder, &[]);
    let names: Vec<_> = (0..40).map(|n| format!("s{n}")).collect();
    names.iter().for_each(|name| worker.subscribe(name, "/d"));
    let document = |n| format!("<d n='{n}'>{}</d>", "x".repeat(if n == 7 { 400_000 } else { 30_000 }));
    (0..20).for_each(|n| drop(worker.publish(document(n))));
    operator.wait_for_empty_input();
    let mut streams: Vec<_> = names.iter().cycle().take(80).map(|name| worker.replay(name)).collect();
    for numbers in [0..20, 20..21] {
        for events in &mut streams {
            numbers.clone().for_each(|n| assert!(events.document() == document(n)));
        }
        worker.publish(document(numbers.end));
    }
    wait_until("few consumers", || operator.info("TWIGCAST_OUT")["state"]["consumer_count"].as_u64() <= Some(5));
    assert!(!server.process.log().contains("Slow Consumer"));
}

#[test]
fn readers_are_served_when_others_hold_every_consumer() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let operator = server.operator();
    operator.create(json!({"name": "TWIGCAST_OUT", "subjects": ["twigcast.out.>"], "max_consumers": 1}));
    let config = json!({"durable_name": "other", "ack_policy": "explicit"});
    operator
        .ask("CONSUMER.DURABLE.CREATE.TWIGCAST_OUT.other", json!({"stream_name": "TWIGCAST_OUT", "config": config}));
    assert_service(&server.worker(&folder, &SMALL));
    assert_eq!(operator.ask("CONSUMER.NAMES.TWIGCAST_OUT", Value::Null)["consumers"], json!(["other"]));
}

#[test]
fn a_reader_is_told_of_a_gap_only_if_it_was_behind() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let worker = server.worker(&folder, &["--retention-size", "64K"]);
    worker.subscribe("idle", "/rare");
    worker.subscribe("busy", "/d");
    let mut idle = worker.events("/v1/subscribers/idle/events");
    for _ in 0..2 {
        worker.publish("<rare/>");
        assert_eq!(idle.document(), "<rare/>");
    }
    (0..30).for_each(|_| drop(worker.publish(format!("<d>{}</d>", "x".repeat(10_000)))));
    server.operator().wait_for_empty_input();
    // A further reader makes the worker replace the consumer that they share.
    let mut late = worker.events("/v1/subscribers/busy/events?after=3");
    assert_eq!(late.data()["gap"], true);
    worker.publish("<d/>");
    late.documents_until("<d/>");
    worker.publish("<rare/>");
    assert_eq!(idle.document(), "<rare/>");
}

#[test]
fn a_leaf_node_reaches_the_jetstream_of_its_hub() {
    let mut hub =
        NatsServer::with_config("jetstream { store_dir: data, domain: hub }\nleafnodes { listen: \"127.0.0.1:-1\" }");
    let remote = format!(
        "leafnodes {{ remotes: [{{url: \"nats://{}\"}}] }}",
        hub.process.word_after("leafnode connections on ")
    );
    let leaves: [(&str, &[&str]); 3] = [
        ("", &["--nats-domain", "hub", "--nats-prefix", "named"]),
        ("jetstream { store_dir: data, domain: edge }", &["--nats-domain", "hub", "--nats-prefix", "beside"]),
        ("default_js_domain: {\"$G\": hub}", &["--nats-prefix", "implied"]),
    ];
    for (config, args) in leaves {
        let folder = Folder::new();
        let leaf = NatsServer::with_config(&format!("{remote}\n{config}"));
        let stream = format!("{}_OUT", args[args.len() - 1].to_uppercase());
        wait_until("the link", || leaf.operator().publish("$JS.hub.API.INFO", ""));
        let worker = leaf.worker(&folder, &[&SMALL, args].concat());
        assert_service(&worker);
        assert_eq!(hub.operator().count(&stream), 30);
        // Asked for by itself, it comes in base64, and is then larger than the link's max_payload.
        let large = format!("<large>{}</large>", "x".repeat(1_000_000));
        worker.subscribe("large", "/large");
        worker.publish(large.clone());
        wait_until("its delivery", || hub.operator().count(&stream) == 31);
        assert!(worker.replay("large").document() == large);
    }
    let leaf = NatsServer::with_config(&remote);
    finish(Broker::command(&Folder::new(), &["--nats", &leaf.url]), b"").assert_error("--nats-domain");
}
