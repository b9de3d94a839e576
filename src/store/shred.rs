//! Cutting one document into subtrees, and collecting its postings.

use super::coarse::Trait;
use super::database::Label;
use super::error::{Result, StoreError};
use super::runs::Posting;
use super::schema::{After, MOST_PATHS, Occurrences, PathId, PathNumber, Schema, Version};
use super::terms::{Kind, LONGEST_VALUE, LONGEST_WORD, Shape, fold, number_key, path_in, runs, word_key, write_term};
use super::texts::push_marker;
use crate::collections::{Groups, Interner};
use crate::input::{ReadOptions, Reader};
use crate::words::{Cutter, visible};
use crate::xml::{Charset, Handler, Refusal, StartTag};
use hashbrown::{HashMap, HashSet};

/// The postings of some consecutive documents. Subtrees are counted from the first of them.
#[derive(Default)]
pub(super) struct Postings {
    terms: Interner,
    /// A term and a subtree. While a document is read, its own have an element in that place.
    pairs: Vec<(u32, u32)>,
    /// By subtree, how many more are inside it.
    sizes: Vec<u32>,
    term: Vec<u8>,
    folded: String,
    cutter: Cutter,
}

impl Postings {
    fn add(&mut self, kind: Kind, path: PathNumber, parts: &[&[u8]], holder: u32) {
        write_term(&mut self.term, kind, path, parts);
        self.pairs.push((self.terms.intern(&self.term), holder));
    }

    fn add_value(&mut self, path: PathNumber, value: &str, holder: u32) {
        let (shape, rank) = Shape::of(value);
        match value.len() <= LONGEST_VALUE {
            true => self.add(Kind::Value, path, &[&[shape as u8], value.as_bytes()], holder),
            false => self.add(Kind::LongValue, path, &[], holder),
        }
        match shape {
            Shape::Date | Shape::DateTime => self.add(Kind::Moment, path, &[&[shape as u8], &number_key(rank)], holder),
            _ if rank.is_nan() => {}
            _ => self.add(Kind::Number, path, &[&number_key(rank)], holder),
        }
    }

    fn add_words(&mut self, text: &str, path: PathNumber, holder: u32) {
        let (mut folded, mut cutter) = (std::mem::take(&mut self.folded), std::mem::take(&mut self.cutter));
        let mut runs = runs(text).peekable();
        let mut add_run = |postings: &mut Postings, run: &str, word: &str| {
            fold(run, &mut folded);
            if folded != word {
                postings.add(Kind::Run, 0, &[word_key(&folded)], holder);
            }
            if folded.len() > LONGEST_WORD {
                postings.add(Kind::OtherWord, path, &[], holder);
            }
        };
        cutter.cut(&visible(text), |word| {
            self.add(Kind::Word, 0, &[word_key(word.folded)], holder);
            // In plain text, runs and words come in step.
            while let Some(run) = runs.next_if(|run| run.as_ptr().addr() - text.as_ptr().addr() < word.span.end) {
                add_run(self, run, word.folded);
            }
        });
        runs.for_each(|run| add_run(self, run, ""));
        (self.folded, self.cutter) = (folded, cutter);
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
            if subtrees.is_empty() {
                continue;
            }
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
    /// The one that reading it settled on.
    pub charset: Option<Charset>,
    /// If so, the document node is the first of the elements, and roots a subtree as they do.
    pub is_json: bool,
    /// The root element as it reads without a DTD, or the outermost value with its repairs. Verbatim for most documents.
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
    /// Where in it the text since the last comment or instruction starts.
    text_node_start: usize,
    ends_in_word: bool,
    /// How many of the open elements hold the last text too.
    open_since_text: usize,
}

const NO_PARENT: u32 = u32::MAX;

impl Shredder<'_> {
    fn count(&mut self, path: PathId, parent: u32) {
        let seen = self.document.seen.entry(path).or_default();
        seen.nodes += 1;
        seen.parents += usize::from(self.last_parents.insert(path, parent) != Some(parent));
    }

    fn end_text_node(&mut self) {
        let start = std::mem::replace(&mut self.text_node_start, self.text_so_far.len());
        let text = &self.text_so_far[start..];
        let Some(&element) = self.open.last().filter(|_| !text.is_empty()) else { return };
        let number_of = |element: u32| self.schema.path(self.document.elements[element as usize].path).number;
        let goes_on = std::mem::replace(&mut self.ends_in_word, text.ends_with(char::is_alphanumeric));
        let shared = std::mem::replace(&mut self.open_since_text, self.open.len());
        if goes_on && text.starts_with(char::is_alphanumeric) {
            let holder = self.open[shared - 1];
            self.postings.add(Kind::OtherWord, number_of(holder), &[], holder);
        }
        self.postings.add_words(text, number_of(element), element);
    }

    fn end_text_at_tag(&mut self) {
        self.end_text_node();
        self.text_so_far.clear();
        self.text_node_start = 0;
    }
}

impl Handler for Shredder<'_> {
    const WANTS_SOURCE: bool = true;
    const WANTS_JSON: bool = true;

    fn begin_json(&mut self) {
        self.document.is_json = true;
        self.document.elements.push(Element { path: Schema::DOCUMENT, parent: NO_PARENT, start: 0, end: 0 });
        self.open.push(0);
        self.open_since_text = 1;
    }

    fn json(&mut self, edit: impl FnOnce(&mut String)) -> std::result::Result<(), Refusal> {
        edit(&mut self.document.text);
        self.source("")
    }

    fn start(&mut self, tag: &StartTag<'_>) -> std::result::Result<(), Refusal> {
        self.end_text_at_tag();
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
            self.postings.add_value(self.schema.path(path).number, attribute.value, element);
            self.postings.add_words(attribute.value, self.schema.path(path).number, element);
        }
        match self.schema.is_overfull() {
            true => Err(Refusal::fixed(format!(
                "a stored document has a fixed limit of {MOST_PATHS} distinct paths; store its parts with --split"
            ))),
            false => Ok(()),
        }
    }

    fn end(&mut self) -> std::result::Result<(), Refusal> {
        let element = self.open.last().copied().unwrap_or_default();
        let path = self.schema.path(self.document.elements[element as usize].path).number;
        let is_leaf = element as usize + 1 == self.document.elements.len();
        match is_leaf {
            true => self.postings.add_value(path, &self.text_so_far, element),
            false => self.postings.add(Kind::Composite, path, &[], element),
        }
        self.end_text_at_tag();
        self.open.pop();
        self.open_since_text = self.open_since_text.min(self.open.len());
        self.document.elements[element as usize].end = self.document.text.len();
        Ok(())
    }

    fn text(&mut self, piece: &str) -> std::result::Result<(), Refusal> {
        self.text_so_far.push_str(piece);
        Ok(())
    }

    fn comment(&mut self, _text: &str) -> std::result::Result<(), Refusal> {
        self.end_text_node();
        Ok(())
    }

    fn instruction(&mut self, _target: &str, data: &str) -> std::result::Result<(), Refusal> {
        self.comment(data)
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
        options: ReadOptions,
        reader: &mut Reader,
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
            text_node_start: 0,
            ends_in_word: false,
            open_since_text: 0,
        };
        let read = reader.read(document, options, &mut shredder).map(|charset| {
            if shredder.document.is_json {
                shredder.end_text_at_tag();
                shredder.document.elements[0].end = shredder.document.text.len();
            }
            Shredded { charset, ..shredder.document }
        });
        read.map_err(|error| {
            schema.truncate(known);
            postings.pairs.truncate(first_pair);
            StoreError::Document(error)
        })
    }

    /// Makes the document one subtree outside the tree of paths, which forgets all from `known` on. Its postings become
    /// those of the coarse summary.
    pub fn leave_outside(&self, schema: &mut Schema, known: usize, postings: &mut Postings) -> Vec<Subtree> {
        let label = |id: PathId| (schema.path(id).local(), schema.path(id).is_attribute);
        let (mut keys, mut words, scratch) = (Vec::new(), Vec::new(), &mut Vec::new());
        for &id in self.seen.keys() {
            let parent = label(schema.path(id).parent).0;
            keys.extend([Trait::Name(label(id)), Trait::Edge(parent, label(id))].map(|it| it.key(scratch)));
        }
        for (term, _) in postings.pairs.drain(self.first_pair..) {
            let text = postings.terms.text(term);
            if text[0] == Kind::Word as u8 {
                words.push(term);
            }
            let (head, rest) = text.split_at(text.len().min(1 + size_of::<PathNumber>()));
            let own = || path_in(head).and_then(|number| schema.numbered(number)).map(label);
            let found = match text[0] {
                kind if kind == Kind::Value as u8 => own().map(|own| Trait::Text(own, &rest[1..])),
                kind if kind == Kind::Number as u8 => own().map(|own| Trait::Number(own, rest)),
                kind if kind == Kind::LongValue as u8 || kind == Kind::Composite as u8 => {
                    own().map(Trait::UnknownValue)
                }
                _ => None,
            };
            keys.extend(found.map(|it| it.key(scratch)));
        }
        let holder = postings.sizes.len() as u32;
        postings.sizes.push(0);
        postings.pairs.extend(words.into_iter().map(|term| (term, holder)));
        postings.add(Kind::Outside, 0, &[], holder);
        keys.sort_unstable();
        keys.dedup();
        keys.iter().for_each(|key| postings.add(Kind::Trait, 0, &[key], holder));
        schema.truncate(known);
        vec![Subtree { start: self.elements[0].start, end: self.elements[0].end, inside: 0 }]
    }

    fn note_sibling_order(&self, schema: &mut Schema, version: Version) {
        // By element, the number of its last inlined child so far.
        let mut last_inlined = vec![0; self.elements.len()];
        let mut disordered = HashSet::new();
        for element in self.elements.iter().skip(1) {
            let last = &mut last_inlined[element.parent as usize];
            schema.widen(element.path, After { least: *last, most: *last });
            if !schema.is_listed(element.path, version) {
                let number = schema.path(element.path).number;
                disordered.extend((std::mem::replace(last, number) > number).then_some(element.parent));
            }
        }
        for element in self.elements.iter().filter(|element| disordered.contains(&element.parent)) {
            schema.widen(element.path, After::ANY);
        }
    }

    /// Completes the postings, and returns each subtree's range in the text and its size.
    pub fn cut(&self, schema: &mut Schema, version: Version, postings: &mut Postings) -> Vec<Subtree> {
        self.note_sibling_order(schema, version);
        let first = postings.sizes.len() as u32;
        let (mut holders, mut subtrees, mut parents): (Vec<u32>, _, _) =
            (Vec::with_capacity(self.elements.len()), Vec::new(), Vec::new());
        for (element, index) in self.elements.iter().zip(0..) {
            let outer = holders.get(element.parent as usize).copied().unwrap_or_default();
            if schema.is_listed(element.path, version) {
                holders.push(subtrees.len() as u32);
                subtrees.push(Subtree { start: element.start, end: element.end, inside: 0 });
                parents.push(outer as usize);
                postings.add(Kind::Path, schema.path(element.path).number, &[], index);
            } else {
                holders.push(outer);
            }
        }
        for &(path, element) in self.attributes.iter().filter(|attribute| schema.is_listed(attribute.0, version)) {
            postings.add(Kind::Path, schema.path(path).number, &[], element);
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
