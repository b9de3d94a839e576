//! Finding the words of a large set in a text, through hash filters of growing size.
//!
//! The cost is in cache misses, so each stage lets few positions through to the next, larger table:
//!
//! 1. `starts` says whether any word begins with the first few bytes at a position.
//! 2. `lengths` says which lengths the words have that begin with the first four, or eight.
//! 3. `ends` says whether a word of such a length also ends as the text does there.
//! 4. `keys` has the words themselves.
//!
//! Each stage is a loop without branches over a block of the text, so that its misses overlap.

use crate::collections::{Id, Interner};

pub(super) const SHORT_GRAM: usize = 4;
const LONG_GRAM: usize = 8;
/// There is one bit of a `u16` for each length. The last stands for all longer ones too.
pub(super) const LONGEST_SIFTED: usize = SHORT_GRAM + 15;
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

    /// `excess` is the length beyond [`SHORT_GRAM`].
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

/// Four keys, which are one cache line. Keys that do not fit go to the next bucket. Zero is no key.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Key; 4]);

/// A table with a power of two of entries, which the top bits of a hash index.
struct Table<T> {
    entries: Box<[T]>,
    shift: u32,
}

impl<T: Copy + Default> Table<T> {
    fn new(at_least: usize) -> Table<T> {
        let bits = at_least.next_power_of_two().trailing_zeros().clamp(6, 26);
        Table { entries: vec![T::default(); 1 << bits].into(), shift: 64 - bits }
    }

    #[inline(always)]
    fn index(&self, hash: u64) -> usize {
        (hash >> self.shift) as usize
    }

    #[inline(always)]
    fn get(&self, hash: u64) -> T {
        self.entries.get(self.index(hash)).copied().unwrap_or_default()
    }

    fn get_mut(&mut self, hash: u64) -> &mut T {
        &mut self.entries[self.index(hash)]
    }
}

/// A Bloom filter that keeps the two bits of an item in one word.
impl Table<u32> {
    #[inline(always)]
    fn has(&self, hash: u64) -> usize {
        let word = self.get(hash);
        (word.wrapping_shr((hash >> 32) as u32) & word.wrapping_shr((hash >> 27) as u32) & 1) as usize
    }

    fn insert(&mut self, hash: u64) {
        *self.get_mut(hash) |= 1u32.wrapping_shl((hash >> 32) as u32) | 1u32.wrapping_shl((hash >> 27) as u32);
    }
}

pub(super) struct Sieve {
    /// Keeps as many bytes of a gram as the shortest word has.
    start_mask: u64,
    starts: Table<u32>,
    lengths: Table<u16>,
    ends: Table<u32>,
    keys: Box<[Bucket]>,
}

#[inline(always)]
fn end_hash(window: &Window, start: usize, excess: usize) -> u64 {
    let key = gram(window, start) << 32 | gram(window, start + excess) & 0xFFFF_FFFF;
    hash((key ^ key >> 29).wrapping_add((excess as u64) << 29))
}

impl Sieve {
    pub const MOST_WORDS: usize = 1 << (32 - Key::LENGTH_BITS);

    /// It takes the words of at least [`SHORT_GRAM`] bytes.
    pub fn new(all: &Interner) -> Sieve {
        let words =
            || u32::below(all.len()).map(|number| (number, all.text(number))).filter(|word| word.1.len() >= SHORT_GRAM);
        let shortest = words().map(|word| word.1.len()).min().unwrap_or(LONG_GRAM).min(LONG_GRAM);
        let start_mask = u64::MAX >> (8 * (LONG_GRAM - shortest));
        let mut grams: Vec<_> = words().map(|word| gram(&window(word.1), 0) & start_mask).collect();
        let count = grams.len();
        grams.sort_unstable();
        grams.dedup();
        let whole_count = words().filter(|word| word.1.len() <= Key::LONGEST_WHOLE).count();
        let mut sieve = Sieve {
            start_mask,
            starts: Table::new(grams.len() / 2),
            lengths: Table::new(count),
            ends: Table::new(count / 2),
            keys: vec![Bucket::default(); whole_count / 2 + 1].into(),
        };
        grams.into_iter().for_each(|gram| sieve.starts.insert(hash(gram)));
        for (number, word) in words() {
            let window = window(word);
            let excess = word.len().min(LONGEST_SIFTED) - SHORT_GRAM;
            *sieve.lengths.get_mut(Sieve::length_hashes(gram(&window, 0))[usize::from(word.len() >= LONG_GRAM)]) |=
                1 << excess;
            sieve.ends.insert(end_hash(&window, 0, excess));
            if word.len() <= Key::LONGEST_WHOLE {
                let key = Key::at(&window, 0, excess);
                let (before, from_own) = sieve.keys.split_at_mut(Sieve::bucket(sieve.keys.len(), key));
                let mut slots = from_own.iter_mut().chain(before).flat_map(|bucket| &mut bucket.0);
                let free = slots.find(|slot| slot.tail == 0).expect("at most half of the slots are taken");
                *free = Key { tail: key.tail | number << Key::LENGTH_BITS, ..key };
            }
        }
        sieve
    }

    /// For the words that start with this gram: those under eight bytes, and the longer ones.
    #[inline(always)]
    fn length_hashes(gram: u64) -> [u64; 2] {
        [hash(gram & 0xFFFF_FFFF), hash(gram)]
    }

    #[inline(always)]
    fn bucket(count: usize, key: Key) -> usize {
        (((key.hash() >> 32) * count as u64) >> 32) as usize
    }

    /// The number of the word with this key, whose search starts at `bucket`.
    #[inline(always)]
    fn word(&self, key: Key, mut bucket: usize) -> Option<u32> {
        loop {
            let keys = &self.keys[bucket].0;
            let tail_if_same = |known: &Key| {
                let is_same = (known.first == key.first)
                    & (known.last == key.last)
                    & (known.tail % (1 << Key::LENGTH_BITS) == key.tail);
                known.tail & 0u32.wrapping_sub(is_same.into())
            };
            let tail = keys.iter().map(tail_if_same).fold(0, |all, tail| all | tail);
            if tail != 0 || keys[keys.len() - 1].tail == 0 {
                return (tail != 0).then_some(tail >> Key::LENGTH_BITS);
            }
            bucket = (bucket + 1) % self.keys.len();
        }
    }

    /// Calls `found` with the number, start and end of each word in `text[from..]` that is shorter
    /// than [`LONGEST_SIFTED`]. Returns whether there may be a longer one.
    #[inline]
    pub fn find(&self, words: &Interner, text: &[u8], from: usize, mut found: impl FnMut(u32, usize, usize)) -> bool {
        // Both hold an offset into the block in their low byte. Above it, `starts` has a bit for each length
        // that is still to be tried, and `ranges` has one length, as its excess over `SHORT_GRAM`.
        let (mut starts, mut ranges) = ([0u32; BLOCK], [0u16; BLOCK]);
        let mut buckets = [0u32; BLOCK];
        let mut has_long = false;
        for base in (from..text.len()).step_by(BLOCK) {
            let window = window(&text[base..]);
            let mut begun = 0;
            for at in 0..BLOCK.min(text.len() - base) {
                ranges[begun % BLOCK] = at as u16;
                begun += self.starts.has(hash(gram(&window, at) & self.start_mask));
            }
            let mut count = 0;
            for &at in &ranges[..begun.min(BLOCK)] {
                let [short, long] =
                    Sieve::length_hashes(gram(&window, usize::from(at & 0xFF))).map(|hash| self.lengths.get(hash));
                let lengths = short & SHORT_LENGTHS | long & !SHORT_LENGTHS;
                starts[count % BLOCK] = u32::from(lengths) << 8 | u32::from(at);
                count += usize::from(lengths != 0);
            }
            // Each turn tries one length for every start that has one left. What passes piles up over the turns.
            let mut passed = 0;
            while count > 0 {
                let mut left = 0;
                for index in 0..count {
                    let (at, lengths) = (starts[index % BLOCK] & 0xFF, starts[index % BLOCK] >> 8);
                    let (excess, others) = (lengths.trailing_zeros() % 16, lengths & (lengths - 1));
                    ranges[passed % BLOCK] = (excess << 8 | at) as u16;
                    passed += self.ends.has(end_hash(&window, at as usize, excess as usize));
                    starts[left % BLOCK] = others << 8 | at;
                    left += usize::from(others != 0);
                }
                count = left;
                if count > 0 && passed + count <= BLOCK {
                    continue;
                }
                let key = |range: u16| Key::at(&window, usize::from(range & 0xFF), usize::from(range >> 8) % 16);
                for (bucket, &range) in buckets.iter_mut().zip(&ranges[..passed]) {
                    *bucket = Sieve::bucket(self.keys.len(), key(range)) as u32;
                    crate::collections::prefetch(self.keys.as_ptr().wrapping_add(*bucket as usize));
                }
                for (&bucket, &range) in buckets.iter().zip(&ranges[..std::mem::take(&mut passed)]) {
                    let start = base + usize::from(range & 0xFF);
                    let length = SHORT_GRAM + usize::from(range >> 8);
                    let word = match length {
                        ..=Key::LONGEST_WHOLE => self.word(key(range), bucket as usize),
                        LONGEST_SIFTED => None,
                        _ => text.get(start..start + length).and_then(|candidate| words.find(candidate)),
                    };
                    has_long |= length == LONGEST_SIFTED;
                    word.into_iter().for_each(|word| found(word, start, start + length));
                }
            }
        }
        has_long
    }
}
