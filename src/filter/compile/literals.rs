//! From an edge and a literal to the fact that stands for the two.
//!
//! An edge's facts are numbered in the order of their literals. Where those lie close together, a
//! bitmap and a count of the bits before give the fact, at a fraction of a hash table's size.

use super::nfa::Anchor;
use super::program::{Edge, EdgeId, Fact, Program};
use super::values::{Literal, literal_bit};
use hashbrown::HashMap;

/// A bitmap may have this many words for each literal in it.
const SPARSEST: usize = 3;

/// Which of 32 neighbouring literals an edge has, and the first one's fact.
#[derive(Clone, Copy, Default)]
struct Rank {
    mask: u32,
    first: Fact,
}

impl Rank {
    #[inline(always)]
    pub fn fact(self, literal: Literal) -> Option<Fact> {
        let bit = literal_bit(literal);
        (self.mask & bit != 0).then(|| self.first + (self.mask & (bit - 1)).count_ones())
    }
}

/// Where an edge's bitmap is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ranks {
    first_word: u32,
    words: u32,
    start: u32,
    /// Whether some of its literals are in the hash table instead.
    has_others: bool,
}

#[derive(Default)]
pub(crate) struct LiteralFacts {
    ranks: Vec<Rank>,
    others: HashMap<(EdgeId, Literal), Fact>,
}

impl LiteralFacts {
    /// `sorted` is in order, and each edge's facts are consecutive.
    pub(super) fn new(sorted: &[((EdgeId, Literal), Fact)], edges: &mut [Edge]) -> LiteralFacts {
        let mut table = LiteralFacts::default();
        for of_edge in sorted.chunk_by(|a, b| a.0.0 == b.0.0) {
            let ranks = &mut edges[of_edge[0].0.0 as usize].ranks;
            // Literals of different kinds lie far apart, and only one kind gets the bitmap.
            for run in of_edge.chunk_by(|a, b| super::values::is_same_kind(a.0.1, b.0.1)) {
                let first_word = run[0].0.1 / 32;
                let words = run[run.len() - 1].0.1 / 32 - first_word + 1;
                if ranks.words > 0 || words as usize > SPARSEST * run.len() {
                    table.others.extend(run.iter().copied());
                    ranks.has_others = true;
                    continue;
                }
                *ranks = Ranks { first_word, words, start: table.ranks.len() as u32, ..*ranks };
                table.ranks.resize(table.ranks.len() + words as usize, Rank::default());
                for &((_, literal), fact) in run.iter().rev() {
                    let rank = &mut table.ranks[(ranks.start + literal / 32 - first_word) as usize];
                    *rank = Rank { mask: rank.mask | 1 << (literal % 32), first: fact };
                }
            }
        }
        table
    }

    #[inline(always)]
    pub fn get(&self, id: EdgeId, edge: &Edge, literal: Literal) -> Option<Fact> {
        match (literal / 32).wrapping_sub(edge.ranks.first_word) {
            word if word < edge.ranks.words => self.ranks[(edge.ranks.start + word) as usize].fact(literal),
            _ if edge.ranks.has_others => self.others.get(&(id, literal)).copied(),
            _ => None,
        }
    }

    pub(super) fn exact_edge(&self, id: EdgeId, edge: &Edge) -> ExactEdge {
        let (rank, word) = match edge.ranks {
            Ranks { words: 1, has_others: false, start, first_word } => (self.ranks[start as usize], first_word),
            _ => (Rank { mask: edge.literal_bits, first: id }, ExactEdge::MANY_WORDS),
        };
        ExactEdge { rank, word, anchor: edge.anchor }
    }
}

/// Enough of an edge that only compares with literals to dismiss most values, and to settle the
/// rest if it has few literals. Many such edges can test one value.
#[derive(Clone, Copy)]
pub(crate) struct ExactEdge {
    /// If the literals are all in `word`, their facts. Else their bits, and the edge's id as `first`.
    rank: Rank,
    word: u32,
    pub anchor: Anchor,
}

impl ExactEdge {
    const MANY_WORDS: u32 = u32::MAX;

    /// The `literal_bit` of each of its literals.
    pub fn literal_bits(&self) -> u32 {
        self.rank.mask
    }

    #[inline(always)]
    pub fn fact(&self, program: &Program, literal: Literal) -> Option<Fact> {
        match self.word {
            ExactEdge::MANY_WORDS => {
                program.values.facts.get(self.rank.first, &program.edges[self.rank.first as usize], literal)
            }
            word => self.rank.fact(literal).filter(|_| word == literal / 32),
        }
    }
}
