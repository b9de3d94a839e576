//! Many XPaths, one pass.
//!
//! The rule throughout: work per document follows the document and its matches, never the number
//! of subscriptions.
//!
//! - [`crate::plan`] lowers an XPath to a condition that can be streamed: itself, or else its guard.
//! - `compile` merges all conditions into one immutable program: the shared NFA, the shared
//!   clauses, and the value indexes.
//! - `run` takes one thread's documents through a program, with a lazy DFA and a stack of frames.
//! - `live` changes the set while documents flow.
//! - `budget` bounds what the subscriptions of one of the broker's tokens may cost.
//!
//! A [`Filter`] is a few such programs, oldest first, with their subscriptions. `docs/engine.md`
//! works an example through, and has the glossary.

mod budget;
mod builder;
mod compile;
mod conclusion;
mod engines;
pub(crate) mod explain;
mod explanation;
mod groups;
mod live;
mod matcher;
mod matches;
mod owned;
mod policies;
mod repeats;
mod roster;
mod run;
mod segment;
mod tree_on_demand;
mod version;

#[cfg(test)]
mod flat_tests;
#[cfg(test)]
mod json_tests;
#[cfg(test)]
mod policy_tests;
#[cfg(test)]
mod template_tests;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod typed_tests;
#[cfg(test)]
mod words_tests;

#[cfg(feature = "broker")]
pub(crate) use budget::{Budget, template_of};
pub use builder::FilterBuilder;
pub use explain::Trial;
pub use explanation::Explanation;
pub use live::LiveFilter;
pub use matcher::Matcher;
pub use matches::{Failure, Match, Matches};
pub use owned::OwnedMatches;
#[cfg(feature = "broker")]
pub(crate) use repeats::{Counted, Occasion, Repeats};
pub(crate) use run::CacheStats;
pub use version::Filter;
#[cfg(feature = "broker")]
pub(crate) use version::Member;

/// How many threads match unless the user says otherwise.
#[cfg(feature = "broker")]
pub(crate) fn every_core() -> usize {
    std::thread::available_parallelism().map_or(1, std::num::NonZero::get)
}
