//! The store as it grows tenfold, and as it adapts.

use crate::common::{best_of, seconds, workloads::orders};
use crate::support::{Broker, Folder, Process, command};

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

/// A sentence as in a treebank: few names, nested in any order.
fn phrase(random: &mut fastrand::Rng, depth: u8) -> String {
    let name = *random.choice(&["S", "NP", "VP", "PP", "NN", "DT", "JJ", "VB", "IN", "CC", "RB", "PRP"]).unwrap();
    let inside = match depth > 3 && random.u8(..8) < depth - 1 {
        true => format!("w{}", random.u32(..5000)),
        false => (0..random.usize(1..4)).map(|_| phrase(random, depth + 1)).collect(),
    };
    format!("<{name}>{inside}</{name}>")
}

pub fn adapting() {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(1));
    folder.write("trees.xml", (0..20_000).map(|_| format!("<s>{}</s>\n", phrase(&mut random, 1))).collect::<String>());
    folder.run(&["store", "add", "db", "--lines", "trees.xml"], "").ok();
    for xpath in ["//NP[DT]/NN", "//S//VP[PP/IN]//NN"] {
        let timed = |runs, args: &[&str]| best_of(runs, || drop(folder.run(args, "").ok()));
        let reading = timed(3, &["filter", "--lines", "--threads", "1", "-e", xpath, "trees.xml"]);
        let [first, later] = [1, 9].map(|runs| reading / timed(runs, &["store", "query", "db", xpath, "--count"]));
        println!(
            "{xpath}, whole processes: {first:.1} times as fast as reading at first, and {later:.0} times once adapted"
        );
    }
    let [few, many] = [10_000, 100_000].map(|count| {
        let folder = Folder::new();
        folder.write(
            "orders.xml",
            (0..count).map(|n| format!("<order><id>{n}</id><note>common</note></order>\n")).collect::<String>(),
        );
        std::fs::create_dir(folder.path().join("twigcast-data")).unwrap();
        folder.run(&["store", "add", "twigcast-data/store.db", "--lines", "orders.xml"], "").ok();
        let broker = Broker::start(&folder, &["--store"]);
        ["query?xpath=/order/id", "search?words=common"].map(|asked| {
            let next = |after: &u64| broker.get(&format!("/v1/store/{asked}&after={after}")).ok()["next"].as_u64();
            seconds(|| assert!(std::iter::successors(Some(0), next).count() >= count / 100))
        })
    });
    println!(
        "all pages of ten times the documents: {:.0} times as long for a query, {:.0} for a search",
        many[0] / few[0],
        many[1] / few[1]
    );
}
