//! What users are told about an XPath: its plan, and how it fares on a document.

use crate::Limits;
use crate::plan::{Check, Condition, Plan, PlanKind, Unshared};
use crate::tree::{EvaluationError, Evaluator, Tree, trace};
use crate::xpath::{Expr, quoted};
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Explanation {
    pub plan: &'static str,
    pub cost: &'static str,
    /// What the shared automaton decides: the XPath as rewritten, or its guard.
    pub streamed: String,
    pub obstacle: Option<String>,
    /// What is computed once for all subscriptions that have it on the same path.
    pub shared: Vec<String>,
    /// What is done for this subscription alone.
    pub alone: Vec<String>,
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
        let mut explanation = Explanation {
            plan: plan.kind().name(),
            cost,
            streamed: plan.condition.to_string(),
            obstacle: plan.obstacle,
            shared: Vec::new(),
            alone: Vec::new(),
        };
        match &plan.on_tree {
            None => explanation.note_work(&plan.condition),
            Some(Ok(on_tree)) => explanation.note_work(on_tree),
            Some(Err(Unshared(cause))) => explanation.alone.push(format!("the whole XPath, because of {cause}")),
        }
        explanation
    }

    fn note_work(&mut self, condition: &Condition<'_>) {
        /// An XPath with more parts than this is not explained any better by listing them.
        const MOST_NOTES: usize = 40;
        let note = |notes: &mut Vec<String>, note: String| {
            if notes.len() < MOST_NOTES && !notes.contains(&note) {
                notes.push(note);
            }
        };
        match condition {
            Condition::Jump(jump, _) => note(&mut self.shared, format!("the nodes of {}, found on the tree", jump.0)),
            Condition::Computed(derived, check) => {
                let place = if derived.inputs.is_some() { "in the pass" } else { "on the tree" };
                note(&mut self.shared, format!("{}, computed {place}", derived.text));
                if let Check::Matches(pattern) = check {
                    match &pattern.needs()[..] {
                        [] => note(
                            &mut self.shared,
                            format!("a set of patterns without literals, for {}", quoted(pattern.source())),
                        ),
                        needs => note(&mut self.alone, pattern_note(pattern.source(), needs)),
                    }
                }
            }
            _ => {}
        }
        condition.inner().for_each(|inner| self.note_work(inner));
    }
}

fn pattern_note(source: &str, needs: &[Vec<String>]) -> String {
    let literal = |literal: &String| quoted(literal.trim_matches(char::is_control));
    let choices: Vec<_> =
        needs.iter().map(|choice| choice.iter().map(literal).collect::<Vec<_>>().join(" or ")).collect();
    format!("the pattern {}, on values that hold {}", quoted(source), choices.join(", and "))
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
