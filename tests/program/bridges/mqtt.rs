use super::*;
use crate::support::free_port;

const OLD: &str = "mqtt_version = '3.1.1'";

#[test]
fn documents_pass_through_mosquitto_on_both_back_ends() {
    let (server, nats) = (Server::mosquitto(""), NatsServer::start(""));
    documents_keep_their_bytes_order_and_headers(&server, "embedded", &[]);
    documents_keep_their_bytes_order_and_headers(&server, "nats", &["--nats", &nats.url]);
}

#[test]
fn what_cannot_be_read_or_is_over_a_stated_limit_is_set_aside() {
    let server = Server::mosquitto("max_packet_size 200000");
    bad_messages_are_set_aside_and_block_nothing(&server, "new", "", "limit for a packet is 200000");
}

#[test]
fn what_breaks_the_connection_each_time_is_set_aside() {
    let server = Server::mosquitto("max_packet_size 200000");
    bad_messages_are_set_aside_and_block_nothing(&server, "old", OLD, "broke each time");
}

#[test]
fn what_the_server_refuses_is_set_aside() {
    let server = Server::mosquitto("message_size_limit 200000");
    bad_messages_are_set_aside_and_block_nothing(&server, "answered", "", "PacketTooLarge");
}

#[test]
fn mqtt_5_loses_nothing() {
    nothing_is_lost_to_kills_and_restarts(&mut Server::mosquitto(""), "new", "");
}

#[test]
fn mqtt_3_loses_nothing() {
    nothing_is_lost_to_kills_and_restarts(&mut Server::mosquitto(""), "old", OLD);
}

#[test]
fn one_worker_at_a_time_holds_the_session() {
    workers_share_a_source_and_take_turns_at_an_outlet(&Server::mosquitto(""), ["ok", "standby"]);
}

#[test]
fn sources_split_and_outlets_send_json() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "split", "split = '/all/d'", "format = 'json'");
    let (broker, mut sender, taker) = scene.start(&[]);
    broker.put("/v1/subscriptions/text", json!({"xpath": "/d", "select": "text", "subscriber": "all"})).ok();
    for body in ["<all/>", "<some><d/></some>", "<all><d>lost</d><d></all>", "<all><d>1</d><d>2</d></all>"] {
        sender.send(&scene.from, body);
    }
    taker.wait_for(2);
    let event = |n: u8| {
        let (document, selected) = (format!("<d>{n}</d>"), json!({"text": [n.to_string()]}));
        json!({"id": n, "matches": ["all", "text"], "document": document, "selected": selected, "source": "split.in"})
    };
    let taken = taker.taken();
    assert_eq!(
        taken.iter().map(|it| serde_json::from_str(&it.body).unwrap()).collect::<Vec<Value>>(),
        [1, 2].map(event)
    );
    assert_eq!(taken[0].headers["content-type"], "application/json");
    assert_error(&dead(&broker, "sources", 2)[0], "no record");
}

#[test]
fn a_source_is_lenient_or_strict_whatever_the_broker_is() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "lenient", "lenient = true", "");
    let (_broker, mut sender, taker) = scene.start(&[]);
    ["<d>R&D&nbsp;</d>", END].iter().for_each(|body| sender.send(&scene.from, body));
    assert_eq!(taker.bodies_until(END), [spelled("<d>R&amp;D\u{a0}</d>")]);

    let scene = Scene::new(&server, "strict", "lenient = false", "");
    let (broker, mut sender, _taker) = scene.start(&["--lenient"]);
    sender.send(&scene.from, "<d>R&D</d>");
    assert_eq!(dead(&broker, "sources", 1)[0]["body"], "<d>R&D</d>");
}

#[test]
fn a_subscriber_whose_topic_is_the_source_is_cut_off() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "loop", OLD, "");
    scene.configure(OLD, &format!("to = 'loop.{{subscriber}}'\n{OLD}"));
    let (broker, mut sender, taker) = scene.start(&[]);
    ["in", "out"].iter().for_each(|subscriber| broker.subscribe(subscriber, "/d"));
    [END, "<d/>"].iter().for_each(|body| sender.send(&scene.from, body));
    assert_eq!(taker.bodies_until("<d/>"), [END]);
    for delivery in dead(&broker, "outlets", 2) {
        assert_error(&delivery, "loop");
        assert_eq!(delivery["subscribers"], json!(["in"]));
    }
    wait_until("both messages", || status(&broker, "sources")["received"] == 2);
}

#[test]
fn a_full_queue_holds_the_source_back() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "full", "", "");
    let (broker, mut sender, taker) = scene.start(&["--max-queue-size", "8K"]);
    // An upload that stalls keeps its room.
    let mut upload = std::net::TcpStream::connect(broker.address()).unwrap();
    let start = format!("POST /v1/documents HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8000\r\n\r\n{:7900}", "");
    std::io::Write::write_all(&mut upload, start.as_bytes()).unwrap();
    wait_until("the upload", || broker.metric("queue_bytes") > 7900.0);
    sender.send(&scene.from, END);
    assert_error(&wait_for_state(&broker, "sources", "stalled"), "--max-queue-size");
    assert_eq!(broker.metric("source_backlog"), 1.0);
    drop(upload);
    assert!(taker.until(END).is_empty());
    wait_for_state(&broker, "sources", "ok");
}

#[test]
fn a_server_that_confirms_nothing_shows_in_the_health() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "paused", "", "");
    let (broker, _sender, taker) = scene.start(&[]);
    wait_for_state(&broker, "outlets", "ok");
    server.process.while_paused(|| {
        broker.publish(END);
        assert_eq!(wait_for_state(&broker, "outlets", "stalled")["backlog"], 1);
    });
    assert!(taker.until(END).is_empty());
    wait_for_state(&broker, "outlets", "ok");
}

#[test]
fn tls_and_passwords_are_checked() {
    let (folder, port) = (certificates(), free_port());
    let users = folder.write("users", "ann:right-secret\n");
    assert!(std::process::Command::new("mosquitto_passwd").arg("-U").arg(users).status().unwrap().success());
    let at = folder.path().display();
    let server = Server::mosquitto(&format!(
        "listener {port} 127.0.0.1\ncafile {at}/ca.pem\ncertfile {at}/server.pem\nkeyfile {at}/server.key\n\
         require_certificate true\npassword_file {at}/users"
    ));
    let start = |keys: &str| secured(&folder, &format!("url = 'mqtts://ann@127.0.0.1:{port}'\n{keys}"), "in", "out");
    assert_kept_out(start("password = 'right-secret'\ntls_ca = 'other.pem'"), "certificate");
    assert_kept_out(start("password = 'right-secret'\ntls_ca = 'ca.pem'"), "connection");
    assert_kept_out(start(&format!("password_env = 'BRIDGE_PASSWORD'\n{CLIENT_TLS}")), "NotAuthorized");

    folder.write("password", "old-secret\n");
    let broker = start(&format!("password_file = 'password'\n{CLIENT_TLS}"));
    wait_for_state(&broker, "sources", "disconnected");
    folder.write("password", "right-secret\r\n");
    wait_for_state(&broker, "sources", "ok");
    let (mut sender, taker) = (Sender::to(&server.url), Taker::of(&server.url, "out"));
    [&large(), END].iter().for_each(|body| sender.send("in", body));
    assert!(taker.bodies_until(END) == [large()] && !broker.process.log().contains("secret"));
}

#[test]
fn a_lost_session_shows_as_a_gap() {
    let mut server = Server::mosquitto("persistence false");
    let scene = Scene::new(&server, "lost", "", "");
    let mut broker = scene.launch(&[]);
    assert!(wait_for_state(&broker, "sources", "ok")["gap"].is_null());
    assert_eq!(broker.process.stop(), Some(0));
    let mut broker = scene.launch(&[]);
    assert!(wait_for_state(&broker, "sources", "ok")["gap"].is_null());
    assert_eq!(broker.process.stop(), Some(0));
    server.stop();
    server.start_again();
    let broker = scene.launch(&[]);
    assert!(wait_for_state(&broker, "sources", "ok")["gap"].is_string());
    assert_eq!(broker.metric("errors_total{cause=\"source-gap\"}"), 1.0);
}

#[test]
fn workers_share_a_shared_subscription_and_filter_batches_at_once() {
    let (server, nats) = (Server::mosquitto(""), NatsServer::start(""));
    let workers = ["one", "two"].map(|id| {
        let scene = Scene { from: "$share/group/shared.in".into(), ..Scene::new(&server, "shared", "", "") };
        scene.configure(&format!("client_id = '{id}'\nconcurrency = 4\nin_flight = 8"), "to = 'shared.out'");
        let worker = scene.launch(&["--nats", &nats.url]);
        wait_for_state(&worker, "sources", "ok");
        (worker, scene)
    });
    let (mut sender, taker) = (Sender::to(&server.url), Taker::of(&server.url, "shared.out"));
    numbered(0..200).iter().for_each(|body| sender.send("shared.in", body));
    taker.wait_for(200);
    assert_eq!(taker.taken().into_iter().map(|message| message.body).collect::<HashSet<_>>().len(), 200);
    wait_until("an even share", || workers.iter().all(|it| it.0.metric("source_messages_total") == 100.0));
}

#[test]
fn a_reload_adds_changes_and_removes_bridges() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "reloaded", "", "");
    scene.folder.write("c.toml", "");
    let (broker, mut sender) = (scene.launch(&[]), Sender::to(&server.url));
    for (to, source, body) in [("first", "", "<d/>"), ("second", "split = '/all/d'", "<all><d/></all>")] {
        let taker = Taker::of(&server.url, to);
        scene.configure(source, &format!("to = '{to}'"));
        broker.reload("reloaded the files");
        wait_for_state(&broker, "sources", "ok");
        wait_until("the outlet", || broker.process.log().contains(&format!("the outlet sends to {to}")));
        sender.send(&scene.from, body);
        assert!(taker.bodies_until("<d/>").is_empty());
        wait_until("its confirmation", || status(&broker, "outlets")["backlog"] == 0);
    }
    // A bridge whose table stays the same keeps its connection and its counts.
    broker.reload("reloaded the files");
    assert_eq!([&status(&broker, "sources")["received"], &status(&broker, "outlets")["delivered"]], [1, 2]);
    scene.configure("client_id = 'same'", "to = 'third'\nclient_id = 'same'");
    broker.reload("one client_id on one server");
    scene.folder.write("c.toml", "");
    broker.reload("reloaded the files");
    assert_eq!(broker.get("/v1/health").ok(), json!({"feeds": [], "webhooks": []}));
}

#[test]
fn a_request_can_be_answered() {
    a_request_crosses_with_its_properties(&Server::mosquitto(""));
}

#[test]
fn the_console_shows_what_a_source_and_an_outlet_have_done() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "shown", "", "");
    let (broker, mut sender, taker) = scene.start(&[]);
    ["<d", "<d/>"].into_iter().for_each(|body| sender.send(&scene.from, body));
    taker.wait_for(1);
    let browser = crate::support::Browser::open(&format!("{}/#health", broker.url));
    browser.see("#outlets", "shown.out\tok\t1\t0");
    browser.see("#sources", "shown.in\tok\t2\tunknown\t1");
    browser.screenshot("bridges");
}
