//! The input stream and the workers' consumer: finding them, and refusing those that would lose documents.

use super::api::Api;
use super::names::{Names, intersection};
use super::stream::{ConsumerInfo, Stream, dropped};
use crate::broker::backend::{Result, StorageError};
use crate::broker::settings::NatsSettings;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{self, AckPolicy};
use async_nats::jetstream::stream::{Config, DiscardPolicy, Info, RetentionPolicy};

/// All workers share this allowance, so the server's default of 1000 would keep most of them idle.
const UNACKNOWLEDGED: i64 = 65_536;

/// The stream that the options name, or the one that holds their subject, or else the workers' own.
pub(super) async fn find(api: &Api, names: &Names, settings: &NatsSettings) -> Result<Stream> {
    let name = match (&settings.nats_input_stream, &settings.nats_input_subject) {
        (None, Some(subject)) => match &api.streams_of(subject).await?[..] {
            [] => None,
            [only] => Some(only.clone()),
            several => {
                return Err(StorageError::misconfigured(format!(
                    "--nats-input-subject {subject} spans the streams {}, and a worker reads only one; \
                     name it with --nats-input-stream, or source them all into one stream",
                    several.join(" and ")
                )));
            }
        },
        (name, _) => name.clone(),
    };
    Ok(Stream::new(api, name.unwrap_or_else(|| names.stream("IN"))))
}

/// The subjects of a stream that a consumer with this filter reads. An empty filter takes all.
fn subjects_read(stream: &Config, filter: &str) -> Vec<String> {
    let filter = if filter.is_empty() { ">" } else { filter };
    // A stream that is fed from other streams, or renames its messages, can hold any subject.
    if stream.subjects.is_empty() || stream.sources.is_some() || stream.subject_transform.is_some() {
        return vec![filter.into()];
    }
    stream.subjects.iter().filter_map(|subject| intersection(subject, filter)).collect()
}

/// Sets the subject on which this process publishes to one that the stream takes and the workers read.
pub(super) fn settle_subject(names: &mut Names, stream: &Config, settings: &NatsSettings) -> Result<()> {
    let Some(subject) = &settings.nats_input_subject else {
        stream.subjects.iter().try_for_each(|subject| names.check_input(subject))?;
        return stream.subjects.first().map_or(Ok(()), |subject| names.set_input(subject));
    };
    match subjects_read(stream, subject).first() {
        Some(read) => names.set_input(read),
        None => Err(StorageError::misconfigured(format!(
            "the stream {} takes {}, and nothing of --nats-input-subject {subject}; add that subject to it",
            stream.name,
            stream.subjects.join(" and ")
        ))),
    }
}

/// The setting under which the stream can drop a document that no worker has read.
pub(super) fn dropping_limit(stream: &Config) -> Option<&'static str> {
    let drops_old = stream.discard == DiscardPolicy::Old;
    let limits = [
        (!stream.max_age.is_zero(), "max_age"),
        (drops_old && stream.max_bytes > 0, "max_bytes"),
        (drops_old && stream.max_messages > 0, "max_msgs"),
        (!stream.discard_new_per_subject && stream.max_messages_per_subject > 0, "max_msgs_per_subject"),
        (stream.retention == RetentionPolicy::Interest, "interest retention"),
    ];
    limits.into_iter().find_map(|(is_set, name)| is_set.then_some(name))
}

/// The workers' consumer, which is created if there is none.
pub(super) async fn consumer(input: &Stream, name: &str, settings: &NatsSettings) -> Result<ConsumerInfo> {
    if let Some(found) = input.consumer(name).await? {
        return Ok(found);
    }
    let mut config = consumer::Config {
        durable_name: Some(name.into()),
        filter_subject: settings.nats_input_subject.clone().unwrap_or_default(),
        ack_policy: AckPolicy::Explicit,
        ack_wait: settings.nats_ack_wait,
        max_deliver: -1,
        max_ack_pending: UNACKNOWLEDGED,
        ..consumer::Config::default()
    };
    loop {
        match input.create_consumer(name, &config).await {
            // The server, the account and the stream can each set a limit. Only the refusal names the server's.
            Err(error) if error.is(ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS) && config.max_ack_pending > 1 => {
                let named = error.to_string().rsplit(' ').next().and_then(|limit| limit.parse().ok());
                let lower = named.filter(|limit| (1..config.max_ack_pending).contains(limit));
                config.max_ack_pending = lower.unwrap_or(config.max_ack_pending / 2);
            }
            created => return created.map_err(|error| error.during(format_args!("cannot create the consumer {name}"))),
        }
    }
}

/// Refuses a consumer that reads other subjects than the options say, or that can give a document up.
pub(super) fn check_consumer(stream: &Config, consumer: &consumer::Info, settings: &NatsSettings) -> Result<()> {
    let config = &consumer.config;
    let wanted = settings.nats_input_subject.as_deref().unwrap_or_default();
    let filters = if config.filter_subjects.is_empty() {
        std::slice::from_ref(&config.filter_subject)
    } else {
        &config.filter_subjects
    };
    let read: Vec<_> = filters.iter().flat_map(|filter| subjects_read(stream, filter)).collect();
    let fault = if read != subjects_read(stream, wanted) {
        let given = if wanted.is_empty() { "not given" } else { wanted };
        format!("reads {}, but --nats-input-subject is {given}", read.join(" and "))
    } else if config.ack_policy != AckPolicy::Explicit || config.headers_only || config.deliver_subject.is_some() {
        "is not a pull consumer of whole messages with explicit acknowledgements".into()
    } else if config.max_deliver > 0 {
        format!("gives a document up after {} tries (max_deliver)", config.max_deliver)
    } else {
        return Ok(());
    };
    let (name, stream) = (&consumer.name, &stream.name);
    Err(StorageError::misconfigured(format!(
        "the consumer {name} of the stream {stream} {fault}; edit or delete it, or choose another --nats-prefix"
    )))
}

/// Notices documents that the input stream dropped before any worker was given them.
#[derive(Default)]
pub(super) struct DropWatch {
    last: Option<consumer::Info>,
    reported_through: u64,
}

impl DropWatch {
    /// Returns the position up to which documents were lost, once for each loss. `stream` must be the older
    /// of the two, or a document that was finished in between would look lost.
    pub fn look(&mut self, stream: &Info, now: &consumer::Info) -> Option<u64> {
        let before = self.last.replace(now.clone());
        if before.as_ref().is_some_and(|before| before.created != now.created) {
            self.reported_through = 0;
            return None;
        }
        dropping_limit(&stream.config)?;
        let dropped = dropped(&stream.state);
        let reads_all = subjects_read(&stream.config, &now.config.filter_subject) == subjects_read(&stream.config, "");
        let is_overtaken = dropped > now.delivered.stream_sequence;
        let is_lost = match before {
            // What was dropped while no worker ran cannot be told from other subjects' messages.
            None => is_overtaken,
            Some(before) => {
                let given = now.delivered.consumer_sequence.saturating_sub(before.delivered.consumer_sequence);
                let passed = now.delivered.stream_sequence.saturating_sub(before.delivered.stream_sequence);
                let has_skipped = reads_all && (is_overtaken || passed > given);
                dropped > before.delivered.stream_sequence
                    && (has_skipped || before.num_pending > given + now.num_pending)
            }
        };
        (is_lost && dropped > self.reported_through).then(|| {
            self.reported_through = dropped;
            dropped
        })
    }
}
