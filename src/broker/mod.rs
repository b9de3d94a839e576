//! The broker: sources -> queue -> filter threads -> delivery log -> outlets.
//!
//! The files of this folder are the core. [`backend`] makes it durable, [`sources`] and [`outlets`]
//! connect it to other systems, and [`http`] and [`nats_api`] answer its clients.
//! `docs/broker-design.md` follows a document through them.

mod access;
mod archive;
mod backend;
mod backup;
mod bridges;
mod budgets;
mod catch_up;
mod delivery;
mod error;
mod http;
mod lifecycle;
mod metrics;
mod nats_api;
mod outbound;
mod outlets;
mod owners;
mod reload;
mod restrictions;
mod router;
mod settings;
mod sources;
mod subscribers;
mod subscriptions;
mod turns;

pub(crate) use backup::back_up;
pub(crate) use lifecycle::serve;
pub(crate) use settings::{Config, Settings, Tables, values};

use crate::lock;
use error::Panicked;
use std::time::Duration;

/// Runs blocking work off the runtime's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Panicked> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Panicked)
}

/// `first`, doubled for each failure before this one up to `longest`, and then spread by a fifth
/// so that those who failed together do not return together.
fn backoff(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest).mul_f64(0.9 + fastrand::f64() / 5.0)
}

/// The start of the SHA-256 digest. Unlike a hash table's hash, it is the same in every process.
fn stable_hash(bytes: &[u8]) -> u64 {
    ring::digest::digest(&ring::digest::SHA256, bytes)
        .as_ref()
        .first_chunk()
        .map_or(0, |start| u64::from_be_bytes(*start))
}

fn short_hash(bytes: &[u8]) -> String {
    format!("{:016x}", stable_hash(bytes))
}
