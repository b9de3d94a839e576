//! Hints: conditions that follow from a computed test, and that an index can answer.
//!
//! A test with a constant deep inside is a derived value of its subscriber's own. Computing all those at every node
//! would be a loop over the subscriptions. So the test stands beside its hints, and is computed only where they hold.
//! A hint changes no answer, and can be weakened or dropped at will.
//!
//! There are two kinds. Constants in arithmetic make an [instance](super::template) of a template. Other constants
//! stand in *rare parts*, such as `line[@sku = 'P7']`, which have their usual value unless some *sign* shows. If a test
//! is false with the usual values, one of the signs is needed.

mod rare;

use super::condition::{Condition, Relative};
use super::lower::{Context, Lowering};
use super::normal::fold_without_a_document;
use crate::xpath::atomic::Atomic;
use crate::xpath::{Comparison, Expr, Function, Operator, Path, Step};
use rare::Rare;

/// A hint has hints of its own, down to this depth.
const DEEPEST: usize = 3;
/// A test with more rare parts or more parts than this gets no hints from them.
const MOST_RARE_PARTS: usize = 32;
const LARGEST_TEST: usize = 2000;
/// With up to this many paths, the test that is left without one of them is a hint too.
const FEW_PATHS: usize = 3;

/// A copy of the test in which these parts have their usual values.
fn usually(test: &Expr, rare: &[&Rare<'_>]) -> Expr {
    fn replace(original: &Expr, copy: &mut Expr, rare: &[&Rare<'_>]) {
        match rare.iter().find(|rare| rare.places.iter().any(|&place| std::ptr::eq(place, original))) {
            Some(rare) => *copy = rare.usual.clone(),
            None => original.parts().into_iter().zip(copy.parts_mut()).for_each(|(from, to)| replace(from, to, rare)),
        }
    }
    let mut copy = test.clone();
    replace(test, &mut copy, rare);
    fold_without_a_document(&mut copy);
    copy
}

impl<'e> Lowering<'e> {
    /// `boolean(test)` for what is neither a node-set nor a boolean operator.
    pub fn hinted(&mut self, test: &'e Expr, context: Context) -> Condition<'e> {
        let outer = std::mem::take(&mut self.computes);
        let guesses = self.guesses();
        let exact = self.value_test(test, context);
        let computes = std::mem::replace(&mut self.computes, outer);
        if !computes.anything || self.hint_depth == DEEPEST || test.uses_position() {
            return exact;
        }
        let is_guess = self.guesses() > guesses;
        let may_look_up = self.may_hint_upwards(exact.looks_up(), is_guess);
        let wanted = if is_guess { context.is_positive } else { context.is_wanted };
        let ([mut if_true, mut if_false], mut is_telling) =
            self.as_hints(|lowering| lowering.by_rare_parts(test, wanted));
        if computes.with_constants
            && let Some(instance) = self.aside(|lowering| lowering.instance(test, wanted))
        {
            is_telling = true;
            let hint = if wanted { &mut if_true } else { &mut if_false };
            *hint = Condition::all([hint.clone(), instance]);
        }
        let [if_true, if_false] = [if_true, if_false].map(|hint| {
            hint.map_leaves(true, &mut |leaf, is_positive| match leaf {
                Condition::Above(Relative::Document | Relative::Parent, _) if may_look_up => leaf,
                Condition::Above(..) | Condition::IsElement => Condition::Constant(is_positive),
                _ => leaf,
            })
        });
        if computes.with_constants && self.hint_depth == 0 {
            self.note_own_work(
                &exact,
                is_telling && [&if_true, &if_false].iter().any(|hint| **hint != Condition::ALWAYS),
            );
        }
        Condition::any([if_false.negated(), Condition::all([if_true, exact])])
    }

    /// What follows if the test is true, and what if it is false. Also whether that is by a selective part.
    fn by_rare_parts(&mut self, test: &'e Expr, wanted: bool) -> ([Condition<'e>; 2], bool) {
        let rare = if test.size() <= LARGEST_TEST { rare::parts_of(test, self.reduced) } else { Vec::new() };
        if rare.is_empty() || rare.len() > MOST_RARE_PARTS {
            return ([Condition::ALWAYS, Condition::ALWAYS], false);
        }
        let signs: Vec<_> =
            rare.iter().map(|rare| self.truth(self.keep(rare.sign.clone()), Context::OUTERMOST)).collect();
        let outermost: Vec<_> = (0..rare.len()).filter(|&at| rare[at].is_outermost).collect();
        let mut hints = [Vec::new(), Vec::new()];
        let mut is_one_needed = false;
        // First each part by itself, and then all together.
        let singles = (0..rare.len()).map(|at| vec![at]);
        for chosen in singles.chain((outermost.len() > 1).then(|| outermost.clone())) {
            if chosen.len() > 1 && is_one_needed && chosen.len() <= FEW_PATHS {
                break;
            }
            let left = usually(test, &chosen.iter().map(|&at| &rare[at]).collect::<Vec<_>>());
            let sign = || Condition::any(chosen.iter().map(|&at| signs[at].clone()));
            let is_few_paths =
                outermost.len() <= FEW_PATHS && rare[chosen[0]].is_outermost && rare[chosen[0]].usual.is_no_nodes();
            match left.as_atomic() {
                Some(Atomic::Boolean(truth)) => {
                    is_one_needed |= !rare[chosen[0]].usual.is_no_nodes();
                    hints[usize::from(truth)].push(sign());
                }
                _ if rare[chosen[0]].is_selective && (chosen == outermost || is_few_paths) => {
                    let within = if wanted { Context::OUTERMOST } else { Context::OUTERMOST.negated() };
                    let left = self.truth(self.keep(left), within);
                    let left = if wanted { left } else { left.negated() };
                    hints[usize::from(!wanted)].push(Condition::any([sign(), left]));
                }
                _ => {}
            }
        }
        (hints.map(Condition::all), rare[0].is_selective)
    }

    /// `a[not(k = 'x')]` holds at nearly every `a`, for nearly every subscriber. Under `not`, as `every` has it, it is
    /// asked as `count(a) > count(a[k = 'x'])` instead, whose rare part is a hint.
    pub fn by_counting(&mut self, path: &Path, context: Context) -> Option<Condition<'e>> {
        let has_text = |test: &Expr| test.has_part(&|part| matches!(part, Expr::Literal(_) | Expr::List(_)));
        let (last, before) = path.steps.split_last()?;
        let (Expr::Call(Function::Not, rare), others) = last.predicates.split_last()? else { return None };
        if context.is_positive || self.hint_depth > 0 || !has_text(&rare[0]) || rare[0].uses_position() {
            return None;
        }
        let count = |last: Step| {
            let steps = before.iter().cloned().chain([last]).collect();
            Expr::Call(Function::Count, vec![Expr::Path(Path { start: path.start.clone(), steps })])
        };
        let passing = [others, &[Expr::Call(Function::Boolean, rare.clone())]].concat();
        let [all, passing] = [others, &passing].map(|predicates| count(last.with_predicates(predicates)));
        let test = self.keep(Expr::Chain(Box::new(all), vec![(Operator::Compare(Comparison::Greater), passing)]));
        self.in_the_pass(|lowering| lowering.hinted(test, context)).filter(|counted| !counted.looks_up())
    }
}
