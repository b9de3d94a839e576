//! One document's answer.

use super::compile::SubscriptionIndex;
use super::engines::{Engines, LayerEngine};
use super::groups::group_of;
use super::repeats::Occasion;
use super::version::Member;
use crate::input::{Document, Format, ReadOptions};
use crate::subscription::Excess;
use crate::tree::{EvaluationError, Select};
use crate::xml::{Charset, Repairs};
use std::borrow::Cow;
use std::fmt;

/// A layer, and a subscription's index in it.
pub(super) type MatchKey = (usize, SubscriptionIndex);

/// Why a subscription failed.
pub(super) struct Cause {
    message: Cow<'static, str>,
    kind: Kind,
    /// It matched, and a rule before it in its group got no answer.
    is_held_back: bool,
}

#[derive(PartialEq)]
enum Kind {
    Limit,
    DynamicError,
    OverBudget,
}

impl Cause {
    /// The pass knows this much without the tree.
    pub const NO_NUMBER: Cause = Cause {
        message: Cow::Borrowed("FORG0001: a value that is compared with a number is no number"),
        kind: Kind::DynamicError,
        is_held_back: false,
    };

    pub fn of(error: &EvaluationError) -> Cause {
        let kind = if matches!(error, EvaluationError::Raised(_)) { Kind::DynamicError } else { Kind::Limit };
        Cause { message: error.to_string().into(), kind, is_held_back: false }
    }

    /// What a payer's rules do to each other is its own affair, as its budget is.
    pub fn held_back(message: String, has_payer: bool) -> Cause {
        Cause {
            message: message.into(),
            kind: if has_payer { Kind::OverBudget } else { Kind::Limit },
            is_held_back: true,
        }
    }

    pub fn over_budget(excess: Excess) -> Cause {
        let message = match excess {
            Excess::Work => "its subscriber's budget of work for this document is spent (--budget-steps)",
            Excess::Selection => {
                "its subscriber's budget of selected bytes for this document is spent (--budget-selection)"
            }
        };
        Cause { message: message.into(), kind: Kind::OverBudget, is_held_back: false }
    }
}

#[derive(Default)]
pub(super) struct Outcome {
    pub count: usize,
    /// In the order of the matches.
    pub selected: Vec<(MatchKey, Select, Vec<String>)>,
    /// The same, for the subscriptions that drop repeats.
    pub occasions: Vec<(MatchKey, Occasion)>,
    /// The matches that another of their group has beaten.
    pub overruled: Vec<MatchKey>,
    /// How many matches were dropped as repeats.
    pub repeats: usize,
    pub failures: Vec<(MatchKey, Cause)>,
    /// Each with its payer, and the subscriptions that caused it.
    pub overruns: Vec<(u64, Excess, Vec<MatchKey>)>,
    pub repairs: Repairs,
    pub charset: Option<Charset>,
    pub format: Format,
    /// Over all documents so far.
    pub evaluated_alone: u64,
}

impl Outcome {
    pub fn clear(&mut self) {
        self.count = 0;
        self.selected.clear();
        self.failures.clear();
        self.overruns.clear();
        self.occasions.clear();
        self.overruled.clear();
        self.repeats = 0;
    }

    /// Drops what is noted of the matches that have been taken back.
    pub fn keep_only_accepted(&mut self, layers: &[LayerEngine]) {
        let is_accepted = |(at, index): MatchKey| layers[at].engine.accepted().contains(index);
        self.selected.retain(|selection| is_accepted(selection.0));
        self.occasions.retain(|occasion| is_accepted(occasion.0));
    }
}

/// The subscriptions that a document matched, in the order they were added.
#[derive(Clone, Copy)]
pub struct Matches<'a> {
    pub(super) engines: &'a Engines,
    pub(super) outcome: &'a Outcome,
    pub(super) document: Option<Document<'a>>,
}

impl<'a> Matches<'a> {
    /// How many subscriptions matched.
    pub fn len(&self) -> usize {
        self.outcome.count
    }

    /// Whether none did.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The matches.
    pub fn iter(&self) -> impl Iterator<Item = Match<'a>> + use<'a> {
        let mut selections = self.outcome.selected.iter().peekable();
        let layers = self.engines.all.iter().enumerate();
        layers
            .flat_map(|(at, LayerEngine { segment, engine, .. })| {
                engine.accepted().iter().map(move |index| (at, Member { segment, index }))
            })
            .map(move |(at, entry)| {
                let selected = selections
                    .next_if(|selection| selection.0 == (at, entry.index))
                    .map(|selection| (selection.1, &selection.2[..]));
                Match { entry, selected }
            })
    }

    /// The matching subscriptions' ids.
    pub fn ids(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.iter().map(|found| found.id())
    }

    /// The subscriptions that got no answer, because they reached a limit on this document, or raised
    /// one of XPath 3.1's dynamic errors.
    pub fn failures(&self) -> impl Iterator<Item = Failure<'a>> + use<'a> {
        let engines = &self.engines.all;
        (self.outcome.failures.iter()).map(|((at, index), cause)| Failure {
            entry: Member { segment: &engines[*at].segment, index: *index },
            cause,
        })
    }

    /// The id of each subscription that matched but does not count, with that of the one that won in its group.
    pub fn overruled(&self) -> Vec<(&'a str, &'a str)> {
        self.overruled_members().into_iter().map(|(loser, winner)| (loser.id(), winner.id())).collect()
    }

    pub(crate) fn overruled_members(&self) -> Vec<(Member<'a>, Member<'a>)> {
        let (layers, version) = (&self.engines.all, &*self.engines.filter.0);
        let accepted =
            layers.iter().enumerate().flat_map(|(at, it)| it.engine.accepted().iter().map(move |own| (at, own)));
        let winners: hashbrown::HashMap<_, _> =
            accepted.filter_map(|key| Some((group_of(version, key)?, key))).collect();
        let mut losers = self.outcome.overruled.clone();
        losers.sort_unstable();
        let pair = |loser| Some((self.member(loser), self.member(*winners.get(group_of(version, loser)?)?)));
        losers.into_iter().filter_map(pair).collect()
    }

    fn member(&self, (at, index): MatchKey) -> Member<'a> {
        Member { segment: &self.engines.all[at].segment, index }
    }

    /// The matches that may be repeats. Whoever matches within a budget has to drop those itself.
    pub(crate) fn occasions(&self) -> impl Iterator<Item = (Member<'a>, &'a Occasion)> {
        self.outcome.occasions.iter().map(|(key, occasion)| (self.member(*key), occasion))
    }

    /// How many matches were dropped as repeats.
    pub(crate) fn repeats(&self) -> usize {
        self.outcome.repeats
    }

    /// The version of the filter that gave them.
    pub(crate) fn filter(&self) -> &'a super::Filter {
        &self.engines.filter
    }

    /// Whether the filter that gave them has any payer.
    pub(crate) fn has_budgets(&self) -> bool {
        self.engines.filter.has_budgets()
    }

    /// The payers that have passed their budgets.
    pub(crate) fn overruns(&self) -> impl Iterator<Item = Overrun<'a>> + use<'a> {
        let engines = self.engines;
        self.outcome.overruns.iter().map(move |(payer, excess, keys)| Overrun {
            payer: *payer,
            excess: *excess,
            keys,
            engines,
        })
    }

    /// What `each` makes of each subscriber's matches, which are in order and at least one.
    pub(crate) fn by_subscriber<T>(&self, each: impl FnMut(&[Match<'a>]) -> T) -> Vec<T> {
        let mut all: Vec<_> = self.iter().collect();
        all.sort_by_key(Match::subscriber);
        all.chunk_by(|a, b| a.subscriber() == b.subscriber()).map(each).collect()
    }

    pub(crate) fn has_selections(&self) -> bool {
        !self.outcome.selected.is_empty()
    }

    /// The charset to keep with the document, so that any later reading agrees with this one.
    pub(crate) fn settled_charset(&self) -> Option<Charset> {
        self.outcome.charset
    }

    /// What the document was read as: [`Format::Xml`] or [`Format::Json`].
    pub fn format(&self) -> Format {
        self.outcome.format
    }

    /// What lenient reading changed.
    pub fn repairs(&self) -> Repairs {
        self.outcome.repairs
    }

    /// The document's bytes, if it was matched in memory or its input
    /// [keeps documents](crate::Input::keeping_documents).
    pub fn document(&self) -> Option<&'a [u8]> {
        self.document.map(|document| document.bytes)
    }

    /// The same, to be read again as it was matched.
    pub(crate) fn accepted_document(&self) -> Option<Document<'a>> {
        let options = ReadOptions::accepted(self.outcome.format, self.outcome.charset);
        self.document.map(|document| Document { options, ..document })
    }
}

/// One payer's budget was not enough for a document.
pub(crate) struct Overrun<'a> {
    pub payer: u64,
    pub excess: Excess,
    keys: &'a [MatchKey],
    engines: &'a Engines,
}

impl<'a> Overrun<'a> {
    /// The subscriptions that took more than their share. There is at least one.
    pub fn costly(&self) -> impl Iterator<Item = Member<'a>> + use<'a> {
        let engines = self.engines;
        self.keys.iter().map(move |&(at, index)| Member { segment: &engines.all[at].segment, index })
    }
}

/// One subscription that matched.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    pub(crate) entry: Member<'a>,
    pub(super) selected: Option<(Select, &'a [String])>,
}

impl<'a> Match<'a> {
    /// The subscription's id.
    #[inline]
    pub fn id(&self) -> &'a str {
        self.entry.id()
    }

    /// The subscription's owner.
    pub fn subscriber(&self) -> &'a str {
        self.entry.subscriber()
    }

    /// What the XPath selects, if that was asked for: a string for each node in document order,
    /// or for each item of another result. With [`Select::Json`] and [`Select::Snippets`], each string is
    /// a JSON text.
    pub fn selected(&self) -> Option<&'a [String]> {
        self.selected.map(|selected| selected.1)
    }

    /// The same as the text of a JSON array, in which a decimal keeps all its digits.
    pub(crate) fn selected_as_json_text(&self) -> Option<String> {
        self.selected.map(|(select, items)| select.as_json_text(items))
    }
}

/// A subscription that got no answer on one document.
#[derive(Clone, Copy)]
pub struct Failure<'a> {
    pub(crate) entry: Member<'a>,
    cause: &'a Cause,
}

impl<'a> Failure<'a> {
    /// The subscription's id.
    pub fn id(&self) -> &'a str {
        self.entry.id()
    }

    /// The subscription's owner.
    pub fn subscriber(&self) -> &'a str {
        self.entry.subscriber()
    }

    /// The cause in words. That of a dynamic error starts with its W3C code.
    pub fn message(&self) -> &'a str {
        &self.cause.message
    }

    /// Whether XPath 3.1 says that it is an error on this document. Otherwise a limit was reached, or it is held
    /// back because a subscription before it in its group got no answer.
    pub fn is_dynamic_error(&self) -> bool {
        self.cause.kind == Kind::DynamicError
    }

    pub(crate) fn is_held_back(&self) -> bool {
        self.cause.is_held_back
    }

    pub(crate) fn is_over_budget(&self) -> bool {
        self.cause.kind == Kind::OverBudget
    }

    pub(crate) fn payer(&self) -> Option<u64> {
        self.entry.budgeted().map(|budgeted| budgeted.payer)
    }
}

impl fmt::Debug for Matches<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl fmt::Debug for Match<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Match").field("id", &self.id()).field("selected", &self.selected()).finish()
    }
}

impl fmt::Debug for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failure").field("id", &self.id()).field("message", &self.message()).finish()
    }
}
