//! JSON by every way in and out.

use crate::support::{Answer, Broker, Folder, NatsServer, Reply, Site, assert_contains, eventually, gzip, header};
use crate::support::{on_both_back_ends, read_stream};
use serde_json::{Value, json};

const EDIT: &str = r#"{"user": "ann", "delta": 250, "id": 18446744073709551617}"#;

fn post(broker: &Broker, path: &str, content_type: &str, body: impl Into<Vec<u8>>) -> Answer {
    Answer::to(broker.request("POST", path).header("content-type", content_type).body(body.into()))
}

#[test]
fn threads_give_the_answers_of_one() {
    let folder = Folder::new();
    let document = |n: usize| match n % 1000 {
        7 => format!("{{\"n\": {n}, \"cut\": \"\n"),
        8 => format!("<n>{n}</n>\n"),
        _ => format!("{{\"n\": {n}, \"s\": \"}}{{\", \"in\": [{{\"n\": 0}}, [1]]}}\n"),
    };
    folder.write("log", (0..40_000).map(document).collect::<String>());
    for framing in ["--lines", "--concat"] {
        let run = |threads| folder.run(&["filter", framing, "--threads", threads, "-e", "/n mod 3 = 0", "log"], "");
        let (one, three) = (run("1"), run("3"));
        assert_eq!(one.out.lines().count(), (0..40_000).filter(|n| n % 3 == 0 && n % 1000 != 7).count());
        assert!(one.out == three.out && one.err == three.err, "{framing}");
    }
}

#[test]
fn a_folder_gives_its_json_files_when_the_format_is_named() {
    let folder = Folder::new();
    folder.write("d/a.json", "{\n\"n\": 1\n}");
    folder.write("d/b.NDJSON.gz", gzip(b"{\"n\": 2}\n{\"n\": 3}\n"));
    folder.write("d/c.xml", "<n/>");
    let names =
        |args: &[&str]| folder.run(&[&["filter", "-e", "/n"], args].concat(), "").ok().out.replace("\te-1\n", " ");
    assert_eq!(names(&["--format", "json", "d"]), "d/a.json d/b.NDJSON.gz#1 d/b.NDJSON.gz#2 ");
    assert_eq!(names(&["d"]), "d/c.xml ");
    assert_eq!(names(&["d/b.NDJSON.gz"]), "d/b.NDJSON.gz#1 d/b.NDJSON.gz#2 ");
}

#[test]
fn the_content_type_chooses_the_format() {
    on_both_back_ends(&["--store"], |start| {
        let broker = start();
        broker.subscribe("t", "/delta > 100 or /edit");
        broker.put("/v1/subscriptions/id", json!({"xpath": "/id", "select": "json"})).ok();
        post(&broker, "/v1/match", "text/xml", EDIT).assert_problem(400, "Content-Type application/json");
        assert_eq!(post(&broker, "/v1/match", "application/json", EDIT).ok()["matches"], json!(["t", "id"]));
        post(&broker, "/v1/documents", "application/ld+JSON; charset=utf-8", gzip(EDIT.as_bytes())).ok();
        post(&broker, "/v1/documents", "application/json", "<edit/>").ok();
        post(&broker, "/v1/documents?split=/_", "application/json", r#"[{"delta": 1}, {"delta": 2e2}]"#).ok();
        let shown = |event: Value| json!([event["format"], event["document"]]);
        let expected = [json!(["json", EDIT]), json!([null, "<edit/>"]), json!(["json", r#"{"delta": 2e2}"#])];
        assert_eq!(broker.replay("t").take(3).map(shown).collect::<Vec<_>>(), expected);

        let found = broker.get("/v1/store/query?xpath=/id&select=json");
        assert_contains(&found.text, "[18446744073709551617]");
        let stored = broker.get(&format!("/v1/store/documents/{}", found.json["documents"][0]["doc"]));
        assert_eq!(stored.text, EDIT);
        assert_contains(stored.headers["content-type"].to_str().unwrap(), "json");
        assert_contains(&broker.get("/v1/subscribers/t/feed").text, "\"delta\": 250");
    });
}

#[test]
fn a_restriction_reads_json_as_the_matcher_does() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--restrict", "t=/user = 'ann'", "--lenient"]);
    broker.subscribe("t", "/delta");
    for body in [r#"{"user": "bo", "delta": "<user>ann</user>"}"#, "{'user': 'ann', 'delta': 2,}"] {
        post(&broker, "/v1/documents", "application/json", body).ok();
    }
    assert_eq!(broker.replay("t").document(), "{'user': 'ann', 'delta': 2,}");
}

#[test]
fn nats_keeps_the_bytes_and_the_type() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let worker = server.worker(&folder, &[]);
    worker.subscribe("t", "/delta > 100");
    folder.run(&["pub", "--url", &worker.url], EDIT).ok();
    let delivered = crate::nats::runtime()
        .block_on(async { read_stream(&server.connect().await.1, "TWIGCAST_OUT", 1).await.remove(0) });
    assert_eq!((&delivered.payload[..], header(&delivered, "Content-Type")), (EDIT.as_bytes(), "application/json"));
}

#[test]
fn a_json_feed_gives_each_entry_once_and_oldest_first() {
    let polls = std::sync::atomic::AtomicUsize::new(0);
    let site = Site::start(move |_| {
        let newer = r#"{"id": "3", "title": "c"}, {"id": "x", "title": ?},"#;
        let is_later = polls.fetch_add(1, std::sync::atomic::Ordering::Relaxed) > 0;
        let (newer, edited) = if is_later { (newer, "B") } else { ("", "b") };
        Reply::new(
            200,
            format!(r#"{{"items": [{newer} {{"id": 2, "title": "{edited}"}}, {{"id": 1, "title": "a",}}]}}"#),
        )
    });
    let folder = Folder::new();
    let feed = |keys| format!("[[feed]]\nurl = '{}/{}'\ninterval = '100ms'\n{keys}\n", site.url, str::len(keys));
    folder.write(
        "c.toml",
        format!("[[subscription]]\nid = 't'\nxpath = '/title'\nselect = 'text'\n{}", feed("format = 'json'")),
    );
    let broker = Broker::start(&folder, &["--config", "c.toml"]);
    let titles: Vec<_> = broker.replay("t").take(3).map(|event| event["selected"]["t"][0].clone()).collect();
    assert_eq!(titles, ["a", "b", "c"]);
    eventually("the damage", || broker.get("/v1/health").text.contains("an entry was skipped").then_some(()));

    let other = Folder::new();
    other.write("c.toml", feed(""));
    let broker = Broker::start(&other, &["--config", "c.toml"]);
    eventually("the advice", || broker.get("/v1/health").text.contains("it answered with JSON").then_some(()));
}

#[test]
fn the_playground_marks_values() {
    let folder = Folder::new();
    let request = json!({"xpath": "//b", "document": r#"{"a": {"b": [1, {"b": 2}]}}"#}).to_string();
    let run = Broker::start(&folder, &[]).send("POST", "/v1/explain", request).ok()["run"].take();
    assert_eq!(run["pieces"], json!([r#"{"a": {"b": ["#, "1", ", ", r#"{"b": 2}"#, "]}}"]));
}
