//! What the targets in `.fuzz/` run. Each panics if it finds a fault.

#![allow(missing_docs, reason = "only the fuzz targets see it")]

#[path = "../broker/bridges/stomp/frame.rs"]
mod stomp;

use super::{Language, XPaths, namespaces, read_with, typed};
use crate::input::cuts;
use crate::plan::{Plan, Reduced};
use crate::subscription::SourceFile;
use crate::tree::{EvaluationError, Evaluator, Tree};
use crate::{
    Filter, FilterBuilder, Limits, LiveFilter, Matcher, Select, SplitPath, Subscription, XPathVersion, testing, xpath,
};
use fastrand::Rng;
use std::sync::LazyLock;

fn limits() -> Limits {
    Limits {
        max_entity_growth: 20_000,
        max_regex_size: 100_000,
        max_steps: 200_000,
        max_value_size: 1 << 20,
        ..Limits::default()
    }
}

/// The STOMP codec, whole and in pieces, and against what it writes itself.
pub fn stomp_frames(bytes: &[u8]) {
    stomp::checks::hold_for(bytes);
}

/// A query, and after a line end a text. The index of many queries must agree with the plain reading.
pub fn words(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (query, text) = text.split_once('\n').unwrap_or((&text, &text));
    crate::words::tests::holds(query, text);
}

/// The XPath parser, and then all three plans against the general evaluator.
pub fn xpath(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let rng = &mut Rng::with_seed(bytes.len() as u64);
    for (version, document) in
        [(XPathVersion::V1_0, testing::document(rng)), (XPathVersion::V3_1, typed::document(rng))]
    {
        match xpath::parse_as(version, &text, &namespaces(), &Default::default(), &limits()) {
            Ok(parsed) => drop(Plan::of(&Reduced::of(&parsed.expr, version)).in_pass.accepting.to_string()),
            Err(error) => {
                drop(error.to_string());
                continue;
            }
        }
        // The filter and the evaluator read the clock at different moments.
        if !text.contains("current-") {
            agree(version, &[text.to_string()], &document, 1 << 20);
        }
    }
}

/// Generated XPaths on the fuzzer's document, or on a generated one if that is malformed.
pub fn plans(bytes: &[u8]) {
    let Some((seed, document)) = bytes.split_first_chunk() else { return };
    let rng = &mut Rng::with_seed(u64::from_le_bytes(*seed));
    let version = if rng.bool() { XPathVersion::V1_0 } else { XPathVersion::V3_1 };
    if rng.bool() {
        let xpaths = testing::templates::family(rng, version, 20);
        // The fuzzer's bytes stand in for some values of the document.
        let value = format!("<x>{}</x>", String::from_utf8_lossy(document));
        let generated = testing::templates::document(rng);
        agree(version, &xpaths, &generated.replace("<x>1</x>", &value), 1 << 20);
        agree(version, &xpaths, &generated, 1 << 20);
        return;
    }
    let (version, xpaths, generated) = match version {
        XPathVersion::V1_0 => (version, xpaths_of_1_0(rng), testing::document(rng)),
        _ => (XPathVersion::V3_1, typed::set(rng, 15, 30), typed::document(rng)),
    };
    let cache = [0, 2000, 1 << 20][rng.usize(..3)];
    if !agree(version, &xpaths, &format!("<a xmlns:n='urn:n'>{}</a>", String::from_utf8_lossy(document)), cache) {
        agree(version, &xpaths, &generated, cache);
    }
}

fn xpaths_of_1_0(rng: &mut Rng) -> Vec<String> {
    let mut xpaths: Vec<_> =
        [Language::Paths, Language::Twigs, Language::Rewrites, Language::Computed, Language::General]
            .repeat(3)
            .into_iter()
            .map(|language| XPaths { rng, language }.expression())
            .collect();
    // Only a large family gets indexes and searches for its derived values.
    let language = if rng.bool() { Language::Twigs } else { Language::General };
    xpaths.extend(XPaths { rng, language }.family(50));
    xpaths
}

/// It matches nothing, and is too large for an addition to be merged into it.
static OLDER_LAYER: LazyLock<Filter> = LazyLock::new(|| {
    let mut builder = FilterBuilder::with_limits(limits());
    (0..40).for_each(|at| builder.add(Subscription::new(format!("old{at}"), "false()")).unwrap());
    builder.build()
});

/// So many XPaths of a set are also tried in a layer of their own.
const MOST_SCREENED: usize = 15;

/// False if the document is malformed.
fn agree(version: XPathVersion, xpaths: &[String], document: &str, dfa_cache_size: usize) -> bool {
    let limits = Limits { dfa_cache_size, ..limits() };
    let Ok(tree) = Tree::of(crate::Document::new(document.as_bytes(), Default::default()), &limits) else {
        return false;
    };
    let subscription =
        |at: usize| Subscription::new(at.to_string(), &xpaths[at]).with_namespaces(namespaces()).with_version(version);
    let mut builder = FilterBuilder::with_limits(limits.clone());
    (0..xpaths.len()).for_each(|at| builder.add(subscription(at)).unwrap());
    let filter = builder.build();
    let mut matcher = filter.matcher();
    let answers = |matcher: &mut Matcher| typed::answers(matcher, document, xpaths.len());
    // The second reading finds the states cached, and takes the shortcuts that they allow.
    let [cold, warm] = [(); 2].map(|()| answers(&mut matcher));
    assert_eq!(cold, warm, "{xpaths:?} on {document}");
    for (at, xpath) in xpaths.iter().enumerate() {
        let expr = xpath::parse_as(version, xpath, &namespaces(), &Default::default(), &limits).unwrap().expr;
        let verdict = Evaluator::new(&tree, &limits).is_match(&expr);
        if let Ok(_) | Err(EvaluationError::Raised(_)) = verdict {
            let expected = verdict.ok();
            assert_eq!(cold[at], expected, "{xpath} on {document}");
            if at >= MOST_SCREENED && at + 1 < xpaths.len() {
                continue;
            }
            // The last one replaces itself in the whole set, whose derived values its screen may then rely on.
            let live = LiveFilter::new(if at >= MOST_SCREENED { filter.clone() } else { OLDER_LAYER.clone() });
            live.insert(subscription(at)).unwrap();
            assert_eq!(answers(&mut live.matcher())[at], expected, "screened: {xpath} on {document}");
        }
    }
    true
}

/// A document whose internal subset, and then whose content, are the fuzzer's.
pub fn dtd(bytes: &[u8]) {
    let (subset, content) = bytes.split_at(memchr::memchr(0, bytes).unwrap_or(bytes.len()));
    let document = [b"<!DOCTYPE a [", subset, b"]><a>", content.get(1..).unwrap_or(b"&e;"), b"</a>"].concat();
    let whole = read_with(&document, &limits(), false, |input| input).remove(0);
    // A record needs no DTD, and holds what the element held.
    let path = SplitPath::parse("/*", &namespaces()).unwrap();
    if let (Ok(whole), Some(Ok(record))) =
        (whole, read_with(&document, &limits(), false, |input| input.split(path.clone())).first())
    {
        let [whole, record] =
            [&whole, record].map(|xml| testing::select(&testing::tree(xml), "/* | //@*", Select::Text));
        assert_eq!(whole, record);
    }
}

/// Any bytes as one document, a concatenation, lines and a dump, read in every way, and as a damaged feed.
pub fn framing(bytes: &[u8]) {
    let Some((&mode, bytes)) = bytes.split_first() else { return };
    let path = SplitPath::parse(if mode & 16 == 0 { "//b" } else { "/a/b" }, &namespaces()).unwrap();
    if mode & 12 == 12 {
        return testing::salvage(bytes, &path, &limits());
    }
    let answers = read_with(bytes, &limits(), mode & 1 == 1, |input| {
        let input = match mode & 12 {
            0 => input.concatenated(),
            4 => input.lines(),
            _ => input,
        };
        if mode & 2 == 0 { input } else { input.split(path.clone()) }
    });
    // Repairs leave a sound document alone, unless its label is what they correct.
    if mode & 15 == 8
        && let [Ok(strict)] = &answers[..]
    {
        let lenient = read_with(bytes, &limits(), true, |input| input).remove(0).unwrap();
        assert!(lenient == *strict || lenient.ends_with("encoding label)"), "{strict} became {lenient}");
    }
    assert!(
        cuts::likely_cuts(bytes, 8).is_sorted_by(|a, b| a < b) && cuts::at_lines(bytes, 8).is_sorted_by(|a, b| a < b)
    );
}

pub fn json(bytes: &[u8]) {
    testing::json::hold_against_serde(bytes);
}

pub fn subscription_files(bytes: &[u8]) {
    for name in ["list.xpath", "table.toml"] {
        let (mut builder, mut report) = (FilterBuilder::with_limits(limits()), |error: crate::SubscriptionError| {
            drop(error.to_string());
            Ok(())
        });
        if let Ok(file) = SourceFile::decode(name.into(), bytes.to_vec()) {
            builder.add_file(&file, &namespaces(), &mut Ok, &mut report).unwrap();
            builder.build().matcher().match_bytes(b"<a><b>1</b></a>").unwrap();
        }
    }
}

pub fn store_blocks(bytes: &[u8]) {
    crate::store::read_as_blocks(bytes);
}
