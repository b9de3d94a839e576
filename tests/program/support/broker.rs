use super::{Events, Folder, Process, client, command};
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};
use std::process::Command;

pub struct Broker {
    pub process: Process,
    api: Api,
}

impl Broker {
    pub fn command(folder: &Folder, args: &[&str]) -> Command {
        command(folder, &[&["serve", "--listen", "127.0.0.1:0"], args].concat())
    }

    pub fn start(folder: &Folder, args: &[&str]) -> Broker {
        Broker::of(Broker::command(folder, args))
    }

    pub fn of(command: Command) -> Broker {
        let mut process = Process::start(command);
        let url = process.word_after("listening on ");
        Broker { process, api: Api { url, client: client(Vec::new()), token: None } }
    }

    /// Sends SIGHUP, and waits until this is logged.
    #[track_caller]
    pub fn reload(&self, logged: &str) {
        let before = self.process.log().len();
        self.process.signal(rustix::process::Signal::HUP);
        super::wait_until(logged, || self.process.log()[before..].contains(logged));
    }
}

impl std::ops::Deref for Broker {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub client: Client,
    token: Option<String>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub text: String,
    pub json: Value,
}

impl Answer {
    pub fn try_to(request: RequestBuilder) -> reqwest::Result<Answer> {
        let response = request.send()?;
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let text = response.text()?;
        Ok(Answer { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text })
    }

    pub fn to(request: RequestBuilder) -> Answer {
        Answer::try_to(request).unwrap()
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert!((200..300).contains(&self.status), "{self:?}");
        self.json
    }

    #[track_caller]
    pub fn assert_problem(&self, status: u16, part: &str) {
        assert_eq!((self.status, &self.json["status"]), (status, &json!(status)), "{self:?}");
        assert_eq!(self.headers["content-type"], "application/problem+json");
        super::assert_contains(self.json["detail"].as_str().unwrap(), part);
    }
}

impl Api {
    pub fn with_token(&self, token: &str) -> Api {
        Api { token: Some(token.into()), ..self.clone() }
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self.client.request(method.parse().unwrap(), format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub fn send(&self, method: &str, path: &str, body: impl Into<Vec<u8>>) -> Answer {
        Answer::to(self.request(method, path).body(body.into()))
    }

    pub fn get(&self, path: &str) -> Answer {
        self.send("GET", path, "")
    }

    pub fn put(&self, path: &str, body: Value) -> Answer {
        self.send("PUT", path, body.to_string())
    }

    #[track_caller]
    pub fn subscribe(&self, id: &str, xpath: &str) {
        self.put(&format!("/v1/subscriptions/{id}"), json!({"xpath": xpath})).ok();
    }

    #[track_caller]
    pub fn publish(&self, document: impl Into<Vec<u8>>) -> Value {
        self.send("POST", "/v1/documents", document).ok()
    }

    /// The value of a metric, named with its labels and without the prefix.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").text;
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("twigcast_{name} ")));
        value.unwrap_or_else(|| panic!("{name} is not in {text}")).parse().unwrap()
    }

    pub fn keyed(&self, key: &str, document: impl Into<Vec<u8>>) -> RequestBuilder {
        self.request("POST", "/v1/documents").header("Idempotency-Key", key).body(document.into())
    }

    pub fn events(&self, path: &str) -> Events {
        Events::open(self.request("GET", path))
    }

    /// All that is retained for a subscriber, and then what comes.
    pub fn replay(&self, subscriber: &str) -> Events {
        self.events(&format!("/v1/subscribers/{subscriber}/events?after=0"))
    }
}
