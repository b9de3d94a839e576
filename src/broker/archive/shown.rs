//! A document that a query has found, as the API and the command line show it.

use crate::broker::support::time;
use crate::store::Record;
use crate::{Format, Select};
use serde::Serialize;
use serde_json::value::RawValue;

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
}

impl Shown {
    pub fn of(record: &Record, select: Select, selected: &[String], paths: Vec<String>) -> Shown {
        let selected = RawValue::from_string(select.as_json_text(selected)).expect("what is selected is sound JSON");
        Shown { doc: record.id, selected, paths, time: None, source: None, matches: None, format: None }
    }

    pub fn with_details(self, record: &Record) -> Shown {
        let format = Some(record.format()).filter(|&format| format == Format::Json);
        Shown { time: Some(time::format(record.time)), source: Some(record.source.clone()), format, ..self }
    }
}
