use crate::testing::{self, Language, XPaths, for_seeds, pick, tree, typed, work};
use crate::tree::{Evaluator, Tree};
use crate::xpath::parse_as;
use crate::{Limits, Select, XPathVersion};
use fastrand::Rng;

/// What the XPath gives, where only what is larger than `small` is reused. `None` is an error.
fn result(tree: &Tree, version: XPathVersion, xpath: &str, small: usize) -> Option<Vec<String>> {
    let limits = Limits::default();
    let expr = parse_as(version, xpath, &testing::namespaces(), &Default::default(), &limits).unwrap().expr;
    let mut evaluator = Evaluator::new(tree, &limits);
    evaluator.small = small;
    evaluator.evaluate(&expr).and_then(|value| evaluator.selected(value, Select::Xml)).ok()
}

#[track_caller]
fn assert_reuse_changes_nothing(document: &str, version: XPathVersion, xpath: &str) -> bool {
    let tree = tree(document);
    let plain = result(&tree, version, xpath, usize::MAX / 8);
    assert_eq!(result(&tree, version, xpath, 0), plain, "{xpath} on {document}");
    plain.is_some_and(|items| !items.is_empty())
}

const ON_SIBLINGS: [&str; 14] = [
    "//i[../end]",
    "//i[AXIS::end]",
    "//i[not(@g OP AXIS::i/@g)]",
    "//i[AXIS::i[p > 1]/p OP number(p)]",
    "//i[@ref OP ../i/@id]",
    "//i[ancestor::r/i/p OP string(p)]",
    "//i[p > sum(../i/p) div count(../i)]",
    "//i[count(AXIS::i) = 3]",
    "//i[sum(preceding-sibling::i/p) > 4]",
    "//i/AXIS::i[p = 2][1]",
    "//i/AXIS::i[p = 2][last()]",
    "//i/AXIS::*[position() < 3][@g = 1]",
    "//i[../i[2]/@g = @g]",
    "//i[p OP /r/i/p]",
];
const IN_LOOPS: [&str; 9] = [
    "for $i in //i return /r/i[@id = $i/@ref]/p",
    "for $i in //i return $i/../i[@g eq $i/@g and @id = $i/@ref]",
    "for $g in distinct-values(//i/@g) return count(//i[@id][@g = $g][@id = 'k1'])",
    "/r[every $i in i satisfies $i/@ref OP /r/i/@id]",
    "/r[every $i in i satisfies some $j in //i satisfies $j/@id = $i/@ref]",
    "let $all := //i return for $k in 1 to count(//i) return ($all[$k]/@id, /r/i[$k]/p)",
    "let $all := //i return for $k in 1 to count(//i) return $all[@n = $k]",
    "let $ids := //@id/string() return for $i in //i return $ids[. = $i/@ref]",
    "let $all := //@n/number() return //i[@n OP $all]",
];

/// With `has_junk`, some values are no numbers, and some rows lie inside others.
fn rows(rng: &mut Rng, count: usize, has_junk: bool) -> String {
    let row = |n: usize| {
        let p = if has_junk && rng.u8(..9) == 0 {
            pick(rng, &["x", "", "1e0", "-0"]).to_owned()
        } else {
            (n % 5).to_string()
        };
        let inner = if has_junk && rng.u8(..5) == 0 { "<i g='1'><p>2</p></i>" } else { "" };
        format!("<i id='k{n}' n='{n}' ref='k{}' g='{}'><p>{p}</p>{inner}</i>", n + 1, rng.usize(..count / 2))
    };
    format!("<r>{}<end/></r>", (0..count).map(row).collect::<String>())
}

fn filled(rng: &mut Rng, shape: &str) -> String {
    let axis = pick(rng, &["preceding-sibling", "following-sibling", "preceding", "following"]);
    shape.replace("AXIS", axis).replace("OP", pick(rng, &["=", "=", "!=", "<", ">="]))
}

fn all_shapes() -> impl Iterator<Item = (XPathVersion, &'static str)> {
    let in_both = ON_SIBLINGS.into_iter().flat_map(|shape| [(XPathVersion::V1_0, shape), (XPathVersion::V3_1, shape)]);
    in_both.chain(IN_LOOPS.map(|shape| (XPathVersion::V3_1, shape)))
}

#[test]
fn reuse_changes_no_value_and_no_error() {
    let mut found = 0;
    for_seeds(60, |rng| {
        let has_junk = rng.bool();
        let document = rows(rng, 9, has_junk);
        for (version, shape) in all_shapes() {
            found += usize::from(assert_reuse_changes_nothing(&document, version, &filled(rng, shape)));
        }
        let [document, typed_document] = [testing::document(rng), typed::document(rng)];
        for xpath in typed::set(rng, 20, 1) {
            assert_reuse_changes_nothing(&typed_document, XPathVersion::V3_1, &xpath);
            assert_reuse_changes_nothing(
                &document,
                XPathVersion::V1_0,
                &XPaths { rng, language: Language::General }.expression(),
            );
        }
    });
    assert!(found > 1000, "{found}");
}

#[test]
fn tests_on_siblings_take_work_that_follows_the_document() {
    let mut rng = Rng::with_seed(1);
    let [short, long] = [200, 800].map(|count| tree(&rows(&mut rng, count, false)));
    for (version, shape) in all_shapes() {
        let xpath = filled(&mut rng, shape);
        let [little, much] =
            [&short, &long].map(|tree| work::of(|| assert!(result(tree, version, &xpath, super::SMALL).is_some())));
        assert!(much < 5 * little, "{xpath}: {little} and {much} units of work");
    }
}
