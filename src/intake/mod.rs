//! How one message becomes documents: transport -> unpack -> frame -> read -> unwrap -> split.
//!
//! Each way in makes a [`Recipe`] of its user's options. A stream is then framed as it is read. A message in
//! memory, as the broker has, is made into all its documents at once, within one allowance.

mod allowance;
#[cfg(feature = "broker")]
mod documents;
mod recipe;
mod split_path;
mod strings;
#[cfg(all(test, feature = "broker"))]
mod tests;
mod unreadable;
mod unwrap;

pub use recipe::{Recipe, RecipeDefaults, RecipeError, RecipeOptions};
pub use unwrap::Unwrap;
#[cfg(feature = "broker")]
pub(crate) use {
    allowance::{Allowance, Trailing},
    documents::{collect_records, split, unpack},
    strings::Strings,
    unreadable::Unreadable,
};
