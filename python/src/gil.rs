//! Releasing the GIL around work that takes only microseconds.
//!
//! A thread that finds the GIL taken goes to sleep, and waking it takes longer than matching a small document.
//! A thread that has just returned from a match mostly starts its next at once, so it is better to spin until then.

use pyo3::Python;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// In nanoseconds. A thread that keeps the GIL for longer has gone on to other things.
const LONGEST_SPIN: u64 = 5000;
const NOBODY: u64 = 0;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
/// When a thread last went back for the GIL, unless one has released it here since. It is only a hint.
static TAKEN_AT: AtomicU64 = AtomicU64::new(NOBODY);

pub fn briefly_detached<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
    py.detach(|| {
        TAKEN_AT.store(NOBODY, Relaxed);
        let result = work();
        while !may_go_back() {
            std::hint::spin_loop();
        }
        result
    })
}

fn may_go_back() -> bool {
    let taken_at = TAKEN_AT.load(Relaxed);
    let now = EPOCH.elapsed().as_nanos() as u64;
    let is_free = taken_at == NOBODY || now.saturating_sub(taken_at) > LONGEST_SPIN;
    is_free && TAKEN_AT.compare_exchange(taken_at, now, Relaxed, Relaxed).is_ok()
}
