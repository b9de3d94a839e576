//! The facts of each open frame.
//!
//! Marking a fact only appends it to its frame's list. When the frame closes, its list is loaded
//! into one bitmap that fits the processor's cache, and is then taken out again.

use super::with_room;
use crate::collections::{Bits, Id};
use crate::filter::compile::{Fact, Program};

/// A list is rid of repeats once it is this long. Shallow frames are few, and may take more.
const SHALLOW_LIST: usize = 16 << 10;
const DEEP_LIST: usize = 256;
const SHALLOW: usize = 16;
/// A word is unpacked this many facts at a time. Writing a few too many costs less than a branch for each.
const FACTS_AT_ONCE: usize = 4;
/// Clearing this many words in a row costs as much as noting one and clearing it alone.
const WORDS_FOR_ONE: usize = 32;

/// Facts of paths come in whole words, and the others one by one.
struct List {
    words: Vec<Bits<Fact>>,
    singles: Vec<Fact>,
    /// Repeats are removed when either vector reaches this length.
    tidy_at: usize,
}

pub(super) struct Facts {
    /// By depth.
    lists: Vec<List>,
    /// The closing frame's facts. At all other times, at most `ALWAYS`.
    loaded: Vec<u32>,
    /// Scratch space for removing repeats. It is zero at all other times.
    seen: Vec<u32>,
    /// What the lists may hold beyond their first allowance.
    extra: usize,
}

/// Scratch space for loading one frame.
#[derive(Default)]
pub(super) struct Loading {
    /// The first `touched_count` are the words of the bitmap that may be in use.
    touched: Vec<u32>,
    touched_count: usize,
    words: Vec<Bits<Fact>>,
    woken: Vec<Fact>,
}

fn allowance(depth: usize) -> usize {
    if depth < SHALLOW { SHALLOW_LIST } else { DEEP_LIST }
}

impl Facts {
    pub fn new(program: &Program) -> Facts {
        let words = program.watched.words().len();
        Facts { lists: Vec::new(), loaded: vec![0; words], seen: vec![0; words], extra: 0 }
    }

    pub fn extra_bytes(&self) -> usize {
        self.extra * size_of::<(Bits<Fact>, Fact)>()
    }

    #[inline(always)]
    pub fn mark(&mut self, depth: usize, fact: Fact) {
        match self.lists.get_mut(depth) {
            // The capacity stays within twice the length at which a list is tidied.
            Some(List { singles, .. }) if singles.len() < singles.capacity() => singles.push(fact),
            _ => self.mark_each(depth, &[fact]),
        }
    }

    #[inline(never)]
    pub fn mark_each(&mut self, depth: usize, facts: &[Fact]) {
        self.list_with_room(depth, |list| list.singles.len()).singles.extend(facts.iter().copied());
    }

    #[inline(always)]
    pub fn mark_paths(&mut self, depth: usize, facts: &[Bits<Fact>]) {
        let words = &mut self.list_with_room(depth, |list| list.words.len()).words;
        match facts {
            [bits] => words.push(*bits),
            _ => words.extend_from_slice(facts),
        }
    }

    #[inline(always)]
    fn list_with_room(&mut self, depth: usize, length: impl Fn(&List) -> usize) -> &mut List {
        if self.lists.get(depth).is_none_or(|list| length(list) >= list.tidy_at) {
            self.make_room(depth);
        }
        &mut self.lists[depth]
    }

    #[cold]
    fn make_room(&mut self, depth: usize) {
        let empty = |depth| List { words: Vec::new(), singles: Vec::new(), tidy_at: allowance(depth) };
        self.lists.extend((self.lists.len()..=depth).map(empty));
        let list = &mut self.lists[depth];
        let seen = &mut self.seen;
        list.words.iter().for_each(|bits| seen[bits.word as usize] |= bits.mask);
        list.words.retain_mut(|bits| {
            bits.mask = std::mem::take(&mut seen[bits.word as usize]);
            bits.mask != 0
        });
        list.singles.retain(|&fact| {
            let Bits { word, mask, .. } = Bits::of(fact);
            let word = &mut seen[word as usize];
            std::mem::replace(word, *word | mask) & mask == 0
        });
        list.singles.iter().for_each(|&fact| seen[fact.index() / 32] = 0);
        let more = (2 * list.words.len().max(list.singles.len())).saturating_sub(list.tidy_at);
        list.tidy_at += more;
        self.extra += more;
    }

    /// The frame's facts but for those of paths.
    #[inline(always)]
    pub fn singles(&self, depth: usize) -> &[Fact] {
        self.lists.get(depth).map_or(&[], |list| &list.singles)
    }

    #[inline(always)]
    pub fn has_any(&self, depth: usize) -> bool {
        self.lists.get(depth).is_some_and(|list| list.words.len() | list.singles.len() != 0)
    }

    /// Empties the frame's list into the bitmap. Returns the facts that are new there, and watched.
    #[inline(never)]
    pub fn load<'a>(&mut self, program: &Program, depth: usize, loading: &'a mut Loading) -> &'a [Fact] {
        self.loaded[0] |= Bits::of(Fact::ALWAYS).mask;
        let Some(list) = self.lists.get(depth) else { return &[] };
        let loaded = &mut self.loaded[..];
        let before = loading.touched_count;
        let watched = &program.watched.words()[..loaded.len()];
        let mut news = |Bits { word, mask, .. }: Bits<Fact>| {
            let known = loaded[word as usize];
            loaded[word as usize] = known | mask;
            watched[word as usize] & !known & mask
        };
        loading.touched_count += list.words.len() + list.singles.len();
        if loading.touched_count <= watched.len() / WORDS_FOR_ONE {
            let touched =
                list.words.iter().map(|bits| bits.word).chain(list.singles.iter().map(|fact| fact.number() / 32));
            loading.touched.truncate(before);
            loading.touched.extend(touched);
        }

        let words = with_room(&mut loading.words, list.words.len());
        let mut count = 0;
        for &bits in &list.words {
            let mask = news(bits);
            words[count] = Bits::new(bits.word, mask);
            count += usize::from(mask != 0);
        }
        let words = &words[..count];
        let woken = with_room(&mut loading.woken, list.singles.len() + 32 * words.len());
        let mut count = 0;
        for &fact in &list.singles {
            woken[count] = fact;
            count += usize::from(news(Bits::of(fact)) != 0);
        }
        for &Bits { word, mut mask, .. } in words {
            while mask != 0 {
                for _ in 0..FACTS_AT_ONCE {
                    woken[count] = Fact::from_number(word * 32 + mask.trailing_zeros());
                    count += usize::from(mask != 0);
                    mask &= mask.wrapping_sub(1);
                }
            }
        }
        self.reset(depth);
        &woken[..count]
    }

    fn reset(&mut self, depth: usize) {
        let list = &mut self.lists[depth];
        list.words.clear();
        list.singles.clear();
        if list.words.capacity().max(list.singles.capacity()) > 2 * allowance(depth) {
            (list.words, list.singles) = (Vec::new(), Vec::new());
        }
        self.extra -= std::mem::replace(&mut list.tidy_at, allowance(depth)) - allowance(depth);
    }

    /// Whether the loaded frame has the fact.
    #[inline(always)]
    pub fn has(&self, fact: Fact) -> bool {
        self.loaded[fact.index() / 32] >> (fact.number() % 32) & 1 == 1
    }

    pub fn unload(&mut self, loading: &mut Loading) {
        match std::mem::take(&mut loading.touched_count) {
            count if count > self.loaded.len() / WORDS_FOR_ONE => self.loaded.fill(0),
            count => loading.touched[..count].iter().for_each(|&word| self.loaded[word as usize] = 0),
        }
    }

    /// Forgets the frames of an abandoned document.
    pub fn abandon(&mut self, open_frames: usize) {
        (0..open_frames.min(self.lists.len())).for_each(|depth| self.reset(depth));
    }
}
