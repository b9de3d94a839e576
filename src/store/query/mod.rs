//! Queries: match the twig against the XPFS tree, join labels, and parse last.
//!
//! An XPath that the indexes cannot answer exactly narrows the documents with its guard, and the
//! general evaluator does the rest.

mod join;
mod lists;
mod nodes;
mod twig;

use super::database::Store;
use super::documents::{Record, Scope};
use super::error::{Result, StoreError};
use super::runs::Run;
use super::schema::Schema;
use crate::limits::exceeded;
use crate::plan::Reduced;
use crate::tree::{EvaluationError, Evaluator, forget_the_time};
use crate::xpath::Expr;
use crate::xpath::XPathVersion;
use crate::{Limits, Select};
use join::{Item, Join};
use lists::Lists;
use nodes::Nodes;
use serde::Serialize;
use twig::Fitted;

pub(crate) struct Query<'a> {
    pub expr: &'a Expr,
    pub version: XPathVersion,
    /// With `None`, nodes are only counted.
    pub select: Option<Select>,
    pub scope: &'a Scope,
    pub limits: &'a Limits,
}

/// One matching document.
pub(crate) struct Found {
    pub record: Record,
    pub selected: Vec<String>,
}

/// What a query did.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    /// Whether the indexes gave the nodes, and not only the documents to evaluate.
    pub is_exact: bool,
    pub steps: Vec<StepReport>,
    pub nodes: usize,
    pub subtrees_parsed: u64,
    pub documents_evaluated: u64,
    /// The documents on which the XPath raised a dynamic error, and the first such error.
    pub documents_failed: u64,
    pub first_failure: Option<String>,
    /// Advice, if nothing was found and a namespace is the likely reason.
    pub hint: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct StepReport {
    pub step: String,
    pub path_count: usize,
    /// The first few, each with its id.
    pub paths: Vec<String>,
    /// How many nodes were fetched, and how many were left after the joins and tests.
    pub fetched: usize,
    pub kept: usize,
}

/// Takes each matching document, and says whether to go on.
type Visitor<'v> = &'v mut dyn FnMut(&Store, Found) -> Result<bool>;

impl Store {
    /// Visits the matching documents in the order they were stored. Without a visitor it counts.
    pub fn query(&self, query: &Query<'_>, mut visitor: Option<Visitor<'_>>) -> Result<Report> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let schema = Schema::load(&self.connection)?;
        forget_the_time();
        let reduced = Reduced::of(query.expr, query.version);
        let fitted = Fitted::of(&reduced, &schema);
        let mut report = Report { is_exact: fitted.is_exact, steps: fitted.steps, ..Report::default() };
        let (mut nodes, wanted) = (Nodes::new(self, &schema, query.limits), self.labels_in(query.scope)?);
        'runs: for run in Run::all(&self.connection)? {
            let (mut start, end) = (run.labels.start.max(wanted.start), run.labels.end.min(wanted.end));
            let mut lists = Lists::new(&self.connection, &run);
            while start < end {
                let (version, next) = schema.version_at(start);
                let labels = start..end.min(next);
                start = labels.end;
                let mut join = Join {
                    schema: &schema,
                    lists: &mut lists,
                    nodes: &mut nodes,
                    version,
                    labels,
                    steps: &mut report.steps,
                };
                let found = join.run(&fitted.twig, fitted.is_exact)?;
                if !self.report(query, &found, &mut nodes, &mut report, &mut visitor)? {
                    break 'runs;
                }
            }
        }
        report.hint = fitted.hint.filter(|_| report.nodes == 0);
        report.subtrees_parsed = nodes.subtrees_parsed;
        Ok(report)
    }

    fn report(
        &self,
        query: &Query<'_>,
        mut found: &[Item],
        nodes: &mut Nodes<'_>,
        report: &mut Report,
        visitor: &mut Option<Visitor<'_>>,
    ) -> Result<bool> {
        if report.is_exact && visitor.is_none() && !query.scope.needs_records() {
            report.nodes += found.len();
            return Ok(true);
        }
        while let Some(first) = found.first() {
            let record = self.record_at(first.begin)?;
            let own;
            (own, found) = found.split_at(found.partition_point(|item| item.begin < record.labels.end));
            if !self.is_in_scope(&record, query.scope)? {
                continue;
            }
            let (count, selected) = match (report.is_exact, query.select) {
                (true, None) => (own.len(), Vec::new()),
                (true, Some(select)) => (own.len(), in_document_order(own, select, nodes, query.limits)?),
                (false, _) => {
                    report.documents_evaluated += 1;
                    evaluated(query, &record, nodes, report)?
                }
            };
            report.nodes += count;
            if let Some(visit) = visitor.as_mut().filter(|_| count > 0)
                && !visit(self, Found { record, selected })?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn in_document_order(items: &[Item], select: Select, nodes: &mut Nodes<'_>, limits: &Limits) -> Result<Vec<String>> {
    let (mut selected, mut bytes) = (Vec::with_capacity(items.len()), 0);
    for &item in items {
        selected.push((nodes.order(item)?, nodes.render(item, select)?));
        bytes += selected[selected.len() - 1].1.len();
        if bytes > limits.max_tree_memory {
            return Err(StoreError::Query(exceeded(
                "what is selected in one document",
                limits.max_tree_memory,
                "max-tree-memory",
            )));
        }
    }
    selected.sort_by_key(|node| node.0);
    Ok(selected.into_iter().map(|node| node.1).collect())
}

/// A document on which the XPath raises a dynamic error does not match. A limit ends the query.
fn evaluated(
    query: &Query<'_>,
    record: &Record,
    nodes: &mut Nodes<'_>,
    report: &mut Report,
) -> Result<(usize, Vec<String>)> {
    let mut evaluator = Evaluator::new(nodes.document(record)?, query.limits);
    let found = evaluator.result(query.expr).and_then(|value| {
        let count = value.as_ref().map_or(0, |value| value.len());
        let selected = value.zip(query.select).map(|(value, select)| evaluator.selected(value, select));
        Ok((count, selected.transpose()?.unwrap_or_default()))
    });
    found.or_else(|why| {
        let message = format!("document {}: {why}", record.id);
        if !matches!(why, EvaluationError::Raised(_)) {
            return Err(StoreError::Query(message));
        }
        report.documents_failed += 1;
        report.first_failure.get_or_insert(message);
        Ok((0, Vec::new()))
    })
}
