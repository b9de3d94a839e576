//! The moment that `current-dateTime()` gives.
//!
//! All evaluators that a thread makes for one document must agree on it, and most documents never
//! ask. So the thread reads the clock when it is first asked, and keeps the reading.

use crate::xpath::atomic::Moment;
use std::cell::Cell;

thread_local! {
    static NOW: Cell<Option<Moment>> = const { Cell::new(None) };
}

/// Another document or query begins on this thread.
#[inline]
pub(crate) fn forget_the_time() {
    NOW.set(None);
}

pub(super) fn now() -> Moment {
    let now = NOW.get().unwrap_or_else(|| Moment::at(std::time::SystemTime::now()));
    NOW.set(Some(now));
    now
}
