//! One document's answer, apart from the matcher that found it.

use super::matches::Matches;
use crate::Select;
use crate::xml::Repairs;

/// A copy of [`Matches`] that can outlive its matcher, or go to another thread.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct OwnedMatches {
    /// The ids that matched, in the order they were added.
    pub ids: Vec<String>,
    /// For those that select: the id, the form, and what [`Match::selected`](crate::Match::selected) gives.
    pub selected: Vec<(String, Select, Vec<String>)>,
    /// For those that got no answer: the id and the cause.
    pub failed: Vec<(String, String)>,
    /// What [`Matches::overruled`] gives.
    pub overruled: Vec<(String, String)>,
    /// What lenient reading changed.
    pub repairs: Repairs,
}

impl From<Matches<'_>> for OwnedMatches {
    fn from(matches: Matches<'_>) -> OwnedMatches {
        let selections = matches.iter().filter_map(|found| Some((found.id(), found.selected?)));
        OwnedMatches {
            ids: matches.ids().map(String::from).collect(),
            selected: selections.map(|(id, (select, items))| (id.into(), select, items.to_vec())).collect(),
            failed: matches.failures().map(|failure| (failure.id().into(), failure.message().into())).collect(),
            overruled: matches.overruled().into_iter().map(|(loser, winner)| (loser.into(), winner.into())).collect(),
            repairs: matches.repairs(),
        }
    }
}
