//! XPath 1.0's functions.

use super::document::{Kind, Node};
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::xpath::atomic::Atomic;
use crate::xpath::geo::{Point, Shape, distance};
use crate::xpath::strings::{Transform, substring, words};
use crate::xpath::{Dialect, Expr, Function, Pattern, parse_number, round};
use memchr::memmem;
use std::borrow::Cow;
use std::rc::Rc;

/// What compiling a pattern that comes from the document counts as.
pub(super) const STEPS_PER_PATTERN: u64 = 20_000;

/// A part of `text`, which stays borrowed if `text` is.
fn part_of<'t>(text: &Cow<'t, str>, part: impl Fn(&str) -> &str) -> Cow<'t, str> {
    match text {
        Cow::Borrowed(text) => Cow::Borrowed(part(text)),
        Cow::Owned(text) => Cow::Owned(part(text).to_owned()),
    }
}

impl<'t> Evaluator<'t> {
    /// The parser has checked the number of arguments, and filled in the default ones.
    pub(super) fn call(&mut self, function: Function, arguments: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        use Function as F;
        Ok(match function {
            F::Last => Value::Number(context.size as f64),
            F::Position => Value::Number(context.position as f64),
            F::True | F::False => Value::Boolean(function == F::True),
            F::Boolean | F::Exists => Value::Boolean(self.truth(&arguments[0], context)?),
            F::Not | F::Empty => Value::Boolean(!self.truth(&arguments[0], context)?),
            F::Count if let Some(count) = self.count_by_roster(&arguments[0], context)? => Value::Number(count as f64),
            F::Sum if let Some(sum) = self.running_total(&arguments[0], context, false)? => Value::Number(sum),
            F::Words => Value::Boolean(self.words(arguments, context)?),
            F::GeoDistance => {
                Value::Number(distance(self.point(arguments, context)?, self.point(&arguments[2..], context)?))
            }
            F::GeoCovers => {
                let shapes = self.value(&arguments[0], context).and_then(|shapes| self.atomized(shapes))?;
                let point = self.point(&arguments[1..], context)?;
                let covers = |text: Atomic<'_>| Shape::parse(&text.text()).is_some_and(|shape| shape.covers(point));
                Value::Boolean(shapes.atomics().any(covers))
            }
            F::Count => Value::Number(self.nodes(&arguments[0], context)?.len() as f64),
            F::Sum => {
                let (nodes, mut sum) = (self.nodes(&arguments[0], context)?, 0.0);
                self.any_string(&nodes, |value| {
                    sum += parse_number(value);
                    false
                })?;
                Value::Number(sum)
            }
            F::Number => Value::Number(self.number(&arguments[0], context)?),
            F::Floor => Value::Number(self.number(&arguments[0], context)?.floor()),
            F::Ceiling => Value::Number(self.number(&arguments[0], context)?.ceil()),
            F::Round => Value::Number(round(self.number(&arguments[0], context)?)),
            F::Id => Value::Nodes(Rc::new(self.elements_by_id(&arguments[0], context)?)),
            F::LocalName | F::NamespaceUri | F::Name => {
                let name = self.tree.name(self.nodes(&arguments[0], context)?.first().copied().unwrap_or(Node::ROOT));
                Value::String(Cow::Borrowed(match function {
                    F::LocalName => name.local,
                    F::NamespaceUri => name.namespace,
                    _ => name.qualified,
                }))
            }
            F::Substring => {
                let (text, start) = (self.string(&arguments[0], context)?, self.number(&arguments[1], context)?);
                let length = arguments.get(2).map(|length| self.number(length, context)).transpose()?;
                Value::String(part_of(&text, |text| substring(text, start, length)))
            }
            F::Concat => {
                let mut joined = String::new();
                for argument in arguments {
                    joined.push_str(&self.string(argument, context)?);
                    if joined.len() > self.limits.max_value_size {
                        return Err(EvaluationError::limit(
                            "the length of concat()'s result",
                            self.limits.max_value_size,
                            "max-value-size",
                        ));
                    }
                }
                Value::String(joined.into())
            }
            _ => {
                let mut strings: [Cow<'t, str>; 3] = Default::default();
                for (string, argument) in strings.iter_mut().zip(arguments) {
                    *string = self.string(argument, context)?;
                }
                self.call_on_strings(function, strings, context)?
            }
        })
    }

    fn point(&mut self, coordinates: &'t [Expr], context: Context) -> Evaluated<Point> {
        let mut coordinate = |at: usize| match self.value(&coordinates[at], context)? {
            // In 3.1 it has been through `number`, or has been folded from that.
            Value::Item(Item::Atomic(number)) => Ok(number.to_double().unwrap_or(f64::NAN)),
            other => self.number_of(other),
        };
        Ok([coordinate(0)?, coordinate(1)?])
    }

    fn call_on_strings(
        &mut self,
        function: Function,
        strings: [Cow<'t, str>; 3],
        context: Context,
    ) -> Evaluated<Value<'t>> {
        use Function as F;
        let [text, second, third] = strings;
        let found = || memmem::find(text.as_bytes(), second.as_bytes());
        let transformed = |transform: Transform| Value::String(transform.applied(&text).into());
        Ok(match function {
            F::StartsWith => Value::Boolean(text.starts_with(&*second)),
            F::EndsWith => Value::Boolean(text.ends_with(&*second)),
            F::Contains => Value::Boolean(found().is_some()),
            F::Matches => {
                self.spend(STEPS_PER_PATTERN)?;
                Value::Boolean(Pattern::new(&second, &third, Dialect::Lenient, self.limits)?.is_match(&text))
            }
            F::SubstringBefore => Value::String(part_of(&text, |text| &text[..found().unwrap_or(0)])),
            F::SubstringAfter => {
                Value::String(part_of(&text, |text| found().map_or("", |at| &text[at + second.len()..])))
            }
            F::StringLength => Value::Number(text.chars().count() as f64),
            F::NormalizeSpace => transformed(Transform::NormalizeSpace),
            F::LowerCase => transformed(Transform::LowerCase),
            F::UpperCase => transformed(Transform::UpperCase),
            F::Translate => transformed(Transform::translate(&second, &third)),
            F::Lang => Value::Boolean(self.has_language(context.node, &text)?),
            _ => Value::String(text),
        })
    }

    pub(super) fn has_language(&mut self, node: Node, wanted: &str) -> Evaluated<bool> {
        let (tree, mut work) = (self.tree, 0);
        let found = (tree.upwards(node).flat_map(|holder| tree.furniture(holder.index).chain([holder.index])))
            .inspect(|_| work += 1)
            .map(Node::at)
            .find(|&node| tree.kind(node) == Kind::Attribute && tree.name(node).qualified == "xml:lang");
        self.spend(work)?;
        let parts = found.and_then(|attribute| tree.string_value(attribute).split_at_checked(wanted.len()));
        Ok(parts.is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(wanted) && (rest.is_empty() || rest.starts_with('-'))
        }))
    }

    fn elements_by_id(&mut self, argument: &'t Expr, context: Context) -> Evaluated<Vec<Node>> {
        let (tree, mut found) = (self.tree, hashbrown::HashSet::new());
        let mut look_up = |text: &str| {
            found.extend(words(text).filter_map(|id| tree.ids.get(id)).map(|&index| Node::at(index)));
            false
        };
        match self.value(argument, context)? {
            Value::Nodes(nodes) => self.any_string(&nodes, look_up)?,
            other => look_up(&self.string_of(other)?),
        };
        self.in_order(found.into_iter().collect())
    }
}
