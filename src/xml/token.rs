//! Any one token, with every check and every message. quick-xml cuts the markup.

use super::chars::{name_length, space_length};
use super::declaration;
use super::dtd::Dtd;
use super::error::{Fault, excerpt};
use super::event::{Handler, StartTag};
use super::lenient::{has_attribute, is_address, next_markup};
use super::parser::{Parser, Phase, Stop, with_line_feeds};
use super::reference::{Replacement, may_be_half_a_pair, may_be_unfinished};
use super::write::{push_attribute, push_declaration, push_text};
use quick_xml::Reader;
use quick_xml::events::Event;
use std::sync::Arc;

const CDATA_START: &str = "<![CDATA[";

/// A token's length, and whether the parser stops after it.
pub(super) type Outcome = Result<(usize, Option<Stop>), Fault>;
pub(super) const UNFINISHED: Outcome = Ok((0, Some(Stop::Exhausted)));

impl Parser {
    /// Reads the token at `*at`.
    #[inline(never)]
    pub(crate) fn token<H: Handler>(
        &mut self,
        text: &str,
        at: &mut usize,
        is_last: bool,
        handler: &mut H,
    ) -> Result<Option<Stop>, Fault> {
        if !self.resolver.is_in_entity() {
            self.resolver.document_bytes = self.consumed + *at as u64;
        }
        let rest = &text[*at..];
        let outcome = match rest.as_bytes()[0] {
            _ if self.in_cdata => self.cdata(rest, is_last, handler),
            _ if self.phase == Phase::AfterRoot && self.resolver.lenient => self.after_root(rest, is_last, handler),
            b'<' => self.markup(rest, is_last, handler),
            _ if self.phase != Phase::InRoot => self.outside_root(rest),
            b'&' => self.reference(rest, is_last, handler),
            _ => self.text(rest, is_last, handler),
        };
        let (length, stop) = outcome.map_err(|fault| fault.shifted(*at))?;
        *at += length;
        Ok(stop)
    }

    fn outside_root(&mut self, rest: &str) -> Outcome {
        match space_length(rest) {
            0 if self.may_restart() && (rest.starts_with('\u{FEFF}') || !self.is_concatenated) => {
                Ok((0, Some(Stop::FalseStart)))
            }
            0 if self.phase == Phase::AfterRoot => Err(Fault::malformed(0, "there is text after the root element")),
            0 => Err(Fault::malformed(0, "there is text before the root element; is this XML?")),
            length => Ok((length, None)),
        }
    }

    fn may_restart(&self) -> bool {
        (self.is_concatenated || self.resolver.lenient) && self.phase == Phase::Loose
    }

    fn text<H: Handler>(&mut self, rest: &str, is_last: bool, handler: &mut H) -> Outcome {
        if rest.starts_with("]]>") {
            if self.resolver.lenient {
                return self.bare_bracket("]]>", handler);
            }
            return Err(Fault::malformed(0, "]]> must be written ]]&gt; in text"));
        }
        if !is_last && matches!(rest, "]" | "]]" | "\r") {
            return UNFINISHED;
        }
        let end = match memchr::memchr3(b'<', b'&', b']', &rest.as_bytes()[1..]) {
            Some(length) => 1 + length,
            None => rest.len() - usize::from(!is_last && rest.ends_with('\r')),
        };
        self.characters(rest, 0, end, handler)?;
        Ok((end, None))
    }

    /// CDATA streams like text, since it may hold whole files.
    fn cdata<H: Handler>(&mut self, rest: &str, is_last: bool, handler: &mut H) -> Outcome {
        let end = match memchr::memmem::find(rest.as_bytes(), b"]]>") {
            Some(0) => {
                self.in_cdata = false;
                return emit_source("]]>", handler).map(|()| (3, None));
            }
            Some(end) => end,
            None if is_last => rest.len(),
            None => {
                rest.len() - ["]]", "]", "\r"].iter().find(|tail| rest.ends_with(**tail)).map_or(0, |tail| tail.len())
            }
        };
        if end == 0 {
            return UNFINISHED;
        }
        self.characters(rest, 0, end, handler)?;
        Ok((end, None))
    }

    fn reference<H: Handler>(&mut self, rest: &str, is_last: bool, handler: &mut H) -> Outcome {
        if !is_last && (may_be_unfinished(rest) || self.resolver.lenient && may_be_half_a_pair(rest)) {
            return self.check_size(rest.len()).and(UNFINISHED);
        }
        let reference = self.resolver.resolve(rest, &self.dtd)?;
        let mut encoded = [0; 4];
        let text = match &reference.replacement {
            Replacement::Char(c) => &*c.encode_utf8(&mut encoded),
            Replacement::Text(text) => text,
            Replacement::Entity(entity) => {
                self.expand(entity, handler).map_err(|fault| fault.moved_to(0))?;
                let pauses = handler.wants_pause() && !self.resolver.is_in_entity();
                return Ok((reference.length, pauses.then_some(Stop::Paused)));
            }
        };
        if reference.is_standard {
            emit_source(&rest[..reference.length], handler)?;
        } else if H::WANTS_SOURCE {
            self.rewritten.clear();
            push_text(&mut self.rewritten, text);
            emit_source(&self.rewritten, handler)?;
        }
        if !text.is_empty() && handler.wants_text() {
            handler.text(text).map_err(|refusal| refusal.at(0))?;
        }
        Ok((reference.length, None))
    }

    fn expand<H: Handler>(&mut self, entity: &Arc<str>, handler: &mut H) -> Result<(), Fault> {
        self.resolver.enter(entity)?;
        let outer = (self.entity_floor, self.has_returns);
        (self.entity_floor, self.has_returns) = (self.depth(), false);
        self.scan(entity, &mut 0, true, handler)?;
        if self.depth() > self.entity_floor || self.in_cdata {
            return Err(Fault::malformed(0, "this entity opens an element or a CDATA section and does not close it"));
        }
        (self.entity_floor, self.has_returns) = outer;
        self.resolver.leave();
        Ok(())
    }

    pub(super) fn check_size(&self, size: usize) -> Result<(), Fault> {
        match size > self.limits.max_token_size {
            true => Err(Fault::limit(0, "the size of this markup", self.limits.max_token_size, "max-token-size")),
            false => Ok(()),
        }
    }

    pub(super) fn markup<H: Handler>(&mut self, rest: &str, is_last: bool, handler: &mut H) -> Outcome {
        const OPENINGS: [(&str, &str); 5] = [
            ("<!--", "comment"),
            (CDATA_START, "CDATA section"),
            ("<!DOCTYPE", "DOCTYPE"),
            ("<?", "processing instruction"),
            ("</", "end tag"),
        ];
        if rest.starts_with(CDATA_START) {
            if self.phase != Phase::InRoot {
                return Err(Fault::malformed(0, "a CDATA section stands outside the root element"));
            }
            self.in_cdata = true;
            return emit_source(CDATA_START, handler).map(|()| (CDATA_START.len(), None));
        }
        if self.resolver.lenient && self.may_be_doctype(rest, is_last) {
            return self.any_doctype(rest, is_last);
        }
        let kind = match OPENINGS.iter().find(|(opening, _)| rest.starts_with(opening)) {
            Some(("</", _)) if self.takes_brackets_as_text() && rest[2..].starts_with(|c: char| c.is_ascii_digit()) => {
                return self.bare_bracket("<", handler);
            }
            Some((_, kind)) => kind,
            None if !is_last && OPENINGS.iter().any(|(opening, _)| opening.starts_with(rest)) => return UNFINISHED,
            None if self.takes_brackets_as_text() && name_length(&rest[1..]) == 0 => {
                return self.bare_bracket("<", handler);
            }
            None if rest.starts_with("<!") => {
                return Err(Fault::malformed(0, "expected <!--, <![CDATA[ or <!DOCTYPE after <!"));
            }
            None if name_length(&rest[1..]) == 0 => {
                return Err(Fault::malformed(
                    0,
                    "< begins no tag here: a name must follow, and in text it is written &lt;",
                ));
            }
            None => "start tag",
        };
        if (self.never_closed.comment && rest.starts_with("<!--")
            || self.never_closed.instruction && rest.starts_with("<?"))
            && !self.resolver.is_in_entity()
        {
            return Err(self.never_closed_fault(kind));
        }
        // No tag holds a `<`. Stopping there keeps a lost quote from swallowing what follows.
        let next_tag = match kind {
            "start tag" if self.resolver.lenient => next_markup(rest),
            _ => kind.ends_with("tag").then(|| memchr::memchr(b'<', &rest.as_bytes()[1..])).flatten(),
        };
        let mut reader = Reader::from_str(&rest[..next_tag.map_or(rest.len(), |at| at + 1)]);
        reader.config_mut().allow_unmatched_ends = true;
        let event = reader.read_event();
        let length = reader.buffer_position() as usize;
        self.check_size(length)?;
        let token = &rest[..length.min(rest.len())];
        let stop = match event {
            Ok(Event::Start(tag) | Event::Empty(tag)) if self.takes_brackets_as_text() && is_address(&tag) => {
                return self.bare_bracket("<", handler);
            }
            Ok(Event::Start(tag)) => self.start_tag(&tag, token, false, handler),
            Ok(Event::Empty(tag)) => self.start_tag(&tag, token, true, handler),
            Ok(Event::End(name)) => self.end_tag(&name, token, handler),
            Ok(Event::Decl(_)) if self.may_restart() => return Ok((0, Some(Stop::FalseStart))),
            Ok(Event::Decl(_)) => self.declaration(token).map(|()| None),
            Ok(Event::DocType(_)) | Err(quick_xml::Error::IllFormed(_)) => self.doctype(token).map(|()| None),
            Ok(Event::Comment(_) | Event::PI(_)) => self.comment_or_instruction(token, handler).map(|()| None),
            // As in `x<y`: nothing ends it, and it has no attribute.
            _ if next_tag.is_some()
                && kind == "start tag"
                && self.takes_brackets_as_text()
                && !has_attribute(token) =>
            {
                return self.bare_bracket("<", handler);
            }
            _ if next_tag.is_some() => {
                let message = format!("this {kind} runs into a <: it lacks a quote or its >, or a value needs &lt;");
                Err(Fault::malformed(0, message))
            }
            _ if !is_last && length == rest.len() => return UNFINISHED,
            _ => {
                if self.is_concatenated && is_last && !self.resolver.is_in_entity() {
                    self.never_closed.comment |= rest.starts_with("<!--") && !rest.contains("-->");
                    self.never_closed.instruction |= rest.starts_with("<?") && !rest.contains("?>");
                }
                Err(self.never_closed_fault(kind))
            }
        };
        Ok((length, stop?))
    }

    fn never_closed_fault(&self, kind: &str) -> Fault {
        let inside =
            if self.phase == Phase::InRoot { format!(" inside <{}>", self.innermost_name()) } else { String::new() };
        Fault::malformed(0, format!("this {kind}{inside} is never closed"))
    }

    fn start_tag<H: Handler>(
        &mut self,
        inside: &str,
        token: &str,
        is_empty: bool,
        handler: &mut H,
    ) -> Result<Option<Stop>, Fault> {
        if self.phase == Phase::AfterRoot {
            return Err(Fault::malformed(0, "a second root element; if this input is many documents, use --concat"));
        }
        let mut text = std::mem::take(&mut self.rewritten);
        let outer_bindings = self.scope.len();
        let mut is_standard = (self.tag)
            .read(inside, self.limits.max_attributes, &self.dtd, &mut self.resolver, &mut text)
            .map_err(|fault| fault.shifted(1))?;
        if self.resolver.lenient {
            let declared = self.tag.declare_missing_prefixes(&mut text, &self.scope)?;
            self.resolver.repairs.undeclared_prefixes += declared;
            is_standard &= declared == 0;
        }
        self.open(&text, 0, handler)?;
        if is_standard && !self.resolver.is_in_entity() {
            emit_source(token, handler)?;
        } else if H::WANTS_SOURCE {
            let (name, attributes) = (self.tag.name, &self.tag.attributes);
            let tag = StartTag { text: &text, name, attributes, scope: &self.scope, outer_bindings };
            emit_source(&written_anew(&tag, is_empty), handler)?;
        }
        self.rewritten = text;
        if is_empty { self.close(0, handler) } else { Ok(None) }
    }

    fn end_tag<H: Handler>(&mut self, name: &str, token: &str, handler: &mut H) -> Result<Option<Stop>, Fault> {
        if self.depth() <= self.entity_floor {
            let place = if self.resolver.is_in_entity() { " in this entity" } else { "" };
            return Err(Fault::malformed(0, format!("</{}> closes no element{place}", excerpt(name))));
        }
        if self.open_names().next_back() != Some(name.as_bytes()) {
            return Err(Fault::malformed(
                0,
                format!("expected </{}>, found </{}>", self.innermost_name(), excerpt(name)),
            ));
        }
        emit_source(token, handler)?;
        self.close(0, handler)
    }

    fn declaration(&mut self, token: &str) -> Result<(), Fault> {
        if self.phase == Phase::Start {
            match declaration::parse(token) {
                Err(_) if self.resolver.lenient => self.resolver.repairs.broken_declarations += 1,
                parsed => {
                    let parsed = parsed?;
                    self.is_standalone = parsed.standalone;
                    // The first release read it as 1.0.
                    self.resolver.is_1_1 = parsed.is_1_1 && !self.resolver.drops_surrogates;
                    self.scope.may_unbind = self.resolver.is_1_1;
                }
            }
            (self.phase, self.has_declaration) = (Phase::Declared, true);
            return Ok(());
        }
        let message = match self.phase {
            Phase::AfterRoot => "a second XML declaration; if this input is many documents, use --concat".into(),
            Phase::InRoot => {
                format!("an XML declaration stands inside <{}>, which is not closed", self.innermost_name())
            }
            _ => "the XML declaration must be the first thing in a document".into(),
        };
        Err(Fault::malformed(0, message))
    }

    fn doctype(&mut self, token: &str) -> Result<(), Fault> {
        if self.phase >= Phase::AfterDoctype {
            let hint =
                if self.phase == Phase::AfterRoot { "; if this input is many documents, use --concat" } else { "" };
            return Err(Fault::malformed(0, format!("a DOCTYPE may stand only once, before the root element{hint}")));
        }
        self.dtd = Dtd::parse(token, self.is_standalone, &mut self.resolver)?;
        self.phase = Phase::AfterDoctype;
        Ok(())
    }

    fn comment_or_instruction<H: Handler>(&mut self, token: &str, handler: &mut H) -> Result<(), Fault> {
        let (target, text) = match token.strip_prefix("<!--") {
            Some(rest) => {
                let text = &rest[..rest.len().saturating_sub(3)];
                // One that holds end tags and a further opening has more likely lost its own end.
                let has_lost_its_end = || text.rfind("<!--").is_some_and(|inner| text[..inner].contains("</"));
                if self.resolver.lenient && check_comment(text).is_err() && !has_lost_its_end() {
                    self.resolver.repairs.broken_declarations += 1;
                    self.phase = self.phase.max(Phase::Loose);
                    return Ok(());
                }
                check_comment(text).map_err(|fault| fault.shifted(4))?;
                (None, text)
            }
            None => {
                let (target, data) = split_instruction(&token[2..token.len() - 2]).map_err(|fault| fault.shifted(2))?;
                (Some(target), data)
            }
        };
        self.phase = self.phase.max(Phase::Loose);
        emit_source(token, handler)?;
        let text = if self.has_returns { with_line_feeds(text, &mut self.rewritten) } else { text };
        match target {
            Some(target) => handler.instruction(target, text),
            None => handler.comment(text),
        }
        .map_err(|refusal| refusal.at(0))
    }
}

fn emit_source<H: Handler>(markup: &str, handler: &mut H) -> Result<(), Fault> {
    handler.source(markup).map_err(|refusal| refusal.at(0))
}

fn written_anew(tag: &StartTag<'_>, is_empty: bool) -> String {
    let mut markup = format!("<{}", tag.name().qualified);
    tag.declarations().for_each(|(prefix, uri)| push_declaration(&mut markup, prefix, uri));
    tag.attributes().for_each(|attribute| push_attribute(&mut markup, attribute.name.qualified, attribute.value));
    markup + if is_empty { "/>" } else { ">" }
}

pub(super) fn check_comment(text: &str) -> Result<(), Fault> {
    match text.find("--").or_else(|| text.strip_suffix('-').map(str::len)) {
        Some(at) => Err(Fault::malformed(at, "-- is not allowed inside a comment")),
        None => Ok(()),
    }
}

/// The target and the data of what stands between `<?` and `?>`.
pub(super) fn split_instruction(inside: &str) -> Result<(&str, &str), Fault> {
    let (target, rest) = inside.split_at(name_length(inside));
    if target.is_empty() || (!rest.is_empty() && space_length(rest) == 0) {
        return Err(Fault::malformed(target.len(), "a processing instruction begins with a name and a space"));
    }
    if target.eq_ignore_ascii_case("xml") {
        return Err(Fault::malformed(
            0,
            "the name xml is reserved for the XML declaration, in lower case at the start",
        ));
    }
    Ok((target, &rest[space_length(rest)..]))
}
