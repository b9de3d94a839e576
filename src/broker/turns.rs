//! Bounds on what one subscriber's requests can hold at once, and the threads that their costly work runs on.

use super::access::Caller;
use super::support::Panicked;
use crate::lock;
use crate::tree::Interrupt;
use hashbrown::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// Side threads that may run at once. A subscriber has at most two of them.
const MOST_SIDE_THREADS: usize = 32;
/// A side thread evaluates for this long at a time. If documents were filtered meanwhile, it then rests for `REST`.
const SPELL: Duration = Duration::from_millis(2);
const REST: Duration = Duration::from_millis(8);

static SIDE_THREADS: Semaphore = Semaphore::const_new(MOST_SIDE_THREADS);
static FILTERED: AtomicU64 = AtomicU64::new(0);

pub(super) fn note_filtered_document() {
    FILTERED.fetch_add(1, Relaxed);
}

/// A low priority is not enough: a publish passes through several threads, and each may find its core taken.
fn giving_way() -> impl FnMut() {
    let now = || (Instant::now(), FILTERED.load(Relaxed));
    let mut began = now();
    move || {
        if began.0.elapsed() >= SPELL {
            if FILTERED.load(Relaxed) != began.1 {
                std::thread::sleep(REST);
            }
            began = now();
        }
    }
}

/// `None` for an admin, who waits for no turn.
pub(super) type Turn = Option<OwnedSemaphorePermit>;

/// So many turns for each subscriber that has had a token.
pub(super) struct Turns {
    each: usize,
    by_subscriber: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl Turns {
    pub fn new(each: usize) -> Turns {
        Turns { each, by_subscriber: Mutex::default() }
    }

    pub async fn take(&self, caller: &Caller) -> Turn {
        let Caller::Subscriber { name, .. } = caller else { return None };
        let new = || Arc::new(Semaphore::new(self.each));
        let turns = lock(&self.by_subscriber).entry_ref(name.as_str()).or_insert_with(new).clone();
        turns.acquire_owned().await.ok()
    }
}

/// Runs work on a *side thread*: one of its own, which gives way to those that publish. If the future is
/// dropped, as when the client leaves, the work's evaluations fail from then on.
pub(super) async fn on_the_side<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Panicked> {
    let permit = SIDE_THREADS.acquire().await;
    let interrupt = Interrupt::default();
    let work = interrupt.obeyed_by(work, giving_way());
    let (reply, answer) = oneshot::channel();
    let run = move || {
        let _permit = permit;
        // Only on Linux is this the priority of the thread, and not of the process. If it fails, the work still runs.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
        drop(reply.send(work()));
    };
    let thread = std::thread::Builder::new().name("twigcast-side".into()).stack_size(8 << 20);
    thread.spawn(run).inspect_err(|error| tracing::error!("cannot start a thread: {error}")).map_err(|_| Panicked)?;
    answer.await.map_err(|_| Panicked)
}
