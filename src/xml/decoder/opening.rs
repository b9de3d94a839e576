//! Finding a document's start, and its encoding.
//!
//! Strict reading settles the encoding at the start. Lenient reading leaves it open for as long as
//! the bytes are ASCII, and looks ahead only if the first text beyond that casts doubt on the labels.

use super::Decoder;
use crate::xml::declaration::starts_with_declaration;
use crate::xml::encoding::{Charset, Coding, Lead, declared_charset, is_wide, label_in_any_declaration, lead};
use crate::xml::error::Fault;
use crate::xml::labels::{Labels, SAMPLE};
use crate::xml::tags::{junk_length, may_start_with_junk};
use encoding_rs::{Encoding, ISO_2022_JP, UTF_8};

const LONGEST_DECLARATION: usize = 1 << 20;
/// The first step of checking where the window may soon be cut back.
pub(super) const SMALL_STEP: usize = 512;

/// How a document is opened.
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    /// The encoding that the transport names.
    pub charset: Option<Charset>,
    /// That of a byte-order mark that has been passed already.
    pub marked: Option<Coding>,
    pub is_lenient: bool,
    /// Whether, in lenient reading, the bytes may overrule the labels.
    pub doubts_labels: bool,
    /// Whether, in lenient reading, a server's notice may stand before the document.
    pub skips_junk: bool,
    /// Whether, in lenient reading, plain text may stand there, as between the documents of a log.
    pub skips_text: bool,
}

impl Decoder<'_> {
    /// Passes blank space and byte-order marks, and finds the encoding: by a mark, else by the
    /// transport, else by the declaration. `None` if the input has ended.
    pub fn open_document(&mut self, opening: Opening) -> Result<Option<Coding>, Fault> {
        self.lenient = opening.is_lenient;
        if std::mem::take(&mut self.is_json) {
            (self.checked, self.check_step) = (0, SMALL_STEP);
        }
        let was_ascii = self.unsettled.take().is_some();
        let transport = opening.charset.filter(|&charset| !is_wide(charset));
        let (mut marked, mut wanted) = (opening.marked, 4);
        let coding = loop {
            self.bytes(std::mem::replace(&mut wanted, 4))?;
            let bytes = self.buffered();
            match lead(bytes, self.reader.is_none()) {
                _ if bytes.is_empty() => return Ok(None),
                Lead::Unsure => wanted = bytes.len() + 1,
                Lead::Blank(_, 1) => self.skip(1),
                Lead::Blank(blank, length) => self.skip_as(length, &[blank]),
                Lead::ByteOrderMark(coding, length) => {
                    marked = Some(coding);
                    self.keep_from_here();
                    self.skip_as(length, &[]);
                }
                Lead::Wide(coding) => break coding,
                Lead::Padding(length) if self.lenient && marked.is_none_or(|coding| coding.width() == 1) => {
                    self.repairs.control_characters += length as u64;
                    self.skip(length);
                }
                Lead::Narrow if self.lenient && opening.skips_text && marked.is_none() && bytes[0] != b'<' => {
                    if !self.skip_text()? {
                        break self.lenient_coding(transport, opening.doubts_labels, was_ascii)?;
                    }
                }
                Lead::Narrow | Lead::Padding(_) if self.lenient => {
                    if opening.skips_junk && marked.is_none_or(|coding| coding.width() == 1) && self.skip_junk()? {
                        marked = None;
                    }
                    match marked {
                        Some(coding) => break coding,
                        None => break self.lenient_coding(transport, opening.doubts_labels, was_ascii)?,
                    }
                }
                Lead::Narrow | Lead::Padding(_) => match marked.or(transport.map(Coding::Web)) {
                    Some(coding) => break coding,
                    None => {
                        break Coding::Web(self.declaration()?.map_or(Ok(None), declared_charset)?.unwrap_or(UTF_8));
                    }
                },
            }
        };
        self.keep_from_here();
        if coding != Coding::UTF_8 {
            self.transcode_from_here(coding);
        }
        Ok(Some(coding))
    }

    /// The unread bytes, if they start with an XML declaration. They hold its end if it has one.
    #[inline(always)]
    fn declaration(&mut self) -> Result<Option<&[u8]>, Fault> {
        if !self.buffered().starts_with(b"<?xm") || !starts_with_declaration(self.bytes(6)?) {
            return Ok(None);
        }
        self.bytes_through_tag(LONGEST_DECLARATION).map(Some)
    }

    /// The unread bytes, once they hold a `>` or are as many as `most`.
    fn bytes_through_tag(&mut self, most: usize) -> Result<&[u8], Fault> {
        let mut searched = 0;
        while searched < most && !self.buffered()[searched..].iter().take(most).any(|&byte| byte == b'>') {
            searched = self.buffered().len();
            if self.bytes(searched + 1)?.len() == searched {
                break;
            }
        }
        Ok(self.buffered())
    }

    /// Passes a notice before the document, and says whether there was one.
    fn skip_junk(&mut self) -> Result<bool, Fault> {
        const LONGEST_PAGE_TAG: usize = 16;
        if !may_start_with_junk(self.bytes_through_tag(LONGEST_PAGE_TAG)?) {
            return Ok(false);
        }
        let bytes = self.bytes(SAMPLE)?;
        let length = junk_length(&bytes[..bytes.len().min(SAMPLE)]);
        if length > 0 {
            self.repairs.junk += 1;
            self.stop_keeping();
            self.skip(length);
            self.bytes(4)?;
        }
        Ok(length > 0)
    }

    /// Passes the text before the next `<`, and says whether it did. Text with a `>` may be the end of a document
    /// whose start is lost, and the elements after it would then be passed off as documents.
    fn skip_text(&mut self) -> Result<bool, Fault> {
        let mut searched = 0;
        let length = loop {
            let bytes = self.bytes(searched + 1)?;
            match memchr::memchr2(b'<', b'>', &bytes[searched..bytes.len().min(SAMPLE)]) {
                Some(at) if bytes[searched + at] == b'<' => break searched + at,
                None if bytes.len() == searched => break searched,
                None if bytes.len() < SAMPLE => searched = bytes.len(),
                _ => return Ok(false),
            }
        };
        self.repairs.junk += 1;
        self.stop_keeping();
        self.skip(length);
        Ok(true)
    }

    /// What to read in until the encoding is settled. `was_ascii` says that all that is checked ahead is ASCII.
    fn lenient_coding(&mut self, transport: Option<Charset>, doubts: bool, was_ascii: bool) -> Result<Coding, Fault> {
        let declared = self.declaration()?.map_or(Ok(None), label_in_any_declaration);
        self.repairs.wrong_encodings += u64::from(declared.is_err() && transport.is_none());
        let labels = Labels { transport, declared: declared.ok().flatten() };
        // ISO-2022-JP writes all its characters in ASCII's bytes.
        if !doubts || labels.first() == ISO_2022_JP {
            return Ok(Coding::Web(labels.first()));
        }
        if !was_ascii {
            self.checked = 0;
        }
        (self.unsettled, self.check_step) = (Some(labels), SMALL_STEP);
        Ok(Coding::UTF_8)
    }

    /// Chooses the encoding at the first byte beyond ASCII. The evidence ends with the document, so
    /// that a live stream is not kept waiting, and a second reading of its bytes chooses the same.
    pub(super) fn settle_encoding(&mut self, root: &[u8]) -> Result<(), Fault> {
        let Some(labels) = self.unsettled.take() else { return Ok(()) };
        let from = self.transcoder.as_ref().map_or(self.base + self.checked as u64, |transcoder| transcoder.offset);
        let mut charset = labels.first();
        let first_text = self.sample(from, &[b"<", b">"])?;
        if !labels.are_borne_out_by(first_text) {
            // Samples run beyond broken documents. Where that happens over and over, they are kept short.
            let is_affordable = self.sampled <= 2 * from + 16 * SAMPLE as u64;
            let root_end = [b"</", root].concat();
            let ends: &[&[u8]] = match root {
                _ if !is_affordable => &[b"<", b">"],
                [] => &[b"</", b"/>"],
                _ => &[&root_end],
            };
            let sample = self.sample(from, ends)?;
            let length = sample.len();
            charset = labels.choose(sample);
            self.sampled += length as u64;
        }
        if charset != labels.first() {
            (self.overruling, self.repairs.wrong_encodings) = (Some(charset), 1);
        }
        match &mut self.transcoder {
            Some(transcoder) => transcoder.settle(charset),
            None if charset == UTF_8 => self.check_step = SMALL_STEP,
            None => self.transcode_from_here(Coding::Web(charset)),
        }
        Ok(())
    }

    /// The bytes from the input offset `from` to the first of `ends`, each of which starts with `<`, `>` or `/`.
    fn sample(&mut self, from: u64, ends: &[&[u8]]) -> Result<&[u8], Fault> {
        let (mut searched, longest) = (0, ends.iter().map(|end| end.len()).max().unwrap_or(0));
        loop {
            let start = (from - self.base) as usize;
            let bytes = &self.buffer[start..self.filled.min(start + SAMPLE)];
            debug_assert_eq!(Encoding::ascii_valid_up_to(bytes), 0);
            let mut places = memchr::memchr3_iter(b'<', b'>', b'/', &bytes[searched..]).map(|at| searched + at);
            let end = places.find(|&at| ends.iter().any(|end| bytes[at..].starts_with(end)));
            if let Some(length) = end.or((bytes.len() == SAMPLE || self.reader.is_none()).then_some(bytes.len())) {
                return Ok(&self.buffer[start..start + length]);
            }
            searched = bytes.len().saturating_sub(longest);
            self.read()?;
        }
    }
}
