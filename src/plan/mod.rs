//! From an XPath to a [`Condition`] that a single pass can decide.
//!
//! Where the XPath asks for more than a pass can know, the condition errs on the side of
//! matching. It is then the XPath's guard, and a second condition decides on the tree.

mod computed;
mod condition;
mod derived;
mod display;
mod hints;
mod inputs;
mod jumps;
mod lower;
mod monotone;
mod normal;
mod numbers;
mod reduce;
mod template;
mod typed_inputs;
mod upward;
mod values;

pub(crate) use condition::{Check, Condition, Hop, HopKind, Property, Test};
pub(crate) use derived::{Aggregate, Derived, Input, Recipe, Stage};
pub(crate) use display::written_path;
pub(crate) use normal::normalized;
pub(crate) use reduce::Reduced;
pub(crate) use template::{Breadth, Constants, Instance, Range, Readings, Template, Verdict};
#[cfg(feature = "store")]
pub(crate) use {normal::normalized_without_lists, typed_inputs::reads_only_values, values::viewed};

use lower::{Lowering, Means};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PlanKind {
    Path,
    Twig,
    General,
}

/// What one program is to decide, on the document node.
pub(crate) struct Conditions<'e> {
    pub accepting: Condition<'e>,
    /// Where this holds and the other does not, a hazard has left the answer open.
    pub doubting: Option<Condition<'e>>,
    /// The derived values that have constants inside, and no hint.
    pub own_work: Vec<String>,
}

pub(crate) struct Plan<'e> {
    pub in_pass: Conditions<'e>,
    /// The first thing that could not be streamed. The pass then has only a guard to test.
    pub obstacle: Option<String>,
    /// Where there is an obstacle: the exact conditions for a pass over the tree, or why there are none.
    pub on_tree: Option<Result<Conditions<'e>, Unshared>>,
}

/// What keeps an XPath from sharing any work on the tree.
pub(crate) struct Unshared(pub String);

impl<'e> Conditions<'e> {
    /// The conditions, and the first obstacle if they are not exact.
    fn of(xpath: &'e Reduced<'e>, means: Means) -> (Conditions<'e>, Option<String>) {
        let (accepting, Lowering { obstacle, own_work, .. }) = Lowering::lower(xpath, &xpath.sure, means);
        let doubting = xpath.doubtful.as_ref().map(|doubtful| Lowering::lower(xpath, doubtful, means));
        let (doubting, other) = doubting.map(|(doubting, lowering)| (doubting, lowering.obstacle)).unzip();
        let doubting = doubting.filter(|doubting| !matches!(doubting, Condition::Constant(false)));
        (Conditions { accepting, doubting, own_work }, obstacle.or(other.flatten()))
    }

    /// One condition that holds if either does.
    pub fn either(self) -> Condition<'e> {
        Condition::any([self.accepting].into_iter().chain(self.doubting))
    }
}

impl<'e> Plan<'e> {
    pub fn of(xpath: &'e Reduced<'e>) -> Plan<'e> {
        let (in_pass, obstacle) = Conditions::of(xpath, Means::Pass);
        if obstacle.is_none() {
            return Plan { in_pass, obstacle, on_tree: None };
        }
        let exact = |means| match Conditions::of(xpath, means) {
            (conditions, None) => Ok(conditions),
            (_, Some(obstacle)) => Err(Unshared(obstacle)),
        };
        let in_pass = Conditions { accepting: in_pass.either(), doubting: None, own_work: Vec::new() };
        Plan { in_pass, obstacle, on_tree: Some(exact(Means::Tree).or_else(|_| exact(Means::Jumps))) }
    }

    pub fn kind(&self) -> PlanKind {
        match self.obstacle {
            Some(_) => PlanKind::General,
            None if self.in_pass.doubting.is_none() && self.in_pass.accepting.is_paths() => PlanKind::Path,
            None => PlanKind::Twig,
        }
    }
}

impl PlanKind {
    pub fn name(self) -> &'static str {
        match self {
            PlanKind::Path => "path",
            PlanKind::Twig => "twig",
            PlanKind::General => "general",
        }
    }
}
