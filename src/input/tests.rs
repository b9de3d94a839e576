use super::SplitPath;
use super::cuts::likely_cuts;
use crate::testing::{self, Answer, for_seeds, pick, read_with, select, tree};
use crate::xml::to_utf8;
use crate::{Limits, Namespaces, Select};

fn read(bytes: impl AsRef<[u8]>) -> Answer {
    read_with(bytes.as_ref(), &Limits::default(), false, |input| input).remove(0)
}

fn briefly(answers: Vec<Answer>) -> Vec<String> {
    answers
        .into_iter()
        .map(|answer| answer.unwrap_or_else(|error| format!("error {}:{}", error.line(), error.column())))
        .collect()
}

fn concatenated(bytes: impl AsRef<[u8]>) -> Vec<String> {
    briefly(read_with(bytes.as_ref(), &Limits::default(), false, |input| input.concatenated()))
}

fn utf16(text: &str, is_little: bool) -> Vec<u8> {
    text.encode_utf16().flat_map(|unit| if is_little { unit.to_le_bytes() } else { unit.to_be_bytes() }).collect()
}

#[test]
fn malformed_documents_get_a_place_and_a_cause() {
    for (document, line, column, cause) in [
        ("", 1, 1, "empty"),
        ("<!-- only -->", 1, 14, "no root"),
        ("<a>\n é<b></a>", 2, 6, "expected </b>, found </a>"),
        ("<a>\r\r\n<b>", 3, 4, "before <b> is closed"),
        ("<a/><b/>", 1, 5, "--concat"),
        ("<a/>x", 1, 5, "after the root"),
        ("a: 1", 1, 1, "is this XML"),
        ("<a x='1' x='2'/>", 1, 1, "duplicate attribute x"),
        ("<a xmlns:p='u' xmlns:q='u' p:x='' q:x=''/>", 1, 1, "duplicate attribute q:x"),
        ("<a x=1/>", 1, 4, "quotes"),
        ("<a x='1'y='2'/>", 1, 9, "expected a space"),
        ("<a x='1><b/></a>", 1, 1, "lacks a quote"),
        ("<a><1/></a>", 1, 4, "a name must follow"),
        ("<p:a/>", 1, 1, "prefix p"),
        ("<a xmlns:p=''/>", 1, 1, "empty namespace"),
        ("<a>]]></a>", 1, 4, "]]>"),
        ("<a>R&D</a>", 1, 5, "--lenient"),
        ("<a x='&nbsp;'/>", 1, 7, "&nbsp;"),
        ("<a>&#0;</a>", 1, 4, "does not allow"),
        ("<a>\u{C}</a>", 1, 4, "U+000C"),
        ("<a>\u{FFFF}</a>", 1, 4, "U+FFFF"),
        ("<a><!-- x -- y --></a>", 1, 11, "--"),
        ("<a><![CDATA[x</a>", 1, 18, "CDATA"),
        ("<a><?xml version='1.0'?></a>", 1, 4, "declaration"),
        ("<?xml version='1.0' encoding='x-none'?><a/>", 1, 1, "x-none"),
        ("<!DOCTYPE a [<!ELEMENT a (b,c|d)>]><a/>", 1, 30, "DOCTYPE"),
        ("<!DOCTYPE a [<!ENTITY e '&e;'>]><a>&e;</a>", 1, 36, "refers to itself"),
        ("<!DOCTYPE a [<!ENTITY e '<b>'>]><a>&e;</b></a>", 1, 36, "does not close"),
        ("<!DOCTYPE a [<!ENTITY e '</a>'>]><a>&e;", 1, 37, "closes no element"),
        ("<!DOCTYPE a [<!ENTITY e SYSTEM 'other.xml'>]><a>&e;</a>", 1, 49, "never opened"),
    ] {
        let error = read(document).unwrap_err();
        assert!(
            (error.line(), error.column()) == (line, column) && error.message().contains(cause),
            "{document:?}: {error}"
        );
    }
}

#[test]
fn text_attributes_and_the_dtd() {
    for (document, expected) in [
        ("\n<?xml version='1.0'?><a x=' 1\r\n\t&#10;'>1\r\n2\r3&#13;</a>", "<a x=\" 1  &#10;\">1\n2\n3&#13;</a>"),
        ("<a>\u{FEFF}]]<![CDATA[<&]]]]>&gt;</a>", "<a>\u{FEFF}]]&lt;&amp;]]&gt;</a>"),
        (
            "<!DOCTYPE a [<!ENTITY e '<b k=\"&f;\">&f;</b>'><!ENTITY f '&#38;#60;'>]><a>&e;</a>",
            "<a><b k=\"&lt;\">&lt;</b></a>",
        ),
        ("<!DOCTYPE a [<!ATTLIST a t NMTOKENS #IMPLIED d CDATA 'x]>'>]><a t=' 1  2 '/>", "<a t=\"1 2\" d=\"x]&gt;\"/>"),
        ("<!DOCTYPE a [<!ATTLIST a xmlns:p CDATA #FIXED 'u'>]><a><p:b/></a>", "<a xmlns:p=\"u\"><p:b/></a>"),
        ("<!DOCTYPE a [<!ENTITY % p '<!ENTITY e \"x\">'> %p; <!-- ' ] > --> <?i ]>?>]><a>&e;</a>", "<a>x</a>"),
        ("<!DOCTYPE dblp SYSTEM 'dblp.dtd'><a k='&eacute;'>&uuml;</a>", "<a k=\"é\">ü</a>"),
    ] {
        assert_eq!(read(document).unwrap(), expected);
    }
    assert_eq!(
        select(&tree("<!DOCTYPE a [<!ATTLIST b k ID #IMPLIED>]><a><b k=' x '>1</b></a>"), "id('x')", Select::Text),
        ["1"]
    );
}

#[test]
fn encodings() {
    let declared = |label: &str, text: &[u8]| {
        [format!("<?xml version='1.0' encoding='{label}'?><a>").as_bytes(), text, b"</a>"].concat()
    };
    for (bytes, text) in [
        (declared("cp1251", b"\xCC\xE8\xF0"), "Мир"),
        (declared("CP932", b"\x91\xAC\x95\xF1"), "速報"),
        (declared("cp949", b"\xB4\xBA\xBD\xBA"), "뉴스"),
        (declared("gbk", b"\xCC\xEC\xC6\xF8"), "天气"),
        (declared("ISO-2022-JP", b"\x1B$B>e\x1B(B"), "上"),
        (declared("ISO-8859-1", b"\x93\xE9"), "“é"),
        (declared("utf-16", "é".as_bytes()), "é"),
        (declared("us-ascii", "é".as_bytes()), "é"),
        ([&b"\xEF\xBB\xBF\n"[..], &declared("cp1251", "é".as_bytes())].concat(), "é"),
        (utf16("\u{FEFF}\n<?xml version='1.0' encoding='utf-8'?><a>\u{3E3E}😀</a>", true), "\u{3E3E}😀"),
        (utf16("<a>\u{3E00}é</a>", false), "\u{3E00}é"),
    ] {
        let expected = format!("<a>{text}</a>");
        assert_eq!(read(&bytes).unwrap(), expected);
        assert_eq!(read(&*to_utf8(&bytes, None)).unwrap(), expected);
        assert_eq!(concatenated([&bytes[..], "<é/>".as_bytes(), &bytes].concat()), [&expected, "<é/>", &expected]);
    }
    assert!(read(b"<a>\xE9</a>").unwrap_err().message().contains("not UTF-8"));
    assert!(read(declared("shift_jis", b"\x81\x20")).unwrap_err().message().contains("Shift_JIS"));
}

#[test]
fn lenient_reading_repairs_and_counts() {
    let bytes = b"<a k='x&y'>&nbsp;R&D &odd; \x0C&#1;\xE9\xC3\xA9</a><b/><c>\x93</c>";
    let first = "<a k=\"x&amp;y\">\u{A0}R&amp;D &amp;odd; éé</a> (1 HTML entity, 3 bare &, 2 control characters, 1 windows-1252 byte)";
    let read = briefly(read_with(bytes, &Limits::default(), true, |input| input.concatenated()));
    assert_eq!(read, [first, "<b/>", "<c>“</c> (1 windows-1252 byte)"]);
}

#[test]
fn each_limit_names_its_option() {
    let laughs: String =
        (1..10).map(|level| format!("<!ENTITY l{level} '{}'>", format!("&l{};", level - 1).repeat(10))).collect();
    let attributes: String = (0..60).map(|number| format!(" a{number}=''")).collect();
    let limits = Limits {
        max_depth: 50,
        max_attributes: 50,
        max_token_size: 1000,
        max_entity_growth: 10_000,
        ..Limits::default()
    };
    for (document, option) in [
        ("<a>".repeat(51), "--max-depth"),
        (format!("<a{attributes}/>"), "--max-attributes"),
        (format!("<a k='{}'/>", "x".repeat(1000)), "--max-token-size"),
        (format!("<a><!--{}", "x".repeat(9000)), "--max-token-size"),
        (format!("<!DOCTYPE a [<!ENTITY l0 ''>{laughs}]><a>&l9;</a>"), "--max-entity-growth"),
        (format!("<!DOCTYPE a [<!ENTITY l0 'x'>{laughs}]><a k='&l9;'/>"), "--max-entity-growth"),
    ] {
        let error = read_with(document.as_bytes(), &limits, false, |input| input).remove(0).unwrap_err();
        assert!(error.message().contains("limit") && error.message().contains(option), "{error}");
    }
    let long_text = format!("<a>{0}<![CDATA[{0}]]></a>", "x".repeat(5000));
    assert!(read_with(long_text.as_bytes(), &limits, false, |input| input)[0].is_ok());
}

#[test]
fn a_concatenation_goes_on_after_a_broken_document() {
    const D: &str = "<?xml version='1.0'?>";
    for (stream, expected) in [
        (
            format!("<a/><!--x-->{D}<!DOCTYPE b [<!ENTITY e '1'>]><b>&e;</b>\n<c>&e;</c><d/><!--y-->"),
            &["<a/>", "<b>1</b>", "error 2:4", "<d/>"][..],
        ),
        (format!("{D}<a><b></a><c/></b></a>\n{D}<d/>"), &["error 1:28", "<d/>"]),
        (format!("{D}<a><b>\n{D}<d/>"), &["error 2:1", "<d/>"]),
        (format!("{D}<a><b k='\n{D}<d/>"), &["error 1:25", "<d/>"]),
        (format!("<?xml version='1.0' encoding='none'?><a/>\n{D}<d/>"), &["error 1:1", "<d/>"]),
        (format!("<a/><?xml version='1.0' encoding='none'?>\n<b><c/></b>{D}<d/>"), &["<a/>", "error 1:5", "<d/>"]),
        ("<long\x02name><b/></long><c/>".into(), &["error 1:6", "<c/>"]),
        ("<a><a>&</a><b/><a/></a><c/>".into(), &["error 1:7", "<c/>"]),
        ("<a k=1><b/></a><a k=1/><c/>".into(), &["error 1:4", "error 1:19", "<c/>"]),
        ("<a><b k='\n<a>1</a>\nnoise\n<a>2</a>".into(), &["error 1:4", "<a>1</a>", "error 3:1", "<a>2</a>"]),
        (format!("{D}<a>&</a>\n<a>2</a>\n<a>3</a>"), &["error 1:25", "<a>2</a>", "<a>3</a>"]),
        (format!("<a>&<![CDATA[\n{D}<a>in</a>]]><!--</a><b/>--></a><c/>"), &["error 1:4", "<c/>"]),
        ("<!-- a -- <b/> --><a/>".into(), &["error 1:8", "<a/>"]),
        ("<!DOCTYPE a [<!ENTITY>]><a/>\n<!DOCTYPE b><b/>".into(), &["error 1:22", "<b/>"]),
        ("<a><!--\n<a><!--\n<a><?p?></a>".into(), &["error 1:4", "error 2:4", "<a><?p?></a>"]),
        ("<a/><b>".into(), &["<a/>", "error 1:8"]),
        (" \n".into(), &[]),
    ] {
        assert_eq!(concatenated(&stream), expected, "{stream}");
    }
    assert_eq!(
        concatenated(utf16(&format!("\u{FEFF}{D}<a>\n&</a>\n{D}<b/>\n<c/>"), true)),
        ["error 2:1", "<b/>", "<c/>"]
    );
    assert_eq!(briefly(read_with(b"\0\0\0\n<", &Limits::default(), true, |input| input.concatenated())), ["error 2:1"]);
}

#[test]
fn places_after_repaired_garbage_do_not_depend_on_the_reads() {
    assert_eq!(read_with(b"\0\0\xef\xbf<", &Limits::default(), true, |input| input.concatenated()).len(), 1);
}

fn split(document: &str, path: &str) -> Vec<String> {
    let path = SplitPath::parse(path, &Namespaces::new().with_default("*")).unwrap();
    briefly(read_with(document.as_bytes(), &Limits::default(), false, |input| input.split(path.clone())))
}

#[test]
fn records_stand_alone() {
    let dump = "<!DOCTYPE r [<!ENTITY two '<e>&#13;</e><e/>'>]><r xmlns='u' xmlns:p='v'><x><e p:k='1'><e/></e></x>&two;<e>&bad;</e></r>";
    let tag = "<e xmlns=\"u\" xmlns:p=\"v\"";
    assert_eq!(
        split(dump, "//e"),
        [format!("{tag} p:k=\"1\"><e/></e>"), format!("{tag}>&#13;</e>"), format!("{tag}/>"), "error 1:107".into()]
    );
    assert_eq!(split("<r><e>1</e><x><e>2</e></x></r>", "/r/e"), ["<e>1</e>"]);
    assert!(SplitPath::parse("/r/e[1]", &Namespaces::new()).is_err());
    for_seeds(300, |rng| {
        let document = testing::document(rng);
        let outermost = select(&tree(&document), "//*:b[not(ancestor::*:b)]", Select::Text);
        let texts: Vec<_> =
            split(&document, "//b").iter().flat_map(|record| select(&tree(record), "/*", Select::Text)).collect();
        assert_eq!(texts, outermost, "{document}");
    });
}

#[test]
fn damaged_streams_read_the_same_every_way() {
    let noise = [
        "<",
        ">",
        "&",
        "'",
        "]]>",
        "<!--",
        "<![CDATA[",
        "<?xml version='1.0'?>",
        "<!DOCTYPE a [",
        "]>",
        "\r",
        "\u{1}",
        "/",
        " ",
    ];
    let mut errors = 0;
    for_seeds(3000, |rng| {
        let mut bytes =
            (0..3).map(|_| testing::document(rng)).collect::<Vec<_>>().join(pick(rng, &["", "\n"])).into_bytes();
        bytes.truncate(900);
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..bytes.len());
            bytes.splice(at..at + usize::from(rng.bool()), pick(rng, &noise).bytes());
        }
        errors += read_with(&bytes, &Limits::default(), rng.bool(), |input| input.concatenated())
            .iter()
            .filter(|answer| answer.is_err())
            .count();
    });
    assert!(errors > 1000);
}

#[test]
fn cuts_are_right_for_ordinary_streams() {
    for_seeds(100, |rng| {
        let (mut stream, mut ends) = (String::new(), Vec::new());
        for _ in 0..40 {
            stream += pick(rng, &["", "\n", "<?xml version='1.0'?>\n", "<!-- <x> -->", "<!DOCTYPE a>"]);
            stream += &testing::document(rng);
            ends.push(stream.len());
        }
        assert_eq!(likely_cuts(stream.as_bytes(), 0).collect::<Vec<_>>(), ends);
        assert!(likely_cuts(stream.as_bytes(), 300).all(|cut| ends.contains(&cut)));
    });
}
