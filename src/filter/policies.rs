//! The policies of a segment's subscriptions, in the form in which documents are held against them.

use super::compile::SubscriptionIndex;
use super::roster::Roster;
use crate::Limits;
use crate::collections::Id;
use crate::plan::normalized;
use crate::subscription::{Subscription, SubscriptionError, Times};
use crate::xpath::{Expr, XPathVersion, parse_as};
use hashbrown::HashMap;
use std::sync::Arc;

/// The XPath of a `key` or a `when_changed`. Equal ones are shared, and so evaluated once for a document.
pub(super) type Reading = Arc<(Expr, XPathVersion)>;

#[derive(Default)]
pub(super) struct Terms {
    pub times: Times,
    /// The key and the state, if it drops repeats.
    pub readings: Option<[Option<Reading>; 2]>,
}

/// A group's name, and its payer if a subscribe token made it.
pub(super) type GroupName = (Option<u64>, Box<str>);

/// A subscription's group among those of its segment, and its rank. Of two in a group, the lower rank wins.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub group: u32,
    pub rank: u32,
}

#[derive(Default)]
pub(super) struct Policies {
    /// These two are by index, and end with the last that has any.
    terms: Vec<Option<Box<Terms>>>,
    standings: Vec<Option<Standing>>,
    pub groups: Vec<GroupName>,
    /// The soonest first.
    pub expiries: Vec<(i64, SubscriptionIndex)>,
    pub remembers: bool,
    readings: HashMap<(XPathVersion, String), Reading>,
}

impl Policies {
    /// Checks a subscription's policy.
    pub fn compile(&mut self, subscription: &Subscription, limits: &Limits) -> Result<Terms, SubscriptionError> {
        let Subscription { id, namespaces, variables, version, policy: Some(policy), .. } = subscription else {
            return Ok(Terms::default());
        };
        let times = policy.times().map_err(|why| SubscriptionError::new(id, why))?;
        let [key, state] = policy.xpaths().map(|(name, xpath)| {
            let parsed = xpath.map(|xpath| parse_as(*version, xpath, namespaces, variables, limits)).transpose();
            let parsed = parsed.map_err(|why| SubscriptionError::new(id, format!("{name}: {why}")))?;
            Ok(parsed.map(|parsed| {
                let shared = self.readings.entry((*version, format!("{:#}", parsed.expr)));
                shared.or_insert_with(|| Arc::new((normalized(parsed.expr, limits), *version))).clone()
            }))
        });
        Ok(Terms { times, readings: Some([key?, state?]).filter(|_| policy.remembers()) })
    }

    pub fn push(&mut self, index: SubscriptionIndex, terms: Terms) {
        self.remembers |= terms.readings.is_some();
        self.expiries.extend(terms.times.expires.map(|time| (time, index)));
        if terms.readings.is_some() || terms.times.expires.is_some() {
            self.terms.resize_with(index.index(), || None);
            self.terms.push(Some(Box::new(terms)));
        }
    }

    pub fn finish(mut self, roster: &Roster) -> Policies {
        self.readings = HashMap::new();
        self.expiries.sort_unstable();
        let mut members: Vec<_> =
            roster.with_policies().filter(|&index| roster.policy(index).group.is_some()).collect();
        self.standings = vec![None; members.last().map_or(0, |last| last.index() + 1)];
        members.sort_unstable_by_key(|&index| precedence(roster, index));
        let mut numbers = HashMap::new();
        for (index, rank) in members.into_iter().zip(0..) {
            let name = (roster.budgeted(index).map(|it| it.payer), roster.policy(index).group.as_deref().unwrap_or(""));
            let group = *numbers.entry(name).or_insert_with(|| {
                self.groups.push((name.0, name.1.into()));
                self.groups.len() as u32 - 1
            });
            self.standings[index.index()] = Some(Standing { group, rank });
        }
        self
    }

    /// Whether any subscription expires or drops repeats.
    pub fn has_terms(&self) -> bool {
        !self.terms.is_empty()
    }

    #[inline]
    pub fn terms(&self, index: SubscriptionIndex) -> Option<&Terms> {
        self.terms.get(index.index())?.as_deref()
    }

    #[inline]
    pub fn standing(&self, index: SubscriptionIndex) -> Option<Standing> {
        *self.standings.get(index.index())?
    }

    pub fn has_expired(&self, index: SubscriptionIndex, now: impl FnOnce() -> i64) -> bool {
        self.terms(index).and_then(|terms| terms.times.expires).is_some_and(|time| time <= now())
    }
}

/// Of two in a group, the lesser wins.
pub(super) fn precedence(roster: &Roster, index: SubscriptionIndex) -> (std::cmp::Reverse<i64>, &str) {
    (std::cmp::Reverse(roster.policy(index).priority), roster.id(index))
}

/// Milliseconds since 1970.
pub(super) fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}
