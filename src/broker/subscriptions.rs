//! Changing and listing subscriptions, for the HTTP API and the NATS one alike.

use super::access::{Caller, Denied};
use super::archive::{self, Archive};
use super::backend::{Backend, Change, Lifetime, Log, Reader, Records, StoredSubscription, SubscriptionStore};
use super::blocking;
use super::catch_up::{self, CatchUp};
use super::error::{Error, Panicked, Result};
use super::owners::{CONNECTION_PREFIX, connection_prefix, new_connection_id};
use super::router::Router;
use super::settings::Config;
use crate::subscription::{Fields, SourceFile, files_in};
use crate::xpath::{self, XPathVersion};
use crate::{Filter, FilterBuilder, Limits, Namespaces, Select, Subscription, SubscriptionError, time};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BinaryHeap;
use std::sync::Arc;
use tokio::sync::{Mutex, MutexGuard, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;

const LONGEST_PAGE: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Listing {
    /// The last id of the page before.
    after: String,
    limit: Option<usize>,
    subscriber: Option<String>,
    /// Text to look for in ids, subscribers and XPaths.
    search: String,
}

/// The subscriptions in the files and in the config. `None` if no file is named.
pub(super) fn from_files(config: &Config) -> Result<Option<Filter>, SubscriptionError> {
    let mut builder = FilterBuilder::with_limits(config.limits.clone());
    builder.set_files_version(config.xpath_version);
    let mut add = |file: SourceFile| {
        let mut mark = |subscription| unreserved(Subscription { is_from_file: true, ..subscription });
        builder.add_file(&file, &config.namespaces, &mut mark, &mut Err)
    };
    for path in &config.settings.subscriptions {
        files_in(path)?.iter().try_for_each(|path| add(SourceFile::read(path)?))?;
    }
    config.settings.config.iter().try_for_each(|path| add(SourceFile::read(path)?.into_config()))?;
    builder.warnings().for_each(|warning| tracing::warn!("{warning}"));
    Ok((!config.settings.subscriptions.is_empty() || config.settings.config.is_some()).then(|| builder.build()))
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
    namespaces: Namespaces,
    xpath_version: XPathVersion,
    limits: Limits,
    stopping: CancellationToken,
    /// Held from the check of a subscribe token's change until it is made, so that two changes
    /// cannot together pass a quota or take one id.
    owner_changes: Mutex<()>,
    catching_up: Arc<Mutex<()>>,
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
            namespaces: config.namespaces.clone(),
            xpath_version: config.xpath_version,
            limits: config.limits.clone(),
            stopping,
            owner_changes: Mutex::default(),
            catching_up: Arc::default(),
        }
    }

    async fn change(&self, put: Option<Filter>, delete: Vec<String>, lifetime: Lifetime) -> Result<()> {
        Ok(self.store.change(Change { put, delete, lifetime }).await?)
    }

    /// Brings this process's filter up to every change acknowledged so far, on any worker.
    pub async fn sync(&self) -> Result<()> {
        Ok(self.store.sync().await?)
    }

    /// Makes `files` the subscriptions that come from files.
    pub async fn install_files(&self, files: Filter) -> Result<()> {
        self.store.sync().await?;
        let current = self.router.live.snapshot();
        let new = files.clone();
        let delete = blocking(move || {
            if let Some(taken) =
                current.entries().find(|entry| !entry.is_from_file() && new.entry(entry.id()).is_some())
            {
                let detail = format!(
                    "the id {} is in a file and was also made through the API; rename one, or delete that one",
                    taken.id()
                );
                return Err(Error::Conflict(detail));
            }
            Ok(current
                .entries()
                .filter(|entry| entry.is_from_file() && new.entry(entry.id()).is_none())
                .map(|entry| entry.id().into())
                .collect())
        });
        self.change(Some(files), delete.await??, Lifetime::File).await
    }

    pub fn describe(&self, subscription: &Subscription) -> Value {
        let stored = StoredSubscription::of(subscription).with_subscriber(subscription.subscriber());
        let mut description = json!({"id": subscription.id()});
        json!(stored).as_object().into_iter().flatten().for_each(|(name, value)| description[name] = value.clone());
        description["matches"] = self.router.match_count(subscription.id()).into();
        description
    }

    /// The answer to a request that has put the subscription: its description, and any warnings.
    pub fn confirm(&self, subscription: &Subscription) -> Value {
        let mut description = self.describe(subscription);
        let parsed =
            xpath::parse_as(subscription.version(), subscription.xpath(), subscription.namespaces(), &self.limits);
        if let Some(parsed) = parsed.ok().filter(|parsed| !parsed.warnings.is_empty()) {
            description["warnings"] = json!(parsed.warnings);
        }
        description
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

    pub async fn list(self: &Arc<Self>, caller: &Caller, mut listing: Listing) -> Result<Value> {
        listing.subscriber.iter().try_for_each(|name| caller.may_act_for(name))?;
        listing.subscriber = listing.subscriber.or(caller.confinement()?.map(str::to_owned));
        self.store.sync().await?;
        let this = self.clone();
        let limit = listing.limit.unwrap_or(100).clamp(1, LONGEST_PAGE);
        blocking(move || {
            let filter = this.router.live.snapshot();
            let search = memchr::memmem::Finder::new(&listing.search);
            // The heap keeps the least ids: one more than a page, to tell whether another page follows.
            let mut least = BinaryHeap::new();
            let mut total = 0;
            for entry in filter.entries().filter(|entry| !entry.id().starts_with(CONNECTION_PREFIX)) {
                let is_found = || {
                    [entry.id(), entry.subscriber(), entry.xpath()]
                        .iter()
                        .any(|text| search.find(text.as_bytes()).is_some())
                };
                if listing.subscriber.as_ref().is_some_and(|name| name != entry.subscriber()) || !is_found() {
                    continue;
                }
                total += 1;
                if *entry.id() > *listing.after
                    && (least.len() <= limit || least.peek().is_some_and(|&greatest| entry.id() < greatest))
                {
                    least.push(entry.id());
                }
                if least.len() > limit + 1 {
                    least.pop();
                }
            }
            let ids = least.into_sorted_vec();
            let page: Vec<_> =
                ids.iter().take(limit).filter_map(|id| filter.get(id)).map(|found| this.describe(&found)).collect();
            json!({"subscriptions": page, "total": total, "next": ids.get(limit).map(|_| ids[limit - 1])})
        })
        .await
        .map_err(Error::from)
    }

    /// Returns the subscription, and whether it is new.
    pub async fn subscribe(&self, caller: &Caller, id: &str, mut fields: Fields) -> Result<(Subscription, bool)> {
        if fields.id.as_ref().is_some_and(|other| other != id) {
            return Err(Error::Invalid("the id in the body is not the one in the path".into()));
        }
        fields.subscriber = fields.subscriber.or(caller.confinement()?.map(str::to_owned));
        let since = fields
            .since
            .take()
            .map(|since| time::parse(&since).map_err(|why| Error::Invalid(format!("since: {why}"))))
            .transpose()?;
        let subscription = unreserved(fields.into_subscription(id.into(), &self.namespaces, self.xpath_version))?;
        if since.is_some() && caller.confinement()?.is_some() {
            return Err(Denied::CatchUp.into());
        }
        let filter = self.compile(subscription.clone()).await?;
        let since = match since {
            Some(since) => Some((since, self.catching_up.clone().lock_owned().await)),
            None => None,
        };
        let _turn = self.authorize(caller, &filter).await?;
        let earlier = self.router.live.snapshot().get(id);
        let change = Change { put: Some(filter), delete: Vec::new(), lifetime: Lifetime::Stored };
        match since {
            Some(since) if earlier.as_ref() != Some(&subscription) => {
                self.catch_up(subscription.clone(), since, Some(change)).await?;
            }
            Some(since) if catch_up::is_unfinished(&*self.records, id).await? => {
                self.catch_up(subscription.clone(), since, None).await?;
            }
            _ => self.store.change(change).await?,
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
        let catch_up = CatchUp {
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

    async fn compile(&self, subscription: Subscription) -> Result<Filter> {
        let mut builder = self.router.live.builder();
        Ok(blocking(move || builder.add(subscription).map(|()| builder.build())).await??)
    }

    /// Adds or replaces all the subscriptions in a file, or none. Returns how many there are, and any warnings.
    pub async fn load(
        &self,
        caller: &Caller,
        file: SourceFile,
        subscriber: Option<String>,
        select: Option<Select>,
        version: Option<XPathVersion>,
    ) -> Result<(usize, Vec<String>)> {
        let subscriber = subscriber.or(caller.confinement()?.map(str::to_owned));
        let mut builder = self.router.live.builder();
        builder.set_files_version(version.unwrap_or(self.xpath_version));
        let namespaces = self.namespaces.clone();
        let mut adjust = move |mut subscription: Subscription| {
            if let (None, Some(name)) = (&subscription.subscriber, &subscriber) {
                subscription = subscription.with_subscriber(name);
            }
            unreserved(Subscription { select: subscription.select.or(select), ..subscription })
        };
        let compile = move || {
            builder
                .add_file(&file, &namespaces, &mut adjust, &mut Err)
                .map(|()| (builder.warnings().collect(), builder.build()))
        };
        let (warnings, filter) = blocking(compile).await??;
        let count = filter.len();
        let _turn = self.authorize(caller, &filter).await?;
        self.change(Some(filter), Vec::new(), Lifetime::Stored).await.map(|()| (count, warnings))
    }

    /// Refuses what the caller may not put. The guard keeps that true until the change is made.
    async fn authorize(&self, caller: &Caller, additions: &Filter) -> Result<Option<MutexGuard<'_, ()>>> {
        let turn = if caller.confinement()?.is_some() { Some(self.owner_changes.lock().await) } else { None };
        self.store.sync().await?;
        let current = self.router.live.snapshot();
        let caller = caller.clone();
        let additions = additions.clone();
        let is_quick = additions.len() == 1 && turn.is_none();
        let check = move || {
            let mut new = 0;
            for entry in additions.entries() {
                caller.may_act_for(entry.subscriber())?;
                match current.entry(entry.id()) {
                    Some(old) if caller.may_act_for(old.subscriber()).is_err() => {
                        return Err(Denied::TakenId(old.id().into()).into());
                    }
                    Some(old) if old.is_from_file() => return Err(from_a_file(old.id())),
                    old => new += usize::from(old.is_none()),
                }
            }
            check_quota(&caller, &current, new)
        };
        if is_quick { check() } else { blocking(check).await? }.map(|()| turn)
    }

    pub async fn unsubscribe(&self, caller: &Caller, id: &str) -> Result<()> {
        if self.get(caller, id).await?.is_from_file {
            return Err(from_a_file(id));
        }
        self.change(None, vec![id.into()], Lifetime::Stored).await
    }

    /// Adds a subscription that is its own subscriber, and that goes when the guard is dropped.
    pub async fn subscribe_connection(
        self: &Arc<Self>,
        caller: &Caller,
        fields: Fields,
    ) -> Result<(ConnectionGuard, Box<dyn Reader>)> {
        let owner = caller.confinement()?;
        let id = new_connection_id(owner, &self.worker);
        let filter = self.compile(fields.into_subscription(id.clone(), &self.namespaces, self.xpath_version)).await?;
        let _turn = if owner.is_some() { Some(self.owner_changes.lock().await) } else { None };
        let current = self.router.live.snapshot();
        let caller = caller.clone();
        blocking(move || check_quota(&caller, &current, 1)).await??;
        let reader = self.log.read(Some(&id), None).await?;
        let guard = ConnectionGuard { subscriptions: self.clone(), id };
        // In a task, so that a client who leaves now cannot make the removal overtake the addition.
        let added = tokio::spawn(async move {
            guard.subscriptions.change(Some(filter), Vec::new(), Lifetime::Connection).await.map(|()| guard)
        });
        Ok((added.await.map_err(|_| Panicked)??, reader))
    }
}

fn check_quota(caller: &Caller, current: &Filter, new: usize) -> Result<()> {
    let Caller::Subscriber { name, quota } = caller else { return Ok(()) };
    let connections = connection_prefix(Some(name));
    let held =
        || current.entries().filter(|entry| entry.subscriber() == name || entry.id().starts_with(&connections)).count();
    if new > 0 && new + held() > *quota { Err(Denied::Quota(*quota).into()) } else { Ok(()) }
}

fn from_a_file(id: &str) -> Error {
    Error::Conflict(format!("the subscription {id} comes from a file; change it there, and send SIGHUP"))
}

/// Removes a connection's subscription when it is dropped.
pub(super) struct ConnectionGuard {
    subscriptions: Arc<Subscriptions>,
    id: String,
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        let subscriptions = self.subscriptions.clone();
        let id = std::mem::take(&mut self.id);
        tokio::spawn(async move {
            let remove = || subscriptions.change(None, vec![id.clone()], Lifetime::Connection);
            while remove().await.is_err() && !subscriptions.stopping.is_cancelled() {
                tokio::time::sleep(std::time::Duration::from_secs(5)).await;
            }
        });
    }
}
