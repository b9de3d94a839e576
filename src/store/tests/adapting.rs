//! The coarse summary and kept answers, held against the evaluator before, while and after the store adapts.

use super::{add, ask, writer};
use crate::store::{Found, Query, Question, Retention, Scope, Store, UNWATCHED, Words};
use crate::testing::{self, Language, XPaths, for_seeds, holds, parsed, pick, select, tree};
use crate::{Limits, Select, Subscription};

fn recurring(store: &Store, xpath: &str, select: Option<Select>) -> super::Answers {
    let written = Subscription::new("", xpath).with_namespaces(testing::namespaces());
    let question = Question::Recurring(&parsed(xpath), &written);
    match select {
        Some(_) => ask(store, question, select, &Scope::default()),
        None => (
            Vec::new(),
            store
                .query(&Query { question, select, scope: &Scope::default(), limits: &Limits::default() }, None)
                .unwrap(),
        ),
    }
}

#[test]
fn answers_stay_the_evaluators_while_the_store_adapts() {
    let (mut outside, mut from_views, mut from_counts) = (0, 0, 0);
    for_seeds(20, |rng| {
        let ((mut writer, _folder), mut documents) = (writer(), Vec::new());
        (writer.least_paths, writer.store.least_work_for_a_view) = (rng.usize(..30), 1);
        let mut xpaths = vec!["//a/b".to_owned(), "/*".into(), "/".into(), "count(//comment())".into()];
        for turn in 0..24 {
            let document = [pick(rng, &["", "", "<!--c-->"]), &testing::document(rng)].concat();
            documents.push((add(&mut writer, &document), tree(&document)));
            if turn == 16 {
                let most_bytes = Some(writer.store.bytes_in_use().unwrap() - 1);
                documents.drain(..writer.prune(&Retention { most_bytes, not_before: None }).unwrap());
            }
            use Language::*;
            let language = [Paths, Twigs, Twigs, Rewrites, Computed, General][rng.usize(..6)];
            xpaths.push(XPaths { rng, language }.expression());
            for _ in 0..8 {
                let (xpath, form) = (rng.choice(&xpaths).unwrap(), if rng.bool() { Select::Text } else { Select::Xml });
                let matching = documents.iter().filter(|document| holds(&document.1, &parsed(xpath)));
                let expected: Vec<_> =
                    matching.map(|document| (document.0, select(&document.1, xpath, form))).collect();
                let report = recurring(&writer.store, xpath, None).1;
                assert_eq!(
                    report.nodes,
                    expected.iter().map(|found| found.1.len()).sum::<usize>(),
                    "{xpath}\n{report:?}"
                );
                assert_eq!(recurring(&writer.store, xpath, Some(form)).0, expected, "{xpath}");
                from_views += usize::from(report.ways.iter().any(|way| way.contains("kept")));
                from_counts += usize::from(report.ways.iter().any(|way| way.contains("counts")));
            }
        }
        writer.store.verify(UNWATCHED).unwrap();
        outside += writer.store.describe().unwrap().outside;
    });
    assert!(outside > 50 && from_views > 500 && from_counts > 20, "{outside} {from_views} {from_counts}");
}

#[test]
fn ids_as_names_leave_the_schema_bounded_and_a_lookup_narrow() {
    let (mut writer, _folder) = writer();
    writer.least_paths = 50;
    for at in 0..3000 {
        let document = format!(r#"{{"items": {{"k{at}": {{"qty": {}, "note": "Grün {at}"}}}}}}"#, at % 500);
        writer.add(&crate::store::Arrival { bytes: document.as_bytes(), ..Default::default() }).unwrap();
    }
    writer.commit().unwrap();
    let store = &mut writer.store;
    assert!(store.describe().unwrap().paths.len() < 60);
    let report = recurring(store, "//qty[. = 3]", None).1;
    assert!(report.nodes == 6 && report.documents_evaluated < 20, "{report:?}");
    let found = ask(store, Question::Words(&Words::of("grun 2999").unwrap()), Some(Select::Text), &Scope::default()).0;
    assert_eq!(found, [(3000, vec!["/items/k2999/note".into(), "Grün 2999".into()])]);

    let [first, second] = [(); 2].map(|()| recurring(store, "/items[*/qty > 497]", None).1);
    assert!((first.nodes, second.nodes, second.documents_evaluated) == (12, 12, 0) && first.documents_evaluated > 2900);
    assert!(first.ways.iter().any(|way| way.starts_with("the streaming filter")), "{first:?}");
    let (mut scope, mut pages) = (Scope::default(), 0);
    while let Some(next) = {
        let (mut next, expr) = (None, parsed("//qty[. > 497]"));
        let query = Query { question: Question::XPath(&expr), select: None, scope: &scope, limits: &Limits::default() };
        store
            .query(&query, Some(&mut |_, found: Found| Ok(next.replace(found.record.next_position()).is_some())))
            .unwrap();
        next
    } {
        (scope.from_position, pages) = (next, pages + 1);
    }
    assert_eq!(pages, 12);
    store.connection.execute("UPDATE views SET key = replace(key, '497', '496')", []).unwrap();
    assert!(store.verify(UNWATCHED).unwrap_err().to_string().contains("kept answer"));
}
