//! All subscriptions' conditions as one immutable [`Program`].
//!
//! Every root-to-node path goes into one NFA. What is left of a twig is its *nodes*: a boolean
//! formula at an NFA state, over *facts* and value summaries. A fact says "there is something on
//! this linear path below": any element, one whose value passes a test, or one at which another
//! node holds. Facts are marked directly on the frame of the element that the path starts from,
//! its *anchor*, so steps without predicates cost nothing. Equal nodes, facts and tests are one,
//! whoever subscribed.

mod formulas;
mod gates;
mod groups;
mod intervals;
mod keywords;
mod literals;
mod names;
mod nfa;
mod program;
mod twigs;
mod values;
mod waking;

pub(super) use formulas::spread;
pub(crate) use groups::Groups;
pub(super) use keywords::Hit;
pub(crate) use names::Interner;
pub(super) use names::Symbol;
pub(super) use nfa::{Anchor, NfaId};
pub(super) use program::{
    ALWAYS, Action, Bits, Due, Edge, EdgeId, Fact, Op, Output, Program, Source, Then, WATCHERS_AT_ONCE, Watcher,
};
pub(super) use twigs::Compiler;
pub(super) use values::{IDENTITY, Literal, NO_LITERAL, REGEX_SET_SIZE};
