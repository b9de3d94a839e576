//! Outlets that would feed a source of the same broker.
//!
//! What the config shows is refused at the start, and what depends on a subscriber's name when it is to be sent.
//! A loop through the other broker's own routing shows only in a message's `Via` header, which the source checks.

use super::endpoint::Endpoint;
use super::link::Rejection;
use super::{OutletPlan, SourcePlan};
use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};

fn addresses(endpoint: &Endpoint) -> Vec<IpAddr> {
    let found = (&*endpoint.host, endpoint.port).to_socket_addrs().into_iter().flatten();
    found.map(|it| if it.is_ipv6() && it.ip().is_loopback() { Ipv4Addr::LOCALHOST.into() } else { it.ip() }).collect()
}

pub(super) fn is_same_server(one: &Endpoint, other: &Endpoint) -> bool {
    let place = |it: &Endpoint| (it.scheme, it.port, it.path.clone().filter(|path| path != "/"));
    place(one) == place(other)
        && (one.host == other.host || {
            let known = addresses(one);
            addresses(other).iter().any(|address| known.contains(address))
        })
}

/// The name and the `from` of each source on an outlet's server.
pub(super) fn neighbours(outlet: &Endpoint, sources: &[SourcePlan]) -> Vec<(String, String)> {
    let near = sources.iter().filter(|source| is_same_server(outlet, &source.endpoint));
    near.map(|source| (source.name.clone(), source.from.clone())).collect()
}

pub(super) fn check(outlet: &OutletPlan, to: &str) -> Result<(), Rejection> {
    match outlet.neighbours.iter().find(|(_, from)| outlet.endpoint.protocol.receives(from, to)) {
        Some((name, from)) => Err(Rejection::Loop { to: to.into(), name: name.clone(), from: from.clone() }),
        None => Ok(()),
    }
}

pub(super) fn refuse_certain(outlet: &OutletPlan) -> Result<(), Rejection> {
    outlet.certain_destinations().iter().try_for_each(|to| check(outlet, to))
}

/// Whether a name fits a pattern whose levels may be the wildcard for one level, or that for all the rest.
pub(super) fn fits(pattern: &str, name: &str, separator: char, [one, rest]: [&str; 2]) -> bool {
    let mut levels = name.split(separator);
    for wanted in pattern.split(separator) {
        if wanted == rest {
            return true;
        }
        if levels.next().is_none_or(|level| wanted != one && wanted != level) {
            return false;
        }
    }
    levels.next().is_none()
}
