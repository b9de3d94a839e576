//! Feeds with blemishes, of which none may cost the rest.

use crate::support::{Broker, Folder, Reply, Site, assert_contains, gzip, wait_until};
use serde_json::Value;
use std::collections::HashMap;
use std::sync::Mutex;

fn item(title: &str, rest: &str) -> String {
    format!("<item><title>{title}</title>{rest}</item>")
}

fn rss(items: &[&str]) -> String {
    format!("<?xml version='1.0'?><rss><channel><title>News</title>{}</channel></rss>", items.concat())
}

/// A broker that polls `/0`, `/1` and so on, each with these further settings.
fn polling(folder: &Folder, base: &str, settings: &[&str]) -> Broker {
    let table = |(at, more)| format!("[[feed]]\nname = '{at}'\nurl = '{base}/{at}'\ninterval = '100ms'\n{more}\n");
    let feeds: String = settings.iter().enumerate().map(table).collect();
    folder.write("c.toml", feeds + "[[subscription]]\nid = 't'\nxpath = '/*/*:title'\nselect = 'text'\n");
    Broker::start(folder, &["--config", "c.toml"])
}

/// Each feed's health and the titles that it published, once each has been asked `polls` times.
fn outcome(broker: &Broker, site: &Site, feeds: usize, polls: usize) -> Vec<(Value, Vec<String>)> {
    wait_until("the polls", || {
        let requests = site.requests();
        (0..feeds).all(|at| requests.iter().filter(|request| request.path == format!("/{at}")).count() >= polls)
    });
    let health = broker.get("/v1/health").ok()["feeds"].as_array().unwrap().clone();
    let count = health.iter().map(|feed| feed["published"].as_u64().unwrap() as usize).sum();
    let events: Vec<_> = broker.replay("t").take(count).collect();
    let titles = |feed: &Value| {
        let own = events.iter().filter(|event| event["source"] == feed["source"]);
        own.map(|event| event["selected"]["t"][0].as_str().unwrap().to_owned()).collect()
    };
    health.iter().map(|feed| (feed.clone(), titles(feed))).collect()
}

/// Serves each feed's texts in turn, and the last for ever.
fn serving(feeds: Vec<Vec<Vec<u8>>>) -> Site {
    let polls = Mutex::new(HashMap::<usize, usize>::new());
    Site::start(move |request| {
        let at: usize = request.path[1..].parse().unwrap();
        let poll = *polls.lock().unwrap().entry(at).and_modify(|count| *count += 1).or_default();
        Reply::new(200, feeds[at][poll.min(feeds[at].len() - 1)].clone())
    })
}

/// Each case is a feed's settings, its texts, and the titles that it must publish while its state is `ok`.
fn assert_published<T: Clone + Into<Vec<u8>>>(cases: &[(&str, Vec<T>, &str)]) {
    let site = serving(cases.iter().map(|case| case.1.iter().cloned().map(Into::into).collect()).collect());
    let folder = Folder::new();
    let broker = polling(&folder, &site.url, &cases.iter().map(|case| case.0).collect::<Vec<_>>());
    let polls = cases.iter().map(|case| case.1.len()).max().unwrap() + 2;
    for ((health, titles), case) in outcome(&broker, &site, cases.len(), polls).iter().zip(cases) {
        assert_eq!((&*titles.join(" "), &health["state"]), (case.2, &"ok".into()), "{health}");
    }
}

#[test]
fn a_shared_guid_tells_no_entries_apart() {
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|title| item(title, "<guid>g</guid>"));
    let linked = |title, link| item(title, &format!("<guid>g</guid><link>{link}</link>"));
    assert_published(&[
        ("", vec![rss(&[&a]), rss(&[&b, &a]), rss(&[&c]), rss(&[&d])], "a b c d"),
        ("", vec![rss(&[&linked("b", 2), &linked("a", 1)]), rss(&[&linked("c", 3), &linked("b, edited", 2)])], "a b c"),
        ("id = 'guid'", vec![rss(&[&b, &a])], "a b"),
        // An entry that is listed twice, and then edited.
        ("", vec![rss(&[&a, &a]), rss(&[&b])], "a"),
    ]);
}

#[test]
fn junk_around_a_feed_is_passed_over() {
    let [old, new] = ["old", "new"].map(|title| item(title, ""));
    let around = |before: &str, after: &str| {
        let texts = [rss(&[&old]), rss(&[&new, &old])].map(|feed| format!("{before}{feed}{after}"));
        ("backfill = false", texts.to_vec(), "new")
    };
    assert_published(&[
        around("<br />\n<b>Notice</b>: it's x < 3\n", ""),
        around("<!-- cached -->\n", "<!-- a -- b -->"),
        around("<!DOCTYPE html><html><body>Warning</body></html>", "<script>a < b</script>"),
        around("\0\0", "\0\0\0"),
        around("<?xml version='1.0'?>", "</channel></rss>"),
    ]);
}

#[test]
fn entries_are_found_in_odd_places_and_only_there() {
    let (a, b) = (item("a", ""), item("b", ""));
    let rdf = "<r:RDF xmlns:r='http://www.w3.org/1999/02/22-rdf-syntax-ns#' xmlns='http://purl.org/rss/1.0/'>";
    let xhtml = "<!DOCTYPE html PUBLIC '-//W3C//DTD XHTML 1.0 Strict//EN' 'xhtml1-strict.dtd'>";
    let cases = [
        (format!("<rss><channel>{b}</channel>{a}</rss>"), "a b"),
        (format!("<rss><channel><items>{b}{a}</items></channel></rss>"), "a b"),
        (format!("{rdf}<channel><items><item r:resource='b'/></items>{b}</channel>{a}</r:RDF>"), "a b"),
        (format!("{xhtml}<rss><channel>{a}</channel></rss>"), "a"),
        (format!("<rss xmlns:x='u'><channel><x:related>{b}</x:related>{}</channel></rss>", item("a", &b)), "a"),
        ("<rss><channel><title>Nothing yet</title></channel></rss>".into(), ""),
    ];
    for settings in ["", "lenient = false"] {
        assert_published(&cases.clone().map(|(text, titles)| (settings, vec![text], titles)));
    }
}

#[test]
fn blemishes_with_one_reading_are_repaired() {
    let old = item("old", "");
    let with = |entry: String| rss(&[&entry, &old]);
    let labelled = |label: &str, title| with(item(title, "")).replace("?>", &format!(" encoding='{label}'?>"));
    let half = encoding_rs::GBK
        .encode(&labelled("gb2312", "新@"))
        .0
        .iter()
        .map(|&byte| if byte == b'@' { 0xB0 } else { byte })
        .collect();
    let packed = with(item("new", ""));
    assert_published(&[
        ("", vec![with(item("I <3 maps", "")).into_bytes()], "old I <3 maps"),
        ("", vec![with(item("new", "<media:content/><description>x<br>y</description>")).into()], "old new"),
        ("", vec![half], "old 新\u{FFFD}"),
        ("", vec![labelled("windows-1251", "Привет").into()], "old Привет"),
        ("", vec![encoding_rs::WINDOWS_1251.encode(&with(item("Новости дня", ""))).0.into()], "old Новости дня"),
        (
            "",
            vec![[gzip(&packed.as_bytes()[..70]), gzip(&packed.as_bytes()[70..]), b"<br>".into()].concat()],
            "old new",
        ),
    ]);
}

#[test]
fn what_is_left_out_shows_in_the_health_while_polls_go_on() {
    let site = Site::start(|request| match (&*request.path, request.headers.contains_key("if-none-match")) {
        ("/0", true) => Reply::new(304, ""),
        ("/1", _) => Reply::new(200, rss(&[&item("a", "")])),
        _ => Reply::new(200, rss(&[&item("c", ""), &item("<b>b", ""), &item("a", "")])).with("ETag", "\"1\""),
    });
    let folder = Folder::new();
    let broker = polling(&folder, &site.url, &["", "split = '/feed/entry'", "lenient = false"]);
    let feeds = outcome(&broker, &site, 3, 3);
    for ((health, titles), (state, published, error)) in feeds.iter().zip([
        ("damaged", "a c", "an entry was skipped: line 1, column 101: expected </b>"),
        ("damaged", "", "no entries were found"),
        ("failing", "c", "expected </b>"),
    ]) {
        assert_eq!((&health["state"], &*titles.join(" ")), (&state.into(), published));
        assert_eq!(health["failures"] == 0, state == "damaged");
        assert_contains(health["error"].as_str().unwrap(), error);
    }
    assert_eq!(feeds[0].0["skipped"], 1);
}

#[test]
fn credentials_follow_a_redirect_only_within_their_origin() {
    let elsewhere = Site::start(|_| Reply::new(200, rss(&[&item("far", "")])));
    let far = elsewhere.url.clone();
    let site = Site::start(move |request| match (&*request.path, request.headers.get("authorization")) {
        ("/0", _) => Reply::new(301, "").with("Location", format!("http://{}/moved", request.headers["host"])),
        ("/1", _) => Reply::new(301, "").with("Location", &far),
        (_, Some(given)) if given == "Basic am86cEBzcw==" => Reply::new(200, rss(&[&item("near", "")])),
        _ => Reply::new(401, ""),
    });
    let folder = Folder::new();
    let broker = polling(&folder, &site.url.replace("//", "//jo:p%40ss@"), &["", ""]);
    let feeds = outcome(&broker, &site, 2, 2);
    assert_eq!([&feeds[0].1[..], &feeds[1].1[..]], [["near"], ["far"]]);
    assert!(elsewhere.requests().iter().all(|request| !request.headers.contains_key("authorization")));
}
