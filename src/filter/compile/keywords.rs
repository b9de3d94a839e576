//! Finding every occurrence of many keywords in one pass.
//!
//! An Aho-Corasick automaton over tens of thousands of words is megabytes large, and each byte
//! waits for the cache miss of the byte before. So in a large set, words of ordinary length are
//! found through a [`Sieve`] of small hash filters instead, whose probes do not depend on one another.

use super::ids::KeywordId;
use super::memo::WordMemo;
use super::sieve::{LONGEST_SIFTED, SHORT_GRAM, Sieve};
use crate::collections::{Id, Interner};
use aho_corasick::{AhoCorasick, AhoCorasickKind};
use std::sync::OnceLock;

/// Up to this many bytes of keywords, the automaton is small enough to take them all.
const SMALL_SET: usize = 2048;
/// With fewer keywords than this, the sieve turns a word away sooner than a memo would find it.
const WORTH_A_MEMO: usize = 2048;

#[derive(Default)]
pub(crate) struct Keywords {
    words: Interner,
    longest: usize,
    total_length: usize,
    /// Set where the set is replaced too soon for a memo to pay.
    pub(super) is_short_lived: bool,
    sieve: Option<Sieve>,
    /// The words that the sieve does not take.
    unsifted: Option<Automaton>,
    /// The words of which it takes only the start. It runs when the sieve has seen one.
    long: Option<Automaton>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hit {
    pub keyword: KeywordId,
    pub start: usize,
}

struct Automaton {
    /// A small one is built when it is first used. Most of a live filter's newest layers never are.
    automaton: OnceLock<AhoCorasick>,
    numbers: Vec<u32>,
}

impl Automaton {
    fn new(words: &Interner, takes: impl Fn(usize) -> bool) -> Option<Automaton> {
        let numbers: Vec<u32> = (0..words.len() as u32).filter(|&index| takes(words.text(index).len())).collect();
        let automaton = Automaton { automaton: OnceLock::new(), numbers };
        if !automaton.is_small(words) {
            automaton.built(words);
        }
        Some(automaton).filter(|automaton| !automaton.numbers.is_empty())
    }

    fn is_small(&self, words: &Interner) -> bool {
        self.numbers.iter().map(|&index| words.text(index).len()).sum::<usize>() <= SMALL_SET
    }

    fn built(&self, words: &Interner) -> &AhoCorasick {
        self.automaton.get_or_init(|| {
            let kind = self.is_small(words).then_some(AhoCorasickKind::DFA);
            let built = AhoCorasick::builder().kind(kind).build(self.numbers.iter().map(|&index| words.text(index)));
            built.expect("memory runs out long before state ids do")
        })
    }

    fn find(&self, words: &Interner, text: &[u8], from: usize, scanned: usize, found: &mut impl FnMut(u32, usize)) {
        for hit in self.built(words).find_overlapping_iter(&text[from..]).filter(|hit| from + hit.end() > scanned) {
            found(self.numbers[hit.pattern().as_usize()], from + hit.start());
        }
    }
}

impl Keywords {
    /// In bytes. Longer words take a second search.
    pub const LONGEST_QUICK: usize = LONGEST_SIFTED - 1;

    pub fn intern(&mut self, word: &[u8]) -> KeywordId {
        let known = self.len();
        let index = self.words.intern(word);
        self.longest = self.longest.max(word.len());
        self.total_length += if self.len() > known { word.len() } else { 0 };
        KeywordId::from_number(index)
    }

    pub fn finish(&mut self) {
        self.build(self.total_length > SMALL_SET && self.len() < Sieve::MOST_WORDS);
    }

    /// For a set that is soon replaced, and whose words are seldom found. A sieve is then quicker at any size.
    pub fn finish_for_rare_words(&mut self) {
        self.build(self.len() > 0 && self.len() < Sieve::MOST_WORDS);
    }

    fn build(&mut self, sifts: bool) {
        self.sieve = sifts.then(|| Sieve::new(&self.words));
        self.unsifted = Automaton::new(&self.words, |length| !sifts || length < SHORT_GRAM);
        self.long = Automaton::new(&self.words, |length| sifts && length >= LONGEST_SIFTED);
    }

    pub fn len(&self) -> usize {
        self.words.len()
    }

    pub(super) fn text(&self, keyword: KeywordId) -> &[u8] {
        self.words.text(keyword.number())
    }

    /// Appends the hits in `text[first..]` that end after `scanned`, and perhaps earlier ones, in no
    /// particular order. Of a keyword's many hits, only the last is sure to be there. With a memo,
    /// which is quicker, phrases may be left out.
    pub fn find(&self, text: &[u8], first: usize, scanned: usize, memo: Option<&mut WordMemo>, hits: &mut Vec<Hit>) {
        let from = (scanned + 1).saturating_sub(self.longest).max(first);
        let before = hits.len();
        let mut tidy_at = before + 4096;
        let mut found = |keyword, start| {
            hits.push(Hit { keyword: KeywordId::from_number(keyword), start });
            if hits.len() == tidy_at {
                tidy_at = tidy_at.max(before + 2 * keep_last(hits, before));
            }
        };
        match (&self.sieve, memo.filter(|_| self.len() >= WORTH_A_MEMO && !self.is_short_lived)) {
            (Some(sieve), Some(memo)) => {
                let from = from.max(scanned - super::memo::length_of_last_word(&text[from..scanned.max(from)]));
                memo.find(text, from, |words, mut found| self.sift(sieve, words, 0, 0, &mut found), &mut found);
            }
            (Some(sieve), None) => self.sift(sieve, text, from, scanned, &mut found),
            (None, _) => {}
        }
        self.unsifted.iter().for_each(|automaton| automaton.find(&self.words, text, from, scanned, &mut found));
    }

    fn sift(&self, sieve: &Sieve, text: &[u8], from: usize, scanned: usize, found: &mut impl FnMut(u32, usize)) {
        let has_long = sieve.find(&self.words, text, from, |word, start, end| {
            if end > scanned {
                found(word, start);
            }
        });
        self.long
            .iter()
            .filter(|_| has_long)
            .for_each(|automaton| automaton.find(&self.words, text, from, scanned, found));
    }
}

/// Keeps each keyword's last hit in `hits[from..]`, and returns how many those are.
#[cold]
fn keep_last(hits: &mut Vec<Hit>, from: usize) -> usize {
    let mut newer = hits.split_off(from);
    newer.sort_unstable_by_key(|&hit| std::cmp::Reverse(hit));
    newer.dedup_by_key(|hit| hit.keyword);
    hits.extend(&newer);
    newer.len()
}

#[cfg(test)]
mod tests {
    use super::{Keywords, WORTH_A_MEMO, WordMemo};

    #[test]
    fn the_sieve_finds_what_the_automaton_finds() {
        let mut hits = 0;
        crate::testing::for_seeds(200, |rng| {
            let text: Vec<u8> = (0..rng.usize(30..900)).map(|_| rng.u8(b'a'..=b'c')).collect();
            let mut keywords = Keywords::default();
            for _ in 0..60 {
                let start = rng.usize(..text.len());
                keywords.intern(&text[start..text.len().min(start + rng.usize(1..25))]);
            }
            let scanned = rng.usize(..text.len());
            let [plain, sifted] = [false, true].map(|sifts| {
                keywords.build(sifts);
                let mut found = Vec::new();
                keywords.find(&text, 0, scanned, None, &mut found);
                found.sort_unstable();
                found
            });
            assert_eq!(plain, sifted);
            hits += plain.len();
        });
        assert!(hits > 10_000);
    }

    #[test]
    fn a_memo_finds_what_the_sieve_finds_but_for_phrases() {
        crate::testing::for_seeds(4, |rng| {
            let word = |rng: &mut fastrand::Rng, longest| -> Vec<u8> {
                (0..rng.usize(1..longest)).map(|_| *rng.choice(b"abcd\xC3").unwrap()).collect()
            };
            let mut keywords = Keywords::default();
            while keywords.len() < WORTH_A_MEMO {
                keywords.intern(&word(rng, 24));
            }
            let phrase = keywords.intern(b"ab cd");
            keywords.finish();
            let mut memo = WordMemo::default();
            for _ in 0..200 {
                let text = (0..rng.usize(1..900)).map(|_| word(rng, 20)).collect::<Vec<_>>().join(&b' ');
                let scanned = rng.usize(..text.len().min(40));
                let [sifted, remembered] = [None, Some(&mut memo)].map(|memo| {
                    let mut found = Vec::new();
                    keywords.find(&text, 0, scanned, memo, &mut found);
                    found.retain(|hit| hit.keyword != phrase && hit.start + keywords.text(hit.keyword).len() > scanned);
                    super::keep_last(&mut found, 0);
                    found
                });
                assert_eq!(sifted, remembered);
            }
        });
    }
}
