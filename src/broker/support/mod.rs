//! What every part of the broker may use, and which uses none of them.

mod failures;
pub(super) mod supervisor;
pub(crate) mod time;
pub(crate) mod web;

pub(super) use failures::{Fatal, FileError, Panicked};

use std::time::Duration;

/// Runs blocking work off the runtime's threads.
pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Panicked> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Panicked)
}

/// `first`, doubled for each failure before this one up to `longest`, and then spread by a fifth
/// so that those who failed together do not return together.
pub(super) fn backoff(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest).mul_f64(0.9 + fastrand::f64() / 5.0)
}

/// The start of the SHA-256 digest. Unlike a hash table's hash, it is the same in every process.
pub(super) fn stable_hash(bytes: &[u8]) -> u64 {
    ring::digest::digest(&ring::digest::SHA256, bytes)
        .as_ref()
        .first_chunk()
        .map_or(0, |start| u64::from_be_bytes(*start))
}

pub(super) fn short_hash(bytes: &[u8]) -> String {
    format!("{:016x}", stable_hash(bytes))
}
