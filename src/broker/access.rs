//! Who may do what: bearer tokens, and without them, the checks that keep web pages out.

use super::error::{Error, Result};
use super::settings::Settings;
use crate::subscription::check_name;
use axum::http::HeaderMap;
use ring::digest::{Digest, SHA256, digest};
use std::net::IpAddr;
use subtle::ConstantTimeEq;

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
    #[error("the id {0} is taken")]
    TakenId(String),
    #[error("this token has a quota of {0} subscriptions")]
    Quota(usize),
    #[error("\"since\" reads every subscriber's archived documents, so it needs an admin token")]
    CatchUp,
    #[error("this Host is foreign; name it with --allowed-host, or use tokens")]
    ForeignHost,
    #[error("this Origin is foreign; without tokens, other sites' pages may not call the broker")]
    ForeignOrigin,
}

/// Why the settings for access are refused. A token is named by its number, and no part of it is
/// repeated, since a mistyped one may be all secret.
#[derive(Debug, thiserror::Error)]
pub(super) enum SetupError {
    #[error("token {0} has none of the forms publish=SECRET, admin=SECRET, or subscribe:NAME[:QUOTA]=SECRET")]
    MalformedToken(usize),
    #[error("token {0} has the same secret as one before it")]
    RepeatedSecret(usize),
    #[error("listening on {0} without a token lets anyone in; add --token, or say --allow-anonymous")]
    OpenToAll(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Admin,
    Publisher,
    Subscriber { name: String, quota: usize },
}

impl Caller {
    pub fn may_publish(&self) -> Result<(), Denied> {
        match self {
            Caller::Subscriber { .. } => Err(Denied::Scope("publish or admin")),
            _ => Ok(()),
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
            Caller::Publisher => Err(Denied::Scope("subscribe or admin")),
        }
    }

    pub fn may_act_for(&self, subscriber: &str) -> Result<()> {
        match self.confinement()? {
            Some(own) if own != subscriber => Err(Denied::OtherSubscriber(own.into()).into()),
            _ => check_name("subscriber", subscriber).map_err(|why| Error::Invalid(why.to_string())),
        }
    }
}

pub(super) struct Access {
    /// Secrets are compared by their digests, so that the time taken reveals neither their length nor their start.
    tokens: Vec<(Digest, Caller)>,
    allowed_hosts: Vec<String>,
    is_loopback: bool,
}

fn parse_token(token: &str) -> Option<(Digest, Caller)> {
    let (scope, secret) = token
        .split_once('=')
        .filter(|(_, secret)| !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic()))?;
    let subscriber = |name: &str, quota| {
        check_name("subscriber", name).ok().map(|()| Caller::Subscriber { name: name.into(), quota })
    };
    let caller = match scope.split(':').collect::<Vec<_>>()[..] {
        ["admin"] => Caller::Admin,
        ["publish"] => Caller::Publisher,
        ["subscribe", name] => subscriber(name, DEFAULT_QUOTA)?,
        ["subscribe", name, quota] => subscriber(name, quota.parse().ok()?)?,
        _ => return None,
    };
    Some((digest(&SHA256, secret.as_bytes()), caller))
}

impl Access {
    pub fn new(settings: &Settings, address: IpAddr) -> Result<Access, SetupError> {
        let mut tokens: Vec<(Digest, Caller)> = Vec::new();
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
        Ok(Access { tokens, allowed_hosts: settings.allowed_host.clone(), is_loopback })
    }

    pub fn caller(&self, secret: Option<&str>) -> Result<Caller, Denied> {
        if self.tokens.is_empty() {
            return Ok(Caller::Admin);
        }
        let given = digest(&SHA256, secret.ok_or(Denied::NoToken)?.as_bytes());
        let found = self.tokens.iter().fold(None, |found, (known, caller)| {
            if known.as_ref().ct_eq(given.as_ref()).into() { Some(caller) } else { found }
        });
        found.cloned().ok_or(Denied::UnknownToken)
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
