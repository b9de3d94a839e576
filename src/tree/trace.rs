//! Following a path step by step, to show where it stops matching and why.

use super::document::{Kind, Node, Tree};
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator};
use crate::Limits;
use crate::xpath::atomic::parse_double;
use crate::xpath::strings::shortened;
use crate::xpath::{Axis, Expr, Move, NodeTest, Path, Start, parse_number};
use std::collections::BTreeSet;

const MOST_EXAMPLES: usize = 8;

#[derive(Debug, Default)]
pub(crate) struct Trace {
    /// For each step and predicate: where it ends in the XPath, and the nodes left after it.
    pub stages: Vec<(usize, usize)>,
    /// Why a stage left no node, where that can be said.
    pub hint: Option<String>,
    /// Whether the hint is that the document lacks a name.
    pub has_missed_a_name: bool,
}

/// Traces each path that the expression is made of.
pub(crate) fn trace(tree: &Tree, expr: &Expr, limits: &Limits) -> Evaluated<Trace> {
    let mut trace = Trace::default();
    match trace.follow(&mut Evaluator::new(tree, limits), expr, &[Node::ROOT], true) {
        // The stages up to a dynamic error show where it arises.
        Ok(()) | Err(EvaluationError::Raised(_)) => Ok(trace),
        Err(limit) => Err(limit),
    }
}

impl Trace {
    fn follow<'t>(
        &mut self,
        evaluator: &mut Evaluator<'t>,
        expr: &'t Expr,
        from: &[Node],
        is_outermost: bool,
    ) -> Evaluated<()> {
        if let Expr::And(parts) = expr
            && !is_outermost
            && !expr.uses_position()
        {
            return self.follow_the_false(evaluator, parts, from);
        }
        let follow = |part| self.follow(evaluator, part, from, is_outermost);
        match expr {
            Expr::Path(path) => self.follow_path(evaluator, path, from, is_outermost),
            _ => expr.operands().into_iter().filter(|part| !part.has_free_variables()).try_for_each(follow),
        }
    }

    /// Follows the first part of a conjunction that holds at none of the nodes.
    fn follow_the_false<'t>(
        &mut self,
        evaluator: &mut Evaluator<'t>,
        parts: &'t [Expr],
        from: &[Node],
    ) -> Evaluated<()> {
        let is_first = self.hint.is_none();
        for part in parts.iter().filter(|part| !part.has_free_variables()) {
            let mut verdicts = from.iter().map(|&node| evaluator.truth(part, Context::at(node)));
            if verdicts.find(|verdict| *verdict != Ok(false)).transpose()?.is_none() {
                self.follow(evaluator, part, from, false)?;
                if is_first {
                    let why = self.hint.take().map(|why| format!("; {why}")).unwrap_or_default();
                    self.hint = Some(format!("{:.200} is false{why}", part.to_string()));
                }
                return Ok(());
            }
        }
        self.hint
            .get_or_insert_with(|| "each part of the predicate holds for some node, but no node has them all".into());
        Ok(())
    }

    fn follow_path<'t>(
        &mut self,
        evaluator: &mut Evaluator<'t>,
        path: &'t Path,
        from: &[Node],
        is_outermost: bool,
    ) -> Evaluated<()> {
        if let Start::Filtered(inner, _) = &path.start {
            self.follow(evaluator, inner, from, is_outermost)?;
        }
        let mut nodes = Vec::new();
        for &node in if matches!(path.start, Start::Root) { &[Node::ROOT] } else { from } {
            nodes.extend(evaluator.start(&path.start, Context { node, position: 1, size: 1 })?);
        }
        nodes = evaluator.in_order(nodes)?;
        if nodes.is_empty() && self.hint.is_none() && matches!(path.start, Start::Filtered(..)) {
            self.hint = Some("no node of the expression in parentheses passes the predicates after it".into());
        }
        for step in &path.steps {
            let before = nodes.clone();
            for (applied, &end) in [&step.ends.test].into_iter().chain(&step.ends.predicates).enumerate() {
                if nodes.is_empty() {
                    return Ok(());
                }
                let next = evaluator.step(before.clone(), &step.to, &step.predicates[..applied], usize::MAX)?;
                if is_outermost && end > 0 {
                    self.stages.push((end, next.len()));
                }
                match (&step.to, applied) {
                    _ if !next.is_empty() => {}
                    (Move::Axis(axis, test), 0) => self.explain_name(evaluator, &before, *axis, test)?,
                    (Move::Alternatives(inner) | Move::Repeat(inner), 0) => {
                        self.follow(evaluator, inner, &before, false)?
                    }
                    _ => self.follow(evaluator, &step.predicates[applied - 1], &nodes, false)?,
                }
                nodes = next;
            }
        }
        if !is_outermost && self.hint.is_none() && !nodes.is_empty() {
            let values: BTreeSet<_> =
                nodes.iter().map(|&node| format!("{:?}", shortened(evaluator.tree.string_value(node)))).collect();
            let exponent = nodes.iter().find_map(|&node| exponent_hint(evaluator.tree.string_value(node)));
            let exponent = exponent.map(|hint| format!("; {hint}")).unwrap_or_default();
            self.hint = Some(format!("the predicate looked at: {}{exponent}", listed(values)));
        }
        Ok(())
    }

    fn explain_name(
        &mut self,
        evaluator: &mut Evaluator<'_>,
        from: &[Node],
        axis: Axis,
        test: &NodeTest,
    ) -> Evaluated<()> {
        let NodeTest::Name(test) = test else { return Ok(()) };
        let (tree, mut present) = (evaluator.tree, BTreeSet::new());
        for &node in from {
            let mut work = 0;
            let _ = tree.walk(node, axis, &mut work, &mut |found| {
                if matches!(tree.kind(found), Kind::Element | Kind::Attribute) {
                    let name = tree.name(found);
                    present.insert((name.local, name.namespace, name.qualified));
                }
                std::ops::ControlFlow::Continue(())
            });
            evaluator.spend(work)?;
        }
        let wanted = test.local.as_deref().unwrap_or("*");
        let hint = match present.iter().find(|name| name.0 == wanted) {
            Some((_, namespace, _)) if test.namespace.as_deref() == Some("") && axis != Axis::Attribute => {
                namespace_hint(wanted, namespace)
            }
            Some((_, "", _)) => format!("{wanted} is there, but in no namespace"),
            Some((_, namespace, _)) => format!("{wanted} is there, but in the namespace {namespace}"),
            None if self.hint.is_some() => return Ok(()),
            None if present.is_empty() => {
                format!("there is no {wanted} here, nor anything else on the {} axis", axis.name())
            }
            None => format!(
                "there is no {wanted} here, only: {}",
                listed(present.iter().map(|name| name.2.to_owned()).collect())
            ),
        };
        self.hint = Some(hint);
        self.has_missed_a_name = true;
        Ok(())
    }
}

/// The commonest mistake of all, and how to mend it.
pub(crate) fn namespace_hint(local: &str, namespace: &str) -> String {
    let namespace = namespace.escape_debug();
    format!(
        "<{local}> is in the namespace {namespace}, and a name without a prefix means no namespace. \
         Accept any namespace (--default-ns '*', or in a subscription file: declare default element namespace \"*\"), \
         bind a prefix (--ns 'p={namespace}') and write p:{local}, or write *:{local}"
    )
}

/// Advice, if a value is a number only in XPath 3.1.
pub(crate) fn exponent_hint(value: &str) -> Option<String> {
    let looks_so = value.len() <= 64 && value.trim_ascii_end().ends_with(|c: char| c.is_ascii_digit());
    (looks_so && parse_number(value).is_nan() && parse_double(value).is_some())
        .then(|| format!("{} is a number in XPath 3.1 (--xpath-version 3.1), but none in 1.0", value.trim_ascii()))
}

fn listed(items: BTreeSet<String>) -> String {
    let more = if items.len() > MOST_EXAMPLES { ", …" } else { "" };
    items.into_iter().take(MOST_EXAMPLES).collect::<Vec<_>>().join(", ") + more
}
