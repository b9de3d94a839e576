//! From what the pass has accepted to a document's answer.
//!
//! For a general subscription the pass has only tested a guard. Those whose guards hold are decided
//! together, by a second program on the tree. What is then still open is evaluated one by one, as
//! are the subscriptions that a hazard has put in doubt.

use super::compile::{Program, SubscriptionIndex};
use super::engines::LayerEngine;
use super::matches::{Cause, Outcome};
use super::run::Engine;
use super::segment::Segment;
use super::tree_on_demand::Document;
use super::version::Version;
use crate::tree::{Evaluated, EvaluationError, Evaluator, Select};
use hashbrown::HashMap;

/// Up to this many general subscriptions are quicker to evaluate alone than by a pass over the tree.
const FEW: usize = 2;

/// The subscriptions that a program has accepted without knowing their answers. Those that use a
/// derived value which could not be computed have the cause.
type Doubts = HashMap<SubscriptionIndex, Option<EvaluationError>>;

/// Has the engine accept subscriptions that are in doubt, so that they are evaluated with the others.
fn reopen(doubted: &[SubscriptionIndex], engine: &mut Engine, doubts: &mut Option<Doubts>) {
    if !doubted.is_empty() {
        engine.accepted_mut().add_late(doubted);
        doubts.get_or_insert_default().extend(doubted.iter().map(|&index| (index, None)));
    }
}

fn note_doubts(program: &Program, engine: &Engine, doubts: &mut Option<Doubts>) {
    for (value, error) in engine.failures() {
        doubts
            .get_or_insert_default()
            .extend(program.users.get(*value).iter().map(|&user| (user, Some(error.clone()))));
    }
}

pub(super) struct Conclusion<'a, 'i> {
    pub version: &'a Version,
    pub document: Document<'a, 'i>,
    pub select_all: Option<Select>,
    pub outcome: &'a mut Outcome,
    pub selected_bytes: usize,
}

impl Conclusion<'_, '_> {
    /// Leaves in the layer's engine just the live subscriptions that match. `candidates` is scratch space.
    #[inline]
    pub fn settle_layer(&mut self, at: usize, layer: &mut LayerEngine, candidates: &mut Vec<SubscriptionIndex>) {
        let LayerEngine { segment, engine, .. } = layer;
        engine.end_document(&segment.program);
        let mut doubts = None;
        if segment.program.has_doubts {
            self.sort_out_doubted(at, segment, engine, candidates);
            reopen(candidates, engine, &mut doubts);
        }
        if self.version.layers[at].removed_count > 0
            || doubts.is_some()
            || self.select_all.is_some()
            || segment.has_general()
            || segment.has_selections
            || !engine.failures().is_empty()
        {
            self.settle_each(at, layer, candidates, doubts);
        }
        self.outcome.count += layer.engine.accepted().len();
    }

    /// Fails those that have surely compared a number with what is none, and leaves the others in `open`.
    fn sort_out_doubted(&mut self, at: usize, segment: &Segment, engine: &Engine, open: &mut Vec<SubscriptionIndex>) {
        open.clear();
        for index in engine.doubted().filter(|&index| self.version.layers[at].is_live(index, self.version.number)) {
            match segment.doubting_numbers.contains(index) && !engine.has_seen_exponent() {
                true => self.outcome.failures.push(((at, index), Cause::NO_NUMBER)),
                false => open.push(index),
            }
        }
    }

    fn settle_each(
        &mut self,
        at: usize,
        layer: &mut LayerEngine,
        candidates: &mut Vec<SubscriptionIndex>,
        mut doubts: Option<Doubts>,
    ) {
        note_doubts(&layer.segment.program, &layer.engine, &mut doubts);
        let is_replayed = self.replay(layer, &mut doubts);
        let LayerEngine { segment, engine, .. } = layer;
        candidates.clear();
        candidates.extend(engine.accepted().iter());
        for &index in &*candidates {
            let select =
                self.select_all.or_else(|| segment.has_selections.then(|| segment.roster.select(index)).flatten());
            let doubt = doubts.as_ref().and_then(|doubts| doubts.get(&index));
            let is_open = doubt.is_some()
                || (segment.is_general(index) && !(is_replayed && segment.shared_on_tree.contains(index)));
            let verdict = match doubt {
                _ if !self.version.layers[at].is_live(index, self.version.number) => Ok(false),
                _ if !is_open && select.is_none() => continue,
                Some(Some(cause)) if !self.document.is_kept() => Err(cause.clone()),
                _ => {
                    self.outcome.evaluated_alone += u64::from(is_open);
                    self.evaluate(at, segment, index, select)
                }
            };
            if verdict != Ok(true) {
                engine.accepted_mut().remove(index);
            }
            self.outcome.failures.extend(verdict.err().map(|error| ((at, index), Cause::of(&error))));
        }
    }

    /// Decides the general subscriptions together, if that pays and can be done. Says whether it did.
    fn replay(&mut self, layer: &mut LayerEngine, doubts: &mut Option<Doubts>) -> bool {
        let LayerEngine { segment, engine, tree_engine, .. } = layer;
        let Some(program) = &segment.tree_program else { return false };
        let limits = &self.version.limits;
        let wanted = engine.accepted().count_among(&segment.shared_on_tree);
        let Some(Ok(tree)) = (wanted > FEW).then(|| self.document.tree()) else { return false };
        let tree_engine = tree_engine.get_or_insert_with(|| Box::new(Engine::new(program, limits)));
        let is_replayed = tree_engine.replay(program, tree, limits, wanted);
        if is_replayed {
            reopen(&tree_engine.doubted().collect::<Vec<_>>(), tree_engine, doubts);
            engine.accepted_mut().confirm(&segment.shared_on_tree, tree_engine.accepted());
            note_doubts(program, tree_engine, doubts);
        }
        is_replayed
    }

    /// Whether the subscription matches, by the general evaluator. If it does, its selection is noted.
    fn evaluate(
        &mut self,
        at: usize,
        segment: &Segment,
        index: SubscriptionIndex,
        select: Option<Select>,
    ) -> Evaluated<bool> {
        let limits = &self.version.limits;
        let mut evaluator = Evaluator::new(self.document.tree()?, limits);
        let expr = segment.expr(index, limits);
        let Some(select) = select else { return evaluator.is_match(expr) };
        let Some(value) = evaluator.result(expr)? else { return Ok(false) };
        let selected = evaluator.selected(value, select)?;
        self.selected_bytes += selected.iter().map(|text| size_of::<String>() + text.len()).sum::<usize>();
        if self.selected_bytes > limits.max_tree_memory {
            let what = "the size of all that is selected";
            return Err(EvaluationError::limit(what, limits.max_tree_memory, "max-tree-memory"));
        }
        self.outcome.selected.push(((at, index), select, selected));
        Ok(true)
    }
}
