use super::Budget;
use crate::subscription::{Budgeted, Excess};
use crate::tree::Interrupt;
use crate::{Filter, LiveFilter, Matcher, Select, Subscription, XPathVersion};

const BUDGET: Budget = Budget { steps: 50_000, bytes: 20_000 };
const QUADRATIC: &str = "//line[count(following::*[count(following::*/@n) > count(preceding::*/@n) + N]/@n) mod 2 = 0]";

fn order() -> String {
    let lines: String = (0..100).map(|n| format!("<line n='{n}'><amount>{n}</amount></line>")).collect();
    format!("<order>{lines}</order>")
}

fn paid_by(payer: u64, id: &str, xpath: &str) -> Subscription {
    Subscription { budgeted: Some(Budgeted { payer, suspension: None }), ..Subscription::new(id, xpath) }
}

fn numbered(payer: u64, name: &str, template: &str, count: usize) -> Vec<Subscription> {
    (0..count).map(|n| paid_by(payer, &format!("{name}{n}"), &template.replace('N', &n.to_string()))).collect()
}

fn filter(subscriptions: impl IntoIterator<Item = Subscription>) -> Filter {
    let mut builder = Filter::builder();
    subscriptions.into_iter().for_each(|subscription| builder.add(subscription).unwrap());
    builder.build()
}

/// The payer, the budget that it passed, and the ids that are blamed.
type Overrun = (u64, Excess, Vec<String>);

/// The ids that match an order, and the overruns.
fn answer(matcher: &mut Matcher, budget: Budget) -> (Vec<String>, Vec<Overrun>) {
    let order = order();
    let matches = matcher.match_within(budget, crate::Document::from_bytes(order.as_bytes())).unwrap();
    assert_eq!(matches.len(), matches.iter().count());
    let overruns = matches.overruns().map(|it| (it.payer, it.excess, it.costly().map(|it| it.id().into()).collect()));
    (matches.ids().map(String::from).collect(), overruns.collect())
}

fn ids(subscriptions: &[Subscription]) -> Vec<String> {
    subscriptions.iter().map(|subscription| subscription.id().into()).collect()
}

#[test]
fn only_the_costly_subscriptions_of_the_payer_that_overruns_lose_their_answers() {
    let loop_in_pass = "/order[sum(for $n in 1 to 100000 return $n * count(line)) > N]";
    let far_jumps = "//*[following::*/following::*/following::*[@n = 'xN']]";
    for template in [QUADRATIC, loop_in_pass] {
        for count in [1, 50] {
            let typed = |it: Subscription| it.with_version(XPathVersion::V3_1);
            let costly: Vec<_> = numbered(1, "costly", template, count).into_iter().map(typed).collect();
            let cheap = [1, 2]
                .map(|payer| numbered(payer, &format!("p{payer}-"), "/order[line[N + 1]/following-sibling::line]", 5));
            let subscriptions = [costly.clone(), numbered(3, "jumps", far_jumps, 1), cheap.concat()].concat();
            let (matched, overruns) = answer(&mut filter(subscriptions).matcher(), BUDGET);
            assert_eq!(matched, ids(&cheap.concat()), "{template}");
            assert_eq!(overruns, [(1, Excess::Work, ids(&costly))], "{template}");
        }
    }
}

#[test]
fn a_scan_of_the_document_is_not_blamed_among_hundreds_of_costly_subscriptions() {
    let costly = numbered(1, "costly", QUADRATIC, 500);
    let scan = paid_by(1, "scan", "//line[1]/amount").with_select(Select::Text);
    let (matched, overruns) =
        answer(&mut filter([costly.clone(), vec![scan]].concat()).matcher(), Budget { steps: 100_000, ..BUDGET });
    assert_eq!((matched, overruns), (vec!["scan".into()], vec![(1, Excess::Work, ids(&costly))]));
}

#[test]
fn a_subscription_without_a_payer_is_answered_although_it_shares_a_payers_work() {
    let own = Subscription::new("admin", QUADRATIC.replace('N', "0"));
    let subscriptions = [numbered(1, "costly", QUADRATIC, 10), vec![own]].concat();
    let (matched, overruns) = answer(&mut filter(subscriptions).matcher(), BUDGET);
    assert!(matched.contains(&"admin".into()));
    assert!(!overruns[0].2.contains(&"admin".into()));
}

#[test]
fn copying_anothers_expression_does_not_make_it_overrun() {
    const BUDGET: Budget = Budget { steps: 100_000, bytes: 0 };
    let shared = "//line[count(following-sibling::line/@n) = N]";
    let victim = numbered(2, "victim", shared, 99);
    assert_eq!(answer(&mut filter(victim.clone()).matcher(), BUDGET), (ids(&victim), Vec::new()));
    let subscriptions = [numbered(1, "costly", QUADRATIC, 10), numbered(1, "copy", shared, 1), victim.clone()].concat();
    let (matched, overruns) = answer(&mut filter(subscriptions).matcher(), BUDGET);
    assert_eq!(matched.into_iter().filter(|id| id.starts_with("victim")).collect::<Vec<_>>(), ids(&victim));
    assert_eq!(overruns.iter().map(|overrun| overrun.0).collect::<Vec<_>>(), [1]);
}

#[test]
fn selections_share_a_budget_across_layers_and_stay_with_their_matches() {
    let selecting = |it: Subscription| it.with_select(Select::Xml);
    let large: Vec<_> = numbered(1, "large", "//*", 80).into_iter().map(selecting).collect();
    let live = LiveFilter::new(filter(large[..40].to_vec()));
    live.apply(Some(&filter(large[40..].to_vec())), []);
    live.insert(selecting(paid_by(1, "small", "//line[1]/amount"))).unwrap();
    live.insert(selecting(Subscription::new("admin", "//line[2]/amount"))).unwrap();
    let mut matcher = live.matcher();
    assert_eq!(answer(&mut matcher, BUDGET).1, [(1, Excess::Selection, ids(&large))]);
    let order = order();
    let matches = matcher.match_within(BUDGET, crate::Document::from_bytes(order.as_bytes())).unwrap();
    let selected: Vec<_> = matches.iter().map(|found| (found.id(), found.selected().unwrap().concat())).collect();
    let (within, small) = selected.split_at(selected.len() - 2);
    assert_eq!(small, [("small", "<amount>0</amount>".into()), ("admin", "<amount>1</amount>".into())]);
    assert!((1..=BUDGET.bytes as usize).contains(&within.iter().map(|it| it.1.len()).sum()));
    assert_eq!(matches.failures().filter(|failure| failure.is_over_budget()).count(), 80 - within.len());
}

#[test]
fn a_budget_changes_no_answer_that_it_leaves() {
    let templates = [
        "//line[following-sibling::line[1]/@n = N]",
        "//line[preceding::amount[. > N]/following::line/@n = 3 * N]",
        "/order[sum(line/amount) div count(line) > N * 10]",
        "//amount[count(preceding::line) = N * 20]",
        QUADRATIC,
    ];
    let each = |(template, payer): (&str, u64)| numbered(payer % 2, &format!("t{payer}-"), template, 8);
    let filter = filter(templates.into_iter().zip(0..).flat_map(each));
    let (expected, overruns) = answer(&mut filter.matcher(), Budget::default());
    assert!(overruns.is_empty() && (10..40).contains(&expected.len()));
    let (mut matcher, order) = (filter.matcher(), order());
    for steps in (0..24).map(|power| (1 << power) - 1) {
        let budget = Budget { steps, ..Budget::default() };
        let matches = matcher.match_within(budget, crate::Document::from_bytes(order.as_bytes())).unwrap();
        let answered = expected.iter().filter(|id| matches.failures().all(|failure| failure.id() != *id));
        assert_eq!(matches.ids().collect::<Vec<_>>(), answered.collect::<Vec<_>>(), "{steps} steps");
    }
}

#[test]
fn a_suspended_subscription_is_kept_and_matches_nothing() {
    let budgeted = Some(Budgeted { payer: 1, suspension: Some(Excess::Work) });
    let suspended = Subscription { budgeted, ..Subscription::new("suspended", "/order") };
    let filter = filter([suspended.clone(), paid_by(1, "running", "/order")]);
    assert_eq!(answer(&mut filter.matcher(), BUDGET).0, ["running"]);
    assert_eq!(filter.suspended().map(|entry| entry.subscription()).collect::<Vec<_>>(), [suspended]);
}

#[test]
fn a_purge_rebuilds_a_large_layer_for_one_removal() {
    let live = LiveFilter::new(filter(
        [numbered(1, "s", "/a[@n = N]", 200), numbered(1, "sum", "/a[sum(b) = 1]", 1)].concat(),
    ));
    live.remove("sum0");
    assert_eq!(live.snapshot().derived_count(), 1);
    live.purge();
    while live.snapshot().derived_count() > 0 {
        std::thread::yield_now();
    }
    assert_eq!(live.snapshot().len(), 200);
}

#[test]
fn an_evaluation_stops_once_its_interrupt_is_dropped() {
    let mut matcher = filter([Subscription::new("s", QUADRATIC.replace('N', "0"))]).matcher();
    let abandoned = Interrupt::default().obeyed_by(|| answer(&mut matcher, Budget::default()).0, || ());
    assert!(abandoned().is_empty());
    assert_eq!(answer(&mut matcher, Budget::default()).0, ["s"]);
}
