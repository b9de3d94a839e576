//! From a probe and a literal to the fact that stands for the two.
//!
//! A probe's facts are numbered in the order of their literals. Where those lie close together, a
//! bitmap and a count of the bits before give the fact, at a fraction of a hash table's size.

use super::ids::{Fact, ProbeId};
use super::nfa::Anchor;
use super::probe::Probe;
use super::program::Program;
use crate::collections::{Id, IdVec};
use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LiteralKind {
    String,
    Number,
    Prefix,
    Suffix,
    Keyword,
    Term,
}

/// A constant that values of one view are compared with: its kind above, its number below.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Literal(u32);

impl Literal {
    /// What a value is if no subscription mentions it.
    pub const NONE: Literal = Literal(u32::MAX);
    const NUMBER_BITS: u32 = 29;

    /// For a literal that is being added.
    pub(super) fn new(kind: LiteralKind, number: u32) -> Literal {
        assert!(number >> Literal::NUMBER_BITS == 0, "memory runs out long before literals do");
        Literal::known(kind, number)
    }

    /// For a literal that [`new`](Self::new) has made before.
    #[inline(always)]
    pub(super) fn known(kind: LiteralKind, number: u32) -> Literal {
        Literal((kind as u32) << Literal::NUMBER_BITS | number)
    }

    fn is_same_kind(self, other: Literal) -> bool {
        self.0 >> Literal::NUMBER_BITS == other.0 >> Literal::NUMBER_BITS
    }

    /// Its word in a bitmap of all literals.
    #[inline(always)]
    fn word(self) -> u32 {
        self.0 / 32
    }

    /// Its position in that word.
    #[inline(always)]
    pub fn bit_index(self) -> usize {
        self.0 as usize % 32
    }

    /// One of 32 bits. Many probes can test one value, and the bit rules out most of them.
    #[inline(always)]
    pub fn bit(self) -> u32 {
        1 << self.bit_index()
    }
}

/// A bitmap may have this many words for each literal in it.
const SPARSEST: usize = 3;

/// Which of 32 neighbouring literals a probe has, and the fact of the first that it has.
#[derive(Clone, Copy, Default)]
struct Rank {
    mask: u32,
    first: Fact,
}

impl Rank {
    #[inline(always)]
    fn fact(self, literal: Literal) -> Option<Fact> {
        let bit = literal.bit();
        (self.mask & bit != 0).then(|| Fact::from_number(self.first.number() + (self.mask & (bit - 1)).count_ones()))
    }
}

/// Where a probe's bitmap is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ranks {
    first_word: u32,
    words: u32,
    start: u32,
    /// Whether some of its literals are in the hash table instead.
    has_others: bool,
}

/// A test of one probe against one literal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LiteralTest {
    pub probe: ProbeId,
    pub literal: Literal,
    pub fact: Fact,
}

#[derive(Default)]
pub(crate) struct LiteralFacts {
    ranks: Vec<Rank>,
    others: HashMap<(ProbeId, Literal), Fact>,
}

impl LiteralFacts {
    /// `sorted` is in order, and each probe's facts are consecutive numbers.
    pub(super) fn new(sorted: &[LiteralTest], probes: &mut IdVec<ProbeId, Probe>) -> LiteralFacts {
        let mut table = LiteralFacts::default();
        // Literals of different kinds lie far apart, so only one kind of each probe gets the bitmap.
        for tests in sorted.chunk_by(|a, b| a.probe == b.probe && a.literal.is_same_kind(b.literal)) {
            let ranks = &mut probes[tests[0].probe].ranks;
            let first_word = tests[0].literal.word();
            let words = tests[tests.len() - 1].literal.word() - first_word + 1;
            if ranks.words > 0 || words as usize > SPARSEST * tests.len() {
                table.others.extend(tests.iter().map(|test| ((test.probe, test.literal), test.fact)));
                ranks.has_others = true;
                continue;
            }
            *ranks = Ranks { first_word, words, start: u32::at(table.ranks.len()), ..*ranks };
            table.ranks.resize(table.ranks.len() + words as usize, Rank::default());
            for test in tests.iter().rev() {
                let rank = &mut table.ranks[(ranks.start + test.literal.word() - first_word) as usize];
                *rank = Rank { mask: rank.mask | test.literal.bit(), first: test.fact };
            }
        }
        table
    }

    #[inline(always)]
    pub fn get(&self, id: ProbeId, probe: &Probe, literal: Literal) -> Option<Fact> {
        match literal.word().wrapping_sub(probe.ranks.first_word) {
            word if word < probe.ranks.words => self.ranks[(probe.ranks.start + word) as usize].fact(literal),
            _ if probe.ranks.has_others => self.others.get(&(id, literal)).copied(),
            _ => None,
        }
    }

    pub(super) fn exact_probe(&self, probe: &Probe) -> ExactProbe {
        let facts = match probe.ranks {
            Ranks { words: 1, has_others: false, start, first_word } => Some((first_word, self.ranks[start as usize])),
            _ => None,
        };
        let (word, rank) = facts.unwrap_or((ExactProbe::MANY_WORDS, Rank::default()));
        ExactProbe { word, rank, anchor: probe.anchor }
    }
}

/// As much of an exact probe as it takes to find a literal's fact, if all its literals share one
/// word. Many such probes can test one value, so their size decides the number of cache misses.
#[derive(Clone, Copy)]
pub(crate) struct ExactProbe {
    /// The word that holds all its literals, or `MANY_WORDS`.
    word: u32,
    rank: Rank,
    pub anchor: Anchor,
}

impl ExactProbe {
    const MANY_WORDS: u32 = u32::MAX;

    #[inline(always)]
    pub fn fact(&self, program: &Program, id: ProbeId, literal: Literal) -> Option<Fact> {
        match self.word {
            ExactProbe::MANY_WORDS => program.values.facts.get(id, &program.probes[id], literal),
            word => self.rank.fact(literal).filter(|_| word == literal.word()),
        }
    }
}
