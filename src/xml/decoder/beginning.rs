//! Finding a document's first character while its format is still open, and opening it as JSON.

use super::Decoder;
use crate::xml::chars::is_space;
use crate::xml::encoding::{Charset, Coding, Lead, is_wide, lead};
use crate::xml::error::Fault;

#[derive(Clone, Copy)]
pub(crate) struct Beginning {
    /// The first character that is not blank, as a [unit](Coding::unit).
    pub first: u8,
    /// The encoding that a byte-order mark gives.
    pub marked: Option<Coding>,
    /// The same, or else UTF-16 or UTF-32 if the bytes have their pattern.
    pub coding: Option<Coding>,
}

/// JSON begins with a character of ASCII, so the NULs around that tell its encoding.
fn coding_by_pattern(bytes: &[u8]) -> Option<Coding> {
    match *bytes {
        [b'!'..=0xFF, 0, 0, 0, ..] => Some(Coding::Utf32Le),
        [0, 0, 0, b'!'..=0xFF] | [0, 0, 0, b'!'..=0xFF, 0, ..] => Some(Coding::Utf32Be),
        [b'!'..=0xFF, 0, ..] => Some(Coding::UTF_16LE),
        [0, b'!'..=0xFF] | [0, b'!'..=0xFF, 0, ..] => Some(Coding::UTF_16BE),
        _ => None,
    }
}

impl Decoder<'_> {
    /// Passes blank space and byte-order marks, and padding if `is_lenient`. `None` if the input has ended.
    ///
    /// Two bytes are enough for most documents, so a live stream is not kept waiting after a short one.
    #[inline]
    pub fn find_beginning(&mut self, is_lenient: bool) -> Result<Option<Beginning>, Fault> {
        loop {
            match *self.bytes(2)? {
                [blank, 1..=0xFF, ..] if is_space(blank) => self.skip(1),
                [first @ b'!'..0x80, 1..=0xFF, ..] => return Ok(Some(Beginning { first, marked: None, coding: None })),
                _ => return self.unusual_beginning(is_lenient),
            }
        }
    }

    #[cold]
    fn unusual_beginning(&mut self, is_lenient: bool) -> Result<Option<Beginning>, Fault> {
        let (mut marked, mut wanted) = (None::<Coding>, 4);
        loop {
            self.bytes(std::mem::replace(&mut wanted, 4))?;
            let (bytes, are_last) = (self.buffered(), self.reader.is_none());
            let coding = marked.or_else(|| coding_by_pattern(bytes));
            let in_force = coding.unwrap_or(Coding::UTF_8);
            let first = bytes.get(..in_force.width()).map_or(0, |unit| in_force.unit(unit));
            match lead(bytes, are_last) {
                _ if bytes.is_empty() => return Ok(None),
                _ if matches!(bytes, [0, 0, 0, b'!'..=0xFF]) && !are_last => wanted = 5,
                Lead::Unsure => wanted = bytes.len() + 1,
                Lead::Blank(_, 1) => self.skip(1),
                Lead::Blank(blank, length) => self.skip_as(length, &[blank]),
                Lead::ByteOrderMark(coding, length) => {
                    marked = Some(coding);
                    self.keep_from_here();
                    self.skip_as(length, &[]);
                }
                Lead::Padding(length) if is_lenient && in_force.width() == 1 => {
                    self.repairs.control_characters += length as u64;
                    self.skip(length);
                }
                _ => return Ok(Some(Beginning { first, marked, coding })),
            }
        }
    }

    /// `charset` is the one that the transport names. Returns the encoding that it is read in.
    pub fn open_json(&mut self, beginning: Beginning, charset: Option<Charset>, is_lenient: bool) -> Coding {
        (self.lenient, self.is_json, self.unsettled) = (is_lenient, true, None);
        let transport = charset.filter(|&charset| !is_wide(charset)).map(Coding::Web);
        let coding = beginning.coding.or(transport).unwrap_or(Coding::UTF_8);
        self.keep_from_here();
        if coding != Coding::UTF_8 {
            self.transcode_from_here(coding);
        }
        coding
    }
}
