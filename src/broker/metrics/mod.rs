//! Counters and latencies. No label names a subscription, a subscriber or a feed, so their number is bounded.

mod latency;

use super::delivery::Routed;
use crate::filter::CacheStats;
use crate::lock;
use latency::Latency;
use prometheus::core::Collector;
use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// What is counted for one kind of outlet.
#[derive(Clone)]
pub(super) struct OutletMetrics {
    pub confirmed: IntCounter,
    pub set_aside: IntCounter,
    // The gauges are set only when the metrics are read.
    pub failing: IntGauge,
    pub backlog: IntGauge,
    pub backlog_age: Gauge,
}

/// What is counted for the bridges' sources.
pub(super) struct SourceMetrics {
    pub received: IntCounter,
    pub set_aside: IntCounter,
    // The gauges are set only when the metrics are read.
    pub failing: IntGauge,
    pub backlog: IntGauge,
}

pub(super) struct Metrics {
    registry: Registry,
    pub filtering: Latency,
    pub publishing: Latency,
    documents: IntCounter,
    bytes: IntCounter,
    matches: IntCounter,
    deliveries: IntCounter,
    repeats: IntCounter,
    pub overruns: IntCounter,
    pub dead_letters: IntCounter,
    pub dropped: IntCounter,
    pub feed_entries: IntCounter,
    pub feeds_failing: IntGaugeVec,
    pub webhooks: OutletMetrics,
    pub sources: SourceMetrics,
    pub outlets: OutletMetrics,
    pub archived: IntCounter,
    pub pruned: IntCounter,
    pub archive_bytes: IntGauge,
    pub event_streams: IntGauge,
    pub commit_queue_bytes: IntGauge,
    pub log_bytes: IntGauge,
    errors: IntCounterVec,
    /// The latest figures of each filter thread.
    caches: Vec<Mutex<CacheStats>>,
    // The gauges from here on are set only when the metrics are read.
    pub suspended: IntGauge,
    subscriptions: IntGauge,
    queue_bytes: IntGauge,
    dfa_cache_bytes: IntGauge,
    dfa_states: IntGauge,
    dfa_fallback_steps: IntGauge,
}

fn registered<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metrics' names are valid");
    registry.register(Box::new(metric.clone())).expect("the metrics' names are distinct");
    metric
}

impl Metrics {
    pub fn new(threads: usize) -> Metrics {
        let registry = Registry::new_custom(Some("twigcast".into()), None).expect("the prefix is not empty");
        let counter = |name: &str, help: &str| registered(&registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| registered(&registry, IntGauge::new(name, help));
        let latency = |name: &str, help: &str| registered(&registry, Latency::new(name, help));
        let errors = Opts::new("errors_total", "Errors by cause.");
        let feeds_failing = Opts::new("feeds_failing", "Feeds whose last poll failed, by cause.");
        Metrics {
            filtering: latency("filter_seconds", "Time to filter a document."),
            publishing: latency("publish_seconds", "Time from a document's arrival until its deliveries are durable."),
            documents: counter("documents_total", "Documents filtered."),
            bytes: counter("document_bytes_total", "Bytes of those documents."),
            matches: counter("matches_total", "Subscriptions matched."),
            deliveries: counter("deliveries_total", "Deliveries: one for each document and subscriber."),
            repeats: counter("repeats_total", "Matches that once_per or when_changed dropped."),
            overruns: counter("budget_overruns_total", "Times that a subscriber passed its budget for a document."),
            dead_letters: counter("dead_letters_total", "Messages sent to the dead letters."),
            dropped: counter("dropped_total", "Core NATS messages dropped by a slow consumer."),
            feed_entries: counter("feed_entries_total", "Feed entries published."),
            feeds_failing: registered(&registry, IntGaugeVec::new(feeds_failing, &["cause"])),
            webhooks: OutletMetrics {
                confirmed: counter("webhook_deliveries_total", "Webhook calls that succeeded."),
                set_aside: counter("webhook_set_aside_total", "Deliveries that webhooks gave up on."),
                failing: gauge("webhooks_failing", "Webhooks whose last call failed."),
                backlog: gauge("webhook_backlog", "Deliveries that webhooks have yet to confirm."),
                backlog_age: registered(&registry, Gauge::new("webhook_backlog_age_seconds", "The age of the oldest.")),
            },
            sources: SourceMetrics {
                received: counter("source_messages_total", "Messages that sources took from other brokers."),
                set_aside: counter("source_set_aside_total", "Those of them that could not be read."),
                failing: gauge("sources_failing", "Sources that have no connection, or hold messages back."),
                backlog: gauge("source_backlog", "Messages that are known to wait for sources."),
            },
            outlets: OutletMetrics {
                confirmed: counter("outlet_deliveries_total", "Log entries that other brokers confirmed."),
                set_aside: counter("outlet_set_aside_total", "Log entries that outlets gave up on."),
                failing: gauge("outlets_failing", "Outlets that have no connection, or whose last send failed."),
                backlog: gauge("outlet_backlog", "Log entries that other brokers have yet to confirm."),
                backlog_age: registered(&registry, Gauge::new("outlet_backlog_age_seconds", "The age of the oldest.")),
            },
            archived: counter("archived_total", "Log entries archived."),
            pruned: counter("archive_pruned_total", "Documents that retention deleted from the archive."),
            archive_bytes: gauge("archive_bytes", "Bytes that the archive takes on disk."),
            event_streams: gauge("event_streams", "Open event streams."),
            commit_queue_bytes: gauge("commit_queue_bytes", "Bytes waiting for the embedded log's next commit."),
            log_bytes: gauge("log_bytes", "Bytes retained in the embedded log."),
            errors: registered(&registry, IntCounterVec::new(errors, &["cause"])),
            caches: (0..threads).map(|_| Mutex::default()).collect(),
            suspended: gauge("subscriptions_suspended", "Subscriptions that are suspended."),
            subscriptions: gauge("subscriptions", "Subscriptions in force."),
            queue_bytes: gauge("queue_bytes", "Bytes of documents in flight."),
            dfa_cache_bytes: gauge("dfa_cache_bytes", "Bytes in the lazy DFAs."),
            dfa_states: gauge("dfa_states", "States in the lazy DFAs."),
            dfa_fallback_steps: gauge("dfa_fallback_steps", "Steps that the current DFAs took on the NFA while full."),
            registry,
        }
    }

    pub fn note_cache(&self, thread: usize, stats: CacheStats) {
        *lock(&self.caches[thread]) = stats;
    }

    /// The cause becomes a label, so it must be one of a fixed few words.
    pub fn count_error(&self, cause: &str) {
        self.errors.with_label_values(&[cause]).inc();
    }

    pub fn count_document(&self, routed: &Routed) {
        self.documents.inc();
        self.bytes.inc_by(routed.document.bytes.len() as u64);
        self.matches.inc_by(routed.match_count() as u64);
        self.deliveries.inc_by(routed.delivery_count() as u64);
        self.repeats.inc_by(routed.repeats.len() as u64);
    }

    /// The few figures that the console shows.
    pub fn to_json(&self, subscriptions: usize) -> serde_json::Value {
        let latency = |latency: &Latency| {
            let [p50, p99] = latency.quantiles([0.5, 0.99]);
            json!({"p50": p50, "p99": p99})
        };
        let families = self.errors.collect();
        let errors: BTreeMap<&str, u64> = (families.iter().flat_map(|family| family.get_metric()))
            .filter_map(|metric| Some((metric.get_label().first()?.value(), metric.get_counter().get_value() as u64)))
            .collect();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "subscriptions": subscriptions,
            "documents": self.documents.get(),
            "deliveries": self.deliveries.get(),
            "repeats": self.repeats.get(),
            "errors": errors,
            "filter_seconds": latency(&self.filtering),
            "publish_seconds": latency(&self.publishing),
        })
    }

    pub fn to_prometheus(&self, subscriptions: usize, queue_bytes: usize) -> String {
        let of_all_threads = |part: fn(&CacheStats) -> i64| self.caches.iter().map(|cache| part(&lock(cache))).sum();
        self.subscriptions.set(subscriptions as i64);
        self.queue_bytes.set(queue_bytes as i64);
        self.dfa_cache_bytes.set(of_all_threads(|cache| cache.bytes as i64));
        self.dfa_states.set(of_all_threads(|cache| cache.states as i64));
        self.dfa_fallback_steps.set(of_all_threads(|cache| cache.fallback_steps as i64));
        TextEncoder.encode_to_string(&self.registry.gather()).expect("gathered families have names and samples")
    }
}
