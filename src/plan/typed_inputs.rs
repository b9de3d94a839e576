//! Recipes for the expressions of XPath 3.1.
//!
//! A tally keeps the values of a path's nodes, and nothing else of them. So an expression can be
//! computed in the pass if it never asks a node for more: not for its name, its kin or its identity.

use super::derived::Aggregate;
use super::inputs::Gathering;
use crate::xpath::atomic::AtomicType;
use crate::xpath::form::{Form, Planned, Target};
use crate::xpath::library::{Builtin, Takes};
use crate::xpath::{Expr, Function, Namespaces};

/// Whether the expression, its parts aside, takes only the values of nodes.
pub(crate) fn reads_only_values(expr: &Expr) -> bool {
    match expr {
        Expr::Form(Form::Call(builtin, _), arguments) => {
            *builtin != Builtin::DeepEqual && (0..arguments.len()).all(|at| builtin.parameter(at).0 != Takes::Node)
        }
        Expr::Form(Form::Slash, parts) => parts[1].is_atomic(),
        Expr::Form(form, _) => !matches!(
            form,
            Form::Order(_)
                | Form::Intersect
                | Form::Except
                | Form::InstanceOf(_)
                | Form::Treat(_)
                | Form::Planned(Planned::SomeNotANumber)
        ),
        Expr::Path(_) => expr.is_context_node(),
        _ => !matches!(expr, Expr::Union(_) | Expr::Call(Function::Words, _)),
    }
}

impl<'e> Gathering<'_, 'e> {
    /// `expr` with inputs in the place of its paths, if they can all be tallied.
    pub fn typed_recipe(&mut self, expr: &'e Expr) -> Option<Expr> {
        let mut counted = |nodes: &'e Expr| nodes.is_of_1_0().then(|| self.input(nodes, Aggregate::Count)).flatten();
        match expr {
            Expr::Path(_) => expr.is_of_1_0().then(|| self.input(expr, Aggregate::Values)).flatten(),
            Expr::Form(Form::Call(Builtin::Count, _), nodes) if let [nodes @ Expr::Path(_)] = &nodes[..] => {
                let target = Target { kind: AtomicType::Integer, allows_empty: false, namespaces: Namespaces::new() };
                Some(Expr::Form(Form::Cast(target), vec![counted(nodes)?]))
            }
            Expr::Form(
                Form::Call(builtin @ (Builtin::Exists | Builtin::Boolean | Builtin::Empty | Builtin::Not), _),
                nodes,
            ) if let [nodes @ Expr::Path(_)] = &nodes[..] => {
                let function =
                    if matches!(builtin, Builtin::Empty | Builtin::Not) { Function::Not } else { Function::Boolean };
                Some(Expr::Call(function, vec![counted(nodes)?]))
            }
            _ => {
                let (parts, in_focus) = (expr.parts(), expr.parts_in_focus());
                if !reads_only_values(expr)
                    || parts.iter().skip(in_focus).any(|part| part.has_part(&|part| !reads_only_values(part)))
                {
                    return None;
                }
                let mut recipe = expr.clone();
                for (operand, original) in recipe.operands_mut().into_iter().zip(parts) {
                    *operand = self.typed_recipe(original)?;
                }
                Some(recipe)
            }
        }
    }
}
