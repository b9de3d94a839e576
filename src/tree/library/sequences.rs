//! The functions on sequences.

use super::Arguments;
use crate::tree::document::{Kind, Node};
use crate::tree::evaluate::{Evaluated, Evaluator};
use crate::tree::value::{Item, Value, hash_of};
use crate::xpath::atomic::{Atomic, AtomicType as T};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Axis, Raised, round};
use hashbrown::HashTable;
use std::cmp::Ordering;
use std::ops::ControlFlow;

impl<'t> Evaluator<'t> {
    pub(super) fn sequence_function(&mut self, builtin: B, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let all = arguments.0.first().unwrap_or(&Value::Empty);
        let counted = |is_right: bool, code| match is_right {
            true => Ok(all.clone()),
            false => Err(Raised::new(code, format!("{}() got {} items", builtin.name(), all.len())).into()),
        };
        let range = |start: usize, end: usize| (start..end.min(all.len())).map(|at| all.item(at));
        match builtin {
            B::True | B::False => Ok(Value::Boolean(builtin == B::True)),
            B::Count => Ok(Value::count(all.len())),
            B::Data | B::Unordered | B::Trace => Ok(all.clone()),
            B::Head => Ok(all.first().into()),
            B::Tail => self.sequence(range(1, usize::MAX)),
            B::InsertBefore => {
                let at = (arguments.integer(1) - 1).max(0) as usize;
                self.sequence(range(0, at).chain(arguments[2].items()).chain(range(at, usize::MAX)))
            }
            B::Remove => {
                let removed = arguments.integer(1);
                self.sequence(all.items().zip(1..).filter(|item| item.1 != removed).map(|item| item.0))
            }
            B::Reverse => self.sequence(all.items().rev()),
            B::Subsequence => {
                let first = round(arguments.double(1).unwrap_or_default());
                let end = arguments.double(2).map_or(f64::INFINITY, |length| first + round(length));
                let end = if first.is_nan() { 0.0 } else { end };
                self.sequence(range((first - 1.0) as usize, (end - 1.0) as usize))
            }
            B::Sort => {
                self.spend_on_items(all.len())?;
                let sorted = self.sorted(all.items().map(Value::from).collect())?;
                self.joined(&sorted)
            }
            B::DistinctValues => self.atomic_sequence(distinct(all)),
            B::IndexOf => {
                let wanted = arguments.atomic(1).filter(|wanted| !wanted.is_nan());
                let found = all
                    .atomics()
                    .zip(1..)
                    .filter(|(atomic, _)| wanted.as_ref().is_some_and(|wanted| wanted.is_like(atomic)));
                self.atomic_sequence(found.map(|(_, position): (_, usize)| Atomic::integer(position)))
            }
            B::DeepEqual => self.are_deeply_equal(all, &arguments[1]).map(Value::Boolean),
            B::ZeroOrOne => counted(all.len() <= 1, "FORG0003"),
            B::OneOrMore => counted(!all.is_empty(), "FORG0004"),
            B::ExactlyOne => counted(all.len() == 1, "FORG0005"),
            B::Error => {
                let code = if let Some(Atomic::QName(name)) = arguments.atomic(0) {
                    format!("{:.40}", name.local)
                } else {
                    "FOER0000".into()
                };
                let message = if arguments.has(1) {
                    format!("{:.200}", &*arguments.text(1))
                } else {
                    "error() was called".into()
                };
                Err(Raised::new(code, message).into())
            }
            _ => unreachable!("it is of another family, or takes its arguments unevaluated"),
        }
    }

    /// The values in the order of their atomic values.
    pub(super) fn sorted(&mut self, values: Vec<Value<'t>>) -> Evaluated<Vec<Value<'t>>> {
        let keyed = values.into_iter().map(|value| Ok((self.atomized(value.clone())?, value)));
        let keyed = keyed.collect::<Evaluated<Vec<_>>>()?;
        Ok(self.merge_sorted(keyed)?.into_iter().map(|pair| pair.1).collect())
    }

    /// The standard sorts can neither fail nor bear an order that is not total, which that of mixed numbers is not.
    fn merge_sorted<V>(&mut self, mut keyed: Vec<(Value<'t>, V)>) -> Evaluated<Vec<(Value<'t>, V)>> {
        if keyed.len() < 2 {
            return Ok(keyed);
        }
        let mut later = self.merge_sorted(keyed.split_off(keyed.len() / 2))?.into_iter().peekable();
        let mut merged = Vec::new();
        for earlier in self.merge_sorted(keyed)? {
            while let Some(next) = later.peek()
                && self.sorts_before(&next.0, &earlier.0)?
            {
                merged.extend(later.next());
            }
            merged.push(earlier);
        }
        merged.extend(later);
        Ok(merged)
    }

    fn sorts_before(&mut self, left: &Value<'t>, right: &Value<'t>) -> Evaluated<bool> {
        for (left, right) in left.atomics().zip(right.atomics()) {
            self.spend_on_length(left.extra_bytes().min(right.extra_bytes()))?;
            if !left.is_like(&right) {
                return Ok(left.order(&right, true)?.map_or(left.is_nan(), Ordering::is_lt));
            }
        }
        Ok(left.len() < right.len())
    }

    fn are_deeply_equal(&mut self, left: &Value<'t>, right: &Value<'t>) -> Evaluated<bool> {
        let mut pending = vec![(left.clone(), right.clone())];
        while let Some((left, right)) = pending.pop() {
            if left.len() != right.len() {
                return Ok(false);
            }
            for (left, right) in left.items().zip(right.items()) {
                self.spend_on_length(left.extent().bytes)?;
                let is_alike = match (left, right) {
                    (Item::Atomic(left), Item::Atomic(right)) => left.is_like(&right),
                    (Item::Array(left), Item::Array(right)) => {
                        pending.extend(left.content.iter().cloned().zip(right.content.iter().cloned()));
                        left.content.len() == right.content.len()
                    }
                    (Item::Map(left), Item::Map(right)) => {
                        let (entries, before) = (left.content.entries(), pending.len());
                        pending.extend(
                            entries
                                .iter()
                                .filter_map(|(key, value)| Some((value.clone(), right.content.get(key)?.clone()))),
                        );
                        entries.len() == right.content.entries().len() && entries.len() == pending.len() - before
                    }
                    (Item::Node(left), Item::Node(right)) => {
                        pending.push((self.compared_parts(left)?, self.compared_parts(right)?));
                        let tree = self.tree;
                        let own = |node| {
                            let has_children = matches!(tree.kind(node), Kind::Root | Kind::Element);
                            let name = tree.name(node);
                            (
                                tree.kind(node),
                                name.local,
                                name.namespace,
                                if has_children { "" } else { tree.string_value(node) },
                            )
                        };
                        self.spend_on(own(left).3)?;
                        own(left) == own(right)
                    }
                    _ => false,
                };
                if !is_alike {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// A node's attributes in the order of their names, and then its elements and texts.
    fn compared_parts(&mut self, node: Node) -> Evaluated<Value<'t>> {
        let (tree, mut parts, mut work) = (self.tree, Vec::new(), 1);
        for axis in [Axis::Attribute, Axis::Child] {
            parts.sort_by_key(|&part| (tree.name(part).local, tree.name(part).namespace));
            let _ = tree.walk(node, axis, &mut work, &mut |part| {
                parts.extend(matches!(tree.kind(part), Kind::Attribute | Kind::Element | Kind::Text).then_some(part));
                ControlFlow::Continue(())
            });
        }
        self.spend(work)?;
        self.sequence(parts.into_iter().map(Item::Node))
    }
}

fn distinct<'t>(all: &Value<'t>) -> impl Iterator<Item = Atomic<'t>> {
    let as_floats = all.atomics().any(|atomic| atomic.kind() == T::Float);
    let (mut seen, hasher) = (HashTable::new(), hashbrown::DefaultHashBuilder::default());
    all.atomics().filter(move |atomic| {
        let hash = |atomic: &Atomic<'t>| hash_of(atomic, as_floats, &hasher);
        let is_new = seen.find(hash(atomic), |known| atomic.is_like(known)).is_none();
        if is_new {
            seen.insert_unique(hash(atomic), atomic.clone(), hash);
        }
        is_new
    })
}
