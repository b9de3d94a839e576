//! The console, in a browser.

use crate::support::{Broker, Browser, Folder, NatsServer, Reply, Site, numbered, wait_until};
use serde_json::{Value, json};
use std::sync::atomic::Ordering::SeqCst;

#[test]
fn a_user_subscribes_publishes_and_sees_the_match_as_text() {
    const SCRIPT: &str = "<order><script>window.ran = 1</script><img src='x' onerror='window.ran = 1'/></order>";
    let folder = Folder::new();
    let site = Site::start(|_| Reply::new(503, ""));
    folder.write(
        "c.toml",
        format!("[[feed]]\nurl = '{0}/feed'\n[[subscriber]]\nname = 'billing'\nwebhook = '{0}/hook'\n", site.url)
            + &crate::support::absent_bridges("plant"),
    );
    let broker = Broker::start(&folder, &["--store", "--config", "c.toml"]);
    let browser = Browser::open(&broker.url);
    browser.see("#play-result", "Hand-blown glass");
    browser.screenshot("playground");

    browser.click("#form-more summary");
    browser.fill("#form-xpath", "/order[script != $text]");
    browser.fill("#form-variables", r#"{"text": "<b>'"}"#);
    browser.fill("#play-document", SCRIPT);
    browser.see("#play-result", "<script>window.ran = 1</script>");
    browser.click("#form-save");
    browser.see("#form-done", "my-subscription");
    browser.click("#play-publish");
    assert_eq!(broker.replay("my-subscription").document(), SCRIPT);

    browser.view("tail", SCRIPT);
    assert_eq!(browser.evaluate("location.hash"), "#tail/my-subscription");
    broker.publish("<order><script>live</script></order>");
    browser.see("#tail-events", "<script>live</script>");
    assert_eq!(
        browser.evaluate(
            "[...document.querySelectorAll('#tail-events time')].filter(it => /\\d:\\d\\d/.test(it.innerText)).length"
        ),
        2
    );
    browser.screenshot("tail");

    browser.view("subscriptions", "/order[script != $text]");
    browser.see("#subscriptions-view", "<b>'");
    browser.view("health", "503");
    browser.see("#sources", "<i>in</i>\tdisconnected\t0\tunknown\t0\tit cannot be reached");
    browser.see("#outlets", "out\tdisconnected\t0\t");
    browser.view("activity", "feed");
    browser.view("archive", "script");
    browser.click("#query-form .primary");
    browser.see("#results", "<script>window.ran = 1</script>");
    browser.evaluate("document.querySelector('#query-kind').value = 'words'");
    browser.evaluate("document.querySelector('#query-text').value = 'WINDOW ran'");
    browser.click("#query-form .primary");
    browser.see("#results", ": <");
    browser.screenshot("archive");
    assert_eq!(
        browser.evaluate("[window.ran ?? 0, document.querySelectorAll('main script, main img').length]"),
        json!([0, 0])
    );
}

#[test]
fn nothing_is_replaced_or_removed_unasked() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    broker.put("/v1/subscriptions/large", json!({"xpath": "/old", "subscriber": "sales", "select": "text"})).ok();
    let xpath = || broker.get("/v1/subscriptions/large").json["xpath"].clone();
    let browser = Browser::open(&broker.url);
    browser.view("subscriptions", "/old");
    browser.fill("#form-id", "large");
    browser.fill("#form-xpath", "/new");
    for action in ["dismiss", "accept"] {
        browser.click("#form-save");
        assert_eq!(xpath(), "/old");
        browser.answer("sales already has", action);
    }
    browser.see("#subscriptions", "/new");
    let stored = broker.get("/v1/subscriptions/large").ok();
    assert_eq!([&stored["subscriber"], &stored["select"]], ["sales", "text"]);
    for action in ["dismiss", "accept"] {
        browser.click("[aria-label^='Remove']");
        assert_eq!(xpath(), "/new");
        browser.answer("Remove the subscription large", action);
    }
    browser.see("#subscriptions", "No subscriptions");
}

#[test]
fn an_operator_sees_backlogs_and_suspensions_and_sends_again_what_was_set_aside() {
    const REFUSED: &str = "<order><img src='x' onerror='window.ran = 1'/></order>";
    let folder = Folder::new();
    let is_mended = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let shared = is_mended.clone();
    let site = Site::start(move |request| match &*request.path {
        "/billing" if shared.load(SeqCst) || !request.body.contains("img") => Reply::new(200, ""),
        _ => Reply::new(503, ""),
    });
    let tokens = "admin=root,subscribe:reports=reports";
    let broker = Broker::start(&folder, &["--token", tokens, "--allow-private-urls", "--webhook-retry", "10ms"]);
    let admin = broker.with_token("root");
    for (name, max_attempts) in [("billing", json!(2)), ("warehouse", Value::Null)] {
        admin.subscribe(name, "/order");
        let settings = json!({"webhook": format!("{}/{name}", site.url), "max_attempts": max_attempts});
        admin.put(&format!("/v1/subscribers/{name}"), settings).ok();
    }
    broker.with_token("reports").send("POST", "/v1/subscriptions?select=xml&name=all", "/order\n".repeat(20)).ok();
    admin.publish(REFUSED);
    (0..5).for_each(|_| drop(admin.publish(format!("<order>{}</order>", "<line>glass jug</line>".repeat(500)))));

    let browser = Browser::open(&broker.url);
    browser.fill("#token", "root");
    browser.click("#token-form button");
    wait_until("five failures", || admin.get("/v1/subscribers/warehouse").ok()["status"]["state"] == "paused");
    browser.view("health", "retrying");
    browser.view("subscribers", "warehouse\tretrying\t1\t0\t6\t");
    browser.see("#subscribers", "reports\tsuspended\t20\t20\t");
    browser.click("a[href='#subscribers/reports']");
    browser.see("#subscriber", "kept passing the budget of selected bytes");
    browser.screenshot("suspensions");
    browser.click("a[href='#subscribers/billing']");
    browser.see("#set-aside", REFUSED);
    browser.screenshot("set-aside");
    is_mended.store(true, SeqCst);
    browser.click("#set-aside li button");
    wait_until("the call", || site.requests().iter().any(|call| call.status == 200 && call.body.contains("img")));
    assert_eq!(browser.evaluate("[window.ran ?? 0, document.querySelectorAll('main img').length]"), json!([0, 0]));
    browser.view("subscriptions", "suspended");
}

#[test]
fn every_field_survives_an_edit_and_a_change_from_elsewhere_is_not_overwritten() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--xpath-version", "3.1"]);
    let mut fields = json!({
        "xpath": "/p:d[\r\n  . = $v]", "namespaces": {"p": "urn:a=b", "": "*"}, "variables": {"v": ["é", "'"]}, "version": "1.0",
        "subscriber": "sales", "select": "json", "group": "g", "priority": -3, "key": "/*/@k", "once_per": "10m",
        "when_changed": "/*", "expires": "2100-01-01T00:00:00Z", "enabled": false, "description": " two\nlines ",
    });
    let mut expected = broker.put("/v1/subscriptions/all", fields.clone()).ok();
    let browser = Browser::open(&format!("{}/#subscriptions", broker.url));
    browser.see("#form .default-version", "3.1");
    browser.click("[aria-label='Edit all']");
    browser.see("#form-done", "Editing all");
    browser.fill("#form-group", "other");
    browser.click("#form-save");
    browser.see("#form-done", "Saved all for sales");
    browser.screenshot("edit");
    expected["group"] = "other".into();
    assert_eq!(broker.get("/v1/subscriptions/all").ok(), expected);

    fields["group"] = "theirs".into();
    broker.put("/v1/subscriptions/all", fields).ok();
    browser.click("#form-save");
    browser.see("#form + .problem", "changed or removed elsewhere");
    assert_eq!(
        (&*browser.text("#form-done"), &broker.get("/v1/subscriptions/all").ok()["group"]),
        ("", &json!("theirs"))
    );
}

#[test]
fn no_action_runs_twice_and_no_failure_leaves_a_success() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--token", "admin=root,publish=pen"]);
    broker
        .with_token("root")
        .put("/v1/subscriptions/bad", json!({"xpath": "xs:date(/order/total)", "version": "3.1"}))
        .ok();
    let browser = Browser::open(&broker.url);
    let use_token = |token, scope| {
        browser.fill("#token", token);
        browser.click("#token-form button");
        browser.see("#token-state", scope);
    };
    browser.see("#play-answer + .problem", "Enter a token");
    use_token("root", "admin");
    browser.see("#play-answer", "Matches");
    browser.double_click("#play-publish");
    browser.see("#play-done", "bad failed");
    assert_eq!(broker.with_token("root").metric("documents_total"), 1.0);

    browser.fill("#play-document", "\n\n<order>");
    browser.click("#play-publish");
    browser.see("#play-publish + .problem", "line 3");
    browser.see("#play-answer + .problem", "line 3");
    assert_eq!([browser.text("#play-done"), browser.text("#play-answer")], ["", ""]);
    browser.fill("#form-xpath", "for $a in /a return $a");
    browser.see("#play-answer + .problem", "the field “Version”");
    browser.screenshot("errors");

    browser.view("activity", "since this process started");
    broker.process.while_paused(|| {
        browser.see("#figures + .problem", "has not answered");
        assert_eq!(browser.text("#figures"), "");
    });
    browser.see("#figures", "Per second");
    browser.view("playground", "line 3");
    browser.view("subscriptions", "xs:date");
    use_token("pen", "publish");
    browser.see("#subscriptions + .problem", "token");
    assert_eq!(browser.text("#subscriptions"), "");
}

#[test]
fn the_archive_pages_through_the_query_that_was_asked_and_opens_documents_whole() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store-all"]);
    let long = format!("<d>{}end</d>", "x".repeat(30_000));
    numbered(0..39).into_iter().chain([long.clone()]).for_each(|document| drop(broker.publish(document)));
    let browser = Browser::open(&format!("{}/#archive?text=/d&select=xml", broker.url));
    browser.see("#results", "Document 20");
    browser.fill("#query-text", "/other");
    browser.click("[aria-label^='Next page']");
    browser.see("#results", "Document 21");
    assert_eq!(browser.evaluate("document.querySelector('[aria-label^=Next]').disabled"), true);
    browser.click("[aria-label='Open document 40']");
    browser.see("#viewer-name", "40.xml");
    assert_eq!(browser.evaluate("document.querySelector('#viewer-text').value"), long);
    browser.screenshot("document");
    browser.click("dialog button");
    browser.click("[aria-label^='Previous page']");
    browser.see("#results", "Document 1 ");
}

#[test]
fn on_nats_a_publish_is_queued_and_the_tail_resumes() {
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    let worker = server.worker(&folder, &["--keep-header", "region"]);
    let found = json!({"xpath": "words(/*, 'glass')", "select": "snippets", "subscriber": "s"});
    worker.put("/v1/subscriptions/found", found).ok();
    worker.put("/v1/subscriptions/whole", json!({"xpath": "/*", "select": "json", "subscriber": "s"})).ok();
    let browser = Browser::open(&format!("{}/#tail/nobody", worker.url));
    browser.see("#tail-state", "nobody has no subscriptions");
    browser.fill("#tail-name", "s");
    browser.click("#tail-form .primary");
    browser.see("#tail-state", "Following s");
    browser.view("playground", "Matches");
    browser.fill("#play-document", r#"{"item": {"name": "a glass jug"}}"#);
    browser.fill("#play-headers", "Region: eu");
    browser.click("#play-publish");
    browser.see("#play-done", "Queued as document 1");
    browser.view("tail", r#"{"name":"a glass jug"}"#);
    assert!(browser.text("#tail-events mark") == "glass" && browser.text("#tail-events").contains("region: eu"));

    browser.click("#tail-stop");
    worker.publish("<d>meanwhile</d>");
    browser.click("#tail-form .primary");
    browser.see("#tail-events", "meanwhile");
    assert_eq!(browser.evaluate("document.querySelectorAll('#tail-events li').length"), 2);
}

#[test]
fn all_that_is_set_aside_can_be_seen_and_a_disabled_webhook_enabled() {
    let folder = Folder::new();
    let is_back = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let shared = is_back.clone();
    let site = Site::start(move |request| match shared.load(SeqCst) {
        true => Reply::new(200, ""),
        false => Reply::new(if request.path == "/Gone" { 410 } else { 500 }, ""),
    });
    let broker = Broker::start(&folder, &["--allow-private-urls", "--webhook-retry", "1ms"]);
    broker.subscribe("fine", "/d");
    for name in ["Gone", "full"] {
        broker.subscribe(name, "/d");
        broker
            .put(
                &format!("/v1/subscribers/{name}"),
                json!({"webhook": format!("{}/{name}", site.url), "max_attempts": 1}),
            )
            .ok();
    }
    numbered(0..25).into_iter().for_each(|document| drop(broker.publish(document)));
    let status = |name| broker.get(&format!("/v1/subscribers/{name}")).ok()["status"].take();
    wait_until("the trouble", || status("full")["dead"] == 25 && status("Gone")["state"] == "disabled");
    assert_eq!(broker.get("/v1/subscribers?only=trouble").ok()["total"], 2);
    assert_eq!(broker.get("/v1/subscribers?search=gONE").ok()["total"], 1);
    is_back.store(true, SeqCst);

    let browser = Browser::open(&format!("{}/#health", broker.url));
    browser.see("#webhooks", "\t25\t");
    browser.click("#webhooks a[href='#subscribers/full']");
    browser.click("[aria-label='Next page of set-aside']");
    browser.see("#set-aside", "Document 25");
    browser.double_click("#set-aside li button");
    browser.see("#set-aside", "24 in all");
    browser.click("#subscribers a[href='#subscribers/Gone']");
    browser.click("[aria-label^='Enable']");
    wait_until("the calls", || status("Gone")["delivered"] == 25);
    assert_eq!(site.requests().iter().filter(|call| call.status == 200 && call.path == "/full").count(), 1);
}

#[test]
fn the_keyboard_reaches_every_view_and_each_fits_a_phone() {
    const ENTER: &str = "\u{E007}";
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store"]);
    let browser = Browser::open(&broker.url);
    let phone = json!({"width": 400, "height": 900, "deviceScaleFactor": 1, "mobile": false});
    browser.call("/goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": phone}));
    browser.tab_to("#form-save", ENTER);
    browser.see("#form-done", "Saved");
    browser.tab_to("#play-publish", ENTER);
    browser.see("#play-done", "matched: 1");
    for (view, control, text) in [
        ("subscriptions", "[aria-label^='Edit']", "Editing"),
        ("subscribers", "#subscribers a", "Follow it live"),
        ("tail", "#tail-stop", "Harbour"),
        ("activity", "", "Per second"),
        ("health", "", "No feeds"),
        ("archive", "#query-form .primary", "Document 1"),
        ("playground", "", "Matches"),
    ] {
        browser.tab_to(&format!("nav a[href='#{view}']"), ENTER);
        if !control.is_empty() {
            browser.tab_to(control, ENTER);
        }
        browser.see(&format!("#{view}-view"), text);
        browser.screenshot(&format!("narrow-{view}"));
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{view}");
    }
}
