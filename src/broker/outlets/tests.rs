//! What the courier promises, in paused time: order, retries, setting aside, and leases.

use super::{Context, Couriers, Failure, Outlet, Retry, SetAside, Start, Terms, under_lease};
use crate::broker::backend::Records;
use crate::broker::backend::memory::Memory;
use crate::broker::backend::tests::{HOUR, publish, router};
use crate::broker::delivery::Entry;
use crate::broker::router::Router;
use crate::broker::settings::values;
use crate::lock;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);

type Answer = oneshot::Sender<Result<(), Failure>>;

/// Hands each call to the test, with the entry's position, and answers as the test says.
struct Scripted {
    terms: Terms,
    calls: mpsc::UnboundedSender<(u64, Answer)>,
}

impl Outlet for Scripted {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn send<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), Failure>> {
        let entry = &entries[entries.len() - 1];
        Box::pin(async {
            let (answer, answered) = oneshot::channel();
            assert!(self.calls.send((entry.position, answer)).is_ok());
            answered.await.unwrap_or_else(|_| Err(Failure::new("refused")))
        })
    }
}

/// A worker, on a log with an entry for the subscriber `a` at each of the positions 1 to 5.
struct Worker {
    memory: Arc<Memory>,
    router: Arc<Router>,
    context: Context,
    /// One call at a time, and a first retry after a second.
    terms: Terms,
}

impl Worker {
    async fn alone() -> Worker {
        let router = router(&values::defaults());
        let worker = Worker::on(Memory::new(router.clone()), router);
        for _ in 0..5 {
            publish(&*worker.memory, &worker.router, "<a/>", None).await;
        }
        worker
    }

    async fn two() -> [Worker; 2] {
        let Worker { memory, router, .. } = Worker::alone().await;
        ["first", "second"].map(|name| Worker::on(memory.for_worker(name), router.clone()))
    }

    fn on(memory: Arc<Memory>, router: Arc<Router>) -> Worker {
        let terms = Terms {
            kind: "scripted",
            name: "one".into(),
            subscriber: Some("a".into()),
            start: Start::default(),
            start_time: 0,
            start_mark: 0,
            revision: 1,
            batching: None,
            window: NonZeroUsize::MIN,
            max_attempts: None,
            has_separate_receivers: false,
            first_retry: SECOND,
            metrics: router.metrics.webhooks.clone(),
        };
        let context = Context {
            log: memory.clone(),
            records: memory.clone(),
            metrics: router.metrics.clone(),
            restrictions: router.restrictions.clone(),
            board: Arc::default(),
            stopping: Default::default(),
        };
        Worker { memory, router, context, terms }
    }

    fn start(&self) -> Run {
        let (sender, calls) = mpsc::unbounded_channel();
        let mut couriers = Couriers::new(Context { stopping: Default::default(), ..self.context.clone() });
        couriers.serve(vec![Box::new(Scripted { terms: self.terms.clone(), calls: sender })]);
        Run { couriers, calls }
    }

    /// These members of the outlet's status, once the courier has had the time to save it.
    async fn status<const N: usize>(&self, names: [&str; N]) -> Value {
        sleep(SECOND / 2).await;
        let status = self.context.status(&self.terms).await.unwrap();
        names.iter().map(|&name| status[name].clone()).collect()
    }
}

struct Run {
    couriers: Couriers,
    calls: mpsc::UnboundedReceiver<(u64, Answer)>,
}

impl Run {
    async fn call(&mut self, expected: u64) -> Answer {
        let (position, answer) = timeout(HOUR, self.calls.recv()).await.expect("no call came").unwrap();
        assert_eq!(position, expected);
        answer
    }

    /// The next call, which must come within so many seconds from now.
    async fn call_within(&mut self, expected: u64, seconds: std::ops::RangeInclusive<f64>) -> Answer {
        let start = Instant::now();
        let answer = self.call(expected).await;
        assert!(seconds.contains(&start.elapsed().as_secs_f64()), "{:?} is not in {seconds:?}", start.elapsed());
        answer
    }

    async fn assert_no_call(&mut self) {
        assert!(timeout(HOUR, self.calls.recv()).await.is_err());
    }

    /// The calls that are still open fail once the courier has been told to stop.
    async fn stop(self, open: Vec<Answer>) {
        self.couriers.context.stopping.cancel();
        drop(open);
        self.couriers.finish().await;
    }
}

fn confirm(answer: Answer) {
    assert!(answer.send(Ok(())).is_ok());
}

fn refuse(answer: Answer, retry: Retry) {
    assert!(answer.send(Err(Failure { retry, ..Failure::new("refused") })).is_ok());
}

#[tokio::test(start_paused = true)]
async fn the_position_never_passes_an_unconfirmed_entry() {
    let mut worker = Worker::alone().await;
    worker.terms.window = NonZeroUsize::new(3).unwrap();
    let (context, figures) = (&worker.context, ["position", "delivered", "backlog"]);

    let mut run = worker.start();
    let [first, second, third] = [run.call(1).await, run.call(2).await, run.call(3).await];
    // Each answer frees a call for the next entry, although the second is still open.
    confirm(third);
    let fourth = run.call(4).await;
    confirm(first);
    let fifth = run.call(5).await;
    drop(second);
    let retry = run.call(2).await;
    context.update_gauges().await;
    assert_eq!([&context.metrics.webhooks.failing, &context.metrics.webhooks.backlog].map(|it| it.get()), [1, 3]);
    confirm(fourth);
    run.stop(vec![retry, fifth]).await;
    assert_eq!(worker.status(figures).await, json!([1, 3, 2]));
    context.update_gauges().await;
    assert_eq!(context.metrics.webhooks.failing.get(), 0);

    // What was confirmed out of turn is not sent again.
    let mut run = worker.start();
    let [second, fifth] = [run.call(2).await, run.call(5).await];
    [second, fifth].into_iter().for_each(confirm);
    run.stop(Vec::new()).await;
    assert_eq!(worker.status(figures).await, json!([5, 5, 0]));
}

#[tokio::test(start_paused = true)]
async fn the_wait_doubles_up_to_five_minutes_and_starts_anew_with_the_next_entry() {
    let worker = Worker::alone().await;
    let mut run = worker.start();
    let mut call = run.call(1).await;
    for seconds in [1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 300.0, 300.0] {
        drop(call);
        call = run.call_within(1, 0.9 * seconds..=1.11 * seconds).await;
    }
    assert_eq!(worker.status(["state", "failures", "error"]).await, json!(["paused", 11, "refused"]));
    confirm(call);
    drop(run.call(2).await);
    refuse(run.call_within(2, 0.9..=1.11).await, Retry::NoSoonerThan(600 * SECOND));
    confirm(run.call_within(2, 600.0..=600.01).await);
    assert_eq!(worker.status(["state", "failures", "position"]).await, json!(["ok", 0, 2]));
}

#[tokio::test(start_paused = true)]
async fn attempts_count_across_a_restart_and_what_is_set_aside_outlives_the_log() {
    let mut worker = Worker::alone().await;
    worker.terms.max_attempts = NonZeroU32::new(3);
    let mut run = worker.start();
    drop(run.call(1).await);
    let second_attempt = run.call(1).await;
    run.stop(vec![second_attempt]).await;

    let mut run = worker.start();
    drop(run.call(1).await);
    for position in 2..=5 {
        confirm(run.call(position).await);
    }
    assert_eq!(worker.status(["position", "delivered", "dead"]).await, json!([5, 4, 1]));
    worker.memory.drop_up_to(5);
    assert_eq!(SetAside::of(worker.memory.clone(), &worker.terms).queue(None).await.unwrap(), 1);
    confirm(run.call(1).await);
    assert_eq!(worker.status(["delivered", "dead", "gap"]).await, json!([5, 0, null]));
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_is_gone_is_left_alone_until_the_settings_change() {
    let mut worker = Worker::alone().await;
    let mut run = worker.start();
    refuse(run.call(1).await, Retry::Never);
    run.assert_no_call().await;
    assert_eq!(worker.status(["state", "backlog"]).await, json!(["disabled", 5]));
    run.stop(Vec::new()).await;
    worker.terms.revision += 1;
    confirm(worker.start().call(1).await);
}

#[tokio::test(start_paused = true)]
async fn what_retention_dropped_unread_shows_as_a_gap() {
    let worker = Worker::alone().await;
    worker.memory.drop_up_to(3);
    confirm(worker.start().call(4).await);
    assert_eq!(worker.status(["gap"]).await, json!([3]));
}

#[tokio::test(start_paused = true)]
async fn a_stop_waits_five_seconds_for_the_call_in_flight() {
    for (seconds, next) in [(4, 2), (6, 1)] {
        let worker = Worker::alone().await;
        let mut run = worker.start();
        let call = run.call(1).await;
        run.couriers.context.stopping.cancel();
        sleep(seconds * SECOND).await;
        assert_eq!(call.send(Ok(())).is_ok(), next == 2);
        run.stop(Vec::new()).await;
        worker.start().call(next).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_is_kept_through_a_long_call_and_handed_over_at_a_stop() {
    let [first, second] = Worker::two().await;
    let mut serving = first.start();
    let call = serving.call(1).await;
    let mut waiting = second.start();
    waiting.assert_no_call().await;
    confirm(call);
    let open = serving.call(2).await;
    serving.stop(vec![open]).await;
    waiting.call_within(2, 0.0..=1.01).await;
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_is_cut_off_loses_its_lease_and_overwrites_nothing() {
    let [first, second] = Worker::two().await;
    let mut lost = first.start();
    confirm(lost.call(1).await);
    let open = lost.call(2).await;
    assert_eq!(first.status(["position"]).await, json!([1]));
    first.memory.cut_off(true);

    let mut taking = second.start();
    confirm(taking.call_within(2, 8.0..=10.01).await);
    assert!(open.is_closed(), "two workers had a call in flight");
    let _third = taking.call(3).await;
    first.memory.cut_off(false);
    lost.assert_no_call().await;
    assert_eq!(first.status(["position", "delivered"]).await, json!([2, 2]));
}

#[tokio::test(start_paused = true)]
async fn work_under_a_lease_keeps_other_workers_out_for_as_long_as_it_takes() {
    let [first, second] = Worker::two().await;
    let try_to = async |worker: &Worker, wait, work| {
        sleep(wait).await;
        under_lease(&*worker.memory, "job.one".into(), sleep(work)).await.unwrap().is_some()
    };
    let (never, minute) = (Duration::ZERO, 60 * SECOND);
    let tries = tokio::join!(
        try_to(&first, never, minute),
        try_to(&second, minute - SECOND, never),
        try_to(&second, minute + SECOND, never)
    );
    assert_eq!(tries, (true, false, true));
}

#[tokio::test(start_paused = true)]
async fn a_wish_to_be_left_alone_outlasts_the_last_attempt_and_a_restart() {
    let mut worker = Worker::alone().await;
    worker.terms.max_attempts = NonZeroU32::new(1);
    let mut run = worker.start();
    refuse(run.call(1).await, Retry::NoSoonerThan(600 * SECOND));
    assert_eq!(worker.status(["state", "dead"]).await, json!(["retrying", 1]));
    run.stop(Vec::new()).await;
    let mut run = worker.start();
    refuse(run.call_within(2, 599.0..=600.0).await, Retry::NoSoonerThan(600 * SECOND));
    run.stop(Vec::new()).await;
    worker.terms.revision += 1;
    worker.start().call_within(3, 0.0..=0.1).await;
}

/// A queue for each subscriber. That of `a` takes only so many.
struct Queues {
    terms: Terms,
    room: Arc<Mutex<usize>>,
    taken: Arc<Mutex<Vec<(String, u64)>>>,
}

impl Outlet for Queues {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn send<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), Failure>> {
        let entry = &entries[entries.len() - 1];
        let (mut taken, mut answer) = (lock(&self.taken), Ok(()));
        for name in entry.deliveries.iter().map(|it| it.subscriber.clone()) {
            if name == "a" && taken.iter().filter(|it| it.0 == "a").count() >= *lock(&self.room) {
                answer = Err(Failure { unconfirmed: Some(vec![name]), ..Failure::new("it is full") });
            } else {
                taken.push((name, entry.position));
            }
        }
        Box::pin(std::future::ready(answer))
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_is_left_behind_and_catches_up_in_order_after_a_restart() {
    let mut worker = Worker::alone().await;
    (worker.terms.subscriber, worker.terms.has_separate_receivers) = (None, true);
    worker.terms.window = NonZeroUsize::new(4).unwrap();
    let (room, taken) = (Arc::new(Mutex::new(2)), Arc::new(Mutex::new(Vec::<(String, u64)>::new())));
    let start = || {
        let mut couriers = Couriers::new(Context { stopping: Default::default(), ..worker.context.clone() });
        couriers.serve(vec![Box::new(Queues {
            terms: worker.terms.clone(),
            room: room.clone(),
            taken: taken.clone(),
        })]);
        Run { couriers, calls: mpsc::unbounded_channel().1 }
    };
    let assert_got = |name: &str, positions: std::ops::RangeInclusive<u64>| {
        let got: Vec<_> = lock(&taken).iter().filter(|it| it.0 == name).map(|it| it.1).collect();
        assert_eq!(got, Vec::from_iter(positions));
    };
    let run = start();
    for _ in 0..45 {
        publish(&*worker.memory, &worker.router, "<a><b/></a>", None).await;
    }
    let expected = json!(["retrying", ["a"], 48, "the deliveries of a wait: it is full"]);
    assert_eq!(worker.status(["state", "behind", "backlog", "error"]).await, expected);
    assert_got("b", 6..=50);
    run.stop(Vec::new()).await;

    let _run = start();
    for most in [20, 100] {
        *lock(&room) = most;
        sleep(60 * SECOND).await;
        assert_got("a", 1..=most.min(50) as u64);
    }
    publish(&*worker.memory, &worker.router, "<a><b/></a>", None).await;
    assert_eq!(worker.status(["state", "behind", "backlog"]).await, json!(["ok", null, 0]));
    assert_got("a", 1..=51);
    assert_got("b", 6..=51);
}

#[tokio::test(start_paused = true)]
async fn a_stored_lag_and_wait_of_format_1_are_obeyed() {
    let worker = Worker::alone().await;
    let record = include_bytes!("../../../tests/fixtures/progress-behind-1.json");
    worker.memory.write("scripted.one".into(), Some(record[..].into()), None).await.unwrap();
    assert_eq!(worker.status(["behind", "next_attempt"]).await, json!([["a"], "2100-01-01T00:00:00.000Z"]));
    confirm(worker.start().call(3).await);
}
