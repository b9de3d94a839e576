use super::{ReadOptions, Reader, Salvage, SplitPath};
use crate::testing::{self, Answer, for_seeds, pick, read_with};
use crate::tree::{Node, Tree};
use crate::xml::{Unheeded, decode_leniently, to_utf8};
use crate::{Input, Limits, Namespaces, Select};
use encoding_rs::{GBK, ISO_8859_2, KOI8_R, SHIFT_JIS, UTF_8, WINDOWS_1251, WINDOWS_1252};

fn shown(answers: Vec<Answer>) -> Vec<String> {
    let place = |error: crate::DocumentError| format!("error {}:{}", error.line(), error.column());
    answers.into_iter().map(|answer| answer.unwrap_or_else(place)).collect()
}

fn read(bytes: impl AsRef<[u8]>, is_lenient: bool, frame: fn(Input<'_>) -> Input<'_>) -> Vec<String> {
    shown(read_with(bytes.as_ref(), &Limits::default(), is_lenient, frame))
}

fn lenient(bytes: impl AsRef<[u8]>) -> String {
    read(bytes, true, |input| input).remove(0)
}

fn lines(bytes: impl AsRef<[u8]>, is_lenient: bool) -> Vec<String> {
    read(bytes, is_lenient, |input| input.lines())
}

fn wide(text: &str, width: usize, is_little: bool) -> Vec<u8> {
    let units: Vec<u32> = match width {
        2 => text.encode_utf16().map(u32::from).collect(),
        _ => text.chars().map(u32::from).collect(),
    };
    let bytes = |unit: u32| {
        if is_little { unit.to_le_bytes()[..width].to_vec() } else { unit.to_be_bytes()[4 - width..].to_vec() }
    };
    units.into_iter().flat_map(bytes).collect()
}

fn path(text: &str) -> SplitPath {
    SplitPath::parse(text, &Namespaces::new()).unwrap()
}

#[test]
fn each_repair_is_made_and_counted_and_strict_reading_makes_none() {
    const D: &str = "<?xml version='1.0'?>";
    for (document, repaired) in [
        ("<a>I <3 x<y = z</a>", "<a>I &lt;3 x&lt;y = z</a> (2 bare < or ]]>)"),
        ("<a>Jo <jo@example.org> </3 ]]></a>", "<a>Jo &lt;jo@example.org&gt; &lt;/3 ]]&gt;</a> (3 bare < or ]]>)"),
        ("<a k='1 < 2'/>", "<a k=\"1 &lt; 2\"/> (1 bare < or ]]>)"),
        ("<a k='&#55357;&#56832;'>&#xD83D;&#xDE00;</a>", "<a k=\"😀\">😀</a> (2 surrogate pairs)"),
        ("<a>&#55357;&#65;&#56832;</a>", "<a>A</a> (2 control characters)"),
        ("<a><dc:b/></a>", "<a><dc:b xmlns:dc=\"http://purl.org/dc/elements/1.1/\"/></a> (1 undeclared prefix)"),
        ("<a p:k='1' p:l='2'/>", "<a xmlns:p=\"urn:undeclared:p\" p:k=\"1\" p:l=\"2\"/> (1 undeclared prefix)"),
        ("<a><!-- -- --></a>", "<a/> (1 broken DTD, declaration or comment)"),
        ("<?xml encoding='utf-8'?><a/>", "<a/> (1 broken DTD, declaration or comment)"),
        ("<!doctype a PUBLIC 'x'><a/>", "<a/> (1 broken DTD, declaration or comment)"),
        ("<!DOCTYPE a [<!ELEMENT b <!ENTITY e 'x'>]><a>&e;</a>", "<a>x</a> (1 broken DTD, declaration or comment)"),
        ("<!DOCTYPE a [<!ENTITY f 'y><!ENTITY e \"x\">]><a>&e;</a>", "<a>x</a> (1 broken DTD, declaration or comment)"),
        ("<!DOCTYPE a [<![INCLUDE[<!ENTITY e 'x'>]]>]><a>&e;</a>", "<a>x</a> (1 broken DTD, declaration or comment)"),
        ("<!DOCTYPE a [<!ELEMENT a ANY>\n<a/>", "<a/> (1 broken DTD, declaration or comment)"),
        (&format!("<br />\n<b>Notice</b>: x\n{D}<a/>"), "<a/> (1 stretch of junk)"),
        (&format!("<!-- cached -->{D}<a/>"), "<a/> (1 stretch of junk)"),
        ("Warning: a < b in <b>x.php</b>\n<a/>", "<a/> (1 stretch of junk)"),
        ("<a/>\n<script>if (a < b) {}</script><x>", "<a/> (1 stretch of junk)"),
        ("<a/><b>Warning</b>: x", "<a/> (1 stretch of junk)"),
        ("<a/>0\r\n", "<a/> (1 stretch of junk)"),
        ("\0<a/>\0\0", "<a/> (3 control characters)"),
    ] {
        assert_eq!(lenient(document), repaired, "{document}");
        assert!(read(document, false, |input| input)[0].starts_with("error"), "{document}");
    }
}

#[test]
fn what_has_no_one_reading_stays_an_error() {
    for document in [
        "<a/><c/>",
        "<a/><b>1</b>",
        "<a/> and <a/>",
        "<a/>x<?xml version='1.0'?><c/>",
        "<a><b k='1></b></a>",
        "<a><b></a>",
        "()",
    ] {
        assert!(lenient(document).starts_with("error"), "{document}");
    }
}

#[test]
fn sound_documents_are_left_alone() {
    let alike = |document: &str| assert_eq!(lenient(document), read(document, false, |input| input)[0]);
    alike("<div><![CDATA[<?xml version='1.0'?><a><![CDATA[]]><!-- <?xml version='1.0'?> --></div><!--x--><?y?>");
    alike("<!DOCTYPE a [<!-- <!DOCTYPE a [ ]><a> <!DOCTYPE b> --><!ENTITY e '<a>]></a>'>]><a>&#233;</a>");
    alike("<a xmlns:p='u' p:k='\n'><p:b xmlns:q='v' q:k='&lt;'/></a>");
    testing::salvage(" \u{FEFF} <a>\n<c><b/></c></a>".as_bytes(), &path("/a/c/b"), &Limits::default());
    for_seeds(300, |rng| alike(&testing::document(rng)));
}

#[test]
fn bytes_overrule_labels_that_they_contradict() {
    const RUSSIAN: &str = "Привет, как ваши дела";
    for (text, actual, transport, declared, is_repair) in [
        (RUSSIAN, UTF_8, None, "windows-1251", true),
        ("café", UTF_8, Some(WINDOWS_1252), "UTF-8", true),
        (RUSSIAN, WINDOWS_1251, Some(UTF_8), "windows-1251", true),
        (RUSSIAN, WINDOWS_1251, Some(WINDOWS_1252), "windows-1251", true),
        (RUSSIAN, WINDOWS_1251, None, "", true),
        (RUSSIAN, WINDOWS_1251, None, "UTF-8", true),
        ("今日の東京の天気は晴れです", SHIFT_JIS, None, "", true),
        ("茅台今天发布了新的年度报告", GBK, Some(UTF_8), "gbk", true),
        ("Zażółć gęślą jaźń", ISO_8859_2, None, "", true),
        ("café", UTF_8, None, "x-made-up", true),
        (RUSSIAN, KOI8_R, Some(KOI8_R), "windows-1251", false),
        ("déjà vu à Noël", WINDOWS_1252, Some(WINDOWS_1252), "windows-1251", false),
        ("茅台今天发布了新的年度报告", GBK, None, "gbk", false),
        ("café", WINDOWS_1252, None, "ISO-8859-1", false),
    ] {
        let declaration =
            if declared.is_empty() { String::new() } else { format!("<?xml version='1.0' encoding='{declared}'?>") };
        let element = format!("<a>{}<b>{text}</b></a>", " ".repeat(40_000));
        let bytes = actual.encode(&(declaration + &element)).0.into_owned();
        let read = |options| {
            let (mut input, mut tree) = (Input::from_reader(&bytes[..]).with(options), Tree::new(usize::MAX));
            Reader::new(&Limits::default()).only(&mut input, 0, &mut tree).unwrap();
            assert!(tree.render(Node::ROOT, Select::Xml) == element, "{text}, declared {declared}");
            (input.repairs().wrong_encodings, input.settled_charset())
        };
        let (repairs, settled) = read(ReadOptions::new(crate::Format::Xml, transport, true));
        assert_eq!(repairs, u64::from(is_repair), "{text}, declared {declared}");
        read(ReadOptions::accepted(crate::Format::Xml, settled));
        assert!(
            to_utf8(&bytes, settled).ends_with(&element)
                && decode_leniently(&bytes, transport).text.ends_with(&element)
        );
    }
    assert_eq!(lenient(b"<a>\xA3 5 caf\xE9 cr\xE8me</a>"), "<a>£ 5 café crème</a> (3 windows-1252 bytes)");
    assert_eq!(
        lenient(b"<?xml version='1.0' encoding='gbk'?><a>\xD0\xC2\xB0</a>"),
        "<a>新\u{FFFD}</a> (1 broken character)"
    );
    assert_eq!(
        lenient("<?xml version='1.0' encoding='latin1'?><a>\u{C}<b/>é</a>"),
        "<a><b/>é</a> (1 control character, 1 wrong or missing encoding label)"
    );
    let followed = b"<?xml version='1.0' encoding='latin1'?><a>\xC3\xA9</a>\xE9t\xE9";
    assert!(decode_leniently(followed, None).text.ends_with("<a>é</a>été"));
    let cut = b"<?xml version='1.0' encoding='gbk'?><a><![CDATA[\xD0\xC2\xB0]]></a>";
    assert!(decode_leniently(cut, None).text.ends_with("新\u{FFFD}]]></a>"));
}

#[test]
fn each_document_of_a_stream_gets_its_own_encoding_without_waiting_for_the_next() {
    struct Silent;
    impl std::io::Read for Silent {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            panic!("it waits for bytes beyond the document")
        }
    }
    let legacy = WINDOWS_1251.encode("<a>Привет, как ваши дела</a>").0;
    let stream = ["<a>é</a>".as_bytes(), &legacy, b"<a k='\xE9'/>\0<a/>"].concat();
    let answers = read(&stream, true, |input| input.concatenated());
    assert_eq!(answers[..2], ["<a>é</a>", "<a>Привет, как ваши дела</a> (1 wrong or missing encoding label)"]);
    let mut input = Input::from_reader(std::io::Read::chain(&stream[..], Silent))
        .concatenated()
        .with(ReadOptions::new(crate::Format::Xml, None, true));
    let mut reader = Reader::new(&Limits::default());
    (0..4).for_each(|_| reader.next(&mut input, 0, &mut Unheeded).unwrap().unwrap());
}

#[test]
fn nuls_between_documents_are_not_utf16() {
    let texts = |bytes: &[u8]| {
        let answers = read(bytes, true, |input| input.concatenated());
        answers.iter().map(|answer| answer.split(" (").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    for gap in ["\0", "\0\0", "\0\0\0", "\0\0\0\0", "\n\0", "\0\n", "\n\0\0\0", "\u{1E}"] {
        let stream = ["<a>1</a>", "<?xml version='1.0'?><b/>", "<c/>", ""].join(gap);
        for bytes in [stream.clone().into_bytes(), wide(&stream, 2, true), wide(&stream, 2, false)] {
            if gap != "\u{1E}" || bytes.len() == stream.len() {
                assert_eq!(texts(&bytes), ["<a>1</a>", "<b/>", "<c/>"], "{bytes:?}");
            }
        }
    }
    assert_eq!(texts(&wide("<中/>", 2, false)), ["<中/>"]);
}

#[test]
fn utf32_is_read() {
    for (is_little, mark) in [(true, "\u{FEFF}"), (true, ""), (false, "\u{FEFF}"), (false, "")] {
        let document =
            wide(&format!("{mark}\n<?xml version='1.0' encoding='UTF-32'?><a>\u{3E3E}😀</a>\n"), 4, is_little);
        assert_eq!(read(&document, false, |input| input), ["<a>\u{3E3E}😀</a>"]);
        assert_eq!(read(&*to_utf8(&document, None), false, |input| input), ["<a>\u{3E3E}😀</a>"]);
        let stream = wide(&format!("{mark}<a/>\n<a>&</a>\n<a>é</a>\n"), 4, is_little);
        assert_eq!(read(stream, false, |input| input.concatenated()), ["<a/>", "error 2:4", "<a>é</a>"]);
    }
    let broken = [wide("<a>", 4, true), vec![0, 0xD8, 0, 0], wide("</a>", 4, true)].concat();
    assert_eq!(read(&broken, false, |input| input), ["error 1:4"]);
}

#[test]
fn a_fault_ends_with_its_line() {
    let log = "\u{FEFF}<e><m>cut\r\n\r\n <e>é</e> \n<e/><e/>\n12:00 <e/>\n<!--\n<e>\u{A0A}</e>";
    let expected = ["error 1:10", "<e>é</e>", "error 4:5", "error 5:1", "error 6:1", "<e>\u{A0A}</e>"];
    for bytes in [log.into(), wide(log, 2, true), wide(log, 2, false), wide(log, 4, true), wide(log, 4, false)] {
        assert_eq!(lines(bytes, false), expected);
    }
    let limits = Limits { max_document_size: 20, ..Limits::default() };
    let long = format!("<a/>\n<b>{}</b>\n<c/>\n", "x".repeat(50));
    assert_eq!(shown(read_with(long.as_bytes(), &limits, false, |input| input.lines())), ["<a/>", "error 2:1", "<c/>"]);
    let records = read("<r><e>1</e><e>cut\n<r><e>2</e></r>\n", false, |input| input.lines().split(path("/r/e")));
    assert_eq!(records, ["<e>1</e>", "error 1:18", "<e>2</e>"]);
}

#[test]
fn what_stands_before_a_lines_element_is_skipped() {
    for (line, document) in [
        ("10:00:01 <main> INFO <job>1</job>", "<job>1</job>"),
        ("<34>Oct 11 22:14:15 host app[7]: it's <job k='>'/>\r", "<job k=\"&gt;\"/>"),
        ("<job> a < b <job><job>1</job><![CDATA[<job>]]></job>", "<job><job>1</job>&lt;job&gt;</job>"),
        ("10:00 <main><job/>", "<job/>"),
        ("10:00 <?xml version='1.0'?><!DOCTYPE job [<!ENTITY e '1'>]><job>&e;</job>", "<job>1</job>"),
        ("<!--x--><job/><!--y-->", "<!--x--><job/><!--y-->"),
        ("<a>1</a> <job/>", "<job/> (1 stretch of junk)"),
        ("10:00 <job/> took 3 ms", "<job/> (1 stretch of junk)"),
        ("10:00 no markup", "error 1:1"),
        // Each is cut short, and its last child is no document.
        ("<e><m>1</m>", "error 1:12"),
        ("10:00 <e k='1'><m/>", "error 1:20"),
        ("10:00 <e><l/><m/>", "error 1:18"),
        ("10:00 <e><m/>cut", "error 1:17"),
    ] {
        assert_eq!(lines(line, true), [document], "{line}");
        assert_eq!(lines(wide(&format!("\u{FEFF}\n{line}"), 2, true), true).len(), 1);
    }
    assert_eq!(lines(wide("10:00 é <a/>\r\n10:01 <b/>\r\n", 2, true), true), ["<a/>", "<b/>"]);
}

fn salvaged(text: &str) -> (Vec<String>, usize, bool) {
    let mut salvage = Salvage::new(text, 0, path("/r/c/i"), &Limits::default());
    (salvage.by_ref().collect(), salvage.losses.skipped, salvage.losses.fault.is_some())
}

#[test]
fn damage_stays_in_its_record() {
    for (damaged, mended) in [
        ("<i>x<br>y<IMG src=a.png alt='\"'></i>", Some("<i>x<br/>y<IMG src=\"a.png\" alt=\"&quot;\"/></i>")),
        ("<i k=1 k=1>x</i>", Some("<i k=\"1\">x</i>")),
        ("<i><t>no end</t>", Some("<i><t>no end</t></i>")),
        ("<i><x><i>inner</i></x><hr></i>", Some("<i><x><i>inner</i></x><hr/></i>")),
        ("<i><t>x</u></i>", None),
        ("<i><p><i>inner</i></i>", None),
        ("<i><t k='x>y</t></i>", None),
        ("<i><!-- x</i>", None),
        ("<i><![CDATA[x</i>", None),
        ("<i>x</j>", None),
        ("<t>no start</t></i>", None),
    ] {
        let expected: Vec<_> = ["<i>1</i>"].into_iter().chain(mended).chain(["<i>2</i>"]).map(String::from).collect();
        let text = format!("<r><c><i>1</i>{damaged}<i>2</i></c></r>");
        assert_eq!(salvaged(&text), (expected, usize::from(mended.is_none()), false), "{damaged}");
    }
    for between in ["<t>a<br>b</t>", "<br>", "<t>open", "</x>", "<!-- open", "<![CDATA[ open", "<t k=>", "</i>"] {
        let text = format!("<r v=2 xmlns:p=''><c><i>1</i>{between}<i>2</i></c></r><br>");
        assert_eq!(salvaged(&text), (vec!["<i>1</i>".into(), "<i>2</i>".into()], 0, false), "{between}");
    }
    assert_eq!(salvaged("<r><c><i><!-- x</i><i><!--y--></i></c></r>"), (vec!["<i><!--y--></i>".into()], 1, false));
    assert_eq!(salvaged("<r><c><i>1</i></r>"), (vec!["<i>1</i>".into()], 0, false));
    assert_eq!(salvaged("<r><c><i>1</i><i>cut"), (vec!["<i>1</i>".into()], 0, true));
    assert_eq!(salvaged("<r><c/></r><i>late</i>"), (vec![], 1, false));
}

#[test]
fn damaged_input_reads_the_same_every_way_and_salvages_to_sound_records() {
    let noise: [&[u8]; 22] = [
        b"<",
        b">",
        b"&#55357;",
        b"&#56832;",
        b"'",
        b"]]>",
        b"<!--",
        b"<![CDATA[",
        b"<?xml version='1.0' encoding='gbk'?>",
        b"<!DOCTYPE a [",
        b"]>",
        b"\n",
        b"\0",
        b"<br>",
        b"<p:b>",
        b"</b>",
        b"<b>",
        b"\xE9",
        b"\xCF\xF0\xE8\xE2",
        b"10:00 ",
        b"<?",
        b"=",
    ];
    for_seeds(2000, |rng| {
        let mut bytes = [testing::document(rng), testing::document(rng)].join(pick(rng, &["", "\n"])).into_bytes();
        bytes.truncate(600);
        for _ in 0..rng.usize(..4) {
            let at = if rng.u8(..4) == 0 { 0 } else { rng.usize(..bytes.len()) };
            bytes.splice(at..at, noise[rng.usize(..noise.len())].iter().copied());
        }
        read(&bytes, true, |input| input);
        read(&bytes, true, |input| input.concatenated());
        lines(&bytes, rng.bool());
        testing::salvage(&bytes, &path(pick(rng, &["//b", "/*/b"])), &Limits::default());
    });
}

#[test]
fn salvage_gives_up_when_it_has_read_too_much_again() {
    let around = |junk: &str| format!("<r><c><i>1</i>{}<i>2</i></c></r>", junk.repeat(50_000));
    assert_eq!(salvaged(&around("<?p <!-- ")).0, ["<i>1</i>", "<i>2</i>"]);
    let text = around("<!DOCTYPE [");
    let mut salvage = Salvage::new(&text, 0, path("/r/c/i"), &Limits::default());
    assert_eq!(salvage.by_ref().count(), 1);
    assert!(salvage.losses.fault.unwrap().message().ends_with("too much damage to read on"));
}

#[test]
fn lines_are_cut_where_their_documents_end() {
    let cuts = |spacing| super::cuts::at_lines(b"<a/>\r\n\n<b/> \n<c/>\n<d", spacing).collect::<Vec<_>>();
    assert_eq!((cuts(0), cuts(8)), (vec![4, 11, 17], vec![11]));
}

#[test]
fn an_unclosed_section_costs_its_own_record() {
    let around = |text: &str| format!("<r><c><i><t><![CDATA[{text}</t></i><i><t><![CDATA[b]]></t></i></c></r>");
    assert_eq!(salvaged(&around("a")), (vec!["<i><t><![CDATA[b]]></t></i>".to_owned()], 1, false));
    // A section may quote whole records.
    let (records, skipped, _) = salvaged(&around("<i/><i>1</i><i><![CDATA[2]]]]><![CDATA[></i>]]>"));
    assert_eq!((records.len(), skipped), (2, 0));
}

#[test]
fn tags_that_are_never_closed_are_not_read_again_and_again() {
    let text = format!("<r><c><i>1</i>{}", "<x>".repeat(5000));
    let mut salvage = Salvage::new(&text, 0, path("/r/c/i"), &Limits::default());
    assert_eq!(salvage.by_ref().count(), 1);
    assert!(salvage.losses.fault.unwrap().message().ends_with("too much damage to read on"));
}
