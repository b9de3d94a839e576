//! Each thread's compiled patterns, within a budget of bytes.
//!
//! A pattern starts as a bare NFA under a backtracker, which is quick to build. Once it has
//! searched enough to pay for it, it gets regex-automata's full engine. ASCII text gets a form of
//! its own, in which `\w` is four ranges instead of eight hundred.

use super::Pattern;
use super::survey::Survey;
use hashbrown::{DefaultHashBuilder, HashTable};
use regex_automata::nfa::thompson::backtrack::{self, BoundedBacktracker};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::{Anchored, Input, MatchKind, meta};
use regex_syntax::hir::translate::{Translator, TranslatorBuilder};
use regex_syntax::hir::{Capture, Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look, Repetition};
use std::cell::RefCell;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

/// After searching this many bytes, a pattern gets the full engine.
const WORTH_THE_FULL_ENGINE: usize = 32 << 10;
/// A pattern is tried at so many places where its first words stand. Beyond that it searches, which stays linear.
const MOST_STARTS: usize = 4;
/// One such try counts as a search of this many bytes.
const BYTES_FOR_A_START: usize = 64;
const SEARCHED_BETWEEN_WEIGHINGS: usize = 128;
/// The most that the lazy DFA of one pattern or set may take.
const DFA_BYTES: usize = 1 << 20;
/// What an entry's fixed parts take, which regex-automata does not count.
const BARE_OVERHEAD: usize = 768;
const FULL_OVERHEAD: usize = 6 << 10;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

/// A pattern's source, or the sources of a set with NULs around them. It is hashed only once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Source {
    hash: u64,
    pub text: Arc<str>,
}

impl Source {
    pub fn new(text: String) -> Source {
        static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(Default::default);
        Source { hash: HASHER.hash_one(&text), text: text.into() }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Form {
    is_ascii: bool,
    has_groups: bool,
}

enum Compiled {
    Bare(BoundedBacktracker),
    Full(Box<(meta::Regex, meta::Cache)>),
    /// Any one of these characters, as most separators are. The ASCII ones are also bits.
    Class(u128, ClassUnicode),
}

struct Cached {
    source: Source,
    form: Form,
    compiled: Compiled,
    bytes: usize,
    searched: usize,
    /// Once it has searched so much, it is weighed again. A lazy DFA grows as it searches.
    weigh_at: usize,
    /// Whether it was used since entries were last dropped.
    is_in_use: bool,
}

#[derive(Default)]
struct Cache {
    entries: HashTable<Cached>,
    bytes: usize,
    /// Kept for their buffers.
    compiler: Option<Box<thompson::Compiler>>,
    backtracking: Option<backtrack::Cache>,
}

impl Cached {
    fn full_engine_for(&mut self, text: &str) -> (&meta::Regex, &mut meta::Cache) {
        let Compiled::Full(full) = &mut self.compiled else { unreachable!("its caller has seen to the other kinds") };
        self.searched += text.len() + 1;
        (&full.0, &mut full.1)
    }

    fn weight(&self) -> usize {
        self.source.text.len()
            + match &self.compiled {
                Compiled::Bare(backtracker) => BARE_OVERHEAD + backtracker.get_nfa().memory_usage(),
                Compiled::Full(full) => FULL_OVERHEAD + full.0.memory_usage() + full.1.memory_usage(),
                Compiled::Class(_, class) => BARE_OVERHEAD + size_of_val(class.ranges()),
            }
    }
}

impl Cache {
    /// Lets `search` use a pattern, which `compile` makes if it is not here.
    #[inline]
    fn with<T>(
        (source, form): (&Source, Form),
        budget: usize,
        compile: impl FnOnce(&mut Option<Box<thompson::Compiler>>) -> Compiled,
        search: impl FnOnce(&mut Cached, &mut Option<backtrack::Cache>) -> T,
    ) -> T {
        CACHE.with_borrow_mut(|cache| {
            let is_it =
                |it: &Cached| it.form == form && (Arc::ptr_eq(&it.source.text, &source.text) || it.source == *source);
            let entry = cache.entries.entry(source.hash, is_it, |it| it.source.hash);
            let entry = entry.and_modify(|entry| entry.is_in_use = true).or_insert_with(|| {
                let (source, compiled) = (source.clone(), compile(&mut cache.compiler));
                Cached { source, form, compiled, bytes: 0, searched: 0, weigh_at: 0, is_in_use: false }
            });
            let entry = entry.into_mut();
            let result = search(entry, &mut cache.backtracking);
            if entry.searched >= entry.weigh_at {
                cache.bytes -= entry.bytes;
                (entry.bytes, entry.weigh_at) = (entry.weight(), entry.searched + SEARCHED_BETWEEN_WEIGHINGS);
                cache.bytes += entry.bytes;
                cache.keep_within(budget);
            }
            result
        })
    }

    /// Drops entries until a quarter of the budget is free, unused ones first. Among equals the hash
    /// decides, so a set that is tried in a cycle and does not fit still keeps most of its entries.
    fn keep_within(&mut self, budget: usize) {
        if self.bytes <= budget {
            return;
        }
        for spares_the_used in [true, false] {
            self.entries.retain(|entry| {
                let stays = self.bytes <= budget / 4 * 3 || (spares_the_used && entry.is_in_use);
                self.bytes -= if stays { 0 } else { entry.bytes };
                stays
            });
        }
        self.entries.iter_mut().for_each(|entry| entry.is_in_use = false);
    }
}

fn full_engine(patterns: &[Pattern], Form { is_ascii, has_groups }: Form) -> Compiled {
    let config = meta::Config::new()
        .nfa_size_limit(None)
        .hybrid_cache_capacity(DFA_BYTES)
        .dfa(false)
        .onepass(false)
        .match_kind(if patterns.len() > 1 { MatchKind::All } else { MatchKind::LeftmostFirst })
        .which_captures(if has_groups { WhichCaptures::All } else { WhichCaptures::Implicit });
    let hirs: Vec<_> = patterns.iter().map(|pattern| hir(pattern, is_ascii)).collect();
    if has_groups && let Some(class) = as_class(&hirs[0]) {
        let bits = class.iter().flat_map(|range| range.start()..=range.end().min('\x7F'));
        return Compiled::Class(bits.fold(0, |bits, c| bits | 1 << u32::from(c)), class);
    }
    let regex = meta::Builder::new().configure(config).build_many_from_hir(&hirs).expect("each pattern was checked");
    let cache = regex.create_cache();
    Compiled::Full(Box::new((regex, cache)))
}

fn as_class(hir: &Hir) -> Option<ClassUnicode> {
    match hir.kind() {
        HirKind::Class(Class::Unicode(class)) => Some(class.clone()),
        HirKind::Class(Class::Bytes(class)) => {
            Some(ClassUnicode::new(class.iter().map(|it| ClassUnicodeRange::new(it.start().into(), it.end().into()))))
        }
        HirKind::Literal(literal) => {
            let only: char = str::from_utf8(&literal.0).ok()?.parse().ok()?;
            Some(ClassUnicode::new([ClassUnicodeRange::new(only, only)]))
        }
        _ => None,
    }
}

fn bare_engine(compiler: &mut Option<Box<thompson::Compiler>>, pattern: &Pattern, is_ascii: bool) -> Compiled {
    let compiler = compiler.get_or_insert_with(|| {
        let mut compiler = thompson::Compiler::new();
        compiler.configure(thompson::Config::new().which_captures(WhichCaptures::Implicit));
        Box::new(compiler)
    });
    let nfa = compiler.build_from_hir(&hir(pattern, is_ascii)).expect("the pattern was checked");
    Compiled::Bare(BoundedBacktracker::new_from_nfa(nfa).expect("Unicode's tables are linked"))
}

/// `None` once the pattern has `searched` enough for the full engine, or if the text is too long for a backtracker.
fn backtrack(
    (backtracker, scratch): (&BoundedBacktracker, &mut backtrack::Cache),
    pattern: &Pattern,
    text: &str,
    searched: &mut usize,
) -> Option<bool> {
    let mut search = |input: Input<'_>, bytes| {
        *searched += bytes;
        (*searched < WORTH_THE_FULL_ENGINE).then(|| backtracker.try_is_match(scratch, input).ok())?
    };
    let (mut tried, mut answer) = (0, None);
    let is_settled = |start| {
        tried += 1;
        let there = Input::new(text).range(start..).anchored(Anchored::Yes);
        answer = (tried <= MOST_STARTS).then(|| search(there, BYTES_FOR_A_START)).flatten();
        answer != Some(false)
    };
    match pattern.0.words.as_ref().and_then(|words| words.any_start(text, is_settled)) {
        Some(false) => Some(false),
        _ => answer.or_else(|| search(Input::new(text), text.len() + 1)),
    }
}

pub(super) fn is_match(pattern: &Pattern, text: &str) -> bool {
    let form = Form { is_ascii: text.is_ascii(), has_groups: false };
    let compile = |compiler: &mut _| bare_engine(compiler, pattern, form.is_ascii);
    Cache::with((&pattern.0.source, form), pattern.0.cache_size, compile, |entry, scratch| {
        if let Compiled::Bare(backtracker) = &entry.compiled {
            let scratch = scratch.get_or_insert_with(|| backtracker.create_cache());
            scratch.reset(backtracker);
            if let Some(is_match) = backtrack((backtracker, scratch), pattern, text, &mut entry.searched) {
                return is_match;
            }
            (entry.compiled, entry.weigh_at) = (full_engine(std::slice::from_ref(pattern), form), 0);
        }
        let (regex, scratch) = entry.full_engine_for(text);
        regex.search_half_with(scratch, &Input::new(text).earliest(true)).is_some()
    })
}

/// `found` must not use a pattern, since the cache is borrowed meanwhile.
pub(super) fn for_each_match<E>(
    pattern: &Pattern,
    text: &str,
    mut found: impl FnMut(&[Option<Range<usize>>]) -> Result<(), E>,
) -> Result<(), E> {
    let form = Form { is_ascii: text.is_ascii(), has_groups: true };
    let compile = |_: &mut _| full_engine(std::slice::from_ref(pattern), form);
    Cache::with((&pattern.0.source, form), pattern.0.cache_size, compile, |entry, _| {
        if let Compiled::Class(bits, class) = &entry.compiled {
            let ranges = class.ranges();
            let is_member = |c: char| match c.is_ascii() {
                true => bits >> u32::from(c) & 1 == 1,
                false => ranges.get(ranges.partition_point(|it| it.end() < c)).is_some_and(|it| it.start() <= c),
            };
            return text.match_indices(is_member).try_for_each(|(at, c)| found(&[Some(at..at + c.len())]));
        }
        let (regex, scratch) = entry.full_engine_for(text);
        let mut captures = regex.create_captures();
        let mut groups = Vec::new();
        // A space that can be seen but not matched keeps `$` from holding after the last newline.
        let padded = pattern.ends_in_no_line(text).then(|| format!("{text} "));
        let mut input = Input::new(padded.as_deref().unwrap_or(text)).range(..text.len());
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

/// Patterns that are all tried in one pass over a text.
pub(crate) struct PatternSet {
    patterns: Vec<Pattern>,
    source: Source,
}

impl PatternSet {
    /// More patterns in one automaton would make its lazy DFA thrash.
    pub const LARGEST: usize = 128;

    pub fn new(patterns: Vec<Pattern>) -> PatternSet {
        let text = patterns.iter().flat_map(|pattern| ["\0", pattern.source(), "\0"]).collect();
        PatternSet { patterns, source: Source::new(text) }
    }

    pub fn patterns(&self) -> &[Pattern] {
        &self.patterns
    }

    /// Calls `found` with the index of each pattern that matches.
    pub fn find(&self, text: &str, found: impl FnMut(usize)) {
        let form = Form { is_ascii: text.is_ascii(), has_groups: false };
        let mut matching = regex_automata::PatternSet::new(self.patterns.len());
        let compile = |_: &mut _| full_engine(&self.patterns, form);
        Cache::with((&self.source, form), self.patterns[0].0.cache_size, compile, |entry, _| {
            let (regex, scratch) = entry.full_engine_for(text);
            regex.which_overlapping_matches_with(scratch, &Input::new(text), &mut matching);
        });
        let is_so = |&at: &usize| !self.patterns[at].ends_in_no_line(text) || self.patterns[at].is_match(text);
        matching.iter().map(|pattern| pattern.as_usize()).filter(is_so).for_each(found);
    }
}

/// With `is_ascii`, the result is right only for ASCII text.
fn hir(pattern: &Pattern, is_ascii: bool) -> Hir {
    let source = pattern.0.wide_source.as_deref().filter(|_| !is_ascii).unwrap_or(pattern.source());
    let ast = super::parse(source).expect("the pattern was checked");
    let needs_no_tables = is_ascii && Survey::of(&ast).is_ascii;
    let mut translator = match needs_no_tables {
        true => TranslatorBuilder::new().unicode(false).utf8(false).build(),
        false => Translator::new(),
    };
    let hir = translator.translate(source, &ast).expect("the pattern was checked");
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
    CACHE.with_borrow(|cache| cache.entries.iter().map(|entry| entry.bytes).sum())
}
