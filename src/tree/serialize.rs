//! What an XPath selects, as text, as XML that stands alone, or as JSON.

use super::document::{Kind, Node, Tree};
use super::error::EvaluationError;
use super::evaluate::{Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::json::without_blanks;
use crate::xml::{is_xml_char, push_attribute, push_declaration, push_name, push_text};
use crate::xpath::Raised;
use crate::xpath::atomic::Atomic;
use hashbrown::HashSet;

/// The form in which a match reports what it selects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Select {
    /// Each node's string value.
    Text,
    /// Each node as XML. An element declares the namespaces it needs. In a JSON key, what a name cannot hold is
    /// written as `_xHHHH_`.
    Xml,
    /// Each item as JSON text: a map as an object, an array as an array, a number or a boolean as
    /// itself, a node of a JSON document as its own value, and anything else as its string.
    Json,
    /// Up to three places at which `words()` found something, each as the JSON text of an object with `before`,
    /// `match` and `after`.
    Snippets,
}

impl Select {
    /// Whether each string that is selected in this form is a JSON text.
    pub fn is_json(self) -> bool {
        matches!(self, Select::Json | Select::Snippets)
    }

    /// The items that were selected in this form, as the text of a JSON array. A number keeps all its digits.
    pub(crate) fn as_json_text(self, items: &[String]) -> String {
        if self.is_json() { format!("[{}]", items.join(",")) } else { serde_json::json!(items).to_string() }
    }
}

/// About what they take in a JSON array.
pub(crate) fn selected_size(items: &[String]) -> u64 {
    items.iter().map(|item| item.len() as u64 + 3).sum()
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl<'t> Evaluator<'t> {
    /// One string for each item. A map or an array is JSON text in every form.
    pub fn selected(&mut self, value: Value<'t>, select: Select) -> Evaluated<Vec<String>> {
        self.selected_within(value, select, u64::MAX).map(Option::unwrap_or_default)
    }

    /// The same, or `None` as soon as their [size](selected_size) is known to be over `budget`.
    pub fn selected_within(&mut self, value: Value<'t>, select: Select, budget: u64) -> Evaluated<Option<Vec<String>>> {
        if select == Select::Snippets {
            return Ok(Some(self.snippets(&value)).filter(|snippets| selected_size(snippets) <= budget));
        }
        if select != Select::Json && matches!(value, Value::Number(_) | Value::Boolean(_) | Value::String(_)) {
            return Ok(Some(vec![self.string_of(value)?.into_owned()]).filter(|only| selected_size(only) <= budget));
        }
        let mut bytes = 0;
        let mut size = 0;
        let mut all = Vec::with_capacity(value.len());
        for item in value.items() {
            let text = match item {
                Item::Node(node) if size + self.tree.least_rendered(node, select) > budget => return Ok(None),
                Item::Node(node) => self.tree.render(node, select),
                Item::Atomic(atomic) if select != Select::Json => atomic.text().to_string(),
                other => {
                    let mut json = String::new();
                    self.push_json(&mut json, &other.into()).map(|()| json)?
                }
            };
            size += selected_size(std::slice::from_ref(&text));
            if size > budget {
                return Ok(None);
            }
            bytes += size_of::<String>() + text.len();
            if bytes > self.tree.limit() {
                return Err(EvaluationError::limit(
                    "the size of what is selected",
                    self.tree.limit(),
                    "max-tree-memory",
                ));
            }
            all.push(text);
        }
        Ok(Some(all))
    }

    /// No item is `null`, and several are an array.
    fn push_json(&mut self, json: &mut String, value: &Value<'t>) -> Evaluated<()> {
        match value.first() {
            None => self.push_text(json, "null"),
            Some(_) if value.len() > 1 => self.push_json_array(json, value.items().map(Value::from)),
            Some(Item::Array(array)) => self.push_json_array(json, array.content.iter().cloned()),
            Some(Item::Node(node)) => self.push_text(json, &self.tree.render(node, Select::Json)),
            Some(Item::Atomic(atomic)) => {
                let is_bare = matches!(atomic, Atomic::Boolean(_)) || atomic.to_double().is_some_and(f64::is_finite);
                self.push_text(json, &if is_bare { atomic.text().to_string() } else { quoted(&atomic.text()) })
            }
            Some(Item::Map(map)) => {
                let mut names = HashSet::new();
                json.push('{');
                for (key, value) in map.content.entries() {
                    let name = quoted(&key.text());
                    self.push_text(json, &format!("{}{name}:", if names.is_empty() { "" } else { "," }))?;
                    if let Some(name) = names.replace(name) {
                        return Err(
                            Raised::new("SERE0022", format!("two keys of a map are both {name:.40} in JSON")).into()
                        );
                    }
                    self.push_json(json, value)?;
                }
                self.push_text(json, "}")
            }
        }
    }

    fn push_json_array(&mut self, json: &mut String, members: impl Iterator<Item = Value<'t>>) -> Evaluated<()> {
        json.push('[');
        for (at, member) in members.enumerate() {
            self.push_text(json, if at == 0 { "" } else { "," })?;
            self.push_json(json, &member)?;
        }
        self.push_text(json, "]")
    }
}

impl Tree {
    /// A lower bound on the length of a rendered node, which takes no time to find.
    fn least_rendered(&self, node: Node, select: Select) -> u64 {
        let is_marked_up = select == Select::Xml && matches!(self.kind(node), Kind::Element | Kind::Root);
        let inside = if is_marked_up { (self.entry(node.index).end - node.index).saturating_sub(1) } else { 0 };
        self.string_value(node).len() as u64 + u64::from(inside)
    }

    pub fn render(&self, node: Node, select: Select) -> String {
        match select {
            Select::Text | Select::Snippets => self.string_value(node).to_owned(),
            Select::Xml => self.to_xml(node, |_, _| ()),
            Select::Json => match &self.json {
                Some(json) if self.kind(node) != Kind::Namespace => {
                    without_blanks(&json.text[json.span(self.owner(node))])
                }
                _ => quoted(self.string_value(node)),
            },
        }
    }

    /// The node whose value a node of a JSON document is: itself, unless it is text.
    fn owner(&self, node: Node) -> Node {
        self.parent(node).filter(|_| self.kind(node) == Kind::Text).unwrap_or(node)
    }

    /// The document as text, and where in it the sorted `nodes` stand, but for those inside another of them.
    #[cfg(feature = "broker")]
    pub fn marked(&self, nodes: &[Node]) -> (String, Vec<usize>) {
        let mut cuts = Vec::new();
        let Some(json) = &self.json else {
            let mut outermost = None;
            let text = self.to_xml(Node::ROOT, |node, at| {
                if node != Node::ROOT && outermost.is_none_or(|open| open == node) && nodes.binary_search(&node).is_ok()
                {
                    outermost = outermost.xor(Some(node));
                    cuts.push(at);
                }
            });
            return (text, cuts);
        };
        for &node in nodes.iter().filter(|&&node| matches!(self.kind(node), Kind::Element | Kind::Text)) {
            let span = json.span(self.owner(node));
            if cuts.last().is_none_or(|&end| end <= span.start) {
                cuts.extend([span.start, span.end]);
            }
        }
        (json.text.clone(), cuts)
    }

    fn push_name_of(&self, out: &mut String, element: Node) {
        let name = self.name(element).qualified;
        if self.is_json() { push_name(out, name) } else { out.push_str(name) }
    }

    /// `spanned` is told where each node starts in the result, and then where it ends.
    fn to_xml(&self, node: Node, mut spanned: impl FnMut(Node, usize)) -> String {
        let mut out = String::new();
        if self.is_attached(node) {
            self.push_attached(&mut out, node);
            return out.split_off(1);
        }
        let mut open: Vec<u32> = Vec::new();
        let (mut index, end) = (node.index, self.entry(node.index).end);
        loop {
            while let Some(element) = open.pop_if(|element| self.entry(*element).end <= index) {
                out.push_str("</");
                self.push_name_of(&mut out, Node::at(element));
                out.push('>');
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
                    out.push('<');
                    self.push_name_of(&mut out, current);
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
                Kind::Text if self.is_json() => push_text(&mut out, &value.replace(|c| !is_xml_char(c), "\u{FFFD}")),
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
        let declared = used
            .into_iter()
            .filter(|&prefix| prefix != "xml")
            .filter_map(|prefix| self.declaration_of(prefix, element));
        let mut inherited: Vec<_> = declared
            .filter(|&at| at < element.index)
            .map(|declaration| Node { index: element.index, declaration })
            .collect();
        inherited.sort_unstable();
        for namespace in inherited.into_iter().filter(|&node| !self.string_value(node).is_empty()) {
            self.push_attached(out, namespace);
        }
    }
}
