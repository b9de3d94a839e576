//! A subscriber's settings: its webhook, the secret that signs it, and how it is called.

mod calls;
pub(super) mod webhooks;

use super::backend::{Records, Stored, encode, encode_extended};
use super::delivery::Place;
use super::error::{Error, Result};
use super::outbound::{Outbound, parse_url};
use super::outlets::{Context, SetAside, Start, Terms};
use super::settings::{BatchSettings, Secret, SubscriberSettings};
use super::support::Panicked;
use crate::lock;
use crate::subscription::check_name;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::rand::{SystemRandom, generate};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::Notify;

const KIND: &str = "subscriber";
/// The kind of the records that hold the webhooks' progress.
const WEBHOOK: &str = "webhook";
const SECRET_PREFIX: &str = "whsec_";
/// What is shown for a password, and for the value of a header.
const HIDDEN: &str = "***";
const LONGEST_FIELD: usize = 4096;
const MOST_CONCURRENCY: u32 = 256;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Subscriber {
    pub webhook: Option<String>,
    pub secret: Option<String>,
    /// The operator wrote these settings, so their URL is trusted.
    pub is_from_config: bool,
    /// Where the log stood when the webhook was first set, or where it was last moved to.
    pub start: Start,
    /// The time of that place, or 0 if it is unknown.
    #[serde(default)]
    pub start_time: i64,
    /// See [`Terms::start_mark`].
    #[serde(default)]
    pub start_mark: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_attempts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch: Option<BatchSettings>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

impl Subscriber {
    /// The checked settings in a `[[subscriber]]` table.
    pub fn of(table: &SubscriberSettings) -> Result<Subscriber> {
        let read = || {
            let webhook = Secret::of_keys("webhook", &table.webhook, &table.webhook_file, &table.webhook_env)?;
            let new = Subscriber {
                webhook: Some(webhook.ok_or("it needs a webhook")?),
                secret: Secret::of_keys("secret", &table.secret, &table.secret_file, &table.secret_env)?,
                is_from_config: true,
                max_attempts: table.max_attempts,
                concurrency: table.concurrency,
                batch: table.batch.clone(),
                headers: Secret::read_headers(&table.headers)?,
                ..Subscriber::default()
            };
            new.check(&table.name).map(|()| new)
        };
        read().map_err(|why| Error::Invalid(format!("[[subscriber]] {}: {why}", table.name)))
    }

    fn check(&self, name: &str) -> Result<(), String> {
        check_name("subscriber", name).map_err(|why| why.to_string())?;
        self.webhook.iter().try_for_each(|url| parse_url(url).map(drop)).map_err(|why| format!("webhook: {why}"))?;
        self.batch.as_ref().map(calls::batching).transpose()?;
        calls::header_map(&self.headers)?;
        Err(if self.secret.as_ref().is_some_and(|secret| key_of(secret).is_none()) {
            format!("a secret must not be empty, and after {SECRET_PREFIX} it must be base64")
        } else if self.max_attempts == Some(0) {
            "max_attempts must be at least 1; without it, a delivery is tried until it is confirmed".into()
        } else if self.concurrency.is_some_and(|calls| !(1..=MOST_CONCURRENCY).contains(&calls)) {
            format!("concurrency must be from 1 to {MOST_CONCURRENCY}")
        } else if self.batch.is_some() && self.concurrency > Some(1) {
            "batches are sent one at a time, so concurrency must be 1".into()
        } else {
            return Ok(());
        })
    }

    /// A program that knows neither batches nor headers must refuse it, and not call without them.
    fn encoded(&self) -> bytes::Bytes {
        if self.batch.is_none() && self.headers.is_empty() { encode(self) } else { encode_extended(self) }
    }
}

/// What a `PUT` asks for.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Fields {
    webhook: Option<String>,
    pub secret: Option<String>,
    /// `Some(None)` is `null`, which asks for the default.
    #[serde(default, deserialize_with = "given")]
    max_attempts: Option<Option<u32>>,
    #[serde(default, deserialize_with = "given")]
    concurrency: Option<Option<u32>>,
    #[serde(default, deserialize_with = "given")]
    batch: Option<Option<BatchSettings>>,
    headers: Option<BTreeMap<String, String>>,
    position: Option<Position>,
    /// Only `true`, which starts a webhook again that is disabled.
    enabled: Option<bool>,
}

fn given<'de, T: Deserialize<'de>, D: serde::Deserializer<'de>>(value: D) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(value).map(Some)
}

/// The webhook goes on with what follows it.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
enum Position {
    At(u64),
    End,
}

impl TryFrom<Value> for Position {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Position, &'static str> {
        let end = || (value == "end").then_some(Position::End);
        value.as_u64().map(Position::At).or_else(end).ok_or("a position is a whole number from 0, or \"end\"")
    }
}

impl Fields {
    /// Without a `webhook`, these change the one that is there, and leave its other settings alone.
    fn are_adjustments(&self) -> bool {
        self.webhook.is_none() && (self.position.is_some() || self.enabled.is_some() || self.change_calls())
    }

    fn change_calls(&self) -> bool {
        self.max_attempts.is_some() || self.concurrency.is_some() || self.batch.is_some() || self.headers.is_some()
    }
}

/// The signing key: what follows `whsec_` in base64, or else the secret's own bytes.
pub(super) fn key_of(secret: &str) -> Option<Vec<u8>> {
    let key =
        secret.strip_prefix(SECRET_PREFIX).map_or(Some(secret.into()), |encoded| BASE64_STANDARD.decode(encoded).ok());
    key.filter(|key| !key.is_empty())
}

pub(super) fn absent(name: &str) -> Error {
    Error::NotFound(format!("the subscriber {name} has no settings"))
}

/// A webhook as it is shown.
fn without_password(webhook: &str) -> String {
    let Some(mut url) = parse_url(webhook).ok().filter(|url| url.password().is_some()) else { return webhook.into() };
    // This fails only for a URL without a host.
    let _ = url.set_password(Some(HIDDEN));
    url.into()
}

fn no_webhook(name: &str) -> String {
    format!("the subscriber {name} has no webhook")
}

fn new_secret() -> Result<String> {
    let key: [u8; 32] = generate(&SystemRandom::new()).map_err(|_| Panicked)?.expose();
    Ok(format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(key)))
}

pub(super) struct Subscribers {
    records: Arc<dyn Records>,
    outlets: Context,
    outbound: Arc<Outbound>,
    first_retry: Duration,
    changed: Notify,
    /// The settings that this process stored for its config's tables, by name.
    configured: Mutex<Vec<(String, Subscriber)>>,
}

impl Subscribers {
    pub fn new(outlets: Context, outbound: Arc<Outbound>, first_retry: Duration) -> Subscribers {
        let records = outlets.records.clone();
        Subscribers { records, outlets, outbound, first_retry, changed: Notify::new(), configured: Mutex::default() }
    }

    /// The settings, and the terms of the webhook if there is one.
    async fn get(&self, name: &str) -> Result<Option<(Subscriber, Option<Terms>)>> {
        let stored = self.records.get(format!("{KIND}.{name}")).await?;
        Ok(stored.decoded()?.map(|subscriber: Subscriber| {
            let terms = subscriber.webhook.as_ref().map(|_| self.terms(name, &subscriber, stored.revision));
            (subscriber, terms)
        }))
    }

    pub fn terms(&self, name: &str, subscriber: &Subscriber, revision: u64) -> Terms {
        let window = subscriber.concurrency.and_then(|calls| NonZeroUsize::new(calls as usize));
        Terms {
            kind: WEBHOOK,
            name: name.into(),
            subscriber: Some(name.into()),
            start: subscriber.start.clone(),
            start_time: subscriber.start_time,
            start_mark: subscriber.start_mark,
            revision,
            window: window.unwrap_or(NonZeroUsize::MIN),
            max_attempts: subscriber.max_attempts.and_then(NonZeroU32::new),
            first_retry: self.first_retry,
            batching: subscriber.batch.as_ref().and_then(|batch| calls::batching(batch).ok()),
            has_separate_receivers: false,
            metrics: self.outlets.metrics.webhooks.clone(),
        }
    }

    /// Each subscriber's name and record. They are not decoded, so that one bad record need not hide the rest.
    pub async fn list(&self) -> Result<Vec<(String, Stored)>> {
        Ok(self.records.list(KIND).await?)
    }

    /// The subscribers that have settings, or just `only`, each with whether it has a webhook.
    pub async fn names(&self, only: Option<&str>) -> Result<Vec<(String, bool)>> {
        let listed = match only {
            Some(name) => vec![(name.into(), self.records.get(format!("{KIND}.{name}")).await?)],
            None => self.list().await?,
        };
        let named =
            |(name, stored): (String, Stored)| Some((name, stored.decoded::<Subscriber>().ok()??.webhook.is_some()));
        Ok(listed.into_iter().filter_map(named).collect())
    }

    /// Waits until this process has changed a subscriber. It is meant for one waiter.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// The settings and the webhook's status, without the secret. `None` if there are no settings.
    pub async fn describe(&self, name: &str) -> Result<Option<Value>> {
        let Some((subscriber, terms)) = self.get(name).await? else { return Ok(None) };
        let mut description = json!({"name": name, "webhook": subscriber.webhook.as_deref().map(without_password)});
        if let Some(terms) = terms {
            description["max_attempts"] = subscriber.max_attempts.into();
            description["concurrency"] = terms.window.get().into();
            if let Some(batch) = &subscriber.batch {
                description["batch"] = json!(batch);
            }
            subscriber.headers.keys().for_each(|name| description["headers"][name] = HIDDEN.into());
            description["status"] = self.outlets.status(&terms).await?;
        }
        Ok(Some(description))
    }

    async fn webhook(&self, name: &str) -> Result<Terms> {
        self.get(name).await?.and_then(|(_, terms)| terms).ok_or_else(|| Error::NotFound(no_webhook(name)))
    }

    /// What the subscriber's webhook has given up on.
    pub async fn set_aside(&self, name: &str) -> Result<SetAside> {
        Ok(SetAside::of(self.records.clone(), &self.webhook(name).await?))
    }

    /// Has the webhook send one of those again, or all. Returns how many.
    pub async fn send_again(&self, name: &str, number: Option<u64>) -> Result<usize> {
        let terms = self.webhook(name).await?;
        let count = SetAside::of(self.records.clone(), &terms).queue(number).await?;
        self.outlets.board.announce_queued(&terms);
        Ok(count)
    }

    /// Returns the settings as stored, and whether the subscriber is new. Deliveries that an
    /// earlier webhook still owed go to the new one.
    pub async fn put(&self, name: &str, fields: Fields) -> Result<(Subscriber, bool)> {
        if [&fields.webhook, &fields.secret].into_iter().flatten().any(|field| field.len() > LONGEST_FIELD) {
            return Err(Error::Invalid(format!("a webhook and a secret have a fixed limit of {LONGEST_FIELD} bytes")));
        }
        if fields.enabled == Some(false) {
            return Err(Error::Invalid("enabled takes only true; a webhook is stopped by removing it".into()));
        }
        let (old, old_terms) = self.get(name).await?.unzip();
        let mut new = match (&old, fields.are_adjustments()) {
            (Some(old), true) if old.webhook.is_some() => old.clone(),
            (_, true) => return Err(Error::Invalid(no_webhook(name))),
            // Settings that were read and are written back keep their password.
            (Some(old), false) if old.webhook.as_deref().map(without_password) == fields.webhook => {
                Subscriber { webhook: old.webhook.clone(), ..Subscriber::default() }
            }
            (_, false) => Subscriber { webhook: fields.webhook.clone(), ..Subscriber::default() },
        };
        // The config has no word for a position, so the API may move its webhooks.
        if !fields.are_adjustments() || fields.change_calls() || fields.secret.is_some() {
            refuse_if_configured(name, old.as_ref())?;
            let secret = fields.secret.or_else(|| old.as_ref()?.secret.clone());
            new.secret = Some(secret.map_or_else(new_secret, Ok)?);
        }
        new.max_attempts = fields.max_attempts.unwrap_or(new.max_attempts);
        new.concurrency = fields.concurrency.unwrap_or(new.concurrency);
        new.batch = fields.batch.unwrap_or(new.batch);
        // A hidden value is kept only for the same URL, so that a secret cannot be sent to another.
        let known = old.as_ref().filter(|old| old.webhook == new.webhook).map(|old| &old.headers);
        let restored = |(name, value): (String, String)| {
            let kept = known.and_then(|known| known.get(&name)).filter(|_| value == HIDDEN).cloned();
            (name, kept.unwrap_or(value))
        };
        new.headers = fields.headers.map_or(new.headers, |given| given.into_iter().map(restored).collect());
        new.check(name).map_err(Error::Invalid)?;
        if let Some(Ok(url)) = new.webhook.as_deref().filter(|_| !new.is_from_config).map(parse_url) {
            self.outbound.check_ahead(&url).await.map_err(|why| Error::Invalid(format!("webhook: {why}")))?;
        }
        self.place(&mut new, old.as_ref(), fields.position).await?;
        self.write(name, Some(&new), old_terms.flatten()).await.map(|()| (new, old.is_none()))
    }

    /// Sets where a webhook starts: at `position`, or else where the one before it did, or else at the log's end.
    async fn place(&self, new: &mut Subscriber, old: Option<&Subscriber>, position: Option<Position>) -> Result<()> {
        if let Some(old) = old.filter(|old| old.webhook.is_some() && position.is_none()) {
            (new.start, new.start_time, new.start_mark) = (old.start.clone(), old.start_time, old.start_mark);
            return Ok(());
        }
        let head = self.outlets.log.head().await?;
        let place = match position {
            Some(Position::At(position)) if position > head.position => {
                let end = head.position;
                return Err(Error::Invalid(format!("position: the log ends at {end}; \"end\" skips all there is")));
            }
            Some(Position::At(position)) if position < head.position => Place::at(position),
            _ => head,
        };
        (new.start, new.start_time) = (Start(self.outlets.log.identity(), place.position), place.time);
        // It is kept below 2^53, which every reader of JSON holds exactly.
        new.start_mark = position.map_or(0, |_| fastrand::u64(1..1 << 53));
        Ok(())
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        let (old, terms) = self.get(name).await?.ok_or_else(|| absent(name))?;
        refuse_if_configured(name, Some(&old))?;
        self.write(name, None, terms).await
    }

    /// `earlier` has the terms of the webhook that is replaced.
    async fn write(&self, name: &str, subscriber: Option<&Subscriber>, earlier: Option<Terms>) -> Result<()> {
        let is_removed = subscriber.is_none_or(|subscriber| subscriber.webhook.is_none());
        if let Some(terms) = earlier.filter(|_| is_removed)
            && let Ok(status) = self.outlets.status(&terms).await
            && let [backlog, set_aside] = ["backlog", "dead"].map(|part| status[part].as_u64().unwrap_or_default())
            && backlog + set_aside > 0
        {
            tracing::warn!(subscriber = name, backlog, set_aside, "a webhook is removed with deliveries that it owes");
        }
        self.records.write(format!("{KIND}.{name}"), subscriber.map(Subscriber::encoded), None).await?;
        self.changed.notify_one();
        if is_removed {
            self.outlets.forget(&self.terms(name, &Subscriber::default(), 0)).await?;
        }
        Ok(())
    }

    /// Stores the config's tables again if the records hold none that came from a config, as when their bucket was
    /// made anew. The webhooks begin where they first did, since how far they had got is lost too.
    pub async fn restore_configured(&self, listed: &[(String, Stored)]) {
        let is_configured =
            |stored: &Stored| stored.decoded::<Subscriber>().is_ok_and(|it| it.is_some_and(|it| it.is_from_config));
        let configured = lock(&self.configured).clone();
        if configured.is_empty() || listed.iter().any(|(_, stored)| is_configured(stored)) {
            return;
        }
        for (name, subscriber) in configured {
            match self.records.write(format!("{KIND}.{name}"), Some(subscriber.encoded()), Some(0)).await {
                Ok(Some(_)) => self.changed.notify_one(),
                Ok(None) => {}
                Err(error) => tracing::warn!("the config's subscriber {name} is not in force: {error}"),
            }
        }
    }

    /// Checks the config's `[[subscriber]]` tables, without storing them.
    pub fn check_tables(tables: &[SubscriberSettings]) -> Result<Vec<(String, Subscriber)>> {
        tables.iter().map(|table| Ok((table.name.clone(), Subscriber::of(table)?))).collect()
    }

    /// Stores those tables, and removes the ones that an earlier config had.
    pub async fn install(&self, mut tables: Vec<(String, Subscriber)>) -> Result<()> {
        for (name, new) in &mut tables {
            let (old, terms) = self.get(name).await?.unzip();
            self.place(new, old.as_ref(), None).await?;
            // Writing starts the courier anew, which also enables a webhook that is disabled.
            let is_running = match terms.flatten().filter(|_| old.as_ref() == Some(new)) {
                Some(terms) => !self.outlets.is_disabled(&terms).await?,
                None => false,
            };
            if !is_running {
                self.write(name, Some(new), None).await?;
            }
        }
        let before = std::mem::replace(&mut *lock(&self.configured), tables.clone());
        // A worker whose config has no such table must not remove those that other workers' configs have.
        if self.records.worker().is_none() || !tables.is_empty() || !before.is_empty() {
            for (name, stored) in self.list().await? {
                if stored.decoded::<Subscriber>()?.is_some_and(|old| old.is_from_config)
                    && tables.iter().all(|table| table.0 != name)
                {
                    self.write(&name, None, self.webhook(&name).await.ok()).await?;
                }
            }
        }
        Ok(())
    }
}

fn refuse_if_configured(name: &str, subscriber: Option<&Subscriber>) -> Result<()> {
    match subscriber.is_some_and(|subscriber| subscriber.is_from_config) {
        true => Err(Error::Conflict(format!("the subscriber {name} comes from the config; change it there"))),
        false => Ok(()),
    }
}
