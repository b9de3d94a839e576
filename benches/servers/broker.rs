//! The embedded broker under 64 publishers: alone, with changing subscriptions, and with 1,000 readers.

use crate::common::workloads::{by_value, orders, xpaths};
use crate::common::{median, percentiles};
use crate::support::{Broker, Folder, wait_until};
use crate::{bare, runtime, subscription_file};
use serde_json::json;
use std::io::{Read, Write};
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Publishes for a while over 64 connections, and returns the rate. The client is as light as it
/// can be, since it shares the machine. Each document ends with the time it was sent. A broker without
/// tokens disregards the one that is sent.
pub fn load(address: &str, documents: &[String], epoch: Instant, span: Duration) -> f64 {
    load_with(address, "", documents, epoch, span)
}

/// The same with further headers, each with its line end.
pub fn load_with(address: &str, headers: &str, documents: &[String], epoch: Instant, span: Duration) -> f64 {
    let start = Instant::now();
    let publisher = async |first: usize| {
        let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
        let mut answer = vec![0; 1 << 14];
        let mut count = 0;
        for document in documents.iter().cycle().skip(first * 150).take_while(|_| start.elapsed() < span) {
            let stamp = format!("<!--{}-->", epoch.elapsed().as_micros());
            let request = format!(
                "POST /v1/documents HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer publish\r\n{headers}Content-Length: {}\r\n\r\n{document}{stamp}",
                document.len() + stamp.len()
            );
            stream.write_all(request.as_bytes()).await.unwrap();
            let mut length = 0;
            while !answer[..length].ends_with(b"}") {
                length += Some(stream.read(&mut answer[length..]).await.unwrap()).filter(|&read| read > 0).unwrap();
            }
            assert!(answer.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(&answer[..length]));
            count += 1;
        }
        count
    };
    runtime().block_on(futures_util::future::join_all((0..64).map(publisher))).iter().sum::<u32>() as f64
        / start.elapsed().as_secs_f64()
}

pub fn throughput() {
    const SPAN: Duration = Duration::from_secs(3);
    let folder = Folder::new();
    let documents = orders(10_000);
    let epoch = Instant::now();
    let mut broker = Broker::start(&folder, &["-s", subscription_file(&folder)]);
    let (_log, log) = bare::start(&folder, "log");
    broker.subscribe("sample", "/order[total < 1000]");
    let events = broker.replay("sample");
    let latency = move |event: serde_json::Value| {
        let stamp = event["document"].as_str().unwrap().rsplit("<!--").next().unwrap().trim_end_matches("-->");
        (epoch.elapsed() - Duration::from_micros(stamp.parse().unwrap())).as_secs_f64()
    };
    let reader = std::thread::spawn(move || events.map(latency).collect());
    let round = |_| {
        let [bare, own] = [&*log, broker.address()].map(|address| load(address, &documents, epoch, SPAN));
        println!("bare log {bare:.0}/s, broker {own:.0}/s");
        own / bare
    };
    let share = median((0..3).map(round).collect());
    let status = broker.get("/v1/status").ok();
    broker.process.stop();
    let deliveries = status["deliveries"].as_f64().unwrap() / status["documents"].as_f64().unwrap();
    println!("{:.0}% of the bare log, at {deliveries:.2} deliveries a document", share * 100.0);
    println!("from publish to delivery: {}", percentiles(reader.join().unwrap()));
}

/// The rate with 1,000,000 subscriptions, while they change and while they do not.
pub fn changes() {
    const SPAN: Duration = Duration::from_secs(3);
    const CHANGERS: u32 = 20;
    let folder = Folder::new();
    let documents = orders(10_000);
    folder.write("s.xpath", xpaths(1_000_000, by_value).join("\n"));
    let broker = Broker::start(&folder, &["-s", "s.xpath"]);
    let rate = || median((0..3).map(|_| load(broker.address(), &documents, Instant::now(), SPAN)).collect());
    let steady = rate();
    let start = Instant::now();
    let change = |changer: u32| {
        let mut random = fastrand::Rng::with_seed(changer.into());
        let one = |n: u32| {
            std::thread::sleep(Duration::from_millis((n * CHANGERS + changer).into()).saturating_sub(start.elapsed()));
            broker.subscribe(&format!("c{changer}-{}", n % 400), &by_value(&mut random));
        };
        (0..).take_while(|_| start.elapsed() < 3 * SPAN).map(one).count()
    };
    std::thread::scope(|scope| {
        let changers: Vec<_> = (0..CHANGERS).map(|changer| scope.spawn(move || change(changer))).collect();
        let share = rate() / steady * 100.0;
        let made = changers.into_iter().map(|changer| changer.join().unwrap()).sum::<usize>() as f64;
        println!(
            "steady: {steady:.0} documents/s; with {:.0} changes/s: {share:.0}% of that",
            made / start.elapsed().as_secs_f64()
        );
    });
}

pub fn streams() {
    const READERS: usize = 1000;
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .unwrap();
    let folder = Folder::new();
    let documents = orders(10_000);
    let broker = Broker::start(&folder, &[]);
    let open = |n: usize| {
        // The first is sent everything and reads nothing.
        let xpath =
            if n == 0 { "/order".into() } else { format!("/order[total >= {}][total < {}]", n * 100, n * 100 + 100) };
        broker.put(&format!("/v1/subscriptions/r{n}"), json!({"xpath": xpath})).ok();
        let mut stream = std::net::TcpStream::connect(broker.address()).unwrap();
        write!(stream, "GET /v1/subscribers/r{n}/events HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    };
    let streams = (0..READERS).map(open).collect::<Vec<_>>();
    let mut buffer = vec![0; 1 << 20];
    let mut bytes = 0;
    wait_until("the streams", || broker.get("/metrics").text.contains(&format!("twigcast_event_streams {READERS}")));
    for round in 1..=5 {
        std::thread::scope(|scope| {
            let publishing = scope.spawn(|| load(broker.address(), &documents, Instant::now(), Duration::from_secs(3)));
            while !publishing.is_finished() {
                bytes += streams[1..].iter().map(|mut stream| stream.read(&mut buffer).unwrap_or(0)).sum::<usize>();
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let published = &broker.get("/v1/status").ok()["documents"];
        println!(
            "round {round}: {published} published, {} MiB read, {:.0} MiB resident",
            bytes >> 20,
            broker.process.resident_mebibytes()
        );
    }
}
