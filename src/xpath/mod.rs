//! XPath text to a typed syntax tree, and the meaning of XPath's values.
//!
//! [`parse`] resolves prefixes and checks types, so that nothing after it can meet an XPath it
//! does not understand. Numbers, comparisons and string functions are written once, here, for the
//! streaming plans, the general evaluator and the store.

mod display;
mod error;
mod function;
mod lexer;
mod namespaces;
mod parser;
mod pattern;
mod split_path;
pub(crate) mod strings;
mod syntax;
mod value;

#[cfg(test)]
mod tests;

pub(crate) use display::{Operand, quoted, written_name, written_number};
pub use error::XPathError;
pub(crate) use error::caret_excerpt;
pub(crate) use function::Function;
pub use namespaces::Namespaces;
#[cfg_attr(not(feature = "cli"), allow(unused_imports))]
pub(crate) use parser::DEEPEST;
pub(crate) use parser::parse;
pub(crate) use pattern::{Pattern, PatternError, PatternSet, push_caseless};
pub(crate) use syntax::{Axis, Expr, Move, NodeTest, Operator, Path, Shared, Start, Step, Type};
pub(crate) use value::{Comparison, format_number, may_be_numeric, number_bits, parse_number, round};
