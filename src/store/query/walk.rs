//! Following a route: forwards to find its nodes, and then backwards to tell each context about its own.
//!
//! Both directions take whole lists, and neither lists pairs of nodes.

use super::items::{Item, Weighted, begins, marked, paths_of, sorted};
use super::join::Join;
use super::kin::NONE;
use super::positions::Ranges;
use super::twig::{Distance, Filter, Leg, Route, Way, exact_distance};
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::schema::PathId;

/// How weights are combined. 0 must change nothing.
pub(super) type Combine = fn(u64, u64) -> u64;

/// What the way back needs to know of one leg.
pub(super) struct Stage {
    pub contexts: Vec<Item>,
    pub links: Links,
}

pub(super) enum Links {
    /// The labels tell which nodes belong to which context.
    Kin,
    Ranges(Ranges),
    /// The stages and the end of each alternative.
    Branches(Vec<(Vec<Stage>, Vec<Item>)>),
    /// Each repetition, as the indexes in `nodes` of its end and its start, in ascending order.
    Repetitions {
        nodes: Vec<Item>,
        pairs: Vec<(u32, u32)>,
    },
}

impl Join<'_, '_> {
    pub fn follow(&mut self, route: &Route<'_>, contexts: Vec<Item>) -> Result<Vec<Item>> {
        self.walk(route, contexts).map(|walked| walked.1)
    }

    /// The stages of the legs that had any context, and the nodes at the route's end.
    pub fn walk(&mut self, route: &Route<'_>, mut contexts: Vec<Item>) -> Result<(Vec<Stage>, Vec<Item>)> {
        let mut stages = Vec::new();
        for (at, leg) in route.iter().enumerate() {
            if contexts.is_empty() {
                break;
            }
            let mut stage = Stage { contexts, links: Links::Kin };
            contexts = self.take(leg, &route[at + 1..], &mut stage)?;
            self.steps[leg.number].kept += contexts.len();
            stages.push(stage);
        }
        Ok((stages, contexts))
    }

    /// The leg's nodes that pass its filters, or at least those from which `rest` leads anywhere.
    fn take(&mut self, leg: &Leg<'_>, rest: &[Leg<'_>], stage: &mut Stage) -> Result<Vec<Item>> {
        let (before, mut later) = leg.split_filters();
        let seeds = self.filter_seeds(leg, before, if later.is_empty() { rest } else { &[] })?;
        let seeds = seeds.as_deref();
        let mut ranges = if let Way::Siblings { are_following } = leg.way {
            later = &leg.filters;
            let ranges = self.sibling_ranges(&stage.contexts, leg, seeds, are_following)?;
            self.steps[leg.number].fetched += ranges.nodes.len();
            ranges
        } else {
            let mut nodes = self.reach(leg, seeds, stage)?;
            self.steps[leg.number].fetched += nodes.len();
            for filter in before {
                let Filter::Test(twig) = filter else { continue };
                nodes = self.keep(twig, nodes)?;
            }
            let Some(Filter::Position(first)) = later.first() else { return Ok(nodes) };
            self.ranges(leg, stage, nodes, first)?
        };
        for filter in later {
            match filter {
                Filter::Position(position) => ranges.narrow(position),
                Filter::Test(twig) => ranges.keep(&self.keep(twig, ranges.covered())?),
            }
        }
        let nodes = ranges.covered();
        stage.links = Links::Ranges(ranges);
        Ok(nodes)
    }

    fn reach(&mut self, leg: &Leg<'_>, seeds: Option<&[Label]>, stage: &mut Stage) -> Result<Vec<Item>> {
        let contexts = &stage.contexts;
        let mut nodes = match &leg.way {
            Way::Down(distance) => return self.below(contexts, &leg.paths, *distance, seeds),
            Way::Up(distance @ Distance::AtLeast(_)) => return self.ancestors(contexts, &leg.paths, *distance),
            Way::Up(_) | Way::Siblings { .. } => self.parents(contexts)?,
            Way::Either(routes) => {
                let walked = routes.iter().map(|route| self.walk(route, contexts.clone()));
                let branches = walked.collect::<Result<Vec<_>>>()?;
                let ends = sorted(branches.iter().flat_map(|branch| &branch.1).copied().collect());
                stage.links = Links::Branches(branches);
                ends
            }
            Way::Repeat(routes) => self.repeated(routes, stage)?,
        };
        nodes.retain(|node| leg.paths.binary_search(&node.path).is_ok());
        Ok(nodes)
    }

    /// The nodes on `paths` at that distance below a context, or at least those that hold a seed.
    pub fn below(
        &mut self,
        contexts: &[Item],
        paths: &[PathId],
        distance: Distance,
        seeds: Option<&[Label]>,
    ) -> Result<Vec<Item>> {
        // A node in its context's own subtree needs no list: (the context's path, its own).
        let mut inlined = Vec::new();
        let mut listed = paths.to_vec();
        if let Distance::Exactly(levels) = distance {
            let context_paths = paths_of(contexts);
            listed.retain(|&path| {
                let top = self.schema.above(path, levels);
                let is_inlined = self.cutting.list_of(path) <= top;
                let is_wanted = context_paths.binary_search(&top).is_ok();
                inlined.extend((is_wanted && is_inlined).then_some((top, path)));
                is_wanted && !is_inlined
            });
            inlined.sort_unstable();
        }
        let mut nodes = Vec::new();
        if !listed.is_empty() {
            nodes = self.fetch(&listed, seeds, Some(contexts))?;
            let mut owners = self.kin.find(contexts, &nodes, distance).into_iter();
            nodes.retain(|_| owners.next() != Some(NONE));
        }
        for context in contexts.iter().take(if inlined.is_empty() { 0 } else { usize::MAX }) {
            let own = inlined[inlined.partition_point(|pair| pair.0 < context.path)..].iter();
            own.take_while(|pair| pair.0 == context.path)
                .for_each(|pair| nodes.push(Item { path: pair.1, ..*context }));
        }
        Ok(sorted(nodes))
    }

    fn ancestors(&mut self, contexts: &[Item], paths: &[PathId], distance: Distance) -> Result<Vec<Item>> {
        let nodes = self.fetch(paths, Some(&begins(contexts)), None)?;
        let ones = vec![1; contexts.len()];
        let weights = self.pass_up(&nodes, contexts, &ones, distance, u64::max);
        Ok(marked(nodes, &weights.iter().map(|&weight| weight > 0).collect::<Vec<_>>()))
    }

    /// The routes are followed once, from every node that a repetition could start at.
    fn repeated(&mut self, routes: &[Route<'_>], stage: &mut Stage) -> Result<Vec<Item>> {
        let paths = sorted(routes.iter().filter_map(|route| route.last()).flat_map(|leg| leg.paths.clone()).collect());
        let mut nodes = self.below(&stage.contexts, &paths, Distance::AtLeast(1), None)?;
        nodes.extend(&stage.contexts);
        let nodes = sorted(nodes);
        let mut pairs = Vec::new();
        for route in routes {
            let ends = self.follow(route, nodes.clone())?;
            let starts = self.kin.find(&nodes, &ends, Distance::Exactly(exact_distance(route).unwrap_or_default()));
            pairs.extend(self.kin.find(&nodes, &ends, Distance::Exactly(0)).into_iter().zip(starts));
        }
        pairs.sort_unstable();
        let is_context = Weighted::ones(stage.contexts.clone()).of_each(&nodes);
        let mut is_reached = vec![false; nodes.len()];
        for &(end, start) in &pairs {
            is_reached[end as usize] |= is_context[start as usize] > 0 || is_reached[start as usize];
        }
        let reached = marked(nodes.clone(), &is_reached);
        stage.links = Links::Repetitions { nodes, pairs };
        Ok(reached)
    }

    /// For each context of a walk, the combined weights of its nodes at the route's end.
    pub fn gather(&mut self, route: &Route<'_>, stages: &[Stage], ends: Weighted, combine: Combine) -> Weighted {
        route.iter().zip(stages).rev().fold(ends, |ends, (leg, stage)| {
            Weighted::new(&stage.contexts, self.gather_leg(leg, stage, &ends, combine))
        })
    }

    pub fn gather_leg(&mut self, leg: &Leg<'_>, stage: &Stage, ends: &Weighted, combine: Combine) -> Vec<u64> {
        let contexts = &stage.contexts;
        match (&stage.links, &leg.way) {
            (Links::Ranges(ranges), _) => over_spans(ranges, ends, combine),
            (Links::Branches(branches), _) => {
                let mut weights = vec![0; contexts.len()];
                for (route, (stages, own)) in leg.branches().iter().zip(branches) {
                    let own = Weighted::new(own, ends.of_each(own));
                    let gathered = self.gather(route, stages, own, combine).of_each(contexts);
                    weights.iter_mut().zip(gathered).for_each(|(weight, more)| *weight = combine(*weight, more));
                }
                weights
            }
            (Links::Repetitions { nodes, pairs }, _) => {
                let own = ends.of_each(nodes);
                let mut below = vec![0; nodes.len()];
                for &(end, start) in pairs.iter().rev() {
                    let (end, start) = (end as usize, start as usize);
                    below[start] = combine(below[start], combine(own[end], below[end]));
                }
                Weighted::new(nodes, below).of_each(contexts)
            }
            (Links::Kin, Way::Down(distance)) => self.pass_up(contexts, &ends.items, &ends.weights, *distance, combine),
            (Links::Kin, way) => {
                let distance = if let Way::Up(distance) = way { *distance } else { Distance::Exactly(1) };
                let mut weights = ends.weights.clone();
                if let Distance::AtLeast(_) = distance {
                    for (at, outer) in
                        self.kin.enclosing(&ends.items).into_iter().enumerate().filter(|link| link.1 != NONE)
                    {
                        weights[at] = combine(weights[at], weights[outer as usize]);
                    }
                }
                let nearest = self.kin.find(&ends.items, contexts, distance);
                nearest.into_iter().map(|at| weights.get(at as usize).copied().unwrap_or(0)).collect()
            }
        }
    }

    /// For each of `uppers`, the combined weights of the `lowers` at that distance below it.
    fn pass_up(
        &mut self,
        uppers: &[Item],
        lowers: &[Item],
        weights: &[u64],
        distance: Distance,
        combine: Combine,
    ) -> Vec<u64> {
        let mut totals = vec![0; uppers.len()];
        for (owner, &weight) in self.kin.find(uppers, lowers, distance).into_iter().zip(weights) {
            totals.get_mut(owner as usize).into_iter().for_each(|total| *total = combine(*total, weight));
        }
        if let Distance::AtLeast(_) = distance {
            for (at, outer) in self.kin.enclosing(uppers).into_iter().enumerate().rev().filter(|link| link.1 != NONE) {
                totals[outer as usize] = combine(totals[outer as usize], totals[at]);
            }
        }
        totals
    }
}

/// Spans may overlap, so their weights come from a tree of partial results.
fn over_spans(ranges: &Ranges, ends: &Weighted, combine: Combine) -> Vec<u64> {
    let length = ranges.nodes.len();
    let mut tree = vec![0; length];
    tree.extend(ranges.nodes.iter().map(|node| ends.of(node)));
    (1..length).rev().for_each(|at| tree[at] = combine(tree[2 * at], tree[2 * at + 1]));
    let over = |span: &std::ops::Range<usize>| {
        let (mut start, mut end, mut total) = (span.start + length, span.end + length, 0);
        while start < end {
            total = combine(total, if start % 2 == 1 { tree[start] } else { 0 });
            total = combine(total, if end % 2 == 1 { tree[end - 1] } else { 0 });
            (start, end) = (start.div_ceil(2), end / 2);
        }
        total
    };
    ranges.spans.iter().map(over).collect()
}
