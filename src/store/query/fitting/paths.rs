//! Sets of paths, and how steps move them.

use super::Fitter;
use crate::store::query::twig::{Distance, Filter, Leg, PathSet, Way};
use crate::store::schema::PathId;
use crate::tree::namespace_hint;
use crate::xpath::{Axis, NodeTest};

const PATHS_SHOWN: usize = 12;

pub(super) fn both(a: &[bool], b: &[bool]) -> PathSet {
    a.iter().zip(b).map(|(a, b)| a & b).collect()
}

pub(super) fn either(a: &[bool], b: &[bool]) -> PathSet {
    a.iter().zip(b).map(|(a, b)| a | b).collect()
}

pub(super) fn ids(set: &[bool]) -> Vec<PathId> {
    (0..).zip(set).filter(|path| *path.1).map(|path| path.0).collect()
}

pub(super) fn are_documents(set: &[bool]) -> bool {
    set[0] && !set[1..].contains(&true)
}

impl Fitter<'_, '_> {
    pub(super) fn set_of(&self, ids: impl IntoIterator<Item = PathId>) -> PathSet {
        let mut set = vec![false; self.schema.paths.len()];
        ids.into_iter().for_each(|id| set[id as usize] = true);
        set
    }

    pub(super) fn documents(&self) -> PathSet {
        self.set_of([0])
    }

    fn parent(&self, id: usize) -> usize {
        self.schema.paths[id].parent as usize
    }

    /// The paths at that distance below the set's. Attributes count as children.
    pub(super) fn below(&self, set: &[bool], distance: Distance) -> PathSet {
        let (Distance::Exactly(levels) | Distance::AtLeast(levels)) = distance;
        let children = |set: PathSet, _| (0..set.len()).map(|id| id > 0 && set[self.parent(id)]).collect();
        let mut below: PathSet = (0..levels).fold(set.to_vec(), children);
        if let Distance::AtLeast(_) = distance {
            (1..below.len()).for_each(|id| below[id] |= below[self.parent(id)]);
        }
        below
    }

    pub(super) fn above(&self, set: &[bool], distance: Distance) -> PathSet {
        let (Distance::Exactly(levels) | Distance::AtLeast(levels)) = distance;
        let parents =
            |set: PathSet, _| self.set_of((1..set.len()).filter(|&id| set[id]).map(|id| self.schema.paths[id].parent));
        let mut above = (0..levels).fold(set.to_vec(), parents);
        if let Distance::AtLeast(_) = distance {
            (1..above.len()).rev().for_each(|id| above[self.parent(id)] |= above[id]);
        }
        above
    }

    /// The set's paths that pass the test on this axis. `None` if text or the like could pass it.
    pub(super) fn named(&mut self, mut set: PathSet, axis: Axis, test: &NodeTest) -> Option<PathSet> {
        let has_attributes = matches!(axis, Axis::Attribute | Axis::Itself | Axis::AncestorOrSelf);
        let (name, wants_attributes) = match test {
            NodeTest::Node if axis == Axis::Attribute => (&Default::default(), true),
            NodeTest::Node if has_attributes || matches!(axis, Axis::Parent | Axis::Ancestor) => return Some(set),
            NodeTest::Name(name) => (name, axis == Axis::Attribute),
            NodeTest::Element(name) if axis != Axis::Attribute => (name, false),
            NodeTest::Attribute(name) if has_attributes => (name, true),
            _ => return None,
        };
        set[0] = false;
        let mut stranger = None;
        for (is_in, path) in set.iter_mut().zip(&self.schema.paths).filter(|path| *path.0) {
            let is_like = path.is_attribute == wants_attributes
                && name.local.as_deref().is_none_or(|local| local == path.local());
            *is_in = is_like && name.admits(&path.namespace, path.local());
            stranger = stranger.or(is_like.then_some(path));
        }
        if !wants_attributes
            && name.namespace.as_deref() == Some("")
            && !set.contains(&true)
            && self.report.hint.is_none()
        {
            self.report.hint = stranger.map(|path| namespace_hint(path.local(), &path.namespace));
        }
        Some(set)
    }

    /// From the route's end back, drops the paths from which it cannot reach one of the `wanted`.
    /// Returns the paths that it can start from.
    pub(super) fn prune(&mut self, route: &mut [Leg<'_>], mut wanted: PathSet) -> PathSet {
        let all = vec![true; wanted.len()];
        for leg in route.iter_mut().rev() {
            let mut ends = self.set_of(leg.paths.iter().copied());
            if !leg.has_doubt() {
                ends = both(&ends, &wanted);
                // Positions count the nodes that lead nowhere too.
                if !leg.filters.iter().any(|filter| matches!(filter, Filter::Position(_))) {
                    leg.paths = ids(&ends);
                }
            }
            wanted = match &mut leg.way {
                Way::Down(distance) => self.above(&ends, *distance),
                Way::Up(distance) => self.below(&ends, *distance),
                Way::Siblings { .. } => self.below(&self.above(&ends, Distance::Exactly(1)), Distance::Exactly(1)),
                Way::Either(routes) | Way::Repeat(routes) => routes
                    .iter_mut()
                    .fold(self.set_of([]), |starts, route| either(&starts, &self.prune(route, all.clone()))),
            };
            let shown = |&id: &PathId| format!("{} {}", self.schema.path(id).number, self.schema.display(id));
            let paths = leg.paths.iter().take(PATHS_SHOWN).map(shown).collect();
            let step = &mut self.report.steps[leg.number];
            (step.path_count, step.paths) = (leg.paths.len(), paths);
        }
        wanted
    }
}
