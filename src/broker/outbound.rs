//! Requests to other servers, and the guard that keeps untrusted URLs off private addresses.

use super::settings::Secret;
use super::support::web::{self, RequestError};
use crate::Format;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{ACCEPT, ACCEPT_ENCODING, HeaderMap, HeaderName, HeaderValue, USER_AGENT};
use reqwest::{Client, Method, RequestBuilder, Url};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

/// Why a URL may not be called.
#[derive(Debug, thiserror::Error)]
pub(super) enum UrlError {
    #[error("this is not a URL: {0}")]
    Malformed(<Url as std::str::FromStr>::Err),
    #[error("a URL must begin with http:// or https://")]
    Scheme,
    #[error("{0} is a loopback, private or link-local address; allow those with --allow-private-urls")]
    Private(String),
}

/// Whether an address is anything but a host on the public internet.
pub(super) fn is_private(address: IpAddr) -> bool {
    let embedded = |high: u16, low: u16| is_private(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into());
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let is_reserved = matches!(
                address.octets(),
                [0 | 224..=255, ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            is_reserved
                || address.is_loopback()
                || address.is_private()
                || address.is_link_local()
                || address.is_documentation()
        }
        IpAddr::V6(address) => match address.segments() {
            // NAT64 and 6to4 lead to the IPv4 address inside them.
            [0x64, 0xFF9B, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [0x2001, 0..0x200 | 0xDB8, ..] => true,
            [first, ..] => first >> 13 != 1,
        },
    }
}

/// Hands the connector only public addresses, so the check is on what is connected to.
struct PublicOnly(fn(IpAddr) -> bool);

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        let is_private = self.0;
        Box::pin(async move {
            let public: Vec<SocketAddr> =
                tokio::net::lookup_host((name.as_str(), 0)).await?.filter(|found| !is_private(found.ip())).collect();
            if public.is_empty() {
                Err(UrlError::Private(name.as_str().into()).into())
            } else {
                Ok(Box::new(public.into_iter()) as Addrs)
            }
        })
    }
}

/// Neither client follows redirects or uses a proxy: both would hide the address from the guard.
pub(super) struct Outbound {
    trusting: Client,
    guarded: Client,
    is_private: fn(IpAddr) -> bool,
}

impl Outbound {
    pub fn new(timeout: Duration, is_private: fn(IpAddr) -> bool) -> Result<Outbound, RequestError> {
        web::prepare_tls();
        let builder = || {
            let builder = Client::builder().user_agent(web::USER_AGENT).timeout(timeout).pool_max_idle_per_host(64);
            builder.no_proxy().redirect(reqwest::redirect::Policy::none())
        };
        // A machine without root certificates can still call plain HTTP.
        let build = |builder: &dyn Fn() -> reqwest::ClientBuilder| {
            builder().build().or_else(|_| builder().tls_certs_only([]).build()).map_err(RequestError::from)
        };
        Ok(Outbound {
            trusting: build(&builder)?,
            guarded: build(&|| builder().dns_resolver(PublicOnly(is_private)))?,
            is_private,
        })
    }

    pub fn is_private(&self, address: IpAddr) -> bool {
        (self.is_private)(address)
    }

    /// Refuses an address that stands in the URL itself, which no resolver would see.
    pub fn check(&self, url: &Url) -> Result<(), UrlError> {
        let host = url.host_str().unwrap_or_default();
        if host.trim_matches(['[', ']']).parse().is_ok_and(self.is_private) {
            Err(UrlError::Private(host.into()))
        } else {
            Ok(())
        }
    }

    /// Refuses a URL when it is set, if every request to it would be refused. A name that does not
    /// resolve is let through, since it may resolve later.
    pub async fn check_ahead(&self, url: &Url) -> Result<(), UrlError> {
        self.check(url)?;
        let host = url.host_str().unwrap_or_default();
        let lookup = tokio::time::timeout(Duration::from_secs(2), tokio::net::lookup_host((host, 0)));
        match lookup.await.map(|found| found.map(|mut found| found.all(|one| self.is_private(one.ip())))) {
            Ok(Ok(true)) => Err(UrlError::Private(host.into())),
            _ => Ok(()),
        }
    }

    pub fn request(&self, method: Method, url: Url, is_trusted: bool) -> Result<RequestBuilder, UrlError> {
        match is_trusted {
            true => Ok(self.trusting.request(method, url)),
            false => self.check(&url).map(|()| self.guarded.request(method, url)),
        }
    }
}

/// Headers that an operator has written. No error quotes a value, which may be a secret.
pub(super) fn given_headers(given: &BTreeMap<String, String>) -> Result<HeaderMap, String> {
    let checked = |(name, value): (&String, &String)| {
        let own = HeaderName::try_from(name).map_err(|_| format!("headers: {name:?} is not a header's name"))?;
        let mut value =
            HeaderValue::try_from(value).map_err(|_| format!("headers: the value of {name} is not one line"))?;
        value.set_sensitive(true);
        Ok((own, value))
    };
    given.iter().map(checked).collect()
}

/// The headers with which a feed or a source asks for documents.
#[derive(Clone, Default)]
pub(super) struct Asking {
    public: HeaderMap,
    /// These go only to the origin of `home`, as do the user and the password in that.
    private: HeaderMap,
    home: Option<Url>,
}

impl Asking {
    pub fn new(format: Format, given: &BTreeMap<String, Secret>, home: Option<Url>) -> Result<Asking, String> {
        let accepted = match format {
            Format::Json => "application/feed+json, application/json, */*;q=0.1",
            Format::Xml => {
                "application/atom+xml, application/rss+xml, application/xml;q=0.9, text/xml;q=0.9, */*;q=0.1"
            }
            _ => "application/atom+xml, application/rss+xml, application/xml;q=0.9, application/json;q=0.8, */*;q=0.1",
        };
        let usual = [(ACCEPT, accepted), (ACCEPT_ENCODING, "gzip")]
            .map(|(name, value)| (name, HeaderValue::from_static(value)));
        let (mut public, mut private) = (HeaderMap::from_iter(usual), given_headers(&Secret::read_headers(given)?)?);
        for name in [USER_AGENT, ACCEPT] {
            private.remove(&name).and_then(|value| public.insert(name, value));
        }
        if let Some(name) = private.keys().next().filter(|_| home.is_none()) {
            tracing::warn!(
                "a source has no origin of its own, so its links get only User-Agent and Accept, and not {name}"
            );
        }
        Ok(Asking { public, private, home })
    }

    pub fn home(&self) -> Option<&Url> {
        self.home.as_ref()
    }

    pub fn headers_for(&self, url: &Url) -> HeaderMap {
        let mut headers = self.public.clone();
        if self.home.as_ref().is_some_and(|home| home.origin() == url.origin()) {
            headers.extend(self.private.clone());
        }
        headers
    }
}

pub(super) fn parse_url(text: &str) -> Result<Url, UrlError> {
    let url = Url::parse(text).map_err(UrlError::Malformed)?;
    if matches!(url.scheme(), "http" | "https") { Ok(url) } else { Err(UrlError::Scheme) }
}

#[cfg(test)]
mod tests {
    use super::is_private;

    /// This only classifies the addresses, and connects to none of them.
    #[test]
    fn addresses_are_classified() {
        let private = "127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.1.1 100.64.0.1 198.18.0.1 \
                       224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1 ::7f00:1 64:ff9b::a00:1 2002:7f00:1:: 2001::1";
        let public =
            "1.2.3.4 172.15.0.1 172.32.0.1 100.128.0.1 223.1.1.1 2600::1 ::ffff:1.2.3.4 64:ff9b::102:304 2001:4860::1";
        for (addresses, expected) in [(private, true), (public, false)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_private(address.parse().unwrap()), expected, "{address}");
            }
        }
    }
}
