//! Lowering comparisons and string functions to tests against literals.

use super::condition::{Check, Condition, Hop, Property, Relative, Test};
use super::lower::{Context, Lowering, position_test};
use crate::xpath::strings::Transform;
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Path, Start, Step, Type, parse_number};

impl<'e> Lowering {
    /// `boolean(expr)` for what is neither a node-set nor a boolean operator.
    pub fn value_test(&mut self, expr: &'e Expr, context: Context) -> Condition<'e> {
        if let Some((left, comparison, right)) = expr.as_comparison() {
            return match (position_test(expr), is_constant(left)) {
                (Some((comparison, number)), _) if context.has_position => {
                    self.position(Condition::ALWAYS, comparison, number, context)
                }
                (_, true) => self.comparison(right, comparison.flipped(), left, context),
                (_, false) => self.comparison(left, comparison, right, context),
            };
        }
        match expr {
            Expr::Matches(subject, pattern) => self.string_test(subject, Check::Matches(pattern), context),
            Expr::Call(function @ (Function::Contains | Function::StartsWith | Function::EndsWith), arguments) => {
                let check = match (function, &arguments[1]) {
                    (_, Expr::Literal(text)) if text.is_empty() => return Condition::ALWAYS,
                    (Function::Contains, Expr::Literal(text)) => Check::Contains(text),
                    (Function::StartsWith, Expr::Literal(text)) => Check::StartsWith(text),
                    (_, Expr::Literal(text)) => Check::EndsWith(text),
                    _ => {
                        return self.guess(
                            &format!("{}() with no literal to look for", function.name()),
                            context,
                            Condition::ALWAYS,
                        );
                    }
                };
                self.string_test(&arguments[0], check, context)
            }
            Expr::Call(Function::Count | Function::StringLength, _) => {
                self.amount(expr, Comparison::NotEqual, 0.0, context)
            }
            _ if expr.result() == Type::String => self.string_test(expr, Check::Differs(""), context),
            _ => self.guess(&described(expr), context, Condition::ALWAYS),
        }
    }

    fn comparison(
        &mut self,
        subject: &'e Expr,
        comparison: Comparison,
        other: &'e Expr,
        context: Context,
    ) -> Condition<'e> {
        let wants_equal = comparison == Comparison::Equal;
        let check = match (other, subject.result()) {
            (Expr::Call(function @ (Function::True | Function::False), _), _) if comparison.is_equality() => {
                return match wants_equal == (*function == Function::True) {
                    true => self.truth(subject, context),
                    false => self.truth(subject, context.negated()).negated(),
                };
            }
            (_, Type::Boolean) => return self.guess("a comparison of booleans", context, Condition::ALWAYS),
            (Expr::Literal(text), Type::Nodes | Type::String) if wants_equal => Check::Equals(text),
            (Expr::Literal(text), Type::Nodes | Type::String) if comparison.is_equality() => Check::Differs(text),
            (Expr::Literal(text), _) if !parse_number(text).is_nan() => Check::Number(comparison, parse_number(text)),
            (Expr::Number(number), _) => Check::Number(comparison, *number),
            _ => {
                let needs_nodes = other.result() != Type::Boolean;
                let sides = [subject, other].into_iter().filter(|side| needs_nodes && side.result() == Type::Nodes);
                let implied = Condition::all(sides.map(|side| self.some(side, Condition::ALWAYS, context)));
                return self.guess("a comparison with no literal on either side", context, implied);
            }
        };
        match (subject, subject.result(), check) {
            (_, Type::Nodes, _) => self.some(subject, Condition::Has(Property::Value, Test::plain(check)), context),
            (_, Type::String, _) => self.string_test(subject, check, context),
            (Expr::Call(Function::Number, arguments), ..) => match arguments[0].result() {
                Type::Nodes | Type::String => self.string_test(&arguments[0], check, context),
                _ => self.guess("arithmetic", context, Condition::ALWAYS),
            },
            (_, _, Check::Number(comparison, bound)) => self.amount(subject, comparison, bound, context),
            _ => self.guess(&described(subject), context, Condition::ALWAYS),
        }
    }

    /// `count`, `sum` and `string-length` are 0 for nothing, and often that is all that is asked.
    fn amount(&mut self, subject: &'e Expr, comparison: Comparison, bound: f64, context: Context) -> Condition<'e> {
        let Expr::Call(function @ (Function::Count | Function::Sum | Function::StringLength), arguments) = subject
        else {
            return self.guess(&described(subject), context, Condition::ALWAYS);
        };
        let mut is_something = |context| match function {
            Function::StringLength => self.string_test(&arguments[0], Check::Differs(""), context),
            _ => self.some(&arguments[0], Condition::ALWAYS, context),
        };
        let (for_none, for_one) = (comparison.holds(0.0, bound), comparison.holds(1.0, bound));
        let is_same_for_more =
            for_one == comparison.holds(f64::MAX, bound) && (bound < 1.0 || !comparison.is_equality());
        match (is_same_for_more && *function != Function::Sum, for_none, for_one) {
            (true, false, true) => is_something(context),
            (true, true, false) => is_something(context.negated()).negated(),
            (true, ..) => Condition::Constant(for_none),
            (false, ..) => {
                let implied = if for_none { Condition::ALWAYS } else { is_something(context) };
                self.guess(&described(subject), context, implied)
            }
        }
    }

    /// `string(subject)` passes the check.
    fn string_test(&mut self, mut subject: &'e Expr, check: Check<'e>, context: Context) -> Condition<'e> {
        let (mut view, mut property) = (Vec::new(), Property::Value);
        while let Expr::Call(function, arguments) = subject {
            match (function, &arguments[..]) {
                (Function::String, _) => {}
                (Function::NormalizeSpace, _) => view.insert(0, Transform::NormalizeSpace),
                (Function::LowerCase, _) => view.insert(0, Transform::LowerCase),
                (Function::UpperCase, _) => view.insert(0, Transform::UpperCase),
                (Function::Translate, [_, Expr::Literal(from), Expr::Literal(to)]) => {
                    view.insert(0, Transform::translate(from, to))
                }
                (Function::LocalName, _) => property = Property::LocalName,
                (Function::NamespaceUri, _) => property = Property::Namespace,
                (Function::Name, _) => property = Property::QualifiedName,
                _ => break,
            }
            subject = &arguments[0];
        }
        if subject.result() != Type::Nodes {
            return self.guess(&described(subject), context, Condition::ALWAYS);
        }
        let test = Test { view, check };
        let absent = match test.passes_empty() {
            true => self.some(subject, Condition::ALWAYS, context.negated()).negated(),
            false => Condition::NEVER,
        };
        Condition::any([self.first(subject, property, test, context), absent])
    }

    /// There is a node in `nodes`, and the first one passes.
    fn first(&mut self, nodes: &'e Expr, property: Property, test: Test<'e>, context: Context) -> Condition<'e> {
        if let Expr::Path(path @ Path { start: Start::Root | Start::Context, .. }) = nodes {
            let is_absolute = matches!(path.start, Start::Root);
            let single =
                path.steps.iter().enumerate().take_while(|(at, step)| is_single(step, is_absolute && *at == 0)).count();
            let (single, rest) = path.steps.split_at(single);
            let first = match (rest, plain_hops(rest)) {
                ([], _) => Some(Condition::Has(property, test.clone())),
                (_, Some(hops)) if property == Property::Value => Some(Condition::First(hops, test.clone())),
                ([step], _) => self.first_child(step, Condition::Has(property, test.clone()), context),
                _ => None,
            };
            if let Some(first) = first {
                let condition = self.steps(single, first, context);
                return if is_absolute { Condition::above(Relative::Document, condition) } else { condition };
            }
        }
        let implied = self.some(nodes, Condition::Has(property, test), context);
        self.guess("the first of several nodes on a path with predicates or alternatives", context, implied)
    }

    /// `step[1][then]`, for a step to children.
    fn first_child(&mut self, step: &'e Step, then: Condition<'e>, context: Context) -> Option<Condition<'e>> {
        let hop = Hop::of(step).filter(|hop| !hop.descends)?;
        let guesses = self.guesses();
        let among = self.predicates(&step.predicates, true, context);
        let first = if self.guesses() == guesses {
            self.position(among, Comparison::Equal, 1.0, context)
        } else {
            return None;
        };
        Some(self.hop(hop, Condition::all([first, then]), context))
    }
}

fn is_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(_) | Expr::Number(_) | Expr::Call(Function::True | Function::False, _))
}

/// Whether the step leads from one node to at most one.
fn is_single(step: &Step, is_from_document: bool) -> bool {
    match &step.to {
        Move::Axis(Axis::Itself | Axis::Parent, _) => true,
        Move::Axis(Axis::Attribute, NodeTest::Name(test)) => test.local.is_some() && test.namespace.is_some(),
        Move::Axis(Axis::Child, NodeTest::Name(_)) if is_from_document => true,
        _ => step.predicates.iter().any(|predicate| matches!(predicate, Expr::Number(_))),
    }
}

fn plain_hops(steps: &[Step]) -> Option<Vec<Hop<'_>>> {
    let (mut hops, mut descends) = (Vec::new(), false);
    for step in steps {
        if !step.is_double_slash() {
            let hop = Hop::of(step).filter(|_| step.predicates.is_empty())?;
            hops.push(Hop { descends: hop.descends || descends, ..hop });
        }
        descends = step.is_double_slash();
    }
    (!descends).then_some(hops)
}

fn described(expr: &Expr) -> String {
    match expr {
        Expr::Call(function, _) => format!("{}()", function.name()),
        Expr::Literal(_) | Expr::Number(_) => "a test on constants alone".into(),
        _ if expr.result() == Type::Number => "arithmetic".into(),
        _ => "a boolean used as a value".into(),
    }
}
