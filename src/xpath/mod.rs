//! XPath text to a typed syntax tree, and the meaning of XPath's values.
//!
//! [`parse`] resolves prefixes and checks types, so that nothing after it can meet an XPath it
//! does not understand. Numbers, comparisons and string functions are written once, here, for the
//! streaming plans, the general evaluator and the store.

pub(crate) mod atomic;
mod constants;
mod display;
mod display_forms;
mod error;
pub(crate) mod form;
mod function;
pub(crate) mod geo;
pub(crate) mod inlining;
mod lexer;
pub(crate) mod library;
mod list;
mod namespaces;
mod parser;
mod pattern;
mod raised;
pub(crate) mod strings;
mod syntax;
mod value;
mod variables;
mod version;
mod warnings;

#[cfg(test)]
mod tests;

pub(crate) use display::{Operand, quoted, written_header, written_name, written_number};
pub use error::XPathError;
pub(crate) use error::caret_excerpt;
pub(crate) use function::Function;
pub(crate) use list::List;
pub use namespaces::Namespaces;
#[cfg(feature = "cli")]
pub(crate) use parser::DEEPEST;
pub(crate) use parser::{Parsed, parse, parse_as};
#[cfg(feature = "store")]
pub(crate) use pattern::caseless;
pub(crate) use pattern::{Dialect, Pattern, PatternError, PatternSet, push_caseless};
pub(crate) use raised::{Raised, Raising};
pub(crate) use syntax::{Axis, Expr, Move, NodeTest, Operator, Path, Shared, Start, Step, Type, split_after_positions};
pub(crate) use value::{Comparison, format_number, may_be_numeric, number_bits, parse_number, round};
pub use variables::Variables;
pub use version::{UnknownVersion, XPathVersion};
pub use warnings::Warning;
