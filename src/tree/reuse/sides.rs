//! One side of a comparison that is made again and again, summed up so that each takes a lookup.
//!
//! Each value has a *distance*, and a comparison takes in those up to some limit. For a whole value that is all of them.
//! For a sideways step it is those before or after the context, so one summary serves every context.

use super::rosters::Stretch;
use super::{Source, address, source_of};
use crate::tree::document::Node;
use crate::tree::evaluate::{Context, Evaluated, Evaluator};
use crate::tree::value::{Item, Value};
use crate::xpath::atomic::{Atomic, AtomicType as T, Text};
use crate::xpath::{Axis, Comparison, Expr, Move, Step, number_bits, parse_number};
use hashbrown::HashMap;

/// What one value takes in a side, in nodes.
const VALUE_SIZE: usize = 12;

/// The least and the greatest so far, noted at each distance at which one of them changes.
struct Extremes<V>(Vec<(u32, [V; 2])>);

impl<V: Clone + PartialOrd> Extremes<V> {
    fn add(&mut self, distance: u32, value: V) {
        let ends = match self.0.last() {
            None => [value.clone(), value],
            Some((_, [least, greatest])) if value < *least => [value, greatest.clone()],
            Some((_, [least, greatest])) if value > *greatest => [least.clone(), value],
            Some(_) => return,
        };
        self.0.push((distance, ends));
    }

    /// Whether `value` compares so with one of those up to the limit. It does not answer for `=`.
    fn compares(&self, value: &V, comparison: Comparison, limit: u32) -> bool {
        let order = |end: &V| value.partial_cmp(end).map_or(f64::NAN, |order| f64::from(order as i8));
        let ends = self.0[..self.0.partition_point(|change| change.0 <= limit)].last();
        ends.is_some_and(|(_, ends)| ends.iter().any(|end| comparison.holds(order(end), 0.0)))
    }
}

pub(super) struct Side<'t> {
    /// Of all its values: untyped, string or double.
    kind: T,
    /// The least distance of each string, and of each number.
    texts: HashMap<Text<'t>, u32>,
    numbers: HashMap<u64, u32>,
    text_ends: Extremes<Text<'t>>,
    number_ends: Extremes<f64>,
    /// The least distance of a value that is no number in XPath 1.0.
    first_non_number: Option<u32>,
    /// The sum of the values up to each, for those that come in document order.
    sums: Vec<(u32, f64)>,
}

/// What a side is compared with.
enum Probe<'t> {
    Text(Text<'t>),
    Number(f64),
}

/// As a side keeps it. A long decimal could equal a double without being one.
fn kept<'t>(atomic: &Atomic<'t>) -> Option<(T, Probe<'t>)> {
    match atomic {
        Atomic::String(kind, text) => {
            Some((if *kind == T::Untyped { T::Untyped } else { T::String }, Probe::Text(text.clone())))
        }
        _ => atomic.as_faithful_double().map(|number| (T::Double, Probe::Number(number))),
    }
}

impl<'t> Side<'t> {
    /// `values` come by rising distance. `None` if their types differ.
    fn of(values: Vec<(u32, Atomic<'t>)>) -> Option<(Side<'t>, usize)> {
        let kind = values.first().map_or(Some(T::Untyped), |first| Some(kept(&first.1)?.0))?;
        let (texts, numbers, sums) = Default::default();
        let (text_ends, number_ends) = (Extremes(Vec::new()), Extremes(Vec::new()));
        let mut side = Side { kind, texts, numbers, text_ends, number_ends, first_non_number: None, sums };
        for &(distance, ref value) in &values {
            let number = match kept(value).filter(|own| own.0 == kind)?.1 {
                Probe::Number(number) => number,
                Probe::Text(text) => {
                    side.texts.entry(text.clone()).or_insert(distance);
                    side.text_ends.add(distance, text.clone());
                    parse_number(&text)
                }
            };
            side.sums.push((distance, side.sums.last().map_or(0.0, |last| last.1) + number));
            if number.is_nan() {
                side.first_non_number.get_or_insert(distance);
            } else {
                side.numbers.entry(number_bits(number)).or_insert(distance);
                side.number_ends.add(distance, number);
            }
        }
        Some((side, VALUE_SIZE * values.len()))
    }

    fn has_non_number(&self, limit: u32) -> bool {
        self.first_non_number.is_some_and(|first| first <= limit)
    }

    /// Whether the probe compares so with some value up to the limit.
    fn holds(&self, probe: &Probe<'t>, comparison: Comparison, limit: u32) -> bool {
        let is_within = |first: Option<&u32>| first.is_some_and(|&first| first <= limit);
        match (probe, comparison) {
            (Probe::Text(text), Comparison::Equal) => is_within(self.texts.get(text)),
            (Probe::Text(text), _) => self.text_ends.compares(text, comparison, limit),
            (&Probe::Number(number), Comparison::Equal) => {
                !number.is_nan() && is_within(self.numbers.get(&number_bits(number)))
            }
            (Probe::Number(_), Comparison::NotEqual) if self.has_non_number(limit) => true,
            (Probe::Number(number), _) => self.number_ends.compares(number, comparison, limit),
        }
    }

    /// What a general comparison of 3.1 makes of a value beside this side. `None` if that could raise an error.
    fn probe_in_3_1(&self, atomic: &Atomic<'t>, limit: u32) -> Option<Probe<'t>> {
        match (kept(atomic)?, self.kind) {
            ((T::Untyped, Probe::Text(text)), T::Double) => {
                Some(parse_number(&text)).filter(|it| !it.is_nan()).map(Probe::Number)
            }
            ((_, Probe::Text(_)), T::Double) | ((T::Double, _), T::String) => None,
            ((T::Double, _), _) if self.has_non_number(limit) => None,
            ((_, probe), _) => Some(probe),
        }
    }
}

/// A side, and the distance up to which its values count.
type Reach<'t> = (std::rc::Rc<Side<'t>>, u32);

impl<'t> Evaluator<'t> {
    fn side_of_value(&mut self, value: &Value<'t>) -> Evaluated<Option<Reach<'t>>> {
        let Some(source) = source_of(value, self.small) else { return Ok(None) };
        let sum_up = |evaluator: &mut Self| {
            evaluator.keep(value);
            Ok(Side::of(evaluator.atomized(value.clone())?.atomics().map(|atomic| (0, atomic)).collect()))
        };
        Ok(self.built(|all| &mut all.sides, (0, source), sum_up)?.map(|side| (side, 0)))
    }

    fn side_of_step(
        &mut self,
        expr: &'t Expr,
        stretch: &Stretch,
        later: &'t [Step],
        from: Node,
    ) -> Evaluated<Option<Reach<'t>>> {
        let (tree, is_forward) = (self.tree, matches!(stretch.axis, Axis::Following | Axis::FollowingSibling));
        let sum_up = |evaluator: &mut Self| {
            let mut values = Vec::new();
            for &node in stretch.roster.iter() {
                let distance = if is_forward { u32::MAX - node.index } else { tree.end_of(node) };
                for found in evaluator.steps_from(vec![node], later, usize::MAX)? {
                    values.push((distance, evaluator.typed_value(found)?));
                }
                if values.len() > tree.size() {
                    return Ok(None);
                }
            }
            values.sort_by_key(|value| value.0);
            Ok(Side::of(values))
        };
        let side = self.built(|all| &mut all.sides, (address(expr), Source::Node(stretch.holder)), sum_up)?;
        Ok(side.map(|side| (side, if is_forward { u32::MAX - tree.end_of(from) } else { from.index })))
    }

    /// Whether `other` compares so with the side. `None` if the plain way must decide.
    fn compare_with(
        &mut self,
        other: &Value<'t>,
        comparison: Comparison,
        (side, limit): &Reach<'t>,
        is_typed: bool,
    ) -> Evaluated<Option<bool>> {
        if !is_typed && (matches!(other, Value::Boolean(_)) || side.kind == T::Double) {
            return Ok(None);
        }
        for item in other.items() {
            let atomic = match item {
                Item::Node(node) => self.typed_value(node)?,
                Item::Atomic(atomic) => self.spend_on_length(atomic.extra_bytes()).map(|()| atomic)?,
                _ => return Ok(None),
            };
            let probe = match &atomic {
                _ if is_typed => side.probe_in_3_1(&atomic, *limit),
                Atomic::String(_, text) if comparison.is_equality() => Some(Probe::Text(text.clone())),
                Atomic::String(_, text) => Some(Probe::Number(parse_number(text))),
                number => number.to_double().map(Probe::Number),
            };
            match probe {
                Some(probe) if !side.holds(&probe, comparison, *limit) => {}
                probe => return Ok(probe.map(|_| true)),
            }
        }
        Ok(Some(false))
    }

    /// A comparison of two values, if one of them is long and will come again.
    #[inline]
    pub(in crate::tree) fn compare_by_side(
        &mut self,
        left: &Value<'t>,
        comparison: Comparison,
        right: &Value<'t>,
        is_typed: bool,
    ) -> Evaluated<Option<bool>> {
        if left.len().max(right.len()) <= self.small {
            return Ok(None);
        }
        let (short, comparison, long) =
            if left.len() > right.len() { (right, comparison.flipped(), left) } else { (left, comparison, right) };
        match self.side_of_value(long)? {
            Some(side) => self.compare_with(short, comparison, &side, is_typed),
            None => Ok(None),
        }
    }

    /// A comparison of which one side is a sideways path.
    pub(in crate::tree) fn compare_sideways(
        &mut self,
        [left, right]: [&'t Expr; 2],
        comparison: Comparison,
        context: Context,
        is_typed: bool,
    ) -> Evaluated<Option<bool>> {
        for (other, comparison, path) in [(left, comparison, right), (right, comparison.flipped(), left)] {
            if let Some((stretch, later)) = self.sideways(path, context)?
                && let Some(side) = self.side_of_step(path, &stretch, later, context.node)?
                && let Some(other) = super::unless_raised(self.value(other, context))?
            {
                return self.compare_with(&other, comparison, &side, is_typed);
            }
        }
        Ok(None)
    }

    /// `sum(expr)` over earlier siblings. `None` also if there are none.
    pub(in crate::tree) fn running_total(
        &mut self,
        expr: &'t Expr,
        context: Context,
        is_typed: bool,
    ) -> Evaluated<Option<f64>> {
        let Some((stretch, later)) = (if self.is_large() { self.sideways(expr, context)? } else { None }) else {
            return Ok(None);
        };
        // Steps down find each node once, and in document order.
        let goes_down = |step: &Step| matches!(step.to, Move::Axis(Axis::Child | Axis::Attribute, _));
        if stretch.axis != Axis::PrecedingSibling || !later.iter().all(goes_down) {
            return Ok(None);
        }
        let side = self.side_of_step(expr, &stretch, later, context.node)?;
        let side = side.filter(|(side, limit)| !is_typed || (side.kind == T::Untyped && !side.has_non_number(*limit)));
        let total =
            side.and_then(|(side, limit)| side.sums[..side.sums.partition_point(|sum| sum.0 <= limit)].last().copied());
        // The sign of a zero depends on where the sum begins.
        Ok(total.map(|total| total.1).filter(|total| !is_typed || *total != 0.0))
    }
}
