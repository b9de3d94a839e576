//! Latencies as a Prometheus histogram, which can be added up over workers. The recent ones are also a summary, a type
//! that the library can print but not collect.

use crate::lock;
use hdrhistogram::Histogram;
use prometheus::core::{Collector, Desc};
use prometheus::proto::{Metric, MetricFamily, MetricType, Quantile, Summary};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Quantiles cover the current window of this length and the one before it.
const WINDOW: Duration = Duration::from_secs(30);
const QUANTILES: [f64; 4] = [0.5, 0.9, 0.99, 0.999];

struct Windows {
    /// In nanoseconds.
    current: Histogram<u64>,
    previous: Histogram<u64>,
    began: Instant,
    /// The count and the sum cover all time.
    count: u64,
    sum: Duration,
}

impl Windows {
    /// Starts a new window if the current one is over.
    fn turn(&mut self) {
        let age = self.began.elapsed();
        if age >= WINDOW {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.reset();
            if age >= 2 * WINDOW {
                self.previous.reset();
            }
            self.began = Instant::now();
        }
    }
}

#[derive(Clone)]
pub(in crate::broker) struct Latency {
    description: Desc,
    buckets: prometheus::Histogram,
    windows: Arc<Mutex<Windows>>,
}

impl Latency {
    pub(super) fn new(name: &str, help: &str) -> prometheus::Result<Latency> {
        let description = Desc::new(name.into(), help.into(), Vec::new(), Default::default())?;
        let current = Histogram::new_with_bounds(1, 3_600_000_000_000, 2).expect("these bounds are valid");
        let windows =
            Windows { previous: current.clone(), current, began: Instant::now(), count: 0, sum: Duration::ZERO };
        let options = prometheus::HistogramOpts::new(name.replace("_seconds", "_duration_seconds"), help);
        // From 10 microseconds to 21 seconds.
        let buckets =
            prometheus::Histogram::with_opts(options.buckets(prometheus::exponential_buckets(1e-5, 2.0, 22)?))?;
        Ok(Latency { description, buckets, windows: Arc::new(Mutex::new(windows)) })
    }

    pub fn record(&self, took: Duration) {
        self.buckets.observe(took.as_secs_f64());
        let mut windows = lock(&self.windows);
        windows.turn();
        windows.current.saturating_record(took.as_nanos() as u64);
        windows.count += 1;
        windows.sum += took;
    }

    /// In seconds, or NaN if both windows are empty.
    pub(super) fn quantiles<const N: usize>(&self, quantiles: [f64; N]) -> [f64; N] {
        let mut windows = lock(&self.windows);
        windows.turn();
        let mut both = windows.current.clone();
        both += &windows.previous;
        quantiles.map(|quantile| if both.is_empty() { f64::NAN } else { both.value_at_quantile(quantile) as f64 / 1e9 })
    }

    fn summary(&self) -> Summary {
        let quantile = |(rank, seconds)| {
            let mut quantile = Quantile::default();
            quantile.set_quantile(rank);
            quantile.set_value(seconds);
            quantile
        };
        let mut summary = Summary::default();
        summary.set_quantile(QUANTILES.into_iter().zip(self.quantiles(QUANTILES)).map(quantile).collect());
        let windows = lock(&self.windows);
        summary.set_sample_count(windows.count);
        summary.set_sample_sum(windows.sum.as_secs_f64());
        summary
    }
}

impl Collector for Latency {
    fn desc(&self) -> Vec<&Desc> {
        [&self.description].into_iter().chain(self.buckets.desc()).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let mut metric = Metric::default();
        metric.set_summary(self.summary());
        let mut family = MetricFamily::default();
        family.set_name(self.description.fq_name.clone());
        family.set_help(self.description.help.clone());
        family.set_field_type(MetricType::SUMMARY);
        family.set_metric(vec![metric]);
        [family].into_iter().chain(self.buckets.collect()).collect()
    }
}
