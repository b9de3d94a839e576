//! From an XPath to a [`Condition`] that a single pass can decide.
//!
//! Where the XPath asks for more than a pass can know, the condition errs on the side of
//! matching. It is then the XPath's guard, and the general evaluator has the last word.

mod condition;
mod display;
mod lower;
mod upward;
mod values;

pub(crate) use condition::{Check, Condition, Hop, HopKind, Property, Test};
pub(crate) use display::written_path;

use crate::xpath::{Expr, Type};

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
}

impl<'e> Plan<'e> {
    pub fn of(expr: &'e Expr) -> Plan<'e> {
        lower::Lowering::plan(expr, None)
    }

    /// The condition with [`Condition::Selected`] where the XPath's nodes are, if it is exact.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn selection(expr: &'e Expr) -> Option<Condition<'e>> {
        let plan = (expr.result() == Type::Nodes).then(|| lower::Lowering::plan(expr, Some(Condition::Selected)))?;
        plan.obstacle.is_none().then_some(plan.condition)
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
