//! `words()` on the tree, and the snippets of what it found.

use super::document::{Kind, Node, Tree};
use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::words::{Query, Reading, TAG, snippets};
use crate::xpath::{Expr, Raised};
use hashbrown::HashMap;
use std::borrow::Cow;
use std::rc::Rc;

/// Above this many bytes, the readings are forgotten.
const MOST_KEPT: usize = 32 << 20;
/// Snippets come from the first so many calls that held.
const MOST_FINDS: usize = 256;

/// The nodes that have been cut into words.
#[derive(Default)]
struct Readings {
    by_node: HashMap<Node, Rc<Reading>>,
    bytes: usize,
}

/// What an evaluator keeps of its calls of `words()`. It may hand that on to another on the same tree.
#[derive(Default)]
pub(crate) struct Searches {
    readings: Readings,
    /// The last query that was a literal, by its address.
    last: Option<(*const Expr, Rc<Query>)>,
    finds: Vec<Find>,
}

impl Searches {
    /// Keeps only what holds for any XPath.
    pub fn for_another_xpath(mut self: Box<Self>) -> Box<Searches> {
        self.finds.clear();
        self.last = None;
        self
    }
}

/// A call that held.
struct Find {
    context: Node,
    query: Rc<Query>,
    texts: Vec<Rc<Reading>>,
}

impl Tree {
    /// The node's string value, with a [`TAG`] between its text nodes.
    pub fn text_with_tags(&self, node: Node) -> Cow<'_, str> {
        if !matches!(self.kind(node), Kind::Element | Kind::Root) {
            return self.string_value(node).into();
        }
        let inside = (node.index..self.entry(node.index).end).map(Node::at);
        let mut texts = inside.filter(|&inner| self.kind(inner) == Kind::Text).map(|text| self.string_value(text));
        let first = Cow::Borrowed(texts.next().unwrap_or_default());
        texts.fold(first, |mut all, text| {
            all.to_mut().push(TAG);
            all.to_mut().push_str(text);
            all
        })
    }

    fn holds(&self, outer: Node, inner: Node) -> bool {
        (outer.index..self.entry(outer.index).end).contains(&inner.index)
    }
}

impl<'t> Evaluator<'t> {
    pub(super) fn words(&mut self, arguments: &'t [Expr], context: Context) -> Evaluated<bool> {
        let query = self.query(&arguments[1], context)?;
        let (mut texts, mut bytes) = (Vec::new(), 0);
        let value = self.value(&arguments[0], context)?;
        match value {
            Value::Number(_) | Value::Boolean(_) | Value::String(_) => {
                let text = self.string_of(value)?;
                texts.push(self.read(&text)?);
            }
            _ => {
                for item in value.items() {
                    let known = texts.len();
                    match item {
                        Item::Node(node) => texts.push(self.read_node(node)?),
                        other => {
                            for atomic in self.atomized(other.into())?.atomics() {
                                texts.push(self.read(&atomic.text())?);
                            }
                        }
                    }
                    bytes += texts[known..].iter().map(|text| text.bytes()).sum::<usize>();
                    if bytes > self.limits.max_tree_memory {
                        let what = "the size of the texts that words() reads";
                        return Err(super::EvaluationError::limit(
                            what,
                            self.limits.max_tree_memory,
                            "max-tree-memory",
                        ));
                    }
                }
            }
        }
        let mut asked = 0;
        let holds = query.holds(&mut |term| texts.iter().inspect(|_| asked += 1).any(|text| text.has(term)));
        self.spend(asked)?;
        let finds = &mut self.searches().finds;
        if holds && finds.len() < MOST_FINDS {
            finds.push(Find { context: context.node, query, texts });
        }
        Ok(holds)
    }

    fn searches(&mut self) -> &mut Searches {
        self.searches.get_or_insert_default()
    }

    fn query(&mut self, expr: &'t Expr, context: Context) -> Evaluated<Rc<Query>> {
        if let Some((_, query)) = self.searches().last.as_ref().filter(|last| std::ptr::eq(last.0, expr)) {
            return Ok(query.clone());
        }
        let text = match self.value(expr, context)? {
            Value::Nodes(nodes) => nodes.first().map_or("", |&node| self.tree.string_value(node)).to_owned(),
            value @ (Value::Number(_) | Value::Boolean(_) | Value::String(_)) => self.string_of(value)?.into_owned(),
            value if value.len() > 1 => return Err(Raised::new("XPTY0004", "words() takes one query").into()),
            value => self.atomized(value)?.atomics().map(|atomic| atomic.text().to_string()).collect(),
        };
        self.spend(text.len() as u64)?;
        let query = Rc::new(Query::parse(&text).map_err(|why| Raised::new("FOER0000", format!("words(): {why}")))?);
        if let Expr::Literal(_) = expr {
            self.searches().last = Some((expr, query.clone()));
        }
        Ok(query)
    }

    fn read(&mut self, text: &str) -> Evaluated<Rc<Reading>> {
        self.spend(1 + text.len() as u64 / 4).map(|()| Rc::new(Reading::of(text)))
    }

    fn read_node(&mut self, node: Node) -> Evaluated<Rc<Reading>> {
        if let Some(known) = self.searches().readings.by_node.get(&node) {
            return Ok(known.clone());
        }
        let reading = self.read(&self.tree.text_with_tags(node))?;
        let readings = &mut self.searches().readings;
        if readings.bytes > MOST_KEPT {
            *readings = Readings::default();
        }
        readings.bytes += reading.bytes();
        readings.by_node.insert(node, reading.clone());
        Ok(reading)
    }

    /// The snippets for an XPath whose result this is. A call may have held at a node that the XPath then dropped,
    /// so those at or around the selected nodes go first.
    pub(super) fn snippets(&mut self, result: &Value<'t>) -> Vec<String> {
        let (tree, mut finds) = (self.tree, std::mem::take(&mut self.searches().finds));
        if let (Value::Nodes(nodes), 2..) = (result, finds.len()) {
            let is_kin = |find: &Find| {
                let is_kin_of = |&node: &Node| tree.holds(find.context, node) || tree.holds(node, find.context);
                find.context != Node::NONE && nodes.iter().take(MOST_FINDS).any(is_kin_of)
            };
            if finds.iter().any(is_kin) {
                finds.retain(is_kin);
            }
        }
        snippets(finds.iter().map(|find| (&*find.query, &find.texts[..])))
    }
}
