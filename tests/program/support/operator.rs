use super::{PATIENCE, eventually, wait_until};
use async_nats::{Client, HeaderMap};
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

/// What an operator does with NATS's own tools, as blocking calls.
pub struct Operator {
    client: Client,
    runtime: Runtime,
}

/// A stream as `nats stream backup` saves it.
pub struct Snapshot {
    head: Value,
    chunks: Vec<bytes::Bytes>,
}

impl Operator {
    pub fn connect(urls: &str) -> Operator {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let options = async_nats::ConnectOptions::new().request_timeout(Some(std::time::Duration::from_secs(3)));
        Operator { client: runtime.block_on(options.connect(urls.split(',').collect::<Vec<_>>())).unwrap(), runtime }
    }

    /// `None` if it is refused, or no answer comes.
    pub fn send(&self, subject: &str, headers: HeaderMap, payload: impl Into<Vec<u8>>) -> Option<Value> {
        let request = self.client.request_with_headers(subject.to_owned(), headers, payload.into().into());
        let answer: Value = serde_json::from_slice(&self.runtime.block_on(request).ok()?.payload).ok()?;
        Some(answer).filter(|answer| answer["error"].is_null())
    }

    /// Says whether a stream took it.
    pub fn publish(&self, subject: &str, payload: impl Into<Vec<u8>>) -> bool {
        self.send(subject, HeaderMap::new(), payload).is_some()
    }

    pub fn try_to(&self, request: &str, body: &Value) -> Option<Value> {
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        self.send(&format!("$JS.API.{request}"), HeaderMap::new(), payload)
    }

    #[track_caller]
    pub fn ask(&self, request: &str, body: Value) -> Value {
        eventually(request, || self.try_to(request, &body))
    }

    pub fn info(&self, stream: &str) -> Value {
        self.ask(&format!("STREAM.INFO.{stream}"), Value::Null)
    }

    pub fn count(&self, stream: &str) -> u64 {
        self.info(stream)["state"]["messages"].as_u64().unwrap()
    }

    pub fn wait_for_empty_input(&self) {
        wait_until("an empty input", || self.count("TWIGCAST_IN") == 0);
    }

    pub fn create(&self, config: Value) {
        self.ask(&format!("STREAM.CREATE.{}", config["name"].as_str().unwrap()), config);
    }

    pub fn edit(&self, stream: &str, changes: Value) {
        let mut config = self.info(stream)["config"].take();
        changes.as_object().unwrap().iter().for_each(|(key, value)| config[key] = value.clone());
        self.ask(&format!("STREAM.UPDATE.{stream}"), config);
    }

    /// Returns the config that it had.
    pub fn delete(&self, stream: &str) -> Value {
        let config = self.info(stream)["config"].take();
        self.ask(&format!("STREAM.DELETE.{stream}"), Value::Null);
        config
    }

    pub fn recreate(&self, stream: &str) {
        self.create(self.delete(stream));
    }

    pub fn back_up(&self, stream: &str) -> Snapshot {
        let inbox = self.client.new_inbox();
        let mut messages = self.runtime.block_on(self.client.subscribe(inbox.clone())).unwrap();
        let head = self.ask(&format!("STREAM.SNAPSHOT.{stream}"), json!({"deliver_subject": inbox}));
        let mut chunks = Vec::new();
        self.runtime.block_on(async {
            while let Some(chunk) = tokio::time::timeout(PATIENCE, messages.next()).await.unwrap()
                && !chunk.payload.is_empty()
            {
                if let Some(reply) = chunk.reply {
                    self.client.publish(reply, "".into()).await.unwrap();
                }
                chunks.push(chunk.payload);
            }
            drop(messages);
        });
        Snapshot { head, chunks }
    }

    pub fn restore(&self, Snapshot { head, chunks }: Snapshot) {
        let request = format!("STREAM.RESTORE.{}", head["config"]["name"].as_str().unwrap());
        let answer = self.ask(&request, json!({"config": head["config"], "state": head["state"]}));
        for chunk in chunks.into_iter().chain([Default::default()]) {
            let subject = answer["deliver_subject"].as_str().unwrap().to_owned();
            self.runtime.block_on(self.client.request(subject, chunk)).unwrap();
        }
    }
}
