//! The protocols of bridges, which are sources and outlets on other brokers.
//!
//! A protocol implements the traits of [`link`], and has a line in [`PROTOCOLS`].
//! `sources/bridge` and `outlets/bridge` do the rest in the same way for all of them.
#![cfg_attr(
    not(all(feature = "amqp", feature = "mqtt", feature = "stomp")),
    allow(dead_code, reason = "each protocol uses its part")
)]

#[cfg(feature = "amqp")]
mod amqp;
mod endpoint;
pub(super) mod link;
mod loops;
#[cfg(feature = "mqtt")]
mod mqtt;
mod plans;
#[cfg(feature = "stomp")]
mod stomp;
mod tcp;
mod wire;

pub(super) use plans::{OutletPlan, Plans, SourcePlan};

use std::time::Duration;

/// Each with its URL scheme, which is also the name of its cargo feature if it has one.
const PROTOCOLS: &[(&str, &dyn link::Protocol)] = &[
    #[cfg(feature = "amqp")]
    ("amqp", &amqp::Amqp),
    #[cfg(feature = "mqtt")]
    ("mqtt", &mqtt::Mqtt),
    #[cfg(feature = "stomp")]
    ("stomp", &stomp::Stomp),
    ("tcp", &tcp::Tcp),
];

/// The waits between tries to connect, which double from the first to the last.
pub(super) const FIRST_WAIT: Duration = Duration::from_millis(100);
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(10);
