//! How one message becomes documents: transport -> unpack -> frame -> read -> split.
//!
//! Each way in makes a [`Recipe`] of its user's options. A stream is then framed as it is read. A message in
//! memory, as the broker has, is made into all its documents at once, within one allowance.

#[cfg(feature = "broker")]
mod allowance;
#[cfg(feature = "broker")]
mod documents;
mod recipe;
mod split_path;
#[cfg(all(test, feature = "broker"))]
mod tests;

pub use recipe::{Recipe, RecipeOptions};
#[cfg(feature = "broker")]
pub(crate) use {
    allowance::Allowance,
    documents::{Trailing, Unreadable, collect_records, split, unpack},
};
