//! Subscriptions that were compiled together: their program, and their text.

use super::compile::{Bits, Compiler, Program, spread};
use super::plan::{Plan, PlanKind};
use super::screen::{Screen, ScreenBuilder};
use crate::Limits;
use crate::subscription::{Subscription, SubscriptionError, check_name};
use crate::tree::Select;
use crate::xpath::{self, Expr, Namespaces};
use hashbrown::{HashMap, HashTable};
use std::hash::BuildHasher;
use std::sync::OnceLock;

/// A watcher packs a subscription's index into 30 bits.
const MOST_SUBSCRIPTIONS: usize = 1 << 28;

/// In the table's text stand the id, the subscriber if it is another, and the XPath.
struct Row {
    start: usize,
    xpath_length: u32,
    namespaces: u32,
    id_length: u8,
    subscriber_length: u8,
    select: Option<Select>,
    is_from_file: bool,
}

/// The subscriptions in the order they were added, packed.
#[derive(Default)]
pub(super) struct Table {
    text: String,
    rows: Vec<Row>,
    namespaces: Vec<Namespaces>,
    /// Part of each id's hash, and its index.
    by_id: HashTable<(u32, u32)>,
    hasher: hashbrown::DefaultHashBuilder,
}

impl Table {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub fn id(&self, index: u32) -> &str {
        let row = &self.rows[index as usize];
        &self.text[row.start..row.start + usize::from(row.id_length)]
    }

    pub fn subscriber(&self, index: u32) -> &str {
        let row = &self.rows[index as usize];
        let start = row.start + usize::from(row.id_length);
        if row.subscriber_length == 0 {
            self.id(index)
        } else {
            &self.text[start..start + usize::from(row.subscriber_length)]
        }
    }

    pub fn xpath(&self, index: u32) -> &str {
        let row = &self.rows[index as usize];
        let start = row.start + usize::from(row.id_length) + usize::from(row.subscriber_length);
        &self.text[start..start + row.xpath_length as usize]
    }

    pub fn select(&self, index: u32) -> Option<Select> {
        self.rows[index as usize].select
    }

    pub fn is_from_file(&self, index: u32) -> bool {
        self.rows[index as usize].is_from_file
    }

    fn namespaces(&self, index: u32) -> &Namespaces {
        &self.namespaces[self.rows[index as usize].namespaces as usize]
    }

    pub fn subscription(&self, index: u32) -> Subscription {
        let subscription = Subscription::new(self.id(index), self.xpath(index)).with_subscriber(self.subscriber(index));
        Subscription {
            select: self.select(index),
            is_from_file: self.is_from_file(index),
            ..subscription.with_namespaces(self.namespaces(index).clone())
        }
    }

    pub fn find(&self, id: &str) -> Option<u32> {
        let hash = self.hasher.hash_one(id) as u32;
        self.by_id.find(spread(hash), |&(known, index)| known == hash && self.id(index) == id).map(|known| known.1)
    }
}

pub(super) struct Segment {
    pub program: Program,
    pub table: Table,
    /// A bit for each subscription whose condition in the program is only its guard.
    general: Vec<u32>,
    /// How many have each [`PlanKind`].
    pub plan_counts: [usize; 3],
    pub has_selections: bool,
    pub screen: Option<Screen>,
    /// Syntax trees, made when a subscription first needs the tree of a document.
    parsed: OnceLock<Box<[OnceLock<Box<Expr>>]>>,
}

impl Segment {
    pub fn has_general(&self) -> bool {
        self.plan_counts[PlanKind::General as usize] > 0
    }

    pub fn is_general(&self, index: u32) -> bool {
        let bits = Bits::of(index);
        self.general[bits.word as usize] & bits.mask != 0
    }

    pub fn expr(&self, index: u32, limits: &Limits) -> &Expr {
        let parsed = self.parsed.get_or_init(|| (0..self.table.len()).map(|_| OnceLock::new()).collect());
        parsed[index as usize].get_or_init(|| {
            Box::new(
                xpath::parse(self.table.xpath(index), self.table.namespaces(index), limits)
                    .expect("it was parsed when it was added"),
            )
        })
    }
}

#[derive(Default)]
pub(super) struct SegmentBuilder {
    compiler: Compiler,
    screen: Option<ScreenBuilder>,
    pub table: Table,
    namespace_ids: HashMap<Namespaces, u32>,
    general: Vec<u32>,
    plan_counts: [usize; 3],
}

/// Checks all that can be wrong with one subscription.
pub(crate) fn parse_checked(subscription: &Subscription, limits: &Limits) -> Result<Expr, SubscriptionError> {
    let refuse = |why| SubscriptionError::new("subscription", why);
    check_name("id", &subscription.id).map_err(refuse)?;
    subscription.subscriber.as_deref().map_or(Ok(()), |name| check_name("subscriber", name)).map_err(refuse)?;
    xpath::parse(&subscription.xpath, &subscription.namespaces, limits)
        .map_err(|error| SubscriptionError::in_xpath(&subscription.id, error))
}

impl SegmentBuilder {
    /// For a live filter. Its oldest layer always runs, and so needs no screen.
    pub fn for_a_layer(is_oldest: bool) -> SegmentBuilder {
        SegmentBuilder { screen: (!is_oldest).then(ScreenBuilder::default), ..SegmentBuilder::default() }
    }

    /// The caller sees to it that the id is new. An error leaves the builder as it was.
    pub fn add(&mut self, subscription: &Subscription, limits: &Limits) -> Result<(), SubscriptionError> {
        if self.table.len() == MOST_SUBSCRIPTIONS {
            return Err(SubscriptionError::new(
                &subscription.id,
                format!("a filter has a fixed limit of {MOST_SUBSCRIPTIONS} subscriptions"),
            ));
        }
        let expr = parse_checked(subscription, limits)?;
        let plan = Plan::of(&expr);
        self.compiler.add(&plan.condition);
        self.screen = self.screen.take().and_then(|screen| screen.with(&plan.condition));
        let (index, table) = (self.table.len() as u32, &mut self.table);
        let bits = Bits::of(index);
        self.general.resize(bits.word as usize + 1, 0);
        self.general[bits.word as usize] |= if plan.kind() == PlanKind::General { bits.mask } else { 0 };
        self.plan_counts[plan.kind() as usize] += 1;
        let namespaces = match table.rows.last().map(|row| row.namespaces) {
            Some(last) if table.namespaces[last as usize] == subscription.namespaces => last,
            _ => *self.namespace_ids.entry(subscription.namespaces.clone()).or_insert_with(|| {
                table.namespaces.push(subscription.namespaces.clone());
                table.namespaces.len() as u32 - 1
            }),
        };
        let subscriber = subscription.subscriber.as_deref().unwrap_or_default();
        table.rows.push(Row {
            start: table.text.len(),
            xpath_length: subscription.xpath.len() as u32,
            namespaces,
            id_length: subscription.id.len() as u8,
            subscriber_length: subscriber.len() as u8,
            select: subscription.select,
            is_from_file: subscription.is_from_file,
        });
        table.text.extend([&subscription.id, subscriber, &subscription.xpath]);
        let hash = table.hasher.hash_one(&*subscription.id) as u32;
        table.by_id.insert_unique(spread(hash), (hash, index), |known| spread(known.0));
        Ok(())
    }

    pub fn finish(self) -> Segment {
        Segment {
            program: self.compiler.finish(),
            has_selections: self.table.rows.iter().any(|row| row.select.is_some()),
            screen: self.screen.map(ScreenBuilder::finish),
            table: self.table,
            general: self.general,
            plan_counts: self.plan_counts,
            parsed: OnceLock::new(),
        }
    }
}
