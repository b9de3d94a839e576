//! The config's tables, as they are written. Whoever uses one checks it.

use super::Secret;
use crate::RecipeOptions;
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::path::PathBuf;

/// The config's tables. Its `[[subscription]]` tables are not here: they are read as a subscription
/// file is, so that their errors have a line and a column.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Tables {
    pub(in crate::broker) feed: Vec<FeedSettings>,
    /// The `[[feed]]` tables as text, by which a reload tells whether they have changed.
    #[serde(skip)]
    pub feed_text: String,
    pub(in crate::broker) source: Vec<SourceSettings>,
    pub(in crate::broker) outlet: Vec<OutletSettings>,
    pub(in crate::broker) subscriber: Vec<SubscriberSettings>,
    pub(in crate::broker) namespaces: BTreeMap<String, String>,
}

impl Tables {
    pub const KEYS: [&str; 6] = ["feed", "source", "outlet", "subscriber", "namespaces", "subscription"];

    /// Says which key of a bridge stands in the wrong kind of table, if any does.
    pub fn misplaced_key(config: &toml::Table) -> Option<String> {
        let of_outlets = ["to", "exchange", "mandatory", "subscribers", "max_attempts"];
        let of_sources =
            ["from", "split", "unwrap", "follow", "id", "keep_headers", "namespaces", "lenient", "concurrency"];
        let misplaced = |(kind, foreign, home): (&str, &[&str], &str)| {
            config.get(kind)?.as_array()?.iter().zip(1..).find_map(|(table, number)| {
                let key = foreign.iter().find(|&key| table.get(key).is_some())?;
                Some(format!("{kind} {number}: {key} belongs in {home}"))
            })
        };
        misplaced(("source", &of_outlets, "an [[outlet]]"))
            .or_else(|| misplaced(("outlet", &of_sources, "a [[source]]")))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::broker) struct SubscriberSettings {
    pub name: String,
    pub webhook: Option<String>,
    pub webhook_file: Option<PathBuf>,
    pub webhook_env: Option<String>,
    pub secret: Option<String>,
    pub secret_file: Option<PathBuf>,
    pub secret_env: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
    pub batch: Option<BatchSettings>,
    pub max_attempts: Option<u32>,
    pub concurrency: Option<u32>,
}

#[derive(Clone, PartialEq, serde::Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(in crate::broker) struct BatchSettings {
    pub size: usize,
    pub wait: String,
}

impl Default for BatchSettings {
    fn default() -> BatchSettings {
        BatchSettings { size: 100, wait: "1s".into() }
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::broker) struct FeedSettings {
    pub url: String,
    pub interval: Option<String>,
    pub name: Option<String>,
    #[serde(flatten)]
    pub recipe: RecipeOptions,
    pub id: Option<String>,
    pub follow: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
    #[serde(default)]
    pub namespaces: BTreeMap<String, String>,
    pub backfill: Option<bool>,
    #[serde(default)]
    pub edits: Edits,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::broker) enum Edits {
    #[default]
    Ignore,
    Publish,
}

/// How a bridge of either direction reaches the other broker.
#[derive(PartialEq, Deserialize)]
pub(in crate::broker) struct ServerSettings {
    pub url: String,
    pub username: Option<String>,
    pub password: Option<String>,
    pub password_file: Option<PathBuf>,
    pub password_env: Option<String>,
    pub tls_ca: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub mqtt_version: Option<MqttVersion>,
    pub client_id: Option<String>,
}

#[derive(PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::broker) struct SourceSettings {
    #[serde(flatten)]
    pub server: ServerSettings,
    pub name: Option<String>,
    pub from: Option<String>,
    #[serde(default)]
    pub keep_headers: Vec<String>,
    pub id: Option<String>,
    pub follow: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
    #[serde(flatten)]
    pub recipe: RecipeOptions,
    #[serde(default)]
    pub namespaces: BTreeMap<String, String>,
    pub in_flight: Option<usize>,
    pub concurrency: Option<usize>,
}

#[derive(PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::broker) struct OutletSettings {
    #[serde(flatten)]
    pub server: ServerSettings,
    pub name: Option<String>,
    pub to: Option<String>,
    pub exchange: Option<String>,
    pub mandatory: Option<bool>,
    pub subscribers: Option<BTreeSet<String>>,
    pub format: Option<Format>,
    pub in_flight: Option<usize>,
    pub max_attempts: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
pub(in crate::broker) enum MqttVersion {
    #[serde(rename = "3.1.1")]
    V3,
    #[default]
    #[serde(rename = "5")]
    V5,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::broker) enum Format {
    Document,
    Json,
}
