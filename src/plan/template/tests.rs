use super::{Range, Readings, Term, Verdict};
use crate::testing::for_seeds;
use crate::xpath::geo::distance;
use crate::xpath::{Comparison, round};
use fastrand::Rng;

const NUMBERS: [f64; 14] =
    [0.0, -0.0, 1.0, -1.0, 0.1, 0.5, 2.5, -3.0, 90.0, -179.9, 1e300, -1e300, f64::INFINITY, f64::NAN];

/// A number, and a range that holds it.
fn number_within(rng: &mut Rng) -> (f64, Range) {
    let mut number = || if rng.bool() { NUMBERS[rng.usize(..NUMBERS.len())] } else { (rng.f64() - 0.5) * 20.0 };
    let [own, first, second] = [number(), number(), number()];
    (own, [first, second].into_iter().take(rng.usize(..3)).map(Range::of).fold(Range::of(own), Range::hull))
}

/// Whether the term, with operands in these ranges, may give just this number.
fn may_give(term: Term, operands: &[Range], number: f64) -> bool {
    let mut readings = Readings::default();
    readings.numbers = operands.to_vec();
    let mut terms = vec![Term::Input; operands.len()];
    // Only NaN is not at least minus infinity.
    let (comparison, bound) =
        if number.is_nan() { (Comparison::GreaterOrEqual, f64::NEG_INFINITY) } else { (Comparison::Equal, number) };
    terms.extend([term, Term::Parameter, Term::Compare(comparison)]);
    terms.extend(number.is_nan().then_some(Term::Not));
    readings.verdict(&terms, false, [Range::of(bound)].into_iter()) != Verdict::Never
}

#[test]
fn a_range_holds_all_that_its_operands_can_give() {
    let mut ruled_out = 0;
    for_seeds(4000, |rng| {
        let (numbers, ranges): (Vec<_>, Vec<_>) = (0..4).map(|_| number_within(rng)).unzip();
        let [a, b, c, d] = numbers[..] else { unreachable!() };
        let cases = [
            (Term::Add, 2, a + b),
            (Term::Subtract, 2, a - b),
            (Term::Multiply, 2, a * b),
            (Term::Divide, 2, a / b),
            (Term::Square, 1, a * a),
            (Term::Abs, 1, a.abs()),
            (Term::Round, 1, round(a)),
            (Term::Sqrt, 1, a.sqrt()),
            (Term::Exp, 1, a.exp()),
            (Term::Log, 1, a.ln()),
            (Term::Sin, 1, a.sin()),
            (Term::Cos, 1, a.cos()),
            (Term::Asin, 1, a.asin()),
            (Term::Acos, 1, a.acos()),
            (Term::Atan, 1, a.atan()),
            (Term::Atan2, 2, a.atan2(b)),
            (Term::Distance, 4, distance([a, b], [c, d])),
            (Term::Compare(Comparison::Less), 2, f64::from(u8::from(a < b))),
            (Term::Compare(Comparison::NotEqual), 2, f64::from(u8::from(a != b))),
        ];
        for (term, count, result) in cases {
            assert!(may_give(term, &ranges[..count], result), "{term:?} of {numbers:?} in {ranges:?}");
            ruled_out += usize::from(!may_give(term, &ranges[..count], result + 100.0));
        }
    });
    assert!(ruled_out > 20_000, "{ruled_out}");
}
