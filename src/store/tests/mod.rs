mod adapting;
mod joins;
mod json;
mod search;

use super::query::Report;
use super::{Arrival, Found, Query, Question, Retention, Scope, Store, StoreError, UNWATCHED, Writer};
use crate::input::ReadOptions;
use crate::testing::{self, Language, XPaths, for_seeds, holds, parsed, pick, select, tree};
use crate::{Limits, Select};
use tempfile::TempDir;

fn writer() -> (Writer, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let writer = Writer::open_or_create(&folder.path().join("store.db"), &Limits::default(), UNWATCHED).unwrap();
    writer.store.connection.execute_batch("PRAGMA synchronous = OFF").unwrap();
    (writer, folder)
}

fn add(writer: &mut Writer, document: impl AsRef<[u8]>) -> i64 {
    let id = writer
        .add(&Arrival {
            bytes: document.as_ref(),
            options: ReadOptions::new(crate::Format::Auto, None, true),
            ..Arrival::default()
        })
        .unwrap();
    writer.commit().unwrap();
    id
}

type Answers = (Vec<(i64, Vec<String>)>, Report);

/// A search's paths come before its texts.
fn ask(store: &Store, question: Question<'_>, select: Option<Select>, scope: &Scope) -> Answers {
    let mut all = Vec::new();
    let mut visit = |_: &Store, found: Found| {
        all.push((found.record.id, [found.paths, found.selected].concat()));
        Ok(true)
    };
    let report = store.query(&Query { question, select, scope, limits: &Limits::default() }, Some(&mut visit)).unwrap();
    (all, report)
}

fn query_in(store: &Store, xpath: &str, select: Option<Select>, scope: &Scope) -> Answers {
    ask(store, Question::XPath(&parsed(xpath)), select, scope)
}

fn query(store: &Store, xpath: &str, select: Option<Select>) -> Answers {
    query_in(store, xpath, select, &Scope::default())
}

fn bytes(store: &Store, id: i64) -> Option<Vec<u8>> {
    store.get(id, &Scope::default()).unwrap().map(|found| found.1)
}

#[test]
fn the_papers_example() {
    let (mut writer, _folder) = writer();
    // The paper's DTD makes `d` and `e` optional. Here a document without them says so.
    add(&mut writer, "<a><b id=''><c/></b><b id=''><c/></b><c/></a>");
    let example = r#"<a><b id="dog"><c>sea</c><d>run</d><e><d>boy</d></e></b><b id="cat"><c>sky</c><d>run</d><e><d>toy</d></e></b><c>boy</c></a>"#;
    let id = add(&mut writer, example);
    let description = writer.store.describe().unwrap();
    let roots: Vec<_> =
        description.paths.iter().filter(|path| path.listed).map(|path| (path.depth, &*path.name)).collect();
    assert_eq!(roots, [(1, "a"), (2, "b"), (3, "d"), (3, "e")]);
    assert_eq!((description.paths.len(), description.subtrees - 3), (8, 7));
    let (found, report) = query(&writer.store, "/a/b[@id='dog']//d", Some(Select::Text));
    assert_eq!((found, report.subtrees_parsed), (vec![(id, vec!["run".into(), "boy".into()])], 2));
    let (_, report) = query(&writer.store, "/a/b[@id='dog']//d", None);
    assert_eq!((report.nodes, report.subtrees_parsed), (2, 0));
}

#[test]
fn queries_equal_the_general_evaluator_while_the_schema_changes() {
    let (mut exact, mut versions) = ([0; 2], 0);
    for_seeds(25, |rng| {
        let ((mut writer, _folder), mut documents) = (writer(), Vec::new());
        for turn in 0..30 {
            let long = format!("{} y", pick(rng, &["x ", "xy", "2", " "]).repeat(40));
            let document = testing::document(rng).replace("yxy", pick(rng, &["yxy", &long]));
            documents.push((add(&mut writer, &document), tree(&document), document));
            if turn == 20 {
                let most_bytes = rng.bool().then_some(0);
                documents.drain(..writer.prune(&Retention { most_bytes, not_before: None }).unwrap());
            }
            for _ in 0..12 {
                use Language::*;
                let language = [Paths, Twigs, Rewrites, Computed, General, General][rng.usize(..6)];
                let (xpath, form) =
                    (XPaths { rng, language }.expression(), if rng.bool() { Select::Text } else { Select::Xml });
                let expr = parsed(&xpath);
                let matching = documents.iter().filter(|document| holds(&document.1, &expr));
                let expected: Vec<_> =
                    matching.map(|document| (document.0, select(&document.1, &xpath, form))).collect();
                let (found, report) = query(&writer.store, &xpath, Some(form));
                assert_eq!(found, expected, "{xpath}\n{report:?}");
                assert_eq!(
                    query(&writer.store, &xpath, None).1.nodes,
                    expected.iter().map(|found| found.1.len()).sum::<usize>(),
                    "{xpath}"
                );
                exact[usize::from(report.is_exact)] += usize::from(!expected.is_empty());
            }
        }
        documents
            .iter()
            .for_each(|(id, _, document)| assert_eq!(bytes(&writer.store, *id).unwrap(), document.as_bytes()));
        assert_eq!(writer.store.verify(UNWATCHED).unwrap().0 as usize, documents.len());
        versions += writer.store.describe().unwrap().versions;
    });
    assert!(exact[0] > 500 && exact[1] > 1000 && versions > 150, "{exact:?} {versions}");
}

#[test]
fn long_lists_are_skipped_through_and_pruned() {
    let (mut writer, _folder) = writer();
    for number in 0..20_000 {
        let note = if number % 5000 == 7 { "pure go<b/>ld" } else { "plain <b/> iron" };
        let document = format!("<r k='{number}'><n>{note}</n>{}</r>", "<i/>".repeat(number % 3));
        let matches = vec![(["even", "odd"][number % 2], format!("all s{}", number % 10))];
        writer
            .add(&Arrival {
                bytes: document.as_bytes(),
                time: number as i64,
                source: "feed/a",
                matches,
                ..Arrival::default()
            })
            .unwrap();
        if number % 900 == 0 {
            writer.commit().unwrap();
        }
    }
    writer.commit().unwrap();
    let store = &mut writer.store;
    let (found, report) = query(store, "/r[@k = '12345']/n", Some(Select::Text));
    assert_eq!((found.len(), report.steps.iter().map(|step| step.fetched).sum::<usize>()), (1, 3));
    assert_eq!(query(store, "/r[@k >= 19990]/i", None).1.nodes, 10);
    let (found, report) = query(store, "/r[contains(n, 'gold')]", None);
    assert_eq!((found.len(), report.subtrees_parsed), (4, 4));

    let count = |store: &Store, scope: Scope| query_in(store, "/r", None, &scope).1.nodes;
    assert_eq!(
        count(store, Scope { since: Some(100), until: Some(200), subscriber: Some("odd".into()), ..Scope::default() }),
        50
    );
    assert_eq!(
        count(store, Scope { matched: Some("s3".into()), source: Some("feed/".into()), ..Scope::default() }),
        2000
    );
    assert_eq!(count(store, Scope { source: Some("other".into()), ..Scope::default() }), 0);

    assert_eq!(store.prune(&Retention { not_before: Some(12_345), most_bytes: None }, UNWATCHED).unwrap(), 12_345);
    assert_eq!((bytes(store, 12_345), bytes(store, 12_346).is_some()), (None, true));
    let deleted = store.prune(&Retention { not_before: None, most_bytes: Some(700_000) }, UNWATCHED).unwrap();
    assert!((1..7000).contains(&deleted), "{deleted}");
    assert_eq!(
        (store.verify(UNWATCHED).unwrap().0 as usize, count(store, Scope::default())),
        (7655 - deleted, 7655 - deleted)
    );
}

#[test]
fn near_siblings_are_found_across_blocks_without_fetching_the_rest() {
    let (mut writer, _folder) = writer();
    add(&mut writer, format!("<r>{}</r>", (0..30_000).map(|n| format!("<i n='{n}'/>")).collect::<String>()));
    // An entry of a list has 1,024 postings, so a block can end after each of these.
    for n in (1..29).map(|entries| entries * 1024 - 1) {
        let both = format!("/r/i[@n = {n}]/following-sibling::i[2]/preceding-sibling::i[position() <= 3]/@n");
        let (found, report) = query(&writer.store, &both, Some(Select::Text));
        assert_eq!(found[0].1, [n - 1, n, n + 1].map(|n| n.to_string()));
        assert!(report.steps.iter().all(|step| step.fetched < 10), "{report:?}");
    }
}

#[test]
fn pruning_frees_the_paths_and_versions_that_no_document_has() {
    let (mut writer, _folder) = writer();
    for number in 0..40 {
        let document =
            format!("<r><once{number}><a/><b k='1'/></once{number}><once{number}/><kept>{number}</kept></r>");
        let document = if number == 20 { document.replace("<kept>", "<kept/><kept>") } else { document };
        writer.add(&Arrival { bytes: document.as_bytes(), time: number, ..Arrival::default() }).unwrap();
    }
    let rows = |writer: &Writer, table: &str| -> i64 {
        writer.store.connection.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
    };
    writer.commit().unwrap();
    assert_eq!([rows(&writer, "paths"), rows(&writer, "versions")], [162, 1]);
    assert_eq!(writer.prune(&Retention { not_before: Some(38), most_bytes: None }).unwrap(), 38);
    assert_eq!([rows(&writer, "paths"), rows(&writer, "versions")], [10, 0]);
    add(&mut writer, "<r><once0><b k='2'/></once0><kept>new</kept></r>");
    let texts = |xpath| {
        query(&writer.store, xpath, Some(Select::Text)).0.into_iter().flat_map(|found| found.1).collect::<Vec<_>>()
    };
    assert_eq!([texts("//b/@k"), texts("/r/*[last()]")], [["1", "1", "2"], ["38", "39", "new"]]);
    writer.store.verify(UNWATCHED).unwrap();
}

#[test]
fn a_reader_that_stays_open_sees_the_schema_change() {
    let (mut writer, folder) = writer();
    let reader = Store::open_again(&folder.path().join("store.db")).unwrap();
    let texts = || query(&reader, "/r/*", Some(Select::Text)).0.into_iter().flat_map(|it| it.1).collect::<String>();
    add(&mut writer, "<r><a>1</a></r>");
    assert_eq!(texts(), "1");
    writer.add(&Arrival { bytes: b"<r><b>2</b><a>3</a><a>4</a></r>", time: 9, ..Arrival::default() }).unwrap();
    writer.commit().unwrap();
    assert_eq!(texts(), "1234");
    writer.prune(&Retention { not_before: Some(9), most_bytes: None }).unwrap();
    assert_eq!(texts(), "234");
}

#[test]
fn any_document_comes_back_byte_for_byte() {
    let utf16: Vec<u8> = "\u{FEFF}<a><b>é</b><b/></a>".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let documents: [&[u8]; 5] = [
        b"\xEF\xBB\xBF<?xml version='1.0'?>\r\n<!-- c --><a  k = 'v' ><b><![CDATA[\xC3\xA9]]><?cut0?></b><b></b ></a>\r\n<?p?>",
        &utf16,
        b"<?xml version='1.0' encoding='latin1'?><a><b>\xE9</b><b/></a>",
        b"<!DOCTYPE a [<!ENTITY e '<b>&#233;</b>'>]><a>&e;<b/></a>",
        b"<a><b>&eacute;</b><b/></a>",
    ];
    let (mut writer, _folder) = writer();
    for document in documents {
        let id = add(&mut writer, document);
        assert_eq!(bytes(&writer.store, id).unwrap(), document);
    }
    for xpath in ["/a/b[. = 'é']", "/a/b[last() - 1]"] {
        assert_eq!(
            query(&writer.store, xpath, Some(Select::Text)).0,
            (1..=5).map(|id| (id, vec!["é".into()])).collect::<Vec<_>>()
        );
    }
    writer.store.verify(UNWATCHED).unwrap();
}

#[test]
fn a_malformed_document_stores_nothing() {
    let (mut writer, _folder) = writer();
    assert!(matches!(
        writer.add(&Arrival { bytes: b"<x k='1'><y>lost</x>", ..Arrival::default() }),
        Err(StoreError::Document(_))
    ));
    assert_eq!(add(&mut writer, "<a k='2'/>"), 1);
    assert_eq!((writer.store.describe().unwrap().paths.len(), writer.store.verify(UNWATCHED).unwrap()), (2, (1, 1)));
}

#[test]
fn verify_finds_each_kind_of_damage() {
    for damage in [
        "DELETE FROM postings WHERE run = 2",
        "UPDATE postings SET label = label + 1",
        "UPDATE texts SET block = substr(block, 1, 20) || x'00' || substr(block, 22)",
        "DELETE FROM documents WHERE id = 1",
        "UPDATE documents SET after = x'20'",
        "UPDATE paths SET after_least = 7, after_most = 7",
        "UPDATE paths SET listed_since = NULL WHERE name = 'b'",
    ] {
        let (mut writer, _folder) = writer();
        (0..3).for_each(|number| assert!(add(&mut writer, format!("<a><b>{number}</b><b/></a>")) > 0));
        writer.store.connection.execute_batch(damage).unwrap();
        assert!(matches!(writer.store.verify(UNWATCHED), Err(StoreError::Damaged(_))), "{damage}");
    }
}

#[test]
fn a_document_that_is_stamped_in_the_future_is_pruned_with_the_next() {
    let (mut writer, _folder) = writer();
    for time in [10, i64::MAX, 30, i64::MAX, 50] {
        writer.add(&Arrival { bytes: b"<d/>", time, ..Arrival::default() }).unwrap();
    }
    writer.commit().unwrap();
    let mut prune = |time| writer.prune(&Retention { not_before: Some(time), most_bytes: None }).unwrap();
    assert_eq!([5, 20, 40, 60].map(&mut prune), [0, 1, 2, 2]);
}
