//! Telling a subscriber that it has passed its budget.
//!
//! Notices are no deliveries, so they stay out of the log. A payer's latest are kept in a record,
//! which its status shows and its event streams follow.

use crate::broker::backend::{Records, StorageError, encode};
use crate::broker::lock;
use crate::subscription::Excess;
use crate::time;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

const KIND: &str = "budget";
const MOST_NOTICES: usize = 10;
/// A notice names this many subscriptions, and counts the others.
const MOST_NAMED: usize = 50;

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::broker) struct Notice {
    pub budget: Excess,
    subscriptions: Vec<String>,
    count: usize,
    /// Whether it tells of their suspension, and not of one overrun.
    pub suspended: bool,
    /// The document for which some of them got no answer. An audit finds its overruns afterwards, and has none.
    document: Option<u64>,
    pub time: i64,
    /// Where the log ended when it was stored.
    pub position: u64,
}

impl Notice {
    pub fn of_overrun<'a>(budget: Excess, ids: impl Iterator<Item = &'a str>) -> Notice {
        let mut count = 0;
        let mut subscriptions = Vec::new();
        for id in ids {
            count += 1;
            subscriptions.extend((count <= MOST_NAMED).then(|| id.to_owned()));
        }
        Notice { budget, subscriptions, count, suspended: false, document: None, time: time::now(), position: 0 }
    }

    pub fn of_suspension<'a>(budget: Excess, ids: impl Iterator<Item = &'a str>) -> Notice {
        Notice { suspended: true, ..Notice::of_overrun(budget, ids) }
    }

    pub fn on_document(self, id: u64) -> Notice {
        Notice { document: Some(id), ..self }
    }

    pub fn names(&self, id: &str) -> bool {
        self.subscriptions.iter().any(|named| named == id)
    }

    /// As the API shows it.
    pub fn to_json(&self) -> Value {
        let budget = match self.budget {
            Excess::Work => "work",
            Excess::Selection => "selected bytes",
        };
        let detail = match (self.suspended, self.document) {
            (true, _) => format!(
                "these subscriptions kept passing the budget of {budget}, and are suspended until they are put again"
            ),
            (false, Some(id)) => {
                format!("these subscriptions passed the budget of {budget} on document {id}, and may have missed it")
            }
            (false, None) => {
                format!("these subscriptions passed the budget of {budget}, and are suspended if that goes on")
            }
        };
        let Notice { budget, subscriptions, count, suspended, document, .. } = self;
        json!({
            "budget": budget,
            "subscriptions": subscriptions,
            "count": count,
            "suspended": suspended,
            "document_id": document,
            "time": time::format(self.time),
            "detail": detail,
        })
    }
}

/// A payer's latest notices, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::broker) struct History {
    /// How many there have ever been.
    pub total: u64,
    pub notices: VecDeque<Notice>,
}

impl History {
    pub(super) fn add(&mut self, notice: Notice) {
        self.append(History { total: 1, notices: [notice].into() });
    }

    pub(super) fn append(&mut self, later: History) {
        self.total += later.total;
        self.notices.extend(later.notices);
        self.notices.drain(..self.notices.len().saturating_sub(MOST_NOTICES));
    }

    /// Those that came after the first `seen`, as far as they are kept.
    pub fn after(&self, seen: u64) -> impl Iterator<Item = &Notice> {
        self.notices.iter().rev().take(self.total.saturating_sub(seen) as usize).rev()
    }
}

pub(in crate::broker) struct Notices {
    records: Arc<dyn Records>,
    /// For the payers whose streams are open here.
    followed: Mutex<HashMap<u64, watch::Sender<History>>>,
}

fn key(payer: u64) -> String {
    format!("{KIND}.{payer:016x}")
}

impl Notices {
    pub fn new(records: Arc<dyn Records>) -> Notices {
        Notices { records, followed: Mutex::default() }
    }

    pub async fn history(&self, payer: u64) -> Result<History, StorageError> {
        Ok(self.records.get(key(payer)).await?.decoded()?.unwrap_or_default())
    }

    /// It gives each later state of the payer's history.
    pub fn follow(&self, payer: u64) -> watch::Receiver<History> {
        let mut followed = lock(&self.followed);
        if followed.len() == followed.capacity() {
            followed.retain(|_, history| history.receiver_count() > 0);
        }
        followed.entry(payer).or_default().subscribe()
    }

    fn announce(&self, payer: u64, history: History) {
        if let Some(followed) = lock(&self.followed).get(&payer) {
            followed.send_if_modified(|known| std::mem::replace(known, history).total != known.total);
        }
    }

    pub(super) async fn store(&self, payer: u64, news: &History) -> Result<(), StorageError> {
        loop {
            let stored = self.records.get(key(payer)).await?;
            let mut history: History = stored.decoded()?.unwrap_or_default();
            history.append(news.clone());
            while encode(&history).len() > self.records.largest_value() && history.notices.pop_front().is_some() {}
            if self.records.write(key(payer), Some(encode(&history)), Some(stored.revision)).await?.is_some() {
                self.announce(payer, history);
                return Ok(());
            }
        }
    }

    /// Passes on what other workers have stored.
    pub(super) async fn poll(&self) -> Result<(), StorageError> {
        if self.records.worker().is_none() || lock(&self.followed).values().all(|it| it.receiver_count() == 0) {
            return Ok(());
        }
        for (name, stored) in self.records.list(KIND).await? {
            if let (Ok(payer), Ok(Some(history))) = (u64::from_str_radix(&name, 16), stored.decoded()) {
                self.announce(payer, history);
            }
        }
        Ok(())
    }
}
