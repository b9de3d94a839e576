//! The JetStream worker: pull, filter, publish in order, and acknowledge last.

use super::filtering::Filtered;
use super::health::Duty;
use super::letters::{self, Draft, Envelope, Letter, Post};
use super::pull::{Amount, Pull};
use super::receipts::{Bundle, Receipts, Verdict};
use super::{Nats, Streams};
use crate::broker::backend::{Result, StorageError};
use crate::broker::router::Room;
use crate::broker::support::backoff;
use async_nats::jetstream::message::Acker;
use async_nats::jetstream::{self, AckKind, consumer};
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// Documents that are filtered together, after one check that this worker's subscriptions are current.
const CHUNK: usize = 256;
/// Chunks in preparation beyond one for each thread. They hide the time of that check, whose reply
/// queues behind all the documents that are being fetched.
const CHUNKS_AHEAD: usize = 3;
const FETCHED_AHEAD: Amount = Amount { messages: 2048, bytes: 8 << 20 };
/// Inputs are acknowledged only if their consumer was seen this recently, since they can outlive their stream.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// Letters that await the stream's confirmation. It is below the client's own limit of 5000, so
/// that retries never wait for room.
const UNACKNOWLEDGED: usize = 4096;

/// An input whose letters are on their way. It is acknowledged after the last of them.
struct Input {
    envelope: Envelope,
    drafts: Vec<Draft>,
    acker: Acker,
    arrived: Instant,
    _room: Arc<Room>,
}

/// A chunk of inputs that have been filtered.
struct Prepared {
    filtered: Vec<Filtered>,
    ackers: Vec<Acker>,
    arrived: Instant,
    room: Arc<Room>,
}

enum Step {
    /// The letters of the draft with this index.
    Send(Arc<Input>, usize),
    Acknowledge(Arc<Input>),
}

/// Consecutive steps whose letters have been sent, and await the stream's verdicts.
struct Sent {
    bundle: Bundle,
    post: Post,
    stubs: Vec<Stub>,
    complete: Vec<Arc<Input>>,
}

/// Where a letter came from, so that it can be made again for a retry without being kept.
struct Stub {
    input: Arc<Input>,
    draft: usize,
    part: usize,
    is_dead: bool,
}

impl Stub {
    fn letter(&self, post: &Post) -> Letter {
        post.letters(&self.input.envelope, &self.input.drafts[self.draft]).swap_remove(self.part)
    }
}

async fn send_all(receipts: &Receipts, post: Post, steps: Vec<Step>) -> Sent {
    let mut letters = Vec::with_capacity(steps.len());
    let mut stubs = Vec::new();
    let mut complete = Vec::new();
    for step in steps {
        match step {
            Step::Send(input, draft) => {
                for (part, letter) in post.letters(&input.envelope, &input.drafts[draft]).into_iter().enumerate() {
                    stubs.push(Stub { input: input.clone(), draft, part, is_dead: letter.is_dead() });
                    letters.push(letter);
                }
            }
            Step::Acknowledge(input) => complete.push(input),
        }
    }
    Sent { bundle: receipts.send(letters).await, post, stubs, complete }
}

impl Nats {
    pub(super) fn post(&self) -> Post {
        let max_payload = self.client.max_payload();
        let limit = self.streams.as_ref().map_or(usize::MAX, |it| it.largest_dead_letter.load(Ordering::Relaxed));
        Post { prefix: self.names.prefix.clone(), max_payload, largest_dead_letter: limit.min(max_payload) }
    }

    pub(super) fn note_if_dead(&self, letter: &Letter) {
        if let Some(why) = letter.is_dead().then(|| letter.headers.get(letters::ERROR)).flatten() {
            tracing::warn!("dead letter: {why}");
            self.router.metrics.dead_letters.inc();
        }
    }

    /// The life of one pull, which ends when the broker stops or the consumer fails.
    pub(super) async fn work(self: &Arc<Self>, streams: &Streams) {
        let Some(found) = self.stopping.run_until_cancelled(self.consumer(streams)).await else { return };
        let why = match found {
            Err(error) => error.to_string(),
            Ok((_, consumer)) => match self.consume(streams, &consumer).await {
                Err(error) => format!("no documents come from {}: {error}", streams.input.name),
                Ok(()) => return,
            },
        };
        self.troubles.raise(Duty::Pulling, why);
    }

    async fn consume(self: &Arc<Self>, streams: &Streams, consumer: &consumer::Info) -> Result<()> {
        let receipts = Receipts::start(&self.client).await?;
        let mut last_seen = (self.api.connections(), Instant::now());
        let mut pull = Pull::open(&self.api, consumer).await?;
        let nats = self.clone();
        pull.on_first_answer(move || nats.troubles.clear(Duty::Pulling));
        let mut outcome = Ok(());
        let sound = stream::unfold((&mut pull, &mut outcome), async |(pull, outcome)| {
            let next = pull.next(FETCHED_AHEAD).await.map_err(|error| *outcome = Err(error));
            Some((next.ok()?, (pull, outcome)))
        });
        let sound = sound.take_until(self.stopping.cancelled());
        let chunks = sound.ready_chunks(CHUNK).flat_map(|inputs| stream::iter(self.chunks(inputs, |it| &it.message)));
        let steps = (chunks.map(|chunk| tokio::spawn(self.clone().prepare(chunk))))
            .buffered(self.router.threads + CHUNKS_AHEAD)
            .then(|prepared| self.steps(prepared.ok().flatten()))
            .flat_map(stream::iter)
            .boxed();
        // Letters leave one after another, and their acknowledgements are awaited together.
        let sent = steps.ready_chunks(CHUNK).then(|steps| send_all(&receipts, self.post(), steps));
        let mut finished =
            sent.map(|sent| self.see_all_through(&receipts, sent)).buffered(UNACKNOWLEDGED / CHUNK).boxed();
        while let Some(inputs) = finished.next().await {
            self.troubles.clear(Duty::Delivering);
            // An acknowledgement names only a position, which in a new stream is another document's.
            if self.api.connections() != last_seen.0 || last_seen.1.elapsed() > TRUSTED_FOR {
                last_seen = (self.api.connections(), Instant::now());
                if !self.is_still_there(streams, consumer).await {
                    return Err(StorageError::unavailable("the consumer is gone"));
                }
            }
            for input in inputs {
                // If the acknowledgement is lost, the input comes again, and the stream drops its letters as duplicates.
                let _ = input.acker.ack().await;
                self.router.metrics.publishing.record(input.arrived.elapsed());
            }
        }
        drop(finished);
        // Inputs that were fetched ahead are handed back now, so that other workers need not wait out the ack wait.
        for message in pull.into_unread() {
            let _ = message.ack_with(AckKind::Nak(Some(Duration::from_millis(100)))).await;
        }
        outcome
    }

    /// Whether the workers' consumer is the same as before. It waits for a cluster that is choosing a leader.
    async fn is_still_there(&self, streams: &Streams, consumer: &consumer::Info) -> bool {
        for _ in 0..10 {
            match streams.input.consumer(&consumer.name).await {
                Ok(found) => return found.is_some_and(|found| found.info.created == consumer.created),
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
        false
    }

    /// Inputs that cannot be prepared are left unacknowledged, and come again.
    async fn prepare(self: Arc<Self>, chunk: Vec<jetstream::Message>) -> Option<Prepared> {
        let arrived = Instant::now();
        let room =
            Arc::new(self.router.queue.wait_for_room(chunk.iter().map(|message| self.weight(message)).sum()).await);
        // Any change acknowledged before these documents were published is in the bucket by now.
        if let Err(error) = self.subscriptions.sync().await {
            self.troubles.raise(Duty::Inspecting, format!("documents wait for the subscriptions: {error}"));
            return None;
        }
        let open = |message: jetstream::Message| {
            let (id, time) =
                message.info().ok().map(|info| (info.stream_sequence, info.published.unix_timestamp_nanos()))?;
            let (message, acker) = message.split();
            Some((Envelope::of(id, letters::identity(id, time), message), acker))
        };
        let (envelopes, ackers): (Vec<_>, Vec<_>) = chunk.into_iter().filter_map(open).unzip();
        Some(Prepared { filtered: self.filter(envelopes).await.ok()?, ackers, arrived, room })
    }

    async fn steps(&self, prepared: Option<Prepared>) -> Vec<Step> {
        let Some(Prepared { filtered, ackers, arrived, room }) = prepared else { return Vec::new() };
        let steps = |((drafts, envelope), acker): ((Vec<Draft>, Envelope), Acker)| {
            let input = Arc::new(Input { envelope, drafts, acker, arrived, _room: room.clone() });
            let last = Step::Acknowledge(input.clone());
            (0..input.drafts.len()).map(move |draft| Step::Send(input.clone(), draft)).chain([last])
        };
        self.settle(filtered).await.into_iter().zip(ackers).flat_map(steps).collect()
    }

    /// Returns once each letter is stored or dead, with the inputs that are now to be acknowledged.
    async fn see_all_through(&self, receipts: &Receipts, sent: Sent) -> Vec<Arc<Input>> {
        let Sent { bundle, post, stubs, complete } = sent;
        let mut retries = Vec::new();
        for (stub, verdict) in stubs.into_iter().zip(receipts.verdicts(bundle).await) {
            match verdict {
                Verdict::Stored if stub.is_dead => self.note_if_dead(&stub.letter(&post)),
                Verdict::Stored | Verdict::Duplicate => {}
                Verdict::Unconfirmed => retries.push(self.see_through(stub.letter(&post), stub.input)),
            }
        }
        futures_util::future::join_all(retries).await;
        complete
    }

    /// Sends a letter again, by itself, until it is stored or dead.
    async fn see_through(&self, letter: Letter, input: Arc<Input>) {
        let mut letters = vec![letter];
        let mut failures = 0;
        while let Some(letter) = letters.pop() {
            let error = match self.send(letter.clone()).await.await {
                Ok(stored) if stored.duplicate => continue,
                Ok(_) => {
                    self.note_if_dead(&letter);
                    continue;
                }
                Err(error) => error,
            };
            if let StorageError::TooLarge(why) = &error
                && let Some(dead) = self.dead_letters_for(&letter, &input.envelope, why).await
            {
                letters = dead.into_iter().rev().collect();
                continue;
            }
            failures += 1;
            self.router.metrics.count_error("nats-publish");
            self.troubles
                .raise(Duty::Delivering, format!("deliveries wait for the stream of {}: {error}", letter.subject));
            let _ = input.acker.ack_with(AckKind::Progress).await;
            tokio::time::sleep(backoff(Duration::from_millis(100), failures, Duration::from_secs(2))).await;
            letters.push(letter);
        }
    }

    /// What to send instead of a letter that is too large: dead letters, cut to their stream's present limit.
    /// `None` if it is a dead letter that this would make no smaller, and which must wait for a higher limit.
    async fn dead_letters_for(&self, letter: &Letter, envelope: &Envelope, refusal: &str) -> Option<Vec<Letter>> {
        let streams = self.streams.as_ref()?;
        streams.note_dead_limit(&streams.dead.info().await.ok()?);
        let header = |name| letter.headers.get(name).map(|value| value.as_str());
        let dead = match letter.is_dead() {
            true => self.post().dead(envelope, header(letters::SUBSCRIBER), header(letters::ERROR)?),
            false => {
                let why = format!("the output stream refused the delivery: {refusal}");
                self.post().dead(envelope, letter.subject.strip_prefix(&self.names.output_prefix()), &why)
            }
        };
        (!letter.is_dead() || dead[0].size() < letter.size()).then_some(dead)
    }
}
