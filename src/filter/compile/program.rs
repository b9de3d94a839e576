//! The compiled form: flat tables, indexed by small ids.

use super::groups::Groups;
use super::intervals::Intervals;
use super::literals::{ExactEdge, Ranks};
use super::nfa::{Anchor, Nfa};
use super::values::{IDENTITY, Literal, Values};
use crate::filter::plan::Property;
use crate::xpath::Comparison;

pub(crate) type Fact = u32;
pub(crate) type NodeId = u32;
pub(crate) type EdgeId = u32;

/// The fact that every frame has.
pub(crate) const ALWAYS: Fact = 0;

/// Some subscriptions or facts, as one word of the bitmap of all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bits {
    pub word: u32,
    pub mask: u32,
}

impl Bits {
    #[inline]
    pub fn of(index: u32) -> Bits {
        Bits { word: index / 32, mask: 1 << (index % 32) }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = u32> {
        let mut mask = self.mask;
        std::iter::from_fn(move || {
            let lowest = (mask != 0).then(|| self.word * 32 + mask.trailing_zeros());
            mask &= mask.wrapping_sub(1);
            lowest
        })
    }
}

/// An order to mark a fact on the frames that an anchor names.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub fact: Fact,
    pub anchor: Anchor,
}

/// A formula is a list of these in prefix order. A junction says how many more belong to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Op {
    Fact(Fact),
    /// Some value on the edge, as a number, compares so with the number that has these bits.
    Compares(EdgeId, Comparison, u64),
    /// Some value on the edge is not this literal.
    Differs(EdgeId, Literal),
    Not,
    All(u32),
    Any(u32),
}

impl Op {
    pub fn fact(self) -> Option<Fact> {
        if let Op::Fact(fact) = self { Some(fact) } else { None }
    }

    /// The length of the formula that `ops` start with.
    #[inline]
    pub fn span(ops: &[Op]) -> usize {
        match ops[0] {
            Op::Not => 1 + Op::span(&ops[1..]),
            Op::All(length) | Op::Any(length) => 1 + length as usize,
            _ => 1,
        }
    }

    /// The operands of the junction that `ops` start with.
    #[inline]
    pub fn operands(ops: &[Op]) -> impl Iterator<Item = &[Op]> {
        let mut rest = &ops[1..Op::span(ops)];
        std::iter::from_fn(move || {
            let operand;
            (operand, rest) = rest.split_at(if rest.is_empty() { None } else { Some(Op::span(rest)) }?);
            Some(operand)
        })
    }
}

/// What follows when a node holds.
#[derive(Clone, Copy)]
pub(crate) enum Output {
    Accept(Bits),
    Mark(Mark),
    /// Gives the element its position on the edge.
    Count(EdgeId),
}

/// A node that waits for a fact. Two more facts are at hand, which settle most cases.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watcher {
    pub also: [Fact; 2],
    pub then: Then,
}

/// So many may be read from the start of any fact's list, since spare ones follow the last.
pub(crate) const WATCHERS_AT_ONCE: usize = 4;

/// What is left to do for a node: a formula to ask, and what follows if it holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Due {
    /// Into [`Program::questions`].
    pub question: u32,
    pub then: Then,
}

/// A node's outputs. The commonest need no table.
pub(crate) enum Action {
    Accept(u32),
    MarkAt(Fact, u32),
    Fire(NodeId),
    /// First ask a question. The index is into [`Program::dues`].
    Ask(u32),
}

/// An [`Action`] in 32 bits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Then(u32);

impl Then {
    pub fn ask(due: u32) -> Then {
        Then(due << 2 | 3)
    }

    pub fn of(node: NodeId, outputs: &[Output]) -> Then {
        Then(match *outputs {
            [Output::Accept(bits)] => (bits.word * 32 + bits.mask.trailing_zeros()) << 2,
            [Output::Mark(Mark { fact: fact @ ..0x400_0000, anchor: Anchor::AtDepth(depth @ ..16) })] => {
                fact << 6 | depth << 2 | 1
            }
            _ => node << 2 | 2,
        })
    }

    /// Whether it is [`Action::Accept`], and if so of what. For code that must not branch.
    #[inline]
    pub fn as_accept(self) -> (bool, u32) {
        (self.0 & 3 == 0, self.0 >> 2)
    }

    #[inline]
    pub fn action(self) -> Action {
        match self.0 & 3 {
            0 => Action::Accept(self.0 >> 2),
            1 => Action::MarkAt(self.0 >> 6, self.0 >> 2 & 15),
            2 => Action::Fire(self.0 >> 2),
            _ => Action::Ask(self.0 >> 2),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    Every(Property),
    /// The value of the first node on the path, for each anchor.
    FirstValue,
    /// The position among all nodes on the state that have the same parent.
    Position,
    /// The position among those at which the node holds.
    PositionAmong(NodeId),
}

/// A linear path on which values are tested. All tests on it are one lookup of each kind.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub anchor: Anchor,
    pub source: Source,
    pub view: u32,
    /// The `literal_bit` of each string and number that it compares with.
    pub literal_bits: u32,
    pub ranks: Ranks,
    pub kinds: u16,
    /// Whether it leads from an element to one of its own attributes.
    pub is_own_attribute: bool,
    /// Whether it starts and ends at one node.
    pub is_on_itself: bool,
}

impl Edge {
    pub const STRINGS: u16 = 1;
    pub const NUMBERS: u16 = 1 << 1;
    pub const PREFIXES: u16 = 1 << 2;
    pub const SUFFIXES: u16 = 1 << 3;
    pub const KEYWORDS: u16 = 1 << 4;
    /// Patterns that run only once one of their keywords is found.
    pub const GATED_PATTERNS: u16 = 1 << 5;
    pub const PATTERN_SETS: u16 = 1 << 6;
    /// Tests that are asked of a summary of the values, instead of being marked.
    pub const NUMBER_SUMMARY: u16 = 1 << 7;
    pub const STRING_SUMMARY: u16 = 1 << 8;

    /// Whether a value matters only if it equals one of the edge's literals as it is.
    #[inline]
    pub fn is_exact(&self) -> bool {
        self.view == IDENTITY && !self.has(!(Edge::STRINGS | Edge::NUMBERS))
    }

    #[inline]
    pub fn has(&self, kinds: u16) -> bool {
        self.kinds & kinds != 0
    }
}

pub(crate) struct Program {
    pub nfa: Nfa,
    pub subscription_count: usize,
    /// By NFA state: the subscriptions that match as soon as it is reached.
    pub accepts: Groups<Bits>,
    /// By NFA state: the facts that reaching it establishes.
    pub marks: Groups<Mark>,
    /// By NFA state: the edges that end there.
    pub edges_at: Groups<EdgeId>,
    /// By NFA state: the nodes that can hold though nothing wakes them, such as `not(a)`.
    pub polled: Groups<Due>,
    pub edges: Vec<Edge>,
    /// By edge.
    pub exact_edges: Vec<ExactEdge>,
    pub values: Values,
    /// The distinct formulas that remain once nodes are woken. Few, since they leave out the
    /// selective facts.
    pub questions: Groups<Op>,
    pub dues: Vec<Due>,
    /// By node.
    pub outputs: Groups<Output>,
    /// By fact.
    pub watchers: Groups<Watcher>,
    /// A bit for each fact that has watchers.
    pub watched: Vec<u32>,
    /// By fact: the nodes that it arms. And a bit for each fact that arms any.
    pub arms: Groups<Watcher>,
    pub gates: Vec<u32>,
    /// Beside the arms: the place at which each waits. There is one for each NFA state with arms.
    pub arm_places: Vec<u32>,
    /// By NFA state.
    pub places: Groups<u32>,
    pub place_count: usize,
    /// By edge: the nodes that wait for a number in some range, or for any value.
    pub intervals: Intervals,
}
