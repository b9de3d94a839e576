use super::{Namespaces, Pattern, format_number, parse, parse_number};
use crate::Limits;
use crate::testing::{for_seeds, pick};

fn refusal(xpath: &str) -> (usize, String) {
    let error = parse(xpath, &Namespaces::new(), &Limits::default()).unwrap_err();
    (error.column(), error.message().to_owned())
}

#[test]
fn mistakes_are_named_and_placed() {
    for (xpath, column, cause) in [
        ("", 1, "found the end"),
        ("/a[b", 5, "expected ]"),
        ("/a b", 4, "expected an operator"),
        ("/é/x:b", 4, "prefix x is not declared"),
        ("//a[. = ‘x’]", 9, "curly quote"),
        ("//a[. = 'x’]", 9, "curly quote"),
        ("//a[b\u{A0}= 1]", 6, "no-break space"),
        ("//a[@b == 1]", 8, "one ="),
        ("//a[b = $v]", 9, "variables"),
        ("//a[b > 1e3]", 9, "exponent"),
        ("//a[startsWith(b, 'x')]", 5, "did you mean starts-with()"),
        ("//a/string()", 5, "cannot be a step"),
        ("count('a')", 7, "needs nodes"),
        ("'a' | b", 1, "needs nodes"),
        ("contains(a)", 1, "takes 2 arguments"),
        ("/a/repeat(/b)", 11, "relative path"),
        ("/a/repeat(1)", 11, "needs nodes"),
        ("/sibling::a", 2, "no axis"),
        ("matches(a, '(')", 12, "bad regular expression"),
        ("matches(a, '[+--]')", 12, "hyphen"),
        ("matches(a, 'x', 'g')", 12, "no flag"),
        ("matches(a, '(\\w{100}){100}')", 12, "--max-regex-size"),
    ] {
        let (at, message) = refusal(xpath);
        assert!(at == column && message.contains(cause), "{xpath}: column {at}: {message}");
    }
}

#[test]
fn an_error_shows_a_caret() {
    let error = parse("/a/[b]", &Namespaces::new(), &Limits::default()).unwrap_err();
    assert_eq!(error.to_string(), "column 4: expected a name or *, found \"[\"\n    /a/[b]\n       ^");
}

#[test]
fn depth_and_length_are_limited() {
    let nest = || {
        for (open, close) in [("(", ")"), ("a[", "]"), ("not(", ")"), ("a/(", ")")] {
            assert!(
                refusal(&format!("{}a{}", open.repeat(20_000), close.repeat(20_000))).1.contains("--max-xpath-depth")
            );
        }
    };
    // Without optimisation the parser needs the stack that the program gives its threads.
    std::thread::Builder::new().stack_size(8 << 20).spawn(nest).unwrap().join().unwrap();
    assert!(refusal(&"/a".repeat(600_000)).1.contains("--max-xpath-length"));
}

#[test]
fn no_text_makes_the_parser_panic() {
    let pieces = [
        "a", "é", "*", ":", "::", "/", "(", ")", "[", "]", "'", "Q{", "}", ".", "1", "-", " ", "or", "|", "@", "text",
        "not", ",",
    ];
    let mut accepted = 0;
    for_seeds(20_000, |rng| {
        let xpath: String = (0..rng.usize(..8)).map(|_| pick(rng, &pieces)).collect();
        accepted += usize::from(
            parse(&xpath, &Namespaces::new(), &Limits::default()).map_err(|error| error.to_string()).is_ok(),
        );
    });
    assert!(accepted > 500);
}

#[test]
fn numbers_read_and_print_as_xpath_says() {
    for (text, shown) in [
        (" 12\n", "12"),
        ("-.5", "-0.5"),
        ("5.", "5"),
        ("-0", "0"),
        ("1000000000000000000000", "1000000000000000000000"),
    ] {
        assert_eq!(format_number(parse_number(text)), shown);
    }
    for text in ["", ".", "-", "+1", "1e3", "1 2", "1.2.3", "- 1", "inf", "NaN", "0x1", "\u{A0}1"] {
        assert!(parse_number(text).is_nan(), "{text:?}");
    }
    for_seeds(20_000, |rng| {
        let text = format!("{}.{:03}", rng.u64(..) >> rng.u32(..64), rng.u64(..) >> rng.u32(30..64));
        assert_eq!(parse_number(&text), text.parse::<f64>().unwrap(), "{text}");
    });
}

#[test]
fn patterns_follow_xpath() {
    for (pattern, flags, text, expected) in [
        ("^b$", "", "a\nb", false),
        ("^b$", "m", "a\nb", true),
        ("a.b", "", "a\rb", false),
        ("a.b", "s", "a\nb", true),
        ("É", "i", "é", true),
        ("a b[ ]c", "x", "ab c", true),
        ("a.b", "q", "axb", false),
        ("^[a-z-[aeiou]]+$", "", "xyz", true),
        ("^[a-z-[aeiou]]+$", "", "xaz", false),
        ("^[^a-[b]]$", "", "b", false),
        ("^[^a-[b]]$", "", "c", true),
        ("^\\i\\c*$", "", "x:y-1", true),
        ("[a&&b]", "", "&", true),
        ("\\s", "", "\u{A0}", false),
    ] {
        assert_eq!(
            Pattern::new(pattern, flags, super::Dialect::Lenient, &Limits::default()).unwrap().is_match(text),
            expected,
            "{pattern} {flags} on {text:?}"
        );
    }
}
