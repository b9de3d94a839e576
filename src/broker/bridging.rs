//! The bridges that this process runs, as sources and outlets.

use super::backend::StorageError;
use super::bridges::{OutletPlan, Plans};
use super::outlets::{self, Terms};
use super::settings::Config;
use super::sources::bridge::BridgeSource;
use super::sources::{Intake, Source};
use serde_json::Value;
use std::sync::Arc;
use tokio_util::task::TaskTracker;

/// The bridges of this process.
pub(super) struct Bridges {
    pub sources: Vec<Arc<BridgeSource>>,
    pub outlets: Vec<(Arc<OutletPlan>, Terms)>,
    context: outlets::Context,
}

impl Bridges {
    /// Gives new outlets their place in the log. That comes before any document is taken, so they miss none.
    pub async fn prepare(
        plans: Plans,
        config: &Arc<Config>,
        context: &outlets::Context,
        intake: &Intake,
        tasks: &TaskTracker,
    ) -> Result<Bridges, StorageError> {
        let mut outlets = Vec::new();
        for plan in plans.outlets {
            let terms = outlets::bridge::terms(&plan, context, config.settings.webhook_retry).await?;
            outlets.push((Arc::new(plan), terms));
        }
        let source = |plan| BridgeSource::new(plan, config, context, intake.clone(), tasks.clone());
        Ok(Bridges { sources: plans.sources.into_iter().map(source).collect(), outlets, context: context.clone() })
    }

    /// Sets the outlets going, and returns the sources for the caller to run.
    pub fn start(&self, tasks: &TaskTracker) -> Vec<Arc<dyn Source>> {
        tasks.spawn(outlets::bridge::keep_running(self.context.clone(), self.outlets.clone()));
        self.sources.iter().map(|source| Arc::new(source.clone()) as Arc<dyn Source>).collect()
    }

    /// The sources and the outlets, as `/v1/health` shows them.
    pub async fn health(&self) -> Result<(Vec<Value>, Vec<Value>), StorageError> {
        let (mut sources, mut outlets) = (Vec::new(), Vec::new());
        for source in &self.sources {
            let mut description = source.describe();
            description["status"]["dead"] = source.aside.counts().await?.0.into();
            sources.push(description);
        }
        for (plan, terms) in &self.outlets {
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
        let metrics = &self.context.metrics.sources;
        metrics.failing.set(self.sources.iter().filter(|source| source.is_failing()).count() as i64);
        metrics.backlog.set(self.sources.iter().map(|source| source.backlog()).sum::<u64>() as i64);
    }
}
