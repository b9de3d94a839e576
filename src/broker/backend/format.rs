//! The JSON in which every back end keeps records and subscriptions.

use super::{Result, StorageError};
use crate::broker::owners::payer_of;
use crate::subscription::{Budgeted, Defaults, Excess, Fields};
use crate::{Policy, Select, Subscription, Variables, XPathVersion};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::num::NonZeroU64;

/// The version of the JSON in records and in stored subscriptions.
const FORMAT: u32 = 1;
/// A subscriber whose webhook has batches or headers has this version.
const EXTENDED_FORMAT: u32 = 2;
/// A subscription in XPath 3.1, or one that selects JSON, has this version instead. A program that
/// knows only the first refuses it, where it would otherwise take it for XPath 1.0.
const TYPED_SUBSCRIPTION_FORMAT: u32 = 2;
/// A subscription that has variables has this version.
const VARIABLES_FORMAT: u32 = 3;
/// One that has a policy, or selects snippets, has this version.
const POLICY_FORMAT: u32 = 4;

#[derive(Deserialize)]
struct Version {
    #[serde(default)]
    format: u32,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    value: T,
}

pub(in crate::broker) fn encode(value: &impl Serialize) -> Bytes {
    encode_as(FORMAT, value)
}

pub(in crate::broker) fn encode_extended(value: &impl Serialize) -> Bytes {
    encode_as(EXTENDED_FORMAT, value)
}

fn encode_as(format: u32, value: &impl Serialize) -> Bytes {
    serde_json::to_vec(&Versioned { format, value }).expect("records are maps with string keys").into()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode_up_to(EXTENDED_FORMAT, bytes)
}

fn decode_up_to<T: DeserializeOwned>(newest: u32, bytes: &[u8]) -> Result<T> {
    let unreadable = |error| StorageError::unavailable(format!("a record cannot be read: {error}"));
    match serde_json::from_slice::<Version>(bytes).map_err(unreadable)?.format {
        format if format <= newest => serde_json::from_slice(bytes).map_err(unreadable),
        format => {
            Err(StorageError::unavailable(format!("a record has format {format}, which is newer than this program's")))
        }
    }
}

/// A subscription as back ends keep it.
#[derive(Serialize, Deserialize)]
pub(in crate::broker) struct StoredSubscription {
    xpath: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    namespaces: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Variables::is_empty")]
    variables: Variables,
    #[serde(skip_serializing_if = "Option::is_none")]
    subscriber: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    select: Option<Select>,
    /// Left out for XPath 1.0.
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<XPathVersion>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    file: bool,
    /// Whether a subscribe token made it. A program that does not know these two runs it without a budget.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    budgeted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    suspended: Option<Excess>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    policy: Option<Policy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    birth: Option<NonZeroU64>,
}

impl StoredSubscription {
    pub fn of(subscription: &Subscription) -> StoredSubscription {
        let Subscription {
            xpath,
            subscriber,
            select,
            is_from_file: file,
            namespaces,
            variables,
            version,
            budgeted,
            ..
        } = subscription.clone();
        let namespaces = namespaces.iter().map(|(prefix, uri)| (prefix.into(), uri.into())).collect();
        let version = Some(version).filter(|&version| version != XPathVersion::V1_0);
        let (budgeted, suspended) = (budgeted.is_some(), budgeted.and_then(|budgeted| budgeted.suspension));
        let (policy, birth) = (subscription.policy.as_deref().cloned(), NonZeroU64::new(subscription.birth));
        StoredSubscription {
            xpath,
            namespaces,
            variables,
            subscriber,
            select,
            version,
            file,
            budgeted,
            suspended,
            policy,
            birth,
        }
    }

    pub fn encode(&self) -> Bytes {
        if self.policy.is_some() || self.select == Some(Select::Snippets) {
            return encode_as(POLICY_FORMAT, self);
        }
        let is_typed = self.version.is_some() || self.select == Some(Select::Json);
        let plain = if is_typed { TYPED_SUBSCRIPTION_FORMAT } else { FORMAT };
        encode_as(if self.variables.is_empty() { plain } else { VARIABLES_FORMAT }, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<StoredSubscription> {
        decode_up_to(POLICY_FORMAT, bytes)
    }

    /// As the API shows it, but for its policy. It names the subscriber even where that is the subscription's own id.
    pub fn shown(subscription: &Subscription) -> StoredSubscription {
        let subscriber = Some(subscription.subscriber().into());
        StoredSubscription {
            subscriber,
            budgeted: false,
            policy: None,
            birth: None,
            ..StoredSubscription::of(subscription)
        }
    }

    pub fn into_subscription(self, id: String) -> Subscription {
        let StoredSubscription {
            xpath,
            namespaces,
            variables,
            subscriber,
            select,
            version,
            file,
            budgeted,
            suspended,
            policy,
            birth,
        } = self;
        let payer = || payer_of(subscriber.as_deref().unwrap_or(&id));
        let budgeted = budgeted.then(|| Budgeted { payer: payer(), suspension: suspended });
        let fields = Fields { xpath, namespaces, variables, subscriber, select, version, ..Fields::default() };
        let plain = fields.into_subscription(id, &Defaults::default()).with_policy(policy.unwrap_or_default());
        Subscription { is_from_file: file, budgeted, birth: birth.map_or(0, u64::from), ..plain }
    }
}

/// Whether stored bytes are those of this subscription.
pub(super) fn is_stored_as(subscription: &Subscription, bytes: &[u8]) -> bool {
    StoredSubscription::decode(bytes)
        .is_ok_and(|stored| stored.into_subscription(subscription.id().into()) == *subscription)
}
