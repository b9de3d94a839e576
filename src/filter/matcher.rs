//! One thread's matcher: the pass over the events, and then the tree for those that need it.

use super::CacheStats;
use super::budget::Budget;
use super::compile::SubscriptionIndex;
use super::conclusion::Conclusion;
use super::engines::Engines;
use super::live::Published;
use super::live::screen::Screening;
use super::matches::{Matches, Outcome};
use super::tree_on_demand::{JustRead, KEPT_FOR_DOUBTS, TreeOnDemand};
use super::version::Filter;
use crate::input::{Document, Format, Input, ReadOptions, Reader};
use crate::lock;
use crate::tree::{Select, forget_the_time};
use crate::xml::DocumentError;
use std::io::Read;
use std::sync::Arc;

/// Matches documents against a filter. It owns the caches and the scratch space, so each thread
/// has its own and reuses it. A bad document leaves no trace in it.
// A pool keeps its threads' matchers side by side. The alignment keeps them from sharing a cache line.
#[repr(align(128))]
pub struct Matcher {
    engines: Engines,
    pub(super) screening: Box<Screening>,
    reader: Reader,
    /// For the documents that come without options of their own.
    options: ReadOptions,
    tree: TreeOnDemand,
    select_all: Option<Select>,
    outcome: Outcome,
    candidates: Vec<SubscriptionIndex>,
}

impl Matcher {
    pub(super) fn new(filter: Filter, follows: Option<Arc<Published>>) -> Matcher {
        let limits = filter.limits();
        Matcher {
            reader: Reader::new(limits),
            options: ReadOptions::default(),
            tree: TreeOnDemand::new(limits.max_tree_memory),
            engines: Engines::new(filter, follows),
            screening: Box::default(),
            select_all: None,
            outcome: Outcome::default(),
            candidates: Vec::new(),
        }
    }

    /// Whether to repair the faults that have one sensible reading, such as a bare `&` or a wrong encoding label.
    /// [`Matches::repairs`] says what was done.
    pub fn set_lenient(&mut self, lenient: bool) {
        self.options = ReadOptions::new(self.options.format, None, lenient);
    }

    /// Reads documents in this format. By default each one's first character tells.
    ///
    /// ```
    /// use twigcast::{Filter, Format, Subscription};
    ///
    /// let mut builder = Filter::builder();
    /// builder.add(Subscription::new("large", "/line[qty > 2]"))?;
    /// let mut matcher = builder.build().matcher();
    /// assert_eq!(matcher.match_str(r#"{"line": [{"qty": 1}, {"qty": 5}]}"#)?.len(), 1);
    ///
    /// matcher.set_format(Format::Xml);
    /// assert!(matcher.match_str("{}").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_format(&mut self, format: Format) {
        self.options.format = format;
    }

    /// Makes every match report what it selects in this form, whatever its subscription says.
    pub fn set_select(&mut self, select: Option<Select>) {
        self.select_all = select;
    }

    pub(crate) fn cache_stats(&self) -> CacheStats {
        let all =
            self.engines.all.iter().flat_map(|layer| layer.tree_engine.as_deref().into_iter().chain([&layer.engine]));
        let all = all.map(|engine| engine.cache_stats());
        all.fold(CacheStats::default(), |sum, stats| CacheStats {
            bytes: sum.bytes + stats.bytes,
            states: sum.states + stats.states,
            fallback_steps: sum.fallback_steps + stats.fallback_steps,
        })
    }

    /// How many times a subscription has been evaluated by itself on a tree, but for its selection.
    pub(crate) fn evaluated_alone(&self) -> u64 {
        self.outcome.evaluated_alone
    }

    /// Advice, if an XPath asked for an element in no namespace where a document had it in one.
    pub(crate) fn namespace_hint(&self) -> Option<String> {
        let (local, namespace) = self.engines.all.iter().find_map(|layer| layer.engine.missed_name())?;
        Some(crate::tree::namespace_hint(local, namespace))
    }

    /// Advice, if a subscription of 1.0 may have taken a number with an exponent for none.
    pub(crate) fn exponent_hint(&self) -> Option<&str> {
        self.engines.all.iter().filter(|layer| layer.segment.has_1_0).find_map(|layer| layer.engine.exponent_hint())
    }

    /// Matches one document in memory.
    pub fn match_bytes<'a>(&'a mut self, document: &'a [u8]) -> Result<Matches<'a>, DocumentError> {
        self.match_document(Document::from_bytes(document))
    }

    /// Matches one document that is already text, whatever encoding it declares.
    pub fn match_str<'a>(&'a mut self, document: &'a str) -> Result<Matches<'a>, DocumentError> {
        self.match_document(Document::from_text(document))
    }

    /// Matches one document in memory, with its headers and its source.
    #[inline]
    pub fn match_document<'a>(&'a mut self, document: Document<'a>) -> Result<Matches<'a>, DocumentError> {
        let options = ReadOptions { charset: document.options.charset, ..self.options };
        let document = Document { options, ..document };
        self.read_within(Budget::default(), document)?;
        Ok(self.without_repeats(Some(document)))
    }

    /// The answer, less the matches that the filter's own memory shows to be repeats.
    #[inline]
    fn without_repeats<'a>(&'a mut self, document: Option<Document<'a>>) -> Matches<'a> {
        if !self.outcome.occasions.is_empty() {
            let (mut memory, now) = (lock(&self.engines.filter.0.repeats), super::policies::now());
            for ((at, index), occasion) in &self.outcome.occasions {
                let layer = &mut self.engines.all[*at];
                if !memory.admits(layer.segment.roster.id(*index), occasion, now) {
                    layer.engine.accepted_mut().remove(*index);
                    self.outcome.repeats += 1;
                }
            }
            self.outcome.count -= self.outcome.repeats;
            self.outcome.keep_only_accepted(&self.engines.all);
        }
        Matches { engines: &self.engines, outcome: &self.outcome, document }
    }

    /// The same with the document's own options. Each payer may spend `budget` on it. No repeat is dropped.
    pub(crate) fn match_within<'a>(
        &'a mut self,
        budget: Budget,
        document: Document<'a>,
    ) -> Result<Matches<'a>, DocumentError> {
        self.read_within(budget, document)?;
        Ok(Matches { engines: &self.engines, outcome: &self.outcome, document: Some(document) })
    }

    fn read_within(&mut self, budget: Budget, document: Document<'_>) -> Result<(), DocumentError> {
        let mut input = Input::of(document);
        self.engines.follow();
        if Screening::can_help(&self.engines) {
            self.begin_document(budget);
            self.screening.read(&mut self.engines, &mut self.reader, &mut input, document)?;
            self.conclude(&input);
        } else {
            self.read_only(input, budget)?;
        }
        Ok(())
    }

    /// Matches one document as it is read.
    pub fn match_reader(&mut self, reader: impl Read) -> Result<Matches<'_>, DocumentError> {
        self.read_only(Input::from_reader(reader), Budget::default())?;
        Ok(self.without_repeats(None))
    }

    /// Matches the input's next document. After an error it goes on with the one after, if that
    /// can be found.
    pub fn match_next<'a>(&'a mut self, input: &'a mut Input<'_>) -> Option<Result<Matches<'a>, DocumentError>> {
        let read = self.read_next(input, Budget::default())?;
        Some(read.map(|()| self.without_repeats(input.wanted_document())))
    }

    fn read_only(&mut self, mut input: Input<'_>, budget: Budget) -> Result<(), DocumentError> {
        self.read_next(&mut input, budget).expect("an input that is one document yields it or an error")
    }

    fn begin_document(&mut self, budget: Budget) {
        forget_the_time();
        self.tree.forget();
        self.engines.budget = budget;
    }

    fn read_next(&mut self, input: &mut Input<'_>, budget: Budget) -> Option<Result<(), DocumentError>> {
        self.begin_document(budget);
        input.fall_back_on(self.options);
        let kept = self.bytes_to_keep();
        let read = match self.tree.beside(&mut self.engines) {
            Ok(mut both) => self.reader.next(input, kept, &mut both),
            Err(engines) => self.reader.next(input, kept, engines),
        };
        Some(read?.map(|()| self.conclude(input)))
    }

    fn bytes_to_keep(&self) -> usize {
        match self.may_need_tree() {
            true => usize::MAX,
            false if self.engines.all.iter().any(|layer| layer.segment.program.has_doubts) => KEPT_FOR_DOUBTS,
            false => 0,
        }
    }

    fn may_need_tree(&self) -> bool {
        self.select_all.is_some()
            || self.engines.follows.is_some()
            || self.engines.filter.remembers()
            || self.engines.all.iter().any(|layer| layer.segment.has_general() || layer.segment.has_selections)
    }

    fn conclude(&mut self, input: &Input<'_>) {
        self.outcome.clear();
        (self.outcome.repairs, self.outcome.charset) = (input.repairs(), input.settled_charset());
        self.outcome.format = input.settled_format();
        let is_kept_only_for_doubts = input.document().is_none()
            && self.bytes_to_keep() == KEPT_FOR_DOUBTS
            && self.engines.filter.limits().max_document_size > KEPT_FOR_DOUBTS;
        let mut conclusion = Conclusion {
            version: &self.engines.filter.0,
            document: JustRead { is_kept_only_for_doubts, tree: &mut self.tree, reader: &mut self.reader, input },
            select_all: self.select_all,
            outcome: &mut self.outcome,
            selected_bytes: 0,
            searches: None,
            readings: Default::default(),
            now: None,
            budget: self.engines.budget,
            deferred: Vec::new(),
        };
        for (at, layer) in self.engines.all.iter_mut().enumerate() {
            conclusion.settle_layer(at, layer, &mut self.candidates);
        }
        if !conclusion.deferred.is_empty() {
            conclusion.settle_deferred(&mut self.engines.all);
        }
        if self.engines.all.iter().any(|layer| !layer.segment.policies.groups.is_empty()) {
            super::groups::choose(&self.engines.filter.0, &mut self.engines.all, &mut self.outcome);
        }
        self.tree.end_document();
    }
}

impl std::fmt::Debug for Matcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Matcher").field("filter", &self.engines.filter).finish_non_exhaustive()
    }
}
