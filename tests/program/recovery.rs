//! The embedded broker after a full disk, a backup and a restore, and clients that have to come back.

use crate::support::{
    Broker, Events, Folder, Hook, NatsServer, Process, assert_contains, command, numbered, wait_until,
};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A broker on a disk of its own, which is mounted where only it can see it.
#[cfg(target_os = "linux")]
fn on_a_small_disk(folder: &Folder, size: &str, script: &str) -> Broker {
    let mut command = std::process::Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    let script = format!("mkdir disk && mount -t tmpfs -o size={size} tmpfs disk && {script}");
    command.current_dir(folder.path()).args(["--mount", "sh", "-c", &script, env!("CARGO_BIN_EXE_twigcast")]);
    Broker::of(command)
}

/// A broker whose log has filled its disk. Where that takes so long that entries expire first, it gets more time.
#[cfg(target_os = "linux")]
fn with_a_full_disk(disk: &str, document: &str) -> (Broker, Folder) {
    let many = format!("<r>{}</r>", document.repeat(200_000usize.div_ceil(document.len())));
    let fill_within = |seconds| {
        let folder = Folder::new();
        let serve = format!("exec \"$0\" serve --listen 127.0.0.1:0 --data disk/data --retention-age {seconds}s");
        let broker = on_a_small_disk(&folder, disk, &serve);
        broker.subscribe("s", "/d");
        let start = std::time::Instant::now();
        let publish = || broker.send("POST", "/v1/documents?split=/r/d", many.clone()).status;
        let mut statuses = std::iter::from_fn(|| (start.elapsed().as_secs() < seconds).then(publish));
        statuses.any(|status| status == 507).then_some((broker, folder))
    };
    [3, 12, 48, 100].into_iter().find_map(fill_within).expect("the disk never filled")
}

#[cfg(target_os = "linux")]
fn retention_frees_a_disk_that_the_log_has_filled(disk: &str, size: usize) {
    let document = format!("<d>{}</d>", "x".repeat(size));
    let (broker, _folder) = with_a_full_disk(disk, &document);
    wait_until("the entries to expire", || broker.get("/metrics").text.contains("twigcast_log_bytes 0\n"));
    wait_until("readiness", || broker.get("/readyz").status == 200);
    (0..3).for_each(|_| drop(broker.publish(document.clone())));
}

#[test]
#[cfg(target_os = "linux")]
fn retention_frees_a_disk_that_is_full_of_small_documents() {
    retention_frees_a_disk_that_the_log_has_filled("8m", 20_000);
}

#[test]
#[cfg(target_os = "linux")]
fn retention_frees_a_disk_that_is_full_of_large_documents() {
    retention_frees_a_disk_that_the_log_has_filled("40m", 3_000_000);
}

#[test]
#[cfg(target_os = "linux")]
fn a_disk_that_another_program_fills_is_reported_until_there_is_room() {
    let folder = Folder::new();
    let broker = on_a_small_disk(&folder, "16m", "exec \"$0\" serve --listen 127.0.0.1:0 --data disk/data");
    broker.subscribe("s", "/d");
    broker.subscribe("other", "/d");
    broker.publish("<d>before</d>");
    let filler = format!("/proc/{}/cwd/disk/filler", broker.process.child.id());
    std::fs::write(&filler, vec![1; 16 << 20]).unwrap_err();
    let document = format!("<d>{}</d>", "x".repeat(100_000));
    broker.send("POST", "/v1/documents", document.clone()).assert_problem(507, "disk is full");
    broker.get("/readyz").assert_problem(503, "disk is full");
    broker.send("DELETE", "/v1/subscriptions/other", "").ok();
    std::fs::remove_file(&filler).unwrap();
    wait_until("readiness", || broker.get("/readyz").status == 200);
    broker.publish(document.clone());
    assert_eq!(broker.replay("s").documents_until(&document), ["<d>before</d>"]);
}

#[test]
fn the_size_of_the_log_is_known_from_the_start() {
    let folder = Folder::new();
    let size = |broker: &Broker| {
        broker.get("/metrics").text.lines().find(|line| line.starts_with("twigcast_log_bytes")).unwrap().to_owned()
    };
    let broker = Broker::start(&folder, &[]);
    broker.subscribe("s", "/d");
    broker.publish("<d/>");
    let before = size(&broker);
    drop(broker);
    assert_ne!(before, "twigcast_log_bytes 0");
    assert_eq!(size(&Broker::start(&folder, &[])), before);
}

#[test]
fn a_restored_folder_gives_no_id_twice_and_archives_on() {
    let folder = Folder::new();
    let args = ["--allow-private-urls", "--store"];
    let mut broker = Broker::start(&folder, &args);
    let hook = Hook::on(&broker);
    folder.run(&["backup", "copy"], "").ok();
    hook.gets(&broker, 0..3);
    let atom_ids = |broker: &Broker| {
        let feed = broker.get("/v1/subscribers/hook/feed").text;
        feed.split("<entry><id>").skip(1).map(|rest| rest.split_once('<').unwrap().0.to_owned()).collect::<Vec<_>>()
    };
    let earlier = atom_ids(&broker);
    broker.process.stop();
    // Only the log goes back, so the archive is ahead of it.
    folder.write("twigcast-data/broker.db", folder.read("copy/broker.db"));
    let broker = Broker::start(&folder, &args);
    hook.gets(&broker, 3..6);
    hook.assert_got(0..6);
    assert_eq!(earlier.len(), 3);
    assert!(atom_ids(&broker).iter().all(|id| !earlier.contains(id)));
    assert_eq!(broker.get("/v1/store/query?xpath=/d").ok()["documents"].as_array().unwrap().len(), 6);
}

#[test]
fn a_backup_under_load_holds_all_that_was_acknowledged_before_it() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store"]);
    broker.subscribe("s", "/d");
    broker.subscribe("large", "/large");
    (0..10).for_each(|_| drop(broker.publish(format!("<large>{}</large>", "x".repeat(1 << 20)))));
    let (acknowledged, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let (before, ran) = std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..).take_while(|_| !is_done.load(SeqCst)) {
                broker.publish(numbered(n..n + 1).remove(0));
                acknowledged.store(n + 1, SeqCst);
            }
        });
        wait_until("some load", || acknowledged.load(SeqCst) > 20);
        let ran = (acknowledged.load(SeqCst), folder.run(&["backup", "--data", "twigcast-data", "copy"], ""));
        is_done.store(true, SeqCst);
        ran
    });
    ran.ok();
    folder.run(&["backup", "copy"], "").assert_error("not empty");
    folder.run(&["backup", "--data", "nowhere", "other"], "").assert_error("not a broker's data folder");
    folder.run(&["store", "verify", "copy/store.db"], "").ok();
    let copy = Broker::start(&folder, &["--store", "--data", "copy"]);
    copy.publish("<d>end</d>");
    let kept = copy.replay("s").documents_until("<d>end</d>");
    assert!(kept.len() >= before);
    assert_eq!(kept, numbered(0..kept.len()));
    assert_eq!(copy.get("/v1/store/query?xpath=/d[@n]&limit=20").ok()["documents"].as_array().unwrap().len(), 20);
}

#[test]
fn a_stream_opens_with_a_position_from_which_nothing_is_missed() {
    let server = NatsServer::start("");
    for args in [&[][..], &["--nats", &server.url]] {
        let folder = Folder::new();
        let broker = Broker::start(&folder, args);
        broker.subscribe("s", "/d");
        for (expected, document) in numbered(0..2).into_iter().enumerate() {
            let position = broker.events("/v1/subscribers/s/events").opening_position();
            assert_eq!(position, expected as u64);
            broker.publish(document.clone());
            let request = broker.request("GET", "/v1/subscribers/s/events").header("Last-Event-ID", position);
            assert_eq!(Events::open(request).document(), document);
        }
    }
}

#[test]
fn sub_keeps_the_position_with_which_its_stream_opened() {
    let folder = Folder::new();
    let site = crate::support::Site::start(|_| {
        crate::support::Reply::new(200, ": connected\n\nid: 41\n\nid: 42\ndata: {\"cut")
            .with("Content-Type", "text/event-stream")
    });
    let _reader = Process::start(command(&folder, &["sub", "--url", &site.url, "--subscriber", "s"]));
    wait_until("a second request", || site.requests().len() >= 2);
    assert_eq!(site.requests()[1].headers["last-event-id"], "41");
}

#[test]
fn a_refusal_before_the_body_says_that_the_connection_closes() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--token", "publish=secret"]);
    for (path, token, status) in
        [("documents", "wrong", "401"), ("documents?typo", "secret", "400"), ("none", "secret", "404")]
    {
        let mut socket = std::net::TcpStream::connect(broker.address()).unwrap();
        write!(
            socket,
            "POST /v1/{path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: 4\r\n\r\n"
        )
        .unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).unwrap();
        assert_contains(&answer, &format!("HTTP/1.1 {status}"));
        assert_contains(&answer, "connection: close\r\n");
    }
    for document in ["<d/>", "<d>"] {
        let answer = broker.with_token("secret").send("POST", "/v1/documents", document);
        assert!(!answer.headers.contains_key("connection"), "{answer:?}");
    }
}
