//! Groups, repeats and expiry in the library.

use crate::subscription::{Budgeted, Excess};
use crate::testing::for_seeds;
use crate::{Filter, LiveFilter, Matcher, Policy, Select, Subscription, XPathVersion};

fn in_group(id: &str, xpath: &str, group: &str, priority: i64) -> Subscription {
    Subscription::new(id, xpath).with_policy(Policy { group: Some(group.into()), priority, ..Policy::default() })
}

fn live(subscriptions: impl IntoIterator<Item = Subscription>) -> LiveFilter {
    let live = LiveFilter::new(Filter::builder().build());
    subscriptions.into_iter().for_each(|subscription| _ = live.insert(subscription).unwrap());
    live
}

fn ids(matcher: &mut Matcher, document: &str) -> String {
    matcher.match_str(document).unwrap().ids().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_group_has_one_winner_in_whichever_layers_its_rules_lie() {
    for_seeds(30, |rng| {
        let rules: Vec<_> =
            (0..rng.usize(1..300)).map(|at| (format!("r{at}"), rng.u8(..9), rng.u8(..3), rng.i64(-2..3))).collect();
        let rule = |(id, least, group, priority): &(String, u8, u8, i64)| {
            in_group(id, &format!("/d[. >= {least}]"), &group.to_string(), *priority).with_select(Select::Text)
        };
        let mut matcher = live(rules.iter().map(rule)).matcher();
        for value in 0..9 {
            let holding = || rules.iter().filter(|rule| rule.1 <= value);
            let winner = |group| {
                holding().filter(|rule| rule.2 == group).min_by_key(|rule| (-rule.3, &rule.0)).map(|rule| &*rule.0)
            };
            let document = format!("<d>{value}</d>");
            let matches = matcher.match_str(&document).unwrap();
            let (mut found, mut expected): (Vec<_>, Vec<_>) =
                (matches.ids().collect(), (0..3).filter_map(winner).collect());
            [&mut found, &mut expected].into_iter().for_each(|ids| ids.sort_unstable());
            assert_eq!((matches.len(), &found), (expected.len(), &expected));
            assert!(matches.iter().all(|found| found.selected() == Some(&[value.to_string()])));
            assert_eq!(matches.overruled().len() + found.len(), holding().count());
        }
    });
}

#[test]
fn a_rule_without_an_answer_holds_back_those_after_it() {
    let typed = in_group("large", "/d > 5", "g", 1).with_version(XPathVersion::V3_1);
    let mut matcher = live([typed, in_group("rest", "/d", "g", 0), in_group("first", "/d/@k", "g", 2)]).matcher();
    assert_eq!(["<d>9</d>", "<d>1</d>", "<d k=''>x</d>"].map(|it| ids(&mut matcher, it)), ["large", "rest", "first"]);
    let matches = matcher.match_str("<d>x</d>").unwrap();
    let held_back = matches.failures().find(|failure| failure.id() == "rest").unwrap();
    assert!(matches.is_empty() && held_back.message().contains("large goes before it in the group g"));

    let paid = |rule, suspension| Subscription { budgeted: Some(Budgeted { payer: 1, suspension }), ..rule };
    let own = [paid(in_group("a", "/x", "g", 1), Some(Excess::Work)), paid(in_group("b", "/d", "g", 0), None)];
    let mut matcher = live(own.into_iter().chain([in_group("admins", "/d", "g", 0)])).matcher();
    let matches = matcher.match_str("<d/>").unwrap();
    assert!(matches.ids().eq(["admins"]) && matches.failures().all(|it| it.message().ends_with("is suspended")));
    assert_eq!(matches.failures().count(), 1);
}

#[test]
fn repeats_are_remembered_by_all_matchers_until_their_subscription_goes() {
    let policy = Policy { key: Some("/r/@at".into()), when_changed: Some("/r > 30".into()), ..Policy::default() };
    let hot = Subscription::new("hot", "/r").with_policy(policy);
    let filter = live([hot.clone()]);
    let seen = |at: &str, value: u8| ids(&mut filter.matcher(), &format!("<r at='{at}'>{value}</r>")) == "hot";
    assert_eq!(
        [seen("a", 31), seen("a", 32), seen("b", 32), seen("a", 1), seen("a", 2)],
        [true, false, true, true, false]
    );
    filter.remove("hot");
    filter.insert(hot).unwrap();
    assert!(seen("a", 2));
}

#[test]
fn a_faulty_policy_is_refused_even_if_it_is_disabled() {
    let none = || Policy { enabled: false, ..Policy::default() };
    for (policy, cause) in [
        (Policy { priority: 1, ..none() }, "needs a group"),
        (Policy { group: Some("a b".into()), ..none() }, "the group"),
        (Policy { once_per: Some("10".into()), ..none() }, "such as 10m"),
        (Policy { expires: Some("tomorrow".into()), ..none() }, "expires takes"),
        (Policy { key: Some("/a[".into()), ..none() }, "key:"),
    ] {
        let error = Filter::builder().add(Subscription::new("s", "/a").with_policy(policy)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
