//! The strings and numbers that 1.0 computes as 3.1 does, but for the hazards that are noted on the way.

use super::Reducing;
use crate::plan::values::is_single;
use crate::xpath::atomic::{Arithmetic, Atomic, AtomicType};
use crate::xpath::form::{Form, Planned};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Expr, Function, Operator, Path, Start};

pub(super) fn some_not_a_number(nodes: Expr) -> Expr {
    Expr::Form(Form::Planned(Planned::SomeNotANumber), vec![nodes])
}

impl Reducing {
    /// Nodes of which there must be at most one.
    pub fn single(&mut self, expr: &Expr, hazards: &mut Vec<Expr>) -> Option<Expr> {
        let nodes = self.nodes(expr)?;
        let is_sure = match &nodes {
            Expr::Path(Path { start: Start::Root | Start::Context, steps }) => steps.iter().all(is_single),
            _ => false,
        };
        if !is_sure {
            let count = Expr::Call(Function::Count, vec![self.copy(&nodes)]);
            hazards.push(self.undecided(Expr::Form(Form::Planned(Planned::Several), vec![count])));
        }
        Some(nodes)
    }

    /// An argument of the type `xs:string?`.
    pub fn text(&mut self, expr: &Expr, hazards: &mut Vec<Expr>) -> Option<Expr> {
        let (builtin, arguments) = match expr {
            Expr::Literal(_) => return Some(expr.clone()),
            Expr::Form(Form::Call(builtin, _), arguments) => (*builtin, &arguments[..]),
            _ => return self.single(expr, hazards),
        };
        let function = match (builtin, arguments) {
            (B::String, _) => Function::String,
            (B::NormalizeSpace, _) => Function::NormalizeSpace,
            (B::LowerCase, _) => Function::LowerCase,
            (B::UpperCase, _) => Function::UpperCase,
            (B::Concat, _) => Function::Concat,
            (B::Translate, [_, Expr::Literal(_), Expr::Literal(_)]) => Function::Translate,
            (B::SubstringBefore, [_, _]) => Function::SubstringBefore,
            (B::SubstringAfter, [_, _]) => Function::SubstringAfter,
            (B::Name, [nodes]) if nodes.is_nodes() => Function::Name,
            (B::LocalName, [nodes]) if nodes.is_nodes() => Function::LocalName,
            (B::NamespaceUri, [nodes]) if nodes.is_nodes() => Function::NamespaceUri,
            (B::Substring, [text, places @ ..]) => {
                let text = self.text(text, hazards);
                let all = [text].into_iter().chain(places.iter().map(|place| self.integer(place, hazards)));
                return all.collect::<Option<_>>().map(|all| Expr::Call(Function::Substring, all));
            }
            _ => return None,
        };
        arguments
            .iter()
            .map(|argument| self.text(argument, hazards))
            .collect::<Option<_>>()
            .map(|all| Expr::Call(function, all))
    }

    /// Exactly one whole number, which is small enough for a double to hold.
    pub fn integer(&mut self, expr: &Expr, hazards: &mut Vec<Expr>) -> Option<Expr> {
        const LARGEST: f64 = u32::MAX as f64;
        Some(match expr {
            Expr::Number(_) | Expr::Call(Function::Last, _) => expr.clone(),
            Expr::Constant(number) if number.kind().is(AtomicType::Integer) => {
                Expr::Number(number.to_double().filter(|number| number.abs() <= LARGEST)?)
            }
            Expr::Form(Form::Call(B::Position, _), _) => Expr::Call(Function::Position, Vec::new()),
            Expr::Form(Form::Call(B::Last, _), _) => Expr::Call(Function::Last, Vec::new()),
            Expr::Form(Form::Call(B::Count, _), nodes) => Expr::Call(Function::Count, vec![self.nodes(&nodes[0])?]),
            Expr::Form(Form::Call(B::StringLength, _), text) => {
                Expr::Call(Function::StringLength, vec![self.text(&text[0], hazards)?])
            }
            Expr::Form(Form::Arithmetic(operators), parts) => {
                let first = self.integer(&parts[0], hazards)?;
                let rest = operators.iter().zip(&parts[1..]).map(|(operator, part)| {
                    match (operator, self.integer(part, hazards)?) {
                        (Arithmetic::Modulo, Expr::Number(0.0)) => None,
                        (Arithmetic::Add | Arithmetic::Subtract, part)
                        | (Arithmetic::Modulo, part @ Expr::Number(_)) => Some((operator.on_doubles()?, part)),
                        _ => None,
                    }
                });
                let mut rest: Vec<_> = rest.collect::<Option<_>>()?;
                // The remainder of a negative double can be minus zero, which no integer is. Adding zero mends that.
                let is_never_negative = matches!(first, Expr::Call(..)) || matches!(first, Expr::Number(0.0..));
                if operators.contains(&Arithmetic::Modulo) && !is_never_negative {
                    rest.push((Operator::Add, Expr::Number(0.0)));
                }
                Expr::Chain(Box::new(first), rest)
            }
            _ => return None,
        })
    }

    /// At most one double. Where 3.1 has none, 1.0 has NaN.
    pub fn double(&mut self, expr: &Expr, hazards: &mut Vec<Expr>) -> Option<Expr> {
        match expr {
            Expr::Form(Form::Sign { is_negated: true }, part) => {
                self.double(&part[0], hazards).map(|part| Expr::Negate(Box::new(part)))
            }
            Expr::Form(Form::Arithmetic(operators), parts) => {
                // Once one operand is a double, so is every later result.
                let mut has_double = false;
                let mut operands = parts.iter().enumerate().map(|(at, part)| {
                    let double = self.attempt(hazards, |reducing, hazards| reducing.double(part, hazards));
                    has_double |= double.is_some();
                    double.or_else(|| self.plain_number(part, hazards).filter(|_| has_double || at == 0))
                });
                let first = operands.next()??;
                let rest = operators.iter().zip(operands).map(|(operator, operand)| operator.on_doubles().zip(operand));
                Some(Expr::Chain(Box::new(first), rest.collect::<Option<_>>()?))
            }
            _ => {
                let nodes = self.single(expr, hazards)?;
                self.note_numbers(&nodes, hazards).map(|()| nodes)
            }
        }
    }

    /// A constant or an integer, as a double.
    pub fn plain_number(&mut self, expr: &Expr, hazards: &mut Vec<Expr>) -> Option<Expr> {
        match expr.as_atomic() {
            Some(number @ (Atomic::Decimal(..) | Atomic::Double(_))) => number.as_faithful_double().map(Expr::Number),
            _ => self.integer(expr, hazards),
        }
    }

    /// Notes that the nodes' values must be numbers.
    pub fn note_numbers(&mut self, nodes: &Expr, hazards: &mut Vec<Expr>) -> Option<()> {
        self.has_other_hazards = true;
        (!self.may_meet_strings).then(|| hazards.push(some_not_a_number(self.copy(nodes))))
    }

    /// What `reduce` gives. If it gives nothing, its hazards are forgotten.
    pub fn attempt(
        &mut self,
        hazards: &mut Vec<Expr>,
        reduce: impl FnOnce(&mut Reducing, &mut Vec<Expr>) -> Option<Expr>,
    ) -> Option<Expr> {
        let before = hazards.len();
        self.effort_left = self.effort_left.checked_sub(1)?;
        let reduced = reduce(self, hazards);
        hazards.truncate(if reduced.is_some() { usize::MAX } else { before });
        reduced
    }
}
