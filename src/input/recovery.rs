//! Finding the next document in a concatenation after a broken one.
//!
//! Guessing wrong would pass off an inner element as a document. So comments and CDATA are passed
//! over, and a document that had a declaration is followed to the next declaration, or to a line
//! that opens its root again after that has closed. One that had none also ends where its root
//! closes, at a DOCTYPE, or at any line that opens its root.

use crate::xml::{Coding, Decoder, Fault, Parser, Phase, is_space, name_length};

pub(super) struct Recovery {
    coding: Coding,
    /// Resuming at or before this offset would read the broken document again.
    document_offset: u64,
    /// Decoded text leads back to a place somewhat before the token, so its `<` is looked for.
    failed_at_markup: bool,
    is_declared: bool,
    has_doctype: bool,
    is_before_root: bool,
    /// Empty if none was ever opened.
    root: Vec<u8>,
    open_roots: usize,
    is_root_closed: bool,
    section: Option<Section>,
    /// Whether the stream may turn out to be JSON, as one does that is joined in the middle of a line.
    may_be_json: bool,
}

/// A comment or a CDATA section.
#[derive(Clone, Copy)]
struct Section {
    closing: &'static [u8],
    /// It is the one that failed, so it may be cut short, and the start of a line still counts.
    is_broken: bool,
}

impl Recovery {
    /// The decoder's window starts at the token that failed.
    pub fn begin(decoder: &mut Decoder<'_>, parser: &Parser, document_offset: u64, may_be_json: bool) -> Recovery {
        let root = parser.open_names().next().unwrap_or_default().to_vec();
        Recovery {
            document_offset,
            may_be_json,
            failed_at_markup: decoder.window().starts_with('<') && !parser.in_cdata,
            is_declared: parser.has_declaration,
            has_doctype: false,
            is_before_root: parser.phase < Phase::InRoot,
            open_roots: parser.open_names().filter(|&name| name == root).count(),
            is_root_closed: false,
            root,
            section: parser.in_cdata.then_some(Section { closing: b"]]>", is_broken: true }),
            coding: decoder.close_document(),
        }
    }

    fn width(&self) -> usize {
        self.coding.width()
    }

    /// The code unit `ahead` of the decoder's start.
    fn unit(&self, decoder: &mut Decoder<'_>, ahead: usize) -> Result<Option<u8>, Fault> {
        let (start, end) = (ahead * self.width(), (ahead + 1) * self.width());
        Ok(decoder.bytes(end)?.get(start..end).map(|unit| self.coding.unit(unit)))
    }

    fn starts_with(&self, decoder: &mut Decoder<'_>, parts: &[&[u8]]) -> Result<bool, Fault> {
        for (ahead, &wanted) in parts.iter().copied().flatten().enumerate() {
            if self.unit(decoder, ahead)? != Some(wanted) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `opening`, then `name`, then something that ends a name, stand at the start.
    fn is_at(&self, decoder: &mut Decoder<'_>, opening: &[u8], name: &[u8]) -> Result<bool, Fault> {
        Ok(!name.is_empty()
            && self.starts_with(decoder, &[opening, name])?
            && self
                .unit(decoder, opening.len() + name.len())?
                .is_some_and(|byte| is_space(byte) || matches!(byte, b'>' | b'/')))
    }

    /// Before the root, only the token that failed can tell how the document would end. It is read
    /// here, since how much of it had arrived when it failed depends on the reads.
    fn study_failed_token(&mut self, decoder: &mut Decoder<'_>) -> Result<(), Fault> {
        const LONGEST_NAME: usize = 1024;
        if self.unit(decoder, 0)? != Some(b'<') {
            return Ok(());
        }
        let mut opening = Vec::new();
        while opening.len() < LONGEST_NAME {
            match self.unit(decoder, 1 + opening.len())? {
                Some(unit) if !is_space(unit) && !b"<>/".contains(&unit) => opening.push(unit),
                _ => break,
            }
        }
        self.is_declared |= opening.starts_with(b"?xml");
        self.has_doctype = opening.starts_with(b"!D");
        let text = opening.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        self.root = text[..name_length(text)].into();
        Ok(())
    }

    /// Whether the `<` at the start opens the next document.
    fn is_at_document(&self, decoder: &mut Decoder<'_>, starts_line: bool) -> Result<bool, Fault> {
        if self.section.is_some_and(|section| !(section.is_broken && starts_line))
            || decoder.offset() <= self.document_offset
        {
            return Ok(false);
        }
        if self.is_at(decoder, b"<?", b"xml")? {
            return Ok(true);
        }
        let reopens_root = starts_line && self.is_at(decoder, b"<", &self.root)?;
        if self.is_declared {
            return Ok(reopens_root && self.is_root_closed);
        }
        let is_outside_root = self.is_root_closed || self.root.is_empty() && !self.has_doctype;
        Ok(reopens_root
            || self.is_at(decoder, b"<!", b"DOCTYPE")?
            || is_outside_root && self.unit(decoder, 1)? != Some(b'/'))
    }

    /// Passes over the rest of the broken document.
    pub fn run(mut self, decoder: &mut Decoder<'_>) -> Result<(), Fault> {
        while self.failed_at_markup
            && let Some(unit) = self.unit(decoder, 0)?.filter(|&unit| unit != b'<')
        {
            self.pass(decoder, unit);
        }
        if self.root.is_empty() && self.is_before_root {
            self.study_failed_token(decoder)?;
        }
        let (failed_at, mut previous, mut in_root_tag) = (decoder.offset(), 0, false);
        while let Some(unit) = self.unit(decoder, 0)? {
            // In a prolog, the token that failed starts the next document only if it is a declaration.
            let is_own = decoder.offset() == failed_at && self.is_before_root && self.unit(decoder, 1)? != Some(b'?');
            if unit == b'<' && !is_own && self.is_at_document(decoder, previous == b'\n')? {
                return Ok(());
            }
            if self.may_be_json && self.root.is_empty() && previous == b'\n' && self.starts_with(decoder, &[b"{\""])? {
                return Ok(());
            }
            if let Some(section) = self.section {
                if self.starts_with(decoder, &[section.closing])? {
                    self.section = None;
                }
            } else if unit == b'<' {
                for (opening, closing) in [(&b"<!--"[..], b"-->"), (b"<![CDATA[", b"]]>")] {
                    if self.starts_with(decoder, &[opening])? {
                        self.section = Some(Section { closing, is_broken: decoder.offset() == failed_at });
                    }
                }
                if self.is_at(decoder, b"<", &self.root)? {
                    (self.open_roots, self.is_root_closed, in_root_tag) = (self.open_roots + 1, false, true);
                } else if self.is_at(decoder, b"</", &self.root)? {
                    self.close_root();
                }
            } else if unit == b'>' && std::mem::take(&mut in_root_tag) && previous == b'/' {
                self.close_root();
            }
            previous = unit;
            self.pass(decoder, unit);
        }
        decoder.skip(decoder.buffered().len());
        Ok(())
    }

    fn pass(&self, decoder: &mut Decoder<'_>, unit: u8) {
        match self.width() {
            1 => decoder.skip(1),
            width => decoder.skip_as(width, &[unit]),
        }
    }

    fn close_root(&mut self) {
        self.open_roots = self.open_roots.saturating_sub(1);
        self.is_root_closed = self.open_roots == 0;
    }
}
