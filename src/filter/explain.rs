//! What users are told about an XPath: its plan, and how it fares on a document.

use crate::Limits;
use crate::plan::{Check, Condition, Conditions, Plan, PlanKind, Reduced, Unshared, normalized};
use crate::tree::{EvaluationError, Evaluator, Tree, forget_the_time, trace};
use crate::xpath::{Expr, Parsed, Warning, XPathVersion, quoted};
use serde::Serialize;
use std::fmt;

#[derive(Serialize)]
pub(crate) struct PlanSummary {
    pub plan: &'static str,
    pub cost: &'static str,
    /// What the shared automaton decides: the XPath as rewritten, or its guard.
    pub streamed: String,
    pub obstacle: Option<String>,
    /// What is computed once for all subscriptions that have it on the same path.
    pub shared: Vec<String>,
    /// What is done for this subscription alone.
    pub alone: Vec<String>,
    /// Where this holds, XPath 3.1 may raise an error, which the pass leaves to the evaluator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub doubt: Option<String>,
    pub warnings: Vec<Warning>,
}

impl PlanSummary {
    pub fn of(parsed: &Parsed, version: XPathVersion, limits: &Limits) -> PlanSummary {
        let expr = normalized(parsed.expr.clone(), limits);
        let reduced = Reduced::of(&expr, version);
        let plan = Plan::of(&reduced);
        let cost = match plan.kind() {
            PlanKind::Path => "The shared lazy DFA decides it alone.",
            PlanKind::Twig => {
                "It is decided in the same pass as all others, through shared sub-twigs and value indexes."
            }
            PlanKind::General if plan.in_pass.accepting == Condition::ALWAYS => {
                "It has no guard, so it runs on the tree of every document."
            }
            PlanKind::General => "It runs on the tree of each document that matches its guard.",
        };
        let mut summary = PlanSummary {
            plan: plan.kind().name(),
            cost,
            streamed: plan.in_pass.accepting.to_string(),
            doubt: plan.in_pass.doubting.as_ref().map(Condition::to_string),
            warnings: parsed.warnings.clone(),
            obstacle: plan.obstacle,
            shared: Vec::new(),
            alone: Vec::new(),
        };
        match &plan.on_tree {
            None => summary.note_all(&plan.in_pass),
            Some(Ok(on_tree)) => summary.note_all(on_tree),
            Some(Err(Unshared(cause))) => summary.alone.push(format!("the whole XPath, because of {cause}")),
        }
        summary
    }

    fn note_all(&mut self, conditions: &Conditions<'_>) {
        self.note_work(&conditions.accepting, &conditions.own_work);
        if conditions.accepting.is_polled() {
            self.alone
                .push("its predicate, at every node that it is about, since only what a node has can wake it".into());
        }
    }

    fn note_work(&mut self, condition: &Condition<'_>, own_work: &[String]) {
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
                let computed = format!("{}, computed {place}", derived.text);
                match own_work.iter().take(MOST_NOTES).any(|own| *own == derived.text) {
                    true => note(&mut self.alone, computed + " for each different choice of its constants"),
                    false if derived.is_hinted.get() => {
                        note(&mut self.shared, computed + " where an index finds its constants")
                    }
                    false => note(&mut self.shared, computed),
                }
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
        condition.inner().for_each(|inner| self.note_work(inner, own_work));
    }
}

impl fmt::Display for PlanSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "plan: {}\n      {}", self.plan, self.cost)?;
        writeln!(f, "{}: {}", if self.obstacle.is_some() { "guard" } else { "runs as" }, self.streamed)?;
        self.doubt.iter().try_for_each(|doubt| writeln!(f, "in doubt if: {doubt}"))?;
        self.obstacle.iter().try_for_each(|obstacle| writeln!(f, "needs the tree for: {obstacle}"))?;
        self.shared.iter().try_for_each(|work| writeln!(f, "shared: {work}"))?;
        self.alone.iter().try_for_each(|work| writeln!(f, "alone: {work}"))
    }
}

fn pattern_note(source: &str, needs: &[Vec<String>]) -> String {
    let literal = |literal: &String| quoted(literal.trim_matches(char::is_control));
    let choices: Vec<_> =
        needs.iter().map(|choice| choice.iter().map(literal).collect::<Vec<_>>().join(" or ")).collect();
    format!("the pattern {}, on values that hold {}", quoted(source), choices.join(", and "))
}

#[derive(Debug, Serialize)]
pub(crate) struct Stage {
    /// The XPath up to a step or a predicate.
    pub path: String,
    pub nodes: usize,
}

/// How an XPath fares on one document. It displays as `twigcast explain` prints it.
#[derive(Debug, Serialize)]
pub struct Trial {
    #[serde(rename = "matches")]
    pub(crate) is_match: bool,
    pub(crate) stages: Vec<Stage>,
    pub(crate) hint: Option<String>,
    /// The dynamic error that it raises.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.described("the document"))
    }
}

impl Trial {
    /// Whether the document matches.
    pub fn is_match(&self) -> bool {
        self.is_match
    }

    /// The XPath up to each of its last 200 steps and predicates, with how many nodes are left there.
    pub fn stages(&self) -> impl Iterator<Item = (&str, usize)> {
        self.stages.iter().map(|stage| (&*stage.path, stage.nodes))
    }

    /// The likely reason why the document does not match.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    /// The dynamic error that the XPath raises, or the limit that it reaches.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub(crate) fn described(&self, document: &str) -> String {
        let mut lines = vec![format!("{:>9}  after", "nodes")];
        for (path, nodes) in self.stages() {
            lines.push(format!(
                "{nodes:>9}  {path}{}",
                if nodes == 0 && !self.is_match { "   <- stops here" } else { "" }
            ));
        }
        lines.push(format!("\n{document} {}", if self.is_match { "matches" } else { "does not match" }));
        lines.extend(self.error().map(|error| format!("error: {error}")));
        lines.extend(self.hint().map(|hint| format!("hint: {hint}")));
        lines.join("\n") + "\n"
    }

    pub(crate) fn of(xpath: &str, parsed: &Parsed, tree: &Tree, limits: &Limits) -> Result<Trial, EvaluationError> {
        const MOST_STAGES: usize = 200;
        let expr = &parsed.expr;
        forget_the_time();
        let (is_match, error) = match Evaluator::new(tree, limits).is_match(expr) {
            Err(EvaluationError::Raised(error)) => (false, Some(error.to_string())),
            verdict => (verdict?, None),
        };
        let trace = trace(tree, expr, limits)?;
        let last = trace.stages[trace.stages.len().saturating_sub(MOST_STAGES)..].iter();
        let is_whole = |end: usize| xpath[end..].trim().is_empty();
        let more = |end: usize| if matches!(expr, Expr::Path(_)) || is_whole(end) { "" } else { " …" };
        let mut stages: Vec<_> =
            last.map(|&(end, nodes)| Stage { path: format!("{}{}", &xpath[..end], more(end)), nodes }).collect();
        // A row that shows the whole union must count the whole union, and not only its last path.
        if let (Expr::Union(_), Ok(all)) = (expr, Evaluator::new(tree, limits).evaluate(expr)) {
            stages.pop_if(|stage| stage.path.trim() == xpath.trim());
            stages.push(Stage { path: xpath.trim_end().into(), nodes: all.len() });
        }
        let operand = || {
            let Expr::Chain(first, _) = expr else { return None };
            let mut evaluator = Evaluator::new(tree, limits);
            let values =
                evaluator.evaluate(first).and_then(|value| evaluator.selected(value, crate::Select::Text)).ok()?;
            Some(format!("the first operand is {:.80}", values.first()?))
        };
        let never_holds = parsed.warnings.iter().find(|warning| warning.never_holds() && !trace.has_missed_a_name);
        let hint = never_holds.map(|warning| warning.message().to_owned()).or(trace.hint).or_else(operand);
        Ok(Trial { is_match, stages, hint: hint.filter(|_| !is_match && error.is_none()), error })
    }
}
