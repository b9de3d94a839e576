//! XPath 3.1's functions, a file for each family. Their arguments come converted and checked.

mod collections;
mod dates;
mod ietf_date;
mod nodes;
mod numbers;
mod patterns;
mod pictures;
mod sequences;
mod strings;

pub(super) use collections::index_in;

use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::xpath::atomic::{Atomic, Text};
use crate::xpath::library::{Builtin, Family};
use crate::xpath::{Expr, Pattern};

/// A call's arguments. One that was left out reads as the empty sequence.
struct Arguments<'t>(Vec<Value<'t>>);

impl<'t> Arguments<'t> {
    fn has(&self, at: usize) -> bool {
        at < self.0.len()
    }

    fn item(&self, at: usize) -> Option<Item<'t>> {
        self.0.get(at)?.first()
    }

    fn atomic(&self, at: usize) -> Option<Atomic<'t>> {
        self.0.get(at)?.atomics().next()
    }

    fn text(&self, at: usize) -> Text<'t> {
        self.atomic(at).map(|atomic| atomic.text()).unwrap_or_default()
    }

    fn double(&self, at: usize) -> Option<f64> {
        self.atomic(at)?.to_double()
    }

    /// An integer beyond the range of the result is the nearest within it.
    fn integer(&self, at: usize) -> i64 {
        self.atomic(at)
            .and_then(|atomic| atomic.to_integer())
            .map_or(0, |number| number.clamp(-i128::from(i64::MAX / 2), (i64::MAX / 2).into()) as i64)
    }
}

impl<'t> std::ops::Index<usize> for Arguments<'t> {
    type Output = Value<'t>;

    fn index(&self, at: usize) -> &Value<'t> {
        &self.0[at]
    }
}

impl<'t> Evaluator<'t> {
    pub(super) fn call_builtin(
        &mut self,
        builtin: Builtin,
        pattern: Option<&Pattern>,
        parts: &'t [Expr],
        context: Context,
    ) -> Evaluated<Value<'t>> {
        match builtin {
            Builtin::Position => return Ok(Value::count(context.position)),
            Builtin::Last => return Ok(Value::count(context.size)),
            Builtin::Count if let Some(count) = self.count_by_roster(&parts[0], context)? => {
                return Ok(Value::count(count));
            }
            Builtin::Sum
                if parts.len() == 1
                    && let Some(sum) = self.running_total(&parts[0], context, true)? =>
            {
                return Ok(Atomic::Double(sum).into());
            }
            Builtin::Boolean | Builtin::Not => {
                return Ok(Value::Boolean(self.truth(&parts[0], context)? == (builtin == Builtin::Boolean)));
            }
            Builtin::Exists | Builtin::Empty => {
                let exists = match parts[0].is_nodes() {
                    true => self.truth(&parts[0], context)?,
                    false => !self.value(&parts[0], context)?.is_empty(),
                };
                return Ok(Value::Boolean(exists == (builtin == Builtin::Exists)));
            }
            _ => {}
        }
        let mut values = Vec::with_capacity(parts.len());
        for (at, part) in parts.iter().enumerate() {
            let value = self.value(part, context)?;
            values.push(self.argument(value, builtin.parameter(at), builtin.name())?);
        }
        let arguments = &Arguments(values);
        match builtin.family() {
            Family::Strings => self.string_function(builtin, arguments),
            Family::Patterns => self.pattern_function(builtin, pattern, arguments),
            Family::Numbers if builtin == Builtin::FormatNumber => {
                self.spend_on(&arguments.text(1))?;
                Ok(Value::text(pictures::of_number(arguments.atomic(0), &arguments.text(1))?))
            }
            Family::Numbers => numbers::function(builtin, arguments).map_err(Into::into),
            Family::Sequences => self.sequence_function(builtin, arguments),
            Family::Nodes => self.node_function(builtin, arguments),
            Family::Dates => dates::function(builtin, arguments).map_err(Into::into),
            Family::Collections => self.collection_function(builtin, arguments),
        }
    }
}
