//! Finding the items whose key equals a value that changes from turn to turn of a loop, as in `//item[@id = $ref]`.
//!
//! The items and their keys are the same in every turn, so they are put in a table once. It gives the candidates,
//! and the whole test is then asked of those alone.

use super::{Source, address, source_of, split_at_turn, unless_raised};
use crate::tree::document::Node;
use crate::tree::evaluate::{Context, Evaluated, Evaluator};
use crate::tree::value::{Item, Value};
use crate::xpath::atomic::{Atomic, AtomicType as T, Text};
use crate::xpath::form::{Form, Variable};
use crate::xpath::{Comparison, Expr, Move, Path, Start, number_bits, parse_number};
use hashbrown::HashMap;
use std::rc::Rc;

/// What one key takes in a table, in nodes.
const KEY_SIZE: usize = 16;

pub(super) struct Join<'t> {
    items: Value<'t>,
    /// The places of the items by their keys. `None` if comparing some key so could raise an error.
    texts: Option<HashMap<Text<'t>, Vec<u32>>>,
    numbers: Option<HashMap<u64, Vec<u32>>>,
}

/// A test that is false without an error for an item whose key does not equal the wanted value.
#[derive(Clone, Copy)]
struct Equality<'t> {
    key: &'t Expr,
    wanted: &'t Expr,
    is_general: bool,
}

/// `are_sides` says whether two operands are a key and a wanted value, in that order.
fn equality_in<'t>(test: &'t Expr, are_sides: &impl Fn(&Expr, &Expr) -> bool) -> Option<Equality<'t>> {
    match test {
        Expr::And(parts) => parts.iter().find_map(|part| equality_in(part, are_sides)),
        Expr::Form(form @ (Form::General(Comparison::Equal) | Form::Value(Comparison::Equal)), sides) => {
            let (key, wanted) =
                [(&sides[0], &sides[1]), (&sides[1], &sides[0])].into_iter().find(|it| are_sides(it.0, it.1))?;
            Some(Equality { key, wanted, is_general: matches!(form, Form::General(_)) })
        }
        _ => None,
    }
}

/// For a predicate, whose key is about the context item.
fn equality_of_predicate(predicate: &Expr) -> Option<Equality<'_>> {
    let are_sides =
        |key: &Expr, wanted: &Expr| !key.has_free_variables() && !key.is_context_free() && wanted.is_context_free();
    equality_in(predicate, &are_sides).filter(|_| !predicate.is_positional() && predicate.has_free_variables())
}

impl<'t> Join<'t> {
    fn add(&mut self, place: u32, key: &Atomic<'t>, is_general: bool) {
        let text = if let Atomic::String(_, text) = key { Some(text) } else { None };
        let number = match text {
            Some(text) => Some(parse_number(text)).filter(|number| is_general && key.is_untyped() && !number.is_nan()),
            None => key.as_faithful_double(),
        };
        match (text, &mut self.texts) {
            (Some(text), Some(texts)) => texts.entry(text.clone()).or_default().push(place),
            _ => self.texts = None,
        }
        match (number, &mut self.numbers) {
            (Some(number), Some(numbers)) => numbers.entry(number_bits(number)).or_default().push(place),
            _ => self.numbers = None,
        }
    }

    fn places(&self, wanted: &Atomic<'t>) -> Option<&[u32]> {
        let found = match wanted {
            Atomic::String(_, text) => self.texts.as_ref()?.get(text),
            _ if wanted.kind() == T::Float => return None,
            _ => self.numbers.as_ref()?.get(&number_bits(wanted.to_double()?)),
        };
        Some(found.map_or(&[], |places| places))
    }
}

impl<'t> Evaluator<'t> {
    /// The items that may pass. `items` and `key_of` are asked only when the table is made.
    fn candidates_by(
        &mut self,
        (equality, source): (Equality<'t>, Source),
        context: Context,
        items: impl FnOnce(&mut Self) -> Evaluated<Value<'t>>,
        key_of: impl Fn(&mut Self, Item<'t>) -> Evaluated<Value<'t>>,
    ) -> Evaluated<Option<Vec<Item<'t>>>> {
        let make = |evaluator: &mut Self| {
            let items = items(evaluator)?;
            let mut join = Join { items: items.clone(), texts: Some(HashMap::new()), numbers: Some(HashMap::new()) };
            let mut size = items.len();
            for (item, place) in items.items().zip(0..) {
                let keys = key_of(evaluator, item).and_then(|keys| evaluator.atomized(keys))?;
                size += KEY_SIZE * keys.len();
                if (keys.len() > 1 && !equality.is_general) || size > super::MOST_REMEMBERED {
                    return Ok(None);
                }
                keys.atomics().for_each(|key| join.add(place, &key, equality.is_general));
            }
            Ok(Some((join, size)))
        };
        let Some(join) = self.built(|all| &mut all.joins, (address(equality.key), source), make)? else {
            return Ok(None);
        };
        let wanted = unless_raised(self.value(equality.wanted, context).and_then(|wanted| self.atomized(wanted)))?;
        let Some(wanted) = wanted.filter(|wanted| equality.is_general || wanted.len() <= 1) else { return Ok(None) };
        let mut places = Vec::new();
        for atomic in wanted.atomics() {
            let Some(found) = join.places(&atomic) else { return Ok(None) };
            self.spend(1 + found.len() as u64)?;
            places.extend(found);
        }
        places.sort_unstable();
        places.dedup();
        Ok(Some(places.into_iter().map(|place: u32| join.items.item(place as usize)).collect()))
    }

    fn key_in_focus(&mut self, key: &'t Expr, item: Item<'t>) -> Evaluated<Value<'t>> {
        self.in_focus(item, 1, 1, |evaluator, context| evaluator.value(key, context))
    }

    /// The source of a long value that will come again. It is then kept.
    fn kept_source(&mut self, value: &Value<'t>, key: &Expr) -> Option<Source> {
        let source = source_of(value, self.small)?;
        let memory = self.memory();
        if memory.size < super::MOST_REMEMBERED && !memory.reused.joins.contains_key(&(address(key), source)) {
            self.keep(value);
        }
        Some(source)
    }

    /// Of a value's items, those that may pass a predicate.
    pub(in crate::tree) fn joined_items(
        &mut self,
        value: &Value<'t>,
        predicate: &'t Expr,
    ) -> Evaluated<Option<Vec<Item<'t>>>> {
        let equality = (value.len() > self.small).then(|| equality_of_predicate(predicate)).flatten();
        let Some(join) = equality.and_then(|it| Some((it, self.kept_source(value, it.key)?))) else { return Ok(None) };
        let key_of = |evaluator: &mut Self, item| evaluator.key_in_focus(join.0.key, item);
        self.candidates_by(join, Context::at(Node::ROOT), |_| Ok(value.clone()), key_of)
    }

    /// Of a value's items, those that may satisfy the body of `some`.
    pub(in crate::tree) fn joined_bindings(
        &mut self,
        value: &Value<'t>,
        variable: &Variable,
        body: &'t Expr,
    ) -> Evaluated<Option<Vec<Item<'t>>>> {
        let is_it = |part: &Expr| matches!(part, Expr::Variable(used) if used.id == variable.id);
        let is_another = |part: &Expr| matches!(part, Expr::Variable(_)) && !is_it(part);
        let are_sides = |key: &Expr, wanted: &Expr| {
            key.has_part(&is_it)
                && !key.has_part(&is_another)
                && key.is_context_free()
                && wanted.is_context_free()
                && !wanted.has_part(&is_it)
        };
        let equality = (value.len() > self.small).then(|| equality_in(body, &are_sides)).flatten();
        let Some(join) = equality.and_then(|it| Some((it, self.kept_source(value, it.key)?))) else { return Ok(None) };
        let root = Context::at(Node::ROOT);
        let key_of = |evaluator: &mut Self, item: Item<'t>| {
            evaluator.with_variable(variable, item.into(), |it| it.value(join.0.key, root))
        };
        self.candidates_by(join, root, |_| Ok(value.clone()), key_of)
    }

    /// The nodes of a path whose first use of a variable is a join.
    pub(in crate::tree) fn joined_path(&mut self, path: &'t Path, context: Context) -> Evaluated<Option<Vec<Node>>> {
        let has_variables = |predicates: &[Expr]| predicates.iter().position(Expr::has_free_variables);
        let mut steps = path.steps.iter().enumerate();
        let first_use =
            steps.find(|(_, step)| !matches!(step.to, Move::Axis(..)) || has_variables(&step.predicates).is_some());
        let Some((at, step)) = first_use else { return Ok(None) };
        let (before, after) = step.predicates.split_at(has_variables(&step.predicates).unwrap_or(0));
        let is_plain = matches!(step.to, Move::Axis(..)) && !after.iter().any(Expr::is_positional);
        let Some(equality) = after.first().filter(|_| is_plain).and_then(equality_of_predicate) else {
            return Ok(None);
        };
        let (upward, downward) = split_at_turn(&path.steps[..at]);
        let start = match &path.start {
            Start::Filtered(nodes, predicates) if predicates.is_empty() => self.nodes(nodes, context)?,
            start => Rc::new(self.start(start, context)?),
        };
        let start =
            if upward.is_empty() { start } else { Rc::new(self.steps_from(start.to_vec(), upward, usize::MAX)?) };
        let start = Value::Nodes(start);
        let source = match start.first() {
            Some(Item::Node(only)) if start.len() == 1 => {
                (self.size_below(only) > self.small).then_some(Source::Node(only))
            }
            _ => self.kept_source(&start, equality.key),
        };
        let Some(source) = source else { return Ok(None) };
        let items = |evaluator: &mut Self| {
            let from = evaluator.nodes_of(start)?.to_vec();
            let from = evaluator.steps_from(from, downward, usize::MAX)?;
            evaluator.step(from, &step.to, before, usize::MAX).map(|nodes| Value::Nodes(Rc::new(nodes)))
        };
        let key_of = |evaluator: &mut Self, item| evaluator.key_in_focus(equality.key, item);
        let Some(found) = self.candidates_by((equality, source), context, items, key_of)? else { return Ok(None) };
        let found = self.nodes_of(found.into())?.to_vec();
        let passing = self.filter(found, after)?;
        self.steps_from(passing, &path.steps[at + 1..], usize::MAX).map(Some)
    }
}
