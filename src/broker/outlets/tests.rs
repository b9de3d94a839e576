//! What the courier promises to outlets with several entries in flight.

use super::{Context, Couriers, Failure, Outlet, Start, Terms};
use crate::broker::backend::Backend;
use crate::broker::backend::sqlite::Embedded;
use crate::broker::delivery::{Delivery, Entry};
use crate::broker::router::Router;
use crate::broker::settings::{Config, Settings, values};
use crate::input::Message;
use futures_util::future::BoxFuture;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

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

    fn send<'a>(&'a self, entry: &'a Entry) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async {
            let (answer, answered) = oneshot::channel();
            assert!(self.calls.send((entry.position, answer)).is_ok());
            answered.await.unwrap_or_else(|_| Err(Failure::new("refused")))
        })
    }
}

/// A log with an entry for the subscriber `s` at each of the positions 1 to 5.
async fn five_entries(folder: &std::path::Path) -> Context {
    let settings = Settings { data: folder.into(), threads: Some(1), ..values::defaults() };
    let config = Config {
        settings,
        tables: Default::default(),
        limits: Default::default(),
        namespaces: Default::default(),
        xpath_version: Default::default(),
    };
    let router = Router::start(&config).unwrap();
    let Backend { log, records, .. } = Backend::of(Arc::new(Embedded::open(&config.settings, router.clone()).unwrap()));
    let deliveries = vec![Delivery { subscriber: "s".into(), ..Delivery::default() }];
    let entry = Entry { position: 0, id: 1, origin: None, time: 0, document: Message::default(), deliveries };
    log.replay(vec![entry; 5]).await.unwrap();
    let (metrics, restrictions) = (router.metrics.clone(), router.restrictions.clone());
    Context { log, records, metrics, restrictions, board: Arc::default(), stopping: Default::default() }
}

/// A courier with three calls in flight. The test goes by its calls alone, and never by the clock.
struct Run {
    couriers: Couriers,
    calls: mpsc::UnboundedReceiver<(u64, Answer)>,
}

fn terms(context: &Context) -> Terms {
    Terms {
        kind: "scripted",
        name: "one".into(),
        subscriber: Some("s".into()),
        start: Start::default(),
        start_time: 0,
        start_mark: 0,
        revision: 1,
        window: NonZeroUsize::new(3).unwrap(),
        max_attempts: None,
        first_retry: Duration::from_millis(1),
        metrics: context.metrics.webhooks.clone(),
    }
}

impl Run {
    fn start(context: &Context) -> Run {
        let (sender, calls) = mpsc::unbounded_channel();
        let mut couriers = Couriers::new(Context { stopping: Default::default(), ..context.clone() });
        couriers.serve(vec![Box::new(Scripted { terms: terms(context), calls: sender })]);
        Run { couriers, calls }
    }

    async fn call(&mut self, expected: u64) -> Answer {
        let (position, answer) = self.calls.recv().await.unwrap();
        assert_eq!(position, expected);
        answer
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

#[tokio::test]
async fn the_position_never_passes_an_unconfirmed_entry() {
    let folder = tempfile::tempdir().unwrap();
    let context = five_entries(folder.path()).await;
    let figures = async || {
        let status = context.status(&terms(&context)).await.unwrap();
        ["position", "delivered", "backlog"].map(|name| status[name].as_u64().unwrap())
    };

    let mut run = Run::start(&context);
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
    assert_eq!(figures().await, [1, 3, 2]);
    context.update_gauges().await;
    assert_eq!(context.metrics.webhooks.failing.get(), 0);

    // What was confirmed out of turn is not sent again.
    let mut run = Run::start(&context);
    let [second, fifth] = [run.call(2).await, run.call(5).await];
    [second, fifth].into_iter().for_each(confirm);
    run.stop(Vec::new()).await;
    assert_eq!(figures().await, [5, 5, 0]);
}
