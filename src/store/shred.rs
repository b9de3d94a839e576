//! Cutting one document into subtrees, and collecting its postings.

use super::database::Label;
use super::error::{Result, StoreError};
use super::runs::Posting;
use super::schema::{MOST_PATHS, Occurrences, PathId, Schema, Version};
use super::terms::{Kind, LONGEST_VALUE, LONGEST_WORD, is_word_byte, number_key, words, write_term};
use super::texts::push_marker;
use crate::collections::{Groups, Interner};
use crate::xml::{Handler, Parser, Refusal, StartTag};
use crate::xpath::parse_number;
use hashbrown::HashMap;

/// The postings of some consecutive documents. Subtrees are counted from the first of them.
#[derive(Default)]
pub(super) struct Postings {
    terms: Interner,
    /// A term and a subtree. While a document is read, its own have an element in that place.
    pairs: Vec<(u32, u32)>,
    /// By subtree, how many more are inside it.
    sizes: Vec<u32>,
    term: Vec<u8>,
}

impl Postings {
    fn add(&mut self, kind: Kind, path: PathId, value: &[u8], holder: u32) {
        write_term(&mut self.term, kind, path, value);
        self.pairs.push((self.terms.intern(&self.term), holder));
    }

    fn add_value(&mut self, path: PathId, value: &str, holder: u32) {
        match value.len() <= LONGEST_VALUE {
            true => self.add(Kind::Value, path, value.as_bytes(), holder),
            false => self.add(Kind::LongValue, path, &[], holder),
        }
        let number = parse_number(value);
        if !number.is_nan() {
            self.add(Kind::Number, path, &number_key(number), holder);
        }
    }

    pub fn subtree_count(&self) -> Label {
        self.sizes.len() as Label
    }

    /// Visits each term in order with its postings, where `first` is the first subtree's label.
    pub fn drain(
        self,
        first: Label,
        mut visit: impl FnMut(&[u8], &mut dyn Iterator<Item = Posting>) -> Result<()>,
    ) -> Result<()> {
        let mut groups = Groups::new(self.terms.len(), self.pairs);
        let mut order: Vec<(&[u8], u32)> =
            (0..self.terms.len() as u32).map(|term| (self.terms.text(term), term)).collect();
        order.sort_unstable();
        for (text, term) in order {
            let (subtrees, has_ends) = (groups.get_mut(term), super::terms::has_ends(text));
            subtrees.sort_unstable();
            let posting = |same: &[u32]| {
                let begin = first + Label::from(same[0]);
                Posting { begin, end: begin + if has_ends { Label::from(self.sizes[same[0] as usize]) } else { 0 } }
            };
            visit(text, &mut subtrees.chunk_by(|a, b| a == b).map(posting))?;
        }
        Ok(())
    }
}

struct Element {
    path: PathId,
    parent: u32,
    start: usize,
    end: usize,
}

/// A document that has been read, and not yet cut.
#[derive(Default)]
pub(super) struct Shredded {
    /// The root element, as it reads without a DTD. Verbatim for most documents.
    pub text: String,
    pub seen: HashMap<PathId, Occurrences>,
    elements: Vec<Element>,
    attributes: Vec<(PathId, u32)>,
    first_pair: usize,
}

struct Shredder<'a> {
    schema: &'a mut Schema,
    postings: &'a mut Postings,
    document: Shredded,
    open: Vec<u32>,
    /// For each path, the parent of its last node.
    last_parents: HashMap<PathId, u32>,
    /// The text since the last tag.
    text_so_far: String,
    ends_in_word: bool,
}

const NO_PARENT: u32 = u32::MAX;

impl Shredder<'_> {
    fn count(&mut self, path: PathId, parent: u32) {
        let seen = self.document.seen.entry(path).or_default();
        seen.nodes += 1;
        seen.parents += usize::from(self.last_parents.insert(path, parent) != Some(parent));
    }

    fn end_run(&mut self) {
        let bytes = self.text_so_far.as_bytes();
        let (Some(&first), Some(&last), Some(&element)) = (bytes.first(), bytes.last(), self.open.last()) else {
            return;
        };
        if std::mem::replace(&mut self.ends_in_word, is_word_byte(last)) && is_word_byte(first) {
            self.postings.add(Kind::OtherWord, 0, &[], element);
        }
        for word in words(bytes) {
            match word.len() <= LONGEST_WORD {
                true => self.postings.add(Kind::Word, 0, word, element),
                false => self.postings.add(Kind::OtherWord, 0, &[], element),
            }
        }
        self.text_so_far.clear();
    }
}

impl Handler for Shredder<'_> {
    const WANTS_SOURCE: bool = true;

    fn start(&mut self, tag: &StartTag<'_>) -> std::result::Result<(), Refusal> {
        self.end_run();
        let (element, parent) = (self.document.elements.len() as u32, self.open.last().copied().unwrap_or(NO_PARENT));
        let path = self
            .schema
            .element(self.document.elements.get(parent as usize).map_or(Schema::DOCUMENT, |parent| parent.path), tag);
        self.count(path, parent);
        self.document.elements.push(Element { path, parent, start: self.document.text.len(), end: 0 });
        self.open.push(element);
        for attribute in tag.attributes() {
            let path = self.schema.attribute(path, attribute.name);
            self.count(path, element);
            self.document.attributes.push((path, element));
            self.postings.add_value(path, attribute.value, element);
        }
        match self.schema.paths.len() > MOST_PATHS {
            true => Err(Refusal::fixed(format!("the store would pass its fixed limit of {MOST_PATHS} distinct paths"))),
            false => Ok(()),
        }
    }

    fn end(&mut self) -> std::result::Result<(), Refusal> {
        let element = self.open.last().copied().unwrap_or_default();
        let (path, is_leaf) =
            (self.document.elements[element as usize].path, element as usize + 1 == self.document.elements.len());
        match is_leaf {
            true => self.postings.add_value(path, &self.text_so_far, element),
            false => self.postings.add(Kind::Composite, path, &[], element),
        }
        self.end_run();
        self.open.pop();
        self.document.elements[element as usize].end = self.document.text.len();
        Ok(())
    }

    fn text(&mut self, piece: &str) -> std::result::Result<(), Refusal> {
        self.text_so_far.push_str(piece);
        Ok(())
    }

    fn source(&mut self, markup: &str) -> std::result::Result<(), Refusal> {
        const LARGEST: usize = 900 << 20;
        if !self.open.is_empty() {
            self.document.text.push_str(markup);
        }
        match self.document.text.len() > LARGEST {
            true => Err(Refusal::fixed(format!(
                "a stored document has a fixed limit of {LARGEST} bytes; store its parts with --split"
            ))),
            false => Ok(()),
        }
    }
}

impl Shredded {
    /// Adds the document's new paths and its postings. If it is refused, nothing is added.
    pub fn read(
        document: &[u8],
        parser: &mut Parser,
        schema: &mut Schema,
        postings: &mut Postings,
    ) -> Result<Shredded> {
        let (known, first_pair) = (schema.paths.len(), postings.pairs.len());
        let shredded = Shredded { first_pair, text: String::with_capacity(document.len()), ..Shredded::default() };
        let mut shredder = Shredder {
            schema,
            postings,
            document: shredded,
            open: Vec::new(),
            last_parents: HashMap::new(),
            text_so_far: String::new(),
            ends_in_word: false,
        };
        let read = parser.read(document, &mut shredder).map(|()| shredder.document);
        read.map_err(|error| {
            schema.truncate(known);
            postings.pairs.truncate(first_pair);
            StoreError::Document(error)
        })
    }

    /// Completes the postings, and returns each subtree's range in the text and its size.
    pub fn cut(&self, schema: &Schema, version: Version, postings: &mut Postings) -> Vec<Subtree> {
        let first = postings.sizes.len() as u32;
        let (mut holders, mut subtrees, mut parents): (Vec<u32>, _, _) =
            (Vec::with_capacity(self.elements.len()), Vec::new(), Vec::new());
        for (element, index) in self.elements.iter().zip(0..) {
            let outer = holders.get(element.parent as usize).copied().unwrap_or_default();
            if schema.is_listed(element.path, version) {
                holders.push(subtrees.len() as u32);
                subtrees.push(Subtree { start: element.start, end: element.end, inside: 0 });
                parents.push(outer as usize);
                postings.add(Kind::Path, element.path, &[], index);
            } else {
                holders.push(outer);
            }
        }
        for &(path, element) in self.attributes.iter().filter(|attribute| schema.is_listed(attribute.0, version)) {
            postings.add(Kind::Path, path, &[], element);
        }
        (1..subtrees.len()).rev().for_each(|at| subtrees[parents[at]].inside += subtrees[at].inside + 1);
        postings.pairs[self.first_pair..].iter_mut().for_each(|pair| pair.1 = first + holders[pair.1 as usize]);
        postings.sizes.extend(subtrees.iter().map(|subtree| subtree.inside as u32));
        subtrees
    }

    /// Appends the own text of the first of `subtrees`.
    pub fn push_own_text(&self, subtrees: &[Subtree], out: &mut String) {
        let (mut copied, mut child) = (subtrees[0].start, 1);
        while child <= subtrees[0].inside {
            out.push_str(&self.text[copied..subtrees[child].start]);
            push_marker(out, subtrees[child].inside);
            copied = subtrees[child].end;
            child += subtrees[child].inside + 1;
        }
        out.push_str(&self.text[copied..subtrees[0].end]);
    }
}

pub(super) struct Subtree {
    start: usize,
    end: usize,
    inside: usize,
}
