//! Turning a long choice among constants into one lookup in a list.

use crate::Limits;
use crate::xpath::atomic::Atomic;
use crate::xpath::form::Form;
use crate::xpath::{Comparison, Expr, List, Operator, Type};
use std::collections::BTreeMap;

pub(super) fn sequence_as_list(expr: &mut Expr, _: &Limits) {
    if matches!(expr, Expr::Form(Form::Sequence, parts) if parts.len() > List::FEW)
        && let Some(list) = expr.as_atomics().and_then(|all| List::of(all.into_iter().map(Atomic::detached).collect()))
    {
        *expr = Expr::List(list);
    }
}

/// The two sides of `subject = constant`, in either version and either order.
fn equality(test: &Expr) -> Option<(&Expr, Atomic<'_>)> {
    let (left, right) = match (test, test.as_comparison()) {
        (Expr::Form(Form::General(Comparison::Equal), sides), _) => (&sides[0], &sides[1]),
        (_, Some((left, Comparison::Equal, right))) => (left, right),
        _ => return None,
    };
    let (subject, constant) = right.as_atomic().map(|it| (left, it)).or_else(|| Some((right, left.as_atomic()?)))?;
    // In 1.0 these would convert the constant, and not the subject.
    let converts = matches!((subject.result(), &constant), (Type::Boolean, _) | (Type::Number, Atomic::String(..)));
    (!converts).then_some((subject, constant))
}

/// `a = 'x' or a = 'y' or …` becomes `a = ('x', 'y', …)`.
pub(in crate::plan) fn join_choices(expr: &mut Expr) {
    let Expr::Or(parts) = expr else { return };
    if parts.len() <= List::FEW {
        return;
    }
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (at, part) in parts.iter().enumerate() {
        if let Some((subject, constant)) = equality(part) {
            let kinds = (matches!(part, Expr::Form(..)), matches!(constant, Atomic::String(..)));
            groups.entry((format!("{subject:#}"), kinds)).or_default().push((at, constant.detached()));
        }
    }
    let mut is_joined = vec![false; parts.len()];
    let mut lookups = Vec::new();
    for ((_, (is_typed, _)), group) in groups.into_iter().filter(|group| group.1.len() > List::FEW) {
        let (places, constants): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        let (Some(list), Some((subject, _))) = (List::of(constants), equality(&parts[places[0]])) else { continue };
        let (subject, list) = (subject.clone(), Expr::List(list));
        lookups.push(match is_typed {
            true => Expr::Form(Form::General(Comparison::Equal), vec![subject, list]),
            false => Expr::Chain(Box::new(subject), vec![(Operator::Compare(Comparison::Equal), list)]),
        });
        places.into_iter().for_each(|at| is_joined[at] = true);
    }
    lookups.extend(parts.drain(..).zip(is_joined).filter(|(_, is_joined)| !is_joined).map(|(part, _)| part));
    *expr = if lookups.len() == 1 { lookups.swap_remove(0) } else { Expr::Or(lookups) };
}
