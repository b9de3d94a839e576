use crate::support::{
    Broker, Folder, NatsServer, PATIENCE, Reply, Site, assert_contains, finish, header, read_stream, wait_until,
};
use async_nats::jetstream::stream;
use futures_util::StreamExt;
use serde_json::{Value, json};

async fn ask(client: &async_nats::Client, verb: &str, body: Value) -> Value {
    let reply = client.request(format!("twigcast.api.{verb}"), body.to_string().into()).await.unwrap();
    serde_json::from_slice(&reply.payload).unwrap()
}

/// Runs a test's NATS calls. The blocking HTTP client may not be used inside them.
pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

#[test]
fn documents_go_out_as_they_came_with_their_headers() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let worker = server.worker(&folder, &[]);
    runtime().block_on(async {
        let (client, jetstream) = server.connect().await;
        for id in ["one", "two", "gone"] {
            assert_eq!(
                ask(&client, "subscribe", json!({"id": id, "xpath": "/a[. = 'é']", "subscriber": "s"})).await["id"],
                id
            );
        }
        ask(&client, "unsubscribe", json!({"id": "gone"})).await;
        assert_eq!(ask(&client, "list", json!({})).await["subscriptions"].as_array().unwrap().len(), 2);
        assert_eq!(ask(&client, "subscribe", json!({"id": "bad", "xpath": "/a["})).await["status"], 400);
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Content-Type", "text/xml; charset=iso-8859-1");
        headers.insert("traceparent", "00-1-2-01");
        jetstream
            .publish_with_headers("twigcast.in.x", headers, b"<a>\xe9</a>"[..].into())
            .await
            .unwrap()
            .await
            .unwrap();
        jetstream.publish("twigcast.in.x", "<a>\n<b></a>".into()).await.unwrap().await.unwrap();

        let out = read_stream(&jetstream, "TWIGCAST_OUT", 1).await.remove(0);
        assert_eq!((out.subject.as_str(), &*out.payload), ("twigcast.out.s", &b"<a>\xe9</a>"[..]));
        assert_eq!(
            ["Twigcast-Subscriptions", "Twigcast-Document", "traceparent"].map(|name| header(&out, name)),
            ["one,two", "1", "00-1-2-01"]
        );
        let dead = read_stream(&jetstream, "TWIGCAST_DEAD", 1).await.remove(0);
        assert_eq!(dead.payload, "<a>\n<b></a>");
        assert_contains(header(&dead, "Twigcast-Error"), "2");
    });
    assert_eq!(worker.replay("s").data(), json!({"id": 1, "matches": ["one", "two"], "document": "<a>é</a>"}));
}

#[test]
fn workers_share_subscriptions_feeds_webhooks_and_the_log() {
    let folders = [Folder::new(), Folder::new()];
    let server = NatsServer::start("");
    let site = Site::start(|_| Reply::new(200, "<rss><channel><item><guid>1</guid></item></channel></rss>"));
    let config = format!(
        "store = true\nallow-private-urls = true\n[[feed]]\nurl = '{}/feed'\ninterval = '200ms'\n[[subscription]]\nid = 'items'\nxpath = '/item'",
        site.url
    );
    let [first, second] = folders.each_ref().map(|folder| {
        folder.write("c.toml", &config);
        server.worker(folder, &["--config", "c.toml"])
    });
    first.put("/v1/subscribers/s", json!({"webhook": format!("{}/hook", site.url)})).ok();
    for n in 0..20 {
        first
            .put(&format!("/v1/subscriptions/s{n}"), json!({"xpath": format!("/a[@n = {n}]"), "subscriber": "s"}))
            .ok();
        assert_eq!(second.send("POST", "/v1/documents", format!("<a n='{n}'/>")).status, 202);
    }
    let mut seen: Vec<_> = second
        .replay("s")
        .take(20)
        .map(|event| event["matches"][0].as_str().unwrap()[1..].parse::<u32>().unwrap())
        .collect();
    seen.sort_unstable();
    assert_eq!(seen, (0..20).collect::<Vec<_>>());
    let calls = |path| site.requests().iter().filter(|request| request.path == path).count();
    wait_until("the webhook and some polls", || calls("/hook") >= 20 && calls("/feed") >= 4);
    assert_eq!(calls("/hook"), 20);
    assert_eq!(first.get("/v1/store/query?xpath=/item").ok()["documents"].as_array().unwrap().len(), 1);
    first.send("POST", "/v1/documents", "<a>").assert_problem(400, "line 1, column 4");
}

#[test]
fn since_replays_the_archive_while_another_worker_takes_documents() {
    let server = NatsServer::start("");
    let folders = [Folder::new(), Folder::new()];
    let archiving = server.worker(&folders[0], &["--store"]);
    let other = server.worker(&folders[1], &[]);
    archiving.subscribe("all", "/a");
    let document = |n: usize| format!("<a n='{n}'/>");
    (0..20).for_each(|n| drop(other.publish(document(n))));

    let late = json!({"xpath": "/a[@n mod 2 = 0]", "since": "1h"});
    other.put("/v1/subscriptions/late", late.clone()).assert_problem(400, "needs an archive");
    let mut published = 20;
    std::thread::scope(|scope| {
        let subscribing = scope.spawn(|| archiving.put("/v1/subscriptions/late", late.clone()).status);
        // Documents come all through the change from replayed ones to live ones.
        while !subscribing.is_finished() {
            other.publish(document(published));
            published += 1;
        }
        assert_eq!(subscribing.join().unwrap(), 201);
    });
    // The same request again must replay nothing.
    assert_eq!(archiving.put("/v1/subscriptions/late", late).status, 200);

    let runtime = runtime();
    let jetstream = runtime.block_on(server.connect()).1;
    let waiting = || runtime.block_on(jetstream.get_stream("TWIGCAST_IN")).unwrap().cached_info().state.messages;
    wait_until("an empty input", || waiting() == 0);
    let last = "<a n='-2'/>";
    other.publish(last);
    let mut found = other.replay("late").documents_until(last);
    let mut expected: Vec<_> = (0..published).step_by(2).map(document).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected);
}

#[test]
fn more_ids_than_a_header_holds_are_counted() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let worker = server.worker(&folder, &[]);
    worker
        .send(
            "POST",
            "/v1/subscriptions?subscriber=s",
            (0..2000).map(|n| format!("s{n:0>99}: /a\n")).collect::<String>(),
        )
        .ok();
    worker.publish("<a/>");
    let out = runtime().block_on(async { read_stream(&server.connect().await.1, "TWIGCAST_OUT", 1).await.remove(0) });
    let omitted: usize = header(&out, "Twigcast-Subscriptions-Omitted").parse().unwrap();
    assert_eq!(header(&out, "Twigcast-Subscriptions").split(',').count() + omitted, 2000);
}

#[test]
fn a_document_with_no_room_for_headers_goes_to_the_dead_letters_whole() {
    let folder = Folder::new();
    let server = NatsServer::start("max_payload: 4096");
    let worker = server.worker(&folder, &[]);
    let document = format!("<a>{}</a>", "x".repeat(4080));
    worker.subscribe("s", "/a");
    runtime().block_on(async {
        let jetstream = server.connect().await.1;
        jetstream.publish("twigcast.in.x", document.clone().into()).await.unwrap().await.unwrap();
        let parts = read_stream(&jetstream, "TWIGCAST_DEAD", 2).await;
        assert_eq!([&*parts[0].payload, &*parts[1].payload].concat(), document.as_bytes());
        assert_eq!(header(&parts[0], "Twigcast-Subscriber"), "s");
    });
}

#[test]
fn an_existing_stream_is_read_and_left_as_it_is() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let runtime = runtime();
    let jetstream = runtime.block_on(server.connect()).1;
    let config = stream::Config { name: "ORDERS".into(), subjects: vec!["orders.>".into()], ..Default::default() };
    let mut orders = runtime.block_on(jetstream.create_stream(config)).unwrap();
    runtime.block_on(async { jetstream.publish("orders.new", "<a/>".into()).await.unwrap().await.unwrap() });
    let before = orders.cached_info().config.clone();
    folder.write("s.xpath", "s: /a");
    let worker = server.worker(&folder, &["--nats-input-stream", "ORDERS", "--nats-prefix", "shop", "-s", "s.xpath"]);
    assert_eq!(worker.replay("s").document(), "<a/>");
    assert_eq!(runtime.block_on(read_stream(&jetstream, "SHOP_OUT", 1))[0].subject.as_str(), "shop.out.s");
    let after = runtime.block_on(orders.info()).unwrap();
    assert_eq!((&after.config, after.state.messages), (&before, 1));
}

#[test]
fn core_mode_shares_documents_among_workers() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let workers = [(); 2].map(|()| server.worker(&folder, &["--nats-core"]));
    workers[0].subscribe("s", "/a");
    wait_until("both to know it", || workers[1].get("/v1/status").ok()["subscriptions"] == 1);
    runtime().block_on(async {
        let (client, jetstream) = server.connect().await;
        let out = client.subscribe("twigcast.out.s").await.unwrap();
        for n in 0..200 {
            client.publish("twigcast.in.x", format!("<a n='{n}'/>").into()).await.unwrap();
        }
        let documents = out.take(200).map(|message| message.payload).collect::<std::collections::HashSet<_>>();
        assert_eq!(tokio::time::timeout(PATIENCE, documents).await.unwrap().len(), 200);
        assert!(jetstream.get_stream("TWIGCAST_OUT").await.is_err());
    });
    assert!(workers.iter().all(|worker| worker.get("/v1/status").ok()["documents"] != 0));
}

#[test]
fn a_server_without_jetstream_and_a_loop_are_refused() {
    let folder = Folder::new();
    let server = NatsServer::with_config("");
    finish(Broker::command(&folder, &["--nats", &server.url]), b"").assert_error("-js");
    finish(Broker::command(&folder, &["--nats", &server.url, "--nats-input-subject", "twigcast.>"]), b"")
        .assert_error("own output");
}

#[test]
fn a_feed_entry_too_large_for_the_server_holds_no_other_up() {
    let folder = Folder::new();
    let server = NatsServer::start("max_payload: 4096");
    let site = Site::start(|_| {
        Reply::new(
            200,
            format!(
                "<rss><channel><item><title>{}</title></item><item><guid>small</guid></item></channel></rss>",
                "x".repeat(5000)
            ),
        )
    });
    folder.write("c.toml", format!("[[feed]]\nurl = '{}'\n[[subscription]]\nid = 's'\nxpath = '/item'", site.url));
    let mut worker = server.worker(&folder, &["--config", "c.toml"]);
    assert_contains(&worker.replay("s").document(), "small");
    worker.process.word_after("an entry was not published");
}

#[test]
fn a_message_with_malformed_headers_blocks_nothing() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    folder.write("s.xpath", "s: /a");
    let args = ["-s", "s.xpath", "--nats-ack-wait", "1s"];
    server.worker(&folder, &args).process.stop();
    // No client library would send these.
    let mut raw = std::net::TcpStream::connect(server.url.strip_prefix("nats://").unwrap()).unwrap();
    let mut lines = b"CONNECT {\"headers\": true}\r\n".to_vec();
    for header in [&b"Name: caf\xe9"[..], b"A Name: x", b"Name: x\ry", b"Name: good"] {
        let block = [b"NATS/1.0\r\n", header, b"\r\n\r\n"].concat();
        lines.extend(
            [format!("HPUB twigcast.in.x {} {}\r\n", block.len(), block.len() + 4).as_bytes(), &block, b"<a/>\r\n"]
                .concat(),
        );
    }
    std::io::Write::write_all(&mut raw, &lines).unwrap();
    let runtime = runtime();
    let jetstream = runtime.block_on(server.connect()).1;
    let count = |name| runtime.block_on(jetstream.get_stream(name)).unwrap().cached_info().state.messages;
    wait_until("the input", || count("TWIGCAST_IN") == 4);
    let _worker = server.worker(&folder, &args);
    wait_until("an empty input", || count("TWIGCAST_IN") == 0);
    assert_eq!((count("TWIGCAST_OUT"), count("TWIGCAST_DEAD")), (2, 2));
    assert_contains(
        header(&runtime.block_on(read_stream(&jetstream, "TWIGCAST_DEAD", 1))[0], "Twigcast-Error"),
        "headers",
    );
}

#[test]
fn a_worker_without_its_output_stream_is_not_ready_and_loses_nothing() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let runtime = runtime();
    let worker = server.worker(&folder, &[]);
    let jetstream = runtime.block_on(server.connect()).1;
    worker.subscribe("s", "/a");
    let config = runtime.block_on(jetstream.get_stream("TWIGCAST_OUT")).unwrap().cached_info().config.clone();
    runtime.block_on(jetstream.delete_stream("TWIGCAST_OUT")).unwrap();
    worker.publish("<a/>");
    wait_until("the probe to fail", || worker.get("/readyz").status == 503);
    runtime.block_on(jetstream.create_stream(config)).unwrap();
    wait_until("the probe to pass", || worker.get("/readyz").status == 200);
    assert_eq!(worker.replay("s").document(), "<a/>");
}

#[test]
fn a_streams_refusal_buries_one_delivery_and_repeats_no_other() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let runtime = runtime();
    let (client, jetstream) = runtime.block_on(server.connect());
    let name = "TWIGCAST_OUT".into();
    let subjects = vec!["twigcast.out.>".into()];
    let config = stream::Config { name, subjects, max_message_size: 1000, ..Default::default() };
    runtime.block_on(jetstream.create_stream(config)).unwrap();
    folder.write("s.xpath", "small: /a\nlarge: /b");
    server.worker(&folder, &["-s", "s.xpath"]).process.stop();
    let large = format!("<b>{}</b>", "x".repeat(2000));
    let mut out = runtime.block_on(async {
        for n in 0..50 {
            let document = if n == 20 { large.clone() } else { format!("<a n='{n}'/>") };
            jetstream.publish("twigcast.in.x", document.into()).await.unwrap().await.unwrap();
        }
        let out = client.subscribe("twigcast.out.small").await.unwrap();
        client.flush().await.map(|()| out).unwrap()
    });
    let worker = server.worker(&folder, &[]);
    let mut next = || {
        runtime.block_on(async {
            let message = tokio::time::timeout(PATIENCE, out.next()).await.unwrap().unwrap();
            // A subscriber's answer goes where the stream's does, and must not be taken for it.
            client.publish(message.reply.unwrap(), "thanks".into()).await.unwrap();
            message.payload
        })
    };
    (0..50).filter(|&n| n != 20).for_each(|n| assert_eq!(next(), format!("<a n='{n}'/>")));
    let dead = runtime.block_on(read_stream(&jetstream, "TWIGCAST_DEAD", 1)).remove(0);
    assert_eq!((&*dead.payload, header(&dead, "Twigcast-Subscriber")), (large.as_bytes(), "large"));
    worker.publish("<a n='last'/>");
    assert_eq!(next(), "<a n='last'/>");
}
