//! Finding every occurrence of many keywords in one pass.
//!
//! An Aho-Corasick automaton over tens of thousands of words is megabytes large, and each byte
//! waits for the cache miss of the byte before. So in a large set, words of ordinary length are
//! found through two small hash filters instead, whose probes do not depend on one another.

use super::ids::KeywordId;
use crate::collections::{Groups, Id, Interner};
use aho_corasick::{AhoCorasick, AhoCorasickKind};

/// Up to this many bytes of keywords, the automaton is small enough to take them all.
const SMALL_SET: usize = 2048;
const SHORT_GRAM: usize = 4;
const LONG_GRAM: usize = 8;
/// There is one bit of a `u16` for each length. The last stands for all longer ones too.
const LONGEST_SIFTED: usize = SHORT_GRAM + 15;

#[derive(Default)]
pub(crate) struct Keywords {
    words: Interner,
    longest: usize,
    total_length: usize,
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
    automaton: AhoCorasick,
    numbers: Vec<u32>,
}

impl Automaton {
    fn new(words: &Interner, takes: impl Fn(usize) -> bool) -> Option<Automaton> {
        let numbers: Vec<u32> = (0..words.len() as u32).filter(|&index| takes(words.text(index).len())).collect();
        let texts = || numbers.iter().map(|&index| words.text(index));
        let kind = (texts().map(<[u8]>::len).sum::<usize>() <= SMALL_SET).then_some(AhoCorasickKind::DFA);
        let built = (!numbers.is_empty()).then(|| AhoCorasick::builder().kind(kind).build(texts()))?;
        Some(Automaton { automaton: built.expect("memory runs out long before state ids do"), numbers })
    }

    fn find(&self, text: &[u8], from: usize, scanned: usize, found: &mut impl FnMut(u32, usize)) {
        for hit in self.automaton.find_overlapping_iter(&text[from..]).filter(|hit| from + hit.end() > scanned) {
            found(self.numbers[hit.pattern().as_usize()], from + hit.start());
        }
    }
}

impl Keywords {
    pub(super) fn intern(&mut self, word: &[u8]) -> KeywordId {
        let known = self.len();
        let index = self.words.intern(word);
        self.longest = self.longest.max(word.len());
        self.total_length += if self.len() > known { word.len() } else { 0 };
        KeywordId::from_number(index)
    }

    pub(super) fn finish(&mut self) {
        self.build(self.total_length > SMALL_SET && self.len() < 1 << (32 - Key::LENGTH_BITS));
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

    /// Appends the hits in `text[first..]` that end after `scanned`, in no particular order. Of a
    /// keyword's many hits, only the last is sure to be there.
    pub fn find(&self, text: &[u8], first: usize, scanned: usize, hits: &mut Vec<Hit>) {
        let from = (scanned + 1).saturating_sub(self.longest).max(first);
        let before = hits.len();
        let mut tidy_at = before + 4096;
        let mut has_long = false;
        let mut found = |keyword, start| {
            hits.push(Hit { keyword: KeywordId::from_number(keyword), start });
            if hits.len() == tidy_at {
                tidy_at = tidy_at.max(before + 2 * keep_last(hits, before));
            }
        };
        if let Some(sieve) = &self.sieve {
            sieve.candidates(text, from, |start, end, key| {
                if end - start == LONGEST_SIFTED {
                    has_long = true;
                } else if let Some(index) = sieve.word(&self.words, &text[start..end], key).filter(|_| end > scanned) {
                    found(index, start);
                }
            });
        }
        for automaton in self.unsifted.iter().chain(self.long.iter().filter(|_| has_long)) {
            automaton.find(text, from, scanned, &mut found);
        }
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

/// A word's first eight bytes, last four and length, which are all of most words.
#[derive(Clone, Copy, Default, PartialEq)]
struct Key {
    first: u64,
    last: u32,
    /// The length in the lowest `LENGTH_BITS`. A stored key has the word's number above it.
    tail: u32,
}

impl Key {
    const LENGTH_BITS: u32 = 5;
    const LONGEST_WHOLE: usize = 12;

    #[inline(always)]
    fn at(window: &Window, start: usize, excess: usize) -> Key {
        let first = gram(window, start) & u64::MAX >> (32 - 8 * excess.min(4));
        Key { first, last: gram(window, start + excess) as u32, tail: (SHORT_GRAM + excess) as u32 }
    }

    #[inline(always)]
    fn hash(self) -> u64 {
        hash(hash(self.first).rotate_left(32) ^ u64::from(self.last) ^ u64::from(self.tail) << 32)
    }
}

/// Two hash filters that narrow a text down to the few ranges that may be words, and a table that decides.
struct Sieve {
    /// The words in order of their hashes, and where each range of hashes starts.
    keys: Groups<u32, Key>,
    /// By the hash of a word's first four bytes, or eight if it has them, the lengths of the words
    /// that begin so.
    lengths: Vec<u16>,
    /// A bit for the hash of each word's first four bytes, last four bytes and length.
    ends: Vec<u64>,
    /// Takes a 64-bit hash down to an index into `lengths`.
    shift: u32,
}

/// `ends` has this many more bits, as a power of two, than `lengths` has entries.
const ENDS_BITS: u32 = 4;
const SHORT_LENGTHS: u16 = (1 << (LONG_GRAM - SHORT_GRAM)) - 1;
const BLOCK: usize = 256;
/// A block, and room to read a word at any start that a byte can name.
type Window = [u8; BLOCK + 32];

#[inline(always)]
fn gram(window: &Window, at: usize) -> u64 {
    window[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

#[inline(always)]
fn hash(key: u64) -> u64 {
    key.wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// The start of `text`, padded with NULs, which no word holds.
#[inline(always)]
fn window(text: &[u8]) -> Window {
    let mut window = [0; _];
    let length = text.len().min(size_of::<Window>());
    window[..length].copy_from_slice(&text[..length]);
    window
}

impl Sieve {
    fn new(words: &Interner) -> Sieve {
        let bits = (2 * words.len()).next_power_of_two().trailing_zeros().clamp(12, 24);
        let mut sieve = Sieve {
            keys: Groups::default(),
            lengths: vec![0; 1 << bits],
            ends: vec![0; 1 << (bits + ENDS_BITS - 6)],
            shift: 64 - bits,
        };
        let mut keys = Vec::new();
        for (index, word) in
            (0..words.len() as u32).map(|index| (index, words.text(index))).filter(|word| word.1.len() >= SHORT_GRAM)
        {
            let window = window(word);
            let excess = word.len().min(LONGEST_SIFTED) - SHORT_GRAM;
            let slot = sieve.slots(gram(&window, 0))[usize::from(word.len() >= LONG_GRAM)];
            sieve.lengths[slot] |= 1 << excess;
            let bit = sieve.end_bit(&window, 0, excess);
            sieve.ends[bit / 64] |= 1 << (bit % 64);
            if word.len() <= Key::LONGEST_WHOLE {
                let key = Key::at(&window, 0, excess);
                keys.push((sieve.bucket(key), Key { tail: key.tail | index << Key::LENGTH_BITS, ..key }));
            }
        }
        sieve.keys = Groups::new(1 << (bits - 1), keys);
        sieve
    }

    #[inline(always)]
    fn bucket(&self, key: Key) -> u32 {
        (key.hash() >> (self.shift + 1)) as u32
    }

    /// The number of the word that `text` is.
    #[inline(always)]
    fn word(&self, words: &Interner, text: &[u8], key: Key) -> Option<u32> {
        if text.len() > Key::LONGEST_WHOLE {
            return words.find(text);
        }
        let is_same = |known: &&Key| Key { tail: known.tail % (1 << Key::LENGTH_BITS), ..**known } == key;
        self.keys.get(self.bucket(key)).iter().find(is_same).map(|known| known.tail >> Key::LENGTH_BITS)
    }

    /// Where in `lengths` the words are that start with this gram: those under eight bytes, and the longer ones.
    #[inline(always)]
    fn slots(&self, gram: u64) -> [usize; 2] {
        [gram & 0xFFFF_FFFF, gram].map(|key| (hash(key) >> self.shift) as usize)
    }

    #[inline(always)]
    fn end_bit(&self, window: &Window, start: usize, excess: usize) -> usize {
        let key = gram(window, start) << 32 | gram(window, start + excess) & 0xFFFF_FFFF;
        (hash(key.wrapping_add((excess as u64) << 29)) >> (self.shift - ENDS_BITS)) as usize
    }

    /// Visits the ranges from `from` on that may be words. Each stage sifts without branching.
    #[inline]
    fn candidates(&self, text: &[u8], from: usize, mut visit: impl FnMut(usize, usize, Key)) {
        // Both hold an offset into the block in their low byte. Above it, `starts` has a bit for each length
        // that is still to be tried, and `ranges` has one length, as its excess over `SHORT_GRAM`.
        let (mut starts, mut ranges) = ([0u32; BLOCK], [0u16; BLOCK]);
        for base in (from..text.len()).step_by(BLOCK) {
            let window = window(&text[base..]);
            let mut count = 0;
            for at in 0..BLOCK.min(text.len() - base) {
                let [short, long] = self.slots(gram(&window, at));
                let lengths = self.lengths[short] & SHORT_LENGTHS | self.lengths[long] & !SHORT_LENGTHS;
                starts[count % BLOCK] = u32::from(lengths) << 8 | at as u32;
                count += usize::from(lengths != 0);
            }
            // Each turn tries one length for every start that has one left.
            while count > 0 {
                let (mut left, mut passed) = (0, 0);
                for index in 0..count {
                    let (at, lengths) = (starts[index % BLOCK] & 0xFF, starts[index % BLOCK] >> 8);
                    let (excess, others) = (lengths.trailing_zeros() % 16, lengths & (lengths - 1));
                    let bit = self.end_bit(&window, at as usize, excess as usize);
                    ranges[passed % BLOCK] = (excess << 8 | at) as u16;
                    passed += (self.ends[bit / 64] >> (bit % 64) & 1) as usize;
                    starts[left % BLOCK] = others << 8 | at;
                    left += usize::from(others != 0);
                }
                let key = |range: u16| Key::at(&window, usize::from(range & 0xFF), usize::from(range >> 8) % 16);
                // Touching them all first lets the cache misses overlap.
                let touch = |&range: &u16| {
                    self.keys.items().get(self.keys.range(self.bucket(key(range))).start).map_or(0, |key| key.tail)
                };
                std::hint::black_box(ranges[..passed].iter().map(touch).fold(0, |all, tail| all ^ tail));
                for &range in &ranges[..passed] {
                    let start = base + usize::from(range & 0xFF);
                    let end = start + SHORT_GRAM + usize::from(range >> 8);
                    if end <= text.len() {
                        visit(start, end, key(range));
                    }
                }
                count = left;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Keywords;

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
                keywords.find(&text, 0, scanned, &mut found);
                found.sort_unstable();
                found
            });
            assert_eq!(plain, sifted);
            hits += plain.len();
        });
        assert!(hits > 10_000);
    }
}
