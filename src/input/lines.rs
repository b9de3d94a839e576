//! Input with a document on each line.

use super::format::{is_opening_bracket, opens_like_json, reads_leniently_as};
use super::{Format, ReadOptions};
use crate::Limits;
use crate::json::Brackets;
use crate::xml::{Coding, Decoder, Fault, RoughTag, TagKind, Tags, is_space};

#[derive(Clone, Copy, Default)]
pub(super) struct Lines {
    /// How line ends are written, once the input's first bytes have told.
    coding: Option<Coding>,
    /// The rest of a line that was refused for its size is still to be passed over.
    is_in_long_line: bool,
}

impl Lines {
    /// Whether the next byte 0x0A is sure to end a line that nothing was read of.
    #[cfg(feature = "cli")]
    pub fn can_be_cut(self) -> bool {
        self.coding == Some(Coding::UTF_8) && !self.is_in_long_line
    }

    /// Fences the decoder in to the document on the next line that is not blank. Returns its format, as far as the
    /// whole line is needed to tell that, or `None` if there is no such line.
    pub fn enter_next(
        &mut self,
        decoder: &mut Decoder<'_>,
        options: ReadOptions,
        limits: &Limits,
    ) -> Result<Option<Format>, Fault> {
        let coding = match self.coding {
            Some(coding) => coding,
            None => *self.coding.insert(coding_of_lines(decoder)?),
        };
        if std::mem::take(&mut self.is_in_long_line) {
            skip_while(decoder, coding, |unit| unit != b'\n')?;
        }
        skip_while(decoder, coding, is_space)?;
        let limit = limits.max_document_size;
        let length = line_length(decoder, coding, limit)?;
        if length > limit {
            self.is_in_long_line = true;
            return Err(Fault::limit(0, "the size of this line", limit, "max-document-size"));
        }
        if length == 0 {
            return Ok(None);
        }
        let units = coding.units(&decoder.buffered()[..length]);
        let blanks = units.iter().rev().take_while(|&&unit| is_space(unit)).count();
        let (format, prefix) = match options.format {
            format if !options.is_lenient() => (format, 0),
            Format::Json => (Format::Json, json_prefix_length(&units[..units.len() - blanks])),
            Format::Auto if is_json(&units, limits) => (Format::Auto, 0),
            _ => (Format::Xml, prefix_length(&units)),
        };
        // A stamp belongs to the form of a log, but whole elements that are skipped are worth a word.
        let skips_element = Tags::new(&units[..prefix], 0).any(|tag| matches!(tag.kind, TagKind::End | TagKind::Empty));
        decoder.repairs.junk += u64::from(skips_element);
        decoder.skip_units(prefix * coding.width(), coding);
        decoder.fence_in(length - (prefix + blanks) * coding.width());
        Ok(Some(format))
    }

    /// Passes over what is left of the document's line, and takes the fence away.
    pub fn leave(self, decoder: &mut Decoder<'_>) {
        if decoder.is_fenced() {
            decoder.skip_units(decoder.buffered().len(), self.coding.unwrap_or(Coding::UTF_8));
            decoder.remove_fence();
        }
    }
}

/// Lines need not start with `<`, so any two characters of ASCII tell UTF-16 and UTF-32.
fn coding_of_lines(decoder: &mut Decoder<'_>) -> Result<Coding, Fault> {
    let wanted = if decoder.bytes(4)?.iter().take(4).filter(|&&byte| byte == 0).count() == 3 { 8 } else { 4 };
    Ok(match decoder.bytes(wanted)? {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0xFF, 0, 0, 0, 1..=0xFF, 0, 0, 0, ..] => Coding::Utf32Le,
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0xFF, 0, 0, 0, 1..=0xFF, ..] => Coding::Utf32Be,
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, 1..=0xFF, 0, ..] => Coding::UTF_16LE,
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, 0, 1..=0xFF, ..] => Coding::UTF_16BE,
        _ => Coding::UTF_8,
    })
}

fn skip_while(decoder: &mut Decoder<'_>, coding: Coding, is_skipped: impl Fn(u8) -> bool) -> Result<(), Fault> {
    loop {
        let units = decoder.bytes(coding.width())?.chunks_exact(coding.width());
        let count = units.take_while(|unit| is_skipped(coding.unit(unit))).count();
        if count == 0 {
            return Ok(());
        }
        decoder.skip_units(count * coding.width(), coding);
    }
}

/// The bytes before the next line feed or the end. It stops looking beyond `limit`.
fn line_length(decoder: &mut Decoder<'_>, coding: Coding, limit: usize) -> Result<usize, Fault> {
    let (width, mut searched) = (coding.width(), 0);
    loop {
        let bytes = decoder.bytes(searched + width)?;
        let whole = bytes.len() / width * width;
        let mut starts = memchr::memchr_iter(b'\n', &bytes[searched..whole]).map(|at| (searched + at) / width * width);
        if let Some(end) = starts.find(|&start| coding.unit(&bytes[start..start + width]) == b'\n') {
            return Ok(end);
        }
        if whole == searched || whole > limit {
            return Ok(bytes.len());
        }
        searched = whole;
    }
}

/// Whether lenient reading takes a line for JSON. One in which it finds XML after some text is XML.
fn is_json(line: &[u8], limits: &Limits) -> bool {
    if memchr::memchr(b'<', line).is_none() {
        return true;
    }
    let unmarked = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line);
    opens_like_json(unmarked) && !reads_leniently_as(Format::Xml, &line[prefix_length(line)..], limits)
}

/// How much of a line stands before the object or array that ends it, such as a time stamp.
fn json_prefix_length(line: &[u8]) -> usize {
    const MOST_TRIED: usize = 16;
    let starts = (0..line.len()).filter(|&at| is_opening_bracket(line[at])).take(MOST_TRIED);
    let ends_line = |at: usize| Brackets::length_of_value(&line[at..]) == Some(line.len() - at);
    // What lies inside a value that was cut short must not pass for the document.
    let start = starts.into_iter().find(|&at| ends_line(at) || opens_like_json(&line[at..]));
    start.filter(|_| !line.starts_with(b"\"")).unwrap_or(0)
}

/// How much of a line stands before its XML document.
fn prefix_length(line: &[u8]) -> usize {
    let tags = || Tags::new(line, 0);
    let Some(last) = tags().filter(|tag| tag.kind != TagKind::Section).last() else { return 0 };
    let ends_line = is_only_sections(&line[last.end..]);
    let element = match last.kind {
        TagKind::Empty if ends_line => Some(last.start),
        TagKind::End if ends_line => start_of_element(line, &last),
        _ => None,
    };
    // Without such an element, reading from the first tag on shows best what is wrong.
    let element = element.or_else(|| tags().find(RoughTag::opens_element).map(|tag| tag.start)).unwrap_or(0);
    let before = &line[..element];
    let last_of = |kind| Tags::new(before, 0).filter(|tag| tag.kind == kind).last().map(|tag| tag.start);
    let prolog = last_of(TagKind::Declaration).or_else(|| last_of(TagKind::Doctype));
    let start = prolog.or_else(|| start_of_cut_document(before)).unwrap_or(element);
    if is_only_sections(line[..start].strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line[..start])) {
        0
    } else {
        start
    }
}

/// Whether there is nothing but comments, instructions, blanks and control characters.
fn is_only_sections(bytes: &[u8]) -> bool {
    let is_blank = |gap: &[u8]| gap.iter().all(|&byte| byte <= b' ');
    let step =
        |at, tag: RoughTag<'_>| (tag.kind == TagKind::Section && is_blank(&bytes[at..tag.start])).then_some(tag.end);
    Tags::new(bytes, 0).try_fold(0, step).is_some_and(|at| is_blank(&bytes[at..]))
}

/// The start tag that `end` closes: the last one after which as many of that name open as close.
fn start_of_element(line: &[u8], end: &RoughTag<'_>) -> Option<usize> {
    let change = |tag: &RoughTag<'_>| isize::from(tag.kind == TagKind::Start) - isize::from(tag.kind == TagKind::End);
    let namesakes = || Tags::new(&line[..end.start], 0).filter(|tag| tag.name == end.name);
    let (inside, mut depth) = (namesakes().map(|tag| change(&tag)).sum::<isize>(), 0);
    let opens_level = |tag: &RoughTag<'_>| {
        depth += change(tag);
        tag.kind == TagKind::Start && depth == inside
    };
    namesakes().filter(opens_level).last().map(|tag| tag.start)
}

/// Where a document begins that was cut short just after one of its elements, which would else
/// pass for the document. Unlike `<main>` in a log's prefix, its open root has attributes, or a
/// tag follows it directly and it either starts the line or has a further child.
fn start_of_cut_document(before: &[u8]) -> Option<usize> {
    let last_closed = Tags::new(before, 0).filter(|tag| matches!(tag.kind, TagKind::End | TagKind::Empty)).last();
    let root = Tags::new(before, 0).find(|tag| {
        let has_attributes = before[tag.start..tag.end].windows(2).any(|pair| matches!(pair, b"=\"" | b"='"));
        let has_child = last_closed.is_some_and(|closed| closed.start >= tag.end);
        let touches_tag = before.get(tag.end).is_none_or(|&next| next == b'<' && has_child);
        tag.kind == TagKind::Start && (has_attributes || touches_tag && (tag.start == 0 || has_child))
    })?;
    let is_closed = Tags::new(before, root.end).any(|tag| tag.kind == TagKind::End && tag.name == root.name);
    (!is_closed).then_some(root.start)
}
