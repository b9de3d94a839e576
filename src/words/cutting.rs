//! Finding the words of a text.
//!
//! They are those of Unicode's UAX 29, with three changes. An apostrophe or a full stop between letters ends a word.
//! A trailing `+` or `#` belongs to it. And in a script without spaces, each character is a word.

use super::folding::{fold, is_folded_unspaced, is_ignored, is_unspaced, is_voicing};
use std::ops::Range;
use unicode_segmentation::UnicodeSegmentation;

pub(crate) struct Word<'a> {
    pub folded: &'a str,
    pub span: Range<usize>,
    /// Whether it and the word before are characters of a script without spaces, with nothing between them.
    pub touches: bool,
}

/// Kept for its buffer.
#[derive(Default)]
pub(crate) struct Cutter {
    folded: String,
}

const LOWER: u8 = 1;
const UPPER: u8 = 2;
const DIGIT: u8 = 4;
const UNDERSCORE: u8 = 8;
/// What may go on with a word that its letters and digits have ended.
const JOINER: u8 = 16;
const NOT_ASCII: u8 = 32;
const LETTER: u8 = LOWER | UPPER;
const IN_A_WORD: u8 = LETTER | DIGIT | UNDERSCORE;

const CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([0; 256], 0);
    while byte < 256 {
        classes[byte] = match byte as u8 {
            b'a'..=b'z' => LOWER,
            b'A'..=b'Z' => UPPER,
            b'0'..=b'9' => DIGIT,
            b'_' => UNDERSCORE,
            b':' | b'.' | b',' | b';' | b'+' | b'#' => JOINER,
            0x80.. => NOT_ASCII,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

#[inline(always)]
fn class_at(bytes: &[u8], at: usize) -> u8 {
    bytes.get(at).map_or(0, |&byte| CLASSES[usize::from(byte)])
}

/// The end of the word that starts at `start`, and the classes in it. `None` if it is not all ASCII.
#[inline(always)]
fn ascii_word(bytes: &[u8], start: usize) -> Option<(usize, u8)> {
    let (mut end, mut classes) = (start, 0);
    loop {
        let mut class = class_at(bytes, end);
        while class & IN_A_WORD != 0 {
            classes |= class;
            end += 1;
            class = class_at(bytes, end);
        }
        if class == 0 {
            return Some((end, classes));
        }
        let next = class_at(bytes, end + 1);
        if (class | next) & NOT_ASCII != 0 {
            return None;
        }
        let joined = match bytes[end] {
            b':' => LETTER,
            b'.' | b',' | b';' => DIGIT,
            _ => return Some((end, classes | JOINER)),
        };
        if class_at(bytes, end - 1) & joined == 0 || next & joined == 0 {
            return Some((end, classes));
        }
        end += 1;
    }
}

/// The length of the `+` and `#` that trail a word, if `rest` comes after it. In `a+b` the sign trails nothing.
fn trailing_signs(rest: &str) -> usize {
    let after = rest.trim_start_matches(['+', '#', '＋', '＃']);
    let signs = &rest[..rest.len() - after.len()];
    let goes_on = after.starts_with(|c: char| c.is_alphanumeric() && !is_unspaced(c));
    if goes_on && signs.chars().count() == 1 { 0 } else { signs.len() }
}

/// The parts of one of Unicode's words, when it is ended at each apostrophe, and at each full stop but a number's.
fn parts(word: &str) -> impl Iterator<Item = Range<usize>> {
    let ends = |&(at, c): &(usize, char)| match c {
        '.' | '．' | '․' | '﹒' => !word[at + c.len_utf8()..].starts_with(char::is_numeric),
        _ => matches!(c, '\'' | '’' | '‘' | '＇' | 'ʼ' | '\u{202F}'),
    };
    let mut start = 0;
    let cuts = word.char_indices().filter(ends).chain([(word.len(), ' ')]);
    cuts.map(move |(at, c)| std::mem::replace(&mut start, at + c.len_utf8())..at)
}

impl Cutter {
    /// Visits the words of a text that has no HTML.
    #[inline]
    pub fn cut(&mut self, text: &str, mut visit: impl FnMut(Word<'_>)) {
        let (bytes, mut start) = (text.as_bytes(), 0);
        loop {
            while start < bytes.len() && class_at(bytes, start) & (IN_A_WORD | NOT_ASCII) == 0 {
                start += 1;
            }
            if start == bytes.len() {
                return;
            }
            let Some((mut end, classes)) = ascii_word(bytes, start) else {
                start = self.cut_beyond_ascii(text, start, &mut visit);
                continue;
            };
            if classes & (LETTER | DIGIT) != 0 {
                end += if classes & JOINER == 0 { 0 } else { trailing_signs(&text[end..]) };
                let mut folded = &text[start..end];
                if classes & (UPPER | JOINER) != 0 {
                    self.fold(folded);
                    folded = &self.folded;
                }
                visit(Word { folded, span: start..end, touches: false });
            }
            start = end;
        }
    }

    fn fold(&mut self, word: &str) {
        if !word.is_ascii() {
            return fold(word, &mut self.folded);
        }
        self.folded.clear();
        self.folded.push_str(word);
        self.folded.make_ascii_lowercase();
    }

    /// Cuts from `start` to the next space or change of script, and returns where that is.
    #[inline(never)]
    fn cut_beyond_ascii(&mut self, text: &str, start: usize, visit: &mut impl FnMut(Word<'_>)) -> usize {
        if text[start..].starts_with(is_unspaced) {
            return self.cut_unspaced(text, start, visit);
        }
        let end = text[start..].find(|c| c <= ' ' || is_unspaced(c)).map_or(text.len(), |length| start + length);
        for (offset, whole) in text[start..end].split_word_bound_indices() {
            for part in parts(whole).filter(|part| whole[part.clone()].contains(char::is_alphanumeric)) {
                let mut span = start + offset + part.start..start + offset + part.end;
                span.end += trailing_signs(&text[span.end..]);
                self.fold(&text[span.clone()]);
                if !self.folded.is_empty() {
                    visit(Word { folded: &self.folded, span, touches: false });
                }
            }
        }
        end
    }

    fn cut_unspaced(&mut self, text: &str, mut start: usize, visit: &mut impl FnMut(Word<'_>)) -> usize {
        let (mut characters, mut touches) = (text[start..].chars().peekable(), false);
        while let Some(c) = characters.next_if(|&c| is_unspaced(c)) {
            let mut end = start + c.len_utf8();
            let mut is_folded = is_folded_unspaced(c);
            // A space of no width only says where a line may break.
            let is_attached = |&c: &char| !is_folded_unspaced(c) && (is_voicing(c) || is_ignored(c) || c == '\u{200B}');
            while let Some(mark) = characters.next_if(is_attached) {
                (end, is_folded) = (end + mark.len_utf8(), false);
            }
            if is_folded {
                visit(Word { folded: &text[start..end], span: start..end, touches });
            } else {
                self.fold(&text[start..end].replace('\u{200B}', ""));
                // Folding takes a few characters apart, and each part is then a word.
                for (at, part) in self.folded.char_indices() {
                    let folded = &self.folded[at..at + part.len_utf8()];
                    visit(Word { folded, span: start..end, touches: touches || at > 0 });
                }
            }
            (start, touches) = (end, true);
        }
        start
    }

    /// The same by Unicode's rules alone, for a test to hold the quick way against.
    #[cfg(any(test, fuzzing))]
    pub(super) fn cut_slowly(&mut self, text: &str, mut visit: impl FnMut(Word<'_>)) {
        let mut start = 0;
        while start < text.len() {
            start = self.cut_beyond_ascii(text, start, &mut visit).max(start + 1);
        }
    }
}
