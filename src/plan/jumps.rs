//! Steps that only the tree can take.
//!
//! On the tree, a step such as `following-sibling::b[1]` becomes a *jump*. The evaluator finds its
//! nodes once for each context, and the automaton then goes on from them as if they were children.
//! So whatever is asked of those nodes is shared and indexed as it is anywhere else.

use super::condition::{Condition, Hop};
use super::lower::{Context, Lowering, position_test};
use crate::xpath::{Axis, Expr, Move, NodeTest, Path, Start, Step, split_after_positions};
use std::rc::Rc;

impl<'e> Lowering<'e> {
    pub fn needs_jump(&self, step: &Step) -> bool {
        if !self.has_tree() {
            return false;
        }
        let is_counted = |predicate: &Expr| step.counts_siblings() && position_test(predicate).is_some();
        if step.predicates.iter().any(|predicate| predicate.is_positional() && !is_counted(predicate)) {
            return true;
        }
        match &step.to {
            _ if Hop::of(step).is_some() => false,
            Move::Alternatives(_) | Move::Repeat(_) => false,
            Move::Axis(
                Axis::Itself | Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf | Axis::DescendantOrSelf,
                NodeTest::Name(_) | NodeTest::Node,
            ) => !self.moves_tests_up(),
            Move::Axis(..) => true,
        }
    }

    /// Some node of the step satisfies `then`. With `descends`, a `//` stands before it.
    pub fn jump_step(
        &mut self,
        step: &'e Step,
        descends: bool,
        then: Condition<'e>,
        context: Context,
    ) -> Condition<'e> {
        let (own, later) = split_after_positions(&step.predicates);
        let then = Condition::all([self.predicates(later, false, context), then]);
        let before = descends.then(|| Step::new(Axis::DescendantOrSelf, NodeTest::Node));
        self.jump(relative(before.into_iter().chain([step.with_predicates(own)])), then, context)
    }

    /// Some node of the node-set `nodes` satisfies `then`.
    pub fn jump(&mut self, nodes: Expr, then: Condition<'e>, context: Context) -> Condition<'e> {
        match then {
            Condition::Constant(false) => then,
            // The frame above a jump's node is not its parent.
            _ if then.has_leaf(&|leaf| matches!(leaf, Condition::IsElement | Condition::Above(..))) => {
                self.guess("a reverse axis after a jump", context, Condition::ALWAYS)
            }
            _ => Condition::Jump(Jump(Rc::new(nodes)), Box::new(then)),
        }
    }
}

pub(super) fn relative(steps: impl IntoIterator<Item = Step>) -> Expr {
    Expr::Path(Path { start: Start::Context, steps: steps.into_iter().collect() })
}

/// The nodes that a jump leads to.
#[derive(Clone, Debug)]
pub(crate) struct Jump(pub Rc<Expr>);

impl PartialEq for Jump {
    fn eq(&self, other: &Jump) -> bool {
        self.0.to_string() == other.0.to_string()
    }
}
