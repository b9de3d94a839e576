use super::PATIENCE;
use reqwest::blocking::{RequestBuilder, Response};
use serde_json::Value;
use std::io::{BufRead, BufReader, Lines};
use std::time::Instant;

/// A stream of Server-Sent Events.
pub struct Events {
    lines: Lines<BufReader<Response>>,
    pub last_id: u64,
}

impl Events {
    pub fn open(request: RequestBuilder) -> Events {
        let response = request.send().unwrap();
        assert_eq!(response.status(), 200, "{}", response.text().unwrap());
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Events { lines: BufReader::new(response).lines(), last_id: 0 }
    }

    /// `None` if the broker is away or refuses.
    #[allow(dead_code, reason = "the chaos benchmark uses it")]
    pub fn try_to_open(request: RequestBuilder) -> Option<Events> {
        let response = request.send().ok().filter(|response| response.status() == 200)?;
        Some(Events { lines: BufReader::new(response).lines(), last_id: 0 })
    }

    /// The first `id:` line, which must not belong to an event.
    pub fn opening_position(mut self) -> u64 {
        let mut lines = self.lines.by_ref().map(Result::unwrap).skip_while(|line| !line.starts_with("id: "));
        let position = lines.next().unwrap()[4..].parse().unwrap();
        assert_eq!(lines.next().unwrap(), "");
        position
    }

    #[track_caller]
    pub fn data(&mut self) -> Value {
        self.next().expect("the stream ended")
    }

    #[track_caller]
    pub fn document(&mut self) -> String {
        self.data()["document"].as_str().expect("the event has no document").into()
    }

    /// The documents before `last`.
    pub fn documents_until(&mut self, last: &str) -> Vec<String> {
        std::iter::from_fn(|| Some(self.document()).filter(|document| document != last)).collect()
    }
}

impl Iterator for Events {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < PATIENCE, "only heartbeats came");
            match self.lines.next()?.ok()?.split_once(": ") {
                Some(("id", id)) => self.last_id = id.parse().unwrap(),
                Some(("data", data)) => return Some(serde_json::from_str(data).unwrap()),
                _ => {}
            }
        }
    }
}
