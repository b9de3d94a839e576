//! A query as the join runs it, with path ids in the place of names.

use super::formula::Formula;
use super::positions::Position;
use crate::plan::Test;
use crate::store::schema::PathId;
use crate::store::terms::Shape;
use crate::xpath::Expr;
use std::ops::RangeInclusive;

/// By path id.
pub(super) type PathSet = Vec<bool>;

/// A location path. With no legs it leads to the context itself.
pub(super) type Route<'e> = Vec<Leg<'e>>;

/// One join. It can stand for several steps, since the path ids at their end say the rest.
pub(super) struct Leg<'e> {
    pub way: Way<'e>,
    /// In ascending order.
    pub paths: Vec<PathId>,
    pub filters: Vec<Filter<'e>>,
    /// Into the report's steps.
    pub number: usize,
}

/// How many levels lie between a node and one above it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Distance {
    Exactly(u32),
    AtLeast(u32),
}

pub(super) enum Way<'e> {
    Down(Distance),
    Up(Distance),
    Siblings {
        are_following: bool,
    },
    Either(Vec<Route<'e>>),
    /// Any of the routes, one or more times. Each goes down an exact distance.
    Repeat(Vec<Route<'e>>),
}

pub(super) enum Filter<'e> {
    Test(Twig<'e>),
    Position(Position),
}

/// A predicate that counts no positions.
pub(super) enum Twig<'e> {
    Constant(bool),
    /// The cheapest part comes first.
    All(Vec<Twig<'e>>),
    Any(Vec<Twig<'e>>),
    Not(Box<Twig<'e>>),
    /// A test on the node's name, already decided for each path.
    OnPaths(PathSet),
    Value(Box<ValueTest<'e>>),
    /// The word index has each word of this term in the node's subtrees. A residual says whether the node has the term.
    Words(String),
    Exists(Route<'e>),
    /// The formula's variables are the numbers of nodes on the routes.
    Counts(Formula, Vec<Route<'e>>),
    /// A node on `own` has the value of one on `other`, which starts at the document.
    Equal {
        own: Route<'e>,
        other: Route<'e>,
    },
    /// The recipe's inputs are the values on the routes, each of which goes down an exact distance.
    Computed(Expr, Vec<Route<'e>>),
    Residual(Box<Residual<'e>>),
    /// A predicate of 3.1 that has a hazard. Where that leaves it in doubt, the document is evaluated whole.
    Doubted {
        sure: Box<Twig<'e>>,
        doubtful: Box<Twig<'e>>,
    },
}

pub(super) enum ValueTest<'e> {
    Literal(Test<'e>),
    /// A value of this shape passes if its rank is in the range. Any other is the recipe's one input.
    Ranked {
        shape: Shape,
        ranks: RangeInclusive<f64>,
        recipe: Expr,
    },
}

/// What is left for the general evaluator, on a projection of each document.
pub(super) struct Residual<'e> {
    pub recipe: Expr,
    pub inputs: Vec<Input<'e>>,
    /// How many levels above its inputs' nodes it may look. `None` if it needs the whole document.
    pub climb: Option<u32>,
}

/// Routes start at the document.
pub(super) enum Input<'e> {
    /// The nodes that the residual is a predicate of.
    Contexts,
    Nodes(Route<'e>),
    Count(Route<'e>),
}

/// What a query wants of each document.
pub(super) enum Goal<'e> {
    Nodes(Route<'e>),
    Truth(Twig<'e>),
    /// With `needs_first`, it is false wherever its first input has no node.
    Value {
        residual: Residual<'e>,
        needs_first: bool,
    },
}

/// What it takes to decide a twig.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cost {
    Indexes,
    Values,
    Parsing,
}

impl<'e> Leg<'e> {
    /// The filters before the first position, and the rest.
    pub fn split_filters(&self) -> (&[Filter<'e>], &[Filter<'e>]) {
        let first = self.filters.iter().position(|filter| matches!(filter, Filter::Position(_)));
        self.filters.split_at(first.unwrap_or(self.filters.len()))
    }

    pub fn branches(&self) -> &[Route<'e>] {
        match &self.way {
            Way::Either(routes) | Way::Repeat(routes) => routes,
            _ => &[],
        }
    }

    fn twigs(&self) -> impl Iterator<Item = &Twig<'e>> {
        self.filters.iter().filter_map(|filter| if let Filter::Test(twig) = filter { Some(twig) } else { None })
    }

    /// An error must not go unseen, so a leg with a doubt has to meet all its nodes, whatever comes after it.
    pub fn has_doubt(&self) -> bool {
        self.twigs().any(Twig::is_doubted) || self.branches().iter().flatten().any(Leg::has_doubt)
    }

    pub fn goes_down(&self) -> bool {
        !matches!(self.way, Way::Up(_) | Way::Siblings { .. }) && self.branches().iter().flatten().all(Leg::goes_down)
    }
}

/// How far the route goes down, if that is all it does and the distance is exact. Each of its
/// nodes then belongs to just one context.
pub(super) fn exact_distance(route: &Route<'_>) -> Option<u32> {
    route.iter().map(|leg| if let Way::Down(Distance::Exactly(levels)) = leg.way { Some(levels) } else { None }).sum()
}

pub(super) fn cost_of(route: &Route<'_>) -> Cost {
    let of_leg = |leg: &Leg<'_>| leg.twigs().map(Twig::cost).chain(leg.branches().iter().map(cost_of)).max();
    route.iter().filter_map(of_leg).max().unwrap_or(Cost::Indexes)
}

impl<'e> Twig<'e> {
    pub fn all(parts: impl IntoIterator<Item = Twig<'e>>) -> Twig<'e> {
        Twig::junction(true, parts)
    }

    pub fn any(parts: impl IntoIterator<Item = Twig<'e>>) -> Twig<'e> {
        Twig::junction(false, parts)
    }

    fn junction(is_all: bool, parts: impl IntoIterator<Item = Twig<'e>>) -> Twig<'e> {
        let mut kept = Vec::new();
        for part in parts {
            match part {
                Twig::Constant(value) if value == is_all => {}
                Twig::Constant(_) => return part,
                Twig::All(inner) if is_all => kept.extend(inner),
                _ => kept.push(part),
            }
        }
        kept.sort_by_cached_key(Twig::cost);
        match kept.len() {
            0 | 1 => kept.pop().unwrap_or(Twig::Constant(is_all)),
            _ if is_all => Twig::All(kept),
            _ => Twig::Any(kept),
        }
    }

    pub fn negated(self) -> Twig<'e> {
        match self {
            Twig::Constant(value) => Twig::Constant(!value),
            other => Twig::Not(Box::new(other)),
        }
    }

    pub fn is_doubted(&self) -> bool {
        matches!(self, Twig::Doubted { .. })
    }

    pub fn cost(&self) -> Cost {
        let beside = |own, routes: &[Route<'_>]| routes.iter().map(cost_of).fold(own, Cost::max);
        match self {
            Twig::Constant(_) | Twig::OnPaths(_) | Twig::Value(_) | Twig::Words(_) => Cost::Indexes,
            Twig::All(parts) | Twig::Any(parts) => parts.iter().map(Twig::cost).fold(Cost::Indexes, Cost::max),
            Twig::Not(inner) => inner.cost(),
            Twig::Doubted { sure, doubtful } => sure.cost().max(doubtful.cost()),
            Twig::Exists(route) => cost_of(route),
            Twig::Counts(_, routes) => beside(Cost::Indexes, routes),
            Twig::Equal { own, other } => Cost::Values.max(cost_of(own)).max(cost_of(other)),
            Twig::Computed(_, routes) => beside(Cost::Values, routes),
            Twig::Residual(_) => Cost::Parsing,
        }
    }
}

impl Goal<'_> {
    pub fn cost(&self) -> Cost {
        match self {
            Goal::Nodes(route) => cost_of(route),
            Goal::Truth(twig) => twig.cost(),
            Goal::Value { .. } => Cost::Parsing,
        }
    }
}
