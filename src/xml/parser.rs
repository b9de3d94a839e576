//! The parser's state and its main loop. It can stop at any token and go on with a new window.

use super::attributes::Tag;
use super::dtd::Dtd;
use super::error::{DocumentErrorKind, Fault, excerpt};
use super::event::{Handler, StartTag};
use super::namespaces::Scope;
use super::plain;
use super::reference::Resolver;
use crate::Limits;

/// Frames carry their depth in 20 bits, so no option raises the limit above this.
pub(crate) const DEEPEST: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Start,
    /// Comments or instructions were read, and nothing that must belong to this document.
    Loose,
    Declared,
    AfterDoctype,
    InRoot,
    AfterRoot,
}

/// Why [`Parser::scan`] returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The text ended, perhaps inside a token, which is then not consumed.
    Exhausted,
    RootClosed,
    Paused,
    /// The comments read so far are not this document's: they trailed the one before, or are junk.
    FalseStart,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct NeverClosed {
    pub comment: bool,
    pub instruction: bool,
}

struct OpenElement {
    name_start: usize,
    outer_bindings: usize,
}

/// Reusable from document to document.
pub(crate) struct Parser {
    pub(crate) limits: Limits,
    pub(crate) phase: Phase,
    pub(super) is_concatenated: bool,
    pub(crate) has_declaration: bool,
    pub(super) is_standalone: bool,
    pub(crate) in_cdata: bool,
    /// Openings that are known to have no closing in the rest of the input. Without this, each
    /// document or record that holds one would search all that follow.
    pub(crate) never_closed: NeverClosed,
    /// In lenient reading, the name of the root once it has closed, and whether junk has followed.
    pub(super) root_name: Vec<u8>,
    pub(super) is_in_junk: bool,
    /// Whether the text being read may hold line ends to normalise.
    pub(crate) has_returns: bool,
    /// Off only to test the shortcuts against their plain twin.
    pub(crate) takes_shortcuts: bool,
    /// The document's bytes before the current window.
    pub(crate) consumed: u64,
    /// The depth below which the entity being expanded may not close elements.
    pub(super) entity_floor: usize,
    pub(crate) dtd: Dtd,
    pub(crate) resolver: Resolver,
    pub(super) tag: Tag,
    pub(super) rewritten: String,
    pub(super) scope: Scope,
    names: Vec<u8>,
    open: Vec<OpenElement>,
}

impl Parser {
    pub(crate) fn new(limits: &Limits) -> Parser {
        let mut resolver = Resolver::default();
        resolver.growth_limit = limits.max_entity_growth;
        Parser {
            limits: Limits { max_depth: limits.max_depth.min(DEEPEST), ..limits.clone() },
            phase: Phase::Start,
            is_concatenated: false,
            has_declaration: false,
            is_standalone: false,
            in_cdata: false,
            never_closed: NeverClosed::default(),
            root_name: Vec::new(),
            is_in_junk: false,
            has_returns: false,
            takes_shortcuts: true,
            consumed: 0,
            entity_floor: 0,
            dtd: Dtd::default(),
            resolver,
            tag: Tag::default(),
            rewritten: String::new(),
            scope: Scope::new(),
            names: Vec::new(),
            open: Vec::new(),
        }
    }

    pub(crate) fn reset(&mut self, is_concatenated: bool) {
        self.phase = Phase::Start;
        self.is_concatenated = is_concatenated;
        (self.has_declaration, self.is_standalone, self.in_cdata) = (false, false, false);
        (self.consumed, self.entity_floor) = (0, 0);
        // New hash tables cost more than a small document does.
        if self.dtd.was_declared {
            self.dtd = Dtd::default();
        }
        self.resolver.reset();
        self.scope.may_unbind = false;
        self.scope.clear();
        self.names.clear();
        self.open.clear();
    }

    /// A record of the current document, with what it needs of the prolog to be read by itself.
    pub(crate) fn standing_alone(&self, record: String) -> String {
        let record = self.dtd.with_id_declarations(record);
        if self.resolver.is_1_1 { format!("<?xml version=\"1.1\"?>{record}") } else { record }
    }

    pub(crate) fn depth(&self) -> usize {
        self.open.len()
    }

    /// Forgets, without events, whatever is open inside the outermost `depth` elements.
    pub(crate) fn unwind(&mut self, depth: usize) {
        if let Some(element) = self.open.get(depth) {
            self.names.truncate(element.name_start);
            self.scope.truncate(element.outer_bindings);
            self.open.truncate(depth);
            self.phase = if depth == 0 { Phase::AfterDoctype } else { Phase::InRoot };
        }
        (self.in_cdata, self.entity_floor) = (false, 0);
        self.resolver.leave_all();
    }

    /// The fault when `what` holds the document ends here, before the root does.
    pub(crate) fn unfinished(&self, what: &str) -> Fault {
        let message = match self.phase {
            Phase::InRoot if self.in_cdata => {
                format!("the {what} ends in a CDATA section inside <{}>", self.innermost_name())
            }
            Phase::InRoot => format!("the {what} ends before <{}> is closed", self.innermost_name()),
            _ => "the document is empty: it has no root element".into(),
        };
        Fault::malformed(0, message)
    }

    /// The open elements' names, outermost first.
    pub(crate) fn open_names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        (0..self.open.len()).map(|depth| {
            &self.names[self.open[depth].name_start
                ..self.open.get(depth + 1).map_or(self.names.len(), |inner| inner.name_start)]
        })
    }

    pub(super) fn innermost_name(&self) -> String {
        excerpt(&String::from_utf8_lossy(self.open_names().next_back().unwrap_or_default()))
    }

    /// Reads tokens from `text[*at..]`. On return, and on a fault, `*at` is the first unread token.
    pub(crate) fn scan<H: Handler>(
        &mut self,
        text: &str,
        at: &mut usize,
        is_last: bool,
        handler: &mut H,
    ) -> Result<Stop, Fault> {
        while *at < text.len() {
            if self.takes_shortcuts
                && !self.in_cdata
                && !self.resolver.is_1_1
                && self.dtd.attribute_lists.is_empty()
                && let Some(stop) = self.scan_plain(text, at, handler)?
            {
                return Ok(stop);
            }
            if *at < text.len()
                && let Some(stop) = self.token(text, at, is_last, handler)?
            {
                return Ok(stop);
            }
        }
        Ok(Stop::Exhausted)
    }

    /// Reads plain tags and plain text until something else comes.
    fn scan_plain<H: Handler>(&mut self, text: &str, at: &mut usize, handler: &mut H) -> Result<Option<Stop>, Fault> {
        let bytes = text.as_bytes();
        loop {
            let start = *at;
            match bytes.get(start..start + 2) {
                Some(b"</") if self.open.len() > self.entity_floor => {
                    let name = &self.names[self.open[self.open.len() - 1].name_start..];
                    let end = start + 2 + name.len();
                    if bytes.get(end) != Some(&b'>') || &bytes[start + 2..end] != name {
                        return Ok(None);
                    }
                    if H::WANTS_SOURCE {
                        handler.source(&text[start..=end]).map_err(|refusal| refusal.at(start))?;
                    }
                    let stop = self.close(start, handler)?;
                    *at = end + 1;
                    if stop.is_some() {
                        return Ok(stop);
                    }
                }
                Some([b'<', _]) if self.phase != Phase::AfterRoot => {
                    let tag = plain::start_tag(bytes, start, self.limits.max_attributes, &mut self.tag);
                    let Some((end, is_empty)) = tag.filter(|tag| tag.0 - start <= self.limits.max_token_size) else {
                        return Ok(None);
                    };
                    if let Err(fault) = self.open(text, start, handler) {
                        // Its names are at fault, and no event has gone out. The twin may repair them.
                        return if fault.0.kind == DocumentErrorKind::Malformed { Ok(None) } else { Err(fault) };
                    }
                    if H::WANTS_SOURCE {
                        handler.source(&text[start..end]).map_err(|refusal| refusal.at(start))?;
                    }
                    let stop = if is_empty { self.close(start, handler)? } else { None };
                    *at = end;
                    if stop.is_some() {
                        return Ok(stop);
                    }
                }
                Some(_) if self.phase == Phase::InRoot => {
                    let end = plain::text_end(bytes, start);
                    if end == start || end == bytes.len() {
                        return Ok(None);
                    }
                    self.characters(text, start, end, handler)?;
                    *at = end;
                }
                _ => return Ok(None),
            }
        }
    }

    /// Hands on `text[start..end]`, which does not end between a return and its line feed.
    #[inline(always)]
    pub(super) fn characters<H: Handler>(
        &mut self,
        text: &str,
        start: usize,
        end: usize,
        handler: &mut H,
    ) -> Result<(), Fault> {
        if H::WANTS_SOURCE {
            let piece = &text[start..end];
            let is_literal_return = !self.has_returns && self.resolver.is_in_entity() && piece.contains('\r');
            let escaped = is_literal_return
                .then(|| piece.replace('\r', if self.in_cdata { "]]>&#13;<![CDATA[" } else { "&#13;" }));
            handler.source(escaped.as_deref().unwrap_or(piece)).map_err(|refusal| refusal.at(start))?;
        }
        if handler.wants_text() {
            let piece = &*self.resolver.with_plain_line_ends(&text[start..end]);
            let piece = if self.has_returns { with_line_feeds(piece, &mut self.rewritten) } else { piece };
            handler.text(piece).map_err(|refusal| refusal.at(start))?;
        }
        Ok(())
    }

    /// Opens the element in `self.tag`, whose spans refer to `text`. Faults are placed at `at`.
    #[inline(always)]
    pub(super) fn open<H: Handler>(&mut self, text: &str, at: usize, handler: &mut H) -> Result<(), Fault> {
        if self.open.len() >= self.limits.max_depth {
            return Err(Fault::limit(at, "the nesting depth", self.limits.max_depth, "max-depth"));
        }
        let outer_bindings = self.scope.len();
        if let Err(fault) = self.tag.resolve(text, &mut self.scope) {
            return Err(self.drop_bindings(outer_bindings, fault.moved_to(at)));
        }
        if self.names.len() + self.scope.bytes() > self.limits.max_token_size.max(1 << 20) {
            let what = "the size of the open elements' names and namespaces";
            return Err(Fault::limit(at, what, self.limits.max_token_size, "max-token-size"));
        }
        let name = self.tag.name;
        let tag = StartTag { text, name, attributes: &self.tag.attributes, scope: &self.scope, outer_bindings };
        handler.start(&tag).map_err(|refusal| refusal.at(at))?;
        self.phase = Phase::InRoot;
        self.open.push(OpenElement { name_start: self.names.len(), outer_bindings });
        self.names.extend_from_slice(&text.as_bytes()[name.start..name.end]);
        Ok(())
    }

    /// Undoes the declarations of a tag that was refused.
    #[cold]
    fn drop_bindings(&mut self, outer_bindings: usize, fault: Fault) -> Fault {
        self.scope.truncate(outer_bindings);
        fault
    }

    #[inline(always)]
    pub(super) fn close<H: Handler>(&mut self, at: usize, handler: &mut H) -> Result<Option<Stop>, Fault> {
        handler.end().map_err(|refusal| refusal.at(at))?;
        if self.open.len() <= 1 {
            self.close_root();
            return Ok(Some(Stop::RootClosed));
        }
        if let Some(element) = self.open.pop() {
            self.names.truncate(element.name_start);
            self.scope.truncate(element.outer_bindings);
        }
        Ok((handler.wants_pause() && !self.resolver.is_in_entity()).then_some(Stop::Paused))
    }

    fn close_root(&mut self) {
        if self.resolver.lenient {
            self.root_name.clone_from(&self.names);
        }
        self.open.clear();
        self.names.clear();
        self.scope.clear();
        (self.phase, self.is_in_junk) = (Phase::AfterRoot, false);
    }
}

/// `text` with its line ends as XML reads them.
pub(super) fn with_line_feeds<'a>(text: &'a str, scratch: &'a mut String) -> &'a str {
    let mut copied = 0;
    scratch.clear();
    for at in memchr::memchr_iter(b'\r', text.as_bytes()) {
        scratch.push_str(&text[copied..at]);
        if !text[at..].starts_with("\r\n") {
            scratch.push('\n');
        }
        copied = at + 1;
    }
    if copied == 0 {
        return text;
    }
    scratch.push_str(&text[copied..]);
    scratch
}
