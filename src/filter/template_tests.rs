//! Hints, templates, lists and variables against the plain evaluator.

use crate::filter::explain::PlanSummary;
use crate::testing::{for_seeds, templates, tree, typed};
use crate::tree::Evaluator;
use crate::{Filter, Limits, LiveFilter, Subscription, Variables, XPathVersion};

fn agree_with_the_evaluator(version: XPathVersion) {
    const FAMILY: usize = 20;
    let (limits, mut outcomes, mut indexed) = (Limits::default(), [0; 3], 0);
    for_seeds(250, |rng| {
        let xpaths = templates::family(rng, version, FAMILY);
        let subscription = |at: usize| Subscription::new(at.to_string(), &xpaths[at]).with_version(version);
        let parsed: Vec<_> = (0..FAMILY).map(|at| subscription(at).parse(&limits).unwrap()).collect();
        let mut builder = Filter::builder();
        (0..FAMILY).for_each(|at| builder.add(subscription(at)).unwrap());
        let filter = builder.build();
        indexed += usize::from(filter.listing().contains("an index of"));
        // A newer layer's screen relies on the older one's inputs.
        let live = LiveFilter::new(filter.clone());
        live.insert(subscription(0)).unwrap();
        let (mut matcher, mut layered) = (filter.matcher(), live.matcher());
        for _ in 0..8 {
            let document = templates::document(rng);
            let (found, tree) = (typed::answers(&mut matcher, &document, FAMILY), tree(&document));
            for (at, parsed) in parsed.iter().enumerate() {
                let expected = Evaluator::new(&tree, &limits).is_match(&parsed.expr).ok();
                outcomes[expected.map_or(2, usize::from)] += 1;
                assert_eq!(
                    found[at],
                    expected,
                    "{}\non {document}\n{}",
                    xpaths[at],
                    PlanSummary::of(parsed, version, &limits)
                );
            }
            assert_eq!(typed::answers(&mut layered, &document, FAMILY), found, "screened: {} on {document}", xpaths[0]);
        }
    });
    assert!(outcomes[0] < 6 * outcomes[1] && outcomes[1] < 6 * outcomes[0], "lopsided cases: {outcomes:?}");
    assert!(indexed > 30, "only {indexed} families were indexed");
}

#[test]
fn families_of_1_0_agree_with_the_evaluator() {
    agree_with_the_evaluator(XPathVersion::V1_0);
}

#[test]
fn families_of_3_1_agree_with_the_evaluator() {
    agree_with_the_evaluator(XPathVersion::V3_1);
}

fn answer(version: XPathVersion, xpath: &str, variables: &str) -> Result<bool, String> {
    const ORDER: &str = "<o><total>5.0</total><by>O'Brien</by><l>a</l><l>b</l></o>";
    let variables: Variables = serde_json::from_str(variables).map_err(|error| error.to_string())?;
    assert_eq!(serde_json::from_value::<Variables>(serde_json::json!(variables)).unwrap(), variables);
    let mut builder = Filter::builder();
    let subscription = Subscription::new("s", xpath).with_version(version).with_variables(variables);
    builder.add(subscription).map_err(|error| error.to_string())?;
    Ok(!builder.build().matcher().match_str(ORDER).unwrap().is_empty())
}

#[test]
fn a_variable_is_a_value_and_never_an_xpath() {
    for version in [XPathVersion::V1_0, XPathVersion::V3_1] {
        for (xpath, variables, expected) in [
            ("/o[by = $v]", r#"{"v": "O'Brien"}"#, true),
            ("/o[by = $v]", r#"{"v": "x' or '1' = '1"}"#, false),
            ("/o[total = $v]", r#"{"v": 5}"#, true),
            ("/o[total = $v]", r#"{"v": "5"}"#, false),
            ("/o[total + $v = 7.5 and $on]", r#"{"v": 2.5, "on": true}"#, true),
            ("/o/l[$v] = 'b'", r#"{"v": 2}"#, true),
            ("/o[l = $v]", r#"{"v": ["x", "b"]}"#, true),
            ("/o[$v = l or l != $v]", r#"{"v": []}"#, false),
            ("/o[l[1] != $v]", r#"{"v": ["a", "a"]}"#, false),
            ("/o[l[1] != $v]", r#"{"v": ["a", "a", "x"]}"#, true),
            ("/o[total = $v and count(l) = $v and $v > total]", r#"{"v": [2, 5, 6]}"#, true),
            ("/o[matches(by, concat('^', $v))]", r#"{"v": "O."}"#, true),
            ("geo-covers($v, /o/total, 1)", r#"{"v": ["0,0 1", "4,0 6,0 6,3"]}"#, true),
        ] {
            assert_eq!(answer(version, xpath, variables), Ok(expected), "{xpath} with {variables} in {version}");
        }
    }
    assert_eq!(
        answer(XPathVersion::V3_1, "for $v in 2 return $v = count($w)", r#"{"v": 7, "w": ["a", "a"]}"#),
        Ok(true)
    );
}

#[test]
fn what_is_wrong_with_a_variable_is_said() {
    for (xpath, variables, cause) in [
        ("/o[by = $word]", r#"{"w": "x"}"#, "$word has no value"),
        ("/o[contains(by, $v)]", r#"{"v": ["x"]}"#, "a list can only be compared"),
        ("/o[by = $v[1]]", r#"{"v": ["x"]}"#, "a list can only be compared"),
        ("/o", r#"{"v": ["x", 1]}"#, "the variable v must be"),
        ("/o", r#"{"v": {"a": 1}}"#, "the variable v must be"),
        ("/o", r#"{"$v": 1}"#, "without the $"),
    ] {
        let error = answer(XPathVersion::V1_0, xpath, variables).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let (bomb, large) =
        (format!("concat({})", ["$v"; 20].join(", ")), format!(r#"{{"v": "{}"}}"#, "x".repeat(1 << 20)));
    assert!(answer(XPathVersion::V1_0, &bomb, &large).unwrap_err().contains("--max-xpath-length"));
}
