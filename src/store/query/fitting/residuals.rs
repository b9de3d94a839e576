//! What is left for the general evaluator: which of its paths labels can find, and how much of a
//! document it needs around their nodes.

use super::paths::are_documents;
use super::{Fitter, Stage};
use crate::store::query::twig::{Goal, Input, Residual, Twig};
use crate::xpath::atomic::AtomicType;
use crate::xpath::form::{Binder, Form, Target};
use crate::xpath::library::Builtin;
use crate::xpath::{Axis, Expr, Function, Move, Namespaces, Path, Start, Step};

fn from_input(index: usize, predicates: Vec<Expr>, steps: &[Step]) -> Expr {
    Expr::Path(Path { start: Start::Filtered(Box::new(Expr::Input(index)), predicates), steps: steps.to_vec() })
}

/// Whether the recipe gives nothing if its first input has no node.
fn starts_with_first_input(recipe: &Expr) -> bool {
    match recipe {
        Expr::Path(Path { start: Start::Filtered(inner, _), .. }) => {
            matches!(**inner, Expr::Input(0)) || starts_with_first_input(inner)
        }
        Expr::Form(Form::Map | Form::Slash | Form::Filter | Form::Bind(Binder::For, _), parts) => {
            starts_with_first_input(&parts[0])
        }
        _ => false,
    }
}

impl<'e> Fitter<'e, '_> {
    pub(super) fn value_goal(&mut self, expr: &'e Expr) -> Goal<'e> {
        let mut recipe = expr.clone();
        let mut inputs = Vec::new();
        self.lift(expr, &mut recipe, true, &mut inputs);
        let needs_first = starts_with_first_input(&recipe);
        Goal::Value { residual: self.residual(expr, recipe, inputs), needs_first }
    }

    pub(super) fn residual_predicate(&mut self, expr: &'e Expr, from: &[bool]) -> Twig<'e> {
        let mut recipe = expr.clone();
        let mut inputs = Vec::new();
        self.with_source(Stage::Evaluated, |fitter| fitter.lift(expr, &mut recipe, are_documents(from), &mut inputs));
        if !recipe.is_context_free() {
            recipe = from_input(inputs.len(), vec![Expr::Call(Function::Boolean, vec![recipe])], &[]);
            inputs.push(Input::Contexts);
        }
        Twig::Residual(Box::new(self.residual(expr, recipe, inputs)))
    }

    fn residual(&mut self, expr: &Expr, recipe: Expr, inputs: Vec<Input<'e>>) -> Residual<'e> {
        let mut highest = 0;
        let climb = level_of(&recipe, None, &mut highest).map(|_| highest.unsigned_abs());
        if inputs.iter().any(|input| !matches!(input, Input::Count(_))) || climb.is_none() {
            self.report.residuals.push(format!("{:.200}", expr.to_string()));
        }
        Residual { recipe, inputs, climb }
    }

    /// In `copy`, a copy of `expr`, puts inputs in the place of the paths from the document, as far as labels can take them.
    fn lift(&mut self, expr: &'e Expr, copy: &mut Expr, is_at_document: bool, inputs: &mut Vec<Input<'e>>) {
        let is_from_document = |nodes: &Expr| nodes.is_nodes() && (is_at_document || nodes.is_context_free());
        match expr {
            Expr::Call(Function::Count, nodes) | Expr::Form(Form::Call(Builtin::Count, _), nodes)
                if is_from_document(&nodes[0])
                    && let Some(route) = self.route_from_documents(&nodes[0]) =>
            {
                let count = vec![Expr::Input(inputs.len())];
                let target = Target { kind: AtomicType::Integer, allows_empty: false, namespaces: Namespaces::new() };
                *copy = if let Expr::Call(..) = expr {
                    Expr::Call(Function::Number, count)
                } else {
                    Expr::Form(Form::Cast(target), count)
                };
                inputs.push(Input::Count(route));
            }
            Expr::Path(path)
                if is_from_document(expr)
                    && let Some((reached, rest)) = self.prefix(path, &self.documents()) =>
            {
                *copy = from_input(inputs.len(), Vec::new(), rest);
                inputs.push(Input::Nodes(self.pruned(reached)));
                // The parts of the steps that are left come last, in both.
                for (part, copy) in expr.parts().into_iter().rev().zip(copy.parts_mut().into_iter().skip(1).rev()) {
                    self.lift(part, copy, false, inputs);
                }
            }
            _ => {
                for (at, (part, copy)) in expr.parts().into_iter().zip(copy.parts_mut()).enumerate() {
                    self.lift(part, copy, is_at_document && at < expr.parts_in_focus(), inputs);
                }
            }
        }
    }
}

/// A level that no node of the value is above, where the nodes of inputs are at level 0 and their parents at -1.
/// `focus` is that of the context, and `highest` takes the least level that is looked at. `None` if there is no bound.
fn level_of(expr: &Expr, focus: Option<i32>, highest: &mut i32) -> Option<i32> {
    use Builtin as B;
    match expr {
        Expr::Variable(_) => Some(*highest),
        Expr::ContextItem | Expr::Call(Function::Lang, _) if focus.is_none() => None,
        Expr::ContextItem => focus,
        Expr::Call(Function::Id, _)
        | Expr::Form(Form::Call(B::Root | B::Path | B::GenerateId | B::Id | B::ElementWithId, _), _) => None,
        Expr::Path(Path { start, steps }) => {
            let each = |predicates: &[Expr], level, highest: &mut i32| {
                predicates.iter().try_for_each(|predicate| level_of(predicate, Some(level), highest).map(drop))
            };
            let mut level = match start {
                Start::Root => return None,
                Start::Context => focus?,
                Start::Filtered(inner, predicates) => {
                    level_of(inner, focus, highest).filter(|&level| each(predicates, level, highest).is_some())?
                }
            };
            for step in steps {
                level = match &step.to {
                    Move::Axis(Axis::Child | Axis::Attribute | Axis::Namespace | Axis::Descendant, _) => level + 1,
                    Move::Axis(Axis::Itself | Axis::DescendantOrSelf, _) => level,
                    Move::Axis(Axis::Parent, _) => level - 1,
                    Move::Axis(Axis::FollowingSibling | Axis::PrecedingSibling, _) => {
                        *highest = (*highest).min(level - 1);
                        level
                    }
                    Move::Axis(..) => return None,
                    Move::Alternatives(inner) => level_of(inner, Some(level), highest)?,
                    Move::Repeat(inner) => level_of(inner, Some(level), highest).filter(|&next| next >= level)?,
                };
                *highest = (*highest).min(level);
                each(&step.predicates, level, highest)?;
            }
            Some(level)
        }
        _ => {
            let mut least: Option<i32> = None;
            for (at, part) in expr.parts().into_iter().enumerate() {
                let level = level_of(part, if at < expr.parts_in_focus() { focus } else { least }, highest)?;
                least = Some(least.map_or(level, |least| least.min(level)));
            }
            Some(least.unwrap_or(0))
        }
    }
}
