//! JSON text in; the events of its tree out.
//!
//! `docs/input.md` says which tree a JSON document is. The [`Scanner`] reads the same window as the XML parser does,
//! and calls the same [`Handler`](crate::xml::Handler). It can stop at any byte of a string and between any two tokens.

mod faults;
mod number;
mod outline;
mod scanner;
mod strings;
mod tokens;
mod values;

pub(crate) use outline::{Brackets, without_blanks};
pub(crate) use scanner::{Dialect, Scanner};

/// Stands for a value that was cut out of a stored document. JSON allows it nowhere.
pub(crate) const HOLE: &str = "\u{1}";
