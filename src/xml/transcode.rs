//! Turning bytes into legal UTF-8 when they cannot be read in place: another encoding, or repairs.

use super::chars::{Obstacle, first_forbidden, legal_prefix, valid_prefix};
use super::encoding::{Charset, Coding};
use super::error::Repairs;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, WINDOWS_1252};
use std::collections::VecDeque;

/// A point known both in the text and in the bytes. There is one after every character that can end a document,
/// so that end can be found again in the bytes, where the next may have another encoding.
#[derive(Clone, Copy)]
struct Mark {
    text: usize,
    bytes: u64,
    /// All repairs before this point.
    repairs: Counts,
}

/// The kinds of [`Repairs`] that decoding makes.
#[derive(Clone, Copy, Default)]
struct Counts {
    control_characters: u64,
    stray_bytes: u64,
    broken_characters: u64,
}

pub(super) struct Transcoder {
    pub text: String,
    pub coding: Coding,
    /// Whether it stops at the first byte beyond ASCII, for the encoding to be chosen.
    pub is_unsettled: bool,
    /// What stands after `text`, if that is an error.
    pub obstacle: Obstacle,
    /// The input offset of the next byte to decode.
    pub offset: u64,
    /// How many bytes to decode next. It starts small, since the document may be.
    pub step: usize,
    decoder: Decoder,
    lenient: bool,
    is_json: bool,
    marks: VecDeque<Mark>,
    repairs: Counts,
    reported: Counts,
}

fn can_end_json(byte: u8) -> bool {
    matches!(byte, b'}' | b']' | b'"' | b'0'..=b'9' | b'e' | b'l' | b'N' | b'y' | b'd' | b'\'')
}

fn new_decoder(coding: Coding) -> Decoder {
    if let Coding::Web(charset) = coding { charset } else { UTF_8 }.new_decoder_without_bom_handling()
}

impl Transcoder {
    pub fn new(coding: Coding, lenient: bool, is_json: bool, offset: u64) -> Transcoder {
        Transcoder {
            text: String::new(),
            coding,
            is_unsettled: false,
            obstacle: Obstacle::End,
            offset,
            step: 256,
            decoder: new_decoder(coding),
            lenient,
            is_json,
            marks: VecDeque::from([Mark { text: 0, bytes: offset, repairs: Counts::default() }]),
            repairs: Counts::default(),
            reported: Counts::default(),
        }
    }

    /// Goes on in the encoding that was chosen. All before is ASCII, which it reads alike.
    pub fn settle(&mut self, charset: Charset) {
        (self.coding, self.is_unsettled, self.obstacle) = (Coding::Web(charset), false, Obstacle::End);
        self.decoder = new_decoder(self.coding);
    }

    /// Decodes what it can of `bytes`, which start at `self.offset`.
    pub fn feed(&mut self, mut bytes: &[u8], is_last: bool) {
        const UNMARKED: u64 = 4096;
        let unit = self.coding.width();
        if self.is_unsettled
            && let ascii = Encoding::ascii_valid_up_to(bytes)
            && ascii < bytes.len()
        {
            self.feed(&bytes[..ascii], false);
            self.obstacle = Obstacle::Unsettled;
            return;
        }
        while self.obstacle == Obstacle::End && bytes.len() >= unit {
            let after = 1 + usize::from(self.coding == Coding::UTF_16LE);
            let last = match self.is_json {
                true => bytes.iter().position(|&byte| can_end_json(byte)),
                false => memchr::memchr(b'>', bytes),
            };
            let end = last.map_or(bytes.len(), |at| (at + after).next_multiple_of(unit));
            let piece = &bytes[..end.min(bytes.len() / unit * unit)];
            let before = self.text.len();
            let used = match self.coding == Coding::UTF_8 {
                true => self.repair(piece, is_last),
                false => self.decode(piece, false),
            };
            self.offset += used as u64;
            // Where a read happens to end is no place to go back to, unless the text grows long.
            let can_end = |&byte: &u8| if self.is_json { can_end_json(byte) } else { byte == b'>' };
            if self.text.as_bytes()[before..].last().is_some_and(can_end)
                || self.marks.back().is_none_or(|last| self.offset - last.bytes > UNMARKED)
            {
                self.mark();
            }
            bytes = &bytes[used..];
            if used < piece.len() {
                break;
            }
        }
        if is_last && self.obstacle == Obstacle::End && self.coding != Coding::UTF_8 {
            self.offset += self.decode(bytes, true) as u64;
            self.decoder = new_decoder(self.coding);
        }
        if is_last && self.obstacle == Obstacle::End {
            self.mark();
        }
    }

    fn mark(&mut self) {
        self.marks.push_back(Mark { text: self.text.len(), bytes: self.offset, repairs: self.repairs });
    }

    fn decode(&mut self, bytes: &[u8], is_last: bool) -> usize {
        let start = self.text.len();
        let mut used = 0;
        loop {
            let (read, error) = self.decode_run(&bytes[used..], is_last);
            used += read;
            match error {
                Some(_) if self.lenient => {
                    self.text.push(char::REPLACEMENT_CHARACTER);
                    self.repairs.broken_characters += 1;
                }
                Some(byte) => break self.obstacle = Obstacle::NotUtf8(byte),
                None => break,
            }
        }
        if let Some((at, c)) = first_forbidden(&self.text[start..]).filter(|_| !self.is_json) {
            let rest = self.text.split_off(start + at);
            if self.lenient {
                self.text.extend(rest.chars().filter(|&c| super::is_xml_char(c)));
                self.repairs.control_characters += rest.chars().filter(|&c| !super::is_xml_char(c)).count() as u64;
            } else {
                self.obstacle = Obstacle::Forbidden(c);
            }
        }
        used
    }

    /// Decodes up to the first error, and returns how many bytes it took and that error's first byte.
    fn decode_run(&mut self, bytes: &[u8], is_last: bool) -> (usize, Option<u8>) {
        if let Coding::Web(_) = self.coding {
            self.text.reserve(3 * bytes.len() + 16);
            let (result, used) = self.decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_last);
            let DecoderResult::Malformed(length, after) = result else { return (used, None) };
            let first = bytes.get(used.saturating_sub(usize::from(length + after)));
            return (used, Some(first.copied().unwrap_or_default()));
        }
        for (index, unit) in bytes.chunks(4).enumerate() {
            match self.coding.utf32_char(unit) {
                Some(c) => self.text.push(c),
                None => return (4 * index + unit.len(), Some(unit[0])),
            }
        }
        (bytes.len(), None)
    }

    fn repair(&mut self, bytes: &[u8], is_last: bool) -> usize {
        // Short spans keep a document full of faults from being checked over and over.
        const SPAN: usize = 256;
        let mut used = 0;
        while used < bytes.len() {
            let end = bytes.len().min(used + SPAN);
            let (text, obstacle) = if self.is_json { valid_prefix } else { legal_prefix }(&bytes[used..end]);
            self.text.push_str(text);
            used += text.len();
            match obstacle {
                Obstacle::Forbidden(c) => {
                    self.repairs.control_characters += 1;
                    used += c.len_utf8();
                }
                Obstacle::End if used == end || end < bytes.len() => {}
                Obstacle::End if !is_last => break,
                Obstacle::End | Obstacle::NotUtf8(_) | Obstacle::Unsettled => {
                    self.text.push_str(&WINDOWS_1252.decode_without_bom_handling(&bytes[used..=used]).0);
                    self.repairs.stray_bytes += 1;
                    used += 1;
                }
            }
        }
        used
    }

    /// The earliest mark at the last marked place up to `at`: what is dropped after a `>`
    /// belongs to whatever follows.
    fn mark_before(&self, at: usize) -> usize {
        let last = self.marks.partition_point(|mark| mark.text <= at).saturating_sub(1);
        self.marks.partition_point(|mark| mark.text < self.marks[last].text)
    }

    /// The last marked place in the text up to `at`.
    pub fn marked_before(&self, at: usize) -> usize {
        self.marks[self.mark_before(at)].text
    }

    /// The input offset of `text[at]`: exact after a document, and otherwise somewhat before.
    pub fn offset_of(&self, at: usize) -> u64 {
        self.marks[self.mark_before(at)].bytes
    }

    /// Forgets the text before the last mark up to `at`, and returns how much that was.
    pub fn discard(&mut self, at: usize) -> usize {
        self.marks.drain(..self.marks.partition_point(|mark| mark.text <= at).saturating_sub(1));
        let gone = self.marks[0].text;
        self.text.drain(..gone);
        self.marks.iter_mut().for_each(|mark| mark.text -= gone);
        gone
    }

    /// The repairs before `text[at]` that were not yet taken, or without `at`, all of them.
    pub fn take_repairs(&mut self, at: Option<usize>) -> Repairs {
        let total = at.map_or(self.repairs, |at| self.marks[self.mark_before(at)].repairs);
        let before = std::mem::replace(&mut self.reported, total);
        Repairs {
            control_characters: total.control_characters.saturating_sub(before.control_characters),
            stray_bytes: total.stray_bytes.saturating_sub(before.stray_bytes),
            broken_characters: total.broken_characters.saturating_sub(before.broken_characters),
            ..Repairs::default()
        }
    }
}
