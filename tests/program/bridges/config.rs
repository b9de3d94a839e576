use super::*;
use crate::support::{finish, free_port};

#[test]
fn tables_that_cannot_work_are_refused_with_the_cause() {
    let folder = Folder::new();
    let port = free_port();
    let table =
        |kind: &str, scheme: &str, keys: &str| format!("[[{kind}]]\nurl = '{scheme}://127.0.0.1:{port}'\n{keys}\n");
    let source = |keys: &str| table("source", "mqtt", &format!("from = 'a/#'\n{keys}"));
    for (config, cause) in [
        (table("source", "http", "from = 'a'"), "source 1: url must begin with mqtt://"),
        (table("source", "mqtt", ""), "from must name"),
        (table("source", "mqtt", "from = 'a/#/b'"), "only for the last"),
        (source("form = 'a'"), "unknown field `form`"),
        (source("to = 'a'"), "to belongs in an [[outlet]]"),
        (source("in_flight = 0"), "in_flight takes 1 to 1000"),
        (source("split = 'a['"), "split, "),
        (source("password = 'secret'"), "needs a username"),
        (source("username = 'a'\npassword_file = 'absent'"), "absent: "),
        (source("username = 'a'\npassword_env = 'ABSENT'"), "not set"),
        (source("tls_ca = 'ca.pem'"), "mqtts://"),
        (source("name = 'a'") + &source("name = 'a'"), "source 2: an earlier one has the name a"),
        ("[[source]]\nurl = 'amqp://localhost:1/secret@127.0.0.1'\nfrom = 'a'".into(), "%2F"),
        (table("outlet", "mqtt", "to = 'a/{id}'"), "no placeholder but {subscriber}"),
        (table("outlet", "mqtt", "to = 'a/+'"), "cannot hold + or #"),
        (table("outlet", "mqtt", "to = 'a'\nexchange = 'b'"), "exchange has no meaning for mqtt"),
        (table("outlet", "amqp", "to = 'a'\nsubscribers = ['a b']"), "the subscriber \"a b\""),
        (source("") + &table("outlet", "mqtt", "to = 'a/{subscriber}'").replace("127.0.0.1", "localhost"), "a loop"),
        (
            table("source", "amqp", "from = 'a'")
                + &table("outlet", "amqp", "to = '{subscriber}'\nsubscribers = ['a']"),
            "a loop",
        ),
        (table("source", "stomp", "from = '/queue/a.>'") + &table("outlet", "stomp", "to = '/queue/a.b'"), "a loop"),
    ] {
        folder.write("c.toml", &config);
        let ran = finish(Broker::command(&folder, &["--config", "c.toml"]), b"");
        ran.assert_error(cause);
        assert!(!ran.err.contains("secret"), "{}", ran.err);
    }
}

#[test]
fn a_new_outlet_begins_at_the_end_of_the_log_and_keeps_that_place() {
    let (folder, mut server) = (Folder::new(), Server::mosquitto(""));
    let taker = Taker::of(&server.url, "matches/#");
    server.stop();
    folder.write("c.toml", "[[subscription]]\nid = 'all'\nxpath = '/d'\n");
    let mut broker = Broker::start(&folder, &["--config", "c.toml"]);
    broker.publish("<d>before</d>");
    let outlet = format!("[[outlet]]\nurl = '{}'\nto = 'matches/{{subscriber}}'\n", server.url);
    folder.write("c.toml", [folder.read("c.toml"), outlet.into()].concat());
    broker.reload("reloaded the files");
    broker.process.kill();
    Broker::start(&folder, &["--config", "c.toml"]).publish("<d>after</d>");
    server.start_again();
    let broker = Broker::start(&folder, &["--config", "c.toml"]);
    broker.publish(END);
    assert_eq!(taker.bodies_until(END), ["<d>after</d>"]);
    assert_eq!(taker.taken()[0].to, "matches/all");
    assert_eq!(broker.get("/v1/health").ok()["outlets"][0]["name"], "mqtt-matches-subscriber");
}

/// The outlet had sent one delivery and had another waiting, and the source had set a message aside.
#[test]
fn bridges_of_format_1_go_on() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "stored", "lenient = true", "");
    scene.folder.write("twigcast-data/broker.db", include_bytes!("../../fixtures/broker-bridges-1.db"));
    let taker = Taker::of(&server.url, &scene.to);
    let broker = scene.launch(&["--retention-age", "100y"]);
    assert_eq!(broker.send("POST", "/v1/sources/in/dead/retry", "").ok(), json!({"taken": 1, "kept": 0}));
    assert_eq!(taker.bodies_until("<d>R&amp;D</d>"), ["<d>waiting</d>"]);
    let taken = taker.taken();
    assert_eq!(taken[0].headers["traceparent"], TRACE);
    assert!(taken.iter().all(|message| message.headers["content-type"] == "text/xml"));
}
