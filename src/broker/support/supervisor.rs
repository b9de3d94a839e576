//! Telling systemd how the broker is. Without its `NOTIFY_SOCKET`, these do nothing.

#[cfg(unix)]
use sd_notify::{NotifyState, notify, watchdog_enabled};

pub(in crate::broker) fn tell_ready() {
    #[cfg(unix)]
    drop(notify(false, &[NotifyState::Ready]));
}

/// [`tell_ready`] must follow, whether the reload succeeds or not.
pub(in crate::broker) fn tell_reloading() {
    #[cfg(unix)]
    drop(NotifyState::monotonic_usec_now().and_then(|now| notify(false, &[NotifyState::Reloading, now])));
}

pub(in crate::broker) fn tell_stopping() {
    #[cfg(unix)]
    drop(notify(false, &[NotifyState::Stopping]));
}

/// Answers the watchdog, if there is one, for as long as the runtime runs its tasks.
pub(in crate::broker) async fn keep_reassuring() {
    #[cfg(unix)]
    {
        let mut microseconds = 0;
        while watchdog_enabled(false, &mut microseconds) {
            drop(notify(false, &[NotifyState::Watchdog]));
            tokio::time::sleep(std::time::Duration::from_micros(microseconds / 2)).await;
        }
    }
}
