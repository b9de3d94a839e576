//! What this process itself puts on the streams: documents from HTTP and feeds, and replays.

use super::Nats;
use super::letters::{self, Envelope, Letter};
use crate::broker::backend::{Publication, PublishError, Receipt, Result, StorageError};
use crate::broker::delivery::Entry;
use crate::broker::support::short_hash;
use crate::input::{Message, Reader};
use crate::xml::Unheeded;
use async_nats::jetstream::context::{self, PublishErrorKind};
use async_nats::jetstream::publish::PublishAck;
use async_nats::jetstream::{self, ErrorCode};
use futures_util::{StreamExt, TryStreamExt, stream};

/// `TooLarge` if the stream would refuse the message however often it were sent.
fn refusal(error: context::PublishError) -> StorageError {
    let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    let codes = [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM];
    if error.kind() == PublishErrorKind::MaxPayloadExceeded || cause.is_some_and(|it| codes.contains(&it.error_code()))
    {
        StorageError::TooLarge(format!("NATS refuses a message of this size: {error}"))
    } else {
        StorageError::unavailable(error)
    }
}

pub(super) fn check_size(document: &Message, max_payload: usize) -> Result<(), String> {
    let why = || format!("a document is over the NATS server's limit of {max_payload} bytes (max_payload)");
    if document.bytes.len() > max_payload { Err(why()) } else { Ok(()) }
}

impl Nats {
    /// Sends a letter. The future that it returns succeeds only if a stream holds the letter.
    pub(super) async fn send(&self, letter: Letter) -> impl Future<Output = Result<PublishAck>> + use<> {
        let sent = self.api.jetstream.publish_with_headers(letter.subject, letter.headers, letter.payload).await;
        async move {
            match async { sent?.await }.await.map_err(refusal)? {
                // A 2.10 cluster notes a message's id before it decides, and keeps that of one which it refused.
                PublishAck { sequence: 0, stream, .. } => Err(StorageError::unavailable(format!(
                    "{stream} has not stored an earlier try of this message, and may refuse its id until the \
                     duplicate window has passed"
                ))),
                stored => Ok(stored),
            }
        }
    }

    /// Stores letters in order, and returns their sequences. Core NATS has none, and gives 0.
    pub(super) async fn store(&self, letters: Vec<Letter>) -> Result<Vec<u64>> {
        if self.streams.is_none() {
            let count = letters.len();
            return self.send_plainly(letters).await.map(|()| vec![0; count]);
        }
        let sent = stream::iter(letters).then(|letter| self.send(letter)).boxed();
        sent.buffered(256).map_ok(|stored| stored.sequence).try_collect().await
    }

    /// Checks documents, so that their publisher hears of a fault, and puts them on the input.
    pub(super) async fn enqueue(
        &self,
        Publication { documents, room }: Publication,
    ) -> Result<Vec<Receipt>, PublishError> {
        let config = self.config.clone();
        let subject = self.names.own_input.clone();
        let largest = self.client.max_payload();
        let check = move |_: &mut crate::Matcher| {
            let mut reader = Reader::new(&config.limits);
            let letter = |(document, key): (Message, Option<String>)| {
                reader.read_document(document.document(config.settings.lenient), &mut Unheeded)?;
                check_size(&document, largest).map_err(StorageError::TooLarge)?;
                let mut headers = letters::describing(&document);
                key.into_iter().for_each(|key| letters::set(&mut headers, "Nats-Msg-Id", &key));
                Ok(Letter { subject: subject.clone(), headers, payload: document.bytes })
            };
            documents.into_iter().map(letter).collect::<Result<Vec<_>, PublishError>>().map(|letters| (letters, room))
        };
        let (letters, _room) = self.router.run(check).await??;
        Ok(self.store(letters).await?.into_iter().map(|id| Receipt { id, ..Receipt::default() }).collect())
    }

    pub(super) async fn send_again(&self, entries: Vec<Entry>) -> Result<()> {
        let post = self.post();
        let turn = short_hash(&fastrand::u64(..).to_le_bytes());
        let letters = |Entry { id, origin, document, deliveries, .. }: Entry| {
            let identity = format!("{id}-again-{turn}");
            let headers = letters::describing(&document);
            let envelope = Envelope { id, origin, identity, subject: "".into(), headers, payload: document.bytes };
            deliveries.iter().flat_map(|delivery| post.delivery(&envelope, delivery)).collect::<Vec<_>>()
        };
        self.store(entries.into_iter().flat_map(letters).collect()).await.map(drop)
    }
}
