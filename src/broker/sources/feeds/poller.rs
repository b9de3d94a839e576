//! One feed as a source: its schedule, and a poll.

use super::entries::{self, Damage, Harvest};
use super::seen::{self, Seen};
use super::{Failure, Feed};
use crate::broker::backend::{Publication, Records, Stored, encode};
use crate::broker::error::Result;
use crate::broker::metrics::Metrics;
use crate::broker::settings::Config;
use crate::broker::sources::fetch::{self, Fetched, Request, Validators};
use crate::broker::sources::intake::Verdict;
use crate::broker::sources::links::{self, Links, Waiting};
use crate::broker::sources::{Intake, Source};
use crate::broker::support::{backoff, blocking, time};
use crate::input::Message;
use crate::lock;
use futures_util::future::BoxFuture;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(in crate::broker) const KIND: &str = "feed";
/// A worker's claim on a poll lasts this much longer than the request may take.
const CLAIM_MARGIN: Duration = Duration::from_secs(5);
/// A failing feed is polled ever more rarely, up to this or its own interval.
const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Schedule {
    next_poll: i64,
    validators: Validators,
    last_success: Option<i64>,
    published: u64,
    failures: u32,
    cause: Option<String>,
    error: Option<String>,
    /// Of the last text that was read. It lasts while the server says that nothing has changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    damage: Option<Damage>,
}

pub(in crate::broker) fn pollers(
    feeds: Vec<Arc<Feed>>,
    config: &Arc<Config>,
    records: &Arc<dyn Records>,
    metrics: &Arc<Metrics>,
) -> Vec<Arc<dyn Source>> {
    let mut sources = Vec::<Arc<dyn Source>>::new();
    for feed in feeds {
        let links = feed.follow.as_ref().map(|_| {
            Arc::new(Links {
                kind: KIND,
                name: feed.source.clone(),
                key: format!("{KIND}.{}", links_name(&feed)),
                asking: feed.asking.clone(),
                is_lenient: feed.recipe.is_lenient,
                config: config.clone(),
                records: records.clone(),
                metrics: metrics.clone(),
                added: Default::default(),
            })
        });
        sources.extend(links.clone().map(|links| Arc::new(links) as _));
        sources.push(Arc::new(Poller {
            feed,
            links,
            config: config.clone(),
            records: records.clone(),
            metrics: metrics.clone(),
            failing_of: Mutex::default(),
            is_first: AtomicBool::new(true),
        }));
    }
    sources
}

/// That of the record of a feed's links, among the schedules.
fn links_name(feed: &Feed) -> String {
    format!("{}-links", feed.key)
}

struct Poller {
    feed: Arc<Feed>,
    config: Arc<Config>,
    records: Arc<dyn Records>,
    metrics: Arc<Metrics>,
    links: Option<Arc<Links>>,
    /// The cause under which the metrics count this feed as failing.
    failing_of: Mutex<Option<&'static str>>,
    /// Whether this process has yet to look at the schedule.
    is_first: AtomicBool,
}

impl Source for Poller {
    fn kind(&self) -> &'static str {
        KIND
    }

    fn name(&self) -> &str {
        &self.feed.source
    }

    fn take<'a>(&'a self, intake: &'a Intake) -> BoxFuture<'a, Result<Duration>> {
        Box::pin(async { self.poll_if_due(intake).await.map(time::until) })
    }

    /// These are for failures of the back end. A feed that fails backs off in its schedule, which all workers obey.
    fn retry_waits(&self) -> RangeInclusive<Duration> {
        let wait = self.feed.interval.min(Duration::from_secs(10));
        wait..=wait
    }

    fn status(&self, records: &HashMap<String, Stored>) -> Result<Option<Value>> {
        let schedule: Schedule = records.get(&self.feed.key).map_or(Ok(None), Stored::decoded)?.unwrap_or_default();
        let links = Waiting::of(records.get(&links_name(&self.feed)))?;
        let link_error = links.error().filter(|_| self.links.is_some());
        let state = match schedule {
            Schedule { failures: 1.., .. } => "failing",
            _ if link_error.is_some() => "retrying",
            Schedule { damage: Some(_), .. } => "damaged",
            Schedule { last_success: Some(_), .. } => "ok",
            _ => "waiting",
        };
        let damage = schedule.damage.as_ref();
        let mut status = json!({
            "source": self.feed.source,
            "state": state,
            "published": schedule.published,
            "failures": schedule.failures,
            "skipped": damage.map_or(0, |damage| damage.skipped),
            "cause": schedule.cause.as_deref().or(link_error.as_ref().map(|_| "link")).or(damage.map(|_| "skipped")),
            "error": schedule.error.as_ref().or(link_error.as_ref()).or(damage.map(|damage| &damage.why)),
            "last_success": schedule.last_success.map(time::format),
            "next_poll": (schedule.next_poll > 0).then(|| time::format(schedule.next_poll)),
        });
        if self.links.is_some() {
            status["links"] = links.status();
        }
        Ok(Some(status))
    }
}

impl Schedule {
    fn note_success(&mut self, began: i64, interval: Duration) {
        self.failures = 0;
        self.cause = None;
        self.error = None;
        self.last_success = Some(time::now());
        self.next_poll = began.saturating_add(interval.as_millis().try_into().unwrap_or(i64::MAX));
    }

    fn note_failure(&mut self, Failure { cause, why, wait }: Failure, interval: Duration) {
        self.failures = self.failures.saturating_add(1);
        self.cause = Some(cause.into());
        self.error = Some(why);
        let backoff = backoff(interval, self.failures, LONGEST_BACKOFF.max(interval));
        self.next_poll = time::after(backoff.max(wait.unwrap_or_default()));
    }
}

impl Poller {
    /// Polls if it is due and no other worker does. Returns when to look again.
    async fn poll_if_due(&self, intake: &Intake) -> Result<i64> {
        let key = format!("{KIND}.{}", self.feed.key);
        let stored = self.records.get(key.clone()).await?;
        let mut schedule: Schedule = stored.decoded()?.unwrap_or_default();
        let began = time::now();
        // A broker that runs alone polls as soon as it starts, unless the server asked to be left alone.
        let is_restart = self.is_first.swap(false, Relaxed)
            && self.records.worker().is_none()
            && schedule.cause.as_deref() != Some("retry-after");
        if schedule.next_poll > began && !is_restart {
            if schedule.failures == 0 {
                self.count_as_failing(None);
            }
            return Ok(schedule.next_poll.min(time::after(self.feed.interval)));
        }
        let mut revision = Some(stored.revision);
        if self.records.worker().is_some() {
            let next_poll = time::after(self.config.settings.request_timeout + CLAIM_MARGIN);
            let claim = Schedule { next_poll, ..schedule.clone() };
            revision = self.records.write(key.clone(), Some(encode(&claim)), revision).await?;
        }
        if revision.is_none() {
            return Ok(began);
        }
        let polled = self.poll(intake, &mut schedule).await;
        self.count_as_failing(polled.as_ref().err().map(|failure| failure.cause));
        match polled {
            Ok(()) => schedule.note_success(began, self.feed.interval),
            Err(failure) => {
                tracing::warn!(feed = self.feed.source, cause = failure.cause, "the poll failed: {}", failure.why);
                self.metrics.count_error("feed");
                schedule.note_failure(failure, self.feed.interval);
            }
        }
        self.records.write(key, Some(encode(&schedule)), revision).await?;
        Ok(schedule.next_poll)
    }

    fn count_as_failing(&self, cause: Option<&'static str>) {
        let before = std::mem::replace(&mut *lock(&self.failing_of), cause);
        if before != cause {
            let gauge = |cause| self.metrics.feeds_failing.with_label_values(&[cause]);
            before.into_iter().for_each(|before| gauge(before).dec());
            cause.into_iter().for_each(|cause| gauge(cause).inc());
        }
    }

    /// Returns how many entries went out.
    async fn publish(&self, intake: &Intake, publication: Publication) -> Result<u64> {
        let mut count = 0;
        for verdict in intake.publish(publication).await? {
            match verdict {
                Verdict::Durable => count += 1,
                Verdict::Refused(error) => {
                    tracing::error!(feed = self.feed.source, "an entry was not published: {error}");
                    self.metrics.count_error("feed-entry");
                }
            }
        }
        self.metrics.feed_entries.inc_by(count);
        Ok(count)
    }

    /// Stores the entries' links, and returns how many there are. An entry without a sound one is skipped.
    async fn follow(
        &self,
        intake: &Intake,
        links: &Links,
        entries: Vec<(Message, Option<String>)>,
        damage: &mut Option<Damage>,
    ) -> Result<u64> {
        let (feed, config) = (self.feed.clone(), self.config.clone());
        let find = move || {
            let found_in =
                |entry| Some(links::found_in(entry, feed.follow.as_ref()?, Some(&feed.url), config.reading()));
            entries.iter().filter_map(|entry| found_in(&entry.0)).collect::<Vec<_>>()
        };
        let mut found = Vec::new();
        for own in intake.parse(find).await? {
            match own {
                Ok(own) => found.extend(own.into_iter().map(|link| (link, None))),
                Err(why) => {
                    tracing::warn!(feed = self.feed.source, "an entry was skipped: {why}");
                    self.metrics.count_error("feed-entry");
                    *damage = Damage::of_both(damage.take(), Some(Damage::of_one(&why.to_string())));
                }
            }
        }
        let count = found.len() as u64;
        self.metrics.feed_entries.inc_by(count);
        links.add(found).await.map(|()| count)
    }

    async fn poll(&self, intake: &Intake, schedule: &mut Schedule) -> Result<(), Failure> {
        let fetched = {
            let _turn = intake.hosts.turn(&self.feed.url, schedule.cause.as_deref() == Some("timeout")).await?;
            let request = Request {
                url: &self.feed.url,
                is_trusted: true,
                asking: &self.feed.asking,
                known: &schedule.validators,
            };
            fetch::fetch(&intake.outbound, &intake.hosts, request, self.config.settings.max_body_size, intake.room()?)
                .await?
        };
        let Some(Fetched { document, validators, mut room }) = fetched else { return Ok(()) };
        let feed = self.feed.clone();
        let config = self.config.clone();
        let read = move || {
            let mut allowance = config.allowance(&document).taking_room(|bytes| room.grow(bytes).is_ok());
            let harvest = entries::read(&feed, document, &config.limits, &mut allowance);
            drop(allowance);
            harvest.map(|harvest| (harvest, room))
        };
        let (Harvest { entries: read, damage, mut fault }, room) = intake.parse(read).await??;
        if let Some(damage) = damage.as_ref().filter(|_| damage != schedule.damage) {
            tracing::warn!(feed = self.feed.source, "{}", damage.why);
            self.metrics.count_error("feed-entry");
        }
        schedule.damage = damage;

        let key = format!("{}.{}", seen::KIND, self.feed.key);
        let stored = self.records.get(key.clone()).await?;
        let mut seen = Seen::decode(stored.value.as_deref())?;
        let only_records = stored.value.is_none() && !self.feed.backfill;
        // A first poll without backfill must see the whole feed, or the entries behind the fault
        // would later pass for new ones.
        fault.take_if(|_| read.is_empty() || only_records).map_or(Ok(()), Err)?;
        let feed = self.feed.clone();
        let (documents, seen) = blocking(move || (seen.take_new(&feed, read), seen.encode())).await?;
        if !documents.is_empty() && !only_records {
            schedule.published += match &self.links {
                Some(links) => self.follow(intake, links, documents, &mut schedule.damage).await?,
                None => self.publish(intake, Publication { documents, room }).await?,
            };
        }
        if stored.value.as_ref() != Some(&seen) {
            self.records.write(key, Some(seen), None).await?;
        }
        fault.map_or(Ok(()), Err)?;
        schedule.validators = validators;
        Ok(())
    }
}
