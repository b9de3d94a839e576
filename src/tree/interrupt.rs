//! Stopping the evaluations of a thread whose answer is no longer wanted, and letting them pause.

use std::cell::RefCell;
#[cfg(any(feature = "broker", test))]
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

/// Says whether to stop, perhaps after a pause.
type Check = Box<dyn FnMut() -> bool>;

thread_local! {
    static OBEYED: RefCell<Option<Check>> = const { RefCell::new(None) };
}

/// Dropping it makes all further evaluations fail on the thread that obeys it.
#[derive(Default)]
#[cfg(any(feature = "broker", test))]
pub(crate) struct Interrupt(Arc<AtomicBool>);

#[cfg(any(feature = "broker", test))]
impl Interrupt {
    /// The same work, made to obey this on whichever thread it runs. Its evaluations call `pause` now and then.
    pub fn obeyed_by<T, F, P>(&self, work: F, mut pause: P) -> impl FnOnce() -> T + use<T, F, P>
    where
        F: FnOnce() -> T,
        P: FnMut() + 'static,
    {
        /// A pool's thread goes on to other work, even after a panic.
        struct Obeying;
        impl Drop for Obeying {
            fn drop(&mut self) {
                OBEYED.set(None);
            }
        }
        let flag = self.0.clone();
        move || {
            OBEYED.set(Some(Box::new(move || {
                pause();
                flag.load(Ordering::Relaxed)
            })));
            let _obeying = Obeying;
            work()
        }
    }
}

#[cfg(any(feature = "broker", test))]
impl Drop for Interrupt {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) fn is_interrupted() -> bool {
    OBEYED.with_borrow_mut(|check| check.as_mut().is_some_and(|check| check()))
}
