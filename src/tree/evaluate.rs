//! The general evaluator, for both versions of XPath. The step budget bounds its time and its memory.

use super::document::{Node, Tree};
use super::error::EvaluationError;
use super::interrupt::is_interrupted;
use super::reuse::Reused;
use super::value::{Item, Value};
use super::words::Searches;
use crate::Limits;
use crate::xpath::form::{Form, Truth};
use crate::xpath::{Expr, Operator, Raised, format_number, parse_number};
use hashbrown::HashMap;
use std::borrow::Cow;
use std::rc::Rc;

/// More results than this are computed again instead of remembered.
pub(super) const MOST_REMEMBERED: usize = 1 << 22;
/// What one remembered value takes by itself, in nodes.
const ENTRY_SIZE: usize = 8;
/// Bytes of string work that count as one step.
const BYTES_PER_STEP: usize = 8;
/// How often an evaluation looks whether it is still wanted.
const STEPS_BETWEEN_CHECKS: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Context {
    pub node: Node,
    pub position: usize,
    pub size: usize,
}

impl Context {
    pub fn at(node: Node) -> Context {
        Context { node, position: 1, size: 1 }
    }
}

pub(crate) type Evaluated<T> = Result<T, EvaluationError>;

/// Evaluates XPaths on one tree. They all live as long as it does, so addresses identify parts.
pub(crate) struct Evaluator<'t> {
    pub(super) tree: &'t Tree,
    pub(super) limits: &'t Limits,
    /// Counted against `max_steps`. A caller that evaluates many XPaths keeps a count for each.
    steps: u64,
    /// The count at which its caller's budget is spent.
    last_step: u64,
    /// Up to this count, no limit can have been reached and no check is due.
    next_check: u64,
    pub inputs: &'t [Value<'t>],
    /// The variables in scope by their ids, innermost last.
    pub(super) bindings: Vec<(u32, Value<'t>)>,
    /// The context item, while the context's node is [`Node::NONE`].
    pub(super) item: Option<Item<'t>>,
    /// How many predicates and loops are being evaluated, one inside another.
    pub(super) nesting: usize,
    /// What is no larger than this is gone through again, and not reused.
    pub(crate) small: usize,
    /// Made when it is first needed, since a simple expression takes less time than that.
    memory: Option<Box<Memory<'t>>>,
    pub(crate) searches: Option<Box<Searches>>,
}

/// Results that may be asked for again.
#[derive(Default)]
pub(super) struct Memory<'t> {
    pub verdicts: HashMap<(*const Expr, Context), bool>,
    /// Values by their context, or with `false` by their anchor. Those of context-free parts are under the root.
    values: HashMap<(*const Expr, Node, bool), Value<'t>>,
    /// Whether a part uses none of the variables that are in scope around it.
    are_closed: HashMap<*const Expr, bool>,
    pub reused: Reused<'t>,
    /// The size of `values` and of `reused`, in nodes.
    pub size: usize,
}

impl<'t> Evaluator<'t> {
    pub fn new(tree: &'t Tree, limits: &'t Limits) -> Evaluator<'t> {
        let next_check = limits.max_steps.min(STEPS_BETWEEN_CHECKS);
        Evaluator {
            tree,
            limits,
            steps: 0,
            last_step: u64::MAX,
            next_check,
            inputs: &[],
            bindings: Vec::new(),
            item: None,
            nesting: 0,
            small: super::reuse::SMALL,
            memory: None,
            searches: None,
        }
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Goes on from a count of steps, and fails after `budget` more.
    pub fn count_from(&mut self, steps: u64, budget: u64) {
        (self.steps, self.last_step) = (steps, steps.saturating_add(budget));
        self.plan_check();
    }

    fn plan_check(&mut self) {
        self.next_check =
            self.steps.saturating_add(STEPS_BETWEEN_CHECKS).min(self.last_step).min(self.limits.max_steps);
    }

    pub(super) fn memory(&mut self) -> &mut Memory<'t> {
        self.memory.get_or_insert_default()
    }

    pub fn tree(&self) -> &'t Tree {
        self.tree
    }

    /// The value of `expr` with `node` as context.
    pub fn evaluate_at(&mut self, expr: &'t Expr, node: Node) -> Evaluated<Value<'t>> {
        self.nesting = 0;
        self.value(expr, Context::at(node))
    }

    /// The value of `expr` with the document node as context.
    pub fn evaluate(&mut self, expr: &'t Expr) -> Evaluated<Value<'t>> {
        self.evaluate_at(expr, Node::ROOT)
    }

    /// Whether the XPath matches. It may do so although [`evaluate`](Self::evaluate) raises an error.
    pub fn is_match(&mut self, expr: &'t Expr) -> Evaluated<bool> {
        self.nesting = 0;
        self.truth_as(Truth::Result, expr, Context::at(Node::ROOT))
    }

    /// The XPath's value, if it matches. An error that does not decide the match can still spoil the value.
    pub fn result(&mut self, expr: &'t Expr) -> Evaluated<Option<Value<'t>>> {
        match self.evaluate(expr) {
            Err(EvaluationError::Raised(_)) if !self.is_match(expr)? => Ok(None),
            value => Ok(Some(value?).filter(Value::is_true)),
        }
    }

    /// The string of each item of the XPath's value.
    pub fn strings_of_items(&mut self, expr: &'t Expr) -> Evaluated<Vec<String>> {
        let value = self.evaluate(expr)?;
        self.selected(value, super::Select::Text)
    }

    /// `string(expr)` with the root element as context, or in JSON the outermost value.
    #[cfg(feature = "broker")]
    pub fn string_at_root_element(&mut self, expr: &'t Expr) -> Evaluated<String> {
        let root = self.tree.element_or_attribute(0, 0).filter(|_| !self.tree.is_json()).unwrap_or(Node::ROOT);
        self.string(expr, Context::at(root)).map(Cow::into_owned)
    }

    #[inline]
    pub(super) fn spend(&mut self, steps: u64) -> Evaluated<()> {
        #[cfg(test)]
        crate::testing::work::count(steps);
        self.steps = self.steps.saturating_add(steps);
        if self.steps > self.next_check { self.check() } else { Ok(()) }
    }

    #[cold]
    fn check(&mut self) -> Evaluated<()> {
        if self.steps > self.limits.max_steps {
            Err(EvaluationError::limit("the number of evaluation steps", self.limits.max_steps, "max-steps"))
        } else if self.steps > self.last_step {
            Err(EvaluationError::over_budget())
        } else if is_interrupted() {
            Err(EvaluationError::Limit("the answer is no longer wanted".into()))
        } else {
            self.plan_check();
            Ok(())
        }
    }

    pub(super) fn spend_on(&mut self, text: &str) -> Evaluated<()> {
        self.spend_on_length(text.len())
    }

    pub(super) fn spend_on_length(&mut self, bytes: usize) -> Evaluated<()> {
        self.spend(1 + (bytes / BYTES_PER_STEP) as u64)
    }

    pub(super) fn is_closed(&mut self, expr: &'t Expr) -> bool {
        self.bindings.is_empty() || *self.memory().are_closed.entry(expr).or_insert_with(|| !expr.has_free_variables())
    }

    fn is_the_same_everywhere(&mut self, expr: &'t Expr) -> bool {
        // Most parts in a loop soon show its variable, which ends the search.
        let varies = |part: &Expr| match part {
            Expr::Variable(variable) => self.bindings.iter().any(|binding| binding.0 == variable.id),
            _ => part.uses_its_focus(),
        };
        !expr.in_context(&varies) && self.is_closed(expr)
    }

    pub(super) fn value(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Value<'t>> {
        self.spend(1)?;
        match expr {
            Expr::Shared(shared)
                if (expr.is_used_elsewhere() && context.node != Node::NONE) || expr.is_context_free() =>
            {
                self.remembered(&shared.expr, if expr.is_context_free() { Node::ROOT } else { context.node })
            }
            Expr::Path(_) | Expr::Call(..) | Expr::Union(_) | Expr::Form(..)
                if self.nesting > 0 && self.is_the_same_everywhere(expr) =>
            {
                self.remembered(expr, Node::ROOT)
            }
            Expr::Path(_) | Expr::Call(..) | Expr::Union(_) | Expr::Form(..) | Expr::Shared(_)
                if self.is_large()
                    && let Some(anchor) = self.anchor(expr, context)? =>
            {
                self.remembered_by(expr, anchor, context.node)
            }
            Expr::List(_) => self.remembered(expr, Node::ROOT),
            _ => self.compute(expr, context),
        }
    }

    /// The value of `expr` at `node`, computed only once while there is room.
    pub(super) fn remembered(&mut self, expr: &'t Expr, node: Node) -> Evaluated<Value<'t>> {
        self.remembered_by(expr, node, node)
    }

    /// The same for a value that is the same at all nodes with this anchor.
    fn remembered_by(&mut self, expr: &'t Expr, anchor: Node, node: Node) -> Evaluated<Value<'t>> {
        let key = (std::ptr::from_ref(expr), anchor, anchor == node);
        if let Some(value) = self.memory().values.get(&key) {
            return Ok(value.clone());
        }
        let value = self.compute(expr, Context::at(node))?;
        let size = ENTRY_SIZE
            + match &value {
                Value::Nodes(nodes) => nodes.capacity(),
                Value::String(Cow::Owned(text)) => text.len() / size_of::<Node>(),
                Value::Item(_) | Value::Items(_) => value.extent().bytes / size_of::<Node>(),
                _ => 0,
            };
        let memory = self.memory();
        if memory.size + size < MOST_REMEMBERED {
            memory.size += size;
            memory.values.insert(key, value.clone());
        }
        Ok(value)
    }

    fn compute(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Value<'t>> {
        Ok(match expr {
            Expr::Or(parts) => Value::Boolean(self.any_with_truth(true, parts, context)?),
            Expr::And(parts) => Value::Boolean(self.all_true(parts, context)?),
            Expr::Chain(first, rest) => {
                if let Some(holds) = self.compare_at_once(expr, context)? {
                    return Ok(Value::Boolean(holds));
                }
                let mut left = self.value(first, context)?;
                for (operator, operand) in rest {
                    let right = self.value(operand, context)?;
                    left = self.apply(left, *operator, right)?;
                }
                left
            }
            Expr::Negate(operand) => Value::Number(-self.number(operand, context)?),
            Expr::Union(parts) => {
                let mut all = Vec::new();
                for part in parts {
                    all.extend(self.nodes(part, context)?.iter());
                    self.compact(&mut all)?;
                }
                Value::Nodes(Rc::new(self.in_order(all)?))
            }
            Expr::Path(path) => Value::Nodes(Rc::new(self.path(path, context, usize::MAX)?)),
            Expr::Literal(text) => Value::String(Cow::Borrowed(text)),
            Expr::Number(number) => Value::Number(*number),
            Expr::Input(slot) => self.inputs[*slot].clone(),
            Expr::Constant(constant) => constant.clone().into(),
            Expr::List(list) => {
                self.spend_on_items(list.items().len())?;
                Vec::from_iter(list.items().iter().cloned().map(Item::Atomic)).into()
            }
            Expr::ContextItem => self.context_item(context).into(),
            Expr::Variable(variable) => {
                let binding = self.bindings.iter().rfind(|binding| binding.0 == variable.id);
                binding.expect("the parser has seen it bound").1.clone()
            }
            Expr::Form(form, parts) => self.form(form, parts, context)?,
            Expr::Shared(shared) => self.value(&shared.expr, context)?,
            Expr::Call(function, arguments) => self.call(*function, arguments, context)?,
            Expr::Matches(subject, pattern) => Value::Boolean(pattern.is_match(&self.string(subject, context)?)),
        })
    }

    fn apply(&mut self, left: Value<'t>, operator: Operator, right: Value<'t>) -> Evaluated<Value<'t>> {
        match operator {
            Operator::Compare(comparison) => self.compare(left, comparison, right).map(Value::Boolean),
            _ => Ok(Value::Number(operator.on_numbers(self.number_of(left)?, self.number_of(right)?))),
        }
    }

    /// `boolean(expr)`.
    pub(super) fn truth(&mut self, expr: &'t Expr, context: Context) -> Evaluated<bool> {
        self.truth_as(Truth::Effective, expr, context)
    }

    /// A path stops at the first node that its last step finds.
    pub(super) fn truth_as(&mut self, truth: Truth, expr: &'t Expr, context: Context) -> Evaluated<bool> {
        let verdict = match expr.unshared() {
            Expr::Form(Form::If, parts) => {
                let holds = self.truth(&parts[0], context)?;
                return self.truth_as(truth, &parts[if holds { 1 } else { 2 }], context);
            }
            Expr::Path(path)
                if !(expr.is_used_elsewhere()
                    || expr.is_context_free()
                    || (self.is_large() && self.anchor(expr, context)?.is_some())) =>
            {
                self.path(path, context, 1).map(|nodes| !nodes.is_empty())
            }
            _ if truth == Truth::Result => self.value(expr, context).map(|value| value.is_true()),
            _ => self.value(expr, context).and_then(|value| Ok(value.effective_boolean()?)),
        };
        match (verdict, expr.unshared()) {
            (Err(EvaluationError::Raised(error)), Expr::Path(_) | Expr::Union(_)) => {
                self.any_despite(error, expr, context, &mut |_, _| Ok(true))
            }
            (Err(EvaluationError::Raised(error)), _) if truth == Truth::Result && expr.as_test_of_each().is_some() => {
                self.any_despite(error, expr, context, &mut |_, item| Ok(!item.is_false()))
            }
            (verdict, _) => verdict,
        }
    }

    pub(super) fn nodes(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Rc<Vec<Node>>> {
        self.value(expr, context).and_then(|value| self.nodes_of(value))
    }

    /// The value's nodes in document order. It must have nothing else.
    pub(super) fn nodes_of(&mut self, value: Value<'t>) -> Evaluated<Rc<Vec<Node>>> {
        if let Value::Nodes(nodes) = value {
            return Ok(nodes);
        }
        let nodes = value.items().map(|item| match item {
            Item::Node(node) => Ok(node),
            other => Err(Raised::type_error(format!("nodes are needed here, and this is {}", other.described()))),
        });
        self.in_order(nodes.collect::<Result<_, _>>()?).map(Rc::new)
    }

    pub(super) fn string(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Cow<'t, str>> {
        let value = self.value(expr, context)?;
        self.string_of(value)
    }

    pub(super) fn number(&mut self, expr: &'t Expr, context: Context) -> Evaluated<f64> {
        let value = self.value(expr, context)?;
        self.number_of(value)
    }

    pub fn string_of(&mut self, value: Value<'t>) -> Evaluated<Cow<'t, str>> {
        let text = match value {
            Value::Nodes(nodes) => nodes.first().map_or("", |&node| self.tree.string_value(node)).into(),
            Value::Boolean(value) => if value { "true" } else { "false" }.into(),
            Value::Number(number) => format_number(number).into(),
            Value::String(text) => text,
            other => match other.first() {
                Some(Item::Node(node)) => self.tree.string_value(node).into(),
                Some(Item::Atomic(atomic)) => atomic.text().to_string().into(),
                _ => "".into(),
            },
        };
        self.spend_on(&text).map(|()| text)
    }

    pub fn number_of(&mut self, value: Value<'t>) -> Evaluated<f64> {
        Ok(match value {
            Value::Number(number) => number,
            Value::Boolean(value) => f64::from(u8::from(value)),
            other => parse_number(&self.string_of(other)?),
        })
    }
}
