//! Answering a query from whole documents, without the tree of paths.

use super::results::{Selection, Task, evaluated};
use super::{Query, Question, Words};
use crate::input::{Document, Format, ReadOptions, Reader};
use crate::store::database::{Label, Store};
use crate::store::documents::reader_for_stored;
use crate::store::error::{Result, StoreError};
use crate::store::texts::TextReader;
use crate::tree::{Evaluated, Evaluator, Kind, Node, Tree, Value};
use crate::xpath::{Axis, Expr, Move, NodeTest};
use crate::{FilterBuilder, Matcher, Select, Subscription};

/// The filter is worth compiling once so many documents have been read in vain.
const MISSES_BEFORE_FILTER: u64 = 8;

pub(super) struct Reading<'s> {
    store: &'s Store,
    texts: TextReader<'s>,
    reader: Reader,
    tree: Tree,
    text: String,
    /// Whether the text of a document's subtrees is enough, which spares looking its record up.
    needs_only_text: bool,
    pub documents: u64,
    /// Those of them that the filter has ruled out.
    pub ruled_out: u64,
    /// Those that gave something.
    hits: u64,
    /// The streaming filter rules a document out in half the time that its tree takes. `Some(None)` if there is none.
    filter: Option<Option<Matcher>>,
}

fn as_stored(text: &str) -> Document<'_> {
    let format = if text.starts_with('<') { Format::Xml } else { Format::Json };
    Document { options: ReadOptions::accepted(format, Some(encoding_rs::UTF_8)), ..Document::from_text(text) }
}

fn filter_for(query: &Query<'_>) -> Option<Matcher> {
    let Question::Recurring(_, written) = query.question else { return None };
    let mut builder = FilterBuilder::with_limits(query.limits.clone());
    builder
        .add(Subscription { id: "query".into(), select: None, ..written.clone() })
        .ok()
        .map(|()| builder.build().matcher())
}

/// Whether it can tell what stands around the root element, what a DTD declares, or how the document came.
fn looks_outside(expr: &Expr) -> bool {
    let reaches_any_kind = |part: &Expr| {
        let Expr::Path(path) = part else { return false };
        path.steps.iter().enumerate().any(|(at, step)| match &step.to {
            Move::Axis(Axis::Itself | Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf | Axis::Attribute, _) => {
                false
            }
            Move::Axis(_, NodeTest::Node) if step.is_double_slash() => !matches!(
                path.steps.get(at + 1).map(|next| &next.to),
                Some(Move::Axis(Axis::Child | Axis::Descendant | Axis::Attribute, _))
            ),
            Move::Axis(_, test) => matches!(test, NodeTest::Node | NodeTest::Comment | NodeTest::Instruction(_)),
            _ => false,
        })
    };
    let written = expr.to_string();
    expr.looks_at_the_message()
        || expr.has_part(&reaches_any_kind)
        || ["id(", "serialize("].iter().any(|call| written.contains(call))
}

impl<'s> Reading<'s> {
    pub fn new(store: &'s Store, task: Task<'_>, query: &Query<'_>) -> Reading<'s> {
        Reading {
            store,
            texts: TextReader::new(&store.connection),
            reader: reader_for_stored(),
            tree: Tree::new(query.limits.max_tree_memory),
            text: String::new(),
            needs_only_text: !matches!(task, Task::Evaluate(expr) if looks_outside(expr)),
            documents: 0,
            ruled_out: 0,
            hits: 0,
            filter: None,
        }
    }

    fn read(&mut self, label: Label, only_text: bool) -> Result<()> {
        let read = if only_text {
            self.reader.read_document(as_stored(&self.text), &mut self.tree)
        } else {
            let record = self.store.record_at(label)?;
            let bytes = self.store.bytes_through(&record, &mut self.texts)?;
            self.reader.read_document(record.document(&bytes), &mut self.tree)
        };
        read.map(drop).map_err(|error| StoreError::Query(format!("a stored document cannot be read: {error}")))
    }

    /// What the document that begins at this label gives.
    pub fn selection(&mut self, label: Label, task: Task<'_>, query: &Query<'_>) -> Result<Evaluated<Selection>> {
        let misses = self.documents - self.hits;
        self.documents += 1;
        if self.needs_only_text {
            self.text.clear();
            self.texts.push_whole(label, &mut self.text)?;
            if misses >= MISSES_BEFORE_FILTER + self.hits && self.is_ruled_out(query) {
                self.ruled_out += 1;
                return Ok(Ok(Selection::default()));
            }
        }
        let selection = self.on_the_tree(label, task, query)?;
        self.hits += u64::from(selection.as_ref().is_ok_and(|selection| selection.count > 0));
        Ok(selection)
    }

    /// Whatever goes wrong in the filter is left for the evaluator to find and report.
    fn is_ruled_out(&mut self, query: &Query<'_>) -> bool {
        let matcher = self.filter.get_or_insert_with(|| filter_for(query)).as_mut();
        let matches = matcher.and_then(|matcher| matcher.match_within(Default::default(), as_stored(&self.text)).ok());
        matches.is_some_and(|matches| matches.is_empty() && matches.failures().next().is_none())
    }

    fn on_the_tree(&mut self, label: Label, task: Task<'_>, query: &Query<'_>) -> Result<Evaluated<Selection>> {
        self.read(label, self.needs_only_text)?;
        let expr = match task {
            Task::Evaluate(expr) => expr,
            Task::Search(words) => return Ok(Ok(smallest_holders(&self.tree, words, query.select))),
        };
        let mut evaluator = Evaluator::new(&self.tree, query.limits);
        let has_document_node =
            |value: &Value<'_>| !matches!(value, Value::Nodes(nodes) if nodes.first() != Some(&Node::ROOT));
        match evaluator.result(expr) {
            // As XML, the document node shows what stands around the root element.
            Ok(Some(value))
                if query.select == Some(Select::Xml) && self.needs_only_text && has_document_node(&value) => {}
            result => return Ok(result.and_then(|value| Selection::of(&mut evaluator, value, query.select))),
        }
        drop(evaluator);
        self.read(label, false)?;
        Ok(evaluated(&mut Evaluator::new(&self.tree, query.limits), expr, query.select))
    }
}

fn smallest_holders(tree: &Tree, words: &Words, select: Option<Select>) -> Selection {
    // By node, the words inside it, and whether an answer is. Children come after their parents.
    let (nodes, mut found): (Vec<_>, _) = (tree.nodes().collect(), Vec::new());
    let mut inside = hashbrown::HashMap::<Node, (u64, bool)>::new();
    for &node in nodes.iter().rev() {
        let (mut own, mut has_answer) = inside.remove(&node).unwrap_or_default();
        match tree.kind(node) {
            Kind::Text | Kind::Attribute => own = words.in_text(tree.string_value(node)),
            Kind::Element | Kind::Root if own == words.all() && !has_answer => {
                found.push(node);
                has_answer = true;
            }
            _ => {}
        }
        if let Some(parent) = tree.parent(node).filter(|_| own != 0) {
            let outer = inside.entry(parent).or_default();
            *outer = (outer.0 | own, outer.1 || has_answer);
        }
    }
    let path = |&node: &Node| {
        let upwards = std::iter::successors(Some(node), |&node| tree.parent(node)).take_while(|&it| it != Node::ROOT);
        let mut names: Vec<_> = upwards.map(|node| tree.name(node).qualified).collect();
        names.reverse();
        format!("/{}", names.join("/"))
    };
    let shown =
        select.iter().flat_map(|&select| found.iter().rev().map(move |node| (tree.render(*node, select), path(node))));
    let (selected, paths) = shown.unzip();
    Selection { count: found.len(), selected, paths }
}
