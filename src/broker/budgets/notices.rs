//! Telling a subscriber that it has passed its budget.
//!
//! Notices are no deliveries, so they stay out of the log. A payer's latest are kept in a record,
//! which its status shows and its event streams follow.

use crate::broker::backend::{Records, StorageError, encode};
use crate::broker::delivery::History;
use crate::lock;
use hashbrown::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

const KIND: &str = "budget";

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
