//! What a source may ask of the core.

use super::fetch::Hosts;
use crate::broker::backend::{Log, Publication, PublishError, Receipt, StorageError};
use crate::broker::error::Result;
use crate::broker::outbound::Outbound;
use crate::broker::router::{QueueFull, Room, Router};
use crate::broker::support::Panicked;
use std::sync::Arc;

/// Calls may overlap, so a source can have many documents in flight. The queue's room bounds them.
#[derive(Clone)]
pub(in crate::broker) struct Intake {
    router: Arc<Router>,
    log: Arc<dyn Log>,
    pub(super) outbound: Arc<Outbound>,
    pub(super) hosts: Arc<Hosts>,
}

/// What became of one document.
pub(super) enum Verdict {
    Durable,
    /// The back end will never take it, so it is no use sending it again.
    Refused(StorageError),
}

impl Intake {
    pub fn new(router: Arc<Router>, log: Arc<dyn Log>, outbound: Arc<Outbound>) -> Intake {
        Intake { router, log, outbound, hosts: Arc::default() }
    }

    /// Room in the queue, which the source grows by each byte that it reads.
    pub(super) fn room(&self) -> Result<Room, QueueFull> {
        self.router.queue.room()
    }

    /// Room for documents that have been read already. While it waits, the source reads no more.
    pub(super) async fn wait_for_room(&self, bytes: usize) -> Room {
        self.router.queue.wait_for_room(bytes).await
    }

    /// Runs parsing on the filter's threads, which have the stack for it and bound its use of the processor.
    pub(super) async fn parse<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Panicked> {
        self.router.run(move |_| work()).await
    }

    /// Returns a verdict for each document, in order, once all that can be are durable. After an
    /// error any of them may be durable, and their keys make it safe to publish them again.
    pub(super) async fn publish(&self, publication: Publication) -> Result<Vec<Verdict>> {
        let documents = publication.documents.clone();
        let durable = |receipts: Vec<Receipt>| receipts.into_iter().map(|_| Verdict::Durable);
        match self.log.publish(publication).await {
            Err(PublishError::Storage(StorageError::TooLarge(_))) => {}
            published => return Ok(durable(published?).collect()),
        }
        // They go one by one, so that a document that is too large holds no other up.
        let mut verdicts = Vec::new();
        for document in documents {
            let single = Publication { documents: vec![document], room: self.room()? };
            match self.log.publish(single).await {
                Err(PublishError::Storage(error @ StorageError::TooLarge(_))) => verdicts.push(Verdict::Refused(error)),
                published => verdicts.extend(durable(published?)),
            }
        }
        Ok(verdicts)
    }
}
