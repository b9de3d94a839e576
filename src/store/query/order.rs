//! Putting nodes in document order, so that positions can be counted.
//!
//! Labels order the nodes that root subtrees, and the nodes of one path. The schema mostly knows where
//! an inlined node stands among its siblings. Only where neither can say is a subtree's own text parsed.

use super::items::{Item, Weighted, begins, paths_of, sorted};
use super::join::Join;
use super::kin::NONE;
use super::positions::{Interval, Position, Ranges};
use super::twig::{Distance, Filter, Leg, Way};
use super::walk::Stage;
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::schema::Schema;
use std::ops::Range;

/// For more than this, the whole lists are fetched, which costs about as much.
const FEW_NODES: usize = 1024;
const PARENT: Distance = Distance::Exactly(1);

impl Join<'_, '_> {
    /// Reorders sorted items.
    pub fn put_in_order(&mut self, items: &mut [Item]) -> Result<()> {
        let mut keyed = Vec::with_capacity(items.len());
        for (at, &item) in items.iter().enumerate() {
            let shares_its_subtree = items.get(at + 1).is_some_and(|next| next.begin <= item.end)
                || items[..at].last().is_some_and(|last| last.begin == item.begin);
            // Alone in its subtree, a node has the place of that subtree's root.
            let stand_in =
                if shares_its_subtree { item } else { Item { path: self.cutting.root_of(item.path), ..item } };
            keyed.push((self.nodes.order(stand_in)?, item));
        }
        keyed.sort();
        items.iter_mut().zip(keyed).for_each(|(item, keyed)| *item = keyed.1);
        Ok(())
    }

    /// The same for the children of one node.
    fn order_siblings(&mut self, siblings: &mut [Item]) -> Result<()> {
        let is_root = |item: &Item| self.cutting.is_root(item.path);
        if siblings.len() < 2 || siblings.iter().all(is_root) {
            return Ok(());
        }
        let path = |item: &Item| self.schema.path(item.path);
        let inlined: Vec<_> = siblings.iter().filter(|item| !is_root(item)).map(|item| path(item).number).collect();
        // How many of the inlined ones come before it, if the schema knows that.
        let slot = |item: &Item| {
            let after = path(item).after;
            let [least, most] = [after.least, after.most].map(|last| inlined.partition_point(|&number| number <= last));
            match is_root(item) {
                true => (least == most).then_some(least),
                false if path(item).is_attribute || after.most >= path(item).number => None,
                false => inlined.binary_search(&path(item).number).ok(),
            }
        };
        if !siblings.iter().all(|item| slot(item).is_some()) {
            return self.put_in_order(siblings);
        }
        siblings.sort_by_key(|item| (slot(item), !is_root(item)));
        Ok(())
    }

    /// For each parent its children among `nodes`, which all have one.
    fn child_ranges(&mut self, parents: &[Item], mut nodes: Vec<Item>) -> Result<Ranges> {
        let mut owners = self.kin.find(parents, &nodes, PARENT);
        if !owners.is_sorted() {
            let mut pairs: Vec<_> = owners.into_iter().zip(nodes).collect();
            pairs.sort_by_key(|pair| pair.0);
            (owners, nodes) = pairs.into_iter().unzip();
        }
        let mut spans = vec![0..0; parents.len()];
        let is_in_order = paths_of(&nodes).into_iter().all(|path| self.cutting.is_root(path));
        let mut start = 0;
        for same in owners.chunk_by(|a, b| a == b) {
            let span = start..start + same.len();
            start = span.end;
            if !is_in_order {
                self.order_siblings(&mut nodes[span.clone()])?;
            }
            spans[same[0] as usize] = span;
        }
        Ok(Ranges { nodes, spans, is_reverse: false })
    }

    /// The children of `parents` on the leg's paths, of which only the nearest to each context are fetched. `None`
    /// unless the leg's first filter asks for no more, and labels tell which those are.
    fn nearest_siblings(&mut self, leg: &Leg<'_>, contexts: &[Item], parents: &[Item]) -> Result<Option<Vec<Item>>> {
        let Some(Filter::Position(Position::Between(interval))) = leg.filters.first() else { return Ok(None) };
        let have_labels = paths_of(contexts).iter().chain(&leg.paths).all(|&path| self.cutting.is_root(path));
        let Some(most) = interval.furthest().filter(|most| have_labels && contexts.len() * most <= FEW_NODES) else {
            return Ok(None);
        };
        let labels = begins(contexts);
        let parent_paths = paths_of(parents);
        let mut nodes = Vec::new();
        for &path in
            leg.paths.iter().filter(|&&path| parent_paths.binary_search(&self.schema.path(path).parent).is_ok())
        {
            let postings = self.lists.path_around(path, &labels)?;
            for &label in &labels {
                let at = postings.partition_point(|posting| posting.begin < label);
                let near = &postings[at.saturating_sub(most)..postings.len().min(at + 1 + most)];
                nodes.extend(near.iter().map(|posting| Item { begin: posting.begin, path, end: posting.end }));
            }
        }
        let mut nodes = sorted(nodes);
        let mut owners = self.kin.find(parents, &nodes, PARENT).into_iter();
        nodes.retain(|_| owners.next() != Some(NONE));
        Ok(Some(nodes))
    }

    /// For each context its siblings on the leg, or at least those that its filters could pass.
    pub fn sibling_ranges(
        &mut self,
        contexts: &[Item],
        leg: &Leg<'_>,
        seeds: Option<&[Label]>,
        are_following: bool,
    ) -> Result<Ranges> {
        let has_siblings = |item: &&Item| item.path != Schema::DOCUMENT && !self.schema.path(item.path).is_attribute;
        let elements: Vec<Item> = contexts.iter().filter(has_siblings).copied().collect();
        let parents = self.parents(&elements)?;
        let candidates = match self.nearest_siblings(leg, &elements, &parents)? {
            Some(nearest) => nearest,
            None => self.below(&parents, &leg.paths, PARENT, seeds)?,
        };
        let families = self.child_ranges(&parents, sorted([&candidates[..], &elements].concat()))?;
        let strangers =
            sorted(elements.iter().filter(|item| candidates.binary_search(item).is_err()).copied().collect());
        let mut ranges = Ranges { nodes: Vec::new(), spans: vec![0..0; contexts.len()], is_reverse: !are_following };
        for family in families.spans {
            let start = ranges.nodes.len();
            let mut places = Vec::new();
            for member in &families.nodes[family] {
                let before = ranges.nodes.len();
                ranges.nodes.extend(strangers.binary_search(member).is_err().then_some(member));
                places.extend(contexts.binary_search(member).map(|at| (at, before, ranges.nodes.len())));
            }
            for (at, before, after) in places {
                ranges.spans[at] = if are_following { after..ranges.nodes.len() } else { start..before };
            }
        }
        Ok(ranges)
    }

    /// For each context its nodes on a leg, or at least what the position `first` needs of them.
    pub fn ranges(&mut self, leg: &Leg<'_>, stage: &Stage, mut nodes: Vec<Item>, first: &Position) -> Result<Ranges> {
        match (&leg.way, first) {
            (Way::Down(PARENT), _) => return self.child_ranges(&stage.contexts, nodes),
            (Way::Up(distance), Position::Between(interval)) => {
                return Ok(self.ancestor_ranges(&stage.contexts, &nodes, *distance, interval));
            }
            _ => {}
        }
        // Each span runs from the context's first node to its last.
        let by_label = nodes.clone();
        self.put_in_order(&mut nodes)?;
        let mut ranks = vec![0; nodes.len()];
        for (rank, node) in (1..).zip(&nodes) {
            ranks[by_label.partition_point(|other| other < node)] = rank;
        }
        let length = nodes.len() as u64;
        let backwards = ranks.iter().map(|rank| length + 1 - rank).collect();
        let [ends, lengths_left] = [ranks, backwards]
            .map(|weights| self.gather_leg(leg, stage, &Weighted { items: by_label.clone(), weights }, u64::max));
        let span = |(left, end): (u64, u64)| if end == 0 { 0..0 } else { (length - left) as usize..end as usize };
        Ok(Ranges { nodes, spans: lengths_left.into_iter().zip(ends).map(span).collect(), is_reverse: false })
    }

    /// The interval is the last position, or ends within a few of the first.
    fn ancestor_ranges(
        &mut self,
        contexts: &[Item],
        nodes: &[Item],
        distance: Distance,
        interval: &Interval,
    ) -> Ranges {
        let outer = self.kin.enclosing(nodes);
        let mut outermost: Vec<u32> = Vec::new();
        for (at, &next) in (0..).zip(&outer) {
            outermost.push(outermost.get(next as usize).copied().unwrap_or(at));
        }
        let mut ranges = Ranges::default();
        for nearest in self.kin.find(nodes, contexts, distance) {
            let start = ranges.nodes.len();
            let (from, most) = match *interval == Interval::LAST {
                true => (outermost.get(nearest as usize).copied(), 1),
                false => (Some(nearest).filter(|&at| at != NONE), interval.from_first.end),
            };
            let chain = std::iter::successors(from, |&at| Some(outer[at as usize]).filter(|&next| next != NONE));
            ranges.nodes.extend(chain.take(most).map(|at| nodes[at as usize]));
            ranges.spans.push(Range { start, end: ranges.nodes.len() });
        }
        ranges
    }
}
