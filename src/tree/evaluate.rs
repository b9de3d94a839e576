//! The general evaluator: expressions, paths and predicates.
//!
//! A step maps a whole set of nodes to a set without duplicates, and a predicate that holds
//! further predicates is remembered for each node. So time is polynomial in the document and the
//! XPath. The step budget bounds it outright.

use super::document::{Node, Tree};
use super::error::EvaluationError;
use crate::Limits;
use crate::xpath::{Axis, Expr, Move, NodeTest, Operator, Path, Start, Step, Type, format_number, parse_number};
use hashbrown::{HashMap, HashSet};
use std::borrow::Cow;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

/// More results than this are computed again instead of remembered.
const MOST_REMEMBERED: usize = 1 << 22;
/// What one remembered value takes by itself, in nodes.
const ENTRY_SIZE: usize = 8;
/// Bytes of string work that count as one step.
const BYTES_PER_STEP: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'t> {
    /// In document order, without duplicates.
    Nodes(Rc<Vec<Node>>),
    Boolean(bool),
    Number(f64),
    String(Cow<'t, str>),
}

impl Value<'_> {
    pub fn is_true(&self) -> bool {
        match self {
            Value::Nodes(nodes) => !nodes.is_empty(),
            Value::Boolean(value) => *value,
            Value::Number(number) => *number != 0.0 && !number.is_nan(),
            Value::String(text) => !text.is_empty(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Context {
    pub node: Node,
    pub position: usize,
    pub size: usize,
}

impl Context {
    fn at(node: Node) -> Context {
        Context { node, position: 1, size: 1 }
    }
}

pub(crate) type Evaluated<T> = Result<T, EvaluationError>;

/// Evaluates XPaths on one tree. They all live as long as it does, so addresses identify parts.
pub(crate) struct Evaluator<'t> {
    pub(super) tree: &'t Tree,
    pub(super) limits: &'t Limits,
    /// Counted against `max_steps`. A caller that evaluates many XPaths keeps a count for each.
    pub steps: u64,
    pub variables: &'t [Value<'t>],
    /// How many predicates are being evaluated, one inside another.
    nesting: usize,
    /// Made when it is first needed, since a simple expression takes less time than that.
    memory: Option<Box<Memory<'t>>>,
}

/// Results that may be asked for again.
#[derive(Default)]
pub(super) struct Memory<'t> {
    verdicts: HashMap<(*const Expr, Context), bool>,
    /// The values of shared parts and of alternatives; and those of context-free parts, under the root.
    values: HashMap<(*const Expr, Node), Value<'t>>,
    /// The size of `values`, in nodes.
    size: usize,
    /// The strings of the remembered node-sets that have been compared, which makes joins linear.
    pub string_sets: HashMap<*const Vec<Node>, Option<Rc<HashSet<&'t str>>>>,
}

impl<'t> Evaluator<'t> {
    pub fn new(tree: &'t Tree, limits: &'t Limits) -> Evaluator<'t> {
        Evaluator { tree, limits, steps: 0, variables: &[], nesting: 0, memory: None }
    }

    pub(super) fn memory(&mut self) -> &mut Memory<'t> {
        self.memory.get_or_insert_default()
    }

    pub fn tree(&self) -> &'t Tree {
        self.tree
    }

    /// The value of `expr` with `node` as context.
    pub fn evaluate_at(&mut self, expr: &'t Expr, node: Node) -> Evaluated<Value<'t>> {
        self.nesting = 0;
        self.value(expr, Context::at(node))
    }

    /// The value of `expr` with the document node as context.
    pub fn evaluate(&mut self, expr: &'t Expr) -> Evaluated<Value<'t>> {
        self.evaluate_at(expr, Node::ROOT)
    }

    /// `string(expr)` with the root element as context.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub fn string_at_root_element(&mut self, expr: &'t Expr) -> Evaluated<String> {
        let root = self.tree.element_or_attribute(0, 0).unwrap_or(Node::ROOT);
        self.string(expr, Context::at(root)).map(Cow::into_owned)
    }

    #[inline]
    pub(super) fn spend(&mut self, steps: u64) -> Evaluated<()> {
        self.steps += steps;
        match self.steps > self.limits.max_steps {
            true => Err(EvaluationError::limit("the number of evaluation steps", self.limits.max_steps, "max-steps")),
            false => Ok(()),
        }
    }

    pub(super) fn spend_on(&mut self, text: &str) -> Evaluated<()> {
        self.spend(1 + (text.len() / BYTES_PER_STEP) as u64)
    }

    pub(super) fn value(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Value<'t>> {
        self.spend(1)?;
        match expr {
            // The count says how many expressions hold it.
            Expr::Shared(shared) if Arc::strong_count(shared) > 1 || expr.is_context_free() => {
                self.remembered(&shared.expr, if expr.is_context_free() { Node::ROOT } else { context.node })
            }
            Expr::Path(_) | Expr::Call(..) | Expr::Union(_) if self.nesting > 0 && expr.is_context_free() => {
                self.remembered(expr, Node::ROOT)
            }
            _ => self.compute(expr, context),
        }
    }

    /// The value of `expr` at `node`, computed only once while there is room.
    fn remembered(&mut self, expr: &'t Expr, node: Node) -> Evaluated<Value<'t>> {
        let key = (std::ptr::from_ref(expr), node);
        if let Some(value) = self.memory().values.get(&key) {
            return Ok(value.clone());
        }
        let value = self.compute(expr, Context::at(node))?;
        let size = ENTRY_SIZE
            + match &value {
                Value::Nodes(nodes) => nodes.capacity(),
                Value::String(Cow::Owned(text)) => text.len() / size_of::<Node>(),
                _ => 0,
            };
        let memory = self.memory();
        if memory.size + size < MOST_REMEMBERED {
            memory.size += size;
            if let (Value::Nodes(nodes), Node::ROOT) = (&value, node) {
                memory.string_sets.insert(Rc::as_ptr(nodes), None);
            }
            memory.values.insert(key, value.clone());
        }
        Ok(value)
    }

    fn compute(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Value<'t>> {
        Ok(match expr {
            Expr::Or(parts) | Expr::And(parts) => {
                let deciding = matches!(expr, Expr::Or(_));
                for part in parts {
                    if self.truth(part, context)? == deciding {
                        return Ok(Value::Boolean(deciding));
                    }
                }
                Value::Boolean(!deciding)
            }
            Expr::Chain(first, rest) => {
                let mut left = self.value(first, context)?;
                for (operator, operand) in rest {
                    let right = self.value(operand, context)?;
                    left = self.apply(left, *operator, right)?;
                }
                left
            }
            Expr::Negate(operand) => Value::Number(-self.number(operand, context)?),
            Expr::Union(parts) => {
                let mut all = Vec::new();
                for part in parts {
                    all.extend(self.nodes(part, context)?.iter());
                    self.compact(&mut all)?;
                }
                Value::Nodes(Rc::new(self.in_order(all)?))
            }
            Expr::Path(path) => Value::Nodes(Rc::new(self.path(path, context, usize::MAX)?)),
            Expr::Literal(text) => Value::String(Cow::Borrowed(text)),
            Expr::Number(number) => Value::Number(*number),
            Expr::Variable(slot) => self.variables[*slot].clone(),
            Expr::Shared(shared) => self.value(&shared.expr, context)?,
            Expr::Call(function, arguments) => self.call(*function, arguments, context)?,
            Expr::Matches(subject, pattern) => Value::Boolean(pattern.is_match(&self.string(subject, context)?)),
        })
    }

    fn apply(&mut self, left: Value<'t>, operator: Operator, right: Value<'t>) -> Evaluated<Value<'t>> {
        match operator {
            Operator::Compare(comparison) => self.compare(left, comparison, right).map(Value::Boolean),
            _ => Ok(Value::Number(operator.on_numbers(self.number_of(left)?, self.number_of(right)?))),
        }
    }

    /// `boolean(expr)`. A path stops at the first node that its last step finds.
    pub(super) fn truth(&mut self, expr: &'t Expr, context: Context) -> Evaluated<bool> {
        match expr {
            Expr::Path(path) if !expr.is_context_free() => Ok(!self.path(path, context, 1)?.is_empty()),
            Expr::Shared(shared) if Arc::strong_count(shared) == 1 => self.truth(&shared.expr, context),
            _ => Ok(self.value(expr, context)?.is_true()),
        }
    }

    pub(super) fn nodes(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Rc<Vec<Node>>> {
        match self.value(expr, context)? {
            Value::Nodes(nodes) => Ok(nodes),
            _ => Err(EvaluationError::NotNodes),
        }
    }

    pub(super) fn string(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Cow<'t, str>> {
        let value = self.value(expr, context)?;
        self.string_of(value)
    }

    pub(super) fn number(&mut self, expr: &'t Expr, context: Context) -> Evaluated<f64> {
        let value = self.value(expr, context)?;
        self.number_of(value)
    }

    pub fn string_of(&mut self, value: Value<'t>) -> Evaluated<Cow<'t, str>> {
        let text = match value {
            Value::Nodes(nodes) => nodes.first().map_or("", |&node| self.tree.string_value(node)).into(),
            Value::Boolean(value) => if value { "true" } else { "false" }.into(),
            Value::Number(number) => format_number(number).into(),
            Value::String(text) => text,
        };
        self.spend_on(&text).map(|()| text)
    }

    pub fn number_of(&mut self, value: Value<'t>) -> Evaluated<f64> {
        Ok(match value {
            Value::Number(number) => number,
            Value::Boolean(value) => f64::from(u8::from(value)),
            other => parse_number(&self.string_of(other)?),
        })
    }

    pub(super) fn in_order(&mut self, mut nodes: Vec<Node>) -> Evaluated<Vec<Node>> {
        self.spend(nodes.len() as u64)?;
        if !nodes.is_sorted() {
            nodes.sort_unstable();
        }
        nodes.dedup();
        Ok(nodes)
    }

    /// Keeps duplicates from piling up beyond a few times the tree's size.
    fn compact(&mut self, nodes: &mut Vec<Node>) -> Evaluated<()> {
        if nodes.len() > 4 * self.tree.entries.len() && nodes.len() * 2 > nodes.capacity() {
            *nodes = self.in_order(std::mem::take(nodes))?;
            if nodes.len() * size_of::<Node>() > self.tree.limit() {
                return Err(EvaluationError::limit("the size of a node-set", self.tree.limit(), "max-tree-memory"));
            }
            nodes.reserve(3 * nodes.len());
        }
        Ok(())
    }

    /// The path's nodes. With `enough` of them found, the last step may leave out the rest.
    fn path(&mut self, path: &'t Path, context: Context, enough: usize) -> Evaluated<Vec<Node>> {
        let mut nodes = self.start(&path.start, context)?;
        let mut steps = &path.steps[..];
        while !nodes.is_empty() {
            let (step, descends, rest) = match steps {
                [] => break,
                [slash, step @ Step { to: Move::Axis(Axis::Child, _), .. }, rest @ ..]
                    if slash.is_double_slash() && !step.is_positional() =>
                {
                    (step, true, rest)
                }
                [step, rest @ ..] => (step, false, rest),
            };
            nodes = match &step.to {
                Move::Axis(_, test) if descends => {
                    self.axis_step(nodes, Axis::Descendant, test, &step.predicates, usize::MAX)?
                }
                to => self.step(nodes, to, &step.predicates, if rest.is_empty() { enough } else { usize::MAX })?,
            };
            steps = rest;
        }
        Ok(nodes)
    }

    pub(super) fn start(&mut self, start: &'t Start, context: Context) -> Evaluated<Vec<Node>> {
        match start {
            Start::Root => Ok(vec![Node::ROOT]),
            Start::Context => Ok(vec![context.node]),
            Start::Filtered(expr, predicates) => {
                let nodes = Rc::unwrap_or_clone(self.nodes(expr, context)?);
                self.spend(nodes.len() as u64)?;
                self.filter(nodes, predicates)
            }
        }
    }

    pub(super) fn step(
        &mut self,
        from: Vec<Node>,
        to: &'t Move,
        predicates: &'t [Expr],
        enough: usize,
    ) -> Evaluated<Vec<Node>> {
        let expr = match to {
            Move::Axis(axis, test) => return self.axis_step(from, *axis, test, predicates, enough),
            Move::Repeat(path) if !predicates.iter().any(Expr::is_positional) => {
                let reached = self.repeated(from, path)?;
                return self.filter(reached, predicates);
            }
            Move::Alternatives(expr) | Move::Repeat(expr) => &**expr,
        };
        let mut all = Vec::new();
        for node in from {
            let found = match to {
                Move::Repeat(_) => self.repeated(vec![node], expr)?,
                _ => Rc::unwrap_or_clone(self.nodes_from(node, expr)?),
            };
            all.extend(self.filter(found, predicates)?);
            self.compact(&mut all)?;
        }
        self.in_order(all)
    }

    /// The nodes of an expression that stands as a step.
    fn nodes_from(&mut self, node: Node, expr: &'t Expr) -> Evaluated<Rc<Vec<Node>>> {
        let value =
            if expr.has_predicates() { self.remembered(expr, node)? } else { self.value(expr, Context::at(node))? };
        let Value::Nodes(nodes) = value else { return Err(EvaluationError::NotNodes) };
        self.spend(1 + nodes.len() as u64).map(|()| nodes)
    }

    /// The nodes that `path` leads to when it is taken one or more times. It may lead in circles.
    fn repeated(&mut self, mut pending: Vec<Node>, path: &'t Expr) -> Evaluated<Vec<Node>> {
        let mut reached = HashSet::new();
        while let Some(node) = pending.pop() {
            pending.extend(self.nodes_from(node, path)?.iter().filter(|&&next| reached.insert(next)));
        }
        self.in_order(reached.into_iter().collect())
    }

    fn axis_step(
        &mut self,
        mut from: Vec<Node>,
        axis: Axis,
        test: &NodeTest,
        predicates: &'t [Expr],
        enough: usize,
    ) -> Evaluated<Vec<Node>> {
        let is_positional = predicates.iter().any(Expr::is_positional);
        if !is_positional && from.len() > 1 {
            self.drop_covered(&mut from, axis);
        }
        // `[3]` needs no more than three candidates, however long the axis is.
        let wanted = match predicates {
            [] => enough,
            [Expr::Number(position), ..] => position.max(1.0) as usize,
            _ => usize::MAX,
        };
        let tree = self.tree;
        let mut all = Vec::new();
        for node in from {
            let start = all.len();
            let mut work = 1;
            let _ = tree.walk(node, axis, &mut work, &mut |found| {
                if tree.passes(found, axis, test) {
                    all.push(found);
                }
                if all.len() - start >= wanted { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            self.spend(work)?;
            if is_positional {
                let kept = self.filter(all.split_off(start), predicates)?;
                all.extend(kept);
            }
            self.compact(&mut all)?;
        }
        let all = self.in_order(all)?;
        if is_positional { Ok(all) } else { self.filter(all, predicates) }
    }

    /// Drops the context nodes from which the axis reaches nothing that another's does not.
    fn drop_covered(&self, from: &mut Vec<Node>, axis: Axis) {
        let tree = self.tree;
        match axis {
            Axis::Descendant | Axis::DescendantOrSelf => {
                let mut covered = 0;
                from.retain(|&node| {
                    let is_new = node.index >= covered || tree.is_attached(node);
                    covered = covered.max(tree.end_of(node));
                    is_new
                });
            }
            Axis::Following => *from = from.iter().copied().min_by_key(|&node| tree.end_of(node)).into_iter().collect(),
            Axis::Preceding => *from = from.split_off(from.len() - 1),
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                if axis == Axis::PrecedingSibling {
                    from.reverse();
                }
                let mut parents = HashSet::new();
                from.retain(|&node| !tree.is_attached(node) && parents.insert(tree.parent(node)));
            }
            _ => {}
        }
    }

    /// Applies predicates to nodes that are in the order in which positions count.
    fn filter(&mut self, mut nodes: Vec<Node>, predicates: &'t [Expr]) -> Evaluated<Vec<Node>> {
        for predicate in predicates {
            let is_remembered = self.nesting > 0 && predicate.has_predicates();
            let (is_number, is_positional) = (predicate.result() == Type::Number, predicate.is_positional());
            let size = nodes.len();
            let mut kept = 0;
            self.nesting += 1;
            for at in 0..size {
                let context = if is_positional {
                    Context { node: nodes[at], position: at + 1, size }
                } else {
                    Context::at(nodes[at])
                };
                let key = (std::ptr::from_ref(predicate), context);
                let holds = match is_remembered.then(|| self.memory().verdicts.get(&key).copied()).flatten() {
                    Some(holds) => holds,
                    None if is_number => self.number(predicate, context)? == context.position as f64,
                    None => self.truth(predicate, context)?,
                };
                if is_remembered && self.memory().verdicts.len() < MOST_REMEMBERED {
                    self.memory().verdicts.insert(key, holds);
                }
                nodes[kept] = nodes[at];
                kept += usize::from(holds);
            }
            self.nesting -= 1;
            nodes.truncate(kept);
        }
        Ok(nodes)
    }
}
