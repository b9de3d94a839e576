//! Queries: fit the XPath to the XPFS tree, join labels, and parse last.
//!
//! `fitting` turns an XPath into a `twig`, which the `join` decides on the lists of one run at a time.
//! What labels and indexes cannot decide is a `residual`, and the general evaluator runs that on a
//! `projection` of the document that holds only the candidates.

mod fetch;
mod fitting;
mod formula;
mod items;
mod join;
mod kin;
mod lists;
mod nodes;
mod order;
mod positions;
mod projection;
mod residual;
mod results;
mod search;
mod twig;
mod values;
mod walk;

pub(crate) use search::Words;

use super::database::Store;
use super::documents::{Record, Scope};
use super::error::Result;
use super::index::RunReader;
use super::runs::Run;
use crate::plan::normalized_without_lists;
use crate::tree::forget_the_time;
use crate::xpath::Expr;
use crate::{Limits, Select};
use join::Join;
use kin::Kin;
use lists::Lists;
use nodes::Nodes;
use results::Results;
use serde::Serialize;

pub(crate) struct Query<'a> {
    pub question: Question<'a>,
    /// With `None`, nodes are only counted.
    pub select: Option<Select>,
    pub scope: &'a Scope,
    pub limits: &'a Limits,
}

#[derive(Clone, Copy)]
pub(crate) enum Question<'a> {
    XPath(&'a Expr),
    Words(&'a Words),
}

/// One matching document.
pub(crate) struct Found {
    pub record: Record,
    pub selected: Vec<String>,
    /// In a search, the path of each selected element.
    pub paths: Vec<String>,
}

/// What a query did.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    /// Whether the indexes gave the nodes, with nothing left for the general evaluator.
    pub is_exact: bool,
    pub steps: Vec<StepReport>,
    /// The parts that are evaluated on parsed candidates.
    pub residuals: Vec<String>,
    pub nodes: usize,
    pub subtrees_parsed: u64,
    /// The documents that were parsed whole.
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
    pub fn query(&self, query: &Query<'_>, visitor: Option<Visitor<'_>>) -> Result<Report> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let schema = self.schema()?;
        forget_the_time();
        let rewritten = typed_arena::Arena::new();
        let (task, mut report) = match query.question {
            Question::XPath(expr) => {
                let expr = &*rewritten.alloc(normalized_without_lists(expr.clone(), query.limits));
                let (goal, report) = fitting::fit(expr, &schema, &rewritten);
                (results::Task::Evaluate(expr, goal), report)
            }
            Question::Words(words) => (results::Task::Search(words), Report { is_exact: true, ..Report::default() }),
        };
        let mut steps = std::mem::take(&mut report.steps);
        let mut results = Results { store: self, query, visitor, report };
        let mut nodes = Nodes::new(self, &schema, query.limits);
        let mut kin = Kin::new(&schema);
        let wanted = self.labels_in(query.scope)?;
        'runs: for run in Run::all(&self.connection)? {
            let (mut start, end) = (run.labels.start.max(wanted.start), run.labels.end.min(wanted.end));
            let mut lists = Lists::new(&schema, RunReader::new(&self.connection, &run));
            while start < end {
                let (version, next) = schema.version_at(start);
                let labels = start..end.min(next);
                start = labels.end;
                let mut join = Join {
                    schema: &schema,
                    limits: query.limits,
                    cutting: nodes.turn_to(version),
                    lists: &mut lists,
                    nodes: &mut nodes,
                    kin: &mut kin,
                    labels,
                    documents: Vec::new(),
                    doubted: Vec::new(),
                    steps: &mut steps,
                };
                if results.add(&task, &mut join)?.is_break() {
                    break 'runs;
                }
            }
        }
        let report = results.report;
        Ok(Report {
            hint: report.hint.filter(|_| report.nodes == 0),
            steps,
            subtrees_parsed: nodes.subtrees_parsed,
            documents_evaluated: nodes.documents_parsed,
            ..report
        })
    }
}
