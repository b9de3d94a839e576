//! Parsing a subtree to get at one of its nodes. Of what was cut out of the subtree, only what is
//! inside the node is read.

use super::items::Item;
use super::projection::Projection;
use crate::input::{Format, Leniency, ReadOptions, Reader};
use crate::json::HOLE;
use crate::store::database::{Label, Store};
use crate::store::documents::reader_for_stored;
use crate::store::error::{Result, StoreError, damaged};
use crate::store::schema::{Children, Cutting, PathId, Schema, Version, declarations};
use crate::store::texts::{TextReader, pieces};
use crate::tree::{Kind, Node, Tree};
use crate::xml::{Handler, Refusal, StartTag, push_declaration};
use crate::{DocumentErrorKind, Limits, Select};
use hashbrown::HashMap;
use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;

/// Where a node stands in its subtree's own text.
#[derive(Clone, Default)]
struct Spot {
    /// The elements that start before it, or before its element.
    elements_before: usize,
    /// Which attribute it is, counted from 1, or 0.
    attribute: usize,
    /// The markers inside it, counted from the subtree's first.
    cuts: Range<usize>,
}

/// The nodes of one subtree's own text.
#[derive(Default)]
struct Outline {
    label: Option<Label>,
    spots: HashMap<PathId, Spot>,
    /// The first label that each marker stands for, and then the one after the last.
    cut_labels: Vec<Label>,
}

pub(super) struct Nodes<'s> {
    store: &'s Store,
    schema: &'s Schema,
    children: OnceCell<Children<'s>>,
    /// Of the version that the nodes in question were cut by.
    cutting: Option<Rc<Cutting>>,
    texts: TextReader<'s>,
    reader: Reader,
    outline: Outline,
    tree: Tree,
    /// The subtree in the tree, and the markers that were filled in.
    in_tree: Option<(Label, Range<usize>)>,
    last_counted: Option<Label>,
    pub subtrees_parsed: u64,
    pub documents_parsed: u64,
}

/// A subtree's text shows its format, since no JSON value begins with `<`.
fn is_json(text: &str) -> bool {
    !text.starts_with('<')
}

/// Reads some subtrees that have been put together.
fn read_parts(reader: &mut Reader, text: &str, handler: &mut impl Handler) -> Result<()> {
    let options = match is_json(text) {
        true => ReadOptions { format: Format::Json, charset: None, leniency: Leniency::WithHoles },
        false => ReadOptions::accepted(Format::Xml, None),
    };
    reader.read(text.as_bytes(), options, handler).map(drop).map_err(unreadable)
}

const EVERY_CUT: Range<usize> = 0..usize::MAX;

impl<'s> Nodes<'s> {
    pub fn new(store: &'s Store, schema: &'s Schema, limits: &Limits) -> Nodes<'s> {
        Nodes {
            store,
            schema,
            children: OnceCell::new(),
            cutting: None,
            texts: TextReader::new(&store.connection),
            reader: reader_for_stored(),
            outline: Outline::default(),
            tree: Tree::new(limits.max_tree_memory),
            in_tree: None,
            last_counted: None,
            subtrees_parsed: 0,
            documents_parsed: 0,
        }
    }

    /// From now on, all nodes are of documents that were cut by this version.
    pub fn turn_to(&mut self, version: Version) -> Rc<Cutting> {
        self.cutting.take_if(|cutting| cutting.version != version);
        self.cutting.get_or_insert_with(|| Rc::new(Cutting::new(self.schema, version))).clone()
    }

    fn cutting(&self) -> &Cutting {
        self.cutting.as_deref().expect("a join turns to its version first")
    }

    fn root_of(&self, item: Item) -> PathId {
        self.cutting().root_of(item.path)
    }

    /// The whole document, as it came.
    pub fn document(&mut self, document: Item) -> Result<&Tree> {
        let record = self.store.record_at(document.begin)?;
        let bytes = self.store.bytes_through(&record, &mut self.texts)?;
        self.subtrees_parsed += (record.labels.end - record.labels.start) as u64;
        self.documents_parsed += 1;
        self.in_tree = None;
        self.reader.read_document(record.document(&bytes), &mut self.tree).map_err(unreadable)?;
        Ok(&self.tree)
    }

    /// The document with all that is inside the anchors, which are sorted.
    pub fn project(&mut self, document: Item, anchors: &[Item]) -> Result<Projection<'_>> {
        let Some(first) = anchors.first() else {
            self.in_tree = None;
            self.tree.begin();
            return self.projection(std::iter::empty());
        };
        if first.path == Schema::DOCUMENT {
            self.document(document)?;
            return self.projection(document.begin..=document.end);
        }
        let mut wanted = Vec::new();
        for &anchor in anchors {
            wanted.push(anchor.begin..anchor.begin + 1);
            if self.root_of(anchor) == anchor.path {
                wanted.push(anchor.begin..anchor.end + 1);
            } else if anchor.end > anchor.begin && !self.schema.path(anchor.path).is_attribute {
                let cuts = self.spot(anchor)?.cuts;
                wanted.extend(
                    (!cuts.is_empty()).then(|| self.outline.cut_labels[cuts.start]..self.outline.cut_labels[cuts.end]),
                );
            }
        }
        wanted.sort_by_key(|labels| labels.start);
        let mut wanted = wanted.into_iter().peekable();
        let mut text = String::new();
        let mut included = vec![document.begin];
        self.texts.push_part(document.begin, &mut text, |labels, text| {
            while wanted.next_if(|next| next.end <= labels.start).is_some() {}
            let is_wanted = wanted.peek().is_some_and(|next| next.start < labels.end);
            match is_wanted {
                true => included.push(labels.start),
                false if is_json(text) => text.push_str(HOLE),
                // Joined, the text on either side could make up a "]]>".
                false => text.push(' '),
            }
            is_wanted
        })?;
        self.subtrees_parsed += included.len() as u64;
        self.in_tree = None;
        read_parts(&mut self.reader, &text, &mut self.tree)?;
        self.projection(included.into_iter())
    }

    fn projection(&self, labels: impl Iterator<Item = Label>) -> Result<Projection<'_>> {
        Projection::of(&self.tree, labels, self.children.get_or_init(|| Children::of(self.schema)), self.cutting())
    }

    /// The subtree inside one more element, which declares its namespaces. Markers within `filled` become
    /// what they stand for, and the others become `stand_in`, or in JSON a hole.
    fn assemble(&mut self, item: Item, filled: Range<usize>, stand_in: &str) -> Result<(String, Vec<Label>)> {
        let (own, mut cut_labels) = (self.texts.own(item.begin)?, vec![item.begin + 1]);
        let root = self.root_of(item);
        // As the one item of an array, any value is one element.
        let (mut text, stand_in, closing) = if is_json(own.as_str()) {
            (format!("{{\"w\":{{{}:[", serde_json::json!(self.schema.path(root).name)), HOLE, "]}}")
        } else {
            let mut text = String::from("<w");
            self.schema.inherited(root).into_iter().for_each(|(prefix, uri)| push_declaration(&mut text, prefix, uri));
            (text + ">", stand_in, "</w>")
        };
        self.subtrees_parsed += u64::from(self.last_counted.replace(item.begin) != Some(item.begin));
        for (at, (piece, labels)) in pieces(own.as_str())?.into_iter().enumerate() {
            text.push_str(piece);
            match labels {
                0 => break,
                _ if filled.contains(&at) => {
                    self.subtrees_parsed += self.texts.push_whole(cut_labels[at], &mut text)? as u64
                }
                _ => text.push_str(stand_in),
            }
            cut_labels.push(cut_labels[at] + labels);
        }
        Ok((text + closing, cut_labels))
    }

    fn spot(&mut self, item: Item) -> Result<Spot> {
        if self.outline.label != Some(item.begin) {
            let own = self.texts.own(item.begin)?;
            let target = (0u64..)
                .map(|number| format!("cut{number}"))
                .find(|target| !own.as_str().contains(target))
                .unwrap_or_default();
            let (text, cut_labels) = self.assemble(item, 0..0, &format!("<?{target}?>"))?;
            let mut finder = Finder {
                root: self.root_of(item),
                children: self.children.get_or_init(|| Children::of(self.schema)),
                target,
                open: Vec::new(),
                elements: 0,
                cuts: 0,
                spots: HashMap::new(),
            };
            read_parts(&mut self.reader, &text, &mut finder)?;
            self.outline = Outline { label: Some(item.begin), spots: finder.spots, cut_labels };
        }
        self.outline
            .spots
            .get(&item.path)
            .cloned()
            .ok_or_else(|| damaged("a subtree lacks a node that the index names"))
    }

    /// Visits the text nodes and attribute values of a subtree's own text, each with the path of its element.
    pub fn own_texts(&mut self, subtree: Item, mut visit: impl FnMut(PathId, &str)) -> Result<()> {
        self.parse(subtree, 0..0)?;
        let (tree, children) = (&self.tree, self.children.get_or_init(|| Children::of(self.schema)));
        let mut open: Vec<(Node, PathId)> = Vec::new();
        let root = tree.element_or_attribute(1, 0);
        for node in tree.nodes().skip_while(|&node| Some(node) != root) {
            while open.pop_if(|element| Some(element.0) != tree.parent(node)).is_some() {}
            match (tree.kind(node), open.last()) {
                (Kind::Element, None) => open.push((node, subtree.path)),
                (Kind::Element, Some(&(_, parent))) => {
                    let declared = declarations(tree.declarations(node));
                    let path = children.element(parent, tree.name(node).qualified, &declared);
                    open.push((node, path.ok_or_else(|| damaged("a subtree has a node that the schema lacks"))?));
                }
                (Kind::Text | Kind::Attribute, Some(&(_, path))) => visit(path, tree.string_value(node)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Puts the item's subtree into the tree, with the markers within `filled` filled in.
    fn parse(&mut self, item: Item, filled: Range<usize>) -> Result<()> {
        if self.in_tree != Some((item.begin, filled.clone())) {
            // A comment keeps the text on either side apart, as the element did.
            let (text, _) = self.assemble(item, filled.clone(), "<!---->")?;
            self.in_tree = None;
            read_parts(&mut self.reader, &text, &mut self.tree)?;
            self.in_tree = Some((item.begin, filled));
        }
        Ok(())
    }

    /// A key that sorts one document's nodes in document order: the next subtree to begin; then,
    /// since subtrees close from the inside out, the deeper one; then the place in it.
    pub fn order(&mut self, item: Item) -> Result<(Label, Label, usize)> {
        if self.root_of(item) == item.path {
            return Ok((item.begin + 1, -item.begin, 0));
        }
        let spot = self.spot(item)?;
        Ok((
            self.outline.cut_labels[spot.cuts.start],
            -item.begin,
            spot.elements_before << (usize::BITS / 2) | spot.attribute,
        ))
    }

    pub fn render(&mut self, item: Item, select: Select) -> Result<String> {
        if item.path == Schema::DOCUMENT {
            return Ok(self.document(item)?.render(Node::ROOT, select));
        }
        let spot = if self.root_of(item) == item.path {
            Spot { elements_before: 1, attribute: 0, cuts: EVERY_CUT }
        } else {
            self.spot(item)?
        };
        self.parse(item, if spot.cuts.is_empty() { 0..0 } else { spot.cuts })?;
        let node = self
            .tree
            .element_or_attribute(spot.elements_before, spot.attribute)
            .ok_or_else(|| damaged("a subtree is empty"))?;
        Ok(self.tree.render(node, select))
    }
}

fn unreadable(error: crate::DocumentError) -> StoreError {
    match error.kind() {
        DocumentErrorKind::Limit => StoreError::Query(error.message),
        _ => StoreError::Damaged(format!("a subtree cannot be read: {}", error.message())),
    }
}

/// Finds the spot of each path in a subtree's own text.
struct Finder<'a> {
    children: &'a Children<'a>,
    root: PathId,
    /// The instruction that stands for a marker.
    target: String,
    open: Vec<Option<PathId>>,
    elements: usize,
    cuts: usize,
    spots: HashMap<PathId, Spot>,
}

impl Handler for Finder<'_> {
    fn start(&mut self, tag: &StartTag<'_>) -> std::result::Result<(), Refusal> {
        let path = match self.open[..] {
            [] => None,
            [_] => Some(self.root),
            [.., parent] => parent.and_then(|parent| {
                self.children.element(parent, tag.name().qualified, &declarations(tag.declarations()))
            }),
        };
        let spot = Spot { elements_before: self.elements, attribute: 0, cuts: self.cuts..self.cuts };
        for (attribute, number) in tag.attributes().zip(1..) {
            let id = path.and_then(|path| self.children.attribute(path, attribute.name.qualified));
            self.spots.extend(id.map(|id| (id, Spot { attribute: number, ..spot.clone() })));
        }
        self.spots.extend(path.map(|path| (path, spot)));
        self.open.push(path);
        self.elements += 1;
        Ok(())
    }

    fn end(&mut self) -> std::result::Result<(), Refusal> {
        if let Some(spot) = self.open.pop().flatten().and_then(|path| self.spots.get_mut(&path)) {
            spot.cuts.end = self.cuts;
        }
        Ok(())
    }

    fn instruction(&mut self, target: &str, _data: &str) -> std::result::Result<(), Refusal> {
        self.cuts += usize::from(target == self.target || target == HOLE);
        Ok(())
    }
}
