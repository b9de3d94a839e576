use crate::support::{Folder, Process, assert_contains, command, wait_until};
use serde_json::json;
use std::io::{Read, Write};
use std::process::Stdio;

fn order(n: usize) -> String {
    format!("<order n='{n}'><line><sku>s{}</sku></line><note>{}</note></order>\n", n % 7, "words ".repeat(n % 50))
}

fn count(folder: &Folder, xpath: &str) -> usize {
    folder.run(&["store", "query", "db", xpath, "--count"], "").out.trim().parse().unwrap()
}

#[test]
fn documents_are_added_queried_and_returned_whole() {
    let folder = Folder::new();
    let odd = b"<?xml version='1.0' encoding='latin1'?>\r\n<!-- c --><order  n = \"9\">\xe9&#233;</order >\n";
    folder.write("odd.xml", odd);
    folder.write("orders.xml", (0..3).map(order).collect::<String>());
    assert_eq!(folder.run(&["store", "add", "db", "odd.xml"], "").ok().out, "1\todd.xml\n");
    assert_contains(&folder.run(&["store", "add", "db", "--concat", "orders.xml"], "").ok().out, "4\torders.xml#3\n");
    assert_eq!(folder.run(&["store", "get", "db", "1"], "").ok().bytes, odd);
    let found = folder.run(&["store", "query", "db", "/order[line/sku = 's2']/@n", "--json"], "").ok();
    assert_eq!(found.json_lines(), [json!({"doc": 4, "selected": ["2"]})]);
    let counted = folder.run(&["store", "query", "db", "/order[note]/line", "--count", "--stats"], "").ok();
    assert_eq!((counted.out.trim(), &counted.stats()["subtrees_parsed"]), ("3", &json!(0)));
    assert_contains(&folder.run(&["store", "schema", "db"], "").ok().out, "sku");
    folder.run(&["store", "verify", "db"], "").ok();
    folder.run(&["store", "get", "db", "5"], "").assert_error("5");
}

#[test]
fn the_filter_archives_what_matches() {
    let folder = Folder::new();
    folder
        .run(
            &["filter", "--concat", "--store", "db", "-e", "/order[@n mod 2 = 1]"],
            (0..10).map(order).collect::<String>(),
        )
        .ok();
    assert_eq!((count(&folder, "/order"), count(&folder, "/order[@n = 3]")), (5, 1));
}

#[test]
fn a_kill_while_adding_loses_nothing_that_was_reported() {
    let folder = Folder::new();
    for round in 1..=3 {
        let mut process = Process::start(command(&folder, &["store", "add", "db", "--concat", "-"]));
        let mut stdin = process.child.stdin.take().unwrap();
        let writer = std::thread::spawn(move || (0..).try_for_each(|n| stdin.write_all(order(n).as_bytes())));
        wait_until("some ids", || process.log().lines().count() > 50 * round);
        process.kill();
        writer.join().unwrap().unwrap_err();
        let log = process.log();
        let (id, name) = log.lines().rev().nth(1).unwrap().split_once('\t').unwrap();
        let expected = order(name.rsplit('#').next().unwrap().parse::<usize>().unwrap() - 1);
        assert_eq!(folder.run(&["store", "get", "db", id], "").ok().out.trim(), expected.trim());
        folder.run(&["store", "verify", "db"], "").ok();
    }
}

/// The names are ids, so the documents soon stay outside the tree of paths, and each query keeps or extends an answer.
#[test]
fn a_kill_while_the_store_adapts_loses_nothing() {
    const XPATH: &str = "/event[*/qty > 7]";
    let folder = Folder::new();
    for round in 0..3 {
        let events = (round * 3000..).take(3000).map(|n| format!("<event><k{n}><qty>{}</qty></k{n}></event>", n % 10));
        folder.run(&["store", "add", "db", "--concat", "-"], events.collect::<String>()).ok();
        let mut query = Process::start(command(&folder, &["store", "query", "db", XPATH, "--count"]));
        let is_writing = || folder.path().join("db-wal").metadata().is_ok_and(|journal| journal.len() > 0);
        wait_until("the answer to be kept", || is_writing() || query.child.try_wait().unwrap().is_some());
        query.kill();
        folder.run(&["store", "verify", "db"], "").ok();
        assert_eq!(count(&folder, XPATH), 600 * (round + 1));
    }
    assert_contains(
        &folder.run(&["store", "query", "db", XPATH, "--explain"], "").ok().out,
        "the answer that was kept",
    );
}

#[test]
fn pruning_drops_the_oldest_and_leaves_the_rest_sound() {
    let folder = Folder::new();
    let mut random = fastrand::Rng::with_seed(1);
    for batch in 0..8 {
        let noise: String = (0..60_000).map(|_| random.alphanumeric()).collect();
        folder.run(&["store", "add", "db", "-"], format!("<order n='{batch}'><note>{noise}</note></order>")).ok();
    }
    folder.run(&["store", "prune", "db", "--older-than", "1h"], "").ok();
    assert_eq!(count(&folder, "/order"), 8);
    let half = (folder.read("db").len() / 2).to_string();
    folder.run(&["store", "prune", "db", "--max-size", &half], "").ok();
    assert!(folder.read("db").len() <= half.parse().unwrap());
    assert_eq!((count(&folder, "/order[@n = 0]"), count(&folder, "/order[@n = 7]")), (0, 1));
    folder.run(&["store", "verify", "db"], "").ok();
}

#[test]
fn foreign_and_newer_files_are_refused_and_left_alone() {
    let folder = Folder::new();
    folder.run(&["store", "add", "db", "-"], order(1)).ok();
    let mut newer = folder.read("db");
    // SQLite keeps the user's version in bytes 60 to 63.
    newer[63] = 99;
    for (bytes, why) in [(newer, "newer"), (b"<not-a-store/>".to_vec(), "not a twigcast")] {
        folder.write("other", &bytes);
        folder.run(&["store", "add", "other", "-"], "<a/>").assert_error(why);
        assert_eq!(folder.read("other"), bytes);
    }
    folder.run(&["store", "query", "absent", "/a"], "").assert_error("absent");
    assert!(!folder.path().join("absent").exists());
}

#[test]
fn verify_finds_damage() {
    let folder = Folder::new();
    folder.run(&["store", "add", "db", "--concat", "-"], (0..500).map(order).collect::<String>()).ok();
    let mut bytes = folder.read("db");
    let length = bytes.len();
    bytes[length - 3000..].fill(0x55);
    folder.write("db", bytes);
    folder.run(&["store", "verify", "db"], "").assert_error("db");
}

#[test]
fn a_search_prints_the_smallest_holders_with_their_paths() {
    let folder = Folder::new();
    let shop =
        "<shop><item tag='Gold'><name>ring</name></item><item><name>gold ring</name></item><note>tin</note></shop>";
    folder.run(&["store", "add", "db", "-"], shop).ok();
    let search = |args: &[&str]| folder.run(&[&["store", "search", "db"], args].concat(), "");
    assert_eq!(search(&["RING", "gold"]).ok().out, "/shop/item\tring\n/shop/item/name\tgold ring\n");
    assert_eq!(search(&["tin ring", "--count"]).ok().out, "1\n");
    assert_eq!(
        search(&["tin", "--json", "--select", "xml"]).ok().json_lines(),
        [json!({"doc": 1, "selected": ["<note>tin</note>"], "paths": ["/shop/note"]})]
    );
    assert_eq!([search(&["rin"]).status, search(&["tin", "--source", "other"]).status], [1, 1]);
    search(&["?!"]).assert_error("no word");
}

#[test]
fn verify_and_prune_show_a_bar_only_on_a_terminal() {
    let folder = Folder::new();
    folder.run(&["store", "add", "db", "--concat", "-"], (0..200).map(order).collect::<String>()).ok();
    assert_eq!(folder.run(&["store", "verify", "db"], "").ok().err, "");
    assert_contains(&on_a_terminal(&folder, &["store", "verify", "db"]), "checking documents");
    assert_contains(&on_a_terminal(&folder, &["store", "prune", "db", "--max-size", "0"]), "deleting documents");
}

/// What the program writes to stderr, if that is a terminal.
fn on_a_terminal(folder: &Folder, args: &[&str]) -> String {
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    let controller = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&controller).and_then(|()| unlockpt(&controller)).unwrap();
    let terminal =
        std::fs::File::options().write(true).open(ptsname(&controller, []).unwrap().to_str().unwrap()).unwrap();
    let mut child = command(folder, args).env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal).spawn().unwrap();
    let mut written = Vec::new();
    // Once the other side has closed, reading ends with an error.
    let _ = std::fs::File::from(controller).read_to_end(&mut written);
    assert!(child.wait().unwrap().success());
    String::from_utf8_lossy(&written).into_owned()
}
