//! What the courier promises to outlets with several entries in flight, which webhooks never have.

use super::{Context, Couriers, Failure, Outlet, Progress, Start, Terms};
use crate::broker::backend::Backend;
use crate::broker::backend::sqlite::Embedded;
use crate::broker::delivery::{Delivery, Document, Entry};
use crate::broker::router::Router;
use crate::broker::settings::{Config, Settings, values};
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
    let entry = Entry { position: 0, id: 1, origin: None, time: 0, document: Document::default(), deliveries };
    log.replay(vec![entry; 5]).await.unwrap();
    Context { log, records, metrics: router.metrics.clone(), stopping: Default::default() }
}

#[tokio::test]
async fn the_position_never_passes_an_unconfirmed_entry() {
    let folder = tempfile::tempdir().unwrap();
    let context = five_entries(folder.path()).await;
    let terms = Terms {
        kind: "scripted",
        name: "one".into(),
        subscriber: Some("s".into()),
        start: Start::default(),
        start_time: 0,
        revision: 1,
        window: NonZeroUsize::new(3).unwrap(),
        first_retry: Duration::from_millis(1),
        metrics: context.metrics.webhooks.clone(),
    };
    let (sender, mut calls) = mpsc::unbounded_channel();
    let mut couriers = Couriers::new(context.clone());
    couriers.serve(vec![Box::new(Scripted { terms, calls: sender })]).await;
    let mut call = async |expected: u64| {
        let (position, answer) = calls.recv().await.unwrap();
        assert_eq!(position, expected);
        answer
    };
    let confirm = |answer: Answer| assert!(answer.send(Ok(())).is_ok());

    let [first, second, third] = [call(1).await, call(2).await, call(3).await];
    confirm(third);
    confirm(first);
    confirm(call(4).await);
    // The window now holds 2, 3 and 4, so the next call is the retry and not the fifth entry.
    drop(second);
    let retry = call(2).await;
    assert_eq!(context.metrics.webhooks.failing.get(), 1);

    context.stopping.cancel();
    drop(retry);
    couriers.finish().await;
    let status = Progress::read(&*context.records, "scripted", "one").await.unwrap().status();
    assert_eq!([&status["position"], &status["delivered"], &status["failures"]], [1, 1, 2]);
    assert_eq!(context.metrics.webhooks.failing.get(), 0);
}
