//! Stopping the evaluations of a thread whose answer is no longer wanted.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

thread_local! {
    static OBEYED: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

/// Dropping it makes all further evaluations fail on the thread that obeys it.
#[derive(Default)]
#[cfg_attr(not(feature = "broker"), allow(dead_code))]
pub(crate) struct Interrupt(Arc<AtomicBool>);

#[cfg_attr(not(feature = "broker"), allow(dead_code))]
impl Interrupt {
    /// The same work, made to obey this on whichever thread it runs.
    pub fn obeyed_by<T, F: FnOnce() -> T>(&self, work: F) -> impl FnOnce() -> T + use<T, F> {
        /// A pool's thread goes on to other work, even after a panic.
        struct Obeying;
        impl Drop for Obeying {
            fn drop(&mut self) {
                OBEYED.set(None);
            }
        }
        let flag = self.0.clone();
        move || {
            OBEYED.set(Some(flag));
            let _obeying = Obeying;
            work()
        }
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) fn is_interrupted() -> bool {
    OBEYED.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed)))
}
