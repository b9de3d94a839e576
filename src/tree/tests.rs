use super::trace;
use crate::testing::{self, for_seeds, parsed, select, tree};
use crate::{Limits, Select};

const LETTERS: &str = "<?p q?><r xmlns:n='urn:n' xml:lang='en-GB'><a i='1'>A<b>B</b><!--c--><b xml:id='k'>C</b></a><n:d>D</n:d><a i='2'>E</a></r>";

fn selected(document: &str, xpath: &str) -> String {
    select(&tree(document), xpath, Select::Text).join(",")
}

#[test]
fn axes() {
    for (xpath, expected) in [
        ("/r/a[1]/node()", "A,B,c,C"),
        ("/descendant::text()[3]", "C"),
        ("//text()[2]", ""),
        ("//b[2]/ancestor::*[1]", "ABC"),
        ("//b/ancestor-or-self::*[last()]", "ABCDE"),
        ("//b[1]/following::text()", "C,D,E"),
        ("//a/@i[. = 1]/following::b", "B,C"),
        ("//n:d/preceding::*", "ABC,B,C"),
        ("//n:d/preceding::*[1]", "C"),
        ("//b/preceding::a", ""),
        ("//a/following-sibling::*", "D,E"),
        ("//a[2]/preceding-sibling::*[2]", "ABC"),
        ("//b[2]/preceding-sibling::node()", "A,B,c"),
        ("//@i/following-sibling::node()", ""),
        ("//@i/..", "ABC,E"),
        ("/r/a[1]/namespace::*", "http://www.w3.org/XML/1998/namespace,urn:n"),
        ("/r/namespace::n/parent::r/@*", "en-GB"),
        ("/processing-instruction('p')", "q"),
        ("/r/(n:d|a/b)[2]", "C"),
        ("(//b | //a)[last()]", "E"),
        ("/repeat(*)[last()]", "E"),
        ("/r/repeat(a | b)[. != 'B']", "ABC,C,E"),
        ("//b[1]/repeat(.. | following-sibling::*)[self::b or self::n:d]", "C,D"),
        ("/r/repeat(.)", "ABCDE"),
        ("//*:d | //Q{urn:n}*", "D"),
    ] {
        assert_eq!(selected(LETTERS, xpath), expected, "{xpath}");
    }
}

#[test]
fn functions_and_operators() {
    for (xpath, expected) in [
        ("concat(name(//n:d), ' ', local-name(//n:d), ' ', namespace-uri(//n:d), name(/none))", "n:d d urn:n"),
        ("substring('12345', 1.5, 2.6)", "234"),
        ("substring('12345', 0 div 0, 3)", ""),
        ("substring('12345', -1 div 0, 1 div 0)", ""),
        ("concat(substring-before('a/b/c', '/'), substring-after('a/b/c', '/'))", "ab/c"),
        ("translate('--aaa--', 'abc-', 'ABC')", "AAA"),
        ("string-length('é😀')", "2"),
        ("upper-case(normalize-space(' a \n ß '))", "A SS"),
        ("concat(round(2.5), round(-2.5), 1 div round(-0.2), floor(-1.5), ceiling(1.1))", "3-2-Infinity-22"),
        ("round(0.49999999999999994)", "0"),
        ("concat(5 mod -2, ' ', -5 mod 2, ' ', 1 - - - 1, ' ', 2 * 3 div 4)", "1 -1 0 1.5"),
        ("sum(//@i) + count(//b)", "5"),
        ("id('k none')", "C"),
        ("count(//b[lang('EN')]) + count(//b[lang('e')])", "2"),
        (
            "concat(//@i = 2, //@i != 2, //@i > //@i, //none = false(), //none != //@i, '1' = 1.0, 3 > 2 > 1)",
            "truetruetruetruefalsetruefalse",
        ),
        ("//a[@i = //a[. = 'E']/@i]", "E"),
        ("matches('x\ny', '(?is)X.y')", "true"),
        ("matches('x\ry', '(?s:x).y')", "false"),
        ("matches('abc', concat('^', 'A'), 'i')", "true"),
        ("/r/div div /r/mod", "NaN"),
    ] {
        assert_eq!(selected(LETTERS, xpath), expected, "{xpath}");
    }
}

#[test]
fn a_step_from_many_nodes_is_the_union_of_the_steps_from_each() {
    let axes = ["descendant", "descendant-or-self", "following", "preceding", "following-sibling", "preceding-sibling"];
    for_seeds(150, |rng| {
        let tree = tree(&testing::document(rng));
        for (from, axis) in
            ["//a", "(//b | //@p | //text())"].into_iter().flat_map(|from| axes.map(|axis| (from, axis)))
        {
            let [at_once, one_by_one] = ["", "[position() > 0]"]
                .map(|each| select(&tree, &format!("{from}/{axis}::node(){each}"), Select::Xml));
            assert_eq!(at_once, one_by_one, "{from}/{axis}");
        }
    });
}

#[test]
fn nested_predicates_do_not_multiply() {
    let document = format!("<r>{}</r>", "<a/>".repeat(30));
    for (open, close) in [("a[count(../", ") > 1]"), ("a[../", "[position() < last()]]"), ("a/(../", "|../a)")] {
        assert_eq!(selected(&document, &format!("boolean(/r/{}a{})", open.repeat(25), close.repeat(25))), "true");
    }
}

#[test]
fn a_deep_document_needs_no_stack() {
    let document = format!("{}x{}", "<a>".repeat(9999), "</a>".repeat(9999));
    assert_eq!(select(&tree(&document), "/a", Select::Xml), [document.as_str()]);
    assert_eq!(selected(&document, "count(//text()/ancestor::*)"), "9999");
}

#[test]
fn a_fragment_stands_alone() {
    let document = "<r xmlns='urn:d' xmlns:p='urn:p' xmlns:q='urn:q' xmlns:t='urn:t'><e p:k='&quot;&#10;' type='t:int'>&lt;&#13;<f/><?i d?></e></r>";
    let fragment = "<e xmlns=\"urn:d\" xmlns:p=\"urn:p\" xmlns:t=\"urn:t\" p:k=\"&quot;&#10;\" type=\"t:int\">&lt;&#13;<f/><?i d?></e>";
    assert_eq!(select(&tree(document), "/*/*", Select::Xml), [fragment]);
    assert_eq!(select(&tree(document), "//@type | //text()", Select::Xml), ["type=\"t:int\"", "&lt;&#13;"]);
    for_seeds(200, |rng| {
        let whole = tree(&testing::document(rng));
        let describe =
            |path: &str| format!("concat({path}, count({path}//n:*), count({path}//@n:p), namespace-uri({path}))");
        for (fragment, at) in select(&whole, "//*", Select::Xml).iter().zip(1..).take(8) {
            assert_eq!(
                select(&whole, &describe(&format!("(//*)[{at}]")), Select::Text),
                [selected(fragment, &describe("/*"))]
            );
        }
    });
}

#[test]
fn a_trace_says_where_and_why_it_stops() {
    let traced = |document: &str, xpath: &str| {
        let trace = trace(&tree(document), &parsed(xpath), &Limits::default()).unwrap();
        let &(end, nodes) = trace.stages.last().unwrap();
        assert_eq!(nodes, 0);
        format!("{}: {}", &xpath[..end], trace.hint.unwrap())
    };
    assert_eq!(traced(LETTERS, "/r/x/y"), "/r/x: there is no x here, only: a, n:d");
    assert_eq!(traced(LETTERS, "/r/a[@i = 3]/b"), "/r/a[@i = 3]: the predicate looked at: \"1\", \"2\"");
    assert!(traced("<f xmlns='urn:f'><e/></f>", "//e").contains("--ns 'p=urn:f'"));
    assert!(traced("<f xmlns='urn:f'><e/></f>", "/*[e]").contains("--ns 'p=urn:f'"));
}
