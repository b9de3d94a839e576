//! Loading many subscriptions from one body.

use super::quota::entries_of;
use super::{Subscriptions, as_made_by, born, compile_for, unreserved};
use crate::broker::access::{Caller, Denied};
use crate::broker::backend::{Change, Lifetime};
use crate::broker::error::{Error, Result};
use crate::broker::support::{blocking, short_hash};
use crate::subscription::{SourceFile, check_name};
use crate::xpath::XPathVersion;
use crate::{Filter, Select, Subscription, SubscriptionError};
use serde::Deserialize;

#[derive(Clone, Deserialize)]
pub(in crate::broker) struct Bulk {
    /// What stands before the line number in the ids of lines that have none.
    name: Option<String>,
    subscriber: Option<String>,
    select: Option<Select>,
    version: Option<XPathVersion>,
    /// Whether the subscriber's other subscriptions go.
    #[serde(default)]
    replace: bool,
}

/// The stems to try for the ids of lines that have none. The next is tried if another subscriber holds such an id.
///
/// Loading the same again must replace what it made before, so a stem that the owner already has is kept,
/// even if it is one from before stems included their owner.
fn stems(current: &Filter, name: Option<&str>, owner: Option<&str>, body: &[u8]) -> Vec<String> {
    // The default is a hash of the content, so that one load cannot replace another's lines by accident.
    let plain = name.map_or_else(|| format!("bulk-{:.10}", short_hash(body)), str::to_owned);
    let Some(owner) = owner else { return vec![plain] };
    let owned = match owner.len() {
        ..=40 => format!("{owner}-{plain}"),
        _ => format!("{owner:.31}-{:.8}-{plain}", short_hash(owner.as_bytes())),
    };
    let is_held = |stem: &str| {
        let line = |id: &str| id.strip_prefix(stem)?.strip_prefix('-')?.parse::<u32>().ok();
        entries_of(current, owner).any(|entry| line(entry.id()).is_some())
    };
    if !is_held(&owned) && (name.is_some() || is_held(&plain)) { vec![plain, owned] } else { vec![owned] }
}

/// The ids that the subscriber has through the API, and that are not in what is to be all that it has.
fn left_over(current: &Filter, new: &Filter, subscriber: &str) -> Result<Vec<String>> {
    if let Some(other) = new.entries().find(|entry| entry.subscriber() != subscriber) {
        return Err(Error::Invalid(format!("with replace, all must be {subscriber}'s, and {} is not", other.id())));
    }
    let left = entries_of(current, subscriber).filter(|entry| !entry.is_from_file() && new.entry(entry.id()).is_none());
    Ok(left.map(|entry| entry.id().into()).collect())
}

impl Subscriptions {
    /// Adds or replaces all the subscriptions in a body, or none. Returns how many there are, and any warnings.
    pub async fn load(
        &self,
        caller: &Caller,
        mut bulk: Bulk,
        body: Vec<u8>,
        is_toml: bool,
    ) -> Result<(usize, Vec<String>)> {
        bulk.name
            .iter()
            .try_for_each(|name| check_name("name", name))
            .map_err(|why| Error::Invalid(why.to_string()))?;
        bulk.subscriber = bulk.subscriber.or(caller.confinement()?.map(str::to_owned));
        let replaced = bulk.replace.then(|| bulk.subscriber.clone());
        let replaced =
            replaced.map(|name| name.ok_or_else(|| Error::Invalid("replace needs a subscriber".into()))).transpose()?;
        replaced.iter().try_for_each(|name| caller.may_act_for(name))?;
        // An admin has no turns, and of two replacements at once, each would leave what the other adds.
        let replacing = self.claims.take(replaced.iter().map(|name| format!("all of {name}")).collect()).await;
        let mut turn = self.changes.take(caller).await;
        self.store.sync().await?;
        let (current, given) = (self.router.live.snapshot(), bulk.clone());
        let named = move || (stems(&current, given.name.as_deref(), given.subscriber.as_deref(), &body), body);
        let (stems, mut body) = blocking(named).await?;
        let mut stems = stems.into_iter().peekable();
        loop {
            let name = stems.next().unwrap_or_default() + if is_toml { ".toml" } else { "" };
            let body = if stems.peek().is_some() { body.clone() } else { std::mem::take(&mut body) };
            let compile = self.compiler_of_files(caller, &bulk);
            let compile = move || (compile(name, body), turn);
            let compiled;
            (compiled, turn) = compile_for(caller, compile).await?;
            let (filter, warnings) = compiled?;
            // An admin may take any id, and its loads can be very large.
            let ids = filter.entries().filter(|_| turn.is_some()).map(|entry| entry.id().into());
            let claim = self.claims.take(ids.collect()).await;
            let (current, new, owner) = (self.router.live.snapshot(), filter.clone(), replaced.clone());
            let delete =
                blocking(move || owner.map_or(Ok(Vec::new()), |owner| left_over(&current, &new, &owner))).await??;
            match self.authorize(caller, &filter, &delete).await {
                Err(Error::Denied(Denied::TakenId(_))) if stems.peek().is_some() => continue,
                verdict => verdict?,
            }
            let count = filter.len();
            let change = Change { put: Some(filter), delete, lifetime: Lifetime::Stored };
            return self.see_through(change, (turn, claim, replacing)).await.map(|_| (count, warnings));
        }
    }

    /// It stops as soon as a subscribe token's body is over its quota or its budget by itself.
    fn compiler_of_files(
        &self,
        caller: &Caller,
        bulk: &Bulk,
    ) -> impl FnOnce(String, Vec<u8>) -> Result<(Filter, Vec<String>)> + use<> {
        let Bulk { subscriber, select, version, .. } = bulk.clone();
        let (caller, namespaces, memory) =
            (caller.clone(), self.defaults.namespaces.clone(), self.router.budgets.memory());
        let quota = if let Caller::Subscriber { quota, .. } = caller { quota } else { usize::MAX };
        let (mut builder, current) = (self.router.live.builder(), self.router.live.snapshot());
        builder.set_files_version(version.unwrap_or(self.defaults.version));
        builder.set_files_variables(self.defaults.variables.clone());
        builder.set_memory_budget(memory);
        move |name, body| {
            let file = SourceFile::decode(name, body)?;
            let mut count = 0;
            let mut adjust = |mut subscription: Subscription| {
                count += 1;
                if count > quota {
                    return Err(SubscriptionError::new(subscription.id(), Denied::Quota(quota).to_string()));
                }
                if let (None, Some(name)) = (&subscription.subscriber, &subscriber) {
                    subscription = subscription.with_subscriber(name);
                }
                let subscription = Subscription { select: subscription.select.or(select), ..subscription };
                unreserved(born(as_made_by(&caller, subscription), &current))
            };
            match builder.add_file(&file, &namespaces, &mut adjust, &mut Err) {
                _ if count > quota => Err(Denied::Quota(quota).into()),
                _ if builder.is_over_memory_budget() => Err(Denied::Memory(memory).into()),
                Err(error) => Err(error.into()),
                Ok(()) => {
                    let warnings = builder.warnings().collect();
                    Ok((builder.build(), warnings))
                }
            }
        }
    }
}
