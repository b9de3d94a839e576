//! Bundles, envelopes and kept ancestors at the command line, and values out of it.

use crate::support::{Folder, assert_contains, base64, gzip, tar, zip};
use serde_json::{Value, json};

/// What the XPath selects in each document, or the document's error.
fn selected(folder: &Folder, args: &[&str], xpath: &str) -> Value {
    let ran = folder.run(&[&["filter", "--select", "text", "-e", xpath], args].concat(), "");
    let shown = |line: &Value| {
        if line["error"].is_null() { json!(line["selected"]["e-1"]) } else { line["error"]["message"].clone() }
    };
    ran.json_lines().iter().map(shown).collect()
}

#[test]
fn a_bundle_is_read_as_a_folder_is_however_it_comes() {
    let packed = gzip(b"<r>2</r>");
    let members: [(&str, &[u8]); 5] = [
        ("{a}.xml", b"<r>1</r>"),
        ("in/._a.xml", b"\0\x05"),
        ("in/b.XML.gz", &packed),
        ("in/c.txt", b"x"),
        ("d.jsonl", b"{\"r\": 3}\n{\"r\": 4}"),
    ];
    for bundle in [zip(&members), tar(&members), gzip(&zip(&members)), gzip(&tar(&members))] {
        let folder = Folder::new();
        folder.write("b", &bundle);
        for (input, threads) in [("b", "1"), ("b", "2"), ("-", "2")] {
            let ran = folder
                .run(&["filter", "--threads", threads, "--raw", "-e", "concat(source(), '=', /r)", input], &bundle)
                .ok();
            assert_eq!(ran.out, format!("{input}!{{a}}.xml=1\n{input}!in/b.XML.gz=2\n"));
            assert_eq!(ran.err, "twigcast: skipped files: 1 .jsonl, 1 .txt; --include names those to read\n");
        }
        let ran = folder.run(&["filter", "--include", "*.jsonl", "--include", "in/*.gz", "-e", "/r", "b"], "").ok();
        assert_eq!((&*ran.out, &*ran.err), ("b!in/b.XML.gz\te-1\nb!d.jsonl#1\te-1\nb!d.jsonl#2\te-1\n", ""));
        assert_eq!(folder.run(&["store", "add", "db", "b"], "").ok().out, "1\tb!{a}.xml\n2\tb!in/b.XML.gz\n");
        folder.run(&["filter", "--include", "*.pdf", "-e", "/r", "b"], "").assert_error("no file that --include names");
    }
}

#[test]
fn a_damaged_bundle_says_so() {
    let folder = Folder::new();
    let long = format!("<r>{}</r>", "x".repeat(3000));
    let members: [(&str, &[u8]); 3] =
        [("a.xml", b"<r/>"), ("b.xml", &zip(&[("c.xml", b"<r/>")])), ("c.xml", long.as_bytes())];
    folder.write("cut.tar", &tar(&members)[..3500]);
    folder.write("cut.zip", &zip(&members)[..100]);
    let ran = folder.run(&["filter", "-e", "/r", "cut.tar", "cut.zip"], "");
    assert_eq!(ran.out, "cut.tar!a.xml\te-1\n");
    for part in ["cut.tar!b.xml: a zip or tar inside another", "cut.tar!c.xml:1:", "cut.zip: this zip is damaged"] {
        ran.assert_error(part);
    }
    // The same data under a second entry of the directory.
    let mut bomb =
        zip(&[("a.xml", (0..400).map(|n| format!("<!--{}-->", n * n * 7919)).collect::<String>().as_bytes())]);
    let find = |bytes: &[u8], mark: &[u8]| bytes.windows(4).rposition(|it| it == mark).unwrap();
    let (directory, end) = (find(&bomb, b"PK\x01\x02"), find(&bomb, b"PK\x05\x06"));
    bomb[end + 8..end + 16]
        .copy_from_slice(&[&[2, 0, 2, 0][..], &(2 * (end - directory) as u32).to_le_bytes()].concat());
    folder.write("bomb.zip", [&bomb[..end], &bomb[directory..]].concat());
    folder.run(&["filter", "-e", "/r", "bomb.zip"], "").assert_error("members overlap");
}

#[test]
fn each_string_in_an_envelope_is_a_document() {
    let folder = Folder::new();
    let lines = base64(&gzip(b"<r>\xC3\xA9</r>")).replace('A', "A\n");
    folder.write("a", format!("<m><p> <![CDATA[<?xml version='1.0' encoding='latin1'?><r>é</r>]]></p><p>{lines}</p><p>{{\"r\": 3}}</p><p>&lt;r></p></m>"));
    folder.write("b", "<m><p>no base64!</p></m>\n<m/>\n<m><p>&lt;d>&lt;r>4&lt;/r>&lt;r>5&lt;/r>&lt;/d></p></m>");
    let found = selected(&folder, &["--unwrap", "//p", "a"], "/r");
    assert_eq!(found.as_array().unwrap()[..3], [json!(["é"]), json!(["é"]), json!(["3"])]);
    assert_contains(found[3].as_str().unwrap(), "in the unwrapped document, at line 1");
    let expected = json!([
        "unwrap selects a string that is neither XML nor JSON nor base64",
        "unwrap selects nothing in it",
        ["4"],
        ["5"]
    ]);
    assert_eq!(selected(&folder, &["--lines", "--unwrap", "//p", "--split", "/d/r", "b"], "/r"), expected);

    folder.write("bomb", format!("<p>{}</p>", base64(&gzip(&gzip(&vec![b' '; 8 << 20])))));
    folder
        .run(&["filter", "--unwrap", "/p", "--max-document-size", "1M", "-e", "/r", "bomb"], "")
        .assert_error("--max-document-size");
}

#[test]
fn a_record_can_stand_inside_its_ancestors() {
    let folder = Folder::new();
    let printed =
        |dump: &str, args: &[&str]| folder.run(&[&["filter", "--print", "-e", "true()"], args].concat(), dump).ok().out;
    let dump = "<e xmlns:n='u' b='7'><h><by>x</by><at/></h><n:s id='1'><m>Q</m><i>A</i></n:s><n:s><i>B</i><m>M</m><i/></n:s></e>";
    let around = |inside: &[&str]| {
        inside.iter().map(|inside| format!("<e xmlns:n='u' b='7'>{inside}</n:s></e>\n")).collect::<String>()
    };
    assert_eq!(
        printed(dump, &["--split", "//i", "--keep-ancestors"]),
        around(&["<n:s id='1'><i>A</i>", "<n:s><i>B</i>", "<n:s><i/>"])
    );
    let kept = [
        "<h><by>x</by></h><n:s id='1'><m>Q</m><i>A</i>",
        "<h><by>x</by></h><n:s><i>B</i>",
        "<h><by>x</by></h><n:s><m>M</m><i/>",
    ];
    assert_eq!(printed(dump, &["--split", "/e/*:s/i", "--keep", "/e/h/by", "--keep", "//m"]), around(&kept));
    // What holds a record is no earlier element.
    assert_eq!(printed("<e><s><m/><i/></s></e>", &["--split", "//i", "--keep", "/e/s"]), "<e><s><i/></s></e>\n");

    let json = r#"{"v": [1, null], "h": {"by": "x", "at": 2}, "s": [{"i": [{"n": 1}, [2]]}], "late": 1}"#;
    let expected = ["{\"n\": 1}", "[[2]]"]
        .map(|record| format!(r#"{{"v":1,"v":[null],"h":{{"by":"x"}},"s":{{"i":{record}}}}}"#) + "\n");
    assert_eq!(
        printed(json, &["--split", "/s/i", "--keep", "/v", "--keep", "/h/by", "--keep", "/late"]),
        expected.concat()
    );
    assert_eq!(printed("[[1], [2, 3]]", &["--split", "/_/_", "--keep-ancestors"]), "[[1]]\n[[2]]\n[[3]]\n");
}

#[test]
fn an_xpath_for_what_the_split_cuts_off_is_warned_of() {
    let folder = Folder::new();
    let warns = |xpath: &str| {
        folder.run(&["filter", "--split", "/e/s/i", "-e", xpath], "<e><s><i/></s></e>").err.contains("--keep-ancestors")
    };
    for xpath in [
        "/e/s/i",
        "//s[@id]/i",
        "/i[../@id = 1]",
        "/i[a and ancestor::s]",
        "count(/e) > 0",
        "/i/../m",
        "//i[parent::s]",
    ] {
        assert!(warns(xpath), "{xpath}");
    }
    for xpath in ["/i", "//i/a[../b]", "/i/a/..", "/*[s]", "//a[ancestor::i]", "/a"] {
        assert!(!warns(xpath), "{xpath}");
    }
}

#[test]
fn headers_are_seen_only_by_their_functions() {
    let folder = Folder::new();
    let cases = [
        ("header('x-a') = 'eu' and header(concat('X-', 'A')) = 'eu'", true),
        ("/r[@a = header('X-A')]/following-sibling::* or /r[@a = header('X-A')]", true),
        ("/r[header('n') > 2]/b[last()]", true),
        ("count(//@*) = 1 and count(/descendant::node()) = 2 and not(/@*) and not(/@*:n)", true),
        ("//@*[. = '3'] or //b[ancestor::node()/@*[. = '3']]", false),
        ("string(header('cookie')) != '' or string(header('none')) != ''", false),
    ];
    for version in ["1.0", "3.1"] {
        for (xpath, holds) in cases {
            let headers = ["-H", "X-A: eu", "-H", "x-a: us", "-H", "n:3", "-H", "Cookie: c"];
            for command in [
                &["filter", "-e", xpath, "-e", "/a/preceding::b"][..],
                &["filter", "--select", "xml", "-e", xpath],
                &["explain", xpath, "-"],
            ] {
                let ran =
                    folder.run(&[command, &headers, &["--xpath-version", version]].concat(), "<r a='eu'><b/></r>");
                assert_eq!(ran.status, i32::from(!holds), "{version} {command:?}: {}", ran.err);
            }
        }
    }
    folder.run(&["check", "-e", "/r[header(@name)]"], "").assert_error("cannot depend on the context node");
}

#[test]
fn values_are_printed_for_a_pipe_or_a_spreadsheet() {
    let folder = Folder::new();
    let lines = "<r n='=1+1'><u>a,\"b\"</u><u>c</u></r>\n<r n='-1.5e3'/>\n<s/>\n";
    let out = |args: &[&str]| folder.run(&[&["filter", "--lines"], args].concat(), lines).ok().out;
    assert_eq!(
        out(&["--raw", "-e", "count(//u)", "-e", "//u", "-e", "boolean(/s)"]),
        "2\na,\"b\"\nc\nfalse\n0\nfalse\n0\ntrue\n"
    );
    assert_eq!(
        out(&["-e", "/r", "--column", "n=/r/@n", "--column", "@u=//u"]),
        "n,'@u\r\n'=1+1,\"a,\"\"b\"\"\"\r\n-1.5e3,\r\n"
    );
    assert_eq!(out(&["--column", "root=name(/*)"]), "root\r\nr\r\nr\r\ns\r\n");
    assert_eq!(out(&["--invert", "-e", "/r"]), "-#3\n");
    assert_eq!(out(&["--invert", "-e", "//u", "--column", "n=/r/@n"]), "n\r\n-1.5e3\r\n\"\"\r\n");
    assert_eq!(folder.run(&["filter", "--invert", "-e", "/r"], "<r/>").status, 1);
}
