//! The JSON in which every back end keeps records and subscriptions.

use super::{Result, StorageError};
use crate::subscription::Fields;
use crate::{Namespaces, Select, Subscription};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The version of the JSON in records and in stored subscriptions.
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    #[serde(default)]
    format: u32,
    #[serde(flatten)]
    value: T,
}

pub(in crate::broker) fn encode(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(&Versioned { format: FORMAT, value }).expect("records are maps with string keys").into()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match serde_json::from_slice::<Versioned<T>>(bytes) {
        Ok(Versioned { format: ..=FORMAT, value }) => Ok(value),
        Ok(Versioned { format, .. }) => {
            Err(StorageError::unavailable(format!("a record has format {format}, which is newer than this program's")))
        }
        Err(error) => Err(StorageError::unavailable(format!("a record cannot be read: {error}"))),
    }
}

/// A subscription as back ends keep it.
#[derive(Serialize, Deserialize)]
pub(in crate::broker) struct StoredSubscription {
    xpath: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    namespaces: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subscriber: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    select: Option<Select>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    file: bool,
}

impl StoredSubscription {
    pub fn of(subscription: &Subscription) -> StoredSubscription {
        let Subscription { xpath, subscriber, select, is_from_file: file, namespaces, .. } = subscription.clone();
        let namespaces = namespaces.iter().map(|(prefix, uri)| (prefix.into(), uri.into())).collect();
        StoredSubscription { xpath, namespaces, subscriber, select, file }
    }

    /// Names the subscriber even where it is the subscription's own id, which is otherwise left out.
    pub fn with_subscriber(self, name: &str) -> StoredSubscription {
        StoredSubscription { subscriber: Some(name.into()), ..self }
    }

    pub fn into_subscription(self, id: String) -> Subscription {
        let StoredSubscription { xpath, namespaces, subscriber, select, file } = self;
        let fields = Fields { id: None, xpath, namespaces, subscriber, select, since: None };
        Subscription { is_from_file: file, ..fields.into_subscription(id, &Namespaces::new()) }
    }
}
