//! A document's tree, built only if some subscription needs it.
//!
//! That takes a second reading of the document. So while most documents turn out to need their
//! trees, each is built in the first reading instead.

use crate::input::{Input, Reader};
use crate::tree::{EvaluationError, Tree};
use crate::xml::{About, Handler, Refusal, StartTag};

/// A moving average of how often the tree is needed, out of 256. From here on, it is built ahead.
const USUALLY: u8 = 160;

/// Where only a hazard could call for the tree, a longer stream is not kept, so that memory stays bounded.
pub(super) const KEPT_FOR_DOUBTS: usize = 16 << 20;

pub(super) struct TreeOnDemand {
    tree: Tree,
    /// `None` until the current document's tree has been built, or has failed to be.
    built: Option<Result<(), EvaluationError>>,
    was_needed: bool,
    odds: u8,
}

impl TreeOnDemand {
    pub fn new(limit: usize) -> TreeOnDemand {
        TreeOnDemand { tree: Tree::new(limit), built: None, was_needed: false, odds: 0 }
    }

    /// Another document comes.
    pub fn forget(&mut self) {
        self.built = None;
    }

    /// Returns a handler that also builds the next document's tree, if that is likely to pay.
    pub fn beside<'a, H>(&'a mut self, handler: &'a mut H) -> Result<WithTree<'a, H>, &'a mut H> {
        if self.odds < USUALLY { Err(handler) } else { Ok(WithTree { handler, tree: self }) }
    }

    pub fn end_document(&mut self) {
        self.odds = self.odds - self.odds.div_ceil(8) + if std::mem::take(&mut self.was_needed) { 31 } else { 0 };
    }
}

/// The document that has just been read.
pub(super) struct JustRead<'a, 'i> {
    pub tree: &'a mut TreeOnDemand,
    pub reader: &'a mut Reader,
    pub input: &'a Input<'i>,
    pub is_kept_only_for_doubts: bool,
}

impl JustRead<'_, '_> {
    /// Whether its bytes were kept.
    pub fn is_kept(&self) -> bool {
        self.input.document().is_some()
    }

    pub fn tree(&mut self) -> Result<&Tree, EvaluationError> {
        let TreeOnDemand { tree, built, was_needed, .. } = self.tree;
        *was_needed = true;
        // A tree that was built ahead does not lift this limit, or an answer would depend on earlier documents.
        let document = self.input.kept().ok_or_else(|| {
            EvaluationError::Limit(match self.is_kept_only_for_doubts {
                true => format!(
                    "a value has a type or a form that only the document's tree can settle, and a stream of over {} MiB \
                     is not kept for that. It is kept if some subscription selects",
                    KEPT_FOR_DOUBTS >> 20
                ),
                false => self.reader.too_large_to_keep(),
            })
        })?;
        let built = built.get_or_insert_with(|| {
            let read = self.reader.read_document(document, tree);
            read.map(drop).map_err(|error| EvaluationError::Limit(error.message))
        });
        built.clone().map(|()| &*tree)
    }
}

/// Hands events to a handler and to the tree. A tree that outgrows its limit is only given up.
pub(super) struct WithTree<'a, H> {
    handler: &'a mut H,
    tree: &'a mut TreeOnDemand,
}

impl<H> WithTree<'_, H> {
    #[inline]
    fn grow(&mut self, event: impl FnOnce(&mut Tree) -> Result<(), Refusal>) {
        if self.tree.built.is_some() && event(&mut self.tree.tree).is_err() {
            self.tree.built = None;
        }
    }
}

impl<H: Handler> Handler for WithTree<'_, H> {
    const WANTS_JSON: bool = true;

    fn about(&mut self, about: About<'_>) {
        self.tree.tree.about(about);
        self.handler.about(about);
    }

    fn begin_json(&mut self) {
        self.tree.tree.begin_json();
    }

    fn json(&mut self, edit: impl FnOnce(&mut String)) -> Result<(), Refusal> {
        self.grow(|tree| tree.json(edit));
        Ok(())
    }

    fn begin(&mut self) {
        self.tree.tree.begin();
        self.tree.built = Some(Ok(()));
        self.handler.begin();
    }

    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        self.grow(|tree| tree.start(tag));
        self.handler.start(tag)
    }

    fn end(&mut self) -> Result<(), Refusal> {
        self.grow(Tree::end);
        self.handler.end()
    }

    fn text(&mut self, piece: &str) -> Result<(), Refusal> {
        self.grow(|tree| tree.text(piece));
        if self.handler.wants_text() { self.handler.text(piece) } else { Ok(()) }
    }

    fn comment(&mut self, text: &str) -> Result<(), Refusal> {
        self.grow(|tree| tree.comment(text));
        self.handler.comment(text)
    }

    fn instruction(&mut self, target: &str, data: &str) -> Result<(), Refusal> {
        self.grow(|tree| tree.instruction(target, data));
        self.handler.instruction(target, data)
    }
}
