use crate::plan::{Plan, PlanKind};
use crate::testing::{self, Dribble, Language, XPaths, for_seeds, holds, namespaces, parsed, tree};
use crate::{Filter, FilterBuilder, Limits, LiveFilter, Matcher, Select, Subscription};
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub(super) fn compiled(xpaths: &[impl AsRef<str>], limits: Limits) -> Filter {
    let mut builder = FilterBuilder::with_limits(limits);
    for (index, xpath) in xpaths.iter().enumerate() {
        builder.add(Subscription::new(index.to_string(), xpath.as_ref()).with_namespaces(namespaces())).unwrap();
    }
    builder.build()
}

fn in_1_0(expr: &crate::xpath::Expr) -> crate::plan::Reduced<'_> {
    crate::plan::Reduced::of(expr, crate::XPathVersion::V1_0)
}

pub(super) fn matched(matcher: &mut Matcher, document: &str) -> Vec<usize> {
    let matches = matcher.match_bytes(document.as_bytes()).unwrap();
    assert_eq!((matches.iter().count(), matches.failures().count()), (matches.len(), 0));
    matches.ids().map(|id| id.parse().unwrap()).collect()
}

pub(super) fn xpaths(rng: &mut Rng, language: Language, count: usize) -> Vec<String> {
    (0..count).map(|_| XPaths { rng, language }.expression()).collect()
}

/// Holds the filter against the general evaluator, and returns how many XPaths had each plan.
fn agrees_with_the_evaluator(language: Language) -> [usize; 3] {
    sets_agree_with_the_evaluator(40, |rng| xpaths(rng, language, 150))
}

fn sets_agree_with_the_evaluator(seeds: u64, mut set: impl FnMut(&mut Rng) -> Vec<String>) -> [usize; 3] {
    let (mut plans, mut verdicts) = ([0; 3], [0; 2]);
    const DOCUMENTS: usize = 25;
    let mut alone = 0;
    for_seeds(seeds, |rng| {
        let xpaths = set(rng);
        let exprs: Vec<_> = xpaths.iter().map(|xpath| parsed(xpath)).collect();
        exprs.iter().for_each(|expr| plans[Plan::of(&in_1_0(expr)).kind() as usize] += 1);
        let mut matcher = compiled(&xpaths, Limits::default()).matcher();
        for _ in 0..DOCUMENTS {
            let document = testing::document(rng);
            let (found, tree) = (matched(&mut matcher, &document), tree(&document));
            for (index, expr) in exprs.iter().enumerate() {
                let expected = holds(&tree, expr);
                verdicts[usize::from(expected)] += 1;
                assert_eq!(
                    found.contains(&index),
                    expected,
                    "{}\nruns as {}\non {document}",
                    xpaths[index],
                    Plan::of(&in_1_0(expr)).in_pass.accepting
                );
            }
        }
        alone += matcher.evaluated_alone() as usize;
    });
    // Otherwise the evaluator would only have been held against itself.
    assert!(alone * 5 <= plans[2] * DOCUMENTS, "{alone} evaluations alone, of {plans:?}");
    assert!(verdicts[0] < 12 * verdicts[1] && verdicts[1] < 12 * verdicts[0], "lopsided cases: {verdicts:?}");
    plans
}

#[test]
fn paths_agree_with_the_evaluator() {
    let [_, twigs, general] = agrees_with_the_evaluator(Language::Paths);
    assert_eq!((twigs, general), (0, 0));
}

#[test]
fn twigs_agree_with_the_evaluator() {
    let [_, twigs, general] = agrees_with_the_evaluator(Language::Twigs);
    assert!(twigs > 1000 && general * 50 < twigs, "{twigs} twigs, {general} general");
}

#[test]
fn rewrites_agree_with_the_evaluator() {
    let [_, twigs, general] = agrees_with_the_evaluator(Language::Rewrites);
    assert!(twigs > general, "{twigs} twigs, {general} general");
}

#[test]
fn computed_tests_agree_with_the_evaluator() {
    let [_, twigs, general] = agrees_with_the_evaluator(Language::Computed);
    assert!(twigs > 1000 && general > 1000, "{twigs} twigs, {general} general");
}

/// Only many subscriptions of one shape get indexes and searches.
#[test]
fn families_agree_with_the_evaluator() {
    let [_, twigs, general] = sets_agree_with_the_evaluator(120, |rng| {
        let languages = [Language::Twigs, Language::Twigs, Language::General];
        languages.into_iter().flat_map(|language| XPaths { rng, language }.family(60)).collect()
    });
    assert!(twigs > 2 * general && general > 1000, "{twigs} twigs, {general} general");
}

#[test]
fn deferred_bounds_agree_with_the_evaluator_however_many_children_there_are() {
    const TESTS: [&str; 7] = [
        "//o[k = K][l[x > N or y < N]]",
        "//o[k = K][l[x > N and sum(y) < N and not(count(y) * 50 > N)]]",
        "/o[k = K][l[x > N and y < N]]",
        "//o[k = K][not(.//l[x >= N and x < N])]",
        "//*[k = K][l[@on and x * y > N]]",
        "//o[l[x > N and not(y > N) and x + y < N]][k = K]",
        "//o[k = K][l[x > N and y > N] or l[x < N and y < N]]",
    ];
    fn order(rng: &mut Rng, depth: usize) -> String {
        let line = |rng: &mut Rng| match rng.u8(..40) {
            0 if depth > 0 => order(rng, depth - 1),
            1 => "<l><x>none</x></l>".into(),
            on => {
                let x = rng.u8(..100);
                format!("<l{}><x>{x}</x><y>{}</y></l>", if on < 9 { " on=''" } else { "" }, x + rng.u8(..3))
            }
        };
        let length = [0, 3, 20, 90][rng.usize(..4)];
        let lines: String = (0..length).map(|_| line(rng)).collect();
        format!("<o>{lines}<k>{}</k></o>", rng.u8(..8))
    }
    let mut verdicts = [0; 2];
    for_seeds(20, |rng| {
        let test = rng.choice(TESTS).unwrap();
        let mut filled = || {
            let key = rng.u8(..8).to_string();
            let parts = test.split_inclusive('N').map(|part| part.replace('N', &rng.u8(..100).to_string()));
            parts.collect::<String>().replace('K', &key)
        };
        let xpaths: Vec<_> = (0..100).map(|_| filled()).collect();
        let filter = compiled(&xpaths, Limits::default());
        assert!(filter.listing().contains("leave a row"), "{test}");
        let mut matcher = filter.matcher();
        for document in (0..20).map(|_| order(rng, 2)) {
            let (found, tree) = (matched(&mut matcher, &document), tree(&document));
            for (index, xpath) in xpaths.iter().enumerate() {
                let expected = holds(&tree, &parsed(xpath));
                verdicts[usize::from(expected)] += 1;
                assert_eq!(found.contains(&index), expected, "{xpath} on {document}");
            }
        }
    });
    assert!(verdicts[1] > 300, "{verdicts:?}");
}

#[test]
fn a_gate_hides_nothing_from_a_deferred_clause() {
    let mut xpaths = vec!["/o[@g = 'shut'][l[m[not(a)][not(b)]]]".to_owned()];
    xpaths.extend((1..40).map(|n| format!("/o[k = {n}][l[x > {n} or not(m[not(a)][not(b)])]]")));
    let filter = compiled(&xpaths, Limits::default());
    assert!(filter.listing().contains("leave a row"));
    assert!(matched(&mut filter.matcher(), "<o><k>5</k><l><x>1</x><m/></l></o>").is_empty());
    assert_eq!(matched(&mut filter.matcher(), "<o><k>5</k><l><x>1</x><m><a/></m></l></o>"), [5]);
}

#[test]
fn guards_lose_no_match() {
    assert!(agrees_with_the_evaluator(Language::General)[2] > 1000);
}

#[test]
fn an_explained_plan_means_what_it_says() {
    for_seeds(20, |rng| {
        let trees: Vec<_> = (0..10).map(|_| tree(&testing::document(rng))).collect();
        for xpath in xpaths(rng, Language::General, 100) {
            let expr = parsed(&xpath);
            let reduced = in_1_0(&expr);
            let plan = Plan::of(&reduced);
            let shown = parsed(&plan.in_pass.accepting.to_string());
            for tree in &trees {
                let (wanted, got) = (holds(tree, &expr), holds(tree, &shown));
                assert!(
                    wanted == got || (got && plan.obstacle.is_some()),
                    "{xpath}\nis shown as {}",
                    plan.in_pass.accepting
                );
            }
        }
    });
}

#[test]
fn answers_do_not_depend_on_reads_neighbours_or_the_cache() {
    for_seeds(25, |rng| {
        let xpaths = xpaths(rng, Language::General, 60);
        let filter = compiled(&xpaths, Limits::default());
        let (mut plain, mut dribbled) = (filter.matcher(), filter.matcher());
        let mut alone: Vec<_> = xpaths.iter().map(|xpath| compiled(&[xpath], Limits::default()).matcher()).collect();
        let mut starved =
            [0, 3000].map(|dfa_cache_size| compiled(&xpaths, Limits { dfa_cache_size, ..Limits::default() }).matcher());
        for _ in 0..30 {
            let document = testing::document(rng);
            let expected = matched(&mut plain, &document);
            let reader = Dribble { bytes: document.as_bytes(), longest: rng.usize(1..9), rng: rng.fork() };
            let ids: Vec<usize> = dribbled.match_reader(reader).unwrap().ids().map(|id| id.parse().unwrap()).collect();
            assert_eq!(ids, expected, "{document}");
            assert_eq!(
                (0..xpaths.len()).filter(|&at| !matched(&mut alone[at], &document).is_empty()).collect::<Vec<_>>(),
                expected
            );
            for matcher in &mut starved {
                assert_eq!(matched(matcher, &document), expected, "{document}");
                // What an abandoned document leaves behind must not reach the next.
                assert!(matcher.match_bytes(&document.as_bytes()[..rng.usize(..document.len())]).is_err());
            }
        }
        assert!(starved.iter().all(|matcher| matcher.cache_stats().fallback_steps > 0));
        assert_eq!(plain.cache_stats().fallback_steps, 0);
    });
}

#[test]
fn each_construct_gets_its_plan() {
    use PlanKind::{General, Path, Twig};
    for (xpath, kind, streamed) in [
        ("/a/(b|c/d)/@e", Path, "/a[b/@e or c/d/@e]"),
        ("//*[local-name()='x']", Path, "//*:x"),
        ("//*[local-name()='x' and namespace-uri()='u']/y", Path, "//Q{u}x/y"),
        ("/a | //b", Path, "/a or //b"),
        ("count(/a/b) > 0", Path, "/a/b"),
        ("/a/b/..", Path, "/a/b"),
        ("//b[parent::a]", Path, "//a/b"),
        ("//b/ancestor::a", Path, "//a//b"),
        ("/a/b = 'x'", Twig, "/a/b[. = 'x']"),
        ("/a and not(//b)", Twig, "/a and not(//b)"),
        ("//a[count(b) = 0]", Twig, "//a[not(b)]"),
        ("/a/b[../@k = 1]", Twig, "/a[@k[. = 1] and b]"),
        ("//a[@x][2]", Twig, "//a[@x][position() = 2]"),
        ("//a[contains(translate(., 'AB', 'ab'), 'b')]", Twig, "//a[contains(translate(., 'AB', 'ab'), 'b')]"),
        ("/p/repeat(ps/p)/@id", Path, "/p[repeat(ps/p)[@id]]"),
        ("//o[@s='open'][sum(l/@p) > @max]", Twig, "//o[@s[. = 'open'] and (sum(l/@p) > @max)]"),
        ("//a[2 < count(b[@k='v'])]", Twig, "//a[b/@k[. = 'v'] and count(b[@k = 'v']) > 2]"),
        ("//a[count(b) < 3]", Twig, "//a[not(b) or count(b) < 3]"),
        ("//a[(@n + 1) * 2 <= 4 + 4]", Twig, "//a/@n[. <= 3.0000000000000004]"),
        ("//a[b > c + 5]", Twig, "//a[b > number(c) + 5]"),
        ("//a/b[../@n * ../@m > 1]", Twig, "//a[(@n * @m) > 1 and b]"),
        ("//a[b[last()]/@k = 'v']", Twig, "//a[b/@k and string(b[last()]/@k) = 'v']"),
        ("/r/a/following-sibling::b[@k='v']", General, "/r[b/@k[. = 'v'] and a]"),
        ("//a[last()][@k='v']", General, "//a/@k[. = 'v']"),
        ("//a[not(b = ../c)]", General, "//a"),
    ] {
        let expr = crate::plan::normalized(parsed(xpath), &Limits::default());
        let reduced = in_1_0(&expr);
        let plan = Plan::of(&reduced);
        assert_eq!((plan.kind(), &*plan.in_pass.accepting.to_string()), (kind, streamed), "{xpath}");
    }
}

#[test]
fn xpath_traps() {
    let document =
        "<r><p>0</p><p>5</p><a>y</a><a x=''>x</a><a x=''>z</a><v id='09'>go<![CDATA[l]]><i>&#100;</i></v></r>";
    for (xpath, expected) in [
        ("/r[p > 1 and p < 3]", true),
        ("/r/p[. > 1 and . < 3]", false),
        ("/r[a != 'x']", true),
        ("/r[not(a = 'x')]", false),
        ("/r[none != 'x']", false),
        ("/r[string(none) != 'x']", true),
        ("/r[contains(a, 'x')]", false),
        ("/r[a[contains(., 'x')]]", true),
        ("/r[v = 'gold']", true),
        ("/r/v[text() = 'gol']", true),
        ("/r/v[@id = 9]", true),
        ("/r/v[@id = '9']", false),
        ("/r/a[@x][2][. = 'z']", true),
        ("/r/a[2][@x][. = 'z']", false),
        ("/r[a != 1]", true),
    ] {
        let filter = compiled(&[xpath], Limits::default());
        assert_eq!(filter.plan_counts(), [0, 1, 0], "{xpath}");
        assert_eq!(matched(&mut filter.matcher(), document).len(), usize::from(expected), "{xpath}");
    }
}

#[test]
fn long_values_are_folded_and_still_answered_rightly() {
    let filler = "lorem ipsum ".repeat(300_000);
    let document =
        format!("<r>first <a>{filler}go<b/>ld{filler}</a>{filler}<n>{}7</n> last</r>", " ".repeat(1_500_000));
    let xpaths = [
        "/r[contains(., 'gold')]",
        "/r[contains(a, 'ipsum gold')]",
        "/r[starts-with(., 'first lorem')][ends-with(., '7 last')]",
        "/r[a != 'lorem']",
        "/r[n = 7]",
        "/r[contains(., 'silver')]",
        "/r/a[contains(., 'first')]",
        "/r[. > 0]",
    ];
    let limits = Limits { max_value_size: 3 << 20, ..Limits::default() };
    assert_eq!(matched(&mut compiled(&xpaths, limits.clone()).matcher(), &document), [0, 1, 2, 3, 4]);
    let error = compiled(&["/r[matches(., 'x$')]"], limits).matcher().match_bytes(document.as_bytes()).unwrap_err();
    assert!(error.message().contains("limit") && error.message().contains("--max-value-size"), "{error}");
}

#[test]
fn deep_recursion_costs_polynomial_time() {
    let document = format!("{}<b>x</b>{}", "<a k='1'>".repeat(2000), "</a>".repeat(2000));
    let xpaths = [
        "//a[@k]//a[@k]//a[@k]//a[@k]//a[@k]//b",
        "//a[.//a[.//a[.//b = 'x']][@k]][@k]",
        "//a[.//a[.//a[.//c]][@k]][@k]",
    ];
    assert_eq!(matched(&mut compiled(&xpaths, Limits::default()).matcher(), &document), [0, 1]);
}

#[test]
fn long_xpaths_compile_and_match() {
    let document = format!("{}{}", "<a k='7'>".repeat(3000), "</a>".repeat(3000));
    let choices: Vec<_> = (0..5000).map(|number| format!("@k = {number}")).collect();
    let xpaths = [
        "/a".repeat(3000),
        "/a[@k]".repeat(3000),
        format!("/a[{}]", choices.join(" or ")),
        "/(a|b)".repeat(3000),
        "/a".repeat(3001),
    ];
    assert_eq!(matched(&mut compiled(&xpaths, Limits::default()).matcher(), &document), [0, 1, 2, 3]);
}

#[test]
fn a_subscription_out_of_steps_fails_alone() {
    let document = format!("<r>{}</r>", "<a/>".repeat(200));
    let filter = compiled(
        &["//a[count(preceding::a) = 500]", "//a", "count(/r) = 1"],
        Limits { max_steps: 2000, ..Limits::default() },
    );
    let mut matcher = filter.matcher();
    let matches = matcher.match_bytes(document.as_bytes()).unwrap();
    assert_eq!(matches.ids().collect::<Vec<_>>(), ["1", "2"]);
    let failures: Vec<_> = matches.failures().collect();
    assert_eq!(failures.iter().map(|failure| failure.id()).collect::<Vec<_>>(), ["0"]);
    assert!(failures[0].message().contains("--max-steps"));
}

#[test]
fn no_tree_is_built_until_a_guard_matches() {
    let filter = compiled(&["//a[@k = 'v'][b[last()]/c]"], Limits { max_tree_memory: 1, ..Limits::default() });
    let failures = |document: &str| filter.matcher().match_bytes(document.as_bytes()).unwrap().failures().count();
    assert_eq!((failures("<a k='w'><b/></a>"), failures("<a k='v'><b><c/></b></a>")), (0, 1));
}

#[test]
fn only_those_that_ask_get_a_selection() {
    let mut builder = Filter::builder();
    builder.add(Subscription::new("plain", "//b")).unwrap();
    builder.add(Subscription::new("xml", "//b").with_select(Select::Xml)).unwrap();
    builder.add(Subscription::new("none", "//c").with_select(Select::Text)).unwrap();
    builder.add(Subscription::new("sum", "sum(//b)").with_select(Select::Text)).unwrap();
    let mut matcher = builder.build().matcher();
    let matches = matcher.match_reader(&b"<a><b>1</b><b>2</b></a>"[..]).unwrap();
    let found: Vec<_> = matches.iter().map(|found| (found.id(), found.selected().map(|all| all.join(" ")))).collect();
    assert_eq!(found, [("plain", None), ("xml", Some("<b>1</b> <b>2</b>".into())), ("sum", Some("3".into()))]);
}

#[test]
fn a_live_filter_equals_one_built_anew() {
    for_seeds(4, |rng| {
        let live = LiveFilter::new(compiled(&xpaths(rng, Language::Twigs, 100), Limits::default()));
        let mut model: Vec<Subscription> = live.snapshot().subscriptions().collect();
        let (mut matcher, mut earlier) = (live.matcher(), (live.snapshot(), model.clone()));
        for change in 0..1500 {
            let id = rng.usize(..500).to_string();
            let was_there = model.extract_if(.., |known| known.id() == id).count() > 0;
            if rng.u8(..3) == 0 {
                assert_eq!(live.remove(&id), was_there);
            } else {
                let xpath = XPaths { rng, language: Language::General }.expression();
                model.push(Subscription::new(id, xpath).with_namespaces(namespaces()));
                assert_eq!(live.insert(model[model.len() - 1].clone()).unwrap(), was_there);
            }
            if change % 50 == 0 {
                let document = testing::document(rng);
                let tree = tree(&document);
                let expected = |model: &[Subscription]| -> Vec<usize> {
                    model
                        .iter()
                        .filter(|known| holds(&tree, &parsed(known.xpath())))
                        .map(|known| known.id().parse().unwrap())
                        .collect()
                };
                assert_eq!(matched(&mut matcher, &document), expected(&model));
                assert_eq!(matched(&mut earlier.0.matcher(), &document), expected(&earlier.1), "a snapshot changed");
                earlier = (live.snapshot(), model.clone());
                assert_eq!(earlier.0.subscriptions().collect::<Vec<_>>(), model);
                assert!(earlier.0.len() == model.len() && earlier.0.0.layers.len() <= 13);
            }
        }
    });
}

#[test]
fn a_document_sees_one_version() {
    let live = LiveFilter::new(compiled(&["/a"], Limits::default()));
    let is_done = AtomicBool::new(false);
    let changes = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let xpath = ["/a", "/*"][changes.load(Relaxed) % 2];
                live.insert(Subscription::new("0", xpath)).unwrap();
                changes.fetch_add(1, Relaxed);
            }
        });
        // It goes on until the set has changed during many of its documents.
        let mut matcher = live.matcher();
        let (mut overlaps, mut wrong) = (0, 0);
        while overlaps < 300 {
            let before = changes.load(Relaxed);
            wrong += usize::from(matcher.match_bytes(b"<a/>").map(|matches| matches.len()) != Ok(1));
            overlaps += usize::from(changes.load(Relaxed) != before);
        }
        is_done.store(true, Relaxed);
        assert_eq!(wrong, 0);
    });
}

#[test]
fn a_gate_that_holds_many_times_arms_once() {
    let xpaths: Vec<_> = (0..200).map(|number| format!("//a[@* = 'x']/b[not(c{number})]")).collect();
    let document = format!("<a {}><b/></a>", (0..500).map(|number| format!("k{number}='x' ")).collect::<String>());
    let limits = Limits { max_value_size: 10_000, ..Limits::default() };
    assert_eq!(matched(&mut compiled(&xpaths, limits).matcher(), &document).len(), 200);
}
