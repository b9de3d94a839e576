//! What SIGHUP reads again, beyond the subscription files.

use crate::support::{Answer, Broker, Folder, Hook, Reply, Site, client, on_both_back_ends_in, wait_until};
use serde_json::json;

const CONFIG: [&str; 2] = ["--config", "config"];

#[test]
fn a_removed_token_is_refused_and_its_streams_end() {
    let config =
        |secret: &str, quota| format!("token = ['admin=root', 'subscribe:s={secret}', 'subscribe:t:{quota}=t']");
    on_both_back_ends_in(&CONFIG, |folder, start| {
        folder.write("config", config("old", 1));
        let broker = start();
        let [admin, old, new, other] = ["root", "old", "new", "t"].map(|token| broker.with_token(token));
        old.subscribe("s", "/d");
        let ending = [old.events("/v1/subscribers/s/events"), broker.events("/v1/events?xpath=/d&access_token=old")];
        let mut staying = other.events("/v1/events?xpath=/d");
        folder.write("config", config("new", 2));
        broker.reload("reloaded the files");
        assert_eq!([&old, &new].map(|api| api.get("/v1/subscriptions").status), [401, 200]);
        assert_eq!(ending.map(Iterator::count), [0, 0]);
        other.subscribe("within-the-new-quota", "/e");
        admin.publish("<d/>");
        assert_eq!([new.replay("s").document(), staying.document()], ["<d/>"; 2]);
    });
}

#[test]
fn a_bad_config_changes_nothing() {
    let folder = Folder::new();
    folder.write("config", "token = 'admin=old'");
    let broker = Broker::start(&folder, &CONFIG);
    for (config, logged) in [
        ("", "no token is left"),
        ("token = ['admin=new', 'nonsense']", "token 2"),
        ("token = 'admin=new'\nrestrict = 's=/a['", "--restrict s"),
        ("token = 'admin=new'\n[[feed]]\nurl = 'ftp://127.0.0.1/'", "feed 1"),
        ("token = 'admin=new'\n[[subscriber]]\nname = 's'\nwebhook = 'nowhere'", "[[subscriber]] s"),
    ] {
        folder.write("config", config);
        broker.reload(logged);
        assert_eq!(["old", "new"].map(|token| broker.with_token(token).get("/v1/status").status), [200, 401]);
    }
    assert_eq!(broker.with_token("old").metric("errors_total{cause=\"reload\"}"), 5.0);
    folder.write("config", "token = 'admin=old'\nthreads = 7");
    broker.reload("only a restart puts in force");
}

#[test]
fn feeds_and_webhooks_come_and_go() {
    on_both_back_ends_in(&CONFIG, |folder, start| {
        let feed = |request: &crate::support::Request| {
            Reply::new(200, format!("<rss><channel><item><guid>{}</guid></item></channel></rss>", request.path))
        };
        let (site, hook) = (Site::start(feed), Hook::start());
        let feed = |path: &str| format!("[[feed]]\nurl = '{}/{path}'\n", site.url);
        let webhook = format!("[[subscriber]]\nname = 'hook'\nwebhook = '{}'\n", hook.0.url);
        folder.write("config", feed("first"));
        let broker = start();
        wait_until("the first poll", || broker.metric("documents_total") == 1.0);
        broker.subscribe("hook", "/item");

        folder.write("config", feed("second") + &webhook);
        broker.reload("reloaded the files");
        wait_until("the new feed's entry", || hook.calls().iter().any(|call| call.1.contains("/second")));
        let feeds = broker.get("/v1/health").ok()["feeds"].take();
        assert_eq!(json!([feeds[0]["source"], feeds[1]]), json!([format!("{}/second", site.url), null]));

        // Feeds that are unchanged keep their schedule.
        folder.write("config", feed("second"));
        broker.reload("reloaded the files");
        assert_eq!(broker.get("/v1/subscribers/hook").status, 404);
        assert_eq!(site.requests().len(), 2);
    });
}

#[test]
fn new_connections_get_the_new_certificate() {
    let folder = Folder::new();
    let renew = || {
        let pair = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        folder.write("cert.pem", pair.cert.pem());
        folder.write("key.pem", pair.signing_key.serialize_pem());
        reqwest::Certificate::from_der(pair.cert.der()).unwrap()
    };
    let old = renew();
    let broker = Broker::start(&folder, &["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let is_served = |trusted: &reqwest::Certificate| {
        Answer::try_to(client(vec![trusted.clone()]).get(format!("{}/healthz", broker.url))).is_ok()
    };
    let new = renew();
    broker.reload("reloaded the files");
    assert_eq!([&old, &new].map(is_served), [false, true]);
    folder.write("key.pem", "half a key");
    broker.reload("key.pem");
    assert!(is_served(&new));
}
