//! Boolean formulas over what is known of a frame, and a table that stores each once.

use super::ids::{CheckId, DeferredId, DerivedId, Fact, ProbeId};
use super::literals::Literal;
use crate::collections::{Groups, Id, IdVec, widened_hash};
use crate::xpath::Comparison;
use hashbrown::HashTable;
use std::hash::{BuildHasher, Hash};

/// A formula is a list of these in prefix order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Op {
    Fact(Fact),
    /// Some value on the probe, read as a number, compares so with the bound.
    Compares(ProbeId, Comparison, Bound),
    /// Some value on the probe is not this literal.
    Differs(ProbeId, Literal),
    /// The derived value, as a number, compares so with the bound. The comparison is none of equality.
    Computes(DerivedId, Comparison, Bound),
    Passes(CheckId),
    /// The deferred clause has held at some node below.
    Among(DeferredId),
    Not,
    /// The number counts the ops that follow and belong to the operands.
    All(u32),
    Any(u32),
}

/// A number that is kept as its bits, so that formulas can be hashed and sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Bound(u64);

impl Bound {
    pub fn new(number: f64) -> Bound {
        Bound(number.to_bits())
    }

    #[inline]
    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

impl Op {
    pub fn fact(self) -> Option<Fact> {
        if let Op::Fact(fact) = self { Some(fact) } else { None }
    }

    /// Whether asking it may compute a value or run a pattern.
    pub fn is_costly(self) -> bool {
        matches!(self, Op::Computes(..) | Op::Passes(_))
    }

    /// The length of the formula that `ops` start with.
    #[inline]
    pub fn length(ops: &[Op]) -> usize {
        match ops[0] {
            Op::Not => 1 + Op::length(&ops[1..]),
            Op::All(length) | Op::Any(length) => 1 + length as usize,
            _ => 1,
        }
    }

    /// The operands of the `All` or `Any` that `ops` start with.
    #[inline]
    pub fn operands(ops: &[Op]) -> impl Iterator<Item = &[Op]> {
        let mut rest = &ops[1..Op::length(ops)];
        std::iter::from_fn(move || {
            let operand;
            (operand, rest) = rest.split_at(if rest.is_empty() { None } else { Some(Op::length(rest)) }?);
            Some(operand)
        })
    }
}

/// Gives each distinct pair of a tag and a formula one id.
#[derive(Default)]
pub(super) struct Formulas<I, Tag> {
    formulas: Groups<I, Op>,
    tags: IdVec<I, Tag>,
    /// Each id's hash is kept beside it, so that growing the table reads no formulas.
    ids: HashTable<(u32, I)>,
    hasher: hashbrown::DefaultHashBuilder,
}

impl<I: Id, Tag: Copy + Eq + Hash> Formulas<I, Tag> {
    pub fn intern(&mut self, tag: Tag, formula: &[Op]) -> I {
        let hash = self.hasher.hash_one((tag, formula)) as u32;
        let is_same =
            |&(known, id): &(u32, I)| known == hash && self.tags[id] == tag && self.formulas.get(id) == formula;
        self.ids.find(widened_hash(hash), is_same).map(|known| known.1).unwrap_or_else(|| {
            let id = self.formulas.push(formula);
            self.tags.push(tag);
            self.ids.insert_unique(widened_hash(hash), (hash, id), |known| widened_hash(known.0));
            id
        })
    }

    /// The formulas and their tags.
    pub fn finish(self) -> (Groups<I, Op>, IdVec<I, Tag>) {
        (self.formulas, self.tags)
    }
}
