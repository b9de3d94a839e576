//! One thread's matcher: the pass over the events, and then the tree for those that need it.

use super::CacheStats;
use super::compile::SubscriptionIndex;
use super::engines::{Engines, LayerEngine};
use super::live::Published;
use super::live::screen::Screening;
use super::matches::{Matches, Outcome};
use super::version::Filter;
use crate::tree::{EvaluationError, Evaluator, Select, Tree};
use crate::xml::{Charset, DocumentError, Input, Parser};
use std::io::Read;
use std::sync::Arc;

/// Matches documents against a filter. It owns the caches and the scratch space, so each thread
/// has its own and reuses it. A bad document leaves no trace in it.
// A pool keeps its threads' matchers side by side. The alignment keeps them from sharing a cache line.
#[repr(align(128))]
pub struct Matcher {
    engines: Engines,
    pub(super) screening: Box<Screening>,
    parser: Parser,
    tree: Tree,
    select_all: Option<Select>,
    outcome: Outcome,
    candidates: Vec<SubscriptionIndex>,
}

impl Matcher {
    pub(super) fn new(filter: Filter, follows: Option<Arc<Published>>) -> Matcher {
        let limits = filter.limits();
        Matcher {
            parser: Parser::new(limits, false),
            tree: Tree::new(limits.max_tree_memory),
            engines: Engines::new(filter, follows),
            screening: Box::default(),
            select_all: None,
            outcome: Outcome::default(),
            candidates: Vec::new(),
        }
    }

    /// Whether to repair HTML entities, bare `&`, control characters and stray windows-1252 bytes.
    /// [`Matches::repairs`] says what was done.
    pub fn set_lenient(&mut self, lenient: bool) {
        self.parser.set_lenient(lenient);
    }

    /// Makes every match report what it selects in this form, whatever its subscription says.
    pub fn set_select(&mut self, select: Option<Select>) {
        self.select_all = select;
    }

    /// The encoding that the transport names for the documents to come.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub(crate) fn set_charset(&mut self, charset: Option<Charset>) {
        self.parser.charset = charset;
    }

    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub(crate) fn cache_stats(&self) -> CacheStats {
        let all = self.engines.all.iter().map(|layer| layer.engine.cache_stats());
        all.fold(CacheStats::default(), |sum, stats| CacheStats {
            bytes: sum.bytes + stats.bytes,
            states: sum.states + stats.states,
            fallback_steps: sum.fallback_steps + stats.fallback_steps,
        })
    }

    /// Advice, if an XPath asked for an element in no namespace where a document had it in one.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub(crate) fn namespace_hint(&self) -> Option<String> {
        let (local, namespace) = self.engines.all.iter().find_map(|layer| layer.engine.missed_name())?;
        Some(crate::tree::namespace_hint(local, namespace))
    }

    /// Matches one document in memory.
    pub fn match_bytes<'a>(&'a mut self, document: &'a [u8]) -> Result<Matches<'a>, DocumentError> {
        let mut input = Input::from_bytes(document);
        self.engines.follow();
        if Screening::can_help(&self.engines) {
            self.screening.read(&mut self.engines, &mut self.parser, &mut input, document)?;
            self.conclude(&input);
        } else {
            self.read_only(input)?;
        }
        Ok(Matches { engines: &self.engines, outcome: &self.outcome, document: Some(document) })
    }

    /// Matches one document as it is read.
    pub fn match_reader(&mut self, reader: impl Read) -> Result<Matches<'_>, DocumentError> {
        self.read_only(Input::from_reader(reader))?;
        Ok(Matches { engines: &self.engines, outcome: &self.outcome, document: None })
    }

    /// Matches the input's next document. After an error it goes on with the one after, if that
    /// can be found.
    pub fn match_next<'a>(&'a mut self, input: &'a mut Input<'_>) -> Option<Result<Matches<'a>, DocumentError>> {
        let read = self.read_next(input)?;
        Some(read.map(|()| Matches {
            engines: &self.engines,
            outcome: &self.outcome,
            document: input.wanted_document(),
        }))
    }

    fn read_only(&mut self, mut input: Input<'_>) -> Result<(), DocumentError> {
        let may_need_tree = self.may_need_tree();
        input.only(&mut self.parser, may_need_tree, &mut self.engines).map(|()| self.conclude(&input))
    }

    fn read_next(&mut self, input: &mut Input<'_>) -> Option<Result<(), DocumentError>> {
        let may_need_tree = self.may_need_tree();
        Some(input.next(&mut self.parser, may_need_tree, &mut self.engines)?.map(|()| self.conclude(input)))
    }

    fn may_need_tree(&self) -> bool {
        self.select_all.is_some()
            || self.engines.follows.is_some()
            || self.engines.all.iter().any(|layer| layer.segment.has_general() || layer.segment.has_selections)
    }

    /// Takes removed subscriptions out of the matches, and runs those that need the tree.
    fn conclude(&mut self, input: &Input<'_>) {
        let Matcher { engines: Engines { filter, all, .. }, parser, tree, outcome, candidates, .. } = self;
        outcome.clear();
        outcome.repairs = input.repairs();
        let limits = filter.limits();
        let mut built = None;
        let mut selected_bytes = 0;
        for (at, (layer, LayerEngine { segment, engine, .. })) in filter.0.layers.iter().zip(all).enumerate() {
            engine.end_document(&segment.program);
            candidates.clear();
            if layer.removed_count > 0 || self.select_all.is_some() || segment.has_general() || segment.has_selections {
                candidates.extend(engine.accepted().iter());
            }
            for &index in &*candidates {
                let select =
                    self.select_all.or_else(|| segment.has_selections.then(|| segment.roster.select(index)).flatten());
                let is_live = layer.is_live(index, filter.0.number);
                if is_live && select.is_none() && !segment.is_general(index) {
                    continue;
                }
                let mut evaluate = || {
                    built.get_or_insert_with(|| build_tree(tree, parser, input)).clone()?;
                    let mut evaluator = Evaluator::new(tree, limits);
                    let value = evaluator.evaluate(segment.expr(index, limits))?;
                    let is_match = value.is_true();
                    if let Some(select) = select.filter(|_| is_match) {
                        let selected = evaluator.selected(value, select)?;
                        selected_bytes += selected.iter().map(|text| size_of::<String>() + text.len()).sum::<usize>();
                        if selected_bytes > limits.max_tree_memory {
                            return Err(EvaluationError::limit(
                                "the size of all that is selected",
                                limits.max_tree_memory,
                                "max-tree-memory",
                            ));
                        }
                        outcome.selected.push(((at, index), selected));
                    }
                    Ok(is_match)
                };
                let verdict = if is_live { evaluate() } else { Ok(false) };
                if verdict != Ok(true) {
                    engine.accepted_mut().remove(index);
                }
                outcome.failures.extend(verdict.err().map(|error| ((at, index), error.to_string())));
            }
            outcome.count += engine.accepted().len();
        }
    }
}

fn build_tree(tree: &mut Tree, parser: &mut Parser, input: &Input<'_>) -> Result<(), EvaluationError> {
    let document = input.document().ok_or_else(|| EvaluationError::Limit(parser.too_large_to_keep()))?;
    let built = if input.is_split() { parser.read_utf8(document, tree) } else { parser.read(document, tree) };
    built.map_err(|error| EvaluationError::Limit(error.message))
}

impl std::fmt::Debug for Matcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Matcher").field("filter", &self.engines.filter).finish_non_exhaustive()
    }
}
