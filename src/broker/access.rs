//! Who may do what: bearer tokens, and without them, the checks that keep web pages out.

use super::settings::Settings;
use crate::subscription::check_name;
use axum::http::{HeaderMap, HeaderValue};
use ring::digest::{Digest, SHA256, digest};
use std::net::IpAddr;
use std::sync::Arc;
use subtle::ConstantTimeEq;
use tokio::sync::watch;

const DEFAULT_QUOTA: usize = 1000;

/// Why a caller may not do what it asked.
#[derive(Debug, thiserror::Error)]
pub(super) enum Denied {
    #[error("send a token as Authorization: Bearer SECRET")]
    NoToken,
    #[error("this token is not known")]
    UnknownToken,
    #[error("this needs a token with the scope {0}")]
    Scope(&'static str),
    #[error("this token is only for the subscriber {0}")]
    OtherSubscriber(String),
    #[error("{0}")]
    MalformedName(String),
    #[error("the id {0} is taken")]
    TakenId(String),
    #[error("this token has a quota of {0} subscriptions")]
    Quota(usize),
    #[error(
        "compiled, this token's subscriptions would be over its budget of {0} bytes (--budget-memory); \
         counted repetitions of \\w and other Unicode classes take the most"
    )]
    Memory(usize),
    #[error("\"since\" reads every subscriber's archived documents, so it needs an admin token")]
    CatchUp,
    #[error("this Host is foreign; name it with --allowed-host, or use tokens")]
    ForeignHost,
    #[error(
        "this Origin is foreign; without tokens, only the pages of the sites in --allow-origin may call the broker"
    )]
    ForeignOrigin,
}

/// Why the settings for access are refused. A token is named by its number, and no part of it is
/// repeated, since a mistyped one may be all secret.
#[derive(Debug, thiserror::Error)]
pub(super) enum SetupError {
    #[error(
        "token {0} has none of the forms publish=SECRET, admin[:NAME]=SECRET, metrics=SECRET, or subscribe:NAME[:QUOTA]=SECRET"
    )]
    MalformedToken(usize),
    #[error("token {0} has the same secret as one before it")]
    RepeatedSecret(usize),
    #[error("listening on {0} without a token lets anyone in; add --token, or say --allow-anonymous")]
    OpenToAll(IpAddr),
    #[error("--allow-origin {0:.80} is not an origin, such as https://app.example or http://localhost:3000")]
    MalformedOrigin(String),
    #[error("--allow-origin * without a token makes every site's pages admins; name the origins, or add --token")]
    OpenToAllOrigins,
    #[error("no token is left, which would make every caller an admin; only a restart does that")]
    NoTokenLeft,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Admin,
    Publisher,
    /// May read `/metrics`, and nothing else.
    Monitor,
    Subscriber {
        name: String,
        quota: usize,
    },
}

impl Caller {
    pub fn may_publish(&self) -> Result<(), Denied> {
        match self {
            Caller::Admin | Caller::Publisher => Ok(()),
            _ => Err(Denied::Scope("publish or admin")),
        }
    }

    pub fn may_monitor(&self) -> Result<(), Denied> {
        match self {
            Caller::Admin | Caller::Monitor => Ok(()),
            _ => Err(Denied::Scope("metrics or admin")),
        }
    }

    pub fn may_administer(&self) -> Result<(), Denied> {
        if *self == Caller::Admin { Ok(()) } else { Err(Denied::Scope("admin")) }
    }

    /// The one subscriber that the caller is confined to, if it may subscribe at all.
    pub fn confinement(&self) -> Result<Option<&str>, Denied> {
        match self {
            Caller::Admin => Ok(None),
            Caller::Subscriber { name, .. } => Ok(Some(name)),
            Caller::Publisher | Caller::Monitor => Err(Denied::Scope("subscribe or admin")),
        }
    }

    pub fn may_act_for(&self, subscriber: &str) -> Result<(), Denied> {
        match self.confinement()? {
            Some(own) if own != subscriber => Err(Denied::OtherSubscriber(own.into())),
            _ => check_name("subscriber", subscriber).map_err(|why| Denied::MalformedName(why.to_string())),
        }
    }
}

/// The rules in force, which a reload replaces.
pub(super) struct Access(watch::Sender<Arc<Rules>>);

impl Access {
    pub fn new(rules: Rules) -> Access {
        Access(watch::Sender::new(Arc::new(rules)))
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.0.borrow().clone()
    }

    /// A config that is saved halfway must not open the broker to all.
    pub fn check_successor(&self, next: &Rules) -> Result<(), SetupError> {
        if next.tokens.is_empty() && !self.rules().tokens.is_empty() { Err(SetupError::NoTokenLeft) } else { Ok(()) }
    }

    pub fn replace(&self, rules: Rules) {
        self.0.send_replace(Arc::new(rules));
    }

    /// Ends once a secret no longer acts for whom it did. A changed quota is no such change.
    pub fn withdrawal(&self, secret: Option<String>, caller: Caller) -> impl Future<Output = ()> + use<> {
        let mut rules = self.0.subscribe();
        let holds = move |rules: &Rules| {
            rules.caller(secret.as_deref()).is_ok_and(|now| now.confinement().ok() == caller.confinement().ok())
        };
        async move { drop(rules.wait_for(|rules| !holds(rules)).await) }
    }
}

/// The digest of its secret, whom it acts for, and its name: all that stands before the `=`.
type Token = (Digest, Caller, String);

pub(super) struct Rules {
    /// Secrets are compared by their digests, so that the time taken reveals neither their length nor their start.
    tokens: Vec<Token>,
    allowed_hosts: Vec<String>,
    /// As browsers write them, or `*`.
    allowed_origins: Vec<String>,
    is_loopback: bool,
}

fn parse_token(token: &str) -> Option<Token> {
    let (scope, secret) = token
        .split_once('=')
        .filter(|(_, secret)| !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic()))?;
    let subscriber = |name: &str, quota| {
        check_name("subscriber", name).ok().map(|()| Caller::Subscriber { name: name.into(), quota })
    };
    let caller = match scope.split(':').collect::<Vec<_>>()[..] {
        ["admin"] => Caller::Admin,
        ["admin", name] => check_name("token", name).ok().map(|()| Caller::Admin)?,
        ["publish"] => Caller::Publisher,
        ["metrics"] => Caller::Monitor,
        ["subscribe", name] => subscriber(name, DEFAULT_QUOTA)?,
        ["subscribe", name, quota] => subscriber(name, quota.parse().ok()?)?,
        _ => return None,
    };
    Some((digest(&SHA256, secret.as_bytes()), caller, scope.into()))
}

fn parse_origin(text: &str) -> Result<String, SetupError> {
    let is_bare = |url: &reqwest::Url| {
        let is_host = url.host_str().is_some_and(|host| !host.contains('*'));
        is_host && matches!(url.path(), "" | "/") && !text.contains(['?', '#', '@'])
    };
    match reqwest::Url::parse(text).ok().filter(is_bare) {
        _ if text == "*" => Ok(text.into()),
        Some(url) => Ok(url.as_str().trim_end_matches('/').into()),
        None => Err(SetupError::MalformedOrigin(text.into())),
    }
}

impl Rules {
    pub fn new(settings: &Settings, address: IpAddr) -> Result<Rules, SetupError> {
        let mut tokens: Vec<Token> = Vec::new();
        for (token, number) in settings.token.iter().zip(1..) {
            let token = parse_token(token).ok_or(SetupError::MalformedToken(number))?;
            if tokens.iter().any(|known| known.0.as_ref() == token.0.as_ref()) {
                return Err(SetupError::RepeatedSecret(number));
            }
            tokens.push(token);
        }
        let is_loopback = address.to_canonical().is_loopback();
        if tokens.is_empty() && !is_loopback && !settings.allow_anonymous {
            return Err(SetupError::OpenToAll(address));
        }
        let allowed_origins = settings.allow_origin.iter().map(|text| parse_origin(text.trim()));
        let allowed_origins: Vec<_> = allowed_origins.collect::<Result<_, _>>()?;
        if tokens.is_empty() && allowed_origins.iter().any(|origin| origin == "*") {
            return Err(SetupError::OpenToAllOrigins);
        }
        Ok(Rules { tokens, allowed_hosts: settings.allowed_host.clone(), allowed_origins, is_loopback })
    }

    pub fn allow_other_origins(&self) -> bool {
        !self.allowed_origins.is_empty()
    }

    pub fn allow_origin(&self, origin: &HeaderValue) -> bool {
        self.allowed_origins.iter().any(|allowed| allowed == "*" || allowed == origin)
    }

    pub fn caller(&self, secret: Option<&str>) -> Result<Caller, Denied> {
        if self.tokens.is_empty() {
            return Ok(Caller::Admin);
        }
        self.find(secret.ok_or(Denied::NoToken)?).map(|token| token.1.clone()).ok_or(Denied::UnknownToken)
    }

    /// `None` if the secret lets nobody in.
    pub fn name_of(&self, secret: Option<&str>) -> Option<&str> {
        if self.tokens.is_empty() { Some("anonymous") } else { Some(&self.find(secret?)?.2) }
    }

    fn find(&self, secret: &str) -> Option<&Token> {
        let given = digest(&SHA256, secret.as_bytes());
        let is_given = |token: &Token| bool::from(token.0.as_ref().ct_eq(given.as_ref()));
        self.tokens.iter().fold(None, |found, token| if is_given(token) { Some(token) } else { found })
    }

    /// Without tokens, a request that a foreign page made or redirected here is refused.
    pub fn check_origin(&self, headers: &HeaderMap) -> Result<(), Denied> {
        if !self.tokens.is_empty() {
            return Ok(());
        }
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text("host");
        if host.is_some_and(|host| !self.is_own_host(host)) {
            return Err(Denied::ForeignHost);
        }
        if headers.get("origin").is_some_and(|origin| self.allow_origin(origin)) {
            return Ok(());
        }
        let is_foreign_origin =
            text("origin").is_some_and(|origin| origin.split_once("://").is_none_or(|parts| Some(parts.1) != host));
        let is_foreign_fetch = matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"))
            && text("sec-fetch-dest") != Some("document");
        if is_foreign_origin || is_foreign_fetch { Err(Denied::ForeignOrigin) } else { Ok(()) }
    }

    fn is_own_host(&self, host: &str) -> bool {
        let name = host.rsplit_once(':').filter(|parts| !parts.1.ends_with(']')).map_or(host, |parts| parts.0);
        match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) if address.is_loopback() || !self.is_loopback => true,
            _ => self
                .allowed_hosts
                .iter()
                .map(String::as_str)
                .chain(["localhost"])
                .any(|allowed| allowed.eq_ignore_ascii_case(name)),
        }
    }
}
