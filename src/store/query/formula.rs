//! Arithmetic and logic on numbers that labels give: positions and counts.

use crate::xpath::form::{Form, Planned};
use crate::xpath::{Expr, Function, Operator, Type};

/// A truth is 1 or 0.
pub(super) enum Formula {
    Constant(f64),
    Variable(usize),
    Chain(Box<Formula>, Vec<(Operator, Formula)>),
    All(Vec<Formula>),
    Any(Vec<Formula>),
    Not(Box<Formula>),
    /// See [`Planned::Several`].
    Several(Box<Formula>),
}

impl Formula {
    /// `variable` numbers the calls that stand for variables, and refuses any other.
    pub fn of<'e>(expr: &'e Expr, variable: &mut impl FnMut(&'e Expr) -> Option<usize>) -> Option<Formula> {
        let mut each = |parts: &'e [Expr]| parts.iter().map(|part| Formula::of(part, variable)).collect::<Option<_>>();
        Some(match expr {
            Expr::Number(number) => Formula::Constant(*number),
            Expr::And(parts) => Formula::All(each(parts)?),
            Expr::Or(parts) => Formula::Any(each(parts)?),
            Expr::Call(Function::Not, parts) => Formula::Not(Box::new(Formula::All(each(parts)?))),
            Expr::Form(Form::Planned(Planned::Several), parts) => {
                Formula::Several(Box::new(Formula::of(&parts[0], variable)?))
            }
            Expr::Negate(part) => Formula::of(part, variable)?.with(Operator::Multiply, -1.0),
            // Beside a boolean, a comparison would take a number for a boolean too.
            Expr::Chain(first, rest) if expr.result() == Type::Number || rest.len() == 1 => {
                let mut number =
                    |part: &'e Expr| Formula::of(Some(part).filter(|part| part.result() == Type::Number)?, variable);
                let first = Box::new(number(first)?);
                Formula::Chain(
                    first,
                    rest.iter().map(|(operator, part)| Some((*operator, number(part)?))).collect::<Option<_>>()?,
                )
            }
            _ => Formula::Variable(variable(expr)?),
        })
    }

    pub fn with(self, operator: Operator, constant: f64) -> Formula {
        Formula::Chain(Box::new(self), vec![(operator, Formula::Constant(constant))])
    }

    fn value(&self, variables: &[f64]) -> f64 {
        match self {
            Formula::Constant(number) => *number,
            Formula::Variable(index) => variables[*index],
            Formula::Chain(first, rest) => rest.iter().fold(first.value(variables), |left, (operator, right)| {
                operator.on_numbers(left, right.value(variables))
            }),
            Formula::All(parts) => f64::from(parts.iter().all(|part| part.holds(variables))),
            Formula::Any(parts) => f64::from(parts.iter().any(|part| part.holds(variables))),
            Formula::Not(inner) => f64::from(!inner.holds(variables)),
            Formula::Several(count) if count.value(variables) > 1.0 => Planned::UNDECIDED,
            Formula::Several(_) => 0.0,
        }
    }

    pub fn holds(&self, variables: &[f64]) -> bool {
        let value = self.value(variables);
        value != 0.0 && !value.is_nan()
    }
}
