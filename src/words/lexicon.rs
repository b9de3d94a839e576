//! The terms of many queries, which one pass over a text finds together.
//!
//! Each word and each prefix is a *node*, and so is each start of a phrase. A word of the text costs one lookup, one
//! for each length that prefixes with its first letters have, and one for each phrase that is under way.

use super::cutting::{Cutter, Word};
use super::query::{Phrase, Term};
use super::visible::visible;
use crate::collections::Interner;
use hashbrown::HashMap;
use std::collections::VecDeque;

type NodeId = u32;
const NO_TERM: u32 = u32::MAX;
/// One bit stands for all lengths of prefixes from this one on.
const LONG: usize = 31;

#[derive(Clone, Copy)]
struct Node {
    /// The term that is just this phrase.
    term: u32,
    /// The [`bit`]s of the words by which longer phrases go on.
    next_words: u16,
    /// The greatest distance in any pair that it is in, plus one.
    reach: u16,
}

/// Most words after a phrase's start do not go on with it, and this spares many of those a lookup.
fn bit(word: NodeId) -> u16 {
    1 << (word % 16)
}

/// Words or prefixes, each with its node.
#[derive(Default)]
struct Dictionary {
    /// Most are short enough to be their own keys, which spares comparing texts.
    short: HashMap<[u32; 3], NodeId>,
    long: HashMap<Box<[u8]>, NodeId>,
}

/// Up to twelve bytes as numbers. A word has no zero byte, so different words have different keys.
#[inline(always)]
fn short_key(text: &[u8]) -> Option<[u32; 3]> {
    let four = |at: usize| u32::from_le_bytes([text[at], text[at + 1], text[at + 2], text[at + 3]]);
    let length = text.len();
    let last = |done: usize| (u64::from(four(length - 4)) >> (8 * (done + 4 - length))) as u32;
    Some(match length {
        0..4 => [text.iter().rev().fold(0, |key, &byte| key << 8 | u32::from(byte)), 0, 0],
        4..=8 => [four(0), last(4), 0],
        9..=12 => [four(0), four(4), last(8)],
        _ => return None,
    })
}

impl Dictionary {
    #[inline(always)]
    fn get(&self, text: &[u8]) -> Option<NodeId> {
        match short_key(text) {
            Some(key) => self.short.get(&key).copied(),
            None => self.long.get(text).copied(),
        }
    }

    fn get_or_insert(&mut self, text: &[u8], fresh: NodeId) -> NodeId {
        match short_key(text) {
            Some(key) => *self.short.entry(key).or_insert(fresh),
            None => *self.long.entry(text.into()).or_insert(fresh),
        }
    }
}

#[derive(Default)]
pub(crate) struct Lexicon {
    terms: Interner,
    nodes: Vec<Node>,
    words: Dictionary,
    prefixes: Dictionary,
    /// By the [`bucket`] of their first bytes, a bit for each length that prefixes have.
    prefix_lengths: Vec<u32>,
    /// Which of the lengths from 1 to 4 have been used to choose a bucket.
    head_lengths: u8,
    longest_prefix: usize,
    /// By a phrase, a word and whether that must touch: the longer phrase.
    longer: HashMap<(NodeId, NodeId, bool), NodeId>,
    /// By two phrases, the lesser first: each distance that is asked for, with its term.
    pairs: HashMap<(NodeId, NodeId), Vec<(u16, u32)>>,
}

const BUCKET_BITS: u32 = 14;
const LONGEST_HEAD: usize = 4;

#[inline(always)]
fn bucket(head: &[u8]) -> usize {
    let key = head.iter().fold(0u32, |key, &byte| key << 8 | u32::from(byte));
    (key.wrapping_mul(0x9E37_79B1) >> (32 - BUCKET_BITS)) as usize
}

/// A phrase that has been found, and the numbers of its first and last words in the text.
#[derive(Clone, Copy)]
struct Occurrence {
    node: NodeId,
    first: usize,
    last: usize,
}

/// The state of one pass, kept for its buffers.
#[derive(Default)]
pub(crate) struct Search {
    cutter: Cutter,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    count: usize,
    /// The phrases that end with the word before, and that longer ones go on from.
    under_way: Vec<Occurrence>,
    begun: Vec<Occurrence>,
    /// The phrases that are in pairs, and that a later one may still be near.
    recent: VecDeque<Occurrence>,
    found: Vec<u32>,
    tidy_at: usize,
}

impl Search {
    /// The numbers of the terms that the last text held, some of them repeatedly.
    pub fn found(&self) -> &[u32] {
        &self.progress.found
    }
}

impl Lexicon {
    /// The terms are numbered from 0.
    pub fn add(&mut self, term: Term<'_>) -> u32 {
        let known = self.terms.len();
        let number = self.terms.intern(term.0.as_bytes());
        if self.terms.len() > known {
            let (first, near) = term.parts();
            let first = self.add_phrase(first);
            match near.map(|(distance, second)| (distance, self.add_phrase(second))) {
                None => self.nodes[first as usize].term = number,
                Some((distance, second)) => {
                    for node in [first, second] {
                        self.nodes[node as usize].reach = self.nodes[node as usize].reach.max(distance + 1);
                    }
                    self.pairs.entry((first.min(second), first.max(second))).or_default().push((distance, number));
                }
            }
        }
        number
    }

    /// The texts of the terms, in the order of their numbers.
    pub fn terms(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.terms.len() as u32).map(|number| self.terms.text(number))
    }

    fn node(&mut self, find_or_insert: impl FnOnce(&mut Lexicon, NodeId) -> NodeId) -> NodeId {
        let node = find_or_insert(self, self.nodes.len() as NodeId);
        self.nodes.resize(self.nodes.len().max(node as usize + 1), Node { term: NO_TERM, next_words: 0, reach: 0 });
        node
    }

    fn add_phrase(&mut self, phrase: Phrase<'_>) -> NodeId {
        let mut so_far = None;
        for wanted in phrase.words() {
            let text = wanted.text.as_bytes();
            let word = self.node(|lexicon, fresh| match wanted.is_prefix {
                true => lexicon.add_prefix(text, fresh),
                false => lexicon.words.get_or_insert(text, fresh),
            });
            so_far = Some(so_far.map_or(word, |start: NodeId| {
                self.nodes[start as usize].next_words |= bit(word);
                self.node(|lexicon, fresh| *lexicon.longer.entry((start, word, wanted.touches)).or_insert(fresh))
            }));
        }
        so_far.unwrap_or_default()
    }

    fn add_prefix(&mut self, text: &[u8], fresh: NodeId) -> NodeId {
        let head = &text[..text.len().min(LONGEST_HEAD)];
        self.prefix_lengths.resize(1 << BUCKET_BITS, 0);
        self.prefix_lengths[bucket(head)] |= 1 << text.len().min(LONG);
        self.head_lengths |= 1 << head.len();
        self.longest_prefix = self.longest_prefix.max(text.len());
        self.prefixes.get_or_insert(text, fresh)
    }

    pub fn find(&self, text: &str, Search { cutter, progress }: &mut Search) {
        (progress.count, progress.tidy_at) = (0, 1 << 16);
        progress.under_way.clear();
        progress.recent.clear();
        progress.found.clear();
        cutter.cut(&visible(text), |word| self.take(&word, progress));
    }

    #[inline(always)]
    fn take(&self, word: &Word<'_>, progress: &mut Progress) {
        let text = word.folded.as_bytes();
        if let Some(node) = self.words.get(text) {
            self.go_on(node, word.touches, progress);
        }
        if self.head_lengths != 0 {
            let heads = (1..=text.len().min(LONGEST_HEAD)).filter(|length| self.head_lengths & 1 << length != 0);
            let mut lengths = heads.fold(0, |all, length| all | self.prefix_lengths[bucket(&text[..length])]);
            while let length = lengths.trailing_zeros() as usize
                && length <= text.len().min(LONG)
            {
                lengths &= lengths - 1;
                for length in length..=if length == LONG { text.len().min(self.longest_prefix) } else { length } {
                    if let Some(node) = self.prefixes.get(&text[..length]) {
                        self.go_on(node, word.touches, progress);
                    }
                }
            }
        }
        std::mem::swap(&mut progress.under_way, &mut progress.begun);
        progress.begun.clear();
        progress.count += 1;
        if progress.found.len() > progress.tidy_at {
            progress.found.sort_unstable();
            progress.found.dedup();
            progress.tidy_at = progress.tidy_at.max(2 * progress.found.len());
        }
    }

    /// The current word of the text is this word or has this prefix.
    #[inline(always)]
    fn go_on(&self, word: NodeId, touches: bool, progress: &mut Progress) {
        let last = progress.count;
        self.arrive(Occurrence { node: word, first: last, last }, progress);
        for at in 0..progress.under_way.len() {
            let start = progress.under_way[at];
            if self.nodes[start.node as usize].next_words & bit(word) != 0 {
                for &must_touch in &[false, true][..1 + usize::from(touches)] {
                    if let Some(&node) = self.longer.get(&(start.node, word, must_touch)) {
                        self.arrive(Occurrence { node, first: start.first, last }, progress);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn arrive(&self, found: Occurrence, progress: &mut Progress) {
        let node = self.nodes[found.node as usize];
        if node.term != NO_TERM {
            progress.found.push(node.term);
        }
        if node.next_words != 0 {
            progress.begun.push(found);
        }
        if node.reach > 0 {
            self.pair_up(found, usize::from(node.reach), progress);
        }
    }

    fn pair_up(&self, found: Occurrence, reach: usize, Progress { recent, found: terms, .. }: &mut Progress) {
        let horizon = usize::from(super::query::FARTHEST) + super::query::MOST_WORDS_IN_A_PHRASE;
        while recent.pop_front_if(|oldest| oldest.last + horizon < found.last).is_some() {}
        for earlier in recent.iter().rev().take_while(|earlier| earlier.last + reach >= found.first) {
            let Some(between) = found.first.checked_sub(earlier.last + 1) else { continue };
            let asked = self.pairs.get(&(earlier.node.min(found.node), earlier.node.max(found.node)));
            terms.extend(asked.into_iter().flatten().filter(|pair| between <= pair.0.into()).map(|pair| pair.1));
        }
        recent.push_back(found);
    }
}
