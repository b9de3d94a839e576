//! Queries: fit the XPath to the XPFS tree, join labels, and parse last.
//!
//! `fitting` turns an XPath into a `twig`, which the `join` decides on the lists of one run at a time.
//! What labels and indexes cannot decide is a `residual`, and the general evaluator runs that on a
//! `projection` of the document that holds only the candidates.
//!
//! The documents outside the tree go through a `sieve`, and those that pass are left to `reading`. So are the others,
//! where `planning` finds that cheaper. A query that comes back starts from the answer that was kept of it.

mod fetch;
mod fitting;
mod formula;
mod items;
mod join;
mod kin;
mod lists;
mod nodes;
mod order;
mod planning;
mod positions;
mod projection;
mod reading;
mod residual;
mod results;
mod search;
mod sieve;
mod twig;
mod values;
mod walk;

pub(crate) use search::Words;

use super::database::{Label, Store};
use super::documents::{Record, Scope};
use super::error::{Result, StoreError};
use super::index::RunReader;
use super::runs::Run;
use super::schema::Schema;
use super::terms::{Kind, term};
use super::views::View;
use crate::plan::normalized_without_lists;
use crate::tree::forget_the_time;
use crate::xpath::Expr;
use crate::{Limits, Select, Subscription};
use join::Join;
use kin::Kin;
use lists::Lists;
use nodes::Nodes;
use planning::Sizes;
use reading::Reading;
use results::{Results, Selection, Task};
use serde::Serialize;
use sieve::Sieve;
use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};
use twig::Goal;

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
    /// The same with the XPath as it was written, under which its answer may be kept for the next time.
    Recurring(&'a Expr, &'a Subscription),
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
    /// How it was answered for which documents, and why so.
    pub ways: Vec<String>,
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
    #[serde(skip)]
    pub loading_schema: Duration,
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

/// What is done for the documents inside the tree of paths.
#[derive(Clone, Copy)]
enum Inside<'g> {
    /// Nothing, since the counts have answered for them.
    Counted,
    Read,
    /// With the goal, unless it is a search.
    Joined(Option<&'g Goal<'g>>),
}

/// A query that may be stopped takes this many labels first, and then eight times as many each time. So a page of
/// results costs the same wherever it lies.
const FIRST_WINDOW: Label = 4096;

impl Store {
    /// Visits the matching documents in the order they were stored. Without a visitor it counts.
    pub fn query(&self, query: &Query<'_>, visitor: Option<Visitor<'_>>) -> Result<Report> {
        let snapshot = self.connection.unchecked_transaction()?;
        forget_the_time();
        let normalized;
        let task = match query.question {
            Question::XPath(expr) | Question::Recurring(expr, _) => {
                normalized = normalized_without_lists(expr.clone(), query.limits);
                Task::Evaluate(&normalized)
            }
            Question::Words(_) if query.select == Some(Select::Snippets) => {
                return Err(StoreError::Query("a search selects elements; for snippets, query with words()".into()));
            }
            Question::Words(words) => Task::Search(words),
        };
        let view = match query.question {
            Question::Recurring(expr, written) => self.view(written, expr, query.limits)?,
            _ => None,
        };
        let (mut wanted, end) = (self.labels_in(query.scope)?, self.end_position()?);
        wanted.end = wanted.end.min(end);
        let mut results = Results::new(self, query, task, visitor);
        let mut flow = ControlFlow::Continue(());
        if let Some(view) = &view {
            flow = results.replay(view, &wanted)?;
            let is_whole = !query.scope.needs_records() && wanted.start <= view.end;
            (results.matches, wanted.start) = (is_whole.then(Vec::new), wanted.start.max(view.end));
        }
        let read_again = results.reading.documents;
        if flow.is_continue() && (!wanted.is_empty() || results.report.ways.is_empty()) {
            flow = results.look_at(wanted)?;
        }
        let Results { mut report, matches, reading: Reading { documents: read, ruled_out, .. }, .. } = results;
        report
            .ways
            .extend((ruled_out > 0).then(|| format!("the streaming filter, which ruled {ruled_out} of them out")));
        let work = report.subtrees_parsed + read - read_again;
        report.documents_evaluated += read;
        report.is_exact &= read == 0;
        report.hint = report.hint.filter(|_| report.nodes == 0);
        drop(snapshot);
        if let Some((mut view, mut matches)) =
            view.zip(matches).filter(|_| flow.is_continue() && report.documents_failed == 0)
        {
            matches.sort_unstable();
            view.matches.append(&mut matches);
            view.end = end;
            self.keep_view(&view, work);
        }
        Ok(report)
    }

    /// The first label and the count of each matching document among these labels, by no index.
    pub(super) fn matches_by_reading(
        &self,
        expr: &Expr,
        labels: Range<Label>,
        limits: &Limits,
    ) -> Result<Vec<(Label, u64)>> {
        let query = Query { question: Question::XPath(expr), select: None, scope: &Scope::default(), limits };
        let mut results = Results::new(self, &query, Task::Evaluate(expr), None);
        results.matches = Some(Vec::new());
        results.list_unread(labels)?;
        results.unread.sort_unstable_by(|a, b| b.cmp(a));
        results.read_up_to(Label::MAX).map(|_| results.matches.unwrap_or_default())
    }
}

impl<'q, 'v> Results<'q, 'v> {
    fn new(store: &'q Store, query: &'q Query<'q>, task: Task<'q>, visitor: Option<Visitor<'v>>) -> Results<'q, 'v> {
        let (report, reading) = (Report { is_exact: true, ..Report::default() }, Reading::new(store, task, query));
        Results { store, query, task, visitor, report, reading, unread: Vec::new(), matches: None }
    }

    /// Gives the wanted documents of a kept answer. They are read only for what they select.
    fn replay(&mut self, view: &View, wanted: &Range<Label>) -> Result<ControlFlow<()>> {
        if view.end > wanted.start {
            self.report.ways.push("the answer that was kept of this query, for the documents that it had seen".into());
        }
        for &(label, count) in view.matches.iter().filter(|found| wanted.contains(&found.0)) {
            let selection = |own: &mut Self| match own.query.select {
                Some(_) => own.reading.selection(label, own.task, own.query),
                None => Ok(Ok(Selection { count: count as usize, ..Selection::default() })),
            };
            if self.take(label, selection)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Adds the documents that begin among these labels to those that are to be read.
    fn list_unread(&mut self, labels: Range<Label>) -> Result<()> {
        let mut select =
            self.store.connection.prepare_cached("SELECT label FROM documents WHERE label >= ? AND label < ?")?;
        let listed = select.query_map([labels.start, labels.end], |row| row.get(0))?;
        Ok(listed.into_iter().try_for_each(|label| label.map(|label| self.unread.push(label)))?)
    }

    /// Answers for the documents among these labels, in whichever way is the cheaper.
    fn look_at(&mut self, wanted: Range<Label>) -> Result<ControlFlow<()>> {
        let (store, rewritten) = (self.store, typed_arena::Arena::new());
        let sizes = Sizes::of(store)?;
        let read_instead = |own: &mut Self, why: String| {
            own.report.ways.push(format!("reading the documents in the tree of paths, since {why}"));
            own.go_through(wanted.clone(), &Schema::empty(), Inside::Read)
        };
        if let Some(why) = sizes.reason_to_read(0).filter(|_| matches!(self.task, Task::Evaluate(_))) {
            return read_instead(self, why);
        }
        let start = Instant::now();
        let schema = store.schema()?;
        self.report.loading_schema = start.elapsed();
        let Task::Evaluate(expr) = self.task else {
            self.report
                .ways
                .push("the word index, from the rarest word, then the subtrees that hold all the words".into());
            return self.go_through(wanted, &schema, Inside::Joined(None));
        };
        let (goal, Report { is_exact, steps, residuals, hint, .. }) = fitting::fit(expr, &schema, &rewritten);
        self.report.hint = hint;
        let is_all = self.only_counts() && wanted.start <= store.first_label()?;
        if let Some(count) = is_all.then(|| planning::count_from_summary(&goal, &schema, store)).transpose()?.flatten()
        {
            self.report.ways.push("the counts of the tree of paths".into());
            (self.report.nodes, self.report.steps, self.matches) = (self.report.nodes + count as usize, steps, None);
            return self.go_through(wanted, &schema, Inside::Counted);
        }
        if let Some(why) = sizes.reason_to_read(steps.iter().map(|step| step.path_count).sum()) {
            return read_instead(self, why);
        }
        let then = if is_exact { "" } else { ", then the general evaluator on its candidates" };
        self.report.ways.push(format!("a twig join on the indexes{then}"));
        (self.report.is_exact, self.report.steps, self.report.residuals) = (is_exact, steps, residuals);
        self.go_through(wanted, &schema, Inside::Joined(Some(&goal)))
    }

    /// Reads the documents outside the tree of paths that pass the sieve, and answers for the others as `inside` says.
    fn go_through(&mut self, wanted: Range<Label>, schema: &Schema, inside: Inside<'_>) -> Result<ControlFlow<()>> {
        let (store, limits, task) = (self.store, self.query.limits, self.task);
        let (mut nodes, mut kin) = (Nodes::new(store, schema, limits), Kin::new(schema));
        let sieve = std::cell::LazyCell::new(|| match task {
            Task::Evaluate(expr) => Sieve::of(expr),
            Task::Search(words) => Sieve::of_terms(&words.0),
        });
        let (mut steps, mut flow, mut passed) = (std::mem::take(&mut self.report.steps), ControlFlow::Continue(()), 0);
        let mut window = if self.visitor.is_some() { FIRST_WINDOW } else { Label::MAX };
        let runs = Run::all(&store.connection)?.into_iter();
        for run in runs.filter(|run| run.labels.end > wanted.start && run.labels.start < wanted.end) {
            let (mut start, end) = (run.labels.start.max(wanted.start), run.labels.end.min(wanted.end));
            let mut lists = Lists::new(schema, RunReader::new(&store.connection, &run));
            let has_outside = flow.is_continue() && lists.has_outside()?;
            while start < end && flow.is_continue() && (has_outside || !matches!(inside, Inside::Counted)) {
                let (version, next) = schema.version_at(start);
                let mut labels = start..end.min(next);
                if labels.end - start > window {
                    labels.end = store.record_at(start + window)?.labels.end.min(labels.end);
                    window = window.saturating_mul(8);
                }
                start = labels.end;
                let outside =
                    if has_outside { lists.labels(&term(Kind::Outside, 0, &[]), &labels)? } else { Vec::new() };
                if matches!(inside, Inside::Read) {
                    let starts = std::iter::once(labels.start).chain(outside.iter().map(|label| label + 1));
                    let gaps =
                        starts.zip(outside.iter().copied().chain([labels.end])).filter(|(start, end)| start < end);
                    gaps.into_iter().try_for_each(|(start, end)| self.list_unread(start..end))?;
                }
                if !outside.is_empty() {
                    let passing = sieve.narrow(outside, &mut lists, &labels)?;
                    passed += passing.len();
                    self.unread.extend(passing);
                }
                self.unread.sort_by(|a, b| b.cmp(a));
                if let Inside::Joined(goal) = inside {
                    let (cutting, documents, doubted) = (nodes.turn_to(version), Vec::new(), Vec::new());
                    let (lists, nodes, kin, steps) = (&mut lists, &mut nodes, &mut kin, &mut steps[..]);
                    let mut join =
                        Join { schema, limits, cutting, lists, nodes, kin, labels, documents, doubted, steps };
                    flow = self.add(goal, &mut join)?;
                }
                flow = if flow.is_continue() { self.read_up_to(Label::MAX)? } else { flow };
            }
        }
        if passed > 0 {
            self.report.ways.push(format!(
                "reading {passed} documents that are outside the tree of paths, as the coarse index cannot rule them out"
            ));
        }
        self.report.steps = steps;
        (self.report.subtrees_parsed, self.report.documents_evaluated) =
            (nodes.subtrees_parsed, nodes.documents_parsed);
        Ok(flow)
    }
}
