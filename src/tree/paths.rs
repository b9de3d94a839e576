//! Evaluating paths and predicates.
//!
//! A step maps a whole set of nodes to a set without duplicates, and a predicate that holds
//! further predicates is remembered for each node. So time is polynomial in the document and the XPath.

use super::document::{Kind, Node, fingerprint};
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator, MOST_REMEMBERED};
use super::value::Value;
use crate::xpath::form::Form;
use crate::xpath::library::Builtin;
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Path, Raised, Start, Step, Type};
use hashbrown::HashSet;
use std::ops::ControlFlow;
use std::rc::Rc;

/// The index of the item at a position, if there is one among `count`.
pub(super) fn index_at(position: f64, count: usize) -> Option<usize> {
    (position.fract() == 0.0 && (1.0..=count as f64).contains(&position)).then(|| position as usize - 1)
}

/// No later position passes the predicate, as in `[3]` or `[position() < 3]`.
fn last_wanted(predicate: &Expr) -> usize {
    let (position, comparison, bound) = match (predicate, predicate.as_comparison()) {
        (Expr::Number(position), _) => return position.max(1.0) as usize,
        (Expr::Form(Form::General(comparison) | Form::Value(comparison), sides), _) => {
            (&sides[0], *comparison, &sides[1])
        }
        (_, Some(sides)) => sides,
        _ => return usize::MAX,
    };
    let is_position =
        matches!(position, Expr::Call(Function::Position, _) | Expr::Form(Form::Call(Builtin::Position, _), _));
    let is_bounded = is_position && (comparison.is_less() || comparison == Comparison::Equal);
    let bound = bound.as_atomic().filter(|_| is_bounded).and_then(|bound| bound.as_faithful_double());
    bound.map_or(usize::MAX, |bound| bound.max(1.0) as usize)
}

/// For `[3]` and `[last()]`: whether it counts from the end, and how far.
pub(super) fn one_position(predicate: &Expr) -> Option<(bool, usize)> {
    match predicate {
        Expr::Number(position) => index_at(*position, u32::MAX as usize).map(|index| (false, index + 1)),
        Expr::Call(Function::Last, _) => Some((true, 1)),
        _ => None,
    }
}

/// The steps of each alternative, if all are plain paths from the context. They can then be taken from many contexts at once.
fn plain_choices(step: &Step) -> Option<impl Iterator<Item = &[Step]>> {
    fn steps_of(choice: &Expr) -> Option<&[Step]> {
        let Expr::Path(Path { start: Start::Context, steps }) = choice.unshared() else { return None };
        steps.iter().all(|step| step.predicates.is_empty() && matches!(step.to, Move::Axis(..))).then_some(steps)
    }
    let Move::Alternatives(choices) = &step.to else { return None };
    let Expr::Union(choices) = choices.unshared() else { return None };
    let are_plain = !step.is_positional() && choices.iter().all(|choice| steps_of(choice).is_some());
    are_plain.then(|| choices.iter().filter_map(steps_of))
}

/// Whether the step, after a `//`, is the same as a step to descendants.
fn takes_in_a_slash(step: &Step) -> bool {
    match step.to {
        Move::Axis(axis, _) => axis == Axis::Child && !step.is_positional(),
        _ => plain_choices(step).is_some_and(|mut all| all.all(|steps| steps.first().is_some_and(takes_in_a_slash))),
    }
}

impl<'t> Evaluator<'t> {
    pub(super) fn in_order(&mut self, mut nodes: Vec<Node>) -> Evaluated<Vec<Node>> {
        self.spend(nodes.len() as u64)?;
        if !nodes.is_sorted() {
            nodes.sort_unstable();
        }
        nodes.dedup();
        Ok(nodes)
    }

    /// Keeps duplicates from piling up beyond a few times the tree's size.
    pub(super) fn compact(&mut self, nodes: &mut Vec<Node>) -> Evaluated<()> {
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
    pub(super) fn path(&mut self, path: &'t Path, context: Context, enough: usize) -> Evaluated<Vec<Node>> {
        if !self.bindings.is_empty()
            && self.is_large()
            && let Some(nodes) = self.joined_path(path, context)?
        {
            return Ok(nodes);
        }
        let nodes = self.start(&path.start, context)?;
        self.steps_from(nodes, &path.steps, enough)
    }

    pub(super) fn steps_from(&mut self, nodes: Vec<Node>, steps: &'t [Step], enough: usize) -> Evaluated<Vec<Node>> {
        self.steps_below(nodes, false, steps, enough)
    }

    /// With `descends`, a `//` stands before the steps, and the first [can take it in](takes_in_a_slash).
    fn steps_below(
        &mut self,
        mut nodes: Vec<Node>,
        mut descends: bool,
        mut steps: &'t [Step],
        enough: usize,
    ) -> Evaluated<Vec<Node>> {
        while let Some((step, rest)) = steps.split_first().filter(|_| !nodes.is_empty()) {
            steps = rest;
            if step.is_double_slash() && rest.first().is_some_and(takes_in_a_slash) {
                descends = true;
                continue;
            }
            let enough = if rest.is_empty() { enough } else { usize::MAX };
            nodes = match &step.to {
                Move::Axis(_, test) if descends => {
                    self.axis_step(nodes, Axis::Descendant, test, &step.predicates, usize::MAX)?
                }
                Move::Axis(..) if self.is_large() && (nodes.len() == 1 || step.is_positional()) => {
                    self.step_from_each(nodes, step, enough)?
                }
                _ if let Some(choices) = plain_choices(step) => {
                    let mut all = Vec::new();
                    for choice in choices {
                        self.spend(nodes.len() as u64)?;
                        all.extend(self.steps_below(nodes.clone(), descends, choice, usize::MAX)?);
                        self.compact(&mut all)?;
                    }
                    self.in_order(all).and_then(|all| self.filter(all, &step.predicates))?
                }
                to => self.step(nodes, to, &step.predicates, enough)?,
            };
            descends = false;
        }
        Ok(nodes)
    }

    pub(super) fn start(&mut self, start: &'t Start, context: Context) -> Evaluated<Vec<Node>> {
        match start {
            Start::Root => Ok(vec![Node::ROOT]),
            Start::Context if context.node == Node::NONE => {
                Err(Raised::new("XPTY0020", "a step starts from a value that is no node").into())
            }
            Start::Context => Ok(vec![context.node]),
            Start::Filtered(expr, predicates) => {
                let all = match (self.nodes(expr, context), predicates.first().and_then(one_position)) {
                    (Err(EvaluationError::Raised(error)), Some(position)) => {
                        let found = self.nth_despite(error, expr, context, position)?;
                        return self.filter(vec![found], &predicates[1..]);
                    }
                    (all, _) => Value::Nodes(all?),
                };
                let (some, predicates) = match &predicates[..] {
                    [first, rest @ ..] if let Some(position) = self.fixed_position(first, all.len())? => {
                        (index_at(position, all.len()).map(|at| all.item(at)).into(), rest)
                    }
                    [first, ..] if let Some(found) = self.joined_items(&all, first)? => (found.into(), &predicates[..]),
                    _ => (all, &predicates[..]),
                };
                let nodes = Rc::unwrap_or_clone(self.nodes_of(some)?);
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

    /// A step in a large document, from one context after another, each by a roster if there is one.
    fn step_from_each(&mut self, from: Vec<Node>, step: &'t Step, enough: usize) -> Evaluated<Vec<Node>> {
        let mut all = Vec::new();
        for node in from {
            let Some(stretch) = self.stretch(step, node)? else {
                let before = self.steps();
                all.extend(self.step(vec![node], &step.to, &step.predicates, enough)?);
                self.note_walk(step, node, self.steps().saturating_sub(before));
                self.compact(&mut all)?;
                continue;
            };
            let (_, own) = self.split_for_roster(step);
            let (nodes, own) = match own {
                [] => (stretch.nodes(0, enough), own),
                [Expr::Call(Function::Last, _), rest @ ..] => (stretch.nodes(stretch.len().saturating_sub(1), 1), rest),
                [first, rest @ ..] if let Some(position) = self.fixed_position(first, stretch.len())? => {
                    (index_at(position, stretch.len()).map_or(Vec::new(), |at| stretch.nodes(at, 1)), rest)
                }
                [first, ..] => (stretch.nodes(0, last_wanted(first)), own),
            };
            self.spend(1 + nodes.len() as u64)?;
            all.extend(self.filter(nodes, own)?);
            self.compact(&mut all)?;
        }
        self.in_order(all)
    }

    /// The position that a predicate names, if it is a number that is the same for each of `count` items.
    pub(super) fn fixed_position(&mut self, predicate: &'t Expr, count: usize) -> Evaluated<Option<f64>> {
        if let Expr::Number(position) = predicate {
            return Ok(Some(*position));
        } else if count <= self.small || !predicate.may_be_number() || !predicate.is_context_free() {
            return Ok(None);
        }
        let value = self.value(predicate, Context::at(Node::ROOT))?;
        Ok(value.atomics().next().filter(|_| value.len() == 1).and_then(|number| number.as_faithful_double()))
    }

    /// The nodes of an expression that stands as a step.
    fn nodes_from(&mut self, node: Node, expr: &'t Expr) -> Evaluated<Rc<Vec<Node>>> {
        let is_remembered = expr.has_predicates() && self.is_closed(expr);
        let value = if is_remembered { self.remembered(expr, node)? } else { self.value(expr, Context::at(node))? };
        let nodes = self.nodes_of(value)?;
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
            [first, ..] => last_wanted(first),
        };
        let mut all = Vec::new();
        for node in from {
            let start = all.len();
            self.walk_into(&mut all, node, axis, test, wanted)?;
            if is_positional {
                let kept = self.filter(all.split_off(start), predicates)?;
                all.extend(kept);
            }
            self.compact(&mut all)?;
        }
        let all = self.in_order(all)?;
        if is_positional { Ok(all) } else { self.filter(all, predicates) }
    }

    /// Appends up to `wanted` of the nodes on the axis that pass the test, nearest first.
    #[inline]
    pub(super) fn walk_into(
        &mut self,
        all: &mut Vec<Node>,
        from: Node,
        axis: Axis,
        test: &NodeTest,
        wanted: usize,
    ) -> Evaluated<()> {
        let (tree, start, mut work) = (self.tree, all.len(), 1);
        if let (Axis::Child | Axis::Descendant, NodeTest::Name(name)) = (axis, test)
            && let Some(mark) = name.local.as_deref().map(fingerprint)
        {
            let (mut at, end) = (from.index + 1, if tree.has_fingerprint(mark) { tree.end_of(from) } else { 0 });
            while at < end && all.len() - start < wanted {
                let entry = tree.entry(at);
                if entry.fingerprint == mark && entry.kind == Kind::Element && tree.has_name(Node::at(at), name) {
                    all.push(Node::at(at));
                }
                (at, work) = (if axis == Axis::Child { entry.end } else { at + 1 }, work + 1);
            }
            return self.spend(work);
        }
        let _ = tree.walk(from, axis, &mut work, &mut |found| {
            if tree.passes(found, axis, test) {
                all.push(found);
            }
            if all.len() - start >= wanted { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        self.spend(work)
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
    pub(super) fn filter(&mut self, mut nodes: Vec<Node>, predicates: &'t [Expr]) -> Evaluated<Vec<Node>> {
        if let Some(at) = predicates.iter().position(Expr::is_positional).filter(|&at| at > 0)
            && let Some((is_from_the_end, position)) = one_position(&predicates[at])
        {
            if is_from_the_end {
                nodes.reverse();
            }
            let found = self.nth_passing(nodes, &predicates[..at], position)?;
            return self.filter(found, &predicates[at + 1..]);
        }
        for predicate in predicates {
            let is_remembered = self.nesting > 0 && predicate.has_predicates() && self.is_closed(predicate);
            self.nesting += 1;
            let outcome = self.retain_passing(&mut nodes, predicate, is_remembered);
            self.nesting -= 1;
            outcome?;
        }
        Ok(nodes)
    }

    /// It stops there, so the errors of later nodes do not count.
    fn nth_passing(&mut self, nodes: Vec<Node>, predicates: &'t [Expr], mut position: usize) -> Evaluated<Vec<Node>> {
        let mut one = Vec::new();
        for node in nodes {
            one.push(node);
            one = self.filter(one, predicates)?;
            position -= one.len();
            if position == 0 {
                break;
            }
            one.clear();
        }
        Ok(one)
    }

    fn retain_passing(&mut self, nodes: &mut Vec<Node>, predicate: &'t Expr, is_remembered: bool) -> Evaluated<()> {
        let (result, is_positional) = (predicate.result(), predicate.is_positional());
        let size = nodes.len();
        let mut kept = 0;
        for at in 0..size {
            let context = if is_positional {
                Context { node: nodes[at], position: at + 1, size }
            } else {
                Context::at(nodes[at])
            };
            let key = (std::ptr::from_ref(predicate), context);
            let holds = match is_remembered.then(|| self.memory().verdicts.get(&key).copied()).flatten() {
                Some(holds) => holds,
                None if result == Type::Number => self.number(predicate, context)? == context.position as f64,
                None if result == Type::Any => self.passes(predicate, context)?,
                None => self.truth(predicate, context)?,
            };
            if is_remembered && self.memory().verdicts.len() < MOST_REMEMBERED {
                self.memory().verdicts.insert(key, holds);
            }
            nodes[kept] = nodes[at];
            kept += usize::from(holds);
        }
        nodes.truncate(kept);
        Ok(())
    }
}
