//! The console in headless Chromium. With `SCREENSHOTS=FOLDER`, each view is saved there.

use crate::support::{Answer, Broker, Folder, Process, Reply, Site, client, wait_until};
use base64::Engine;
use serde_json::{Value, json};

/// A WebDriver session.
struct Browser {
    client: reqwest::blocking::Client,
    url: String,
    _driver: Process,
}

impl Browser {
    fn start() -> Browser {
        let mut command = std::process::Command::new("chromedriver");
        command.arg("--port=0");
        let mut driver = Process::start(command);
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

    fn act(&self, selector: &str, action: &str, body: Value) {
        let found = self.call("/element", json!({"using": "css selector", "value": selector}));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.call(&format!("/element/{element}/{action}"), body);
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
        format!("[[feed]]\nurl = '{0}/feed'\n[[subscriber]]\nname = 'billing'\nwebhook = '{0}/hook'", site.url),
    );
    let broker = Broker::start(&folder, &["--store", "--config", "c.toml"]);
    let browser = Browser::start();
    browser.call("/url", json!({"url": broker.url}));
    browser.see("#play-result", "Hand-blown glass");
    browser.screenshot("playground");

    browser.fill("#play-xpath", "/order[script]");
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
    browser.screenshot("tail");

    browser.view("subscriptions", "/order[script]");
    browser.view("health", "503");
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
