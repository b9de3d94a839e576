use super::{Format, Input, ReadOptions};
use crate::testing::json::{Twins, hold_against_serde};
use crate::testing::{self, Answer, for_seeds, pick, read_as};
use crate::tree::{Node, Tree};
use crate::{Limits, Select, SplitPath};

fn shown(answers: Vec<Answer>) -> Vec<String> {
    answers.into_iter().map(|answer| answer.unwrap_or_else(|error| error.to_string())).collect()
}

fn read(bytes: impl AsRef<[u8]>, is_lenient: bool, frame: impl Fn(Input<'_>) -> Input<'_>) -> Vec<String> {
    shown(testing::read_with(bytes.as_ref(), &Limits::default(), is_lenient, frame))
}

fn one(bytes: impl AsRef<[u8]>) -> String {
    read(bytes, false, |input| input).remove(0)
}

/// What each document reads as, with `!` for an error.
fn briefly(answers: Vec<String>) -> Vec<String> {
    answers.into_iter().map(|answer| if answer.starts_with("line ") { "!".into() } else { answer }).collect()
}

#[test]
fn a_document_is_the_tree_of_its_xml_twin() {
    for_seeds(300, |rng| {
        let twins = Twins::random(rng);
        let options = ReadOptions::new(Format::Json, None, rng.bool());
        let answers = read_as(options, twins.json.as_bytes(), &Limits::default(), |input| input);
        assert_eq!(answers, [Ok(twins.xml_tree().render(Node::ROOT, Select::Xml))], "{}", twins.json);
    });
}

#[test]
fn damaged_json_gets_the_verdict_of_serde_json() {
    for_seeds(400, |rng| {
        let mut bytes = Twins::random(rng).json.into_bytes();
        bytes.truncate(400);
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..=bytes.len());
            let slips =
                [",", "\"", "'", "\\", "\\ud83d", "//x\n", "/*", "*/", "}", "]", "{", "0", "e", "NaN", "\n", "\0", ""];
            bytes.splice(at..bytes.len().min(at + rng.usize(..2)), pick(rng, &slips).bytes());
        }
        hold_against_serde(&bytes);
    });
}

#[test]
fn an_exponent_is_written_out() {
    let numbers = "[1.25E7, -25e-4, 3e+2, 1.50E1, 0e5, -0e-1, 100e-2, 0.05e1, 1e0, 1e-0003, 1.50]";
    let expected = ["12500000", "-0.0025", "300", "15.0", "0", "-0.0", "1.00", "0.5", "1", "0.001", "1.50"];
    assert_eq!(testing::select(&testing::tree(numbers), "/_", Select::Text), expected);
    assert_eq!(one("[1e1000]").len(), "<_></_>".len() + 1001);
    for huge in ["[1e1001]", "[1e-1001]", "[0e99999999999999999999]"] {
        assert!(one(huge).starts_with("line 1, column 2: a number's exponent has a fixed limit of 1000"), "{huge}");
    }
}

#[test]
fn a_near_miss_is_named_and_repaired() {
    let cases = [
        (r#"{"a": [1, ], }"#, "column 11: JSON allows no trailing comma", r#"{"a":[1]}"#),
        ("{\"a\": 1 // one, \n /* } */}", "column 9: JSON has no comments", r#"{"a":1}"#),
        (r#"{'a': 'it\'s "x"'}"#, "column 2: a string must stand in double quotes", r#"{"a":"it's \u0022x\u0022"}"#),
        ("{a: 1}", "column 2: a key must stand in double quotes", r#"{"a":1}"#),
        ("[NaN, -Infinity, None, True]", "column 2: NaN is not JSON", r#"["NaN","-Infinity",null,true]"#),
        (r#"["\ud83d!"]"#, r"column 3: \ud83d is a lone surrogate", "[\"\u{FFFD}!\"]"),
        ("[\"a\tb\"]", "column 4: the control character U+0009", r#"["a\u0009b"]"#),
    ];
    for (text, fault, repaired) in cases {
        let message = one(text);
        assert!(message.contains(fault) && message.contains("--lenient"), "{message}");
        let tree = Tree::of(
            crate::Document::new(text.as_bytes(), ReadOptions::new(Format::Auto, None, true)),
            &Limits::default(),
        )
        .unwrap();
        assert_eq!(tree.render(Node::ROOT, Select::Json), repaired);
    }
    assert_eq!(read("[1, /**/]", true, |input| input), ["<_>1</_> (1 trailing comma, 1 comment)"]);
}

#[test]
fn other_faults_have_their_place_and_cause() {
    let cases: [(&[u8], &str); 10] = [
        (b"{\n  \"a\": 1\n  \"b\": 2}", "line 3, column 3: expected a comma or `}`, and found `\"`"),
        (b"[01]", "line 1, column 2: 01 is no JSON number, since it has a leading zero"),
        (b"[1.]", "line 1, column 2: 1. is no JSON number"),
        (b"[yes]", "line 1, column 2: yes is no JSON value"),
        (br#"["C:\dir"]"#, r"line 1, column 5: \d is no escape"),
        (b"[\"\xE9\"]", "line 1, column 3: the byte 0xE9 is not UTF-8"),
        ("{“a”: 1}".as_bytes(), "line 1, column 2: expected a key in double quotes, and found the typographic quote"),
        (b"{}\n{}", "line 2, column 1: a second JSON value follows the first; read several with --lines"),
        (b"{\"a\": [\"cut", "line 1, column 12: the input ends before a string is closed"),
        (b"[1}", "line 1, column 3: expected a comma or `]`"),
    ];
    cases.iter().for_each(|(bytes, start)| assert!(one(bytes).starts_with(start), "{}", one(bytes)));
    assert!(one("[".repeat(10_001)).contains("column 10001: the nesting depth is over the limit"));
    let bomb = format!("{{\"{}\": [{}1]}}", "k".repeat(100_000), "1,".repeat(200));
    assert!(one(bomb).contains("--max-entity-growth"));
}

#[test]
fn wide_encodings_are_read_with_or_without_a_mark() {
    let text = "{\"n\": \"ü😀\u{FFFF}\"}\r\n[2]\n";
    let expected = ["<n>ü😀\u{FFFD}</n>", "<_>2</_>"];
    for text in [text.to_owned(), format!("\u{FEFF}{text}")] {
        let encodings: [Vec<u8>; 5] = [
            text.clone().into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        for bytes in encodings {
            assert_eq!(read(&bytes, false, |input| input.lines()), expected, "{bytes:?}");
            assert_eq!(read(&bytes, false, |input| input.concatenated()), expected, "{bytes:?}");
        }
    }
}

#[test]
fn what_lenient_reading_took_for_xml_still_is() {
    let log = "[10:00:01] <job>1</job>\n[7] <job>2</job>\n{main} <job>3</job>\n";
    let jobs = |answers: Vec<String>| answers.iter().map(|answer| answer[..12].to_owned()).collect::<Vec<_>>();
    let expected = ["<job>1</job>", "<job>2</job>", "<job>3</job>"];
    assert_eq!(jobs(read(log, true, |input| input.lines())), expected);
    assert_eq!(jobs(read(log, true, |input| input.concatenated())), expected);
    assert_eq!(jobs(read(format!("[main] started\n{log}"), true, |input| input.concatenated())), expected);
    assert_eq!(jobs(read("[notice] slow\n<job>1</job>", true, |input| input)), expected[..1]);
    assert_eq!(jobs(read(r#"{"m": "<job>1</job>"}"#, true, |input| input.lines())), expected[..1]);
    assert_eq!(read(r#"{"m": "1 < 2"}"#, true, |input| input.lines()), ["<m>1 &lt; 2</m>"]);
    let strictly = briefly(read(log, false, |input| input.concatenated()));
    assert_eq!(strictly.into_iter().filter(|answer| answer.starts_with("<job")).collect::<Vec<_>>(), expected);
}

#[test]
fn a_broken_document_does_not_give_its_inner_values_as_documents() {
    let cases: [(&str, &[&str]); 6] = [
        ("{\"n\": x}{\"n\": 2}", &["!", "<n>2</n>"]),
        ("{\"n\": \"cut\n{\"n\": 2}\n", &["!", "<n>2</n>"]),
        ("{\"n\": 1,\n{\"n\": 2}\n", &["!", "<n>2</n>"]),
        ("{\"r\": [\n{\"n\": x},\n{\"n\": 1}\n]}\n{\"n\": 2}", &["!", "<n>2</n>"]),
        ("n\": {\"n\": 1}}\n{\"n\": 2}", &["!", "<n>2</n>"]),
        ("{\"n\": 1},\n{\"n\": 2}<n>3</n>", &["<n>1</n>", "!", "<n>2</n>", "<n>3</n>"]),
    ];
    for (text, expected) in cases {
        assert_eq!(briefly(read(text, false, |input| input.concatenated())), expected, "{text}");
    }
}

#[test]
fn a_lenient_split_goes_on_after_a_broken_record() {
    let dump = r#"{"r": [{"n": 1}, {"n": ?, "m": {"s": "}"}}, {"n": 3, {"n": 4}, 5]}"#;
    let split = |is_lenient| {
        briefly(read(dump, is_lenient, |input| input.split(SplitPath::parse("/r", &Default::default()).unwrap())))
    };
    assert_eq!(split(true), ["<n>1</n>", "!", "!", "<n>4</n>", "5"]);
    assert_eq!(split(false), ["<n>1</n>", "!"]);
}

#[test]
fn a_stamp_before_json_is_skipped_if_the_format_is_given() {
    let log = b"10:00 [main] {\"n\": 1}\n[7] [2]\nINFO {\"cut\": {\"n\": 3}\n";
    let answers = read_as(ReadOptions::new(Format::Json, None, true), log, &Limits::default(), |input| input.lines());
    assert_eq!(briefly(shown(answers)), ["<n>1</n>", "<_>2</_>", "!"]);
}

#[test]
fn a_document_is_answered_before_more_is_read() {
    /// Stands for a pipe that has nothing more for now.
    struct Silent;
    impl std::io::Read for Silent {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            panic!("it waited for more");
        }
    }
    for (text, is_lenient) in [("{}", false), ("[]", false), ("\n{\"a\": \"b\"}", false), ("{\"a\": 1}", true)] {
        let input = Input::from_reader(std::io::Read::chain(text.as_bytes(), Silent));
        let mut input = input.with(ReadOptions::new(Format::Auto, None, is_lenient)).concatenated();
        let read = super::Reader::new(&Limits::default()).next(&mut input, 0, &mut crate::xml::Unheeded);
        assert_eq!(read, Some(Ok(())));
    }
}

#[test]
fn any_key_and_any_text_can_be_selected_as_xml() {
    let xml = one(r#"{"$type": "\u0000<", "": 1, "dc:title": 2, "7": 3}"#);
    assert_eq!(
        xml,
        "<_x0024_type>\u{FFFD}&lt;</_x0024_type><_x_>1</_x_><dc_x003A_title>2</dc_x003A_title><_x0037_>3</_x0037_>"
    );
}
