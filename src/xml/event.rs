//! The events that the parser hands on.

use super::About;
use super::error::Refusal;
use super::namespaces::{BindingId, Scope};

/// Receives one document's events. After an error the document is abandoned without more calls.
pub(crate) trait Handler {
    /// Whether [`source`](Handler::source) is to be called.
    const WANTS_SOURCE: bool = false;

    /// Whether [`json`](Handler::json) is to be called.
    const WANTS_JSON: bool = false;

    /// A document begins: forget the last one, finished or not.
    fn begin(&mut self) {}

    /// What is known of the document that has just begun. It comes before all its other events.
    fn about(&mut self, _about: About<'_>) {}

    /// The document that has just begun is JSON.
    fn begin_json(&mut self) {}

    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal>;

    fn end(&mut self) -> Result<(), Refusal> {
        Ok(())
    }

    /// An element that has no attributes and at most one text node. Only JSON gives this event.
    #[inline(always)]
    fn leaf(&mut self, tag: &StartTag<'_>, text: &str) -> Result<(), Refusal> {
        self.start(tag)?;
        if !text.is_empty() && self.wants_text() {
            self.text(text)?;
        }
        self.end()
    }

    /// Whether anything inside the element that has just started is of interest. If not, its end may be the next event.
    fn wants_content(&self) -> bool {
        true
    }

    /// Whether the text at this point is of any interest.
    fn wants_text(&self) -> bool {
        true
    }

    /// A piece of a text node, never empty. The node lasts until any other event.
    fn text(&mut self, _piece: &str) -> Result<(), Refusal> {
        Ok(())
    }

    fn comment(&mut self, _text: &str) -> Result<(), Refusal> {
        Ok(())
    }

    fn instruction(&mut self, _target: &str, _data: &str) -> Result<(), Refusal> {
        Ok(())
    }

    /// Markup for the event that follows, valid without the DTD, and verbatim where it can be.
    /// A start tag's markup comes after its event instead.
    fn source(&mut self, _markup: &str) -> Result<(), Refusal> {
        Ok(())
    }

    /// Lets the scanner add to a text that becomes the document's JSON: verbatim, but with its repairs. What is
    /// added between an element's start and its end is that element's value.
    fn json(&mut self, _edit: impl FnOnce(&mut String)) -> Result<(), Refusal> {
        Ok(())
    }

    /// Asked after each end tag: whether the parser should return to its caller.
    fn wants_pause(&self) -> bool {
        false
    }
}

/// For reading that only checks and frames documents.
pub(crate) struct Unheeded;

impl Handler for Unheeded {
    fn start(&mut self, _tag: &StartTag<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    fn wants_content(&self) -> bool {
        false
    }

    fn wants_text(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Name<'a> {
    pub qualified: &'a str,
    pub local: &'a str,
    /// Empty for no namespace.
    pub namespace: &'a str,
}

/// A test on names, in which `None` admits any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct NameTest {
    pub namespace: Option<Box<str>>,
    pub local: Option<Box<str>>,
}

impl NameTest {
    #[inline]
    pub fn admits(&self, namespace: &str, local: &str) -> bool {
        // `memcmp` can be slow on an empty string, whose address is no mapped memory.
        let is_namespace = |wanted: &str| if namespace.is_empty() { wanted.is_empty() } else { wanted == namespace };
        self.local.as_deref().is_none_or(|wanted| wanted == local) && self.namespace.as_deref().is_none_or(is_namespace)
    }
}

/// Where a name stands in a tag's text.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NameSpan {
    pub start: usize,
    /// Equal to `start` when there is no prefix.
    pub local: usize,
    pub end: usize,
    pub binding: BindingId,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AttributeSpan {
    pub name: NameSpan,
    pub value_start: usize,
    pub value_end: usize,
    pub is_id: bool,
}

pub(crate) struct Attribute<'a> {
    pub name: Name<'a>,
    pub value: &'a str,
    /// Declared as an ID in the DTD.
    pub is_id: bool,
}

pub(crate) struct StartTag<'a> {
    pub(super) text: &'a str,
    pub(super) name: NameSpan,
    pub(super) attributes: &'a [AttributeSpan],
    pub(super) scope: &'a Scope,
    pub(super) outer_bindings: usize,
}

impl<'a> StartTag<'a> {
    /// It cannot panic, so that the parts which a caller leaves unused cost nothing.
    #[inline(always)]
    fn slice(&self, start: usize, end: usize) -> &'a str {
        debug_assert!(self.text.get(start..end).is_some());
        self.text.get(start..end).unwrap_or_default()
    }

    #[inline(always)]
    fn resolve(&self, name: NameSpan) -> Name<'a> {
        Name {
            qualified: self.slice(name.start, name.end),
            local: self.slice(name.local, name.end),
            namespace: self.scope.uri(name.binding),
        }
    }

    #[inline(always)]
    pub fn name(&self) -> Name<'a> {
        self.resolve(self.name)
    }

    #[inline(always)]
    pub fn attribute(&self, at: usize) -> Attribute<'a> {
        let span = &self.attributes[at];
        Attribute {
            name: self.resolve(span.name),
            value: self.slice(span.value_start, span.value_end),
            is_id: span.is_id,
        }
    }

    /// Normalised, with the DTD's defaults and without namespace declarations.
    #[inline(always)]
    pub fn attributes(&self) -> impl ExactSizeIterator<Item = Attribute<'a>> {
        (0..self.attributes.len()).map(
            #[inline(always)]
            |at| self.attribute(at),
        )
    }

    /// The (prefix, URI) pairs that this tag declares.
    pub fn declarations(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.scope.declared_since(self.outer_bindings)
    }

    /// The (prefix, URI) pairs in force here that an ancestor declared.
    pub fn inherited(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.scope.in_force_before(self.outer_bindings)
    }
}

/// Makes start tags that have only a name, which is in no namespace whatever it holds.
pub(crate) struct BareTags(Scope);

impl BareTags {
    pub fn new() -> BareTags {
        BareTags(Scope::new())
    }

    #[inline(always)]
    pub fn named<'a>(&'a self, name: &'a str) -> StartTag<'a> {
        let span = NameSpan { end: name.len(), ..NameSpan::default() };
        StartTag { text: name, name: span, attributes: &[], scope: &self.0, outer_bindings: self.0.len() }
    }
}
