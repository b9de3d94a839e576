//! Counting a thread's work, so that a test can tell what something costs without a clock.
//!
//! One unit is a clause that is woken or asked, a value that is derived, or a step of the evaluator.

use std::cell::Cell;

thread_local! {
    static DONE: Cell<u64> = const { Cell::new(0) };
}

pub fn count(units: u64) {
    DONE.set(DONE.get().wrapping_add(units));
}

/// How many units this thread has done so far.
pub fn done() -> u64 {
    DONE.get()
}

/// How many units a call takes.
pub fn of(call: impl FnOnce()) -> u64 {
    let before = done();
    call();
    done() - before
}
