//! What users are told about an XPath: its plan, and how it fares on a document.

use crate::Limits;
use crate::plan::{Condition, Plan, PlanKind};
use crate::tree::{EvaluationError, Evaluator, Tree, trace};
use crate::xpath::Expr;
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Explanation {
    pub plan: &'static str,
    pub cost: &'static str,
    /// What the shared automaton decides: the XPath as rewritten, or its guard.
    pub streamed: String,
    pub obstacle: Option<String>,
}

impl Explanation {
    pub fn of(expr: &Expr) -> Explanation {
        let plan = Plan::of(expr);
        let cost = match plan.kind() {
            PlanKind::Path => "The shared lazy DFA decides it alone.",
            PlanKind::Twig => {
                "It is decided in the same pass as all others, through shared sub-twigs and value indexes."
            }
            PlanKind::General if plan.condition == Condition::ALWAYS => {
                "It has no guard, so it runs on the tree of every document."
            }
            PlanKind::General => "It runs on the tree of each document that matches its guard.",
        };
        Explanation { plan: plan.kind().name(), cost, streamed: plan.condition.to_string(), obstacle: plan.obstacle }
    }
}

#[derive(Serialize)]
pub(crate) struct Stage {
    /// The XPath up to a step or a predicate.
    pub path: String,
    pub nodes: usize,
}

#[derive(Serialize)]
pub(crate) struct Trial {
    #[serde(rename = "matches")]
    pub is_match: bool,
    pub stages: Vec<Stage>,
    pub hint: Option<String>,
}

impl Trial {
    pub fn of(xpath: &str, expr: &Expr, tree: &Tree, limits: &Limits) -> Result<Trial, EvaluationError> {
        const MOST_STAGES: usize = 200;
        let is_match = Evaluator::new(tree, limits).evaluate(expr)?.is_true();
        let trace = trace(tree, expr, limits)?;
        let last = trace.stages[trace.stages.len().saturating_sub(MOST_STAGES)..].iter();
        let more =
            |end: usize| if matches!(expr, Expr::Path(_)) || xpath[end..].trim().is_empty() { "" } else { " …" };
        let stages =
            last.map(|&(end, nodes)| Stage { path: format!("{}{}", &xpath[..end], more(end)), nodes }).collect();
        let operand = || {
            let Expr::Chain(first, _) = expr else { return None };
            let mut evaluator = Evaluator::new(tree, limits);
            let values =
                evaluator.evaluate(first).and_then(|value| evaluator.selected(value, crate::Select::Text)).ok()?;
            Some(format!("the first operand is {:.80}", values.first()?))
        };
        Ok(Trial { is_match, stages, hint: if is_match { None } else { trace.hint.or_else(operand) } })
    }
}
