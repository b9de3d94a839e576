//! Budgets: what the subscriptions of one *payer* may cost together.
//!
//! Only the broker gives subscriptions a payer. Work that is shared among subscriptions goes through a
//! `meter`, which stops it when none of its users can pay. Whatever is then left open, and all
//! selections, are evaluated one by one in `fair` shares. Only that second stage names an overrun.
//! `memory` estimates what a subscription takes once it is compiled.

mod fair;
mod memory;
mod meter;
#[cfg(test)]
mod tests;

pub(crate) use fair::template_of;
pub(super) use fair::{Attempt, share_out};
pub(super) use memory::charged_memory;
pub(super) use meter::Meter;

/// What each payer may spend on one document.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Budget {
    /// Steps of the evaluator.
    pub steps: u64,
    /// Bytes that are selected.
    pub bytes: u64,
}

impl Default for Budget {
    fn default() -> Budget {
        Budget { steps: u64::MAX, bytes: u64::MAX }
    }
}
