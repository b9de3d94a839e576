//! Keeping one subscribe token from spoiling the broker for the others.
//!
//! The filter stops a payer's evaluations and selections at its budget for the document. What its
//! subscriptions add to the shared pass cannot be counted there, so the `audit` times that apart.
//! Each overrun is a strike. The `warden` suspends the subscriptions of a payer that has too many, and
//! writes the `notices` that tell it.

mod audit;
mod clock;
mod notices;
#[cfg(test)]
mod tests;
mod warden;

pub(super) use audit::keep_auditing;
pub(super) use notices::Notices;
pub(super) use warden::keep_order;
