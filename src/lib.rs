//! A streaming XPath filter for XML and JSON. All subscriptions are compiled into one automaton, so a document is
//! read once. With a million subscriptions it costs 2 to 10 times as much as with ten.
//!
//! ```
//! use twigcast::{Filter, Subscription};
//!
//! let mut builder = Filter::builder();
//! builder.add(Subscription::new("large", "/order[total > 1000]"))?;
//! builder.add(Subscription::new("fragile", "//line[contains(note, 'glass')]"))?;
//! let filter = builder.build();
//!
//! // One matcher for each thread, reused from document to document.
//! let mut matcher = filter.matcher();
//! let matches = matcher.match_bytes(b"<order><total>1200</total></order>")?;
//! assert_eq!(matches.ids().collect::<Vec<_>>(), ["large"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! - [`FilterBuilder`] compiles [`Subscription`]s into a [`Filter`].
//! - A [`Matcher`] answers documents with [`Matches`]; [`Input`] frames a stream into many.
//! - [`LiveFilter`] changes subscriptions while documents flow.
//! - [`Explanation`] says how a subscription runs, and why a document does not match it.
//! - [`Limits`] bounds everything that input can make grow.
//!
//! With `default-features = false` the crate is this library alone, without the program's
//! runtime, network and database dependencies. The feature `compression` adds `Decompressor`.

mod collections;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "it has methods for the broker and the program"))]
mod filter;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "some methods serve damaged feeds and shared files"))]
mod input;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "it has methods for the broker and the program"))]
mod intake;
#[cfg_attr(not(feature = "store"), allow(dead_code, reason = "only the archive has holes"))]
mod json;
mod limits;
mod plan;
mod subscription;
mod tree;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "some methods serve damaged feeds and shared files"))]
mod words;
mod xml;
mod xpath;

#[cfg(feature = "broker")]
#[cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, reason = "only the program starts it"))]
mod broker;
#[cfg(feature = "store")]
#[cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, reason = "only the program opens it"))]
mod store;

#[cfg(fuzzing)]
pub use testing::fuzzing;
#[cfg(any(test, fuzzing))]
mod testing;

/// The program's entry point. It is not part of the library's API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;

/// What the Python package shares with the program. It is not part of the library's API.
#[doc(hidden)]
pub use intake::{Recipe, RecipeDefaults, RecipeError, RecipeOptions};

pub use filter::{
    Explanation, Failure, Filter, FilterBuilder, LiveFilter, Match, Matcher, Matches, OwnedMatches, Trial,
};
#[cfg(feature = "compression")]
pub use input::Decompressor;
pub use input::{Document, Format, Input, SplitPath, UnknownFormat};
pub use intake::Unwrap;
pub use limits::Limits;
pub use subscription::{Policy, Subscription, SubscriptionError};
pub use tree::Select;
pub use xml::{DocumentError, DocumentErrorKind, Repairs};
pub use xpath::{Namespaces, UnknownVersion, Variables, Warning, XPathError, XPathVersion};

/// Locks a mutex even if a thread panicked while it held it.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
