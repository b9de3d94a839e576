//! Leaving one match of each group.
//!
//! A rule that got no answer might have won. So if it goes before those that matched, none of them counts, and the best
//! of them is reported as failed.

use super::compile::SubscriptionIndex;
use super::engines::LayerEngine;
use super::matches::{Cause, MatchKey, Outcome};
use super::policies::{GroupName, now, precedence};
use super::version::Version;
use hashbrown::HashMap;

pub(super) fn group_of(version: &Version, (at, index): MatchKey) -> Option<&GroupName> {
    let policies = &version.layers[at].segment.policies;
    policies.standing(index).map(|standing| &policies.groups[standing.group as usize])
}

#[inline(never)]
pub(super) fn choose(version: &Version, layers: &mut [LayerEngine], outcome: &mut Outcome) {
    let order = |(at, index): MatchKey| precedence(&version.layers[at].segment.roster, index);
    let mut winners = HashMap::<&GroupName, MatchKey>::new();
    for (at, LayerEngine { engine, .. }) in layers.iter_mut().enumerate() {
        let policies = &version.layers[at].segment.policies;
        // Within a segment, ranks spare the comparing of names. Most matches are of the same group as the one before.
        let (mut best, mut places, mut last) = (Vec::<(u32, SubscriptionIndex)>::new(), HashMap::new(), (u32::MAX, 0));
        for index in engine.accepted().iter() {
            let Some(standing) = policies.standing(index) else { continue };
            if last.0 != standing.group {
                last = (standing.group, *places.entry(standing.group).or_insert(best.len()));
            }
            let Some(rival) = best.get_mut(last.1) else {
                best.push((standing.rank, index));
                continue;
            };
            let loser =
                if standing.rank < rival.0 { std::mem::replace(rival, (standing.rank, index)).1 } else { index };
            outcome.overruled.push((at, loser));
        }
        for (group, place) in places {
            let own = (at, best[place].1);
            let rival = winners.entry(&policies.groups[group as usize]).or_insert(own);
            if *rival != own {
                outcome.overruled.push(if order(own) < order(*rival) { std::mem::replace(rival, own) } else { own });
            }
        }
    }
    let suspended = version.layers.iter().enumerate().flat_map(|(at, layer)| {
        let is_in_force = |index: &&SubscriptionIndex| {
            let segment = &layer.segment;
            layer.is_live(**index, version.number)
                && segment.roster.policy(**index).enabled
                && !segment.policies.has_expired(**index, now)
        };
        layer.segment.roster.suspended.iter().filter(is_in_force).map(move |&index| ((at, index), "is suspended"))
    });
    let failed: Vec<_> = outcome.failures.iter().map(|failure| (failure.0, "got no answer")).collect();
    for (open, why) in failed.into_iter().chain(suspended) {
        let Some(group) = group_of(version, open) else { continue };
        if let Some(&winner) = winners.get(group).filter(|&&winner| order(open) < order(winner)) {
            winners.remove(group);
            let why =
                format!("it is held back, since {} goes before it in the group {} and {why}", order(open).1, group.1);
            outcome.failures.push((winner, Cause::held_back(why, group.0.is_some())));
            outcome.overruled.push(winner);
        }
    }
    outcome.count -= outcome.overruled.len();
    outcome.overruled.iter().for_each(|&(at, index)| layers[at].engine.accepted_mut().remove(index));
    outcome.keep_only_accepted(layers);
}
