//! The program as a process: the broker, NATS workers, the bridges, the store and the command line.
//!
//! `cargo bench --bench servers -- [SECTION...]`. `soak` and `chaos` run only when they are named.

mod bare;
mod bridges;
mod broker;
mod chaos;
#[path = "../common/mod.rs"]
mod common;
mod feeds;
mod nats;
mod rules;
mod soak;
mod store;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/program/support/mod.rs"]
mod support;
mod tenants;
mod threads;

use common::workloads;

/// The program's allocator, for the bare servers.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    if let Ok(role) = std::env::var(bare::ROLE) {
        return bare::serve(&role);
    }
    common::run_sections(&[
        ("threads", true, threads::run),
        ("broker", true, broker::throughput),
        ("changes", true, broker::changes),
        ("streams", true, broker::streams),
        ("policies", true, rules::policies),
        ("diff", true, rules::diff),
        ("tenants", true, tenants::run),
        ("feeds", true, feeds::run),
        ("nats", true, nats::run),
        ("mqtt", true, bridges::mqtt),
        ("amqp", true, bridges::amqp),
        ("stomp", true, bridges::stomp),
        ("selectors", true, bridges::selectors::run),
        ("store", true, store::run),
        ("adapting", true, store::adapting),
        ("soak", false, soak::run),
        ("chaos", false, chaos::run),
    ]);
}

/// A subscription file of 100,000 that give an order about one delivery.
fn subscription_file(folder: &support::Folder) -> &'static str {
    folder.write("s.xpath", workloads::xpaths(100_000, workloads::by_value).join("\n"));
    "s.xpath"
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}
