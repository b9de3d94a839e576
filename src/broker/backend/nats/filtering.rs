//! Filtering the input's messages, on JetStream and on core NATS alike.

use super::Nats;
use super::letters::{self, Draft, Envelope};
use super::publishing::check_size;
use crate::Matcher;
use crate::broker::backend::Result;
use crate::broker::delivery::Routed;
use crate::input::is_compressed;
use crate::intake::{Trailing, Unreadable, unpack};
use std::sync::Arc;

/// A chunk of inputs ends with the one that may take it past this many bytes.
const CHUNK_BYTES: usize = 8 << 20;

pub(super) type Filtered = (Result<Routed, Unreadable>, Envelope);

impl Nats {
    /// The most memory that an input can take. One that unpacks to more than the server's limit is not kept.
    pub(super) fn weight(&self, input: &async_nats::Message) -> usize {
        if is_compressed(&input.payload) { self.client.max_payload() } else { input.length }
    }

    /// Cuts inputs into chunks that are small enough to be unpacked together.
    pub(super) fn chunks<T>(&self, inputs: Vec<T>, message: fn(&T) -> &async_nats::Message) -> Vec<Vec<T>> {
        let (mut chunks, mut bytes) = (Vec::<Vec<T>>::new(), 0);
        for input in inputs {
            let weight = self.weight(message(&input));
            match chunks.last_mut() {
                Some(chunk) if bytes < CHUNK_BYTES => chunk.push(input),
                _ => chunks.push(vec![input]),
            }
            bytes = if bytes < CHUNK_BYTES { bytes + weight } else { weight };
        }
        chunks
    }

    pub(super) async fn filter(self: &Arc<Self>, envelopes: Vec<Envelope>) -> Result<Vec<Filtered>> {
        let nats = self.clone();
        let filter = move |matcher: &mut Matcher| {
            envelopes.into_iter().map(|mut envelope| (nats.route(matcher, &mut envelope), envelope)).collect()
        };
        Ok(self.router.run(filter).await?)
    }

    /// Drops the repeats, and says what is to be sent. Chunks must come here one at a time, in the input's order.
    pub(super) async fn settle(&self, mut chunk: Vec<Filtered>) -> Vec<(Vec<Draft>, Envelope)> {
        let mut claiming = Vec::new();
        for (routed, envelope) in &mut chunk {
            claiming.extend(routed.iter_mut().filter(|it| !it.claims.is_empty()).map(|it| (it, &*envelope.identity)));
        }
        self.drop_repeats(claiming).await;
        chunk.into_iter().map(|(routed, envelope)| (self.drafts(routed, &envelope), envelope)).collect()
    }

    fn route(&self, matcher: &mut Matcher, envelope: &mut Envelope) -> Result<Routed, Unreadable> {
        let (names, settings) = (&self.router.kept_names, &self.config.settings);
        let mut message = letters::message(Some(&envelope.headers), envelope.payload.clone(), names);
        // The subject stands in for a missing source. Deliveries need it only for those who read them by XPaths again.
        let is_noted = !names.is_empty() || settings.store || !settings.restrict.is_empty();
        if message.source.is_none() {
            message.headers = message.headers.keeping([(crate::xml::SOURCE_NAME, envelope.subject.as_str())]);
        }
        if is_noted {
            envelope.note_kept(&message, names);
        }
        let mut allowance = self.config.allowance(&message);
        let document = unpack(message, Trailing::Refused, &mut allowance)?;
        if crate::input::Bundle::in_memory(&document.bytes).is_some() {
            return Err(Unreadable::Unfit(
                "a message on the input is one document; send a zip or a tar over HTTP or a bridge".into(),
            ));
        }
        let was_packed = is_compressed(&envelope.payload);
        if was_packed {
            check_size(&document, self.client.max_payload()).map_err(Unreadable::TooLarge)?;
        }
        let routed = self.router.route(matcher, &document)?;
        if was_packed || routed.document.charset != document.charset {
            envelope.replace_content(&routed.document);
        }
        Ok(routed)
    }

    fn drafts(&self, routed: Result<Routed, Unreadable>, envelope: &Envelope) -> Vec<Draft> {
        let routed = match routed {
            Ok(routed) => routed,
            Err(why) => {
                self.router.metrics.count_error(why.cause());
                return vec![Draft::Dead(why.to_string())];
            }
        };
        self.router.count(&routed, envelope.id);
        let ids = || routed.failed.keys().map(String::as_str).collect::<Vec<_>>().join(",");
        let first_failure = routed.failed.values().next().filter(|_| routed.has_reached_limit);
        let unanswered = first_failure.map(|why| Draft::Dead(format!("{why}: no answer for {}", ids())));
        routed.deliveries.into_iter().map(Draft::Delivery).chain(unanswered).collect()
    }
}
