//! The broker: sources -> queue -> filter threads -> delivery log -> outlets.
//!
//! [`router`] filters, [`backend`] makes that durable, [`sources`] and [`outlets`] connect it to other
//! systems, and [`http`] and [`nats_api`] answer its clients. `docs/broker-design.md` follows a document
//! through them, and gives the order in which these modules may use each other.

mod access;
pub(crate) mod archive;
mod backend;
mod backup;
mod bridges;
mod bridging;
mod budgets;
mod catch_up;
mod delivery;
mod error;
mod guarded;
mod http;
mod lifecycle;
mod metrics;
mod nats_api;
mod outbound;
mod outlets;
mod owners;
mod reload;
mod router;
mod settings;
mod sources;
mod subscribers;
mod subscriptions;
pub(crate) mod support;
mod turns;

pub(crate) use backup::back_up;
pub(crate) use lifecycle::serve;
pub(crate) use reload::check;
pub(crate) use settings::{Config, Settings, Tables, values};
pub(crate) use subscriptions::add_files;
