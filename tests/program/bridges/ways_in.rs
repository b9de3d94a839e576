//! The same bytes give the same documents, by whichever way they come.

use super::*;
use crate::support::{Reply, Site, gzip};

const SPLIT: &str = "/all/d";
const SUBSCRIPTION: &str = "[[subscription]]\nid = 'all'\nxpath = '/d'\nselect = 'text'\n";

fn latin(body: &[u8]) -> Vec<u8> {
    [b"<?xml version='1.0' encoding='ISO-8859-1'?>", body].concat()
}

/// In Latin-1, and with faults that `--lenient` repairs.
const RECORDS: [&[u8]; 2] = [b"<d>caf\xe9 R&D</d>", b"<d>a&nbsp;<![CDATA[<b>]]></d>"];
const TEXTS: [&str; 2] = ["café R&D", "a\u{a0}<b>"];

fn packings(bytes: &[u8]) -> [Vec<u8>; 5] {
    let mut bzip2 = Vec::new();
    std::io::copy(&mut bzip2::read::BzEncoder::new(bytes, bzip2::Compression::fast()), &mut bzip2).unwrap();
    let zstd = zstd::encode_all(bytes, 1).unwrap();
    [gzip(&zstd), bytes.to_vec(), gzip(bytes), bzip2, zstd]
}

/// One dump in each packing, and the texts that they must give.
fn dumps() -> ([Vec<u8>; 5], Vec<&'static str>) {
    (packings(&latin(&[b"<all>", RECORDS[0], RECORDS[1], b"</all>"].concat())), TEXTS.repeat(5))
}

fn selected(events: impl Iterator<Item = Value>, count: usize) -> Vec<String> {
    events.take(count).map(|event| event["selected"]["all"][0].as_str().unwrap().into()).collect()
}

/// Has a lenient broker take all the dumps, and compares what it delivers.
#[track_caller]
fn assert_delivered(config: &str, send: impl Fn(&Broker, &Folder, &[u8])) {
    let (folder, (dumps, expected)) = (Folder::new(), dumps());
    folder.write("c.toml", [SUBSCRIPTION, config].concat());
    let broker = Broker::start(&folder, &["--config", "c.toml", "--lenient"]);
    dumps.iter().for_each(|dump| send(&broker, &folder, dump));
    assert_eq!(selected(broker.replay("all"), expected.len()), expected);
}

#[test]
fn filter_reads_a_file_and_a_pipe() {
    let folder = Folder::new();
    folder.write("s.toml", SUBSCRIPTION);
    for dump in dumps().0 {
        folder.write("dump", &dump);
        for input in ["dump", "-"] {
            let ran = folder.run(&["filter", "-s", "s.toml", "--json", "--lenient", "--split", SPLIT, input], &dump);
            assert_eq!(selected(ran.ok().json_lines().into_iter(), usize::MAX), TEXTS);
        }
    }
}

#[test]
fn the_store_reads_a_pipe() {
    let (folder, (dumps, expected)) = (Folder::new(), dumps());
    dumps.iter().for_each(|dump| drop(folder.run(&["store", "add", "db", "--lenient", "--split", SPLIT], dump).ok()));
    let found = folder.run(&["store", "query", "db", "/d", "--select", "text"], "").ok().out;
    assert_eq!(Vec::from_iter(found.lines().filter_map(|line| line.rsplit('\t').next())), expected);
}

#[test]
fn http_reads_a_body() {
    assert_delivered("", |broker, _, dump| {
        drop(broker.send("POST", &format!("/v1/documents?split={SPLIT}"), dump).ok())
    });
}

#[test]
fn pub_reads_a_pipe() {
    assert_delivered("", |broker, folder, dump| {
        folder.run(&["pub", "--url", &broker.url, "--lenient", "--split", SPLIT], dump).ok();
    });
}

#[test]
fn a_bridge_reads_a_message() {
    let server = Server::mosquitto("");
    assert_delivered(
        &format!("[[source]]\nurl = '{}'\nfrom = 'in'\nsplit = '{SPLIT}'", server.url),
        |broker, _, dump| {
            wait_for_state(broker, "sources", "ok");
            let mut sender = Sender::to(&server.url);
            sender.send("in", dump);
            sender.finish();
        },
    );
}

#[test]
fn a_feed_reads_an_answer() {
    for dump in dumps().0 {
        let (folder, site) = (Folder::new(), Site::start(move |_| Reply::new(200, dump.clone())));
        folder.write("c.toml", format!("{SUBSCRIPTION}[[feed]]\nurl = '{}'\nsplit = '{SPLIT}'", site.url));
        let broker = Broker::start(&folder, &["--config", "c.toml", "--lenient"]);
        assert_eq!(selected(broker.replay("all"), 2), TEXTS);
    }
}

/// A message on NATS is one document, so the records are sent apart.
#[test]
fn nats_reads_a_message() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    folder.write("c.toml", SUBSCRIPTION);
    let (worker, operator) = (server.worker(&folder, &["--config", "c.toml", "--lenient"]), server.operator());
    for (record, text) in RECORDS.into_iter().zip(TEXTS) {
        let events = worker.events("/v1/subscribers/all/events");
        packings(&latin(record)).into_iter().for_each(|packed| assert!(operator.publish("twigcast.in.x", packed)));
        assert_eq!(selected(events, 5), [text; 5]);
    }
}

#[test]
fn a_source_reads_json_only_if_its_format_says_so() {
    let server = Server::mosquitto("");
    let scene = Scene::new(&server, "json", "format = 'auto'\nlenient = true", "");
    let (broker, mut sender, taker) = scene.start(&[]);
    for body in [r#"{"d": 1}"#, "{'d': 2,}", r#"{"d": ?}"#, END] {
        sender.send(&scene.from, body);
    }
    assert_eq!(taker.bodies_until(END), [r#"{"d": 1}"#, r#"{"d": 2}"#]);
    assert_error(&dead(&broker, "sources", 1)[0], "expected a JSON value");

    let plain = Scene::new(&server, "xml", "", "");
    let (broker, mut sender, _taker) = plain.start(&[]);
    sender.send(&plain.from, r#"{"d": 1}"#);
    assert_error(&dead(&broker, "sources", 1)[0], "the format json");
}
