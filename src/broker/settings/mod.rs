//! What an operator can set.
//!
//! [`Settings`] is read from the config by serde, and clap then fills in what the command line and
//! the environment give. So each field is a key, an option and a `TWIGCAST_*` variable at once.

mod secrets;
mod tables;
pub(crate) mod values;

pub(super) use secrets::Secret;
pub(crate) use tables::Tables;
pub(super) use tables::{
    BatchSettings, Edits, FeedSettings, Format, MqttVersion, OutletSettings, ServerSettings, SourceSettings,
    SubscriberSettings,
};

use crate::input::Message;
use crate::intake::Allowance;
use crate::limits::size::parse as size;
use crate::subscription::Defaults;
use crate::{Limits, Namespaces, RecipeDefaults};
use clap::builder::RangedI64ValueParser;
use humantime::parse_duration;
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

const ACCESS: &str = "Access";
const OUTLETS: &str = "Feeds and webhooks";
const BUDGETS: &str = "Budgets of each subscribe token";
const LIMITS: &str = "Limits";

pub(crate) struct Config {
    pub settings: Settings,
    pub tables: Tables,
    pub limits: Limits,
    pub defaults: Defaults,
}

impl Config {
    /// For the XPaths in a `[[feed]]` or a `[[source]]`. There a name without a prefix means the document's own
    /// namespace, whichever that is.
    pub(super) fn namespaces_with(&self, own: &BTreeMap<String, String>) -> Namespaces {
        self.defaults.namespaces.overlaid(self.tables.namespaces.clone()).with_default("*").overlaid(own.clone())
    }

    /// For the recipe of a `[[feed]]` or a `[[source]]`.
    pub(super) fn recipe_defaults(&self, own: &BTreeMap<String, String>, lenient: bool) -> RecipeDefaults {
        let (namespaces, format) = (self.namespaces_with(own), crate::Format::Xml);
        RecipeDefaults { namespaces, format, lenient, ..self.defaults.for_recipes() }
    }

    /// How the filter reads what a recipe has made.
    pub(super) fn reading(&self) -> (&Limits, bool) {
        (&self.limits, self.settings.lenient)
    }

    /// What a message may grow into, whichever way it came.
    pub(super) fn allowance<'a>(&self, message: &Message) -> Allowance<'a> {
        Allowance::new(self.settings.max_body_size, self.settings.max_queue_size, message.bytes.len())
    }
}

#[derive(Clone, PartialEq, clap::Args, Deserialize)]
#[serde(default = "values::defaults")]
pub(crate) struct Settings {
    /// A TOML file of these options, and of feeds, bridges, subscriptions and webhooks, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A subscription file or folder, read again on SIGHUP
    #[arg(short = 's', long, value_name = "PATH")]
    pub subscriptions: Vec<PathBuf>,
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7457")]
    pub listen: String,
    /// The folder for the broker's state and its archive
    #[arg(long, value_name = "DIR", default_value = "twigcast-data")]
    pub data: PathBuf,
    /// Archive the matching documents in DIR/store.db
    #[arg(long)]
    pub store: bool,
    /// Archive the documents that match nothing too; implies --store
    #[arg(long)]
    pub store_all: bool,
    /// Delete archived documents once they are this old [default: never]
    #[arg(long, value_name = "AGE", value_parser = parse_duration)]
    #[serde(deserialize_with = "values::some_duration")]
    pub store_retention_age: Option<Duration>,
    /// Delete the oldest archived documents while the archive is larger than this [default: never]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    #[serde(deserialize_with = "values::some_size")]
    pub store_retention_size: Option<usize>,
    /// Repair HTML entities, bare &, control characters and stray windows-1252 bytes
    #[arg(long)]
    pub lenient: bool,
    /// Let XPaths see this header, and pass it on with documents; a name may end in *
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub keep_header: Vec<String>,
    /// Give this subscriber each document that matches no subscription
    #[arg(long, value_name = "SUBSCRIBER")]
    pub unmatched: Option<String>,
    /// How many threads filter [default: every core]
    #[arg(long, value_name = "N", value_parser = threads())]
    #[serde(deserialize_with = "threads_in_config")]
    pub threads: Option<u16>,
    /// How long deliveries are kept
    #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "7d")]
    #[serde(deserialize_with = "values::duration")]
    pub retention_age: Duration,
    /// How much the kept deliveries may take
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "4G")]
    #[serde(deserialize_with = "values::size")]
    pub retention_size: usize,
    /// How much to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log: String,
    /// The form of the log's lines: text or json
    #[arg(long, value_name = "FORM", default_value = "text")]
    pub log_format: String,

    /// publish=SECRET, admin[:NAME]=SECRET, metrics=SECRET, or subscribe:NAME[:QUOTA]=SECRET
    #[arg(long, value_name = "SCOPE=SECRET", value_delimiter = ',', help_heading = ACCESS)]
    pub token: Vec<String>,
    /// A file with such a token on each line, read again on SIGHUP
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    pub token_file: Vec<PathBuf>,
    /// Give the subscriber NAME only the documents that also match XPATH
    #[arg(long, value_name = "NAME=XPATH", help_heading = ACCESS)]
    pub restrict: Vec<String>,
    /// Let the pages of this site call the broker from a browser (CORS)
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', help_heading = ACCESS)]
    pub allow_origin: Vec<String>,
    /// Listen beyond loopback although there are no tokens
    #[arg(long, help_heading = ACCESS)]
    pub allow_anonymous: bool,
    /// A further name under which the broker may be called while there are no tokens
    #[arg(long, value_name = "NAME", value_delimiter = ',', help_heading = ACCESS)]
    pub allowed_host: Vec<String>,
    /// Let webhooks set through the API, and redirects from public feeds, reach private addresses
    #[arg(long, help_heading = ACCESS)]
    pub allow_private_urls: bool,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    pub tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", help_heading = ACCESS)]
    pub tls_key: Option<PathBuf>,

    /// Poll the feeds in this OPML file
    #[arg(long, value_name = "FILE", help_heading = OUTLETS)]
    pub opml: Vec<PathBuf>,
    /// The interval of feeds that name none
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "15m", help_heading = OUTLETS)]
    #[serde(deserialize_with = "values::duration")]
    pub feed_interval: Duration,
    /// The longest that one poll or one webhook call may take
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "20s", help_heading = OUTLETS)]
    #[serde(deserialize_with = "values::duration")]
    pub request_timeout: Duration,
    /// The wait after a webhook's first failure. It doubles with each further one
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "1s", help_heading = OUTLETS)]
    #[serde(deserialize_with = "values::duration")]
    pub webhook_retry: Duration,

    /// Steps of work for each byte of a document
    #[arg(long, value_name = "N", default_value_t = 16, help_heading = BUDGETS)]
    #[serde(deserialize_with = "values::number")]
    pub budget_steps: u64,
    /// The same, while the filter's threads are saturated
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = BUDGETS)]
    #[serde(deserialize_with = "values::number")]
    pub budget_busy_steps: u64,
    /// Selected bytes for each byte of a document
    #[arg(long, value_name = "N", default_value_t = 16, help_heading = BUDGETS)]
    #[serde(deserialize_with = "values::number")]
    pub budget_selection: u64,
    /// Memory for its compiled subscriptions
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "64M", help_heading = BUDGETS)]
    #[serde(deserialize_with = "values::size")]
    pub budget_memory: usize,

    /// One published document or feed, after decompression
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "16M", help_heading = LIMITS)]
    #[serde(deserialize_with = "values::size")]
    pub max_body_size: usize,
    /// All documents in flight together; beyond it, publishing answers 503
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "256M", help_heading = LIMITS)]
    #[serde(deserialize_with = "values::size")]
    pub max_queue_size: usize,
    /// Open connections
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = connections(), help_heading = LIMITS)]
    #[serde(deserialize_with = "connections_in_config")]
    pub max_connections: u32,
    /// How long an upload may stall
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "15s", help_heading = LIMITS)]
    #[serde(deserialize_with = "values::duration")]
    pub upload_timeout: Duration,

    #[command(flatten)]
    #[serde(flatten)]
    pub nats: NatsSettings,
}

#[derive(Clone, PartialEq, clap::Args, Deserialize)]
#[serde(default = "values::defaults")]
#[command(next_help_heading = "NATS")]
pub(crate) struct NatsSettings {
    /// Work on these NATS servers, separated by commas, instead of on the data folder
    #[arg(long, value_name = "URL")]
    pub nats: Option<String>,
    /// Use plain subjects and a queue group: at most once, with the lowest latency
    #[arg(long)]
    pub nats_core: bool,
    /// What the names of subjects, streams and buckets begin with
    #[arg(long, value_name = "PREFIX", default_value = "twigcast")]
    pub nats_prefix: String,
    /// Take documents from this subject [default: PREFIX.in.>]
    #[arg(long, value_name = "SUBJECT")]
    pub nats_input_subject: Option<String>,
    /// Take documents from this stream [default: PREFIX_IN]
    #[arg(long, value_name = "NAME")]
    pub nats_input_stream: Option<String>,
    /// How much a new input stream may hold [default: 4G, or half of the free storage]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    #[serde(deserialize_with = "values::some_size")]
    pub nats_input_size: Option<usize>,
    /// The JetStream domain, as when the servers are leaf nodes of a hub
    #[arg(long, value_name = "NAME")]
    pub nats_domain: Option<String>,
    /// Replicas of the streams and buckets that have to be created
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = replicas())]
    #[serde(deserialize_with = "replicas_in_config")]
    pub nats_replicas: u8,
    /// How soon another worker gets a document that one has not finished
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "10s")]
    #[serde(deserialize_with = "values::duration")]
    pub nats_ack_wait: Duration,
    /// How long new streams remember message ids, to drop duplicates
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "2m")]
    #[serde(deserialize_with = "values::duration")]
    pub nats_duplicate_window: Duration,
    /// A credentials file
    #[arg(long, value_name = "FILE")]
    pub nats_creds: Option<PathBuf>,
    /// An authentication token
    #[arg(long, value_name = "TOKEN")]
    pub nats_token: Option<String>,
    /// A file that holds that token
    #[arg(long, value_name = "FILE")]
    pub nats_token_file: Option<PathBuf>,
    /// An NKey seed
    #[arg(long, value_name = "SEED")]
    pub nats_nkey: Option<String>,
    /// A file that holds that seed
    #[arg(long, value_name = "FILE")]
    pub nats_nkey_file: Option<PathBuf>,
    /// A user's name
    #[arg(long, value_name = "NAME")]
    pub nats_user: Option<String>,
    /// That user's password
    #[arg(long, value_name = "PASSWORD")]
    pub nats_password: Option<String>,
    /// A file that holds that password
    #[arg(long, value_name = "FILE")]
    pub nats_password_file: Option<PathBuf>,
    /// Require TLS, and trust this PEM certificate
    #[arg(long, value_name = "FILE")]
    pub nats_tls_ca: Option<PathBuf>,
    /// A PEM client certificate
    #[arg(long, value_name = "FILE")]
    pub nats_tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE")]
    pub nats_tls_key: Option<PathBuf>,
}

impl Settings {
    /// Reads the secrets that are in files, and sets what other options imply.
    pub fn completed(mut self) -> Result<Settings, String> {
        self.store |= self.store_all;
        for path in &self.token_file {
            let text = secrets::read_secret(path)?;
            let tokens = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
            let known = self.token.len();
            self.token.extend(tokens.map(String::from));
            // A secret that has not been filled in must not leave the broker open.
            if self.token.len() == known {
                return Err(format!("{}: there is no token in it", path.display()));
            }
        }
        let nats = &mut self.nats;
        nats.nats_token = Secret::of_keys("--nats-token", &nats.nats_token, &nats.nats_token_file, &None)?;
        nats.nats_nkey = Secret::of_keys("--nats-nkey", &nats.nats_nkey, &nats.nats_nkey_file, &None)?;
        nats.nats_password = Secret::of_keys("--nats-password", &nats.nats_password, &nats.nats_password_file, &None)?;
        if nats.nats_core && nats.nats.is_none() {
            return Err("--nats-core needs --nats URL".into());
        }
        if !self.store && (self.store_retention_age.is_some() || self.store_retention_size.is_some()) {
            return Err(
                "--store-retention-age and --store-retention-size prune the archive, so they need --store".into()
            );
        }
        if !matches!(&*self.log_format, "text" | "json") {
            return Err("--log-format takes text or json".into());
        }
        self.log.parse::<tracing::Level>().map_err(|_| "--log takes error, warn, info or debug")?;
        Ok(self)
    }
}

fn threads() -> RangedI64ValueParser<u16> {
    clap::value_parser!(u16).range(1..=1024)
}

fn threads_in_config<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u16>, D::Error> {
    values::parsed(value, threads()).map(Some)
}

fn connections() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..1 << 28)
}

fn connections_in_config<'de, D: Deserializer<'de>>(value: D) -> Result<u32, D::Error> {
    values::parsed(value, connections())
}

fn replicas() -> RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=5)
}

fn replicas_in_config<'de, D: Deserializer<'de>>(value: D) -> Result<u8, D::Error> {
    values::parsed(value, replicas())
}
