//! Many XPaths, one pass.
//!
//! The rule throughout: work per document follows the document and its matches, never the number
//! of subscriptions.
//!
//! - `plan` lowers an XPath to a condition that can be streamed: itself, or else its guard.
//! - `compile` merges all conditions into one immutable program: the shared NFA, the shared twig
//!   nodes, and the value indexes.
//! - `run` is one thread's scratch space over a program: the lazy DFA and the NoK frames.
//!
//! A [`Filter`] is a few such programs, oldest first, with their subscriptions. [`LiveFilter`]
//! adds and merges them while [`Matcher`]s run, and `screen` keeps the newer ones cheap.

mod builder;
mod compile;
pub(crate) mod explain;
mod live;
mod matcher;
mod matches;
pub(crate) mod plan;
pub(crate) mod pool;
mod run;
mod runs;
mod screen;
mod segment;
mod snapshot;

#[cfg(test)]
mod tests;

pub use builder::FilterBuilder;
pub(crate) use compile::{Groups, Interner};
pub use live::LiveFilter;
pub use matcher::Matcher;
pub use matches::{Failure, Match, Matches};
pub(crate) use run::CacheStats;
pub use snapshot::Filter;
