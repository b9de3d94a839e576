//! Words, as people search for them.
//!
//! `visible` takes the HTML out of a text, `cutting` finds its words, and `folding` gives each the one spelling under
//! which it is compared. `query` reads what is typed into a search box. A [`Reading`] answers one query about one
//! text, and a [`Lexicon`] finds the terms of any number of queries in one pass.

mod cutting;
mod folding;
mod lexicon;
mod query;
mod reading;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod visible;

pub(crate) use lexicon::{Lexicon, Search};
pub(crate) use query::{Query, Term};
pub(crate) use reading::{Reading, snippets};
#[cfg(feature = "store")]
pub(crate) use {cutting::Cutter, query::Wanted, query::separate_terms, visible::visible};

/// Stands in a text where a tag stood. It ends a word, and XML has no such character.
pub(crate) const TAG: char = '\0';
