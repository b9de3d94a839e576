use super::*;
use crate::support::{Hook, free_port};

/// RabbitMQ with listeners for AMQP and STOMP over TLS, which take the certificates in its folder.
struct Rabbit {
    server: Server,
    folder: Folder,
    amqps: u16,
    stomps: u16,
}

fn start_rabbit() -> Rabbit {
    let (folder, [amqps, stomps]) = (certificates(), [(); 2].map(|()| free_port()));
    let at = folder.path().display();
    let config = format!(
        "max_message_size = 200000\nlisteners.ssl.1 = 127.0.0.1:{amqps}\n\
         stomp.listeners.tcp = none\nstomp.listeners.ssl.1 = 127.0.0.1:{stomps}\n\
         ssl_options.cacertfile = {at}/ca.pem\nssl_options.certfile = {at}/server.pem\n\
         ssl_options.keyfile = {at}/server.key\nssl_options.verify = verify_peer\n\
         ssl_options.fail_if_no_peer_cert = true\nssl_cert_login_from = common_name\n\
         auth_mechanisms.1 = PLAIN\nauth_mechanisms.2 = EXTERNAL\n"
    );
    let server = Server::rabbitmq(&config, &["rabbitmq_stomp", "rabbitmq_auth_mechanism_ssl"]);
    Rabbit { server, folder, amqps, stomps }
}

fn rabbit() -> Arc<Rabbit> {
    static IN_USE: Mutex<Weak<Rabbit>> = Mutex::new(Weak::new());
    in_use_or(&IN_USE, start_rabbit)
}

#[test]
fn documents_pass_through() {
    documents_keep_their_bytes_order_and_headers(&rabbit().server, "plain", &[]);
}

#[test]
fn what_cannot_be_read_or_sent_is_set_aside() {
    bad_messages_are_set_aside_and_block_nothing(&rabbit().server, "bad", "", "max size");
}

#[test]
fn all_workers_take_from_a_queue() {
    workers_share_a_source_and_take_turns_at_an_outlet(&rabbit().server, ["ok", "ok"]);
}

#[test]
fn amqp_loses_nothing() {
    nothing_is_lost_to_kills_and_restarts(&mut Server::rabbitmq("", &[]), "faults", "");
}

#[test]
fn only_the_deliveries_that_no_queue_takes_are_set_aside() {
    let server = &rabbit().server;
    let scene = Scene::new(server, "routed", "", "");
    scene.configure("", "to = 'routed.{subscriber}'");
    let (broker, _sender, taker) = scene.start(&[]);
    broker.subscribe("out", "/*");
    // All are in flight together, and the subscriber `all` has no queue.
    let documents: Vec<_> =
        (0..40).map(|n| if n % 4 == 3 { format!("<d>{n}</d>") } else { format!("<e>{n}</e>") }).collect();
    broker.send("POST", "/v1/documents?split=/*/*", format!("<all>{}</all>", documents.concat())).ok();
    let unroutable: HashSet<_> = documents.iter().filter(|it| it.starts_with("<d>")).cloned().collect();
    let deliveries = dead(&broker, "outlets", 10);
    assert_eq!(deliveries.iter().map(|it| it["document"].as_str().unwrap().into()).collect::<HashSet<_>>(), unroutable);
    assert!(deliveries.iter().all(|delivery| delivery["subscribers"] == json!(["all"])));
    assert_error(&deliveries[0], "routed.all: NO_ROUTE");

    Sender::declare(&server.url, [json!({"queue": "routed.all"})]);
    assert_eq!(broker.send("POST", "/v1/outlets/out/dead/retry", "").ok(), json!({"queued": 10}));
    dead(&broker, "outlets", 0);
    broker.publish(END);
    assert_eq!(Taker::of(&server.url, "routed.all").bodies_until(END).into_iter().collect::<HashSet<_>>(), unroutable);
    assert_eq!(taker.bodies_until(END), documents);
    assert_eq!(taker.taken()[0].headers["persistent"], true);
}

#[test]
fn a_full_queue_holds_the_outlet_back() {
    let server = &rabbit().server;
    let scene = Scene::new(server, "full", "", "");
    let arguments = json!({"x-max-length": 2, "x-overflow": "reject-publish"});
    Sender::declare(&server.url, [json!({"queue": "short", "arguments": arguments})]);
    scene.configure("", "to = 'short'");
    let broker = scene.launch(&[]);
    numbered(0..4).into_iter().for_each(|document| drop(broker.publish(document)));
    wait_until("two refusals", || {
        let status = status(&broker, "outlets");
        status["backlog"] == 2 && status["error"].as_str().is_some_and(|error| error.contains("full"))
    });
    let taker = Taker::of(&server.url, "short");
    taker.wait_for(4);
    assert_eq!(
        taker.taken().into_iter().map(|it| it.body).collect::<HashSet<_>>(),
        numbered(0..4).into_iter().collect()
    );
    assert_eq!(wait_for_state(&broker, "outlets", "ok")["dead"], 0);
}

#[test]
fn a_loop_through_an_exchange_is_cut_off_and_a_webhook_gets_the_document() {
    let server = &rabbit().server;
    let scene = Scene::new(server, "loop", "", "exchange = 'amq.topic'");
    Sender::declare(&server.url, [json!({"queue": scene.from, "exchange": "amq.topic", "key": "#"})]);
    let (broker, mut sender, _taker) = scene.start(&["--allow-private-urls"]);
    let hook = Hook::start();
    broker.put("/v1/subscribers/all", json!({"webhook": hook.0.url})).ok();
    sender.send_with(&scene.from, &numbered(0..1)[0], json!({"traceparent": TRACE}));
    assert_error(&dead(&broker, "sources", 1)[0], "loop");
    wait_until("the call", || !hook.calls().is_empty());
    hook.assert_got(0..1);
    assert_eq!(hook.0.requests()[0].headers["traceparent"], TRACE);
    wait_until("an empty queue", || status(&broker, "sources")["backlog"] == 0);
}

#[test]
fn tls_and_passwords_are_checked() {
    let Rabbit { server, folder, amqps, stomps } = &*rabbit();
    Sender::declare(&server.url, ["tls.in", "tls.out"].map(|queue| json!({"queue": queue})));
    let start = |url: String, from, to| secured(folder, &format!("url = '{url}'\n{CLIENT_TLS}"), from, to);
    assert_kept_out(start(format!("amqps://guest:wrong-secret@127.0.0.1:{amqps}"), "tls.in", "tls.out"), "REFUSED");
    assert_kept_out(
        start(format!("stomps://guest:wrong-secret@127.0.0.1:{stomps}/%2F"), "/queue/a", "/queue/b"),
        "CONNECT",
    );
    let missing = start(format!("amqps://127.0.0.1:{amqps}"), "missing", "tls.out");
    assert_error(&wait_for_state(&missing, "sources", "disconnected"), "no queue 'missing'");
    drop(missing);

    let (mut sender, taker) = (Sender::to(&server.url), Taker::of(&server.url, "tls.out"));
    // The first has no password, and logs in by its certificate.
    let by_amqp = (format!("amqps://127.0.0.1:{amqps}"), "tls.in", "tls.out");
    let by_stomp = (format!("stomps://guest:guest@127.0.0.1:{stomps}/%2F"), "/amq/queue/tls.in", "/amq/queue/tls.out");
    for (url, from, to) in [by_amqp, by_stomp] {
        let body = format!("<d>{from}{}</d>", " ".repeat(150_000));
        let mut broker = start(url, from, to);
        sender.send("tls.in", &body);
        taker.until(&body);
        assert_eq!(broker.process.stop(), Some(0));
    }
    assert_eq!(taker.taken().len(), 2);
}

#[test]
fn a_binary_property_blocks_nothing_and_a_stream_is_refused() {
    let server = &rabbit().server;
    let mut scene = Scene::new(server, "odd", "", "");
    let (broker, mut sender, taker) = scene.start(&[]);
    sender.send_with(&scene.from, "<d>\0</d>", json!({"hex-correlation-id": "ff00fe"}));
    sender.send_with(&scene.from, "<d>odd</d>", json!({"hex-correlation-id": "ff".repeat(255), "count": [1, true]}));
    sender.send(&scene.from, END);
    assert_eq!(taker.bodies_until(END), ["<d>odd</d>"]);
    assert_eq!(dead(&broker, "sources", 1)[0]["body"], "<d>\0</d>");

    scene.from = "odd.stream".into();
    Sender::declare(&server.url, [json!({"queue": scene.from, "arguments": {"x-queue-type": "stream"}})]);
    scene.configure("", "to = 'odd.out'");
    broker.reload("reloaded the files");
    assert_error(&wait_for_state(&broker, "sources", "disconnected"), "is a stream");
}

#[test]
fn one_full_queue_holds_up_no_other_on_both_back_ends() {
    let (server, nats) = (&rabbit().server, NatsServer::start(""));
    for (name, args) in [("apart", &[][..]), ("apart-nats", &["--nats", &nats.url])] {
        let scene = Scene::new(server, name, "", "");
        let (slow, arguments) = (format!("{name}.all"), json!({"x-max-length": 5, "x-overflow": "reject-publish"}));
        Sender::declare(&server.url, [json!({"queue": slow, "arguments": arguments})]);
        scene.configure("", &format!("to = '{name}.{{subscriber}}'\nin_flight = 4"));
        let (broker, _sender, taker) = scene.start(args);
        broker.subscribe("out", "/d");
        numbered(0..20).into_iter().chain([END.into()]).for_each(|document| drop(broker.publish(document)));
        assert_eq!(taker.bodies_until(END), numbered(0..20));
        assert_eq!(wait_for_state(&broker, "outlets", "retrying")["behind"], json!(["all"]));
        let late = Taker::of(&server.url, &slow);
        late.wait_for(21);
        assert_eq!(late.taken().into_iter().map(|message| message.body).collect::<HashSet<_>>().len(), 21);
        assert_eq!(wait_for_state(&broker, "outlets", "ok")["dead"], 0);
    }
}

#[test]
fn a_request_can_be_answered() {
    a_request_crosses_with_its_properties(&rabbit().server);
}
