//! One text, cut into words so that any query can be asked of it and its finds shown.

use super::TAG;
use super::cutting::Cutter;
use super::query::{Phrase, Query, Term, Wanted};
use super::visible::visible;
use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

const MOST_SNIPPETS: usize = 3;
/// How many characters a snippet shows on each side.
const AROUND: usize = 80;

struct Placed {
    folded: Range<usize>,
    span: Range<usize>,
    touches: bool,
}

pub(crate) struct Reading {
    text: String,
    folded: String,
    words: Vec<Placed>,
    /// The words' numbers in the order of their spellings, each after its first eight bytes.
    sorted: OnceCell<Vec<(u64, usize)>>,
    /// The snippets that have been made, by their words. Many subscribers are shown the same ones.
    shown: RefCell<hashbrown::HashMap<Range<usize>, String>>,
}

/// Numbers that sort as the texts do, as far as their first eight bytes tell. `filler` follows a shorter text.
fn head(text: &str, filler: u8) -> u64 {
    let (mut bytes, length) = ([filler; 8], text.len().min(8));
    bytes[..length].copy_from_slice(&text.as_bytes()[..length]);
    u64::from_be_bytes(bytes)
}

impl Reading {
    pub fn of(text: &str) -> Reading {
        let (text, mut folded, mut words) = (visible(text).into_owned(), String::new(), Vec::new());
        Cutter::default().cut(&text, |word| {
            let place = folded.len()..folded.len() + word.folded.len();
            words.push(Placed { folded: place, span: word.span, touches: word.touches });
            folded.push_str(word.folded);
        });
        Reading { text, folded, words, sorted: OnceCell::new(), shown: RefCell::default() }
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        size_of::<Reading>() + 2 * self.text.len() + self.words.len() * (size_of::<Placed>() + 16)
    }

    fn is_at(&self, wanted: Wanted<'_>, at: usize) -> bool {
        self.words.get(at).is_some_and(|word| {
            let folded = &self.folded[word.folded.clone()];
            (word.touches || !wanted.touches)
                && if wanted.is_prefix { folded.starts_with(wanted.text) } else { folded == wanted.text }
        })
    }

    /// The numbers of the words of each place where the phrase stands.
    fn places(&self, phrase: Phrase<'_>) -> impl Iterator<Item = Range<usize>> {
        let sorted = self.sorted.get_or_init(|| {
            let heads = self.words.iter().map(|word| head(&self.folded[word.folded.clone()], 0));
            let mut all: Vec<_> = heads.zip(0..).collect();
            all.sort_unstable();
            all
        });
        let ends = |it: Wanted<'_>| (head(it.text, 0), head(it.text, if it.is_prefix { u8::MAX } else { 0 }));
        let (least, greatest) = phrase.words().next().map_or((1, 0), ends);
        let starts = sorted[sorted.partition_point(|word| word.0 < least)..].iter();
        starts.take_while(move |word| word.0 <= greatest).filter_map(move |&(_, first)| {
            let end = phrase.words().try_fold(first, |at, wanted| self.is_at(wanted, at).then_some(at + 1));
            end.map(|end| first..end)
        })
    }

    /// Up to `most` places of the term. A pair gives those of both its phrases.
    fn find(&self, term: Term<'_>, most: usize) -> Vec<Range<usize>> {
        let (first, near) = term.parts();
        let Some((distance, second)) = near else { return self.places(first).take(most).collect() };
        let mut others: Vec<_> = self.places(second).collect();
        others.sort_unstable_by_key(|other| other.start);
        let reach = usize::from(distance);
        let with_partner = |own: Range<usize>| {
            let before = others[..others.partition_point(|other| other.end <= own.start)].last();
            let after = others.get(others.partition_point(|other| other.start < own.end));
            let before = before.filter(|other| own.start - other.end <= reach);
            before.or(after.filter(|other| other.start - own.end <= reach)).map(|other| [own, other.clone()])
        };
        self.places(first).filter_map(with_partner).flatten().take(most).collect()
    }

    pub fn has(&self, term: Term<'_>) -> bool {
        match term.parts() {
            (only, None) => self.places(only).next().is_some(),
            _ => !self.find(term, 1).is_empty(),
        }
    }

    /// `{"before", "match", "after"}` for these words.
    fn snippet(&self, words: Range<usize>) -> String {
        let (start, end) = (self.words[words.start].span.start, self.words[words.end - 1].span.end);
        let render = || {
            let before: String = plain(self.text[..start].chars().rev()).take(AROUND).collect();
            let before: String = before.trim_end().chars().rev().collect();
            let after: String = plain(self.text[end..].chars()).take(AROUND).collect();
            let found = self.text[start..end].split(TAG).filter(|piece| !piece.is_empty());
            let found = found.fold(String::new(), |so_far, piece| {
                let has_space = so_far.ends_with(char::is_whitespace) || piece.starts_with(char::is_whitespace);
                [&*so_far, if has_space || so_far.is_empty() { "" } else { " " }, piece].concat()
            });
            serde_json::json!({"before": before, "match": found, "after": after.trim_end()}).to_string()
        };
        self.shown.borrow_mut().entry(words).or_insert_with(render).clone()
    }
}

/// The characters, with one space for each run of white space and tags.
fn plain(text: impl Iterator<Item = char>) -> impl Iterator<Item = char> {
    let mut is_after_space = false;
    text.filter_map(move |c| {
        let is_space = c == TAG || c.is_ascii_whitespace();
        let is_repeat = std::mem::replace(&mut is_after_space, is_space) && is_space;
        (!is_repeat).then_some(if is_space { ' ' } else { c })
    })
}

/// Appends the terms that occur, and by which the query holds. Says whether it does.
fn reasons<'q>(query: &'q Query, is_wanted: bool, texts: &[Rc<Reading>], found: &mut Vec<Term<'q>>) -> bool {
    let before = found.len();
    let mut holding = |parts: &'q [Query]| parts.iter().filter(|part| reasons(part, is_wanted, texts, found)).count();
    let holds = match query {
        Query::All(parts) => holding(parts) == parts.len(),
        Query::Any(parts) => holding(parts) > 0,
        Query::Not(inner) => !reasons(inner, !is_wanted, texts, found),
        Query::Term(term) => {
            found.extend(is_wanted.then_some(Term(term)));
            texts.iter().any(|text| text.has(Term(term)))
        }
    };
    found.truncate(if holds == is_wanted { usize::MAX } else { before });
    holds
}

/// Up to three snippets as JSON texts, for queries that hold of these texts. Each term is shown once before any is
/// shown again, and they come in the order of the texts.
pub(crate) fn snippets<'a>(finds: impl Iterator<Item = (&'a Query, &'a [Rc<Reading>])>) -> Vec<String> {
    let (mut places, mut passed, mut terms) = (Vec::new(), 0, Vec::new());
    for (query, texts) in finds {
        reasons(query, true, texts, &mut terms);
        for term in terms.drain(..) {
            let in_each = texts.iter().zip(passed..).flat_map(|(text, order)| {
                text.find(term, MOST_SNIPPETS).into_iter().map(move |words| (order, text, words))
            });
            places.extend(in_each.take(MOST_SNIPPETS).enumerate());
        }
        passed += texts.len();
    }
    places.sort_by_key(|place| place.0);
    let mut chosen: Vec<(usize, &Rc<Reading>, Range<usize>)> = Vec::new();
    for (_, (order, text, words)) in places {
        let overlaps = |other: &Range<usize>| other.start < words.end && words.start < other.end;
        if chosen.len() < MOST_SNIPPETS && !chosen.iter().any(|other| Rc::ptr_eq(other.1, text) && overlaps(&other.2)) {
            chosen.push((order, text, words));
        }
    }
    chosen.sort_by_key(|place| (place.0, place.2.start));
    chosen.into_iter().map(|(_, text, words)| text.snippet(words)).collect()
}
