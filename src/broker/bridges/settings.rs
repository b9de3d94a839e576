//! The `[[source]]` and `[[outlet]]` tables, and the checked *plans* that are made from them.

use super::endpoint::{Endpoint, in_time};
use super::link::{self, Consumer, Producer};
use super::loops;
use crate::SplitPath;
use crate::broker::error::Fatal;
use crate::broker::settings::Config;
use crate::broker::short_hash;
use crate::subscription::check_name;
use hashbrown::HashSet;
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

/// In `to`, it stands for the name of each delivery's subscriber.
const PLACEHOLDER: &str = "{subscriber}";
const MOST_IN_FLIGHT: usize = 1000;
const MOST_CONCURRENCY: usize = 64;

/// A table of either kind.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::broker) struct BridgeSettings {
    pub(super) url: String,
    name: Option<String>,
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) password_file: Option<PathBuf>,
    pub(super) password_env: Option<String>,
    pub(super) tls_ca: Option<PathBuf>,
    pub(super) tls_cert: Option<PathBuf>,
    pub(super) tls_key: Option<PathBuf>,
    in_flight: Option<usize>,
    mqtt_version: Option<MqttVersion>,
    client_id: Option<String>,

    from: Option<String>,
    split: Option<String>,
    namespaces: Option<BTreeMap<String, String>>,
    lenient: Option<bool>,
    concurrency: Option<usize>,

    to: Option<String>,
    exchange: Option<String>,
    mandatory: Option<bool>,
    subscribers: Option<BTreeSet<String>>,
    format: Option<Format>,
    max_attempts: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
pub(super) enum MqttVersion {
    #[serde(rename = "3.1.1")]
    V3,
    #[default]
    #[serde(rename = "5")]
    V5,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Document,
    Json,
}

pub(in crate::broker) struct SourcePlan {
    pub name: String,
    pub endpoint: Endpoint,
    pub from: String,
    pub in_flight: usize,
    pub concurrency: usize,
    pub split: Option<SplitPath>,
    pub lenient: bool,
    pub client_id: Option<String>,
    pub(super) mqtt_version: MqttVersion,
}

pub(in crate::broker) struct OutletPlan {
    pub name: String,
    pub endpoint: Endpoint,
    pub to: String,
    pub in_flight: NonZeroUsize,
    /// `None` stands for all.
    pub subscribers: Option<BTreeSet<String>>,
    /// Whether it sends the event's JSON instead of the document.
    pub sends_json: bool,
    pub max_attempts: Option<NonZeroU32>,
    pub(super) exchange: Option<String>,
    pub(super) mandatory: bool,
    pub(super) client_id: Option<String>,
    pub(super) mqtt_version: MqttVersion,
    /// The name and the `from` of each source on the same server.
    pub(super) neighbours: Vec<(String, String)>,
}

pub(in crate::broker) struct Plans {
    pub sources: Vec<SourcePlan>,
    pub outlets: Vec<OutletPlan>,
}

impl Plans {
    /// It blocks, to read files and to look up hosts.
    pub fn of(config: &Config) -> Result<Plans, Fatal> {
        let (mut sources, mut outlets) = (Vec::new(), Vec::new());
        let mut names = HashSet::new();
        for (table, number) in config.tables.source.iter().zip(1..) {
            sources.push(table.source(config, &mut names).map_err(|why| format!("source {number}: {why}"))?);
        }
        names.clear();
        for (table, number) in config.tables.outlet.iter().zip(1..) {
            outlets.push(table.outlet(&sources, &mut names).map_err(|why| format!("outlet {number}: {why}"))?);
        }
        if config.settings.nats.nats_core && !(sources.is_empty() && outlets.is_empty()) {
            return Err("[[source]] and [[outlet]] need a durable log, which --nats-core does not have".into());
        }
        Ok(Plans { sources, outlets })
    }
}

fn count(key: &str, given: Option<usize>, default: usize, most: usize) -> Result<NonZeroUsize, String> {
    let count = NonZeroUsize::new(given.unwrap_or(default)).filter(|count| count.get() <= most);
    count.ok_or_else(|| format!("{key} takes 1 to {most}"))
}

fn first_given<'a>(keys: &[(&'a str, bool)]) -> Option<&'a str> {
    keys.iter().find(|key| key.1).map(|key| key.0)
}

impl BridgeSettings {
    fn endpoint(&self) -> Result<Endpoint, Fatal> {
        let endpoint = Endpoint::new(self)?;
        let special = [
            ("mqtt_version", self.mqtt_version.is_some()),
            ("client_id", self.client_id.is_some()),
            ("exchange", self.exchange.is_some()),
            ("mandatory", self.mandatory.is_some()),
        ];
        let foreign = special.map(|(key, is_given)| (key, is_given && !endpoint.protocol.own_keys().contains(&key)));
        if let Some(key) = first_given(&foreign) {
            return Err(format!("{key} has no meaning for {}", endpoint.scheme).into());
        }
        for (key, text, longest) in [
            ("client_id", &self.client_id, 255),
            ("exchange", &self.exchange, 255),
            ("the path of url", &endpoint.path, 255),
            ("from", &self.from, 1000),
            ("to", &self.to, 1000),
        ] {
            if text.as_ref().is_some_and(|text| text.len() > longest || text.contains(char::is_control)) {
                return Err(format!("{key} must be one line of at most {longest} bytes").into());
            }
        }
        Ok(endpoint)
    }

    /// A bridge's state is stored under its name. So a name that is not given leaves out the server's address
    /// and the subscribers, which may change, unless it takes those to tell two bridges apart.
    fn name(&self, endpoint: &Endpoint, place: &str, taken: &mut HashSet<String>) -> Result<String, Fatal> {
        let words = place.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let plain = format!("{:.100}", [endpoint.scheme].into_iter().chain(words).collect::<Vec<_>>().join("-"));
        let name = match &self.name {
            Some(name) => name.clone(),
            None if taken.contains(&plain) => {
                let subscribers = self.subscribers.iter().flatten().map(String::as_str);
                let whole: Vec<_> = [&*endpoint.url, place].into_iter().chain(subscribers).collect();
                format!("{plain}-{:.6}", short_hash(whole.join(" ").as_bytes()))
            }
            None => plain,
        };
        check_name("name", &name)?;
        if taken.insert(name.clone()) { Ok(name) } else { Err(format!("an earlier one has the name {name}").into()) }
    }

    fn source(&self, config: &Config, names: &mut HashSet<String>) -> Result<SourcePlan, Fatal> {
        if let Some(key) = first_given(&[
            ("to", self.to.is_some()),
            ("exchange", self.exchange.is_some()),
            ("mandatory", self.mandatory.is_some()),
            ("subscribers", self.subscribers.is_some()),
            ("format", self.format.is_some()),
            ("max_attempts", self.max_attempts.is_some()),
        ]) {
            return Err(format!("{key} belongs in an [[outlet]]").into());
        }
        let endpoint = self.endpoint()?;
        let from = self.from.clone().filter(|from| !from.is_empty());
        let from = from.ok_or("from must name a topic filter, a queue or a destination")?;
        endpoint.protocol.check_from(&from).map_err(|why| format!("from: {why}"))?;
        // As in a feed, a name without a prefix means the document's own namespace, whichever that is.
        let namespaces = config.namespaces.overlaid(config.tables.namespaces.clone()).with_default("*");
        let namespaces = namespaces.overlaid(self.namespaces.clone().unwrap_or_default());
        let split = self.split.as_ref().map(|path| SplitPath::parse(path, &namespaces));
        Ok(SourcePlan {
            name: self.name(&endpoint, &from, names)?,
            in_flight: count("in_flight", self.in_flight, MOST_IN_FLIGHT, MOST_IN_FLIGHT)?.get(),
            concurrency: count("concurrency", self.concurrency, 1, MOST_CONCURRENCY)?.get(),
            split: split.transpose().map_err(|error| format!("split, {error}"))?,
            lenient: self.lenient.unwrap_or(config.settings.lenient),
            client_id: self.client_id.clone(),
            mqtt_version: self.mqtt_version.unwrap_or_default(),
            endpoint,
            from,
        })
    }

    fn outlet(&self, sources: &[SourcePlan], names: &mut HashSet<String>) -> Result<OutletPlan, Fatal> {
        if let Some(key) = first_given(&[
            ("from", self.from.is_some()),
            ("split", self.split.is_some()),
            ("namespaces", self.namespaces.is_some()),
            ("lenient", self.lenient.is_some()),
            ("concurrency", self.concurrency.is_some()),
        ]) {
            return Err(format!("{key} belongs in a [[source]]").into());
        }
        let endpoint = self.endpoint()?;
        let exchange = self.exchange.clone().filter(|exchange| !exchange.is_empty());
        let to = self.to.clone().filter(|to| !to.is_empty() || exchange.is_some());
        let to = to.ok_or("to must name a topic, a routing key or a destination")?;
        let example = to.replace(PLACEHOLDER, "a");
        if example.contains(['{', '}']) {
            return Err(format!("to knows no placeholder but {PLACEHOLDER}").into());
        }
        endpoint.protocol.check_to(&example).map_err(|why| format!("to: {why}"))?;
        if self.subscribers.as_ref().is_some_and(BTreeSet::is_empty) {
            return Err("subscribers is empty; leave it out to send the deliveries of all".into());
        }
        self.subscribers.iter().flatten().try_for_each(|name| check_name("subscriber", name))?;
        let plan = OutletPlan {
            name: self.name(&endpoint, &format!("{} {to}", exchange.as_deref().unwrap_or_default()), names)?,
            in_flight: count("in_flight", self.in_flight, 500, MOST_IN_FLIGHT)?,
            subscribers: self.subscribers.clone(),
            sends_json: self.format == Some(Format::Json),
            max_attempts: self.max_attempts,
            mandatory: self.mandatory.unwrap_or(true),
            client_id: self.client_id.clone(),
            mqtt_version: self.mqtt_version.unwrap_or_default(),
            // Where an exchange leads is known only to its server.
            neighbours: if exchange.is_none() { loops::neighbours(&endpoint, sources) } else { Vec::new() },
            exchange,
            endpoint,
            to,
        };
        loops::refuse_certain(&plan)?;
        Ok(plan)
    }
}

impl SourcePlan {
    pub async fn connect(&self, client_id: &str) -> link::Result<Box<dyn Consumer>> {
        in_time(self.endpoint.protocol.consume(self, client_id)).await
    }
}

impl OutletPlan {
    pub async fn connect(&self) -> link::Result<Box<dyn Producer>> {
        in_time(self.endpoint.protocol.produce(self)).await
    }

    pub fn serves(&self, subscriber: &str) -> bool {
        self.subscribers.as_ref().is_none_or(|names| names.contains(subscriber))
    }

    /// Where a subscriber's deliveries go, or why they can go nowhere.
    pub fn destination(&self, subscriber: &str) -> Result<String, String> {
        let to = self.to.replace(PLACEHOLDER, subscriber);
        self.endpoint.protocol.check_to(&to)?;
        loops::check(self, &to).map(|()| to)
    }

    /// With the placeholder left in it, `to` is received only by a source that gets it whoever the subscriber is.
    pub(super) fn certain_destinations(&self) -> Vec<String> {
        match &self.subscribers {
            Some(names) => names.iter().map(|name| self.to.replace(PLACEHOLDER, name)).collect(),
            None => vec![self.to.clone()],
        }
    }
}
