//! The audit and the warden in paused time, with counted work for processor time.

use super::{Notices, keep_auditing, keep_order};
use crate::broker::backend::memory::Memory;
use crate::broker::backend::tests::{message, router};
use crate::broker::router::Router;
use crate::broker::settings::{Settings, values};
use crate::input::Message;
use crate::subscription::Budgeted;
use crate::{Filter, Subscription};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;

const GOOD: u64 = 1;
const HEAVY: u64 = 2;
const POLLED: usize = 100;
const SECOND: Duration = Duration::from_secs(1);

fn order() -> Message {
    message(&format!("<order>{}</order>", "<line><name/></line>".repeat(100)))
}

struct Audited {
    router: Arc<Router>,
    notices: Arc<Notices>,
}

impl Audited {
    /// Nothing can wake the heavy payer's polled subscriptions, so the pass asks each at every element. On
    /// an [`order`] that is 20,000 units of work, which are 200 microseconds.
    fn start(budget_steps: u64) -> Audited {
        let router = router(&Settings { budget_steps, budget_busy_steps: 1, ..values::defaults() });
        let polled = (0..POLLED).map(|n| (HEAVY, format!("polled{n}"), format!("//*[not(a{n})][not(b{n})][not(*)]")));
        let modest = [(GOOD, "good"), (HEAVY, "modest")].map(|(payer, id)| (payer, id.into(), "/order[total]".into()));
        let mut builder = Filter::builder();
        for (payer, id, xpath) in polled.chain(modest) {
            let budgeted = Some(Budgeted { payer, suspension: None });
            builder.add(Subscription { budgeted, ..Subscription::new(id, xpath) }).unwrap();
        }
        router.apply(Some(&builder.build()), &[]);
        let memory = Memory::new(router.clone());
        let notices = Arc::new(Notices::new(memory.clone()));
        tokio::spawn(keep_auditing(router.clone()));
        tokio::spawn(keep_order(router.clone(), memory.clone(), memory, notices.clone()));
        Audited { router, notices }
    }

    /// Has the one thread report a thousand documents in each 100 ms, which keep it busy for so many of those.
    async fn filter_for(&self, time: Duration, busy_milliseconds: u64) {
        let (budgets, pause) = (&self.router.budgets, SECOND / 10);
        let document = order();
        let taken = Duration::from_millis(busy_milliseconds);
        for _ in 0..time.div_duration_f64(pause) as u32 {
            (0..1000).for_each(|_| budgets.load.note(&document, taken / 1000, budgets.for_document(0)));
            sleep(pause).await;
        }
    }

    /// Has the thread report one slow document, and gives the audit time to look at it.
    async fn filter_slowly(&self) {
        let document = order();
        self.router.budgets.load.note(&document, SECOND / 10, self.router.budgets.for_document(0));
        sleep(5 * SECOND).await;
    }

    fn suspended(&self) -> Vec<String> {
        let filter = self.router.live.snapshot();
        let suspended = filter.entries().filter(|it| it.budgeted().is_some_and(|it| it.suspension.is_some()));
        suspended.map(|it| it.id().to_owned()).collect()
    }

    /// For each of a payer's notices, whether it tells of a suspension.
    async fn told(&self, payer: u64) -> Vec<bool> {
        self.notices.history(payer).await.unwrap().notices.iter().map(|notice| notice.suspended).collect()
    }

    async fn assert_only_the_polled_are_suspended(&self) {
        let suspended = self.suspended();
        assert!(suspended.len() == POLLED && suspended.iter().all(|id| id.starts_with("polled")), "{suspended:?}");
        assert_eq!((self.told(HEAVY).await.last(), self.told(GOOD).await), (Some(&true), vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_payer_that_slows_the_pass_is_told_first_and_then_suspended() {
    let audited = Audited::start(1);
    sleep(SECOND).await;
    audited.filter_slowly().await;
    assert_eq!((audited.told(HEAVY).await, audited.suspended()), (vec![false], vec![]));
    for _ in 0..4 {
        audited.filter_slowly().await;
    }
    audited.assert_only_the_polled_are_suspended().await;
}

#[tokio::test(start_paused = true)]
async fn strikes_lapse_after_ten_minutes() {
    let audited = Audited::start(1);
    for _ in 0..6 {
        sleep(601 * SECOND).await;
        audited.filter_slowly().await;
    }
    assert_eq!((audited.told(HEAVY).await, audited.suspended()), (vec![false; 6], vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_smaller_budget_holds_while_the_threads_are_saturated() {
    let audited = Audited::start(1_000_000);
    audited.filter_for(20 * SECOND, 50).await;
    for _ in 0..5 {
        audited.filter_for(SECOND / 2, 100).await;
        audited.filter_for(SECOND, 10).await;
    }
    assert_eq!((audited.told(HEAVY).await, audited.suspended()), (vec![], vec![]));
    audited.filter_for(10 * SECOND, 100).await;
    audited.assert_only_the_polled_are_suspended().await;
}
