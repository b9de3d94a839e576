//! Driving `peer.py`, the independent client.

use crate::support::{Process, eventually, wait_until};
use serde::Deserialize;
use serde_json::{Value, json};
use std::io::Write;
use std::process::Command;

fn start(url: &str, args: &[&str]) -> Process {
    // Debian's own Python has the client libraries.
    let mut command = Command::new("/usr/bin/python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/program/bridges/peer.py")).arg(url).args(args);
    Process::start(command)
}

/// A body as `peer.py` writes it, with a character for each byte.
pub fn spelled(body: impl AsRef<[u8]>) -> String {
    body.as_ref().iter().map(|&byte| char::from(byte)).collect()
}

pub struct Sender {
    process: Process,
    given: usize,
}

impl Sender {
    pub fn to(url: &str) -> Sender {
        Sender { process: start(url, &["send"]), given: 0 }
    }

    pub fn declare(url: &str, queues: impl IntoIterator<Item = Value>) {
        let mut sender = Sender { process: start(url, &["declare"]), given: 0 };
        queues.into_iter().for_each(|queue| sender.give(queue));
        sender.finish();
    }

    fn give(&mut self, line: Value) {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.given += 1;
    }

    /// It returns before the message is sent.
    pub fn send_with(&mut self, to: &str, body: impl AsRef<[u8]>, headers: Value) {
        self.give(json!({"to": to, "body": spelled(body), "headers": headers}));
    }

    pub fn send(&mut self, to: &str, body: impl AsRef<[u8]>) {
        self.send_with(to, body, json!({}));
    }

    /// Waits until the server has confirmed all.
    pub fn finish(&mut self) {
        self.wait_for_all_but(0);
    }

    pub fn wait_for_all_but(&mut self, count: usize) {
        self.process.word_after(&format!("confirmed {}.", self.given - count));
    }
}

#[derive(Debug, Deserialize)]
pub struct Taken {
    pub to: String,
    pub body: String,
    pub headers: Value,
}

pub struct Taker(Process);

impl Taker {
    pub fn of(url: &str, from: &str) -> Taker {
        let mut process = start(url, &["take", from]);
        process.word_after("ready\n");
        Taker(process)
    }

    pub fn taken(&self) -> Vec<Taken> {
        self.0
            .log()
            .lines()
            .filter(|line| line.starts_with('{'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) {
        wait_until(&format!("{count} messages"), || self.0.log().matches("\n{").count() >= count);
    }

    /// The messages before the one with this body.
    #[track_caller]
    pub fn until(&self, last: &str) -> Vec<Taken> {
        eventually(last, || {
            let mut taken = self.taken();
            taken.truncate(taken.iter().position(|message| message.body == last)?);
            Some(taken)
        })
    }

    #[track_caller]
    pub fn bodies_until(&self, last: &str) -> Vec<String> {
        self.until(last).into_iter().map(|message| message.body).collect()
    }
}
