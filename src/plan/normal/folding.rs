//! Replacing what needs no document by its value.

use super::weight;
use crate::Limits;
use crate::tree::{Evaluator, Tree, Value};
use crate::xpath::atomic::Atomic;
use crate::xpath::form::{Binder, Form};
use crate::xpath::library::Builtin;
use crate::xpath::{Comparison, Expr, Function, Operator, Path, Start, Type};

/// Folding one part may take this many steps, and a few more for each byte of its constants.
const LEAST_STEPS: u64 = 2000;
const STEPS_FOR_A_BYTE: u64 = 16;
/// A value may be this much larger than twice the part that it replaces.
const MOST_GROWTH: usize = 256;

/// Whether it is a value that is written out.
fn is_constant(expr: &Expr) -> bool {
    match expr {
        Expr::Form(Form::Sequence | Form::NewMap | Form::NewArray { .. }, parts) => parts.iter().all(is_constant),
        _ => matches!(expr, Expr::List(_)) || expr.as_atomic().is_some() || expr.is_no_nodes(),
    }
}

/// Whether a part's value can differ from one document or moment to the next, although its operands do not.
fn looks_outside(part: &Expr) -> bool {
    match part {
        Expr::Form(Form::Call(builtin, _), _) => builtin.reads_the_clock(),
        Expr::Path(_) => !part.is_no_nodes(),
        _ => matches!(part, Expr::Call(Function::Id | Function::Lang, _) | Expr::Input(_) | Expr::Shared(_)),
    }
}

/// A part that raises an error, or takes long, stays as it is.
pub(super) fn fold(expr: &mut Expr, limits: &Limits) {
    let operands = expr.operands();
    let taken = if let Expr::Form(Form::Bind(..), _) = expr { &operands[..1] } else { &operands[..] };
    let is_flat = |parts: &[Expr]| parts.iter().all(|part| part.as_atomic().is_some());
    let is_written_out =
        matches!(&*expr, Expr::Form(Form::Sequence, parts) if is_flat(parts)) || expr.as_atomic().is_some();
    if is_written_out
        || !taken.iter().copied().all(is_constant)
        || !expr.is_context_free()
        || expr.has_part(&looks_outside)
        || expr.has_free_variables()
    {
        return;
    }
    let listed = operands.iter().map(|part| if let Expr::List(list) = part { list.bytes() } else { 0 });
    let size = weight(expr) + listed.sum::<usize>();
    let limits = Limits { max_steps: LEAST_STEPS + STEPS_FOR_A_BYTE * size as u64, ..limits.clone() };
    let value = Evaluator::new(Tree::empty(), &limits).evaluate(expr).ok();
    let folded = value.and_then(|value| written(&value, is_typed(expr)));
    if let Some(folded) = folded.filter(|folded| weight(folded) <= 2 * size + MOST_GROWTH) {
        *expr = folded;
    }
}

/// Whether its value is one of XPath 3.1.
fn is_typed(expr: &Expr) -> bool {
    match expr {
        Expr::Or(parts) | Expr::And(parts) => parts.iter().any(is_typed),
        Expr::Form(form, _) => !matches!(form, Form::Planned(_)),
        _ => matches!(expr, Expr::Constant(_)),
    }
}

fn written(value: &Value<'_>, is_typed: bool) -> Option<Expr> {
    let constant = |atomic: Atomic<'_>| match atomic {
        _ if !is_typed => Expr::of_atomic_in_1_0(&atomic),
        Atomic::Boolean(truth) => typed_truth(truth),
        _ => Expr::of_atomic(atomic),
    };
    let mut constants: Vec<_> = value.atomics().map(constant).collect();
    match constants.len() {
        count if count < value.len() => None,
        0 if matches!(value, Value::Nodes(_)) => Some(Expr::no_nodes()),
        1 => constants.pop(),
        _ => Some(Expr::Form(Form::Sequence, constants)),
    }
}

fn typed_truth(truth: bool) -> Expr {
    Expr::Form(Form::Call(if truth { Builtin::True } else { Builtin::False }, None), Vec::new())
}

/// Folds an expression in which some parts have been replaced by constants. One constant can decide a part that
/// also reads the document, as in `false() and a`.
pub(in crate::plan) fn fold_without_a_document(expr: &mut Expr) {
    if !is_constant(expr) {
        expr.parts_mut().into_iter().for_each(fold_without_a_document);
        // No pattern is compiled for this.
        let limits = Limits { max_regex_size: 0, ..Limits::default() };
        *expr = match decided(expr) {
            Some(decided) => decided,
            None => return fold(expr, &limits),
        };
    }
}

fn truth_of(expr: &Expr) -> Option<bool> {
    match expr.as_atomic() {
        Some(Atomic::Boolean(truth)) => Some(truth),
        _ => is_nothing(expr).then_some(false),
    }
}

fn is_nothing(expr: &Expr) -> bool {
    expr.is_no_nodes() || matches!(expr, Expr::Form(Form::Sequence, parts) if parts.is_empty())
}

fn is_no_number(expr: &Expr) -> bool {
    expr.is_no_nodes() || matches!(expr, Expr::Number(number) if number.is_nan())
}

fn decided(expr: &Expr) -> Option<Expr> {
    let nothing = || Expr::Form(Form::Sequence, Vec::new());
    // The errors of a list of strings are among the signs of the test on its items.
    let may_be_dropped = |source: &Expr| source.is_of_1_0() || source.result() == Type::String;
    match expr {
        Expr::Or(parts) | Expr::And(parts) => {
            let deciding = matches!(expr, Expr::Or(_));
            parts.iter().any(|part| truth_of(part) == Some(deciding)).then(|| Expr::of_truth(deciding))
        }
        Expr::Path(Path { start: Start::Filtered(inner, _), .. }) => is_nothing(inner).then(Expr::no_nodes),
        Expr::Chain(..) if expr.result() == Type::Number => {
            expr.parts().into_iter().any(is_no_number).then_some(Expr::Number(f64::NAN))
        }
        Expr::Chain(first, rest) if let [(Operator::Compare(comparison), second)] = &rest[..] => {
            let fails = |side: &Expr| side.is_no_nodes() || (is_no_number(side) && *comparison != Comparison::NotEqual);
            let sides = [&**first, second];
            (sides.into_iter().any(fails) && sides.iter().all(|side| side.result() != Type::Boolean))
                .then(|| Expr::of_truth(false))
        }
        Expr::Form(Form::General(_), sides) => (sides.iter().any(is_nothing)
            && sides.iter().all(|side| is_constant(side) || side.is_of_1_0()))
        .then(|| typed_truth(false)),
        Expr::Form(Form::If, parts) => truth_of(&parts[0]).map(|holds| parts[if holds { 1 } else { 2 }].clone()),
        Expr::Form(Form::Map | Form::Slash | Form::Bind(Binder::For, _), parts) => {
            (is_nothing(&parts[0]) || (is_nothing(&parts[1]) && may_be_dropped(&parts[0]))).then(nothing)
        }
        Expr::Form(Form::Filter, parts) => {
            (is_nothing(&parts[0]) || (truth_of(&parts[1]) == Some(false) && may_be_dropped(&parts[0]))).then(nothing)
        }
        Expr::Form(Form::Bind(binder @ (Binder::Some | Binder::Every), _), parts) => {
            let in_vain = *binder == Binder::Every;
            (is_nothing(&parts[0]) || (truth_of(&parts[1]) == Some(in_vain) && may_be_dropped(&parts[0])))
                .then(|| typed_truth(in_vain))
        }
        Expr::Form(Form::Bind(Binder::Let, variable), parts) if is_nothing(&parts[0]) => {
            let mut body = parts[1].clone();
            crate::xpath::inlining::substitute(&mut body, variable.id, &parts[0]);
            fold_without_a_document(&mut body);
            Some(body)
        }
        _ => None,
    }
}
