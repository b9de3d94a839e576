//! Careful clients: publishers that retry under a key, a reader that resumes, and a webhook's receiver.

use super::checker::{Acknowledged, Arrival, Publish, check};
use crate::support::{Answer, Api, Broker, Events, Reply, Site, eventually, wait_until};
use serde_json::{Value, json};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

const PUBLISHERS: usize = 3;
const PAUSE: Duration = Duration::from_millis(10);
/// The webhook gets the multiples of this.
const HOOK_DIVISOR: u64 = 3;
/// The number of the document that is published last. Every reader gets it.
const END: u64 = 0;

pub struct Traffic {
    /// The brokers as they are now. Each start has a new port.
    brokers: Mutex<Vec<Api>>,
    site: Site,
    acknowledged: Mutex<Acknowledged>,
    can_forget_keys: bool,
}

fn arrival(event: &Value, call_id: Option<String>) -> Arrival {
    let document = event["document"].as_str().unwrap_or_else(|| panic!("a reader was told of a gap: {event}"));
    let number = document.split('\'').nth(1).unwrap().parse().unwrap();
    Arrival { number, document_id: event["id"].as_u64().unwrap(), call_id }
}

impl Traffic {
    pub fn prepare(brokers: &[Broker], can_forget_keys: bool) -> Traffic {
        let site = Site::start(|_| Reply::new(200, ""));
        brokers[0].subscribe("all", "/d");
        brokers[0].subscribe("hook", &format!("/d[@n mod {HOOK_DIVISOR} = 0]"));
        brokers[0].put("/v1/subscribers/hook", json!({"webhook": site.url})).ok();
        let brokers = Mutex::new(brokers.iter().map(|broker| Api::clone(broker)).collect());
        Traffic { brokers, site, acknowledged: Mutex::default(), can_forget_keys }
    }

    pub fn replace(&self, at: usize, broker: &Broker) {
        self.brokers.lock().unwrap()[at] = Api::clone(broker);
    }

    fn any_broker(&self) -> Api {
        fastrand::choice(self.brokers.lock().unwrap().iter()).unwrap().clone()
    }

    fn publish(&self, number: u64) {
        let document = format!("<d n='{number}'>{}</d>", "x".repeat(number as usize * 37 % 2000));
        let mut tries = 0;
        wait_until("a publish", || {
            tries += 1;
            let request =
                self.any_broker().keyed(&number.to_string(), document.clone()).timeout(Duration::from_secs(2));
            Answer::try_to(request).is_ok_and(|answer| answer.status < 300)
        });
        self.acknowledged.lock().unwrap().insert(number, Publish { may_repeat: tries > 1 && self.can_forget_keys });
    }

    /// Reads the log to the last document, and resumes whenever its connection breaks.
    fn read(&self) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        let mut after = 0;
        loop {
            let request = || self.any_broker().request("GET", &format!("/v1/subscribers/all/events?after={after}"));
            let mut events = eventually("an event stream", || Events::try_to_open(request()));
            while let Some(event) = events.next() {
                arrivals.push(arrival(&event, None));
                after = events.last_id;
                if arrivals.last().is_some_and(|last| last.number == END) {
                    return arrivals;
                }
            }
        }
    }

    /// Runs the clients during `chaos`, which returns once all is well again. `settle` waits until every
    /// accepted document is in the log. Then it checks each way out.
    pub fn endure(&self, chaos: impl FnOnce(), settle: impl FnOnce()) {
        let (next, is_over) = (AtomicU64::new(END + 1), AtomicBool::new(false));
        let streamed = std::thread::scope(|scope| {
            let reader = scope.spawn(|| self.read());
            let publish = || {
                while !is_over.load(SeqCst) {
                    self.publish(next.fetch_add(1, SeqCst));
                    sleep(PAUSE);
                }
            };
            let publishers = [(); PUBLISHERS].map(|()| scope.spawn(publish));
            // The publishers would go on for ever, so they are stopped after a failure too.
            let outcome = catch_unwind(AssertUnwindSafe(chaos));
            is_over.store(true, SeqCst);
            publishers.into_iter().for_each(|publisher| publisher.join().unwrap());
            settle();
            self.publish(END);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
            reader.join().unwrap()
        });
        let calls = || {
            let call = |call: &crate::support::Request| {
                arrival(&serde_json::from_str(&call.body).unwrap(), Some(call.headers["webhook-id"].clone()))
            };
            self.site.requests().iter().map(call).collect::<Vec<_>>()
        };
        wait_until("the last call", || self.site.requests().last().is_some_and(|call| call.body.contains("n='0'")));
        let logged = self.read();
        let findings = [("log", 1, &logged), ("event stream", 1, &streamed), ("webhook", HOOK_DIVISOR, &calls())]
            .map(|(way, divisor, arrivals)| (way, check(&self.acknowledged.lock().unwrap(), divisor, arrivals)));
        findings.iter().for_each(|(way, findings)| println!("  {way}: {findings}"));
        assert!(findings.iter().all(|(_, findings)| findings.is_clean()));
        assert!(streamed == logged, "the event stream's order is not the log's");
    }

    pub fn acknowledged(&self) -> usize {
        self.acknowledged.lock().unwrap().len()
    }

    /// Has `remove` take the entry at a position out of the log, and holds that the checker then misses just that one.
    pub fn plant_a_loss(&self, remove: impl FnOnce(u64)) {
        let mut events = self.any_broker().replay("all");
        let is_single = |it: &Arrival| !self.acknowledged.lock().unwrap()[&it.number].may_repeat;
        let victim =
            events.by_ref().skip(self.acknowledged() / 2).map(|it| arrival(&it, None)).find(is_single).unwrap();
        remove(events.last_id);
        let findings = check(&self.acknowledged.lock().unwrap(), 1, &self.read());
        println!("  with document {} taken out of the log: {findings}", victim.number);
        assert_eq!(findings.lost, [victim.number]);
    }
}
