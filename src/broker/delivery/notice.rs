//! What a subscriber is told when it has passed its budget.

use crate::broker::support::time;
use crate::subscription::Excess;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::VecDeque;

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
    pub fn add(&mut self, notice: Notice) {
        self.append(History { total: 1, notices: [notice].into() });
    }

    pub fn append(&mut self, later: History) {
        self.total += later.total;
        self.notices.extend(later.notices);
        self.notices.drain(..self.notices.len().saturating_sub(MOST_NOTICES));
    }

    /// Those that came after the first `seen`, as far as they are kept.
    pub fn after(&self, seen: u64) -> impl Iterator<Item = &Notice> {
        self.notices.iter().rev().take(self.total.saturating_sub(seen) as usize).rev()
    }
}
