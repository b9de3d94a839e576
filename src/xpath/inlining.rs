//! Writing the values of `let` variables in their places.
//!
//! That lays bare the paths, literals and patterns which the planner can index. It is done to the
//! syntax tree, so that every way of evaluating an XPath sees the same expression, and raises the
//! same errors.

use super::form::{Binder, Form};
use super::function::Function;
use super::parser::literal_pattern;
use super::pattern::Dialect;
use super::syntax::{Expr, Path, Start};
use crate::Limits;

/// How much the tree may grow, in parts and in the bytes of literals.
const GROWTH: usize = 64 << 10;
/// A value is written in several places only if it has at most this many parts. Each is evaluated again.
const SMALL: usize = 24;
/// Only a value that is at most this deep is moved, so that the tree stays shallow.
const DEEPEST_MOVED: usize = 24;

pub(super) fn inline_lets(expr: &mut Expr, limits: &Limits) {
    Inliner { growth_left: GROWTH, limits }.visit(expr);
}

struct Inliner<'a> {
    growth_left: usize,
    limits: &'a Limits,
}

#[derive(Default)]
struct Uses {
    count: usize,
    /// Whether one is where the context item is another.
    has_other_focus: bool,
    /// Whether one is evaluated again and again.
    is_in_loop: bool,
}

/// The number of parts, the depth, and the bytes of literals.
fn measure(expr: &Expr) -> (usize, usize, usize) {
    let own = (1, 1, if let Expr::Literal(text) = expr { text.len() } else { 0 });
    expr.parts().into_iter().map(measure).fold(own, |all, part| (all.0 + part.0, all.1.max(1 + part.1), all.2 + part.2))
}

fn count_uses(expr: &Expr, id: u32, (has_other_focus, is_in_loop): (bool, bool), uses: &mut Uses) {
    if matches!(expr, Expr::Variable(variable) if variable.id == id) {
        uses.count += 1;
        uses.has_other_focus |= has_other_focus;
        uses.is_in_loop |= is_in_loop;
    }
    let is_loop = matches!(expr, Expr::Form(Form::Bind(binder, _), _) if *binder != Binder::Let);
    let in_focus = expr.parts_in_focus();
    for (at, part) in expr.parts().into_iter().enumerate() {
        let is_elsewhere = at >= in_focus;
        count_uses(
            part,
            id,
            (has_other_focus || is_elsewhere, is_in_loop || is_elsewhere || (is_loop && at > 0)),
            uses,
        );
    }
}

/// Puts `value` wherever the variable is used.
pub(crate) fn substitute(expr: &mut Expr, id: u32, value: &Expr) {
    if matches!(expr, Expr::Variable(variable) if variable.id == id) {
        return *expr = value.clone();
    }
    expr.parts_mut().into_iter().for_each(|part| substitute(part, id, value));
    // `$v/b` with `a` for `$v` is `a/b`.
    if let Expr::Path(Path { start: Start::Filtered(inner, predicates), steps }) = expr
        && let (Expr::Path(before), []) = (&mut **inner, &predicates[..])
    {
        let steps = before.steps.drain(..).chain(steps.drain(..)).collect();
        *expr = Expr::Path(Path { start: std::mem::replace(&mut before.start, Start::Context), steps });
    }
}

/// Whether every use of the variable has the focus that `expr` has.
pub(crate) fn is_used_only_in_focus(expr: &Expr, id: u32) -> bool {
    let mut uses = Uses::default();
    count_uses(expr, id, (false, false), &mut uses);
    !uses.has_other_focus
}

impl Inliner<'_> {
    fn visit(&mut self, expr: &mut Expr) {
        while let Expr::Form(Form::Bind(Binder::Let, variable), parts) = expr
            && let [value, body] = &mut parts[..]
        {
            self.visit(value);
            let mut uses = Uses::default();
            count_uses(body, variable.id, (false, false), &mut uses);
            let (size, depth, bytes) = measure(value);
            let is_constant = |part: &Expr| matches!(part, Expr::Literal(_) | Expr::Constant(_) | Expr::List(_));
            let is_constant = is_constant(value)
                || matches!(value, Expr::Form(Form::Sequence, items) if items.iter().all(is_constant));
            // A range makes much work out of few parts.
            let is_cheap = size <= SMALL && !value.has_part(&|part| matches!(part, Expr::Form(Form::Range, _)));
            let is_movable =
                is_constant || (!uses.is_in_loop && (uses.count <= 1 || is_cheap) && depth <= DEEPEST_MOVED);
            let Some(left) = self.growth_left.checked_sub(uses.count * (size + bytes)).filter(|_| is_movable) else {
                return self.visit(body);
            };
            self.growth_left = left;
            substitute(body, variable.id, value);
            *expr = parts.swap_remove(1);
        }
        expr.parts_mut().into_iter().for_each(|part| self.visit(part));
        settle_pattern(expr, self.limits);
    }
}

/// Gives a call its pattern, if that has become a literal. A bad one is left to be an error if it is reached.
pub(crate) fn settle_pattern(expr: &mut Expr, limits: &Limits) {
    match expr {
        Expr::Form(Form::Call(builtin, pattern @ None), arguments) if let Some(flags) = builtin.flags_index() => {
            *pattern = literal_pattern(arguments, flags, Dialect::Strict, limits).and_then(Result::ok);
        }
        Expr::Call(Function::Matches, arguments)
            if let Some(Ok(pattern)) = literal_pattern(arguments, 2, Dialect::Lenient, limits) =>
        {
            *expr = Expr::Matches(Box::new(arguments.swap_remove(0)), pattern);
        }
        _ => {}
    }
}
