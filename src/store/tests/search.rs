//! Keyword search, held against a plain walk of the tree.

use super::{add, ask, writer};
use crate::Select;
use crate::store::{Question, Scope, Store, Words};
use crate::testing::{for_seeds, pick, tree};
use crate::tree::{Kind, Node, Tree};
use fastrand::Rng;
use std::collections::HashSet;

const LONG: &str = "Donaudampfschifffahrtsgesellschaftskapit\u{e4}n";
const WORDS: [&str; 9] =
    ["gold", "GOLD", "golden", "tin", "Émile", "éMILE", "42", LONG, "Donaudampfschifffahrtsgesellschaft"];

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
        return tree.string_value(node).split(|c: char| !c.is_alphanumeric()).map(str::to_lowercase).collect();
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
            let words: Vec<_> = (0..rng.usize(1..4)).map(|_| pick(rng, &WORDS)).collect();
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
