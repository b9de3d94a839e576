//! Whether the archive holds what it should.

use crate::store::{Store, StoreError, Writer};
use serde_json::{Value, json};

const GAP_COUNTERS: [&str; 2] = ["gap position", "gap time"];

/// The last time that the log had dropped entries before they were archived. The store remembers it.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    pub position: u64,
    pub time: i64,
}

impl Gap {
    pub fn save(self, writer: &mut Writer) -> Result<(), StoreError> {
        writer.set_counter(GAP_COUNTERS[0], self.position as i64)?;
        writer.set_counter(GAP_COUNTERS[1], self.time)
    }
}

#[derive(Default)]
pub(super) struct Health {
    /// Why archiving or pruning has failed, until it next succeeds.
    pub archiving: Option<String>,
    pub pruning: Option<String>,
    /// The last document that the store would not take.
    pub refusal: Option<String>,
    pub gap: Option<Gap>,
}

impl Health {
    pub fn load(store: &Store) -> Result<Health, StoreError> {
        let [position, time] = GAP_COUNTERS.map(|name| store.counter(name));
        let gap = Gap { position: position? as u64, time: time? };
        Ok(Health { gap: Some(gap).filter(|gap| gap.time > 0), ..Health::default() })
    }

    /// A gap no longer counts once what it lost would have been pruned.
    pub fn describe(&self, not_before: Option<i64>) -> Value {
        let gap = self.gap.filter(|gap| Some(gap.time) >= not_before);
        let lost = gap.map(|Gap { position, time }| {
            format!(
                "entries up to {position} had left the log unarchived, as found at {}",
                crate::broker::support::time::format(time)
            )
        });
        let (state, error) = match (self.archiving.clone().or(self.pruning.clone()), lost.or(self.refusal.clone())) {
            (failure @ Some(_), _) => ("failing", failure),
            (None, loss @ Some(_)) => ("incomplete", loss),
            (None, None) => ("ok", None),
        };
        json!({"state": state, "error": error, "gap": gap.map(|gap| gap.position)})
    }
}
