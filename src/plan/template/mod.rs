//! Tests as data: a *template*, and the constants that one subscription fills it with.
//!
//! `(lat - 48.1) * (lat - 48.1) < 2` cannot be split into a shared value and a bound. But all such tests have one
//! template, `square(lat - P) < P`, and an index over their constants finds the few *instances* that may hold at a
//! node. Only for those is the test itself computed, so an instance need only never be false where its test is true.

mod lifting;
mod ranges;
#[cfg(test)]
mod tests;

pub(crate) use ranges::{Range, Readings, Verdict};

use super::condition::Condition;
use super::derived::Derived;
use crate::xpath::Comparison;
use std::rc::Rc;

/// A formula has at most this many terms.
const MOST_TERMS: usize = 128;

/// One operation of a formula. Its operands stand before it. A truth is 1 or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Term {
    /// The next of the numbers that the document gives.
    Input,
    /// The next of the instance's constants.
    Parameter,
    /// A truth that the template does not know.
    Unknown,
    Add,
    Subtract,
    Multiply,
    Divide,
    Square,
    Negate,
    Abs,
    Floor,
    Ceiling,
    Round,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Asin,
    Acos,
    Atan,
    Atan2,
    Min,
    Max,
    /// Seconds that have come from arithmetic on times. That may overflow, and for a date it drops the hours.
    Seconds {
        is_date: bool,
    },
    /// The whole days in so many seconds.
    Days,
    Distance,
    /// Whether one of the document's shapes covers the point.
    Covers,
    Compare(Comparison),
    And,
    Or,
    Not,
    If,
}

impl Term {
    fn arity(self) -> usize {
        use Term::*;
        match self {
            Input | Parameter | Unknown => 0,
            Add | Subtract | Multiply | Divide | Atan2 | Min | Max | Covers | Compare(_) | And | Or => 2,
            If => 3,
            Distance => 4,
            _ => 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Template {
    /// With `is_typed` it stands for a test of XPath 3.1, which has decimals, and raises errors.
    Formula { terms: Vec<Term>, is_typed: bool },
    /// The document's text is a part of the instance's, and begins with `opening`. With `is_start` it is its start.
    Part { opening: Box<str>, is_start: bool },
}

/// A guess at how many of a template's instances hold at one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Breadth {
    /// They ask about an error.
    Hazard,
    /// Each holds near some point.
    Narrow,
    /// Each holds on one side of some bound.
    Wide,
}

/// What fills a template in.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Constants {
    pub numbers: Vec<f64>,
    pub text: Box<str>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Instance<'e> {
    pub template: Template,
    pub breadth: Breadth,
    pub numbers: Vec<Rc<Derived<'e>>>,
    /// The document's shapes, or the text that is looked for.
    pub text: Option<Rc<Derived<'e>>>,
    pub constants: Constants,
}

impl<'e> Instance<'e> {
    pub fn inputs(&self) -> impl Iterator<Item = &Rc<Derived<'e>>> {
        self.numbers.iter().chain(&self.text)
    }

    /// Makes it hold only where `other` does too. False if the two cannot be one.
    fn narrow(&mut self, other: &Instance<'e>) -> bool {
        let (Template::Formula { terms, is_typed }, Template::Formula { terms: more, is_typed: is_other_typed }) =
            (&mut self.template, &other.template)
        else {
            return false;
        };
        if terms.len() + more.len() >= MOST_TERMS || other.text.is_some() || self.breadth == Breadth::Hazard {
            return false;
        }
        terms.extend(more.iter().chain(&[Term::And]));
        *is_typed |= is_other_typed;
        self.numbers.extend(other.numbers.iter().cloned());
        self.constants.numbers.extend(&other.constants.numbers);
        self.breadth = other.breadth.min(Breadth::Narrow);
        true
    }
}

impl<'e> Condition<'e> {
    /// Makes one instance of those in a conjunction. Two that each hold on a half may together hold almost nowhere.
    pub(super) fn with_instances_joined(mut self) -> Condition<'e> {
        if let Condition::All(parts) = &mut self
            && let Some(first) = parts.iter().position(|part| matches!(part, Condition::Instance(_)))
            && let Condition::Instance(mut joined) = parts.remove(first)
        {
            parts.retain(|part| !matches!(part, Condition::Instance(other) if Rc::make_mut(&mut joined).narrow(other)));
            parts.insert(first, Condition::Instance(joined));
        }
        self
    }
}

impl Template {
    /// For each parameter, whether it is a bound or a factor. The others are centres, which say where an instance holds.
    pub fn extents(&self) -> Vec<bool> {
        let Template::Formula { terms, .. } = self else { return Vec::new() };
        // For each operand that waits for its operation, the parameter that it is.
        let (mut extents, mut operands) = (Vec::new(), Vec::<Option<usize>>::new());
        for &term in terms {
            let is_for_extents = matches!(term, Term::Compare(_) | Term::Multiply | Term::Divide);
            operands.drain(operands.len() - term.arity()..).flatten().for_each(|at| extents[at] = is_for_extents);
            operands.push((term == Term::Parameter).then_some(extents.len()));
            extents.extend((term == Term::Parameter).then_some(false));
        }
        // With fewer centres than a place has, the factors say where it is.
        let has_centres = extents.iter().filter(|&&is_extent| !is_extent).count() >= 2;
        let bounds = (0..terms.len()).filter(|&at| terms[at] == Term::Parameter);
        let bounds = bounds.map(|at| matches!(terms.get(at + 1), Some(Term::Compare(_))));
        if has_centres { extents } else { bounds.collect() }
    }

    /// Near 1, where distances use it, `acos` magnifies the slack of a box so much that few boxes can be skipped.
    pub fn prunes_poorly(&self) -> bool {
        matches!(self, Template::Formula { terms, .. } if terms.contains(&Term::Acos))
    }
}
