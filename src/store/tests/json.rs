use super::joins::agree;
use super::{add, ask, bytes, writer};
use crate::input::{Format, ReadOptions};
use crate::store::{Arrival, Question, Retention, Scope, UNWATCHED, Words};
use crate::testing::json::Twins;
use crate::testing::{self, Language, XPaths, for_seeds, typed};
use crate::tree::Tree;
use crate::{Limits, Select, XPathVersion};

#[test]
fn one_store_answers_on_both_formats_as_the_evaluator_does() {
    let mut with_answers = 0;
    for_seeds(12, |rng| {
        let ((mut writer, _folder), mut trees) = (writer(), Vec::new());
        for _ in 0..14 {
            let (format, text) = match rng.u8(..4) {
                0 => (Format::Xml, testing::document(rng)),
                _ => (Format::Json, Twins::random(rng).json),
            };
            let options = ReadOptions::new(format, None, false);
            let id = writer.add(&Arrival { bytes: text.as_bytes(), options, ..Arrival::default() }).unwrap();
            if rng.bool() {
                writer.commit().unwrap();
            }
            trees.push((
                id,
                Tree::of(crate::Document::new(text.as_bytes(), options), &Limits::default()).unwrap(),
                text,
            ));
        }
        writer.commit().unwrap();
        trees.iter().for_each(|(id, _, text)| assert_eq!(bytes(&writer.store, *id).unwrap(), text.as_bytes()));
        let mut xpaths: Vec<_> = typed::set(rng, 20, 5).into_iter().map(|xpath| (XPathVersion::V3_1, xpath)).collect();
        for language in [Language::Twigs, Language::Rewrites, Language::Computed, Language::General].repeat(20) {
            xpaths.push((XPathVersion::V1_0, XPaths { rng, language }.expression()));
        }
        let of_the_top =
            ["starts-with(/a, 'x')", "/*[2]", "/a/following-sibling::*[1]", "/", "/text()", "/*/..", "count(/*)"];
        for (version, xpath) in xpaths.into_iter().chain(of_the_top.map(|xpath| (XPathVersion::V1_0, xpath.into()))) {
            let xpath = xpath.replace('@', "").replace("n:", "*:").replace("*:*", "*");
            with_answers += usize::from(agree(&writer.store, &trees, version, &xpath).0);
        }
        assert_eq!(writer.store.verify(UNWATCHED).unwrap().0, 14);
    });
    assert!(with_answers > 500, "{with_answers}");
}

#[test]
fn a_search_finds_the_smallest_value_with_all_words() {
    let (mut writer, _folder) = writer();
    add(&mut writer, r#"{"item": "Brass lamp", "to": {"city": "Bergen", "note": ["by\u0020ship", "brass"]}}"#);
    add(&mut writer, "<item>brass lamp</item>");
    add(&mut writer, "{'item': 'oil', /* repaired */ 'to': 'Bergen',}");
    let search = |words| {
        ask(&writer.store, Question::Words(&Words::of(words).unwrap()), Some(Select::Json), &Scope::default()).0
    };
    let found = |id, path: &str, value: &str| (id, vec![path.to_owned(), value.into()]);
    assert_eq!(search("brass lamp"), [found(1, "/item", "\"Brass lamp\""), found(2, "/item", "\"brass lamp\"")]);
    assert_eq!(search("ship bergen"), [found(1, "/to", r#"{"city":"Bergen","note":["by\u0020ship","brass"]}"#)]);
    assert_eq!(search("oil bergen"), [found(3, "/", r#"{"item":"oil","to":"Bergen"}"#)]);
    writer.store.verify(UNWATCHED).unwrap();
    assert_eq!(writer.prune(&Retention { most_bytes: Some(0), not_before: None }).unwrap(), 3);
    add(&mut writer, "{}");
    assert_eq!(writer.store.verify(UNWATCHED).unwrap(), (1, 1));
}
