//! Logs and dumps as they arrive: in lines, compressed, and with wrong labels.

use crate::support::{Broker, Folder, Process, Reply, Site, assert_contains, command, gzip, wait_until};
use std::io::Write;

const HALVES: [&[u8]; 2] = [b"<d><r>1</r>", b"<r>2</r></d>"];

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The program has no xz encoder, so these are the two halves as the `xz` format holds them.
fn xz(half: &[u8]) -> Vec<u8> {
    let hex = match half == HALVES[0] {
        true => {
            "fd377a585a0000016922de360200210116000000742fe5a301000a3c643e3c723e313c2f\
                 723e0000bde7282900011f0b3d620e7a9042990d010000000001595a"
        }
        false => {
            "fd377a585a0000016922de360200210116000000742fe5a301000b3c723e323c2f723e3c\
                 2f643e00a15c35400001200ca2ddb4bc9042990d010000000001595a"
        }
    };
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn every_compression_is_read_with_several_members_and_padding() {
    type Pack = fn(&[u8]) -> Vec<u8>;
    let formats: [(&str, Pack); 4] =
        [("gz", gzip), ("bz2", bzip2), ("xz", xz), ("zst", |bytes| zstd::encode_all(bytes, 1).unwrap())];
    for (ending, pack) in formats {
        let folder = Folder::new();
        let run = |path| folder.run(&["filter", "--split", "/d/r", "--print", "-e", "/r", "--threads", "2", path], "");
        let whole = [pack(HALVES[0]), vec![0; 3], pack(HALVES[1])].concat();
        folder.write(&format!("in/dump.xml.{ending}"), [&whole[..], &[0; 101]].concat());
        assert_eq!(run("in").ok().out, "<r>1</r>\n<r>2</r>\n", "{ending}");
        folder.write("cut", &whole[..whole.len() - 3]);
        run("cut").assert_error("cannot read on");
        folder.write("followed", [&whole[..], b"<more/>"].concat());
        run("followed").assert_error("other bytes follow");
    }
}

#[test]
fn a_gzip_encoding_of_several_members_is_read_whole() {
    let site = Site::start(|request| {
        assert_eq!(request.headers["accept-encoding"], "gzip");
        Reply::new(200, HALVES.map(gzip).concat()).with("Content-Encoding", "gzip")
    });
    assert_eq!(
        Folder::new().run(&["filter", "--count", "-e", "/d[r = 2]", &site.url], "").ok().out,
        format!("{}\t1\n", site.url)
    );
}

#[test]
fn lines_are_read_alike_by_any_number_of_threads() {
    let folder = Folder::new();
    let line = |n: usize| match n % 997 {
        5 => "10:00 <main> <a><cut\r\n".to_owned(),
        6 => format!("\n10:00 <a n='{n}'>R&D</a> \n"),
        _ => format!("10:00 <main> <a n='{n}'>{}</a>\r\n", "<b>é</b>".repeat(n % 50)),
    };
    let log: String = (0..6000).map(line).collect();
    folder.write("log", &log);
    let run = |threads, path| {
        let args = ["filter", "--lines", "--lenient", "--select", "text", "-e", "/a/@n", "--threads", threads, path];
        folder.run(&args, if path == "-" { &*log } else { "" })
    };
    for path in ["log", "-"] {
        let (one, three) = (run("1", path), run("3", path));
        let answers = one.json_lines();
        assert_eq!((answers.len(), &answers[5999]["selected"]["e-1"][0]), (6000, &"5999".into()));
        assert_eq!(answers[5987]["error"]["line"], 5994);
        assert!((one.out, one.err) == (three.out, three.err));
    }
}

#[test]
fn a_live_log_is_answered_as_each_line_ends() {
    let folder = Folder::new();
    let process = Process::start(command(&folder, &["filter", "--lines", "--lenient", "--print", "-e", "/a"]));
    for (line, answer) in [("INFO <a>1</a>\n", "<a>1</a>\n"), ("<a><b>\n", "is closed\n"), ("<a/>\n", "<a/>\n")] {
        process.child.stdin.as_ref().unwrap().write_all(line.as_bytes()).unwrap();
        wait_until(answer, || process.log().ends_with(answer));
    }
}

#[test]
fn the_bytes_skipped_after_a_broken_document_are_counted() {
    let folder = Folder::new();
    let log = "<a/><a><b></c> lost </a><a/><a>cut\n<a/>\n";
    folder.write("log", log);
    for args in [
        &["filter", "-e", "/a", "-"][..],
        &["filter", "-e", "/a", "--threads", "2", "log"],
        &["store", "add", "s.db", "-"],
    ] {
        let ran = folder.run(&[args, &["--concat"]].concat(), log);
        assert_contains(&ran.err, "#2: skipped 14 bytes after the error, and 6 before it\n");
        assert_contains(&ran.err, "#4: skipped 12 bytes, from the document's start to the error\n");
    }
}

#[test]
fn an_archived_document_keeps_the_reading_that_it_was_added_with() {
    let folder = Folder::new();
    let document = "<?xml version='1.0' encoding='latin1'?><a>é</a>";
    folder.run(&["store", "add", "s.db"], document).ok();
    folder.run(&["store", "add", "s.db", "--lenient"], document).ok();
    folder.run(&["store", "verify", "s.db"], "").ok();
    for text in ["Ã©", "é"] {
        assert_eq!(
            folder.run(&["store", "query", "s.db", &format!("/a[. = '{text}']"), "--count"], "").ok().out,
            "1\n"
        );
    }
}

#[test]
fn a_lenient_broker_delivers_the_text_that_it_matched() {
    let folder = Folder::new();
    folder.write("s.xpath", "s: /a[. = 'é']");
    folder.write("d.xml", "<?xml version='1.0' encoding='latin1'?><a>é</a>");
    let broker = Broker::start(&folder, &["--lenient", "-s", "s.xpath"]);
    folder.run(&["pub", "--url", &broker.url, "d.xml"], "").ok();
    assert_eq!(broker.replay("s").data()["document"], "<?xml version='1.0' encoding='UTF-8'?><a>é</a>");
}
