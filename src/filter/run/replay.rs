//! Running a program over a document's tree, for the subscriptions that one pass cannot decide.
//!
//! The frames are the same as in the pass. But the tree adds two things: derived values can ask the
//! general evaluator, and after a node's children come the nodes of its jumps, as further children.

use super::deriving::OnTree;
use super::engine::Engine;
use super::state::StateId;
use crate::Limits;
use crate::filter::compile::{DerivedId, Program, Symbol, Tests};
use crate::plan::HopKind;
use crate::tree::{Evaluator, Kind, Node, Tree, Value};
use crate::xml::DEEPEST;

/// Looking up this many bytes of a value takes as long as one turn of the walk.
const BYTES_FOR_A_TURN: usize = 64;
/// Evaluating one XPath alone is taken to cost this many turns of the walk to start, and so many for each node.
const TURNS_FOR_A_START: usize = 64;
const TURNS_FOR_A_NODE: usize = 4;
/// Computing a derived value is taken to cost this many turns.
const TURNS_FOR_A_VALUE: usize = 16;
/// While evaluating alone seems the quicker way, a replay is tried again after so many times its cost.
const RETRY_AFTER: usize = 32;
/// What a turn costs a payer.
const STEPS_FOR_A_TURN: u64 = 2;

/// An open frame's node, and what is left to do below it.
struct Visit {
    node: Node,
    next_inside: Option<Node>,
    has_armed: bool,
    /// How many of its state's jumps have been taken.
    jumps_taken: usize,
    /// Where the nodes of its current jump start in the list of targets.
    targets_start: usize,
    /// That jump, and the turn up to which it has paid for the walk.
    paying: Option<(DerivedId, usize)>,
}

/// Kept for the vectors' capacity.
#[derive(Default)]
pub(super) struct Trail {
    visits: Vec<Visit>,
    /// The nodes that jumps have found and that are yet to be entered.
    targets: Vec<(Symbol, Node)>,
    names: KnownNames,
    /// The last element that was found to keep one above it from being passed over.
    obstacle: Node,
    /// What the values of the last replay took, in turns, less a little for each replay that was passed over since.
    values_cost: usize,
}

/// What is known of the current tree's names, by their numbers.
#[derive(Default)]
struct KnownNames(Vec<KnownName>);

#[derive(Clone, Copy, Default)]
struct KnownName {
    /// As an element's name, and as an attribute's.
    symbols: [Option<Symbol>; 2],
    /// An idle state that such an element does not leave.
    stays_in: Option<StateId>,
}

impl KnownNames {
    #[inline(always)]
    fn of(&mut self, tree: &Tree, node: Node) -> &mut KnownName {
        let number = tree.name_number(node);
        if number >= self.0.len() {
            self.0.resize(number + 1, KnownName::default());
        }
        &mut self.0[number]
    }

    #[inline(always)]
    fn symbol(&mut self, program: &Program, tree: &Tree, node: Node, kind: HopKind) -> Symbol {
        if kind == HopKind::Text {
            return Symbol::TEXT;
        }
        *self.of(tree, node).symbols[usize::from(kind == HopKind::Attribute)].get_or_insert_with(|| {
            let name = tree.name(node);
            program.nfa.names.symbol(kind, name.namespace, name.local)
        })
    }
}

impl Trail {
    fn open(&mut self, tree: &Tree, node: Node) {
        let next_inside = tree.first_inside(node);
        self.visits.push(Visit {
            node,
            next_inside,
            has_armed: false,
            jumps_taken: 0,
            targets_start: self.targets.len(),
            paying: None,
        });
    }
}

impl Engine {
    /// Decides the program's subscriptions, of which `wanted` are of interest.
    ///
    /// Jumps can visit a node once for each context, where the evaluator would treat all contexts at
    /// once. So it gives up, and returns false, once evaluating the wanted ones alone would be quicker.
    /// It does not begin if the last replay showed that.
    pub fn replay(&mut self, program: &Program, tree: &Tree, limits: &Limits, wanted: usize) -> bool {
        let whole_tree = TURNS_FOR_A_NODE * tree.size() + tree.string_value(Node::ROOT).len() / BYTES_FOR_A_TURN;
        let allowance = (wanted + 2).saturating_mul(whole_tree + TURNS_FOR_A_START);
        let allowance = allowance.min(whole_tree.saturating_add(limits.max_steps as usize));
        if self.trail.values_cost > allowance {
            self.trail.values_cost -= allowance / RETRY_AFTER;
            return false;
        }
        let (mut trail, computed) = (std::mem::take(&mut self.trail), self.ledger.deriving.computed);
        let is_done = self.walk(
            program,
            &mut OnTree { evaluator: Evaluator::new(tree, limits), node: Node::ROOT },
            &mut trail,
            allowance,
        );
        trail.values_cost = TURNS_FOR_A_VALUE * (self.ledger.deriving.computed - computed);
        self.trail = trail;
        is_done
    }

    fn walk<'t>(
        &mut self,
        program: &'t Program,
        on_tree: &mut OnTree<'t>,
        trail: &mut Trail,
        allowance: usize,
    ) -> bool {
        let tree = on_tree.evaluator.tree();
        let mut turns = 0;
        trail.visits.clear();
        trail.targets.clear();
        trail.names.0.clear();
        trail.obstacle = Node::ROOT;
        trail.open(tree, Node::ROOT);
        self.open_document(program);
        while turns <= allowance
            && trail.visits.len() <= DEEPEST
            && self.ledger.extra_bytes() <= self.limits.max_value_size
        {
            turns += 1;
            let at = trail.visits.len() - 1;
            let visit = &mut trail.visits[at];
            let inside = self.next_of_interest(tree, &mut visit.next_inside, &mut turns);
            if !matches!(inside, Some((_, HopKind::Attribute))) && !std::mem::replace(&mut visit.has_armed, true) {
                self.ledger.arm(program);
            }
            if let Some((jump, paid)) = &mut visit.paying {
                let walked = (turns - std::mem::replace(paid, turns)) as u64;
                if !self.ledger.deriving.pay_for_walk(program, *jump, walked * STEPS_FOR_A_TURN) {
                    trail.targets.truncate(visit.targets_start);
                    visit.paying = None;
                }
            }
            let (symbol, node) = if let Some((node, kind)) = inside {
                let symbol = trail.names.symbol(program, tree, node, kind);
                if kind == HopKind::Element && self.passes_over(program, tree, (node, symbol), trail, &mut turns) {
                    continue;
                }
                (symbol, node)
            } else if let Some(target) =
                (trail.targets.len() > visit.targets_start).then(|| trail.targets.pop()).flatten()
            {
                target
            } else if let Some(&jump) =
                self.dfa.states[self.state].jumps.of(&self.dfa.pools.jumps).get(visit.jumps_taken)
            {
                visit.jumps_taken += 1;
                visit.paying = None;
                on_tree.node = visit.node;
                if let Some(Value::Nodes(nodes)) = self.ledger.deriving.on_tree(program, jump, on_tree) {
                    visit.paying = self.ledger.deriving.meter.as_ref().map(|_| (jump, turns));
                    trail.targets.extend(nodes.iter().map(|&node| (Symbol::jump(jump), node)));
                    turns += nodes.len();
                }
                continue;
            } else {
                on_tree.node = visit.node;
                let tests = self.wanted_tests(program);
                if !tests.is_empty() {
                    let value = tree.string_value(visit.node);
                    turns += value.len() / BYTES_FOR_A_TURN;
                    let with_tags = tests.has_any(Tests::WORDS).then(|| tree.text_with_tags(visit.node));
                    self.deliver_whole(program, value, with_tags.as_deref());
                }
                trail.visits.pop();
                if trail.visits.is_empty() {
                    self.close_document(program, Some(on_tree));
                    return true;
                }
                self.leave(program, Some(on_tree));
                continue;
            };
            if self.enter(program, symbol, || tree.name(node)) {
                trail.open(tree, node);
            }
        }
        false
    }

    /// Whether the element leads to an idle state, which no element below it leaves. Most of a document does.
    #[inline(always)]
    fn passes_over(
        &self,
        program: &Program,
        tree: &Tree,
        (element, symbol): (Node, Symbol),
        trail: &mut Trail,
        turns: &mut usize,
    ) -> bool {
        // The elements on the way down to an obstacle would each search the same nodes again.
        if element < trail.obstacle && tree.next_beside(element).is_none_or(|next| trail.obstacle < next) {
            return false;
        }
        let Some(idle) = self.dfa.known_next(self.state, symbol).filter(|&id| self.dfa.states[id].is_idle()) else {
            return false;
        };
        for inner in tree.elements_below(element) {
            *turns += 1;
            if trail.names.of(tree, inner).stays_in != Some(idle) {
                if self.dfa.known_next(idle, trail.names.symbol(program, tree, inner, HopKind::Element)) != Some(idle) {
                    trail.obstacle = inner;
                    return false;
                }
                trail.names.of(tree, inner).stays_in = Some(idle);
            }
        }
        true
    }

    /// Takes siblings from `next` until one has a kind that the current state cares about.
    #[inline(always)]
    fn next_of_interest(&self, tree: &Tree, next: &mut Option<Node>, turns: &mut usize) -> Option<(Node, HopKind)> {
        let state = &self.dfa.states[self.state];
        if ![HopKind::Element, HopKind::Attribute, HopKind::Text].into_iter().any(|kind| state.cares_about(kind)) {
            return None;
        }
        loop {
            let node = (*next)?;
            *next = tree.next_beside(node);
            let kind = match tree.kind(node) {
                Kind::Element => Some(HopKind::Element),
                Kind::Attribute | Kind::Header => Some(HopKind::Attribute),
                Kind::Text => Some(HopKind::Text),
                _ => None,
            };
            match kind {
                Some(kind) if state.cares_about(kind) => return Some((node, kind)),
                _ => *turns += 1,
            }
        }
    }
}
