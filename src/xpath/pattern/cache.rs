//! Each thread's compiled patterns, within a budget of bytes.
//!
//! A pattern starts as a bare NFA under a backtracker, which is quick to build. Once it has
//! searched enough to pay for it, it gets regex-automata's full engine. ASCII text gets a form of
//! its own, in which `\w` is four ranges instead of eight hundred.

use super::Pattern;
use super::survey::Survey;
use hashbrown::HashMap;
use regex_automata::nfa::thompson::backtrack::{self, BoundedBacktracker};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::prefilter::Prefilter;
use regex_automata::{Input, MatchKind, meta};
use regex_syntax::hir::translate::{Translator, TranslatorBuilder};
use regex_syntax::hir::{Capture, Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look, Repetition};
use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

/// After searching this many bytes, a pattern gets the full engine.
const WORTH_THE_FULL_ENGINE: usize = 32 << 10;
/// A pattern that first meets a longer text than this skips ahead to the literals that it can start with.
const WORTH_A_PREFILTER: usize = 200;
/// The most that the lazy DFA of one pattern or set may take.
const DFA_BYTES: usize = 1 << 20;
/// What an entry's fixed parts take, which regex-automata does not count.
const BARE_OVERHEAD: usize = 768;
const FULL_OVERHEAD: usize = 6 << 10;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

/// A pattern's source, or the sources of a set with NULs around them; whether it is the ASCII form;
/// and whether it reports its groups.
type Key = (Arc<str>, bool, bool);

enum Compiled {
    Bare(BoundedBacktracker),
    Full(Box<(meta::Regex, meta::Cache)>),
}

struct Cached {
    compiled: Compiled,
    bytes: usize,
    searched: usize,
    /// Whether it was used since entries were last dropped.
    is_in_use: bool,
}

#[derive(Default)]
struct Cache {
    entries: HashMap<Key, Cached>,
    bytes: usize,
    /// Kept for their buffers.
    compiler: Option<Box<thompson::Compiler>>,
    backtracking: Option<backtrack::Cache>,
}

impl Cached {
    fn new(compiled: Compiled) -> Cached {
        Cached { compiled, bytes: 0, searched: 0, is_in_use: false }
    }

    /// Brings `bytes` up to date, here and in `total`. A lazy DFA grows as it searches.
    fn weigh(&mut self, key: &Key, total: &mut usize) {
        *total -= self.bytes;
        self.bytes = key.0.len()
            + match &self.compiled {
                Compiled::Bare(backtracker) => {
                    let prefilter = backtracker
                        .get_config()
                        .get_prefilter()
                        .map_or(0, |found| BARE_OVERHEAD + found.memory_usage());
                    BARE_OVERHEAD + backtracker.get_nfa().memory_usage() + prefilter
                }
                Compiled::Full(full) => FULL_OVERHEAD + full.0.memory_usage() + full.1.memory_usage(),
            };
        *total += self.bytes;
    }
}

impl Cache {
    /// Drops entries until a quarter of the budget is free, unused ones first. Among equals the hash
    /// decides, so a set that is tried in a cycle and does not fit still keeps most of its entries.
    fn keep_within(&mut self, budget: usize) {
        if self.bytes <= budget {
            return;
        }
        for spares_the_used in [true, false] {
            self.entries.retain(|_, entry| {
                let stays = self.bytes <= budget / 4 * 3 || (spares_the_used && entry.is_in_use);
                self.bytes -= if stays { 0 } else { entry.bytes };
                stays
            });
        }
        self.entries.values_mut().for_each(|entry| entry.is_in_use = false);
    }
}

fn full_engine(patterns: &[Pattern], &(_, is_ascii, has_groups): &Key) -> Compiled {
    let config = meta::Config::new()
        .nfa_size_limit(None)
        .hybrid_cache_capacity(DFA_BYTES)
        .dfa(false)
        .onepass(false)
        .match_kind(if patterns.len() > 1 { MatchKind::All } else { MatchKind::LeftmostFirst })
        .which_captures(if has_groups { WhichCaptures::All } else { WhichCaptures::Implicit });
    let hirs: Vec<_> = patterns.iter().map(|pattern| hir(pattern, is_ascii)).collect();
    let regex = meta::Builder::new().configure(config).build_many_from_hir(&hirs).expect("each pattern was checked");
    let cache = regex.create_cache();
    Compiled::Full(Box::new((regex, cache)))
}

pub(super) fn is_match(pattern: &Pattern, text: &str) -> bool {
    let key = (pattern.0.source.clone(), text.is_ascii(), false);
    let input = Input::new(text).earliest(true);
    CACHE.with_borrow_mut(|cache| {
        let entry = cache.entries.entry(key.clone()).and_modify(|entry| entry.is_in_use = true).or_insert_with(|| {
            let compiler = cache.compiler.get_or_insert_with(|| {
                let mut compiler = thompson::Compiler::new();
                compiler.configure(thompson::Config::new().which_captures(WhichCaptures::Implicit));
                Box::new(compiler)
            });
            let hir = hir(pattern, key.1);
            let nfa = compiler.build_from_hir(&hir).expect("the pattern was checked");
            let is_worth_skipping = text.len() > WORTH_A_PREFILTER && !nfa.is_always_start_anchored();
            let prefilter = is_worth_skipping.then(|| Prefilter::from_hir_prefix(MatchKind::LeftmostFirst, &hir));
            let config = backtrack::Config::new().prefilter(prefilter.flatten());
            let backtracker = BoundedBacktracker::builder().configure(config).build_from_nfa(nfa);
            Cached::new(Compiled::Bare(backtracker.expect("Unicode's tables are linked")))
        });
        entry.searched += text.len() + 1;
        let is_match = loop {
            match &mut entry.compiled {
                Compiled::Full(full) => break full.0.search_half_with(&mut full.1, &input).is_some(),
                Compiled::Bare(backtracker) if entry.searched < WORTH_THE_FULL_ENGINE => {
                    let scratch = cache.backtracking.get_or_insert_with(|| backtracker.create_cache());
                    scratch.reset(backtracker);
                    // It refuses a text that is too long for its bounded memory.
                    if let Ok(is_match) = backtracker.try_is_match(scratch, input.clone()) {
                        break is_match;
                    }
                }
                Compiled::Bare(_) => {}
            }
            entry.compiled = full_engine(std::slice::from_ref(pattern), &key);
        };
        entry.weigh(&key, &mut cache.bytes);
        cache.keep_within(pattern.0.cache_size);
        is_match
    })
}

/// `found` must not use a pattern, since the cache is borrowed meanwhile.
pub(super) fn for_each_match<E>(
    pattern: &Pattern,
    text: &str,
    mut found: impl FnMut(&[Option<Range<usize>>]) -> Result<(), E>,
) -> Result<(), E> {
    let key = (pattern.0.source.clone(), text.is_ascii(), true);
    with_full_engine(std::slice::from_ref(pattern), &key, |regex, scratch| {
        let mut captures = regex.create_captures();
        let mut groups = Vec::new();
        let mut input = Input::new(text);
        loop {
            regex.search_captures_with(scratch, &input, &mut captures);
            let Some(whole) = captures.get_match() else { return Ok(()) };
            groups.clear();
            groups.extend(captures.iter().map(|group| group.map(|span| span.range())));
            found(&groups)?;
            match text[whole.end()..].chars().next() {
                None => return Ok(()),
                Some(next) => input.set_start(whole.end() + if whole.is_empty() { next.len_utf8() } else { 0 }),
            }
        }
    })
}

fn with_full_engine<T>(patterns: &[Pattern], key: &Key, search: impl FnOnce(&meta::Regex, &mut meta::Cache) -> T) -> T {
    CACHE.with_borrow_mut(|cache| {
        let entry = cache.entries.entry(key.clone()).and_modify(|entry| entry.is_in_use = true);
        let entry = entry.or_insert_with(|| Cached::new(full_engine(patterns, key)));
        let Compiled::Full(full) = &mut entry.compiled else {
            unreachable!("only a single pattern without groups starts bare")
        };
        let result = search(&full.0, &mut full.1);
        entry.weigh(key, &mut cache.bytes);
        cache.keep_within(patterns[0].0.cache_size);
        result
    })
}

/// Patterns that are all tried in one pass over a text.
pub(crate) struct PatternSet {
    patterns: Vec<Pattern>,
    key: Arc<str>,
}

impl PatternSet {
    /// More patterns in one automaton would make its lazy DFA thrash.
    pub const LARGEST: usize = 128;

    pub fn new(patterns: Vec<Pattern>) -> PatternSet {
        let key: String = patterns.iter().flat_map(|pattern| ["\0", pattern.source(), "\0"]).collect();
        PatternSet { patterns, key: key.into() }
    }

    pub fn patterns(&self) -> &[Pattern] {
        &self.patterns
    }

    /// Calls `found` with the index of each pattern that matches.
    pub fn find(&self, text: &str, found: impl FnMut(usize)) {
        let key = (self.key.clone(), text.is_ascii(), false);
        let mut matching = regex_automata::PatternSet::new(self.patterns.len());
        with_full_engine(&self.patterns, &key, |regex, scratch| {
            regex.which_overlapping_matches_with(scratch, &Input::new(text), &mut matching)
        });
        matching.iter().map(|pattern| pattern.as_usize()).for_each(found);
    }
}

/// With `is_ascii`, the result is right only for ASCII text.
fn hir(pattern: &Pattern, is_ascii: bool) -> Hir {
    let ast = pattern.ast();
    let needs_no_tables = is_ascii && Survey::of(&ast).is_ascii;
    let mut translator = match needs_no_tables {
        true => TranslatorBuilder::new().unicode(false).utf8(false).build(),
        false => Translator::new(),
    };
    let hir = translator.translate(pattern.source(), &ast).expect("the pattern was checked");
    if is_ascii && !needs_no_tables { for_ascii(hir) } else { hir }
}

fn for_ascii(hir: Hir) -> Hir {
    match hir.into_kind() {
        HirKind::Empty => Hir::empty(),
        HirKind::Literal(literal) => Hir::literal(literal.0),
        HirKind::Class(Class::Unicode(mut class)) => {
            class.intersect(&ClassUnicode::new([ClassUnicodeRange::new('\0', '\x7F')]));
            Hir::class(Class::Unicode(class))
        }
        HirKind::Class(class) => Hir::class(class),
        HirKind::Look(Look::WordUnicode) => Hir::look(Look::WordAscii),
        HirKind::Look(look) => Hir::look(look),
        HirKind::Repetition(repetition) => {
            Hir::repetition(Repetition { sub: Box::new(for_ascii(*repetition.sub)), ..repetition })
        }
        HirKind::Capture(capture) => Hir::capture(Capture { sub: Box::new(for_ascii(*capture.sub)), ..capture }),
        HirKind::Concat(parts) => Hir::concat(parts.into_iter().map(for_ascii).collect()),
        HirKind::Alternation(parts) => Hir::alternation(parts.into_iter().map(for_ascii).collect()),
    }
}

/// What this thread's compiled patterns take.
#[cfg(test)]
pub(super) fn bytes() -> usize {
    CACHE.with_borrow(|cache| cache.entries.values().map(|entry| entry.bytes).sum())
}
