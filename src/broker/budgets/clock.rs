//! Timing subscriptions in the evaluator's steps, so that a budget means the same on every machine.

use crate::tree::{Evaluator, Tree};
use crate::{Limits, Namespaces, xpath};
use std::time::Duration;

/// The processor time of this thread, so that a machine's other load does not count.
#[cfg(all(unix, not(test)))]
fn now() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// In unit tests, time is counted work, so that an audit finds the same on every run.
#[cfg(test)]
fn now() -> Duration {
    Duration::from_nanos(10 * crate::testing::work::done())
}

#[cfg(not(any(unix, test)))]
fn now() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

pub(super) fn time(work: impl FnOnce()) -> Duration {
    let start = now();
    work();
    now().saturating_sub(start)
}

/// How many picoseconds a step takes here, in an XPath of the usual parts.
pub(super) fn picoseconds_for_a_step() -> u64 {
    const XPATH: &str = "count(//line[following-sibling::line[amount < 0 or @sku = 'none']])";
    const RUNS: usize = 5;
    let limits = Limits::default();
    let lines: String =
        (0..40).map(|n| format!("<line sku='S{n}'><name>Item</name><amount>{n}.5</amount></line>")).collect();
    let tree =
        Tree::of(crate::Document::new(format!("<order>{lines}</order>").as_bytes(), Default::default()), &limits)
            .expect("it is well-formed");
    let expr = xpath::parse(XPATH, &Namespaces::new(), &limits).expect("it is an XPath");
    let run = |_| {
        let mut evaluator = Evaluator::new(&tree, &limits);
        let taken = time(|| drop(evaluator.evaluate(&expr)));
        (taken.as_nanos() * 1000 / u128::from(evaluator.steps().max(1))) as u64
    };
    (0..RUNS).map(run).min().unwrap_or_default().max(1)
}
