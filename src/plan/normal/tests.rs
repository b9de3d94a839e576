use super::normalized;
use crate::xpath::parse_as;
use crate::{Limits, XPathVersion};

fn normal(version: XPathVersion, xpath: &str) -> String {
    let parsed = parse_as(version, xpath, &Default::default(), &Default::default(), &Limits::default());
    normalized(parsed.unwrap().expr, &Limits::default()).to_string()
}

fn typed(xpath: &str) -> String {
    normal(XPathVersion::V3_1, xpath)
}

#[test]
fn what_needs_no_document_is_folded() {
    assert_eq!(normal(XPathVersion::V1_0, "a[b > 2 * 3][c = concat('x', 1)][1 + 1]"), "a[b > 6][c = 'x1'][2]");
    assert_eq!(typed("a[b = tokenize(lower-case('X Y'))][3 - 1]"), "a[b = ('x', 'y')][2]");
    assert_eq!(typed("a = ('x', 'y') ! upper-case(.)"), "a = ('X', 'Y')");
}

#[test]
fn what_fails_grows_or_reads_the_clock_stays() {
    for xpath in ["1 div 0", "1 to 100000", "current-date()", "position()", "string(.)"] {
        assert_eq!(typed(xpath), xpath);
    }
}

#[test]
fn bindings_to_constants_are_unrolled() {
    let unrolled = typed("some $w in ('X', 'Y') satisfies contains(a, lower-case($w))");
    assert_eq!(unrolled, "contains(a, 'x') or contains(a, 'y')");
    assert_eq!(typed("let $all := tokenize('x y') return a[. = $all]"), "a[. = ('x', 'y')]");
}

#[test]
fn a_long_choice_becomes_one_list() {
    let choices: Vec<_> = (1..=9).map(|n| format!("a = '{n}'")).chain(["b = 1".into()]).collect();
    let expected = "(a = ('1', '2', '3', '4', '5', '6', '7', '8', '9')) or (b = 1)";
    assert_eq!([normal(XPathVersion::V1_0, &choices.join(" or ")), typed(&choices.join(" or "))], [expected; 2]);
}

#[test]
fn calls_get_the_spellings_that_have_indexes() {
    assert_eq!(
        typed("contains-token(a, ' w')"),
        "contains(concat(' ', normalize-space(string-join(a, ' ')), ' '), ' w ')"
    );
    assert_eq!(normal(XPathVersion::V1_0, "geo-covers(a | b, 1, 2)"), "geo-covers(a, 1, 2) or geo-covers(b, 1, 2)");
}
