//! Making sequences, strings, maps and arrays, within the limits.
//!
//! Whatever is made is paid for in steps, by its size. So the step budget also bounds the memory
//! that one evaluation can hold, however it is spread over variables.

use super::error::EvaluationError;
use super::evaluate::{Evaluated, Evaluator};
use super::value::{Extent, Item, Map, Nested, Value};
use crate::xpath::atomic::Atomic;
use std::rc::Rc;

/// As JSON, a level can become two, and common readers refuse more than 128.
const DEEPEST: usize = 48;
/// Making this many bytes counts as one step.
const BYTES_MADE_IN_A_STEP: usize = 4;

impl<'t> Evaluator<'t> {
    pub(super) fn spend_on_bytes(&mut self, bytes: usize) -> Evaluated<()> {
        self.spend((bytes / BYTES_MADE_IN_A_STEP) as u64)
    }

    /// Pays for a sequence of this many items, before it is made.
    pub(super) fn spend_on_items(&mut self, count: usize) -> Evaluated<()> {
        self.spend_on_bytes(count.saturating_mul(size_of::<Item<'_>>()))
    }

    pub(super) fn append(&mut self, items: &mut Vec<Item<'t>>, more: &Value<'t>) -> Evaluated<()> {
        self.spend_on_items(more.len())?;
        items.extend(more.items());
        Ok(())
    }

    pub(super) fn sequence(&mut self, items: impl IntoIterator<Item = Item<'t>>) -> Evaluated<Value<'t>> {
        let paid = items.into_iter().map(|item| self.spend_on_items(1).map(|()| item));
        paid.collect::<Evaluated<Vec<_>>>().map(Value::from)
    }

    pub(super) fn atomic_sequence(&mut self, atomics: impl IntoIterator<Item = Atomic<'t>>) -> Evaluated<Value<'t>> {
        self.sequence(atomics.into_iter().map(Item::Atomic))
    }

    /// The items of all the values, one after the other.
    pub(super) fn joined<'v>(&mut self, values: impl IntoIterator<Item = &'v Value<'t>>) -> Evaluated<Value<'t>>
    where
        't: 'v,
    {
        self.sequence(values.into_iter().flat_map(Value::items))
    }

    pub(super) fn push_text(&mut self, text: &mut String, more: &str) -> Evaluated<()> {
        if text.len() + more.len() > self.limits.max_value_size {
            return Err(EvaluationError::limit("the length of a string", self.limits.max_value_size, "max-value-size"));
        }
        self.spend_on_bytes(BYTES_MADE_IN_A_STEP + more.len())?;
        text.push_str(more);
        Ok(())
    }

    /// For a string that is at most a few times as long as one that was there before.
    pub(super) fn made_text(&mut self, text: String) -> Evaluated<Value<'t>> {
        self.spend_on_bytes(text.len()).map(|()| Value::text(text))
    }

    fn nested<T>(&mut self, content: T, inside: Extent) -> Evaluated<Rc<Nested<T>>> {
        if inside.depth >= DEEPEST {
            return Err(EvaluationError::Limit(format!("maps and arrays have a fixed limit of {DEEPEST} levels")));
        }
        self.spend_on_bytes(inside.bytes)?;
        Ok(Rc::new(Nested { content, extent: Extent { depth: inside.depth + 1, ..inside } }))
    }

    pub(super) fn map(&mut self, map: Map<'t>) -> Evaluated<Value<'t>> {
        let key_extent = |key: &Atomic<'t>| Item::Atomic(key.clone()).extent();
        let inside = map
            .entries()
            .iter()
            .fold(Extent::default(), |all, (key, value)| all.and(key_extent(key)).and(value.extent()));
        self.nested(map, inside).map(|map| Item::Map(map).into())
    }

    pub(super) fn array(&mut self, members: Vec<Value<'t>>) -> Evaluated<Value<'t>> {
        let inside = members.iter().fold(Extent::default(), |all, member| all.and(member.extent()));
        self.nested(members, inside).map(|array| Item::Array(array).into())
    }
}
