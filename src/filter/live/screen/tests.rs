use crate::filter::tests::{compiled, matched, xpaths};
use crate::testing::{self, Language, for_seeds, holds, namespaces, parsed, tree};
use crate::{Filter, Limits, LiveFilter, Matcher, Subscription};

/// A matcher whose second layer is the subscription `1` alone.
fn with_a_newer_layer(base: &Filter, xpath: &str) -> Matcher {
    let live = LiveFilter::new(base.clone());
    live.insert(Subscription::new("1", xpath).with_namespaces(namespaces())).unwrap();
    assert_eq!(live.snapshot().0.layers.len(), 2);
    live.matcher()
}

#[test]
fn a_sleeping_layer_loses_no_match() {
    let (base, mut counts) = (compiled(&["/none"; 40], Limits::default()), [0; 2]);
    for_seeds(30, |rng| {
        let documents: Vec<_> = (0..12).map(|_| testing::document(rng)).map(|text| (tree(&text), text)).collect();
        for language in [Language::Paths, Language::Twigs, Language::Rewrites, Language::Computed, Language::General] {
            for xpath in xpaths(rng, language, 40) {
                let (expr, mut matcher) = (parsed(&xpath), with_a_newer_layer(&base, &xpath));
                for (tree, document) in &documents {
                    assert_eq!(matched(&mut matcher, document) == [1], holds(tree, &expr), "{xpath} on {document}");
                }
                counts = [0, 1].map(|at| counts[at] + matcher.screening.slept_and_woken[at]);
            }
        }
    });
    assert!(counts.iter().all(|&count| count > 2000), "too few slept or were woken: {counts:?}");
}

#[test]
fn a_layer_that_sleeps_on_the_oldest_ones_derived_values_loses_no_match() {
    let mut counts = [0; 2];
    for_seeds(260, |rng| {
        let documents: Vec<_> = (0..12).map(|_| testing::document(rng)).map(|text| (tree(&text), text)).collect();
        let family = testing::XPaths { rng, language: Language::Twigs }.family(110);
        let base = compiled(&family[..100], Limits::default());
        for xpath in &family[100..] {
            let live = LiveFilter::new(base.clone());
            live.insert(Subscription::new("100", xpath).with_namespaces(namespaces())).unwrap();
            let mut matcher = live.matcher();
            for (tree, document) in &documents {
                assert_eq!(
                    matched(&mut matcher, document).contains(&100),
                    holds(tree, &parsed(xpath)),
                    "{xpath} on {document}"
                );
            }
            if matcher.screening.sightings.wants_derived_values() {
                counts = [0, 1].map(|at| counts[at] + matcher.screening.slept_and_woken[at]);
            }
        }
    });
    assert!(counts.iter().all(|&count| count > 200), "too few slept or were woken: {counts:?}");
}

#[test]
fn a_screen_sees_values_as_the_engine_does() {
    let base = compiled(&["/none"; 40], Limits::default());
    let (long, padding) = ("é".repeat(200), " ".repeat(300));
    for (xpath, document, is_woken, is_match) in [
        ("//a[. = 'gold']", "<a>go<!---->l<b><![CDATA[d]]></b></a>".into(), true, true),
        ("//a[. = 'gold']", "<r><a>gol</a><b>gold</b></r>".into(), false, false),
        ("//a[. = 'y']", "<a>x<a>y</a></a>".into(), true, true),
        ("//a[. = '']", "<a/>".into(), true, true),
        ("//a[. = 'y']", format!("<a>{long}<a>y</a></a>"), true, true),
        (&format!("//a[. = '{long}']"), format!("<a>{long}</a>"), true, true),
        ("//a[@k = 0]", "<a k=' -0.0'/>".into(), true, true),
        ("//a[. = 7]", format!("<a>{padding}7</a>"), true, true),
        ("//a[. = 7]", format!("<a>{long}7</a>"), false, false),
        ("/r[starts-with(a, 'éééééééééé')]", format!("<r><a>{long}</a></r>"), true, true),
        ("/r[starts-with(a, 'ab')]", "<r><a>a</a></r>".into(), false, false),
        ("//a[contains(., 'Gold')]", format!("<a>{long}G<b>o</b>ld</a>"), true, true),
        ("//a[contains(., 'gold')]", "<r><a>go</a><a>ld</a><b>gold</b></r>".into(), false, false),
        ("//a[contains(., 'aéééééééééééé')]", format!("<a>a{long}</a>"), true, true),
        ("//a[contains(., 'a very long phrase indeed')]", "<a>a very long phrase it is</a>".into(), true, false),
        ("//a[p > 1 and p < 3]", "<a><p>0</p><a><p>9</p></a><p>5</p></a>".into(), true, true),
        ("//a[p > 1 and p < 3]", "<r><a><p>0</p></a><a><p>5</p></a></r>".into(), false, false),
        ("//a[@n > 7]", "<a n='6'/>".into(), false, false),
        ("/r[@k = 1][@m = 2]", "<r k='1' m='3'/>".into(), false, false),
        ("/r/a[@k = 1]", "<s><a k='1'/></s>".into(), false, false),
        ("/r[a = 1 or b = 2][c]", "<r><b>2</b></r>".into(), true, false),
        ("//a[@k = 1]", format!("<r>{}<a k='1'/></r>", "<a k='2'/>".repeat(3000)), true, true),
    ] {
        let mut matcher = with_a_newer_layer(&base, xpath);
        assert_eq!(matched(&mut matcher, &document).len(), usize::from(is_match), "{xpath}");
        assert_eq!(matcher.screening.slept_and_woken, [usize::from(!is_woken), usize::from(is_woken)], "{xpath}");
    }
}

#[test]
fn a_layer_that_often_matches_stays_awake() {
    let mut matcher = with_a_newer_layer(&compiled(&["/none"; 40], Limits::default()), "//b[@k = 1]");
    (0..100).for_each(|_| assert_eq!(matched(&mut matcher, "<a><b k='1'/></a>"), [1]));
    assert!(matcher.screening.slept_and_woken[1] < 10);
    (0..100).for_each(|_| assert!(matched(&mut matcher, "<a><b k='2'/></a>").is_empty()));
    assert!(matcher.screening.slept_and_woken[0] > 70);
}
