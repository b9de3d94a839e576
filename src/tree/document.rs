//! The tree's storage, and building it from events.

use super::names::NameTable;
use crate::input::{Document, Reader};
use crate::xml::{About, Handler, Name, NameTest, Refusal, StartTag, XML_NAMESPACE};
use crate::{DocumentError, Limits};
use hashbrown::HashMap;
use std::sync::{LazyLock, OnceLock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Root,
    Element,
    /// An `xmlns` attribute. No axis yields it; namespace nodes refer to it.
    Declaration,
    Attribute,
    /// A header or the source. Only a test for their own namespace finds them, on the document node's attribute axis.
    Header,
    Text,
    Comment,
    Instruction,
    Namespace,
}

/// A node of one tree. The order is document order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Node {
    pub(super) index: u32,
    /// For a namespace node, `index` is its element and this is its declaration. Else 0.
    pub(super) declaration: u32,
}

impl Node {
    pub const ROOT: Node = Node::at(0);
    /// Stands in a context whose item is no node.
    pub(super) const NONE: Node = Node::at(u32::MAX);

    pub(super) const fn at(index: u32) -> Node {
        Node { index, declaration: 0 }
    }
}

/// An element is followed by its declarations, its attributes, and then its children.
#[derive(Clone, Copy)]
pub(super) struct NodeRecord {
    pub kind: Kind,
    /// For an element, its local name's [`fingerprint`].
    pub fingerprint: u8,
    pub parent: u32,
    /// The index after the last descendant: the closing parenthesis.
    pub end: u32,
    pub name: u32,
    /// In `text` for the root, elements and text; in `values` for the rest.
    value_start: u32,
    value_end: u32,
}

/// Reusable from document to document.
pub(crate) struct Tree {
    pub(super) entries: Vec<NodeRecord>,
    /// All text in order, so that an element's string value is one slice.
    text: String,
    values: String,
    names: NameTable,
    pub(super) ids: HashMap<Box<str>, u32>,
    /// The declarations by their elements and prefixes, once an element with many has been asked for one.
    pub(super) declared: OnceLock<HashMap<(u32, Box<str>), u32>>,
    /// A bit for each fingerprint that some element has.
    fingerprints: [u64; 4],
    /// The text of a JSON document, with each element's value in it.
    pub(super) json: Option<Box<JsonText>>,
    spare_json: Option<Box<JsonText>>,
    open: u32,
    limit: usize,
}

#[derive(Default)]
pub(super) struct JsonText {
    pub text: String,
    /// By node, up to the last element.
    spans: Vec<(u32, u32)>,
}

impl JsonText {
    /// Where the value of the document node or of an element stands in the text.
    pub fn span(&self, node: Node) -> std::ops::Range<usize> {
        let span = self.spans.get(node.index as usize).filter(|_| node != Node::ROOT);
        span.map_or(0..self.text.len(), |&(start, end)| start as usize..end as usize)
    }
}

/// Tells most local names apart at a glance.
#[inline]
pub(super) fn fingerprint(local: &str) -> u8 {
    let byte = |at: usize| local.as_bytes().get(at).copied().unwrap_or(0);
    (byte(0).wrapping_mul(29) ^ byte(local.len() / 2).wrapping_mul(7))
        .wrapping_add((local.len() as u8).wrapping_mul(67))
}

/// A node's record, and its share of the lists that a step over all nodes makes.
const BYTES_FOR_A_NODE: usize = 3 * size_of::<NodeRecord>();

/// The root's one declaration, which every element inherits.
const XML_DECLARATION: u32 = 1;

impl Tree {
    /// A document node with nothing in it, for expressions that need no document.
    pub fn empty() -> &'static Tree {
        static EMPTY: LazyLock<Tree> = LazyLock::new(|| Tree::new(usize::MAX));
        &EMPTY
    }

    /// The tree of a document in memory.
    pub fn of(document: Document<'_>, limits: &Limits) -> Result<Tree, DocumentError> {
        let mut tree = Tree::new(limits.max_tree_memory);
        Reader::new(limits).read_document(document, &mut tree).map(|_| tree)
    }

    pub fn new(limit: usize) -> Tree {
        let mut tree = Tree {
            entries: Vec::new(),
            text: String::new(),
            values: String::new(),
            names: NameTable::default(),
            ids: HashMap::new(),
            declared: OnceLock::new(),
            fingerprints: [0; 4],
            json: None,
            spare_json: None,
            open: 0,
            // Offsets are 32 bits.
            limit: limit.min(u32::MAX as usize),
        };
        tree.begin();
        tree
    }

    pub fn bytes(&self) -> usize {
        self.entries.len() * BYTES_FOR_A_NODE
            + self.text.len()
            + self.values.len()
            + self.names.bytes()
            + self.ids.len() * 64
            + self.json.as_ref().map_or(0, |json| json.text.len() + size_of_val(&json.spans[..]))
    }

    pub fn is_json(&self) -> bool {
        self.json.is_some()
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    #[inline]
    pub(super) fn entry(&self, index: u32) -> &NodeRecord {
        &self.entries[index as usize]
    }

    #[inline]
    pub fn kind(&self, node: Node) -> Kind {
        if node.declaration == 0 { self.entry(node.index).kind } else { Kind::Namespace }
    }

    #[inline]
    fn described_by(&self, node: Node) -> &NodeRecord {
        self.entry(if node.declaration == 0 { node.index } else { node.declaration })
    }

    /// Empty for nodes without a name.
    #[inline]
    pub fn name(&self, node: Node) -> Name<'_> {
        self.names.get(self.described_by(node).name)
    }

    #[inline]
    pub(super) fn has_name(&self, node: Node, test: &NameTest) -> bool {
        let name = self.name(node);
        test.admits(name.namespace, name.local)
    }

    pub(super) fn has_fingerprint(&self, fingerprint: u8) -> bool {
        self.fingerprints[usize::from(fingerprint / 64)] >> (fingerprint % 64) & 1 == 1
    }

    /// A small number that nodes with the same name share, until the next document begins.
    #[inline]
    pub fn name_number(&self, node: Node) -> usize {
        self.described_by(node).name as usize
    }

    pub fn string_value(&self, node: Node) -> &str {
        let entry = self.described_by(node);
        let range = entry.value_start as usize..entry.value_end as usize;
        if matches!(entry.kind, Kind::Root | Kind::Element | Kind::Text) {
            &self.text[range]
        } else {
            &self.values[range]
        }
    }

    pub fn parent(&self, node: Node) -> Option<Node> {
        match node {
            Node::ROOT => None,
            Node { index, declaration: 0 } => Some(Node::at(self.entry(index).parent)),
            Node { index, .. } => Some(Node::at(index)),
        }
    }

    /// The element after so many others, or its attribute with this number from 1.
    pub fn element_or_attribute(&self, elements_before: usize, attribute: usize) -> Option<Node> {
        let is = |kind| move |&index: &u32| self.entry(index).kind == kind;
        let element = (0..self.entries.len() as u32).filter(is(Kind::Element)).nth(elements_before)?;
        [element].into_iter().chain(self.furniture(element).filter(is(Kind::Attribute))).nth(attribute).map(Node::at)
    }

    /// All nodes below the root in document order, with the declarations but no namespace nodes.
    #[cfg(feature = "store")]
    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (XML_DECLARATION + 1..self.entries.len() as u32).map(Node::at)
    }

    /// The prefixes and URIs that the element itself declares.
    #[cfg(feature = "store")]
    pub fn declarations(&self, element: Node) -> impl Iterator<Item = (&str, &str)> {
        let all = self.furniture(element.index).map(Node::at).take_while(|&node| self.kind(node) == Kind::Declaration);
        all.map(|node| (self.name(node).qualified, self.string_value(node)))
    }

    /// The number of nodes, not counting namespace nodes.
    pub fn size(&self) -> usize {
        self.entries.len()
    }

    /// The first of the node's attributes and children. A declaration may come before them.
    #[inline]
    pub fn first_inside(&self, node: Node) -> Option<Node> {
        (node.index + 1 < self.end_of(node)).then(|| Node::at(node.index + 1))
    }

    /// The declaration, attribute or child of the same parent that comes after `node`.
    #[inline]
    pub fn next_beside(&self, node: Node) -> Option<Node> {
        let entry = self.entry(node.index);
        (entry.end < self.entry(entry.parent).end).then(|| Node::at(entry.end))
    }

    /// The elements below `node`, in document order.
    #[inline]
    pub fn elements_below(&self, node: Node) -> impl Iterator<Item = Node> {
        (node.index + 1..self.end_of(node)).filter(|&index| self.entry(index).kind == Kind::Element).map(Node::at)
    }

    /// Adds a text node that stands alone, for a caller that has values but no document.
    pub fn push_value(&mut self, value: &str) -> Node {
        self.push(Kind::Text, 0, value);
        Node::at(self.entries.len() as u32 - 1)
    }

    /// The declarations and attributes of the node at `index`.
    pub(super) fn furniture(&self, index: u32) -> impl Iterator<Item = u32> {
        (index + 1..self.entry(index).end).take_while(|&at| self.is_attached(Node::at(at)))
    }

    fn intern_plain(&mut self, name: &str) -> u32 {
        self.names.intern(Name { qualified: name, local: name, namespace: "" })
    }

    #[inline(always)]
    fn push(&mut self, kind: Kind, name: u32, value: &str) {
        let store =
            if matches!(kind, Kind::Root | Kind::Element | Kind::Text) { &mut self.text } else { &mut self.values };
        let value_start = store.len() as u32;
        store.push_str(value);
        let end = self.entries.len() as u32 + 1;
        self.entries.push(NodeRecord {
            kind,
            fingerprint: 0,
            parent: self.open,
            end,
            name,
            value_start,
            value_end: store.len() as u32,
        });
    }

    /// The root never closes, so it is kept up to date instead.
    fn grown(&mut self) -> Result<(), Refusal> {
        (self.entries[0].end, self.entries[0].value_end) = (self.entries.len() as u32, self.text.len() as u32);
        match self.bytes() > self.limit {
            true => Err(Refusal::limit("the size of this document's tree", self.limit, "max-tree-memory")),
            false => Ok(()),
        }
    }
}

impl Handler for Tree {
    const WANTS_JSON: bool = true;

    fn begin(&mut self) {
        const KEPT_BETWEEN_DOCUMENTS: usize = 16 << 20;
        if self.bytes() > KEPT_BETWEEN_DOCUMENTS || self.names.len() > 4096 {
            *self = Tree::new(self.limit);
            return;
        }
        self.entries.clear();
        self.text.clear();
        self.values.clear();
        self.ids.clear();
        self.declared.take();
        self.fingerprints = [0; 4];
        self.open = 0;
        self.spare_json = self.json.take().or(self.spare_json.take());
        // Names stay: the next document has mostly the same.
        let (unnamed, xml) = (self.intern_plain(""), self.intern_plain("xml"));
        self.push(Kind::Root, unnamed, "");
        self.push(Kind::Declaration, xml, XML_NAMESPACE);
        self.entries[0].end = XML_DECLARATION + 1;
    }

    fn about(&mut self, about: About<'_>) {
        about.each(|name, value| {
            let name = self.names.intern(name);
            self.push(Kind::Header, name, value);
        });
        self.entries[0].end = self.entries.len() as u32;
    }

    fn begin_json(&mut self) {
        let json = self.json.insert(self.spare_json.take().unwrap_or_default());
        json.text.clear();
        json.spans.clear();
    }

    fn json(&mut self, edit: impl FnOnce(&mut String)) -> Result<(), Refusal> {
        if let Some(json) = &mut self.json {
            edit(&mut json.text);
        }
        self.grown()
    }

    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        if let Some(json) = &mut self.json {
            json.spans.resize(self.entries.len() + 1, (json.text.len() as u32, 0));
        }
        let (element, name) = (self.entries.len() as u32, self.names.intern(tag.name()));
        self.push(Kind::Element, name, "");
        let fingerprint = fingerprint(tag.name().local);
        self.entries[element as usize].fingerprint = fingerprint;
        self.fingerprints[usize::from(fingerprint / 64)] |= 1 << (fingerprint % 64);
        self.open = element;
        for (prefix, uri) in tag.declarations() {
            let name = self.intern_plain(prefix);
            self.push(Kind::Declaration, name, uri);
        }
        for attribute in tag.attributes() {
            let name = self.names.intern(attribute.name);
            self.push(Kind::Attribute, name, attribute.value);
            if attribute.is_id || attribute.name.qualified == "xml:id" {
                self.ids.entry(attribute.value.trim_matches(' ').into()).or_insert(element);
            }
        }
        self.grown()
    }

    fn end(&mut self) -> Result<(), Refusal> {
        let (end, value_end) = (self.entries.len() as u32, self.text.len() as u32);
        if let Some(json) = &mut self.json {
            json.spans[self.open as usize].1 = json.text.len() as u32;
        }
        let element = &mut self.entries[self.open as usize];
        (element.end, element.value_end) = (end, value_end);
        self.open = element.parent;
        Ok(())
    }

    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        match self.entries.last_mut() {
            Some(last) if last.kind == Kind::Text && last.parent == self.open => {
                self.text.push_str(piece);
                last.value_end = self.text.len() as u32;
            }
            _ => self.push(Kind::Text, 0, piece),
        }
        self.grown()
    }

    fn comment(&mut self, text: &str) -> Result<(), Refusal> {
        self.push(Kind::Comment, 0, text);
        self.grown()
    }

    fn instruction(&mut self, target: &str, data: &str) -> Result<(), Refusal> {
        let name = self.intern_plain(target);
        self.push(Kind::Instruction, name, data);
        self.grown()
    }
}
