//! From location paths to routes.

use super::paths::{are_documents, both, either, ids};
use super::{Fitter, Reached, Stage};
use crate::plan::Reduced;
use crate::store::query::positions::{Interval, Position};
use crate::store::query::twig::{Distance, Filter, Leg, PathSet, Route, Twig, Way, exact_distance};
use crate::xpath::{Axis, Expr, Move, Path, Start, Step};

const ONE: Distance = Distance::Exactly(1);

/// Which positions a leg can count.
#[derive(Clone, Copy, PartialEq)]
enum Counting {
    /// It leads to at most one node.
    Single,
    /// No two contexts share a node.
    Disjoint,
    /// Each context's nodes are next to each other in one order.
    Intervals,
    /// Each context's are listed, so the position must be near the first, or be the last.
    Ancestors,
    /// Only the first and the last node are known.
    Ends,
}

impl Counting {
    /// What can be counted after this position, if it can be counted itself.
    fn after(self, position: &Position) -> Option<Counting> {
        let Position::Between(interval) = position else { return (self == Counting::Disjoint).then_some(self) };
        match self {
            Counting::Ancestors => {
                (interval.furthest().is_some() || *interval == Interval::LAST).then_some(Counting::Disjoint)
            }
            Counting::Ends => [Interval::FIRST, Interval::LAST].contains(interval).then_some(Counting::Single),
            _ => Some(self),
        }
    }
}

impl<'e> Reached<'e> {
    fn at(from: &[bool]) -> Reached<'e> {
        Reached { route: Vec::new(), ends: from.to_vec() }
    }
}

/// The parts that `and` joins, however they are nested.
pub(super) fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    if let Expr::And(parts) = expr { parts.iter().flat_map(conjuncts).collect() } else { vec![expr] }
}

fn starts_down(leg: &Leg<'_>) -> bool {
    match leg.way {
        Way::Down(Distance::Exactly(1..) | Distance::AtLeast(1..)) | Way::Repeat(_) => true,
        Way::Either(ref routes) => routes.iter().all(|route| route.first().is_some_and(starts_down)),
        _ => false,
    }
}

impl<'e> Fitter<'e, '_> {
    /// The whole of a node-set expression, if labels can find its nodes. It has yet to be pruned.
    pub(super) fn route(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Reached<'e>> {
        self.attempt(|fitter| match expr {
            Expr::Path(path) => fitter.prefix(path, from).filter(|prefix| prefix.1.is_empty()).map(|prefix| prefix.0),
            Expr::Union(parts) => {
                let number = fitter.new_step("(… | …)".into());
                let branches = parts.iter().map(|part| fitter.route(part, from)).collect::<Option<Vec<_>>>()?;
                let ends = branches.iter().fold(fitter.set_of([]), |ends, branch| either(&ends, &branch.ends));
                let way = Way::Either(branches.into_iter().map(|branch| branch.route).collect());
                Some(Reached { route: vec![Leg { way, paths: ids(&ends), filters: Vec::new(), number }], ends })
            }
            _ => None,
        })
    }

    pub(super) fn pruned(&mut self, mut reached: Reached<'e>) -> Route<'e> {
        self.prune(&mut reached.route, reached.ends);
        reached.route
    }

    pub(super) fn route_from_documents(&mut self, expr: &'e Expr) -> Option<Route<'e>> {
        self.route(expr, &self.documents()).map(|reached| self.pruned(reached))
    }

    /// As many of the path's steps as labels can take, and the rest.
    pub(super) fn prefix(&mut self, path: &'e Path, from: &[bool]) -> Option<(Reached<'e>, &'e [Step])> {
        let mut reached = Reached::at(from);
        match &path.start {
            Start::Root if !are_documents(from) => {
                let number = self.new_step("/".into());
                reached.route.push(Leg {
                    way: Way::Up(Distance::AtLeast(0)),
                    paths: vec![0],
                    filters: Vec::new(),
                    number,
                });
                reached.ends = self.documents();
            }
            Start::Root | Start::Context => {}
            Start::Filtered(inner, predicates) => {
                let (leg, ends) = self.attempt(|fitter| fitter.group(inner, predicates, from))?;
                reached = Reached { route: vec![leg], ends };
            }
        }
        let is_from_documents = are_documents(from);
        let mut steps = &path.steps[..];
        loop {
            let (descends, step) = match steps {
                [slash, step, ..] if slash.is_double_slash() => (true, step),
                [step, ..] => (false, step),
                [] => break,
            };
            let is_first = steps.len() == path.steps.len();
            let slashes = if descends {
                "//"
            } else if is_first && !matches!(path.start, Start::Root) {
                ""
            } else {
                "/"
            };
            let text = format!("{slashes}{}", step.with_predicates(&[]));
            if self.attempt(|fitter| fitter.step(&mut reached, step, descends, text, is_from_documents)).is_none() {
                break;
            }
            steps = &steps[1 + usize::from(descends)..];
        }
        Some((reached, steps))
    }

    /// Adds a step, or leaves `reached` as it is.
    fn step(
        &mut self,
        reached: &mut Reached<'e>,
        step: &'e Step,
        descends: bool,
        text: String,
        is_from_documents: bool,
    ) -> Option<()> {
        let is_hop =
            matches!(step.to, Move::Axis(Axis::Child | Axis::Attribute | Axis::Descendant, _)) && !step.is_positional();
        let mut from = reached.ends.clone();
        let mut legs = Vec::new();
        if descends && !is_hop {
            from = self.below(&from, Distance::AtLeast(0));
            from.iter_mut().zip(&self.schema.paths).for_each(|(is_in, path)| *is_in &= !path.is_attribute);
            let number = self.new_step("//.".into());
            legs.push(Leg { way: Way::Down(Distance::AtLeast(0)), paths: ids(&from), filters: Vec::new(), number });
        }
        let is_loose = (descends && is_hop) || matches!(step.to, Move::Axis(Axis::Descendant, _));
        // Below the document, a path id settles any number of `//`. Below an element that may
        // recur, the depth must say whose node it is, which it can only for one `//` at the start.
        let may_join = is_hop && (!is_loose || (is_from_documents && reached.route.len() == 1));
        let joined =
            reached.route.last().filter(|last| may_join && last.filters.is_empty()).and_then(|last| match last.way {
                Way::Down(Distance::Exactly(levels @ 1..)) if !is_loose => {
                    Some((Distance::Exactly(levels + 1), last.number))
                }
                Way::Down(Distance::Exactly(levels @ 1..) | Distance::AtLeast(levels @ 1..)) => {
                    Some((Distance::AtLeast(levels + 1), last.number))
                }
                _ => None,
            });
        let (mut leg, ends) = match &step.to {
            Move::Axis(axis, test) => {
                let (way, counting) = way_of(*axis, is_loose)?;
                let paths = match way {
                    Way::Down(distance) => self.below(&from, distance),
                    Way::Up(distance) => self.above(&from, distance),
                    _ => self.below(&self.above(&from, ONE), ONE),
                };
                let paths = self.named(paths, *axis, test)?;
                let number = joined.map_or_else(|| self.new_step(text.clone()), |joined| joined.1);
                self.leg(way, paths, &step.predicates, counting, number)?
            }
            Move::Alternatives(inner) => self.group(inner, &step.predicates, &from)?,
            Move::Repeat(inner) => self.repeat(inner, &step.predicates, &from, text.clone())?,
        };
        // `//` also reaches text, from which a step down leads nowhere, but another might.
        if descends && !starts_down(&leg) {
            return None;
        }
        if let Some((distance, number)) = joined {
            self.report.steps[number].step += &text;
            leg.way = Way::Down(distance);
            reached.route.pop();
        }
        reached.route.extend(legs.into_iter().chain([leg]));
        reached.ends = ends;
        Some(())
    }

    /// `(inner)[predicates]`.
    fn group(&mut self, inner: &'e Expr, predicates: &'e [Expr], from: &[bool]) -> Option<(Leg<'e>, PathSet)> {
        let number = self.new_step("(…)".into());
        let Reached { route, ends } = self.route(inner, from)?;
        // Where contexts nest, or the route leaves them, one's nodes may stand between those of another.
        let are_apart = are_documents(from) || (route.iter().all(Leg::goes_down) && self.are_unrelated(from));
        let counting = if are_apart { Counting::Disjoint } else { Counting::Ends };
        self.leg(Way::Either(vec![route]), ends, predicates, counting, number)
    }

    /// Whether no path of the set is below another.
    fn are_unrelated(&self, set: &[bool]) -> bool {
        !both(set, &self.below(set, Distance::AtLeast(1))).contains(&true)
    }

    fn repeat(
        &mut self,
        inner: &'e Expr,
        predicates: &'e [Expr],
        from: &[bool],
        text: String,
    ) -> Option<(Leg<'e>, PathSet)> {
        let number = self.new_step(text);
        let parts = if let Expr::Union(parts) = inner { &parts[..] } else { std::slice::from_ref(inner) };
        let starts = self.below(from, Distance::AtLeast(0));
        let mut ends = self.set_of([]);
        let mut routes = Vec::new();
        for part in parts {
            let reached = self.route(part, &starts).filter(|reached| exact_distance(&reached.route) > Some(0))?;
            ends = either(&ends, &reached.ends);
            routes.push(reached.route);
        }
        self.leg(Way::Repeat(routes), ends, predicates, Counting::Ends, number)
    }

    /// The leg, and the paths of the nodes that can pass its predicates.
    fn leg(
        &mut self,
        way: Way<'e>,
        mut ends: PathSet,
        predicates: &'e [Expr],
        mut counting: Counting,
        number: usize,
    ) -> Option<(Leg<'e>, PathSet)> {
        let mut leg = Leg { way, paths: ids(&ends), filters: Vec::new(), number };
        for predicate in predicates {
            let (twig, possible) = if predicate.is_positional() {
                let (sure, doubtful) = self.reduced(predicate)?;
                let parts = conjuncts(sure);
                let is_whole = parts.len() == 1;
                let (counted, others): (Vec<_>, Vec<_>) =
                    parts.into_iter().partition(|part| is_whole || part.uses_position());
                let position = Position::of(&counted, is_whole).filter(|_| doubtful.is_none())?;
                if counting == Counting::Single {
                    leg.add(Twig::Constant(position.passes_a_single_node()));
                } else {
                    counting = counting.after(&position)?;
                    leg.filters.push(Filter::Position(position));
                }
                self.with_source(Stage::Reduced, |fitter| fitter.conjunction(&others, &ends))
            } else {
                self.predicate(predicate, &ends)?
            };
            ends = both(&ends, &possible);
            leg.narrow(twig, &ends);
        }
        Some((leg, ends))
    }

    /// What must hold for the predicate to be true, and what leaves it in doubt otherwise.
    pub(super) fn reduced(&mut self, predicate: &'e Expr) -> Option<(&'e Expr, Option<&'e Expr>)> {
        if self.source == Stage::Reduced || predicate.is_of_1_0() {
            return Some((predicate, None));
        }
        if self.source == Stage::Evaluated || predicate.has_free_variables() {
            return None;
        }
        let Reduced { sure, doubtful, .. } = Reduced::of_predicate(predicate)?;
        Some((self.rewritten.alloc(sure.into_owned()), doubtful.map(|doubtful| &*self.rewritten.alloc(doubtful))))
    }
}

fn way_of<'e>(axis: Axis, is_loose: bool) -> Option<(Way<'e>, Counting)> {
    Some(match axis {
        _ if is_loose => (Way::Down(Distance::AtLeast(1)), Counting::Intervals),
        Axis::Child | Axis::Attribute => (Way::Down(ONE), Counting::Disjoint),
        Axis::DescendantOrSelf => (Way::Down(Distance::AtLeast(0)), Counting::Intervals),
        Axis::Itself => (Way::Down(Distance::Exactly(0)), Counting::Single),
        Axis::Parent => (Way::Up(ONE), Counting::Single),
        Axis::Ancestor => (Way::Up(Distance::AtLeast(1)), Counting::Ancestors),
        Axis::AncestorOrSelf => (Way::Up(Distance::AtLeast(0)), Counting::Ancestors),
        Axis::FollowingSibling | Axis::PrecedingSibling => {
            (Way::Siblings { are_following: axis == Axis::FollowingSibling }, Counting::Intervals)
        }
        _ => return None,
    })
}

impl<'e> Leg<'e> {
    /// Tests that follow each other become one, so that the cheapest runs first. One in doubt keeps its turn.
    fn add(&mut self, twig: Twig<'e>) {
        let joins =
            |last: &mut Filter<'_>| matches!(last, Filter::Test(last) if !last.is_doubted() && !twig.is_doubted());
        match (self.filters.pop_if(joins), twig) {
            (Some(Filter::Test(last)), twig) => self.filters.push(Filter::Test(Twig::all([last, twig]))),
            (_, Twig::Constant(true)) => {}
            (_, twig) => self.filters.push(Filter::Test(twig)),
        }
    }

    /// Adds a test that only nodes on the `possible` paths can pass. The others are then not fetched,
    /// unless an earlier filter has to see them.
    pub(super) fn narrow(&mut self, twig: Twig<'e>, possible: &[bool]) {
        if !self.has_doubt() && self.split_filters().1.is_empty() {
            self.paths.retain(|&id| possible[id as usize]);
        } else if !twig.is_doubted() && self.paths.iter().any(|&id| !possible[id as usize]) {
            // The twig was not fitted to the other paths.
            self.add(Twig::OnPaths(possible.to_vec()));
        }
        self.add(twig);
    }
}
