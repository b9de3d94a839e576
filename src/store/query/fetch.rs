//! Fetching the nodes on some paths. Where a value test below is selective, or the contexts are
//! few, only the blocks that can hold the wanted nodes are read.

use super::items::{Item, begins, has_between, paths_of, sorted};
use super::join::Join;
use super::twig::{Filter, Leg, Twig, ValueTest};
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::schema::{PathId, Schema};
use std::ops::Range;

/// Sorted labels, one of which is in the range of every node that is of interest. `None` if that is not known.
pub(super) type Seeds = Option<Vec<Label>>;

fn fewest(all: impl IntoIterator<Item = Seeds>) -> Seeds {
    all.into_iter().flatten().min_by_key(Vec::len)
}

fn together(all: impl IntoIterator<Item = Result<Seeds>>) -> Result<Seeds> {
    Ok(all.into_iter().collect::<Result<Option<Vec<_>>>>()?.map(|lists| sorted(lists.concat())))
}

impl Join<'_, '_> {
    /// The seeds of the nodes on `paths` that the twig holds on.
    pub fn seeds(&mut self, twig: &Twig<'_>, paths: &[PathId]) -> Result<Seeds> {
        match twig {
            Twig::Constant(false) => Ok(Some(Vec::new())),
            Twig::Value(test) => self.value_seeds(test, paths).map(Some),
            Twig::Words(term) => Ok(self.lists.words_of(term)?.iter().min_by_key(|labels| labels.len()).cloned()),
            Twig::Exists(route) => self.route_seeds(route),
            Twig::All(parts) => {
                parts.iter().map(|part| self.seeds(part, paths)).collect::<Result<Vec<_>>>().map(fewest)
            }
            Twig::Any(parts) => together(parts.iter().map(|part| self.seeds(part, paths))),
            Twig::Doubted { sure, doubtful } => together([sure, doubtful].map(|part| self.seeds(part, paths))),
            _ => Ok(None),
        }
    }

    /// The seeds of the contexts from which the legs lead anywhere.
    pub fn route_seeds(&mut self, legs: &[Leg<'_>]) -> Result<Seeds> {
        let Some((leg, rest)) = legs.split_first().filter(|first| first.0.goes_down()) else { return Ok(None) };
        let mut of_branches = None;
        if !leg.branches().is_empty() {
            of_branches = together(leg.branches().iter().map(|route| self.route_seeds(route)))?;
            if leg.branches().iter().flatten().any(Leg::has_doubt) {
                return Ok(of_branches);
            }
        }
        Ok(fewest([of_branches, self.filter_seeds(leg, &leg.filters, rest)?]))
    }

    /// The seeds of the leg's nodes that pass these filters, and from which `rest` leads anywhere.
    pub fn filter_seeds(&mut self, leg: &Leg<'_>, filters: &[Filter<'_>], rest: &[Leg<'_>]) -> Result<Seeds> {
        let mut all = Vec::new();
        for filter in filters {
            let Filter::Test(twig) = filter else { continue };
            all.push(self.seeds(twig, &leg.paths)?);
            if twig.is_doubted() {
                return Ok(fewest(all));
            }
        }
        all.push(self.route_seeds(rest)?);
        Ok(fewest(all))
    }

    fn value_seeds(&mut self, test: &ValueTest<'_>, paths: &[PathId]) -> Result<Vec<Label>> {
        let mut seeds = Vec::new();
        for &path in paths {
            let verdicts = self.verdicts(test, path)?;
            for labels in [&verdicts.passing, &verdicts.unknown] {
                let [start, end] =
                    [self.labels.start, self.labels.end].map(|bound| labels.partition_point(|&label| label < bound));
                seeds.extend(&labels[start..end]);
            }
        }
        Ok(sorted(seeds))
    }

    /// The document nodes, or at least those that hold a seed.
    pub fn fetch_documents(&mut self, seeds: Option<&[Label]>) -> Result<Vec<Item>> {
        let roots: Vec<PathId> =
            (0..).zip(&self.schema.paths).filter(|path| path.1.depth == 1).map(|path| path.0).collect();
        // An XML document has its root's labels. One of JSON has its own, around those of its children.
        let mut documents = self.fetch(&roots, seeds, None)?;
        let holds_seed =
            |labels: Range<Label>| seeds.is_none_or(|seeds| has_between(seeds, labels.start, labels.end - 1));
        self.lists.path(Schema::DOCUMENT, holds_seed, |posting| {
            let is_wanted = self.labels.contains(&posting.begin) && holds_seed(posting.begin..posting.end + 1);
            documents.extend(is_wanted.then_some(Item {
                begin: posting.begin,
                path: Schema::DOCUMENT,
                end: posting.end,
            }));
        })?;
        let mut documents = sorted(documents);
        documents.dedup_by(|inner, outer| inner.begin <= outer.end);
        documents.iter_mut().for_each(|document| document.path = Schema::DOCUMENT);
        Ok(documents)
    }

    /// The nodes on `paths`, or at least those that hold a seed and stand inside a context.
    pub fn fetch(&mut self, paths: &[PathId], seeds: Option<&[Label]>, contexts: Option<&[Item]>) -> Result<Vec<Item>> {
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
        let mut by_list: Vec<(PathId, PathId)> = paths.iter().map(|&path| (self.cutting.list_of(path), path)).collect();
        by_list.sort_unstable();
        let mut items = Vec::new();
        for same in by_list.chunk_by(|a, b| a.0 == b.0) {
            if same[0].0 == Schema::DOCUMENT {
                items.extend(&self.documents);
                continue;
            }
            let mut later_seeds = seeds;
            self.lists.path(same[0].0, wants, |posting| {
                if let Some(later) = &mut later_seeds {
                    if later.first().is_some_and(|&seed| seed < posting.begin) {
                        *later = &later[later.partition_point(|&seed| seed < posting.begin)..];
                    }
                    if later.first().is_none_or(|&seed| seed > posting.end) {
                        return;
                    }
                }
                if self.labels.contains(&posting.begin) {
                    same.iter()
                        .for_each(|&(_, path)| items.push(Item { begin: posting.begin, path, end: posting.end }));
                }
            })?;
        }
        Ok(sorted(items))
    }

    /// The items' parents. Only those in another subtree are fetched.
    pub fn parents(&mut self, items: &[Item]) -> Result<Vec<Item>> {
        let (roots, inlined): (Vec<Item>, Vec<Item>) =
            items.iter().filter(|item| item.path != Schema::DOCUMENT).partition(|item| self.cutting.is_root(item.path));
        let paths = sorted(paths_of(&roots).into_iter().map(|path| self.schema.path(path).parent).collect());
        let mut parents = self.fetch(&paths, Some(&begins(&roots)), None)?;
        let owners = self.kin.find(&parents, &roots, super::twig::Distance::Exactly(1));
        parents = owners.into_iter().filter_map(|owner| parents.get(owner as usize).copied()).collect();
        parents.extend(inlined.into_iter().map(|item| Item { path: self.schema.path(item.path).parent, ..item }));
        Ok(sorted(parents))
    }

    /// The documents that hold any of these sorted labels.
    pub fn documents_of(&self, labels: &[Label]) -> Vec<Item> {
        self.documents.iter().copied().filter(|document| has_between(labels, document.begin, document.end)).collect()
    }
}
