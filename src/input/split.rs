//! Cutting a dump into records, each a document that stands alone.

use super::ancestors::Ancestors;
use crate::xml::{Handler, Name, NameTest, Refusal, StartTag, push_declaration};
use std::collections::VecDeque;

/// A linear path, such as `/rss/channel/item` or `//entry`, at whose elements input is split.
#[derive(Clone, Debug)]
pub struct SplitPath {
    /// Each step's test, and whether `//` stands before it. `None` ends the path, and an alternative may follow.
    steps: Vec<Option<(bool, NameTest)>>,
    /// If records stand inside their ancestors, the paths of the earlier elements that are kept there.
    kept: Option<Vec<SplitPath>>,
}

impl SplitPath {
    /// The steps still possible are a set of bits.
    pub(crate) const MOST_STEPS: usize = 63;

    /// The path to the elements that are on any of the alternatives.
    pub(crate) fn any_of(alternatives: impl IntoIterator<Item = Vec<(bool, NameTest)>>) -> SplitPath {
        let ended = |steps: Vec<_>| steps.into_iter().map(Some).chain([None]);
        let steps: Vec<_> = alternatives.into_iter().flat_map(ended).collect();
        assert!(steps.len() <= SplitPath::MOST_STEPS + 1);
        SplitPath { steps, kept: None }
    }

    /// Has each record stand inside its ancestors, with their attributes, so that XPaths are written as for the whole input.
    #[must_use]
    pub fn keeping_ancestors(mut self) -> SplitPath {
        self.kept.get_or_insert_default();
        self
    }

    /// The same, and the elements on `path` that came earlier in those ancestors are kept too.
    #[must_use]
    pub fn keeping(mut self, path: SplitPath) -> SplitPath {
        self.kept.get_or_insert_default().push(path);
        self
    }

    pub(crate) fn without_ancestors(self) -> SplitPath {
        SplitPath { kept: None, ..self }
    }

    /// The tests of its steps, unless its records stand inside their ancestors.
    pub(crate) fn tests_of_bare_records(&self) -> Option<Vec<&NameTest>> {
        self.kept.is_none().then(|| self.steps.iter().flatten().map(|step| &step.1).collect())
    }

    /// The places in the path at which an alternative ends.
    pub(super) fn ends(&self) -> u64 {
        self.steps.iter().rev().fold(0, |ends, step| ends << 1 | u64::from(step.is_none()))
    }

    /// The steps that a child of the document node may take.
    pub(super) fn first_steps(&self) -> u64 {
        self.ends() << 1 | 1
    }

    fn steps_among(&self, set: u64) -> impl Iterator<Item = (usize, &(bool, NameTest))> {
        let steps = self.steps.iter().enumerate().filter(move |step| set >> step.0 & 1 == 1);
        steps.filter_map(|(index, step)| Some((index, step.as_ref()?)))
    }

    /// The steps that are possible below an element, given those that were possible for it.
    #[inline]
    pub(super) fn below(&self, possible: u64, name: Name<'_>) -> u64 {
        self.steps_among(possible).fold(0, |below, (index, (is_descendant, test))| {
            below
                | u64::from(*is_descendant) << index
                | u64::from(test.admits(name.namespace, name.local)) << (index + 1)
        })
    }
}

pub(super) struct Splitter {
    path: SplitPath,
    /// The places in the path at which an alternative ends.
    ends: u64,
    /// For each open element outside a record, the steps that its children may take.
    possible: Vec<u64>,
    depth_in_record: usize,
    record: String,
    /// What the record's first tag has to declare, and where unless it has been written.
    pub inherited: String,
    name_end: Option<usize>,
    /// The step at which the record was found.
    last_step: usize,
    /// More than one only when an entity holds several.
    pub finished: VecDeque<String>,
    pub largest_record: usize,
    ancestors: Option<Ancestors>,
}

impl Splitter {
    pub fn new(path: SplitPath) -> Splitter {
        Splitter {
            ends: path.ends(),
            ancestors: path.kept.clone().map(Ancestors::new),
            path,
            possible: Vec::new(),
            depth_in_record: 0,
            record: String::new(),
            inherited: String::new(),
            name_end: None,
            last_step: 0,
            finished: VecDeque::new(),
            largest_record: 0,
        }
    }

    pub fn path(&self) -> &SplitPath {
        &self.path
    }

    pub fn is_in_record(&self) -> bool {
        self.depth_in_record > 0
    }

    /// How many elements are open outside any record.
    pub fn depth_outside(&self) -> usize {
        self.possible.len().saturating_sub(1)
    }

    /// The test that the open record has passed.
    pub fn record_test(&self) -> NameTest {
        self.path.steps[self.last_step].clone().unwrap_or_default().1
    }

    /// What has been read of the open record, but for the `<` that it begins with.
    pub fn text_so_far(&self) -> Option<&str> {
        self.record.get(1..)
    }

    /// Whether no record can lie in the innermost open element.
    pub fn is_off_path(&self) -> bool {
        self.possible.last() == Some(&0)
    }

    /// Whether an element with this local name could be a record here.
    pub fn would_take(&self, local: &[u8]) -> bool {
        let mut last_steps = self.path.steps_among(self.possible.last().copied().unwrap_or_default() & self.ends >> 1);
        last_steps.any(|(_, (_, test))| test.local.as_deref().is_none_or(|name| name.as_bytes() == local))
    }

    /// Whether the path gives its records this local name.
    pub fn has_records_named(&self, local: &[u8]) -> bool {
        self.path
            .steps_among(self.ends >> 1)
            .any(|(_, (_, test))| test.local.as_deref().map(str::as_bytes) == Some(local))
    }

    /// Forgets the open record, and the elements inside the outermost `depth`.
    pub fn unwind(&mut self, depth: usize) {
        self.possible.truncate(depth + 1);
        self.ancestors.iter_mut().for_each(|ancestors| ancestors.unwind(depth));
        (self.depth_in_record, self.name_end) = (0, None);
        self.record.clear();
    }

    fn check_size(&self, added: usize) -> Result<(), Refusal> {
        match self.record.len() + added + self.ancestors.as_ref().map_or(0, Ancestors::bytes) > self.largest_record {
            true => Err(Refusal::limit("the size of this record", self.largest_record, "max-document-size")),
            false => Ok(()),
        }
    }

    fn would_end_cdata(&self, markup: &str) -> bool {
        markup.starts_with('>') && self.record.ends_with("]]") || markup.starts_with("]>") && self.record.ends_with(']')
    }
}

impl Handler for Splitter {
    const WANTS_SOURCE: bool = true;
    const WANTS_JSON: bool = true;

    fn begin(&mut self) {
        self.possible = vec![self.path.first_steps()];
        (self.depth_in_record, self.name_end) = (0, None);
        self.record.clear();
        self.ancestors.iter_mut().for_each(Ancestors::begin);
    }

    fn begin_json(&mut self) {
        self.ancestors.iter_mut().for_each(|ancestors| ancestors.is_json = true);
    }

    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        if self.depth_in_record > 0 {
            self.depth_in_record += 1;
            return Ok(());
        }
        let (name, outer) = (tag.name(), self.possible.last().copied().unwrap_or_default());
        let possible = self.path.below(outer, name);
        if possible & self.ends == 0 {
            self.possible.push(possible);
            self.ancestors.iter_mut().for_each(|ancestors| ancestors.start(name, possible == 0));
            return self.check_size(0);
        }
        self.inherited.clear();
        match &mut self.ancestors {
            Some(ancestors) => ancestors.start_record(name),
            None => tag.inherited().for_each(|(prefix, uri)| push_declaration(&mut self.inherited, prefix, uri)),
        }
        self.name_end = Some(1 + name.qualified.len());
        self.last_step = (possible & self.ends).trailing_zeros() as usize - 1;
        self.depth_in_record = 1;
        Ok(())
    }

    fn end(&mut self) -> Result<(), Refusal> {
        match self.depth_in_record {
            0 => {
                self.possible.pop();
                self.ancestors.iter_mut().for_each(Ancestors::end);
            }
            1 => {
                let next = String::with_capacity(self.record.len().min(16 << 10));
                let record = std::mem::replace(&mut self.record, next);
                self.finished.push_back(match &mut self.ancestors {
                    Some(ancestors) => ancestors.around(&record),
                    None => record,
                });
            }
            _ => {}
        }
        self.depth_in_record = self.depth_in_record.saturating_sub(1);
        Ok(())
    }

    fn wants_content(&self) -> bool {
        !self.is_in_record() && (!self.is_off_path() || self.ancestors.as_ref().is_some_and(Ancestors::may_keep_more))
    }

    fn json(&mut self, edit: impl FnOnce(&mut String)) -> Result<(), Refusal> {
        match &mut self.ancestors {
            _ if self.depth_in_record > 0 => edit(&mut self.record),
            Some(ancestors) => ancestors.json(edit),
            None => {}
        }
        self.check_size(0)
    }

    fn wants_text(&self) -> bool {
        false
    }

    fn source(&mut self, markup: &str) -> Result<(), Refusal> {
        if self.depth_in_record == 0 {
            let Some(ancestors) = &mut self.ancestors else { return Ok(()) };
            ancestors.source(markup);
            return self.check_size(0);
        }
        self.check_size(markup.len())?;
        match self.name_end.take() {
            Some(name_end) => self.record.extend([&markup[..name_end], &self.inherited, &markup[name_end..]]),
            // An expanded or dropped reference may have stood inside what now reads `]]>`.
            None if markup != "]]>" && self.would_end_cdata(markup) => {
                self.record.push_str(&markup.replacen('>', "&gt;", 1))
            }
            None => self.record.push_str(markup),
        }
        Ok(())
    }

    fn wants_pause(&self) -> bool {
        !self.finished.is_empty()
    }
}
