//! Starting a subscription in the past: its matches in the archive are delivered again, and live
//! ones follow, with none skipped or doubled.

use super::archive::Archive;
use super::backend::{Change, Log, Records, SubscriptionStore, encode};
use super::delivery::selection;
use super::delivery::{Delivery, Entry};
use super::error::Result;
use super::router::Restrictions;
use super::support::Panicked;
use crate::filter::Repeats;
use crate::input::Message;
use crate::store::{Found, Query, Question, Scope, Store};
use crate::{Filter, FilterBuilder, Limits, Matcher, Subscription, lock};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::OwnedMutexGuard;

/// A page of replayed entries ends with the one that takes it past this.
const REPLAY_BYTES: usize = 4 << 20;
/// How long to wait for an archive that is behind the log.
const PATIENCE: Duration = Duration::from_secs(60);
/// Each of these rounds replays what was published during the one before, so little is left for
/// the round that holds publishing back.
const ROUNDS_WHILE_PUBLISHING: usize = 2;

pub(super) struct CatchUp {
    pub archive: Arc<Archive>,
    pub log: Arc<dyn Log>,
    pub records: Arc<dyn Records>,
    pub store: Arc<dyn SubscriptionStore>,
    pub restrictions: Arc<Restrictions>,
    pub limits: Limits,
    pub subscription: Subscription,
    pub sieve: Option<Arc<Mutex<Sieve>>>,
    /// One runs at a time, so that a client's retry does not replay beside its first try.
    pub _turn: OwnedMutexGuard<()>,
}

/// Holds the archived matches of a subscription against its policy: the present rules of its group, and the repeats
/// among them by the times at which they came.
pub(super) struct Sieve {
    matcher: Matcher,
    repeats: Repeats,
}

impl Sieve {
    /// `None` if it has no policy.
    pub fn of(subscription: &Subscription, current: &Filter) -> Result<Option<Sieve>> {
        let Some(policy) = &subscription.policy else { return Ok(None) };
        let mut builder = FilterBuilder::with_limits(current.limits().clone());
        let rivals = current.entries().filter(|it| policy.group.is_some() && it.policy().group == policy.group);
        for rival in rivals.filter(|rival| rival.id() != subscription.id() && rival.budgeted().is_none()) {
            builder.add(Subscription { select: None, ..rival.subscription() })?;
        }
        builder.add(Subscription { select: None, ..subscription.clone() })?;
        Ok(Some(Sieve { matcher: builder.build().matcher(), repeats: Repeats::default() }))
    }

    fn admits(&mut self, id: &str, document: &Message, time: i64) -> bool {
        self.matcher.match_within(Default::default(), document.accepted_document()).is_ok_and(|matches| {
            let mut own = matches.occasions().filter(|(member, _)| member.id() == id);
            matches.ids().any(|other| other == id) && own.all(|(_, occasion)| self.repeats.admits(id, occasion, time))
        })
    }
}

/// The record that exists from just before a subscription is made until its replay is complete.
fn unfinished(id: &str) -> String {
    format!("catch-up.{id}")
}

/// Whether a subscription was made, but its replay failed afterwards.
pub(super) async fn is_unfinished(records: &dyn Records, id: &str) -> Result<bool> {
    Ok(records.get(unfinished(id)).await?.value.is_some())
}

impl CatchUp {
    /// Delivers the archived matches from the time `since` on, and makes the change that adds the subscription.
    /// Without a change, it completes the replay of a subscription that is already there.
    pub async fn run(self, since: i64, change: Option<Change>) -> Result<()> {
        // In a task, so that a client who leaves does not leave it half done.
        tokio::spawn(self.replay_and_subscribe(since, change)).await.map_err(|_| Panicked)?
    }

    async fn replay_and_subscribe(self, since: i64, change: Option<Change>) -> Result<()> {
        let mut scope = Scope { since: Some(since), ..Scope::default() };
        let key = unfinished(self.subscription.id());
        if let Some(change) = change {
            for _ in 0..ROUNDS_WHILE_PUBLISHING {
                self.wait_for_archive().await?;
                self.replay(&mut scope, None).await?;
            }
            self.records.write(key.clone(), Some(encode(&serde_json::Map::new())), None).await?;
            let _held = self.log.hold().await;
            self.wait_for_archive().await?;
            self.replay(&mut scope, None).await?;
            self.store.change(change).await?;
        }

        // Other workers were not held back, and may have filtered documents without the subscription.
        self.wait_for_archive().await?;
        let end = self.archive.read(|store| Ok(store.end_position()?)).await?;
        // On NATS a document's deliveries reach the archive one by one. Whether the subscription
        // got it live is known only when all of them have.
        self.wait_for_archive().await?;
        self.replay(&mut scope, Some(end)).await?;
        Ok(self.records.write(key, None, None).await.map(drop)?)
    }

    /// Waits until every document accepted so far is archived.
    async fn wait_for_archive(&self) -> Result<()> {
        Ok(self.archive.reach(self.log.settled_head().await?, PATIENCE).await?)
    }

    /// Replays what is in scope, and moves the scope past it. With `live_until`, only up to that
    /// position, and only what the subscription did not get live or from an earlier replay.
    async fn replay(&self, scope: &mut Scope, live_until: Option<i64>) -> Result<()> {
        loop {
            let subscription = self.subscription.clone();
            let from = scope.clone();
            let limits = self.limits.clone();
            let sieve = self.sieve.clone();
            let read =
                move |store: &Store| replay_page(store, (&subscription, sieve.as_deref()), &from, live_until, &limits);
            let Page { entries, next, is_last } = self.archive.read(read).await?;
            scope.from_position = next;
            let entries = self.restrictions.sift(entries).await?;
            if !entries.is_empty() {
                self.log.replay(entries).await?;
            }
            if is_last {
                return Ok(());
            }
        }
    }
}

struct Page {
    entries: Vec<Entry>,
    /// The position in the store at which the next page begins.
    next: i64,
    is_last: bool,
}

fn replay_page(
    store: &Store,
    (subscription, sieve): (&Subscription, Option<&Mutex<Sieve>>),
    scope: &Scope,
    live_until: Option<i64>,
    limits: &Limits,
) -> Result<Page> {
    let expr = subscription.parse(limits)?.expr;
    let mut entries = Vec::new();
    let mut position = scope.from_position;
    let mut bytes = 0;
    let end = store.end_position()?;
    let mut visit = |store: &Store, Found { record, selected, .. }: Found| {
        position = record.next_position();
        let id = subscription.id().to_owned();
        let subscriber = subscription.subscriber();
        if live_until.is_some_and(|end| position > end) {
            return Ok(false);
        }
        if live_until.is_some() && store.matches(&record, Some(subscriber))?.contains(&id) {
            return Ok(true);
        }
        let document = store.message(&record)?;
        if sieve.is_some_and(|sieve| !lock(sieve).admits(&id, &document, record.time)) {
            return Ok(true);
        }
        bytes += document.bytes.len() + selected.iter().map(String::len).sum::<usize>() + size_of::<Entry>();
        let selected = subscription
            .select()
            .and_then(|select| selection(&id, select.as_json_text(&selected)))
            .into_iter()
            .collect();
        let deliveries =
            vec![Delivery { subscriber: subscriber.into(), matches: vec![id], selected, ..Delivery::default() }];
        entries.push(Entry {
            position: 0,
            id: record.id as u64,
            origin: record.origin,
            time: record.time,
            document,
            deliveries,
        });
        Ok(bytes < REPLAY_BYTES)
    };
    store.query(
        &Query { question: Question::XPath(&expr), select: subscription.select(), scope, limits },
        Some(&mut visit),
    )?;
    let is_last = bytes < REPLAY_BYTES;
    Ok(Page { entries, next: if is_last { position.max(end) } else { position }, is_last })
}
