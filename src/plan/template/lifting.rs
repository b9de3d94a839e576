//! Lifting the constants out of a test, which leaves its template.
//!
//! Every number that arithmetic reaches becomes a parameter. The largest parts without one become inputs, which
//! are derived values that all instances share.

use super::{Breadth, Constants, Instance, MOST_TERMS, Template, Term};
use crate::plan::computed::{Terms, Wanted};
use crate::plan::condition::Condition;
use crate::plan::derived::Aggregate;
use crate::plan::lower::Lowering;
use crate::xpath::atomic::{Arithmetic, AtomicType as T};
use crate::xpath::form::{Binder, Form, Planned, Truth};
use crate::xpath::geo::Shape;
use crate::xpath::inlining::substitute;
use crate::xpath::library::Builtin as B;
use crate::xpath::{Comparison, Expr, Function, Operator, Type};
use std::rc::Rc;

/// A test with more parts than this gets no template.
const LARGEST_TEST: usize = 400;
/// More shapes of a subscriber's than this count as the one box around them all.
const MOST_SHAPES: usize = 4;

/// How a part is read if it becomes an input.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// In 1.0, as `number` converts it.
    Number,
    /// In 1.0, on the left of this comparison.
    Side(Comparison),
    /// In 3.1, as a value of this type. With `true`, a node's value is cast to it.
    Typed(T, bool),
    /// As a condition. In 3.1 if `true`.
    Truth(bool),
}

const TYPED_NUMBER: Use = Use::Typed(T::Double, true);

struct Lifting<'a, 'e> {
    lowering: &'a Lowering<'e>,
    terms: Vec<Term>,
    parameters: Vec<f64>,
    inputs: Vec<(&'e Expr, Use)>,
    shapes: Option<&'e Expr>,
    is_typed: bool,
}

/// The type of time that an expression of 3.1 is sure to have. All else is taken for a number.
fn kind_of(expr: &Expr) -> T {
    let timely =
        |kind: T| Some(kind.comparable()).filter(|kind| matches!(kind, T::Date | T::DateTime | T::DayTimeDuration));
    let kind = match expr {
        Expr::Constant(constant) => timely(constant.kind()),
        Expr::Form(Form::Cast(target), _) => timely(target.kind),
        Expr::Form(Form::Call(B::CurrentDate, _), _) => Some(T::Date),
        Expr::Form(Form::Call(B::CurrentDateTime, _), _) => Some(T::DateTime),
        Expr::Form(Form::Call(B::Min | B::Max, _), items) if let [Expr::Form(Form::Sequence, items)] = &items[..] => {
            items.first().map(kind_of).filter(|&kind| items.iter().all(|item| kind_of(item) == kind))
        }
        Expr::Form(Form::Arithmetic(operators), parts) => (operators.iter().zip(&parts[1..]))
            .try_fold(kind_of(&parts[0]), |left, (&operator, right)| result_of(left, operator, kind_of(right))),
        _ => None,
    };
    kind.unwrap_or(T::Double)
}

/// `None` for arithmetic that no formula does.
fn result_of(left: T, operator: Arithmetic, right: T) -> Option<T> {
    use Arithmetic::{Add, Divide, Multiply, Subtract};
    match (left, operator, right) {
        (T::Double, Add | Subtract | Multiply | Divide, T::Double) => Some(T::Double),
        (T::DayTimeDuration, Divide, T::DayTimeDuration) => Some(T::Double),
        (T::Date | T::DateTime | T::DayTimeDuration, Add | Subtract, T::DayTimeDuration) => Some(left),
        (T::Date | T::DateTime, Subtract, _) if left == right => Some(T::DayTimeDuration),
        _ => None,
    }
}

fn term_of(operator: Operator) -> Option<Term> {
    Some(match operator {
        Operator::Add => Term::Add,
        Operator::Subtract => Term::Subtract,
        Operator::Multiply => Term::Multiply,
        Operator::Divide => Term::Divide,
        Operator::Modulo | Operator::Compare(_) => return None,
    })
}

impl<'e> Lifting<'_, 'e> {
    /// Appends the terms of a part: its own operations if a parameter is among them, and else one input.
    fn lift(&mut self, expr: &'e Expr, usage: Use) {
        let (terms, parameters, inputs, shapes) =
            (self.terms.len(), self.parameters.len(), self.inputs.len(), self.shapes);
        if self.operations(expr, usage).is_none() || self.parameters.len() == parameters {
            self.terms.truncate(terms);
            self.parameters.truncate(parameters);
            self.inputs.truncate(inputs);
            self.shapes = shapes;
            let is_unknown = usage == Use::Truth(false) || (usage == Use::Number && expr.result() == Type::Boolean);
            self.terms.push(if is_unknown { Term::Unknown } else { Term::Input });
            self.inputs.extend((!is_unknown).then_some((expr, usage)));
        }
    }

    fn parameter(&mut self, number: f64) -> Option<()> {
        self.parameters.push(Some(number).filter(|number| number.is_finite())?);
        self.push(Term::Parameter)
    }

    fn push(&mut self, term: Term) -> Option<()> {
        self.terms.push(term);
        (self.terms.len() < MOST_TERMS).then_some(())
    }

    fn applied(&mut self, operands: &'e [Expr], usage: Use, term: Term) -> Option<()> {
        operands.iter().for_each(|operand| self.lift(operand, usage));
        self.push(term)
    }

    /// `term` between each operand and those before it.
    fn folded(&mut self, operands: &'e [Expr], usage: Use, term: Term) -> Option<()> {
        self.lift(operands.first()?, usage);
        operands[1..].chunks(1).try_for_each(|operand| self.applied(operand, usage, term))
    }

    /// A condition as exactly 1 or 0.
    fn truth(&mut self, condition: &'e [Expr], is_typed: bool) -> Option<()> {
        self.applied(condition, Use::Truth(is_typed), Term::Not)?;
        self.push(Term::Not)
    }

    fn operations(&mut self, expr: &'e Expr, usage: Use) -> Option<()> {
        let is_typed = matches!(usage, Use::Typed(..) | Use::Truth(true));
        // In 3.1 a boolean is no number, and what a number is as a condition is left to the evaluator.
        let is_boolean = expr.result() == Type::Boolean;
        match usage {
            Use::Typed(..) if is_boolean => return None,
            Use::Truth(true) if !is_boolean => return None,
            Use::Typed(kind, _) if kind != kind_of(expr) => return None,
            _ => {}
        }
        match expr {
            Expr::Number(number) => self.parameter(*number),
            Expr::Constant(constant) if constant.kind().is(T::Numeric) || kind_of(expr) != T::Double => {
                self.parameter(constant.rank_beside(kind_of(expr))?)
            }
            Expr::Or(parts) | Expr::And(parts) if parts.len() > 1 => {
                self.folded(parts, Use::Truth(is_typed), if let Expr::Or(_) = expr { Term::Or } else { Term::And })
            }
            Expr::Negate(part) => self.applied(std::slice::from_ref(part), Use::Number, Term::Negate),
            Expr::Chain(first, rest) if !is_boolean => {
                let is_square = matches!(&rest[0], (Operator::Multiply, second) if are_alike(first, second));
                self.lift(first, Use::Number);
                rest.iter().enumerate().try_for_each(|(at, (operator, part))| match at == 0 && is_square {
                    true => self.push(Term::Square),
                    false => self.applied(std::slice::from_ref(part), Use::Number, term_of(*operator)?),
                })
            }
            Expr::Chain(..) => {
                let (left, comparison, right) = expr.as_comparison()?;
                let types = [left.result(), right.result()];
                let is_numeric = |kind: &Type| {
                    matches!(kind, Type::Number | Type::String) || (*kind == Type::Nodes && !comparison.is_equality())
                };
                (types.contains(&Type::Number) && types.iter().all(is_numeric)).then_some(())?;
                self.lift(left, Use::Side(comparison));
                self.lift(right, Use::Side(comparison.flipped()));
                self.push(Term::Compare(comparison))
            }
            Expr::Call(function, arguments) => self.call(*function, arguments, is_typed),
            Expr::Form(form, parts) => self.form(form, parts, usage),
            _ => None,
        }
    }

    fn call(&mut self, function: Function, arguments: &'e [Expr], is_typed: bool) -> Option<()> {
        let coordinate = if is_typed { TYPED_NUMBER } else { Use::Number };
        match function {
            Function::Number => {
                self.lift(&arguments[0], Use::Number);
                Some(())
            }
            Function::Not => self.applied(arguments, Use::Truth(false), Term::Not),
            Function::Boolean => self.truth(arguments, false),
            Function::Floor => self.applied(arguments, Use::Number, Term::Floor),
            Function::Ceiling => self.applied(arguments, Use::Number, Term::Ceiling),
            Function::Round => self.applied(arguments, Use::Number, Term::Round),
            Function::GeoDistance => self.applied(arguments, coordinate, Term::Distance),
            Function::GeoCovers => match arguments[0].as_atomics() {
                Some(texts) => {
                    let shapes: Vec<_> = texts.iter().filter_map(|text| Shape::parse(&text.text())).collect();
                    self.own_shapes(&shapes, &arguments[1..], coordinate)
                }
                None => {
                    self.shapes.replace(&arguments[0]).is_none().then_some(())?;
                    self.applied(&arguments[1..], coordinate, Term::Covers)
                }
            },
            _ => None,
        }
    }

    /// Whether the document's point is in a subscriber's circle, or in the box around its polygon.
    fn own_shapes(&mut self, shapes: &[Shape], point: &'e [Expr], coordinate: Use) -> Option<()> {
        let groups = shapes.chunks(if shapes.len() > MOST_SHAPES { shapes.len() } else { 1 });
        for (at, group) in groups.enumerate() {
            if let [Shape::Circle { centre, kilometres }] = group {
                centre.iter().try_for_each(|&degrees| self.parameter(degrees))?;
                self.applied(point, coordinate, Term::Distance)?;
                self.parameter(*kilometres)?;
                self.push(Term::Compare(Comparison::LessOrEqual))?;
            } else {
                for (side, axis) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                    let ends = group.iter().map(|shape| shape.bounds()[side][axis]);
                    self.parameter(ends.reduce([f64::min, f64::max][side])?)?;
                    let comparison = [Comparison::LessOrEqual, Comparison::GreaterOrEqual][side];
                    self.applied(&point[axis..=axis], coordinate, Term::Compare(comparison))?;
                    self.terms.extend((side + axis > 0).then_some(Term::And));
                }
            }
            self.terms.extend((at > 0).then_some(Term::Or));
        }
        self.terms.push(Term::Unknown);
        self.push(Term::And)
    }

    fn form(&mut self, form: &'e Form, parts: &'e [Expr], usage: Use) -> Option<()> {
        match form {
            Form::Planned(Planned::Verdict(_)) if parts[0].result() == Type::Boolean => {
                self.is_typed = true;
                self.truth(parts, true)
            }
            &Form::Planned(Planned::Rank { beside, is_general }) => {
                self.is_typed = true;
                self.operations(
                    &parts[0],
                    Use::Typed(if beside == T::Decimal { T::Double } else { beside }, is_general),
                )
            }
            Form::General(comparison) | Form::Value(comparison) => {
                let kind = parts.iter().map(kind_of).find(|&kind| kind != T::Double).unwrap_or(T::Double);
                // Two values of the document would be compared as strings.
                let is_sure =
                    |side: &Expr| side.is_atomic() && side.result() == Type::Any || side.result() == Type::Number;
                parts.iter().any(is_sure).then_some(())?;
                self.applied(parts, Use::Typed(kind, matches!(form, Form::General(_))), Term::Compare(*comparison))
            }
            Form::Arithmetic(operators) => {
                let mut kind = kind_of(&parts[0]);
                self.lift(&parts[0], Use::Typed(kind, true));
                for (at, (&operator, part)) in operators.iter().zip(&parts[1..]).enumerate() {
                    kind = result_of(kind, operator, kind_of(part))?;
                    match at == 0 && operator == Arithmetic::Multiply && are_alike(&parts[0], part) {
                        true => self.push(Term::Square)?,
                        false => self.applied(
                            std::slice::from_ref(part),
                            Use::Typed(kind_of(part), true),
                            term_of(operator.on_doubles()?)?,
                        )?,
                    }
                    self.terms.extend((kind != T::Double).then_some(Term::Seconds { is_date: kind == T::Date }));
                }
                Some(())
            }
            Form::Sign { is_negated: true } => self.applied(parts, TYPED_NUMBER, Term::Negate),
            Form::If => {
                // A branch that is a node would be cast by whoever takes the result.
                let Use::Typed(kind, _) = usage else { return None };
                self.lift(&parts[0], Use::Truth(true));
                self.applied(&parts[1..], Use::Typed(kind, false), Term::If)
            }
            Form::Bind(Binder::Let, variable) => {
                let is_it = |part: &Expr| matches!(part, Expr::Variable(used) if used.id == variable.id);
                let is_movable = crate::xpath::inlining::is_used_only_in_focus(&parts[1], variable.id);
                (is_movable && parts[1].has_part(&is_it)).then_some(())?;
                let mut body = parts[1].clone();
                substitute(&mut body, variable.id, &parts[0]);
                (body.size() <= LARGEST_TEST).then_some(())?;
                self.operations(self.lowering.keep(body), usage)
            }
            Form::Call(builtin, _) => self.builtin(*builtin, parts),
            _ => None,
        }
    }

    fn builtin(&mut self, builtin: B, arguments: &'e [Expr]) -> Option<()> {
        let term = match (builtin, arguments) {
            (B::Not, _) => return self.applied(arguments, Use::Truth(true), Term::Not),
            (B::Boolean, _) => return self.truth(arguments, true),
            (B::Number, [Expr::Form(Form::General(_), _)]) => {
                return self.truth(arguments, true);
            }
            (B::Number, [number @ Expr::Form(Form::Arithmetic(_), _)]) => return self.operations(number, TYPED_NUMBER),
            (B::DaysFromDuration, _) => {
                return self.applied(arguments, Use::Typed(T::DayTimeDuration, false), Term::Days);
            }
            (B::Min | B::Max, [Expr::Form(Form::Sequence, items)]) => {
                let kind = items.first().map(kind_of).filter(|&kind| items.iter().all(|item| kind_of(item) == kind))?;
                return self.folded(
                    items,
                    Use::Typed(kind, true),
                    if builtin == B::Min { Term::Min } else { Term::Max },
                );
            }
            (B::Pow, [_, exponent]) => {
                (exponent.as_atomic()?.to_double()? == 2.0).then_some(())?;
                return self.applied(&arguments[..1], TYPED_NUMBER, Term::Square);
            }
            (B::Abs, _) => Term::Abs,
            (B::Floor, _) => Term::Floor,
            (B::Ceiling, _) => Term::Ceiling,
            (B::Round, [_]) => Term::Round,
            (B::Sqrt, _) => Term::Sqrt,
            (B::Exp, _) => Term::Exp,
            (B::Log, _) => Term::Log,
            (B::Sin, _) => Term::Sin,
            (B::Cos, _) => Term::Cos,
            (B::Asin, _) => Term::Asin,
            (B::Acos, _) => Term::Acos,
            (B::Atan, _) => Term::Atan,
            (B::Atan2, _) => Term::Atan2,
            _ => return None,
        };
        self.applied(arguments, TYPED_NUMBER, term)
    }

    fn wanted(&self, (expr, usage): (&'e Expr, Use)) -> Wanted<'e> {
        let planned = |planned| {
            Wanted::Number(Terms::of(self.lowering.keep(Expr::Form(Form::Planned(planned), vec![expr.clone()]))))
        };
        match usage {
            Use::Side(comparison) if expr.is_nodes() => {
                Wanted::Extreme(expr, if comparison.is_less() { Aggregate::Least } else { Aggregate::Greatest })
            }
            Use::Number | Use::Side(_) => Wanted::Number(Terms::of(expr)),
            Use::Typed(beside, is_general) => planned(Planned::Rank { beside, is_general }),
            Use::Truth(_) => planned(Planned::Verdict(Truth::Effective)),
        }
    }
}

fn are_alike(left: &Expr, right: &Expr) -> bool {
    format!("{left:#}") == format!("{right:#}")
}

/// Floats round so much sooner than doubles that no slack would do.
fn is_float(part: &Expr) -> bool {
    match part {
        Expr::Constant(constant) => constant.kind() == T::Float,
        _ => matches!(part, Expr::Form(Form::Cast(target), _) if target.kind == T::Float),
    }
}

impl<'e> Lowering<'e> {
    /// An instance that holds wherever the test's truth is `wanted`. `None` if no constant is left in its arithmetic.
    pub fn instance(&mut self, test: &'e Expr, wanted: bool) -> Option<Condition<'e>> {
        if wanted && let Some(instance) = self.instance_of_a_part(test) {
            return Some(instance);
        }
        if test.size() > LARGEST_TEST || test.has_part(&is_float) {
            return None;
        }
        let (terms, parameters, inputs) = Default::default();
        let mut lifting = Lifting { lowering: self, terms, parameters, inputs, shapes: None, is_typed: false };
        lifting.lift(test, Use::Truth(false));
        let is_only_a_bound = matches!(lifting.terms[..], [_] | [_, _, Term::Compare(_)]);
        if is_only_a_bound {
            return None;
        }
        let is_hazard = lifting.parameters.last() == Some(&Planned::UNDECIDED) && lifting.is_typed;
        if is_hazard && !wanted {
            return None;
        }
        let mut wanted_inputs: Vec<_> = lifting.inputs.iter().map(|&input| lifting.wanted(input)).collect();
        let Lifting { mut terms, parameters, shapes, is_typed, .. } = lifting;
        wanted_inputs.extend(shapes.map(|shapes| match shapes.is_nodes() || is_typed {
            true => Wanted::Text(self.keep(Expr::Form(Form::Planned(Planned::Strings), vec![shapes.clone()]))),
            false => Wanted::Text(shapes),
        }));
        // The last comparison of a verdict asks only what it is.
        let is_verdict = matches!(test.as_comparison(), Some((Expr::Form(Form::Planned(Planned::Verdict(_)), _), ..)));
        let narrows = |term: &Term| {
            use Term::*;
            matches!(term, Square | Abs | Min | Max | Sin | Cos | Distance | Covers | And | Compare(Comparison::Equal))
        };
        let breadth = match terms[..terms.len() - usize::from(is_verdict)].iter().any(narrows) {
            _ if is_hazard => Breadth::Hazard,
            true => Breadth::Narrow,
            false => Breadth::Wide,
        };
        terms.extend((!wanted).then_some(Term::Not));
        self.with_inputs(&wanted_inputs, |mut numbers| {
            let text = numbers.pop_if(|_| shapes.is_some());
            let constants = Constants { numbers: parameters, ..Constants::default() };
            let template = Template::Formula { terms, is_typed };
            Condition::Instance(Rc::new(Instance { template, breadth, numbers, text, constants }))
        })
    }

    /// For `contains('constant', part)` and its kin.
    fn instance_of_a_part(&mut self, test: &'e Expr) -> Option<Condition<'e>> {
        let Expr::Call(function @ (Function::Contains | Function::StartsWith | Function::EndsWith), arguments) = test
        else {
            return None;
        };
        let [Expr::Literal(whole), part] = &arguments[..] else { return None };
        // A list such as `contains(' a b c ', concat(' ', x, ' '))` can only be cut at its separators.
        let opening = match part {
            Expr::Call(Function::Concat, pieces) if let Expr::Literal(separator) = &pieces[0] => separator.clone(),
            _ => Box::default(),
        };
        let template = Template::Part { opening, is_start: *function == Function::StartsWith };
        let constants = Constants { text: whole.clone(), ..Constants::default() };
        self.with_inputs(&[Wanted::Text(part)], |mut inputs| {
            let (breadth, numbers, text) = (Breadth::Narrow, Vec::new(), inputs.pop());
            Condition::Instance(Rc::new(Instance { template, breadth, numbers, text, constants }))
        })
    }
}
