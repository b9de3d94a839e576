//! Sending letters in bundles, and learning which of them a stream has stored.
//!
//! The client's own way costs a timer, a channel and a random subject for each message, which is
//! more than the filter takes. Here a bundle shares them, and a reply's subject names its letter.

use super::letters::Letter;
use crate::broker::backend::{Result, StorageError};
use crate::lock;
use async_nats::{Client, Message, StatusCode, Subscriber};
use futures_util::StreamExt;
use hashbrown::HashMap;
use serde::Deserialize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Stored,
    Duplicate,
    /// It was refused, or no answer came.
    Unconfirmed,
}

struct Waiting {
    verdicts: Vec<Option<Verdict>>,
    missing: usize,
    /// Dropped when no verdict is missing, which wakes the task that waits for them.
    complete: Option<oneshot::Sender<()>>,
}

/// The bundles that await verdicts, by number. The caller bounds how many it has under way.
#[derive(Default)]
struct Open(Mutex<HashMap<u64, Waiting>>);

impl Open {
    fn note(&self, bundle: u64, at: usize, verdict: Verdict) {
        if let Some(waiting) = lock(&self.0).get_mut(&bundle)
            && let Some(slot @ None) = waiting.verdicts.get_mut(at)
        {
            *slot = Some(verdict);
            waiting.missing -= 1;
            waiting.complete.take_if(|_| waiting.missing == 0);
        }
    }
}

pub(super) struct Receipts {
    client: Client,
    inbox: String,
    open: Arc<Open>,
    bundles: AtomicU64,
    _listening: AbortOnDropHandle<()>,
}

/// Letters that have left.
pub(super) struct Bundle {
    number: u64,
    complete: oneshot::Receiver<()>,
}

impl Receipts {
    pub async fn start(client: &Client) -> Result<Receipts> {
        let inbox = client.new_inbox();
        let open = Arc::new(Open::default());
        let replies = client.subscribe(format!("{inbox}.*")).await.map_err(StorageError::unavailable)?;
        let listening = AbortOnDropHandle::new(tokio::spawn(listen(replies, inbox.len() + 1, open.clone())));
        Ok(Receipts { client: client.clone(), inbox, open, bundles: AtomicU64::new(0), _listening: listening })
    }

    /// Sends the letters in order.
    pub async fn send(&self, letters: Vec<Letter>) -> Bundle {
        let number = self.bundles.fetch_add(1, Ordering::Relaxed);
        let (sender, complete) = oneshot::channel();
        let missing = letters.len();
        let waiting = Waiting { verdicts: vec![None; missing], missing, complete: (missing > 0).then_some(sender) };
        lock(&self.open.0).insert(number, waiting);
        let prefix = format!("{}.{number}-", self.inbox);
        for (at, Letter { subject, headers, payload }) in letters.into_iter().enumerate() {
            let reply = [&*prefix, &at.to_string()].concat();
            if self.client.publish_with_reply_and_headers(subject, reply, headers, payload).await.is_err() {
                self.open.note(number, at, Verdict::Unconfirmed);
            }
        }
        Bundle { number, complete }
    }

    /// One verdict for each letter.
    pub async fn verdicts(&self, bundle: Bundle) -> impl Iterator<Item = Verdict> + use<> {
        let _ = tokio::time::timeout(PATIENCE, bundle.complete).await;
        let waiting = lock(&self.open.0).remove(&bundle.number).expect("a bundle is open until it is asked about");
        waiting.verdicts.into_iter().map(|verdict| verdict.unwrap_or(Verdict::Unconfirmed))
    }
}

async fn listen(mut replies: Subscriber, prefix_length: usize, open: Arc<Open>) {
    while let Some(reply) = replies.next().await {
        if let Some((bundle, at)) = reply.subject.get(prefix_length..).and_then(|token| token.split_once('-'))
            && let (Ok(bundle), Ok(at), Some(verdict)) = (bundle.parse(), at.parse(), verdict_in(&reply))
        {
            open.note(bundle, at, verdict);
        }
    }
}

/// `None` if the reply is not from a stream. A plain subscriber sees the reply subject too, and may answer.
fn verdict_in(reply: &Message) -> Option<Verdict> {
    #[derive(Deserialize)]
    struct Acknowledgement {
        error: Option<serde::de::IgnoredAny>,
        stream: Option<serde::de::IgnoredAny>,
        #[serde(default)]
        seq: u64,
        #[serde(default)]
        duplicate: bool,
    }
    if reply.status == Some(StatusCode::NO_RESPONDERS) {
        return Some(Verdict::Unconfirmed);
    }
    match serde_json::from_slice(&reply.payload).ok()? {
        Acknowledgement { error: Some(_), .. } => Some(Verdict::Unconfirmed),
        Acknowledgement { stream: None, .. } => None,
        Acknowledgement { seq: 0, .. } => Some(Verdict::Unconfirmed),
        Acknowledgement { duplicate: true, .. } => Some(Verdict::Duplicate),
        Acknowledgement { .. } => Some(Verdict::Stored),
    }
}
