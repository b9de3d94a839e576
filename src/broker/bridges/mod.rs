//! Bridges: sources and outlets on other brokers.
//!
//! This folder has their settings and their connections. A protocol implements the traits of [`link`], and has a line
//! in [`PROTOCOLS`]. `sources/bridge` and `outlets/bridge` do the rest in the same way for all of them.
#![cfg_attr(
    not(all(feature = "amqp", feature = "mqtt", feature = "stomp")),
    allow(dead_code, reason = "each protocol uses its part")
)]

#[cfg(feature = "amqp")]
mod amqp;
mod endpoint;
pub(super) mod link;
mod loops;
#[cfg(feature = "mqtt")]
mod mqtt;
mod settings;
#[cfg(feature = "stomp")]
mod stomp;
mod wire;

pub(super) use settings::{BridgeSettings, OutletPlan, Plans, SourcePlan};

use super::backend::StorageError;
use super::outlets::{self, Terms};
use super::settings::Config;
use super::sources::bridge::BridgeSource;
use super::sources::{Intake, Source};
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::task::TaskTracker;

/// Each with its URL scheme, which is also the name of its cargo feature.
const PROTOCOLS: &[(&str, &dyn link::Protocol)] = &[
    #[cfg(feature = "amqp")]
    ("amqp", &amqp::Amqp),
    #[cfg(feature = "mqtt")]
    ("mqtt", &mqtt::Mqtt),
    #[cfg(feature = "stomp")]
    ("stomp", &stomp::Stomp),
];

/// The waits between tries to connect, which double from the first to the last.
pub(super) const FIRST_WAIT: Duration = Duration::from_millis(100);
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(10);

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
