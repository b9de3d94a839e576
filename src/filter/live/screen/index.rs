//! A layer's screen: its subscriptions' terms, indexed by the least popular need of each.

use super::keys::{self, Key, NAME_SLOTS, Wants};
use super::terms::{Class, Holder, Need, Shape, Term, Terms};
use crate::collections::{Id, IdVec};
use crate::filter::compile::{DerivedId, Instances, InstancesBuilder, KeywordId, Keywords, NfaId, Program};
use crate::plan::Conditions;
use hashbrown::{HashMap, HashTable};

/// A layer with more terms than this is admitted too often to be worth a screen.
const MOST_TERMS: usize = 1 << 18;
/// A key that leads more terms than this admits alone, so that asking stays cheap.
const LONGEST_LIST: usize = 32;

#[derive(Default)]
pub(crate) struct ScreenBuilder(Terms);

impl ScreenBuilder {
    /// Takes in a subscription's condition. `None` if the layer can no longer have a screen.
    pub fn with(mut self, conditions: &Conditions<'_>) -> Option<ScreenBuilder> {
        let start = self.0.all.len();
        [&conditions.accepting].into_iter().chain(&conditions.doubting).for_each(|condition| self.0.add(condition));
        let is_useful = self.0.all.len() <= MOST_TERMS && self.0.all[start..].iter().all(|term| term.class().is_some());
        is_useful.then_some(self)
    }

    pub fn finish(self) -> Screen {
        let Terms { all: terms, keywords, templates, instances } = self.0;
        let mut leading = Vec::from_iter(templates.values().map(|_| InstancesBuilder::default()));
        let mut uses = HashMap::<Key, u32>::with_capacity(terms.len());
        let leaders = |term: Term| term.needs().filter(move |need| Some(need.class) == term.class());
        terms.iter().flat_map(|&term| leaders(term)).for_each(|need| *uses.entry(need.key).or_default() += 1);
        let mut screen = Screen::default();
        let mut entries = Vec::new();
        for &term in &terms {
            let Some(leader) = leaders(term).min_by_key(|need| uses[&need.key]) else { continue };
            if leader.class == Class::Instance {
                let (template, constants) = &instances[leader.key as usize];
                leading[*template].push(constants);
                continue;
            }
            screen.note_wants(leader);
            if leader.is_range() {
                screen.ranges.entry(leader.key).or_default().push(leader.ends);
                continue;
            }
            // Beside a value, noting a name costs more than it tells.
            let is_worth_noting = |need: &Need| {
                !need.is_range()
                    && need.class != Class::Instance
                    && (need.class != Class::Name || leader.class >= Class::Root)
            };
            let mut others = [keys::bit(leader.key); 2];
            for need in term.needs().filter(|need| need.key != leader.key).filter(is_worth_noting) {
                screen.note_wants(need);
                others = [keys::bit(need.key), others[0]];
            }
            entries.push((leader.key, others));
        }
        entries.sort_unstable();
        entries.dedup();
        for list in entries.chunk_by(|a, b| a.0 == b.0) {
            let key = list[0].0;
            let start = screen.others.len() as u32;
            match list.len() > LONGEST_LIST {
                true => screen.others.push([keys::bit(key); 2]),
                false => screen.others.extend(list.iter().map(|entry| entry.1)),
            }
            screen.leaders.insert_unique(key, (key, start, screen.others.len() as u32), |leader| leader.0);
        }
        for (Shape { template, numbers, text }, number) in templates {
            let instances = std::mem::take(&mut leading[number]);
            if instances.len() > 0 {
                let wanted = numbers.iter().map(|&key| (key, keys::RANGES)).chain(text.map(|key| (key, keys::TEXT)));
                wanted.for_each(|(key, wants)| *screen.derived_wants.entry(key).or_default() |= wants);
                screen.templates.push((numbers, text, instances.finish(template, true)));
            }
        }
        screen.ranges.values_mut().for_each(join_overlapping);
        for keyword in keywords {
            if screen.keywords.intern(keyword.as_bytes()).index() == screen.keyword_keys.len() {
                screen.keyword_keys.push(keys::keyword(&keyword));
            }
        }
        screen.keywords.finish_for_rare_words();
        screen
    }
}

fn join_overlapping(ranges: &mut Vec<(f64, f64)>) {
    ranges.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    ranges.dedup_by(|later, earlier| {
        let overlaps = later.0 <= earlier.1;
        earlier.1 = if overlaps { earlier.1.max(later.1) } else { earlier.1 };
        overlaps
    });
}

pub(crate) struct Screen {
    /// By name slot.
    pub(super) wants: Box<[Wants; NAME_SLOTS]>,
    /// By the key of a derived value.
    pub(super) derived_wants: HashMap<Key, Wants>,
    pub(super) keywords: Keywords,
    pub(super) keyword_keys: IdVec<KeywordId, Key>,
    /// The instances that lead terms, each template's with the keys of its numbers and of its text.
    pub(super) templates: Vec<(Vec<Key>, Option<Key>, Instances)>,
    /// The ranges that lead terms, which admit without the terms' other needs. Each list is sorted and disjoint.
    ranges: HashMap<Key, Vec<(f64, f64)>>,
    /// Each other term's least popular key, and where in `others` its terms are.
    leaders: HashTable<(Key, u32, u32)>,
    /// The bits of each term's other keys.
    others: Vec<[u16; 2]>,
}

impl Default for Screen {
    fn default() -> Screen {
        Screen {
            wants: Box::new([0; NAME_SLOTS]),
            derived_wants: HashMap::new(),
            keywords: Keywords::default(),
            keyword_keys: IdVec::default(),
            templates: Vec::new(),
            ranges: HashMap::new(),
            leaders: HashTable::new(),
            others: Vec::new(),
        }
    }
}

impl Screen {
    fn note_wants(&mut self, need: Need) {
        match need.holder {
            Holder::Slot(slot) => self.wants[usize::from(slot)] |= need.wants,
            Holder::Derived(key) => *self.derived_wants.entry(key).or_default() |= need.wants,
        }
    }

    /// What else each term that `key` leads needs.
    #[inline]
    pub(super) fn terms_led_by(&self, key: Key) -> &[[u16; 2]] {
        let leader = self.leaders.find(key, |leader| leader.0 == key);
        leader.map_or(&[], |leader| &self.others[leader.1 as usize..leader.2 as usize])
    }

    /// Whether one of the ranges on `key` overlaps the numbers from `least` to `greatest`.
    pub(super) fn has_range(&self, key: Key, least: f64, greatest: f64) -> bool {
        let ranges = self.ranges.get(&key).map_or(&[][..], |ranges| ranges);
        ranges.get(ranges.partition_point(|range| range.1 < least)).is_some_and(|range| range.0 <= greatest)
    }
}

/// The derived values that a program computes at every node of their states, by key. Screens do not
/// compute values themselves. They can rely on those that the oldest layer has here.
pub(crate) struct Standing(pub(super) HashMap<Key, DerivedId>);

impl Standing {
    pub fn of(program: &Program) -> Standing {
        let standing =
            program.derived.with_ids().filter(|(_, value)| value.is_standing && value.state != NfaId::DOCUMENT);
        let keyed = standing
            .filter_map(|(id, value)| Some((keys::derived(&program.nfa.path_to(value.state)?, &value.text), id)));
        Standing(keyed.collect())
    }
}
