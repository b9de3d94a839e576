//! The library on one thread, beside a bare quick-xml pass and a loop over the XPaths.
//!
//! `cargo bench --bench filter -- [SECTION...]`, or `-- SUBSCRIPTIONS DOCUMENTS` for a
//! subscription file and a file of concatenated documents.

#[path = "../common/mod.rs"]
mod common;
mod json;
mod peers;
mod plot;
mod rules;
mod sweep;
mod typed;
mod words;

use common::workloads::{self, orders, xpaths};
use common::{best_of, median};
use std::hint::black_box;
use std::time::{Duration, Instant};
use twigcast::{Filter, FilterBuilder, Input, Limits, LiveFilter, Matcher, Namespaces, Subscription};

/// The program's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    match &common::arguments()[..] {
        [subscriptions, documents] if std::fs::exists(documents).unwrap() => outside(subscriptions, documents),
        _ => common::run_sections(&[
            ("scaling", true, scaling),
            ("general", true, general),
            ("sweep", true, sweep::sweep),
            ("typed", true, typed::typed),
            ("rules", true, rules::rules),
            ("json", true, json::run),
            ("words", true, words::run),
            ("groups", true, words::groups),
            ("blow-up", true, blow_up),
            ("changes", true, changes),
        ]),
    }
}

fn build(xpaths: &[String], limits: Limits) -> Filter {
    let mut builder = FilterBuilder::with_limits(limits);
    xpaths.iter().enumerate().for_each(|(n, xpath)| builder.add(Subscription::new(format!("s{n}"), xpath)).unwrap());
    builder.build()
}

fn count_matches(matcher: &mut Matcher, documents: &[impl AsRef<[u8]>]) -> usize {
    black_box(documents.iter().map(|document| matcher.match_bytes(document.as_ref()).unwrap().len()).sum())
}

/// Seconds for the documents, from a cold matcher.
fn time(filter: &Filter, documents: &[impl AsRef<[u8]>]) -> f64 {
    best_of(3, || _ = count_matches(&mut filter.matcher(), documents))
}

fn heading() {
    println!(
        "{:>13} {:>7} {:>11} {:>11} {:>11} {:>11}",
        "subscriptions", "load s", "matches/doc", "µs/doc", "× bare", "loop × bare"
    );
}

/// Prints a row, and returns twigcast's and the loop's times as multiples of the bare pass.
fn row(filter: &Filter, load: f64, documents: &[impl AsRef<[u8]>]) -> (f64, f64) {
    let texts: Vec<_> =
        documents.iter().map(|bytes| str::from_utf8(bytes.as_ref()).expect("the peers need UTF-8")).collect();
    let (bare, own) = (best_of(3, || peers::bare_pass(&texts)), time(filter, documents));
    let (count, looped) = (documents.len() as f64, peers::loop_seconds(filter, documents));
    let matches = count_matches(&mut filter.matcher(), documents) as f64 / count;
    println!(
        "{:>13} {load:>7.2} {matches:>11.2} {:>11.1} {:>11.2} {:>11.0}",
        filter.len(),
        own / count * 1e6,
        own / bare,
        looped / bare
    );
    (own / bare, looped / bare)
}

fn outside(subscriptions: &str, documents: &str) {
    let (start, mut builder) = (Instant::now(), Filter::builder());
    builder.add_path(subscriptions, &Namespaces::new()).unwrap_or_else(|error| panic!("{error}"));
    let (filter, load) = (builder.build(), start.elapsed().as_secs_f64());
    let mut input = Input::from_reader(std::fs::File::open(documents).unwrap()).concatenated().keeping_documents();
    let mut framer = Filter::builder().build().matcher();
    let documents: Vec<_> =
        std::iter::from_fn(|| Some(framer.match_next(&mut input)?.unwrap().document()?.to_vec())).collect();
    heading();
    row(&filter, load, &documents);
}

fn scaling() {
    const COUNTS: [usize; 6] = [10, 100, 1_000, 10_000, 100_000, 1_000_000];
    let (documents, mut lines) = (orders(10_000), Vec::new());
    for (name, one) in [("values", workloads::by_value as fn(&mut _) -> _), ("words", workloads::by_word)] {
        println!("{name}");
        heading();
        let measure = |count| {
            let (xpaths, start) = (xpaths(count, one), Instant::now());
            row(&build(&xpaths, Limits::default()), start.elapsed().as_secs_f64(), &documents)
        };
        let (own, looped): (Vec<_>, Vec<_>) = COUNTS.into_iter().map(measure).unzip();
        println!("1,000,000 cost {:.2} times as much as 1,000", own[5] / own[2]);
        lines.extend([(format!("twigcast, {name}"), own), (format!("loop, {name}"), looped)]);
    }
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/scaling.svg");
    std::fs::write(path, plot::svg(&COUNTS, &lines)).unwrap();
    println!("plot: {path}");
}

fn general() {
    let (documents, guards) = (orders(10_000), xpaths(100_000, workloads::guard));
    let time_of = |form: fn(&str) -> String| {
        time(&build(&guards.iter().map(|guard| form(guard)).collect::<Vec<_>>(), Limits::default()), &documents)
    };
    println!(
        "100,000 general subscriptions cost {:.2} times their guards",
        time_of(workloads::general) / time_of(|guard| format!("/order[{guard}]"))
    );
}

fn blow_up() {
    let mut random = fastrand::Rng::with_seed(3);
    let (documents, xpaths): (Vec<_>, _) =
        ((0..2000).map(|_| workloads::thicket(&mut random, 30)).collect(), xpaths(200, workloads::explosive));
    let time_with = |budget| {
        let mut limits = Limits::default();
        limits.dfa_cache_size = budget;
        time(&build(&xpaths, limits), &documents)
    };
    // With no cache, every step is a step of the NFA.
    let nfa = time_with(0);
    for mebibytes in [1, 64] {
        println!("a cache of {mebibytes} MiB takes {:.2} times the NFA's time", time_with(mebibytes << 20) / nfa);
    }
}

fn changes() {
    print!("values: ");
    rate_under_changes(workloads::by_value);
    print!("keywords: ");
    rate_under_changes(workloads::by_word);
    let band = |random: &mut fastrand::Rng| {
        let low = f64::from(random.u32(..100_000_000)) / 10.0;
        format!("//line[price >= {low} and price < {}]", low + 9.5)
    };
    print!("ranges: ");
    rate_under_changes(band);
    let derived = [
        "/order[sum(line/price) > {700000..900000000}]",
        "//line[price * @quantity = {0..9000000}]",
        "//line[substring-after(@sku, 'P') = '{0..5000000}']",
    ];
    print!("derived values: ");
    rate_under_changes(|random| sweep::filled(random.choice(derived).unwrap(), random));
    let templates = [
        "//line[(price - {0..90000000}) * (@quantity + {1..50}) = {0..9000}]",
        "/order[geo-distance(total div 1000000, line[1]/@quantity, {0..80}.{0..999}, {0..170}.{0..999}) < {1..3}]",
    ];
    print!("templates: ");
    rate_under_changes(|random| sweep::filled(random.choice(templates).unwrap(), random));
    print!("lists in a text: ");
    rate_under_changes(|random| {
        sweep::filled("//line[contains('P{0..90000000}/P{0..90000000}/', concat(@sku, '/'))]", random)
    });
    let patterns = [
        r"//line[matches(note, '\b{word} {word}', 'i')]",
        r"//line[matches(@sku, '^P{0..9000000}\d?$')]",
        r"/order[matches(customer/name, '\b{word}\b')]",
    ];
    print!("patterns: ");
    rate_under_changes(|random| sweep::filled(random.choice(patterns).unwrap(), random));
}

/// The changing set takes turns with the one that it began as, so that both meet the same noise.
fn rate_under_changes(one: impl Fn(&mut fastrand::Rng) -> String + Copy + Sync) {
    const TURN: Duration = Duration::from_millis(500);
    const TURNS: usize = 21;
    let (documents, filter) = (orders(10_000), build(&xpaths(1_000_000, one), Limits::default()));
    let (live, mut chunks) = (LiveFilter::new(filter.clone()), documents.chunks(100).cycle());
    let (mut steady, mut changing) = (filter.matcher(), live.matcher());
    let mut rate = |matcher: &mut Matcher| {
        let (start, mut count) = (Instant::now(), 0);
        for chunk in chunks.by_ref().take_while(|_| start.elapsed() < TURN) {
            count_matches(matcher, chunk);
            count += chunk.len();
        }
        count as f64 / start.elapsed().as_secs_f64()
    };
    // Changes are made only during the changing set's turns, so the other has the machine to itself.
    let (mut random, mut made) = (fastrand::Rng::with_seed(4), 0);
    let mut change_for_a_turn = || {
        let start = Instant::now();
        for due in (0..TURN.as_millis() as u64).map(Duration::from_millis) {
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            if made % 4 == 3 {
                assert!(live.remove(&format!("s{made}")));
            } else {
                live.insert(Subscription::new(format!("new{made}"), one(&mut random))).unwrap();
            }
            made += 1;
        }
        TURN.as_millis() as f64 / start.elapsed().as_secs_f64()
    };
    let (mut rates, mut shares, mut paces) = (Vec::new(), Vec::new(), Vec::new());
    for turn in 0..TURNS {
        rates.push(rate(&mut steady));
        std::thread::scope(|scope| {
            let pace = scope.spawn(&mut change_for_a_turn);
            shares.push(rate(&mut changing) / rates[turn]);
            paces.push(pace.join().unwrap());
        });
    }
    let [rate, share, pace] = [rates, shares, paces].map(median);
    println!("steady: {rate:.0} documents/s; with {pace:.0} changes/s: {:.0}% of that", share * 100.0);
}
