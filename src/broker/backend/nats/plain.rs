//! `--nats-core`: plain subjects and a queue group. At most once, and nothing is kept.

use super::Nats;
use super::letters::{self, Envelope, Letter};
use super::stream::StoredMessage;
use crate::broker::backend::{Batch, Reader, Result, StorageError};
use crate::broker::delivery::Place;
use crate::broker::router::{Room, Router};
use crate::broker::support::time;
use async_nats::{Message, Subscriber};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::mpsc;

/// What one reader may hold of the queue before its messages are dropped.
const READER_MESSAGES: usize = 1024;

pub(super) fn count_dropped(router: &Router) {
    router.metrics.dropped.inc();
    let dropped = router.metrics.dropped.get();
    if dropped.is_power_of_two() {
        tracing::warn!(dropped, "slow consumer: messages come faster than they are taken, and are being dropped");
    }
}

/// Takes messages off a subscription as they come, so that the bound on those waiting is the
/// queue's, in bytes. What finds no room is dropped and counted.
async fn receive(
    mut messages: impl futures_util::Stream<Item = Message> + Unpin,
    router: Arc<Router>,
    queue: mpsc::Sender<(Message, Room)>,
) {
    while let Some(message) = tokio::select! { message = messages.next() => message, () = queue.closed() => None } {
        let room = router.queue.room().and_then(|mut room| room.grow(message.length).map(|()| room));
        if room.ok().and_then(|room| queue.try_send((message, room)).ok()).is_none() {
            count_dropped(&router);
        }
    }
}

impl Nats {
    pub(super) async fn work_plainly(self: &Arc<Self>, inputs: Subscriber) {
        let (queue, mut waiting) = mpsc::channel(1 << 20);
        tokio::spawn(receive(
            Box::pin(inputs.take_until(self.stopping.clone().cancelled_owned())),
            self.router.clone(),
            queue,
        ));
        // With no stream to number them, documents count up from the time of the start.
        let mut id = time::now() as u64 * 1000;
        let filter = |chunk: Vec<(Message, Room)>| {
            let open = |(message, room): (Message, Room)| {
                id += 1;
                (Envelope::of(id, format!("{id}-{}", self.worker), message), room)
            };
            let (envelopes, rooms): (Vec<_>, Vec<_>) = chunk.into_iter().map(open).unzip();
            let nats = self.clone();
            let arrived = Instant::now();
            async move { (nats.filter(envelopes).await.unwrap_or_default(), rooms, arrived) }
        };
        let mut filtered = stream::poll_fn(|context| waiting.poll_recv(context))
            .ready_chunks(64)
            .flat_map(|inputs| stream::iter(self.chunks(inputs, |it| &it.0)))
            .map(filter)
            .buffered(self.router.threads + 1)
            .boxed();
        while let Some((chunk, _rooms, arrived)) = filtered.next().await {
            let post = self.post();
            for (drafts, envelope) in self.settle(chunk).await {
                let letters: Vec<_> = drafts.iter().flat_map(|draft| post.letters(&envelope, draft)).collect();
                letters.iter().for_each(|letter| self.note_if_dead(letter));
                if self.send_plainly(letters).await.is_err() {
                    count_dropped(&self.router);
                }
                self.router.metrics.publishing.record(arrived.elapsed());
            }
        }
    }

    pub(super) async fn send_plainly(&self, letters: Vec<Letter>) -> Result<()> {
        for letter in letters {
            self.client
                .publish_with_headers(letter.subject, letter.headers, letter.payload)
                .await
                .map_err(StorageError::unavailable)?;
        }
        Ok(())
    }

    pub(super) async fn read_plainly(&self, subject: String, prefix: String) -> Result<Box<dyn Reader>> {
        let messages = self.client.subscribe(subject).await.map_err(StorageError::unavailable)?;
        let (queue, waiting) = mpsc::channel(READER_MESSAGES);
        self.client.flush().await.map_err(StorageError::unavailable)?;
        tokio::spawn(receive(messages, self.router.clone(), queue));
        Ok(Box::new(LiveReader { waiting, prefix, position: None }))
    }
}

struct LiveReader {
    waiting: mpsc::Receiver<(Message, Room)>,
    prefix: String,
    /// With no stream to number them, positions count up from the time of the first read.
    position: Option<u64>,
}

impl Reader for LiveReader {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch>> {
        Box::pin(async {
            let mut messages = Vec::new();
            if self.position.is_some() && self.waiting.recv_many(&mut messages, 64).await == 0 {
                return Err(StorageError::unavailable("the subscription has ended"));
            }
            let position = self.position.get_or_insert(time::now() as u64 * 1000);
            let entry = |(message, _): (Message, Room)| {
                *position += 1;
                letters::entry(
                    StoredMessage::new(Place { position: *position, time: time::now() }, message),
                    &self.prefix,
                )
            };
            let entries = messages.into_iter().filter_map(entry).collect();
            Ok(Batch { entries, gap: None, place: Place::at(*position), is_caught_up: self.waiting.is_empty() })
        })
    }
}
