//! The `[[source]]` and `[[outlet]]` tables once they are checked, which are called *plans*.

use super::endpoint::{Endpoint, in_time};
use super::link::{self, Consumer, Producer, Rejection};
use super::loops;
use crate::broker::outbound::Asking;
use crate::broker::settings::{Config, Format, MqttVersion, OutletSettings, ServerSettings, SourceSettings};
use crate::broker::support::{Fatal, short_hash};
use crate::input::KeptNames;
use crate::intake::Strings;
use crate::subscription::check_name;
use crate::{Limits, Recipe};
use hashbrown::HashSet;
use std::collections::BTreeSet;
use std::num::{NonZeroU32, NonZeroUsize};

/// In `to`, it stands for the name of each delivery's subscriber.
const PLACEHOLDER: &str = "{subscriber}";
const MOST_IN_FLIGHT: usize = 1000;
const MOST_CONCURRENCY: usize = 64;

pub(in crate::broker) struct SourcePlan {
    pub name: String,
    pub endpoint: Endpoint,
    pub from: String,
    pub in_flight: usize,
    pub concurrency: usize,
    pub recipe: Recipe,
    pub id: Option<Strings>,
    pub follow: Option<Strings>,
    /// For the requests of followed links.
    pub asking: Asking,
    pub(super) kept_names: KeptNames,
    pub(super) largest_message: usize,
    pub(super) limits: Limits,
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
    pub exchange: Option<String>,
    pub(super) mandatory: bool,
    pub(super) client_id: Option<String>,
    pub(super) mqtt_version: MqttVersion,
    /// The name and the `from` of each source on the same server.
    pub neighbours: Vec<(String, String)>,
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
            sources.push(SourcePlan::new(table, config, &mut names).map_err(|why| format!("source {number}: {why}"))?);
        }
        names.clear();
        for (table, number) in config.tables.outlet.iter().zip(1..) {
            outlets
                .push(OutletPlan::new(table, &sources, &mut names).map_err(|why| format!("outlet {number}: {why}"))?);
        }
        if config.settings.nats.nats_core && !(sources.is_empty() && outlets.is_empty()) {
            return Err("[[source]] and [[outlet]] need a durable log, which --nats-core does not have".into());
        }
        let plans = Plans { sources, outlets };
        plans.refuse_shared_client_id().map(|()| plans)
    }

    /// A server has one session for a client id, so each of two such bridges would end the other's.
    fn refuse_shared_client_id(&self) -> Result<(), Fatal> {
        let sources = self.sources.iter().map(|it| (&it.name, &it.endpoint, &it.client_id));
        let outlets = self.outlets.iter().map(|it| (&it.name, &it.endpoint, &it.client_id));
        let clients: Vec<_> = sources.chain(outlets).filter(|client| client.2.is_some()).collect();
        for (at, (name, server, id)) in clients.iter().enumerate() {
            if let Some((earlier, ..)) =
                clients[..at].iter().find(|it| it.2 == *id && loops::is_same_server(it.1, server))
            {
                return Err(format!(
                    "the bridges {earlier} and {name} have one client_id on one server; give each its own"
                )
                .into());
            }
        }
        Ok(())
    }
}

fn count(key: &str, given: Option<usize>, default: usize, most: usize) -> Result<NonZeroUsize, Fatal> {
    let count = NonZeroUsize::new(given.unwrap_or(default)).filter(|count| count.get() <= most);
    count.ok_or_else(|| format!("{key} takes 1 to {most}").into())
}

fn one_line(key: &str, text: Option<&str>, longest: usize) -> Result<(), Fatal> {
    match text.is_some_and(|text| text.len() > longest || text.contains(char::is_control)) {
        true => Err(format!("{key} must be one line of at most {longest} bytes").into()),
        false => Ok(()),
    }
}

/// `special` has the table's further keys that only some protocols take, each with whether it is given.
fn endpoint(server: &ServerSettings, special: &[(&str, bool)]) -> Result<Endpoint, Fatal> {
    let endpoint = Endpoint::new(server)?;
    let common = [("mqtt_version", server.mqtt_version.is_some()), ("client_id", server.client_id.is_some())];
    let is_foreign = |(key, is_given): &&(&str, bool)| *is_given && !endpoint.protocol.own_keys().contains(key);
    if let Some((key, _)) = common.iter().chain(special).find(is_foreign) {
        return Err(format!("{key} has no meaning for {}", endpoint.scheme).into());
    }
    one_line("client_id", server.client_id.as_deref(), 255)?;
    one_line("the path of url", endpoint.path.as_deref(), 255).map(|()| endpoint)
}

/// A bridge's state is stored under its name. So a name that is not given leaves out the server's address
/// and the subscribers, which may change, unless it takes those to tell two bridges apart.
fn name(
    given: Option<&String>,
    endpoint: &Endpoint,
    (place, subscribers): (&str, Option<&BTreeSet<String>>),
    taken: &mut HashSet<String>,
) -> Result<String, Fatal> {
    let words = place.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let plain = format!("{:.100}", [endpoint.scheme].into_iter().chain(words).collect::<Vec<_>>().join("-"));
    let name = match given {
        Some(name) => name.clone(),
        None if taken.contains(&plain) => {
            let subscribers = subscribers.into_iter().flatten().map(String::as_str);
            let whole: Vec<_> = [&*endpoint.url, place].into_iter().chain(subscribers).collect();
            format!("{plain}-{:.6}", short_hash(whole.join(" ").as_bytes()))
        }
        None => plain,
    };
    check_name("name", &name)?;
    if taken.insert(name.clone()) { Ok(name) } else { Err(format!("an earlier one has the name {name}").into()) }
}

impl SourcePlan {
    fn new(table: &SourceSettings, config: &Config, names: &mut HashSet<String>) -> Result<SourcePlan, Fatal> {
        let endpoint = endpoint(&table.server, &[])?;
        one_line("from", table.from.as_deref(), 1000)?;
        let mut from = table.from.clone().filter(|from| !from.is_empty());
        if !endpoint.protocol.has_destinations() {
            if from.is_some() || table.server.username.is_some() || table.server.url.contains('@') {
                return Err(format!("{}:// has no from, and no login", endpoint.scheme).into());
            }
            from = Some(format!("{}:{}", endpoint.host, endpoint.port));
        }
        let from = from.ok_or("from must name a topic filter, a queue or a destination")?;
        endpoint.protocol.check_from(&from).map_err(|why| format!("from: {why}"))?;
        let defaults = config.recipe_defaults(&table.namespaces, config.settings.lenient);
        let strings = |key, xpath: &Option<String>| {
            xpath
                .as_ref()
                .map(|xpath| Strings::parse(key, xpath, &defaults).map_err(|error| format!("{key}, {error}")))
                .transpose()
        };
        let recipe = table.recipe.recipe(&defaults)?;
        let kept_names = KeptNames::new(config.settings.keep_header.iter().chain(&table.keep_headers));
        Ok(SourcePlan {
            name: name(table.name.as_ref(), &endpoint, (&from, None), names)?,
            in_flight: count("in_flight", table.in_flight, MOST_IN_FLIGHT, MOST_IN_FLIGHT)?.get(),
            concurrency: count("concurrency", table.concurrency, 1, MOST_CONCURRENCY)?.get(),
            recipe,
            id: strings("id", &table.id)?,
            follow: strings("follow", &table.follow)?,
            asking: Asking::new(crate::Format::Auto, &table.headers, None)?,
            kept_names: kept_names.map_err(|why| format!("keep_headers: {why}"))?,
            largest_message: config.settings.max_body_size,
            limits: config.limits.clone(),
            client_id: table.server.client_id.clone(),
            mqtt_version: table.server.mqtt_version.unwrap_or_default(),
            endpoint,
            from,
        })
    }

    pub async fn connect(&self, client_id: &str) -> link::Result<Box<dyn Consumer>> {
        in_time(self.endpoint.protocol.consume(self, client_id)).await
    }
}

impl OutletPlan {
    fn new(table: &OutletSettings, sources: &[SourcePlan], names: &mut HashSet<String>) -> Result<OutletPlan, Fatal> {
        let special = [("exchange", table.exchange.is_some()), ("mandatory", table.mandatory.is_some())];
        let endpoint = endpoint(&table.server, &special)?;
        if !endpoint.protocol.has_destinations() {
            return Err(format!("{}:// is only for sources", endpoint.scheme).into());
        }
        one_line("exchange", table.exchange.as_deref(), 255)?;
        one_line("to", table.to.as_deref(), 1000)?;
        let exchange = table.exchange.clone().filter(|exchange| !exchange.is_empty());
        let to = table.to.clone().filter(|to| !to.is_empty() || exchange.is_some());
        let to = to.ok_or("to must name a topic, a routing key or a destination")?;
        let example = to.replace(PLACEHOLDER, "a");
        if example.contains(['{', '}']) {
            return Err(format!("to knows no placeholder but {PLACEHOLDER}").into());
        }
        endpoint.protocol.check_to(&example).map_err(|why| format!("to: {why}"))?;
        if table.subscribers.as_ref().is_some_and(BTreeSet::is_empty) {
            return Err("subscribers is empty; leave it out to send the deliveries of all".into());
        }
        table.subscribers.iter().flatten().try_for_each(|name| check_name("subscriber", name))?;
        let place = format!("{} {to}", exchange.as_deref().unwrap_or_default());
        let plan = OutletPlan {
            name: name(table.name.as_ref(), &endpoint, (&place, table.subscribers.as_ref()), names)?,
            in_flight: count("in_flight", table.in_flight, 500, MOST_IN_FLIGHT)?,
            subscribers: table.subscribers.clone(),
            sends_json: table.format == Some(Format::Json),
            max_attempts: table.max_attempts,
            mandatory: table.mandatory.unwrap_or(true),
            client_id: table.server.client_id.clone(),
            mqtt_version: table.server.mqtt_version.unwrap_or_default(),
            // Where an exchange leads is known only to its server.
            neighbours: if exchange.is_none() { loops::neighbours(&endpoint, sources) } else { Vec::new() },
            exchange,
            endpoint,
            to,
        };
        loops::refuse_certain(&plan)?;
        Ok(plan)
    }

    pub async fn connect(&self) -> link::Result<Box<dyn Producer>> {
        in_time(self.endpoint.protocol.produce(self)).await
    }

    pub fn has_a_destination_for_each_subscriber(&self) -> bool {
        self.to.contains(PLACEHOLDER)
    }

    pub fn serves(&self, subscriber: &str) -> bool {
        subscriber != crate::broker::owners::ARCHIVE
            && self.subscribers.as_ref().is_none_or(|names| names.contains(subscriber))
    }

    /// Where a subscriber's deliveries go, or why they can go nowhere.
    pub fn destination(&self, subscriber: &str) -> Result<String, Rejection> {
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
