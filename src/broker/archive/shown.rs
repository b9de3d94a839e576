//! A document that a query has found, as the API and the command line show it.

use crate::broker::support::time;
use crate::store::{Record, Routing, Store, StoreError};
use crate::{Format, Select};
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub(crate) struct Shown {
    pub doc: i64,
    /// It stays text, so that a number keeps all its digits.
    pub selected: Box<RawValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matches: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<Vec<String>>,
    #[serde(flatten)]
    pub routing: Routing,
}

impl Shown {
    pub fn of(record: &Record, select: Select, selected: &[String], paths: Vec<String>) -> Shown {
        let selected = RawValue::from_string(select.as_json_text(selected)).expect("what is selected is sound JSON");
        Shown {
            doc: record.id,
            selected,
            paths,
            time: None,
            source: None,
            matches: None,
            format: None,
            headers: BTreeMap::new(),
            subscribers: None,
            routing: Routing::default(),
        }
    }

    /// A subscriber is shown its own matches, and nothing of how the document went to others.
    pub fn with_details(
        mut self,
        store: &Store,
        record: &Record,
        subscriber: Option<&str>,
    ) -> Result<Shown, StoreError> {
        self.matches = Some(store.matches(record, subscriber)?);
        if subscriber.is_none() {
            self.subscribers = Some(store.subscribers(record)?).filter(|_| record.origin.is_some());
            self.routing = record.details.routing.clone();
        }
        let format = Some(record.format()).filter(|&format| format == Format::Json);
        let headers =
            record.message(Vec::new()).headers.shown().into_iter().map(|(name, value)| (name, value.into())).collect();
        Ok(Shown {
            headers,
            time: Some(time::format(record.time)),
            source: Some(record.source.clone()),
            format,
            ..self
        })
    }
}
