//! Reading one run's indexes for one query.

use crate::plan::{Check, Test};
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::runs::{Posting, Run};
use crate::store::schema::PathId;
use crate::store::terms::{Kind, LONGEST_VALUE, LONGEST_WORD, number_key, term, words};
use crate::xpath::Comparison;
use hashbrown::HashMap;
use rusqlite::Connection;
use std::ops::Range;
use std::rc::Rc;

/// What the value index says of a test on one path. Both lists are sorted.
pub(super) struct Verdicts {
    pub passing: Vec<Label>,
    /// Nodes whose values are not in the index.
    pub unknown: Vec<Label>,
}

pub(super) struct Lists<'a> {
    connection: &'a Connection,
    run: &'a Run,
    /// Tests are told apart by their addresses, which stay put for the length of a query.
    verdicts: HashMap<(usize, PathId), Rc<Verdicts>>,
    keywords: HashMap<usize, Option<Rc<Vec<Label>>>>,
}

fn sorted_labels(postings: Vec<Posting>) -> Vec<Label> {
    let mut labels: Vec<Label> = postings.into_iter().map(|posting| posting.begin).collect();
    labels.sort_unstable();
    labels
}

/// Whether any of the sorted labels is from `begin` to `end`.
pub(super) fn has_between(labels: &[Label], begin: Label, end: Label) -> bool {
    labels.get(labels.partition_point(|&label| label < begin)).is_some_and(|&label| label <= end)
}

impl<'a> Lists<'a> {
    pub fn new(connection: &'a Connection, run: &'a Run) -> Lists<'a> {
        Lists { connection, run, verdicts: HashMap::new(), keywords: HashMap::new() }
    }

    /// A listed path's subtrees. Blocks whose labels `wants` refuses are skipped.
    pub fn path(&self, path: PathId, wants: impl Fn(Range<Label>) -> bool) -> Result<Vec<Posting>> {
        self.run.list(self.connection, &term(Kind::Path, path, &[]), wants)
    }

    /// The postings of the terms whose values are from `low` to `high` and pass.
    fn scan(
        &self,
        kind: Kind,
        path: PathId,
        (low, high): (&[u8], &[u8]),
        passes: impl Fn(&[u8]) -> bool,
        out: &mut Vec<Posting>,
    ) -> Result<()> {
        let skipped = term(kind, path, &[]).len();
        self.run.scan(
            self.connection,
            &term(kind, path, low),
            &term(kind, path, high),
            |term| passes(&term[skipped..]),
            out,
        )
    }

    pub fn verdicts(&mut self, test: &Test<'_>, path: PathId) -> Result<Rc<Verdicts>> {
        let key = (std::ptr::from_ref(test).addr(), path);
        if let Some(known) = self.verdicts.get(&key) {
            return Ok(known.clone());
        }
        let (mut passing, mut unknown) = (Vec::new(), Vec::new());
        let passes = |value: &[u8]| str::from_utf8(value).is_ok_and(|value| test.passes(value));
        // No UTF-8 text has the byte 0xFF, so that ends every range of values.
        let may_be_long = match Some(test.check).filter(|_| test.view.is_empty()) {
            Some(Check::Number(comparison, bound)) if comparison != Comparison::NotEqual => {
                let bound = number_key(bound);
                let low = if comparison.holds(0.0, 1.0) { number_key(f64::NEG_INFINITY) } else { bound };
                let high = if comparison.holds(1.0, 0.0) { number_key(f64::INFINITY) } else { bound };
                self.scan(
                    Kind::Number,
                    path,
                    (&low, &high),
                    |value| value != bound || comparison.holds(0.0, 0.0),
                    &mut passing,
                )?;
                false
            }
            Some(Check::Equals(text)) => {
                self.scan(Kind::Value, path, (text.as_bytes(), text.as_bytes()), passes, &mut passing)?;
                text.len() > LONGEST_VALUE
            }
            check => {
                let prefix = if let Some(Check::StartsWith(text)) = check { text.as_bytes() } else { &[] };
                self.scan(Kind::Value, path, (prefix, &[prefix, &[0xFF]].concat()), passes, &mut passing)?;
                true
            }
        };
        for kind in [Kind::Composite].into_iter().chain(may_be_long.then_some(Kind::LongValue)) {
            self.scan(kind, path, (&[], &[]), |_| true, &mut unknown)?;
        }
        let verdicts = Rc::new(Verdicts { passing: sorted_labels(passing), unknown: sorted_labels(unknown) });
        Ok(self.verdicts.entry(key).or_insert(verdicts).clone())
    }

    /// Subtrees one of which is in the range of every element that passes, if the test needs a word.
    pub fn keyword(&mut self, test: &Test<'_>) -> Result<Option<Rc<Vec<Label>>>> {
        let key = std::ptr::from_ref(test).addr();
        if let Some(known) = self.keywords.get(&key) {
            return Ok(known.clone());
        }
        let word = match test.check {
            Check::Equals(text) | Check::Contains(text) | Check::StartsWith(text) | Check::EndsWith(text)
                if test.view.is_empty() =>
            {
                words(text.as_bytes()).max_by_key(|word| word.len()).map(|word| (word, word.as_ptr() != text.as_ptr()))
            }
            _ => None,
        };
        let mut postings = Vec::new();
        if let Some((word, starts_a_word)) = word {
            // It may be part of a longer word, so the dictionary is searched, unless it is known to begin one.
            let (prefix, finder) = (if starts_a_word { word } else { &[] }, memchr::memmem::Finder::new(word));
            if word.len() <= LONGEST_WORD {
                self.scan(
                    Kind::Word,
                    0,
                    (prefix, &[prefix, &[0xFF]].concat()),
                    |known| finder.find(known).is_some(),
                    &mut postings,
                )?;
            }
            self.scan(Kind::OtherWord, 0, (&[], &[]), |_| true, &mut postings)?;
        }
        Ok(self.keywords.entry(key).or_insert(word.map(|_| Rc::new(sorted_labels(postings)))).clone())
    }
}
