//! What is done when a clause is woken, and when it holds.

use super::ids::{
    ClauseId, ConditionalId, DerivedId, Fact, ProbeId, QuestionId, SearchId, SeriesId, SubscriptionIndex, TallyId,
};
use super::nfa::Anchor;
use crate::collections::{Bits, Id};

/// An order to mark a fact on the frames that an anchor names.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub fact: Fact,
    pub anchor: Anchor,
}

/// One of the things that follow when a clause holds.
#[derive(Clone, Copy)]
pub(crate) enum Output {
    Accept(Bits<SubscriptionIndex>),
    /// Notes that a hazard may have left these subscriptions' answers open.
    Doubt(Bits<SubscriptionIndex>),
    Mark(Mark),
    /// Gives the element its position among the siblings at which the clause holds.
    Number(ProbeId),
    /// Adds the node to the tallies of its anchors.
    Feed(TallyId),
    /// Leaves the node's readings on its anchors.
    Row(SeriesId),
}

/// A clause that waits for a fact. It carries two more facts that the clause needs, so that most
/// clauses which cannot hold are dismissed without a look at their formulas.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watcher {
    pub also: [Fact; 2],
    pub action: PackedAction,
}

/// This many watchers can be copied from the start of any fact's list, however short the list is,
/// because spare ones follow the last list.
pub(crate) const WATCHERS_AT_ONCE: usize = 4;

/// An action that is taken if a question holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Conditional {
    pub question: QuestionId,
    pub action: PackedAction,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action {
    Accept(SubscriptionIndex),
    /// Marks the fact on the frame at this depth.
    MarkAt(Fact, u32),
    /// Does all of the clause's outputs. The two actions above spare the commonest clauses that lookup.
    Fire(ClauseId),
    Ask(ConditionalId),
    /// Takes the actions of the clauses whose thresholds are met.
    Search(SearchId),
    /// Computes a derived value and looks it up. A frame does these before any other action.
    Derive(ProbeId),
    /// Only computes it, so that it is among the values which the screens of newer layers are shown.
    Compute(DerivedId),
}

/// An [`Action`] in 32 bits, since there is one for each watcher: its kind below, its operand above.
#[derive(Clone, Copy, Default)]
pub(crate) struct PackedAction(u32);

impl PackedAction {
    const KIND_BITS: u32 = 3;
    const ACCEPT: u32 = 0;
    const MARK_AT: u32 = 1;
    const FIRE: u32 = 2;
    const ASK: u32 = 3;
    const SEARCH: u32 = 4;
    const DERIVE: u32 = 5;
    const COMPUTE: u32 = 6;
    /// The operand of `MARK_AT` has the depth in its lowest bits, and the fact above.
    const DEPTH_BITS: u32 = 4;

    /// `None` if the action's numbers do not fit.
    fn new(action: Action) -> Option<PackedAction> {
        let (kind, operand) = match action {
            Action::Accept(subscription) => (Self::ACCEPT, subscription.number()),
            Action::MarkAt(_, depth) if depth >> Self::DEPTH_BITS != 0 => return None,
            Action::MarkAt(fact, depth) => (Self::MARK_AT, fact.number().checked_mul(1 << Self::DEPTH_BITS)? | depth),
            Action::Fire(clause) => (Self::FIRE, clause.number()),
            Action::Ask(conditional) => (Self::ASK, conditional.number()),
            Action::Search(search) => (Self::SEARCH, search.number()),
            Action::Derive(probe) => (Self::DERIVE, probe.number()),
            Action::Compute(value) => (Self::COMPUTE, value.number()),
        };
        Some(PackedAction(operand.checked_mul(1 << Self::KIND_BITS)? | kind))
    }

    /// For an action whose operand is an id.
    pub fn of(action: Action) -> PackedAction {
        PackedAction::new(action).expect("memory runs out long before a table has 2^29 entries")
    }

    /// The quickest action that does all of a clause's outputs.
    pub fn for_outputs(clause: ClauseId, outputs: &[Output]) -> PackedAction {
        let shortcut = match *outputs {
            [Output::Accept(bits)] if bits.mask.is_power_of_two() => {
                bits.iter().next().map(Action::Accept).and_then(PackedAction::new)
            }
            [Output::Mark(Mark { fact, anchor: Anchor::AtDepth(depth) })] => {
                PackedAction::new(Action::MarkAt(fact, depth))
            }
            _ => None,
        };
        shortcut.unwrap_or_else(|| PackedAction::of(Action::Fire(clause)))
    }

    #[inline(always)]
    fn kind(self) -> u32 {
        self.0 % (1 << Self::KIND_BITS)
    }

    #[inline(always)]
    fn operand(self) -> u32 {
        self.0 >> Self::KIND_BITS
    }

    /// Whether it is [`Action::Accept`], and the subscription if so. It is for loops that must not branch.
    #[inline]
    pub fn as_accept(self) -> (bool, SubscriptionIndex) {
        (self.kind() == Self::ACCEPT, Id::from_number(self.operand()))
    }

    #[inline]
    pub fn unpack(self) -> Action {
        let operand = self.operand();
        match self.kind() {
            Self::ACCEPT => Action::Accept(Id::from_number(operand)),
            Self::MARK_AT => {
                Action::MarkAt(Id::from_number(operand >> Self::DEPTH_BITS), operand % (1 << Self::DEPTH_BITS))
            }
            Self::FIRE => Action::Fire(Id::from_number(operand)),
            Self::ASK => Action::Ask(Id::from_number(operand)),
            Self::SEARCH => Action::Search(Id::from_number(operand)),
            Self::DERIVE => Action::Derive(Id::from_number(operand)),
            _ => Action::Compute(Id::from_number(operand)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Action, PackedAction};
    use crate::collections::Id;

    #[test]
    fn an_action_is_packed_whole_or_not_at_all() {
        let mark_at = |fact, depth| Action::MarkAt(Id::from_number(fact), depth);
        for action in [Action::Accept(Id::at((1 << 28) - 1)), mark_at((1 << 25) - 1, 15), Action::Ask(Id::at(7))] {
            assert_eq!(PackedAction::new(action).map(PackedAction::unpack), Some(action));
        }
        for action in [mark_at(1 << 25, 0), mark_at(1, 16), Action::Fire(Id::at(1 << 29))] {
            assert!(PackedAction::new(action).is_none(), "{action:?}");
        }
    }
}
