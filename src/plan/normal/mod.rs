//! The normal form of an XPath: the same meaning, with its constants laid bare.
//!
//! Each rule rewrites one part, after the parts inside it. None changes a value, or whether an error is raised.

mod folding;
mod lists;
mod spellings;
#[cfg(test)]
mod tests;

pub(super) use folding::fold_without_a_document;
pub(super) use lists::join_choices;

use crate::Limits;
use crate::xpath::form::{Binder, Form};
use crate::xpath::inlining::{settle_pattern, substitute};
use crate::xpath::{Expr, Path, Start};

/// How many parts, and bytes of literals, unrolling may add to one XPath.
const GROWTH: usize = 64 << 10;

type Rule = fn(&mut Expr, &Limits);

const RULES: [Rule; 5] = [
    settle_pattern,
    folding::fold,
    spellings::data_as_its_nodes,
    spellings::token_as_keyword,
    spellings::shapes_one_path_at_a_time,
];

/// These turn long choices among constants into one lookup.
const LIST_RULES: [Rule; 2] = [lists::sequence_as_list, |expr, _| join_choices(expr)];

pub(crate) fn normalized(mut expr: Expr, limits: &Limits) -> Expr {
    Normalizer { limits, more_rules: &LIST_RULES, growth_left: GROWTH }.visit(&mut expr);
    expr
}

/// For the archive, whose indexes take the constants of a choice one by one.
#[cfg(feature = "store")]
pub(crate) fn normalized_without_lists(mut expr: Expr, limits: &Limits) -> Expr {
    Normalizer { limits, more_rules: &[], growth_left: GROWTH }.visit(&mut expr);
    expr
}

struct Normalizer<'a> {
    limits: &'a Limits,
    more_rules: &'a [Rule],
    growth_left: usize,
}

/// Its parts, and the bytes of its literals.
fn weight(expr: &Expr) -> usize {
    let own = if let Expr::Literal(text) = expr { text.len() } else { 1 };
    own + expr.parts().into_iter().map(weight).sum::<usize>()
}

impl Normalizer<'_> {
    fn visit(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Literal(_) | Expr::Number(_) | Expr::Constant(_) | Expr::List(_) | Expr::Variable(_) => return,
            Expr::Form(Form::Bind(..), parts) => {
                self.visit(&mut parts[0]);
                if let Some(unrolled) = self.unrolled(expr) {
                    *expr = unrolled;
                    return self.visit(expr);
                }
                expr.parts_mut().into_iter().skip(1).for_each(|body| self.visit(body));
            }
            _ => expr.parts_mut().into_iter().for_each(|part| self.visit(part)),
        }
        if let Expr::Path(path) = expr {
            return positions_as_numbers(path);
        }
        RULES.iter().chain(self.more_rules).for_each(|rule| rule(expr, self.limits));
    }

    /// A binding to constants, with those written in the variable's places: once for `let`, and else once for each.
    fn unrolled(&mut self, expr: &Expr) -> Option<Expr> {
        let Expr::Form(Form::Bind(binder, variable), parts) = expr else { return None };
        let (source, body) = (&parts[0], &parts[1]);
        let values = match (binder, source.as_atomics()?) {
            (Binder::Let, _) => vec![source.clone()],
            (_, values) => values.into_iter().map(Expr::of_atomic).collect(),
        };
        let uses = std::cell::Cell::new(0);
        body.has_part(&|part| {
            uses.set(uses.get() + usize::from(matches!(part, Expr::Variable(used) if used.id == variable.id)));
            false
        });
        let growth = weight(body) * values.len() + uses.get() * values.iter().map(weight).sum::<usize>();
        self.growth_left = self.growth_left.checked_sub(growth).filter(|_| !values.is_empty())?;
        let case = |value: &Expr| {
            let mut body = body.clone();
            substitute(&mut body, variable.id, value);
            body
        };
        let mut cases: Vec<_> = values.iter().map(case).collect();
        Some(match binder {
            Binder::Let => cases.swap_remove(0),
            Binder::For => Expr::Form(Form::Sequence, cases),
            Binder::Some => Expr::Or(cases),
            Binder::Every => Expr::And(cases),
        })
    }
}

/// A position that has been folded gets the form that the parser gives a literal one.
fn positions_as_numbers(path: &mut Path) {
    let at_start = if let Start::Filtered(_, predicates) = &mut path.start { &mut predicates[..] } else { &mut [] };
    for predicate in at_start.iter_mut().chain(path.steps.iter_mut().flat_map(|step| &mut step.predicates)) {
        if let Expr::Constant(constant) = predicate
            && let Some(number) = constant.as_faithful_double()
        {
            *predicate = Expr::Number(number);
        }
    }
}
