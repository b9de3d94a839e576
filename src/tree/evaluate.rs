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

/// More results than this are computed again instead of remembered.
const MOST_REMEMBERED: usize = 1 << 22;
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

pub(super) type Evaluated<T> = Result<T, EvaluationError>;

/// Evaluates one XPath on one tree. Both live as long as it does, so addresses identify parts.
pub(crate) struct Evaluator<'t> {
    pub(super) tree: &'t Tree,
    pub(super) limits: &'t Limits,
    steps: u64,
    /// How many predicates are being evaluated, one inside another.
    nesting: usize,
    verdicts: HashMap<(*const Expr, Context), bool>,
    constants: HashMap<*const Expr, Value<'t>>,
    alternatives: HashMap<(*const Expr, Node), Rc<Vec<Node>>>,
    remembered_nodes: usize,
    /// The strings of the remembered node-sets that have been compared, which makes joins linear.
    pub(super) string_sets: HashMap<*const Vec<Node>, Option<Rc<HashSet<&'t str>>>>,
}

impl<'t> Evaluator<'t> {
    pub fn new(tree: &'t Tree, limits: &'t Limits) -> Evaluator<'t> {
        Evaluator {
            tree,
            limits,
            steps: 0,
            nesting: 0,
            verdicts: HashMap::new(),
            constants: HashMap::new(),
            alternatives: HashMap::new(),
            remembered_nodes: 0,
            string_sets: HashMap::new(),
        }
    }

    /// The value of `expr` with the document node as context.
    pub fn evaluate(&mut self, expr: &'t Expr) -> Evaluated<Value<'t>> {
        self.value(expr, Context::at(Node::ROOT))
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
        let is_constant = self.nesting > 0
            && matches!(expr, Expr::Path(_) | Expr::Call(..) | Expr::Union(_))
            && expr.is_context_free();
        if !is_constant {
            return self.compute(expr, context);
        }
        if let Some(value) = self.constants.get(&std::ptr::from_ref(expr)) {
            return Ok(value.clone());
        }
        let value = self.compute(expr, context)?;
        let size = match &value {
            Value::Nodes(nodes) => nodes.len(),
            Value::String(text) => text.len() / size_of::<Node>(),
            _ => 0,
        };
        if self.has_room_for(size) {
            if let Value::Nodes(nodes) = &value {
                self.string_sets.insert(Rc::as_ptr(nodes), None);
            }
            self.constants.insert(expr, value.clone());
        }
        Ok(value)
    }

    fn has_room_for(&mut self, nodes: usize) -> bool {
        let has_room = self.remembered_nodes + nodes < MOST_REMEMBERED;
        self.remembered_nodes += if has_room { 1 + nodes } else { 0 };
        has_room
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
            Expr::Call(function, arguments) => self.call(*function, arguments, context)?,
            Expr::Matches(subject, pattern) => Value::Boolean(pattern.is_match(&self.string(subject, context)?)),
        })
    }

    fn apply(&mut self, left: Value<'t>, operator: Operator, right: Value<'t>) -> Evaluated<Value<'t>> {
        let arithmetic: fn(f64, f64) -> f64 = match operator {
            Operator::Compare(comparison) => return self.compare(left, comparison, right).map(Value::Boolean),
            Operator::Add => |a, b| a + b,
            Operator::Subtract => |a, b| a - b,
            Operator::Multiply => |a, b| a * b,
            Operator::Divide => |a, b| a / b,
            Operator::Modulo => |a, b| a % b,
        };
        Ok(Value::Number(arithmetic(self.number_of(left)?, self.number_of(right)?)))
    }

    /// `boolean(expr)`. A path stops at the first node that its last step finds.
    pub(super) fn truth(&mut self, expr: &'t Expr, context: Context) -> Evaluated<bool> {
        match expr {
            Expr::Path(path) if !expr.is_context_free() => Ok(!self.path(path, context, 1)?.is_empty()),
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

    pub(super) fn number_of(&mut self, value: Value<'t>) -> Evaluated<f64> {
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
            Move::Alternatives(expr) => &**expr,
        };
        let mut all = Vec::new();
        for node in from {
            let key = (std::ptr::from_ref(expr), node);
            let found = match self.alternatives.get(&key) {
                Some(found) => found.clone(),
                None => self.nodes(expr, Context::at(node))?,
            };
            if expr.has_predicates() && !self.alternatives.contains_key(&key) && self.has_room_for(found.len()) {
                self.alternatives.insert(key, found.clone());
            }
            self.spend(found.len() as u64)?;
            all.extend(self.filter(Rc::unwrap_or_clone(found), predicates)?);
            self.compact(&mut all)?;
        }
        self.in_order(all)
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
                let holds = match is_remembered.then(|| self.verdicts.get(&key)).flatten() {
                    Some(&holds) => holds,
                    None if is_number => self.number(predicate, context)? == context.position as f64,
                    None => self.truth(predicate, context)?,
                };
                if is_remembered && self.verdicts.len() < MOST_REMEMBERED {
                    self.verdicts.insert(key, holds);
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
