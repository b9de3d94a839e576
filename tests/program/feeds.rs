use crate::support::{Broker, Folder, Reply, Site, eventually, finish, wait_until};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

fn rss(numbers: impl Iterator<Item = usize>) -> String {
    let items: String = numbers.map(|n| format!("<item><guid>g{n}</guid><title>t{n}</title></item>")).collect();
    format!("<rss version='2.0'><channel><title>News</title>{items}</channel></rss>")
}

fn polling(folder: &Folder, site: &Site, paths: &[impl AsRef<str>], interval: &str, args: &[&str]) -> Broker {
    let feeds: String = paths
        .iter()
        .map(|path| format!("[[feed]]\nurl = '{}{}'\ninterval = '{interval}'\n", site.url, path.as_ref()))
        .collect();
    folder.write("c.toml", feeds + "[[subscription]]\nid = 'titles'\nxpath = '/*/*:title'\nselect = 'text'\n");
    Broker::start(folder, &[&["--config", "c.toml"], args].concat())
}

fn titles(broker: &Broker, count: usize) -> Vec<String> {
    broker.replay("titles").take(count).map(|event| event["selected"]["titles"][0].as_str().unwrap().into()).collect()
}

#[test]
fn a_growing_feed_gives_each_entry_once_across_a_restart() {
    let folder = Folder::new();
    let length = Arc::new(AtomicUsize::new(2));
    let served = length.clone();
    let site = Site::start(move |request| {
        let length = served.load(SeqCst);
        let tag = request.headers.get("if-none-match");
        let reply = if tag == Some(&format!("\"{length}\"")) {
            Reply::new(304, "")
        } else {
            Reply::new(200, rss((0..length).rev()))
        };
        reply.with("ETag", format!("\"{length}\""))
    });
    let broker = polling(&folder, &site, &["/"], "100ms", &[]);
    wait_until("a conditional request", || site.requests().iter().any(|request| request.status == 304));
    length.store(3, SeqCst);
    assert_eq!(titles(&broker, 3), ["t0", "t1", "t2"]);
    assert_eq!(broker.replay("titles").data()["source"], format!("{}/", site.url));
    drop(broker);
    length.store(5, SeqCst);
    assert_eq!(titles(&polling(&folder, &site, &["/"], "100ms", &[]), 5), ["t0", "t1", "t2", "t3", "t4"]);
}

#[test]
fn retry_after_is_honoured() {
    let folder = Folder::new();
    let calls = AtomicUsize::new(0);
    let site = Site::start(move |_| match calls.fetch_add(1, SeqCst) {
        0 => Reply::new(429, "").with("Retry-After", 2),
        _ => Reply::new(200, rss(0..1)),
    });
    assert_eq!(titles(&polling(&folder, &site, &["/"], "100ms", &[]), 1), ["t0"]);
    let requests = site.requests();
    assert!(requests[1].time - requests[0].time > Duration::from_millis(1900));
}

#[test]
fn sloppy_feeds_are_repaired() {
    let folder = Folder::new();
    let site = Site::start(|_| {
        Reply::new(
            200,
            "<feed xmlns='http://www.w3.org/2005/Atom'><entry><id>1</id><title>R&D&nbsp;news</title></entry></feed>",
        )
    });
    assert_eq!(titles(&polling(&folder, &site, &["/"], "1h", &[]), 1), ["R&D\u{a0}news"]);
}

#[test]
fn stalled_and_broken_feeds_are_reported_and_hold_no_other_up() {
    let folder = Folder::new();
    let site = Site::start(|request| match request.path.as_str() {
        "/stalled" => loop {
            std::thread::park();
        },
        "/html" => Reply::new(200, "<html><body>Moved<br></body></html>"),
        _ => Reply::new(200, rss(0..1)),
    });
    let broker = polling(&folder, &site, &["/stalled", "/html", "/good"], "200ms", &["--request-timeout", "2s"]);
    assert_eq!(titles(&broker, 1), ["t0"]);
    let feeds = eventually("the timeout", || {
        Some(broker.get("/v1/health").ok()["feeds"].clone()).filter(|feeds| feeds[0]["cause"] == "timeout")
    });
    assert_eq!([&feeds[1]["state"], &feeds[2]["state"]], ["failing", "ok"]);
}

#[test]
fn a_thousand_feeds_are_all_polled_again_and_again() {
    let folder = Folder::new();
    let site = Site::start(|request| Reply::new(200, rss(request.path[1..].parse().into_iter())));
    let broker = polling(&folder, &site, &(0..1000).map(|n| format!("/{n}")).collect::<Vec<_>>(), "2s", &[]);
    wait_until("three polls of each", || {
        std::thread::sleep(Duration::from_millis(300));
        let mut polls = HashMap::<_, usize>::new();
        site.requests().into_iter().for_each(|request| *polls.entry(request.path).or_default() += 1);
        polls.values().filter(|&&count| count >= 3).count() == 1000
    });
    assert_eq!(broker.get("/v1/status").ok()["documents"], 1000);
    assert!((1.0..200.0).contains(&broker.process.resident_mebibytes()));
}

#[test]
fn entries_that_share_a_link_or_precede_a_fault_come_once_each() {
    let folder = Folder::new();
    let polls = AtomicUsize::new(0);
    let site = Site::start(move |_| {
        let items: String = (0..=polls.fetch_add(1, SeqCst))
            .rev()
            .map(|n| format!("<item><title>t{n}</title><link>home</link></item>"))
            .collect();
        Reply::new(200, format!("<rss><channel>{items}<item>cut short"))
    });
    let broker = polling(&folder, &site, &["/"], "100ms", &[]);
    assert_eq!(titles(&broker, 3), ["t0", "t1", "t2"]);
    assert_eq!(broker.get("/v1/health").ok()["feeds"][0]["state"], "failing");
}

#[test]
fn an_opml_file_adds_its_feeds() {
    let folder = Folder::new();
    let site = Site::start(|request| {
        Reply::new(
            200,
            format!("<rss><channel><item><guid>{}</guid></item></channel></rss>", request.path.replace('&', "+")),
        )
    });
    let url = &site.url;
    let other_scheme = site.url.replace("http:", "feed:");
    folder.write(
        "feeds.opml",
        format!(
            "<opml version='2.0'><body><outline text='Caf&eacute;s'><outline xmlUrl='{url}/one?a=1&b=2'/>\
             <outline xmlurl=' {other_scheme}/two '/></outline><outline xmlUrl=''/><outline xmlUrl='{url}/two'/></body></opml>"
        ),
    );
    folder.write("s.xpath", "s: /item");
    let broker = Broker::start(&folder, &["--opml", "feeds.opml", "-s", "s.xpath"]);
    let mut sources: Vec<_> = broker.replay("s").take(2).map(|event| event["source"].to_string()).collect();
    sources.sort();
    assert_eq!(sources, [format!("\"{url}/one?a=1&b=2\""), format!("\"{url}/two\"")]);
    folder.write("empty.opml", "<opml><body/></opml>");
    finish(Broker::command(&folder, &["--opml", "empty.opml", "--data", "other"]), b"").assert_error("empty.opml");
}
