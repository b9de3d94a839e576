use super::{Broker, Reply, Site, wait_until};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::ops::Range;

pub fn numbered(numbers: Range<usize>) -> Vec<String> {
    numbers.map(|n| format!("<d n=\"{n}\"/>")).collect()
}

/// The receiver of the webhook of the subscriber `hook`, which gets every `<d>`.
pub struct Hook(pub Site);

impl Hook {
    pub fn start() -> Hook {
        Hook(Site::start(|_| Reply::new(200, "")))
    }

    pub fn on(broker: &Broker) -> Hook {
        let hook = Hook::start();
        broker.subscribe("hook", "/d");
        broker.put("/v1/subscribers/hook", json!({"webhook": hook.0.url})).ok();
        hook
    }

    /// The `webhook-id` and the document of each call.
    pub fn calls(&self) -> Vec<(String, String)> {
        let document = |body: &str| serde_json::from_str::<Value>(body).unwrap()["document"].as_str().unwrap().into();
        self.0.requests().iter().map(|call| (call.headers["webhook-id"].clone(), document(&call.body))).collect()
    }

    /// Publishes these numbers, and waits for the call with the last.
    pub fn gets(&self, broker: &Broker, numbers: Range<usize>) {
        let documents = numbered(numbers);
        documents.iter().for_each(|document| drop(broker.publish(document.clone())));
        wait_until("the calls", || self.calls().iter().any(|call| Some(&call.1) == documents.last()));
    }

    /// It got just these numbers, each once and under an id of its own.
    #[track_caller]
    pub fn assert_got(&self, numbers: Range<usize>) {
        let (ids, documents): (HashSet<_>, Vec<_>) = self.calls().into_iter().unzip();
        assert_eq!(documents, numbered(numbers));
        assert_eq!(ids.len(), documents.len(), "an id was used twice");
    }
}
