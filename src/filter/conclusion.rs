//! From what the pass has accepted to a document's answer.
//!
//! For a general subscription the pass has only tested a guard. Those whose guards hold are decided
//! together, by a second program on the tree. What is then still open is evaluated one by one, as
//! are the subscriptions that a hazard has put in doubt. Those that have a payer come last, and share its budget.

use super::budget::{Attempt, Budget, share_out, template_of};
use super::compile::{Program, SubscriptionIndex};
use super::engines::LayerEngine;
use super::matches::{Cause, MatchKey, Outcome};
use super::policies::Terms;
use super::repeats::Occasion;
use super::run::Engine;
use super::segment::Segment;
use super::tree_on_demand::JustRead;
use super::version::Version;
use crate::subscription::Excess;
use crate::tree::{Evaluated, EvaluationError, Evaluator, Searches, Select, selected_size};
use crate::xpath::{Expr, XPathVersion};
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use std::sync::Arc;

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
    pub document: JustRead<'a, 'i>,
    pub select_all: Option<Select>,
    pub outcome: &'a mut Outcome,
    pub selected_bytes: usize,
    pub budget: Budget,
    /// The texts that have been cut into words, which all evaluations share.
    pub searches: Option<Box<Searches>>,
    /// The subscriptions that are yet to be evaluated at a payer's cost. They count as accepted until then.
    pub deferred: Vec<(u64, MatchKey, Wanted)>,
    /// The strings of the keys and states that have been evaluated, by their addresses.
    pub readings: HashMap<usize, Arc<str>>,
    pub now: Option<i64>,
}

/// What the tree has to tell of one subscription, apart from its key and its state.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    /// Whether it matches.
    is_open: bool,
    select: Option<Select>,
}

/// In 1.0 it is the value's `string()`, and in 3.1 its items with spaces between.
fn string_of<'t>(evaluator: &mut Evaluator<'t>, (expr, version): &'t (Expr, XPathVersion)) -> Evaluated<Arc<str>> {
    let value = evaluator.evaluate(expr)?;
    Ok(match version {
        XPathVersion::V1_0 => evaluator.string_of(value)?.into(),
        _ => evaluator.selected(value, Select::Text)?.join(" ").into(),
    })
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
            || segment.policies.has_terms()
            || !engine.failures().is_empty()
        {
            self.settle_each(at, layer, candidates, doubts);
        }
        self.outcome.count += layer.engine.accepted().len();
    }

    #[inline]
    fn is_in_force(&mut self, (at, index): MatchKey) -> bool {
        let layer = &self.version.layers[at];
        layer.is_live(index, self.version.number)
            && !layer.segment.policies.has_expired(index, || *self.now.get_or_insert_with(super::policies::now))
    }

    /// Fails those that have surely compared a number with what is none, and leaves the others in `open`.
    fn sort_out_doubted(&mut self, at: usize, segment: &Segment, engine: &Engine, open: &mut Vec<SubscriptionIndex>) {
        open.clear();
        for index in engine.doubted() {
            if !self.is_in_force((at, index)) {
                continue;
            }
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
        let is_replayed = self.replay(at, layer, &mut doubts);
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
                _ if !self.is_in_force((at, index)) => Ok(false),
                _ if !is_open
                    && select.is_none()
                    && segment.policies.terms(index).is_none_or(|it| it.readings.is_none()) =>
                {
                    continue;
                }
                Some(Some(cause)) if !self.document.is_kept() => Err(cause.clone()),
                _ => {
                    self.outcome.evaluated_alone += u64::from(is_open);
                    if let Some(budgeted) = segment.roster.budgeted(index) {
                        self.deferred.push((budgeted.payer, (at, index), Wanted { is_open, select }));
                        continue;
                    }
                    self.evaluate((at, index), segment, Wanted { is_open, select }, Budget::default()).0
                }
            };
            if verdict != Ok(true) {
                engine.accepted_mut().remove(index);
            }
            self.outcome.failures.extend(verdict.err().map(|error| ((at, index), Cause::of(&error))));
        }
    }

    /// Decides the general subscriptions together, if that pays and can be done. Says whether it did.
    fn replay(&mut self, at: usize, layer: &mut LayerEngine, doubts: &mut Option<Doubts>) -> bool {
        let LayerEngine { segment, engine, tree_engine, .. } = layer;
        let Some(program) = &segment.tree_program else { return false };
        let limits = &self.version.limits;
        let wanted = engine.accepted().count_among(&segment.shared_on_tree);
        let Some(Ok(tree)) = (wanted > FEW).then(|| self.document.tree()) else { return false };
        let tree_engine = tree_engine.get_or_insert_with(|| Box::new(Engine::new(program, limits)));
        tree_engine.open_accounts(program, &self.version.layers[at], self.version.number, self.budget);
        let is_replayed = tree_engine.replay(program, tree, limits, wanted);
        if is_replayed {
            reopen(&tree_engine.doubted().collect::<Vec<_>>(), tree_engine, doubts);
            engine.accepted_mut().confirm(&segment.shared_on_tree, tree_engine.accepted());
            note_doubts(program, tree_engine, doubts);
        }
        is_replayed
    }

    #[inline(never)]
    pub fn settle_deferred(&mut self, layers: &mut [LayerEngine]) {
        let (budget, mut deferred) = (self.budget, std::mem::take(&mut self.deferred));
        deferred.sort_by_key(|&(payer, ..)| payer);
        let version = self.version;
        let template = |((at, index), _): (MatchKey, _)| template_of(version.layers[at].segment.roster.xpath(index));
        for own in deferred.chunk_by(|a, b| a.0 == b.0) {
            let open = own.iter().map(|&(_, key, wanted)| (key, wanted)).collect();
            let attempt = |(key, wanted): (MatchKey, _), share| {
                let (verdict, attempt) = self.evaluate(key, &layers[key.0].segment, wanted, share);
                if matches!(attempt, Attempt::Answered(_)) && verdict != Ok(true) {
                    self.take_back(layers, key, verdict.err().map(|error| Cause::of(&error)));
                }
                attempt
            };
            let Some(shortfall) = share_out(budget, open, template, attempt) else { continue };
            for &(key, _) in &shortfall.unanswered {
                self.take_back(layers, key, Some(Cause::over_budget(shortfall.excess)));
            }
            let costly = shortfall.costly.into_iter().map(|(key, _)| key).collect();
            self.outcome.overruns.push((own[0].0, shortfall.excess, costly));
        }
        self.outcome.selected.sort_by_key(|selection| selection.0);
        self.outcome.keep_only_accepted(layers);
    }

    fn take_back(&mut self, layers: &mut [LayerEngine], key: MatchKey, cause: Option<Cause>) {
        layers[key.0].engine.accepted_mut().remove(key.1);
        self.outcome.count -= 1;
        self.outcome.failures.extend(cause.map(|cause| (key, cause)));
    }

    /// Whether the subscription matches, by the general evaluator. If it does, its selection is noted.
    /// The verdict means nothing if the attempt was cut off.
    fn evaluate(
        &mut self,
        key: MatchKey,
        segment: &Segment,
        Wanted { is_open, select }: Wanted,
        share: Budget,
    ) -> (Evaluated<bool>, Attempt) {
        let limits = &self.version.limits;
        let mut evaluator = match self.document.tree() {
            Ok(tree) => Evaluator::new(tree, limits),
            Err(error) => return (Err(error), Attempt::Answered(Budget { steps: 0, bytes: 0 })),
        };
        evaluator.count_from(0, share.steps);
        evaluator.searches = self.searches.take().map(Searches::for_another_xpath);
        let (mut selection, mut occasion) = (None, None);
        let mut decide = || {
            if let Some(select) = select {
                let Some(value) = evaluator.result(segment.expr(key.1, limits))? else { return Ok(false) };
                selection = Some((select, evaluator.selected_within(value, select, share.bytes)?));
            } else if is_open && !evaluator.is_match(segment.expr(key.1, limits))? {
                return Ok(false);
            }
            if let Some(Terms { readings: Some(readings), times }) = segment.policies.terms(key.1) {
                let [own_key, state] = readings.each_ref().map(|reading| {
                    let Some(reading) = reading else { return Ok(None) };
                    Evaluated::Ok(Some(match self.readings.entry(Arc::as_ptr(reading).addr()) {
                        Entry::Occupied(known) => known.get().clone(),
                        Entry::Vacant(place) => place.insert(string_of(&mut evaluator, reading)?).clone(),
                    }))
                });
                occasion =
                    Some(Occasion { key: own_key?.unwrap_or_default(), state: state?, once_per: times.once_per });
            }
            Ok(true)
        };
        let verdict = decide();
        let steps = evaluator.steps();
        self.searches = evaluator.searches.take();
        drop(evaluator);
        let (verdict, attempt) = match selection {
            _ if steps > share.steps => (verdict, Attempt::CutOff(Excess::Work, steps)),
            None => (verdict, Attempt::Answered(Budget { steps, bytes: 0 })),
            Some(_) if verdict.is_err() => (verdict, Attempt::Answered(Budget { steps, bytes: 0 })),
            Some((_, None)) => (verdict, Attempt::CutOff(Excess::Selection, steps)),
            Some((select, Some(selected))) => {
                let spent = Budget { steps, bytes: selected_size(&selected) };
                (self.note_selected(key, select, selected).map(|()| true), Attempt::Answered(spent))
            }
        };
        let counts = verdict == Ok(true) && matches!(attempt, Attempt::Answered(_));
        self.outcome.occasions.extend(occasion.filter(|_| counts).map(|occasion| (key, occasion)));
        (verdict, attempt)
    }

    fn note_selected(&mut self, key: MatchKey, select: Select, selected: Vec<String>) -> Evaluated<()> {
        let limits = &self.version.limits;
        self.selected_bytes += selected.iter().map(|text| size_of::<String>() + text.len()).sum::<usize>();
        if self.selected_bytes > limits.max_tree_memory {
            let what = "the size of all that is selected";
            return Err(EvaluationError::limit(what, limits.max_tree_memory, "max-tree-memory"));
        }
        self.outcome.selected.push((key, select, selected));
        Ok(())
    }
}
