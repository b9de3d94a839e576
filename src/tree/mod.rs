//! A document as a flat tree, and the general evaluator over it.
//!
//! [`Tree`] holds the nodes in document order, each with the index of its closing parenthesis, so
//! a subtree is a range and nothing recurses on a document's depth. [`Evaluator`] runs any XPath
//! on it. It is the oracle that the streaming plans and the store are tested against.

mod axes;
mod building;
mod clock;
mod compare;
mod document;
mod error;
mod evaluate;
mod forms;
mod functions;
mod interrupt;
mod library;
mod names;
mod paths;
mod planned;
mod reuse;
mod serialize;
mod trace;
mod types;
mod uncertain;
mod value;
mod words;

#[cfg(test)]
mod tests;

pub(crate) use clock::forget_the_time;
pub(crate) use document::{Kind, Node, Tree};
pub(crate) use error::EvaluationError;
pub(crate) use evaluate::{Evaluated, Evaluator};
#[cfg(any(feature = "broker", test))]
pub(crate) use interrupt::Interrupt;
pub use serialize::Select;
pub(crate) use serialize::selected_size;
pub(crate) use trace::{exponent_hint, namespace_hint, trace};
pub(crate) use value::Value;
pub(crate) use words::Searches;
