//! A window of legal UTF-8 that slides over the input.
//!
//! UTF-8 is checked and read where it lies. Anything else goes through a [`Transcoder`] for the
//! length of one document. The decoder reads only when asked for more, so a live stream is
//! answered without waiting for bytes that the answer does not need.

mod beginning;
mod opening;

pub(crate) use beginning::Beginning;
pub(crate) use opening::Opening;

use super::chars::{Obstacle, legal_prefix, valid_prefix};
use super::encoding::{Charset, Coding};
use super::error::{DocumentError, DocumentErrorKind, Fault, Repairs};
use super::labels::Labels;
use super::place::LineColumn;
use super::transcode::Transcoder;
use encoding_rs::Encoding;
use std::borrow::Cow;
use std::io::{ErrorKind, Read};

/// Checked at a time: little enough to be in the cache still when it is parsed.
const CHECK_STEP: usize = 32 << 10;
const FIRST_READ: usize = 16 << 10;

pub(crate) struct Decoder<'a> {
    /// Owned exactly when there is a reader.
    buffer: Cow<'a, [u8]>,
    filled: usize,
    /// `None` once the input has ended.
    reader: Option<Box<dyn Read + 'a>>,
    read_size: usize,
    pub largest_read: usize,
    /// The input offset of `buffer[0]`.
    base: u64,
    /// Where the window starts: in the transcoder's text if there is one, else in the buffer.
    at: usize,
    /// Without a transcoder, `buffer[at..checked]` is legal text if `at < checked`.
    checked: usize,
    transcoder: Option<Box<Transcoder>>,
    lenient: bool,
    /// Whether the window may hold the characters that XML forbids.
    is_json: bool,
    /// The place of the byte `placed`, which counts as `at` does and is never beyond it.
    place: LineColumn,
    placed: usize,
    /// The input offset of the current document, while its bytes are kept.
    kept_from: Option<u64>,
    pub keep_at_most: usize,
    /// False only if no window so far held a carriage return.
    pub has_returns: bool,
    /// How many bytes to check next. It starts small where what is checked ahead may be wasted.
    check_step: usize,
    /// The labels of a document whose encoding is still open. Until it is chosen, the window holds only ASCII.
    unsettled: Option<Labels>,
    /// How many bytes were looked at ahead, over all documents, to choose their encodings.
    sampled: u64,
    /// The encoding that the current document is read in against its labels.
    pub overruling: Option<Charset>,
    /// Those made outside the transcoder, and not yet taken.
    pub repairs: Repairs,
    fence: Option<Fence<'a>>,
}

/// What is hidden while the input seems to end early.
struct Fence<'a> {
    filled: usize,
    reader: Option<Box<dyn Read + 'a>>,
}

impl<'a> Decoder<'a> {
    pub fn from_bytes(bytes: &'a [u8]) -> Decoder<'a> {
        Decoder {
            buffer: Cow::Borrowed(bytes),
            filled: bytes.len(),
            reader: None,
            read_size: FIRST_READ,
            largest_read: 256 << 10,
            base: 0,
            at: 0,
            checked: 0,
            transcoder: None,
            lenient: false,
            is_json: false,
            place: LineColumn::START,
            placed: 0,
            kept_from: None,
            keep_at_most: 0,
            has_returns: false,
            check_step: CHECK_STEP,
            unsettled: None,
            sampled: 0,
            overruling: None,
            repairs: Repairs::default(),
            fence: None,
        }
    }

    pub fn from_reader(reader: Box<dyn Read + 'a>) -> Decoder<'a> {
        Decoder { buffer: Cow::Owned(Vec::new()), reader: Some(reader), ..Decoder::from_bytes(&[]) }
    }

    #[inline]
    pub fn window(&self) -> &str {
        match &self.transcoder {
            Some(transcoder) => &transcoder.text[self.at..],
            None => {
                let bytes = self.buffer.get(self.at..self.checked).unwrap_or_default();
                debug_assert!(bytes.len() > 256 || str::from_utf8(bytes).is_ok());
                // SAFETY: `extend_checked` has validated the bytes up to `checked`. `at` moves
                // through `consume`, which checks that it stays on a character boundary, and
                // through `skip`, which forgets the checked range if it does not.
                #[allow(unsafe_code, reason = "checking every window again would be quadratic")]
                unsafe {
                    str::from_utf8_unchecked(bytes)
                }
            }
        }
    }

    #[inline]
    pub fn consume(&mut self, length: usize) {
        assert!(self.window().is_char_boundary(length));
        self.at += length;
    }

    /// The input offset of the window's start.
    #[inline]
    pub fn offset(&self) -> u64 {
        match &self.transcoder {
            Some(transcoder) => transcoder.offset_of(self.at),
            None => self.base + self.at as u64,
        }
    }

    /// Makes the window longer. False at the end of the input. `root` is the root's name, once it is open.
    pub fn more(&mut self, root: &[u8]) -> Result<bool, Fault> {
        let before = self.window().len();
        loop {
            let (obstacle, progressed) = match self.transcoder.is_some() {
                true => self.extend_transcoded(),
                false => self.extend_checked(),
            };
            if self.window().len() > before {
                let added = &self.window().as_bytes()[before..];
                self.has_returns = self.has_returns || !self.is_json && memchr::memchr(b'\r', added).is_some();
                return Ok(true);
            }
            match obstacle {
                Obstacle::End if progressed => {}
                Obstacle::End if self.reader.is_some() => self.read().map_err(|fault| fault.moved_to(before))?,
                Obstacle::End => return Ok(false),
                Obstacle::Unsettled => self.settle_encoding(root).map_err(|fault| fault.moved_to(before))?,
                _ if self.lenient && self.transcoder.is_none() => self.transcode_from_here(Coding::UTF_8),
                _ => return Err(self.obstacle_fault(obstacle, before)),
            }
        }
    }

    fn extend_checked(&mut self) -> (Obstacle, bool) {
        self.checked = self.checked.max(self.at);
        // A long token is read again for each step, so the steps grow with it.
        let end = self.filled.min(self.checked + self.check_step.max(self.checked - self.at));
        self.check_step = CHECK_STEP.min(2 * self.check_step);
        let bytes = &self.buffer[self.checked..end];
        if self.unsettled.is_some() && !bytes.is_ascii() {
            let (text, obstacle) = legal_prefix(&bytes[..Encoding::ascii_valid_up_to(bytes)]);
            self.checked += text.len();
            return (if obstacle == Obstacle::End { Obstacle::Unsettled } else { obstacle }, false);
        }
        let (text, obstacle) = if self.is_json { valid_prefix(bytes) } else { legal_prefix(bytes) };
        self.checked += text.len();
        let is_cut_short = self.reader.is_none() && end == self.filled && self.checked < end;
        match obstacle {
            Obstacle::End if is_cut_short => (Obstacle::NotUtf8(self.buffer[self.checked]), false),
            _ => (obstacle, false),
        }
    }

    fn extend_transcoded(&mut self) -> (Obstacle, bool) {
        self.settle_place();
        let Some(transcoder) = &mut self.transcoder else { return (Obstacle::End, false) };
        self.at -= transcoder.discard(self.at);
        self.placed = 0;
        let start = (transcoder.offset - self.base) as usize;
        let end = self.filled.min(start + transcoder.step.max(transcoder.text.len() - self.at));
        transcoder.step = CHECK_STEP.min(transcoder.step * 2);
        transcoder.feed(&self.buffer[start..end], self.reader.is_none() && end == self.filled);
        (transcoder.obstacle, transcoder.offset > self.base + start as u64)
    }

    fn obstacle_fault(&self, obstacle: Obstacle, at: usize) -> Fault {
        let message = match (obstacle, self.transcoder.as_ref().map(|transcoder| transcoder.coding)) {
            (Obstacle::Forbidden(c), _) => {
                let message = format!("the character U+{:04X} is not allowed in XML; --lenient drops it", u32::from(c));
                return Fault::malformed(at, message);
            }
            (Obstacle::NotUtf8(byte), None) if self.is_json => {
                format!("the byte 0x{byte:02X} is not UTF-8, which JSON must be; --lenient reads it as windows-1252")
            }
            (Obstacle::NotUtf8(byte), None) => format!(
                "the byte 0x{byte:02X} is not UTF-8; declare the document's encoding, or let --lenient read it as windows-1252"
            ),
            (_, coding) => {
                format!("these bytes are not {}, the document's encoding", coding.unwrap_or(Coding::UTF_8).name())
            }
        };
        Fault::new(DocumentErrorKind::Encoding, at, message)
    }

    /// One read, into the room left by what is no longer needed.
    fn read(&mut self) -> Result<(), Fault> {
        self.settle_place();
        let offset = self.offset();
        self.kept_from = self.kept_from.filter(|&start| offset - start <= self.keep_at_most as u64);
        let gone = (self.kept_from.unwrap_or(offset) - self.base) as usize;
        let buffer = self.buffer.to_mut();
        if gone > 0 {
            buffer.copy_within(gone..self.filled, 0);
            self.filled -= gone;
            self.base += gone as u64;
            if self.transcoder.is_none() {
                self.at -= gone;
                self.placed = self.at;
                self.checked = self.checked.saturating_sub(gone);
            }
        }
        // A long token is read again after each read, so the reads grow with it.
        let room = self.read_size.max(self.filled - (offset - self.base) as usize);
        if buffer.len() < self.filled + room {
            buffer.resize(self.filled + room, 0);
        }
        while let Some(reader) = &mut self.reader {
            match reader.read(&mut buffer[self.filled..self.filled + room]) {
                Ok(0) => self.reader = None,
                Ok(count) => {
                    self.filled += count;
                    if count == room {
                        self.read_size = self.largest_read.min(4 * count);
                    }
                    break;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.reader = None;
                    self.filled = if self.transcoder.is_none() { self.at } else { self.filled };
                    self.checked = 0;
                    return Err(Fault::new(DocumentErrorKind::Io, 0, format!("cannot read on: {error}")));
                }
            }
        }
        Ok(())
    }

    /// The unread bytes: at least `wanted` of them, unless the input ends first.
    /// Only between documents.
    pub fn bytes(&mut self, wanted: usize) -> Result<&[u8], Fault> {
        while self.filled - self.at < wanted && self.reader.is_some() {
            self.read()?;
        }
        Ok(self.buffered())
    }

    /// The unread bytes that have arrived. Only between documents.
    pub fn buffered(&self) -> &[u8] {
        debug_assert!(self.transcoder.is_none());
        &self.buffer[self.at..self.filled]
    }

    /// Passes over bytes. Only between documents.
    pub fn skip(&mut self, length: usize) {
        assert!(self.transcoder.is_none() && length <= self.filled - self.at);
        self.at += length;
        if self.at < self.checked && self.buffer[self.at] & 0xC0 == 0x80 {
            self.checked = 0;
        }
    }

    /// Passes over `length` bytes that stand for `text` when lines and columns are counted.
    pub fn skip_as(&mut self, length: usize, text: &[u8]) {
        self.settle_place();
        self.skip(length);
        self.place.advance(text);
        self.placed = self.at;
    }

    /// Passes over `length` bytes of whole code units. Only between documents.
    pub fn skip_units(&mut self, length: usize, coding: Coding) {
        match coding.width() {
            1 => self.skip(length),
            _ => {
                let units = coding.units(&self.buffered()[..length]).into_owned();
                self.skip_as(length, &units);
            }
        }
    }

    /// Makes the input seem to end after `length` more bytes, which have arrived. Only between documents.
    pub fn fence_in(&mut self, length: usize) {
        self.fence = Some(Fence { filled: self.filled, reader: self.reader.take() });
        self.filled = self.at + length;
        self.checked = 0;
    }

    pub fn is_fenced(&self) -> bool {
        self.fence.is_some()
    }

    pub fn remove_fence(&mut self) {
        if let Some(fence) = self.fence.take() {
            (self.filled, self.reader) = (fence.filled, fence.reader);
        }
    }

    /// Passes over `length` bytes whose text leads from the start to `extent`. The caller has moved
    /// the reader past those that are not here yet. Only between documents.
    #[cfg(feature = "cli")]
    pub fn leap(&mut self, length: u64, extent: LineColumn) {
        self.settle_place();
        self.place.advance_by(extent);
        if length <= self.buffered().len() as u64 {
            self.skip(length as usize);
        } else {
            self.base = self.offset() + length;
            (self.at, self.filled, self.checked) = (0, 0, 0);
        }
        self.placed = self.at;
    }

    fn transcode_from_here(&mut self, coding: Coding) {
        self.settle_place();
        let mut transcoder = Box::new(Transcoder::new(coding, self.lenient, self.is_json, self.offset()));
        transcoder.is_unsettled = self.unsettled.is_some();
        self.transcoder = Some(transcoder);
        (self.at, self.placed, self.checked) = (0, 0, 0);
    }

    /// Returns to bytes at the window's start, and says which encoding was in force.
    #[inline]
    pub fn close_document(&mut self) -> Coding {
        let Some(coding) = self.transcoder.as_ref().map(|transcoder| transcoder.coding) else { return Coding::UTF_8 };
        self.stop_transcoding();
        coding
    }

    #[inline(never)]
    fn stop_transcoding(&mut self) {
        self.settle_place();
        self.at = (self.offset() - self.base) as usize;
        self.placed = self.at;
        self.transcoder = None;
    }

    /// The repairs before the window. With `is_at_end`, also what was dropped after the last character.
    pub fn take_repairs(&mut self, is_at_end: bool) -> Repairs {
        let at = Some(self.at).filter(|_| !is_at_end);
        let mut repairs = std::mem::take(&mut self.repairs);
        self.transcoder.iter_mut().for_each(|transcoder| repairs.add(transcoder.take_repairs(at)));
        repairs
    }

    /// Starts to keep bytes, unless it has already.
    #[inline]
    pub fn keep_from_here(&mut self) {
        self.kept_from = self.kept_from.or_else(|| Some(self.offset()));
    }

    pub fn stop_keeping(&mut self) {
        self.kept_from = None;
    }

    /// The bytes of the document just closed, if they are all still here.
    pub fn kept(&self) -> Option<&[u8]> {
        let bytes = &self.buffer[(self.kept_from? - self.base) as usize..self.at];
        (bytes.len() <= self.keep_at_most).then_some(bytes)
    }

    fn place_of(&self, at: usize) -> LineColumn {
        let text =
            self.transcoder.as_ref().map_or(&self.buffer[..self.filled], |transcoder| transcoder.text.as_bytes());
        let mut place = self.place;
        place.advance(&text[self.placed..text.len().min(at)]);
        place
    }

    /// That of the window's start.
    pub fn place(&self) -> LineColumn {
        self.place_of(self.at)
    }

    fn settle_place(&mut self) {
        // Reading can return to the bytes only at a mark, so the count waits there.
        let settled = self.transcoder.as_ref().map_or(self.at, |transcoder| transcoder.marked_before(self.at));
        (self.place, self.placed) = (self.place_of(settled), settled);
    }

    /// Gives a fault in the window its line and column.
    pub fn locate(&mut self, fault: Fault) -> DocumentError {
        self.settle_place();
        let place = self.place_of(self.at + fault.0.at);
        fault.at_place(place)
    }
}
