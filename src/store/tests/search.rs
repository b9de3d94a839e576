//! Keyword search, held against a plain walk of the tree.

use super::{add, ask, writer};
use crate::Select;
use crate::store::{Question, Scope, Store, Words};
use crate::testing::{for_seeds, pick, tree};
use crate::tree::{Kind, Node, Tree};
use crate::words::Reading;
use fastrand::Rng;
use std::collections::HashSet;

const LONG: &str = "Donaudampfschifffahrtsgesellschaftskapit\u{e4}n";
const WORDS: [&str; 13] = [
    "東京",
    "京都",
    "東京都",
    "&lt;b gold=&quot;&quot;>",
    "gold",
    "GOLD",
    "golden",
    "tin",
    "Émile",
    "éMILE",
    "42",
    LONG,
    "Donaudampfschifffahrtsgesellschaft",
];

fn element(rng: &mut Rng, depth: usize) -> String {
    let name = pick(rng, &["a", "b", "tin"]);
    let mut text = format!("<{name} k='{}'>", if rng.u8(..5) == 0 { pick(rng, &WORDS) } else { "" });
    for _ in 0..rng.usize(..6) {
        text += &match rng.u8(..10) {
            0..4 if depth > 0 => element(rng, depth - 1),
            4 => pick(rng, &["<!--gold-->", "<?tin tin?>", "go<![CDATA[ld]]>", "t&#105;n", "go<!---->ld"]).into(),
            _ => format!("{}{}", pick(rng, &WORDS), pick(rng, &[" ", " ", "—", ",", "_", ""])),
        };
    }
    text + &format!("</{name}>")
}

/// The words inside the node, and whether an answer is among its elements.
fn walk(tree: &Tree, node: Node, path: &str, wanted: &[String], answers: &mut Vec<[String; 2]>) -> HashSet<String> {
    if matches!(tree.kind(node), Kind::Text | Kind::Attribute) {
        let reading = Reading::of(tree.string_value(node));
        let has = |word: &&String| crate::words::Query::parse(word).unwrap().holds(&mut |term| reading.has(term));
        return wanted.iter().filter(has).cloned().collect();
    }
    let is_element = tree.kind(node) == Kind::Element;
    let path = if is_element { format!("{path}/{}", tree.name(node).qualified) } else { String::new() };
    let known = answers.len();
    let inside = std::iter::successors(tree.first_inside(node), |&inner| tree.next_beside(inner));
    let words: HashSet<_> = inside.flat_map(|inner| walk(tree, inner, &path, wanted, answers)).collect();
    if is_element && answers.len() == known && wanted.iter().all(|word| words.contains(word)) {
        answers.push([path, tree.render(node, Select::Xml)]);
    }
    words
}

fn search(store: &Store, words: &str) -> super::Answers {
    ask(store, Question::Words(&Words::of(words).unwrap()), Some(Select::Xml), &Scope::default())
}

#[test]
fn the_smallest_holders_equal_those_of_a_walk() {
    let mut total = 0;
    for_seeds(30, |rng| {
        let ((mut writer, _folder), mut trees) = (writer(), Vec::new());
        for _ in 0..10 {
            let text = element(rng, 4);
            trees.push((add(&mut writer, &text), tree(&text)));
            let words: Vec<_> =
                (0..rng.usize(1..4)).map(|_| pick(rng, &WORDS)).filter(|word| !word.starts_with('&')).collect();
            let words = if words.is_empty() { vec!["emile"] } else { words };
            let wanted: Vec<_> = words.iter().map(|word| word.to_lowercase()).collect();
            let mut expected = Vec::new();
            for (id, tree) in &trees {
                let mut answers = Vec::new();
                walk(tree, Node::ROOT, "", &wanted, &mut answers);
                total += answers.len();
                let [paths, texts] =
                    [0, 1].map(|part| answers.iter().map(|answer| answer[part].clone()).collect::<Vec<_>>());
                expected.extend((!answers.is_empty()).then(|| (*id, [paths, texts].concat())));
            }
            assert_eq!(search(&writer.store, &words.join(" ")).0, expected, "{words:?}");
        }
    });
    assert!(total > 500, "{total}");
}

#[test]
fn words_in_a_query_agree_with_the_evaluator_and_use_the_index() {
    let limits = crate::Limits::default();
    let parse = |xpath: &str| {
        crate::subscription::Defaults::default().subscription("q".into(), xpath).parse(&limits).unwrap().expr
    };
    for_seeds(15, |rng| {
        let documents: Vec<_> = (0..12).map(|_| element(rng, 3)).collect();
        let (mut writer, _folder) = writer();
        documents.iter().for_each(|document| _ = add(&mut writer, document));
        writer.commit().unwrap();
        for query in [
            "gold* tin",
            "\"gold tin\" OR 京都",
            "emile -42",
            "tin NEAR/1 東京",
            LONG,
            "donaudampfschifffahrtsgesellschaftsk*",
        ] {
            for form in
                ["//a[words(., $)]", "words(//b/text(), $)", "//*[words(@k | tin, $)]", "//*[not(words(comment(), $))]"]
            {
                let expr = parse(&form.replace('$', &format!("'{query}'")));
                let count = |document: &String| {
                    let tree = tree(document);
                    crate::tree::Evaluator::new(&tree, &limits).result(&expr).unwrap().map_or(0, |value| value.len())
                };
                let report = ask(&writer.store, Question::XPath(&expr), None, &Scope::default()).1;
                assert_eq!(report.nodes, documents.iter().map(count).sum::<usize>(), "{expr}");
            }
        }
        let report =
            ask(&writer.store, Question::XPath(&parse("//a[words(., 'gold absent')]")), None, &Scope::default()).1;
        assert_eq!(report.subtrees_parsed + report.documents_evaluated, 0);
    });
}

#[test]
fn only_subtrees_with_all_the_words_are_read() {
    let (mut writer, _folder) = writer();
    let item =
        |n| format!("<item><name>{}</name><p>common</p><p>words</p></item>", if n == 500 { "rare" } else { "plain" });
    add(&mut writer, format!("<all>{}</all>", (0..1000).map(item).collect::<String>()));
    let (found, report) = search(&writer.store, "Common RARE");
    assert_eq!(found, [(1, vec!["/all/item".to_owned(), item(500)])]);
    assert!(report.subtrees_parsed <= 5, "{report:?}");
    let counted = ask(&writer.store, Question::Words(&Words::of("common words").unwrap()), None, &Scope::default()).1;
    assert_eq!((counted.nodes, counted.subtrees_parsed), (1000, 0));
    assert!(Words::of("— !").is_err());
}

/// The word index serves patterns and `contains` only if folding keeps apart nothing that they join.
#[test]
fn folding_agrees_with_the_literals_of_patterns() {
    use crate::xpath::caseless;
    let mut folded = String::new();
    for c in char::MIN..'\u{20000}' {
        crate::store::terms::fold(c.encode_utf8(&mut [0; 4]), &mut folded);
        assert_eq!(folded.chars().map(caseless).collect::<Vec<_>>(), [caseless(c)], "{c}");
        assert_eq!(caseless(c).is_alphanumeric(), c.is_alphanumeric(), "{c}");
    }
}
