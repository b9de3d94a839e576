//! Steps to siblings, to children, and to all that follows or precedes, as ranges of one list.

use super::{Source, address};
use crate::tree::document::Node;
use crate::tree::evaluate::{Context, Evaluated, Evaluator};
use crate::xpath::{Axis, Expr, Move, Path, Start, Step};
use std::rc::Rc;

/// The nodes of a step from one context.
pub(in crate::tree) struct Stretch {
    /// All that pass the step's test and its leading predicates, from any context with this holder, in document order.
    pub(super) roster: Rc<Vec<Node>>,
    pub(super) holder: Node,
    pub(super) axis: Axis,
    range: std::ops::Range<usize>,
    /// Those within the range that do not precede the context, since they are its ancestors.
    above: Vec<Node>,
}

impl Stretch {
    pub fn len(&self) -> usize {
        self.range.len() - self.above.len()
    }

    /// The nodes at these positions, counted from 0 in the direction of the axis.
    pub fn nodes(&self, first: usize, count: usize) -> Vec<Node> {
        let all = self.roster[self.range.clone()].iter().copied();
        match self.axis {
            Axis::Preceding => all.rev().filter(|node| !self.above.contains(node)).skip(first).take(count).collect(),
            Axis::PrecedingSibling => all.rev().skip(first).take(count).collect(),
            _ => all.skip(first).take(count).collect(),
        }
    }
}

impl<'t> Evaluator<'t> {
    /// The predicates that a roster can include, and the others.
    pub(in crate::tree) fn split_for_roster(&mut self, step: &'t Step) -> (&'t [Expr], &'t [Expr]) {
        let shared = step.predicates.iter().take_while(|it| !it.is_positional() && self.is_closed(it)).count();
        step.predicates.split_at(shared)
    }

    /// The large node below which the step's nodes from `from` lie.
    fn holder(&self, step: &Step, from: Node) -> Option<(Axis, Node)> {
        let Move::Axis(axis, _) = step.to else { return None };
        let holder = match axis {
            _ if self.tree.is_attached(from) => None,
            Axis::FollowingSibling | Axis::PrecedingSibling => self.tree.parent(from),
            Axis::Following | Axis::Preceding => Some(Node::ROOT),
            Axis::Child => Some(from),
            _ => None,
        };
        holder.filter(|&holder| self.size_below(holder) > self.small).map(|holder| (axis, holder))
    }

    /// The step's nodes from a roster. That is made only once plain walks have taken as much work as making it does.
    pub(in crate::tree) fn stretch(&mut self, step: &'t Step, from: Node) -> Evaluated<Option<Stretch>> {
        let Some((_, holder)) = self.holder(step, from) else { return Ok(None) };
        let walked = self.memory().reused.walked.get(&(address(step), Source::Node(holder))).copied();
        if walked.is_some_and(|work| work >= self.size_below(holder) as u64) {
            self.stretch_now(step, from)
        } else {
            Ok(None)
        }
    }

    /// Notes what a plain walk of a step has taken.
    pub(in crate::tree) fn note_walk(&mut self, step: &Step, from: Node, work: u64) {
        if work > self.small as u64 / 2
            && let Some((_, holder)) = self.holder(step, from)
            && self.memory().reused.walked.len() < super::MOST_REMEMBERED / 8
        {
            *self.memory().reused.walked.entry((address(step), Source::Node(holder))).or_default() += work;
        }
    }

    fn stretch_now(&mut self, step: &'t Step, from: Node) -> Evaluated<Option<Stretch>> {
        let (Some((axis, holder)), Move::Axis(_, test)) = (self.holder(step, from), &step.to) else { return Ok(None) };
        let list = |evaluator: &mut Self| {
            let down = if let Axis::Following | Axis::Preceding = axis { Axis::Descendant } else { Axis::Child };
            let (shared, _) = evaluator.split_for_roster(step);
            let mut all = Vec::new();
            evaluator.walk_into(&mut all, holder, down, test, usize::MAX)?;
            let nodes = evaluator.filter(all, shared)?;
            let size = nodes.len();
            Ok(Some((nodes, size)))
        };
        let Some(roster) = self.built(|all| &mut all.rosters, (address(step), Source::Node(holder)), list)? else {
            return Ok(None);
        };
        let before = |index: u32| roster.partition_point(|node| node.index < index);
        let range = match axis {
            Axis::Child => 0..roster.len(),
            Axis::Following | Axis::FollowingSibling => before(self.tree.end_of(from))..roster.len(),
            _ => 0..before(from.index),
        };
        let ancestors = self.tree.upwards(from).skip(1).take_while(|_| axis == Axis::Preceding);
        let mut work = 1;
        let above = ancestors.inspect(|_| work += 1).filter(|node| roster.binary_search(node).is_ok()).collect();
        self.spend(work)?;
        Ok(Some(Stretch { roster, holder, axis, range, above }))
    }

    /// For a path that begins with a sideways step which counts no positions: that step's nodes, and the later steps.
    pub(super) fn sideways(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Option<(Stretch, &'t [Step])>> {
        let Expr::Path(Path { start: Start::Context, steps }) = expr.unshared() else { return Ok(None) };
        let Some((first, later)) = steps.split_first().filter(|_| context.node != Node::NONE) else { return Ok(None) };
        let is_sideways = matches!(
            first.to,
            Move::Axis(Axis::FollowingSibling | Axis::PrecedingSibling | Axis::Following | Axis::Preceding, _)
        );
        if !is_sideways || !self.is_closed(expr) || first.is_positional() {
            return Ok(None);
        }
        Ok(self.stretch(first, context.node)?.map(|stretch| (stretch, later)))
    }

    /// `count(expr)`, if a roster tells it.
    pub(in crate::tree) fn count_by_roster(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Option<usize>> {
        let found = if self.is_large() { self.sideways(expr, context)? } else { None };
        Ok(found.filter(|(_, later)| later.is_empty()).map(|(stretch, _)| stretch.len()))
    }
}
