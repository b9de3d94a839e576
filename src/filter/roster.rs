//! A segment's subscriptions as they were written, packed into one string.

use super::compile::SubscriptionIndex;
use crate::collections::{Id, IdVec, widened_hash};
use crate::subscription::{Budgeted, Policy, Subscription};
use crate::tree::Select;
use crate::xpath::{Namespaces, Variables, XPathVersion};
use hashbrown::{HashMap, HashTable};
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

/// From `start` on, the text holds the id, the subscriber if that is not the id, and the XPath.
struct Row {
    start: usize,
    xpath_length: u32,
    namespaces: u32,
    id_length: u8,
    subscriber_length: u8,
    select: Option<Select>,
    version: XPathVersion,
    is_from_file: bool,
}

/// The subscriptions in the order they were added, packed.
#[derive(Default)]
pub(super) struct Roster {
    text: String,
    rows: IdVec<SubscriptionIndex, Row>,
    namespaces: Vec<Namespaces>,
    namespace_ids: HashMap<Namespaces, u32>,
    /// By index. It ends with the last that has any.
    variables: Vec<Variables>,
    /// The same, each with its birth.
    policies: Vec<(Option<Arc<Policy>>, u64)>,
    /// Part of each id's hash, and its index.
    by_id: HashTable<(u32, SubscriptionIndex)>,
    hasher: hashbrown::DefaultHashBuilder,
    /// By index, with the memory that each is charged. It ends with the last that has a payer.
    budgets: Vec<Option<(Budgeted, u32)>>,
    /// What all are charged together.
    pub charged_memory: usize,
    pub suspended: Vec<SubscriptionIndex>,
    /// Sorted when it is first asked for.
    by_subscriber: OnceLock<Vec<SubscriptionIndex>>,
}

impl Roster {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub fn id(&self, index: SubscriptionIndex) -> &str {
        let row = &self.rows[index];
        &self.text[row.start..row.start + usize::from(row.id_length)]
    }

    pub fn subscriber(&self, index: SubscriptionIndex) -> &str {
        let row = &self.rows[index];
        let start = row.start + usize::from(row.id_length);
        if row.subscriber_length == 0 {
            self.id(index)
        } else {
            &self.text[start..start + usize::from(row.subscriber_length)]
        }
    }

    pub fn xpath(&self, index: SubscriptionIndex) -> &str {
        let row = &self.rows[index];
        let start = row.start + usize::from(row.id_length) + usize::from(row.subscriber_length);
        &self.text[start..start + row.xpath_length as usize]
    }

    pub fn select(&self, index: SubscriptionIndex) -> Option<Select> {
        self.rows[index].select
    }

    pub fn version(&self, index: SubscriptionIndex) -> XPathVersion {
        self.rows[index].version
    }

    pub fn is_from_file(&self, index: SubscriptionIndex) -> bool {
        self.rows[index].is_from_file
    }

    pub fn policy(&self, index: SubscriptionIndex) -> &Policy {
        Policy::or_none(self.policies.get(index.index()).and_then(|own| own.0.as_deref()))
    }

    pub fn birth(&self, index: SubscriptionIndex) -> u64 {
        self.policies.get(index.index()).map_or(0, |own| own.1)
    }

    pub fn with_policies(&self) -> impl Iterator<Item = SubscriptionIndex> {
        self.indexes().zip(&self.policies).filter(|(_, own)| own.0.is_some()).map(|(index, _)| index)
    }

    pub fn has_budgets(&self) -> bool {
        !self.budgets.is_empty()
    }

    #[inline]
    pub fn budgeted(&self, index: SubscriptionIndex) -> Option<Budgeted> {
        Some(self.budgets.get(index.index())?.as_ref()?.0)
    }

    pub fn charged_memory_of(&self, index: SubscriptionIndex) -> usize {
        self.budgets.get(index.index()).copied().flatten().map_or(0, |(_, memory)| memory as usize)
    }

    /// The subscriptions in the order of their subscribers' names, from this name on.
    pub fn by_subscriber_from(&self, name: &str) -> &[SubscriptionIndex] {
        let sorted = self.by_subscriber.get_or_init(|| {
            let mut all: Vec<_> = self.indexes().collect();
            all.sort_by_key(|&index| self.subscriber(index));
            all
        });
        &sorted[sorted.partition_point(|&index| self.subscriber(index) < name)..]
    }

    pub fn namespaces(&self, index: SubscriptionIndex) -> &Namespaces {
        &self.namespaces[self.rows[index].namespaces as usize]
    }

    pub fn subscription(&self, index: SubscriptionIndex) -> Subscription {
        let subscription = Subscription::new(self.id(index), self.xpath(index)).with_subscriber(self.subscriber(index));
        Subscription {
            variables: self.variables.get(index.index()).cloned().unwrap_or_default(),
            policy: self.policies.get(index.index()).and_then(|own| own.0.clone()),
            birth: self.birth(index),
            select: self.select(index),
            version: self.version(index),
            is_from_file: self.is_from_file(index),
            budgeted: self.budgeted(index),
            ..subscription.with_namespaces(self.namespaces(index).clone())
        }
    }

    pub fn find(&self, id: &str) -> Option<SubscriptionIndex> {
        let hash = self.hasher.hash_one(id) as u32;
        self.by_id
            .find(widened_hash(hash), |&(known, index)| known == hash && self.id(index) == id)
            .map(|known| known.1)
    }

    pub fn indexes(&self) -> impl Iterator<Item = SubscriptionIndex> + use<> {
        self.rows.ids()
    }

    /// The caller sees to it that the id is new, and that both names are valid and so short.
    pub fn push(&mut self, subscription: &Subscription, charged_memory: u32) -> SubscriptionIndex {
        let namespaces = match self.rows.last().map(|row| row.namespaces) {
            Some(last) if self.namespaces[last as usize].is_same(&subscription.namespaces) => last,
            _ => *self.namespace_ids.entry(subscription.namespaces.clone()).or_insert_with(|| {
                self.namespaces.push(subscription.namespaces.clone());
                self.namespaces.len() as u32 - 1
            }),
        };
        let subscriber = subscription.subscriber.as_deref().unwrap_or_default();
        let index = self.rows.push(Row {
            start: self.text.len(),
            xpath_length: subscription.xpath.len() as u32,
            namespaces,
            id_length: subscription.id.len() as u8,
            subscriber_length: subscriber.len() as u8,
            select: subscription.select,
            version: subscription.version,
            is_from_file: subscription.is_from_file,
        });
        if !subscription.variables.is_empty() {
            self.variables.resize(index.index(), Variables::new());
            self.variables.push(subscription.variables.clone());
        }
        if subscription.policy.is_some() {
            self.policies.resize(index.index(), (None, 0));
            self.policies.push((subscription.policy.clone(), subscription.birth));
        }
        if let Some(budgeted) = subscription.budgeted {
            self.budgets.resize(index.index(), None);
            self.budgets.push(Some((budgeted, charged_memory)));
            self.charged_memory += charged_memory as usize;
            self.suspended.extend(budgeted.suspension.map(|_| index));
        }
        self.text.extend([&subscription.id, subscriber, &subscription.xpath]);
        let hash = self.hasher.hash_one(&*subscription.id) as u32;
        self.by_id.insert_unique(widened_hash(hash), (hash, index), |known| widened_hash(known.0));
        index
    }
}
