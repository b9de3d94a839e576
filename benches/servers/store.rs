//! The store as it grows tenfold.

use crate::common::{seconds, workloads::orders};
use crate::support::{Folder, Process, command};

pub fn run() {
    for count in [20_000, 200_000] {
        let folder = Folder::new();
        let source = orders(count).concat();
        let mut peak = 0f64;
        let customer = source.split('"').nth(1).unwrap();
        folder.write("orders.xml", &source);
        let load = seconds(|| {
            let mut process = Process::start(command(&folder, &["store", "add", "db", "--concat", "orders.xml"]));
            while process.child.try_wait().unwrap().is_none() {
                peak = peak.max(process.resident_mebibytes());
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
        });
        let xpath = format!("/order[customer/@id = '{customer}']/total");
        let lookup = || {
            folder.run(&["store", "query", "db", &xpath, "--stats"], "").ok().stats()["query_seconds"].as_f64().unwrap()
        };
        let lookup = (0..5).map(|_| lookup()).fold(f64::MAX, f64::min) * 1e3;
        let size = folder.path().join("db").metadata().unwrap().len() as f64 / source.len() as f64;
        println!(
            "{count} orders: load {load:.2} s, peak {peak:.0} MiB, {size:.2} of the source, lookup by value {lookup:.2} ms"
        );
    }
}
