//! Common slips get a warning or advice that works, and corners of the language get the right answer.

use crate::support::{Folder, Ran, assert_contains};

fn typed(xpath: &str, document: &str) -> Ran {
    Folder::new().run(&["filter", "--xpath-version", "3.1", "--select", "text", "--json", "-e", xpath], document)
}

#[test]
fn corners_of_the_language_have_their_values() {
    for (xpath, expected) in [
        ("/d/@a != []", "false"),
        ("1 div -0e0", "-INF"),
        ("(/d/i/(. = 'none'))", "no match"),
        ("(/d/i[xs:integer(.) > 0])[1]", "1"),
        ("matches('K', '\\p{Ll}', 'i')", "false"),
        ("parse-ietf-date('Wed, 03 Jun 2020 07:05:00 GMT')", "2020-06-03T07:05:00Z"),
        ("format-number(-1234.565, '#,##0.00;(#,##0.00)')", "(1,234.56)"),
        ("format-number(0.25, '0%')", "25%"),
        ("format-date(xs:date('2020-06-03'), '[D01] [MNn] [Y]')", "03 June 2020"),
        ("format-time(xs:time('07:05:09'), '[H01]:[m01]:[s01]')", "07:05:09"),
    ] {
        let ran = typed(xpath, "<d a='1'><i>1</i><i>x</i></d>");
        match expected {
            "false" | "no match" => assert_eq!(ran.status, 1, "{xpath}: {}{}", ran.out, ran.err),
            _ => assert_contains(&ran.out, &format!("[\"{expected}\"]")),
        }
    }
}

#[test]
fn tests_that_cannot_be_what_was_meant_get_a_warning() {
    for version in ["1.0", "3.1"] {
        for (xpath, warning) in [
            ("/d[urgent = true]", "name of an element"),
            ("/d[@n > 5 and @n < 3]", "within both these bounds"),
            ("/d[a = 'x' or 'y']", "a test of its own"),
            ("/d/a[0]", "positions count from 1"),
            ("\"/d[@n]\"", "Leave out the quotes"),
            ("/item[pubDate > '2020-06-01']", "parse-ietf-date"),
        ] {
            let ran = Folder::new().run(&["filter", "--xpath-version", version, "-e", xpath], "<d/>");
            assert_contains(&ran.err, warning);
        }
    }
}

#[test]
fn an_exponent_and_a_skipped_subfolder_are_pointed_out() {
    let folder = Folder::new();
    folder.write("rules/a.xpath", "a: /d[@n > 5]");
    folder.write("rules/more/b.xpath", "b: /d");
    let ran = folder.run(&["filter", "-s", "rules"], "<d n='1e3'/>");
    ["1e3 is a number in XPath 3.1", "rules/more"].iter().for_each(|part| assert_contains(&ran.err, part));
}

#[test]
fn xml_1_1_has_its_own_characters_and_line_ends() {
    let ran = typed("string-join(string-to-codepoints(/d), ' ')", "<?xml version='1.1'?><d>&#1;\u{85}\u{2028}</d>");
    assert_contains(&ran.out, "\"1 10 10\"");
    typed("/d", "<?xml version='1.0'?><d>&#1;</d>").assert_error("does not allow");
}

#[test]
fn damage_costs_nothing_else_or_says_that_the_rest_is_unread() {
    let run = |options: &[&str], input| Folder::new().run(&[&["filter", "-e", "/d"], options].concat(), input);
    let dump = "<r><d>1</d><d><b></d><d>3</d></r>";
    assert_eq!(run(&["--split", "/r/d", "--lenient"], dump).out.lines().count(), 2);
    assert_contains(&run(&["--split", "/r/d"], dump).err, "not read");
    assert_eq!(run(&["--concat", "--lenient"], "<d/>\n-- next --\n<d/>").out.lines().count(), 2);
}
