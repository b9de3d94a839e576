//! The text of the open nodes whose values are tested.
//!
//! They share one buffer, since an element's value is a suffix of its parent's so far. Keywords
//! are found in it once, however deeply the tested elements nest.

use crate::filter::compile::{Hit, KeywordId, Program, Tests, ViewId, WordMemo};
use crate::words::TAG;
use crate::xpath::may_be_numeric;

/// Above this the buffer is folded, if the tests allow.
const FOLD_AT: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Capture {
    pub depth: usize,
    start: usize,
    hits_start: usize,
    wants_keywords: bool,
    wants_phrases: bool,
    /// If it wants words: where it starts in the text with tags.
    words_start: Option<usize>,
    /// How many characters shorter its value is for having been folded.
    pub dropped: usize,
}

#[derive(Default)]
pub(super) struct Text {
    buffer: String,
    /// Outermost first.
    pub captures: Vec<Capture>,
    /// Where the captures that want keywords start.
    keyword_starts: Vec<usize>,
    /// How many of those want phrases too.
    open_for_phrases: usize,
    /// The text of the captures that want words, with a [`TAG`] wherever markup stood.
    with_tags: String,
    open_for_words: usize,
    memo: WordMemo,
    scanned: usize,
    hits: Vec<Hit>,
    fold_at: usize,
}

impl Text {
    pub fn clear(&mut self) {
        self.captures.clear();
        self.keyword_starts.clear();
        self.open_for_phrases = 0;
        self.hits.clear();
        self.buffer.clear();
        self.with_tags.clear();
        self.open_for_words = 0;
        if self.fold_at > FOLD_AT {
            self.with_tags.shrink_to(2 * FOLD_AT);
            self.buffer.shrink_to(2 * FOLD_AT);
            self.hits.shrink_to(FOLD_AT / 16);
            self.fold_at = FOLD_AT;
        }
    }

    #[inline]
    pub fn is_capturing(&self) -> bool {
        !self.captures.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.buffer.len() + size_of_val(&self.hits[..])
    }

    /// Says whether the buffer should now be folded.
    #[inline]
    pub fn push(&mut self, piece: &str) -> bool {
        self.buffer.push_str(piece);
        if self.open_for_words > 0 {
            self.with_tags.push_str(piece);
        }
        self.bytes() > self.fold_at
    }

    #[inline(always)]
    pub fn push_tag(&mut self) {
        if self.open_for_words > 0 && !self.with_tags.ends_with(TAG) {
            self.with_tags.push(TAG);
        }
    }

    /// The value so far with its tags, if the capture wants words.
    #[inline]
    pub fn with_tags(&self, capture: Capture) -> Option<&str> {
        capture.words_start.map(|start| &self.with_tags[start..])
    }

    #[inline]
    pub fn open(&mut self, program: &Program, depth: usize, tests: Tests) {
        let wants_keywords = tests.has_any(Tests::KEYWORDS);
        let wants_phrases = tests.has_any(Tests::PHRASES);
        if wants_keywords {
            self.scan(program);
            self.keyword_starts.push(self.buffer.len());
            self.open_for_phrases += usize::from(wants_phrases);
        }
        let words_start = tests.has_any(Tests::WORDS).then_some(self.with_tags.len());
        self.open_for_words += usize::from(words_start.is_some());
        self.captures.push(Capture {
            words_start,
            depth,
            start: self.buffer.len(),
            hits_start: self.hits.len(),
            wants_keywords,
            wants_phrases,
            dropped: 0,
        });
    }

    /// Brings the hits up to date.
    pub fn scan(&mut self, program: &Program) {
        let scanned = std::mem::replace(&mut self.scanned, self.buffer.len());
        if let Some(&outermost) = self.keyword_starts.first().filter(|_| scanned < self.buffer.len()) {
            program.values.views[ViewId::IDENTITY].keywords.find(
                self.buffer.as_bytes(),
                outermost,
                scanned,
                (self.open_for_phrases == 0).then_some(&mut self.memo),
                &mut self.hits,
            );
        }
    }

    /// The value so far, and the keywords in it as of the last scan.
    #[inline]
    pub fn value(&self, capture: Capture) -> (&str, impl Iterator<Item = KeywordId>) {
        let hits = self.hits.get(capture.hits_start..).filter(|_| capture.wants_keywords).unwrap_or_default();
        (
            &self.buffer[capture.start..],
            hits.iter().filter(move |hit| hit.start >= capture.start).map(|hit| hit.keyword),
        )
    }

    /// The innermost capture, scanned if it wants that.
    #[inline]
    pub fn innermost(&mut self, program: &Program) -> Capture {
        let capture = self.captures[self.captures.len() - 1];
        if capture.wants_keywords {
            self.scan(program);
        }
        capture
    }

    #[inline]
    pub fn close(&mut self) {
        let closed = self.captures.pop();
        if closed.is_some_and(|capture| capture.words_start.is_some()) {
            self.open_for_words -= 1;
            self.with_tags.truncate(if self.open_for_words == 0 { 0 } else { self.with_tags.len() });
        }
        if let Some(capture) = closed.filter(|capture| capture.wants_keywords) {
            self.open_for_phrases -= usize::from(capture.wants_phrases);
            self.keyword_starts.pop();
        }
        if self.captures.is_empty() {
            self.clear();
        }
    }

    /// Replaces the middle of each long stretch by a NUL, which no literal holds. What stays is
    /// enough for equality, prefixes, suffixes, and keywords that are still incomplete. The caller
    /// has delivered the keywords found so far.
    pub fn fold(&mut self, longest_literal: usize, keeps_numbers: bool) {
        let kept = longest_literal + 4;
        let mut folded = String::new();
        self.hits.clear();
        self.keyword_starts.clear();
        for at in 0..self.captures.len() {
            let stretch = &self.buffer
                [self.captures[at].start..self.captures.get(at + 1).map_or(self.buffer.len(), |inner| inner.start)];
            (self.captures[at].start, self.captures[at].hits_start) = (folded.len(), 0);
            self.keyword_starts.extend(self.captures[at].wants_keywords.then_some(folded.len()));
            if stretch.len() <= 2 * kept + 8 || (keeps_numbers && may_be_numeric(stretch.as_bytes())) {
                folded.push_str(stretch);
            } else {
                let (head, tail) =
                    (stretch.ceil_char_boundary(kept), stretch.floor_char_boundary(stretch.len() - kept));
                folded.extend([&stretch[..head], "\0", &stretch[tail..]]);
                let dropped = stretch[head..tail].chars().count() - 1;
                self.captures[..=at].iter_mut().for_each(|capture| capture.dropped += dropped);
            }
        }
        self.buffer.clear();
        self.buffer.push_str(&folded);
        self.scanned = self.buffer.len();
    }

    /// Waits for the buffer to double, or to pass `limit`, before asking for a fold again.
    pub fn postpone_fold(&mut self, limit: usize) {
        self.fold_at = FOLD_AT.max(2 * self.bytes()).min(limit);
    }
}
