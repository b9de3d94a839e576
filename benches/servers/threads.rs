//! The command line on one thread and on two.

use crate::common::{median, workloads::orders};
use crate::subscription_file;
use crate::support::{Folder, command};
use std::process::Stdio;

pub fn run() {
    let folder = Folder::new();
    let documents = orders(20_000);
    folder.write("stream.xml", documents.concat().repeat(4));
    documents.iter().enumerate().for_each(|(n, document)| _ = folder.write(&format!("folder/{n}.xml"), document));
    let file = subscription_file(&folder);
    for input in [&["folder"; 4][..], &["--concat", "stream.xml"]] {
        let seconds = |threads| {
            let mut command =
                command(&folder, &[&["filter", "-s", file, "--stats", "--threads", threads], input].concat());
            let stats: serde_json::Value =
                serde_json::from_slice(&command.stdout(Stdio::null()).output().unwrap().stderr).unwrap();
            stats["filter_seconds"].as_f64().unwrap()
        };
        // Two processes share nothing but the machine, so they show what its second core is worth.
        let round = |_| {
            let before = seconds("1");
            let two = seconds("2");
            let after = seconds("1");
            let pair = std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(|| seconds("1"))).map(|run| run.join()));
            let one = f64::midpoint(before, after);
            (one / two, pair.into_iter().map(|seconds| one / seconds.unwrap()).sum::<f64>())
        };
        let (threads, processes) = (0..9).map(round).unzip();
        println!(
            "{}: two threads give {:.2} times the rate of one, and two processes {:.2}",
            input[0],
            median(threads),
            median(processes)
        );
    }
}
