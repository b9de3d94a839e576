//! Computing derived values for the frame that is closing, each at most once.

use super::scoped::Stamp;
use super::tallies::{Cell, Tallies};
use crate::Limits;
use crate::collections::IdVec;
use crate::filter::budget::Meter;
use crate::filter::compile::{DerivedId, Program, TallyId};
use crate::plan::{Aggregate, Recipe};
use crate::tree::{Evaluated, EvaluationError, Evaluator, Node, Tree, Value};
use crate::xml::Handler;
use crate::xpath::{Expr, parse_number};
use std::borrow::Cow;
use std::rc::Rc;

/// The texts' buffer keeps no more than this between documents.
const KEPT_BETWEEN_DOCUMENTS: usize = 1 << 20;

/// The document's tree, and the node that the innermost frame stands for.
pub(super) struct OnTree<'t> {
    pub evaluator: Evaluator<'t>,
    pub node: Node,
}

#[derive(Clone, Copy, Default)]
pub(super) enum Outcome {
    /// Also a boolean, as 1 or 0.
    Number(f64),
    /// Where it stands in the buffer of texts.
    Text(usize, usize),
    #[default]
    Failed,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The outcome is valid while this is the current turn.
    turn: u64,
    outcome: Outcome,
    /// The document that `steps` and `has_failed` are about.
    document: u64,
    steps: u64,
    has_failed: bool,
}

/// The standing values that one document has had.
#[derive(Default)]
pub(crate) struct ValueLog {
    entries: Vec<(DerivedId, Outcome)>,
    texts: String,
    is_incomplete: bool,
}

pub(crate) enum Logged<'a> {
    Number(f64),
    Text(&'a str),
}

impl ValueLog {
    const MOST_ENTRIES: usize = 1024;
    const MOST_TEXT: usize = 64 << 10;

    /// `None` if a value failed, or there were too many to keep.
    pub fn entries(&self) -> Option<impl Iterator<Item = (DerivedId, Logged<'_>)>> {
        let logged = |outcome| match outcome {
            Outcome::Text(start, end) => Logged::Text(&self.texts[start..end]),
            Outcome::Number(number) => Logged::Number(number),
            Outcome::Failed => Logged::Number(f64::NAN),
        };
        (!self.is_incomplete).then(|| self.entries.iter().map(move |&(id, outcome)| (id, logged(outcome))))
    }

    fn push(&mut self, id: DerivedId, outcome: Outcome, texts: &str) {
        match outcome {
            _ if self.entries.len() == ValueLog::MOST_ENTRIES => self.is_incomplete = true,
            Outcome::Number(_) => self.entries.push((id, outcome)),
            Outcome::Text(start, end) if self.texts.len() + end - start <= ValueLog::MOST_TEXT => {
                self.entries.push((id, kept(&Value::String(texts[start..end].into()), &mut self.texts)));
            }
            _ => self.is_incomplete = true,
        }
    }
}

pub(super) struct Deriving {
    /// Kept only once screens have asked for it.
    pub log: Option<ValueLog>,
    /// Only in a layer where some subscription has a payer.
    pub meter: Option<Box<Meter>>,
    slots: IdVec<DerivedId, Slot>,
    turn: u64,
    document: u64,
    texts: String,
    /// Holds the nodes of inputs that are node-sets. It is made when a recipe first runs.
    scratch: Option<Box<Tree>>,
    limits: Limits,
    /// The values that could not be computed somewhere in this document.
    pub failures: Vec<(DerivedId, EvaluationError)>,
    /// How many values have ever been computed.
    pub computed: usize,
}

impl Deriving {
    pub fn new(program: &Program, limits: &Limits) -> Deriving {
        Deriving {
            slots: IdVec::filled(program.derived.len(), Slot::default()),
            log: None,
            meter: None,
            turn: 0,
            document: 0,
            texts: String::new(),
            scratch: None,
            limits: limits.clone(),
            failures: Vec::new(),
            computed: 0,
        }
    }

    pub fn begin_document(&mut self) {
        self.document += 1;
        self.failures.clear();
        if let Some(log) = &mut self.log {
            log.entries.clear();
            log.texts.clear();
            log.is_incomplete = false;
        }
        self.forget();
        self.texts.shrink_to(KEPT_BETWEEN_DOCUMENTS);
    }

    /// Makes all outcomes lapse, as they must before another frame closes.
    #[inline]
    pub fn forget(&mut self) {
        self.turn += 1;
        self.texts.clear();
    }

    pub fn text(&self, start: usize, end: usize) -> &str {
        &self.texts[start..end]
    }

    pub fn number(&self, outcome: Outcome) -> f64 {
        match outcome {
            Outcome::Number(number) => number,
            Outcome::Text(start, end) => parse_number(self.text(start, end)),
            Outcome::Failed => f64::NAN,
        }
    }

    /// The value at the frame with this stamp. A text is valid until the next call.
    #[inline(always)]
    pub fn outcome<'t>(
        &mut self,
        program: &'t Program,
        id: DerivedId,
        inputs: (&Tallies, Stamp),
        tree: Option<&mut OnTree<'t>>,
    ) -> Outcome {
        let value = &program.derived[id];
        if let Some((tally, aggregate)) = value.only_tally.filter(|_| !(value.is_standing && self.log.is_some())) {
            let cell = inputs.0.cells.get(tally, inputs.1).unwrap_or(Cell::EMPTY);
            // Reading such a tally again is quicker than remembering it.
            if cell.is_ready() {
                return Outcome::Number(cell.number(aggregate));
            }
        }
        self.remembered_outcome(program, id, inputs, tree)
    }

    #[inline(never)]
    fn remembered_outcome<'t>(
        &mut self,
        program: &'t Program,
        id: DerivedId,
        inputs: (&Tallies, Stamp),
        tree: Option<&mut OnTree<'t>>,
    ) -> Outcome {
        if self.slots[id].turn != self.turn {
            #[cfg(test)]
            crate::testing::work::count(1);

            if self.texts.len() > self.limits.max_value_size {
                self.forget();
            }
            let outcome = match (&program.derived[id].inputs, tree) {
                (Some(tallies), _) => self.of_tallies(program, id, tallies, inputs),
                (None, tree) => {
                    let tree = tree.expect("only a program for the tree has values without inputs");
                    self.on_tree(program, id, tree).map(|value| kept(&value, &mut self.texts))
                }
            };
            self.slots[id].outcome = outcome.unwrap_or_default();
            self.slots[id].turn = self.turn;
            self.computed += 1;
            if let Some(log) = self.log.as_mut().filter(|_| program.derived[id].is_standing) {
                log.push(id, self.slots[id].outcome, &self.texts);
            }
        }
        self.slots[id].outcome
    }

    /// Evaluates a recipe on the tree. Each has `max_steps` for the whole document.
    pub fn on_tree<'t>(&mut self, program: &'t Program, id: DerivedId, tree: &mut OnTree<'t>) -> Option<Value<'t>> {
        let steps = self.slot_for_document(id)?.steps;
        tree.evaluator.count_from(steps, u64::MAX);
        let recipe = &program.derived[id].recipe;
        let value = match &mut self.meter {
            None => recipe.evaluate(&mut tree.evaluator, tree.node),
            Some(meter) => meter.evaluate(program, id, &mut tree.evaluator, |on| recipe.evaluate(on, tree.node)),
        };
        self.slots[id].steps = tree.evaluator.steps();
        self.noting_failure(id, value)
    }

    /// Charges a jump for the walk below its nodes. Returns false, and fails it, if nobody can pay.
    pub fn pay_for_walk(&mut self, program: &Program, jump: DerivedId, steps: u64) -> bool {
        let Some(meter) = &mut self.meter else { return true };
        meter.charge(jump, steps);
        let paid = meter.grant(program, jump).ok_or_else(EvaluationError::over_budget);
        self.noting_failure(jump, paid).is_some()
    }

    /// `None` if the value has failed in this document already.
    fn slot_for_document(&mut self, id: DerivedId) -> Option<&mut Slot> {
        let slot = &mut self.slots[id];
        if slot.document != self.document {
            *slot = Slot { document: self.document, steps: 0, has_failed: false, ..*slot };
        }
        (!slot.has_failed).then_some(slot)
    }

    fn noting_failure<T>(&mut self, id: DerivedId, result: Evaluated<T>) -> Option<T> {
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        self.slot_for_document(id)?.has_failed = true;
        self.failures.push((id, error));
        None
    }

    fn of_tallies(
        &mut self,
        program: &Program,
        id: DerivedId,
        inputs: &[TallyId],
        frame: (&Tallies, Stamp),
    ) -> Option<Outcome> {
        if self.meter.is_some() {
            self.slot_for_document(id)?;
        }
        let cell = |tally: TallyId| frame.0.cells.get(tally, frame.1).unwrap_or(Cell::EMPTY);
        if inputs.iter().any(|&tally| cell(tally).has_overflowed) {
            let what = "the size of the values that the open elements have to keep";
            return self
                .noting_failure(id, Err(EvaluationError::limit(what, self.limits.max_value_size, "max-value-size")));
        }
        let recipe = &program.derived[id].recipe;
        let scratch = self.scratch.get_or_insert_with(|| Box::new(Tree::new(usize::MAX)));
        if inputs.iter().any(|&tally| program.tallies[tally].aggregate == Aggregate::Values) {
            scratch.begin();
        }
        let mut value_of = |tally: TallyId| match program.tallies[tally].aggregate {
            Aggregate::First(_) => Value::String(Cow::Borrowed(&cell(tally).text)),
            Aggregate::Values => {
                let values = cell(tally).text.split_terminator('\0');
                Value::Nodes(Rc::new(values.map(|value| scratch.push_value(value)).collect()))
            }
            aggregate => Value::Number(cell(tally).number(aggregate)),
        };
        if let Recipe::Value(Expr::Input(slot)) = recipe {
            return Some(kept(&value_of(inputs[*slot]), &mut self.texts));
        }
        let values: &[_] = match *inputs {
            [only] => &[value_of(only)],
            [first, second] => &[value_of(first), value_of(second)],
            _ => &inputs.iter().map(|&tally| value_of(tally)).collect::<Vec<_>>(),
        };
        let mut evaluator = Evaluator::new(scratch, &self.limits);
        evaluator.inputs = values;
        let outcome = match &mut self.meter {
            None => recipe.evaluate(&mut evaluator, Node::ROOT),
            Some(meter) => meter.evaluate(program, id, &mut evaluator, |on| recipe.evaluate(on, Node::ROOT)),
        };
        let outcome = outcome.map(|value| kept(&value, &mut self.texts));
        drop(evaluator);
        self.noting_failure(id, outcome)
    }
}

fn kept(value: &Value<'_>, texts: &mut String) -> Outcome {
    match value {
        Value::Number(number) => Outcome::Number(*number),
        Value::String(text) => {
            texts.push_str(text);
            Outcome::Text(texts.len() - text.len(), texts.len())
        }
        other => Outcome::Number(f64::from(u8::from(other.is_true()))),
    }
}
