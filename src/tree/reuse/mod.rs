//! Not repeating for each node of a large document what many of them have in common.
//!
//! - A part that reaches the document only through a node above its context is remembered by that node.
//! - `rosters` lists the nodes of a sideways step once. What one context gets is then a range of that list.
//! - `sides` sums up values that are compared again and again.
//! - `joins` finds the nodes whose key equals a variable's value in a table.
//!
//! None of this changes an answer. Where a shortcut meets an error or an unusual type it declines, and the plain
//! way decides. All that they keep counts toward one bound.

mod joins;
mod rosters;
mod sides;
#[cfg(test)]
mod tests;

use super::document::Node;
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator, MOST_REMEMBERED};
use super::value::Value;
use crate::xpath::{Axis, Expr, Move, Path, Start, Step};
use hashbrown::HashMap;
use std::rc::Rc;

/// A subtree or a value of up to this size is quicker to go through again than to remember.
pub(super) const SMALL: usize = 64;

/// What has been built, by the address of a part of the XPath and by what it was built from. `None` has declined.
type Built<T> = HashMap<(usize, Source), Option<Rc<T>>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Source {
    Node(Node),
    /// The address of a value's items. What is built from it keeps them alive.
    Items(usize),
}

#[derive(Default)]
pub(super) struct Reused<'t> {
    rosters: Built<Vec<Node>>,
    /// The work that plain walks of a step have taken, while it has no roster.
    walked: HashMap<(usize, Source), u64>,
    sides: Built<sides::Side<'t>>,
    joins: Built<joins::Join<'t>>,
    /// The values whose addresses are keys.
    kept: Vec<Value<'t>>,
}

fn address<T>(part: &T) -> usize {
    std::ptr::from_ref(part).addr()
}

/// The address of a long value that somebody else holds too, as a variable or the memory does.
fn source_of(value: &Value<'_>, small: usize) -> Option<Source> {
    let (holders, items) = match value {
        Value::Nodes(nodes) => (Rc::strong_count(nodes), Rc::as_ptr(nodes).addr()),
        Value::Items(items) => (Rc::strong_count(items), Rc::as_ptr(items).addr()),
        _ => return None,
    };
    (holders > 1 && value.len() > small).then_some(Source::Items(items))
}

/// The steps up that a path begins with, and the others.
fn split_at_turn(steps: &[Step]) -> (&[Step], &[Step]) {
    let goes_up = |step: &&Step| matches!(step.to, Move::Axis(Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf, _));
    steps.split_at(steps.iter().take_while(goes_up).count())
}

fn goes_up(expr: &Expr) -> bool {
    expr.in_context(&|part| match part {
        Expr::Path(path) => !split_at_turn(&path.steps).0.is_empty(),
        Expr::Shared(shared) => goes_up(&shared.expr),
        _ => false,
    })
}

/// A dynamic error only makes a shortcut decline.
fn unless_raised<T>(result: Evaluated<T>) -> Evaluated<Option<T>> {
    match result {
        Err(EvaluationError::Raised(_)) => Ok(None),
        other => other.map(Some),
    }
}

impl<'t> Evaluator<'t> {
    fn size_below(&self, node: Node) -> usize {
        (self.tree.end_of(node) - node.index) as usize
    }

    #[inline]
    pub(super) fn is_large(&self) -> bool {
        self.tree.size() > 4 * self.small
    }

    /// What `build` gives, which is asked only once. It also says how many nodes' worth of memory that takes.
    fn built<T>(
        &mut self,
        table: for<'a> fn(&'a mut Reused<'t>) -> &'a mut Built<T>,
        key: (usize, Source),
        build: impl FnOnce(&mut Self) -> Evaluated<Option<(T, usize)>>,
    ) -> Evaluated<Option<Rc<T>>> {
        const FOR_A_KEY: usize = 16;
        let memory = self.memory();
        if let Some(known) = table(&mut memory.reused).get(&key) {
            return Ok(known.clone());
        } else if memory.size >= MOST_REMEMBERED {
            return Ok(None);
        }
        let (built, size) =
            unless_raised(build(self))?.flatten().map_or((None, 0), |(it, size)| (Some(Rc::new(it)), size));
        let memory = self.memory();
        memory.size += FOR_A_KEY + size;
        table(&mut memory.reused).insert(key, built.clone());
        Ok(built)
    }

    /// Keeps a value alive, so that no other gets its address.
    fn keep(&mut self, value: &Value<'t>) {
        let memory = self.memory();
        memory.size += value.len();
        memory.reused.kept.push(value.clone());
    }

    /// The one large node above the context through which all of `expr` reaches the document, if there is one.
    pub(super) fn anchor(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Option<Node>> {
        let mut anchor = None;
        let has_one = context.node != Node::NONE && goes_up(expr) && self.find_anchor(expr, context, &mut anchor)?;
        Ok(anchor.filter(|&node| has_one && self.size_below(node) > self.small && self.is_closed(expr)))
    }

    fn find_anchor(&mut self, expr: &'t Expr, context: Context, anchor: &mut Option<Node>) -> Evaluated<bool> {
        match expr.unshared() {
            Expr::Path(Path { start: Start::Context, steps }) => {
                let (upward @ [_, ..], [_, ..]) = split_at_turn(steps) else { return Ok(false) };
                let reached = unless_raised(self.steps_from(vec![context.node], upward, usize::MAX))?;
                Ok(matches!(reached.as_deref(), Some(&[node]) if *anchor.get_or_insert(node) == node))
            }
            Expr::Path(Path { start: Start::Filtered(inner, _), .. }) => self.find_anchor(inner, context, anchor),
            other if other.uses_its_focus() => Ok(false),
            other => {
                for operand in other.operands() {
                    if !self.find_anchor(operand, context, anchor)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
        }
    }
}
