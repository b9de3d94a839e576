//! Sharing one payer's budget among its subscriptions, so that a costly one cannot starve the cheap ones.

use super::Budget;
use crate::subscription::Excess;
use hashbrown::{HashMap, HashSet};

/// In the second round a subscription may take this part of the steps, which is a few scans of the document.
const GENEROUS_PART: u64 = 16;
/// That round ends once this many have been cut off at such a share.
const MOST_CUT_OFF: u64 = 2 * GENEROUS_PART;

/// The same for XPaths that differ only in their literals, as those made from one template do.
pub(crate) fn template_of(xpath: &str) -> u64 {
    let outside_quotes = xpath.split(['\'', '"']).step_by(2).flat_map(str::bytes);
    let mix = |hash: u64, byte: u8| hash.wrapping_mul(31).wrapping_add(byte.into());
    outside_quotes.filter(|byte| !byte.is_ascii_digit()).fold(0, mix)
}

/// How one evaluation within a share has ended.
pub(in crate::filter) enum Attempt {
    /// It has its answer, and has spent this much.
    Answered(Budget),
    /// It was cut off, after so many steps.
    CutOff(Excess, u64),
}

pub(in crate::filter) struct Shortfall<K> {
    pub excess: Excess,
    /// Those that needed more than an equal share of what the others had left.
    pub costly: Vec<K>,
    /// Those of them that got no answer.
    pub unanswered: Vec<K>,
}

/// Has `attempt` evaluate each subscription. Returns `None` if all were answered within the budget.
///
/// An evaluation that is cut off cannot go on later. It starts again in the next of three rounds, with a larger share.
pub(in crate::filter) fn share_out<K: Copy>(
    mut left: Budget,
    mut open: Vec<K>,
    template: impl Fn(K) -> u64,
    mut attempt: impl FnMut(K, Budget) -> Attempt,
) -> Option<Shortfall<K>> {
    let pay = |left: &mut Budget, spent: Budget| {
        *left = Budget { steps: left.steps.saturating_sub(spent.steps), bytes: left.bytes.saturating_sub(spent.bytes) };
    };
    let generous = left.steps / GENEROUS_PART;
    let mut crowd = None;
    for is_generous in [false, true] {
        let count = open.len() as u64;
        if count < 2 {
            break;
        }
        let mut share = Budget { steps: left.steps / count, bytes: left.bytes / count };
        let mut may_cut_off = count;
        if is_generous {
            // Not all may get their turn, so one that is unlike the many goes before them.
            let mut alike = HashMap::<u64, usize>::new();
            open.iter().for_each(|&key| *alike.entry(template(key)).or_default() += 1);
            open.sort_by_cached_key(|&key| alike[&template(key)]);
            share.steps = share.steps.max(generous.min(left.steps));
            may_cut_off = MOST_CUT_OFF;
        }
        let entered = is_generous.then(|| open.clone());
        open.retain(|&key| match (may_cut_off > 0 && left.steps >= share.steps).then(|| attempt(key, share)) {
            Some(Attempt::Answered(spent)) => {
                pay(&mut left, spent);
                false
            }
            Some(Attempt::CutOff(..)) => {
                may_cut_off -= 1;
                true
            }
            None => true,
        });
        crowd = entered;
    }
    // In the last round each may take all that is left, and pays even if it is cut off.
    let mut first_excess = None;
    let mut unanswered = open.clone();
    unanswered.retain(|&key| match (left.steps > 0).then(|| attempt(key, left)) {
        Some(Attempt::Answered(spent)) => {
            pay(&mut left, spent);
            false
        }
        Some(Attempt::CutOff(excess, steps)) => {
            first_excess.get_or_insert(excess);
            pay(&mut left, Budget { steps, bytes: 0 });
            true
        }
        None => true,
    });
    if unanswered.is_empty() {
        return None;
    }
    // Those of a template that had their turn in the second round are no cheaper than the rest of it.
    let templates: HashSet<u64> = open.iter().map(|&key| template(key)).collect();
    let mut costly = crowd.unwrap_or(open);
    costly.retain(|&key| templates.contains(&template(key)));
    Some(Shortfall { excess: first_excess.unwrap_or(Excess::Work), costly, unanswered })
}
