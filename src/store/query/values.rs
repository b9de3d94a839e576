//! Tests on nodes' values. The value index is asked first, then the word index, and a subtree is
//! parsed only if neither can say.

use super::items::{Item, Weighted, begins, marked};
use super::join::Join;
use super::lists::Verdicts;
use super::twig::{Distance, Route, ValueTest, exact_distance};
use crate::limits::exceeded;
use crate::store::database::Label;
use crate::store::error::{Result, StoreError};
use crate::store::schema::PathId;
use crate::store::terms::LONGEST_VALUE;
use crate::tree::{Evaluator, Node, Tree, Value};
use crate::xml::Handler;
use crate::xpath::Expr;
use crate::{Limits, Select};
use hashbrown::HashMap;
use std::rc::Rc;

/// Reading this many blocks of the value index takes as long as parsing one node.
const BLOCKS_FOR_A_NODE: usize = 2;

/// Runs recipes on values that have no document.
struct Cook<'l> {
    values: Tree,
    limits: &'l Limits,
}

impl<'l> Cook<'l> {
    fn new(limits: &'l Limits) -> Cook<'l> {
        Cook { values: Tree::new(limits.max_tree_memory), limits }
    }

    fn add(&mut self, value: &str) -> Result<Node> {
        within_memory(self.values.bytes() + value.len(), self.limits).map(|()| self.values.push_value(value))
    }

    /// Whether the recipe holds of these added values, which are then forgotten.
    fn holds(&mut self, recipe: &Expr, inputs: Vec<Vec<Node>>) -> Result<bool> {
        let inputs: Vec<_> = inputs.into_iter().map(|nodes| Value::Nodes(Rc::new(nodes))).collect();
        let mut evaluator = Evaluator::new(&self.values, self.limits);
        evaluator.inputs = &inputs;
        let verdict = evaluator.evaluate(recipe).map(|value| value.is_true());
        drop(evaluator);
        self.values.begin();
        verdict.map_err(|why| StoreError::Query(why.to_string()))
    }

    fn passes(&mut self, test: &ValueTest<'_>, value: &str) -> Result<bool> {
        match test {
            ValueTest::Literal(test) => Ok(test.passes(value)),
            ValueTest::Ranked { recipe, .. } => {
                let node = self.add(value)?;
                self.holds(recipe, vec![vec![node]])
            }
        }
    }
}

fn within_memory(bytes: usize, limits: &Limits) -> Result<()> {
    match bytes > limits.max_tree_memory {
        true => Err(StoreError::Query(exceeded(
            "the size of the values under test",
            limits.max_tree_memory,
            "max-tree-memory",
        ))),
        false => Ok(()),
    }
}

/// The indexes of the items on each path.
fn by_path(items: &[Item]) -> HashMap<PathId, Vec<usize>> {
    let mut groups: HashMap<_, Vec<_>> = HashMap::new();
    items.iter().enumerate().for_each(|(at, item)| groups.entry(item.path).or_default().push(at));
    groups
}

/// Which of `group`, whose items are on one path, has this label.
fn with_label(items: &[Item], group: &[usize], label: Label) -> Option<usize> {
    group.binary_search_by_key(&label, |&at| items[at].begin).ok().map(|found| group[found])
}

impl Join<'_, '_> {
    pub fn verdicts(&mut self, test: &ValueTest<'_>, path: PathId) -> Result<Rc<Verdicts>> {
        let mut cook = None;
        self.lists.verdicts(test, path, |value| cook.get_or_insert_with(|| Cook::new(self.limits)).passes(test, value))
    }

    pub fn keep_by_value(&mut self, test: &ValueTest<'_>, items: Vec<Item>) -> Result<Vec<Item>> {
        let mut kept = Vec::new();
        let mut cook = Cook::new(self.limits);
        for same in items.chunk_by(|a, b| a.path == b.path) {
            let verdicts = self.verdicts(test, same[0].path)?;
            for &item in same {
                let passes = match verdicts.unknown.binary_search(&item.begin) {
                    Err(_) => verdicts.passing.binary_search(&item.begin).is_ok(),
                    Ok(_) => {
                        self.lists.may_pass(test, item)?
                            && cook.passes(test, &self.nodes.render(item, Select::Text)?)?
                    }
                };
                kept.extend(passes.then_some(item));
            }
        }
        Ok(kept)
    }

    /// Each item's value, where the index has it and reading that is quicker than parsing.
    fn indexed_values(&mut self, items: &[Item]) -> Result<Vec<Option<Rc<str>>>> {
        let mut values = vec![None; items.len()];
        for (path, group) in by_path(items) {
            if self.lists.values_size(path)? <= BLOCKS_FOR_A_NODE * group.len() {
                self.lists.values(path, &[], |text, entry| {
                    let mut shared: Option<Rc<str>> = None;
                    entry.decode(|posting| {
                        if let Some(at) = with_label(items, &group, posting.begin) {
                            values[at] = Some(shared.get_or_insert_with(|| text.into()).clone());
                        }
                    })
                })?;
            }
        }
        Ok(values)
    }

    fn value(&mut self, item: Item, indexed: &Option<Rc<str>>) -> Result<Rc<str>> {
        indexed.clone().map_or_else(|| self.nodes.render(item, Select::Text).map(Rc::from), Ok)
    }

    pub fn keep_by_recipe(&mut self, recipe: &Expr, routes: &[Route<'_>], items: Vec<Item>) -> Result<Vec<Item>> {
        // For each route its nodes, their values, and (the context, the node) in ascending order.
        let mut sources = Vec::new();
        for route in routes {
            let nodes = self.follow(route, items.clone())?;
            let owners = self.kin.find(&items, &nodes, Distance::Exactly(exact_distance(route).unwrap_or_default()));
            let mut pairs: Vec<(u32, usize)> = owners.into_iter().zip(0..).collect();
            pairs.sort();
            sources.push((self.indexed_values(&nodes)?, nodes, pairs.into_iter().peekable()));
        }
        let mut cook = Cook::new(self.limits);
        let mut marks = Vec::with_capacity(items.len());
        for context in 0..items.len() as u32 {
            let mut inputs = Vec::new();
            for (values, nodes, pairs) in &mut sources {
                let mut own: Vec<Item> =
                    std::iter::from_fn(|| pairs.next_if(|pair| pair.0 == context)).map(|pair| nodes[pair.1]).collect();
                self.put_in_order(&mut own)?;
                let add = |item| cook.add(&self.value(item, &values[nodes.partition_point(|node| *node < item)])?);
                inputs.push(own.into_iter().map(add).collect::<Result<_>>()?);
            }
            marks.push(cook.holds(recipe, inputs)?);
        }
        Ok(marked(items, &marks))
    }

    pub fn keep_by_equal_values(&mut self, own: &Route<'_>, other: &Route<'_>, items: Vec<Item>) -> Result<Vec<Item>> {
        let documents = self.documents_of(&begins(&items));
        let document_of = |label: Label| documents.partition_point(|document| document.end < label);
        let others = self.follow(other, documents.clone())?;
        // For each value on the other side, the documents that have it there, in ascending order.
        let mut wanted: HashMap<Rc<str>, Vec<usize>> = HashMap::new();
        let mut bytes = 0;
        for (&item, indexed) in others.iter().zip(&self.indexed_values(&others)?) {
            let entry = wanted.entry(self.value(item, indexed)?);
            bytes += if let hashbrown::hash_map::Entry::Vacant(new) = &entry { new.key().len() } else { 0 };
            within_memory(bytes, self.limits)?;
            entry.or_default().push(document_of(item.begin));
        }
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let (stages, ends) = self.walk(own, items)?;
        let mut marks = vec![false; ends.len()];
        let mut unindexed = Vec::new();
        let has_long = wanted.keys().any(|text| text.len() > LONGEST_VALUE);
        for (path, group) in by_path(&ends) {
            let mut mark = |label, holders: &Vec<usize>| {
                if let Some(at) = with_label(&ends, &group, label) {
                    marks[at] = holders.binary_search(&document_of(label)).is_ok();
                }
            };
            if wanted.len() < self.lists.values_size(path)? {
                for (text, holders) in &wanted {
                    let mut labels = Vec::new();
                    self.lists.holders(path, text, &mut labels)?;
                    labels.into_iter().for_each(|label| mark(label, holders));
                }
            } else {
                self.lists.values(path, &[], |text, entry| {
                    wanted.get(text).map_or(Ok(()), |holders| entry.decode(|posting| mark(posting.begin, holders)))
                })?;
            }
            unindexed.extend(
                self.lists.unindexed(path, has_long)?.into_iter().filter_map(|label| with_label(&ends, &group, label)),
            );
        }
        unindexed.sort_unstable();
        for at in unindexed {
            let holders = wanted.get(&*self.nodes.render(ends[at], Select::Text)?);
            marks[at] = holders.is_some_and(|holders| holders.binary_search(&document_of(ends[at].begin)).is_ok());
        }
        Ok(self.gather(own, &stages, Weighted::ones(marked(ends, &marks)), u64::max).items)
    }
}
