//! From what a join finds to each document's results.

use super::items::{Item, begins, has_between, sorted, within};
use super::join::Join;
use super::reading::Reading;
use super::search::Words;
use super::twig::{Cost, Goal};
use super::{Found, Query, Report, Visitor};
use crate::Select;
use crate::limits::exceeded;
use crate::store::database::{Label, Store};
use crate::store::error::{Result, StoreError};
use crate::store::schema::Schema;
use crate::store::views::MOST_DOCUMENTS;
use crate::tree::{Evaluated, EvaluationError, Evaluator, Value};
use crate::xpath::Expr;
use std::ops::ControlFlow;

/// A query that needs more than the indexes takes this many documents first, and then twice as many each
/// time. So a caller that wants one page does not wait for all.
const FIRST_BATCH: usize = 256;

#[derive(Clone, Copy)]
pub(super) enum Task<'e> {
    Evaluate(&'e Expr),
    Search(&'e Words),
}

/// What one document gives.
#[derive(Default)]
pub(super) struct Selection {
    pub count: usize,
    pub selected: Vec<String>,
    pub paths: Vec<String>,
}

impl Selection {
    pub fn of<'t>(
        evaluator: &mut Evaluator<'t>,
        value: Option<Value<'t>>,
        select: Option<Select>,
    ) -> Evaluated<Selection> {
        let Some(value) = value else { return Ok(Selection::default()) };
        let count = value.len();
        let selected = select.map(|select| evaluator.selected(value, select)).transpose()?;
        Ok(Selection { count, selected: selected.unwrap_or_default(), paths: Vec::new() })
    }
}

pub(super) struct Results<'q, 'v> {
    pub store: &'q Store,
    pub query: &'q Query<'q>,
    pub task: Task<'q>,
    pub visitor: Option<Visitor<'v>>,
    pub report: Report,
    pub reading: Reading<'q>,
    /// The documents that are to be read whole, the last first. Each waits for the join's results before it.
    pub unread: Vec<Label>,
    /// Each matching document's label and count, while those may be kept as a view.
    pub matches: Option<Vec<(Label, u64)>>,
}

pub(super) fn evaluated<'t>(
    evaluator: &mut Evaluator<'t>,
    expr: &'t Expr,
    select: Option<Select>,
) -> Evaluated<Selection> {
    evaluator.result(expr).and_then(|value| Selection::of(evaluator, value, select))
}

impl Results<'_, '_> {
    /// Whether nothing but the number of nodes is wanted.
    pub fn only_counts(&self) -> bool {
        self.visitor.is_none() && !self.query.scope.needs_records()
    }

    /// A search has no goal.
    pub fn add(&mut self, goal: Option<&Goal<'_>>, join: &mut Join<'_, '_>) -> Result<ControlFlow<()>> {
        let (expr, goal) = match (self.task, goal) {
            (Task::Evaluate(expr), Some(goal)) => (expr, goal),
            (Task::Search(words), _) => return self.search(words, join),
            (Task::Evaluate(_), None) => unreachable!("an XPath is fitted before it is joined"),
        };
        let seeds = match goal {
            Goal::Nodes(route) => join.route_seeds(route)?,
            Goal::Truth(twig) => join.seeds(twig, &[])?,
            Goal::Value { .. } => None,
        };
        let documents = join.fetch_documents(seeds.as_deref())?;
        let is_cheap = goal.cost() == Cost::Indexes;
        self.in_batches(&documents, is_cheap, join, |results, join| results.evaluate(expr, goal, join))
    }

    /// Has `answer` look at the documents, a batch at a time.
    fn in_batches(
        &mut self,
        mut rest: &[Item],
        is_cheap: bool,
        join: &mut Join<'_, '_>,
        mut answer: impl FnMut(&mut Self, &mut Join<'_, '_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut size = if is_cheap { usize::MAX } else { FIRST_BATCH };
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(size.min(rest.len()));
            size = size.saturating_mul(2);
            join.labels = batch[0].begin..batch[batch.len() - 1].end + 1;
            join.documents = if is_cheap { batch.to_vec() } else { self.in_scope(batch)? };
            if answer(self, join)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn in_scope(&self, documents: &[Item]) -> Result<Vec<Item>> {
        let mut kept = Vec::new();
        for &document in documents {
            let scope = self.query.scope;
            if !scope.needs_records() || self.store.is_in_scope(&self.store.record_at(document.begin)?, scope)? {
                kept.push(document);
            }
        }
        Ok(kept)
    }

    fn evaluate(&mut self, expr: &Expr, goal: &Goal<'_>, join: &mut Join<'_, '_>) -> Result<ControlFlow<()>> {
        let documents = join.documents.clone();
        let mut candidates = None;
        let found = match goal {
            Goal::Nodes(route) => join.follow(route, documents)?,
            Goal::Truth(twig) => join.keep(twig, documents)?,
            Goal::Value { residual, needs_first } => {
                let candidates = candidates.insert(join.candidates(residual, &documents, &[])?);
                if *needs_first { candidates.inputs[0].clone() } else { documents }
            }
        };
        let doubted = sorted(std::mem::take(&mut join.doubted));
        let (select, needs_message) = (self.query.select, expr.looks_at_the_message());
        if candidates.is_none() && doubted.is_empty() && self.only_counts() {
            self.report.nodes += found.len();
            if let Some(matches) = &mut self.matches {
                let mut rest = &found[..];
                for document in &join.documents {
                    let count = rest.iter().take_while(|item| item.begin <= document.end).count();
                    matches.extend((count > 0).then_some((document.begin, count as u64)));
                    rest = &rest[count..];
                }
            }
            return Ok(ControlFlow::Continue(()));
        }
        let documents = join.documents_of(&sorted([begins(&found), doubted.clone()].concat()));
        self.each(documents, |document| {
            let own = within(&found, document);
            let is_whole = needs_message
                || select == Some(Select::Snippets)
                || has_between(&doubted, document.begin, document.end)
                || (matches!(goal, Goal::Nodes(_)) && select.is_some() && own[0].path == Schema::DOCUMENT);
            match (goal, &candidates, select) {
                _ if is_whole => {
                    Ok(evaluated(&mut Evaluator::new(join.nodes.document(document)?, join.limits), expr, select))
                }
                (Goal::Value { residual, .. }, Some(candidates), _) => {
                    join.on_candidates(residual, candidates, document, |evaluator, recipe, _| {
                        evaluated(evaluator, recipe, select)
                    })
                }
                (Goal::Truth(_), _, Some(_)) => {
                    Ok(Ok(Selection { count: 1, selected: vec![true.to_string()], paths: Vec::new() }))
                }
                _ => rendered(own, select, join, false).map(Ok),
            }
        })
    }

    fn search(&mut self, words: &Words, join: &mut Join<'_, '_>) -> Result<ControlFlow<()>> {
        let select = self.query.select;
        let lists = join.find_documents(words)?;
        let documents = std::mem::take(&mut join.documents);
        self.in_batches(&documents, false, join, |results, join| {
            let holders = join.smallest_holders(&lists)?;
            results.each(join.documents_of(&begins(&holders)), |document| {
                rendered(within(&holders, document), select, join, true).map(Ok)
            })
        })
    }

    fn each(
        &mut self,
        documents: Vec<Item>,
        mut selection: impl FnMut(Item) -> Result<Evaluated<Selection>>,
    ) -> Result<ControlFlow<()>> {
        for document in documents {
            if self.read_up_to(document.begin)?.is_break()
                || self.take(document.begin, |_| selection(document))?.is_break()
            {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Reads the unread documents before a label.
    pub fn read_up_to(&mut self, end: Label) -> Result<ControlFlow<()>> {
        while let Some(label) = self.unread.pop_if(|label| *label < end) {
            if self.take(label, |own| own.reading.selection(label, own.task, own.query))?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// A document on which the XPath raises a dynamic error does not match. A limit ends the query.
    pub fn take(
        &mut self,
        label: Label,
        selection: impl FnOnce(&mut Self) -> Result<Evaluated<Selection>>,
    ) -> Result<ControlFlow<()>> {
        let (store, scope) = (self.store, self.query.scope);
        let known = scope.needs_records().then(|| store.record_at(label)).transpose()?;
        if known.as_ref().map(|record| store.is_in_scope(record, scope)).transpose()? == Some(false) {
            return Ok(ControlFlow::Continue(()));
        }
        let record = || known.map_or_else(|| store.record_at(label), Ok);
        let Selection { count, selected, paths } = match selection(self)? {
            Ok(selection) if selection.count > 0 => selection,
            Ok(_) => return Ok(ControlFlow::Continue(())),
            Err(why) => {
                let message = format!("document {}: {why}", record()?.id);
                if !matches!(why, EvaluationError::Raised(_)) {
                    return Err(StoreError::Query(message));
                }
                self.report.documents_failed += 1;
                self.report.first_failure.get_or_insert(message);
                return Ok(ControlFlow::Continue(()));
            }
        };
        self.report.nodes += count;
        self.matches.take_if(|matches| matches.len() >= MOST_DOCUMENTS);
        self.matches.iter_mut().for_each(|matches| matches.push((label, count as u64)));
        let goes_on = self
            .visitor
            .as_mut()
            .map_or(Ok(true), |visit| visit(store, Found { record: record()?, selected, paths }))?;
        Ok(if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }
}

/// One document's nodes in document order.
fn rendered(items: &[Item], select: Option<Select>, join: &mut Join<'_, '_>, with_paths: bool) -> Result<Selection> {
    let Some(select) = select else { return Ok(Selection { count: items.len(), ..Selection::default() }) };
    let mut all = Vec::with_capacity(items.len());
    let mut bytes = 0;
    for &item in items {
        let (order, text) = (join.nodes.order(item)?, join.nodes.render(item, select)?);
        let path = with_paths.then(|| join.schema.display(item.path));
        bytes += text.len() + path.as_ref().map_or(0, String::len);
        if bytes > join.limits.max_tree_memory {
            let limit = join.limits.max_tree_memory;
            return Err(StoreError::Query(exceeded("what is selected in one document", limit, "max-tree-memory")));
        }
        all.push((order, text, path));
    }
    all.sort_by_key(|node| node.0);
    let (selected, paths): (Vec<_>, Vec<_>) = all.into_iter().map(|node| (node.1, node.2)).unzip();
    Ok(Selection { count: items.len(), selected, paths: paths.into_iter().flatten().collect() })
}
