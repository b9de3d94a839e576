//! The twig join over subtree labels.
//!
//! Node 1 is an ancestor of node 2 exactly when its subtree's range holds 2's and its path is a
//! prefix of 2's. Each twig node's list is fetched once and merged with its context's through a
//! stack, down and then up again, so no pairs or paths are ever listed. Where a value test below is
//! selective, only the blocks that can hold its ancestors are read.

use super::StepReport;
use super::lists::{Lists, has_between};
use super::nodes::Nodes;
use super::twig::{Step, Twig};
use crate::Select;
use crate::plan::Test;
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::schema::{PathId, Schema, Version};
use std::ops::Range;

/// A node: the subtree it stands in, and its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    pub begin: Label,
    pub path: PathId,
    pub end: Label,
}

/// One query on the labels of one run that were cut by one version. Lists of items are sorted.
pub(super) struct Join<'a, 'r, 's> {
    pub schema: &'a Schema,
    pub lists: &'a mut Lists<'r>,
    pub nodes: &'a mut Nodes<'s>,
    pub version: Version,
    pub labels: Range<Label>,
    pub steps: &'a mut [StepReport],
}

impl Join<'_, '_, '_> {
    /// The selected nodes or, if the twig is a guard, the documents on which it holds.
    pub fn run(&mut self, twig: &Twig<'_>, selects: bool) -> Result<Vec<Item>> {
        if matches!(twig, Twig::Constant(false)) {
            return Ok(Vec::new());
        }
        let roots: Vec<PathId> =
            (1..self.schema.paths.len() as PathId).filter(|&id| self.schema.path(id).depth == 1).collect();
        let seeds = self.seeds(twig, &[])?;
        let mut documents = self.fetch(&roots, seeds.as_deref(), None)?;
        documents.iter_mut().for_each(|document| document.path = Schema::DOCUMENT);
        if selects { self.select(twig, documents) } else { self.keep(twig, documents) }
    }

    /// Sorted labels, one of which is in the range of every node on `paths` that the twig holds on.
    fn seeds(&mut self, twig: &Twig<'_>, paths: &[PathId]) -> Result<Option<Vec<Label>>> {
        let lists: Option<Vec<Vec<Label>>> = match twig {
            Twig::Down(step, inner) => return self.seeds(inner, &step.paths),
            Twig::First(step, test) => return self.value_seeds(test, &step.paths).map(Some),
            Twig::Value(test) => return self.value_seeds(test, paths).map(Some),
            Twig::All(parts) => {
                let lists = parts.iter().map(|part| self.seeds(part, paths)).collect::<Result<Vec<_>>>()?;
                return Ok(lists.into_iter().flatten().min_by_key(Vec::len));
            }
            Twig::Any(parts) => parts.iter().map(|part| self.seeds(part, paths)).collect::<Result<_>>()?,
            _ => None,
        };
        Ok(lists.map(|lists| sorted(lists.concat())))
    }

    fn value_seeds(&mut self, test: &Test<'_>, paths: &[PathId]) -> Result<Vec<Label>> {
        let mut seeds = Vec::new();
        for &path in paths {
            let verdicts = self.lists.verdicts(test, path)?;
            for labels in [&verdicts.passing, &verdicts.unknown] {
                let [start, end] =
                    [self.labels.start, self.labels.end].map(|bound| labels.partition_point(|&label| label < bound));
                seeds.extend(&labels[start..end]);
            }
        }
        Ok(sorted(seeds))
    }

    /// The nodes on `paths`, or at least those that hold a seed and stand inside a context.
    fn fetch(&mut self, paths: &[PathId], seeds: Option<&[Label]>, contexts: Option<&[Item]>) -> Result<Vec<Item>> {
        // The furthest that any context up to each one reaches.
        let mut reaches: Vec<Label> = contexts.iter().copied().flatten().map(|item| item.end).collect();
        (1..reaches.len()).for_each(|at| reaches[at] = reaches[at].max(reaches[at - 1]));
        let wants = |block: Range<Label>| {
            let (start, end) = (block.start.max(self.labels.start), block.end.min(self.labels.end));
            let is_in_context = |contexts: &[Item]| {
                reaches[..contexts.partition_point(|item| item.begin < end)].last().is_some_and(|&reach| reach >= start)
            };
            // Nodes on one path never nest, so a seed's holder begins after the one before it does.
            start < end
                && seeds.is_none_or(|seeds| has_between(seeds, start, end - 1))
                && contexts.is_none_or(is_in_context)
        };
        let mut by_list: Vec<(PathId, PathId)> =
            paths.iter().map(|&path| (self.schema.list_of(path, self.version), path)).collect();
        by_list.sort_unstable();
        let mut items = Vec::new();
        for same in by_list.chunk_by(|a, b| a.0 == b.0) {
            let mut postings = self.lists.path(same[0].0, wants)?;
            postings.retain(|posting| {
                self.labels.contains(&posting.begin)
                    && seeds.is_none_or(|seeds| has_between(seeds, posting.begin, posting.end))
            });
            // Where the contexts are few, most of a block is outside them.
            if contexts.is_some_and(|contexts| 8 * contexts.len() < postings.len()) && seeds.is_none() {
                postings.retain(|posting| wants(posting.begin..posting.begin + 1));
            }
            items.extend(postings.iter().flat_map(|posting| {
                same.iter().map(|&(_, path)| Item { begin: posting.begin, path, end: posting.end })
            }));
        }
        Ok(sorted(items))
    }

    /// Calls `related` with the indexes of each context and each of its nodes on the step.
    fn merge(&self, contexts: &[Item], step: &Step, items: &[Item], mut related: impl FnMut(usize, usize)) {
        let (mut stack, mut next): (Vec<usize>, _) = (Vec::new(), 0);
        let mut above = (PathId::MAX, Vec::new());
        for (at, item) in items.iter().enumerate() {
            while let Some(context) = contexts.get(next).filter(|context| context.begin <= item.begin) {
                while stack.pop_if(|open| contexts[*open].end < context.begin).is_some() {}
                stack.push(next);
                next += 1;
            }
            while stack.pop_if(|open| contexts[*open].end < item.begin).is_some() {}
            if above.0 != item.path && !stack.is_empty() {
                // The path's prefixes, from the nearest that can be a context upwards.
                let prefixes = std::iter::successors(Some(item.path), |&id| {
                    (id != Schema::DOCUMENT).then(|| self.schema.path(id).parent)
                });
                above.0 = item.path;
                above.1.clear();
                above.1.extend(prefixes.skip(step.distance as usize).take(if step.is_exact_distance {
                    1
                } else {
                    usize::MAX
                }));
            }
            for &open in
                stack.iter().filter(|&&open| above.1.binary_search_by(|id| contexts[open].path.cmp(id)).is_ok())
            {
                related(open, at);
            }
        }
    }

    /// The nodes on the step that are below a context, and that `inner` may hold on.
    fn down(&mut self, contexts: &[Item], step: &Step, inner: &Twig<'_>) -> Result<Vec<Item>> {
        if contexts.is_empty() {
            return Ok(Vec::new());
        }
        let seeds = self.seeds(inner, &step.paths)?;
        let items = self.fetch(&step.paths, seeds.as_deref(), Some(contexts))?;
        self.steps[step.number].fetched += items.len();
        let mut is_below = vec![false; items.len()];
        self.merge(contexts, step, &items, |_, item| is_below[item] = true);
        Ok(marked(items, &is_below))
    }

    /// The items on which the twig holds.
    fn keep(&mut self, twig: &Twig<'_>, mut items: Vec<Item>) -> Result<Vec<Item>> {
        match twig {
            Twig::Constant(true) | Twig::Selected => {}
            Twig::Constant(false) => items.clear(),
            Twig::OnPaths(passing) => items.retain(|item| passing[item.path as usize]),
            Twig::All(parts) => return parts.iter().try_fold(items, |items, part| self.keep(part, items)),
            Twig::Any(parts) => {
                let kept = parts.iter().map(|part| self.keep(part, items.clone())).collect::<Result<Vec<_>>>()?;
                items = sorted(kept.concat());
            }
            Twig::Not(inner) => {
                let holding = self.keep(inner, items.clone())?;
                items.retain(|item| holding.binary_search(item).is_err());
            }
            Twig::Value(test) => {
                let passing = items.iter().map(|&item| self.passes(test, item)).collect::<Result<Vec<_>>>()?;
                items = marked(items, &passing);
            }
            Twig::Down(step, inner) => {
                let below = self.down(&items, step, inner)?;
                let (below, mut holds) = (self.keep(inner, below)?, vec![false; items.len()]);
                self.steps[step.number].kept += below.len();
                self.merge(&items, step, &below, |context, _| holds[context] = true);
                items = marked(items, &holds);
            }
            Twig::First(step, test) => items = self.keep_by_first(step, test, items)?,
        }
        Ok(items)
    }

    fn keep_by_first(&mut self, step: &Step, test: &Test<'_>, items: Vec<Item>) -> Result<Vec<Item>> {
        let (below, mut pairs) = (self.down(&items, step, &Twig::Constant(true))?, Vec::new());
        self.merge(&items, step, &below, |context, item| pairs.push((context, below[item])));
        pairs.sort_unstable();
        let mut kept = Vec::new();
        for own in pairs.chunk_by(|a, b| a.0 == b.0) {
            let mut first = own[0].1;
            // On one path, labels are in document order. Between paths only the text can tell.
            for &(_, rival) in own.iter().filter(|pair| pair.1.path != own[0].1.path) {
                first = if self.nodes.order(rival)? < self.nodes.order(first)? { rival } else { first };
            }
            kept.extend(self.passes(test, first)?.then_some(items[own[0].0]));
        }
        self.steps[step.number].kept += kept.len();
        Ok(kept)
    }

    /// Asks the value index, then the keyword index, and parses only if neither can say.
    fn passes(&mut self, test: &Test<'_>, item: Item) -> Result<bool> {
        let verdicts = self.lists.verdicts(test, item.path)?;
        if verdicts.unknown.binary_search(&item.begin).is_err() {
            return Ok(verdicts.passing.binary_search(&item.begin).is_ok());
        }
        let keyword = if self.schema.path(item.path).is_attribute { None } else { self.lists.keyword(test)? };
        Ok(keyword.is_none_or(|labels| has_between(&labels, item.begin, item.end))
            && test.passes(&self.nodes.render(item, Select::Text)?))
    }

    /// The nodes that the twig selects from these.
    fn select(&mut self, twig: &Twig<'_>, items: Vec<Item>) -> Result<Vec<Item>> {
        match twig {
            Twig::Selected => Ok(items),
            Twig::All(parts) => {
                let items = parts
                    .iter()
                    .filter(|part| !part.selects())
                    .try_fold(items, |items, part| self.keep(part, items))?;
                parts.iter().find(|part| part.selects()).map_or(Ok(Vec::new()), |part| self.select(part, items))
            }
            Twig::Any(parts) => Ok(sorted(
                parts.iter().map(|part| self.select(part, items.clone())).collect::<Result<Vec<_>>>()?.concat(),
            )),
            Twig::Down(step, inner) => {
                let below = self.down(&items, step, inner)?;
                self.steps[step.number].kept += below.len();
                self.select(inner, below)
            }
            _ => Ok(Vec::new()),
        }
    }
}

/// The sort is a merge, since its input is sorted lists one after another.
fn sorted<T: Ord>(mut all: Vec<T>) -> Vec<T> {
    all.sort();
    all.dedup();
    all
}

fn marked(mut items: Vec<Item>, marks: &[bool]) -> Vec<Item> {
    let mut marks = marks.iter();
    items.retain(|_| marks.next() == Some(&true));
    items
}
