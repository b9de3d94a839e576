//! Interval arithmetic: what a formula can give while each of its parameters lies within a range.
//!
//! Rounding keeps order, so for the four operations of doubles the ends of the operands give the ends of the result.
//! Decimals and the functions of `math:` round in other ways, and their results are widened.

use super::Term;
use crate::xpath::form::Planned;
use crate::xpath::geo::{Point, Shape, arc_length};
use crate::xpath::{Comparison, round};
use std::f64::consts::{FRAC_PI_2, PI, TAU};

/// Far more than a decimal or a library's function differs from the same on doubles.
const SLACK: f64 = 1e-12;
/// Beyond these, a decimal or a time may overflow.
const LARGEST_NUMBER: f64 = 1e18;
const LARGEST_SECONDS: f64 = 2e11;
const DAY: f64 = 86_400.0;

/// The numbers from `low` to `high`, of which there are none if `low` is the greater.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Range {
    pub low: f64,
    pub high: f64,
    /// Whether it may also be NaN, or in XPath 3.1 the empty sequence.
    pub may_be_nan: bool,
}

impl Range {
    pub const NAN: Range = Range { low: f64::INFINITY, high: f64::NEG_INFINITY, may_be_nan: true };
    const ANY: Range = Range { low: f64::NEG_INFINITY, high: f64::INFINITY, may_be_nan: true };

    #[inline]
    pub fn between(low: f64, high: f64) -> Range {
        Range { low, high, may_be_nan: false }
    }

    #[inline]
    pub fn of(number: f64) -> Range {
        if number.is_nan() { Range::NAN } else { Range::between(number, number) }
    }

    #[inline]
    fn truth(may_hold: bool, may_fail: bool) -> Range {
        Range::between(f64::from(u8::from(!may_fail)), f64::from(u8::from(may_hold)))
    }

    pub fn hull(self, other: Range) -> Range {
        Range {
            low: self.low.min(other.low),
            high: self.high.max(other.high),
            may_be_nan: self.may_be_nan | other.may_be_nan,
        }
    }

    fn has_numbers(self) -> bool {
        self.low <= self.high
    }

    fn has(self, number: f64) -> bool {
        self.low <= number && number <= self.high
    }

    fn magnitude(self) -> f64 {
        if self.has_numbers() { self.low.abs().max(self.high.abs()) } else { 0.0 }
    }

    fn may_hold(self) -> bool {
        self.has_numbers() && (self.low < 0.0 || self.high > 0.0)
    }

    fn may_fail(self) -> bool {
        self.may_be_nan || self.has(0.0)
    }

    /// `function` never falls.
    #[inline]
    fn mapped(self, function: impl Fn(f64) -> f64) -> Range {
        if self.has_numbers() { Range { low: function(self.low), high: function(self.high), ..self } } else { self }
    }

    /// The same for a function that gives NaN outside its domain.
    fn mapped_within(self, [least, greatest]: [f64; 2], function: fn(f64) -> f64) -> Range {
        let may_be_nan = self.may_be_nan || self.low < least || self.high > greatest;
        Range { low: self.low.max(least), high: self.high.min(greatest), may_be_nan }.mapped(function).widened(SLACK)
    }

    /// By `margin`, and by a small share of each end.
    #[inline]
    fn widened(self, margin: f64) -> Range {
        let away = |end: f64| if end.is_finite() { margin + end.abs() * (SLACK / 100.0) } else { 0.0 };
        if self.has_numbers() {
            Range { low: self.low - away(self.low), high: self.high + away(self.high), ..self }
        } else {
            self
        }
    }

    fn negated(self) -> Range {
        Range { low: -self.high, high: -self.low, ..self }
    }

    fn abs(self) -> Range {
        let low = if self.has(0.0) { 0.0 } else { self.low.abs().min(self.high.abs()) };
        if self.has_numbers() { Range { low, high: self.magnitude(), ..self } } else { self }
    }

    /// `operation` moves one way only in each operand, while the other stays.
    #[inline]
    fn combined(self, other: Range, operation: impl Fn(f64, f64) -> f64) -> Range {
        if !self.has_numbers() || !other.has_numbers() {
            return Range::NAN;
        }
        if !(self.magnitude() + other.magnitude()).is_finite() {
            return Range::ANY;
        }
        let [a, b] = [self.low, self.high].map(|own| operation(own, other.low));
        let [c, d] = [self.low, self.high].map(|own| operation(own, other.high));
        Range {
            low: a.min(b).min(c.min(d)),
            high: a.max(b).max(c.max(d)),
            may_be_nan: self.may_be_nan | other.may_be_nan,
        }
    }

    fn cos(self) -> Range {
        if !self.has_numbers() {
            return self;
        }
        if self.magnitude() > 1000.0 {
            return Range { low: -1.0, high: 1.0, may_be_nan: true };
        }
        let passes = |angle: f64| ((self.low - angle) / TAU).ceil() * TAU + angle <= self.high;
        let first = self.low.cos();
        let last = if self.low == self.high { first } else { self.high.cos() };
        let low = if passes(PI) { -1.0 } else { first.min(last) };
        Range { low, high: if passes(0.0) { 1.0 } else { first.max(last) }, ..self }.widened(SLACK)
    }

    fn compared(self, comparison: Comparison, other: Range, is_typed: bool) -> Range {
        let (has_numbers, may_be_nan) = (self.has_numbers() && other.has_numbers(), self.may_be_nan | other.may_be_nan);
        let (may_be_less, may_be_greater) = (self.low < other.high, self.high > other.low);
        let may_be_equal = self.low <= other.high && other.low <= self.high;
        let may_give = |wanted: bool| {
            let gives = |order: f64| comparison.holds(order, 0.0) == wanted;
            (has_numbers
                && ((may_be_less && gives(-1.0)) || (may_be_equal && gives(0.0)) || (may_be_greater && gives(1.0))))
                || (may_be_nan && (gives(f64::NAN) || (is_typed && !wanted)))
        };
        Range { may_be_nan: is_typed && may_be_nan, ..Range::truth(may_give(true), may_give(false)) }
    }
}

fn distance([lat, lon]: [Range; 2], [other_lat, other_lon]: [Range; 2]) -> Range {
    let cos = |degrees: Range| degrees.mapped(f64::to_radians).cos();
    let haversine = |a: Range, b| cos(a.combined(b, |a, b| a - b)).negated().mapped(|cos| (1.0 + cos) / 2.0);
    let across = cos(lat).combined(cos(other_lat), |a, b| a * b).combined(haversine(lon, other_lon), |a, b| a * b);
    haversine(lat, other_lat).combined(across, |a, b| a + b).mapped(arc_length).widened(1e-6)
}

/// What a template is told of one node, or of all nodes of a document together.
#[derive(Default)]
pub(crate) struct Readings {
    pub numbers: Vec<Range>,
    /// Each with its [bounds](Shape::bounds).
    shapes: Vec<(Shape, [Point; 2])>,
    /// The lists that those were read from. The next template often has the same.
    listed: Vec<String>,
    stack: Vec<Range>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Never,
    Perhaps,
    /// No narrower ranges of the parameters could rule it out.
    Always,
}

impl Readings {
    /// Takes the shapes in texts that each list some, as [`Planned::Strings`] does.
    pub fn read_shapes<'a>(&mut self, lists: impl Iterator<Item = &'a str> + Clone) {
        if lists.clone().eq(self.listed.iter().map(String::as_str)) {
            return;
        }
        self.listed = lists.clone().map(String::from).collect();
        let shapes = lists.flat_map(|list| list.split(Planned::SEPARATOR)).filter_map(Shape::parse);
        self.shapes.clear();
        self.shapes.extend(shapes.map(|shape| {
            let bounds = shape.bounds();
            (shape, bounds)
        }));
    }

    fn may_cover(&self, place: [Range; 2]) -> bool {
        let may_cover = |(shape, [least, greatest]): &(Shape, [Point; 2])| match shape {
            _ if (0..2).any(|axis| place[axis].high < least[axis] || greatest[axis] < place[axis].low) => false,
            _ if place.iter().all(|range| range.low == range.high) => shape.covers(place.map(|range| range.low)),
            Shape::Circle { centre, kilometres } => distance(centre.map(Range::of), place).low <= *kilometres,
            Shape::Polygon(_) => true,
        };
        self.shapes.iter().any(may_cover)
    }

    /// Whether the formula can hold, or raise an error, with parameters in these ranges.
    pub fn verdict(&mut self, terms: &[Term], is_typed: bool, mut parameters: impl Iterator<Item = Range>) -> Verdict {
        let mut stack = std::mem::take(&mut self.stack);
        let (mut inputs, mut may_raise) = (self.numbers.iter().copied(), false);
        let inexact = |range: Range| if is_typed { range.widened(SLACK / 1000.0) } else { range };
        for &term in terms {
            let mut pop = || stack.pop().unwrap_or(Range::ANY);
            let mut operands = || {
                let second = pop();
                (pop(), second)
            };
            let result = match term {
                Term::Input => {
                    let input = inputs.next().unwrap_or(Range::ANY);
                    may_raise |= is_typed && input.has(Planned::UNDECIDED);
                    inexact(input)
                }
                Term::Parameter => inexact(parameters.next().unwrap_or(Range::ANY)),
                Term::Unknown => Range::truth(true, true),
                Term::Add | Term::Subtract | Term::Multiply | Term::Divide => {
                    let (left, right) = operands();
                    let result = match term {
                        Term::Add => left.combined(right, |a, b| a + b),
                        Term::Subtract => left.combined(right, |a, b| a - b),
                        Term::Multiply => left.combined(right, |a, b| a * b),
                        _ if right.has(0.0) && left.has_numbers() => Range::ANY,
                        _ => left.combined(right, |a, b| a / b),
                    };
                    may_raise |=
                        is_typed && (result.magnitude() > LARGEST_NUMBER || (term == Term::Divide && right.has(0.0)));
                    inexact(result)
                }
                Term::Square => {
                    let result = pop().abs().mapped(|number| number * number);
                    may_raise |= is_typed && result.magnitude() > LARGEST_NUMBER;
                    inexact(result)
                }
                Term::Negate => pop().negated(),
                Term::Abs => pop().abs(),
                Term::Floor => pop().mapped(f64::floor),
                Term::Ceiling => pop().mapped(f64::ceil),
                Term::Round => pop().mapped(round),
                Term::Sqrt => pop().mapped_within([0.0, f64::INFINITY], f64::sqrt),
                Term::Exp => pop().mapped(f64::exp).widened(SLACK),
                Term::Log => pop().mapped_within([0.0, f64::INFINITY], f64::ln),
                Term::Sin => pop().mapped(|angle| angle - FRAC_PI_2).cos(),
                Term::Cos => pop().cos(),
                Term::Asin => pop().mapped_within([-1.0, 1.0], f64::asin),
                Term::Acos => pop().negated().mapped_within([-1.0, 1.0], |negated| (-negated).acos()),
                Term::Atan => pop().mapped(f64::atan).widened(SLACK),
                Term::Atan2 => {
                    let (y, x) = operands();
                    may_raise |= !y.has_numbers() || !x.has_numbers() || self.numbers.iter().any(|it| it.may_be_nan);
                    if x.low > 0.0 {
                        y.combined(x, f64::atan2).widened(SLACK)
                    } else {
                        Range { low: -4.0, high: 4.0, may_be_nan: true }
                    }
                }
                Term::Min | Term::Max => match operands() {
                    // The empty sequence is passed over.
                    (left, right) if left.may_be_nan || right.may_be_nan => left.hull(right),
                    (left, right) => left.combined(right, if term == Term::Min { f64::min } else { f64::max }),
                },
                Term::Seconds { is_date } => {
                    let seconds = pop();
                    may_raise |= seconds.magnitude() > LARGEST_SECONDS;
                    seconds.widened(if is_date { DAY } else { 1e-3 })
                }
                Term::Days => pop().widened(1e-3).mapped(|seconds| (seconds / DAY).trunc()),
                Term::Distance => {
                    let (to, from) = (operands(), operands());
                    distance(from.into(), to.into())
                }
                Term::Covers => Range::truth(self.may_cover(operands().into()), true),
                Term::Compare(comparison) => {
                    let (left, right) = operands();
                    left.compared(comparison, right, is_typed)
                }
                Term::And => {
                    let (left, right) = operands();
                    Range::truth(left.may_hold() && right.may_hold(), left.may_fail() || right.may_fail())
                }
                Term::Or => {
                    let (left, right) = operands();
                    Range::truth(left.may_hold() || right.may_hold(), left.may_fail() && right.may_fail())
                }
                Term::Not => {
                    let operand = pop();
                    Range::truth(operand.may_fail(), operand.may_hold())
                }
                Term::If => match (operands(), pop()) {
                    ((then, _), condition) if !condition.may_fail() => then,
                    ((_, otherwise), condition) if !condition.may_hold() => otherwise,
                    ((then, otherwise), _) => then.hull(otherwise),
                },
            };
            stack.push(result);
        }
        let result = stack.pop().unwrap_or(Range::ANY);
        self.stack = stack;
        match (may_raise || result.may_hold(), result.may_fail()) {
            (false, _) => Verdict::Never,
            (true, true) => Verdict::Perhaps,
            (true, false) => Verdict::Always,
        }
    }
}
