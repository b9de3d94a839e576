//! The embedded back end against its twin, and its retention in paused time. Other tests borrow the helpers.

use super::memory::Memory;
use super::sqlite::Embedded;
use super::{Batch, Log, Publication, Records};
use crate::broker::delivery::{Place, in_one_line};
use crate::broker::router::Router;
use crate::broker::settings::{Config, Settings, values};
use crate::input::Message;
use crate::testing::pick;
use crate::{Filter, Subscription};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::advance;

pub(in crate::broker) const HOUR: Duration = Duration::from_secs(3600);

/// A router with one thread, at which the subscriber `a` gets each `<a>`, and `b` each `<b>`.
pub(in crate::broker) fn router(settings: &Settings) -> Arc<Router> {
    let config = Config {
        settings: Settings { threads: Some(1), ..settings.clone() },
        tables: Default::default(),
        limits: Default::default(),
        defaults: Default::default(),
    };
    let router = Router::start(&config).unwrap();
    let mut builder = Filter::builder();
    ["a", "b"].iter().for_each(|name| builder.add(Subscription::new(*name, format!("//{name}"))).unwrap());
    router.apply(Some(&builder.build()), &[]);
    router
}

pub(in crate::broker) fn message(text: &str) -> Message {
    Message { bytes: text.to_owned().into(), ..Message::default() }
}

/// Returns the document's id.
pub(in crate::broker) async fn publish(log: &dyn Log, router: &Router, text: &str, key: Option<&str>) -> u64 {
    let (documents, room) = (vec![(message(text), key.map(String::from))], router.queue.room().unwrap());
    log.publish(Publication { documents, room }).await.ok().unwrap()[0].id
}

async fn first_batch(log: &dyn Log, subscriber: Option<&str>, after: u64) -> Batch {
    log.read(subscriber, Some(Place::at(after))).await.unwrap().next().await.unwrap()
}

/// Does one random thing, and says what came of it.
async fn act(backend: &(impl Log + Records), router: &Router, rng: &mut fastrand::Rng) -> String {
    let key = pick(rng, &["x.one", "x.two", "xy.one"]).to_owned();
    let subscriber = [None, Some("a"), Some("b")][rng.usize(..3)];
    let after = rng.u64(..=backend.head().await.unwrap().position);
    match rng.u8(..5) {
        0 => publish(backend, router, pick(rng, &["<a/>", "<b/>", "<a><b/></a>"]), None).await.to_string(),
        1 => {
            let Batch { entries, gap, place, is_caught_up } = first_batch(backend, subscriber, after).await;
            let entries: Vec<_> =
                entries.iter().map(|it| (it.position, it.deliveries.len(), in_one_line(&it.event()))).collect();
            format!("{entries:?} {gap:?} {} {is_caught_up}", place.position)
        }
        2 => format!("{:?}", backend.backlog(subscriber, after).await.unwrap().count),
        3 => {
            let current = backend.get(key.clone()).await.unwrap();
            let expected = [None, Some(0), Some(current.revision), Some(current.revision + 1)][rng.usize(..4)];
            let value = (rng.u8(..4) > 0).then(|| rng.u8(..).to_string().into());
            format!("{:?} {}", current.value, backend.write(key, value, expected).await.unwrap().is_some())
        }
        _ => format!("{:?}", Vec::from_iter(backend.list("x").await.unwrap().into_iter().map(|it| (it.0, it.1.value)))),
    }
}

fn embedded(folder: &tempfile::TempDir, settings: Settings) -> (Embedded, Arc<Router>) {
    let settings = Settings { data: folder.path().into(), ..settings };
    let router = router(&settings);
    (Embedded::open(&settings, router.clone()).unwrap(), router)
}

#[tokio::test]
async fn the_twin_in_memory_answers_as_sqlite_does() {
    let folder = tempfile::tempdir().unwrap();
    let (embedded, router) = embedded(&folder, values::defaults());
    let memory = Memory::new(router.clone());
    for seed in 0..300 {
        let expected = act(&embedded, &router, &mut fastrand::Rng::with_seed(seed)).await;
        assert_eq!(act(&*memory, &router, &mut fastrand::Rng::with_seed(seed)).await, expected, "{seed}");
    }
}

/// The gap and the positions that are left once time has passed. Each commit is also a turn of retention.
async fn left_after(embedded: &Embedded, time: Duration) -> (Option<u64>, Vec<u64>) {
    advance(time).await;
    embedded.write("x.tick".into(), None, None).await.unwrap();
    let Batch { gap, entries, .. } = first_batch(embedded, None, 0).await;
    (gap, entries.iter().map(|entry| entry.position).collect())
}

#[tokio::test(start_paused = true)]
async fn entries_go_at_their_age_unless_the_archive_still_needs_them() {
    let folder = tempfile::tempdir().unwrap();
    let (embedded, router) = embedded(&folder, Settings { retention_age: 3 * HOUR, ..values::defaults() });
    for _ in 0..3 {
        publish(&embedded, &router, "<a/>", None).await;
        advance(HOUR).await;
    }
    assert_eq!(left_after(&embedded, Duration::ZERO).await, (None, vec![1, 2, 3]));
    assert_eq!(left_after(&embedded, Duration::from_secs(1)).await, (Some(1), vec![2, 3]));
    embedded.keep_after(2);
    assert_eq!(left_after(&embedded, 100 * HOUR).await, (Some(2), vec![3]));
    embedded.keep_after(3);
    assert_eq!(left_after(&embedded, Duration::ZERO).await, (Some(3), vec![]));
}

#[tokio::test(start_paused = true)]
async fn an_idempotency_key_is_remembered_for_a_day() {
    let folder = tempfile::tempdir().unwrap();
    let (embedded, router) = embedded(&folder, values::defaults());
    for (wait, id) in [(0, 1), (23, 1), (2, 2)] {
        left_after(&embedded, wait * HOUR).await;
        assert_eq!(publish(&embedded, &router, "<a/>", Some("key")).await, id);
    }
}

fn file(folder: &tempfile::TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.path().join("broker.db")).unwrap()
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_stamped_in_the_future_goes_with_the_next() {
    let folder = tempfile::tempdir().unwrap();
    let (embedded, router) = embedded(&folder, Settings { retention_age: 3 * HOUR, ..values::defaults() });
    for _ in 0..4 {
        publish(&embedded, &router, "<a/>", None).await;
        advance(HOUR).await;
    }
    file(&folder).execute("UPDATE log SET time = 2 * time WHERE position IN (2, 4)", []).unwrap();
    assert_eq!(left_after(&embedded, HOUR / 2).await, (Some(1), vec![2, 3, 4]));
    assert_eq!(left_after(&embedded, HOUR).await, (Some(3), vec![4]));
    assert_eq!(left_after(&embedded, 100 * HOUR).await, (Some(3), vec![4]));
}

#[tokio::test]
async fn a_publish_waits_for_the_lock_of_another_process() {
    let folder = tempfile::tempdir().unwrap();
    let (embedded, router) = embedded(&folder, values::defaults());
    let other = file(&folder);
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let mut publishing = std::pin::pin!(publish(&embedded, &router, "<a/>", None));
    assert!(tokio::time::timeout(Duration::from_millis(300), &mut publishing).await.is_err());
    drop(other);
    assert_eq!(publishing.await, 1);
}
