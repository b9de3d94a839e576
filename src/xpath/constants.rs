//! Between constants in a syntax tree and their values.

use super::atomic::Atomic;
use super::form::Form;
use super::function::Function;
use super::library::Builtin;
use super::list::text_of;
use super::syntax::Expr;

impl Expr {
    /// A constant as XPath 3.1 has it.
    pub fn of_atomic(atomic: Atomic<'_>) -> Expr {
        match text_of(&atomic) {
            Some(text) => Expr::Literal(text.into()),
            None => Expr::Constant(atomic.detached()),
        }
    }

    /// A string, a number or a boolean as XPath 1.0 has it.
    pub fn of_atomic_in_1_0(atomic: &Atomic<'_>) -> Expr {
        match (atomic, atomic.to_double()) {
            (_, Some(number)) => Expr::Number(number),
            (&Atomic::Boolean(truth), _) => Expr::of_truth(truth),
            _ => Expr::Literal((*atomic.text()).into()),
        }
    }

    pub fn of_truth(truth: bool) -> Expr {
        Expr::Call(if truth { Function::True } else { Function::False }, Vec::new())
    }

    /// Its value, if it is one constant.
    pub fn as_atomic(&self) -> Option<Atomic<'_>> {
        Some(match self {
            Expr::Literal(text) => Atomic::string(&**text),
            Expr::Number(number) => Atomic::Double(*number),
            Expr::Constant(constant) => constant.clone(),
            Expr::Call(Function::True, _) | Expr::Form(Form::Call(Builtin::True, _), _) => Atomic::Boolean(true),
            Expr::Call(Function::False, _) | Expr::Form(Form::Call(Builtin::False, _), _) => Atomic::Boolean(false),
            _ => return None,
        })
    }

    /// Its values, if it is a constant or a sequence of constants.
    pub fn as_atomics(&self) -> Option<Vec<Atomic<'_>>> {
        match self {
            Expr::List(list) => Some(list.items().to_vec()),
            Expr::Form(Form::Sequence, parts) => parts.iter().map(Expr::as_atomic).collect(),
            _ => self.as_atomic().map(|only| vec![only]),
        }
    }
}
