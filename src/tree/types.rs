//! Atomizing values, testing their types, and converting them to what a function takes.

use super::document::{Kind, Node};
use super::evaluate::{Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::xpath::atomic::{Atomic, AtomicType as T, QName};
use crate::xpath::form::{ItemType, Occurrence, SequenceType, Target};
use crate::xpath::library::{CODE_POINTS, Parameter, Takes};
use crate::xpath::{Axis, Raised, Raising};

pub(super) fn wrong_count(user: &str, count: usize) -> Raised {
    Raised::type_error(format!("{user} takes one value, and got {count}"))
}

/// The value as an argument of the type `wanted`.
fn converted<'t>(atomic: Atomic<'t>, wanted: T, user: &str) -> Raising<Atomic<'t>> {
    match (atomic.kind(), wanted) {
        (kind, _) if kind.is(wanted) => Ok(atomic),
        (T::Untyped, _) | (T::Uri, T::String) => atomic.cast(wanted),
        (kind, T::Double) if kind.is(T::Numeric) => atomic.cast(wanted),
        (kind, _) => Err(Raised::type_error(format!("{user} takes an {wanted}, and got an {kind}"))),
    }
}

impl<'t> Evaluator<'t> {
    pub(super) fn typed_value(&mut self, node: Node) -> Evaluated<Atomic<'t>> {
        let text = self.tree.string_value(node);
        let is_string = matches!(self.tree.kind(node), Kind::Comment | Kind::Instruction | Kind::Namespace);
        self.spend_on(text).map(|()| Atomic::String(if is_string { T::String } else { T::Untyped }, text.into()))
    }

    fn append_atomized(&mut self, value: &Value<'t>, all: &mut Vec<Item<'t>>) -> Evaluated<()> {
        self.spend_on_items(value.len())?;
        for item in value.items() {
            match item {
                Item::Node(node) => all.push(Item::Atomic(self.typed_value(node)?)),
                Item::Atomic(atomic) => {
                    self.spend_on_length(atomic.extra_bytes())?;
                    all.push(Item::Atomic(atomic));
                }
                Item::Array(array) => array.content.iter().try_for_each(|member| self.append_atomized(member, all))?,
                Item::Map(_) => return Err(Raised::new("FOTY0013", "a map cannot stand for a value").into()),
            }
        }
        Ok(())
    }

    /// The value with nothing but atomic values in it. Reading them is paid for.
    pub(super) fn atomized(&mut self, value: Value<'t>) -> Evaluated<Value<'t>> {
        match (value.first(), value.len()) {
            (None, _) => Ok(Value::Empty),
            (Some(Item::Atomic(atomic)), 1) => self.spend_on_length(atomic.extra_bytes()).map(|()| atomic.into()),
            (Some(Item::Node(node)), 1) => self.typed_value(node).map(Value::from),
            _ => {
                let mut all = Vec::new();
                self.append_atomized(&value, &mut all).map(|()| all.into())
            }
        }
    }

    /// The one atomic value, if there is any. `user` names what needs it.
    pub(super) fn atomic(&mut self, value: Value<'t>, user: &str) -> Evaluated<Option<Atomic<'t>>> {
        match self.atomized(value)? {
            Value::Empty => Ok(None),
            Value::Item(Item::Atomic(atomic)) => Ok(Some(atomic)),
            several => Err(wrong_count(user, several.len()).into()),
        }
    }

    /// The value as a function sees it, or the reason why it does not fit.
    pub(super) fn argument(
        &mut self,
        value: Value<'t>,
        (takes, occurrence): Parameter,
        user: &str,
    ) -> Evaluated<Value<'t>> {
        let value = match takes {
            Takes::Item | Takes::Truth => value,
            Takes::Atomic(T::Any) => self.atomized(value)?,
            Takes::Atomic(_) | Takes::Collation => {
                let wanted = if let Takes::Atomic(wanted) = takes { wanted } else { T::String };
                match self.atomized(value)? {
                    Value::Item(Item::Atomic(atomic)) => converted(atomic, wanted, user)?.into(),
                    several if !occurrence.allows(several.len()) => several,
                    several => {
                        let each = several.atomics().map(|atomic| converted(atomic, wanted, user).map(Item::Atomic));
                        each.collect::<Raising<Vec<_>>>()?.into()
                    }
                }
            }
            Takes::Node | Takes::Map | Takes::Array => {
                self.spend(value.len() as u64)?;
                let fits = |item: &Item<'_>| {
                    matches!(
                        (takes, item),
                        (Takes::Node, Item::Node(_)) | (Takes::Map, Item::Map(_)) | (Takes::Array, Item::Array(_))
                    )
                };
                if let Some(misfit) = value.items().find(|item| !fits(item)) {
                    return Err(Raised::type_error(format!("{user} cannot take {} here", misfit.described())).into());
                }
                value
            }
        };
        if takes == Takes::Collation && value.atomics().any(|uri| &*uri.text() != CODE_POINTS) {
            return Err(Raised::new("FOCH0002", "the only collation is that of code points").into());
        }
        if occurrence.allows(value.len()) { Ok(value) } else { Err(wrong_count(user, value.len()).into()) }
    }

    pub(super) fn cast(&mut self, value: Value<'t>, target: &Target) -> Evaluated<Value<'t>> {
        let Some(atomic) = self.atomic(value, "a cast")? else {
            return if target.allows_empty { Ok(Value::Empty) } else { Err(wrong_count("a cast", 0).into()) };
        };
        let cast = match &atomic {
            Atomic::String(kind, text) if target.kind == T::QName && *kind != T::Uri => {
                QName::resolved(text, |prefix| {
                    target.namespaces.uri(prefix).or(crate::xpath::library::usual_namespace(prefix))
                })?
            }
            _ => atomic.cast(target.kind)?,
        };
        if target.kind != T::String {
            self.spend_on_bytes(cast.extra_bytes())?;
        }
        Ok(cast.into())
    }

    pub(super) fn is_instance(&mut self, value: &Value<'t>, wanted: &SequenceType) -> Evaluated<bool> {
        self.spend(value.len() as u64)?;
        if !wanted.occurrence.allows(value.len()) || wanted.occurrence == Occurrence::Zero {
            return Ok(wanted.occurrence.allows(value.len()));
        }
        for item in value.items() {
            let mut all_are = |values: &mut dyn Iterator<Item = &Value<'t>>, wanted| -> Evaluated<bool> {
                let verdicts = values.map(|value| self.is_instance(value, wanted));
                verdicts.filter(|verdict| *verdict != Ok(true)).take(1).last().unwrap_or(Ok(true))
            };
            let fits = match (&wanted.item, &item) {
                (ItemType::Any, _) | (ItemType::Function, Item::Map(_) | Item::Array(_)) => true,
                (ItemType::Map(None), Item::Map(_)) | (ItemType::Array(None), Item::Array(_)) => true,
                (ItemType::Atomic(kind), Item::Atomic(atomic)) => atomic.kind().is(*kind),
                (ItemType::Map(Some(entry)), Item::Map(map)) => {
                    let entries = map.content.entries();
                    entries.iter().all(|(key, _)| key.kind().is(entry.0))
                        && all_are(&mut entries.iter().map(|entry| &entry.1), &entry.1)?
                }
                (ItemType::Array(Some(member)), Item::Array(array)) => all_are(&mut array.content.iter(), member)?,
                (ItemType::Node(test), Item::Node(node)) => self.tree.passes(*node, Axis::Itself, test),
                _ => false,
            };
            if !fits {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
