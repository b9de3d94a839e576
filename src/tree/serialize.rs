//! What an XPath selects, as text or as XML that stands alone.

use super::document::{Kind, Node, Tree};
use super::error::EvaluationError;
use super::evaluate::{Evaluated, Evaluator, Value};
use crate::xml::{push_attribute, push_declaration, push_text};
use hashbrown::HashSet;

/// The form in which a match reports what it selects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Select {
    /// Each node's string value.
    Text,
    /// Each node as XML. An element declares the namespaces it needs.
    Xml,
}

impl<'t> Evaluator<'t> {
    /// One string for each node, in document order, or one for a value that is no node-set.
    pub fn selected(&mut self, value: Value<'t>, select: Select) -> Evaluated<Vec<String>> {
        let Value::Nodes(nodes) = value else { return Ok(vec![self.string_of(value)?.into_owned()]) };
        let mut bytes = 0;
        let render = |&node: &Node| {
            let text = self.tree.render(node, select);
            bytes += size_of::<String>() + text.len();
            match bytes > self.tree.limit() {
                true => {
                    Err(EvaluationError::limit("the size of what is selected", self.tree.limit(), "max-tree-memory"))
                }
                false => Ok(text),
            }
        };
        nodes.iter().map(render).collect()
    }
}

impl Tree {
    pub fn render(&self, node: Node, select: Select) -> String {
        match select {
            Select::Text => self.string_value(node).to_owned(),
            Select::Xml => self.to_xml(node, |_, _| ()),
        }
    }

    /// `spanned` is told where each node starts in the result, and then where it ends.
    pub fn to_xml(&self, node: Node, mut spanned: impl FnMut(Node, usize)) -> String {
        let mut out = String::new();
        if self.is_attached(node) {
            self.push_attached(&mut out, node);
            return out.split_off(1);
        }
        let mut open: Vec<u32> = Vec::new();
        let (mut index, end) = (node.index, self.entry(node.index).end);
        loop {
            while let Some(element) = open.pop_if(|element| self.entry(*element).end <= index) {
                out.extend(["</", self.name(Node::at(element)).qualified, ">"]);
                spanned(Node::at(element), out.len());
            }
            if index == end {
                return out;
            }
            let (current, depth) = (Node::at(index), open.len());
            let (name, value) = (self.name(current).qualified, self.string_value(current));
            spanned(current, out.len());
            index += 1;
            match self.kind(current) {
                Kind::Element => {
                    out.extend(["<", name]);
                    if current == node {
                        self.push_inherited(&mut out, node);
                    }
                    for attached in self.furniture(current.index).map(Node::at) {
                        spanned(attached, out.len() + 1);
                        self.push_attached(&mut out, attached);
                        spanned(attached, out.len());
                        index += 1;
                    }
                    let is_empty = self.entry(current.index).end == index;
                    out.push_str(if is_empty { "/>" } else { ">" });
                    open.extend((!is_empty).then_some(current.index));
                }
                Kind::Text => push_text(&mut out, value),
                Kind::Comment => out.extend(["<!--", value, "-->"]),
                Kind::Instruction => out.extend(["<?", name, if value.is_empty() { "" } else { " " }, value, "?>"]),
                _ => {}
            }
            if open.len() == depth && current != Node::ROOT {
                spanned(current, out.len());
            }
        }
    }

    fn push_attached(&self, out: &mut String, node: Node) {
        let push = if self.kind(node) == Kind::Attribute { push_attribute } else { push_declaration };
        push(out, self.name(node).qualified, self.string_value(node));
    }

    /// Declares what ancestors bound and the element's subtree uses: in a name, or at the start
    /// of a value, as in `xsi:type="xs:int"`.
    fn push_inherited(&self, out: &mut String, element: Node) {
        let mut inherited = self.namespaces_of(element, &mut 0);
        inherited.retain(|node| node.declaration < element.index && self.name(*node).local != "xml");
        if inherited.is_empty() {
            return;
        }
        let mut used = HashSet::new();
        for node in (element.index..self.entry(element.index).end).map(Node::at) {
            let (kind, name) = (self.kind(node), self.name(node));
            if matches!(kind, Kind::Element | Kind::Attribute) && !name.namespace.is_empty() {
                used.insert(name.qualified.split_once(':').map_or("", |(prefix, _)| prefix));
            }
            if matches!(kind, Kind::Attribute | Kind::Text) {
                used.extend(self.string_value(node).trim_start().split_once(':').map(|(prefix, _)| prefix));
            }
        }
        for namespace in inherited.into_iter().filter(|&node| used.contains(self.name(node).local)) {
            self.push_attached(out, namespace);
        }
    }
}
