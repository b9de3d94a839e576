//! The console in headless Chromium. With `SCREENSHOTS=FOLDER`, each view is saved there.

use crate::support::{Answer, Broker, Folder, Process, Reply, Site, client, eventually, wait_until};
use base64::Engine;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::SeqCst;

/// A WebDriver session.
struct Browser {
    client: reqwest::blocking::Client,
    url: String,
    _driver: Process,
}

impl Browser {
    fn start() -> Browser {
        // It picks a port that is free for IPv6, and gives up if that one is taken for IPv4.
        let mut driver = eventually("chromedriver to find a port", || {
            let mut command = std::process::Command::new("chromedriver");
            command.arg("--port=0");
            let driver = Process::start(command);
            let has_decided = |log: &String| log.contains("successfully") || log.contains("Address already in use");
            eventually("chromedriver", || Some(driver.log()).filter(has_decided))
                .contains("successfully")
                .then_some(driver)
        });
        let url =
            format!("http://127.0.0.1:{}/session", driver.word_after("successfully on port ").trim_end_matches('.'));
        let mut browser = Browser { client: client(Vec::new()), url, _driver: driver };
        // Containers often cannot give Chromium its sandbox, and it loads only this test's pages.
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1180,800",
        ];
        let session =
            browser.call("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}}));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, path: &str, body: Value) -> Value {
        Answer::to(self.client.post(format!("{}{path}", self.url)).body(body.to_string())).ok()["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// A view that refreshes itself may replace the element between finding it and acting on it.
    fn act(&self, selector: &str, action: &str, body: Value) {
        let attempt = || {
            let found = self.call("/element", json!({"using": "css selector", "value": selector}));
            let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            Answer::to(self.client.post(format!("{}/element/{element}/{action}", self.url)).body(body.to_string()))
        };
        eventually(selector, || Some(attempt()).filter(|it| it.json["value"]["error"] != "stale element reference"))
            .ok();
    }

    fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({"text": text}));
    }

    #[track_caller]
    fn see(&self, selector: &str, text: &str) {
        wait_until(text, || {
            self.evaluate(&format!("document.querySelector('{selector}').innerText")).as_str().unwrap().contains(text)
        });
    }

    /// Waits for a dialog with this text, and then does `accept` or `dismiss`.
    #[track_caller]
    fn answer(&self, text: &str, action: &str) {
        wait_until(text, || Answer::to(self.client.get(format!("{}/alert/text", self.url))).text.contains(text));
        self.call(&format!("/alert/{action}"), json!({}));
    }

    fn screenshot(&self, name: &str) {
        if let Some(folder) = std::env::var_os("SCREENSHOTS") {
            let encoded = Answer::to(self.client.get(format!("{}/screenshot", self.url))).ok()["value"].take();
            let png = base64::engine::general_purpose::STANDARD.decode(encoded.as_str().unwrap()).unwrap();
            std::fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), png).unwrap();
        }
    }

    fn view(&self, name: &str, text: &str) {
        self.click(&format!("nav a[href='#{name}']"));
        self.see(&format!("#{name}-view"), text);
        self.screenshot(name);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.client.delete(&self.url).send();
    }
}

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
    let browser = Browser::start();
    browser.call("/url", json!({"url": broker.url}));
    browser.see("#play-result", "Hand-blown glass");
    browser.screenshot("playground");

    browser.fill("#play-xpath", "/order[script != $text]");
    browser.fill("#play-variables", r#"{"text": "<b>'"}"#);
    browser.fill("#play-document", SCRIPT);
    browser.see("#play-result", "<script>window.ran = 1</script>");
    browser.click("#play-subscribe");
    browser.see("#play-done", "my-subscription");
    browser.click("#play-publish");
    assert_eq!(broker.replay("my-subscription").document(), SCRIPT);

    browser.view("tail", "Subscriber");
    browser.fill("#tail-name", "my-subscription");
    browser.click("#tail-replay");
    browser.click("#tail-form .primary");
    browser.see("#tail-events", SCRIPT);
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
    browser.see("#query-results", "<script>window.ran = 1</script>");
    browser.evaluate("document.querySelector('#query-kind').value = 'words'");
    browser.evaluate("document.querySelector('#query-xpath').value = 'WINDOW ran'");
    browser.click("#query-form .primary");
    browser.see("#query-results", ": <");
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
    broker.put("/v1/subscriptions/large", json!({"xpath": "/old", "subscriber": "sales"})).ok();
    let xpath = || broker.get("/v1/subscriptions/large").json["xpath"].clone();
    let browser = Browser::start();
    browser.call("/url", json!({"url": broker.url}));
    browser.view("subscriptions", "/old");
    browser.fill("#add-id", "large");
    browser.fill("#add-xpath", "/new");
    for action in ["dismiss", "accept"] {
        browser.click("#add-form .primary");
        assert_eq!(xpath(), "/old");
        browser.answer("sales already has", action);
    }
    browser.see("#list", "/new");
    for action in ["dismiss", "accept"] {
        browser.click("#list button");
        assert_eq!(xpath(), "/new");
        browser.answer("Remove the subscription large", action);
    }
    browser.see("#list", "No subscriptions");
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

    let browser = Browser::start();
    browser.call("/url", json!({"url": broker.url}));
    browser.fill("#token", "root");
    browser.click("#token-form button");
    wait_until("five failures", || admin.get("/v1/subscribers/warehouse").ok()["status"]["state"] == "paused");
    browser.view("health", "retrying");
    browser.view("subscribers", "warehouse\tretrying\t1\t\t6\t");
    browser.see("#subscribers", "reports\tsuspended\t20\t20\t");
    browser.click("a[href='#subscribers/reports']");
    browser.see("#subscriber", "kept passing the budget of selected bytes");
    browser.screenshot("suspensions");
    browser.click("a[href='#subscribers/billing']");
    browser.see("#subscriber", REFUSED);
    browser.screenshot("set-aside");
    is_mended.store(true, SeqCst);
    browser.click("#subscriber li button");
    wait_until("the call", || site.requests().iter().any(|call| call.status == 200 && call.body.contains("img")));
    assert_eq!(browser.evaluate("[window.ran ?? 0, document.querySelectorAll('main img').length]"), json!([0, 0]));
    browser.view("subscriptions", "suspended");
}
