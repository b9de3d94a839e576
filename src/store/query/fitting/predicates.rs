//! From predicates to twigs.

use super::paths::{both, either, ids};
use super::routes::conjuncts;
use super::{Fitter, Reached, Stage};
use crate::plan::{Check, Property, Test, reads_only_values, viewed};
use crate::store::query::formula::Formula;
use crate::store::query::lists::range_of;
use crate::store::query::positions::{Interval, Position};
use crate::store::query::twig::{Distance, Filter, Leg, PathSet, Route, Twig, ValueTest, Way, exact_distance};
use crate::store::terms::Shape;
use crate::words::Query;
use crate::xpath::atomic::AtomicType;
use crate::xpath::form::{Form, Planned};
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Operator, Path, Start, Step, Type, parse_number};
use std::ops::RangeInclusive;

/// A twig, and the paths on which it can hold.
pub(super) type Fitted<'e> = (Twig<'e>, PathSet);

/// A subject, and the check that the expression makes of it against a literal.
fn literal_check(expr: &Expr) -> Option<(&Expr, Check<'_>)> {
    if let Some((left, comparison, right)) = expr.as_comparison() {
        let is_constant = matches!(left, Expr::Literal(_) | Expr::Number(_));
        let (subject, comparison, other) =
            if is_constant { (right, comparison.flipped(), left) } else { (left, comparison, right) };
        let check = match other {
            Expr::Literal(text) if comparison == Comparison::Equal => Check::Equals(text),
            Expr::Literal(text) if comparison.is_equality() => Check::Differs(text),
            Expr::Literal(text) => {
                Check::Number(comparison, Some(parse_number(text)).filter(|number| !number.is_nan())?)
            }
            Expr::Number(number) if !number.is_nan() => Check::Number(comparison, *number),
            _ => return None,
        };
        return matches!(subject.result(), Type::Nodes | Type::String).then_some((subject, check));
    }
    match expr {
        Expr::Matches(subject, pattern) => Some((subject, Check::Matches(pattern))),
        Expr::Call(function, arguments) if let [subject, Expr::Literal(text)] = &arguments[..] => match function {
            Function::Contains => Some((subject, Check::Contains(text))),
            Function::StartsWith => Some((subject, Check::StartsWith(text))),
            Function::EndsWith => Some((subject, Check::EndsWith(text))),
            _ => None,
        },
        _ => None,
    }
}

/// A comparison of the rank of a date or a decimal with a constant's.
struct RankTest<'e> {
    rank: &'e Expr,
    nodes: &'e Expr,
    shape: Shape,
    ranks: RangeInclusive<f64>,
}

impl<'e> RankTest<'e> {
    fn of(expr: &'e Expr) -> Option<RankTest<'e>> {
        let (rank, comparison, &Expr::Number(bound)) = expr.as_comparison()? else { return None };
        let &Expr::Form(Form::Planned(Planned::Rank { beside, is_general }), ref subject) = rank else { return None };
        let nodes = match &subject[0] {
            Expr::Form(Form::Cast(target), nodes) if target.kind == beside && target.allows_empty => &nodes[0],
            nodes if is_general && beside != AtomicType::Decimal => nodes,
            _ => return None,
        };
        let shape = match beside {
            AtomicType::Decimal => Shape::Decimal,
            AtomicType::Date => Shape::Date,
            AtomicType::DateTime => Shape::DateTime,
            _ => return None,
        };
        matches!(nodes, Expr::Path(_)).then_some(RankTest { rank, nodes, shape, ranks: range_of(comparison, bound)? })
    }
}

/// Whether each of the route's nodes is reached from a context in only one way, so that the ways can be counted instead.
fn has_one_way_to_each(route: &Route<'_>) -> bool {
    // What a context has reached so far: one node, or nodes of which none is inside another.
    let (mut is_single, mut is_flat) = (true, true);
    route.iter().all(|leg| {
        let (was_single, was_flat) = (is_single, is_flat);
        let keeps_single = matches!(leg.way, Way::Up(Distance::Exactly(_)) | Way::Down(Distance::Exactly(0)))
            || (matches!(leg.way, Way::Up(_)) && leg.paths == [0]);
        is_single &= keeps_single;
        is_flat &= keeps_single || matches!(leg.way, Way::Down(Distance::Exactly(_)) | Way::Siblings { .. });
        match &leg.way {
            Way::Down(Distance::Exactly(_)) => true,
            Way::Down(_) => was_flat,
            Way::Up(_) | Way::Siblings { .. } => was_single,
            Way::Repeat(routes) => was_flat && routes.len() == 1,
            Way::Either(routes) => {
                let mut ends: Vec<_> =
                    routes.iter().filter_map(|route| route.last()).flat_map(|last| &last.paths).collect();
                ends.sort_unstable();
                let are_apart = ends.is_sorted_by(|a, b| a < b) && routes.iter().all(|route| !route.is_empty());
                was_single && are_apart && routes.iter().all(has_one_way_to_each)
            }
        }
    })
}

impl<'e> Fitter<'e, '_> {
    /// A predicate that counts no positions, unless it is one that has to be left to the evaluator.
    pub(super) fn predicate(&mut self, predicate: &'e Expr, from: &[bool]) -> Option<Fitted<'e>> {
        let (sure, doubtful) = self.reduced(predicate)?;
        let (sure, doubtful) = self.with_source(Stage::Reduced, |fitter| {
            (fitter.twig(sure, from), doubtful.map(|doubtful| fitter.twig(doubtful, from)))
        });
        Some(match doubtful {
            None | Some((Twig::Constant(false), _)) => sure,
            Some(doubtful) => {
                (Twig::Doubted { sure: Box::new(sure.0), doubtful: Box::new(doubtful.0) }, either(&sure.1, &doubtful.1))
            }
        })
    }

    fn twig(&mut self, expr: &'e Expr, from: &[bool]) -> Fitted<'e> {
        let anywhere = |twig| (twig, from.to_vec());
        let (twig, possible) = match expr {
            _ if !self.has_room() => anywhere(Twig::Constant(true)),
            Expr::And(_) => self.conjunction(&conjuncts(expr), from),
            Expr::Or(parts) => {
                let each = parts.iter().map(|part| self.twig(part, from)).collect();
                self.choice(each)
            }
            Expr::Call(Function::Not | Function::Empty, parts) => anywhere(self.twig(&parts[0], from).0.negated()),
            Expr::Call(Function::Boolean | Function::Exists, parts) => self.twig(&parts[0], from),
            Expr::Call(truth @ (Function::True | Function::False), _) => {
                anywhere(Twig::Constant(*truth == Function::True))
            }
            Expr::Call(Function::Words, arguments)
                if let [nodes, Expr::Literal(query)] = &arguments[..]
                    && let Ok(query) = Query::parse(query) =>
            {
                anywhere(Twig::all([self.implied_by_words(nodes, query, from), self.residual_predicate(expr, from)]))
            }
            _ => (self.attempt(|fitter| fitter.on_nodes(expr, from)))
                .or_else(|| self.attempt(|fitter| fitter.on_first_node(expr, from)))
                .or_else(|| self.attempt(|fitter| fitter.ranked(expr, RankTest::of(expr)?, from)))
                .or_else(|| self.attempt(|fitter| fitter.on_counts(expr, from)).map(anywhere))
                .or_else(|| self.attempt(|fitter| fitter.equal_values(expr, from)))
                .or_else(|| self.attempt(|fitter| fitter.computed(expr, from)).map(anywhere))
                .unwrap_or_else(|| anywhere(self.residual_predicate(expr, from))),
        };
        match twig {
            Twig::Constant(false) => (twig, self.set_of([])),
            _ if possible.contains(&true) => (twig, possible),
            _ => (Twig::Constant(false), possible),
        }
    }

    /// What the word index has to show wherever the query holds of the nodes.
    fn implied_by_words(&mut self, nodes: &'e Expr, query: Query, from: &[bool]) -> Twig<'e> {
        // Comments, instructions and headers are not in the index.
        let is_unindexed = |part: &Expr| {
            let is_odd = |step: &Step| {
                step.is_to_the_message()
                    || !matches!(step.to, Move::Axis(_, NodeTest::Name(_) | NodeTest::Text)) && !step.is_double_slash()
            };
            matches!(part, Expr::Path(path) if path.steps.last().is_some_and(is_odd))
        };
        match query {
            Query::All(parts) => Twig::all(parts.into_iter().map(|part| self.implied_by_words(nodes, part, from))),
            Query::Any(parts) => Twig::any(parts.into_iter().map(|part| self.implied_by_words(nodes, part, from))),
            Query::Term(term) if nodes.is_nodes() && !nodes.has_part(&is_unindexed) && self.has_room() => {
                let implied = self.attempt(|fitter| {
                    let reached = fitter.route(nodes, from)?;
                    let then = (Twig::Words(term), reached.ends.clone());
                    Some(fitter.some(reached, then, from).0)
                });
                implied.unwrap_or(Twig::Constant(true))
            }
            _ => Twig::Constant(true),
        }
    }

    fn choice(&mut self, each: Vec<Fitted<'e>>) -> Fitted<'e> {
        let possible = each.iter().fold(self.set_of([]), |possible, part| either(&possible, &part.1));
        (Twig::any(each.into_iter().map(|part| part.0)), possible)
    }

    pub(super) fn conjunction(&mut self, parts: &[&'e Expr], from: &[bool]) -> Fitted<'e> {
        let bounds: Vec<_> = parts.iter().filter_map(|part| RankTest::of(part)).take(self.parts_left).collect();
        let bounds: Vec<_> = bounds.into_iter().map(|test| (test.rank.to_string(), test.ranks)).collect();
        let mut possible = from.to_vec();
        let mut twigs = Vec::new();
        for part in parts {
            // Two bounds on one rank make one range, so that neither reads half of the index.
            let ranged = RankTest::of(part).and_then(|mut test| {
                let rank = test.rank.to_string();
                for (_, other) in bounds.iter().filter(|bound| bound.0 == rank) {
                    test.ranks = test.ranks.start().max(*other.start())..=test.ranks.end().min(*other.end());
                }
                self.attempt(|fitter| fitter.ranked(part, test, from))
            });
            let fitted = ranged.unwrap_or_else(|| self.twig(part, from));
            possible = both(&possible, &fitted.1);
            twigs.push(fitted.0);
        }
        (Twig::all(twigs), possible)
    }

    /// Some node at the route's end passes `then`.
    fn some(&mut self, Reached { mut route, ends }: Reached<'e>, then: Fitted<'e>, from: &[bool]) -> Fitted<'e> {
        let Some(last) = route.last_mut() else { return then };
        let ends = both(&ends, &then.1);
        last.narrow(then.0, &ends);
        let starts = self.prune(&mut route, ends);
        (Twig::Exists(route), both(&starts, from))
    }

    /// The indexes have no value for a document node.
    fn value(test: ValueTest<'e>, on: &[bool]) -> Option<Fitted<'e>> {
        (!on[0]).then(|| (Twig::Value(Box::new(test)), on.to_vec()))
    }

    /// That there are nodes, or that one of them compares so with a literal.
    fn on_nodes(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Fitted<'e>> {
        let (nodes, check) = match expr {
            Expr::Form(Form::Planned(Planned::SomeNotANumber), nodes) => (&nodes[0], Some(Check::IS_NO_NUMBER)),
            Expr::Chain(..) => literal_check(expr).map(|(subject, check)| (subject, Some(check)))?,
            _ => (expr, None),
        };
        let (reached, rest) = match nodes {
            Expr::Path(path) => self.prefix(path, from)?,
            _ => (self.route(nodes, from)?, &[][..]),
        };
        let then = match (check, rest) {
            (None, []) => (Twig::Constant(true), reached.ends.clone()),
            (Some(check), []) => Self::value(ValueTest::Literal(Test::plain(check)), &reached.ends)?,
            _ => {
                // The same test on the rest of the path is left for the nodes that labels lead to.
                let mut left = expr.clone();
                let path = if check.is_some() {
                    left.parts_mut().into_iter().find(|part| part.is_nodes())?
                } else {
                    &mut left
                };
                *path = Expr::Path(Path { start: Start::Context, steps: rest.to_vec() });
                let residual = self.residual_predicate(self.rewritten.alloc(left), &reached.ends);
                let implied = match (check, rest) {
                    (Some(Check::Equals(text)), [Step { to: Move::Axis(Axis::Child, NodeTest::Text), .. }]) => {
                        Self::value(ValueTest::Literal(Test::plain(Check::Contains(text))), &reached.ends)
                    }
                    _ => None,
                };
                (Twig::all(implied.map(|implied| implied.0).into_iter().chain([residual])), reached.ends.clone())
            }
        };
        Some(self.some(reached, then, from))
    }

    /// Whether the schema shows that the route leads to at most one node.
    fn is_single(&self, route: &Route<'_>) -> bool {
        route.iter().all(|leg| match leg.way {
            Way::Up(distance) => matches!(distance, Distance::Exactly(_)),
            Way::Down(Distance::Exactly(levels)) => {
                let is_once = |path, level| {
                    let path = self.schema.path(self.schema.above(path, level));
                    path.is_attribute || path.is_always_inlined() || path.depth == 1 && !self.schema.has_repeated_roots
                };
                let mut tops: Vec<_> = leg.paths.iter().map(|&path| self.schema.above(path, levels)).collect();
                tops.sort_unstable();
                tops.is_sorted_by(|a, b| a < b)
                    && leg.paths.iter().all(|&path| (0..levels).all(|level| is_once(path, level)))
            }
            _ => false,
        })
    }

    /// A test against a literal of the value or the name of the first of some nodes.
    fn on_first_node(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Fitted<'e>> {
        let (subject, check) =
            literal_check(expr).filter(|(subject, _)| !(subject.is_nodes() && matches!(expr, Expr::Chain(..))))?;
        let (nodes, property, view) = viewed(subject);
        let mut reached = self.route(nodes, from)?;
        let test = Test { view, check };
        let passes_empty = test.passes_empty();
        let mut then = match property {
            Property::Value => Self::value(ValueTest::Literal(test), &reached.ends)?,
            _ => {
                let passing = ids(&reached.ends).into_iter().filter(|&id| {
                    let path = self.schema.path(id);
                    test.passes(match property {
                        Property::LocalName => path.local(),
                        Property::Namespace => &path.namespace,
                        _ => &path.name,
                    })
                });
                let passing = self.set_of(passing);
                (Twig::OnPaths(passing.clone()), passing)
            }
        };
        if !self.is_single(&reached.route) {
            let filters = vec![Filter::Position(Position::Between(Interval::FIRST))];
            let number = self.new_step("(…)[1]".into());
            reached.route =
                vec![Leg { way: Way::Either(vec![reached.route]), paths: ids(&reached.ends), filters, number }];
        }
        if !passes_empty {
            return Some(self.some(reached, then, from));
        }
        then = (then.0.negated(), reached.ends.clone());
        Some((self.some(reached, then, from).0.negated(), from.to_vec()))
    }

    /// A single node is looked up in an ordered index. Several have no rank, which the evaluator says.
    fn ranked(&mut self, expr: &'e Expr, test: RankTest<'e>, from: &[bool]) -> Option<Fitted<'e>> {
        let (recipe, routes) = self.recipe(expr, from)?;
        let reached = self.with_source(Stage::Evaluated, |fitter| fitter.route(test.nodes, from))?;
        let is_single = self.is_single(&reached.route);
        let then = Self::value(
            ValueTest::Ranked { shape: test.shape, ranks: test.ranks, recipe: recipe.clone() },
            &reached.ends,
        )?;
        let (indexed, possible) = self.some(reached, then, from);
        if is_single {
            return Some((indexed, possible));
        }
        let mut count_is = |comparison| {
            let formula = Formula::Variable(0).with(Operator::Compare(comparison), 1.0);
            Some(Twig::Counts(formula, self.recipe(expr, from)?.1))
        };
        let (one, several) = (count_is(Comparison::Equal)?, count_is(Comparison::Greater)?);
        let computed = Twig::Computed(recipe, routes);
        Some((Twig::any([Twig::all([indexed, one]), Twig::all([several, computed])]), possible))
    }

    fn on_counts(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Twig<'e>> {
        let mut routes = Vec::new();
        let formula = Formula::of(expr, &mut |call| {
            let Expr::Call(Function::Count, nodes) = call else { return None };
            let reached = self.route(&nodes[0], from)?;
            routes.push(Some(self.pruned(reached)).filter(has_one_way_to_each)?);
            Some(routes.len() - 1)
        })?;
        Some(Twig::Counts(formula, routes))
    }

    /// An equality between a path from the context and one from the document.
    fn equal_values(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Fitted<'e>> {
        let (left, Comparison::Equal, right) = expr.as_comparison()? else { return None };
        let (own, other) = if right.is_context_free() { (left, right) } else { (right, left) };
        let mut own = self.route(own, from).filter(|own| !own.ends[0] && other.is_context_free())?;
        let other = self.route(other, &self.documents()).filter(|other| !other.ends[0])?;
        let starts = self.prune(&mut own.route, own.ends);
        Some((Twig::Equal { own: own.route, other: self.pruned(other) }, both(&starts, from)))
    }

    fn computed(&mut self, expr: &'e Expr, from: &[bool]) -> Option<Twig<'e>> {
        self.recipe(expr, from).map(|(recipe, routes)| Twig::Computed(recipe, routes))
    }

    /// The expression with inputs in the place of its paths, if it needs only their values.
    fn recipe(&mut self, expr: &'e Expr, from: &[bool]) -> Option<(Expr, Vec<Route<'e>>)> {
        let mut recipe = expr.clone();
        let mut routes = Vec::new();
        self.with_source(Stage::Evaluated, |fitter| fitter.take_values(expr, &mut recipe, from, &mut routes))?;
        Some((recipe, routes))
    }

    /// `copy` is a copy of `expr`.
    fn take_values(
        &mut self,
        expr: &'e Expr,
        copy: &mut Expr,
        from: &[bool],
        routes: &mut Vec<Route<'e>>,
    ) -> Option<()> {
        if let Expr::Path(_) = expr {
            let reached = self
                .route(expr, from)
                .filter(|reached| !reached.ends[0] && exact_distance(&reached.route).is_some())?;
            *copy = Expr::Input(routes.len());
            routes.push(self.pruned(reached));
            return Some(());
        }
        let reads_more = |part: &Expr| {
            use Function as F;
            !reads_only_values(part)
                || matches!(part, Expr::Call(F::Name | F::LocalName | F::NamespaceUri | F::Id | F::Lang, _))
        };
        let parts = expr.parts();
        if reads_more(expr)
            || matches!(expr, Expr::ContextItem)
            || parts.iter().skip(expr.parts_in_focus()).any(|part| part.has_part(&reads_more))
        {
            return None;
        }
        parts
            .into_iter()
            .zip(copy.operands_mut())
            .try_for_each(|(part, copy)| self.take_values(part, copy, from, routes))
    }
}
