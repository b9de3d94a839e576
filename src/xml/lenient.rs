//! The tokens that only lenient reading takes: stray brackets, a broken DOCTYPE, and junk after the root.

use super::chars::{is_name_start, name_length, space_length};
use super::declaration::starts_with_declaration;
use super::dtd::Dtd;
use super::error::{DocumentErrorKind, Fault};
use super::event::Handler;
use super::parser::{Parser, Phase};
use super::tags::{DOCTYPE, doctype_length, is_page_element, rough_name, starts_with_doctype};
use super::token::{Outcome, UNFINISHED};
use memchr::memmem;

/// Only this far into a tag may a value hold a bare `<`, so that a lost quote costs little.
const BRACKETS_IN_TAG: usize = 4096;

/// Where the markup after the tag that `rest` starts with begins. A `<` that can begin none is passed over.
pub(super) fn next_markup(rest: &str) -> Option<usize> {
    let begins_markup = |c: char| is_name_start(c) || matches!(c, '/' | '!' | '?' | ':');
    memchr::memchr_iter(b'<', &rest.as_bytes()[1..])
        .find(|&at| at > BRACKETS_IN_TAG || rest[at + 2..].starts_with(begins_markup))
}

/// Whether what stands between `<` and `>` is an address, as in `<jo@example.org>`, and no tag.
pub(super) fn is_address(inside: &str) -> bool {
    let after_name = &inside[name_length(inside)..];
    after_name.starts_with('@') || after_name.starts_with("//")
}

/// Whether a quote follows an `=`.
pub(super) fn has_attribute(tag: &str) -> bool {
    tag.split('=').skip(1).any(|value| value.trim_ascii_start().starts_with(['"', '\'']))
}

/// Whether it starts as PHP's messages do. None of these starts is longer than `<!DOCTYPE`, which is waited for.
fn is_notice(rest: &str) -> bool {
    ["<b>Notice", "<b>Warnin", "<b>Fatal ", "<b>Deprec"].iter().any(|start| rest.starts_with(start))
}

impl Parser {
    /// Whether markup that cannot be read may be taken as text here.
    pub(super) fn takes_brackets_as_text(&self) -> bool {
        self.resolver.lenient && self.phase == Phase::InRoot
    }

    /// Reads `bracket`, which is `<` or `]]>`, as text.
    #[cold]
    pub(super) fn bare_bracket<H: Handler>(&mut self, bracket: &str, handler: &mut H) -> Outcome {
        self.resolver.repairs.bare_brackets += 1;
        handler.source(if bracket == "<" { "&lt;" } else { "]]&gt;" }).map_err(|refusal| refusal.at(0))?;
        if handler.wants_text() {
            handler.text(bracket).map_err(|refusal| refusal.at(0))?;
        }
        Ok((bracket.len(), None))
    }

    /// Passes over junk after the root. What may be another document is still an error, since it would be lost.
    #[cold]
    pub(super) fn after_root<H: Handler>(&mut self, rest: &str, is_last: bool, handler: &mut H) -> Outcome {
        let bytes = rest.as_bytes();
        if !self.is_in_junk && space_length(rest) > 0 {
            return Ok((space_length(rest), None));
        }
        if rest.starts_with('<') {
            let name = rough_name(&bytes[1..bytes.len().min(self.root_name.len() + 16)]);
            if !is_last && bytes.len() < DOCTYPE.len().max(name.len() + 2) {
                return UNFINISHED;
            }
            let is_own = rest.starts_with("<!--") || rest.starts_with("<?");
            // `<b>Warning</b>` begins a notice, but an element `b` that looks otherwise is likely a document.
            let is_foreign_root = !name.is_empty() && (!is_page_element(name) || name == b"b" && !is_notice(rest));
            if starts_with_declaration(bytes)
                || name == self.root_name
                || !self.is_in_junk && (is_own || is_foreign_root)
            {
                return self.markup(rest, is_last, handler);
            }
        }
        self.resolver.repairs.junk += u64::from(!std::mem::replace(&mut self.is_in_junk, true));
        Ok((memchr::memchr(b'<', &bytes[1..]).map_or(bytes.len(), |at| at + 1), None))
    }

    /// Whether `rest` starts with a DOCTYPE, in any case, or may do so once more has arrived.
    pub(super) fn may_be_doctype(&self, rest: &str, is_last: bool) -> bool {
        let may_become = || !is_last && DOCTYPE.get(..rest.len()).is_some_and(|start| start.eq_ignore_ascii_case(rest));
        self.phase < Phase::AfterDoctype && (starts_with_doctype(rest.as_bytes()) || may_become())
    }

    /// Reads a DOCTYPE as strict reading does, or else keeps those of its declarations that are sound.
    #[cold]
    pub(super) fn any_doctype(&mut self, rest: &str, is_last: bool) -> Outcome {
        if rest.len() < DOCTYPE.len() {
            return UNFINISHED;
        }
        let rough = doctype_length(rest.as_bytes());
        // A lost quote must not make each document of a concatenation search all that follow.
        let next =
            rough.and_then(|end| Some(end + 1 + memmem::find(rest.as_bytes().get(end + 1..)?, DOCTYPE.as_bytes())?));
        let text = &rest[..next.unwrap_or(rest.len())];
        let mut reader = quick_xml::Reader::from_str(text);
        let is_whole = reader.read_event().is_ok();
        let length = (reader.buffer_position() as usize).min(text.len());
        let is_within_limit = length <= self.limits.max_token_size;
        if is_whole && is_within_limit {
            match self.sound_dtd(&text[..length])? {
                Some(dtd) => return self.take_dtd(dtd, length),
                None if rough.is_none() && is_last => return self.broken_dtd(&text[..length]),
                None => {}
            }
        } else if is_within_limit && length == text.len() && next.is_none() && !is_last {
            return UNFINISHED;
        }
        self.check_size(rough.unwrap_or(rest.len()))?;
        match rough {
            Some(length) => self.broken_dtd(&rest[..length]),
            None if is_last => Err(Fault::malformed(0, "this DOCTYPE is never closed")),
            None => UNFINISHED,
        }
    }

    /// `None` if it is malformed, and then the attempt leaves no trace.
    fn sound_dtd(&mut self, text: &str) -> Result<Option<Dtd>, Fault> {
        let before = self.resolver.clone();
        match Dtd::parse(text, self.is_standalone, &mut self.resolver) {
            Err(fault) if fault.0.kind == DocumentErrorKind::Malformed => {
                self.resolver = before;
                Ok(None)
            }
            parsed => parsed.map(Some),
        }
    }

    fn broken_dtd(&mut self, text: &str) -> Outcome {
        self.resolver.repairs.broken_declarations += 1;
        let dtd = Dtd::sound_parts_of(text, &mut self.resolver)?;
        self.take_dtd(dtd, text.len())
    }

    fn take_dtd(&mut self, dtd: Dtd, length: usize) -> Outcome {
        (self.dtd, self.phase) = (dtd, Phase::AfterDoctype);
        Ok((length, None))
    }
}
