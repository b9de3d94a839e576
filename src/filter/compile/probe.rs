//! Probes: the paths on which values are tested.

use super::ids::{ClauseId, DerivedId, Fact, TallyId, TemplateId, ViewId};
use super::literals::Ranks;
use super::nfa::Anchor;
use crate::plan::Property;
use std::ops::{BitAnd, BitOr, BitOrAssign};

/// What a probe reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Probed {
    Every(Property),
    /// The value of the first node on the path, for each anchor.
    FirstValue,
    /// The position among all nodes on the state that have the same parent.
    Position,
    /// The position among those at which the clause holds.
    PositionAmong(ClauseId),
    Derived(DerivedId),
    /// The derived value at every node on the path, for a summary.
    EveryDerived(DerivedId),
    /// Which instances of a template may hold.
    Instances(TemplateId),
}

/// A linear path on which values are tested. However many tests it has, a value costs one lookup
/// for each kind of test.
#[derive(Clone, Copy)]
pub(crate) struct Probe {
    pub anchor: Anchor,
    pub source: Probed,
    pub view: ViewId,
    /// The union of its literals' [`bit`](super::Literal::bit)s.
    pub literal_bits: u32,
    pub ranks: Ranks,
    pub tests: Tests,
    /// If it has a summary: the fact that the summary has a value, or `ALWAYS` if no clause waits for that.
    pub has_value: Fact,
    /// If its one test is one of [`Tests::TALLIES`]: the tally that it feeds.
    pub tally: TallyId,
    /// Whether it leads from an element to one of its own attributes.
    pub is_own_attribute: bool,
    /// Whether it starts and ends at one node.
    pub is_on_itself: bool,
}

impl Probe {
    /// Whether a value matters only if, untransformed, it equals one of the probe's literals.
    #[inline]
    pub fn is_exact(&self) -> bool {
        self.view == ViewId::IDENTITY && self.tests.without(Tests::STRINGS | Tests::NUMBERS).is_empty()
    }
}

/// A set of kinds of test.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tests(u16);

impl Tests {
    pub const NONE: Tests = Tests(0);
    pub const ALL: Tests = Tests(u16::MAX);
    pub const STRINGS: Tests = Tests(1);
    pub const NUMBERS: Tests = Tests(1 << 1);
    pub const PREFIXES: Tests = Tests(1 << 2);
    pub const SUFFIXES: Tests = Tests(1 << 3);
    pub const KEYWORDS: Tests = Tests(1 << 4);
    /// Some of the keywords have spaces in them.
    pub const PHRASES: Tests = Tests(1 << 5);
    /// Patterns that have no keywords.
    pub const PATTERN_SETS: Tests = Tests(1 << 6);
    /// Terms of `words()`.
    pub const WORDS: Tests = Tests(1 << 12);
    /// Ranges and `!=` mark no facts. They are asked of a summary of the values that a frame has seen.
    pub const NUMBER_SUMMARY: Tests = Tests(1 << 7);
    pub const STRING_SUMMARY: Tests = Tests(1 << 8);
    pub const SUMMARIES: Tests = Tests(Tests::NUMBER_SUMMARY.0 | Tests::STRING_SUMMARY.0);
    /// These test nothing. They hand the value to a tally: whole, as a number, or as its length.
    pub const TEXT_TALLY: Tests = Tests(1 << 9);
    pub const NUMBER_TALLY: Tests = Tests(1 << 10);
    pub const LENGTH_TALLY: Tests = Tests(1 << 11);
    pub const TALLIES: Tests = Tests(Tests::TEXT_TALLY.0 | Tests::NUMBER_TALLY.0 | Tests::LENGTH_TALLY.0);

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn has_any(self, others: Tests) -> bool {
        self.0 & others.0 != 0
    }

    #[inline(always)]
    pub fn without(self, others: Tests) -> Tests {
        Tests(self.0 & !others.0)
    }
}

impl BitOr for Tests {
    type Output = Tests;

    #[inline(always)]
    fn bitor(self, other: Tests) -> Tests {
        Tests(self.0 | other.0)
    }
}

impl BitOrAssign for Tests {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Tests) {
        self.0 |= other.0;
    }
}

impl BitAnd for Tests {
    type Output = Tests;

    #[inline(always)]
    fn bitand(self, other: Tests) -> Tests {
        Tests(self.0 & other.0)
    }
}
