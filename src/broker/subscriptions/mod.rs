//! Changing and listing subscriptions, for the HTTP API and the NATS one alike.

mod connections;
mod listing;
mod loading;
mod quota;
mod upkeep;

pub(super) use connections::ConnectionGuard;
pub(super) use listing::Listing;
pub(super) use loading::Bulk;
pub(super) use quota::entries_of;

use super::access::{Caller, Denied};
use super::archive::{self, Archive};
use super::backend::{Backend, Change, Lifetime, Log, Records, StoredSubscription, SubscriptionStore};
use super::catch_up::{self, CatchUp, Sieve};
use super::error::{Error, Result};
use super::owners::{CONNECTION_PREFIX, payer_of};
use super::router::Router;
use super::settings::Config;
use super::support::{Panicked, blocking, short_hash, time};
use super::turns::{Turn, Turns, on_the_side};
use crate::subscription::{Budgeted, Defaults, Fields, SourceFile};
use crate::{Filter, FilterBuilder, Limits, Subscription, SubscriptionError};
use quota::{Claims, from_a_file};
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;

/// The subscriptions in the files and in the config. `None` if no file is named.
pub(super) fn from_files(config: &Config) -> Result<Option<Filter>, SubscriptionError> {
    let mut builder = FilterBuilder::with_limits(config.limits.clone());
    add_files(config, &mut builder, &mut Err)?;
    builder.warnings().for_each(|warning| tracing::warn!("{warning}"));
    Ok((!config.settings.subscriptions.is_empty() || config.settings.config.is_some()).then(|| builder.build()))
}

/// It goes on after each error for which `report` returns `Ok`.
pub(crate) fn add_files(
    config: &Config,
    builder: &mut FilterBuilder,
    report: &mut dyn FnMut(SubscriptionError) -> Result<(), SubscriptionError>,
) -> Result<(), SubscriptionError> {
    builder.set_files_version(config.defaults.version);
    builder.set_files_variables(config.defaults.variables.clone());
    let mut add = |builder: &mut FilterBuilder, file: SourceFile| {
        let mut mark = |subscription| unreserved(Subscription { is_from_file: true, ..subscription });
        builder.add_file(&file, &config.defaults.namespaces, &mut mark, report)
    };
    for path in &config.settings.subscriptions {
        builder.files_in(path)?.iter().try_for_each(|path| add(builder, SourceFile::read(path)?))?;
    }
    config.settings.config.iter().try_for_each(|path| add(builder, SourceFile::read(path)?.into_config()))
}

/// What a request asks of the subscription that it would replace or delete.
pub(super) enum Expected {
    Anything,
    Nothing,
    /// It has one of these entity tags, or with `*` any.
    Tagged(String),
}

impl Expected {
    fn check(&self, id: &str, earlier: Option<&Subscription>) -> Result<()> {
        let is_among = |tags: &str, own: String| tags.split(',').any(|tag| tag.trim() == "*" || tag.trim() == own);
        match self {
            Expected::Nothing if earlier.is_some() => Err(Error::Exists(id.into())),
            Expected::Tagged(tags) if !earlier.is_some_and(|it| is_among(tags, tag_of(it))) => {
                Err(Error::Stale(id.into()))
            }
            _ => Ok(()),
        }
    }
}

/// Its entity tag, with the quotes.
pub(super) fn tag_of(subscription: &Subscription) -> String {
    format!("\"{}\"", short_hash(subscription.to_fields().to_string().as_bytes()))
}

/// One that drops repeats goes on with the memory of the one that it replaces. Any other starts without.
fn born(subscription: Subscription, current: &Filter) -> Subscription {
    let earlier = current.entry(subscription.id()).map(|earlier| earlier.birth()).filter(|&birth| birth != 0);
    let birth = subscription.policy().remembers().then(|| earlier.unwrap_or_else(|| fastrand::u64(1..1 << 53)));
    Subscription { birth: birth.unwrap_or(0), examples: None, ..subscription }
}

fn unreserved(subscription: Subscription) -> Result<Subscription, SubscriptionError> {
    match [subscription.id(), subscription.subscriber()].iter().any(|name| name.starts_with(CONNECTION_PREFIX)) {
        true => Err(SubscriptionError::new(
            subscription.id(),
            format!("names that begin with {CONNECTION_PREFIX} are reserved"),
        )),
        false => Ok(subscription),
    }
}

pub(super) struct Subscriptions {
    router: Arc<Router>,
    store: Arc<dyn SubscriptionStore>,
    log: Arc<dyn Log>,
    records: Arc<dyn Records>,
    archive: Option<Arc<Archive>>,
    /// Empty unless there can be other workers.
    worker: String,
    defaults: Defaults,
    limits: Limits,
    stopping: CancellationToken,
    /// A subscriber holds its one turn from the check of a change until that is made, so that two
    /// changes cannot together pass its quota.
    changes: Turns,
    claims: Arc<Claims>,
    catching_up: Arc<Mutex<()>>,
    times_read_at: std::sync::Mutex<Option<i64>>,
}

impl Subscriptions {
    pub fn new(
        config: &Config,
        router: Arc<Router>,
        backend: &Backend,
        archive: Option<Arc<Archive>>,
        stopping: CancellationToken,
    ) -> Subscriptions {
        Subscriptions {
            router,
            store: backend.subscriptions.clone(),
            log: backend.log.clone(),
            records: backend.records.clone(),
            archive,
            worker: backend.records.worker().unwrap_or_default().into(),
            defaults: config.defaults.clone(),
            limits: config.limits.clone(),
            stopping,
            changes: Turns::new(1),
            claims: Arc::default(),
            catching_up: Arc::default(),
            times_read_at: Default::default(),
        }
    }

    async fn change(&self, put: Option<Filter>, delete: Vec<String>, lifetime: Lifetime) -> Result<()> {
        Ok(self.store.change(Change { put, delete, lifetime }).await?)
    }

    /// Brings this process's filter up to every change acknowledged so far, on any worker.
    pub async fn sync(&self) -> Result<()> {
        Ok(self.store.sync().await?)
    }

    /// Refuses `files` if one of their ids was made through the API, as far as this process knows.
    pub async fn check_files(&self, files: Filter) -> Result<()> {
        let current = self.router.live.snapshot();
        let find = move || {
            let taken = current.entries().find(|entry| !entry.is_from_file() && files.entry(entry.id()).is_some());
            taken.map(|entry| entry.id().to_owned())
        };
        blocking(find).await?.map_or(Ok(()), |id| {
            Err(Error::Conflict(format!(
                "the id {id} is in a file and was also made through the API; rename one, or delete that one"
            )))
        })
    }

    /// Makes `files` the subscriptions that come from files.
    pub async fn install_files(&self, files: Filter) -> Result<()> {
        self.store.sync().await?;
        self.check_files(files.clone()).await?;
        let (current, new) = (self.router.live.snapshot(), files.clone());
        let delete = blocking(move || {
            let gone = current.entries().filter(|entry| entry.is_from_file() && new.entry(entry.id()).is_none());
            gone.map(|entry| entry.id().into()).collect()
        });
        self.change(Some(files), delete.await?, Lifetime::File).await
    }

    pub fn describe(&self, subscription: &Subscription) -> Value {
        let stored = StoredSubscription::shown(subscription);
        let mut description = json!({"id": subscription.id()});
        for part in [json!(stored), json!(subscription.policy())] {
            part.as_object().into_iter().flatten().for_each(|(name, value)| description[name] = value.clone());
        }
        let used = self.router.usage.of(subscription.id());
        description["matches"] = used.matches.into();
        if subscription.policy().remembers() {
            description["repeats"] = used.repeats.into();
        }
        description["last_matched"] = used.last_matched.map(time::format).into();
        description
    }

    /// The answer to a request that has put the subscription: its description, and any warnings.
    pub async fn confirm(&self, caller: &Caller, subscription: Subscription) -> Result<Value> {
        let mut description = self.describe(&subscription);
        let limits = self.limits.clone();
        let parse = move || {
            let parsed = subscription.parse(&limits);
            parsed.map(|parsed| parsed.warnings).unwrap_or_default()
        };
        let warnings = if *caller == Caller::Admin { parse() } else { on_the_side(parse).await? };
        if !warnings.is_empty() {
            description["warnings"] = json!(warnings);
        }
        Ok(description)
    }

    /// Another subscriber's subscription is reported as absent, so that a caller cannot probe for ids.
    pub async fn get(&self, caller: &Caller, id: &str) -> Result<Subscription> {
        let own = caller.confinement()?;
        self.store.sync().await?;
        let found = self.router.live.snapshot().get(id).filter(|found| own.is_none_or(|own| own == found.subscriber()));
        found
            .filter(|_| !id.starts_with(CONNECTION_PREFIX))
            .ok_or_else(|| Error::NotFound(format!("there is no subscription {id}")))
    }

    /// Returns the subscription, and whether it is new.
    pub async fn subscribe(
        &self,
        caller: &Caller,
        id: &str,
        mut fields: Fields,
        expected: Expected,
    ) -> Result<(Subscription, bool)> {
        if fields.id.as_ref().is_some_and(|other| other != id) {
            return Err(Error::Invalid("the id in the body is not the one in the path".into()));
        }
        fields.subscriber = fields.subscriber.or(caller.confinement()?.map(str::to_owned));
        let since = fields
            .since
            .take()
            .map(|since| time::parse(&since).map_err(|why| Error::Invalid(format!("since: {why}"))))
            .transpose()?;
        let subscription = unreserved(fields.into_subscription(id.into(), &self.defaults))?;
        self.store.sync().await?;
        let subscription = born(as_made_by(caller, subscription), &self.router.live.snapshot());
        if since.is_some() && caller.confinement()?.is_some() {
            return Err(Denied::CatchUp.into());
        }
        let (filter, turn) = self.compile(caller, subscription.clone()).await?;
        let since = match since {
            Some(since) => Some((since, self.catching_up.clone().lock_owned().await)),
            None => None,
        };
        let claim = self.claims.take(vec![id.into()]).await;
        self.authorize(caller, &filter, &[]).await?;
        let earlier = self.router.live.snapshot().get(id);
        expected.check(id, earlier.as_ref())?;
        let change = Change { put: Some(filter), delete: Vec::new(), lifetime: Lifetime::Stored };
        match since {
            Some(since) if earlier.as_ref() != Some(&subscription) => {
                self.catch_up(subscription.clone(), since, Some(change)).await?;
            }
            Some(since) if catch_up::is_unfinished(&*self.records, id).await? => {
                self.catch_up(subscription.clone(), since, None).await?;
            }
            _ if let (Expected::Tagged(_), Some(earlier)) = (&expected, &earlier) => {
                self.exchange(earlier.clone(), Some(subscription.clone()), (turn, claim)).await?;
            }
            _ => drop(self.see_through(change, (turn, claim)).await?),
        }
        Ok((subscription, earlier.is_none()))
    }

    async fn catch_up(
        &self,
        subscription: Subscription,
        (since, turn): (i64, OwnedMutexGuard<()>),
        change: Option<Change>,
    ) -> Result<()> {
        let Some(archive) = self.archive.clone() else {
            return Err(Error::Invalid(format!("\"since\" needs an archive: {}", archive::absent())));
        };
        let (own, current) = (subscription.clone(), self.router.live.snapshot());
        let sieve = blocking(move || Sieve::of(&own, &current)).await??;
        let catch_up = CatchUp {
            sieve: sieve.map(|sieve| Arc::new(sieve.into())),
            archive,
            log: self.log.clone(),
            records: self.records.clone(),
            store: self.store.clone(),
            restrictions: self.router.restrictions.clone(),
            limits: self.limits.clone(),
            subscription,
            _turn: turn,
        };
        catch_up.run(since, change).await
    }

    /// Returns the subscription by itself as a filter, and the caller's turn to make a change.
    async fn compile(&self, caller: &Caller, subscription: Subscription) -> Result<(Filter, Turn)> {
        let turn = self.changes.take(caller).await;
        let mut builder = self.router.live.builder();
        Ok(compile_for(caller, move || builder.add(subscription).map(|()| (builder.build(), turn))).await??)
    }

    /// Refuses what the caller may not put.
    async fn authorize(&self, caller: &Caller, additions: &Filter, removals: &[String]) -> Result<()> {
        self.store.sync().await?;
        let (current, memory) = (self.router.live.snapshot(), self.router.budgets.memory());
        let is_quick = additions.len() == 1 && *caller == Caller::Admin;
        let (caller, additions, removals) = (caller.clone(), additions.clone(), removals.to_vec());
        let check = move || quota::check(&caller, &current, (&additions, &removals), memory);
        if is_quick { check() } else { blocking(check).await? }
    }

    /// Makes a change, and keeps `held` until it is made, even if the client leaves before.
    async fn see_through<T: Send + 'static>(&self, change: Change, held: T) -> Result<T> {
        let store = self.store.clone();
        Ok(tokio::spawn(async move { store.change(change).await.map(|()| held) }).await.map_err(|_| Panicked)??)
    }

    /// The same for a change that fails if another worker has changed the subscription meanwhile.
    async fn exchange(&self, old: Subscription, new: Option<Subscription>, held: impl Send + 'static) -> Result<()> {
        let (store, id) = (self.store.clone(), old.id().to_owned());
        let made = tokio::spawn(async move { (store.exchange(vec![(old, new)]).await, held).0 });
        if made.await.map_err(|_| Panicked)?? == 0 { Err(Error::Stale(id)) } else { Ok(()) }
    }

    pub async fn unsubscribe(&self, caller: &Caller, id: &str, expected: Expected) -> Result<()> {
        let subscription = self.get(caller, id).await?;
        if subscription.is_from_file {
            return Err(from_a_file(id));
        }
        expected.check(id, Some(&subscription))?;
        match expected {
            Expected::Tagged(_) => self.exchange(subscription, None, ()).await,
            _ => self.change(None, vec![id.into()], Lifetime::Stored).await,
        }
    }
}

/// What a subscribe token makes is charged to its subscriber's budget.
fn as_made_by(caller: &Caller, subscription: Subscription) -> Subscription {
    let Caller::Subscriber { name, .. } = caller else { return subscription };
    Subscription { budgeted: Some(Budgeted { payer: payer_of(name), suspension: None }), ..subscription }
}

/// A subscribe token's XPaths can be slow to compile, so that work gives way to publishing.
async fn compile_for<T: Send + 'static>(
    caller: &Caller,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Panicked> {
    if *caller == Caller::Admin { blocking(work).await } else { on_the_side(work).await }
}
