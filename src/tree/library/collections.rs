//! The functions on maps and arrays.

use super::Arguments;
use crate::tree::evaluate::{Evaluated, Evaluator};
use crate::tree::value::{Item, Map, Value};
use crate::xpath::atomic::Atomic;
use crate::xpath::library::Builtin as B;
use crate::xpath::{Raised, Raising};

/// The index of the member with this position, among `count`.
pub(in crate::tree) fn index_in(count: usize, position: &Value<'_>) -> Raising<usize> {
    let position = position.atomics().next().and_then(|position| position.to_integer()).unwrap_or_default();
    let index = usize::try_from(position - 1).ok().filter(|&index| index < count);
    index.ok_or_else(|| Raised::new("FOAY0001", format!("the array has no position {position}")))
}

impl<'t> Evaluator<'t> {
    pub(super) fn collection_function(&mut self, builtin: B, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        match (builtin, arguments.item(0)) {
            (B::MapMerge, _) => self.merged(arguments),
            (B::MapEntry, _) => {
                let mut map = Map::default();
                arguments.atomic(0).map(|key| map.put(key, arguments[1].clone()));
                self.map(map)
            }
            (B::MapFind, _) => {
                let mut found = Vec::new();
                arguments[1].atomics().try_for_each(|key| self.find_key(&arguments[0], &key, &mut found))?;
                self.array(found)
            }
            (B::ArrayJoin, _) => {
                let mut members = Vec::new();
                for item in arguments[0].items() {
                    let Item::Array(array) = item else { continue };
                    self.spend_on_items(array.content.len())?;
                    members.extend_from_slice(&array.content);
                }
                self.array(members)
            }
            (B::ArrayFlatten, _) => {
                let mut all = Vec::new();
                self.flatten(&arguments[0], &mut all).map(|()| all.into())
            }
            (_, Some(Item::Map(map))) => self.map_function(builtin, &map.content, arguments),
            (_, Some(Item::Array(array))) => self.array_function(builtin, &array.content, arguments),
            _ => unreachable!("the others take one map or array"),
        }
    }

    fn map_function(&mut self, builtin: B, map: &Map<'t>, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let found = || arguments.atomic(1).and_then(|key| map.get(&key));
        match builtin {
            B::MapSize => Ok(Value::count(map.entries().len())),
            B::MapKeys => self.atomic_sequence(map.entries().iter().map(|entry| entry.0.clone())),
            B::MapContains => Ok(Value::Boolean(found().is_some())),
            B::MapGet => Ok(found().cloned().into()),
            B::MapPut => {
                let mut map = map.clone();
                arguments.atomic(1).map(|key| map.put(key, arguments[2].clone()));
                self.map(map)
            }
            _ => {
                let (mut removed, mut rest) = (Map::default(), Map::default());
                self.spend_on_items(map.entries().len())?;
                for key in arguments[1].atomics() {
                    removed.put(key, Value::Empty);
                }
                for (key, value) in map.entries().iter().filter(|entry| removed.get(&entry.0).is_none()) {
                    rest.put(key.clone(), value.clone());
                }
                self.map(rest)
            }
        }
    }

    fn merged(&mut self, arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let option = match arguments.item(1) {
            Some(Item::Map(options)) => options.content.get(&Atomic::string("duplicates")).cloned(),
            _ => None,
        };
        let option = option.map(|option| self.atomic(option, "the option duplicates")).transpose()?.flatten();
        let duplicates = option.map_or("use-first".into(), |option| option.text());
        if !["use-first", "use-last", "use-any", "combine", "reject"].contains(&&*duplicates) {
            return Err(Raised::new(
                "FOJS0005",
                "duplicates is one of use-first, use-last, use-any, combine and reject",
            )
            .into());
        }
        let mut all = Map::default();
        for item in arguments[0].items() {
            let Item::Map(map) = item else { continue };
            self.spend_on_length(map.extent.bytes)?;
            for (key, value) in map.content.entries() {
                let value = match (all.get(key), &*duplicates) {
                    (None, _) | (_, "use-last") => value.clone(),
                    (Some(known), "combine") => self.joined([known, value])?,
                    (_, "reject") => {
                        return Err(
                            Raised::new("FOJS0003", format!("two maps have the key {:.40}", &*key.text())).into()
                        );
                    }
                    _ => continue,
                };
                all.put(key.clone(), value);
            }
        }
        self.map(all)
    }

    fn find_key(&mut self, within: &Value<'t>, key: &Atomic<'t>, found: &mut Vec<Value<'t>>) -> Evaluated<()> {
        self.spend_on_items(1 + within.len())?;
        within.items().try_for_each(|item| match item {
            Item::Map(map) => {
                found.extend(map.content.get(key).cloned());
                map.content.entries().iter().try_for_each(|entry| self.find_key(&entry.1, key, found))
            }
            Item::Array(array) => array.content.iter().try_for_each(|member| self.find_key(member, key, found)),
            _ => Ok(()),
        })
    }

    fn flatten(&mut self, value: &Value<'t>, all: &mut Vec<Item<'t>>) -> Evaluated<()> {
        self.spend(1)?;
        value.items().try_for_each(|item| match item {
            Item::Array(array) => array.content.iter().try_for_each(|member| self.flatten(member, all)),
            other => self.append(all, &other.into()),
        })
    }

    fn array_function(&mut self, builtin: B, members: &[Value<'t>], arguments: &Arguments<'t>) -> Evaluated<Value<'t>> {
        let index = |count| index_in(count, &arguments[1]);
        let first = || index_in(members.len(), &Value::count(1));
        let members = match builtin {
            B::ArraySize => return Ok(Value::count(members.len())),
            B::ArrayGet => return Ok(members[index(members.len())?].clone()),
            B::ArrayHead => return Ok(members[first()?].clone()),
            B::ArrayTail => members[first()? + 1..].to_vec(),
            B::ArrayAppend => [members, &arguments.0[1..]].concat(),
            B::ArrayPut => {
                index(members.len()).map(|at| [&members[..at], &arguments.0[2..], &members[at + 1..]].concat())?
            }
            B::ArrayInsertBefore => {
                index(members.len() + 1).map(|at| [&members[..at], &arguments.0[2..], &members[at..]].concat())?
            }
            B::ArraySubarray => {
                let rest = &members[index(members.len() + 1)?..];
                let length = if arguments.has(2) { arguments.integer(2) } else { rest.len() as i64 };
                let length = usize::try_from(length).map_err(|_| Raised::new("FOAY0002", "a length is negative"))?;
                rest[..index_in(rest.len() + 1, &Value::count(length + 1))?].to_vec()
            }
            B::ArrayRemove => {
                self.spend(members.len() as u64)?;
                let mut kept: Vec<_> = members.iter().map(Some).collect();
                for position in arguments[1].items() {
                    kept[index_in(members.len(), &position.into())?] = None;
                }
                kept.into_iter().flatten().cloned().collect()
            }
            B::ArrayReverse => members.iter().rev().cloned().collect(),
            B::ArraySort => self.sorted(members.to_vec())?,
            _ => unreachable!("it is of another family"),
        };
        self.array(members)
    }
}
