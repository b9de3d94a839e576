//! Polling feeds, and publishing each new entry once.
//!
//! Each feed has a task, and two records in the back end: its schedule and the entries it has
//! seen. Workers claim a poll by moving the schedule on. Entries are published with idempotency
//! keys before they are recorded as seen, so a crash in between loses and doubles nothing.

mod entries;
mod identity;
mod json;
mod layout;
mod opml;
mod poller;
mod seen;

pub(in crate::broker) use poller::{KIND, pollers};

use super::fetch::Failure;
use crate::broker::outbound::{Asking, UrlError, parse_url};
use crate::broker::settings::{Config, Edits, FeedSettings};
use crate::broker::support::web::without_credentials;
use crate::broker::support::{Fatal, FileError, short_hash};
use crate::intake::Strings;
use crate::{Namespaces, Recipe, RecipeError, XPathError, xpath};
use reqwest::Url;
use std::sync::Arc;
use std::time::Duration;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(in crate::broker) struct Feed {
    url: Url,
    /// What its deliveries name as their source.
    source: String,
    /// Names its records.
    key: String,
    interval: Duration,
    recipe: Recipe,
    asking: Asking,
    follow: Option<Strings>,
    id: Option<xpath::Expr>,
    backfill: bool,
    edits: Edits,
}

/// Why a `[[feed]]` table is refused.
#[derive(Debug, thiserror::Error)]
enum TableError {
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("interval: {0}")]
    Interval(humantime::DurationError),
    #[error(transparent)]
    Recipe(#[from] RecipeError),
    #[error("follow, {0}")]
    Follow(XPathError),
    #[error("{0}")]
    Headers(String),
    #[error("id, {0}")]
    Id(XPathError),
}

impl Feed {
    /// The feeds of the config and of the OPML files. Where both have one, the config's holds.
    pub fn all(config: &Config) -> Result<Vec<Arc<Feed>>, Fatal> {
        let mut tables = config.tables.feed.clone();
        for path in &config.settings.opml {
            let urls = opml::feed_urls(path, &config.limits).map_err(|error| FileError::new(path, error))?;
            tables.extend(urls.into_iter().map(|url| FeedSettings { url, ..FeedSettings::default() }));
        }
        let mut feeds = Vec::new();
        let mut keys = hashbrown::HashSet::new();
        for (table, number) in tables.into_iter().zip(1..) {
            let feed = Feed::new(table, config).map_err(|why| format!("feed {number}: {why}"))?;
            feeds.extend(keys.insert(feed.key.clone()).then(|| Arc::new(feed)));
        }
        Ok(feeds)
    }

    fn new(table: FeedSettings, config: &Config) -> Result<Feed, TableError> {
        let url = parse_url(&table.url)?;
        let interval =
            table.interval.map(|text| humantime::parse_duration(&text).map_err(TableError::Interval)).transpose()?;
        let namespaces = config.namespaces_with(&table.namespaces);
        let defaults = config.recipe_defaults(&table.namespaces, true);
        let recipe = table.recipe.recipe(&defaults)?;
        let follow = table.follow.map(|xpath| Strings::parse("follow", &xpath, &defaults).map_err(TableError::Follow));
        let id = table
            .id
            .map(|path| {
                xpath::parse_as(Default::default(), &path, &namespaces, &config.defaults.variables, &config.limits)
                    .map(|parsed| parsed.expr)
            })
            .transpose()
            .map_err(TableError::Id)?;
        let address = without_credentials(&url);
        Ok(Feed {
            key: short_hash(format!("{address} {}", table.recipe.split.unwrap_or_default()).as_bytes()),
            source: table.name.map_or(address, |name| name.replace(char::is_control, " ")),
            interval: interval.unwrap_or(config.settings.feed_interval).max(SHORTEST_INTERVAL),
            backfill: table.backfill.unwrap_or(true),
            edits: table.edits,
            asking: Asking::new(recipe.format, &table.headers, Some(url.clone())).map_err(TableError::Headers)?,
            follow: follow.transpose()?,
            url,
            recipe,
            id,
        })
    }
}

fn any_namespace() -> Namespaces {
    Namespaces::new().with_default("*")
}
