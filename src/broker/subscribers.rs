//! A subscriber's settings: its webhook and the secret that signs it.

use super::backend::{Log, Records, Stored, encode};
use super::error::{Error, Fatal, Panicked, Result};
use super::lock;
use super::outbound::{Outbound, parse_url};
use super::outlets::{Progress, Start};
use super::settings::SubscriberSettings;
use crate::subscription::check_name;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::rand::{SystemRandom, generate};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex};
use tokio::sync::Notify;

const KIND: &str = "subscriber";
/// The kind of the records that hold the webhooks' progress.
pub(super) const WEBHOOK: &str = "webhook";
const SECRET_PREFIX: &str = "whsec_";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Subscriber {
    pub webhook: Option<String>,
    pub secret: Option<String>,
    /// The operator wrote these settings, so their URL is trusted.
    pub is_from_config: bool,
    /// Where the log stood when the webhook was first set.
    pub start: Start,
    /// The time of that place, or 0 if it is unknown.
    #[serde(default)]
    pub start_time: i64,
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

fn new_secret() -> Result<String> {
    let key: [u8; 32] = generate(&SystemRandom::new()).map_err(|_| Panicked)?.expose();
    Ok(format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(key)))
}

pub(super) struct Subscribers {
    records: Arc<dyn Records>,
    log: Arc<dyn Log>,
    outbound: Arc<Outbound>,
    changed: Notify,
    /// The settings that this process stored for its config's tables, by name.
    configured: Mutex<Vec<(String, Subscriber)>>,
}

impl Subscribers {
    pub fn new(records: Arc<dyn Records>, log: Arc<dyn Log>, outbound: Arc<Outbound>) -> Subscribers {
        Subscribers { records, log, outbound, changed: Notify::new(), configured: Mutex::default() }
    }

    pub async fn get(&self, name: &str) -> Result<Option<Subscriber>> {
        Ok(self.records.get(format!("{KIND}.{name}")).await?.decoded()?)
    }

    /// Each subscriber's name and record. They are not decoded, so that one bad record need not hide the rest.
    pub async fn list(&self) -> Result<Vec<(String, Stored)>> {
        Ok(self.records.list(KIND).await?)
    }

    /// Waits until this process has changed a subscriber. It is meant for one waiter.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// How a subscriber's webhook is doing.
    pub async fn webhook_status(&self, name: &str) -> Result<serde_json::Value> {
        let mut progress = Progress::read(&*self.records, WEBHOOK, name).await?;
        // New settings enable a webhook at once, but its progress is rewritten only a moment later.
        if progress.is_disabled() {
            progress.note_settings(self.records.get(format!("{KIND}.{name}")).await?.revision);
        }
        Ok(progress.status())
    }

    /// Returns the settings as stored, and whether the subscriber is new. Deliveries that an
    /// earlier webhook still owed go to the new one.
    pub async fn put(&self, name: &str, mut new: Subscriber) -> Result<(Subscriber, bool)> {
        check_name("subscriber", name).map_err(|why| Error::Invalid(why.to_string()))?;
        if let Some(text) = &new.webhook {
            let refuse = |why| Error::Invalid(format!("webhook: {why}"));
            let url = parse_url(text).map_err(refuse)?;
            if !new.is_from_config {
                self.outbound.check_ahead(&url).await.map_err(refuse)?;
            }
        }
        if new.secret.as_ref().is_some_and(|secret| key_of(secret).is_none()) {
            return Err(Error::Invalid(format!(
                "a secret must not be empty, and after {SECRET_PREFIX} it must be base64"
            )));
        }
        let old = self.get(name).await?;
        if !new.is_from_config {
            refuse_if_configured(name, old.as_ref())?;
            new.secret = new.secret.or_else(|| old.as_ref()?.secret.clone()).map_or_else(new_secret, Ok).map(Some)?;
        }
        (new.start, new.start_time) = match old.as_ref().filter(|old| old.webhook.is_some()) {
            Some(old) => (old.start.clone(), old.start_time),
            None => self.log.head().await.map(|head| (Start(self.log.identity(), head.position), head.time))?,
        };
        self.write(name, Some(&new)).await.map(|()| (new, old.is_none()))
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        let old = self.get(name).await?.ok_or_else(|| absent(name))?;
        refuse_if_configured(name, Some(&old))?;
        self.write(name, None).await
    }

    async fn write(&self, name: &str, subscriber: Option<&Subscriber>) -> Result<()> {
        self.records.write(format!("{KIND}.{name}"), subscriber.map(encode), None).await?;
        if subscriber.is_none_or(|subscriber| subscriber.webhook.is_none()) {
            Progress::forget(&*self.records, WEBHOOK, name).await?;
        }
        self.changed.notify_one();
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
            match self.records.write(format!("{KIND}.{name}"), Some(encode(&subscriber)), Some(0)).await {
                Ok(Some(_)) => self.changed.notify_one(),
                Ok(None) => {}
                Err(error) => tracing::warn!("the config's subscriber {name} is not in force: {error}"),
            }
        }
    }

    /// Stores the config's `[[subscriber]]` tables, and removes those that an earlier config had.
    pub async fn install(&self, tables: &[SubscriberSettings]) -> Result<(), Fatal> {
        for table in tables {
            let new = Subscriber {
                webhook: Some(table.webhook.clone()),
                secret: table.secret.clone(),
                is_from_config: true,
                ..Subscriber::default()
            };
            let (stored, _) = self
                .put(&table.name, new)
                .await
                .map_err(|error| Error::Invalid(format!("[[subscriber]] {}: {error}", table.name)))?;
            lock(&self.configured).push((table.name.clone(), stored));
        }
        // A worker whose config has no such table must not remove those that other workers' configs have.
        if self.records.worker().is_none() || !tables.is_empty() {
            for (name, stored) in self.list().await? {
                if stored.decoded::<Subscriber>()?.is_some_and(|old| old.is_from_config)
                    && tables.iter().all(|table| table.name != name)
                {
                    self.write(&name, None).await?;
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
