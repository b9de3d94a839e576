//! Lowering comparisons and string functions to tests against literals.

use super::computed::{Terms, Wanted};
use super::condition::{Check, Condition, Hop, Property, Test};
use super::derived::Aggregate;
use super::inputs::ends_in_last;
use super::lower::{Context, Lowering, position_test};
use super::numbers::constant_number;
use crate::words::{Query, Term};
use crate::xpath::form::Form;
use crate::xpath::strings::Transform;
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Path, Start, Step, Type, parse_number};

impl<'e> Lowering<'e> {
    /// `boolean(expr)` for what is neither a node-set nor a boolean operator.
    pub fn value_test(&mut self, expr: &'e Expr, context: Context) -> Condition<'e> {
        if let Some((left, comparison, right)) = expr.as_comparison() {
            return match (position_test(expr), is_constant(left)) {
                (Some((comparison, number)), _) if context.has_position => {
                    self.position(Condition::ALWAYS, comparison, number, context)
                }
                (_, true) => self.comparison(expr, right, comparison.flipped(), left, context),
                (_, false) => self.comparison(expr, left, comparison, right, context),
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
                        return self.whole(
                            expr,
                            &format!("{}() with no literal to look for", function.name()),
                            context,
                        );
                    }
                };
                self.string_test(&arguments[0], check, context)
            }
            Expr::Call(Function::Words, arguments)
                if let [text, Expr::Literal(query)] = &arguments[..]
                    && let Ok(query) = Query::parse(query) =>
            {
                self.words_test(text, query, context)
            }
            Expr::Call(Function::Count | Function::StringLength, _) => {
                self.amount(expr, Comparison::NotEqual, 0.0, context)
            }
            _ if expr.result() == Type::String => self.string_test(expr, Check::Differs(""), context),
            _ => self.whole(expr, &described(expr), context),
        }
    }

    /// Each term is a test of its own, which any one of the nodes may pass.
    fn words_test(&mut self, text: &'e Expr, query: Query, context: Context) -> Condition<'e> {
        let term = match query {
            Query::All(parts) => return Condition::all(parts.into_iter().map(|it| self.words_test(text, it, context))),
            Query::Any(parts) => return Condition::any(parts.into_iter().map(|it| self.words_test(text, it, context))),
            Query::Not(inner) => return self.words_test(text, *inner, context.negated()).negated(),
            Query::Term(term) => self.keep(Expr::Literal(term.into())),
        };
        let Expr::Literal(term) = term else { unreachable!("it is kept as it was given") };
        let check = Check::Words(Term(term));
        match text.result() {
            Type::Nodes => self.some(text, Condition::Has(Property::Value, Test::plain(check)), context),
            _ => (self.computed(Wanted::Text(text), check))
                .unwrap_or_else(|| self.guess(&described(text), context, Condition::ALWAYS)),
        }
    }

    /// A test with no constant to lift is a derived value as a whole.
    fn whole(&mut self, test: &'e Expr, obstacle: &str, context: Context) -> Condition<'e> {
        let computed = self.computed(Wanted::Truth(test), Check::IS_TRUE);
        computed.unwrap_or_else(|| self.guess(obstacle, context, Condition::ALWAYS))
    }

    /// `test` compares `subject` with `other`, which is the constant if either is one.
    fn comparison(
        &mut self,
        test: &'e Expr,
        subject: &'e Expr,
        comparison: Comparison,
        other: &'e Expr,
        context: Context,
    ) -> Condition<'e> {
        let wants_equal = comparison == Comparison::Equal;
        let check = match (other, subject.result(), constant_number(other)) {
            (Expr::Call(function @ (Function::True | Function::False), _), ..) if comparison.is_equality() => {
                return match wants_equal == (*function == Function::True) {
                    true => self.truth(subject, context),
                    false => self.truth(subject, context.negated()).negated(),
                };
            }
            (_, Type::Boolean, _) => return self.whole(test, "a comparison of booleans", context),
            (Expr::List(list), ..) => Check::Among(list),
            (Expr::Literal(text), Type::Nodes | Type::String, _) if wants_equal => Check::Equals(text),
            (Expr::Literal(text), Type::Nodes | Type::String, _) if comparison.is_equality() => Check::Differs(text),
            (Expr::Literal(text), ..) if !parse_number(text).is_nan() => Check::Number(comparison, parse_number(text)),
            (.., Some(number)) => Check::Number(comparison, number),
            _ => return self.two_sided(test, subject, comparison, other, context),
        };
        match (subject.result(), check) {
            // Where no node differs, there is none or one is equal. Saying so gives the clause something to wait for.
            (Type::Nodes, Check::Differs(text)) if !context.is_positive && is_plain_path(subject) => {
                let [equals, differs] = [Check::Equals(text), check]
                    .map(|check| self.some(subject, Condition::Has(Property::Value, Test::plain(check)), context));
                let exists = self.some(subject, Condition::ALWAYS, context);
                Condition::any([Condition::all([exists, equals.negated()]), differs])
            }
            (Type::Number, Check::Among(_)) => {
                let computed = self.computed(Wanted::Number(Terms::of(subject)), check);
                computed.unwrap_or_else(|| self.guess(&described(subject), context, Condition::ALWAYS))
            }
            (Type::Nodes, _) => self
                .last_value_test(subject, check)
                .unwrap_or_else(|| self.some(subject, Condition::Has(Property::Value, Test::plain(check)), context)),
            (Type::Number, Check::Number(comparison, bound)) => {
                self.number_test(Terms::of(subject), comparison, bound, context)
            }
            _ => self.string_test(subject, check, context),
        }
    }

    /// A comparison of which neither side is a constant.
    fn two_sided(
        &mut self,
        test: &'e Expr,
        left: &'e Expr,
        comparison: Comparison,
        right: &'e Expr,
        context: Context,
    ) -> Condition<'e> {
        let mut margin = |comparison: Comparison| {
            self.margin_test(left, comparison, right).or_else(|| self.margin_test(right, comparison.flipped(), left))
        };
        let implied = match comparison {
            Comparison::NotEqual => Vec::new(),
            Comparison::Equal => {
                [Comparison::LessOrEqual, Comparison::GreaterOrEqual].into_iter().filter_map(margin).collect()
            }
            _ => match margin(comparison) {
                Some(exact) => return exact,
                None => Vec::new(),
            },
        };
        if let Some(whole) = self.computed(Wanted::Truth(test), Check::IS_TRUE) {
            return Condition::all(implied.into_iter().chain([whole]));
        }
        let needs_nodes = right.result() != Type::Boolean;
        let sides = [left, right].into_iter().filter(|side| needs_nodes && side.result() == Type::Nodes);
        let implied = Condition::all(sides.map(|side| self.some(side, Condition::ALWAYS, context)));
        self.guess("a comparison with no literal on either side", context, implied)
    }

    /// Some node on a path with `[last()]` passes, if a tally can tell that.
    fn last_value_test(&mut self, nodes: &'e Expr, check: Check<'e>) -> Option<Condition<'e>> {
        let Expr::Path(Path { steps, .. }) = nodes else { return None };
        if !steps.iter().any(ends_in_last) {
            return None;
        }
        let wanted = match check {
            Check::Number(comparison, _) if comparison.is_less() => Wanted::Extreme(nodes, Aggregate::Least),
            Check::Number(comparison, _) if !comparison.is_equality() => Wanted::Extreme(nodes, Aggregate::Greatest),
            _ if check.passes("") || !steps.iter().all(|step| ends_in_last(step) || is_single(step)) => {
                return None;
            }
            _ => Wanted::Text(nodes),
        };
        self.computed(wanted, check)
    }

    /// `string(subject)` passes the check.
    pub fn string_test(&mut self, subject: &'e Expr, check: Check<'e>, context: Context) -> Condition<'e> {
        let (nodes, property, view) = viewed(subject);
        if nodes.result() != Type::Nodes {
            let computed = self.computed(Wanted::Text(subject), check);
            return computed.unwrap_or_else(|| self.guess(&described(nodes), context, Condition::ALWAYS));
        }
        let test = Test { view, check };
        let passes_empty = test.passes_empty();
        let by_probes = |lowering: &mut Lowering<'e>| {
            let absent = match passes_empty {
                true => lowering.some(nodes, Condition::ALWAYS, context.negated()).negated(),
                false => Condition::NEVER,
            };
            Condition::any([lowering.first(nodes, property, test.clone(), context), absent])
        };
        // A pattern runs only once its context has closed, so it needs the value to be kept until then.
        let is_pattern = matches!(check, Check::Matches(_));
        let exact = if is_pattern { None } else { self.exactly(|lowering| Some(by_probes(lowering))) };
        exact.or_else(|| self.computed(Wanted::Text(subject), check)).unwrap_or_else(|| {
            if is_pattern {
                // This guard tests no value, since a probe has no place for a pattern.
                let implied =
                    if passes_empty { Condition::ALWAYS } else { self.some(nodes, Condition::ALWAYS, context) };
                return self.guess("a pattern on such a path", context, implied);
            }
            by_probes(self)
        })
    }

    /// There is a node in `nodes`, and the first one passes.
    fn first(&mut self, nodes: &'e Expr, property: Property, test: Test<'e>, context: Context) -> Condition<'e> {
        if let Expr::Path(path @ Path { start: Start::Root | Start::Context, .. }) = nodes {
            let is_absolute = matches!(path.start, Start::Root);
            let single = path.steps.iter().take_while(|step| is_single(step)).count();
            let (single, rest) = path.steps.split_at(single);
            let first = match (rest, plain_hops(rest)) {
                ([], _) => Some(Condition::Has(property, test.clone())),
                (_, Some(hops)) if property == Property::Value => Some(Condition::First(hops, test.clone())),
                ([step], _) => self.first_child(step, Condition::Has(property, test.clone()), context),
                _ => None,
            };
            if let Some(first) = first {
                let condition = self.steps(single, first, context);
                return if is_absolute { self.on_root(condition, context) } else { condition };
            }
        }
        let implied = self.some(nodes, Condition::Has(property, test), context);
        self.guess("the first of several nodes on a path with predicates or alternatives", context, implied)
    }

    /// `step[1][then]`, for a step to children.
    fn first_child(&mut self, step: &'e Step, then: Condition<'e>, context: Context) -> Option<Condition<'e>> {
        let hop = Hop::of(step).filter(|hop| !hop.descends)?;
        let among = self.exactly(|lowering| Some(lowering.predicates(&step.predicates, true, context)))?;
        let first = self.position(among, Comparison::Equal, 1.0, context);
        Some(self.hop(hop, Condition::all([first, then]), context))
    }
}

/// What is left of a string once the calls that take a name or transform it are peeled off, and those.
pub(crate) fn viewed(subject: &Expr) -> (&Expr, Property, Vec<Transform>) {
    let mut view = Vec::new();
    let mut property = Property::Value;
    let mut nodes = subject;
    while let Expr::Call(function, arguments) = nodes {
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
        nodes = &arguments[0];
    }
    (nodes, property, view)
}

fn is_plain_path(expr: &Expr) -> bool {
    matches!(expr, Expr::Path(Path { start: Start::Context, steps }) if !steps.is_empty() && plain_hops(steps).is_some())
}

fn is_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(_) | Expr::Call(Function::True | Function::False, _))
        || constant_number(expr).is_some()
}

/// Whether the step leads from one node to at most one. A step from the document node need not: in JSON it has any number of children.
pub(super) fn is_single(step: &Step) -> bool {
    match &step.to {
        Move::Axis(Axis::Itself | Axis::Parent, _) => true,
        Move::Axis(Axis::Attribute, NodeTest::Name(test)) => test.local.is_some() && test.namespace.is_some(),
        _ => step.predicates.iter().any(|predicate| matches!(predicate, Expr::Number(_))),
    }
}

pub(super) fn plain_hops(steps: &[Step]) -> Option<Vec<Hop<'_>>> {
    let mut hops = Vec::new();
    let mut descends = false;
    for step in steps {
        if !step.is_double_slash() {
            let hop = Hop::of(step).filter(|_| step.predicates.is_empty())?;
            hops.push(Hop { descends: hop.descends || descends, ..hop });
        }
        descends = step.is_double_slash();
    }
    (!descends).then_some(hops)
}

pub(super) fn described(expr: &Expr) -> String {
    match expr {
        Expr::Call(function, _) => format!("{}()", function.name()),
        Expr::Form(Form::Planned(_), parts) => format!("{:.200}", parts[0].to_string()),
        Expr::Literal(_) | Expr::Number(_) => "a test on constants alone".into(),
        _ if expr.result() == Type::Number => "arithmetic".into(),
        _ => "a boolean used as a value".into(),
    }
}
