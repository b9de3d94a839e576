//! Remembering which keywords lie in each word of a text.
//!
//! Texts repeat their words, and a keyword without a space lies within one. So a word that has been
//! seen before costs one lookup, where a search costs some for each of its bytes.

use super::sieve::SHORT_GRAM;
use crate::collections::prefetch;

/// A word of up to 15 bytes, and NULs after it.
type Word = u128;

const LONGEST_WORD: usize = size_of::<Word>() - 1;
const OFFSET_BITS: u32 = 4;
const NO_HIT: u32 = u32::MAX;
/// In the place of the first hit, it says that the word has more hits than an entry holds.
const TOO_MANY: u32 = u32::MAX - 1;
/// The table doubles up to this many entries, which are 4 MiB. When half are taken, it starts anew.
const MOST_ENTRIES: usize = 128 << 10;
const LEAST_ENTRIES: usize = 1 << 10;
/// So many words are hashed before the first is looked up, so that their cache misses overlap.
const BATCH: usize = 64;

#[derive(Clone, Copy)]
#[repr(align(32))]
struct KnownWord {
    word: Word,
    /// Each is a keyword's number, with its offset in the word below it.
    hits: [u32; 4],
}

const EMPTY: KnownWord = KnownWord { word: 0, hits: [NO_HIT; 4] };

/// A word that has to be searched.
struct Unknown {
    /// Where it starts in the text, and among the unknown words.
    start: usize,
    joined_start: usize,
    entry: KnownWord,
}

/// It belongs to one set of keywords and one thread.
#[derive(Default)]
pub(crate) struct WordMemo {
    entries: Vec<KnownWord>,
    count: usize,
    unknown: Vec<Unknown>,
    /// The unknown words, each with a NUL after it, which no keyword holds.
    joined: Vec<u8>,
}

fn is_separator(byte: u8) -> bool {
    byte <= b' '
}

/// Whether a keyword reaches over more than one word.
pub(super) fn is_phrase(keyword: &[u8]) -> bool {
    keyword.iter().copied().any(is_separator)
}

pub(super) fn length_of_last_word(text: &[u8]) -> usize {
    text.iter().rev().take_while(|&&byte| !is_separator(byte)).count()
}

/// The word that `text` starts with, and its length. A length above [`LONGEST_WORD`] stands for any such.
#[inline(always)]
fn first_word(text: &[u8]) -> (Word, usize) {
    const ONES: Word = Word::MAX / 0xFF;
    let bytes = text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0)));
    let bytes = Word::from_le_bytes(bytes);
    // The lowest bit that is set here is the top bit of the first separator.
    let separators = bytes.wrapping_sub(ONES * 0x21) & !bytes & (ONES * 0x80);
    let through_first = separators ^ separators.wrapping_sub(1);
    (bytes & (through_first >> 8), separators.trailing_zeros() as usize / 8)
}

impl WordMemo {
    #[inline(always)]
    fn home(&self, word: Word) -> usize {
        let product =
            u128::from(word as u64 ^ 0x243F_6A88_85A3_08D3) * u128::from((word >> 64) as u64 ^ 0x9E37_79B9_7F4A_7C15);
        ((product >> 64) as usize ^ product as usize >> 16) & (self.entries.len() - 1)
    }

    /// Where the word is, or else where it would go. `None` if the places for it are all taken.
    #[inline(always)]
    fn place(&self, word: Word, home: usize) -> Option<usize> {
        const TRIED: usize = 8;
        let mut places = (home..home + TRIED).map(|place| place & (self.entries.len() - 1));
        places.find(|&place| self.entries[place].word == word || self.entries[place].word == 0)
    }

    fn insert(&mut self, entry: KnownWord) {
        if 2 * self.count >= self.entries.len() {
            let size = (4 * self.entries.len()).clamp(LEAST_ENTRIES, MOST_ENTRIES);
            let old = std::mem::replace(&mut self.entries, vec![EMPTY; size]);
            self.count = 0;
            if old.len() < size {
                old.into_iter().filter(|entry| entry.word != 0).for_each(|entry| self.insert(entry));
            }
        }
        if let Some(place) = self.place(entry.word, self.home(entry.word)) {
            self.count += usize::from(self.entries[place].word == 0);
            self.entries[place] = entry;
        }
    }

    /// Calls `found` with the number and start of each keyword in `text[from..]` that is no phrase and
    /// not short. `search` does the same for a whole text, and is given only the words that are new.
    #[inline]
    pub(super) fn find(
        &mut self,
        text: &[u8],
        mut from: usize,
        search: impl Fn(&[u8], &mut dyn FnMut(u32, usize)),
        found: &mut impl FnMut(u32, usize),
    ) {
        if self.entries.is_empty() {
            self.entries = vec![EMPTY; LEAST_ENTRIES];
        }
        let mut batch = [(0, 0); BATCH];
        while from < text.len() {
            let mut count = 0;
            while from < text.len() && count < BATCH {
                let (word, mut length) = first_word(&text[from..]);
                if length > LONGEST_WORD {
                    length = text[from..].iter().take_while(|&&byte| !is_separator(byte)).count();
                    search(&text[from..from + length], &mut |keyword, start| found(keyword, from + start));
                } else {
                    let home = self.home(word);
                    prefetch(self.entries.as_ptr().wrapping_add(home));
                    batch[count] = (from, home);
                    count += usize::from(length >= SHORT_GRAM);
                }
                from += length + 1;
            }
            for &(start, home) in &batch[..count] {
                let (word, length) = first_word(&text[start..]);
                match self.place(word, home).map(|place| &self.entries[place]) {
                    Some(entry) if entry.word == word && entry.hits[0] != TOO_MANY => {
                        for &hit in entry.hits.iter().take_while(|&&hit| hit != NO_HIT) {
                            found(hit >> OFFSET_BITS, start + hit as usize % (1 << OFFSET_BITS));
                        }
                    }
                    _ => {
                        self.unknown.push(Unknown {
                            start,
                            joined_start: self.joined.len(),
                            entry: KnownWord { word, ..EMPTY },
                        });
                        self.joined.extend(text[start..start + length].iter().chain(&[0]));
                    }
                }
            }
            if !self.unknown.is_empty() {
                self.learn(&search, found);
            }
        }
    }

    /// Searches the unknown words, all at once, and remembers what they hold.
    #[inline(never)]
    fn learn(&mut self, search: &impl Fn(&[u8], &mut dyn FnMut(u32, usize)), found: &mut impl FnMut(u32, usize)) {
        let mut unknown = std::mem::take(&mut self.unknown);
        search(&self.joined, &mut |keyword, at| {
            let holder = unknown.partition_point(|word| word.joined_start <= at) - 1;
            let Unknown { start, joined_start, entry } = &mut unknown[holder];
            let offset = at - *joined_start;
            found(keyword, *start + offset);
            match entry.hits.iter_mut().find(|hit| **hit == NO_HIT) {
                Some(free) => *free = keyword << OFFSET_BITS | offset as u32,
                None => entry.hits[0] = TOO_MANY,
            }
        });
        unknown.drain(..).for_each(|word| self.insert(word.entry));
        self.unknown = unknown;
        self.joined.clear();
    }
}
