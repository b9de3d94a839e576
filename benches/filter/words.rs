//! `words()`: as queries grow in number, with snippets, and beside Lucene's Monitor. Also what a group costs.

use crate::common::{best_of, workloads};
use crate::{build, count_matches, peers};
use fastrand::Rng;
use std::process::Command;
use twigcast::{Filter, Limits, Policy, Select, Subscription};

const VOCABULARY: usize = 400_000;

struct Language {
    name: &'static str,
    word: fn(usize) -> String,
    space: &'static str,
}

fn letters(number: usize, length: usize, letter: impl Fn(&mut Rng) -> char) -> String {
    let mut random = Rng::with_seed(number as u64);
    (0..length).map(|_| letter(&mut random)).collect()
}

const ENGLISH: Language =
    Language { name: "English", word: |n| letters(n, 2 + (n + 1).ilog(5) as usize, Rng::lowercase), space: " " };
const JAPANESE: Language = Language {
    name: "Japanese",
    word: |n| match n {
        ..30 => letters(n, 1, |random| random.char('あ'..='ん')),
        _ if n % 3 == 0 => letters(n, 5, |random| random.char('ア'..='ン')),
        _ => letters(n, 2 + n % 2, |random| random.char('\u{4E00}'..'\u{5600}')),
    },
    space: "",
};

/// News items of 400 words, whose ranks follow Zipf's law.
fn items(language: &Language, count: usize) -> Vec<String> {
    let mut random = Rng::with_seed(1);
    let mut prose = |words: usize| -> String {
        let word = |at| {
            let word = (language.word)((VOCABULARY as f64).powf(random.f64()) as usize - 1);
            word + if at % 12 == 11 { ". " } else { language.space }
        };
        (0..words).map(word).collect()
    };
    (0..count)
        .map(|_| format!("<item><title>{}</title><description>{}</description></item>", prose(10), prose(390)))
        .collect()
}

/// Queries with phrases, prefixes and NOT. `share` of them are a single word, which makes most of the matches.
fn queries(language: &Language, count: usize, share: f64) -> Vec<String> {
    let mut random = Rng::with_seed(2);
    let query = |_| {
        let kind = if random.f64() < share { 4 } else { random.u8(..4) };
        let [a, b, c] = [(); 3].map(|()| (language.word)(random.usize(1000..VOCABULARY)));
        match kind {
            0 => format!("{a} AND {b}"),
            1 => format!("\"{a} {b}\""),
            2 => format!("{}* AND {b} AND NOT {c}", a.chars().take(5).collect::<String>()),
            3 => format!("({a} OR {b}) AND {c}"),
            _ => a,
        }
    };
    (0..count).map(query).collect()
}

fn filter_of(queries: &[String]) -> Filter {
    build(
        &queries.iter().map(|query| format!("/item[words(title | description, '{query}')]")).collect::<Vec<_>>(),
        Limits::default(),
    )
}

/// Seconds and matches for a document, once the matcher is warm.
fn cost(filter: &Filter, select: Option<Select>, documents: &[String]) -> (f64, f64) {
    let (mut matcher, mut matches, count) = (filter.matcher(), 0, documents.len() as f64);
    matcher.set_select(select);
    (best_of(5, || matches = count_matches(&mut matcher, documents)) / count, matches as f64 / count)
}

pub fn run() {
    for language in [&ENGLISH, &JAPANESE] {
        let documents = items(language, 2000);
        let [few, many] = [200, 20_000].map(|count| cost(&filter_of(&queries(language, count, 0.2)), None, &documents));
        let (name, micros) = (language.name, many.0 * 1e6);
        println!(
            "{name}: 20,000 cost {:.1} times what 200 do; {micros:.1} µs and {:.1} matches a document",
            many.0 / few.0,
            many.1
        );
    }
    let documents = items(&ENGLISH, 2000);
    let texts: Vec<_> = documents.iter().map(String::as_str).collect();
    let bare = best_of(5, || peers::bare_pass(&texts)) / texts.len() as f64;
    let (seconds, matches) = cost(&filter_of(&queries(&ENGLISH, 1_000_000, 0.01)), None, &documents);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("?").trim();
    println!(
        "1,000,000: {:.1} × bare, {:.1} µs, {matches:.1} matches a document; peak {peak}",
        seconds / bare,
        seconds * 1e6
    );
    let popular = filter_of(&queries(&ENGLISH, 450_000, 1.0));
    let [plain, shown] = [None, Some(Select::Snippets)].map(|select| cost(&popular, select, &documents));
    println!("snippets at {:.0} matches a document: {:.1} times the run without them", plain.1, shown.0 / plain.0);
    beside_lucene(&documents);
}

fn beside_lucene(documents: &[String]) {
    let queries = queries(&ENGLISH, 100_000, 0.1);
    let folder = env!("CARGO_TARGET_TMPDIR");
    let fields = |item: &String| {
        item.replace("<item><title>", "").replace("</title><description>", "\t").replace("</description></item>", "")
    };
    std::fs::write(format!("{folder}/queries.txt"), queries.join("\n")).unwrap();
    std::fs::write(format!("{folder}/items.txt"), documents.iter().map(fields).collect::<Vec<_>>().join("\n")).unwrap();
    let root = env!("CARGO_MANIFEST_DIR");
    let mut java = Command::new("java");
    java.args([
        "-cp",
        &format!("{root}/target/tools/lucene/*"),
        &format!("{root}/benches/filter/LucenePeer.java"),
        folder,
    ]);
    let Some(output) = java.output().ok().filter(|output| output.status.success()) else {
        return println!("Lucene is not installed; scripts/install-tools --benchmarks does that");
    };
    let output = String::from_utf8(output.stdout).unwrap();
    let (theirs, answers) = output.split_once('\n').unwrap();
    let filter = filter_of(&queries);
    let mut matcher = filter.matcher();
    let own = documents
        .iter()
        .map(|it| matcher.match_str(it).unwrap().ids().map(|id| &id[1..]).collect::<Vec<_>>().join(" "));
    assert!(own.eq(answers.lines()), "Lucene has other answers");
    let (own, theirs) = (cost(&filter, None, documents).0, theirs.parse::<f64>().unwrap());
    println!(
        "100,000: {:.1} µs a document, Lucene's Monitor {:.0}; {:.0} times as fast",
        own * 1e6,
        theirs * 1e6,
        theirs / own
    );
}

/// The time includes going through the matches, as any user does.
pub fn groups() {
    let documents = workloads::orders(10_000);
    let broad = |random: &mut Rng| format!("/order[total > {}]", random.u32(..5_000_000));
    for (name, xpaths) in
        [("selective", workloads::xpaths(10_000, workloads::by_value)), ("broad", workloads::xpaths(10_000, broad))]
    {
        let mut matchers = [None, Some("route")].map(|group| {
            let mut builder = Filter::builder();
            for (xpath, at) in xpaths.iter().zip(0..) {
                let mut policy = Policy::default();
                (policy.group, policy.priority) = (group.map(String::from), group.map_or(0, |_| at % 50));
                builder.add(Subscription::new(format!("s{at}"), xpath).with_policy(policy)).unwrap();
            }
            builder.build().matcher()
        });
        let matches = count_matches(&mut matchers[0], &documents) as f64 / documents.len() as f64;
        let round = |_| {
            let [plain, grouped] = matchers.each_mut().map(|matcher| {
                let mut ids = |it: &String| matcher.match_str(it).unwrap().ids().map(str::len).sum::<usize>();
                best_of(2, || _ = std::hint::black_box(documents.iter().map(&mut ids).sum::<usize>()))
            });
            grouped / plain
        };
        let ratio = crate::common::median((0..5).map(round).collect());
        println!("10,000 {name} rules in one group, {matches:.1} matching a document: {ratio:.2} times those without");
    }
}
