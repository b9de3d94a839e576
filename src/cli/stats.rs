//! The totals of a run, and the line that `--stats` prints.

use crate::{Filter, Matcher};
use hdrhistogram::Histogram;
use serde_json::json;
use std::time::Duration;

pub(super) struct Totals {
    pub documents: u64,
    pub bytes: u64,
    pub matches: u64,
    pub errors: u64,
    pub dynamic_errors: u64,
    /// In nanoseconds, up to an hour.
    latencies: Histogram<u64>,
}

impl Totals {
    pub fn new() -> Totals {
        let latencies = Histogram::new_with_bounds(1, 3_600_000_000_000, 3).expect("these bounds are valid");
        Totals { documents: 0, bytes: 0, matches: 0, errors: 0, dynamic_errors: 0, latencies }
    }

    pub fn add(&mut self, is_document: bool, matches: usize, took: Option<Duration>) {
        self.documents += u64::from(is_document);
        self.matches += matches as u64;
        took.into_iter().for_each(|took| self.latencies.saturating_record(took.as_nanos() as u64));
    }

    pub fn line(
        &self,
        subscriptions: &Filter,
        load: Duration,
        filter: Duration,
        matchers: &[Matcher],
    ) -> serde_json::Value {
        let micros = |quantile| self.latencies.value_at_quantile(quantile) as f64 / 1e3;
        let caches: Vec<_> = matchers.iter().map(Matcher::cache_stats).collect();
        json!({
            "documents": self.documents,
            "bytes": self.bytes,
            "matches": self.matches,
            "errors": self.errors,
            "dynamic_errors": self.dynamic_errors,
            "subscriptions": subscriptions.len(),
            "derived_values": subscriptions.derived_count(),
            "left_alone": subscriptions.left_alone().len(),
            "evaluations_alone": matchers.iter().map(Matcher::evaluated_alone).sum::<u64>(),
            "load_seconds": load.as_secs_f64(),
            "filter_seconds": filter.as_secs_f64(),
            "latency_microseconds": {"p50": micros(0.5), "p90": micros(0.9), "p99": micros(0.99), "p999": micros(0.999), "max": micros(1.0)},
            "dfa": {
                "bytes": caches.iter().map(|cache| cache.bytes).max(),
                "states": caches.iter().map(|cache| cache.states).max(),
                "fallback_steps": caches.iter().map(|cache| cache.fallback_steps).sum::<u64>(),
            },
        })
    }
}
