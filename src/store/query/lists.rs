//! Reading one run's indexes for one query.

use super::items::{Item, has_between, sorted};
use super::twig::ValueTest;
use crate::plan::{Check, Test};
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::index::{Block, RunReader};
use crate::store::runs::Posting;
use crate::store::schema::{PathId, Schema};
use crate::store::terms::{Kind, LONGEST_VALUE, LONGEST_WORD, Shape, fold, number_key, path_in, runs, term, word_key};
use crate::words::{Term, Wanted};
use crate::xpath::strings::Transform;
use crate::xpath::{Comparison, caseless};
use hashbrown::{HashMap, HashSet};
use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

/// No UTF-8 text has this byte, so it ends every range of values.
const AFTER_ALL: &[u8] = &[0xFF];
/// The bytes of a term of [`Kind::Value`] before its text.
const BEFORE_TEXT: usize = 6;

/// What the value index says of a test on one path. Both lists are sorted.
pub(super) struct Verdicts {
    pub passing: Vec<Label>,
    /// Nodes whose values are not in the index.
    pub unknown: Vec<Label>,
}

/// Sorted lists of subtrees. Each list has one in the range of every node that passes some test, unless
/// the node has text that the word index does not cover.
type Needs = Vec<Vec<Label>>;

pub(super) struct Lists<'a> {
    schema: &'a Schema,
    reader: RunReader<'a>,
    /// Tests are told apart by their addresses, which stay put for the length of a query.
    verdicts: HashMap<(usize, PathId), Rc<Verdicts>>,
    needs: HashMap<usize, Needs>,
    /// The nodes that hold such text, in ascending order.
    uncovered: Option<Vec<(Label, PathId)>>,
}

/// The numbers that compare so with `bound`, unless they are two ranges.
pub(super) fn range_of(comparison: Comparison, bound: f64) -> Option<RangeInclusive<f64>> {
    match comparison {
        _ if !bound.is_finite() => None,
        Comparison::Equal => Some(bound..=bound),
        Comparison::Less => Some(f64::NEG_INFINITY..=bound.next_down()),
        Comparison::LessOrEqual => Some(f64::NEG_INFINITY..=bound),
        Comparison::Greater => Some(bound.next_up()..=f64::INFINITY),
        Comparison::GreaterOrEqual => Some(bound..=f64::INFINITY),
        Comparison::NotEqual => None,
    }
}

fn text_of(entry: &Block, skipped: usize) -> &str {
    entry.term.get(skipped..).and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default()
}

impl<'a> Lists<'a> {
    pub fn new(schema: &'a Schema, reader: RunReader<'a>) -> Lists<'a> {
        Lists { schema, reader, verdicts: HashMap::new(), needs: HashMap::new(), uncovered: None }
    }

    fn term(&self, kind: Kind, path: PathId, parts: &[&[u8]]) -> Vec<u8> {
        term(kind, self.schema.path(path).number, parts)
    }

    /// Visits a listed path's subtrees. Blocks whose labels `wants` refuses are skipped.
    pub fn path(&self, path: PathId, wants: impl Fn(Range<Label>) -> bool, visit: impl FnMut(Posting)) -> Result<()> {
        self.reader.list(&self.term(Kind::Path, path, &[]), wants, visit)
    }

    /// A listed path's subtrees in the entries that hold these sorted labels, and in those beside them. So it has
    /// several hundred on each side of each label, where there are so many.
    pub fn path_around(&self, path: PathId, labels: &[Label]) -> Result<Vec<Posting>> {
        let mut postings = Vec::new();
        let is_near = |blocks: Range<Label>| has_between(labels, blocks.start, blocks.end);
        self.reader
            .list_with_margin(&self.term(Kind::Path, path, &[]), 1, is_near, |posting| postings.push(posting))?;
        Ok(postings)
    }

    /// The subtrees that have a word with this key, from the blocks that `wants` accepts.
    pub fn word(&self, key: &[u8], wants: impl Fn(Range<Label>) -> bool) -> Result<Vec<Label>> {
        let mut labels = Vec::new();
        self.reader.list(&term(Kind::Word, 0, &[key]), wants, |posting| labels.push(posting.begin))?;
        Ok(labels)
    }

    /// Whether any document of the run is outside the tree of paths.
    pub fn has_outside(&self) -> Result<bool> {
        let (term, has_any) = ([Kind::Outside as u8], std::cell::Cell::new(false));
        self.reader.list(&term, |_| !has_any.get(), |_| has_any.set(true))?;
        Ok(has_any.get())
    }

    /// The term's postings among these labels.
    pub fn labels(&self, term: &[u8], among: &Range<Label>) -> Result<Vec<Label>> {
        let (mut labels, wants) =
            (Vec::new(), |block: Range<Label>| block.start < among.end && among.start < block.end);
        self.reader
            .list(term, wants, |posting| labels.extend(among.contains(&posting.begin).then_some(posting.begin)))?;
        Ok(labels)
    }

    /// For each word of the term, the subtrees that have it.
    pub fn words_of(&mut self, wanted: &str) -> Result<&Needs> {
        let key = wanted.as_ptr().addr();
        if !self.needs.contains_key(&key) {
            let subtrees = |word: Wanted<'_>| {
                let (mut labels, key) = (Vec::new(), word_key(word.text));
                let end = term(Kind::Word, 0, &[key, if word.is_prefix { AFTER_ALL } else { &[0] }]);
                self.reader.scan(&term(Kind::Word, 0, &[key]), &end, |entry| entry.push_labels(&mut labels))?;
                Ok(sorted(labels))
            };
            let needs = Term(wanted).words().map(subtrees).collect::<Result<_>>()?;
            self.needs.insert(key, needs);
        }
        Ok(&self.needs[&key])
    }

    /// How many blocks the word's list takes.
    pub fn word_size(&self, key: &[u8]) -> Result<usize> {
        let term = term(Kind::Word, 0, &[key]);
        Ok(self.reader.blocks(&term, &term)?.len())
    }

    /// How many blocks the path's short values take.
    pub fn values_size(&self, path: PathId) -> Result<usize> {
        Ok(self.reader.blocks(&self.term(Kind::Value, path, &[]), &self.term(Kind::Value, path, &[AFTER_ALL]))?.len())
    }

    /// Visits the path's distinct short values that start so. The first byte is their shape.
    pub fn values(&self, path: PathId, start: &[u8], mut visit: impl FnMut(&str, &Block) -> Result<()>) -> Result<()> {
        let [low, high] = [&[][..], AFTER_ALL].map(|end| self.term(Kind::Value, path, &[start, end]));
        self.reader.scan(&low, &high, |entry| visit(text_of(entry, BEFORE_TEXT), entry))
    }

    /// Appends the nodes on the path that have this short value.
    pub fn holders(&self, path: PathId, text: &str, labels: &mut Vec<Label>) -> Result<()> {
        let term = self.term(Kind::Value, path, &[&[Shape::of(text).0 as u8], text.as_bytes()]);
        self.reader.list(&term, |_| true, |posting| labels.push(posting.begin))
    }

    /// The sorted nodes on the path that have child elements or, `with_long`, a long value.
    pub fn unindexed(&self, path: PathId, with_long: bool) -> Result<Vec<Label>> {
        let mut labels = Vec::new();
        let kinds =
            [(!self.schema.path(path).is_attribute).then_some(Kind::Composite), with_long.then_some(Kind::LongValue)];
        for kind in kinds.into_iter().flatten() {
            self.reader.list(&self.term(kind, path, &[]), |_| true, |posting| labels.push(posting.begin))?;
        }
        Ok(sorted(labels))
    }

    fn in_range(&self, path: PathId, shape: Shape, ranks: &RangeInclusive<f64>) -> Result<Vec<Label>> {
        let [low, high] = [ranks.start(), ranks.end()].map(|&rank| match shape {
            Shape::Date | Shape::DateTime => self.term(Kind::Moment, path, &[&[shape as u8], &number_key(rank)]),
            _ => self.term(Kind::Number, path, &[&number_key(rank)]),
        });
        let mut labels = Vec::new();
        self.reader.scan(&low, &high, |entry| entry.push_labels(&mut labels))?;
        Ok(labels)
    }

    /// `passes` decides the values that no range does.
    pub fn verdicts(
        &mut self,
        test: &ValueTest<'_>,
        path: PathId,
        passes: impl FnMut(&str) -> Result<bool>,
    ) -> Result<Rc<Verdicts>> {
        let key = (std::ptr::from_ref(test).addr(), path);
        if let Some(known) = self.verdicts.get(&key) {
            return Ok(known.clone());
        }
        let (passing, may_be_long) = match test {
            ValueTest::Literal(test) => self.passing_literal(test, path)?,
            ValueTest::Ranked { shape, ranks, .. } => (self.passing_ranked(*shape, ranks, path, passes)?, true),
        };
        let verdicts = Rc::new(Verdicts { passing: sorted(passing), unknown: self.unindexed(path, may_be_long)? });
        Ok(self.verdicts.entry(key).or_insert(verdicts).clone())
    }

    /// The nodes that pass, and whether one with a long value may do so besides.
    fn passing_literal(&self, test: &Test<'_>, path: PathId) -> Result<(Vec<Label>, bool)> {
        let mut passing = Vec::new();
        let starts = match Some(test.check).filter(|_| test.view.is_empty()) {
            Some(Check::Number(comparison, bound)) if let Some(numbers) = range_of(comparison, bound) => {
                return Ok((self.in_range(path, Shape::Decimal, &numbers)?, false));
            }
            Some(Check::Equals(text)) => {
                return self.holders(path, text, &mut passing).map(|()| (passing, text.len() > LONGEST_VALUE));
            }
            Some(Check::StartsWith(text)) => {
                Shape::ALL.map(|shape| [&[shape as u8], text.as_bytes()].concat()).to_vec()
            }
            Some(Check::Number(_, bound)) if bound.is_nan() => {
                Shape::ALL.into_iter().filter(|&shape| shape != Shape::Decimal).map(|shape| vec![shape as u8]).collect()
            }
            _ => vec![Vec::new()],
        };
        for start in starts {
            self.values(
                path,
                &start,
                |text, entry| if test.passes(text) { entry.push_labels(&mut passing) } else { Ok(()) },
            )?;
        }
        Ok((passing, true))
    }

    fn passing_ranked(
        &self,
        shape: Shape,
        ranks: &RangeInclusive<f64>,
        path: PathId,
        mut passes: impl FnMut(&str) -> Result<bool>,
    ) -> Result<Vec<Label>> {
        let mut passing = self.in_range(path, shape, ranks)?;
        // A number with many digits is in the range by its double, which does not decide.
        let mut failing = HashSet::new();
        for other in Shape::ALL.into_iter().filter(|&other| other != shape) {
            self.values(path, &[other as u8], |text, entry| match passes(text)? {
                true => entry.push_labels(&mut passing),
                false => entry.decode(|posting| _ = failing.insert(posting.begin)),
            })?;
        }
        passing.retain(|label| !failing.contains(label));
        Ok(passing)
    }

    /// Whether the word index leaves it possible that the item passes.
    pub fn may_pass(&mut self, test: &ValueTest<'_>, item: Item) -> Result<bool> {
        let ValueTest::Literal(literal) = test else { return Ok(true) };
        let key = std::ptr::from_ref(test).addr();
        if !self.needs.contains_key(&key) {
            self.needs.insert(key, self.needs_of(literal)?);
        }
        if self.needs[&key].iter().all(|labels| has_between(labels, item.begin, item.end)) {
            return Ok(true);
        }
        if self.uncovered.is_none() {
            let mut nodes = Vec::new();
            self.reader.scan(&[Kind::OtherWord as u8], &[Kind::OtherWord as u8 + 1], |entry| {
                let path = path_in(&entry.term).and_then(|number| self.schema.numbered(number));
                entry.decode(|posting| nodes.extend(path.map(|path| (posting.begin, path))))
            })?;
            self.uncovered = Some(sorted(nodes));
        }
        let nodes = self.uncovered.as_deref().unwrap_or_default();
        let mut in_range =
            nodes[nodes.partition_point(|node| node.0 < item.begin)..].iter().take_while(|node| node.0 <= item.end);
        Ok(in_range.any(|node| self.schema.is_at_or_below(node.1, item.path)))
    }

    fn needs_of(&self, test: &Test<'_>) -> Result<Needs> {
        let longest_word = |text| runs(text).max_by_key(|word| word.len());
        let mut start = String::new();
        let choices: Vec<Vec<String>> = match test.check {
            _ if !test.view.iter().all(|view| matches!(view, Transform::NormalizeSpace | Transform::LowerCase)) => {
                Vec::new()
            }
            Check::Equals(text) | Check::Contains(text) | Check::StartsWith(text) | Check::EndsWith(text) => {
                let word = longest_word(text);
                // It may be part of a longer word, so the dictionary is searched, unless it is known to begin one.
                let begins_a_word = word.filter(|word| word.as_ptr() != text.as_ptr() && test.view.is_empty());
                fold(begins_a_word.unwrap_or_default(), &mut start);
                word.map(|word| vec![word.chars().map(caseless).collect()]).into_iter().collect()
            }
            Check::Matches(pattern) => {
                let needs = pattern.needs();
                let of_choice = |choice: &Vec<String>| {
                    choice.iter().map(|literal| runs(literal).max_by_key(|word| word.len()).map(String::from)).collect()
                };
                needs.iter().filter_map(of_choice).collect()
            }
            _ => Vec::new(),
        };
        if choices.is_empty() {
            return Ok(Vec::new());
        }
        let mut needs = vec![Vec::new(); choices.len()];
        let start = &start.as_bytes()[..start.len().min(LONGEST_WORD)];
        let mut word = String::new();
        for kind in [Kind::Word, Kind::Run] {
            self.reader.scan(&term(kind, 0, &[start]), &term(kind, 0, &[start, AFTER_ALL]), |entry| {
                word.clear();
                word.extend(text_of(entry, 1).chars().map(caseless));
                let mut met = choices.iter().zip(&mut needs).filter(|it| it.0.iter().any(|part| word.contains(part)));
                met.try_for_each(|need| entry.push_labels(need.1))
            })?;
        }
        Ok(needs.into_iter().map(sorted).collect())
    }
}
