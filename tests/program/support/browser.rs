//! A WebDriver session in headless Chromium. With `SCREENSHOTS=FOLDER`, each view is saved there.

use super::{Answer, Process, client, eventually, wait_until};
use base64::Engine;
use serde_json::{Value, json};

pub struct Browser {
    client: reqwest::blocking::Client,
    url: String,
    _driver: Process,
}

impl Browser {
    pub fn open(page: &str) -> Browser {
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
            "--window-size=1280,900",
        ];
        let session =
            browser.call("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}}));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.call("/url", json!({"url": page}));
        browser
    }

    pub fn call(&self, path: &str, body: Value) -> Value {
        Answer::to(self.client.post(format!("{}{path}", self.url)).body(body.to_string())).ok()["value"].take()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// A view that refreshes itself may replace the element between finding it and acting on it.
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_until(selector, || self.evaluate(&format!("!!document.querySelector({selector:?})")) == true);
        let attempt = || {
            let found = self.call("/element", json!({"using": "css selector", "value": selector}));
            let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            Answer::to(self.client.post(format!("{}/element/{element}/{action}", self.url)).body(body.to_string()))
        };
        eventually(selector, || Some(attempt()).filter(|it| it.json["value"]["error"] != "stale element reference"))
            .ok();
    }

    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({"text": text}));
    }

    #[track_caller]
    pub fn see(&self, selector: &str, text: &str) {
        wait_until(text, || self.text(selector).contains(text));
    }

    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?})?.innerText ?? ''")).as_str().unwrap().into()
    }

    pub fn double_click(&self, selector: &str) {
        let found = self.call("/element", json!({"using": "css selector", "value": selector}));
        self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{block: 'center'}})"));
        let [down, up] = ["pointerDown", "pointerUp"].map(|kind| json!({"type": kind, "button": 0}));
        let actions = json!([{"type": "pointerMove", "origin": found, "x": 0, "y": 0}, down, up, down, up]);
        self.call("/actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": actions}]}));
    }

    /// Presses Tab until the element has the focus, and then types.
    pub fn tab_to(&self, selector: &str, keys: &str) {
        let press = |keys: &str| {
            let strokes =
                keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
            self.call(
                "/actions",
                json!({"actions": [{"type": "key", "id": "keys", "actions": Value::from_iter(strokes)}]}),
            );
        };
        wait_until(selector, || {
            press("\u{E004}");
            self.evaluate(&format!("document.activeElement.matches({selector:?})")) == true
        });
        press(keys);
    }

    /// Waits for a dialog with this text, and then does `accept` or `dismiss`.
    #[track_caller]
    pub fn answer(&self, text: &str, action: &str) {
        wait_until(text, || Answer::to(self.client.get(format!("{}/alert/text", self.url))).text.contains(text));
        self.call(&format!("/alert/{action}"), json!({}));
    }

    pub fn screenshot(&self, name: &str) {
        if let Some(folder) = std::env::var_os("SCREENSHOTS") {
            let encoded = Answer::to(self.client.get(format!("{}/screenshot", self.url))).ok()["value"].take();
            let png = base64::engine::general_purpose::STANDARD.decode(encoded.as_str().unwrap()).unwrap();
            std::fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), png).unwrap();
        }
    }

    pub fn view(&self, name: &str, text: &str) {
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
