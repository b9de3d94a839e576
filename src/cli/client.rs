//! `twigcast pub` and `twigcast sub`: small clients of the HTTP API.

use super::documents::{Document, DocumentReader, Receiver};
use super::inputs::{Progress, sources};
use super::options::{self, HeaderArgs, XPathArgs};
use super::{Error, Outcome, Status, say};
use crate::broker::support::web::{RequestError, retry_after};
use crate::input::Reader;
use crate::{DocumentError, Limits, RecipeOptions, Select};
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::{Method, StatusCode, Url};
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::time::Duration;

const ATTEMPTS: u32 = 4;
/// A `Retry-After` that is longer than this is a refusal.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
struct Connection {
    /// The broker
    #[arg(long, value_name = "URL", env = "TWIGCAST_URL", default_value = "http://127.0.0.1:7457")]
    url: Url,
    /// A token's secret
    #[arg(long, value_name = "SECRET", env = "TWIGCAST_SECRET", hide_env_values = true)]
    token: Option<String>,
    /// Trust this PEM certificate
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl Connection {
    fn client(&self) -> Result<Client, Error> {
        let builder = super::web::client(&self.url, Duration::from_secs(60));
        let builder = match &self.tls_ca {
            Some(path) => builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(
                &std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?,
            )?),
            None if self.url.scheme() == "http" => builder.tls_certs_only([]),
            None => builder,
        };
        Ok(builder.build().map_err(RequestError::from)?)
    }

    fn request(&self, client: &Client, method: Method, path: &[&str], query: &[(&str, String)]) -> RequestBuilder {
        let mut url = self.url.clone();
        url.path_segments_mut().into_iter().for_each(|mut segments| {
            segments.pop_if_empty().push("v1").extend(path);
        });
        url.query_pairs_mut().extend_pairs(query);
        self.token.iter().fold(client.request(method, url), RequestBuilder::bearer_auth)
    }

    fn unreachable(&self, error: reqwest::Error) -> Error {
        let why = RequestError::from(error).to_string();
        let advice = match () {
            () if why.contains("CaUsedAsEndEntity") => "a self-signed certificate needs basicConstraints=CA:FALSE",
            () if why.contains("certificate") => "check --tls-ca and the host in --url",
            () if why.contains("invalid HTTP version") => "if it uses TLS, give a --url with https",
            () => "is `twigcast serve` running?",
        };
        format!("cannot reach the broker at {}: {why}; {advice}", self.url.origin().ascii_serialization()).into()
    }
}

/// Why the broker did not do what it was asked.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("the broker needs a valid token; give its secret as --token or TWIGCAST_SECRET")]
    Unauthorized,
    /// The `detail` of its problem document.
    #[error("{0}")]
    Problem(String),
    #[error("the broker answered {0}")]
    Status(StatusCode),
    #[error("what answers at --url is not a twigcast broker; it may be a gateway's sign-in page")]
    NoBroker,
    #[error(transparent)]
    BrokenOff(RequestError),
}

fn accepted(response: Response) -> Result<Response, Refusal> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    if status == StatusCode::UNAUTHORIZED {
        return Err(Refusal::Unauthorized);
    }
    let problem: Value = serde_json::from_reader(response).unwrap_or_default();
    Err(problem["detail"].as_str().map_or(Refusal::Status(status), |detail| Refusal::Problem(detail.into())))
}

#[derive(clap::Args)]
pub(super) struct PubArgs {
    /// XML or JSON files, compressed or not, folders, zips and tars of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    recipe: RecipeOptions,
    #[command(flatten)]
    headers: HeaderArgs,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    connection: Connection,
}

pub(super) fn publish(args: &PubArgs) -> Outcome {
    let recipe = options::recipe(&args.recipe, &args.language)?;
    let (headers, mut choice) = (&args.headers.all, recipe.choice.clone());
    let mut publisher = Publisher { connection: &args.connection, client: args.connection.client()?, headers };
    let sources = sources(&args.inputs, &mut choice);
    let reader = Reader::new(&Limits::default());
    let mut reader = DocumentReader { recipe: &recipe, reader, progress: &Progress::hidden(), choice, headers };
    let refused = reader.read_all(&sources, &mut publisher)?;
    Ok(Status::of(true, refused > 0))
}

struct Publisher<'a> {
    connection: &'a Connection,
    client: Client,
    headers: &'a [(String, String)],
}

impl Publisher<'_> {
    /// The broker's answer. All attempts have one idempotency key, which makes it safe to try again.
    fn send(&self, document: &Document<'_>) -> Result<Response, Error> {
        let charset = document.charset.map(|charset| format!("; charset={}", charset.name())).unwrap_or_default();
        let key = format!("{:032x}", fastrand::u128(..));
        let mut attempt = 0;
        loop {
            attempt += 1;
            let request = (self.connection.request(&self.client, Method::POST, &["documents"], &[]))
                .header("content-type", format!("application/{}{charset}", document.format))
                .header("idempotency-key", &key);
            let given = self.headers.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
            let request = request.headers(given.collect());
            let mut wait = Duration::from_millis(300) * attempt;
            match request.body(document.bytes.to_vec()).send() {
                Ok(response) => {
                    wait = wait.max(retry_after(response.headers()).unwrap_or_default());
                    let is_busy =
                        matches!(response.status(), StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS);
                    if !is_busy || attempt == ATTEMPTS || wait > LONGEST_WAIT {
                        return Ok(response);
                    }
                }
                Err(error) if attempt == ATTEMPTS => return Err(self.connection.unreachable(error)),
                Err(_) => {}
            }
            std::thread::sleep(wait);
        }
    }
}

impl Receiver for Publisher<'_> {
    fn receive(&mut self, document: &Document<'_>) -> Result<bool, Error> {
        let receipt = accepted(self.send(document)?)
            .and_then(|response| response.text().map_err(|error| Refusal::BrokenOff(error.into())));
        if receipt.as_ref().is_ok_and(|text| !serde_json::from_str::<Value>(text).is_ok_and(|it| it["id"].is_u64())) {
            return Err(Refusal::NoBroker.into());
        }
        match &receipt {
            Ok(receipt) => {
                let line = format!("{}\t{}\n", super::report::in_one_field(document.name), receipt.trim());
                super::unless_unread(io::stdout().write_all(line.as_bytes()))?;
            }
            Err(refusal) => say(format!("{}: {refusal}", document.name)),
        }
        Ok(receipt.is_ok())
    }

    fn describe(name: &str, error: &DocumentError) -> String {
        format!("{name}: {error}")
    }
}

#[derive(clap::Args)]
pub(super) struct SubArgs {
    /// What to receive, for as long as this runs
    #[arg(required_unless_present = "subscriber", conflicts_with = "subscriber")]
    xpath: Option<String>,
    /// Receive a stored subscriber's deliveries instead, and resume when the connection drops
    #[arg(long, value_name = "NAME")]
    subscriber: Option<String>,
    /// With --subscriber, start after this event; 0 replays all that is retained
    #[arg(long, value_name = "N", conflicts_with = "xpath")]
    after: Option<u64>,
    /// With --subscriber, print what is retained, and exit
    #[arg(long, conflicts_with = "xpath")]
    no_follow: bool,
    /// Receive what the XPath selects instead of whole documents
    #[arg(long, value_name = "FORM", conflicts_with = "subscriber", value_parser = super::options::select_form())]
    select: Option<Select>,
    /// Print each event's JSON instead of its document or selection
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    connection: Connection,
}

pub(super) fn subscribe(args: &SubArgs) -> Outcome {
    let client = args.connection.client()?;
    if let Some(name) = args.subscriber.as_deref().filter(|_| args.no_follow) {
        return print_retained(args, &client, name);
    }
    let mut after = args.after.map(|after| after.to_string());
    let mut was_connected = false;
    let mut query: Vec<_> =
        args.language.namespaces().iter().map(|(prefix, uri)| ("ns", format!("{prefix}={uri}"))).collect();
    let variables = args.language.defaults()?.variables.named_in(args.xpath.as_deref().unwrap_or_default());
    query.extend((!variables.is_empty()).then(|| ("variables", serde_json::json!(variables).to_string())));
    query.extend(args.xpath.clone().map(|xpath| ("xpath", xpath)));
    query.extend(args.select.map(|select| ("select", format!("{select:?}").to_lowercase())));
    query.extend(args.language.xpath_version.map(|version| ("version", version.to_string())));
    query.retain(|_| args.subscriber.is_none());
    query.extend(args.after.map(|after| ("after", after.to_string())));
    let path = args.subscriber.as_deref().map_or(vec!["events"], |name| vec!["subscribers", name, "events"]);
    loop {
        let request = after.iter().fold(args.connection.request(&client, Method::GET, &path, &query), |request, id| {
            request.header("last-event-id", id)
        });
        match request.send() {
            Ok(response) if !was_connected || !response.status().is_server_error() => {
                let response = accepted(response)?;
                if !response
                    .headers()
                    .get("content-type")
                    .is_some_and(|it| it.as_bytes().starts_with(b"text/event-stream"))
                {
                    return Err(Refusal::NoBroker.into());
                }
                let events = BufReader::new(response);
                say("connected; waiting for documents");
                was_connected = true;
                print_events(events, args.json, args.xpath.is_some(), &mut after)?;
                say(if args.subscriber.is_some() && after.is_some() {
                    "disconnected; resuming"
                } else {
                    "disconnected; what is published until it is back is missed"
                });
            }
            Err(error) if !was_connected => return Err(args.connection.unreachable(error)),
            _ => {}
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

#[derive(serde::Deserialize)]
struct Page {
    deliveries: Vec<Box<RawValue>>,
    next: u64,
    gap: Option<u64>,
}

/// Ends by saying where to go on from. It stops at the first page that is not full, so it ends on a busy broker too.
fn print_retained(args: &SubArgs, client: &Client, name: &str) -> Outcome {
    const PAGE: usize = 1000;
    const LARGE_PAGE_BYTES: usize = 4 << 20;
    let mut after = args.after.unwrap_or(0);
    loop {
        let query = [("after", after.to_string()), ("limit", PAGE.to_string())];
        let request = args.connection.request(client, Method::GET, &["subscribers", name, "deliveries"], &query);
        let response = accepted(request.send().map_err(|error| args.connection.unreachable(error))?)?;
        let body = response.bytes().map_err(|error| Refusal::BrokenOff(error.into()))?;
        let page: Page = serde_json::from_slice(&body).map_err(|_| Refusal::NoBroker)?;
        page.gap.iter().for_each(|through| say(format!("gap: events up to {through} are no longer retained")));
        page.deliveries.iter().try_for_each(|event| print_event(event.get(), args.json))?;
        after = page.next;
        if page.deliveries.len() < PAGE && body.len() <= LARGE_PAGE_BYTES {
            say(format!("to go on from here, add --after {after}"));
            return Ok(Status::Found);
        }
    }
}

fn print_event(data: &str, as_json: bool) -> io::Result<()> {
    if as_json {
        return writeln!(io::stdout(), "{data}");
    }
    let Printed { selected, document } = serde_json::from_str(data)?;
    (selected.into_values().flatten().chain(document))
        .map(|item| serde_json::from_str(item.get()).unwrap_or_else(|_| item.get().to_owned()))
        .try_for_each(|text| writeln!(io::stdout(), "{}", text.trim_end_matches('\n')))
}

/// What is printed of an event. Its numbers keep their digits.
#[derive(serde::Deserialize)]
struct Printed {
    #[serde(default)]
    selected: BTreeMap<String, Vec<Box<RawValue>>>,
    document: Option<Box<RawValue>>,
}

/// Returns when the stream ends. `after` is the position of the last event printed, or the one
/// with which the stream opened.
fn print_events(events: impl BufRead, as_json: bool, is_inline: bool, after: &mut Option<String>) -> io::Result<()> {
    let mut id = None;
    for line in events.lines().map_while(Result::ok) {
        id = line.strip_prefix("id: ").map(str::to_owned).or(id);
        if line.is_empty() {
            *after = id.take().or(after.take());
        }
        let Some(data) = line.strip_prefix("data: ") else { continue };
        let Ok(event) = serde_json::from_str::<Value>(data) else { continue };
        if event["gap"] == true {
            say(format!("gap: {} ({})", event["detail"].as_str().unwrap_or_default(), event["through"]));
        } else if event["budget"].is_string() {
            let message = format!("{}: {}", event["detail"].as_str().unwrap_or_default(), event["subscriptions"]);
            // The broker ends an XPath's stream when it suspends it, and a new one would fare no better.
            if is_inline && event["suspended"] == true {
                return Err(io::Error::other(message));
            }
            say(message);
        } else {
            print_event(data, as_json)?;
        }
        *after = id.take().or(after.take());
    }
    Ok(())
}
