//! Evaluating the expressions that only XPath 3.1 has.

use super::document::Node;
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator};
use super::paths::index_at;
use super::types::wrong_count;
use super::uncertain::Search;
use super::value::{Item, Map, Value};
use crate::xpath::atomic::{Atomic, AtomicType as T};
use crate::xpath::form::{Binder, Form, Occurrence, Variable};
use crate::xpath::library::Takes;
use crate::xpath::{Comparison, Expr, Raised};
use hashbrown::HashSet;
use rust_decimal::Decimal;
use std::rc::Rc;

impl<'t> Evaluator<'t> {
    pub(super) fn form(&mut self, form: &'t Form, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        match form {
            Form::Sequence => {
                let mut all = Vec::new();
                for part in parts {
                    let value = self.value(part, context)?;
                    self.append(&mut all, &value)?;
                }
                Ok(all.into())
            }
            Form::Range => self.range(parts, context),
            Form::If => {
                let holds = self.truth(&parts[0], context)?;
                self.value(&parts[if holds { 1 } else { 2 }], context)
            }
            Form::Bind(binder, variable) => self.bind(*binder, variable, parts, context),
            Form::General(comparison) => self.general_comparison(*comparison, parts, context).map(Value::Boolean),
            Form::Value(comparison) => Ok(match self.operands(parts, context, "a value comparison")? {
                [Some(left), Some(right)] => Value::Boolean(left.compares(*comparison, &right)?),
                _ => Value::Empty,
            }),
            Form::Order(comparison) => self.node_comparison(*comparison, parts, context),
            Form::Arithmetic(operators) => {
                let mut result = self.operand(&parts[0], context, "arithmetic")?;
                for (operator, part) in operators.iter().zip(&parts[1..]) {
                    let right = self.operand(part, context, "arithmetic")?;
                    result = result.zip(right).map(|(left, right)| operator.apply(&left, &right)).transpose()?;
                }
                Ok(result.into())
            }
            Form::Sign { is_negated } => {
                let number = self.value(&parts[0], context)?;
                let number = self.argument(number, (Takes::Atomic(T::Numeric), Occurrence::Optional), "a sign")?;
                Ok(number.atomics().next().map(|number| number.signed(*is_negated)).into())
            }
            Form::Intersect | Form::Except => {
                let (left, right) = (self.nodes(&parts[0], context)?, self.nodes(&parts[1], context)?);
                self.spend(2 * left.len() as u64)?;
                let stays = |node: &Node| right.binary_search(node).is_ok() == matches!(form, Form::Intersect);
                Ok(Value::Nodes(Rc::new(left.iter().copied().filter(stays).collect())))
            }
            Form::Map | Form::Slash => self.for_each_item(matches!(form, Form::Slash), parts, context),
            Form::Filter => {
                let first = self.value(&parts[0], context)?;
                parts[1..].iter().try_fold(first, |value, predicate| self.filter_items(&value, predicate))
            }
            Form::Cast(target) => self.value(&parts[0], context).and_then(|value| self.cast(value, target)),
            Form::Castable(target) => {
                let value = self.value(&parts[0], context).and_then(|value| self.atomized(value))?;
                Search::default().is_ended_by(self.cast(value, target).map(|_| true)).map(Value::Boolean)
            }
            Form::InstanceOf(wanted) | Form::Treat(wanted) => {
                let value = self.value(&parts[0], context)?;
                match (self.is_instance(&value, wanted)?, form) {
                    (is_instance, Form::InstanceOf(_)) => Ok(Value::Boolean(is_instance)),
                    (true, _) => Ok(value),
                    (false, _) => Err(Raised::new("XPDY0050", "a value has not the type that it is treated as").into()),
                }
            }
            Form::NewMap => self.new_map(parts, context),
            Form::NewArray { is_curly } => {
                let members = match is_curly {
                    true => self.form(&Form::Sequence, parts, context)?.items().map(Value::from).collect(),
                    false => parts.iter().map(|part| self.value(part, context)).collect::<Evaluated<_>>()?,
                };
                self.array(members)
            }
            Form::Lookup | Form::Apply => self.look_up(matches!(form, Form::Apply), parts, context),
            Form::Call(builtin, pattern) => self.call_builtin(*builtin, pattern.as_ref(), parts, context),
            Form::Planned(planned) => self.planned(*planned, &parts[0], context),
        }
    }

    pub(super) fn context_item(&self, context: Context) -> Item<'t> {
        self.item.clone().filter(|_| context.node == Node::NONE).unwrap_or(Item::Node(context.node))
    }

    /// What `evaluate` gives with `item` as the context item.
    pub(super) fn in_focus<R>(
        &mut self,
        item: Item<'t>,
        position: usize,
        size: usize,
        evaluate: impl FnOnce(&mut Self, Context) -> R,
    ) -> R {
        let node = if let Item::Node(node) = item { node } else { Node::NONE };
        let outer = self.item.replace(item);
        self.nesting += 1;
        let result = evaluate(self, Context { node, position, size });
        self.nesting -= 1;
        self.item = outer;
        result
    }

    pub(super) fn with_variable<R>(
        &mut self,
        variable: &Variable,
        value: Value<'t>,
        evaluate: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.bindings.push((variable.id, value));
        self.nesting += 1;
        let result = evaluate(self);
        self.nesting -= 1;
        self.bindings.pop();
        result
    }

    fn operand(&mut self, part: &'t Expr, context: Context, user: &str) -> Evaluated<Option<Atomic<'t>>> {
        self.value(part, context).and_then(|value| self.atomic(value, user))
    }

    fn operands(&mut self, parts: &'t [Expr], context: Context, user: &str) -> Evaluated<[Option<Atomic<'t>>; 2]> {
        Ok([self.operand(&parts[0], context, user)?, self.operand(&parts[1], context, user)?])
    }

    fn range(&mut self, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        let mut end = |part| {
            let value = self.value(part, context)?;
            let value = self.argument(value, (Takes::Atomic(T::Integer), Occurrence::Optional), "a range")?;
            Evaluated::Ok(value.atomics().next().and_then(|end| end.to_integer()))
        };
        let (Some(first), Some(last)) = (end(&parts[0])?, end(&parts[1])?) else { return Ok(Value::Empty) };
        self.spend_on_items(usize::try_from((last - first + 1).max(0)).unwrap_or(usize::MAX))?;
        let integer = |number| Item::Atomic(Atomic::integer(Decimal::from_i128_with_scale(number, 0)));
        Ok((first..=last).map(integer).collect::<Vec<_>>().into())
    }

    fn bind(
        &mut self,
        binder: Binder,
        variable: &Variable,
        parts: &'t [Expr],
        context: Context,
    ) -> Evaluated<Value<'t>> {
        let (source, body) = (&parts[0], &parts[1]);
        if let Binder::Some | Binder::Every = binder {
            let wanted = binder == Binder::Some;
            let test = &mut |evaluator: &mut Self, item: Item<'t>| {
                evaluator
                    .with_variable(variable, item.into(), |evaluator| evaluator.truth(body, context))
                    .map(|truth| truth == wanted)
            };
            let is_found = match self.value(source, context) {
                Err(EvaluationError::Raised(error)) => self.any_despite(error, source, context, test)?,
                Ok(all) if wanted && let Some(found) = self.joined_bindings(&all, variable, body)? => {
                    self.any_of(&found.into(), test)?
                }
                all => self.any_of(&all?, test)?,
            };
            return Ok(Value::Boolean(is_found == wanted));
        }
        let source = self.value(source, context)?;
        if binder == Binder::Let {
            return self.with_variable(variable, source, |evaluator| evaluator.value(body, context));
        }
        let mut all = Vec::new();
        for item in source.items() {
            let value = self.with_variable(variable, item.into(), |evaluator| evaluator.value(body, context))?;
            self.append(&mut all, &value)?;
        }
        Ok(all.into())
    }

    fn general_comparison(&mut self, comparison: Comparison, parts: &'t [Expr], context: Context) -> Evaluated<bool> {
        let compare = |evaluator: &mut Self| {
            if evaluator.is_large()
                && let Some(holds) = evaluator.compare_sideways([&parts[0], &parts[1]], comparison, context, true)?
            {
                return Ok(Ok(holds));
            }
            let left = evaluator.value(&parts[0], context)?;
            if let (Expr::List(list), Comparison::Equal) = (&parts[1], comparison)
                && list.is_of_strings()
            {
                let left = evaluator.atomized(left.clone())?;
                if left.atomics().all(|atomic| matches!(atomic, Atomic::String(..))) {
                    return Ok(Ok(left.atomics().any(|atomic| list.has_text(&atomic.text()))));
                }
            }
            let right = evaluator.value(&parts[1], context)?;
            if let Some(holds) = evaluator.compare_by_side(&left, comparison, &right, true)? {
                return Ok(Ok(holds));
            }
            let (left, right) = (evaluator.atomized(left)?, evaluator.atomized(right)?);
            Ok(evaluator.compare_atomized(&left, comparison, &right))
        };
        // The outer error is that of a side, and the inner one that of comparing them.
        match compare(self) {
            Ok(verdict) => verdict,
            Err(EvaluationError::Raised(_)) => self
                .any_item(&parts[0], context, &mut |evaluator, left| {
                    let left = evaluator.atomized(left.into())?;
                    evaluator.any_item(&parts[1], context, &mut |evaluator, right| {
                        evaluator
                            .atomized(right.into())
                            .and_then(|right| evaluator.compare_atomized(&left, comparison, &right))
                    })
                })
                .and_then(|holds| self.unless_wholly_unknown(holds, parts, context)),
            Err(limit) => Err(limit),
        }
    }

    /// A side that fails before it has any candidates is an error even if the other side is empty.
    fn unless_wholly_unknown(&mut self, holds: bool, parts: &'t [Expr], context: Context) -> Evaluated<bool> {
        match holds {
            true => Ok(true),
            false => self.any_item(&parts[1], context, &mut |_, _| Ok(false)),
        }
    }

    fn compare_atomized(&mut self, left: &Value<'t>, comparison: Comparison, right: &Value<'t>) -> Evaluated<bool> {
        /// With more values than this on both sides, strings are joined through a set.
        const FEW: usize = 8;
        let all_strings =
            |value: &Value<'_>| value.atomics().all(|atomic| matches!(atomic.kind(), T::String | T::Untyped));
        if comparison == Comparison::Equal
            && left.len().min(right.len()) > FEW
            && all_strings(left)
            && all_strings(right)
        {
            let texts: Vec<_> = right.atomics().map(|atomic| atomic.text()).collect();
            let texts: HashSet<&str> = texts.iter().map(|text| &**text).collect();
            return Ok(left.atomics().any(|atomic| texts.contains(&*atomic.text())));
        }
        let mut search = Search::default();
        for left in left.atomics() {
            for right in right.atomics() {
                self.spend_on_length(left.extra_bytes().max(right.extra_bytes()))?;
                if search.is_ended_by(left.compares_generally(comparison, &right).map_err(Into::into))? {
                    return Ok(true);
                }
            }
        }
        search.in_vain()
    }

    fn node_comparison(&mut self, comparison: Comparison, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        let mut side = |part| {
            let value = self.value(part, context)?;
            self.argument(value, (Takes::Node, Occurrence::Optional), "a comparison of nodes").map(|node| node.first())
        };
        Ok(match (side(&parts[0])?, side(&parts[1])?) {
            (Some(Item::Node(left)), Some(Item::Node(right))) => {
                Value::Boolean(comparison.holds(f64::from(left.cmp(&right) as i8), 0.0))
            }
            _ => Value::Empty,
        })
    }

    /// `a ! b`, or `a / b`.
    fn for_each_item(&mut self, is_slash: bool, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        let from = self.value(&parts[0], context)?;
        let mut all = Vec::new();
        for (at, item) in from.items().enumerate() {
            if is_slash && !matches!(item, Item::Node(_)) {
                return Err(Raised::new(
                    "XPTY0019",
                    format!("{} stands before a /, which needs nodes", item.described()),
                )
                .into());
            }
            let value =
                self.in_focus(item, at + 1, from.len(), |evaluator, context| evaluator.value(&parts[1], context))?;
            self.append(&mut all, &value)?;
        }
        match all.iter().filter(|item| is_slash && matches!(item, Item::Node(_))).count() {
            0 => Ok(all.into()),
            nodes if nodes == all.len() => self.nodes_of(all.into()).map(Value::Nodes),
            _ => Err(Raised::new("XPTY0018", "a path ends in both nodes and values").into()),
        }
    }

    fn filter_items(&mut self, value: &Value<'t>, predicate: &'t Expr) -> Evaluated<Value<'t>> {
        if let Some(position) = self.fixed_position(predicate, value.len())? {
            return Ok(index_at(position, value.len()).map(|at| value.item(at)).into());
        }
        let joined = self.joined_items(value, predicate)?.map(Value::from);
        let (value, mut kept) = (joined.as_ref().unwrap_or(value), Vec::new());
        for (at, item) in value.items().enumerate() {
            if self.in_focus(item.clone(), at + 1, value.len(), |evaluator, context| {
                evaluator.passes(predicate, context)
            })? {
                self.append(&mut kept, &item.into())?;
            }
        }
        Ok(kept.into())
    }

    /// A predicate whose type is not known in advance.
    pub(super) fn passes(&mut self, predicate: &'t Expr, context: Context) -> Evaluated<bool> {
        if !predicate.may_be_number() {
            return self.truth(predicate, context);
        }
        let value = self.value(predicate, context)?;
        match value.first().filter(|_| value.len() == 1) {
            Some(Item::Atomic(number)) if number.kind().is(T::Numeric) => {
                Ok(number.is_like(&Atomic::integer(context.position)))
            }
            _ => Ok(value.effective_boolean()?),
        }
    }

    fn new_map(&mut self, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        let mut map = Map::default();
        for entry in parts.chunks(2) {
            let key = self.operand(&entry[0], context, "a map's key")?.ok_or_else(|| wrong_count("a map's key", 0))?;
            let text = key.text();
            if !map.put(key, self.value(&entry[1], context)?) {
                return Err(Raised::new("XQDY0137", format!("a map has the key {:.40} twice", &*text)).into());
            }
        }
        self.map(map)
    }

    /// `a?key`, or with `is_call`, `a(key)`.
    fn look_up(&mut self, is_call: bool, parts: &'t [Expr], context: Context) -> Evaluated<Value<'t>> {
        let holders = self.value(&parts[0], context)?;
        let keys = parts.get(1).filter(|_| is_call || !holders.is_empty());
        let keys = keys.map(|keys| self.value(keys, context).and_then(|keys| self.atomized(keys))).transpose()?;
        if is_call && (holders.len(), parts.len(), keys.as_ref().map(Value::len)) != (1, 2, Some(1)) {
            return Err(Raised::type_error("a call takes one map or array, and one key").into());
        }
        let mut all = Vec::new();
        for holder in holders.items() {
            self.spend(1 + keys.as_ref().map_or(0, Value::len) as u64)?;
            match (&holder, &keys) {
                (Item::Map(map), None) => {
                    map.content.entries().iter().try_for_each(|entry| self.append(&mut all, &entry.1))?
                }
                (Item::Array(array), None) => {
                    array.content.iter().try_for_each(|member| self.append(&mut all, member))?
                }
                (Item::Map(map), Some(keys)) => {
                    keys.atomics()
                        .filter_map(|key| map.content.get(&key))
                        .try_for_each(|value| self.append(&mut all, value))?;
                }
                (Item::Array(array), Some(keys)) => {
                    for key in keys.atomics() {
                        let position =
                            self.argument(key.into(), (Takes::Atomic(T::Integer), Occurrence::One), "an array")?;
                        let at = super::library::index_in(array.content.len(), &position)?;
                        self.append(&mut all, &array.content[at])?;
                    }
                }
                _ => {
                    return Err(
                        Raised::type_error(format!("nothing can be looked up in {}", holder.described())).into()
                    );
                }
            }
        }
        Ok(all.into())
    }
}
