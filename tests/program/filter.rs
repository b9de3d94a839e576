use crate::support::{Folder, Process, Reply, Site, assert_contains, command, gzip, wait_until};
use serde_json::json;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

#[test]
fn the_exit_status_is_greps() {
    let folder = Folder::new();
    let run = |xpath, input| folder.run(&["filter", "-e", xpath], input);
    assert_eq!(run("/a[b = 1]", "<a><b>1</b></a>").ok().out, "-\te-1\n");
    let miss = run("/a[b = 2]", "<a><b>1</b></a>");
    assert_eq!((miss.status, miss.out.as_str()), (1, ""));
    run("/a", "<a>\n<b></a>").assert_error("-:2:");
    run("/a[", "<a/>").assert_error("/a[");
    run("/a", "").assert_error("empty");
}

#[test]
fn a_bad_document_is_reported_and_the_others_go_on() {
    let folder = Folder::new();
    folder.write("in/1.xml", "<a/>");
    folder.write("in/2.xml", "<a>");
    folder.write("in/deep/3.xml.gz", gzip(b"<a/>"));
    let ran = folder.run(&["filter", "-e", "/a", "--json", "--stats", "in", "missing.xml"], "");
    let lines = ran.json_lines();
    assert_eq!((ran.status, lines.len()), (2, 4));
    assert_eq!(lines[0], json!({"doc": "in/1.xml", "matches": ["e-1"]}));
    assert_eq!(lines[1]["error"]["line"], 1);
    assert_eq!(lines[2], json!({"doc": "in/deep/3.xml.gz", "matches": ["e-1"]}));
    assert_eq!((&ran.stats()["matches"], &ran.stats()["errors"]), (&json!(2), &json!(2)));
}

#[test]
fn threads_keep_the_inputs_order() {
    let folder = Folder::new();
    let document = |n: usize| match n % 97 {
        5 => "<?xml version='1.0'?><a><broken></a>\n".to_owned(),
        _ => format!("<?xml version='1.0'?><a n='{n}'>{}</a>\n", "<b>text</b>".repeat(n % 300)),
    };
    let stream: String = (0..3000).map(document).collect();
    let run =
        |threads| folder.run(&["filter", "--concat", "--select", "text", "-e", "/a/@n", "--threads", threads], &stream);
    let (one, four) = (run("1"), run("4"));
    assert_eq!(one.json_lines().len(), 3000);
    assert_eq!(one.json_lines()[2999]["selected"], json!({"e-1": ["2999"]}));
    assert_eq!(one.out, four.out);
}

#[test]
fn a_large_file_is_read_alike_by_any_number_of_threads() {
    let folder = Folder::new();
    let document = |n: usize| match n % 701 {
        5 if n > 5000 => b"<?xml version='1.0'?><a><broken></a>\n".to_vec(),
        9 if n > 3000 => b"<?xml version='1.0'?><a>&broken;</a>\r\n".to_vec(),
        300 => b"<?xml version='1.0' encoding='latin1'?><a n='\xE9'/>\n".to_vec(),
        // Longer than a thread's part.
        600 => format!("<?xml version='1.0'?><a n='{n}'>{}</a>\n", "<b>é</b>\n".repeat(40_000)).into(),
        _ => format!("<?xml version='1.0'?><a n='{n}'>{}</a>\n", "<b>text</b>".repeat(n % 300)).into(),
    };
    let stream: Vec<u8> = (0..6000).flat_map(document).collect();
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    packer.write_all(&stream).unwrap();
    folder.write("cut.xml.gz", &packer.finish().unwrap()[..stream.len() / 2]);
    folder.write("whole.xml", &stream);
    let run = |threads, file| {
        folder.run(&["filter", "--concat", "--select", "text", "-e", "/a/@n", "--threads", threads, file], "")
    };
    let (whole, cut) = (run("1", "whole.xml"), run("1", "cut.xml.gz"));
    assert_eq!(whole.json_lines().len(), 6000);
    assert_eq!(whole.json_lines()[5999]["selected"], json!({"e-1": ["5999"]}));
    assert_contains(cut.out.lines().last().unwrap(), "cannot read on");
    assert!(run("3", "whole.xml").out == whole.out);
    // Where the fault is met depends on the reads.
    let answers = |out: &str| out.trim_end().rsplit_once('\n').unwrap().0.to_owned();
    let shared = run("3", "cut.xml.gz").out;
    assert_contains(shared.lines().last().unwrap(), "cannot read on");
    assert!(answers(&shared) == answers(&cut.out));
}

#[test]
fn an_errors_place_is_counted_in_characters_by_any_number_of_threads() {
    let folder = Folder::new();
    let wide = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    folder.write("wide.xml", wide("<a>\r\n</a>\r\n".repeat(60_000) + "<a></b>"));
    let latin = b"<?xml version='1.0' encoding='latin1'?><a>\xA9\xA9\xA9\xA9</a>";
    folder.write("latin.xml", [&latin.repeat(30_000)[..], b"<a></b>"].concat());
    for threads in ["1", "3"] {
        let run = |file| folder.run(&["filter", "--concat", "-e", "/z", "--threads", threads, file], "");
        run("wide.xml").assert_error("#60001:120001:4:");
        run("latin.xml").assert_error(&format!("#30001:1:{}:", latin.len() * 30_000 + 4));
    }
}

#[test]
fn a_live_stream_is_answered_as_each_root_closes() {
    let folder = Folder::new();
    for threads in ["1", "3"] {
        let mut process =
            Process::start(command(&folder, &["filter", "--concat", "--count", "-e", "/a", "--threads", threads]));
        for (document, line) in [("<a/>", "-#1\t1\n"), ("<b><a/></b>", "-#2\t0\n")] {
            process.child.stdin.as_ref().unwrap().write_all(document.as_bytes()).unwrap();
            wait_until(line, || process.log().ends_with(line));
        }
        drop(process.child.stdin.take());
        assert!(process.child.wait().unwrap().success());
    }
}

#[test]
fn archiving_goes_on_when_nobody_reads_the_output() {
    let folder = Folder::new();
    folder.write("in.xml", "<a/>\n".repeat(20_000));
    let mut command = command(&folder, &["filter", "--concat", "-e", "/a", "--store", "s.db", "in.xml"]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(command.stdout(writer).status().unwrap().success());
    assert_eq!(folder.run(&["store", "query", "s.db", "/a", "--count"], "").ok().out, "20000\n");
}

#[test]
fn records_keep_their_namespaces() {
    let args = ["filter", "--default-ns", "urn:x", "--split", "/r/i", "--print", "-e", "/i[@n > 1]"];
    let ran = Folder::new().run(&args, "<r xmlns='urn:x'><i n='1'/><i n='2'/></r>").ok();
    assert_eq!(ran.out.lines().count(), 1);
    ["xmlns=\"urn:x\"", "n='2'"].iter().for_each(|part| assert_contains(&ran.out, part));
}

#[test]
fn subscription_files_load_as_editors_save_them() {
    let (folder, list) = (Folder::new(), "# café\r\ndeclare namespace p = \"urn:p\"\r\n\r\nnamed: /p:a\r\n/*[. = 'é']");
    let utf16: Vec<u8> = format!("\u{feff}{list}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [list.into(), format!("\u{feff}{list}").into_bytes(), utf16] {
        folder.write("list.xpath", bytes);
        assert_eq!(folder.run(&["filter", "-s", "list.xpath"], "<a xmlns='urn:p'>é</a>").ok().out, "-\tnamed list-5\n");
    }
}

#[test]
fn a_bad_subscription_stops_the_run_and_names_its_place() {
    let folder = Folder::new();
    for (name, text, place) in [
        ("a.xpath", "ok: /a\nbad: /a[b = ]\n", "a.xpath:2:13"),
        ("b.xpath", "same: /a\nsame: /b\n", "b.xpath:2"),
        ("c.xpath", "/p:a\n", "c.xpath:1:2"),
        ("d.toml", "[[subscription]]\nid = \"x\"\nxpath = \"/a[\"\n", "d.toml:3"),
    ] {
        folder.write(name, text);
        let ran = folder.run(&["filter", "-s", name], "<a/>");
        ran.assert_error(place);
        assert_eq!(ran.out, "");
        folder.run(&["check", "-s", name], "").assert_error(place);
    }
}

#[test]
fn limits_name_their_flags() {
    let folder = Folder::new();
    let attributes: String = (0..300_000).map(|n| format!(" a{n}=''")).collect();
    let entities: String =
        (1..10).map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10))).collect();
    for (document, flag) in [
        ("<a>".repeat(200_000), "--max-depth"),
        (format!("<a{attributes}/>"), "--max-attributes"),
        (format!("<!DOCTYPE a [<!ENTITY e0 'lol'>{entities}]><a>&e9;</a>"), "--max-entity-growth"),
    ] {
        folder.run(&["filter", "-e", "/a"], document).assert_error(flag);
    }
    let brackets = format!("{}1{}", "(".repeat(20_000), ")".repeat(20_000));
    folder.run(&["filter", "-e", &brackets], "<a/>").assert_error("--max-xpath-depth");
}

#[test]
fn repairs_need_asking_for_and_are_told() {
    let (folder, document) = (Folder::new(), "<a>R&D&nbsp;</a>");
    folder.run(&["filter", "-e", "/a"], document).assert_error("--lenient");
    let line =
        folder.run(&["filter", "--lenient", "--select", "text", "-e", "/a"], document).ok().json_lines().remove(0);
    assert_eq!(line["selected"]["e-1"], json!(["R&D\u{a0}"]));
    assert!(!line["repaired"].is_null());
}

#[test]
fn explain_shows_where_a_path_stops() {
    let folder = Folder::new();
    folder.write("feed.xml", "<feed xmlns='http://www.w3.org/2005/Atom'><entry/></feed>");
    assert_contains(&folder.run(&["explain", "/feed/entry", "feed.xml"], "").out, "http://www.w3.org/2005/Atom");
    assert_contains(&folder.run(&["explain", "count(//*) = 5", "feed.xml"], "").out, "the first operand is 2");
    assert_contains(&folder.run(&["explain", "(//*)[3]/x", "feed.xml"], "").out, "in parentheses");
}

#[test]
fn a_url_is_an_input() {
    let site = Site::start(|_| Reply::new(200, *b"<a>\xe9</a>").with("Content-Type", "text/xml; charset=iso-8859-1"));
    assert_eq!(
        Folder::new().run(&["filter", "-e", "/a = 'é'", &site.url], "").ok().out,
        format!("{}\te-1\n", site.url)
    );
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let folder = Folder::new();
    folder.write("many.xml", "<a/>".repeat(200_000));
    let mut command = command(&folder, &["filter", "--concat", "-e", "/a", "many.xml"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "many.xml#1\te-1");
    assert_eq!(child.wait_with_output().unwrap().stderr, b"");
}

#[test]
fn the_starter_subscriptions_match_every_example() {
    let [subscriptions, documents] =
        ["subscriptions", "examples/documents"].map(|name| format!("{}/{name}", env!("CARGO_MANIFEST_DIR")));
    let lines = Folder::new().run(&["filter", "--json", "-s", &subscriptions, &documents], "").ok().json_lines();
    assert!(lines.len() >= 4 && lines.iter().all(|line| line["matches"] != json!([])), "{lines:?}");
}

#[test]
fn the_engine_page_lists_what_explain_prints() {
    let page = include_str!("../../docs/engine.md");
    let example = page.split("```").find_map(|block| block.strip_prefix("console\n$ twigcast explain --tables"));
    let (arguments, listing) = example.unwrap().split_once("\"\n").unwrap();
    let mut line = vec!["explain", "--tables"];
    for (at, xpath) in arguments.split('"').skip(1).step_by(2).enumerate() {
        line.extend((at > 0).then_some("--with").into_iter().chain([xpath]));
    }
    assert_eq!(Folder::new().run(&line, "").ok().out, listing);
}
