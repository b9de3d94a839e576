//! The bridges that this process runs, as sources and outlets.

use super::backend::StorageError;
use super::bridges::{OutletPlan, Plans};
use super::outlets::{self, Terms};
use super::settings::Config;
use super::sources::bridge::{self, BridgeSource};
use super::sources::{Intake, Sources};
use crate::lock;
use futures_util::future::join_all;
use serde_json::Value;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

/// The bridges of one config, in the order of its tables.
#[derive(Clone, Default)]
pub(super) struct Lineup {
    config: Option<Arc<Config>>,
    pub sources: Vec<Arc<BridgeSource>>,
    pub outlets: Vec<(Arc<OutletPlan>, Terms)>,
}

pub(super) struct Bridges {
    running: Mutex<Lineup>,
    wanted_outlets: watch::Sender<Vec<(Arc<OutletPlan>, Terms)>>,
    context: outlets::Context,
    intake: Intake,
    tasks: TaskTracker,
}

impl Bridges {
    pub fn new(context: outlets::Context, intake: Intake, tasks: TaskTracker) -> Bridges {
        let (wanted_outlets, wanted) = watch::channel(Vec::new());
        tasks.spawn(outlets::bridge::keep_running(context.clone(), wanted));
        Bridges { running: Mutex::default(), wanted_outlets, context, intake, tasks }
    }

    pub fn running(&self) -> Lineup {
        lock(&self.running).clone()
    }

    /// Gives new outlets their place in the log. That comes before any further document is taken, so they miss none.
    /// A bridge that runs with the same settings is kept.
    pub async fn prepare(&self, plans: Plans, config: &Arc<Config>) -> Result<Lineup, StorageError> {
        let old = self.running();
        let (before, now) = (&old.config.as_ref().unwrap_or(config).tables, &config.tables);
        let mut new = Lineup { config: Some(config.clone()), ..Lineup::default() };
        for (plan, table) in plans.sources.into_iter().zip(&now.source) {
            let same = old.sources.iter().zip(&before.source).find(|it| it.0.plan.name == plan.name && it.1 == table);
            new.sources.push(match same.filter(|_| before.namespaces == now.namespaces) {
                Some((source, _)) => source.clone(),
                None => BridgeSource::new(plan, config, &self.context, self.intake.clone(), self.tasks.clone()),
            });
        }
        for (plan, table) in plans.outlets.into_iter().zip(&now.outlet) {
            match old.outlets.iter().zip(&before.outlet).find(|(outlet, _)| outlet.0.name == plan.name) {
                Some((outlet, earlier)) if earlier == table && outlet.0.neighbours == plan.neighbours => {
                    new.outlets.push(outlet.clone());
                }
                _ => {
                    let terms = outlets::bridge::terms(&plan, &self.context, config.settings.webhook_retry).await?;
                    new.outlets.push((Arc::new(plan), Terms { revision: fastrand::u64(..), ..terms }));
                }
            }
        }
        Ok(new)
    }

    /// Makes these the bridges that run. A source ends before the one that replaces it begins, since they may have one session.
    pub async fn run(&self, new: Lineup, sources: &Sources) {
        let old = std::mem::replace(&mut *lock(&self.running), new.clone());
        let only_in = |these: &Lineup, others: &Lineup| -> Vec<_> {
            let is_own = |source: &&Arc<BridgeSource>| !others.sources.iter().any(|other| Arc::ptr_eq(source, other));
            these.sources.iter().filter(is_own).cloned().collect()
        };
        let ending = only_in(&old, &new);
        sources.stop(|it| it.kind() == bridge::KIND && ending.iter().any(|ended| ended.plan.name == it.name())).await;
        join_all(ending.iter().map(|source| source.disconnected())).await;
        sources.start(only_in(&new, &old).into_iter().flat_map(BridgeSource::into_sources).collect());
        self.wanted_outlets.send_replace(new.outlets);
    }

    /// The sources and the outlets, as `/v1/health` shows them.
    pub async fn health(&self) -> Result<(Vec<Value>, Vec<Value>), StorageError> {
        let (running, mut sources, mut outlets) = (self.running(), Vec::new(), Vec::new());
        for source in &running.sources {
            sources.push(source.description().await?);
        }
        for (plan, terms) in &running.outlets {
            outlets.push(serde_json::json!({
                "name": plan.name,
                "url": plan.endpoint.url,
                "exchange": plan.exchange,
                "to": plan.to,
                "subscribers": plan.subscribers,
                "status": self.context.status(terms).await?,
            }));
        }
        Ok((sources, outlets))
    }

    pub fn update_gauges(&self) {
        let (metrics, sources) = (&self.context.metrics.sources, self.running().sources);
        metrics.failing.set(sources.iter().filter(|source| source.is_failing()).count() as i64);
        metrics.backlog.set(sources.iter().map(|source| source.backlog()).sum::<u64>() as i64);
    }
}
