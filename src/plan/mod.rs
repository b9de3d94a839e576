//! From an XPath to a [`Condition`] that a single pass can decide.
//!
//! Where the XPath asks for more than a pass can know, the condition errs on the side of
//! matching. It is then the XPath's guard, and a second condition decides on the tree.

mod computed;
mod condition;
mod derived;
mod display;
mod inputs;
mod jumps;
mod lower;
mod monotone;
mod numbers;
mod upward;
mod values;

pub(crate) use condition::{Check, Condition, Hop, HopKind, Property, Test};
pub(crate) use derived::{Aggregate, Derived, Input, Recipe, Stage};
pub(crate) use display::written_path;

use crate::xpath::{Expr, Type};
use lower::{Lowering, Means};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PlanKind {
    Path,
    Twig,
    General,
}

pub(crate) struct Plan<'e> {
    /// On the document node.
    pub condition: Condition<'e>,
    /// The first thing that could not be streamed.
    pub obstacle: Option<String>,
    /// Where there is an obstacle: the exact condition for a pass over the tree, or why there is none.
    pub on_tree: Option<Result<Condition<'e>, Unshared>>,
}

/// What keeps an XPath from sharing any work on the tree.
pub(crate) struct Unshared(pub String);

impl<'e> Plan<'e> {
    pub fn of(expr: &'e Expr) -> Plan<'e> {
        let (condition, obstacle) = Lowering::lower(expr, Means::Pass, None);
        let exact = |means| match Lowering::lower(expr, means, None) {
            (condition, None) => Ok(condition),
            (_, Some(obstacle)) => Err(Unshared(obstacle)),
        };
        let on_tree = obstacle.is_some().then(|| exact(Means::Tree).or_else(|_| exact(Means::Jumps)));
        Plan { condition, obstacle, on_tree }
    }

    /// A condition that holds if the XPath does, with no tests but those of paths against literals.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn literal_guard(expr: &'e Expr) -> Condition<'e> {
        Lowering::lower(expr, Means::Literals, None).0
    }

    /// Such a condition with [`Condition::Selected`] where the XPath's nodes are, if it is exact.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn selection(expr: &'e Expr) -> Option<Condition<'e>> {
        let (condition, obstacle) = (expr.result() == Type::Nodes)
            .then(|| Lowering::lower(expr, Means::Literals, Some(Condition::Selected)))?;
        obstacle.is_none().then_some(condition)
    }

    pub fn kind(&self) -> PlanKind {
        match self.obstacle {
            Some(_) => PlanKind::General,
            None if self.condition.is_paths() => PlanKind::Path,
            None => PlanKind::Twig,
        }
    }
}

impl PlanKind {
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn name(self) -> &'static str {
        match self {
            PlanKind::Path => "path",
            PlanKind::Twig => "twig",
            PlanKind::General => "general",
        }
    }
}
