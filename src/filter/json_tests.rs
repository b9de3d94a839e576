use super::tests::xpaths;
use crate::testing::json::Twins;
use crate::testing::{Dribble, Language, for_seeds, namespaces, typed};
use crate::tree::Evaluator;
use crate::{Filter, Format, Limits, LiveFilter, Matches, Subscription, XPathVersion, xpath};
use fastrand::Rng;

fn verdict(matches: Matches<'_>, id: &str) -> Option<bool> {
    matches.failures().all(|failure| failure.id() != id).then(|| matches.ids().any(|own| own == id))
}

/// Holds the filter on JSON against the evaluator on its XML twin: in memory, cut at random places, and with some of the
/// subscriptions in layers of their own.
fn agree_on_twins(version: XPathVersion, set: impl Fn(&mut Rng) -> Vec<String>) {
    let (limits, mut verdicts) = (Limits::default(), [0; 2]);
    for_seeds(12, |rng| {
        // JSON has members where XML has attributes.
        let xpaths: Vec<_> = set(rng).iter().map(|xpath| xpath.replace('@', "")).collect();
        let subscription = |at: usize| {
            Subscription::new(at.to_string(), &xpaths[at]).with_namespaces(namespaces()).with_version(version)
        };
        let mut builder = Filter::builder();
        (3..xpaths.len()).for_each(|at| builder.add(subscription(at)).unwrap());
        let live = LiveFilter::new(builder.build());
        (0..3).for_each(|at| _ = live.insert(subscription(at)).unwrap());
        let mut matchers = [live.matcher(), live.matcher()];
        matchers.iter_mut().for_each(|matcher| matcher.set_format(Format::Json));
        let parsed = |xpath: &String| xpath::parse_as(version, xpath, &namespaces(), &Default::default(), &limits);
        let exprs: Vec<_> = xpaths.iter().map(|xpath| parsed(xpath).unwrap().expr).collect();
        for _ in 0..25 {
            let twins = Twins::random(rng);
            let (bytes, tree) = (twins.json.as_bytes(), twins.xml_tree());
            let [whole, cut] = &mut matchers;
            let whole = whole.match_bytes(bytes).unwrap();
            let cut = cut.match_reader(Dribble { bytes, longest: 9, rng: rng.fork() }).unwrap();
            for (at, expr) in exprs.iter().enumerate() {
                let expected = Evaluator::new(&tree, &limits).is_match(expr).ok();
                verdicts[usize::from(expected == Some(true))] += 1;
                let found = [whole, cut].map(|matches| verdict(matches, &at.to_string()));
                assert_eq!(found, [expected; 2], "{}\non {}", xpaths[at], twins.json);
            }
        }
    });
    assert!(verdicts[0] < 20 * verdicts[1] && verdicts[1] < 20 * verdicts[0], "lopsided cases: {verdicts:?}");
}

#[test]
fn xpaths_mean_on_json_what_they_mean_on_its_twin() {
    for language in [Language::Twigs, Language::Rewrites, Language::Computed, Language::General] {
        agree_on_twins(XPathVersion::V1_0, |rng| xpaths(rng, language, 120));
    }
}

#[test]
fn typed_xpaths_and_their_errors_are_those_on_the_twin() {
    agree_on_twins(XPathVersion::V3_1, |rng| typed::set(rng, 100, 10));
}

/// Generated XPaths seldom test the document node's own value, or the first of its children.
#[test]
fn the_document_node_may_have_any_number_of_children() {
    let subjects =
        ["/", ".", "/*", "/a", "/a/b", "/*/*", "/a[b]/c", "/text()", "/*/..", "//a/ancestor::node()[last()]"];
    let tests = ["# = 'x'", "# > 1", "string(#) = '1'", "contains(#, 'xy')", "name(#) = 'b'", "not(#)", "count(#) = 2"];
    let all = |rng: &mut Rng| {
        let spelled = |test: &str, subject: &str| test.replace('#', if subject == "/" { "(/)" } else { subject });
        let mut all: Vec<_> = tests.iter().flat_map(|test| subjects.map(|subject| spelled(test, subject))).collect();
        rng.shuffle(&mut all);
        all
    };
    agree_on_twins(XPathVersion::V1_0, all);
    agree_on_twins(XPathVersion::V3_1, all);
}
