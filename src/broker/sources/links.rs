//! Following the links in a feed's entries or a source's messages.
//!
//! A link is stored before its entry counts as seen, or its message is acknowledged. So one that fails holds nothing up,
//! and is tried again after a restart too.

use super::fetch::{self, Failure, Fetched, Request};
use super::intake::Verdict;
use super::{Intake, Source};
use crate::broker::backend::{KEY_OF_AN_ID, Publication, Records, StorageError, Stored, encode};
use crate::broker::error::Result;
use crate::broker::metrics::Metrics;
use crate::broker::outbound::{Asking, parse_url};
use crate::broker::outlets::under_lease;
use crate::broker::settings::Config;
use crate::broker::support::web::without_credentials;
use crate::broker::support::{backoff, short_hash, time};
use crate::input::{Headers, Message};
use crate::intake::{Strings, Trailing, Unreadable, unpack};
use crate::{Format, Limits, Recipe};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use reqwest::Url;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// The waiting links take no more than this in their record.
const MOST_BYTES: usize = 512 << 10;
const LONGEST_URL: usize = 4 << 10;
const MOST_IN_A_DOCUMENT: usize = 1000;
const IN_A_ROUND: usize = 32;
const AT_ONCE: usize = 4;
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// With those waits, so many tries take a week.
const MOST_FAILURES: u32 = 180;
/// In a full record, a link that has failed so often makes room for a new one.
const FAILURES_THAT_YIELD: u32 = 8;
/// How often a worker looks for links that another has left.
const LOOK_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, Deserialize)]
struct Link {
    url: String,
    /// The idempotency key of what it gives. Without one, that is known by its URL and its bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    headers: Headers,
    failures: u32,
    due: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Link {
    fn is_same(&self, other: &Link) -> bool {
        (&self.url, &self.key) == (&other.url, &other.key)
    }

    /// With room for an error.
    fn bytes(&self) -> usize {
        encode(&Link { error: None, ..self.clone() }).len() + 300
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Waiting {
    links: Vec<Link>,
    /// How many were ever given up, and the last of those with its cause.
    abandoned: u64,
    last_abandoned: Option<String>,
}

impl Waiting {
    pub fn of(stored: Option<&Stored>) -> Result<Waiting, StorageError> {
        Ok(stored.map_or(Ok(None), Stored::decoded)?.unwrap_or_default())
    }

    /// Why the first link that is failing does so.
    pub fn error(&self) -> Option<String> {
        self.links.iter().find_map(|link| Some(format!("the link {} fails: {}", link.url, link.error.as_ref()?)))
    }

    pub fn status(&self) -> Value {
        let failing = self.links.iter().filter(|link| link.failures > 0).count();
        json!({"waiting": self.links.len(), "failing": failing, "abandoned": self.abandoned, "last_abandoned": self.last_abandoned})
    }

    fn abandon(&mut self, at: usize) {
        let Link { url, error, .. } = self.links.remove(at);
        self.abandoned += 1;
        self.last_abandoned = Some(format!("{url}: {}", error.unwrap_or_default()));
    }
}

/// The links in a document, each as a message that has it for its source. `base` is what relative ones start from.
pub(super) fn found_in(
    document: &Message,
    follow: &Strings,
    base: Option<&Url>,
    reading: (&Limits, bool),
) -> Result<Vec<Message>, Unreadable> {
    let texts = follow.some_of(document.document(reading.1), reading.0)?;
    if texts.len() > MOST_IN_A_DOCUMENT {
        return Err(Unreadable::TooLarge(format!(
            "follow selects more than the fixed limit of {MOST_IN_A_DOCUMENT} links"
        )));
    }
    let link = |text: &String| {
        let joined = base.and_then(|base| base.join(text).ok());
        let url = parse_url(joined.as_ref().map_or(text, Url::as_str)).map_err(|why| format!("follow: {why}"));
        let url = url.map(|url| without_credentials(&url)).map_err(Unreadable::Unfit)?;
        if url.len() > LONGEST_URL {
            return Err(Unreadable::TooLarge(format!("a link is over the fixed limit of {LONGEST_URL} bytes")));
        }
        Ok(Message {
            source: Some(url),
            headers: document.headers.with(Headers::CONTENT_TYPE, None),
            ..Message::default()
        })
    };
    texts.iter().map(link).collect()
}

/// The links of one feed or source. As a source itself, it has its owner's kind and name, and so stops with that.
pub(super) struct Links {
    pub kind: &'static str,
    pub name: String,
    /// That of its record.
    pub key: String,
    pub asking: Asking,
    pub is_lenient: bool,
    pub config: Arc<Config>,
    pub records: Arc<dyn Records>,
    pub metrics: Arc<Metrics>,
    pub added: Notify,
}

impl Links {
    pub async fn waiting(&self) -> Result<Waiting, StorageError> {
        Waiting::of(Some(&self.records.get(self.key.clone()).await?))
    }

    async fn update<T>(&self, mut change: impl FnMut(&mut Waiting) -> T) -> Result<T> {
        loop {
            let stored = self.records.get(self.key.clone()).await?;
            let mut waiting = Waiting::of(Some(&stored))?;
            let (abandoned, outcome) = (waiting.abandoned, change(&mut waiting));
            if self.records.write(self.key.clone(), Some(encode(&waiting)), Some(stored.revision)).await?.is_some() {
                if let Some(last) = waiting.last_abandoned.filter(|_| waiting.abandoned > abandoned) {
                    tracing::error!(
                        source = self.name,
                        count = waiting.abandoned - abandoned,
                        "a link is given up: {last}"
                    );
                    self.metrics.count_error("link-abandoned");
                }
                return Ok(outcome);
            }
        }
    }

    /// Returns once what [`found_in`] has given is stored. It waits while the record is full.
    pub async fn add(&self, found: Vec<(Message, Option<String>)>) -> Result<()> {
        let link = |(message, key): (Message, _)| Link {
            url: message.source.unwrap_or_default(),
            key,
            headers: message.headers,
            failures: 0,
            due: 0,
            error: None,
        };
        let all: Vec<_> = found.into_iter().map(link).collect();
        let (mut rest, most) = (&all[..], MOST_BYTES.min(self.records.largest_value() / 2));
        while !rest.is_empty() {
            let add_some = |waiting: &mut Waiting| {
                let mut bytes: usize = waiting.links.iter().map(Link::bytes).sum();
                let fits = |link: &&Link| {
                    if waiting.links.iter().any(|known| known.is_same(link)) {
                        return true;
                    }
                    while bytes + link.bytes() > most && !waiting.links.is_empty() {
                        let Some(at) = waiting.links.iter().position(|it| it.failures >= FAILURES_THAT_YIELD) else {
                            return false;
                        };
                        bytes -= waiting.links[at].bytes();
                        waiting.abandon(at);
                    }
                    bytes += link.bytes();
                    waiting.links.push((*link).clone());
                    true
                };
                rest.iter().take_while(fits).count()
            };
            rest = &rest[self.update(add_some).await?..];
            self.added.notify_one();
            if !rest.is_empty() {
                tokio::time::sleep(FIRST_WAIT / 4).await;
            }
        }
        Ok(())
    }

    async fn fetch(&self, link: &Link, intake: &Intake) -> Result<Publication, Failure> {
        let url = parse_url(&link.url).map_err(|why| Failure::new("redirect", why))?;
        let url = self.asking.home().into_iter().fold(url, |url, home| fetch::with_credentials_of(home, url));
        let request = Request { url: &url, is_trusted: false, asking: &self.asking, known: &Default::default() };
        let _turn = intake.hosts.turn(&url, false).await?;
        let fetched =
            fetch::fetch(&intake.outbound, &intake.hosts, request, self.config.settings.max_body_size, intake.room()?);
        let unasked = || Failure::new("status", "it answered 304 Not Modified");
        let Fetched { document, mut room, .. } = fetched.await?.ok_or_else(unasked)?;
        let (config, link, name) = (self.config.clone(), link.clone(), self.key.clone());
        let mut recipe = Recipe::default();
        recipe.is_lenient = self.is_lenient;
        let read = move || {
            let key = link
                .key
                .unwrap_or_else(|| format!("{name} {}", short_hash(&[link.url.as_bytes(), &document.bytes].concat())));
            let mut allowance = config.allowance(&document).taking_room(|bytes| room.grow(bytes).is_ok());
            let message = Message { source: Some(link.url), headers: link.headers, ..document };
            let message = unpack(message, Trailing::Ignored, &mut allowance)?.labelled(
                Format::Auto,
                recipe.is_lenient,
                &config.limits,
            );
            let documents = recipe.documents(message, config.reading(), &mut allowance)?;
            drop(allowance);
            let keys = (0..).map(|number| Some(format!("{KEY_OF_AN_ID}link {number} {key}")));
            Ok::<_, Unreadable>(Publication { documents: documents.into_iter().zip(keys).collect(), room })
        };
        Ok(intake.parse(read).await??)
    }

    /// Follows some of the links that are due, and publishes what they give in their order.
    async fn round(&self, intake: &Intake) -> Result<()> {
        let now = time::now();
        let due: Vec<_> =
            self.waiting().await?.links.into_iter().filter(|link| link.due <= now).take(IN_A_ROUND).collect();
        let fetched = stream::iter(0..due.len()).map(|at| self.fetch(&due[at], intake)).buffered(AT_ONCE);
        let publish = async |fetched: Result<Publication, Failure>| {
            intake.publish(fetched?).await?.into_iter().try_for_each(|verdict| match verdict {
                Verdict::Durable => Ok(()),
                Verdict::Refused(why) => Err(Failure::from(why)),
            })
        };
        let (mut fetched, mut outcomes) = (fetched.boxed(), Vec::new());
        while let Some(next) = fetched.next().await {
            outcomes.push(publish(next).await);
        }
        for (link, failure) in
            due.iter().zip(&outcomes).filter_map(|(link, outcome)| Some((link, outcome.as_ref().err()?)))
        {
            tracing::warn!(
                source = self.name,
                link = link.url,
                "the link failed, and will be tried again: {}",
                failure.why
            );
            self.metrics.count_error("link");
        }
        let note = |waiting: &mut Waiting| {
            for (link, outcome) in due.iter().zip(&outcomes) {
                let Some(at) = waiting.links.iter().position(|known| known.is_same(link)) else { continue };
                let Err(Failure { why, wait, .. }) = outcome else {
                    waiting.links.remove(at);
                    continue;
                };
                let link = &mut waiting.links[at];
                (link.failures, link.error) = (link.failures + 1, Some(why[..why.floor_char_boundary(250)].into()));
                link.due = time::after(backoff(FIRST_WAIT, link.failures, LONGEST_WAIT).max(wait.unwrap_or_default()));
                if link.failures >= MOST_FAILURES {
                    waiting.abandon(at);
                }
            }
        };
        self.update(note).await
    }
}

impl Source for Arc<Links> {
    fn kind(&self) -> &'static str {
        self.kind
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn take<'a>(&'a self, intake: &'a Intake) -> BoxFuture<'a, Result<Duration>> {
        Box::pin(async {
            let is_shared = self.records.worker().is_some();
            let next = self.waiting().await?.links.iter().map(|link| link.due).min().map_or(LONGEST_WAIT, time::until);
            if !next.is_zero() {
                let _ =
                    tokio::time::timeout(next.min(if is_shared { LOOK_EVERY } else { next }), self.added.notified())
                        .await;
                return Ok(Duration::ZERO);
            }
            if !is_shared {
                return self.round(intake).await.map(|()| Duration::ZERO);
            }
            let lease = format!("links-lease.{}", short_hash(self.key.as_bytes()));
            let done = under_lease(&*self.records, lease, self.round(intake)).await?.transpose()?;
            Ok(done.map_or(FIRST_WAIT, |()| Duration::ZERO))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Stored, Waiting};

    #[test]
    fn a_record_of_format_1_is_read() {
        let value = Some(include_bytes!("../../../tests/fixtures/links-1.json")[..].into());
        let waiting = Waiting::of(Some(&Stored { value, revision: 1 })).ok().unwrap();
        assert_eq!(
            waiting.error().unwrap(),
            "the link http://example.org/2 fails: it answered 503 Service Unavailable"
        );
        assert_eq!(waiting.links[0].headers.kept(), [("Region".into(), "eu".into())]);
    }
}
